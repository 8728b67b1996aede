"""How a strip lies in a card's memory, and how its rows are shared among blocks of threads.

Nothing here touches a card, so a plan can ask it too.
"""

import bisect
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.engines.base import BlockShape, Footprint, Setup, Storage
from cpgf_mpi.engines.cuda.programs import THREADS, WARP
from cpgf_mpi.hamiltonian.system import System

_BLOCKS_A_MULTIPROCESSOR = 32
"""The blocks to launch for each multiprocessor.

They are several times what it holds at once, so that few stand idle at the end of a launch.
"""
_MOST_BLOCKS_SIDE_BY_SIDE = 4096
MOST_SEGMENTS = 1024
_FEWEST_TURNS = 4
"""The fewest rows of a segment that a thread takes, to make up for its start and its sums."""
_PRODUCTS_AT_ONCE = 1 << 24
_CHUNK_SLOTS = {np.float32: 1 << 11, np.float64: 1 << 15}
"""How many products cuBLAS sums in the vectors' precision, which it may do in one chain."""
_LEDGER_PASSES, _LEDGER_PRODUCTS = 64, 4
"""The ledger's capacity, in the sums of full passes or in matrices of products."""


class Array(NamedTuple):
    """An array that is still to be allocated."""

    size: int
    dtype: Any

    @property
    def bytes(self) -> int:
        return self.size * int(np.dtype(self.dtype).itemsize)


class SumGroup(NamedTuple):
    """The two sums of each of a pass's `steps`, as the `warps` of each segment leave them."""

    bounds: list[int]
    """The bounds of the segments, in the rows or lines that the kernel counts."""
    first_rows: list[int]
    """The lattice's row on which each of the strip's own segments begins."""
    halo_segments: int
    """The number of segments before the strip's own, and also after them."""
    steps: int
    copies: int
    warps: int

    @property
    def segments(self) -> int:
        return len(self.bounds) - 1

    @property
    def totals(self) -> int:
        """How many numbers are left once the warps are added up."""
        return self.steps * self.segments * self.copies * 2


def threads_side_by_side(columns: int) -> int:
    """How many of a block's threads stand side by side on a row. The others take further rows."""
    return min(_power_of_two(columns), THREADS)


def blocks_side_by_side(columns: int) -> int:
    return min(math.ceil(columns / threads_side_by_side(columns)), _MOST_BLOCKS_SIDE_BY_SIDE)


def segments_of(bounds: list[int], rows: range) -> range:
    """The segments that hold any of these rows."""
    return range(bisect.bisect_right(bounds, rows.start) - 1, bisect.bisect_left(bounds, rows.stop))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


