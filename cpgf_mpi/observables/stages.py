"""The operations that observables are made of. Each works in place on named vectors.

A stage is data, and has numbered steps that can be run in any portions. So memory and time are
known before anything is allocated, and (stage, step, vectors, sums) is all there is to save.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cpgf_mpi.chebyshev import Floats, Scale
from cpgf_mpi.engines.interface import Engine, Part, Pass, Vector
from cpgf_mpi.model.grid import Slot

ACCUMULATION_COST = 1.0
"""Adding a vector into an accumulator, in steps."""
_STEPS_BETWEEN_CHECKS = 1024


class Tally(Protocol):
    """Takes one strip's contributions to the named sums."""

    def add(self, name: str, start: tuple[int, ...], values: ArrayLike) -> None:
        """Add `values` into the sum, with their first entry at the index `start`."""


@dataclass(frozen=True)
class Series:
    """The Chebyshev coefficients of A, or of √A, made only when they are needed."""

    function: Literal["lorentzian", "sqrt_lorentzian"]
    scale: Scale
    energy: float
    broadening: float
    count: int

    @property
    def is_even(self) -> bool:
        return self.energy == self.scale.centre

    def terms(self, start: int, stop: int) -> Floats:
        """c_n for n from `start` to `stop`, zero past the last."""
        terms = np.zeros(stop - start)
        known = _coefficients(self)[start:stop]
        terms[: len(known)] = known
        return terms


@functools.lru_cache(maxsize=32)
def _coefficients(series: Series) -> Floats:
    expand = getattr(series.scale, series.function)
    coefficients: Floats = expand(series.energy, series.broadening, series.count).reshape(-1)
    if series.is_even:
        coefficients[1::2] = 0  # exactly, since a vector on one sublattice has no room for them
    return coefficients


def size(vector: Vector) -> float:
    """As a share of the lattice."""
    return 1.0 if vector.sublattice is None else 0.5


def _both(vector: Vector) -> tuple[str, ...]:
    return tuple(dict.fromkeys([vector.name, vector.partner.name]))


def forward_gains(first: int, count: int) -> Floats:
    """T_1 = h T_0, and after that T_n+1 = 2h T_n - T_n-1."""
    return np.where(np.arange(first, first + count) == 0, 1.0, 2.0)


class Stage:
    """By default: one step, with no halos and no sums."""

    fuses_steps: ClassVar[bool] = False
    """Whether `run` takes several steps at once, and a `Part` other than WHOLE."""
    needs_signs: ClassVar[bool] = False

    @property
    def steps(self) -> int:
        return 1

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that it reads or writes."""
        raise NotImplementedError

    @property
    def halos(self) -> tuple[str, ...]:
        """The fields whose halos must be fresh before `run`."""
        return ()

    @property
    def blocks(self) -> dict[str, tuple[tuple[int, ...], bool]]:
        """The blocks that it uses: their leading shape, and whether they hold one sublattice only."""
        return {}

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the sums that it adds to."""
        return {}

    @property
    def norms(self) -> str | None:
        """The sum, if any, whose first column holds |T_n r|² and so may never outgrow its first entry."""
        return None

    @property
    def cost(self) -> float:
        """The time of one step, in units of a Chebyshev step on the whole lattice."""
        return 6.0

    @property
    def period(self) -> int:
        """Steps differ in cost, but any this many in a row cost the same."""
        return 1

    def begin(self, engine: Engine, tally: Tally) -> None:
        """Prepare for step 0, before its halos are exchanged."""

    def run(self, engine: Engine, tally: Tally, first: int, count: int, part: Part) -> None:
        """Take `count` steps, from step `first` on."""


@dataclass(frozen=True)
class Seed(Stage):
    """vector ← r, or the basis vector of a `slot`."""

    vector: Vector
    slot: Slot | None = None

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.vector.name,)

    @property
    def cost(self) -> float:
        return 20.0

    def run(self, engine: Engine, *_: Any) -> None:
        engine.seed(self.vector, self.slot)


@dataclass(frozen=True)
class Velocity(Stage):
    """target ← K source"""

    source: Vector
    target: Vector
    axis: int

    @property
    def fields(self) -> tuple[str, ...]:
        return self.source.name, self.target.name

    @property
    def halos(self) -> tuple[str, ...]:
        return (self.source.name,)

    def run(self, engine: Engine, *_: Any) -> None:
        engine.velocity(self.source, self.target, self.axis)


@dataclass(frozen=True)
class Overlap(Stage):
    """sum ← Re <left|right>"""

    name: str
    left: Vector
    right: Vector

    @property
    def fields(self) -> tuple[str, ...]:
        return self.left.name, self.right.name

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (1,)}

    def run(self, engine: Engine, tally: Tally, *_: Any) -> None:
        tally.add(self.name, (0,), [engine.dot(self.left, self.right)])


@dataclass(frozen=True)
class Recursion(Stage):
    """The Chebyshev recursion v_n = T_n(h) v, which overwrites `vector` and its partner.

    Row n of its sum is (<v_n|v_n>, <v_n|v_n-1>).
    """

    name: str
    vector: Vector

    fuses_steps = True

    @property
    def fields(self) -> tuple[str, ...]:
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
        tally.add(self.name, (0, 0), [[engine.dot(self.vector, self.vector)]])

    def run(self, engine: Engine, tally: Tally, first: int, count: int, part: Part) -> None:
        steps = Pass(self.vector.after(first), forward_gains(first, count), accumulate=self._weights(first, count))
        tally.add(self.name, (first + 1, 0), engine.advance(steps, part))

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
class Filter(Recursion):
    """field ← Σ c_n T_n(h) v for each (field, series) of `outputs`, all from one recursion."""

    outputs: tuple[tuple[str, Series], ...]

    @property
    def steps(self) -> int:
        return max(series.count for _, series in self.outputs) - 1

    @property
    def fields(self) -> tuple[str, ...]:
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
    def fields(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def halos(self) -> tuple[str, ...]:
        return _both(self.vector)

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.norms: (1, 1)}

    @property
    def norms(self) -> str:
        """b_n may outgrow r, so this is a single sum of occasional norms, which shows only an overflow."""
        return "overflow"

    @property
    def cost(self) -> float:
        return size(self.vector)

    def begin(self, engine: Engine, tally: Tally) -> None:
        for name in self.fields:
            engine.clear(Vector(name))

    def run(self, engine: Engine, tally: Tally, first: int, count: int, part: Part) -> None:
        stop = self.steps - first  # this call makes b_n for n from stop - 1 down to stop - count
        gains, kicks = forward_gains(stop - count, count)[::-1], self.series.terms(stop - count, stop)[::-1]
        engine.advance(Pass(self.vector.after(stop), gains, kicks), part)
        if part is not Part.INTERIOR and (first + count) % _STEPS_BETWEEN_CHECKS < count:
            tally.add(self.norms, (0, 0), [[engine.dot(self.vector, self.vector)]])


def total_cost(stages: list[Stage]) -> float:
    """In Chebyshev steps on the whole lattice."""
    return sum(stage.steps * stage.cost for stage in stages)
