"""The density on every site, and the curves that it shares with a mean field."""

import dataclasses
from typing import Annotated, Any

from pydantic import Field

from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Energy, Refusal, Temperature, Tolerance, Whole
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import Heading
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.hamiltonian.doubling import Room
from cpgf_mpi.hamiltonian.neutrality import neutrality_of
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.solved.base import OneRealisation, SolvedQuantity, map_of, records_of
from cpgf_mpi.stages.solved import Densities, Probed

PROBING_NOTE = "error bars from a second set of probes, from the moments and from the residual"
HEADINGS = {
    "gap": Heading("gap", "eV", r"\Delta"),
    "magnetisation": Heading(
        "magnetisation", "electrons per orbital", r"n_\uparrow - n_\downarrow"
    ),
    "density": Heading("density", "electrons per orbital", "n"),
    "moment": Heading("moment", "μ_B", "M", figure_unit=r"$\mu_B$"),
}


class ProbedQuantity(SolvedQuantity):
    """A quantity that needs the density on every site.

    Args:
        fermi_energy: μ in eV. By default the model's electrons fix the filling instead.
        temperature: The temperature in K; by default 0, or that of the job's mean field.
        tolerance: The relative error on a site to aim for, as a root mean square.
        colours: A fixed number of probes, or the next that fits. By default they are chosen.
        moments: A fixed number of moments. By default they are chosen.
    """

    fermi_energy: Energy | None = None
    temperature: Temperature | None = None
    tolerance: Tolerance = 2e-3
    colours: Annotated[Whole, Field(ge=1, le=100_000)] | None = None

    def kelvin(self, system: System) -> float:
        inherited = system.room.temperature if system.room else 0.0
        return inherited if self.temperature is None else self.temperature

    def occupation(self, system: System) -> tuple[float, float | None, float]:
        """The Fermi energy or its guess, any fixed filling, and how far the guess may be off."""
        if self.fermi_energy is not None:
            return self.fermi_energy, None, 0.0
        plain = system.plain
        try:
            energy, filling = neutrality_of(plain.extended(None, Room(0.0)))
        except InputError as error:
            raise Refusal(
                f"{self.table}.fermi_energy", None, f"is missing, and {error}; or add that key"
            ) from None
        if energy is not None:
            return energy, None, 0.0
        assert filling is not None
        scale, level = plain.scale(), plain.geometry.fermi_level(filling)
        if (
            level is None
            or level.energy is None
            or not all(term.is_random for term in plain.disorder)
        ):
            return scale.centre, filling, scale.bound
        return level.energy, filling, scale.bound / 2

    def _probing_fields(self, ensemble: Ensemble, maps: int, passes: int) -> dict[str, Any]:
        return self._estimator_fields(ensemble, maps) | {
            "thermal_energy": BOLTZMANN * self.kelvin(ensemble.system),
            "colours": self.colours,
            "moments": self.moments,
            "likely_moments": self.moments or 300,
            "likely_series": passes * (self.colours or min(ensemble.geometry.orbitals_in_all, 400)),
        }

    def probing_warnings(self, estimator: Densities, samples: Samples) -> list[Notice]:
        remedy = "the same run goes on from there"
        if estimator.order != "none":
            remedy += ". The job's other tables wait for that"
        warnings = self.unconverged_warnings(estimator, samples, remedy)
        worst = max(records_of(samples), key=lambda record: record[Probed.DOUBT])
        if warnings or worst[Probed.DOUBT] <= 2 * estimator.tolerance:
            return warnings
        text = (
            f"{self.table}: the probes leave an error of {100 * worst[Probed.DOUBT]:.2g}% on a "
            "site, as the error bars show. States at the Fermi energy reach far; raise the "
            "temperature, or give more colours and moments"
        )
        return [Notice("unresolved-density", text, self.table)]

    def map_curve(
        self,
        name: str,
        ensemble: Ensemble,
        estimator: Densities,
        samples: Samples,
        query: OneRealisation,
    ) -> Curve:
        """The map of one of the estimator's `totals`."""
        record, system = query.record_in(samples), ensemble.system
        maps = dict(
            zip(
                estimator.mapped,
                estimator.parts(record).maps.reshape(-1, 2, estimator.bins.count),
                strict=True,
            )
        )
        found = (
            maps[name] + 1j * maps["imaginary gap"]
            if name == "gap" and estimator.is_complex
            else maps[name]
        )
        if system.doubling and not system.has_holes:  # both spins have brought the same value
            found = found / 2
        factor = self.density_factor(system) if name == "density" else 1.0
        energy = float(record[Probed.FERMI_ENERGY])
        heading = HEADINGS[name]
        if estimator.order == "none":
            heading = dataclasses.replace(heading, title="local density")
        curve = map_of(
            heading,
            system,
            estimator,
            record,
            factor * found[0],
            factor**2 * found[1],
            PROBING_NOTE,
            energy,
        )
        return curve.warned(*self.probing_warnings(estimator, samples))

    @staticmethod
    def density_factor(system: System) -> float:
        """The factor on a solver's n↑ + n↓, for orbitals that do not stand for two spins."""
        geometry = system.geometry
        has_spins = geometry.spin_degeneracy == 1 and geometry.unit_cell.spin_pairs
        return 1.0 if has_spins else geometry.spin_degeneracy / 2


class LocalDensitySettings(ProbedQuantity):
    """The electrons on every orbital, of both spins: n_i = g_s <i|f(H)|i>.

    In a superconductor or a mean field, the Fermi energy is theirs.

    Example:
        LocalDensitySettings(fermi_energy=-1.0, temperature=300)
    """

    table = "local_density"
    query = OneRealisation

    def estimator_for(self, ensemble: Ensemble) -> Densities:
        system = ensemble.system
        occupation: tuple[float | None, float | None, float] = (None, None, 0.0)
        if not (system.has_holes or system.room):
            occupation = self.occupation(system)
        elif self.fermi_energy is not None:
            why = "cannot be given, since the superconductor or the mean field sets it; remove it"
            raise Refusal("local_density.fermi_energy", self.fermi_energy, why)
        energy, filling, reach = occupation
        return Densities(
            **self._probing_fields(ensemble, 2, passes=4 if filling is None else 6),
            order="none",
            interaction=0.0,
            fermi_energy=energy,
            filling=filling,
            fermi_range=reach,
            is_complex=False,
            start=None,
            start_phase=None,
        )

    def curves(
        self, ensemble: Ensemble, estimator: Densities, samples: Samples, query: OneRealisation
    ) -> list[Curve]:
        return [self.map_curve("density", ensemble, estimator, samples, query)]
