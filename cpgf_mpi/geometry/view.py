"""How pictures frame a sample: the pixels of its maps, and the rows and slots of a close-up.

Pixels follow the sample's own sides, so that a long, slanted ribbon fills its panel too.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

MOST_PIXELS = 300
"""The most pixels that a map has along a side."""
_SLOTS_READ = 1.5e7
_CELLS_SHOWN = 12


@dataclass(frozen=True)
class Frame:
    """The parallelogram that the pixels fill, or for a wire the line."""

    origin: Floats
    sides: Floats
    """The sides of the frame in nm, with shape (one or two, 3)."""
    pixels: tuple[int, ...]
    """The number of pixels along each side."""
    rows: list[range]
    """The rows that are read."""
    title: str
    misses_lines: bool = False
    """Whether some lines of pixels may hold none of the rows that are read."""


@dataclass(frozen=True)
class Excerpt:
    """The part of a sample that a close-up shows."""

    rows: list[range]
    holds: Callable[[range, Floats], Flags]
    """A function that tells which slots are shown, given some rows and their positions."""


class View(ABC):
    """The framing of one geometry."""

    def __init__(self, geometry: "Geometry") -> None:
        self._geometry = geometry

    @property
    def plane(self) -> list[int]:
        """The two axes that pictures show.

        They are x and y, unless a wire or a sheet would then be seen end on.
        """
        x, y, z = np.ptp(self._geometry.corners, axis=0)
        if len(self._geometry.grid) == 3 or z <= 2 * min(x, y) + 1e-9:
            return [0, 1]
        return [0, 2] if x >= y - 1e-9 else [1, 2]

    @abstractmethod
    def frame(self) -> Frame:
        """The frame of a map of the whole sample."""

    @abstractmethod
    def pixel_places(self, frame: Frame, rows: range) -> Indices:
        """The pixel of each slot along each side, which is the last axis."""

    @abstractmethod
    def usual_excerpt(self) -> Excerpt:
        """The part that a close-up shows by default: a few hundred sites."""

    def excerpt(self, limits: Floats) -> Excerpt:
        """The part of the sample within limits in the `plane`. Of a solid it is one layer."""
        corners = self._geometry.corners
        box = np.column_stack([corners.min(axis=0) - 1e-6, corners.max(axis=0) + 1e-6])
        box[self.plane] = limits
        rows, box = self._layer_in(box)

        def holds(_: range, positions: Floats) -> Flags:
            return np.asarray(((positions >= box[:, 0]) & (positions <= box[:, 1])).all(axis=-1))

        return Excerpt(rows, holds)

    @abstractmethod
    def _layer_in(self, box: Floats) -> tuple[list[range], Floats]:
        """The rows that an excerpt reads, and its box of shape (3, 2), which may be thinned."""


class LatticeView(View):
    def frame(self) -> Frame:
        """The frame of the whole lattice. A solid is shown by one layer of cells."""
        geometry = self._geometry
        sides = geometry.cell_steps[:2] * np.array(geometry.grid[:2])[:, None]
        origin = (
            geometry.origins.reshape(-1, 3).mean(axis=0) - geometry.cell_steps[:2].sum(axis=0) / 2
        )
        pixels = [min(cells, MOST_PIXELS) for cells in geometry.grid[:2]]
        if len(geometry.grid) == 3:
            layer = self._fullest_row()
            origin += layer * geometry.cell_steps[2]
            return Frame(origin, sides, tuple(pixels), [range(layer, layer + 1)], f"layer {layer}")
        rows, title = rows_to_read(geometry.rows, math.prod(geometry.row_shape))
        if len(geometry.grid) == 2:
            pixels[1] = min(pixels[1], sum(map(len, rows)))
        return Frame(origin, sides, tuple(pixels), rows, title)

    def pixel_places(self, frame: Frame, rows: range) -> Indices:
        cells = self._geometry.cells_at(rows)[:, None, :, :2]
        return np.asarray(cells * np.array(frame.pixels) // self._geometry.grid[:2])

    def usual_excerpt(self) -> Excerpt:
        """The first cells, or some on the edge of the shape."""
        geometry = self._geometry
        first = np.zeros(len(geometry.grid), np.int64)
        if not geometry.exists(range(1))[0, :, 0].any():
            fullest = self._fullest_row()
            row = range(fullest, fullest + 1)
            edge = geometry.cells_at(row)[0, geometry.exists(row)[0].any(axis=0).argmax()]
            first = np.maximum(edge - _CELLS_SHOWN // 3, 0)
            first[2:] = edge[2:]
        last = first + _CELLS_SHOWN - 1
        last[2:] = first[2:]

        def holds(rows: range, _: Floats) -> Flags:
            cells = geometry.cells_at(rows)
            return np.asarray(((cells >= first) & (cells <= last)).all(axis=-1))[:, None]

        return Excerpt(self._rows_of_cells(int(first[-1]), int(last[-1])), holds)

    def _layer_in(self, box: Floats) -> tuple[list[range], Floats]:
        geometry = self._geometry
        if len(geometry.grid) == 3:
            layer = self._fullest_row()
            return [range(layer, layer + 1)], box
        corners = np.array(list(itertools.product(*box)))[:, None] - geometry.origins.reshape(-1, 3)
        cells = corners @ np.linalg.pinv(geometry.cell_steps)[:, -1]
        return self._rows_of_cells(math.floor(cells.min()), math.ceil(cells.max())), box

    def _rows_of_cells(self, first: int, last: int) -> list[range]:
        """The rows of the cells from `first` to `last` along the last axis, which a chain folds."""
        geometry = self._geometry
        first = max(first, 0)
        count = min(min(last + 1, geometry.grid[-1]) - first, geometry.rows)
        start = first % geometry.rows
        return [
            range(start, min(start + count, geometry.rows)),
            range(start + count - geometry.rows),
        ]

    def _fullest_row(self) -> int:
        """The fullest of a few rows, or of more if those are empty. Ties go to the most central."""
        geometry = self._geometry
        for count in (9, 81, 729, geometry.rows):
            rows = np.unique((np.arange(count) + 0.5) * geometry.rows // count).astype(int)
            rows = rows[np.argsort(abs(rows - geometry.rows // 2), kind="stable")]
            sites = [geometry.exists(range(row, row + 1)).sum() for row in rows]
            if any(sites):
                break
        return int(rows[np.argmax(sites)])


def rows_to_read(rows: int, cost: float) -> tuple[list[range], str]:
    """All rows, or one from each line of pixels; and a title that says which."""
    if rows * cost <= _SLOTS_READ / 4 or rows <= 2:
        return [range(rows)], "whole sample"
    count = int(np.clip(_SLOTS_READ / cost, 2, MOST_PIXELS))
    if count >= rows:
        return [range(rows)], "whole sample"
    # Each row is drawn within its line, since an even step would alias a fine, regular pattern.
    edges = np.array([-(-line * rows // count) for line in range(count + 1)])
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist()
    return [range(row, row + 1) for row in chosen], f"whole sample, from {count} of {rows} rows"
