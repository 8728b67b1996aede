"""The inner loop of the stencil engine, generated for each stencil: one step of one line.

`lines.py` has the memory layout and its words. Why the loop has this shape:

- In cache the limit is the number of instructions. So the terms are written out, and those with one
  weight, up to a power of i, are summed before they are multiplied by it. A step of graphene is
  then four loads, four sums or multiply-adds, and a store.
- All the components of a cell go through one loop, which reads each line of the source once.
- Offsets are constants, so an address takes no register of its own. Weights are arguments, which
  lets a magnetic field change them from line to line.
- Vacancies, open edges and padding are all one bit mask.
- A stencil with too many terms to write out is read from a list, by the same loop.

Where the registers allow it, `patches` take several lines and steps at once.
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
    """What a step does beside target ← coefficient · terms · source."""

    PRODUCT = enum.auto()
    """Nothing more. All other modes subtract the old target."""
    BARE = enum.auto()
    SOURCE_TERM = enum.auto()
    """The step adds source_term · r."""
    NORM = enum.auto()
    """The step sums <target|target>."""
    NORM_AND_OVERLAP = enum.auto()
    """The step sums both <target|target> and Re <target|source>."""


SUMS_OF_MODE = {Mode.NORM: 1, Mode.NORM_AND_OVERLAP: 2}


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
    """The offset of each target strand, and its terms."""
    real_slots: frozenset[int]
    """The slots whose weights have no imaginary part."""
    width: int


@dataclass(frozen=True)
class Recipe:
    """All that the generated code depends on.

    Without `written` the code reads a listing, which begins with the number of targets. Each target
    has its offset, and for each `Factor` the number of such terms, and then their source, slot and
    factor.
    """

    processor: Processor
    itemsize: int
    planes: int
    copies: int
    mode: Mode
    written: Written | None

    @property
    def lanes(self) -> int:
        """The number of lanes that the loop takes at once.

        A single running sum needs several registers to hide the latency of its additions.
        """
        is_busy = self.written and len(self.written.targets) * self.planes > 1
        return min(max((64 if is_busy else 128) // self.itemsize, self.copies), LANES)


class Arguments(NamedTuple):
    """The generated function's arguments. The first ten are addresses, most of the line's start."""

    source: Value
    target: Value
    tables: Value
    profiles: Value
    present: Value
    signs: Value
    owned: Value
    listing: Value
    weights: Value
    """The real and the imaginary part of each slot's weight."""
    sums: Value
    """The sums that the step adds to: doubles of shape (2, copies)."""
    width: Value
    """The width of a plane, which is also the offset from a real part to its imaginary part."""
    coefficient: Value
    source_term: Value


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


class PlaneArithmetic:
    """Sums and products of real or complex values, as they are written into some `code`."""

    code: Writer

    def plus(self, total: Planes | None, more: Planes) -> Planes:
        if total is None:
            return more
        return [self.code.add(*pair) for pair in zip(total, more, strict=True)]

    def scaled(self, factor: Value, value: Planes) -> Planes:
        return [self.code.times(factor, plane) for plane in value]

    def turned(self, value: Planes, turn: int) -> Planes:
        """`value` times i^turn. A real value takes even turns only."""
        if turn % 2:
            value = [self.code.minus(value[1]), value[0]]
        return [self.code.minus(plane) for plane in value] if turn % 4 > 1 else value

    def plus_product(self, total: Planes | None, weight: Planes, value: Planes) -> Planes:
        for turn, part in enumerate(weight):
            total = self.plus(total, self.scaled(part, self.turned(value, turn)))
        assert total
        return total


class _Loop(PlaneArithmetic):
    """What written and listed code share: the loop over a line, and all after a target's terms."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        integers = len(Arguments._fields) - 2
        self.code = Writer(recipe.processor, recipe.itemsize, recipe.lanes, integers, doubles=2)
        code = self.code
        self.given = Arguments(*code.arguments)
        self.coefficient = code.rounded(self.given.coefficient)
        self.source_term = code.splat(code.rounded(self.given.source_term))
        self.sums = [code.variable(code.zero) for _ in range(SUMS_OF_MODE.get(recipe.mode, 0))]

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

    def load(self, vector: Value, offset: Value) -> Planes:
        return [self.code.load(vector, at) for at in self._planes_at(offset)]

    def _planes_at(self, offset: Value) -> list[Value]:
        """The indices of an orbital's planes, in the current columns."""
        first = self.code.builder.add(self.column, offset)
        return [first, self.code.builder.add(first, self.given.width)][: self.recipe.planes]

    def minus_old(self, offset: Value) -> Planes | None:
        """Minus a target's old value, to which its terms are added; or None for a product."""
        if self.recipe.mode is Mode.PRODUCT:
            return None
        return [self.code.minus(plane) for plane in self.load(self.given.target, offset)]

    def finish(self, offset: Value, new: Planes) -> None:
        """Add the source term to one target, then mask, store and sum it."""
        code, given, mode = self.code, self.given, self.recipe.mode
        byte = code.builder.lshr(offset, INDEX(3))
        if mode is Mode.SOURCE_TERM:  # r is real
            signs = code.bits(code.builder.add(given.signs, byte), self.byte)
            new[0] = code.add(
                new[0], code.where(signs, self.source_term, code.minus(self.source_term))
            )
        present = code.bits(code.builder.add(given.present, byte), self.byte)
        new = code.zero_unless(present, new)
        partners = [new, self.load(given.source, offset)] if len(self.sums) == 2 else [new]
        for at, value in zip(self._planes_at(offset), new, strict=True):
            code.store(given.target, at, value)
        for total, partner in zip(self.sums, partners, strict=False):
            products = map(code.times, new, partner)
            code.set(total, functools.reduce(code.add, products, code.get(total)))

    def _drop_ghosts_from_sums(self, before: list[Value]) -> None:
        """Put back the sums from `before` in ghost lanes, which may hold anything, even NaN."""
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
        """The weight of a slot, times the step's coefficient."""
        code = self.code
        numbers = (code.number(self.given.weights, INDEX(2 * slot + part)) for part in range(parts))
        return [code.splat(code.times(self.coefficient, number)) for number in numbers]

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
        """The sum of some terms, without the weight that they share."""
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
            terms = self.scaled(code.splat(self.coefficient), [code.get(plane) for plane in total])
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
        """Read the next integer of the listing."""
        at = self.code.get(self._cursor)
        self.code.set(self._cursor, self.code.builder.add(at, INDEX(1)))
        return self.code.integer(self.given.listing, at)
