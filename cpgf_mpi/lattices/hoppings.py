"""A sparse matrix between the orbitals of a cell and those of its periodic images."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpgf_mpi.base.arrays import Flags, Indices
from cpgf_mpi.base.errors import InputError

_ASYMMETRY = 1e-5
"""Of the largest element. Up to this it is taken for the rounding of a file in single precision."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Element i is <start[i], 0| M |end[i], cell[i]> = value[i].

    Both directions of a bond are listed, and the diagonal. Repeated elements add up.
    """

    size: int
    start: Indices
    end: Indices
    cell: Indices
    """With shape (elements, periodic axes)."""
    value: NDArray[Any]

    @classmethod
    def of_blocks(cls, size: int, axes: int, blocks: list[tuple[Any, Any]]) -> Self:
        """From pairs of a cell and its matrix, dense or sparse."""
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

    def where(self, kept: Flags) -> "Terms":
        return Terms(self.size, self.start[kept], self.end[kept], self.cell[kept], self.value[kept])

    def along(self, axes: Flags) -> "Terms":
        """Without the other axes, along which nothing may reach."""
        return replace(self, cell=self.cell[:, axes])

    def at(self, k: Any) -> Any:
        """M(k) as a sparse array, with k in reciprocal lattice vectors."""
        values = self.value
        if np.any(k):
            values = values * np.exp(2j * np.pi * self.cell @ k)
        return sparse.csr_array((values, (self.start, self.end)), shape=(self.size, self.size))

    def blocks(self) -> dict[tuple[int, ...], Any]:
        """A sparse array for the home cell, and for each other one that is reached."""
        reach = self.reach
        numbers = (self.cell + reach) @ _strides(2 * reach + 1)
        blocks = {(0,) * self.axes: sparse.csr_array((self.size, self.size))}
        for number in np.unique(numbers):
            part = self.where(numbers == number)
            blocks[tuple(part.cell[0].tolist())] = part.at(0)
        return blocks

    def hermitian(self, subject: str) -> "Terms":
        """With each element once, no zeros, and rounding errors between conjugates averaged out.

        A larger difference is refused, and `subject` names the matrix in the message.
        """
        faulty = np.flatnonzero(~np.isfinite(self.value))
        if len(faulty):
            raise InputError(
                f"{subject} is {self.value[faulty[0]]} {self.place(faulty[0])}; "
                "every element must be finite"
            )
        reach = self.reach
        forward = self._side_by_side(reach)
        conjugate = Terms(self.size, self.end, self.start, -self.cell, self.value.conj())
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
        """Of an element, in words."""
        words = f"from orbital {self.start[number]} to orbital {self.end[number]}"
        if self.cell[number].any():
            words += f" of cell {self.cell[number].tolist()}"
        return words

    def _side_by_side(self, reach: Indices) -> Any:
        """One sparse array with a square block for each cell within `reach`."""
        sides = 2 * reach + 1
        block = (self.cell + reach) @ _strides(sides)
        shape = self.size, self.size * int(sides.prod())
        return sparse.csr_array((self.value, (self.start, block * self.size + self.end)), shape)

    def _listed(self, side_by_side: Any, reach: Indices) -> "Terms":
        side_by_side.eliminate_zeros()
        found, sides = side_by_side.tocoo(), 2 * reach + 1
        block, end = np.divmod(found.col.astype(np.int64), self.size)
        cell = block[:, None] // _strides(sides) % sides - reach
        return Terms(self.size, found.row.astype(np.int64), end, cell, found.data)


def _strides(sides: Indices) -> Indices:
    return np.asarray(np.cumprod(sides) // sides)
