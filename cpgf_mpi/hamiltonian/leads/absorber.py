"""The absorber that stands for the rest of a lead, and the error that its reflections cause.

Its profile is Manolopoulos's, which rises smoothly from zero and diverges at the end. Each channel
is taken as a plain chain of the same speed, whose reflection is then found exactly.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.hamiltonian.leads.channels import Channels

_LENGTHS = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_STRENGTHS = (0.5, 1.0, 2.0, 4.0)
"""The strengths that are tried, in units of the one that suits the usual channel."""
_FREE_WORK, _CHEAP_WORK = 4e6, 6e7
"""The work of an exact trace, as cells² × orbitals × elements, up to which an absorber is always
lengthened; and up to which it is, for a single energy."""
_FREE_CELLS, _CHEAP_CELLS = 64, 256
_MARGIN = 3
"""The factor on the reflections of channels that are not really plain chains."""
_MOST_ENERGIES_MISSED = 0.1
_SHARE_OF_TOLERANCE = 0.45
"""Below √2/3, from which two leads could earn a warning if a third of their channels pass."""
_BINS_AN_E_FOLD = 16


@dataclass(frozen=True)
class Absorber:
    cells: int
    strength: float

    def damping(self, lags: Floats | float = 0.0) -> Floats:
        """a(x) by (cell, orbital), for orbitals that stand `lags` cells behind their cell's end."""
        u = np.maximum(np.arange(1, self.cells + 1)[:, None] - lags, 0) / (self.cells + 1)
        return np.asarray(self.strength / self.cells**2 * ((1 - u) ** -2 + (1 + u) ** -2 - 2))


class Reflections:
    """The reflections of a lead's `channels` at some `energies`, for any absorber."""

    def __init__(self, channels: Channels, scale: Scale, energies: Floats) -> None:
        self._modes, self._count = channels.modes, len(energies)
        self.channels = channels
        sines = np.sqrt(np.maximum(1 - ((energies - scale.centre) / scale.bound) ** 2, 1e-12))
        # A damping a acts as the potential -i a s sin θ, which the chain feels over its hopping.
        ratio = scale.bound * sines[self._modes.node] / np.maximum(self._modes.hopping, 1e-30)
        momentum = self._modes.momentum
        sizes = np.log(np.maximum([np.abs(momentum), ratio], 1e-30))
        bins = np.vstack([np.rint(_BINS_AN_E_FOLD * sizes), momentum.imag > 0]).astype(np.int64)
        keys = (bins[0] << 32) + (bins[1] << 1) + bins[2]
        _, first, self._bin = np.unique(keys, return_index=True, return_inverse=True)
        self._momentum, self._ratio = momentum[first], ratio[first]
        is_open = momentum.imag == 0
        self._usual_ratio = float(np.median(ratio[is_open])) if is_open.any() else 1.0

    def errors(self, absorber: Absorber) -> Floats:
        """How far the absorber may move the transmission of all channels, at each energy.

        A reflected wave interferes with those that the sample reflects, with any phase, and
        goes back and forth between two absorbers. A channel that is reflected whole is lost.
        """
        step = np.exp(1j * self._momentum)
        ratio = np.zeros_like(step)
        for damping in absorber.damping()[::-1]:
            ratio = 1 / (step + 1 / step - 1j * damping * self._ratio - ratio)
        with np.errstate(all="ignore"):
            squares = np.fmin(np.abs((ratio - step) / (1 / step - ratio)) ** 2, 1)
        total = np.bincount(self._modes.node, self._modes.weight * squares[self._bin], self._count)
        margin = 1 if self.channels.are_chains else _MARGIN
        return np.asarray(np.maximum(np.minimum(margin * np.sqrt(total) + 4 * total, 1), total))

    def absorber(
        self,
        averaged: Callable[[Floats], Floats],
        tolerance: float,
        work: float,
        cells: int | None,
    ) -> Absorber:
        """The shortest absorber that serves the asked values, or the best one of given `cells`.

        `averaged` makes those values from values at the energies. An energy that is very near a
        threshold would need any length, so a few may be left with a larger error. `work` is a
        cell's orbitals times its elements.
        """
        allowed = _SHARE_OF_TOLERANCE * tolerance * np.maximum(averaged(self.channels.counts), 1)

        @functools.cache
        def best(length: int) -> tuple[Absorber, float]:
            """The best absorber of a length, and the share of the values that it fails."""
            usual = 4 * (2 * math.pi / 2.62) ** 2 / self._usual_ratio
            options = [Absorber(length, float(f"{usual * one:.2g}")) for one in _STRENGTHS]
            excess = [averaged(self.errors(one)) / allowed for one in options]
            chosen = int(np.argmin([np.log1p(one).sum() for one in excess]))
            return options[chosen], float(np.mean(excess[chosen] > 1))

        if cells:
            return best(cells)[0]
        shortest, cheap = (
            max(
                one for one in _LENGTHS if one <= max(min(most, (limit / work) ** 0.5), _LENGTHS[0])
            )
            for most, limit in ((_FREE_CELLS, _FREE_WORK), (_CHEAP_CELLS, _CHEAP_WORK))
        )

        def is_enough(length: int) -> bool:
            if not (missed := best(length)[1]):
                return True
            if missed > best(max(length, cheap))[1]:
                return False
            excess = missed - _MOST_ENERGIES_MISSED
            return excess <= 0 or excess <= best(_LENGTHS[-1])[1]

        return best(next(one for one in _LENGTHS if one >= shortest and is_enough(one)))[0]
