"""Stages that build a matrix of moments as products of blocks of Chebyshev vectors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.engines.interface import Engine, Part, Pass, Vector
from cpgf_mpi.observables.stages import Recursion, Stage, Tally, forward_gains, size

PRODUCT_COST = 0.12
"""A BLAS dot product of two vectors, as part of a large matrix product, in steps."""
_SLOTS_AT_ONCE = 1 << 15
"""BLAS sums this many sites in the vectors' precision; the partial products are added in double."""


def parities(vector: Vector) -> int:
    """On one sublattice, even and odd orders lie on different sites and are kept apart."""
    return 1 if vector.sublattice is None else 2


@dataclass(frozen=True)
class Collect(Stage):
    """Continue a recursion from order `start`, and keep `count` of its vectors v_n in a block.

    With an `axis` the block takes K v_n instead. Entry [p, k] holds order start + k · parities + p.
    """

    name: str
    vector: Vector
    block: str
    capacity: int
    start: int
    count: int
    total: int
    axis: int | None = None

    @property
    def steps(self) -> int:
        return self.count

    @property
    def fields(self) -> tuple[str, ...]:
        return self.halos + (("scratch",) if self.axis is not None else ())

    @property
    def halos(self) -> tuple[str, ...]:
        return Recursion(self.name, self.vector).halos

    @property
    def blocks(self) -> dict[str, tuple[tuple[int, ...], bool]]:
        return {self.block: ((parities(self.vector), self.capacity), self.vector.sublattice is not None)}

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.total + 1, 2)}

    @property
    def norms(self) -> str:
        return self.name

    @property
    def cost(self) -> float:
        return size(self.vector) * (12 if self.axis is None else 18)

    def begin(self, engine: Engine, tally: Tally) -> None:
        if self.start == 0:
            Recursion(self.name, self.vector).begin(engine, tally)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, part: Part) -> None:
        order = self.start + first
        current = kept = self.vector.after(order)
        if self.axis is not None:
            kept = Vector("scratch", current.partner.sublattice)
            engine.velocity(current, kept, self.axis)
        position, parity = divmod(first, parities(self.vector))
        engine.read(kept, engine.strip, out=engine.blocks[self.block][parity, position])
        tally.add(self.name, (order + 1, 0), engine.advance(Pass(current, forward_gains(order, 1)), part))


@dataclass(frozen=True)
class Multiply(Stage):
    """sum[p, n, m] ← Re <left[p, n]|right[p, m]>, for the entries of two blocks that are in use.

    `rows` and `columns` say where in the sum they belong.
    """

    name: str
    shape: tuple[int, int, int]
    rows: range
    columns: range

    @property
    def fields(self) -> tuple[str, ...]:
        return ()

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: self.shape}

    @property
    def cost(self) -> float:
        return PRODUCT_COST * len(self.rows) * len(self.columns)

    def run(self, engine: Engine, tally: Tally, *_: Any) -> None:
        left, right = engine.blocks["left"][:, : len(self.rows)], engine.blocks["right"][:, : len(self.columns)]
        slots = math.prod(left.shape[2:])
        left, right = left.reshape(*left.shape[:2], slots), right.reshape(*right.shape[:2], slots)
        product = np.zeros((self.shape[0], len(self.rows), len(self.columns)))
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            for at in range(0, slots, _SLOTS_AT_ONCE):
                some = np.s_[..., at : at + _SLOTS_AT_ONCE]
                product += left[some] @ right[some].mT
        tally.add(self.name, (0, self.rows.start, self.columns.start), product)
