"""The GPU engine for graphene with vacancies.

`kernels/wavefront.cu` explains the engine's words and its design.
"""

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.engines.base import Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.engines.cuda.card import address
from cpgf_mpi.engines.cuda.layout import Array, CardLayout, SumGroup
from cpgf_mpi.engines.cuda.programs import THREADS, WARP, Program, packed, padded, program
from cpgf_mpi.engines.cuda.stencil import CudaStencilEngine
from cpgf_mpi.engines.cuda.windows import windows
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.system import System

_LANE_BYTES = 32
_OWN_LANES = WARP - 2
_WARPS_A_MULTIPROCESSOR = 8
"""The number of warps that a multiprocessor's registers hold."""
_LONG_SEGMENT, _SHORT_SEGMENT = 32, 2
"""The lengths of a long and a short segment, in rows for each step of a pass.

For each step, a segment repeats one row of its neighbours' work.
"""


def lane_width(setup: Setup) -> int:
    """The number of columns in one lane."""
    return _LANE_BYTES // np.dtype(setup.dtype).itemsize


def deepest_pass(setup: Setup) -> int:
    """The most steps that a ghost lane lasts for. It goes stale by one column in two steps."""
    return 2 * lane_width(setup)


def fastest_pass(setup: Setup, storage: Storage) -> int:
    """The depth of the deepest pass whose lines the compiler keeps in registers, or all but."""
    if storage.exchanged > 1:  # two waves
        return 6
    has_accumulators = storage.busiest > storage.exchanged
    return 8 if has_accumulators else min(14, deepest_pass(setup))


