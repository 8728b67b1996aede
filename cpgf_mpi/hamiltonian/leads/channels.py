"""The channels of a lead at some energies: how many are open, and how slow each is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.hamiltonian.leads.bands import LeadBands, is_separable
from cpgf_mpi.lattices.hoppings import Hoppings

_BESIDE = 1e-8
"""Energies are raised by this share of the bands' width, so that none is exactly a level."""
_FASTEST_DECAY = 0.5
"""A closed channel counts if its wave decays by less than this in a cell."""
_SHIFTS, _LEVELS_SPANNED = 16, 8
"""The number of shifted energies for a part of a wide lead, and the levels that they span."""


class Modes(NamedTuple):
    """Waves of a lead, each described as that of a plain chain with the same speed."""

    node: Indices
    """The number of the energy."""
    momentum: NDArray[Any]
    """The distance in k from the channel's threshold, up to π/2; imaginary if it is closed."""
    hopping: Floats
    """The chain's hopping in eV."""
    weight: Floats
    """How many of the lead's channels the mode stands for."""


@dataclass(frozen=True, eq=False)
class Channels:
    counts: Floats
    """The number of open channels at each energy."""
    are_counted: bool
    """False if the `counts` are estimates, from a part of a very wide lead."""
    are_chains: bool
    """Whether each channel is exactly a chain, as in a straight lead of a square lattice."""
    modes: Modes
    band_edges: tuple[float, float]

    @classmethod
    def of(cls, bloch: Hoppings, energies: Floats) -> "Channels":
        bands = LeadBands.of(bloch, energies)
        shifts = np.full(1, _BESIDE * bands.width)
        if bands.share < 1:  # the part's own thresholds mean nothing, so they are averaged out
            span = _LEVELS_SPANNED * bands.width / bands.levels.shape[1]
            shifts = span * np.linspace(-0.5, 0.5, _SHIFTS)
        shifted = np.add.outer(energies, shifts).ravel()
        none = np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0)
        found = [none, *_open_modes(bands, shifted), *_closed_modes(bands, shifted)]
        node, momentum, hopping = map(np.concatenate, zip(*found, strict=True))
        is_open = momentum.imag == 0
        # A channel has a mode in each direction. A closed one leaks into all absorbers at once.
        weight = np.where(is_open, 0.5, 4) / (len(shifts) * bands.share)
        modes = Modes(node // len(shifts), momentum, hopping, weight)
        counts = np.bincount(modes.node, weight * is_open, len(energies)).astype(float)
        edges = bands.levels.min(), bands.levels.max()
        return cls(counts, bands.share == 1, is_separable(bloch), modes, edges)


_Found = tuple[Indices, NDArray[Any], Floats]


def _open_modes(bands: LeadBands, energies: Floats) -> Iterator[_Found]:
    """The modes on each stretch of a band between two of its turns."""
    count = len(bands.k)
    k = np.r_[bands.k, bands.k + 2 * np.pi]
    for levels, turns, kinks in zip(bands.levels.T, bands.turns.T, bands.kinks.T, strict=True):
        firsts = np.flatnonzero(turns)
        for first, last in zip(firsts, np.r_[firsts[1:], firsts[:1] + count], strict=True):
            points = np.arange(first, last + 1)
            own = levels[points % count]
            nodes = np.flatnonzero((energies - own[0]) * (energies - own[-1]) < 0)
            if not len(nodes):
                continue
            (q, v), (far_q, far_v) = (
                _seen_from_end(k[points][::way], own[::way], energies[nodes]) for way in (1, -1)
            )
            speed = np.where(q < far_q, v, far_v)
            ends = ((q, first), (far_q, last % count))
            distances = [distance for distance, end in ends if not kinks[end]]
            momentum = np.minimum.reduce([np.full(len(nodes), np.pi / 2), *distances])
            yield nodes, momentum + 0j, speed / (2 * np.sin(momentum))


def _seen_from_end(k: Floats, levels: Floats, energies: Floats) -> tuple[Floats, Floats]:
    """The distance in k from a stretch's first point to some energies, and the speed there.

    The root of the height is interpolated, which is exact where the band is a parabola.
    """
    distances = np.abs(k - k[0])
    roots = np.maximum.accumulate(np.sqrt(np.abs(levels - levels[0])))
    wanted = np.sqrt(np.abs(energies - levels[0]))
    after = roots.searchsorted(wanted).clip(1, len(roots) - 1)
    slopes = np.diff(roots)[after - 1] / np.diff(distances)[after - 1]
    return np.interp(wanted, roots, distances), 2 * wanted * slopes


def _closed_modes(bands: LeadBands, energies: Floats) -> Iterator[_Found]:
    """The waves that decay slowly, just beyond the thresholds."""
    for point, band in zip(*np.nonzero(bands.turns & ~bands.kinks), strict=True):
        before, after = bands.spacings[point - 1], bands.spacings[point]
        bend = bands.rises[point, band] / after - bands.rises[point - 1, band] / before
        hopping = bend / (before + after)
        squares = (bands.levels[point, band] - energies) / hopping
        nodes = np.flatnonzero((squares > 0) & (squares < _FASTEST_DECAY**2))
        yield nodes, 1j * np.sqrt(squares[nodes]), np.full(len(nodes), abs(hopping))
