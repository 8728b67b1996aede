"""The files that hold H(R): `_hr.dat` in its dense and sparse layouts, and `_tb.dat`."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.wannier90.elements import (
    MatrixElements,
    divided,
    farthest_cell,
    format_key,
    groups_of,
)
from cpgf_mpi.wannier90.lines import LARGEST_INDEX, NM_PER_ANGSTROM, Columns, FileLines, Integers

_HR_ENTRY = Columns("R1 R2 R3 m n Re Im", 5, 2)
_TB_CELL = Columns("R1 R2 R3", 3)
_TB_ENTRY = Columns("m n Re Im", 2, 2)
_TB_POSITION = Columns("m n and three complex positions", 2, 6)


@dataclasses.dataclass(frozen=True)
class HamiltonianFile:
    """The contents of a Hamiltonian's file, with the terms divided by their degeneracies.

    Only `_tb.dat` has `vectors`, `centres` and `positions`, here in nm.
    """

    path: Path
    terms: MatrixElements
    omits_zeros: bool = False
    vectors: Floats | None = None
    centres: Floats | None = None
    positions: tuple[MatrixElements, ...] = ()
    """The elements of x, y and z, with the keys of the `terms`."""


class _Header(NamedTuple):
    size: int
    degeneracies: list[int]
    """The degeneracy of each cell. The list is empty for a sparse file that gives none."""
    end: int
    """The row after the header."""
    is_sparse: bool = False


def read_hamiltonian(path: Path) -> HamiltonianFile:
    """Read `_hr.dat` or `_tb.dat`.

    The name tells the layout, and where it does not, the first line after the title does.
    """
    lines = FileLines(path, titles=1)
    name = path.name.lower()
    if name.endswith(("_hr.dat", "_tb.dat")):
        is_tb = name.endswith("_tb.dat")
    else:
        is_tb = len(lines.numbers(0, "the number of orbitals, or a lattice vector")) == 3
    found = _read_tb(lines) if is_tb else _read_hr(lines)
    lines.check_last_number()
    return found


def _read_hr(lines: FileLines) -> HamiltonianFile:
    header = _sparse_header(lines) or _dense_header(lines, 0)
    rows = np.arange(header.end, len(lines))
    if not len(rows):
        raise lines.unexpected(header.end, _HR_ENTRY.name)
    keys, parts = lines.table(rows, _HR_ENTRY)
    terms = _terms(lines, rows, header.size, keys, parts)
    first_rows, cell_of_term = groups_of(terms.cell_codes)
    degeneracies = np.array(header.degeneracies or [1] * len(first_rows))
    if len(first_rows) > len(degeneracies):
        why = (
            f"the file goes on beyond the {len(degeneracies)} lattice points that its header gives"
        )
        raise lines.fault(rows[first_rows[len(degeneracies)]], why)
    omits_zeros = len(rows) < len(degeneracies) * header.size**2
    if omits_zeros and not header.is_sparse:
        _check_only_zeros_are_missing(lines, rows, terms, cell_of_term, len(degeneracies))
    if len(first_rows) < len(degeneracies) and degeneracies.min() != degeneracies.max():
        why = (
            f"only {len(first_rows)} of the {len(degeneracies)} lattice points are listed, so "
            "their degeneracies"
        )
        raise lines.fault(rows[-1], f"{why} cannot be told; list a zero for each of the others")
    terms = dataclasses.replace(terms, values=divided(terms.values, degeneracies[cell_of_term]))
    return HamiltonianFile(lines.path, terms, omits_zeros)


def _check_only_zeros_are_missing(
    lines: FileLines, rows: Integers, terms: MatrixElements, cell_of_term: Integers, cell_count: int
) -> None:
    """Tell a file that leaves out its zeros from one that has lost lines.

    Both are shorter than declared.
    """
    expected = cell_count * terms.size**2
    entries_in_cell = np.bincount(cell_of_term)
    stands_for_its_cell = (terms.values == 0) & (entries_in_cell[cell_of_term] == 1)
    unpaired = np.flatnonzero((terms.mirrors < 0) & ~stands_for_its_cell)
    unused = np.setdiff1d(np.arange(1, terms.size + 1), terms.keys[:, 3:])
    # Cells in rising order end with the mirror of the first, so none can be lost from the end
    # unnoticed.
    spans_all_cells = (np.diff(terms.cell_codes) >= 0).all() and (
        terms.cells[0] == -terms.cells[-1]
    ).all()
    could_lack_cells = len(entries_in_cell) == 1 or not spans_all_cells
    if len(unpaired):
        sign = f"{format_key(terms.keys[unpaired[0]])} has no conjugate entry"
    elif len(unused):
        sign = f"orbital {unused[0]} has no entry"
    elif len(entries_in_cell) < cell_count and could_lack_cells:
        sign = f"only {len(entries_in_cell)} of the {cell_count} lattice points have an entry"
    elif len(rows) == expected - 1:
        sign = "just one is missing"
    else:
        return
    why = f"the file ends here, after {len(rows)} of {expected} entries, and {sign}"
    raise lines.fault(
        rows[-1], f"{why}; it may be truncated. If what is missing is zero, list it as such"
    )


def _dense_header(lines: FileLines, row: int) -> _Header:
    """The number of orbitals, the number of lattice points and their degeneracies."""
    size = _size(lines, row)
    (count,) = lines.positive_integers(row + 1, "the number of lattice points", 1)
    degeneracies: list[int] = []
    row += 2
    while len(degeneracies) < count:
        degeneracies += lines.positive_integers(row, f"{count} positive degeneracies")
        row += 1
    # Fortran passes over a row of spare ones.
    if len(degeneracies) > count and max(degeneracies) > 1:
        raise lines.fault(row - 1, f"expected {count} degeneracies, but found {len(degeneracies)}")
    return _Header(size, degeneracies[:count], row)


def _sparse_header(lines: FileLines) -> _Header | None:
    """The header of WannierTools' sparse layout, or None for another layout.

    It starts with the number of entries, and then of orbitals. The number of lattice points, and
    their degeneracies, may follow. Nothing marks the layout but that the first number counts the
    entries.
    """
    (entries,) = lines.positive_integers(0, "the number of orbitals", 1)
    end = next((row for row in range(len(lines)) if _is_entry(lines.texts[row])), len(lines))
    has_no_room_for_degeneracies = end == 2 and len(lines) > end
    if end < 2 or (len(lines) - end != entries and not has_no_room_for_degeneracies):
        return None
    if len(lines) - end != entries:
        why = (
            "the header has no degeneracies, as in WannierTools' sparse layout, but "
            f"{len(lines) - end} entries"
        )
        raise lines.fault(
            len(lines), f"{why} follow it and not {entries}; the file may be truncated"
        )
    numbers = [
        number
        for row in range(1, end)
        for number in lines.positive_integers(row, "a positive count")
    ]
    is_dense = entries == 1 and len(numbers) == 2  # one orbital in one cell
    if is_dense or (len(numbers) > 2 and len(numbers) != 2 + numbers[1]):
        return None
    return _Header(_size(lines, 1), numbers[2:], end, is_sparse=True)


def _is_entry(text: str) -> bool:
    """Whether a line is a matrix entry, and no part of the header.

    A header holds positive integers alone: no zero, minus sign or point before its labels.
    """
    numbers = re.split("[a-z]", text)[0]
    return len(numbers.replace(",", " ").split()) > 4 and bool(re.search(r"[-.]|\b0\b", numbers))


def _size(lines: FileLines, row: int) -> int:
    (size,) = lines.positive_integers(row, "the number of orbitals", 1)
    if size > LARGEST_INDEX:
        raise lines.fault(
            row, f"the number of orbitals is {size}, above the limit of {LARGEST_INDEX}"
        )
    return size


def require_near(lines: FileLines, rows: Integers, keys: Integers, size: int) -> None:
    """Refuse a row whose first three numbers are a cell that no real file has."""
    limit = farthest_cell(size)
    if len(far := np.flatnonzero((abs(keys[:, :3]) > limit).any(axis=1))):
        raise lines.unexpected(rows[far[0]], f"a cell R1 R2 R3 within {limit} of the origin")


def _terms(
    lines: FileLines, rows: Integers, size: int, keys: Integers, parts: Floats
) -> MatrixElements:
    """The terms as they stand in the file."""
    outside = np.flatnonzero(((keys[:, 3:] < 1) | (keys[:, 3:] > size)).any(axis=1))
    if len(outside):
        raise lines.unexpected(rows[outside[0]], f"orbitals from 1 to {size}")
    require_near(lines, rows, keys, size)
    terms = MatrixElements(size, keys, parts[:, 0] + 1j * parts[:, 1])
    first_rows, groups = groups_of(terms.codes)
    repeated = np.flatnonzero(first_rows[groups] != np.arange(len(keys)))
    if len(repeated):
        raise lines.fault(
            rows[repeated[0]], f"the entry for {format_key(keys[repeated[0]])} is repeated"
        )
    return terms


def _read_tb(lines: FileLines) -> HamiltonianFile:
    vectors = NM_PER_ANGSTROM * np.array(
        [lines.numbers(row, "a lattice vector", 3) for row in range(3)]
    )
    header = _dense_header(lines, 3)
    rows, keys, parts = _blocks(lines, header, header.end, _TB_ENTRY)
    terms = _terms(lines, rows, header.size, keys, parts)
    degeneracies = np.repeat(header.degeneracies, header.size**2)
    terms = dataclasses.replace(terms, values=divided(terms.values, degeneracies))
    # WannierBerri writes no positions unless it has their whole matrix.
    if rows[-1] + 1 == len(lines):
        return HamiltonianFile(lines.path, terms, vectors=vectors)
    rows, keys, parts = _blocks(lines, header, rows[-1] + 1, _TB_POSITION)
    if rows[-1] + 1 < len(lines):
        raise lines.fault(rows[-1] + 1, "the file goes on beyond the size that its header gives")
    positions = _terms(lines, rows, header.size, keys, parts)
    diagonal = positions.rows_of(np.array([(0, 0, 0, m, m) for m in range(1, header.size + 1)]))
    if (diagonal < 0).any():
        raise lines.fault(rows[0], "the positions that start here have no block for R = [0, 0, 0]")
    values = NM_PER_ANGSTROM * (parts[:, ::2] + 1j * parts[:, 1::2]) / degeneracies[:, None]
    with_terms = positions.rows_of(terms.keys)
    matrices = tuple(
        dataclasses.replace(terms, values=np.where(with_terms >= 0, one[with_terms], 0))
        for one in values.T
    )
    centres = NM_PER_ANGSTROM * parts[diagonal, ::2]
    return HamiltonianFile(lines.path, terms, vectors=vectors, centres=centres, positions=matrices)


def _blocks(
    lines: FileLines, header: _Header, start: int, entry: Columns
) -> tuple[Integers, Integers, Floats]:
    """The rows, keys and reals of one matrix of `_tb.dat`.

    Each cell has a line with R, and then its entries.
    """
    block_rows = 1 + header.size**2
    stop = start + len(header.degeneracies) * block_rows
    rows = np.arange(start, min(stop, len(lines)))
    is_cell = (rows - start) % block_rows == 0
    misfits = np.flatnonzero(lines.widths[rows] != np.where(is_cell, _TB_CELL.width, entry.width))
    if len(misfits):
        raise lines.unexpected(
            rows[misfits[0]], _TB_CELL.name if is_cell[misfits[0]] else entry.name
        )
    if stop > len(lines):
        raise lines.unexpected(stop, f"its last line of {entry.name}")
    cells, _ = lines.table(rows[is_cell], _TB_CELL)
    orbitals, reals = lines.table(rows[~is_cell], entry)
    return (
        rows[~is_cell],
        np.column_stack([np.repeat(cells, header.size**2, axis=0), orbitals]),
        reals,
    )
