"""The generated loop of a patch. It does the arithmetic of `line_code`, in the same order."""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

from cpgf_mpi.engines.cpu.line_code import Factor, PlaneArithmetic, Planes, WrittenTerm
from cpgf_mpi.engines.cpu.machine_code import INDEX, Value, Writer
from cpgf_mpi.engines.cpu.patches import FIRST_ACCUMULATOR, Accumulated, Flow, Patch, Stepped
from cpgf_mpi.engines.cpu.stencil_loops import ACCUMULATOR_WEIGHTS, COEFFICIENT, SOURCE_TERM

_CHAINS = 2
"""The parts in which each sum runs, so that an addition need not wait for the one before."""
_FEW_REGISTERS = 12
"""With no more than these carried, two turns are written out at once, which saves copying them."""


class Arguments(NamedTuple):
    """The generated function's arguments. All are addresses, most of the first line's start."""

    source: Value
    target: Value
    pool: Value
    """That of the pool's first vector, from which the `accumulators` count."""
    tables: Value
    profiles: Value
    present: Value
    signs: Value
    owned: Value
    weights: Value
    """The start of all lines' weights, from which `weights_of_line` counts."""
    weights_of_line: Value
    sums: Value
    """Doubles of shape (steps, 2, copies), which are added to."""
    numbers: Value
    """The first step's row of `StencilSteps.numbers`."""
    accumulators: Value


@functools.cache
def patch_function(patch: Patch) -> int:
    """The address of a patch's code."""
    return _PatchLoop(patch).write().link()


