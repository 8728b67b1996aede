"""The gaps near some Fermi energies, as the samples' own conductivity shows them.

Where there are no states, σ(E) is the Lorentzian tails of the bands, and grows as η².
"""

import math
from collections.abc import Callable

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.thermal import covering, fermi

_TAIL_GROWTH = 2.05, 2.6
"""The range of σ(2η) / σ(η) over which σ comes to count as Lorentzian tails.

The ratio is 1/2 in a metal, and 2 if states localise.
"""
_SIGHT, _FADE = 11, 5
"""How far from μ a gap counts, beside 2η, and the last stretch, over which it fades. In kT.

A window of the spectrum that is wide enough for a temperature holds that whole range.
"""


class Gaps:
    """The gaps within reach of some Fermi energies.

    `conductivity` gives σ at some energies for a broadening, and `thermal` is kT.
    """

    def __init__(
        self,
        conductivity: Callable[[Floats, float], Floats],
        energies: Floats,
        broadening: float,
        thermal: float,
    ) -> None:
        self._energies, self._thermal = energies, thermal
        self._sight = _SIGHT * thermal + 2 * broadening
        step = min(broadening, 2 * thermal) / 2
        centres = np.rint(energies / step).astype(np.int64)
        numbers = covering(centres, math.ceil(self._sight / step))
        self._nodes = np.multiply(numbers, step)
        # A signed quantity passes through zero, so its size is taken over some nodes.
        narrow, wide = (
            np.convolve(np.abs(conductivity(self._nodes, eta)), np.ones(3), "same") + 1e-100
            for eta in (broadening, 2 * broadening)
        )
        self._sizes = narrow
        self._tails = smooth_step(wide / narrow, *_TAIL_GROWTH)
        in_gaps = np.flatnonzero(self._tails)
        stretches = np.split(in_gaps, np.flatnonzero(np.diff(numbers[in_gaps]) > 1) + 1)
        self._middles = [self._nodes[one].mean() for one in stretches if len(one)]
        self._depths = [self._tails[one].max() for one in stretches if len(one)]

    @property
    def nearness(self) -> Floats:
        """How near a gap each energy is: 1 if a gap is within reach, and 0 if none is."""
        fading = self._sight - _FADE * self._thermal, self._sight
        return np.array(
            [
                np.max(self._tails * (1 - smooth_step(np.abs(self._nodes - energy), *fading)))
                for energy in self._energies
            ]
        )

    @property
    def tail_shares(self) -> Floats:
        """The share of the thermal average of σ that comes from the gaps, at each energy."""
        shares = []
        for energy in self._energies:
            filled = fermi(self._nodes - energy, self._thermal)
            weights = self._sizes * filled * (1 - filled)
            shares.append(weights @ self._tails / weights.sum())
        return np.array(shares)

    def cut(self, rows: Floats, columns: Floats) -> Floats:
        """A weight for each pair of these energies: 0 if a gap lies between them, and else 1."""
        cut = np.ones((len(rows), len(columns)))
        for middle, depth in zip(self._middles, self._depths, strict=True):
            below = fermi(rows - middle, self._thermal), fermi(columns - middle, self._thermal)
            cut *= 1 - depth + depth * (1 - np.subtract.outer(*below) ** 2) ** 2
        return cut


def smooth_step(values: Floats, low: float, high: float) -> Floats:
    """0 below `low` and 1 above `high`, joined smoothly."""
    x = np.clip((values - low) / (high - low), 0, 1)
    return np.asarray(x * x * (3 - 2 * x))
