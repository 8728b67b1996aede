"""Maps of a whole sample, from as many of its rows as can be read in a moment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from scipy.spatial import ConvexHull

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.bonds import RepeatedBonds, by_kind_of_row
from cpgf_mpi.geometry.view import Frame
from cpgf_mpi.hamiltonian.realisation import Realisation

_BONDS_COMPARED = 12
"""How many of each cell's strongest bonds are compared with their clean values."""
_MOST_ELONGATED = 5
"""The most widths that a sample may be long and still be drawn to scale."""
_LEAST_MARK = 0.03
"""The least share of a map's width and height that the mark of the close-up takes."""


@dataclass(frozen=True)
class Map:
    frame: Frame
    values: Floats
    """The mean in each pixel; NaN where the sample has no site."""
    label: str
    is_signed: bool
    """Whether zero is the map's neutral value."""


def maps_of(sample: Realisation) -> list[Map]:
    """The maps of the potential, the sites and the hoppings that have something to show."""
    system, geometry = sample.system, sample.system.geometry
    is_irregular = not geometry.has_equal_cells
    if not (system.disorder or is_irregular):
        return []
    view = geometry.view
    frame = view.frame()
    potential, sites, strongest, changes = (_Means(frame.pixels) for _ in range(4))
    for rows in (piece for span in frame.rows for piece in geometry.pieces(span)):
        places = tuple(np.moveaxis(view.pixel_places(frame, rows), -1, 0))
        pixel = np.asarray(np.ravel_multi_index(places, frame.pixels))
        present = sample.present(rows)[:, : geometry.component_count]
        sites.add(pixel, present, geometry.exists(rows))
        potential.add(pixel, sample.onsite(rows) + geometry.listed_energies(rows), present)
        if geometry.has_listed_bonds:
            strongest.add(pixel, _strongest_hoppings(sample, rows), present)
        elif system.wiring.set_bonds or system.bond_terms:
            changes.add(pixel, _largest_changes(sample, rows), present)

    is_potential = not geometry.has_listed_energies
    energy_label = "potential (eV)" if is_potential else "on-site energy (eV)"
    candidates = [
        Map(frame, potential.means, energy_label, is_signed=is_potential),
        Map(frame, strongest.means, "strongest hopping (eV)", is_signed=False),
        Map(frame, changes.means, "change of hopping (%)", is_signed=True),
    ]
    maps = [one for one in candidates if _varies(one.values)]
    missing = 100 * (1 - sites.means)
    has_outline = len(frame.sides) > 1 and is_irregular
    if (missing > 0).any() or (has_outline and not maps and np.isfinite(missing).any()):
        maps.append(Map(frame, missing, "missing sites (%)", is_signed=False))
    return [_with_unread_lines_filled(one) for one in maps] if frame.misses_lines else maps


class _Means:
    """The running means of values in row format, over the slots of each pixel."""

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


def _strongest_hoppings(sample: Realisation, rows: range) -> Floats:
    """The strongest listed hopping of each orbital, in row format."""
    geometry = sample.system.geometry
    strongest = np.zeros((len(rows), math.prod(geometry.row_shape)))
    for bonds in geometry.listed_bonds(rows):
        starts = bonds.ends.start_row - rows.start, bonds.ends.start_slot
        np.maximum.at(strongest, starts, abs(sample.hoppings(bonds)))
    return strongest.reshape(len(rows), *geometry.row_shape)


def _largest_changes(sample: Realisation, rows: range) -> Floats:
    """The largest change of a hopping in each cell, in percent. A mean would hide a shear."""
    system = sample.system
    clean = np.abs([bond.value for bond in system.geometry.stencil[0]])
    largest = np.zeros((len(rows), system.row_shape[1]))
    for first, sites in enumerate(by_kind_of_row(system.sites(rows))):
        own = largest[first :: system.row_kinds]
        for number in np.argsort(-clean, kind="stable")[:_BONDS_COMPARED].tolist():
            hoppings = sample.hoppings(RepeatedBonds(sites, system.stencil, number))
            change = 100 * (abs(hoppings) / clean[number] - 1)
            np.copyto(own, change, where=abs(change) > abs(own))
    return largest[:, None]


def _with_unread_lines_filled(one: Map) -> Map:
    """The map with each unread line of pixels filled from the nearest line that was read.

    A structure's rows are not equally thick, so the rows that are read miss some lines.
    """
    lines = one.values.reshape(-1, one.frame.pixels[-1])
    read = np.flatnonzero(np.isfinite(lines).any(axis=0))
    nearest = read[abs(read - np.arange(lines.shape[1])[:, None]).argmin(axis=1)]
    return Map(one.frame, one.values[..., nearest], one.label, one.is_signed)


# ---- Drawing


def draw_map(axes: Axes, whole: Map, marked: Floats) -> None:
    """Draw a map of the whole sample. `marked` has the sites of the close-up, in nm."""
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


def _is_to_scale(frame: Frame) -> bool:
    """Whether the sample is seen well along z, so that it is drawn to scale."""
    if len(frame.sides) == 1:
        return False
    longest = np.linalg.norm(frame.sides, axis=1).max()
    return bool(abs(np.linalg.det(frame.sides[:, :2])) * _MOST_ELONGATED >= longest**2)


def _plane_of(frame: Frame) -> tuple[Floats, list[str]]:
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
