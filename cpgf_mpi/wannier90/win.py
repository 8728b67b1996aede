"""Wannier90's input file, read by its own rules.

Only what is asked for is parsed, so the rest may hold anything.
"""

import re
from pathlib import Path

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.wannier90.lines import FARTHEST_CELL, NM_PER_ANGSTROM, FileLines, Integers

_NM_PER_BOHR = 0.0529177210903


class Win:
    """The keywords and blocks of a `.win` file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = FileLines(path, titles=0)

    def is_true(self, keyword: str) -> bool:
        """Whether a logical keyword is set and true.

        Wannier90 takes any value with a "t" for true, and then any with an "f" for false.
        """
        found = self._keyword(keyword)
        if found is None:
            return False
        row, value = found
        if "t" not in value and "f" not in value:
            raise self._lines.unexpected(row, f"true or false for {keyword}")
        return "t" in value

    def number(self, keyword: str) -> float | None:
        found = self._keyword(keyword)
        if found is None:
            return None
        row, value = found
        return self._lines.numbers(row, f"a number for {keyword}", 1, value)[0]

    def text(self, keyword: str, default: str) -> str:
        found = self._keyword(keyword)
        return default if found is None else found[1]

    def vectors(self) -> Floats | None:
        """The lattice vectors in nm, or None if the file has no cell."""
        rows = self._block("unit_cell_cart")
        if rows is None:
            return None
        rows, unit = self._without_unit(rows)
        vectors = [self._lines.numbers(row, "a lattice vector", 3) for row in rows]
        if len(vectors) != 3:
            raise self._lines.fault(
                rows.stop, f"unit_cell_cart has {len(vectors)} lattice vectors, and needs 3"
            )
        return np.asarray(np.array(vectors) * unit, float)

    def mesh(self) -> Integers:
        """The number of k along each axis."""
        found = self._keyword("mp_grid")
        if found is None:
            raise InputError(f"{self.path} has no mp_grid")
        row, value = found
        counts = self._lines.numbers(row, "three counts for mp_grid", 3, value)
        if not all(count.is_integer() and 1 <= count <= FARTHEST_CELL // 2 for count in counts):
            raise self._lines.unexpected(row, "three counts for mp_grid")
        return np.array(counts, np.int64)

    def translating_key(self) -> str | None:
        """The setting, if any, under which Wannier90 moves the orbitals into one cell for H(R)."""
        if self.is_true("bands_plot") and "cut" in self.text("bands_plot_mode", "s-k"):
            return "bands_plot_mode = cut"
        if self.is_true("transport"):
            return "transport = true"
        return None

    def translation_centre(self, vectors: Floats) -> Floats:
        """The middle of the cell into which Wannier90 moves the orbitals, in lattice vectors.

        If the file leaves it out, it is the mean of the atoms.
        """
        if found := self._keyword("translation_centre_frac"):
            row, value = found
            return np.array(
                self._lines.numbers(row, "three numbers for translation_centre_frac", 3, value)
            )
        if rows := self._block("atoms_frac"):
            return self._mean_of_atoms(self._without_unit(rows)[0])
        if rows := self._block("atoms_cart"):
            rows, unit = self._without_unit(rows)
            return np.asarray(unit * self._mean_of_atoms(rows) @ np.linalg.inv(vectors), float)
        raise InputError(f"{self.path} has neither translation_centre_frac nor atoms")

    def _mean_of_atoms(self, rows: range) -> Floats:
        if not rows:
            raise self._lines.unexpected(rows.start, "an atom")
        places = []
        for row in rows:
            after_name = re.sub(r"^\s*[^\s,]*\s*,?", "", self._lines.texts[row])
            places.append(self._lines.numbers(row, "an atom's name and position", 3, after_name))
        return np.asarray(np.mean(places, axis=0), float)

    def _keyword(self, keyword: str) -> tuple[int, str] | None:
        """The row and the value of "keyword = value", "keyword : value" or "keyword value"."""
        pattern = re.compile(rf"\s*{keyword}(?:\s*[=:]|\s|$)(.*)")
        matches = ((row, pattern.match(text)) for row, text in enumerate(self._lines.texts))
        found = [(row, match[1].strip()) for row, match in matches if match]
        for row, value in found[1:]:
            if value.split() != found[0][1].split():
                raise self._lines.fault(
                    row, f"{keyword} is given twice; keep the value that Wannier90 ran with"
                )
        return found[0] if found else None

    def _block(self, name: str) -> range | None:
        """The rows inside a block.

        Its ends are any lines that start with "begin" or "end" and hold its name.
        """
        named = [(row, text.lstrip()) for row, text in enumerate(self._lines.texts) if name in text]
        begins = [row for row, text in named if text.startswith("begin")]
        ends = [row for row, text in named if text.startswith("end")]
        if not begins and not ends:
            return None
        if len(begins) > 1:
            raise self._lines.fault(
                begins[1], f"the block {name} is given twice; keep the one that Wannier90 ran with"
            )
        if not ends:
            raise self._lines.fault(
                begins[0], f'this block has no "end {name}"; the file may be truncated'
            )
        if not begins or ends[0] < begins[0]:
            raise self._lines.fault(ends[0], f'this block has no "begin {name}"')
        return range(begins[0] + 1, ends[0])

    def _without_unit(self, rows: range) -> tuple[range, float]:
        """A block's rows of numbers, and their unit in nm.

        A first row without digits names the unit.
        """
        if not rows or re.search(r"(^|[\s,])[-+.]*[0-9]", self._lines.texts[rows[0]]):
            return rows, NM_PER_ANGSTROM
        word = self._lines.texts[rows[0]]
        if "ang" in word:
            return rows[1:], NM_PER_ANGSTROM
        if "bohr" in word:
            return rows[1:], _NM_PER_BOHR
        raise self._lines.unexpected(rows[0], 'the unit "ang" or "bohr"')
