"""The Fermi function, and averages over its slope."""

import math

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale

_REACH = 25
"""How far a thermal average reaches to either side, in units of kT."""


def fermi_width(thermal: float, broadening: float) -> float:
    """The width of the Fermi function in a series: kT, which is `thermal`, but no less than η/π.

    That limit keeps the poles of f at least η off the real axis, so the series of f converges as
    G's does.
    """
    return max(thermal, broadening / math.pi)


def fermi(excess: Floats, width: float) -> Floats:
    """The occupation of states that lie `excess` above the Fermi energy."""
    return np.asarray(np.exp(-np.logaddexp(0, excess / width)))


def filling_moment(excess: Floats, thermal: float, broadening: float, power: int) -> Floats:
    """∫ (-∂f/∂E) (E - μ)^power dE over the E at which a level `excess` above μ is filled.

    Below kT = η/π it goes over into Sommerfeld's expansion of the Fermi function of that width.
    """
    from scipy import special  # slow to import

    width = fermi_width(thermal, broadening)
    filled, share = fermi(excess, width), (thermal / width) ** 2
    if not power:
        return filled
    x = np.abs(excess) / width
    above, logarithm = fermi(x, 1.0), np.log1p(np.exp(-x))
    if power == 1:
        whole, cold = (x * above + logarithm) / width, above * (1 - above) / width
    else:
        tail = x**2 * above + 2 * x * logarithm - 2 * special.spence(1 + np.exp(-x))
        whole, cold = np.where(excess > 0, tail, np.pi**2 / 3 - tail), filled
    return np.asarray(thermal**2 * (share * whole + (1 - share) * np.pi**2 / 3 * cold))


def hidden_heat(excess: Floats, thermal: float, broadening: float) -> Floats:
    """An estimate of the error in the occupation where η/π stands in for a lower kT.

    That error grows as the square of the width, so doubling the square shows its size.
    """
    width = fermi_width(thermal, broadening)
    change = fermi(excess, math.sqrt(2) * width) - fermi(excess, width)
    return (1 - (thermal / width) ** 2) * change


class ThermalAverage:
    """Averages over -∂f/∂E around some `energies`, of a function that is known at the `nodes`.

    The trapezoid rule converges exponentially once its step resolves both η and kT.
    """

    def __init__(self, scale: Scale, energies: Floats, broadening: float, thermal: float) -> None:
        self._energies, self._thermal = energies, thermal
        self._step = min(broadening / 3, thermal / 1.5)
        beyond_band = 4 * scale.bound + np.ptp(np.r_[energies, scale.centre])
        self._reach = math.ceil(min(_REACH * thermal, beyond_band) / self._step)
        centres = np.rint(energies / self._step).astype(np.int64)
        numbers = covering(centres, self._reach)
        self._firsts = np.searchsorted(numbers, centres - self._reach)
        self.nodes = np.multiply(numbers, self._step)

    def of(self, values: Floats, power: int = 0) -> Floats:
        """∫ (-∂f/∂E) (E - μ)^power · values dE, with the nodes and then μ on the last axis."""
        averages = np.empty((*values.shape[:-1], len(self._energies)))
        for index, first in enumerate(self._firsts):
            window = slice(first, first + 2 * self._reach + 1)
            excess = self.nodes[window] - self._energies[index]
            slope = fermi(excess, self._thermal) * fermi(-excess, self._thermal) / self._thermal
            averages[..., index] = values[..., window] @ (self._step * slope * excess**power)
        return averages


def covering(centres: NDArray[np.int64], reach: int) -> NDArray[np.int64]:
    """The sorted integers within `reach` of any centre."""
    centres = np.unique(centres)
    after_previous = np.r_[centres[0] - reach, centres[:-1] + reach + 1]
    starts = np.maximum(centres - reach, after_previous)
    return np.concatenate(list(map(np.arange, starts, centres + reach + 1)))
