"""The range of a formula over a structure, which has no lattice to cut into boxes.

What is found stays in the cell's `ranges`, which a result keeps.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.landscape import MOST_POINTS_READ, Landscape
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.profiles.boxes import Boxes, Measure
from cpgf_mpi.profiles.formula import require_finite
from cpgf_mpi.profiles.intervals import Interval

_MOST_BONDS_READ = 4e6
_GRID_BOXES = 40


def remembered(
    tiling: Tiling, described: list[Any], find: Callable[[], tuple[float, float]]
) -> Interval:
    """The range that `described` stands for. Results store the digest of its `repr`."""
    name = hashlib.blake2b(repr(described).encode(), digest_size=8).hexdigest()
    known = tiling.findings if tiling.rows_kept else tiling.cell.ranges
    if name not in known:
        known[name] = find()
    return Interval(*known[name])


def structure_range(tiling: Tiling, landscape: Landscape, measure: Measure) -> Interval:
    """Bounds on a measure wherever a landscape counts."""
    conditions = [one.given for one in landscape.formulas_within]
    extent = tiling.grid, tiling.side_of(-1)
    described: list[Any] = [landscape.given, landscape.counted_components, extent, conditions]
    if landscape.points is not Points.SITES:
        described += [landscape.points.value, measure.formulas, tiling.periodic]
    return remembered(tiling, described, lambda: _find(tiling, landscape, measure))


def _find(tiling: Tiling, landscape: Landscape, measure: Measure) -> tuple[float, float]:
    if landscape.points is Points.SITES:
        is_large = tiling.orbitals_in_all > MOST_POINTS_READ
        margin, parts = np.zeros(3), _at_sites(tiling, landscape)
    else:
        is_large = tiling.summary.bonds * math.prod(tiling.copies) > _MOST_BONDS_READ
        margin, parts = np.array(tiling.summary.bond_extents), _at_bonds(tiling, landscape, measure)
    if is_large:
        whole = _over_the_sample(tiling, measure, margin)
        if np.isfinite(whole).all():
            return whole
    low, high = np.inf, -np.inf
    for values in parts:
        low, high = values.min(initial=low), values.max(initial=high)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def _at_sites(tiling: Tiling, landscape: Landscape) -> Iterator[Floats]:
    is_chosen = np.isin(range(tiling.component_count), landscape.counted_components)[:, None]
    for rows in tiling.row_chunks():
        sites = Sites(tiling, rows)
        counts = sites.is_real & is_chosen
        for condition in landscape.formulas_within:
            counts &= condition.holds(sites)
        yield landscape.reading.formula.finite(*(part[counts] for part in sites.points))


def _at_bonds(tiling: Tiling, landscape: Landscape, measure: Measure) -> Iterator[Floats]:
    for rows in tiling.pieces(range(tiling.rows)):
        for bonds in tiling.listed_bonds(rows):
            forward, counts = bonds.forward, np.array(bonds.touching(landscape.counted_components))
            for condition in landscape.formulas_within:
                if condition.points is Points.SITES:
                    counts &= bonds.at_starts(condition.holds(Sites(tiling, bonds.rows)))
                else:
                    counts &= condition.holds(forward)
            cells = Boxes.of_bonds(np.transpose(forward.points)[counts], forward.vector[counts])
            values = measure.at(cells)
            require_finite(values, cells.points())
            yield values


def _over_the_sample(tiling: Tiling, measure: Measure, margin: Floats) -> tuple[float, float]:
    """The range over a grid of boxes that covers the sample, each widened by a `margin`."""
    ends = zip(tiling.corners.min(axis=0), tiling.corners.max(axis=0), strict=True)
    cuts = [np.linspace(low, high, _GRID_BOXES + 1) for low, high in ends]
    lows = np.ix_(*(cut[:-1] - more for cut, more in zip(cuts, margin, strict=True)))
    highs = np.ix_(*(cut[1:] + more for cut, more in zip(cuts, margin, strict=True)))
    low, high = measure.anywhere(list(map(Interval, lows, highs)), margin.tolist())
    return float(np.min(low)), float(np.max(high))
