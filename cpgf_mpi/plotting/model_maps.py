"""Maps of a whole sample, from as many of its rows as can be read in a moment.

Pixels follow the sample's own sides, so that a long, slanted ribbon fills its panel too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from scipy.spatial import ConvexHull

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.plotting.model_rows import fullest_row, landscape, pieces_of, spacing

_PIXELS = 300
"""At most, along a side."""
_SLOTS_READ = 1.5e7
_BONDS_A_SLOT = 4
"""So many of a structure's bonds take as long to read as a slot."""
_BONDS_COMPARED = 12
"""Of each cell, the strongest."""
_MOST_ELONGATED = 5
"""A sample that is longer than this many widths is not drawn to scale."""
_LEAST_MARK = 0.03
"""The mark of the close-up takes at least this share of a map's width and height."""


@dataclass(frozen=True)
class _Frame:
    """The parallelogram that the pixels fill, or for a wire the line."""

    origin: Floats
    sides: Floats
    """With shape (one or two, 3), in nm."""
    pixels: tuple[int, ...]
    """Along each side."""
    rows: list[range]
    """Those that are read."""
    title: str


@dataclass(frozen=True)
class Map:
    frame: _Frame
    values: Floats
    """The mean in each pixel; NaN where the sample has no site."""
    label: str
    is_signed: bool
    """Whether zero is its neutral value."""


def maps_of(sample: Realisation) -> list[Map]:
    """Those of the potential, the sites and the hoppings that have something to show."""
    system, model = sample.system, sample.system.model
    is_structure = isinstance(model, SparseGrid)
    if not (system.disorder or is_structure or model.region):
        return []
    frame = _frame_of_structure(model) if isinstance(model, SparseGrid) else _frame_of_cells(model)
    changes_bonds = system.wiring.set_bonds or any(one.changes_bonds for one in system.disorder)
    potential, sites, hoppings = (_Means(frame.pixels) for _ in range(3))
    for rows in (piece for span in frame.rows for piece in pieces_of(model, span)):
        pixel, exists = _pixels_of(model, frame, rows), model.exists(rows)
        present = sample.present(rows)[:, : model.row_shape[0]]
        sites.add(pixel, present, exists)
        potential.add(pixel, landscape(sample, rows), present)
        if isinstance(model, SparseGrid):
            hoppings.add(pixel, _strongest_hoppings(model, rows), present)
        elif changes_bonds:
            hoppings.add(pixel, _largest_changes(sample, rows), present)

    maps = []
    if _varies(potential.means):
        label = "on-site energy (eV)" if is_structure else "potential (eV)"
        maps.append(Map(frame, potential.means, label, is_signed=not is_structure))
    if _varies(hoppings.means):
        label = "strongest hopping (eV)" if is_structure else "change of hopping (%)"
        maps.append(Map(frame, hoppings.means, label, is_signed=not is_structure))
    missing = 100 * (1 - sites.means)
    has_outline = len(frame.sides) > 1 and (is_structure or bool(model.region))
    if (missing > 0).any() or (has_outline and not maps and np.isfinite(missing).any()):
        maps.append(Map(frame, missing, "missing sites (%)", is_signed=False))
    if is_structure and sum(map(len, frame.rows)) < model.rows:
        maps = [_with_unread_lines_filled(one) for one in maps]
    return maps


class _Means:
    """Of values in row format, over the slots of each pixel."""

    def __init__(self, pixels: tuple[int, ...]) -> None:
        self._pixels = pixels
        self._sums, self._counts = np.zeros((2, math.prod(pixels)))

    def add(self, pixel: Indices, values: Any, is_counted: Flags) -> None:
        values = np.where(is_counted, values, 0)
        for total, parts in ((self._sums, values), (self._counts, is_counted)):
            # All components of a lattice's cell share a pixel.
            by_pixel = parts.sum(axis=1) if pixel.shape[1] == 1 else parts
            total[:] += np.bincount(pixel.ravel(), by_pixel.ravel(), len(total))

    @property
    def means(self) -> Floats:
        means = np.full_like(self._sums, np.nan)
        np.divide(self._sums, self._counts, out=means, where=self._counts > 0)
        return means.reshape(self._pixels)


def _varies(means: Floats) -> bool:
    known = means[np.isfinite(means)]
    return len(known) > 0 and bool(np.ptp(known) > 1e-9 + 1e-5 * abs(known).max())


