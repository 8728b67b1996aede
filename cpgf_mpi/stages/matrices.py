"""Stages that build matrices of moments, as products of blocks of Chebyshev vectors."""

import functools
import math
from dataclasses import dataclass

from cpgf_mpi.engines.base import Engine, Pass, Portion, Vector
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.stages.base import BlockUse, Stage, Tally, size
from cpgf_mpi.stages.recursions import Recursion, forward_coefficients

PRODUCT_COST = 0.09
"""The cost in steps of a dot product of two vectors, as part of a large BLAS matrix product."""
COPY_COST = 6.0
"""The cost of a single step with a copy of its vector, in steps of a deep pass."""

_LARGEST_LEFT, _LARGEST_RIGHT = 1024, 512
"""The largest blocks, in vectors. Beyond them nearly all time is in BLAS, so more buys little."""
_FEWEST_VECTORS = 8


def parities(vector: Vector) -> int:
    """The number of parities: 2 on one sublattice, whose even and odd orders lie apart."""
    return 1 if vector.sublattice is None else 2


def block_sizes(side: int, spare: int, right_blocks: int) -> tuple[int, int]:
    """The capacities of the left block and of each right one, within `spare` vectors if possible.

    The left block comes first, since its size sets how often the right ones are remade.
    """
    spare = max(spare, _FEWEST_VECTORS)
    narrowest = even_split(side, min(spare // (2 + right_blocks), _LARGEST_RIGHT))
    tall = even_split(side, min(spare - right_blocks * narrowest, _LARGEST_LEFT))
    wide = even_split(side, min((spare - tall) // right_blocks, _LARGEST_RIGHT))
    return tall, wide


def even_split(total: int, largest: int) -> int:
    """The smallest size that cuts `total` into as few pieces as `largest` does."""
    return math.ceil(total / math.ceil(total / largest))


@dataclass(frozen=True)
class _BlockStage(Stage):
    """A recursion whose vectors v_n go into blocks. Entry [p, k] is for n = k · parities + p."""

    name: str
    vector: Vector
    capacity: int
    side: int
    """The number of values of k in the whole recursion."""
    rows: range
    """The values of k in the left block."""

    @functools.cached_property
    def halos(self) -> tuple[str, ...]:
        return Recursion(self.name, self.vector).halos

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (parities(self.vector) * self.side + 1, 2)}

    @property
    def norms(self) -> str:
        return self.name

    @property
    def _block(self) -> BlockUse:
        is_half = self.vector.sublattice is not None
        return BlockUse(parities(self.vector), self.capacity, is_half)

    def _keep(self, engine: Engine, vector: Vector, block: str, order: int) -> None:
        k, parity = divmod(order, parities(self.vector))
        engine.keep(vector, block, (parity, k % self.capacity))

    def _step(self, engine: Engine, tally: Tally, order: int) -> None:
        step = Pass(self.vector.after(order), forward_coefficients(order, 1))
        tally.add(self.name, (order + 1, 0), engine.advance(step, Portion.WHOLE))


@dataclass(frozen=True)
class FillLeft(_BlockStage):
    """Continue the left-hand recursion through `rows`, and keep its vectors in the block `name`."""

    @property
    def steps(self) -> int:
        return parities(self.vector) * len(self.rows)

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.halos

    @property
    def blocks(self) -> dict[str, BlockUse]:
        return {self.name: self._block}

    @property
    def cost(self) -> float:
        return size(self.vector) * COPY_COST

    def begin(self, engine: Engine, tally: Tally) -> None:
        if self.rows.start == 0:
            Recursion(self.name, self.vector).begin(engine, tally)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        order = parities(self.vector) * self.rows.start + first
        self._keep(engine, self.vector.after(order), self.name, order)
        self._step(engine, tally, order)


@dataclass(frozen=True)
class Product:
    """sum[p, j, k] ← <left[p, j]|operator · v_n>, with the right-hand vectors kept in `block`."""

    operator: Operator
    block: str
    sums: tuple[str, ...]
    """The sum for the real parts, and then one for the imaginary parts if those are wanted."""


@dataclass(frozen=True)
class MultiplyRight(_BlockStage):
    """Run the whole right-hand recursion, and take each of `products` a block at a time."""

    left: str
    products: tuple[Product, ...]

    @property
    def steps(self) -> int:
        return parities(self.vector) * self.side

    @property
    def vector_names(self) -> tuple[str, ...]:
        return (*self.halos, "scratch")

    @property
    def operators(self) -> tuple[Operator, ...]:
        return tuple(product.operator for product in self.products)

    @property
    def blocks(self) -> dict[str, BlockUse]:
        return {product.block: self._block for product in self.products}

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        shape = (parities(self.vector), self.side, self.side)
        return super().sums | {name: shape for product in self.products for name in product.sums}

    @property
    def cost(self) -> float:
        copies = 0.5 + len(self.products)
        dots = len(self.rows) * sum(len(product.sums) for product in self.products)
        return size(self.vector) * (COPY_COST * copies + PRODUCT_COST * dots)

    @property
    def period(self) -> int:
        return parities(self.vector) * self.capacity

    def begin(self, engine: Engine, tally: Tally) -> None:
        Recursion(self.name, self.vector).begin(engine, tally)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        current = self.vector.after(first)
        scratch = Vector("scratch", current.partner.sublattice)
        for product in self.products:
            engine.apply(product.operator, current, scratch)
            self._keep(engine, scratch, product.block, first)
        self._step(engine, tally, first)
        if (first + 1) % self.period == 0 or first + 1 == self.steps:
            self._multiply(engine, tally, first)

    def _multiply(self, engine: Engine, tally: Tally, last_order: int) -> None:
        blocks_done, last = divmod(last_order // parities(self.vector), self.capacity)
        corner = (0, self.rows.start, blocks_done * self.capacity)
        counts = len(self.rows), last + 1
        for product in self.products:
            is_complex = len(product.sums) == 2
            found = engine.products(self.left, product.block, counts, imaginary=is_complex)
            for name, values in zip(product.sums, found, strict=True):
                tally.add(name, corner, values)
