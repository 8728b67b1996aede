"""Several components of a conductivity, from recursions that they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Need
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.single_energy import SingleEnergy
from cpgf_mpi.quantities.conductivity.tags import ComponentSums
from cpgf_mpi.quantities.conductivity.window import Window
from cpgf_mpi.stages.base import Stage
from cpgf_mpi.stages.estimator import Algorithm, Estimator, Sums, VectorBudget

OneComponent = Window | FullSpectrum | SingleEnergy


@dataclass(frozen=True)
class Components(Estimator):
    """Estimators that differ only in their directions. A record is their records, stacked."""

    members: tuple[OneComponent, ...]

    kind = "components"

    @property
    def algorithm(self) -> Algorithm:
        own = self.members[0].algorithm
        return Algorithm(f"components of {own.name}", own.version)

    @property
    def support(self) -> Sublattice | None:
        return self.members[0].support

    @property
    def need(self) -> Need:
        return self.members[0].need

    @property
    def moments(self) -> int:
        """The members' number of moments. They must be full spectra."""
        return self._spectrum.moments

    def weighted(self, record: Floats, weights: Floats) -> Floats:
        return self._spectrum.weighted(record, weights)

    @property
    def _spectrum(self) -> FullSpectrum:
        assert isinstance(self.members[0], FullSpectrum)
        return self.members[0]

    @property
    def prefers_signs(self) -> bool:
        return self.members[0].prefers_signs

    @property
    def pooled(self) -> bool:
        return self.members[0].pooled

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.members), *self.members[0].record_shape

    @property
    def sum_bytes(self) -> int:
        return sum(member.sum_bytes for member in self.members)

    @property
    def table_bytes(self) -> int:
        return self.members[0].table_bytes

    def stages(self, budget: VectorBudget) -> list[Stage]:
        return self.members[0].shared_stages(self.members, budget)  # type: ignore[arg-type]

    def record(self, sums: Sums) -> Floats:
        record = np.empty(self.record_shape)
        for index, member in enumerate(self.members):
            record[index] = member.record(ComponentSums(index, sums))
        return record

    def partial_sums(self, sums: Sums) -> Floats | None:
        found = [
            one.partial_sums(ComponentSums(index, sums)) for index, one in enumerate(self.members)
        ]
        return None if found[0] is None else np.array(found)

    def describe(self) -> str:
        return f"{self.members[0].describe()}, for {len(self.members)} components"


def together(members: Sequence[OneComponent]) -> OneComponent | Components:
    first = members[0]
    if len(members) == 1:
        return first
    return Components(first.scale, first.one_sublattice, tuple(members))


def members_of(estimator: OneComponent | Components) -> tuple[OneComponent, ...]:
    return estimator.members if isinstance(estimator, Components) else (estimator,)
