"""The sites and bonds of a small part of a sample."""

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.spatial import cKDTree

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Length, checked, listed, spelt
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.plotting.model_rows import bonds_from, energies, fullest_row, pieces_of, spacing

_CELLS_SHOWN = 12
_WEAKEST_SHOWN = 0.03
"""Of the strongest hopping."""
_MOST_ORBITALS = 100_000
_MOST_BONDS = 300_000
_ROOMY = 400
"""More sites than this are drawn smaller."""


@dataclass(frozen=True)
class _Window:
    rows: list[range]
    holds: Callable[[range, Floats], Flags]
    """Gives the slots that are shown, from some rows and their positions."""


@dataclass(frozen=True)
class CloseUp:
    """Positions are in nm, with shape (points, 3)."""

    orbitals: Floats
    energies: Floats
    is_adatom: Flags
    vacancies: Floats
    bonds: Floats
    """The two ends of each, with shape (bonds, 2, 3)."""
    strengths: Floats
    """As shares of the strongest."""
    plane: list[int]
    """The two of x, y and z that the picture shows."""

    @property
    def sites(self) -> Floats:
        """Each place that is shown, once."""
        return np.unique(np.vstack([self.orbitals, self.vacancies]), axis=0)


def close_up_of(sample: Realisation, region: Any) -> CloseUp:
    """Of the `region` that a user gave, or else of a few hundred sites."""
    model = sample.system.model
    if region is None:
        return _read(sample, _usual_window(model))
    limits = _checked_limits(region)
    sample.system.require_geometry("region")
    found = _read(sample, _window_of(model, limits), _MOST_ORBITALS)
    if not len(found.sites):
        low, high = model.corners.min(axis=0), model.corners.max(axis=0)
        spans = [f"{'xyz'[axis]} = {low[axis]:.4g} to {high[axis]:.4g}" for axis in found.plane]
        raise InputError(
            f"region = {spelt(limits.ravel().tolist())} holds no site; the sample lies within "
            f"{' and '.join(spans)}, in nm"
        )
    return found


def _plane_of(model: Grid) -> list[int]:
    """x and y, unless a wire or a sheet would then be seen end on."""
    x, y, z = np.ptp(model.corners, axis=0)
    if len(model.grid) == 3 or z <= 2 * min(x, y) + 1e-9:
        return [0, 1]
    return [0, 2] if x >= y - 1e-9 else [1, 2]


def _checked_limits(region: Any) -> Floats:
    """With a row for each axis of the picture."""
    numbers = [number for part in listed(region) for number in listed(part)]
    limits = np.array(checked(tuple[Length, ...], "region", numbers))
    if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
        raise InputError(
            f"region = {spelt(numbers)} must be [x_min, x_max, y_min, y_max] in nm, with each "
            "minimum below its maximum"
        )
    return limits.reshape(2, 2)


# ---- Choosing the rows and slots


