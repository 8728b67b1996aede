"""The rows that each step of a pass covers, and the order in which threads may take them.

A single step is limited by memory. So a *wavefront* runs down the rows, and at every stop it takes
one row through step 0, a row behind that through step 1, and so on. A row is read from memory once
a pass, and stays in the cache for all its steps.

Threads cut the rows into bands. Each band shrinks from step to step, so that it needs nothing of
the others. The wedges that are left between them come afterwards, and no work is done twice.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import inlined
from cpgf_mpi.engines.base import Portion
from cpgf_mpi.engines.cpu.threads import shares

STEP, PART, LAG, START, STOP = range(5)
"""The columns of a wavefront's table. Its rows are *sweeps*, one for each part of each step, in
the order of use."""


@inlined
def fronts(wavefront: Indices) -> range:
    """The positions of the wavefront, in order.

    At each position, a sweep takes the row that is `LAG` behind, if that is one of its own rows.
    """
    first, last = 1 << 62, 0
    for sweep in range(len(wavefront)):
        first = min(first, wavefront[sweep, START] + wavefront[sweep, LAG])
        last = max(last, wavefront[sweep, STOP] + wavefront[sweep, LAG])
    return range(first, last)


class RowReach(NamedTuple):
    """How many rows each *part* of the lattice looks down and up.

    There is one part; or two sublattices, each of which looks at the other. In graphene one looks
    up and the other down, so two steps use up only one row of halo.
    """

    below: tuple[int, ...]
    above: tuple[int, ...]

    def halo(self, steps: int) -> int:
        """The number of halo rows on each side that `steps` steps use up."""
        return max(_travel(side, part, steps) for side in self for part in range(len(side)))


def _travel(reach: tuple[int, ...], part: int, steps: int) -> int:
    """The distance in rows from which the lattice has affected a part, after `steps` steps."""
    return (steps + 1) // 2 * reach[part] + steps // 2 * reach[part - 1]


class _Edge(NamedTuple):
    """One end of a wavefront's rows. It lies below or above `row`, and moves from step to step."""

    row: int
    side: int
    """The edge's side of the row: -1 for below, and 1 for above."""
    is_halo: bool = False
    """Whether the edge starts far out and closes in on the row, rather than moving away from it."""


@dataclass(frozen=True)
class Schedule:
    """The wavefronts of the passes on a strip that owns the stored rows `own`."""

    reach: RowReach
    own: range

    @functools.lru_cache(maxsize=256)  # noqa: B019 (a schedule holds a few integers)
    def rounds(
        self, portion: Portion, count: int, first_part: int | None, bands: int
    ) -> list[list[Indices]]:
        """The wavefronts of a pass, in rounds whose members can run side by side.

        Step 0 updates `first_part`, and the parts take turns. With None, a step covers all parts.
        """
        start, stop = self.own.start, self.own.stop
        if portion is Portion.EDGES:
            lower = _Edge(start, -1, is_halo=True), _Edge(start, 1)
            upper = _Edge(stop, -1), _Edge(stop, 1, is_halo=True)
            return [[self._wavefront(*ends, count, first_part)] for ends in (lower, upper)]

        thinnest = 4 * self.reach.halo(count + 1) + 1
        cuts = [band.start for band in shares(self.own, min(bands, len(self.own) // thinnest))][1:]
        lowest, highest = _Edge(start, 1), _Edge(stop, -1)
        if portion is Portion.WHOLE:
            lowest, highest = _Edge(start, -1, is_halo=True), _Edge(stop, 1, is_halo=True)
        starts = [lowest, *(_Edge(cut, 1) for cut in cuts)]
        stops = [*(_Edge(cut, -1) for cut in cuts), highest]
        between = zip(starts, stops, strict=True)
        wedges = ((_Edge(cut, -1), _Edge(cut, 1)) for cut in cuts)
        return [
            [self._wavefront(*ends, count, first_part) for ends in spans]
            for spans in (between, wedges)
        ]

    def _wavefront(self, start: _Edge, stop: _Edge, count: int, first_part: int | None) -> Indices:
        parts = len(self.reach.above)
        sweeps = []
        for step in range(count):
            for part in range(parts) if first_part is None else [(first_part + step) % parts]:
                lag = _travel(self.reach.above, part, step + 1)
                ends = (self._row_of(edge, step, part, count) for edge in (start, stop))
                sweeps.append((step, part, lag, *ends))
        return np.array(sweeps, np.int64).reshape(-1, 5)

    def _row_of(self, edge: _Edge, step: int, part: int, count: int) -> int:
        below, above = self.reach
        if edge.is_halo:  # as far out as the steps to come will look
            outward = above if edge.side > 0 else below
            other = (part + 1) % len(outward)
            return edge.row + edge.side * _travel(outward, other, count - 1 - step)
        back = below if edge.side > 0 else above
        return edge.row + edge.side * _travel(back, part, step + 1)
