"""The matrix elements of a Hamiltonian, as arrays."""

import dataclasses
import functools
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.wannier90.lines import FARTHEST_CELL, Integers

Complexes = NDArray[np.complex128]

ROUNDING = 1e-6
"""The last digit of `_hr.dat`, in eV."""


def farthest_cell(size: int) -> int:
    """The limit on R and on an image's shift, with which a whole key is numbered in 64 bits."""
    return min(FARTHEST_CELL, int((2**62 / (size + 1) ** 2) ** (1 / 3) / 4))


def codes_of(keys: Integers, size: int) -> Integers:
    """One integer for each row (R1, R2, R3, m, n) of `size` orbitals. It sorts as the rows do."""
    reach = 2 * farthest_cell(size)
    from_zero = keys + np.array([reach, reach, reach, 0, 0])
    shape = (*3 * [2 * reach + 1], size + 1, size + 1)
    return np.asarray(np.ravel_multi_index(tuple(from_zero.T), shape), np.int64)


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
    """⟨m, 0| H |n, R⟩ in eV, or the same of a position in nm, for each row of `keys`.

    A row is (R1, R2, R3, m, n). Orbitals are counted from 1 to `size`.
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
        return codes_of(self.keys, self.size)

    @functools.cached_property
    def cell_codes(self) -> Integers:
        """One integer for each term's R alone, as `codes` has for its whole key."""
        keys = self.keys.copy()
        keys[:, 3:] = 0
        return codes_of(keys, self.size)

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

    @property
    def stands_for_pair(self) -> NDArray[np.bool_]:
        """True for one term of each conjugate pair, and for none that is its own mirror."""
        return (self.codes > codes_of(self.mirror_keys, self.size)) | (self.mirrors < 0)

    def rows_of(self, keys: Integers) -> Integers:
        """The row of each of these keys, or −1 if it is missing."""
        wanted = codes_of(keys, self.size)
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
