"""The density of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.base.schema import listed
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import OPERATOR
from cpgf_mpi.hamiltonian.named_operators import OperatorNames, electron_projector
from cpgf_mpi.hamiltonian.operators import CellOperator, Need
from cpgf_mpi.quantities.base import check_value_count
from cpgf_mpi.quantities.carriers import CARRIER_DENSITY
from cpgf_mpi.quantities.density import Density, DensityQuery, density_heading
from cpgf_mpi.stages.base import Apply, Combine, Seed, Stage
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import Moments

_SMALLEST_SIGNED = 0.1
"""The least size for a signed density's relative error, as a share of the mean over the band.

A signed density passes through 0, where no relative error holds.
"""


@dataclass(frozen=True)
class Dos(MomentEstimator):
    """A record is Tr T_n(h), for n below `moments`."""

    kind = "dos"

    @property
    def needs_excess(self) -> bool:
        return self.one_sublattice

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r = Vector("r", self.support)
        return [Seed(r), Moments("moments", r, self.moments)]

    def record(self, sums: Sums) -> Floats:
        moments = doubled(sums["moments"], self.moments)
        if self.one_sublattice:
            # h² has the same spectrum on both sublattices but for N_A - N_B zero modes, and
            # T_2n(0) = (-1)ⁿ.
            excess = sums["excess"]
            moments[0::4] = 2 * moments[0::4] - excess
            moments[2::4] = 2 * moments[2::4] + excess
        return moments

    def describe(self) -> str:
        return f"DOS from {self.moments} moments"


@dataclass(frozen=True)
class ProjectedDos(MomentEstimator):
    """A record is Tr[O T_n(h)], with shape (operators, moments)."""

    operators: tuple[CellOperator, ...]

    kind = "projected dos"

    @property
    def need(self) -> Need:
        """The operators, and no complex vectors: if H is real, only their real parts count."""
        return Need(self.operators)

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.operators), self.moments

    def stages(self, budget: VectorBudget) -> list[Stage]:
        """The stages. Every start stands on both sides of T_n, so each step gives two moments."""
        r = Vector("r")
        stages: list[Stage] = []
        for index, operator in enumerate(self.operators):
            for sign in (0,) if operator.is_projector else (1, -1):
                stages += [Seed(r), Apply(operator.times(1 / operator.norm), r, r.partner)]
                if sign:
                    stages.append(Combine(r.partner.name, ((sign, r.name),), adds=True))
                stages.append(Moments(f"operator {index}, {sign}", r.partner, self.moments))
        return stages

    def record(self, sums: Sums) -> Floats:
        rows = []
        for index, operator in enumerate(self.operators):
            if operator.is_projector:
                found = sums[f"operator {index}, 0"]
            else:  # 4 Re <Or|T|r> = <Or + r|T|Or + r> - <Or - r|T|Or - r>
                difference = sums[f"operator {index}, 1"] - sums[f"operator {index}, -1"]
                found = operator.norm / 4 * difference
            rows.append(doubled(found, self.moments))
        return np.array(rows)

    def describe(self) -> str:
        return f"DOS for {len(self.operators)} operator(s) from {self.moments} moments"


class DosSettings(Density):
    """The density of states, in states per eV and orbital:

        ν(E) = g_s Tr A / (π D),    A = η / ((E - H)² + η²).

    g_s is the spin degeneracy, and D counts the orbitals before vacancies are cut.

    Args:
        energies: E in eV, as a list or as `{"start": ..., "stop": ..., "count": ...}`.
        broadenings: η in eV, the half-width of each level.
        tolerance: The relative truncation error to aim for, which sets the number of moments.
        moments: A fixed number of moments, instead of those that `tolerance` needs.
        operator: O in g_s Tr[O A] / (π D), or a list. It names one of the job's `operators`, a
            spin such as "spin_z", or a site or an orbital, which stands for its projector.

    Example:
        DosSettings(energies={"start": -1, "stop": 1, "count": 201}, broadenings="10 meV")
    """

    table = "dos"
    takes_holes = takes_two_spins = True
    derived = (CARRIER_DENSITY,)

    operator: OperatorNames | None = None

    def estimator_for(self, ensemble: Ensemble) -> Dos | ProjectedDos:
        count = self.moments_for(ensemble.scale, self.least_broadening)
        if self.operator is None and ensemble.system.has_holes:
            return ProjectedDos(
                ensemble.scale, False, count, (electron_projector(ensemble.system),)
            )
        if self.operator is None:
            return Dos(ensemble.scale, ensemble.one_sublattice, count)
        operators = (ensemble.operator("dos.operator", name) for name in listed(self.operator))
        check_value_count(len(self.pairs) * len(listed(self.operator)), "broadenings and operators")
        return ProjectedDos(ensemble.scale, False, count, tuple(operators))

    def formulas(
        self, ensemble: Ensemble, estimator: Dos | ProjectedDos, query: DensityQuery
    ) -> list[Formula]:
        scale = estimator.scale
        factor = ensemble.system.spin_degeneracy / ensemble.system.orbital_count

        def formula(form: Form, row: Any) -> Formula:
            def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
                moments = records[:, row, :count]
                return factor * scale.density(moments, energies, eta, query.kernel)

            return Formula(form, values, is_damped=bool(query.kernel))

        if self.operator is None:
            heading = density_heading("density of states", r"\nu")
            return [
                formula(
                    Form(heading, query.conditions), np.newaxis if isinstance(estimator, Dos) else 0
                )
            ]
        assert isinstance(estimator, ProjectedDos)
        heading = density_heading("projected density of states", r"\nu_O")
        formulas = []
        for row, name in enumerate(listed(self.operator)):
            operator = estimator.operators[row]
            floor = 0.0 if operator.is_projector else _SMALLEST_SIGNED * operator.norm / scale.bound
            form = Form(heading, {OPERATOR: name, **query.conditions}, floor=floor)
            formulas.append(formula(form, row))
        return formulas

    def reason_against_asymmetry(self) -> str | None:
        return "a projected density of states need not be even" if self.operator else None
