"""Stages that build a matrix of moments in a `Basis`: Qᵀ V Q, without ever making V.

Each side's recursion runs in deep passes, and leaves a few outputs of each segment in a block. The
left-hand ones are combined into the basis's series. The right-hand ones are multiplied with those,
and Q is applied to the products, which are only numbers. So only one side's series take memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Engine, Portion, Vector
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.stages.base import BlockUse, Stage, Tally, size
from cpgf_mpi.stages.basis import Basis
from cpgf_mpi.stages.matrices import COPY_COST, PRODUCT_COST, Product, even_split, parities
from cpgf_mpi.stages.recursions import ACCUMULATION_COST, Recursion
from cpgf_mpi.stages.segments import OUTPUTS, Segment

SCRATCH = "scratch"

_ACCUMULATORS = tuple(f"output {number}" for number in range(OUTPUTS))
_SERIES = "left"
_WIDEST = 64
"""The most outputs in a block. More would not make BLAS faster."""
_MOST_SWEEPS = 16
"""The most times that the recursions are run, however little memory there is."""


@dataclass(frozen=True)
class Sides:
    """The stages of both sides, for `tall` series at a time and `wide` outputs in a block."""

    basis: Basis
    tall: int
    wide: int

    @classmethod
    def within(cls, basis: Basis, spare: int, right_blocks: int) -> "Sides":
        """The sides that fit in the memory of `spare` vectors, if possible.

        The series are served first, since their number sets how often the recursions are repeated.
        """
        spare -= OUTPUTS
        fewest = math.ceil(basis.rank / _MOST_SWEEPS)
        tall = even_split(basis.rank, max(spare - right_blocks * OUTPUTS, fewest))
        wide = min((spare - tall) // right_blocks, _WIDEST, basis.outputs)
        return cls(basis, tall, OUTPUTS * max(wide // OUTPUTS, 1))

    @property
    def left_blocks(self) -> list[range]:
        series = range(self.basis.rank)
        return [series[start : start + self.tall] for start in series[:: self.tall]]

    def left(self, vector: Vector, rows: range, block: str) -> list[Stage]:
        """Make the series `rows` of a vector, by way of a `block` that is idle meanwhile."""
        return self._side(
            "left",
            vector,
            lambda first: KeepOutputs(vector, self.wide, first, block),
            lambda kept: SumSeries(vector, self.basis, rows, kept, block, self.tall),
        )

    def right(self, vector: Vector, rows: range, products: tuple[Product, ...]) -> list[Stage]:
        """Take the `products` of the left-hand series `rows` with all series of `vector`."""
        return self._side(
            "right",
            vector,
            lambda first: ApplyToOutputs(vector, self.wide, first, products),
            lambda kept: MultiplySeries(vector, self.basis, rows, kept, products),
        )

    def _side(
        self, name: str, vector: Vector, keep: Callable[[int], Stage], use: Callable[[range], Stage]
    ) -> list[Stage]:
        """The stages of one side, segment by segment.

        `keep` puts a segment's outputs into a block from some entry on, and `use` empties the
        block.
        """
        basis, stages = self.basis, []
        for number, (segment, span) in enumerate(zip(basis.segments, basis.spans, strict=True)):
            made = OUTPUTS * (number + 1)
            entry = OUTPUTS * number % self.wide
            stages += [SumSegment(name, vector, segment, span.start, basis.side), keep(entry)]
            if entry + OUTPUTS == self.wide or made == basis.outputs:
                stages.append(use(range(made - OUTPUTS - entry, made)))
        return stages


@dataclass(frozen=True)
class SumSegment(Recursion):
    """Continue a recursion through a segment from k = `start` on, and sum its outputs.

    On one sublattice, the two halves of an accumulator hold the outputs of the two parities.
    """

    segment: Segment
    start: int
    side: int
    """The number of values of k in the whole recursion."""

    @property
    def steps(self) -> int:
        return parities(self.vector) * (self.start + self.segment.length) - 1 - self._steps_before

    @property
    def _steps_before(self) -> int:
        return max(parities(self.vector) * self.start - 1, 0)

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.halos + _ACCUMULATORS

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (parities(self.vector) * self.side, 2)}

    @property
    def cost(self) -> float:
        additions = OUTPUTS if self.segment.length > OUTPUTS else 1
        return size(self.vector) * (1 + ACCUMULATION_COST * additions)

    def begin(self, engine: Engine, tally: Tally) -> None:
        if self.start:
            for name in _ACCUMULATORS:
                engine.clear(Vector(name))
            return
        super().begin(engine, tally)
        for name, weight in zip(_ACCUMULATORS, self.segment.weights[0], strict=True):
            engine.assign(name, weight, self.vector)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        super().run(engine, tally, self._steps_before + first, count, portion)

    def _weights(self, first: int, count: int) -> dict[str, Floats]:
        orders = np.arange(first + 1, first + 1 + count)
        weights = self.segment.weights[orders // parities(self.vector) - self.start]
        return dict(zip(_ACCUMULATORS, weights.T, strict=True))


@dataclass(frozen=True)
class _OnOutputs(Stage):
    """A stage with a step for each output of a segment, which go into blocks from `entry` on."""

    vector: Vector
    capacity: int
    entry: int

    @property
    def steps(self) -> int:
        return OUTPUTS

    def _parts(self, name: str) -> list[Vector]:
        """The part of the accumulator `name` that holds each parity."""
        first = Vector(name, self.vector.sublattice)
        return [first.after(parity) for parity in range(parities(first))]


@dataclass(frozen=True)
class KeepOutputs(_OnOutputs):
    block: str

    @property
    def vector_names(self) -> tuple[str, ...]:
        return _ACCUMULATORS

    @property
    def blocks(self) -> dict[str, BlockUse]:
        return {self.block: _block_of(self.vector, self.capacity)}

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        for parity, part in enumerate(self._parts(_ACCUMULATORS[first])):
            engine.keep(part, self.block, (parity, self.entry + first))


@dataclass(frozen=True)
class ApplyToOutputs(_OnOutputs):
    """Keep each product's operator times the outputs.

    The outputs take turns in the first accumulator, so that the halos of one vector are enough.
    """

    products: tuple[Product, ...]

    @property
    def vector_names(self) -> tuple[str, ...]:
        return *_ACCUMULATORS, SCRATCH

    @property
    def halos(self) -> tuple[str, ...]:
        return _ACCUMULATORS[:1]

    @property
    def operators(self) -> tuple[Operator, ...]:
        return tuple(product.operator for product in self.products)

    @property
    def blocks(self) -> dict[str, BlockUse]:
        return {product.block: _block_of(self.vector, self.capacity) for product in self.products}

    @property
    def cost(self) -> float:
        return COPY_COST * (0.5 + len(self.products))

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        for parity, part in enumerate(self._parts(_ACCUMULATORS[0])):
            scratch = Vector(SCRATCH, part.partner.sublattice)
            for product in self.products:
                engine.apply(product.operator, part, scratch)
                engine.keep(scratch, product.block, (parity, self.entry + first))
        if first + 1 < OUTPUTS:
            engine.assign(_ACCUMULATORS[0], 1.0, Vector(_ACCUMULATORS[first + 1]))


@dataclass(frozen=True)
class _OnBlock(Stage):
    """A stage of one dense product, for the series `rows` and the outputs `kept` in a block."""

    vector: Vector
    basis: Basis
    rows: range
    kept: range

    @property
    def vector_names(self) -> tuple[str, ...]:
        return ()

    @property
    def cost(self) -> float:
        return PRODUCT_COST * len(self.rows) * len(self.kept)

    @property
    def _mixing(self) -> Floats:
        return self.basis.mixing[:, self.kept.start : self.kept.stop]


@dataclass(frozen=True)
class SumSeries(_OnBlock):
    """Add the outputs in `block` to the left-hand series."""

    block: str
    capacity: int

    @property
    def blocks(self) -> dict[str, BlockUse]:
        return {_SERIES: _block_of(self.vector, self.capacity)}

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        weights = self._mixing[..., self.rows.start : self.rows.stop].mT
        engine.project(self.block, _SERIES, weights, adds=self.kept.start > 0)


@dataclass(frozen=True)
class MultiplySeries(_OnBlock):
    """Add the share of some right-hand outputs to each product's sums."""

    products: tuple[Product, ...]

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        shape = (self.basis.parities, self.basis.rank, self.basis.rank)
        return {name: shape for product in self.products for name in product.sums}

    @property
    def cost(self) -> float:
        return super().cost * len(self.sums)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        counts = len(self.rows), len(self.kept)
        for product in self.products:
            is_complex = len(product.sums) == 2
            found = engine.products(_SERIES, product.block, counts, imaginary=is_complex)
            for name, values in zip(product.sums, found, strict=True):
                tally.add(name, (0, self.rows.start, 0), values @ self._mixing)


def _block_of(vector: Vector, capacity: int) -> BlockUse:
    return BlockUse(parities(vector), capacity, is_half=vector.sublattice is not None)
