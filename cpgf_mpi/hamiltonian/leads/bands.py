"""The bands of a lead, on a mesh in k that is fine wherever a band turns near an asked energy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.lattices.hoppings import Hoppings

_MOST_WORK = 3e9
"""The most work for all of a lead's bands, in orbitals² × (bandwidth + 4). It takes seconds."""
_MESHES = (288, 72, 36)
"""The numbers of points to start from. Each mesh holds k = 0, 2π/3 and π."""
_WORK_OF_A_MESH = 2e7
_POINTS_AFFORDED = 100
"""The points in k that a lead must afford, with those of the refinements."""
_FINEST = 2e-4
"""The least spacing in k, in radians."""
_FLAT = 1e-10
"""Levels within this share of the spectrum's width count as equal."""
_KINK = 0.95
"""A band whose slope at a turn is this share of that further on does not level off."""


@dataclass(frozen=True, eq=False)
class LeadBands:
    """The sorted levels of a lead, round the whole zone."""

    k: Floats
    """Rising momenta from 0 up to 2π."""
    levels: Floats
    """The levels in eV, with shape (momenta, bands)."""
    share: float = 1.0
    """The share of the lead's orbitals that were taken, if it is too wide to diagonalise."""

    @classmethod
    def of(cls, bloch: Hoppings, energies: Floats) -> "LeadBands":
        """The bands of a lead, or of as wide a part of it as takes little time."""
        whole = bloch.size
        bloch = _banded(bloch)
        points = 1 if is_separable(bloch) else _POINTS_AFFORDED
        while points * _work_of_a_point(bloch) > _MOST_WORK:
            bloch = _first_half(bloch)
        work = _work_of_a_point(bloch)
        count = next((one for one in _MESHES if one * work <= _WORK_OF_A_MESH), _MESHES[-1])
        at = _levels_function(bloch)
        k = 2 * np.pi * np.arange(count) / count
        bands = cls(k, np.array(list(map(at, k))), bloch.size / whole)
        most = count + max(_MOST_WORK / work, _POINTS_AFFORDED)
        while len(more := bands._wanted_points(np.sort(energies))) and len(bands.k) < most:
            k = np.r_[bands.k, more]
            levels = np.vstack([bands.levels, *map(at, more)])
            bands = cls(np.sort(k), levels[np.argsort(k)], bands.share)
        return bands._with_crossings_closed()

    @property
    def width(self) -> float:
        return float(np.ptp(self.levels))

    @functools.cached_property
    def spacings(self) -> Floats:
        """The distance from each momentum to the next."""
        return np.diff(self.k, append=2 * np.pi)

    @functools.cached_property
    def rises(self) -> Floats:
        """The change of each level from each momentum to the next."""
        return np.roll(self.levels, -1, axis=0) - self.levels

    @functools.cached_property
    def turns(self) -> Flags:
        """Whether each band has a maximum or a minimum at each momentum."""
        signs = np.where(np.abs(self.rises) > _FLAT * self.width, np.sign(self.rises), 0)
        twice = np.vstack([signs, signs])
        last_slope = np.maximum.accumulate((twice != 0) * np.arange(len(twice))[:, None], axis=0)
        signs = np.take_along_axis(twice, last_slope, axis=0)[len(signs) :]
        return np.asarray(signs != np.roll(signs, 1, axis=0))

    @functools.cached_property
    def kinks(self) -> Flags:
        """The `turns` at which two bands only cross, so that no wave is slow."""
        kinks = np.zeros_like(self.turns)
        for point, band in zip(*np.nonzero(self.turns), strict=True):
            steps = np.outer([self.spacings[point], -self.spacings[point - 1]], [0, 1, 2])
            levels = np.interp(
                self.k[point] + steps, self.k, self.levels[:, band], period=2 * np.pi
            )
            near, far = np.abs(np.diff(levels)).T
            kinks[point, band] = (np.abs(near - far) < (1 - _KINK) * far).any()
        return kinks

    def _wanted_points(self, energies: Floats) -> Floats:
        """The middles of the intervals beside the turns that an energy is near to."""
        point, band = np.nonzero(self.turns)
        margin = 3 * np.maximum(
            np.abs(self.rises[point, band]), np.abs(self.rises[point - 1, band])
        )
        level = self.levels[point, band]
        is_near = energies.searchsorted(level - margin) < energies.searchsorted(level + margin)
        intervals = np.unique(np.r_[point[is_near], point[is_near] - 1] % len(self.k))
        intervals = intervals[self.spacings[intervals] > 2 * _FINEST]
        return np.asarray(self.k[intervals] + self.spacings[intervals] / 2)

    def _with_crossings_closed(self) -> "LeadBands":
        """The bands without the tiny gap that a crossing between two momenta would leave."""
        levels = self.levels.copy()
        point, band = np.nonzero(self.kinks[:, :-1] & self.kinks[:, 1:])
        gap = levels[point, band + 1] - levels[point, band]
        slack = 2 * np.abs([self.rises[point, band], self.rises[point - 1, band]]).max(axis=0)
        is_crossing = (gap <= slack) & (self.spacings[point] <= 2 * _FINEST)
        point, band, gap = point[is_crossing], band[is_crossing], gap[is_crossing]
        levels[point, band] = levels[point, band + 1] = levels[point, band] + gap / 2
        closed = LeadBands(self.k, levels, self.share)
        vars(closed).update(turns=self.turns, kinks=self.kinks)
        return closed


