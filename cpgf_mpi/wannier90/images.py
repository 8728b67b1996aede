"""The images of each term: `_wsvec.dat`, and the same list worked out from the centres.

H(R) comes from a mesh of k, so it repeats with the mesh's supercell. A term belongs to the images R
+ T, with T a vector of that supercell, at which its two orbitals are nearest, and is shared equally
among them.
"""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.wannier90.elements import MatrixElements, codes_of, divided, format_key, groups_of
from cpgf_mpi.wannier90.hamiltonian import HamiltonianFile, require_near
from cpgf_mpi.wannier90.lines import Columns, FileLines, Integers

_ENTRY = Columns("R1 R2 R3 m n", 5)
_COUNT = Columns("the number of images", 1)
_SHIFT = Columns("T1 T2 T3", 3)
_SEARCHED = np.array(list(itertools.product(range(-2, 3), repeat=3)))
_EQUALLY_NEAR = 1e-6
"""Images within this many nm are equally near. It is Wannier90's default `ws_distance_tol`."""


@dataclasses.dataclass(frozen=True)
class Images:
    """For each image, the row of its term and its shift T in cells."""

    rows: Integers
    shifts: Integers

    def spread(self, terms: MatrixElements) -> MatrixElements:
        keys = terms.keys[self.rows]
        keys[:, :3] += self.shifts
        shares = divided(terms.values[self.rows], np.bincount(self.rows)[self.rows])
        first_rows, groups = groups_of(codes_of(keys, terms.size))
        sums = np.bincount(groups, shares.real) + 1j * np.bincount(groups, shares.imag)
        return MatrixElements(terms.size, keys[first_rows], np.asarray(sums, np.complex128))

    def same_as(self, other: "Images") -> bool:
        mine, theirs = (np.column_stack([images.rows, images.shifts]) for images in (self, other))
        return np.array_equal(mine[np.lexsort(mine.T)], theirs[np.lexsort(theirs.T)])


def read_images(path: Path, hamiltonian: HamiltonianFile) -> Images:
    """Read `_wsvec.dat`.

    Each term has a line with its key, one with a count, and that many shifts.
    """
    lines, terms = FileLines(path, titles=1), hamiltonian.terms
    entry_rows, counts = _layout(lines)
    keys, _ = lines.table(entry_rows, _ENTRY)
    shift_rows = np.flatnonzero(lines.widths == _SHIFT.width)
    shifts, _ = lines.table(shift_rows, _SHIFT)
    require_near(lines, entry_rows, keys, terms.size)
    require_near(lines, shift_rows, shifts, terms.size)
    outside = np.flatnonzero(((keys[:, 3:] < 1) | (keys[:, 3:] > terms.size)).any(axis=1))
    if len(outside):
        raise lines.unexpected(entry_rows[outside[0]], f"orbitals from 1 to {terms.size}")
    rows = terms.rows_of(keys)
    first_rows, groups = groups_of(codes_of(keys, terms.size))
    is_stray = first_rows[groups] != np.arange(len(keys))
    if not hamiltonian.omits_zeros:
        is_stray |= rows < 0
    if is_stray.any():
        stray = is_stray.argmax()
        why = (
            f"the entry for {format_key(keys[stray])} is repeated, or is not in "
            f"{hamiltonian.path.name}"
        )
        raise lines.fault(entry_rows[stray], f"{why}; both files must come from one run")
    unlisted = np.setdiff1d(np.arange(len(terms.keys)), rows)
    if len(unlisted):
        why = f"the file ends here, with no entry for {format_key(terms.keys[unlisted[0]])}"
        raise lines.fault(len(lines), f"{why}; it may be truncated, or from another run")
    rows = np.repeat(rows, counts)
    return Images(rows[rows >= 0], shifts[rows >= 0])


def _layout(lines: FileLines) -> tuple[Integers, Integers]:
    """The rows at which the entries start, and how many images each has."""
    widths = [*lines.widths.tolist(), 0]
    counts_by_text: dict[str, int] = {}
    entry_rows, counts = [], []
    row = 0
    while row < len(lines):
        if widths[row] != _ENTRY.width:
            raise lines.unexpected(row, _ENTRY.name)
        if widths[row + 1] != _COUNT.width:
            raise lines.unexpected(row + 1, _COUNT.name)
        text = lines.texts[row + 1]
        if text not in counts_by_text:  # there are only a few different ones
            (counts_by_text[text],) = lines.positive_integers(row + 1, _COUNT.name, 1)
        entry_rows.append(row)
        counts.append(counts_by_text[text])
        row += 2
        for _ in range(counts[-1]):
            if widths[row] != _SHIFT.width:
                raise lines.unexpected(row, _SHIFT.name)
            row += 1
    return np.array(entry_rows, np.int64), np.array(counts, np.int64)


def shortest_lengths(bonds: Floats, supercell: Floats) -> Floats:
    """The length of each bond's nearest image."""
    lengths = np.full(len(bonds), np.inf)
    for shift in _SEARCHED @ supercell:
        np.minimum(lengths, np.linalg.norm(bonds + shift, axis=1), out=lengths)
    return lengths


def nearest_images(
    terms: MatrixElements, vectors: Floats, centres: Floats, mesh: Integers
) -> Images:
    """What `_wsvec.dat` would list for these centres."""
    bonds = terms.bonds(vectors, centres)
    longest = shortest_lengths(bonds, mesh[:, None] * vectors) + _EQUALLY_NEAR
    shifts = _SEARCHED * mesh
    rows = [
        np.flatnonzero(np.linalg.norm(bonds + shift @ vectors, axis=1) <= longest)
        for shift in shifts
    ]
    return Images(np.concatenate(rows), np.repeat(shifts, [len(found) for found in rows], axis=0))