def _usual_window(model: Grid) -> _Window:
    """A lattice's first cells, or some on the edge of its shape; the middle of a structure."""
    if isinstance(model, SparseGrid):
        row = range(model.rows // 2, model.rows // 2 + 1)
        points = model.positions(row)[model.exists(row)]
        centre = model.corners.mean(axis=0)
        if len(points):
            centre = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
        half = 10 * spacing(model)
        if len(model.grid) == 1:  # a thick wire has many sites on a short length
            half = max(half, 6 * max(model.summary.bond_extents))
        return _window_of(model, centre[_plane_of(model), None] + np.array([-half, half]))

    first = np.zeros(len(model.grid), np.int64)
    if not model.exists(range(1))[0, :, 0].any():
        fullest = fullest_row(model)
        row = range(fullest, fullest + 1)
        edge = model.cells_at(row)[0, model.exists(row)[0].any(axis=0).argmax()]
        first = np.maximum(edge - _CELLS_SHOWN // 3, 0)
        first[2:] = edge[2:]
    last = first + _CELLS_SHOWN - 1
    last[2:] = first[2:]

    def holds(rows: range, _: Floats) -> Flags:
        cells = model.cells_at(rows)
        return np.asarray(((cells >= first) & (cells <= last)).all(axis=-1))[:, None]

    return _Window(_rows_of_cells(model, int(first[-1]), int(last[-1])), holds)


def _window_of(model: Grid, limits: Floats) -> _Window:
    """All that lies within limits in the picture's plane. Of a solid it is one layer."""
    box = np.column_stack([model.corners.min(axis=0) - 1e-6, model.corners.max(axis=0) + 1e-6])
    box[_plane_of(model)] = limits
    if isinstance(model, SparseGrid):
        if len(model.grid) == 3:
            box[2] = box[2].mean() + np.array([-0.6, 0.6]) * spacing(model)
        rows = [_rows_of_structure(model, box)]
    elif len(model.grid) == 3:
        layer = fullest_row(model)
        rows = [range(layer, layer + 1)]
    else:
        corners = np.array(list(itertools.product(*box)))[:, None] - model.origins.reshape(-1, 3)
        cells = corners @ np.linalg.pinv(model.cell_steps)[:, -1]
        rows = _rows_of_cells(model, math.floor(cells.min()), math.ceil(cells.max()))

    def holds(_: range, positions: Floats) -> Flags:
        return np.asarray(((positions >= box[:, 0]) & (positions <= box[:, 1])).all(axis=-1))

    return _Window(rows, holds)


def _rows_of_cells(model: Grid, first: int, last: int) -> list[range]:
    """Those with the cells from `first` to `last` along the last axis, which a chain folds."""
    first = max(first, 0)
    count = min(min(last + 1, model.grid[-1]) - first, model.rows)
    start = first % model.rows
    return [range(start, min(start + count, model.rows)), range(start + count - model.rows)]


def _rows_of_structure(model: SparseGrid, box: Floats) -> range:
    """Its rows are sorted along its last side, but are not equally thick."""
    along = np.linalg.pinv(model.supercell)[:, -1]
    wanted = np.array(list(itertools.product(*box))) @ along

    def middle(row: int) -> float:
        rows = range(row, row + 1)
        points = model.positions(rows)
        if (exists := model.exists(rows)).any():
            points = points[exists]
        return float(np.mean(points @ along))

    first = bisect.bisect(range(model.rows), wanted.min(), key=middle)
    stop = bisect.bisect(range(model.rows), wanted.max(), key=middle)
    margin = model.row_reach + 1
    return range(max(first - margin, 0), min(stop + margin, model.rows))


# ---- Reading them


def _read(sample: Realisation, window: _Window, most: float = math.inf) -> CloseUp:
    """A window with more than `most` orbitals is refused."""
    system, model = sample.system, sample.system.model
    own = model.row_shape[0]
    # A point is a position and a component, so that a bond can tell whether its end is present.
    points, vacancies = [np.empty((0, 4))], [np.empty((0, 3))]
    levels, ends, sizes = [np.empty(0)], [np.empty((0, 2, 4))], [np.empty(0)]
    count = 0
    for rows in (piece for span in window.rows for piece in pieces_of(model, span)):
        positions, present = system.positions(rows), sample.present(rows)
        inside = np.broadcast_to(window.holds(rows, positions), present.shape)
        is_vacant = model.exists(rows) & ~present[:, :own] & inside[:, :own]
        shown = present & inside
        count += int(shown.sum() + is_vacant.sum())
        if count > most:
            raise InputError(
                f"region holds more than {most} orbitals, which cannot be told apart; "
                "take a smaller one, since the maps show the whole sample"
            )
        vacancies.append(positions[:, :own][is_vacant])
        points.append(np.column_stack([positions[shown], np.nonzero(shown)[1]]))
        levels.append(energies(sample, rows)[shown])
        for bonds in bonds_from(sample, rows, shown, _WEAKEST_SHOWN):
            place = np.unravel_index(bonds.start, shown.shape)
            start = np.column_stack([positions[place], place[1]])
            end = np.column_stack([positions[place] + bonds.vector, bonds.end_component])
            ends.append(np.stack([start, end], axis=1))
            sizes.append(bonds.size)

    orbitals = np.vstack(points)
    lines, strengths = _visible_bonds(orbitals, np.vstack(ends), np.hstack(sizes))
    is_adatom = np.char.startswith(system.component_names, "adatom on ")
    return CloseUp(
        orbitals[:, :3],
        np.hstack(levels),
        is_adatom[orbitals[:, 3].astype(int)],
        np.vstack(vacancies),
        lines[..., :3],
        strengths,
        _plane_of(model),
    )


def _visible_bonds(orbitals: Floats, ends: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Those between two orbitals that are shown, but for the weakest."""
    distances, _ = cKDTree(orbitals).query(ends[:, 1], distance_upper_bound=1e-5)
    is_shown = np.isfinite(distances)
    strengths = sizes * is_shown / sizes[is_shown].max(initial=1e-300)
    strongest = np.argsort(strengths)[-_MOST_BONDS:]
    kept = strongest[strengths[strongest] > _WEAKEST_SHOWN]
    return ends[kept], strengths[kept]


# ---- Drawing them


def draw_close_up(axes: Axes, close_up: CloseUp) -> None:
    plane = close_up.plane
    xy, is_adatom = close_up.orbitals[:, plane], close_up.is_adatom
    scale = math.sqrt(_ROOMY / max(len(close_up.sites), _ROOMY))
    widths = 1.5 * scale * close_up.strengths
    lines = list(close_up.bonds[..., plane])
    axes.add_collection(LineCollection(lines, colors="0.6", linewidths=widths, zorder=1))
    levels = close_up.energies[~is_adatom]
    dots = axes.scatter(
        xy[~is_adatom, 0],
        xy[~is_adatom, 1],
        c=levels,
        s=14 * scale**2,
        cmap="coolwarm",
        edgecolors="k",
        linewidths=0.3 * scale**2,
    )
    if len(set(levels)) > 1:
        axes.figure.colorbar(dots, ax=axes, label="on-site energy (eV)")
    for points, marker, label in (
        (close_up.vacancies[:, plane], "x", "vacancy"),
        (xy[is_adatom], "o", "adatom"),
    ):
        if len(points):
            style: Any = {"markersize": 7 * scale, "markeredgewidth": scale, "fillstyle": "none"}
            axes.plot(points[:, 0], points[:, 1], marker, label=label, **style)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, 1.12), ncols=2)
    across, upward = (f"${'xyz'[axis]}$ (nm)" for axis in plane)
    axes.set(xlabel=across, ylabel=upward)
    axes.set_aspect("equal", adjustable="datalim")
