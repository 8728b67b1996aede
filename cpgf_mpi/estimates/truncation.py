"""How far a value is from that of the whole series, judged from the moments at hand.

The error of a series that is cut at n is exp(-κn) times something that stays of one size, and may
oscillate. So the same series is cut a few times earlier, and what that changes is scaled down to
the real end.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.estimates.query import Points

_EARLIER = np.array([0.7, 1.0, 1.25, 1.6, 2.0])
"""How far before the end the trial cuts lie, in units of 1/κ.

Nearer cuts would take a ripple for a slow drift.
"""
MARGIN = 1.5
"""The safety factor on truncation errors.

Noise in the moments can make the terms beyond the end larger than the last ones before it.
"""
_FADE = 1.0
"""The length of a soft end, in units of 1/κ."""


def shortfalls(scale: Scale, broadening: float, count: int) -> NDArray[np.int64]:
    """How many moments each earlier cut leaves out.

    Their offsets differ, so that no ripple is in step with all.
    """
    unit = min(1 / scale.decay_rate(broadening), count / 4)
    wanted = np.ceil(_EARLIER * unit / 4).astype(np.int64) * 4 - np.arange(len(_EARLIER)) % 4
    return np.asarray(np.clip(wanted, 1, count - 1))


def tail(
    values: Floats, cut_short: Floats, left_out: NDArray[np.int64], rates: Floats | float
) -> Floats:
    """The size of the terms beyond the end.

    `cut_short` has the values without each number of moments `left_out`.
    """
    if not left_out.any():  # one moment cannot be cut shorter, and says nothing of the rest
        return np.abs(values)
    left_out = left_out.reshape(-1, *[1] * np.ndim(values))
    growth = np.expm1(np.minimum(rates * left_out, 500))
    return np.asarray(MARGIN * (np.abs(cut_short - values) / growth).max(axis=0))


def soft_length(scale: Scale, broadening: float, count: int) -> int:
    """The number of moments over which a soft end fades."""
    return math.ceil(min(_FADE / scale.decay_rate(broadening), count / 4))


def window(stored: int, end: int, fade: int) -> Floats:
    """Weights for `stored` moments that fall from 1 to 0 over the `fade` before the `end`.

    A sharp end rings with the states of the whole band, which swamps a value in a gap. A soft one
    does not.
    """
    left = np.clip((end - np.arange(stored)) / (fade + 1), 0, 1)
    return left - np.sin(2 * np.pi * left) / (2 * np.pi) if fade else left


def too_few_warnings(
    table: str, scale: Scale, points: Points, tolerance: float, factor: int
) -> list[Notice]:
    """A warning if the worst point's expected error, `factor` exp(-κN), exceeds the tolerance."""
    worst = np.argmin(np.arcsinh(points.broadening / scale.bound) * points.moments)
    broadening, count = float(points.broadening[worst]), int(points.moments[worst])
    needed = scale.moments_for(broadening, tolerance / factor)
    if count >= needed:
        return []
    error = min(factor * math.exp(-scale.decay_rate(broadening) * count), 1)
    return [
        Notice(
            "too-few-moments",
            f"{table}: {count} moments are too few for a broadening of {broadening:g} eV, so "
            f"values are not converged (truncation error up to about {100 * error:.2g}%); use "
            f"{table}.moments = {needed}, or a larger broadening",
            table,
            size=needed,
        )
    ]


def missed_warnings(
    table: str, scale: Scale, points: Points, tolerance: float, relative: Floats
) -> list[Notice]:
    """A warning if some values' `relative` truncation errors are above the tolerance.

    The reported errors err on the safe side, and a warning goes by the likely ones.
    """
    worst = relative.argmax()
    if relative[worst] / MARGIN <= tolerance:
        return []
    broadening = points.broadening[worst]
    more = math.log(2 * relative[worst] / tolerance) / scale.decay_rate(broadening)
    return [
        Notice(
            "not-converged",
            f"{table}: {np.sum(relative > tolerance)} value(s) may not be converged to the "
            f"tolerance of {100 * tolerance:.2g}%; the truncation error is up to about "
            f"{100 * relative[worst]:.3g}%, at {points.energy[worst]:g} eV and a broadening of "
            f"{broadening:g} eV; use {table}.moments = {points.moments[worst] + math.ceil(more)}",
            table,
            size=points.moments[worst] + more,
        )
    ]
