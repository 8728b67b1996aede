"""Chebyshev expansions of functions of H: rescaling, coefficients and truncation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpgf_mpi.base.arrays import Floats

Kernel = Literal["jackson", "lorentz"]

_TERMS_AT_ONCE = 1 << 21

PADDING = 1.005
"""The spectrum is kept this far inside [-1, 1]. At exactly ±1, rounding the hopping to single
precision is enough to push a clean lattice's band edge outside, where T_n grows exponentially."""


@dataclass(frozen=True)
class Scale:
    """The map h = (H - centre) / bound, in eV, that puts the spectrum inside [-1, 1]."""

    centre: float
    bound: float

    @classmethod
    def between(cls, low: float, high: float) -> "Scale":
        """The scale with these `ends`. It is rounded, so that a scale's own ends give it back."""
        digits = 12 - math.floor(math.log10(max(abs(low), abs(high))))
        return cls(round((high + low) / 2, digits) + 0.0, round((high - low) / 2, digits))

    @property
    def ends(self) -> tuple[float, float]:
        return self.centre - self.bound, self.centre + self.bound

    def moments_for(self, broadening: float, tolerance: float) -> int:
        """The number of moments that takes the Green function's coefficients below `tolerance`."""
        return max(2, math.ceil(min(math.log(1 / tolerance) / self.decay_rate(broadening), 1e30)))

    def decay_rate(self, broadening: float) -> float:
        """κ in |g_n| ∝ exp(-κn) at the band centre, where the decay is slowest."""
        return max(math.asinh(broadening / self.bound), 1e-300)

    def decay_rates(self, energies: Floats, broadening: float) -> Floats:
        """The decay rate κ of the Green function's coefficients at each energy."""
        z = (energies + 1j * broadening - self.centre) / self.bound
        return np.asarray(np.maximum(np.arccosh(z).real, self.decay_rate(broadening)))

    def green(self, energies: ArrayLike, broadening: float, count: int) -> NDArray[np.complex128]:
        """g_n in 1 / (E + iη - H) = Σ g_n T_n(h), in 1/eV, with shape (energies, count).

        With z the rescaled E + iη: g_n = (2 - δ_n0) (z - √(z² - 1))ⁿ / (W √(z² - 1)).
        """
        z = (np.atleast_1d(energies) + 1j * broadening - self.centre) / self.bound
        # The branch that decays, inside the band and outside.
        root = np.sqrt(z - 1) * np.sqrt(z + 1)
        terms = np.empty((len(z), count), complex)
        terms[:, 0] = 2 / (self.bound * root)
        terms[:, 1:] = (1 / (z + root))[:, None]
        np.cumprod(terms, axis=1, out=terms)
        terms[:, 0] /= 2
        return terms

    def lorentzian(self, energies: ArrayLike, broadening: float, count: int) -> Floats:
        """The coefficients of A = -Im G = η / ((E - H)² + η²), with shape (energies, count)."""
        return -self.green(energies, broadening, count).imag

    def sqrt_lorentzian(self, energy: float, broadening: float, count: int) -> Floats:
        """The coefficients of √A, with shape (count,)."""
        # The transform folds coefficient 2·nodes - n onto n; with these nodes it is below rounding.
        nodes = count + min(self.moments_for(broadening, 1e-9), 1 << 24)
        return self.expand(
            lambda e: np.sqrt(broadening / ((energy - e) ** 2 + broadening**2)), count, nodes
        )

    def expand(self, function: Callable[[Floats], Floats], count: int, nodes: int) -> Floats:
        """The first `count` coefficients of a function of energy, from at least `nodes` samples."""
        from scipy import fft  # slow to import, and a DOS never needs it

        nodes = fft.next_fast_len(nodes)
        coefficients: Floats = fft.dct(function(self.nodes(nodes)))[:count] / nodes
        coefficients[0] /= 2
        return coefficients

    def nodes(self, count: int) -> Floats:
        """The energies of Chebyshev's nodes, on which a cosine transform puts a trace's weight."""
        return self.centre + self.bound * np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def on_nodes(self, moments: Floats, reach: int) -> tuple[Floats, Floats]:
        """Energies and weights whose sums give the trace of a function with about `reach` terms."""
        from scipy import fft  # slow to import

        size = fft.next_fast_len(2 * moments.shape[-1] + reach)
        return self.nodes(size), fft.dct(moments, type=3, n=size) / size

    def gaussian_density(self, moments: Floats, energies: Floats, broadening: float) -> Floats:
        """The density of states, broadened by a Gaussian whose half-width at half maximum is η."""
        deviation = broadening / math.sqrt(2 * math.log(2))
        nodes, weights = self.on_nodes(moments, min(math.ceil(8 * self.bound / deviation), 1 << 22))
        pieces = min(1 + len(energies) * len(nodes) // _TERMS_AT_ONCE, len(energies))
        values = [
            weights @ np.exp(-(((nodes[:, None] - some) / deviation) ** 2) / 2)
            for some in np.array_split(energies, pieces)
        ]
        return np.concatenate(values, axis=-1) / (deviation * math.sqrt(2 * math.pi))

    def density(
        self, moments: Floats, energies: Floats, broadening: float, kernel: Kernel | None
    ) -> Floats:
        """<A> / π in 1/eV, or with a `kernel` <δ(E - H)>, from moments <T_n> on the last axis."""
        count, values = moments.shape[-1], []
        for some in np.array_split(
            energies, min(1 + len(energies) * count // _TERMS_AT_ONCE, len(energies))
        ):
            if kernel:
                values.append(moments @ self.damped_delta(some, kernel, count, broadening).T)
            else:
                values.append(moments @ self.lorentzian(some, broadening, count).T / np.pi)
        return np.concatenate(values, axis=-1)

    def damped_delta(
        self, energies: ArrayLike, kernel: Kernel, count: int, broadening: float
    ) -> Floats:
        """The kernel polynomial method's coefficients of δ(E - H), with shape (energies, count).

        The Lorentz kernel takes λ = Nη/W. The Jackson kernel's width is πW/N, whatever η is.
        """
        n = np.arange(count)
        if kernel == "jackson":
            damping = jackson(count)
        else:
            rate = broadening / self.bound  # sinh(λ(1 - n/N)) / sinh(λ), without overflow
            damping = (
                np.exp(-rate * n) * np.expm1(-2 * rate * (count - n)) / np.expm1(-2 * rate * count)
            )
        x = (np.atleast_1d(energies) - self.centre) / self.bound
        inside = np.abs(x) < 1
        angle = np.arccos(np.where(inside, x, 0))[:, None]
        terms = (2 - (n == 0)) * damping * np.cos(n * angle) / (np.pi * self.bound * np.sin(angle))
        return np.where(inside[:, None], terms, 0.0)


def doubled(sums: Floats, count: int) -> Floats:
    """`count` moments <r|T_n|r> from half as many steps.

    With r_n = T_n r, row n of `sums` is norms[n] = <r_n|r_n> and overlaps[n] = <r_n|r_n-1>:
    μ_2n = 2 norms[n] - μ_0 and μ_2n-1 = 2 overlaps[n] - μ_1.
    """
    norms, overlaps = sums.T
    moments = np.empty(2 * len(norms) - 1)
    moments[0::2] = 2 * norms - norms[0]
    moments[1::2] = 2 * overlaps[1:] - overlaps[1:2]
    return moments[:count]


def jackson(count: int) -> Floats:
    """The first `count` Fourier coefficients of Jackson's kernel, which is nowhere negative.

    All further coefficients are zero.
    """
    n, step = np.arange(count), np.pi / (count + 1)
    return np.asarray(
        ((count - n + 1) * np.cos(step * n) + np.sin(step * n) / np.tan(step)) / (count + 1)
    )
