"""The inner loop of the stencil engine, generated for each stencil: one step of one line.

Why it has this shape:

- In cache the limit is the number of instructions. So the terms are written out, and those with one
  weight, up to a power of i, are summed before they are multiplied by it. A step of graphene is
  then four loads, four sums or multiply-adds, and a store.
- All the components of a cell go through one loop, which reads each line of the source once.
- Offsets are constants, so an address takes no register of its own. Weights are arguments, which
  lets a field change them from line to line.
- Vacancies, open edges and padding are all one bit mask.
- A stencil with too many terms to write out is read from a list, by the same loop.
"""

import enum
import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cpgf_mpi.base.jit import Processor
from cpgf_mpi.engines.cpu.machine_code import INDEX, Value, Writer
from cpgf_mpi.engines.cpu.simd import LANES


class Mode(enum.Enum):
    """What a step does beside target ← gain · terms · source."""

    PRODUCT = enum.auto()
    """Nothing. All the others subtract the old target."""
    BARE = enum.auto()
    KICKED = enum.auto()
    """It adds kick · r."""
    NORM = enum.auto()
    """It sums <target|target>."""
    NORM_AND_OVERLAP = enum.auto()
    """And Re <target|source> too."""


_SUMS = {Mode.NORM: 1, Mode.NORM_AND_OVERLAP: 2}


class Factor(enum.IntEnum):
    """What multiplies a term, beside its weight."""

    NONE = 0
    TABLE = 1
    """A number for each cell of the lattice."""
    PROFILE = 2
    """A number for each column."""


class WrittenTerm(NamedTuple):
    """weights[slot] · i^turn · factor · source, with offsets from the line's own start."""

    slot: int
    turn: int
    source: int
    factor: Factor
    factor_offset: int


class Written(NamedTuple):
    """A stencil that is written out."""

    targets: tuple[tuple[int, tuple[WrittenTerm, ...]], ...]
    """The offset of each, and its terms."""
    real_slots: frozenset[int]
    """The weights that have no imaginary part."""
    width: int


