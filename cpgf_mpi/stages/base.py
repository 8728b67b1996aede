"""The operations that estimators are made of. Each works in place on named vectors.

A stage is data, and has numbered steps that can be run in any portions. So memory and time are
known before anything is allocated, and (stage, step, vectors, sums) is all there is to save.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from numpy.typing import NDArray

from cpgf_mpi.engines.base import Engine, Portion, Vector
from cpgf_mpi.engines.sums import Totals
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.parallel.team import Team


class Tally(Protocol):
    """The receiver of one strip's contributions to the named sums."""

    def add(self, name: str, start: tuple[int, ...], values: Totals) -> None:
        """Add each slab's `values`, whose first axis is the slab, into its sum from `start` on.

        Trailing axes that `values` lacks are taken to have length 1.
        """


class BlockUse(NamedTuple):
    """A block of `capacity` vectors of each parity."""

    parities: int
    capacity: int
    is_half: bool
    """Whether the block's vectors hold one sublattice only."""


def size(vector: Vector) -> float:
    """The share of the lattice that a vector covers."""
    return 1.0 if vector.sublattice is None else 0.5


class Stage:
    """One operation of an estimator. By default it has one step, no halos and no sums."""

    fuses_steps: ClassVar[bool] = False
    """Whether `run` takes several steps at once, and a `Portion` other than WHOLE."""
    needs_signs: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = False
    """Whether the stage copies rows out of the engine, which a batch cannot do."""

    has_ended: bool = False
    """Whether a stage that watches its own convergence needs none of its further `steps`."""

    @property
    def steps(self) -> int:
        return 1

    @property
    def expected_steps(self) -> int:
        """The steps that the stage is likely to take, which are fewer if it may end early."""
        return self.steps

    def steps_from(self, first: int, depth: int) -> int:
        """The steps of the pass that starts at step `first`, if the halos last for `depth`."""
        return min(depth if self.fuses_steps else 1, self.steps - first)

    @property
    def vector_names(self) -> tuple[str, ...]:
        """The names of the vectors that the stage reads or writes."""
        raise NotImplementedError

    @property
    def halos(self) -> tuple[str, ...]:
        """The names of the vectors whose halos must be fresh before `run`."""
        return ()

    @property
    def operators(self) -> tuple[Operator, ...]:
        """The operators that the stage applies, other than h."""
        return ()

    @property
    def blocks(self) -> dict[str, BlockUse]:
        """The blocks that the stage fills, by name."""
        return {}

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        """The shape in one slab of each sum that the stage adds to, by name."""
        return {}

    @property
    def norms(self) -> str | None:
        """The name of the sum, if any, whose first column holds the norms |T_n r|².

        These never outgrow the first row, unless the recursion diverges.
        """
        return None

    @property
    def cost(self) -> float:
        """The time of one step, in units of a Chebyshev step on the whole lattice."""
        return 6.0

    @property
    def period(self) -> int:
        """The number of consecutive steps that always cost the same, though single ones differ."""
        return 1

    def running_on(self, engine: Engine, team: Team, is_depth_given: bool) -> "Stage":
        """The stage as one rank runs it: itself, unless it keeps a `state` beside the engine."""
        return self

    def for_timing(self) -> "Stage":
        """A stage whose time for each unit of `cost` is the same, and that fits any lattice."""
        return self

    def load(self, realisation: Realisation, probe: Start) -> None:
        """Take on a sample, as the engine just has. Collective."""

    @property
    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays on the group's root that a checkpoint holds, beside vectors and sums."""
        return {}

    def begin(self, engine: Engine, tally: Tally) -> None:
        """Prepare for step 0, before its halos are exchanged."""

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        """Take `count` steps, from step `first` on."""


@dataclass(frozen=True)
class Seed(Stage):
    """vector ← start, or the sample's probe r if no start is given."""

    vector: Vector
    start: Start | None = None

    @property
    def vector_names(self) -> tuple[str, ...]:
        return (self.vector.name,)

    @property
    def cost(self) -> float:
        return 20.0

    def for_timing(self) -> Stage:
        return Seed(self.vector)  # its own start may lie outside a small lattice

    def run(self, engine: Engine, *_: Any) -> None:
        engine.seed(self.vector, self.start)


@dataclass(frozen=True)
class Apply(Stage):
    """target ← operator · source"""

    operator: Operator
    source: Vector
    target: Vector

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.source.name, self.target.name

    @property
    def halos(self) -> tuple[str, ...]:
        return (self.source.name,)

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def run(self, engine: Engine, *_: Any) -> None:
        engine.apply(self.operator, self.source, self.target)


@dataclass(frozen=True)
class Combine(Stage):
    """target ← Σ factor · vector, over the (factor, vector) of `terms`; += if `adds` is set."""

    target: str
    terms: tuple[tuple[complex, str], ...] = ()
    adds: bool = False

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.target, *(name for _, name in self.terms)

    def run(self, engine: Engine, *_: Any) -> None:
        if not self.adds:
            engine.clear(Vector(self.target))
        for factor, name in self.terms:
            engine.add(self.target, factor, name)


@dataclass(frozen=True)
class Overlap(Stage):
    """sum ← Re <left|right>"""

    name: str
    left: Vector
    right: Vector

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.left.name, self.right.name

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (1,)}

    def run(self, engine: Engine, tally: Tally, *_: Any) -> None:
        tally.add(self.name, (0,), engine.dot(self.left, self.right))


def total_cost(stages: list[Stage]) -> float:
    """The time of some stages, in units of a Chebyshev step on the whole lattice."""
    return sum(stage.expected_steps * stage.cost for stage in stages)
