"""An estimator: the stages of one sample, and the record that is kept of it."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import TypeAdapter

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Need
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.base import Stage
from cpgf_mpi.stages.bins import Orbitals, Pixels

Sums = Mapping[str, Floats]
"""The stages' sums by name, over the lattice or a slab. "sites" counts each component.

"excess" is N_A - N_B, for an estimator that `needs_excess`.
"""

_KINDS: dict[str, type["Estimator"]] = {}


@dataclass(frozen=True)
class VectorBudget:
    """The resources that stages may use. They affect speed and memory, and never a record."""

    vectors: int
    """The memory allowed, in whole vectors. Stages that need more use the least they can."""
    signs: bool
    """Whether the probe r is ±1."""
    slabs: int = 1
    """How many slabs have sums of their own."""


@dataclass(frozen=True)
class Point:
    """An energy and a broadening whose value is computed by recursions of its own."""

    energy: float
    broadening: float
    moments: int


@dataclass(frozen=True)
class Algorithm:
    """The name and version that tell a checkpoint what a sample's cursor, vectors and sums mean.

    Renaming a vector changes nothing. A change to the stages, their order or their series raises
    the version, and must bring a way to finish the samples of the old one.
    """

    name: str
    version: int
    generator: int = generator.VERSION
    """The version of the random numbers."""

    def __str__(self) -> str:
        numbers = f"version {self.generator} of the random numbers"
        return f'version {self.version} of "{self.name}", with {numbers}'


@dataclass(frozen=True)
class Estimator(ABC):
    """A way to sample a quantity, with every choice made that affects its value.

    Its fields are stored with its samples. Equal estimators of one job are run once.
    """

    scale: Scale
    one_sublattice: bool
    """Whether traces start on sublattice A alone wherever that is exact."""

    kind: ClassVar[str]
    """The estimator's name in stored files."""
    is_trace: ClassVar[bool] = True
    """Whether the stages start from a vector that stands for a trace."""

    uses_leads: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"kind": self.kind}

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> "Estimator":
        return TypeAdapter(_KINDS[data["kind"]]).validate_python(data)

    @abstractmethod
    def stages(self, budget: VectorBudget) -> list[Stage]:
        """The stages that are run for one probe r."""

    @abstractmethod
    def record(self, sums: Sums) -> Floats:
        """What is kept of a sample. An estimate of a trace is linear in the sums."""

    @property
    @abstractmethod
    def record_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def describe(self) -> str:
        """A description of one line, for the user."""

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(self.kind, version=1)

    @property
    def need(self) -> Need:
        return Need()

    @property
    def changes_h(self) -> bool:
        """Whether a record adds to its realisation, so that the job's other tables wait for it."""
        return False

    @property
    def needs_double_precision(self) -> bool:
        """Whether the values are meant to be exact, so that single precision would spoil them."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether the values belong to places, so that slabs are not samples of them."""
        return not self.is_trace

    @property
    def prefers_signs(self) -> bool:
        """Whether a probe of ±1 saves memory."""
        return False

    @property
    def is_map(self) -> bool:
        """Whether the values are of one realisation unless the job asks for more, as a map is."""
        return False

    @property
    def seam_twist(self) -> tuple[float, ...] | None:
        """The twist, in turns across the periodic sides, that is needed instead of the model's."""
        return None

    def vectors_wanted(self, system: System) -> int:
        """The number of samples in a realisation. For a trace, the job may set another."""
        return 1

    @property
    def splits_its_trace(self) -> bool:
        """Whether the `vectors_wanted` are the terms of an exact trace, which no job can change."""
        return False

    @property
    def own_probes(self) -> int | None:
        """The number of probes in a sample, if the estimator sets it."""
        return None

    def own_probe(self, system: System, seed: int, realisation: int, vector: int) -> Start | None:
        """A probe, or None if it is a random vector. `vector` counts through all `own_probes`."""
        return None

    @property
    def support(self) -> Sublattice | None:
        """The sublattice that an exact trace must visit, or None for all sites."""
        return Sublattice.A if self.one_sublattice else None

    @property
    def needs_excess(self) -> bool:
        """Whether the record needs to know how many more orbitals are on A than on B."""
        return False

    @property
    def pooled(self) -> bool:
        """Whether a record is so large that only a few subtotals of the records are kept."""
        return False

    @property
    def record_bytes(self) -> int:
        return 8 * math.prod(self.record_shape)

    @property
    def sum_bytes(self) -> int:
        """The approximate memory of the stages' sums for one slab, whatever the budget."""
        return self.record_bytes

    @property
    def table_bytes(self) -> int:
        """The memory of the coefficients that every rank holds, if they are many."""
        return 0

    def places(self, system: System) -> Orbitals | Pixels | None:
        """The places that label the values, which a result must be able to name."""
        return None

    def partial_sums(self, sums: Sums) -> Floats | None:
        """The sums that tell the truncation error, if the record itself does not hold moments."""
        return None


@dataclass(frozen=True)
class MomentEstimator(Estimator):
    """An estimator whose record holds Chebyshev moments, for any energy and broadening."""

    moments: int

    @property
    def record_shape(self) -> tuple[int, ...]:
        return (self.moments,)

    def weighted(self, record: Floats, weights: Floats) -> Floats:
        """A record with a weight on each order of its moments."""
        return record * weights
