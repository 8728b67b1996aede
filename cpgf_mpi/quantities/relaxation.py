"""The relaxation of a spin, or of any operator whose square is 1, and its lifetime."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale, doubled
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal, checks, listed
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import OPERATOR, TIME, Heading
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES, Average
from cpgf_mpi.hamiltonian.named_operators import OperatorNames
from cpgf_mpi.hamiltonian.operators import CellOperator, Need
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import check_value_count
from cpgf_mpi.quantities.decay_fit import Decay, fit_decay
from cpgf_mpi.quantities.density import Density, DensityQuery
from cpgf_mpi.quantities.energy_filter import filtered, states_formula, states_of
from cpgf_mpi.quantities.local_dos import most_local_moments
from cpgf_mpi.quantities.times import Times, check_longest
from cpgf_mpi.stages.base import Apply, Combine, Seed, Stage
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import Filter, Moments
from cpgf_mpi.stages.series import evolution

_LARGE_MISFIT = 0.05
_LIFETIME = Heading("lifetime", "fs", r"\tau")


@dataclass(frozen=True)
class Polarisations(MomentEstimator):
    """A record has, for each O, the rows Tr[P T_n(h)] and Re Tr[P O(t) T_n(h)] at each time."""

    operators: tuple[CellOperator, ...]
    times: tuple[float, ...]

    kind = "relaxation"

    @property
    def need(self) -> Need:
        return Need(self.operators, complex_vectors=True)

    @property
    def is_local(self) -> bool:
        """True, since by the last time a wave has crossed too many slabs for them to be samples."""
        return True

    def vectors_wanted(self, system: System) -> int:
        return ENOUGH_SAMPLES

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.operators), 1 + len(self.times), self.moments

    def stages(self, budget: VectorBudget) -> list[Stage]:
        return [stage for number in range(len(self.operators)) for stage in self._stages_of(number)]

    def _stages_of(self, number: int) -> list[Stage]:
        """The stages of one operator, which evolve ψ = 2Pr from one time to the next.

        With 4 Re <Oψ|T|ψ> = <Oψ + ψ|T|Oψ + ψ> - <Oψ - ψ|T|Oψ - ψ>, each step gives two moments.
        """
        psi, work, operator = Vector("psi"), Vector("work"), self.operators[number]
        stages: list[Stage] = [Seed(work), Apply(operator, work, psi)]
        stages += [Combine(psi.name, ((1, work.name),), adds=True)]
        stages += [
            Combine(work.name, ((1, psi.name),)),
            Moments(f"{number}: start", work, self.moments),
        ]
        for index, (before, time) in enumerate(itertools.pairwise((0.0, *self.times))):
            cosine, sine = evolution(self.scale, time - before)
            stages += [
                Filter(
                    f"{number}: evolution {index}",
                    psi,
                    ((work.name, cosine), (work.partner.name, sine)),
                ),
                Combine(psi.name, ((1, work.name), (-1j, work.partner.name))),
            ]
            for sign in (1, -1):
                stages += [
                    Apply(operator, psi, work),
                    Combine(work.name, ((sign, psi.name),), adds=True),
                    Moments(f"{number}: time {index}, {sign}", work, self.moments),
                ]
        return stages

    def record(self, sums: Sums) -> Floats:
        record = np.empty(self.record_shape)
        for number, rows in enumerate(record):
            rows[0] = doubled(sums[f"{number}: start"] / 4, self.moments)
            for index in range(len(self.times)):
                plus, minus = (sums[f"{number}: time {index}, {sign}"] for sign in (1, -1))
                rows[1 + index] = doubled((plus - minus) / 16, self.moments)
        return record

    def describe(self) -> str:
        return f"relaxation at {len(self.times)} time(s), {self.moments} moments"


def lifetime(stored: Stored, query: DensityQuery) -> list[Curve]:
    """The τ in fs of A exp(-t/τ), fitted to the relaxation at each energy.

    If the curve swings below zero, the fit has a factor cos(ωt + φ). The error bar holds that of
    the samples and that of the fit. τ is NaN where the times do not show the decay.
    """
    sources = stored.table.formulas(stored.ensemble, stored.estimator, query)
    return [_lifetime_of(source, stored, query) for source in sources]


def _lifetime_of(source: Formula, stored: Stored, query: DensityQuery) -> Curve:
    table, estimator = stored.table, stored.estimator
    mean = Average(stored.samples, stored.ensemble.system.is_random).record
    later = np.array(table.times) > 0
    times = np.array(table.times)[later]
    fits: dict[tuple[float, float], tuple[Floats, Decay]] = {}

    def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        """The lifetimes, to first order in how far each record's curve is from the mean's."""
        curves = source.values(np.concatenate([mean[None], records]), energies, eta, count)[
            :, later
        ]
        found = np.empty((len(records), len(energies)))
        for place, energy in enumerate(energies.tolist()):
            if (energy, eta) not in fits:
                fits[energy, eta] = curves[0, :, place], fit_decay(times, curves[0, :, place])
            fitted, decay = fits[energy, eta]
            found[:, place] = decay.lifetime + (curves[1:, :, place] - fitted) @ decay.slopes
        return found

    form = Form(_LIFETIME, source.form.conditions)
    formula = dataclasses.replace(source, form=form, values=values)
    curve: Curve = table.curves_of([formula], stored.ensemble, estimator, stored.samples, query)[0]
    points = zip(curve.energy.tolist(), curve.broadening.tolist(), strict=True)
    decays = [fits[point][1] for point in points]
    if curve.error is not None:
        curve = dataclasses.replace(
            curve, error=np.hypot(curve.error, [one.error for one in decays])
        )
    return curve.warned(*_fit_warnings(curve, decays))


def _fit_warnings(curve: Curve, decays: list[Decay]) -> list[Notice]:
    warnings = []
    if (is_undefined := np.isnan(curve.value)).any():
        text = (
            f"the lifetime is undefined at {is_undefined.sum()} point(s), the first at "
            f"{curve.energy[is_undefined][0]:g} eV, where the times do not show a decay; spread "
            "relaxation.times from well before the lifetime to about twice it, with six or more "
            "if the curve swings"
        )
        warnings.append(Notice("no-decay", text))
    if (is_poor := np.array([one.misfit > _LARGE_MISFIT for one in decays])).any():
        text = (
            f"the relaxation is no simple decay at {is_poor.sum()} point(s), the first at "
            f"{curve.energy[is_poor][0]:g} eV, so one lifetime describes it poorly; plot the "
            "curve, and take more samples if it is noisy"
        )
        warnings.append(Notice("poor-fit", text))
    return warnings


class RelaxationSettings(Density):
    """The polarisation that is left of a state with O = 1 after a time t:

        S(E, t) = Re Tr[P O(t) F] / Tr[P F],    P = (1 + O) / 2.

    F is a Gaussian of E - H with the half-width η. Where it meets no state, the value is NaN.
    A result also gives the `lifetime` that is fitted to it.

    Args:
        operator: The name of O, such as "spin_x", or a list. Its square must be 1.
        times: The times t in fs, as a list or a range.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        RelaxationSettings(operator="spin_x", times=[100, 200, 400], energies=0.1, broadenings=0.02)
    """

    table = "relaxation"
    derived = (Derived(lifetime, DensityQuery, is_shown=lambda table: True),)

    operator: OperatorNames
    times: Times

    @checks
    def _check_times(self) -> Self:
        if not self.times[-1]:
            raise Refusal("times", 0, "leaves no time to relax; add later ones")
        check_value_count(len(self.pairs) * len(self.times), "broadenings and times")
        return self

    def estimator_for(self, ensemble: Ensemble) -> Polarisations:
        operators = tuple(self._operator_on(ensemble, name) for name in listed(self.operator))
        check_longest(self.table, ensemble.scale, self.times)
        limit = most_local_moments(len(operators) * (1 + len(self.times)))
        count = self.moments_for(ensemble.scale, self.least_broadening, limit)
        return Polarisations(ensemble.scale, False, count, operators, self.times)

    def _operator_on(self, ensemble: Ensemble, name: str) -> CellOperator:
        key, system = f"{self.table}.operator", ensemble.system
        operator = ensemble.operator(key, name)
        misses_added = bool(operator.matrix and system.added_orbitals)
        if misses_added or not operator.squares_to_one(system.row_shape[0]):
            why = (
                "must have the square 1 on every orbital, as a spin has; for a projector P, define "
                "2P - 1 by its elements under operators"
            )
            raise Refusal(key, name, why)
        return operator

    def formulas(
        self, ensemble: Ensemble, estimator: Polarisations, query: DensityQuery
    ) -> list[Formula]:
        return [
            self._formula(estimator.scale, number, name, query)
            for number, name in enumerate(listed(self.operator))
        ]

    def _formula(self, scale: Scale, number: int, name: str, query: DensityQuery) -> Formula:
        def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
            own = records[:, number, :, :count]
            rows = filtered(scale, own, energies, eta, query.kernel)
            return rows[:, 1:] / states_of(scale, own, rows)

        form = Form(
            Heading("polarisation", "", "S", drawn_over=(TIME.name,)),
            {OPERATOR: name, **query.conditions},
            labels={TIME: np.array(self.times)},
            floor=1.0,
        )
        divisor = states_formula(scale, query.kernel, row=(number, 0))
        return Formula(form, values, is_damped=bool(query.kernel), is_linear=False, divisor=divisor)
