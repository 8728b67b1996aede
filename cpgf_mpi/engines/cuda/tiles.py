"""The GPU engine for stencils in two dimensions. It takes several steps in each memory pass.

`kernels/tiles.cu` explains the engine's words and its design.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.engines.base import Pass, Portion
from cpgf_mpi.engines.cuda.card import address
from cpgf_mpi.engines.cuda.layout import MOST_SEGMENTS, CardLayout, SumGroup, segments_of
from cpgf_mpi.engines.cuda.programs import THREADS, WARP, Program, packed, padded, program
from cpgf_mpi.engines.cuda.stencil import CudaStencilEngine
from cpgf_mpi.engines.cuda.stencil_code import StencilCode
from cpgf_mpi.engines.cuda.tiling import TilePlan
from cpgf_mpi.engines.cuda.windows import LineRange, windows


@dataclass(frozen=True)
class TiledLayout(CardLayout):
    """A layout with tiles, and the segments in which they keep their sums."""

    tiling: TilePlan

    @property
    def single_steps(self) -> int:
        return 1

    @functools.cached_property
    def tiles_side_by_side(self) -> int:
        """The number of blocks in a segment."""
        slabs = len(self.setup.slabs.cut(self.strip))
        return min(self.tiling.across.pairs, max(self.filling_blocks // slabs, 1))

    @functools.cached_property
    def tile_bounds(self) -> list[int]:
        """The bounds of the tiles' segments, in the form of `bounds`.

        Where the slabs allow, a segment has a row of tiles of each kind.
        """
        filling = self.filling_blocks // self.tiles_side_by_side
        segments = max(min(filling, self.rows // self.tiling.down.period, MOST_SEGMENTS), 1)
        return [0, *self.cuts(self.strip, segments), self.stored_rows]

    @functools.cached_property
    def sum_groups(self) -> dict[str, SumGroup]:
        warps = 2 * self.tiles_side_by_side * THREADS // WARP  # a segment's own, and its visitors
        first_rows = [row + self.row_shift for row in self.tile_bounds[1:-2]]
        tiles = SumGroup(self.tile_bounds, first_rows, 1, self.setup.depth, 1, warps)
        return super().sum_groups | {"tile": tiles}


class CudaTiledEngine(CudaStencilEngine):
    """The tiled engine. A pass is one memory pass, or several if it is too deep for a tile."""

    _layout: TiledLayout

    def __init__(self, layout: TiledLayout) -> None:
        super().__init__(layout)
        self._tiling = layout.tiling

    def _sum_group(self, count: int) -> str:
        return "tile" if count > 1 else "row"

    def _launch_pass(self, steps: Pass, portion: Portion) -> None:
        own, count = self._layout.own, len(steps.coefficients)
        if count == 1:
            super()._launch_pass(steps, portion)
            return
        for window in windows(portion, own.start, own.stop, count, self._reach):
            for first in range(0, count, self._tiling.steps):
                self._launch_memory_pass(
                    steps, range(count)[first : first + self._tiling.steps], window
                )

    def _launch_memory_pass(self, steps: Pass, memory_pass: range, window: LineRange) -> None:
        """Launch the steps of one memory pass, on the rows that the pass's `window` gives."""
        on_card, layout, tiling = self._on_card, self._layout, self._tiling
        first, last = window.at(memory_pass[0]), window.at(memory_pass[-1])
        rows = range(min(first.start, last.start), max(first.stop, last.stop))
        if not rows:
            return
        segments = segments_of(layout.tile_bounds, rows)
        stencil, _ = self._stencil(self.setup.h, None if steps.source.sublattice is None else True)
        kernels = self._tile_program(stencil, steps)
        lattice = self._lattice(steps, memory_pass)
        described = self._described(steps, memory_pass, window)
        for grows_down, grows_across in itertools.product((False, True), repeat=2):
            on_card.card.launch(
                kernels,
                "advance_tiles",
                (layout.tiles_side_by_side, len(segments)),
                THREADS,
                on_card.arrays["tile bounds"],
                len(layout.tile_bounds) - 1,
                segments.start,
                _integers(*tiling.down, grows_down),
                _integers(*tiling.across, grows_across),
                on_card.shape,
                lattice,
                described,
                stencil.written_weights,
                on_card.partials(memory_pass.start, "tile"),
            )

    def _lattice(self, steps: Pass, memory_pass: range) -> bytes:
        """The struct `Lattice`."""
        on_card = self._on_card
        source = steps.source.after(memory_pass.start)
        vectors = [on_card.vector(vector.name) for vector in (source, source.partner)]
        others = [on_card.arrays[name] for name in ("tables", "present", "signs")]
        return packed(*map(address, vectors + others), self._layout.row_shift)

    def _described(self, steps: Pass, memory_pass: range, window: LineRange) -> bytes:
        """The struct `MemoryPass`."""
        rows = window.at(memory_pass.start)
        target = steps.source.after(memory_pass.start + 1)
        moved = window._replace(start=rows.start, stop=rows.stop)
        accumulators = [address(self._on_card.vector(name)) for name in steps.accumulate] or [0]
        numbers = np.zeros((2 + len(accumulators), self._tiling.steps), self.setup.dtype)
        for line, series in enumerate(
            (steps.coefficients, steps.source_terms, *steps.accumulate.values())
        ):
            if series is not None:
                numbers[line, : len(memory_pass)] = series[memory_pass.start : memory_pass.stop]
        course = _integers(*moved, len(memory_pass), target.sublattice or 0)
        return course + packed(*accumulators) + padded(numbers)

    def _tile_program(self, stencil: StencilCode, steps: Pass) -> Program:
        is_halved = steps.source.sublattice is not None
        has_source_term = steps.source_terms is not None
        variant = "tiles", is_halved, has_source_term, len(steps.accumulate)
        if variant not in self._programs:
            system = self.setup.system
            halves = system.sublattices if is_halved else None
            first, swaps = (halves.first, halves.swaps) if halves else ((), (0, 0, 0))
            self._programs[variant] = program(
                "tiles.cu",
                self.setup,
                stencil.code,
                WRITTEN_TERMS=stencil.written_terms,
                KINDS=system.row_kinds,
                COMPONENTS=self._layout.components,
                TABLES=len(self.setup.tables),
                WIDTH=self._tiling.width,
                HEIGHT=self._tiling.height,
                STEPS=self._tiling.steps,
                HALVED=is_halved,
                ON_A=sum(sublattice << component for component, sublattice in enumerate(first)),
                SWAPS_X=swaps[0],
                SWAPS_ROW=swaps[2],
                HAS_SOURCE_TERM=has_source_term,
                ACCUMULATORS=len(steps.accumulate),
            )
        return self._programs[variant]


def _integers(*members: int) -> bytes:
    """A struct of 32-bit integers."""
    return np.array(members, np.int32).tobytes()
