"""How much a formula can change along a short step, anywhere in a box.

The difference of its ranges at the step's two ends would be as wide as the box. By the mean value
theorem the change lies in the range of the slope along the step, which is narrow.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.formula import Formula, over_boxes
from cpgf_mpi.profiles.intervals import UNKNOWN, Interval, either, exactly

_DERIVATIVES = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1 / b", "-a / b**2"),
    "**": ("b * a**(b - 1)", "log(a) * a**b"),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + tan(a)**2",),
    "exp": ("exp(a)",),
    "log": ("1 / a",),
    "log10": ("1 / (a * log(10))",),
    "sqrt": ("0.5 / sqrt(a)",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)**2",),
    "asin": ("1 / sqrt(1 - a**2)",),
    "acos": ("-1 / sqrt(1 - a**2)",),
    "atan": ("1 / (1 + a**2)",),
    "abs": ("sign(a)",),
    "hypot": ("a / hypot(a, b)", "b / hypot(a, b)"),
    "min": ("a <= b", "b <= a"),
    "max": ("a >= b", "b >= a"),
    # 0 / f is unknown in a box where f may be zero, which is where these three jump.
    "%": ("1 + 0 / (a % b)", "0 / (a % b) - floor(a / b)"),
    "atan2": (
        "b / (a**2 + b**2) + 0 / max(abs(a), b)",
        "0 / max(abs(a), b) - a / (a**2 + b**2)",
    ),
    "where": ("0 / a", "a != 0", "a == 0"),
}
"""The derivatives of each operation by its arguments a, b and c.

Operations that are left out are flat between jumps.
"""


class _Sloped(NamedTuple):
    value: Interval
    slope: Interval


def largest_change(formula: Formula, box: Sequence[Interval], step: Sequence[Any]) -> Interval:
    """A range that holds f(r + step) - f(r) for every step that lies in a box."""
    variables = [_Sloped(side, exactly(part)) for side, part in zip(box, step, strict=True)]
    with np.errstate(all="ignore"):
        value, slope = formula.folded(variables, _constant, _chained)
        is_finite = np.isfinite(value.high - value.low) & np.ones(np.shape(box[0].low), bool)
    return either(is_finite, slope, UNKNOWN)


def _constant(number: float) -> _Sloped:
    return _Sloped(intervals.exactly_number(number), intervals.exactly_number(0))


def _chained(operation: str, arguments: list[_Sloped]) -> _Sloped:
    values = [argument.value for argument in arguments]
    value, slope = over_boxes(operation, values), exactly(0.0)
    if operation not in _DERIVATIVES:
        return _Sloped(value, either(value.low == value.high, slope, UNKNOWN))
    for text, argument in zip(_DERIVATIVES[operation], arguments, strict=True):
        derivative = _parsed(text).over(*values)
        vanishes = _is_zero(derivative) | _is_zero(argument.slope)
        term = either(vanishes, exactly(0.0), intervals.multiply(derivative, argument.slope))
        slope = intervals.add(slope, term)
    return _Sloped(value, slope)


def _is_zero(interval: Interval) -> Any:
    return (interval.low == 0) & (interval.high == 0)


@functools.cache
def _parsed(text: str) -> Formula:
    return Formula(text, ("a", "b", "c"))
