"""A few Chebyshev series that span the Green functions of a window of the spectrum.

The series of G(z) is ρⁿ but for a factor, with ρ inside the unit circle. Projecting it on the
series of some *poles* ρ_j leaves exactly the share Π_j |ρ - ρ_j| / |1 - ρ_j* ρ| of its norm. That
product is largest on the rim of a region. So poles are put where it is largest, one after another,
until it is small along the whole rim.

The poles' series are taken as far as the outputs of the `segments` hold them, and made orthonormal
in their order. So the poles and the segments, which a result stores, fix the basis on any machine.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.stages.segments import OUTPUTS, Segment, orthonormal, segments_for

MARGIN = 2.0
"""How far the region reaches beyond the window, in units of η: the Fermi function's width."""

_HIGHEST = 4.0
"""The height of the region above the real axis, in spectral bounds.

Further from the axis G is so smooth that it needs no more poles.
"""
_CANDIDATES_A_POLE = 8
_TILT = 1e-6
"""A bias that breaks the ties of a symmetric window.

Rounding would break them differently on each machine.
"""
_DIGITS = 8
_DAMPING = 1e-3
"""The share of the accuracy below which a direction is damped, and not made of rounding errors."""


class Accuracy(NamedTuple):
    """The shares of a Green function's series that the poles and the segments may miss."""

    poles: float
    segments: float


@dataclass(frozen=True)
class Region:
    """The complex energies above the window from `low` to `high`, from η = `least` up, in eV."""

    low: float
    high: float
    least: float
    widest: float
    """The η up to which the region's margin beside the window grows with η."""

    def rim(self, top: float, step: float) -> NDArray[np.complex128]:
        """Points on the region's boundary, at most about `step` times their height apart."""
        top = max(top, 2 * self.widest)
        count = math.ceil(MARGIN * math.log(top / self.least) / step)
        heights = np.geomspace(self.least, top, count)[1:]
        margins = MARGIN * np.minimum(heights, self.widest)
        start, stop = self.low - MARGIN * self.least, self.high + MARGIN * self.least
        floor = np.linspace(start, stop, math.ceil((stop - start) / (step * self.least)) + 1)
        return np.concatenate(
            [
                floor + 1j * self.least,
                self.low - margins + 1j * heights,
                self.high + margins + 1j * heights,
            ]
        )


@dataclass(frozen=True)
class Basis:
    """A set of `rank` series over the orders n = Pk + p, for each p of the P `parities`."""

    parities: int
    accuracy: float
    """The largest share of a Green function's series that the poles may miss."""
    poles: tuple[tuple[float, float], ...]
    """Each pole's (κ, φ), which gives the two series exp(-κk) cos(φk) and exp(-κk) sin(φk)."""
    segments: tuple[Segment, ...]

    @property
    def rank(self) -> int:
        return 2 * len(self.poles)

    @functools.cached_property
    def side(self) -> int:
        """The number of values of k."""
        return sum(segment.length for segment in self.segments)

    @property
    def outputs(self) -> int:
        """The number of outputs of all segments together."""
        return OUTPUTS * len(self.segments)

    @property
    def bytes(self) -> int:
        """The memory of `mixing`, and of the copies that are needed to make one parity of it."""
        return 8 * (self.parities + 4) * (self.outputs + self.rank) * self.rank

    @property
    def spans(self) -> list[range]:
        """The values of k in each segment."""
        ends = itertools.accumulate((segment.length for segment in self.segments), initial=0)
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    @property
    def mixing(self) -> Floats:
        """The series as sums of the segments' outputs, with shape (parities, outputs, rank)."""
        return _mixing(self)

    @property
    def series(self) -> Floats:
        """The series as orthonormal columns, with shape (parities, side, rank)."""
        return _series(self)


@functools.lru_cache(maxsize=16)
def spanning_basis(
    region: Region, scale: Scale, parities: int, side: int, accuracy: Accuracy, most: int
) -> Basis | None:
    """The basis for a region, or None if its rank would exceed `most` or the orders are too few."""
    spacing = 2 * math.pi / math.log(2 / accuracy.poles)  # along the floor, in units of η
    if region.high - region.low > spacing * region.least * parities * side:
        return None
    if region.least * parities * side < scale.bound:  # the series are far from their end
        return None
    rim = region.rim(_HIGHEST * scale.bound, spacing / _CANDIDATES_A_POLE)
    rates, angles = _as_poles(rim, scale, parities)
    points = np.exp(-rates + 1j * angles)
    missed = 1 + _TILT * np.linspace(0, 1, len(points))
    poles: list[tuple[float, float]] = []
    while missed.max() > accuracy.poles:
        if 2 * (len(poles) + 1) > most:
            return None
        worst = missed.argmax()
        poles.append((_rounded(rates[worst]), round(float(angles[worst]), _DIGITS)))
        for pole in (points[worst], points[worst].conj()):
            missed *= np.abs((points - pole) / (1 - pole.conj() * points))

    floor = angles[rim.imag == region.least]
    carrier = round(float(floor.min() + floor.max()) / 2, _DIGITS)
    segments = segments_for(rates, angles, carrier, side, accuracy.segments)
    return Basis(parities, accuracy.poles, tuple(poles), segments)


def _as_poles(
    energies: NDArray[np.complex128], scale: Scale, parities: int
) -> tuple[Floats, Floats]:
    """The κ and φ of some complex energies. φ avoids 0 and π, where the sine would vanish."""
    exponents = parities * np.arccosh((energies - scale.centre) / scale.bound)
    rates = exponents.real
    angles = np.abs(np.angle(np.exp(1j * exponents.imag)))
    clearance = 0.01 * np.minimum(rates, 1)
    return rates, np.clip(angles, clearance, np.pi - clearance)


def _rounded(number: float) -> float:
    """Round a number, so that machines whose last digits differ make estimators that can merge."""
    return float(f"{number:.{_DIGITS}g}")


@functools.lru_cache(maxsize=1)
def _mixing(basis: Basis) -> Floats:
    mixing = np.empty((basis.parities, basis.outputs, basis.rank))
    damping = _DAMPING * basis.accuracy * np.eye(basis.rank)
    for parity in range(basis.parities):
        pieces = zip(basis.segments, basis.spans, strict=True)
        summed = np.vstack([one.weights.T @ _pole_series(basis, parity, k) for one, k in pieces])
        summed /= np.linalg.norm(summed, axis=0)
        mixing[parity] = orthonormal(np.vstack([summed, damping]))[: basis.outputs]
    return mixing


@functools.lru_cache(maxsize=1)
def _series(basis: Basis) -> Floats:
    series = np.empty((basis.parities, basis.side, basis.rank))
    mixings = np.split(basis.mixing, len(basis.segments), axis=1)
    for segment, span, mixing in zip(basis.segments, basis.spans, mixings, strict=True):
        series[:, span.start : span.stop] = segment.weights @ mixing
    return series


def _pole_series(basis: Basis, parity: int, span: range) -> Floats:
    """The poles' series at the values of k in `span`, with shape (len(span), rank)."""
    rates, angles = np.transpose(basis.poles)
    powers = np.exp(np.array(span)[:, None] * (1j * angles - rates))
    if parity == span.start == 0:
        powers[0] /= 2  # as T_0 has half the weight in any Chebyshev series
    return np.asarray(powers.view(float))