@dataclass(frozen=True)
class HoneycombLayout(CardLayout):
    """A layout with the wavefront's tiles and segments, and room for their rims and borders."""

    @classmethod
    def halo_rows(cls, system: System, steps: int) -> int:
        return math.ceil(steps / 2)

    @property
    def has_wavefront(self) -> bool:
        """Whether full passes use the wavefront.

        It has no diagonal, which h has off centre. The copies in a batch are too small for it.
        """
        return self.setup.depth > 1 and self.setup.copies == 1 and not self.setup.scale.centre

    @property
    def width(self) -> int:
        return lane_width(self.setup)

    @functools.cached_property
    def pitch(self) -> int:
        """The values from line to line: whole lanes, and cache lines if that wastes little."""
        unit = self.width if self.columns < 32 * WARP else WARP
        return math.ceil(self.columns / unit) * unit

    @property
    def tiles(self) -> int:
        return math.ceil(self.columns / (_OWN_LANES * self.width))

    @functools.cached_property
    def line_bounds(self) -> list[int]:
        """The bounds of the wavefront's segments, in stored lines.

        Where there is room, the segments at each end are together as thin as the halo, since they
        alone must wait for it.
        """
        strip, depth = self.strip, self.setup.depth
        filling = self.multiprocessors * _WARPS_A_MULTIPROCESSOR / self.tiles
        long_ones = min(4 * filling, self.rows / (_LONG_SEGMENT * depth))
        short_ones = min(filling, self.rows / (_SHORT_SEGMENT * depth))
        segments = max(int(long_ones), int(short_ones), 1)
        inner = strip[self.halo : len(strip) - self.halo]
        if len(inner) < segments:
            return [2 * row for row in self.cuts(strip, 1)]
        ends = self.cuts(strip[: self.halo], 1) + self.cuts(strip[-self.halo :], 1)
        return [2 * row for row in sorted({*ends, *self.cuts(inner, segments)})]

    @functools.cached_property
    def interior(self) -> range:
        """The segments whose borders lie in the strip."""
        lowest, highest = 2 * (self.own.start + self.halo), 2 * (self.own.stop - self.halo)
        first = bisect.bisect_left(self.line_bounds, lowest)
        stop = bisect.bisect_right(self.line_bounds, highest) - 1
        return range(first, stop) if first < stop else range(0)

    @functools.cached_property
    def sum_groups(self) -> dict[str, SumGroup]:
        if not self.has_wavefront:
            return super().sum_groups
        first_rows = [line // 2 + self.row_shift for line in self.line_bounds[:-1]]
        lines = SumGroup(self.line_bounds, first_rows, 0, self.setup.depth, 1, self.tiles)
        return super().sum_groups | {"line": lines}

    def _working_arrays(self) -> dict[str, Array]:
        arrays = super()._working_arrays()
        depth = self.setup.depth
        if not self.has_wavefront:
            return arrays
        # The numbers that a lane holds of a line, in all waves.
        lane = self.storage.exchanged * self.width
        segments = len(self.line_bounds) - 1
        arrays["rims"] = Array(2 * self.stored_rows * (2 * self.tiles + 1) * lane, self.setup.dtype)
        arrays["borders"] = Array(segments * 2 * depth * self.tiles * WARP * lane, self.setup.dtype)
        return arrays


class CudaHoneycombEngine(CudaStencilEngine):
    """The graphene engine, which takes all the steps of a full pass in one memory pass.

    The short pass that ends a recursion goes a step at a time, and so do the passes of a batch.
    """

    _layout: HoneycombLayout

    def __init__(self, layout: HoneycombLayout) -> None:
        super().__init__(layout)
        self._own_lines = range(2 * layout.own.start, 2 * layout.own.stop)

    def _sum_group(self, count: int) -> str:
        return "line" if count == self.setup.depth and self._layout.has_wavefront else "row"

    def _launch_pass(self, steps: Pass, portion: Portion) -> None:
        if self._sum_group(len(steps.coefficients)) == "line":
            self._launch_wavefront(steps, portion)
        else:
            self._launch_single_steps(steps, portion)

    def _launch_wavefront(self, steps: Pass, portion: Portion) -> None:
        kernels = self._wavefront(steps)
        sweep = self._sweep(steps)
        self._save_surroundings(kernels, sweep, portion)
        on_card = self._on_card
        described = self._described(steps)
        for segments in self._segments(portion):
            blocks = self._layout.tiles, len(segments)
            arguments = sweep, described, segments.start, on_card.arrays["line partials"]
            on_card.card.launch(kernels, "sweep_segments", blocks, WARP, *arguments)

    def _launch_single_steps(self, steps: Pass, portion: Portion) -> None:
        """Launch a pass a step at a time.

        A step uses up one line of halo, not a row, so the sublattices go separately.
        """
        own = self._own_lines
        count = len(steps.coefficients)
        for window in windows(portion, own.start, own.stop, count, reach=1):
            for step in range(count):
                target, lines = steps.source.after(step + 1), window.at(step)
                for sublattice in map(Sublattice, self._on_card.components(target.sublattice)):
                    rows = range(
                        (lines.start - sublattice + 1) // 2, (lines.stop - sublattice + 1) // 2
                    )
                    self._launch_step(steps, step, Vector(target.name, sublattice), rows)

    def _segments(self, portion: Portion) -> list[range]:
        """The segments of a portion, as ranges of adjacent ones."""
        every, interior = range(len(self._layout.line_bounds) - 1), self._layout.interior
        runs = {
            Portion.WHOLE: [every],
            Portion.INTERIOR: [interior],
            Portion.EDGES: [every[: interior.start], every[interior.stop :]],
        }
        return [run for run in runs[portion] if run]

    def _save_surroundings(self, kernels: Program, sweep: bytes, portion: Portion) -> None:
        """Save the rims and borders.

        Own lines are saved before any is overwritten, and halo lines once they have arrived.
        """
        card, layout, own = self._on_card.card, self._layout, self._own_lines
        stored = range(2 * layout.stored_rows)
        if portion is Portion.EDGES:
            spans = [stored[: own.start], stored[own.stop :]]
        else:
            spans = [stored if portion is Portion.WHOLE else own]
            threads = len(own) * (2 * layout.tiles + 1)
            card.launch(
                kernels,
                "save_rims",
                (math.ceil(threads / THREADS),),
                THREADS,
                sweep,
                own.start,
                own.stop,
            )
        for lines in spans:
            blocks = layout.tiles, len(layout.line_bounds) - 1
            card.launch(kernels, "save_borders", blocks, WARP, sweep, lines.start, lines.stop)

    def _wavefront(self, steps: Pass) -> Program:
        first_updated = steps.source.partner.sublattice
        source_terms = np.zeros(2) if steps.source_terms is None else steps.source_terms
        return program(
            "wavefront.cu",
            self.setup,
            WIDTH=self._layout.width,
            RAGGED=self._layout.columns % self._layout.width,
            DEPTH=self.setup.depth,
            WAVES=2 if first_updated is None else 1,
            PARITY=first_updated or 0,
            SOURCE_TERM_PARITIES=int(source_terms[0::2].any()) + 2 * int(source_terms[1::2].any()),
            ACCUMULATORS=len(steps.accumulate),
        )

    def _sweep(self, steps: Pass) -> bytes:
        """The struct `Sweep`."""
        on_card, layout = self._on_card, self._layout
        vectors = [on_card.vector(vector.name) for vector in (steps.source, steps.source.partner)]
        others = [
            on_card.arrays[name] for name in ("present", "signs", "rims", "borders", "line bounds")
        ]
        return packed(
            *map(address, vectors + others),
            len(layout.line_bounds) - 1,
            layout.tiles,
            2 * layout.stored_rows,
            layout.columns,
            layout.pitch // layout.width,
            layout.mask_pitch,
            2 * layout.row_shift,
            self.geometry.periodic[0],
        )

    def _described(self, steps: Pass) -> bytes:
        """The struct `Steps`."""
        zeros = np.zeros(len(steps.coefficients))
        coefficients = steps.coefficients * (
            self.geometry.stencil[0][0].value.real / self.setup.scale.bound
        )
        source_terms = zeros if steps.source_terms is None else steps.source_terms
        weights = list(steps.accumulate.values()) or [zeros]
        accumulators = [address(self._on_card.vector(name)) for name in steps.accumulate] or [0]
        numbers = np.concatenate([coefficients, source_terms, *weights]).astype(self.setup.dtype)
        return packed(*accumulators) + padded(numbers)