@dataclass(frozen=True)
class Recipe:
    """All that the code depends on.

    Without `written` it reads a listing, which begins with the number of targets. Each has its
    offset, and for each `Factor` the number of such terms, and then their source, slot and factor.
    """

    processor: Processor
    itemsize: int
    planes: int
    copies: int
    mode: Mode
    written: Written | None

    @property
    def lanes(self) -> int:
        """A single running sum needs several registers to hide the latency of its additions."""
        is_busy = self.written and len(self.written.targets) * self.planes > 1
        return min(max((64 if is_busy else 128) // self.itemsize, self.copies), LANES)


class Arguments(NamedTuple):
    """Of the generated function. The first ten are addresses, most of them of the line's start."""

    source: Value
    target: Value
    tables: Value
    profiles: Value
    present: Value
    signs: Value
    owned: Value
    listing: Value
    weights: Value
    """The real and the imaginary part of each slot."""
    sums: Value
    """Doubles of shape (2, copies), which are added to."""
    width: Value
    """Of the line, which is also the offset from a real part to its imaginary part."""
    gain: Value
    kick: Value


Planes = list[Value]
"""Some lanes of an orbital: their real part, and their imaginary part if they have one."""


@functools.cache
def line_function(recipe: Recipe) -> int:
    """The address of a recipe's code."""
    return line_code(recipe).link()


def line_code(recipe: Recipe) -> Writer:
    """A recipe's function, written but not yet compiled."""
    loop = _WrittenLoop(recipe, recipe.written) if recipe.written else _ListedLoop(recipe)
    return loop.write()


class _Loop:
    """What the two forms share: the loop over a line, and all that follows a target's terms."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        integers = len(Arguments._fields) - 2
        self.code = Writer(recipe.processor, recipe.itemsize, recipe.lanes, integers, doubles=2)
        code, self.given = self.code, Arguments(*self.code.arguments)
        self.gain = code.rounded(self.given.gain)
        self.kick = code.splat(code.rounded(self.given.kick))
        self.sums = [code.variable(code.zero) for _ in range(_SUMS.get(recipe.mode, 0))]

    def write(self) -> Writer:
        code, builder, lanes = self.code, self.code.builder, self.recipe.lanes
        with code.loop(builder.udiv(self.given.width, INDEX(lanes))) as block:
            self.column = builder.mul(block, INDEX(lanes))
            self.byte = builder.mul(block, INDEX(lanes // 8))
            before = [code.get(total) for total in self.sums]
            self.update_targets()
            self._drop_ghosts_from_sums(before)
        copies = self.recipe.copies
        for number, total in enumerate(self.sums):
            code.add_totals(self.given.sums, number * copies, code.get(total), copies)
        return code

    def update_targets(self) -> None:
        raise NotImplementedError

    def factor_at(self, factor: Factor, offset: Value) -> Value:
        numbers = self.given.tables if factor is Factor.TABLE else self.given.profiles
        return self.code.load(numbers, self.code.builder.add(self.column, offset))

    def load(self, field: Value, offset: Value) -> Planes:
        return [self.code.load(field, at) for at in self._planes_at(offset)]

    def _planes_at(self, offset: Value) -> list[Value]:
        """The indices of an orbital's planes, in the current columns."""
        first = self.code.builder.add(self.column, offset)
        return [first, self.code.builder.add(first, self.given.width)][: self.recipe.planes]

    def minus_old(self, offset: Value) -> Planes | None:
        """What a target's new value starts from."""
        if self.recipe.mode is Mode.PRODUCT:
            return None
        return [self.code.minus(plane) for plane in self.load(self.given.target, offset)]

    def plus(self, total: Planes | None, more: Planes) -> Planes:
        if total is None:
            return more
        return [self.code.add(*pair) for pair in zip(total, more, strict=True)]

    def scaled(self, factor: Value, value: Planes) -> Planes:
        return [self.code.times(factor, plane) for plane in value]

    def turned(self, value: Planes, turn: int) -> Planes:
        """Times i^turn. A real value takes even turns only."""
        if turn % 2:
            value = [self.code.minus(value[1]), value[0]]
        return [self.code.minus(plane) for plane in value] if turn % 4 > 1 else value

    def plus_product(self, total: Planes | None, weight: Planes, value: Planes) -> Planes:
        for turn, part in enumerate(weight):
            total = self.plus(total, self.scaled(part, self.turned(value, turn)))
        assert total
        return total

    def finish(self, offset: Value, new: Planes) -> None:
        """Kick, mask, store and sum one target."""
        code, given, mode = self.code, self.given, self.recipe.mode
        byte = code.builder.lshr(offset, INDEX(3))
        if mode is Mode.KICKED:  # r is real
            signs = code.bits(code.builder.add(given.signs, byte), self.byte)
            new[0] = code.add(new[0], code.where(signs, self.kick, code.minus(self.kick)))
        present = code.bits(code.builder.add(given.present, byte), self.byte)
        new = code.zero_unless(present, new)
        partners = [new, self.load(given.source, offset)] if len(self.sums) == 2 else [new]
        for at, value in zip(self._planes_at(offset), new, strict=True):
            code.store(given.target, at, value)
        for total, partner in zip(self.sums, partners, strict=False):
            products = map(code.times, new, partner)
            code.set(total, functools.reduce(code.add, products, code.get(total)))

    def _drop_ghosts_from_sums(self, before: list[Value]) -> None:
        """Stale ghosts may hold anything, NaN included."""
        if not self.sums:
            return
        code = self.code
        owned = code.bits(self.given.owned, self.byte)
        with code.unless_all_set(owned):
            for total, earlier in zip(self.sums, before, strict=True):
                code.set(total, code.where(owned, code.get(total), earlier))


class _WrittenLoop(_Loop):
    def __init__(self, recipe: Recipe, written: Written) -> None:
        super().__init__(recipe)
        self.given = self.given._replace(width=INDEX(written.width))
        self.targets = written.targets
        slots = {term.slot for _, terms in written.targets for term in terms}
        self.weights = {
            slot: self._weight(slot, 1 if slot in written.real_slots else 2)
            for slot in sorted(slots)
        }

    def _weight(self, slot: int, parts: int) -> Planes:
        """With the gain in it."""
        code = self.code
        numbers = (code.number(self.given.weights, INDEX(2 * slot + part)) for part in range(parts))
        return [code.splat(code.times(self.gain, number)) for number in numbers]

    def update_targets(self) -> None:
        for offset, terms in self.targets:
            by_slot = defaultdict(list)
            for term in terms:
                by_slot[term.slot].append(term)
            new = self.minus_old(INDEX(offset))
            for slot, alike in by_slot.items():
                new = self.plus_product(new, self.weights[slot], self._sum_of(alike))
            self.finish(INDEX(offset), new or [self.code.zero] * self.recipe.planes)

    def _sum_of(self, terms: Sequence[WrittenTerm]) -> Planes:
        """Without their weight."""
        total = None
        for term in terms:
            value = self.load(self.given.source, INDEX(term.source))
            if term.factor is not Factor.NONE:
                value = self.scaled(self.factor_at(term.factor, INDEX(term.factor_offset)), value)
            total = self.plus(total, self.turned(value, term.turn))
        assert total
        return total


class _ListedLoop(_Loop):
    def update_targets(self) -> None:
        code = self.code
        self._cursor = code.variable(INDEX(0))
        with code.loop(self._next()):
            offset = self._next()
            total = [code.variable(code.zero) for _ in range(self.recipe.planes)]
            for factor in Factor:
                with code.loop(self._next()):
                    self._add_term(total, factor)
            terms = self.scaled(code.splat(self.gain), [code.get(plane) for plane in total])
            self.finish(offset, self.plus(self.minus_old(offset), terms))

    def _add_term(self, total: list[Value], factor: Factor) -> None:
        code, given = self.code, self.given
        value = self.load(given.source, self._next())
        first, factor_offset = code.builder.mul(self._next(), INDEX(2)), self._next()
        parts = (code.builder.add(first, INDEX(part)) for part in range(self.recipe.planes))
        weight = [code.splat(code.number(given.weights, part)) for part in parts]
        if factor is not Factor.NONE:
            value = self.scaled(self.factor_at(factor, factor_offset), value)
        after = self.plus_product([code.get(plane) for plane in total], weight, value)
        for plane, lanes in zip(total, after, strict=True):
            code.set(plane, lanes)

    def _next(self) -> Value:
        """Of the list."""
        at = self.code.get(self._cursor)
        self.code.set(self._cursor, self.code.builder.add(at, INDEX(1)))
        return self.code.integer(self.given.listing, at)
