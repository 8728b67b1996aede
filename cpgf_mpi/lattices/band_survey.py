"""How fast a clean lattice's waves are at each energy, in cells × eV (ħ = 1).

The Brillouin zone is cut into boxes. A band's state at the centre of a box stands for all the
energies that its velocity reaches within the box, so a coarse mesh narrows a gap but never invents
one.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.lattices.bands import BlochHamiltonian

BINS = 1024
"""The number of bins into which the energies from the bottom of the bands to the top are cut."""
_BOXES_A_SIDE = {0: 1, 1: 256, 2: 32, 3: 12}
"""The boxes along each side of the mesh for a small cell, by the number of axes."""
_FEWEST_BOXES_A_SIDE = 4
_WORK = 5e7
"""What a mesh may cost, in units of about 2 ns."""
_THREADED_SIZE = 8
_SPLITS = 4
_SMALL_TURN = 0.15
_OVERLAP = 1.5
"""A state stands for this much more than its own box, to allow for the band's curvature."""


@dataclass(frozen=True)
class _Boxes:
    centres: Floats
    """The centre of each box, with shape (boxes, axes), in radians a step."""
    widths: Floats
    """The widths of each box, with shape (boxes, axes), in radians a step."""
    energies: Floats
    """The bands at each centre, with shape (boxes, bands)."""
    speeds: Floats
    """The size of each state's velocity along each axis, with shape (boxes, bands, axes)."""
    turns: Floats
    """How far the states turn into each other across each box, in radians."""

    @property
    def spreads(self) -> Floats:
        """How far each state's energy reaches to either side."""
        return np.asarray(_OVERLAP * (self.speeds * self.widths[:, None]).sum(axis=-1) / 2, float)


class BandSurvey:
    """The speeds, the density and the Fermi surface of a clean model, in `BINS` bins of energy."""

    def __init__(self, bloch: BlochHamiltonian, side: int) -> None:
        self._side = side
        self._zone = 2 * np.pi / np.array(bloch.periods)
        self._boxes = _first_mesh(bloch, side)
        for _ in range(_SPLITS):
            self._boxes = _split_where_bands_meet(
                bloch, self._boxes, side ** len(bloch.moving_axes) // 8
            )
        energies, spreads = self._boxes.energies, self._boxes.spreads
        self.edges = np.linspace(
            (energies - spreads).min() - 1e-6, (energies + spreads).max() + 1e-6, BINS + 1
        )
        """The edges of the bins, in eV."""

    def bins_of(self, energies: Floats) -> Indices:
        """The bin of each energy. Those beyond the bands fall in the first or the last bin."""
        return np.searchsorted(self.edges[1:-1], energies)

    def fastest(self, axis: int) -> float:
        """The largest speed along an axis, at any energy."""
        return float(self._boxes.speeds[..., axis].max())

    def _states_in_bins(self, spreads: Floats) -> tuple[Indices, Indices]:
        """Every pair of a state and a bin that it reaches, as two arrays."""
        first = self.bins_of((self._boxes.energies - spreads).ravel())
        counts = self.bins_of((self._boxes.energies + spreads).ravel()) - first + 1
        states = np.repeat(np.arange(len(counts)), counts)
        earlier = np.cumsum(counts) - counts
        return states, np.arange(len(states)) + (first - earlier)[states]

    @functools.cached_property
    def speeds(self) -> Floats:
        """The largest speed along each axis in each bin, with shape (axes, bins); 0 in a gap."""
        states, bins = self._states_in_bins(self._boxes.spreads)
        largest = np.zeros((len(self._zone), BINS))
        for axis, row in enumerate(largest):
            np.maximum.at(row, bins, self._boxes.speeds[..., axis].ravel()[states])
        return largest

    @functools.cached_property
    def density(self) -> Floats:
        """The density of states in each bin, per eV and orbital, without spin."""
        # These spreads have the variance that a box really has. Wider ones would fill in the zero
        # at a Dirac point.
        spreads = np.linalg.norm(self._boxes.speeds * self._boxes.widths[:, None], axis=-1) / 2
        states, bins = self._states_in_bins(spreads)
        volumes = np.repeat(self._boxes.widths.prod(axis=1), self._boxes.energies.shape[1])
        shares = volumes / volumes.sum() / np.bincount(states)
        return np.bincount(bins, shares[states], BINS) / np.diff(self.edges)

    @functools.cached_property
    def pockets(self) -> Floats:
        """The share of the zone that the Fermi surface's widest piece spans; (axes, bins)."""
        states, bins = self._states_in_bins(self._boxes.spreads)
        slices = (self._boxes.centres / self._zone * self._side).astype(int)
        slices = np.repeat(slices, self._boxes.energies.shape[1], axis=0)
        widest = np.zeros((len(self._zone), BINS))
        for axis, row in enumerate(widest):
            is_crossed = np.zeros((self._side, BINS), bool)
            is_crossed[slices[states, axis], bins] = True
            run = np.zeros(BINS)
            # The slices are passed twice, for a pocket that lies across the zone's edge.
            for crossed in (*is_crossed, *is_crossed):
                run = np.where(crossed, run + 1, 0)
                np.maximum(row, run, out=row)
        return np.minimum(widest / self._side, 1)


