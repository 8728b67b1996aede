"""The matrix elements of a Hamiltonian, as arrays."""

import dataclasses
import functools
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.lattices.lattice import MAX_ORBITALS
from cpgf_mpi.wannier90.lines import LARGEST_INDEX, Integers

Complexes = NDArray[np.complex128]

ROUNDING = 1e-6
"""The last digit of `_hr.dat`, in eV."""

_FARTHEST = 2 * LARGEST_INDEX
_KEY_SHAPE = (*3 * [2 * _FARTHEST + 1], MAX_ORBITALS + 1, MAX_ORBITALS + 1)


def codes_of(keys: Integers) -> Integers:
    """One integer for each row (R1, R2, R3, m, n), which sorts as the rows do."""
    from_zero = keys + np.array([_FARTHEST, _FARTHEST, _FARTHEST, 0, 0])
    return np.asarray(np.ravel_multi_index(tuple(from_zero.T), _KEY_SHAPE), np.int64)


def groups_of(codes: Integers) -> tuple[Integers, Integers]:
    """Equal codes as groups, numbered as they first appear.

    Returns the first row of each group, and the group of each row.
    """
    _, first_rows, sorted_groups = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first_rows)
    return first_rows[order], np.argsort(order)[sorted_groups]


def divided(values: Complexes, counts: Integers) -> Complexes:
    """Complex values over counts, with the real and the imaginary part divided apart.

    numpy's complex division rounds twice, and a checkpoint knows its job to the last bit.
    """
    return np.asarray(values.real / counts + 1j * (values.imag / counts), np.complex128)


@dataclasses.dataclass(frozen=True)
class MatrixElements:
    """⟨m, 0| H |n, R⟩ in eV, for each row (R1, R2, R3, m, n) of `keys`.

    Orbitals are counted from 1 to `size`.
    """

    size: int
    keys: Integers
    values: Complexes

    @property
    def cells(self) -> Integers:
        return self.keys[:, :3]

    @property
    def starts(self) -> Integers:
        """m, counted from 0."""
        return self.keys[:, 3] - 1

    @property
    def ends(self) -> Integers:
        """n, counted from 0."""
        return self.keys[:, 4] - 1

    @functools.cached_property
    def codes(self) -> Integers:
        return codes_of(self.keys)

    @functools.cached_property
    def cell_codes(self) -> Integers:
        """One integer for each term's R alone, as `codes` has for its whole key."""
        keys = self.keys.copy()
        keys[:, 3:] = 0
        return codes_of(keys)

    @functools.cached_property
    def mirror_keys(self) -> Integers:
        """(−R, n, m), whose element is the conjugate. An on-site energy is its own mirror."""
        return np.column_stack([-self.cells, self.keys[:, 4], self.keys[:, 3]])

    @functools.cached_property
    def mirrors(self) -> Integers:
        """The row of each term's mirror, or −1."""
        return self.rows_of(self.mirror_keys)

    @functools.cached_property
    def conjugates(self) -> Complexes:
        """Each term's value according to its mirror."""
        return self.values_at(self.mirrors).conj()

    def rows_of(self, keys: Integers) -> Integers:
        """The row of each of these keys, or −1 if it is missing."""
        wanted = codes_of(keys)
        order = np.argsort(self.codes)
        rows = order[np.searchsorted(self.codes[order], wanted).clip(max=len(order) - 1)]
        return np.where(self.codes[rows] == wanted, rows, -1)

    def values_at(self, rows: Integers) -> Complexes:
        """The values in some rows, and zero for a row of −1."""
        return np.where(rows >= 0, self.values[rows], 0)

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        return dataclasses.replace(self, keys=self.keys[chosen], values=self.values[chosen])

    def bonds(self, vectors: Floats, centres: Floats) -> Floats:
        """The step from orbital m in cell 0 to orbital n in cell R, with shape (terms, 3)."""
        return np.asarray(self.cells @ vectors + centres[self.ends] - centres[self.starts], float)

    def first_not_hermitian(self) -> int | None:
        """The row of the first term that is far from the conjugate of its mirror."""
        rows = np.flatnonzero(abs(self.values - self.conjugates) > 100 * ROUNDING)
        return int(rows[0]) if len(rows) else None


def format_key(key: Integers) -> str:
    *cell, m, n = key.tolist()
    return f"R = {cell}, orbitals {m} and {n}"