def _banded(bloch: Hoppings) -> Hoppings:
    """A lead's hoppings, with its orbitals in an order that keeps them near the diagonal."""
    from scipy import sparse  # slow to import

    pattern = sparse.csr_array((np.ones(len(bloch)), (bloch.start, bloch.end)))
    place = np.argsort(sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return Hoppings(bloch.size, place[bloch.start], place[bloch.end], bloch.cell, bloch.value)


def _first_half(bloch: Hoppings) -> Hoppings:
    size = bloch.size // 2
    half = bloch.where((bloch.start < size) & (bloch.end < size))
    return _banded(Hoppings(size, half.start, half.end, half.cell, half.value))


def _bandwidth(bloch: Hoppings) -> int:
    return int(np.abs(bloch.start - bloch.end).max())


def _work_of_a_point(bloch: Hoppings) -> float:
    return float(bloch.size**2 * (_bandwidth(bloch) + 4))


def is_separable(bloch: Hoppings) -> bool:
    """Whether every orbital only joins its own images, all by the same hoppings."""
    along = bloch.where(bloch.cell[:, 0] != 0)
    _, counts = np.unique(np.c_[along.cell, along.value.real, along.value.imag], True, axis=0)
    kinds = len(counts)
    return bool((along.start == along.end).all()) and len(along) == kinds * bloch.size


def _levels_function(bloch: Hoppings) -> Callable[[float], Floats]:
    """The function from a momentum to the sorted levels."""
    from scipy import linalg  # slow to import

    lower, bandwidth = bloch.where(bloch.start >= bloch.end), _bandwidth(bloch)

    @functools.cache
    def diagonalised(k: float) -> Floats:
        diagonals = np.zeros((bandwidth + 1, bloch.size), complex)
        values = lower.value * np.exp(1j * k * lower.cell[:, 0])
        np.add.at(diagonals, (lower.start - lower.end, lower.end), values)
        is_real = np.abs(diagonals.imag).max() < 1e-14
        return np.asarray(linalg.eigvals_banded(diagonals.real if is_real else diagonals, True))

    if is_separable(bloch):
        chain = bloch.where((bloch.start == 0) & (bloch.cell[:, 0] != 0))
        steps = chain.cell[:, 0]
        return lambda k: diagonalised(0.0) + (chain.value @ (np.exp(1j * k * steps) - 1)).real
    if bloch.value.imag.any():
        return diagonalised
    return lambda k: diagonalised(round(min(k, 2 * np.pi - k), 14))