@dataclass(frozen=True)
class CardLayout:
    """The layout of the general engine. *Stored* rows count from the start of the lower halo.

    On a card, a *line* is one component of one row.
    In a batch, every vector, mask and table holds the stored rows of one copy after another.
    """

    setup: Setup
    strip: range
    storage: Storage
    multiprocessors: int

    @classmethod
    def halo_rows(cls, system: System, steps: int) -> int:
        return steps * system.reach.rows

    @functools.cached_property
    def halo(self) -> int:
        return self.halo_rows(self.setup.system, self.setup.depth)

    @property
    def rows(self) -> int:
        return len(self.strip)

    @property
    def row_shift(self) -> int:
        """The lattice's number of stored row 0."""
        return self.strip.start - self.halo

    def stored(self, rows: range) -> range:
        return range(rows.start - self.row_shift, rows.stop - self.row_shift)

    @property
    def own(self) -> range:
        """The strip's own rows among the stored ones."""
        return self.stored(self.strip)

    @property
    def stored_rows(self) -> int:
        return self.rows + 2 * self.halo

    @property
    def copy_rows(self) -> int:
        """The rows from one copy to the next: even, so that a row's kind is the same in all."""
        if self.setup.copies == 1:
            return self.stored_rows
        return self.stored_rows + self.stored_rows % 2

    @property
    def components(self) -> int:
        return self.setup.system.row_shape[0]

    @property
    def columns(self) -> int:
        return self.setup.system.row_shape[1]

    @functools.cached_property
    def pitch(self) -> int:
        """The values from one line to the next.

        Lines start on a cache line, unless that would waste much.
        """
        if self.columns < 32 * WARP:
            return self.columns
        return math.ceil(self.columns / WARP) * WARP

    @property
    def mask_pitch(self) -> int:
        """The 32-bit words in a line of a mask: the columns', one to the left, two to the right."""
        return math.ceil(self.columns / 32) + 3

    @property
    def filling_blocks(self) -> int:
        """The number of blocks that keep the card busy."""
        return self.multiprocessors * _BLOCKS_A_MULTIPROCESSOR

    @property
    def single_steps(self) -> int:
        """The most steps in a pass that goes a step at a time."""
        return self.setup.depth

    @functools.cached_property
    def bounds(self) -> list[int]:
        """The bounds of the segments, in stored rows. The first and last segments are the halos."""
        filling = self.filling_blocks // (blocks_side_by_side(self.columns) * self.setup.copies)
        rows_a_turn = THREADS // threads_side_by_side(self.columns)
        worthwhile = self.rows // (_FEWEST_TURNS * rows_a_turn)
        segments = max(min(filling, worthwhile, MOST_SEGMENTS), 1)
        return [0, *self.cuts(self.strip, segments), self.stored_rows]

    def cuts(self, rows: range, pieces: int) -> list[int]:
        """The stored bounds of about `pieces` pieces of `rows`, both ends included.

        No piece spans two slabs.
        """
        cuts = [rows.start]
        for part in self.setup.slabs.cut(rows).values():
            count = max(round(pieces * len(part) / len(rows)), 1)
            cuts += [part.start + len(part) * (piece + 1) // count for piece in range(count)]
        return [row - self.row_shift for row in cuts]

    @property
    def warps_a_segment(self) -> int:
        return blocks_side_by_side(self.columns) * THREADS // WARP

    @property
    def staging_rows(self) -> int:
        """The most rows that go to or from the host at once."""
        return max(min(self.setup.chunk_rows, self.rows), self.halo)

    def block_chunks(self, block: BlockShape) -> tuple[int, int]:
        """The number of a block's chunks for cuBLAS, and their size, which is a power of two."""
        slots = self.rows * block.components * self.columns
        size = min(_power_of_two(slots), _CHUNK_SLOTS[self.setup.dtype])
        return math.ceil(slots / size), size

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """All that an engine allocates on the card."""
        sums = self.sum_groups.values()
        sizes = [_LEDGER_PASSES * group.totals for group in sums]
        sizes += [_LEDGER_PRODUCTS * block.capacity**2 for block in self.storage.blocks.values()]
        arrays = self._working_arrays() | {"ledger": Array(max(sizes), np.float64)}
        for name, group in self.sum_groups.items():
            arrays[f"{name} bounds"] = Array(len(group.bounds), np.int64)
            arrays[f"{name} partials"] = Array(group.totals * group.warps, np.float64)
        return arrays

    @functools.cached_property
    def sum_groups(self) -> dict[str, SumGroup]:
        """Each way in which the kernels leave their sums, by name."""
        first_rows = [row + self.row_shift for row in self.bounds[1:-2]]
        steps, copies, warps = self.single_steps, self.setup.copies, self.warps_a_segment
        return {"row": SumGroup(self.bounds, first_rows, 1, steps, copies, warps)}

    def _working_arrays(self) -> dict[str, Array]:
        setup, storage = self.setup, self.storage
        rows = setup.copies * self.copy_rows
        lines = rows * self.components
        mask = Array(lines * self.mask_pitch, np.uint32)
        arrays = {
            f"vector {name}": Array(lines * self.pitch, setup.row_dtype)
            for name in storage.vector_names
        }
        arrays["present"] = mask
        arrays["members"] = Array(3 * self.components * 2, np.int64)
        arrays["signs"] = mask if storage.needs_signs else Array(1, np.uint32)
        arrays["tables"] = Array(max(rows * len(setup.tables) * self.pitch, 1), setup.dtype)
        arrays["staging"] = Array(
            self.staging_rows * self.components * self.columns, setup.row_dtype
        )
        return arrays | self._block_arrays()

    @property
    def footprint(self) -> Footprint:
        on_card = sum(array.bytes for array in self.arrays.values())
        return Footprint(host=self.storage.halo_bytes(self.setup, self.halo), card=on_card)

    def _block_arrays(self) -> dict[str, Array]:
        if not self.storage.blocks:
            return {}
        arrays = {}
        most_chunks = 0
        for name, block in self.storage.blocks.items():
            chunks, size = self.block_chunks(block)
            arrays[f"block {name}"] = Array(
                block.parities * chunks * block.capacity * size, self.setup.row_dtype
            )
            most_chunks = max(most_chunks, chunks)
        entries = max(block.capacity for block in self.storage.blocks.values()) ** 2
        chunks_at_once = min(max(_PRODUCTS_AT_ONCE // entries, 1), most_chunks)
        arrays["chunk products"] = Array(chunks_at_once * entries, self.setup.dtype)
        return arrays
