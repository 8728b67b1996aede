"""Values from moments, with both their errors: the statistical one, and that of truncation."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.estimates import truncation
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Estimates, Form, Formula, Values
from cpgf_mpi.estimates.query import Points
from cpgf_mpi.estimates.samples import evaluated
from cpgf_mpi.stages.estimator import MomentEstimator

_SMALL_STEP = 1e-3
"""The share of each deviation over which a nonlinear formula is differentiated for its error."""


def estimates_at(
    points: Points,
    formula: Formula,
    estimator: MomentEstimator,
    bars: ErrorBars,
    tolerance: float | None,
) -> Estimates:
    """A formula's values and errors at some points.

    With a `tolerance`, a series that misses it may end softly. Without one, it is cut as asked.
    """
    found = Estimates.empty(formula.form.channels, len(points))
    for chosen, broadening, count in points.alike():
        series = _CutSeries(formula, estimator, bars, broadening, count)
        with np.errstate(all="ignore"):
            if tolerance is None:
                found.put(chosen, series.estimates(points.energy[chosen]))
            else:
                found.put(chosen, series.best_estimates(points.energy[chosen], tolerance))
    if not formula.divisor and not np.isfinite([found.value, found.error, found.truncation]).all():
        least = points.broadening.min()
        raise InputError(f"broadenings = {least:g} is too small to evaluate; raise it")
    return found


def of_the_mean(values: Values, points: Points, form: Form, bars: ErrorBars) -> Floats:
    """The size of some values for the mean record alone, with shape (channels, points)."""
    found = np.empty((form.channels, len(points)))
    for chosen, broadening, count in points.alike():
        with np.errstate(all="ignore"):
            some = values(bars.average.record[None], points.energy[chosen], broadening, count)
        found[:, chosen] = np.abs(some).reshape(form.channels, -1)
    return found


def estimates_of(
    values: Callable[[Floats], Floats], bars: ErrorBars, broadening: float
) -> Estimates:
    """The values and errors of a linear function of records, which has no series to truncate.

    `values` maps stacked records to the shape (records, channels, points).
    """
    found = evaluated(values, bars.average.record, bars.deviations(broadening))
    return Estimates(found[0], np.linalg.norm(found[1:], axis=0), np.zeros_like(found[0]))


def ratio(numerator: Floats, divisor: Floats) -> Floats:
    """The quotient, with NaN where the divisor is zero."""
    return np.asarray(numerator / np.where(divisor == 0, np.nan, divisor))


@dataclass(frozen=True)
class _CutSeries:
    """A formula on an estimator's moments, at one broadening and cut at one `count`."""

    formula: Formula
    estimator: MomentEstimator
    bars: ErrorBars
    broadening: float
    count: int

    def estimates(self, energies: Floats, fade: int = 0) -> Estimates:
        """The values and errors at some energies. The series ends softly over `fade` moments."""
        scale, mean = self.estimator.scale, self.bars.average.record
        left_out = truncation.shortfalls(scale, self.broadening, self.count)
        cut_short = (self._ending(mean, self.count - missing, fade) for missing in left_out)
        deviations = self.bars.deviations(self.broadening)
        whole = mean
        if fade:
            whole = self._ending(mean, self.count, fade)
            deviations = (self._ending(deviation, self.count, fade) for deviation in deviations)

        is_linear = self.formula.is_linear
        if not is_linear:
            deviations = (whole + _SMALL_STEP * deviation for deviation in deviations)

        def values(records: Floats) -> Floats:
            found = self.formula.values(records, energies, self.broadening, self.count)
            return found.reshape(len(records), self.formula.form.channels, len(energies))

        found = evaluated(values, whole, itertools.chain(cut_short, deviations))
        (value,), shorter, scatter = np.split(found, [1, 1 + len(left_out)])
        if not is_linear:
            scatter = (scatter - value) / _SMALL_STEP
        rates: Floats | float = scale.decay_rate(self.broadening)
        if not self.formula.spans_band:
            rates = scale.decay_rates(energies, self.broadening)
        error = np.linalg.norm(scatter, axis=0)
        return Estimates(value, error, truncation.tail(value, shorter, left_out, rates))

    def best_estimates(self, energies: Floats, tolerance: float) -> Estimates:
        """The `estimates`, with a soft end for values that miss the tolerance, where it helps."""
        found = self.estimates(energies)
        relative = self.formula.form.relative_truncation(found)
        misses = np.flatnonzero(relative > tolerance)
        if len(misses):
            fade = truncation.soft_length(self.estimator.scale, self.broadening, self.count)
            soft = self.estimates(energies[misses], fade)
            is_nearer = self.formula.form.relative_truncation(soft) < relative[misses]
            found.put(misses[is_nearer], soft.at(is_nearer))
        return found

    def _ending(self, record: Floats, end: int, fade: int) -> Floats:
        weights = truncation.window(self.estimator.moments, end, fade)
        return self.estimator.weighted(record, weights)
