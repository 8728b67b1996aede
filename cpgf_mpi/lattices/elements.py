"""The matrix elements of a unit cell as arrays, and the clean bands that they make.

Nothing here holds a dense block for each cell that a hopping reaches, so memory follows the
hoppings, plus a few matrices of the cell's own size.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats

_K_WORK = 2e7
"""k-points times the cube of a cell's orbitals. It keeps the search for the edges to a second."""
_MOST_K_POINTS = 8000
_NUMBERS_AT_ONCE = 2e6


@dataclass(frozen=True, eq=False)
class Elements:
    """Hopping i is <start[i], 0| H |end[i], cell[i]> = value[i], in eV.

    Its conjugate is implied.
    """

    onsite: Floats
    start: NDArray[np.int64]
    end: NDArray[np.int64]
    cell: NDArray[np.int64]
    """With shape (hoppings, axes)."""
    value: NDArray[np.complex128]

    def weight_across(self, axes: Sequence[int]) -> float:
        """The share of Σ|t|² in the hoppings that reach another cell along any of these axes."""
        weights = np.abs(self.value) ** 2
        crossing = self.cell[:, list(axes)].any(axis=1)
        return float(weights[crossing].sum() / max(weights.sum(), 1e-300))

    def bands(self, points: Floats) -> Floats:
        """With shape (points, orbitals), at k (points, axes) in reciprocal lattice vectors."""
        from scipy import sparse  # slow to import

        size = len(self.onsite)
        cells, cell_numbers = np.unique(self.cell, axis=0, return_inverse=True)
        entries = self.start * size + self.end
        by_cell = sparse.csr_array(
            (self.value, (entries, cell_numbers.ravel())), shape=(size**2, len(cells))
        )
        pieces = math.ceil(len(points) * (size**2 + len(cells)) / _NUMBERS_AT_ONCE)
        bands = []
        for piece in np.array_split(points, max(pieces, 1)):
            phases = np.exp(2j * np.pi * cells @ piece.T)
            bands.append(self._levels((by_cell @ phases).T.reshape(-1, size, size)))
        return np.vstack(bands)

    @functools.cached_property
    def hopping_norm(self) -> float:
        """The norm of the hoppings if all are in step, which no choice of their phases exceeds."""
        return float(np.linalg.eigvalsh(self._summed(np.abs(self.value)))[-1])

    @functools.cached_property
    def edges_for_any_phases(self) -> tuple[float, float]:
        """No choice of phases reaches further than all hoppings in step (Perron and Frobenius)."""
        onsite, strength = np.diag(self.onsite), self._summed(np.abs(self.value))
        return np.linalg.eigvalsh(onsite - strength)[0], np.linalg.eigvalsh(onsite + strength)[-1]

    @functools.cached_property
    def band_edges(self) -> tuple[float, float]:
        """From a grid of k.

        An edge is stationary, so between points it is missed by second order at most.
        """
        size, axes = len(self.onsite), self.cell.shape[1]
        side = max(int(min(_K_WORK / size**3, _MOST_K_POINTS) ** (1 / axes)), 1)
        # On the grid, cells that are `side` apart have one phase, and H(k) is a Fourier transform.
        folded = np.zeros((*[side] * axes, size, size), complex)
        np.add.at(folded, (*(self.cell % side).T, self.start, self.end), self.value)
        levels = self._levels(np.fft.fftn(folded, axes=range(axes)))
        largest_turn = np.pi * np.abs(self.cell).sum(axis=1) / side
        curvature = self._summed(np.abs(self.value) * largest_turn**2)
        margin = np.linalg.eigvalsh(curvature)[-1] / 2
        return levels.min() - margin, levels.max() + margin

    def _levels(self, listed: NDArray[np.complex128]) -> Floats:
        """Of each H(k), given the part of it that the listed hoppings make."""
        hamiltonians = listed + listed.conj().swapaxes(-1, -2) + np.diag(self.onsite)
        return np.asarray(np.linalg.eigvalsh(hamiltonians), float)

    def _summed(self, numbers: Floats) -> Floats:
        """The symmetric matrix that adds up a number for each hopping and its conjugate."""
        matrix = np.zeros((len(self.onsite),) * 2)
        np.add.at(matrix, (self.start, self.end), numbers)
        return matrix + matrix.T
