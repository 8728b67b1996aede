"""The waves on the leads' cuts at all energies, and the currents that they carry."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats


def fade(steps: range, since: int, until: int) -> Floats:
    """The weight of v[n] in a series that is whole up to `since`, and ends softly at `until`."""
    shares = (np.arange(steps.start, steps.stop) - since) / (until - since)
    return np.asarray(np.cos(np.pi / 2 * shares) ** 2)


class Series:
    """The sums Σ exp(-inθ) v[n] on some places, whole and faded, with shape (places, nodes)."""

    def __init__(self, angles: Floats, places: int, most_steps: int, dtype: Any) -> None:
        self._angles = angles
        complex_dtype = np.result_type(dtype, np.complex64)
        self.whole, self.faded = np.zeros((2, places, len(angles)), complex_dtype)
        turns = np.exp(-1j * np.outer(np.arange(most_steps), angles))
        self._turns = turns.astype(complex_dtype)

    def add(self, first: int, seen: NDArray[Any], weights: Floats) -> None:
        """Add v[first] and the vectors after it, which are the rows of `seen`."""
        turns = self._turns[: len(seen)] * np.exp(-1j * first * self._angles).astype(
            self.whole.dtype
        )
        faded = turns * weights[:, None].astype(seen.dtype)
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            for total, factors in ((self.whole, turns), (self.faded, faded)):
                np.add(total, (seen.T @ factors.view(seen.dtype)).view(total.dtype), out=total)


class Cut(NamedTuple):
    """A cut through a lead, whose two sides are these rows of the waves."""

    inner: slice
    outer: slice
    bonds: Any
    """<inner| H |outer>, as a sparse array."""

    def current(self, wave: NDArray[Any]) -> Floats:
        """A wave's current out of the sample, at each node."""
        products = wave[self.inner].conj() * (self.bonds @ wave[self.outer])
        return np.asarray(-2 * products.imag.sum(axis=0))

    def gross_current(self, wave: NDArray[Any]) -> Floats:
        """The sum of the sizes of the terms in `current`, which sets its rounding error."""
        products = np.abs(wave[self.inner]) * (abs(self.bonds) @ np.abs(wave[self.outer]))
        return np.asarray(2 * products.sum(axis=0))
