"""Interval arithmetic: the range of a formula over a whole box, without visiting its sites.

Every rule may err towards too wide a range, and never towards too narrow a one. NaN at either end
means that the value may be undefined somewhere in the box. All rules work on arrays of boxes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    low: Any
    high: Any


UNKNOWN = Interval(np.nan, np.nan)


def exactly(value: Any) -> Interval:
    return Interval(value, value)


def exactly_number(number: float) -> Interval:
    """One number as an interval of numpy floats.

    Those give NaN or infinity where Python's floats would raise an error.
    """
    return exactly(np.float64(number))


def either(is_first: Any, first: Interval, second: Interval) -> Interval:
    """`first` in the boxes where `is_first`, and `second` in the others."""
    low = np.where(is_first, first.low, second.low)
    return Interval(low, np.where(is_first, first.high, second.high))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))


def _between(one: Any, other: Any) -> Interval:
    return hull(exactly(one), exactly(other))


def holds(a: Interval, value: float) -> Any:
    return (a.low <= value) & (value <= a.high)


def monotonic(function: Callable[..., Any]) -> Callable[..., Interval]:
    """The rule for a function that only rises with all its arguments, or only falls."""

    def rule(*arguments: Interval) -> Interval:
        lows, highs = zip(*arguments, strict=True)
        return _between(function(*lows), function(*highs))

    return rule


def of_sizes(function: Callable[..., Any]) -> Callable[..., Interval]:
    """The rule for a function that rises with the absolute values of its arguments."""
    return lambda *arguments: monotonic(function)(*map(absolute, arguments))


def add(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def subtract(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


def _at_corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    left = _between(function(a.low, b.low), function(a.low, b.high))
    return hull(left, _between(function(a.high, b.low), function(a.high, b.high)))


def multiply(a: Interval, b: Interval) -> Interval:
    return _at_corners(np.multiply, a, b)


def divide(a: Interval, b: Interval) -> Interval:
    return either(holds(b, 0), UNKNOWN, _at_corners(np.divide, a, b))


def absolute(a: Interval) -> Interval:
    ends = _between(np.abs(a.low), np.abs(a.high))
    return Interval(np.where(holds(a, 0), 0.0, ends.low), ends.high)


def power(a: Interval, b: Interval) -> Interval:
    ends = _at_corners(np.power, a, b)
    through_zero = either(b.low >= 0, hull(ends, exactly(0.0)), UNKNOWN)
    found = either(holds(a, 0), through_zero, ends)
    return either((a.low < 0) & (b.low != b.high), UNKNOWN, found)


def remainder(a: Interval, b: Interval) -> Interval:
    is_one_period = np.floor_divide(a.low, b.low) == np.floor_divide(a.high, b.low)
    within = _between(np.mod(a.low, b.low), np.mod(a.high, b.low))
    found = either(is_one_period & (b.low == b.high), within, hull(b, exactly(0.0)))
    return either(holds(b, 0) | ~np.isfinite(a.high - a.low), UNKNOWN, found)


def _passes(a: Interval, angle: float, period: float) -> Any:
    """Whether the interval holds `angle` plus some multiple of `period`."""
    return np.floor((a.high - angle) / period) >= np.ceil((a.low - angle) / period)


def cos(a: Interval) -> Interval:
    ends = _between(np.cos(a.low), np.cos(a.high))
    low = np.where(_passes(a, np.pi, 2 * np.pi), -1.0, ends.low)
    high = np.where(_passes(a, 0, 2 * np.pi), 1.0, ends.high)
    return either(np.isnan(ends.low), UNKNOWN, Interval(low, high))


def sin(a: Interval) -> Interval:
    return cos(subtract(a, exactly(np.pi / 2)))


def tan(a: Interval) -> Interval:
    return either(_passes(a, np.pi / 2, np.pi), UNKNOWN, monotonic(np.tan)(a))


def atan2(y: Interval, x: Interval) -> Interval:
    ends = _at_corners(np.arctan2, y, x)
    meets_cut = holds(y, 0) & (x.low <= 0) & ~np.isnan(ends.low)
    return either(meets_cut, Interval(-np.pi, np.pi), ends)


def where(condition: Interval, a: Interval, b: Interval) -> Interval:
    size = absolute(condition)
    found = either(size.low > 0, a, either(size.high == 0, b, hull(a, b)))
    return either(np.isfinite(size.high), found, UNKNOWN)