class _PatchLoop(PlaneArithmetic):
    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        self.code = code = Writer(
            patch.processor, patch.itemsize, patch.lanes, len(Arguments._fields), doubles=0
        )
        self.given = given = Arguments(*code.arguments)
        accumulators = range(len(patch.extras[0].accumulates))
        offsets = (code.integer(given.accumulators, INDEX(number)) for number in accumulators)
        self.vectors = [
            given.source,
            given.target,
            *(code.beyond(given.pool, at) for at in offsets),
        ]
        columns = ACCUMULATOR_WEIGHTS + len(accumulators)
        self.numbers = [
            [code.number(given.numbers, INDEX(step * columns + at)) for at in range(columns)]
            for step in range(len(patch.extras))
        ]
        self.weights = {key: self._weight(*key, parts) for key, parts in patch.weights.items()}
        sums = itertools.product(range(len(patch.extras)), range(patch.sums_a_step))
        self.sums = {key: [code.variable(code.zero) for _ in range(_CHAINS)] for key in sums}
        self.kept = {
            flow: [
                [code.variable(code.zero) for _ in range(patch.planes)]
                for _ in range(flow.turns_kept)
            ]
            for flow in patch.flows
        }
        """The planes of each flow from the last turn, from the one before, and so on."""

    def _weight(self, line: int, slot: int, parts: int) -> Planes:
        """The weight of a slot, times the coefficient."""
        code, given = self.code, self.given
        first = code.beyond(given.weights, code.integer(given.weights_of_line, INDEX(line)))
        numbers = (code.number(first, INDEX(2 * slot + part)) for part in range(parts))
        return [code.splat(code.times(self.numbers[0][COEFFICIENT], one)) for one in numbers]

    def write(self) -> Writer:
        """The first and last turns are written out, without the flows that are off the line."""
        code, patch = self.code, self.patch
        blocks, longest_lag = patch.width // patch.lanes, max(flow.lag for flow in patch.flows)

        def written_out(turns: range) -> None:
            for turn in turns:
                self._turn(INDEX(turn), range(turn - blocks + 1, turn + 1))

        at_once = 2 if patch.carried_registers <= _FEW_REGISTERS else 1
        rounds = max(blocks - longest_lag, 0) // at_once
        written_out(range(longest_lag))
        with code.loop(INDEX(rounds)) as number:
            first = code.builder.mul(number, INDEX(at_once))
            for further in range(longest_lag, longest_lag + at_once):
                self._turn(code.builder.add(first, INDEX(further)), range(longest_lag + 1))
        written_out(range(longest_lag + rounds * at_once, blocks + longest_lag))
        for (step, kind), chains in self.sums.items():
            total = functools.reduce(code.add, map(code.get, chains))
            code.add_totals(self.given.sums, (2 * step + kind) * patch.copies, total, patch.copies)
        return code

    def _turn(self, turn: Value, lags: range) -> None:
        """Take the flows with these `lags` through a block. The others are off the line, and 0."""
        code, patch = self.code, self.patch
        self.column = code.builder.mul(turn, INDEX(patch.lanes))
        self.byte = code.builder.mul(turn, INDEX(patch.lanes // 8))
        self.now: dict[Flow, Planes] = {}
        self.owned = functools.cache(lambda lag: self._bits(self.given.owned, lag, 0))
        for flow in patch.flows:
            if flow.lag not in lags:
                self.now[flow] = [code.zero] * patch.planes
                continue
            self.now[flow] = self._value_of(flow)
            if flow in patch.stored:
                for at, plane in zip(self._planes_at(flow), self.now[flow], strict=True):
                    code.store(self.vectors[flow.vector], at, plane)
        for flow, by_age in self.kept.items():
            for age in reversed(range(len(by_age))):
                for variable, plane in zip(by_age[age], self._aged(flow, age), strict=True):
                    code.set(variable, plane)

    # ---- Places and values in the current turn

    def _index(self, lag: int, offset: int) -> Value:
        return self.code.builder.add(self.column, INDEX(offset - lag * self.patch.lanes))

    def _planes_at(self, flow: Flow) -> list[Value]:
        planes = range(self.patch.planes)
        return [self._index(flow.lag, flow.offset + plane * self.patch.width) for plane in planes]

    def _bits(self, mask: Value, lag: int, offset: int) -> Value:
        byte = INDEX((offset - lag * self.patch.lanes) // 8)
        return self.code.bits(mask, self.code.builder.add(self.byte, byte))

    def _aged(self, flow: Flow, age: int) -> Planes:
        """The planes of a flow from `age` turns ago."""
        return list(map(self.code.get, self.kept[flow][age - 1])) if age else self.now[flow]

    def _read(self, reader: Flow, source: Flow, shift: int = 0) -> Planes:
        """A flow in the columns of the `reader`, or `shift` lanes further on."""
        blocks, lanes = divmod(shift, self.patch.lanes)
        age = reader.lag - blocks - source.lag
        if not lanes:
            return self._aged(source, age)
        pairs = zip(self._aged(source, age), self._aged(source, age - 1), strict=True)
        return [self.code.shifted(low, high, lanes) for low, high in pairs]

    # ---- Arithmetic

    def _value_of(self, flow: Flow) -> Planes:
        if isinstance(flow, Stepped):
            new = self._stepped(flow)
            self._add_to_sums(flow, new)
            return new
        if isinstance(flow, Accumulated):
            column = ACCUMULATOR_WEIGHTS + flow.vector - FIRST_ACCUMULATOR
            weight = self.code.splat(self.numbers[flow.added.visit.step][column])
            return self.plus(
                self._read(flow, flow.old), self.scaled(weight, self._read(flow, flow.added))
            )
        return [self.code.load(self.vectors[flow.vector], at) for at in self._planes_at(flow)]

    def _stepped(self, flow: Stepped) -> Planes:
        code, given, visit = self.code, self.given, flow.visit
        by_slot: dict[int, Planes | None] = defaultdict(lambda: None)
        for term, source, shift in flow.terms:
            value = self._with_factor(flow, term, self._read(flow, source, shift))
            by_slot[term.slot] = self.plus(by_slot[term.slot], self.turned(value, term.turn))
        new = [code.minus(plane) for plane in self._read(flow, flow.old)]
        for slot, total in by_slot.items():
            assert total
            new = self.plus_product(new, self.weights[visit.weights_line, slot], total)
        if self.patch.extras[visit.step].has_source_term:  # r is real
            size = code.splat(self.numbers[visit.step][SOURCE_TERM])
            signs = self._bits(given.signs, flow.lag, flow.offset)
            new[0] = code.add(new[0], code.where(signs, size, code.minus(size)))
        return code.zero_unless(self._bits(given.present, flow.lag, flow.offset), new)

    def _with_factor(self, flow: Stepped, term: WrittenTerm, value: Planes) -> Planes:
        if term.factor is Factor.NONE:
            return value
        numbers, offset = self.given.profiles, term.factor_offset
        if term.factor is Factor.TABLE:
            numbers = self.given.tables
            offset += flow.visit.line * self.patch.table_line_size
        return self.scaled(self.code.load(numbers, self._index(flow.lag, offset)), value)

    def _add_to_sums(self, flow: Stepped, new: Planes) -> None:
        """Ghost lanes are left out, for they may hold anything."""
        code = self.code
        partners = [new, self._read(flow, flow.overlapped)] if flow.overlapped else [new]
        for kind, partner in enumerate(partners[: self.patch.sums_a_step]):
            chains = self.sums[flow.visit.step, kind]
            for product in map(code.times, new, partner):
                chains.append(total := chains.pop(0))  # they take turns
                before = code.get(total)
                code.set(total, code.where(self.owned(flow.lag), code.add(before, product), before))
