"""The bands of a clean lattice, and those of a ribbon, a slab or a small periodic structure."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from scipy import linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.matrices import Numbering
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.stages.momenta import cell_vectors, named_points

_POINTS_A_LEG = 80
_RIBBON_POINTS = 121
_MOST_ORBITALS = 3000
_MOST_SLOTS = 100_000
"""The most orbitals that one period may have before a shape is cut."""
_MOST_WORK = 1.5e7
"""The most work for one k: the square of the orbitals, times the width of the matrix's band."""
_DENSE_WIDTH = 1 / 8
"""The width of a band, as a share of the orbitals, at which a dense matrix is solved as fast."""
_FEW_BANDS = 120
"""The most bands that are all drawn. With more, a panel shows only the job's energies."""


@dataclass(frozen=True)
class BandPanel:
    title: str
    distance: Floats
    """The distance of each point along the path in k."""
    levels: Floats
    """The bands' energies in eV, with shape (points, bands)."""
    ticks: list[tuple[float, str]]
    label: str = ""


def band_panels(sample: Realisation) -> list[BandPanel]:
    """The clean bands of a lattice, and the own bands of a ribbon or a periodic structure."""
    system, geometry = sample.system, sample.system.geometry
    axes = [axis for axis in range(len(geometry.grid)) if system.wraps(axis)]
    if geometry.bloch is None:
        own = _own_bands(sample, axes) if axes else None
        return [own] if own else []

    corners = _path(cell_vectors(geometry))
    k, distance, ticks = _along(corners, cell_vectors(geometry))
    panels = [BandPanel("clean bands, no field", distance, geometry.unit_cell.bands(k), ticks)]
    if 0 < len(axes) < len(geometry.grid):
        if own := _own_bands(sample, axes):
            panels.append(own)
        else:
            title = f"{panels[0].title}\n(too wide or irregular for its own)"
            panels[0] = replace(panels[0], title=title)
    return panels


def draw_bands(axes: Axes, bands: BandPanel, asked: Sequence[float]) -> None:
    """Draw a panel of bands. `asked` are the job's energies."""
    levels = bands.levels
    if levels.shape[1] > _FEW_BANDS and asked:
        low, high = _window(levels, min(asked), max(asked))
        levels = levels[:, (levels.max(axis=0) >= low) & (levels.min(axis=0) <= high)]
        axes.set_ylim(low, high)
    width = 1.2 if levels.shape[1] <= 20 else 0.5
    axes.plot(bands.distance, levels, color="C0", linewidth=width)
    axes.set_xticks(*zip(*bands.ticks, strict=True))
    axes.set(xlim=bands.distance[[0, -1]], xlabel=bands.label, ylabel="$E$ (eV)", title=bands.title)
    axes.grid(axis="x", linewidth=0.5)


