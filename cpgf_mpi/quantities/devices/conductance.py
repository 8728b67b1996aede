"""The Landauer conductance between all pairs of leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.ranges import Energies
from cpgf_mpi.base.schema import listed
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import Axis, Heading
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES, Samples
from cpgf_mpi.hamiltonian.leads.attached import attached_leads
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.conductivity.base import Temperatures
from cpgf_mpi.quantities.devices.base import DeviceQuantity
from cpgf_mpi.quantities.devices.circuit import (
    ResistanceQuery,
    resistance,
    two_terminal_conductivity,
)
from cpgf_mpi.quantities.devices.estimator import ScatteringEstimator
from cpgf_mpi.quantities.devices.transmissions import OwnRows, Transmissions
from cpgf_mpi.stages.base import Stage
from cpgf_mpi.stages.estimator import Sums, VectorBudget
from cpgf_mpi.stages.scattering.balance import Part
from cpgf_mpi.stages.scattering.plan import LeadPlan
from cpgf_mpi.stages.scattering.stage import TRANSMISSIONS, Scattering

FROM, TO = Axis("from", words="from {}"), Axis("to", words="to {}")
_HEADING = Heading("conductance", "e²/h", "G", "$e^2/h$")
_USUAL_NOISE = 0.15
"""The variance of one random vector in a ballistic sample, over the transmission."""
_MOST_VECTORS = 1000


@dataclass(frozen=True)
class Conductance(ScatteringEstimator):
    """A record has the `Part`s of the transmissions, with shape (parts, sources, leads, rows)."""

    length_over_area: float | None
    """L/A in powers of nm, if two leads cover opposite faces of a block."""

    kind = "conductance"

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(Part), len(self.plan.sources), len(self.plan.leads), self.plan.grid.rows

    def stages(self, budget: VectorBudget) -> list[Stage]:
        return [Scattering(self.plan, self.orbitals)]

    def record(self, sums: Sums) -> Floats:
        return self.samples_in_a_trace * sums[TRANSMISSIONS]

    def describe(self) -> str:
        return f"conductance between {len(self.plan.leads)} leads {self._method()}"


class ConductanceSettings(DeviceQuantity):
    """The conductance from each lead j to each other lead i, in e²/h:

        G_ij = g_s ∫ (-∂f/∂E) T_ij(E) dE,    T_ij = Tr[Γ_i G Γ_j G†].

    One run gives all the energies. A result also has `resistance` and `two_terminal_conductivity`.

    Args:
        energies: The Fermi energies in eV, as a list or a range.
        temperature: One or several temperatures, in K.

    Example:
        ConductanceSettings(energies={"start": -3.9, "stop": -3, "count": 100}, temperature=4)
    """

    table = "conductance"
    query = OwnRows
    derived = (Derived(resistance, ResistanceQuery), Derived(two_terminal_conductivity, OwnRows))

    energies: Energies
    temperature: Temperatures = 0.0

    def _grid_keys(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return tuple(dict.fromkeys(self.energies)), tuple(listed(self.temperature))

    def _sources(self, leads: Sequence[LeadPlan]) -> tuple[int, ...]:
        """All leads; or the narrower of two, since their two transmissions are equal."""
        if len(leads) > 2:
            return tuple(range(len(leads)))
        return (int(leads[1].source_pairs < leads[0].source_pairs),)

    def _vectors(self, channels: float) -> tuple[int, float]:
        for_any_sample = 1 / (channels * self.tolerance**2)
        vectors = min(max(math.ceil(_USUAL_NOISE * for_any_sample), ENOUGH_SAMPLES), _MOST_VECTORS)
        return vectors, for_any_sample

    def estimator_for(self, ensemble: Ensemble) -> Conductance:
        fields = self._estimator_fields(ensemble)
        return Conductance(**fields, length_over_area=_length_over_area(ensemble.system))

    def curves(
        self, ensemble: Ensemble, estimator: Conductance, samples: Samples, query: OwnRows
    ) -> list[Curve]:
        found = Transmissions(self, ensemble, estimator, samples)
        names = np.array(found.names, object)
        start, end = np.nonzero(~np.eye(len(names), dtype=bool))
        factor = ensemble.geometry.spin_degeneracy
        return found.curves(
            lambda matrices: factor * matrices[..., start, end, :],
            _HEADING,
            query,
            labels={FROM: names[start], TO: names[end]},
        )


def _length_over_area(system: System) -> float | None:
    """The distance between the sample's two faces, over their width or area."""
    leads, geometry = attached_leads(system), system.geometry
    is_part = any(getattr(lead.keys, "where", None) is not None for lead in leads)
    if len(leads) != 2 or geometry.region or is_part:
        return None
    first, second = (lead.cell for lead in leads)
    normals = np.linalg.pinv(geometry.supercell).T
    normal = normals[np.abs(normals @ first.period).argmax()]
    normal *= np.sign(normal @ first.period) / np.linalg.norm(normal)
    if np.linalg.norm(np.cross(first.period, second.period)) > 1e-9 or second.period @ normal >= 0:
        return None
    between = first.positions.mean(axis=0) - second.positions.mean(axis=0)
    length = (between - (first.period - second.period) / 2) @ normal
    return float(f"{length**2 / system.volume:.10g}")
