"""The cut of a strip's columns into tiles that can each advance many steps on their own.

A tile repeats a few *ghost* columns of its neighbours on both sides. They go stale from the outside
in as a pass proceeds, and are copied afresh before the next. The same copy joins periodic sides.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import compiled
from cpgf_mpi.engines.cpu.simd import LANES, prefetch

_LINE_START = 128
"""The cost of starting a line: at least as much as updating this many columns."""
_LINES_AHEAD = 4
_CLASHING_BLOCKS = 8
"""A width to avoid, in blocks of `LANES`. Its multiples fall on the same few sets of the cache."""


class _Run(NamedTuple):
    """Adjacent columns of a tile, and where they are in the lattice and in their own tile."""

    tile: int
    here: slice
    lattice: slice
    owner: int
    there: slice


@dataclass(frozen=True)
class ColumnTiles:
    """The tiles of a strip, and the copies between them and row format.

    Tiled arrays have shape (tiles, ..., width); those in row format have (..., columns).
    In a batch, a tile holds all copies of one column and then all of the next.
    """

    columns: int
    periodic: bool
    ghosts: int
    widest: int
    """The most columns in a tile, ghosts included."""
    copies: int = 1

    @functools.cached_property
    def tiles(self) -> int:
        return math.ceil(self.columns / self.owned)

    @functools.cached_property
    def owned(self) -> int:
        """The number of columns that each tile owns; the last tile may own fewer.

        A tile or two more than needed are taken, if that saves enough padding.
        """
        room = max(self.widest - 2 * self.ghosts, 2 * self.ghosts, LANES)
        fewest = math.ceil(self.columns / room)
        counts = range(fewest, fewest + 1 + min(fewest // 2, 2))
        choices = (math.ceil(self.columns / count) for count in counts)
        return min(choices, key=self._row_cost)

    def _row_cost(self, owned: int) -> int:
        return math.ceil(self.columns / owned) * (self._width_for(owned) + _LINE_START)

    @functools.cached_property
    def width(self) -> int:
        return self._width_for(self.owned)

    def _width_for(self, owned: int) -> int:
        blocks = math.ceil((owned + 2 * self.ghosts) * self.copies / LANES)
        return (blocks + (blocks % _CLASHING_BLOCKS == 0)) * LANES

    def scatter(self, rows: NDArray[Any], tiled: NDArray[Any], copy: int = 0) -> None:
        """Copy from row format, ghosts included."""
        tiled = tiled[..., copy :: self.copies]
        for run in self._own_runs + self._ghost_runs:
            tiled[run.tile, ..., run.here] = rows[..., run.lattice]

    def gather(self, tiled: NDArray[Any], rows: NDArray[Any], copy: int = 0) -> None:
        """Copy into row format."""
        tiled = tiled[..., copy :: self.copies]
        # Given both planes of a complex line, numpy would copy two numbers at a time.
        for strand, plane in itertools.product(*map(range, rows.shape[-3:-1])):
            source, target = tiled[..., strand, plane, :], rows[..., strand, plane, :]
            for run in self._own_runs:
                target[..., run.lattice] = source[run.tile, ..., run.here]

    def refresh(self, tiled: NDArray[Any], lines: range) -> None:
        """Copy the ghosts from their owners, in some lines of an array (tiles, lines, width)."""
        _copy_runs(tiled, lines.start, lines.stop, self._ghost_copies)

    def pack(self, flags: NDArray[np.bool_], bits: NDArray[np.uint32], copy: int = 0) -> None:
        """Put flags in row format into tiled bit masks, of shape (tiles, ..., width / LANES)."""
        tiled = np.zeros((*bits.shape[:-1], self.width), bool)
        self.scatter(flags, tiled, copy)
        bits &= ~self.bits_of_copy(copy)
        bits |= _bits(tiled)

    def bits_of_copy(self, copy: int) -> np.uint32:
        """The bits that belong to one copy of a batch, in any word of a mask."""
        return np.uint32((2**LANES - 1) // (2**self.copies - 1) << copy)

    def owned_bits(self) -> NDArray[np.uint32]:
        """The mask of each tile's own columns, of shape (tiles, width / LANES)."""
        own = np.zeros((self.tiles, self.width // self.copies), bool)
        for run in self._own_runs:
            own[run.tile, run.here] = True
        return _bits(own.repeat(self.copies, axis=1))

    @functools.cached_property
    def _ghost_copies(self) -> Indices:
        runs = [
            (run.tile, run.owner, run.here.start, run.here.stop, run.there.start)
            for run in self._ghost_runs
        ]
        table = np.array(runs, np.int64).reshape(-1, 5)
        table[:, 2:] *= self.copies
        return table

    @functools.cached_property
    def _own_runs(self) -> list[_Run]:
        return [run for tile in range(self.tiles) for run in self._runs(tile, *self._span(tile))]

    @functools.cached_property
    def _ghost_runs(self) -> list[_Run]:
        runs = []
        for tile in range(self.tiles):
            start, stop = self._span(tile)
            runs += self._runs(tile, start - self.ghosts, start) + self._runs(
                tile, stop, stop + self.ghosts
            )
        return runs

    def _span(self, tile: int) -> tuple[int, int]:
        return tile * self.owned, min((tile + 1) * self.owned, self.columns)

    def _runs(self, tile: int, start: int, stop: int) -> list[_Run]:
        """Columns `start` to `stop`, perhaps beyond the sides, split where the owner changes."""
        if not self.periodic:
            start, stop = max(start, 0), min(stop, self.columns)
        runs = []
        while start < stop:
            column = start % self.columns
            owner, offset = divmod(column, self.owned)
            size = min(stop - start, self._span(owner)[1] - column)
            here, there = start - tile * self.owned + self.ghosts, offset + self.ghosts
            runs.append(
                _Run(
                    tile,
                    slice(here, here + size),
                    slice(column, column + size),
                    owner,
                    slice(there, there + size),
                )
            )
            start += size
        return runs


def _bits(flags: NDArray[np.bool_]) -> NDArray[np.uint32]:
    return np.packbits(flags, axis=-1, bitorder="little").view(np.uint32)


@compiled
def _copy_runs(tiled: NDArray[Any], first_line: int, last_line: int, runs: Indices) -> None:
    """The runs lie too far apart for the processor to foresee, so they are prefetched."""
    _, lines, width = tiled.shape
    for line in range(first_line, last_line):
        for run in range(len(runs)):
            tile, owner, start, stop, there = runs[run]
            target = (tile * lines + line + _LINES_AHEAD) * width + start
            source = (owner * lines + line + _LINES_AHEAD) * width + there
            for column in range(0, stop - start + LANES // 2, LANES // 2):
                prefetch(tiled, target + column)
                prefetch(tiled, source + column)
            for column in range(stop - start):
                value = tiled[owner, line, np.uint64(there + column)]
                tiled[tile, line, np.uint64(start + column)] = value
