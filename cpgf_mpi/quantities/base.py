"""What every quantity provides, and the evaluation that those made of moments share."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import Broadenings, Energies
from cpgf_mpi.base.schema import MAX_MOMENTS, MomentCount, Refusal, Table, Tolerance, checks
from cpgf_mpi.diagnostics.finite_size import finite_size_warnings
from cpgf_mpi.estimates import truncation
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Estimates, Form, Formula
from cpgf_mpi.estimates.labels import TEMPERATURE
from cpgf_mpi.estimates.query import MAX_VALUES, Options, Points, Query
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.estimates.series import estimates_at, of_the_mean
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.spin_order import HOW_TO_DECLARE_SPINS
from cpgf_mpi.stages.estimator import Estimator, MomentEstimator

DEFAULT_TOLERANCE = 1e-3
ERRORS_FROM_ZERO = 3
"""How many error bars a divisor must lie from zero."""
_SPOILT = 0.01 * truncation.MARGIN
"""The relative truncation error that earns a warning if the tolerance is the default.

Nobody asked for that tolerance, so only a miss of 1% is worth one.
"""
_LARGE_BLUR = 0.1
_ROUNDING = 1e-6


class Quantity(Table, ABC):
    """The table of a job that asks for a quantity, and all that is particular to that quantity.

    A subclass names its `table`, and defines `estimator_for` and `formulas`. Errors, warnings,
    files, tables and plots follow from those.

    Args:
        tolerance: The relative truncation error to aim for, which sets the number of moments.
        moments: A fixed number of moments, instead of those that `tolerance` needs.
    """

    table: ClassVar[str]
    """The name of the quantity's table in a job."""
    query: ClassVar[type[Options]] = Query
    """The class of the options that the quantity's evaluation takes."""
    derived: ClassVar[tuple[Derived, ...]] = ()
    """The further quantities that follow from this one's samples."""
    takes_holes: ClassVar[bool] = False
    """Whether the quantity has a meaning in a superconductor."""
    takes_two_spins: ClassVar[bool] = False
    """Whether the quantity knows the copies that a magnetic mean field makes of the orbitals."""
    effort_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that a repeated run may raise, to go on with samples that have not converged."""
    uses_leads: ClassVar[bool] = False
    """Whether the quantity is one of the open device, rather than of the closed sample."""
    error_factor: ClassVar[int] = 1
    """The truncation error in units of exp(-κN).

    With two series it is up to twice their sum, so 4.
    """

    moments: MomentCount | None = None
    tolerance: Tolerance = DEFAULT_TOLERANCE

    @property
    @abstractmethod
    def pairs(self) -> list[tuple[float, float]]:
        """Every (energy, broadening) asked for."""

    @abstractmethod
    def estimator_for(self, ensemble: Ensemble) -> Estimator:
        """The estimator for this quantity. Raises `Refusal` if it does not fit the model."""

    @abstractmethod
    def formulas(self, ensemble: Ensemble, estimator: Any, query: Any) -> list[Formula]:
        """A formula for each set of conditions. The arguments are of the quantity's own classes."""

    # ---- What a quantity may add

    def prepared(self, system: System) -> System:
        """The job's system, as this quantity needs it to be for all tables."""
        return system

    def check_fits(self, system: System) -> None:
        """Refuse a system whose copies of the orbitals the quantity does not know."""
        if system.has_holes and not self.takes_holes:
            why = (
                "has no meaning with holes, or would lack the condensate's part; remove it, or "
                "run it on the normal model"
            )
            raise Refusal(f"[{self.table}]", None, why)
        if system.doubling and not system.has_holes and not self.takes_two_spins:
            why = f"needs the spins of a magnetic mean field to be declared; {HOW_TO_DECLARE_SPINS}"
            raise Refusal(f"[{self.table}]", None, why)

    def warnings(self, system: System) -> list[Notice]:
        """Warnings that the model may not be the one that was meant for this quantity."""
        return []

    def note(self, ensembles: Sequence[Ensemble]) -> str | None:
        """A note on what was chosen for the user, over all cases of a job."""
        return None

    def reason_against_asymmetry(self) -> str | None:
        """The reason why |f(E) - f(-E)| does not show the noise in a bipartite model, if any."""
        return f"the asymmetry is for the dos and the conductivity, not for [{self.table}]"

    def error_bars(
        self, ensemble: Ensemble, estimator: Any, samples: Samples, points: Points
    ) -> ErrorBars:
        return ErrorBars.of(ensemble, estimator, samples, points.broadening.min())

    def evaluation_bytes(self, estimator: Any) -> int:
        """The memory that an evaluation takes beside the samples, in bytes.

        It holds the mean record, and the few records that are being made from it.
        """
        return int(5 * estimator.record_bytes)

    # ---- Moments

    @property
    def least_broadening(self) -> float:
        return min(broadening for _, broadening in self.pairs)

    @property
    def widest_broadening(self) -> float:
        return max(broadening for _, broadening in self.pairs)

    def moments_for(self, scale: Scale, broadening: float, limit: int = MAX_MOMENTS) -> int:
        """The number of moments: the job's own, or as many as the `tolerance` needs."""
        count = self.moments or scale.moments_for(broadening, self.tolerance / self.error_factor)
        if count > limit and self.moments:
            why = f"is above the limit of {limit} for this method; lower it"
            raise Refusal(f"{self.table}.moments", count, why)
        if count > limit:
            why = f"needs {count:.3g} moments, above the limit of {limit}"
            raise Refusal(
                f"{self.table}.broadenings", broadening, f"{why}; raise it, or the tolerance"
            )
        return count

    # ---- Evaluation

    def curves(
        self, ensemble: Ensemble, estimator: Any, samples: Samples, query: Any
    ) -> list[Curve]:
        """The quantity's curves, one for each formula."""
        formulas = self.formulas(ensemble, estimator, query)
        return self.curves_of(formulas, ensemble, estimator, samples, query)

    def curves_of(
        self,
        formulas: list[Formula],
        ensemble: Ensemble,
        estimator: Any,
        samples: Samples,
        query: Query,
    ) -> list[Curve]:
        points = query.points(self.pairs, estimator.moments)
        size = len(points) * sum(formula.form.channels for formula in formulas)
        if size > 2 * MAX_VALUES:
            raise InputError(f"this would make {size} values; take fewer energies")
        bars = self.error_bars(ensemble, estimator, samples, points)
        is_cut_as_asked = bool(query.moments or self.moments)
        return [
            self._curve(formula, estimator, bars, points, is_cut_as_asked) for formula in formulas
        ]

    def _curve(
        self,
        formula: Formula,
        estimator: MomentEstimator,
        bars: ErrorBars,
        points: Points,
        is_cut_as_asked: bool,
    ) -> Curve:
        if formula.around:
            formula = formula.around(bars.average.record)
        tolerance = None if is_cut_as_asked or formula.is_damped else self.tolerance
        found = estimates_at(points, formula, estimator, bars, tolerance)
        relative = None if formula.is_damped else formula.form.noticeable_truncation(found)
        warnings = self.warnings_at(points, formula.form, bars.ensemble, estimator.scale, relative)
        if formula.divisor:
            divisor = estimates_at(points, formula.divisor, estimator, bars, None)
            warnings += divisor_warnings(formula.form, formula.divisor.form, points, divisor)
        if formula.bias:
            bias = of_the_mean(formula.bias, points, formula.form, bars)
            found.truncation += truncation.MARGIN * bias
        if formula.blur:
            blur = of_the_mean(formula.blur, points, formula.form, bars)
            warnings += _add_blur(found, blur, formula.form, points)
        curve = formula.form.curve(points, found, bars, warnings)
        return dataclasses.replace(curve, truncation=None) if formula.is_damped else curve

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        """The warnings that the job's own curves will carry, as far as known before the run."""
        query: Any = self.query()
        points = query.points(self.pairs, estimator.moments)
        # Forms with one sensitivity have the same warnings, and finding those takes a while.
        forms = {
            one.form.sensitivity: one.form for one in self.formulas(ensemble, estimator, query)
        }
        warnings = []
        for form in forms.values():
            warnings += self.warnings_at(points, form, ensemble, estimator.scale, None)
        return warnings

    def warnings_at(
        self, points: Points, form: Form, ensemble: Ensemble, scale: Scale, relative: Floats | None
    ) -> list[Notice]:
        """The warnings for values at these points, given any `relative` truncation errors."""
        table, tolerance = self.table, self.tolerance
        warnings = truncation.too_few_warnings(table, scale, points, tolerance, self.error_factor)
        is_default = tolerance == type(self).model_fields["tolerance"].default
        if not warnings and relative is not None and (not is_default or relative.max() > _SPOILT):
            warnings = truncation.missed_warnings(table, scale, points, tolerance, relative)
        if form.sensitivity is None or ensemble.stands_for_infinite_lattice:
            return warnings
        return warnings + finite_size_warnings(
            table, ensemble.system, points.energy, points.broadening, form.sensitivity
        )


