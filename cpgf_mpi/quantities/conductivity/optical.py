"""The optical conductivity."""

import dataclasses
import itertools
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import Energy, Refusal, checks, listed
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import ENERGY, TEMPERATURE, Axis, Heading, Role
from cpgf_mpi.hamiltonian.neutrality import default_fermi_energy
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import OnGrid, check_value_count
from cpgf_mpi.quantities.conductivity import kubo
from cpgf_mpi.quantities.conductivity.base import (
    MAX_CONDITIONS,
    SMALLEST_HALL,
    Conductivity,
    ConductivityQuery,
    per_volume,
    units_of,
)
from cpgf_mpi.quantities.conductivity.components import together
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.stages.estimator import Estimator

PHOTON = dataclasses.replace(ENERGY, tex=r"\hbar\omega")
FERMI_ENERGY = Axis("fermi_energy", "eV", "E_F", "E_F", Role.CONDITION)
_MOST_FILLINGS = 10_000

FermiEnergies = Annotated[float | tuple[float, ...], one_or_several(Energy, MAX_CONDITIONS)]


def count_fillings(fermi_energy: Any, temperature: Any) -> int:
    """The number of combinations of Fermi energy and temperature. Each is a curve to evaluate."""
    count = len(listed(fermi_energy)) * len(listed(temperature))
    if count > _MOST_FILLINGS:
        why = f"and temperature make {count} combinations, above the limit of {_MOST_FILLINGS}"
        raise Refusal("fermi_energy", None, f"{why}; take fewer")
    return count


def fermi_energies(system: System, table: Any, query: Any) -> list[float]:
    """The Fermi energies of an evaluation, or else of the job's table, or of the neutral sample."""
    given = table.fermi_energy if query.fermi_energy is None else query.fermi_energy
    if given is None:
        return [default_fermi_energy(system, f"{table.table}.fermi_energy")]
    return list(listed(given))


class OpticalQuery(ConductivityQuery):
    fermi_energy: FermiEnergies | None = None


class OpticalSettings(Conductivity, OnGrid):
    """The complex optical conductivity, in e²/h (times nm in a wire, and per nm in a solid):

        σ_ab(ω) = -(2πi g_s / Ω) Σ_nm (f_n - f_m) / (E_n - E_m)
                                 · ħv^a_nm ħv^b_mn / (ħω + E_n - E_m + 2iη).

    Args:
        energies: The photons' ħω, in eV.
        component: The component of σ, such as "xx" or "xy"; or a list, whose members share their
            recursions.
        fermi_energy: The Fermi energy in eV, or a list; by default that of the neutral sample.
            Further values need no further recursion.
        temperature: The temperature in K, or a list. Further values need no further recursion.
        current: An operator O whose current is measured, as for `ConductivitySettings`.
        broadenings: η in eV. `tolerance` and `moments` are as for `DosSettings`.

    Example:
        OpticalSettings(energies=[0.5, 1, 2], broadenings=0.05, fermi_energy=[0, 0.4])
    """

    table = "optical"
    query = OpticalQuery
    misplaced: ClassVar = {"window": "transitions need the whole spectrum, so remove it"}

    fermi_energy: FermiEnergies | None = None

    @checks
    def _check_conditions(self) -> Self:
        conditions = len(self.components) * count_fillings(self.fermi_energy, self.temperature)
        count = len(self.energies) * len(self.broadenings) * conditions
        check_value_count(count, "broadenings, components, Fermi energies and temperatures")
        return self

    def estimator_for(self, ensemble: Ensemble) -> Estimator:
        fermi_energies(ensemble.system, self, OpticalQuery())  # refuses if there is none
        return together(self.spectra(ensemble))

    def transforms(self, spectrum: FullSpectrum) -> bool:
        return True

    def formulas(
        self, ensemble: Ensemble, estimator: FullSpectrum, query: OpticalQuery
    ) -> list[Formula]:
        largest_photon = max(map(abs, query.energies or self.energies))
        fillings = fermi_energies(ensemble.system, self, query), self.temperatures(query)
        return [
            _formula(self, ensemble, estimator, fermi_energy, temperature, largest_photon)
            for fermi_energy, temperature in itertools.product(*fillings)
        ]


def _formula(
    table: OpticalSettings,
    ensemble: Ensemble,
    spectrum: FullSpectrum,
    fermi_energy: float,
    temperature: float,
    largest_photon: float,
) -> Formula:
    thermal = BOLTZMANN * temperature

    def values(records: Floats, photons: Floats, eta: float, count: int) -> Floats:
        matrices = (spectrum.matrix(record, count) for record in records)
        sums = kubo.optical(matrices, spectrum.scale, photons, eta, fermi_energy, thermal)
        return per_volume(ensemble.system) * np.stack([sums.real, sums.imag], axis=1)

    title, tex, labels = table.naming("optical conductivity", spectrum.component)
    unit, figure_unit = units_of(ensemble.system)
    # A transition is twice as broad as a level, and its energy changes at most twice as fast with
    # k. So it needs the same size of lattice as the faster of its two states.
    reach = largest_photon + 5 * thermal
    states = fermi_energy - reach, fermi_energy + reach
    form = Form(
        Heading(title, unit, tex, figure_unit),
        {FERMI_ENERGY: fermi_energy, TEMPERATURE: temperature, **labels},
        energy_axis=PHOTON,
        is_complex=True,
        floor=SMALLEST_HALL if spectrum.is_hall or table.current else 0.0,
        sensitivity=Sensitivity(is_transport=True, states=states),
    )
    return Formula(form, values, spans_band=True)