def _window(levels: Floats, low: float, high: float) -> tuple[float, float]:
    """The range of energies from `low` to `high`, widened until it meets some bands."""
    distances = np.maximum(low - levels, levels - high).min(axis=0)
    margin = max(np.sort(distances)[_FEW_BANDS // 6], 0.05 * (high - low), 1e-3)
    return low - margin, high + margin


def _path(vectors: Floats) -> list[tuple[str, tuple[float, ...]]]:
    """The usual corners for a hexagonal sheet, and else corners in reduced coordinates."""
    axes, points = len(vectors), named_points(vectors)
    if "K" in points:
        return [(name, points[name]) for name in "ΓKMΓ"]
    corners = [
        tuple(0.5 * (axis < count) for axis in range(axes)) for count in (*range(axes + 1), 0)
    ]
    return [
        (",".join("½" if part else "0" for part in corner) if any(corner) else "Γ", corner)
        for corner in corners
    ]


def _along(
    path: list[tuple[str, tuple[float, ...]]], vectors: Floats, points: int = _POINTS_A_LEG
) -> tuple[Floats, Floats, list[tuple[float, str]]]:
    """The reduced k along a path, the distance to each, and the ticks at its corners."""
    names, corners = zip(*path, strict=True)
    k = np.vstack([np.linspace(start, stop, points) for start, stop in itertools.pairwise(corners)])
    steps = np.diff(k, axis=0) @ np.linalg.pinv(vectors).T
    distance = np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]
    return k, distance, list(zip(np.r_[distance[::points], distance[-1]], names, strict=True))


# ---- The sample's own bands


def _own_bands(sample: Realisation, axes: list[int]) -> BandPanel | None:
    """The bands of the first cross-section, repeated along `axes`. None if it is too large."""
    geometry, tesla = sample.system.geometry, sample.system.field.tesla
    period, vectors = geometry.one_period(axes)
    section = _section(sample.system, period)
    if section is None:
        return None
    numbering = Numbering(replace(sample, system=section))
    if not numbering.size:
        return None
    hoppings = numbering.hoppings(HAMILTONIAN)

    if len(axes) == 1:
        title = "ribbon's bands" if len(geometry.grid) > 1 else "wire's bands"
        if tesla:
            positions = numbering.listed(section.sites(range(period.rows)).positions)
            hoppings = _in_field(hoppings, positions, vectors[0], tesla)
            title += f" in {tesla:.3g} T"
        distance = np.linspace(-0.5, 0.5, _RIBBON_POINTS)
        k = distance[:, None]
        ticks = [(-0.5, "−π"), (0.0, "0"), (0.5, "π")]
        label = "$ka$"
    else:
        title = "slab's bands, no field" if len(axes) < len(geometry.grid) else "bands, no field"
        k, distance, ticks = _along(_path(vectors), vectors, _POINTS_A_LEG // 2)
        label = ""
    if section.disorder or period.region:
        title += "\nwith the landscape of the first cells"
    levels = _levels(numbering.energies(), hoppings, k @ np.linalg.pinv(vectors).T)
    if levels is None:
        return None
    return BandPanel(title, distance, levels, ticks, label)


def _section(system: System, period: Geometry) -> System | None:
    """One period as a system, with the disorder terms that are not random, if they fit into it."""
    fixed = tuple(
        one for one in system.disorder if not one.is_random and not getattr(one, "positions", None)
    )
    for disorder in (fixed, ()):
        # An array of values, or a defect, fits the whole sample alone.
        with contextlib.suppress(InputError, Refusal):
            if period.orbitals_in_all > _MOST_SLOTS or period.orbitals_inside > _MOST_ORBITALS:
                return None
            section = System(period, disorder)
            section.check()
            return section
    return None


def _in_field(hoppings: Hoppings, positions: Floats, along: Floats, field: float) -> Hoppings:
    """The hoppings with Peierls phases.

    They are in the Landau gauge that repeats along the ribbon, and is zero in its middle.
    """
    angle = math.atan2(along[1], along[0])
    forward = np.array([math.cos(angle), math.sin(angle), 0])
    across = np.cross([0, 0, 1], forward)
    offsets = positions @ across
    offsets -= (offsets.max() + offsets.min()) / 2
    midpoints = offsets[hoppings.start] + hoppings.cell @ across / 2
    turns = -field / FLUX_QUANTUM * midpoints * (hoppings.cell @ forward)
    return replace(hoppings, value=hoppings.value * np.exp(2j * np.pi * turns))


def _levels(energies: Floats, hoppings: Hoppings, wave_vectors: Floats) -> Floats | None:
    """The levels at each wave vector, in turns per nm. None if that would take long."""
    size = len(energies)
    joined = replace(hoppings, value=np.ones(len(hoppings))).at(0)
    order = reverse_cuthill_mckee(joined + joined.T, symmetric_mode=True)
    place = np.argsort(order)
    banded = replace(hoppings, start=place[hoppings.start], end=place[hoppings.end])
    width = int(abs(banded.start - banded.end).max(initial=0))
    if size**2 * min(width, _DENSE_WIDTH * size) > _MOST_WORK:
        return None

    bloch = BlochHamiltonian.of(energies[order], banded)
    levels = []
    for k in wave_vectors:
        matrix = bloch.sparse_at(k)
        if width > _DENSE_WIDTH * size:
            levels.append(linalg.eigvalsh(matrix.toarray()))
        else:
            band = [np.pad(matrix.diagonal(-below), (0, below)) for below in range(width + 1)]
            levels.append(linalg.eigvals_banded(np.array(band), lower=True))
    return np.array(levels)
