"""The outline of a shape on a lattice, from boxes of cells instead of a visit to every site."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.cell_boxes import all_sites
from cpgf_mpi.geometry.landscape import Landscape
from cpgf_mpi.geometry.outline import MOST_VISITED, OccupiedSlices, Outline
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.boxes import Boxes, boxes_where
from cpgf_mpi.profiles.intervals import Interval

_WIDEST_RIM = 0.02
"""If a larger share of the sites lies in boxes on the rim, reading whole rows is faster."""
_DRAWN_POINTS = 1 << 20
_COARSE_BOXES = 20_000
_FAR, _FURTHEST = 1e8, 1e12
"""Two distances in nm. A shape that holds nowhere between them is taken to be closed."""


def is_cut_short(shape: Landscape) -> bool:
    """Whether a closed shape, such as a disc, goes on beyond the lattice's edge.

    A ribbon or a half plane is meant to. For a function or an array it cannot be known.
    """
    if not isinstance(shape.given, str) or not _is_closed(shape):
        return False
    with contextlib.suppress(ValueError):  # it need not be finite out there
        for beyond in _cells_around(shape.geometry):
            if any(len(inside) for inside, _ in boxes_where(shape.reading, beyond)):
                return True
    return False


def _is_closed(shape: Landscape) -> bool:
    geometry = shape.geometry
    extends = np.flatnonzero(geometry.cell_steps.any(axis=0)).tolist()
    space = list(map(Interval, geometry.corners.min(axis=0), geometry.corners.max(axis=0)))
    for axis in extends:
        space[axis] = Interval(-_FURTHEST, _FURTHEST)
    ends = Interval(-_FURTHEST, -_FAR), Interval(_FAR, _FURTHEST)
    for axis, end in itertools.product(extends, ends):
        far_away = [*space[:axis], end, *space[axis + 1 :]]
        if intervals.absolute(shape.reading.formula.over(*far_away)).high != 0:
            return False
    return True


def _cells_around(geometry: Geometry) -> Iterator[Boxes]:
    """The layer of cells just beyond each face of the lattice."""
    whole = all_sites(geometry)
    for axis in range(len(geometry.grid)):
        for layer in (whole.start[:, axis] - 1, whole.stop[:, axis]):
            start, stop = whole.start.copy(), whole.stop.copy()
            start[:, axis], stop[:, axis] = layer, layer + 1
            yield dataclasses.replace(whole, start=start, stop=stop)


def counted_in_boxes(shape: Landscape) -> Outline | None:
    """The exact outline, unless the shape's rim is too long."""
    geometry = shape.geometry
    orbitals = 0
    cells_left = min(max(_WIDEST_RIM * geometry.orbitals_in_all, 1e5), MOST_VISITED / 4)
    slices = OccupiedSlices(geometry)
    for boxes, opened in boxes_where(shape.reading, all_sites(geometry)):
        cells_left -= opened
        if cells_left < 0:
            return None
        orbitals += int(boxes.sizes.sum())
        _fill(slices, boxes, shape.geometry.row_kinds)
    return Outline(orbitals, slices.widest_gaps())


def estimated_in_boxes(shape: Landscape) -> Outline:
    """An estimate of the outline from coarse boxes, and from random points in those on the rim."""
    boxes = all_sites(shape.geometry)
    slices = OccupiedSlices(shape.geometry)
    orbitals = 0.0
    while True:
        size = intervals.absolute(shape.reading.over(boxes))
        is_inside = (size.low > 0) & np.isfinite(size.high)
        orbitals += boxes.sizes[is_inside].sum()
        _fill(slices, boxes[is_inside], shape.geometry.row_kinds)
        boxes = boxes[~is_inside & (size.high != 0)]
        if not 0 < len(boxes) < _COARSE_BOXES or boxes.sizes.min() == 1:
            break
        boxes = boxes.halves()
    if len(boxes):
        _fill(slices, boxes, shape.geometry.row_kinds)
        orbitals += boxes.sizes.sum() * np.mean(shape.reading.at(boxes.drawn(_DRAWN_POINTS)) != 0)
    return Outline(round(orbitals), slices.widest_gaps(), is_estimate=True)


def _fill(slices: OccupiedSlices, boxes: Boxes, row_kinds: int) -> None:
    first, last = boxes.start.copy(), boxes.stop - 1
    for cells in (first, last):
        cells[:, -1] = row_kinds * cells[:, -1] + boxes.kind
    slices.fill(first, last)
