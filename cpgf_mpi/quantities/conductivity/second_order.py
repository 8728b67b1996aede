"""The second-order optical conductivity: the shift current and the second harmonic."""

import itertools
import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import AnyCase, Tolerance, checks, listed
from cpgf_mpi.base.thermal import fermi_width
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.diagnostics.model_warnings import current_warnings
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import TEMPERATURE, Axis, Heading, Role
from cpgf_mpi.estimates.query import Query
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import OnGrid, check_value_count
from cpgf_mpi.quantities.conductivity.base import COMPONENT, Temperatures, per_volume
from cpgf_mpi.quantities.conductivity.optical import (
    FERMI_ENERGY,
    PHOTON,
    FermiEnergies,
    count_fillings,
    fermi_energies,
)
from cpgf_mpi.quantities.conductivity.three_vertex import ThreeVertices
from cpgf_mpi.quantities.directions import axes_named

MAX_CUBE_MOMENTS = 600

_PROCESS = Axis("process", role=Role.NAME)
_SECOND_PHOTON = {"shift": -1, "second-harmonic": 1}
_UNITS = "e²/h nm²/V", "e²/h nm/V", "e²/h per V"

_Process = Annotated[Literal["shift", "second-harmonic"], AnyCase]


def _three_directions(word: str) -> str:
    if len(word) != 3 or set(word) - set("xyz"):
        raise ValueError('must be three directions, such as "yyy" or "yxx"')
    return word


class SecondOrderQuery(Query):
    fermi_energy: FermiEnergies | None = None
    temperature: Temperatures | None = None


class SecondOrderSettings(OnGrid):
    """The complex σ_abc in j_a(ω₁ + ω₂) = Σ σ_abc(ω₁, ω₂) E_b(ω₁) E_c(ω₂).

    A sheet's is in e²/h nm/V. The sum is over b, c and both orders of the two frequencies. Each ħω
    has 2iη added to it. The time and the memory grow as the cube of the moments.

    Args:
        energies: The photons' ħω, in eV.
        component: The directions a, b and c, such as "yyy".
        process: "shift" for (ω, -ω), "second-harmonic" for (ω, ω), or by default both. They come
            from the same moments. The real part of the first is the shift current.
        fermi_energy: The Fermi energy in eV, or a list; by default that of the neutral sample.
        temperature: The temperature in K, or a list.
        broadenings: η in eV. `moments` is as for `DosSettings`, and `tolerance` is 1% by default.

    Example:
        SecondOrderSettings(component="yyy", energies=[4, 5], broadenings=0.3, process="shift")
    """

    table = "second_order"
    query = SecondOrderQuery
    error_factor = 4

    tolerance: Tolerance = 1e-2
    component: Annotated[str, AfterValidator(_three_directions), AnyCase]
    process: Annotated[str | tuple[str, ...], one_or_several(_Process, 2)] = tuple(_SECOND_PHOTON)
    fermi_energy: FermiEnergies | None = None
    temperature: Temperatures = 0.0

    @checks
    def _check_conditions(self) -> Self:
        conditions = len(listed(self.process)) * count_fillings(self.fermi_energy, self.temperature)
        factors = "broadenings, processes, Fermi energies and temperatures"
        check_value_count(len(self.pairs) * conditions, factors)
        return self

    def warnings(self, system: System) -> list[Notice]:
        found = (current_warnings(system, self.table, 2 * one) for one in self.component)
        return list(dict.fromkeys(warning for warnings in found for warning in warnings))

    def estimator_for(self, ensemble: Ensemble) -> ThreeVertices:
        fermi_energies(ensemble.system, self, SecondOrderQuery())  # refuses if there is none
        a, b, c = axes_named(ensemble.system, self.table, "component", self.component)
        count = self.moments_for(ensemble.scale, self.least_broadening, MAX_CUBE_MOMENTS)
        return ThreeVertices(ensemble.scale, False, count, (a, b, c), ensemble.system.is_complex)

    def evaluation_bytes(self, estimator: ThreeVertices) -> int:
        return 8 * estimator.record_bytes

    def formulas(
        self, ensemble: Ensemble, estimator: ThreeVertices, query: SecondOrderQuery
    ) -> list[Formula]:
        fermi_energy = fermi_energies(ensemble.system, self, query)
        temperature = self.temperature if query.temperature is None else query.temperature
        choices = itertools.product(*map(listed, (self.process, fermi_energy, temperature)))
        largest_photon = max(map(abs, query.energies or self.energies))
        return [
            self._formula(ensemble.system, estimator, process, energy, kelvin, largest_photon)
            for process, energy, kelvin in choices
        ]

    def _formula(
        self,
        system: System,
        estimator: ThreeVertices,
        process: str,
        fermi_energy: float,
        temperature: float,
        largest_photon: float,
    ) -> Formula:
        thermal = BOLTZMANN * temperature

        def values(records: Floats, photons: Floats, eta: float, count: int) -> Floats:
            first = np.asarray(photons + 2j * eta, complex)
            second = np.asarray(_SECOND_PHOTON[process] * photons + 2j * eta, complex)
            filling = fermi_energy, fermi_width(thermal, eta)
            sums = [estimator.weights(one, count).sums(first, second, *filling) for one in records]
            sigma = math.pi * per_volume(system) * np.array(sums) / (first * second)
            return np.stack([sigma.real, sigma.imag], axis=1)

        name = self.component
        dimensions = len(system.geometry.grid)
        heading = Heading(
            f"{process} conductivity σ_{name}",
            _UNITS[dimensions - 1],
            rf"\sigma_{{{name}}}(\omega, {'-' if process == 'shift' else ''}\omega)",
        )
        spacing = (system.volume / system.orbital_count) ** (1 / dimensions)
        reach = largest_photon + 5 * thermal
        form = Form(
            heading,
            {
                FERMI_ENERGY: fermi_energy,
                TEMPERATURE: temperature,
                _PROCESS: process,
                COMPONENT: name,
            },
            energy_axis=PHOTON,
            is_complex=True,
            # It vanishes by symmetry in many lattices. This is its size where it does not.
            floor=spacing ** (3 - dimensions) / estimator.scale.bound,
            sensitivity=Sensitivity(True, states=(fermi_energy - reach, fermi_energy + reach)),
        )
        return Formula(form, values, spans_band=True)
