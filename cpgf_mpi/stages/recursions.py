"""The stages that run a Chebyshev recursion, many steps at a time."""

from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Engine, Pass, Portion, Vector
from cpgf_mpi.stages.base import Stage, Tally, size
from cpgf_mpi.stages.series import Series

ACCUMULATION_COST = 1.0
"""The cost of adding a vector into an accumulator, in steps."""
MOST_ACCUMULATORS = 8
"""The most accumulators in a pass. More overflow the cache, which costs more than sharing saves."""
_STEPS_BETWEEN_CHECKS = 1024


def _both(vector: Vector) -> tuple[str, ...]:
    return tuple(dict.fromkeys([vector.name, vector.partner.name]))


def forward_coefficients(first: int, count: int) -> Floats:
    """The coefficient of h in each step: T_1 = h T_0, and after that T_n+1 = 2h T_n - T_n-1."""
    coefficients = np.full(count, 2.0)
    if first == 0:
        coefficients[:1] = 1
    return coefficients


@dataclass(frozen=True)
class Recursion(Stage):
    """The Chebyshev recursion v_n = T_n(h) v, which overwrites `vector` and its partner.

    Row n of its sum is (<v_n|v_n>, <v_n|v_n-1>).
    """

    name: str
    vector: Vector

    fuses_steps = True

    @property
    def vector_names(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def halos(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.steps + 1, 2)}

    @property
    def norms(self) -> str:
        return self.name

    @property
    def cost(self) -> float:
        return size(self.vector)

    def begin(self, engine: Engine, tally: Tally) -> None:
        engine.clear(self.vector.partner)
        tally.add(self.name, (0, 0), engine.dot(self.vector, self.vector))

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        steps = Pass(
            self.vector.after(first),
            forward_coefficients(first, count),
            accumulate=self._weights(first, count),
        )
        tally.add(self.name, (first + 1, 0), engine.advance(steps, portion))

    def _weights(self, first: int, count: int) -> dict[str, Floats]:
        return {}


@dataclass(frozen=True)
class Moments(Recursion):
    """The sums from which `chebyshev.doubled` makes `count` moments <v|T_n(h)|v>."""

    count: int

    @property
    def steps(self) -> int:
        return self.count // 2


@dataclass(frozen=True)
class OneStep(Recursion):
    """v_order+1 from v_order, in a recursion of `count` steps that has other stages in between."""

    order: int
    count: int

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.count + 1, 2)}

    def begin(self, engine: Engine, tally: Tally) -> None:
        if self.order == 0:
            super().begin(engine, tally)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        super().run(engine, tally, self.order, count, portion)


@dataclass(frozen=True)
class Filter(Recursion):
    """output ← Σ c_n T_n(h) v for each (output, series) of `outputs`, all from one recursion."""

    outputs: tuple[tuple[str, Series], ...]

    @property
    def steps(self) -> int:
        return max(series.count for _, series in self.outputs) - 1

    @property
    def vector_names(self) -> tuple[str, ...]:
        return _both(self.vector) + tuple(name for name, _ in self.outputs)

    @property
    def cost(self) -> float:
        additions = sum(series.count / (1 + series.is_even) for _, series in self.outputs)
        return size(self.vector) * (1 + ACCUMULATION_COST * additions / (self.steps + 1))

    def begin(self, engine: Engine, tally: Tally) -> None:
        super().begin(engine, tally)
        for name, series in self.outputs:
            engine.assign(name, series.terms(0, 1)[0], self.vector)

    def _weights(self, first: int, count: int) -> dict[str, Floats]:
        return {name: series.terms(first + 1, first + 1 + count) for name, series in self.outputs}


@dataclass(frozen=True)
class FilterRandom(Stage):
    """vector ← Σ c_n T_n(h) r for r = ±1, with no storage beyond the recursion's own.

    Clenshaw's recurrence runs backward, b_n = c_n r + 2h b_n+1 - b_n+2, and ends with
    c_0 r + h b_1 - b_2. A vector on one sublattice needs an even series.
    """

    vector: Vector
    series: Series

    fuses_steps = True
    needs_signs = True

    @property
    def steps(self) -> int:
        return self.series.count

    @property
    def vector_names(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def halos(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.norms: (1, 1)}

    @property
    def norms(self) -> str:
        """The name of one sum of occasional norms. b_n may outgrow r, so it shows only overflow."""
        return "overflow"

    @property
    def cost(self) -> float:
        return size(self.vector)

    def begin(self, engine: Engine, tally: Tally) -> None:
        for name in self.vector_names:
            engine.clear(Vector(name))

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        stop = self.steps - first  # this call makes b_n for n from stop - 1 down to stop - count
        coefficients = forward_coefficients(stop - count, count)[::-1]
        source_terms = self.series.terms(stop - count, stop)[::-1]
        engine.advance(Pass(self.vector.after(stop), coefficients, source_terms), portion)
        if portion is not Portion.INTERIOR and (first + count) % _STEPS_BETWEEN_CHECKS < count:
            tally.add(self.norms, (0, 0), engine.dot(self.vector, self.vector))
