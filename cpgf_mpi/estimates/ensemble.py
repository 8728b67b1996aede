"""What a quantity needs to know of its job."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cpgf_mpi.chebyshev import Scale
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES
from cpgf_mpi.model.models import Model
from cpgf_mpi.model.named_operators import OperatorSettings, named_operator
from cpgf_mpi.model.operators import CellOperator
from cpgf_mpi.model.system import Need, System
from cpgf_mpi.run_settings import RunSettings
from cpgf_mpi.schema import FrozenDict


@dataclass(frozen=True)
class Ensemble:
    """A system, and the way in which it is sampled."""

    system: System
    run: RunSettings
    operators: Mapping[str, OperatorSettings] = field(default_factory=FrozenDict)
    """The job's own, by name."""

    def meeting(self, need: Need) -> "Ensemble":
        """With the vectors that an estimator needs."""
        if need is self.system.need:
            return self
        return replace(self, system=replace(self.system, need=need))

    def operator(self, key: str, name: str) -> CellOperator:
        """The one that a job's `key` names."""
        return named_operator(self.system, self.operators, key, name)

    @property
    def model(self) -> Model:
        return self.system.model

    @functools.cached_property
    def scale(self) -> Scale:
        safe = self.system.scale()
        return Scale(safe.centre, self.run.spectral_bound or safe.bound)

    @property
    def one_sublattice(self) -> bool:
        """Whether traces may start on sublattice A alone."""
        is_symmetric = self.system.splits_in_sublattices and self.scale.centre == 0
        return is_symmetric and self.run.sublattices != "both"

    @property
    def is_exact(self) -> bool:
        """Whether traces run over all basis vectors."""
        return self.run.trace == "exact"

    @property
    def stands_for_infinite_lattice(self) -> bool:
        """The mean over twists of a clean lattice does, if there are enough for an error bar."""
        is_clean = not self.system.disorder and not self.model.region
        return self.model.has_random_twist and is_clean and self.run.realisations >= ENOUGH_SAMPLES

    def independent_samples(self, realisations: int) -> int:
        """Vectors on one realisation share its disorder, so they count only if there is none."""
        return realisations if self.system.is_random else realisations * self.run.random_vectors
