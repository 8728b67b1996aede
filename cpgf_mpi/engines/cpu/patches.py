"""A *patch*: a few rows taken through a few steps in one loop, with the values held in registers.

One line at a time, a step of graphene loads four values for each that it stores, and one of those
loads straddles two cache lines. In a patch each plane is loaded once and stored once, whichever
rows and steps use it, and a neighbouring column is a shift of two registers.

The loop takes a *block* of columns in each turn. A result that needs the next block of an earlier
result must run a turn behind it. So each `Flow` has a lag, and is kept until its last use.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

from cpgf_mpi.base.jit import Processor
from cpgf_mpi.engines.cpu.line_code import SUMS_OF_MODE, Mode, Written, WrittenTerm

REGISTER_BYTES = 64
FIRST_ACCUMULATOR = 2
"""A patch numbers its vectors: the first step's source, its target, and then the accumulators."""


class Visit(NamedTuple):
    """One step of one part of a line. Steps and lines count from the patch's first."""

    step: int
    line: int
    written: Written
    weights_line: int
    """The first line that has the same weights, and so shares their registers."""


class Extras(NamedTuple):
    """What a step does beside its terms."""

    has_source_term: bool
    accumulates: tuple[bool, ...]


@dataclass(eq=False)
class Flow:
    """The values of one strand between two changes, block by block. This kind is only loaded."""

    vector: int
    offset: int
    """The strand's place, from the start of the patch's first line."""
    lag: int = field(default=0, init=False)
    """In turn n, the loop comes to block n - lag."""
    turns_kept: int = field(default=0, init=False)

    @property
    def reads(self) -> list[tuple["Flow", int]]:
        """The flows that this one is made from, each with a shift in lanes."""
        return []


@dataclass(eq=False)
class Stepped(Flow):
    """A strand after a step."""

    visit: Visit
    terms: list[tuple[WrittenTerm, Flow, int]]
    """Each term, with its source and the shift of that."""
    old: Flow
    overlapped: Flow | None
    """The same strand of the source, if the step sums its product with that."""

    @property
    def reads(self) -> list[tuple[Flow, int]]:
        unshifted = [(flow, 0) for flow in (self.old, self.overlapped) if flow]
        return [(flow, shift) for _, flow, shift in self.terms] + unshifted


@dataclass(eq=False)
class Accumulated(Flow):
    """A strand of an accumulator, after a step's result has been added."""

    old: Flow
    added: Stepped

    @property
    def reads(self) -> list[tuple[Flow, int]]:
        return [(self.old, 0), (self.added, 0)]


@dataclass(frozen=True)
class Patch:
    """All that the code of a patch depends on. Its steps must have one coefficient."""

    processor: Processor
    itemsize: int
    planes: int
    copies: int
    mode: Mode
    visits: tuple[Visit, ...]
    extras: tuple[Extras, ...]
    """Those of each step."""
    is_halved: bool
    """Whether the source and the target are the halves of one vector."""
    line_size: int
    table_line_size: int

    @property
    def lanes(self) -> int:
        return max(REGISTER_BYTES // self.itemsize, self.copies)

    @property
    def width(self) -> int:
        return self.visits[0].written.width

    @property
    def sums_a_step(self) -> int:
        return SUMS_OF_MODE.get(self.mode, 0)

    @functools.cached_property
    def flows(self) -> list[Flow]:
        """All flows, in an order in which each comes after those that it reads."""
        flows = self._traced()
        _set_lags(flows, self.lanes)
        return flows

    @functools.cached_property
    def stored(self) -> set[Flow]:
        """The last state of each strand that changes. Earlier ones never leave the registers."""
        last = {(flow.vector, flow.offset): flow for flow in self.flows}
        return {flow for flow in last.values() if flow.reads}

    @functools.cached_property
    def weights(self) -> dict[tuple[int, int], int]:
        """The number of real parts in each weight, by (line, slot)."""
        return {
            (visit.weights_line, term.slot): 1 if term.slot in visit.written.real_slots else 2
            for visit in self.visits
            for _, terms in visit.written.targets
            for term in terms
        }

    @property
    def carried_registers(self) -> int:
        """The registers that pass values from one turn to the next."""
        values = sum(flow.turns_kept for flow in self.flows) * self.planes
        values += self.sums_a_step * len(self.extras)
        return values * self.lanes * self.itemsize // REGISTER_BYTES

    def _traced(self) -> list[Flow]:
        latest: dict[tuple[int, int], Flow] = {}
        flows: list[Flow] = []

        def record(flow: Flow) -> Flow:
            latest[flow.vector, flow.offset] = flow
            flows.append(flow)
            return flow

        def current(vector: int, offset: int) -> Flow:
            return latest.get((vector, offset)) or record(Flow(vector, offset))

        strand_size = self.planes * self.width
        for visit in self.visits:
            source = 0 if self.is_halved else visit.step % 2
            target = 0 if self.is_halved else 1 - source
            line = visit.line * self.line_size
            for strand, terms in visit.written.targets:
                sources = []
                for term in terms:
                    nearest = round(term.source / strand_size) * strand_size
                    sources.append((term, current(source, line + nearest), term.source - nearest))
                here = line + strand
                overlapped = current(source, here) if self.sums_a_step == 2 else None
                new = Stepped(target, here, visit, sources, current(target, here), overlapped)
                record(new)
                accumulates = self.extras[visit.step].accumulates
                for vector, adds in enumerate(accumulates, FIRST_ACCUMULATOR):
                    if adds:
                        record(Accumulated(vector, here, current(vector, here), new))
        return flows


def _set_lags(flows: list[Flow], lanes: int) -> None:
    """Compute each flow as early as its sources allow, and load each as late as its readers do."""
    uses = [
        (flow, source, shift // lanes, -(-shift // lanes))
        for flow in flows
        for source, shift in flow.reads
    ]
    for flow, source, _, last_block in uses:
        if source.reads:
            flow.lag = max(flow.lag, source.lag + last_block)
    loads: dict[Flow, list[int]] = {flow: [] for flow in flows if not flow.reads}
    for flow, source, _, last_block in uses:
        loads.get(source, []).append(flow.lag - last_block)
    for flow, lags in loads.items():
        flow.lag = min(lags)
    least = min(flow.lag for flow in flows)
    for flow in flows:
        flow.lag -= least
    for flow, source, first_block, _ in uses:
        source.turns_kept = max(source.turns_kept, flow.lag - first_block - source.lag)