def _strongest_hoppings(model: SparseGrid, rows: range) -> Floats:
    """Of each orbital, in row format."""
    links = model.links(rows, with_geometry=False)
    strongest = np.zeros((len(rows), *model.row_shape))
    np.maximum.at(strongest.reshape(-1), links.start, abs(links.value))
    return strongest


def _largest_changes(sample: Realisation, rows: range) -> Floats:
    """Of the bond that changes most in each cell, in percent. A mean would hide a shear."""
    model = sample.system.model
    clean = np.abs([bond.value for bond in model.bonds[0]])
    largest = np.zeros((len(rows), model.row_shape[1]))
    for number in np.argsort(-clean, kind="stable")[:_BONDS_COMPARED].tolist():
        change = 100 * (abs(sample.hopping(rows, number)) / clean[number] - 1)
        largest = np.where(abs(change) > abs(largest), change, largest)
    return largest[:, None]


def _with_unread_lines_filled(one: Map) -> Map:
    """A structure's rows are not equally thick, so those that are read miss some lines."""
    lines = one.values.reshape(-1, one.frame.pixels[-1])
    read = np.flatnonzero(np.isfinite(lines).any(axis=0))
    nearest = read[abs(read - np.arange(lines.shape[1])[:, None]).argmin(axis=1)]
    return Map(one.frame, one.values[..., nearest], one.label, one.is_signed)


# ---- Frames


def _frame_of_cells(model: Grid) -> _Frame:
    """Of a lattice. A solid is shown by one layer of cells."""
    sides = model.cell_steps[:2] * np.array(model.grid[:2])[:, None]
    origin = model.origins.reshape(-1, 3).mean(axis=0) - model.cell_steps[:2].sum(axis=0) / 2
    pixels = [min(cells, _PIXELS) for cells in model.grid[:2]]
    if len(model.grid) == 3:
        layer = fullest_row(model)
        origin += layer * model.cell_steps[2]
        return _Frame(origin, sides, tuple(pixels), [range(layer, layer + 1)], f"layer {layer}")
    rows, title = _rows_to_read(model.rows, math.prod(model.row_shape))
    if len(model.grid) == 2:
        pixels[1] = min(pixels[1], sum(map(len, rows)))
    return _Frame(origin, sides, tuple(pixels), rows, title)


