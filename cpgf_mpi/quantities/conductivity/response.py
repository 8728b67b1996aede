"""The static response of any operator to an electric field, such as the Edelstein effect."""

import math
from collections.abc import Sequence
from typing import Self

from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import checks, listed
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.diagnostics.model_warnings import current_warnings
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import OPERATOR, TEMPERATURE, Axis, Heading, Role
from cpgf_mpi.estimates.query import Query
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.quantities.base import OnGrid, check_value_count
from cpgf_mpi.quantities.conductivity.base import (
    SMALLEST_HALL,
    Temperatures,
    per_volume,
    static_formula,
)
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.window import Window
from cpgf_mpi.quantities.conductivity.windowed import Windowed
from cpgf_mpi.quantities.directions import Direction, axes_named

_FIELD = Axis("direction", role=Role.CONDITION, words="a field along {}")
_UNITS = "1/V", "1/(V nm)", "1/(V nm²)"


class ResponseQuery(Query):
    temperature: Temperatures | None = None


class ResponseSettings(OnGrid, Windowed):
    """χ in <O> / Ω = χ E: the density of an operator that a static field E induces.

    It is the Kubo-Bastin conductivity with O in place of the measured current -e v. A sheet's is
    in 1/(V nm), a wire's in 1/V and a solid's in 1/(V nm²), each times the unit of O.

    Args:
        operator: The operator O: one of the job's `operators`, a spin such as "spin_y", a site or
            an orbital.
        direction: The direction of the electric field: "x", "y" or "z".
        energies: The Fermi energies, in eV. The other keys of `DosSettings` apply too.
        temperature: The temperature in K, or a list.
        window: The lowest and the highest energy to keep, as for `ConductivitySettings`.

    Example:
        ResponseSettings(operator="spin_y", direction="x", energies=[0.5], broadenings=0.05)
    """

    table = "response"
    query = ResponseQuery
    error_factor = 4

    operator: Name
    direction: Direction = "x"
    temperature: Temperatures = 0.0

    @checks
    def _check_temperatures(self) -> Self:
        count = len(self.pairs) * len(listed(self.temperature))
        check_value_count(count, "broadenings and temperatures")
        self._check_window()
        return self

    def temperatures(self, query: ResponseQuery) -> list[float]:
        return list(listed(self.temperature if query.temperature is None else query.temperature))

    def warnings(self, system: System) -> list[Notice]:
        return current_warnings(system, self.table, 2 * self.direction)

    def estimator_for(self, ensemble: Ensemble) -> FullSpectrum:
        (axis,) = axes_named(ensemble.system, self.table, "direction", self.direction)
        operator = ensemble.operator("response.operator", self.operator)
        count = self.moments_for(ensemble.scale, self.least_broadening, self.matrix_limit)
        shared = ensemble.scale, False, count
        whole = FullSpectrum(*shared, axis, imaginary=True, measured=operator, is_current=False)
        return self.narrowed([whole])[0]

    def note(self, ensembles: Sequence[Ensemble]) -> str | None:
        return self.window_note(ensembles)

    def evaluation_bytes(self, estimator: FullSpectrum) -> int:
        if isinstance(estimator, Window):
            return estimator.evaluation_bytes
        return 6 * estimator.record_bytes

    def formulas(
        self, ensemble: Ensemble, estimator: FullSpectrum, query: ResponseQuery
    ) -> list[Formula]:
        assert estimator.measured
        unit = _UNITS[len(ensemble.geometry.grid) - 1]
        heading = Heading("response to a field", unit, r"\chi")
        # Taking -e v out of σ leaves -e/2π, and e per eV is 1/V.
        factor = -per_volume(ensemble.system) / (2 * math.pi)
        floor = SMALLEST_HALL * estimator.measured.norm / (2 * math.pi)
        formulas = []
        for kelvin in self.temperatures(query):
            conditions = {OPERATOR: self.operator, _FIELD: self.direction, TEMPERATURE: kelvin}
            form = Form(
                heading,
                conditions,
                floor=floor,
                sensitivity=Sensitivity(is_transport=True, directions=self.direction),
            )
            formulas.append(static_formula(form, estimator, kelvin, factor))
        return formulas
