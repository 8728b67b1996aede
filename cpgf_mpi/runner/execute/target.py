"""How many realisations a `target_error` needs.

Every decision rests on the finished samples alone, so it is the same on any ranks and after a
restart.
"""

import logging
import math

import numpy as np

from cpgf_mpi.base.notices import MISSED_TARGET, Notice
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES
from cpgf_mpi.results.result import Case
from cpgf_mpi.runner.layout.work import Task

log = logging.getLogger("cpgf_mpi")

_RISK = 0.05
"""The probability that the true error exceeds what `_margin` allows for."""


def first_count(case: Case, tasks: list[Task]) -> int:
    """The number of realisations to run before the error is first looked at."""
    cap = case.job.run.max_realisations
    has_blocks = all(task.slabs > 1 for task in tasks)
    if cap is None or has_blocks:
        return case.realisations
    return max(case.realisations, min(ENOUGH_SAMPLES, cap))


def wants_more(case: Case) -> bool:
    """Raise the number of realisations if the target needs it, and return whether it was raised.

    An error bar from few samples is often small by chance, and stopping just then would make the
    bars too small on average. So a run stops only when its error is below the target by a margin.
    """
    target, cap = case.job.run.target_error, case.job.run.max_realisations
    assert target and cap  # noqa: PT018
    case.forget_missed_target()
    errors = [_relative_error(case, table) for table in case.measurements]
    worst = max(error for error, _ in errors)
    if all(error * _margin(freedom) <= target for error, freedom in errors):
        return False
    if math.isinf(worst):  # there is no error bar to go by yet
        needed = max(ENOUGH_SAMPLES, case.realisations + 1)
    else:
        margin = _margin(min(freedom for _, freedom in errors))
        needed = math.ceil(case.realisations * (worst * margin / target) ** 2)
    if case.realisations < cap:
        case.realisations = min(needed, max(3 * case.realisations, ENOUGH_SAMPLES), cap)
        log.info(
            f"the largest error is {_in_words(worst)}; going on to {case.realisations} realisations"
        )
        return True
    if worst > target:
        case.warnings.append(
            Notice(
                MISSED_TARGET,
                f"the target error of {100 * target:.2g}% was not reached: the largest is "
                f"{_in_words(worst)} after {cap} realisations; raise run.max_realisations to about "
                f"{needed:.2g} and run again",
                size=needed,
            )
        )
        log.warning(case.warnings[-1])
    return False


def _relative_error(case: Case, table: str) -> tuple[float, int]:
    """The largest relative error of a table's curve, and the degrees of freedom behind it."""
    curve = case.curve(table)
    measurement = case.measurements[table]
    fewest = min(ENOUGH_SAMPLES, case.job.run.max_realisations or 0)
    is_too_early = curve.error_source != "spatial blocks" and case.realisations < fewest
    if curve.error is None or is_too_early:
        return math.inf, 1
    least = curve.broadening.min()
    bars = ErrorBars.of(case.job.ensemble, measurement.estimator, measurement.samples, least)
    relative = np.abs(curve.error) / np.maximum(np.abs(curve.value), max(curve.floor, 1e-100))
    return float(np.nan_to_num(relative).max()), bars.freedom(least)


def _margin(freedom: int) -> float:
    """How much larger than an error bar the true error may well be, by the quantile of χ²."""
    from scipy import special  # slow to import

    freedom = max(freedom, 2)
    return math.sqrt(freedom / special.chdtri(freedom, 1 - _RISK))


def _in_words(error: float) -> str:
    return "unknown" if math.isinf(error) else f"{100 * error:.2g}%"