def _frame_of_structure(model: SparseGrid) -> _Frame:
    """A solid is averaged along the side that points most along z."""
    bonds_an_orbital = model.summary.bonds / model.summary.orbitals
    cost = math.prod(model.row_shape) * (1 + bonds_an_orbital / _BONDS_A_SLOT)
    rows, title = _rows_to_read(model.rows, cost)
    to_fractions = np.linalg.pinv(model.supercell)
    low, high = np.full(len(model.grid), np.inf), np.full(len(model.grid), -np.inf)
    ends = [range(1), range(model.rows - 1, model.rows)]
    for piece in (piece for span in rows + ends for piece in pieces_of(model, span)):
        fractions = model.positions(piece)[model.exists(piece)] @ to_fractions
        low = np.minimum(low, fractions.min(axis=0, initial=np.inf))
        high = np.maximum(high, fractions.max(axis=0, initial=-np.inf))

    lengths = np.linalg.norm(model.supercell, axis=1)
    extents = np.maximum(high - low, spacing(model) / lengths)
    shown = np.sort(np.argsort(abs(model.supercell[:, 2]) / lengths)[:2])
    # A pixel must be wider than the gaps between sites, or the map would have holes.
    least = 3 * spacing(model)
    if len(model.grid) == 1:
        least = max(least, *model.summary.bond_extents)
    pixels = np.clip(extents * lengths // least, 1, _PIXELS).astype(int)
    sides = extents[:, None] * model.supercell
    return _Frame(low @ model.supercell, sides[shown], tuple(pixels[shown].tolist()), rows, title)


def _rows_to_read(rows: int, cost: float) -> tuple[list[range], str]:
    """All rows, or one from each line of pixels; and a title that says which."""
    if rows * cost <= _SLOTS_READ / 4 or rows <= 2:
        return [range(rows)], "whole sample"
    count = int(np.clip(_SLOTS_READ / cost, 2, _PIXELS))
    if count >= rows:
        return [range(rows)], "whole sample"
    # At random within its line: an even step would make a false pattern of a fine, regular one.
    edges = np.array([-(-line * rows // count) for line in range(count + 1)])
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist()
    return [range(row, row + 1) for row in chosen], f"whole sample, from {count} of {rows} rows"


def _pixels_of(model: Grid, frame: _Frame, rows: range) -> Indices:
    """The pixel of each slot, counted through the map. It broadcasts to row format."""
    pixels = np.array(frame.pixels)
    if isinstance(model, SparseGrid):
        offsets = model.positions(rows) - frame.origin
        if len(model.grid) == 3:
            fractions = offsets[..., :2] @ np.linalg.pinv(frame.sides[:, :2])
        else:
            fractions = offsets @ np.linalg.pinv(frame.sides)
        place = np.clip(fractions * pixels, 0, pixels - 1).astype(np.int64)
    else:
        place = model.cells_at(rows)[:, None, :, :2] * pixels // model.grid[:2]
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(place, -1, 0)), frame.pixels))


# ---- Drawing


def draw_map(axes: Axes, whole: Map, marked: Floats) -> None:
    """`marked` has the sites of the close-up, in nm."""
    frame = whole.frame
    axes.set_title(frame.title)
    to_plane, labels = _plane_of(frame)
    marked = marked @ to_plane
    if len(frame.sides) == 1:
        edges = frame.origin + np.linspace(0, 1, frame.pixels[0] + 1)[:, None] * frame.sides
        axes.stairs(whole.values, (edges @ to_plane)[:, 0], baseline=None)
        if len(marked):
            axes.axvspan(marked.min(), marked.max(), color="C2", alpha=0.3)
        axes.set(xlabel=labels[0], ylabel=whole.label)
        return

    steps = np.meshgrid(*(np.linspace(0, 1, count + 1) for count in frame.pixels), indexing="ij")
    corners = (frame.origin + np.stack(steps, axis=-1) @ frame.sides) @ to_plane
    mesh = axes.pcolormesh(*corners.T, whole.values.T, rasterized=True, **_colours(whole))
    if _varies(whole.values) or (whole.values > 0).any():
        axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=whole.label)
    low, high = _limits(corners, np.isfinite(whole.values))
    if len(marked):
        outline = _outline(marked, _LEAST_MARK * (high - low))
        axes.fill(*outline.T, fill=False, edgecolor="C2", linewidth=1.2)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=labels[0], ylabel=labels[1])
    if _is_to_scale(frame):
        axes.set_aspect("equal")


def _limits(corners: Floats, is_filled: Flags) -> tuple[Floats, Floats]:
    """The lowest and the highest coordinates of the pixels that hold a site."""
    first, second = np.nonzero(is_filled)
    points = np.vstack([corners[first + i, second + j] for i in (0, 1) for j in (0, 1)])
    return points.min(axis=0), points.max(axis=0)


def _outline(points: Floats, least: Floats) -> Floats:
    """The corners of a polygon around points in a plane, at least so wide and so high."""
    square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    points = np.vstack([points, points.mean(axis=0) + square * least / 2])
    return np.asarray(points[ConvexHull(points).vertices])


def _colours(whole: Map) -> dict[str, Any]:
    if whole.is_signed:
        return {"cmap": "coolwarm", "norm": CenteredNorm()}
    if _varies(whole.values):
        return {"cmap": "cividis"}
    return {"cmap": "cividis", "norm": Normalize(0, 100)}


def _is_to_scale(frame: _Frame) -> bool:
    """Whether it is seen well along z."""
    if len(frame.sides) == 1:
        return False
    longest = np.linalg.norm(frame.sides, axis=1).max()
    return bool(abs(np.linalg.det(frame.sides[:, :2])) * _MOST_ELONGATED >= longest**2)


def _plane_of(frame: _Frame) -> tuple[Floats, list[str]]:
    """The matrix from a position to the picture's coordinates, and their labels."""
    if _is_to_scale(frame):
        return np.eye(3)[:, :2], ["$x$ (nm)", "$y$ (nm)"]
    directions = frame.sides / np.linalg.norm(frame.sides, axis=1)[:, None]
    is_square = np.allclose(directions @ directions.T, np.eye(len(directions)))
    labels = list(_side_labels(directions, is_square))
    return np.linalg.pinv(directions), labels


def _side_labels(directions: Floats, is_square: bool) -> Iterator[str]:
    for direction in directions:
        if is_square and direction.max() > 1 - 1e-9:
            yield f"${'xyz'[direction.argmax()]}$ (nm)"
        else:
            yield f"along ({', '.join(f'{part + 0:.2g}' for part in direction.round(2))}) (nm)"
