"""The lifetime of a curve that decays, with or without precession, by least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats

_OVERSHOOT = 0.1
"""A curve that falls this far below zero precesses."""
_LEAST_DECAY = 0.1
"""The last time must be at least this share of the lifetime, or the decay is not seen."""
_LATEST_START = 3
"""The first time may be at most this many lifetimes, or the decay is over."""
_TIMES_FOR_AN_AMPLITUDE = 3
"""With fewer times than this, the curve's value of 1 at t = 0 is fitted too."""
_TIMES_FOR_PRECESSION = 6


@dataclass(frozen=True)
class Decay:
    """A fit of A exp(-t/τ), or of A exp(-t/τ) cos(ωt + φ). Its lifetime is NaN if it has failed."""

    lifetime: float
    slopes: Floats
    """The derivative of the lifetime by each value of the curve."""
    misfit: float = 0.0
    """The root mean square of the residuals."""

    @property
    def error(self) -> float:
        """The lifetime's standard error, from the residuals alone."""
        return float(self.misfit * np.linalg.norm(self.slopes))


def fit_decay(times: Floats, values: Floats) -> Decay:
    """Fit a curve that starts at 1. Its amplitude is free, which lets it begin in another way."""
    from scipy import optimize  # slow to import

    failed, given = Decay(np.nan, np.zeros(len(times))), len(times)
    precesses = values.min() < -_OVERSHOOT
    if not np.isfinite(values).all() or (precesses and given < _TIMES_FOR_PRECESSION):
        return failed
    earliest, latest = times[0], times[-1]
    if given < _TIMES_FOR_AN_AMPLITUDE:
        times, values = np.r_[times, 0], np.r_[values, 1]
    scaled = times / latest

    def shapes(rate: float, frequency: float = 0.0) -> Floats:
        waves = [np.cos(frequency * scaled), np.sin(frequency * scaled)][: 1 + precesses]
        return np.transpose(np.exp(-rate * scaled) * waves)

    def start_at(nonlinear: tuple[float, ...]) -> Floats:
        return np.append(nonlinear, np.linalg.lstsq(shapes(*nonlinear), values)[0])

    def residuals(parameters: Floats) -> Floats:
        nonlinear, amplitudes = np.split(parameters, 2)
        return np.asarray(shapes(*nonlinear) @ amplitudes - values)

    fastest = _LATEST_START * latest / earliest
    rates = np.geomspace(_LEAST_DECAY, fastest, 12)
    frequencies = np.linspace(0, np.pi * given, min(4 * given, 400))[1:]
    guesses: Any = (
        [(rate, one) for rate in rates for one in frequencies] if precesses else zip(rates)
    )
    start = min(map(start_at, guesses), key=lambda one: float(np.linalg.norm(residuals(one))))
    found = optimize.least_squares(residuals, start, xtol=1e-12, ftol=1e-12, gtol=1e-14)
    rate = found.x[0]
    if not _LEAST_DECAY <= rate <= fastest:
        return failed
    slopes = -latest / rate**2 * np.linalg.pinv(found.jac)[0, :given]
    freedom = max(len(times) - len(start), 1)
    return Decay(latest / rate, slopes, float(np.linalg.norm(found.fun) / freedom**0.5))
