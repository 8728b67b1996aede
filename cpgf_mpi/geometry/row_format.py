"""The arithmetic of row format: from cells to rows and columns, and back."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Indices

Slot = tuple[int, int, int]
"""(row, component, column) in row format."""

_SLOTS_AT_ONCE = 1 << 18


class RowFormat(ABC):
    """A grid of cells, laid out in rows that run across its last axis.

    A row's columns run along the first axis, then the second of three.

    A chain is folded so that it has columns too: cell n stands at row n % rows of column n // rows.
    """

    @property
    @abstractmethod
    def grid(self) -> tuple[int, ...]:
        """The cells along each axis."""

    @property
    @abstractmethod
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""

    @property
    @abstractmethod
    def component_count(self) -> int:
        """The orbitals of a cell."""

    @property
    def fold(self) -> int:
        """The columns that a chain is folded into."""
        return 1

    @functools.cached_property
    def rows(self) -> int:
        return self.grid[-1] // self.fold

    @functools.cached_property
    def section(self) -> tuple[int, int]:
        """A row's columns as (layers, columns in a layer)."""
        layers = math.prod(self.grid[1:-1])
        width = self.grid[0] if len(self.grid) > 1 else self.fold
        return layers, width

    @functools.cached_property
    def row_shape(self) -> tuple[int, int]:
        """The shape of one row: (orbitals in a cell, columns)."""
        return self.component_count, math.prod(self.section)

    @property
    def rows_wrap(self) -> bool:
        """Whether the last row touches the first."""
        return self.periodic[-1] or self.fold > 1

    @property
    def chunk_rows(self) -> int:
        """The number of rows whose arrays are small enough to stay in the cache."""
        return max(_SLOTS_AT_ONCE // math.prod(self.row_shape), 1)

    def row_chunks(self, rows: range | None = None) -> Iterator[range]:
        """Some rows, or else all, a few at a time."""
        if rows is None:
            rows = range(self.rows)
        size = self.chunk_rows
        return (rows[at : at + size] for at in range(0, len(rows), size))

    def rows_near(self, rows: range, margin: int) -> list[range]:
        """The lattice's rows that are within `margin` rows of `rows`, each of them once."""
        start, stop = rows.start - margin, rows.stop + margin
        parts = [range(max(start, 0), min(stop, self.rows))]
        if self.rows_wrap and stop - start >= self.rows:
            return [range(self.rows)]
        if self.rows_wrap:
            parts += [range(start + self.rows, self.rows), range(stop - self.rows)]
        return [part for part in parts if part]

    def cells_at(self, rows: range) -> Indices:
        """The cell of each slot, with shape (rows, columns, axes)."""
        row, column = np.meshgrid(
            np.array(rows, np.int64), np.arange(self.row_shape[1]), indexing="ij"
        )
        return self.cell_of(row, column)

    def cell_of(self, row: Indices, column: Indices) -> Indices:
        """The reverse of `locate`."""
        layer, x = np.divmod(column, self.section[1])
        return np.stack(
            [[row + column * self.rows], [x, row], [x, layer, row]][len(self.grid) - 1], axis=-1
        )

    def locate(self, cells: Indices) -> tuple[Indices, Indices]:
        """The row and the column of cells, whose last axis holds their coordinates."""
        if len(self.grid) == 1:
            return cells[..., 0] % self.rows, cells[..., 0] // self.rows
        layer_start = cells[..., 1] * self.grid[0] if len(self.grid) == 3 else 0
        return cells[..., -1], cells[..., 0] + layer_start

    def reached(self, rows: range, shift: tuple[int, ...]) -> tuple[Indices, Indices, Flags]:
        """The row and column that lie `shift` from each cell, and whether they are in the grid."""
        if not any(shift):
            row, column = np.meshgrid(np.array(rows), np.arange(self.row_shape[1]), indexing="ij")
            return row, column, np.ones(row.shape, bool)
        cells = self.cells_at(rows) + shift
        is_within = (cells >= 0) & (cells < self.grid)
        is_inside = np.asarray((is_within | np.array(self.periodic)).all(axis=-1))
        return *self.locate(cells % self.grid), is_inside

    def across_seam(self, values: NDArray[Any], rows: range) -> NDArray[Any]:
        """Rows from the lattice's other end, as they continue it in `rows`.

        A fold moves on by a column there.
        """
        turn = rows.start // self.rows
        if self.fold == 1 or turn == 0:
            return values
        values = np.roll(values, -turn, axis=-1)
        if not self.periodic[0]:
            values[..., -1 if turn > 0 else 0] = 0
        return values

    def nearest_image(self, shift: tuple[int, ...]) -> tuple[int, int, int] | None:
        """The shortest (x, layer, row) to the same cell; None if it leaves an open side."""
        known = self._nearest_images
        if shift not in known:
            known[shift] = self._find_nearest_image(shift)
        return known[shift]

    @functools.cached_property
    def _nearest_images(self) -> dict[tuple[int, ...], tuple[int, int, int] | None]:
        """The nearest images found so far. A dense lattice has hundreds of bonds for each shift."""
        return {}

    def _find_nearest_image(self, shift: tuple[int, ...]) -> tuple[int, int, int] | None:
        nearest = []
        for step, size, periodic in zip(shift, self.grid, self.periodic, strict=True):
            if not periodic and abs(step) >= size:
                return None
            nearest.append(step - size * round(step / size) if periodic else step)
        return (
            nearest[0] if len(shift) > 1 else 0,
            nearest[1] if len(shift) == 3 else 0,
            nearest[-1],
        )