@functools.lru_cache(maxsize=32)
def survey(bloch: BlochHamiltonian) -> BandSurvey | None:
    """The survey of a lattice's bands.

    It is None if the cell is too large to diagonalise on a mesh in a fraction of a second.
    """
    axes = len(bloch.moving_axes)
    work_a_box = 1000 + 150 * bloch.size**2 + 2 * bloch.size**3 + (1 + axes) * len(bloch.hoppings)
    affordable = int((_WORK / work_a_box) ** (1 / max(axes, 1)))
    if affordable < _FEWEST_BOXES_A_SIDE or not bloch.size:
        return None
    side = min(affordable, _BOXES_A_SIDE[axes])
    if bloch.size < _THREADED_SIZE:
        return BandSurvey(bloch, side)
    # BLAS threads wait on each other far longer than these matrices take.
    with threadpool_limits(1):
        return BandSurvey(bloch, side)


@functools.lru_cache(maxsize=32)
def top_speed(bloch: BlochHamiltonian, axis: int) -> float:
    """The largest group velocity along an axis, or for a huge cell a bound on it."""
    if axis not in bloch.moving_axes:
        return 0.0
    bands = survey(bloch)
    return bands.fastest(axis) if bands else bloch.tight_speed_bound(axis)


def _boxes_at(bloch: BlochHamiltonian, centres: Floats, widths: Floats) -> _Boxes:
    states = bloch.states(centres / (2 * np.pi))
    return _Boxes(
        centres,
        widths,
        states.energies,
        np.abs(states.velocities),
        (states.turning * widths).sum(axis=1),
    )


def _first_mesh(bloch: BlochHamiltonian, side: int) -> _Boxes:
    counts = [side if axis in bloch.moving_axes else 1 for axis in range(len(bloch.periods))]
    width = 2 * math.pi / np.multiply(bloch.periods, counts)
    centres = (np.indices(counts).reshape(len(counts), -1).T + 0.5) * width
    return _boxes_at(bloch, centres, np.tile(width, (len(centres), 1)))


def _split_where_bands_meet(bloch: BlochHamiltonian, boxes: _Boxes, most_new: int) -> _Boxes:
    """Halve the boxes in which the states turn most. Cones and narrow gaps are there."""
    halves = [
        (-0.25, 0.25) if axis in bloch.moving_axes else (0,) for axis in range(len(bloch.periods))
    ]
    offsets = np.array(list(itertools.product(*halves)))
    chosen = np.argsort(-boxes.turns, kind="stable")[: most_new // len(offsets)]
    chosen = chosen[boxes.turns[chosen] > _SMALL_TURN]
    if not len(chosen):
        return boxes
    centres = boxes.centres[chosen, None] + offsets * boxes.widths[chosen, None]
    widths = np.repeat(boxes.widths[chosen] * np.where(offsets[0], 0.5, 1), len(offsets), axis=0)
    new = _boxes_at(bloch, centres.reshape(widths.shape), widths)

    def joined(old: Floats, added: Floats) -> Floats:
        return np.concatenate([np.delete(old, chosen, axis=0), added])

    return _Boxes(
        joined(boxes.centres, new.centres),
        joined(boxes.widths, new.widths),
        joined(boxes.energies, new.energies),
        joined(boxes.speeds, new.speeds),
        joined(boxes.turns, new.turns),
    )