class OnGrid(Quantity):
    """A quantity at every combination of some `energies` and `broadenings`, in eV.

    Args:
        energies: The energies E in eV, as a list or a range.
        broadenings: η in eV, the half-width of each level.
    """

    energies: Energies
    broadenings: Broadenings

    @checks
    def _check_grid(self) -> Self:
        check_value_count(len(self.energies) * len(self.broadenings))
        return self

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(energy, eta) for eta in self.broadenings for energy in self.energies]


def divisor_warnings(
    form: Form, divisor_form: Form, points: Points, divisor: Estimates
) -> list[Notice]:
    """A warning if a ratio means nothing somewhere, since its divisor cannot be told from zero."""
    is_lost = (divisor.value <= ERRORS_FROM_ZERO * divisor.error).any(axis=0)
    if not is_lost.any():
        return []
    return [
        Notice(
            "uncertain-divisor",
            f"the {form.heading.title} is not reliable at {is_lost.sum()} point(s), the first at "
            f"{points.energy[is_lost][0]:g} eV, where the {divisor_form.heading.title} cannot be "
            "told from zero; take more samples, or a larger broadening",
            subject=form.heading.title,
        )
    ]


def _add_blur(found: Estimates, blur: Floats, form: Form, points: Points) -> list[Notice]:
    """Widen the errors of values whose temperature η hides, and warn of those that it spoils."""
    least = np.maximum(ERRORS_FROM_ZERO * found.error, _ROUNDING * form.floor)
    is_blurred = blur > np.maximum(_LARGE_BLUR * np.abs(found.value), least)
    found.truncation += blur
    found.error = np.hypot(found.error, np.where(is_blurred, blur, 0))
    if not is_blurred.any():
        return []
    chosen = is_blurred.any(axis=0)
    kelvin = form.conditions[TEMPERATURE]
    return [
        Notice(
            "unresolved-temperature",
            f"the {form.heading.title} is not resolved at {chosen.sum()} point(s), the first at "
            f"{points.energy[chosen][0]:g} eV, where the tails of the broadening outweigh the "
            f"carriers of {kelvin:g} K; use a broadening of at most "
            f"{math.pi * BOLTZMANN * kelvin:.2g} eV",
            subject=form.heading.title,
            size=-kelvin,
        )
    ]


def check_value_count(count: int, factors: str = "broadenings") -> None:
    """Refuse a grid that is too large to evaluate."""
    if count > MAX_VALUES:
        why = f"times {factors} make more than {MAX_VALUES} values; take fewer"
        raise Refusal("energies", None, why)
