"""Matrix elements between the orbitals of a cell and those of its periodic images, as arrays."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import InputError

_ASYMMETRY = 1e-5
"""Conjugates may differ by this share of the largest element, as they do in single precision."""
_MOST_DENSE_ENTRIES = 4096
VACUUM_WEIGHT = 0.01
"""An axis crosses a vacuum if its hoppings hold less than this share of another axis's Σ|t|²."""
_HOPPINGS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Hoppings:
    """Element i is <start[i], 0| M |end[i], cell[i]> = value[i].

    Repeated elements add up, and no conjugate is implied. A Bloch sum is M(k) = Σ value
    exp(2πi k · cell), so k is in reciprocal lattice vectors.
    """

    size: int
    start: NDArray[np.integer]
    end: NDArray[np.integer]
    cell: NDArray[Any]
    """The cell of each element's end, with shape (elements, periodic axes)."""
    value: NDArray[Any]

    @classmethod
    def of_blocks(cls, size: int, axes: int, blocks: list[tuple[Any, Any]]) -> Self:
        """The elements of a list of pairs, each a cell and its matrix, dense or sparse."""
        from scipy import sparse  # slow to import

        empty = (np.zeros(axes, int), sparse.coo_array((size, size)))
        matrices = [(cell, sparse.coo_array(block)) for cell, block in [empty, *blocks]]
        cells = [np.tile(np.array(cell, np.int64), (block.nnz, 1)) for cell, block in matrices]
        return cls(
            size,
            start=np.concatenate([block.row for _, block in matrices], dtype=np.int64),
            end=np.concatenate([block.col for _, block in matrices], dtype=np.int64),
            cell=np.concatenate(cells),
            value=np.concatenate([block.data for _, block in matrices]),
        )

    def __len__(self) -> int:
        return len(self.start)

    @property
    def axes(self) -> int:
        return int(self.cell.shape[1])

    @property
    def reach(self) -> Indices:
        """The furthest cell along each axis."""
        return np.asarray(np.abs(self.cell).max(axis=0, initial=0))

    @property
    def is_onsite(self) -> Flags:
        return np.asarray((self.start == self.end) & ~self.cell.any(axis=1))

    @property
    def is_forward(self) -> Flags:
        """True for one direction of each bond."""
        steps = np.column_stack([self.cell, self.end - self.start])
        first_step = steps[np.arange(len(steps)), np.argmax(steps != 0, axis=1)]
        return np.asarray(first_step > 0)

    def where(self, kept: Flags | Indices | slice) -> "Hoppings":
        return Hoppings(
            self.size, self.start[kept], self.end[kept], self.cell[kept], self.value[kept]
        )

    def along(self, axes: Flags) -> "Hoppings":
        """The same elements with only the chosen axes. None may reach along the other axes."""
        return replace(self, cell=self.cell[:, axes])

    def with_vectors(self, positions: Floats, box: Floats) -> Iterator[tuple[slice, Floats]]:
        """Slices of the elements, each with the displacements from their starts to their ends."""
        for first in range(0, len(self), _HOPPINGS_AT_ONCE):
            some = slice(first, first + _HOPPINGS_AT_ONCE)
            vector = positions.take(self.end[some], 0) - positions.take(self.start[some], 0)
            yield some, vector + self.cell[some] @ box

    def weight_across(self, axes: Sequence[int]) -> float:
        """The share of Σ|t|² in the elements that reach another cell along any of these axes."""
        weights = np.abs(self.value) ** 2
        crossing = self.cell[:, list(axes)].any(axis=1)
        return float(weights[crossing].sum() / max(weights.sum(), 1e-300))

    def per_orbital(self, weights: Floats) -> Floats:
        """For each orbital, the sum of the `weights` of the elements that start or end on it."""
        at_starts = np.bincount(self.start, weights, self.size)
        return np.asarray(at_starts + np.bincount(self.end, weights, self.size), float)

    # ---- Bloch sums

    def at(self, k: Any) -> Any:
        """M(k) at one point, as a sparse array."""
        from scipy import sparse  # slow to import

        values = self.value
        if np.any(k):
            values = values * np.exp(2j * np.pi * self.cell @ k)
        return sparse.csr_array((values, (self.start, self.end)), shape=(self.size, self.size))

    def at_points(self, k: Floats, slope_along: int | None = None) -> NDArray[np.complex128]:
        """M(k) with shape (points, size, size); or its derivative by 2πk along an axis."""
        cells, by_cell = self._by_cell
        phases = np.exp(2j * np.pi * (cells @ k.T))
        if slope_along is not None:
            phases *= 1j * cells[:, [slope_along]]
        return np.asarray((by_cell @ phases).T.reshape(len(k), self.size, self.size))

    def on_mesh(self, side: int) -> NDArray[np.complex128]:
        """M(k) on a mesh of `side` points along each axis, by one Fourier transform."""
        folded = np.zeros((*[side] * self.axes, self.size, self.size), complex)
        np.add.at(folded, (*(self.cell % side).T, self.start, self.end), self.value)
        return np.fft.fftn(folded, axes=range(self.axes))

    @property
    def numbers_a_point(self) -> int:
        """The memory that `at_points` takes for each point, in complex numbers."""
        return self.size**2 + len(self._by_cell[0])

    @functools.cached_property
    def _by_cell(self) -> tuple[Indices, Any]:
        """The distinct cells, and a matrix with a column of M's entries for each of them."""
        numbers = (self.cell + self.reach) @ _strides(2 * self.reach + 1)
        _, first, columns = np.unique(numbers, return_index=True, return_inverse=True)
        rows = self.start * self.size + self.end
        shape = self.size**2, len(first)
        if math.prod(shape) <= max(_MOST_DENSE_ENTRIES, 4 * len(self)):
            dense = np.zeros(shape, complex)
            np.add.at(dense, (rows, columns), self.value)
            return self.cell[first], dense
        from scipy import sparse  # slow to import

        return self.cell[first], sparse.csr_array((self.value, (rows, columns)), shape)

    # ---- For importers

    def blocks(self) -> dict[tuple[int, ...], Any]:
        """A sparse array for the home cell, and for each other one that is reached."""
        from scipy import sparse  # slow to import

        reach = self.reach
        numbers = (self.cell + reach) @ _strides(2 * reach + 1)
        blocks = {(0,) * self.axes: sparse.csr_array((self.size, self.size))}
        for number in np.unique(numbers):
            part = self.where(numbers == number)
            blocks[tuple(part.cell[0].tolist())] = part.at(0)
        return blocks

    def hermitian(self, subject: str) -> "Hoppings":
        """The same matrix with each element once, no zeros, and conjugates that agree exactly.

        Rounding errors between conjugates are averaged out. A larger difference is refused, and
        `subject` names the matrix in the message.
        """
        faulty = np.flatnonzero(~np.isfinite(self.value))
        if len(faulty):
            raise InputError(
                f"{subject} is {self.value[faulty[0]]} {self.place(faulty[0])}; "
                "every element must be finite"
            )
        reach = self.reach
        forward = self._side_by_side(reach)
        conjugate = Hoppings(self.size, self.end, self.start, -self.cell, self.value.conj())
        backward = conjugate._side_by_side(reach)
        excess = self._listed(forward - backward, reach)
        if np.abs(excess.value).max(initial=0) > _ASYMMETRY * np.abs(self.value).max(initial=0):
            worst = int(np.abs(excess.value).argmax())
            raise InputError(
                f"{subject} is not Hermitian: the element {excess.place(worst)} differs from the "
                f"conjugate of the reverse one by {abs(excess.value[worst]):.3g}; make them agree"
            )
        mean = self._listed((forward + backward) / 2, reach)
        if mean.value.imag.any():
            return mean
        return replace(mean, value=mean.value.real)

    def place(self, number: int) -> str:
        """The orbitals and the cell of an element, in words."""
        words = f"from orbital {self.start[number]} to orbital {self.end[number]}"
        if self.cell[number].any():
            words += f" of cell {self.cell[number].tolist()}"
        return words

    def _side_by_side(self, reach: Indices) -> Any:
        """One sparse array with a square block for each cell within `reach`."""
        from scipy import sparse  # slow to import

        sides = 2 * reach + 1
        block = (self.cell + reach) @ _strides(sides)
        shape = self.size, self.size * int(sides.prod())
        return sparse.csr_array((self.value, (self.start, block * self.size + self.end)), shape)

    def _listed(self, side_by_side: Any, reach: Indices) -> "Hoppings":
        side_by_side.eliminate_zeros()
        found = side_by_side.tocoo()
        sides = 2 * reach + 1
        block, end = np.divmod(found.col.astype(np.int64), self.size)
        cell = block[:, None] // _strides(sides) % sides - reach
        return Hoppings(self.size, found.row.astype(np.int64), end, cell, found.data)


def _strides(sides: Indices) -> Indices:
    return np.asarray(np.cumprod(sides) // sides)
