"""The lines of a file that Fortran wrote or would read, and the numbers on them."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.base.text import read_text

Integers = NDArray[np.int64]

NM_PER_ANGSTROM = 0.1
FARTHEST_CELL = 4999
LARGEST_INDEX = 100_000
"""The largest number of an orbital in a file."""

_LARGEST_NUMBER = 1e12
_MAX_FILE_BYTES = 1 << 30
_MANTISSA = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_REAL = re.compile(rf"(?P<mantissa>{_MANTISSA})(?:(?:[edq]|(?=[-+]))(?P<exponent>[-+]?[0-9]+))?")
_REPEATED = re.compile(r"(?P<times>[1-9][0-9]{0,4})\*(?P<number>.+)")


class Columns(NamedTuple):
    """A kind of line: its name in messages, and how many integers and then reals it holds."""

    name: str
    integers: int
    reals: int = 0

    @property
    def width(self) -> int:
        return self.integers + self.reals


class FileLines:
    """What follows a file's first `titles` lines, in lower case, without comments and blanks.

    A *row* is an index into `texts`. Messages give the line's number in the file instead.
    """

    def __init__(self, path: Path, titles: int) -> None:
        self.path = path
        self._text = read_text(path, _MAX_FILE_BYTES)
        lines = re.sub(r"[!#].*", "", self._text.lower()).split("\n")
        self._line_numbers = [
            number for number, line in enumerate(lines, 1) if number > titles and line.strip()
        ]
        self.texts = [lines[number - 1] for number in self._line_numbers]
        self._ends_in_a_word = (
            bool(self.texts) and not self._text[-1].isspace() and lines[-1] == self.texts[-1]
        )

    def __len__(self) -> int:
        return len(self.texts)

    def fault(self, row: int | np.integer, why: str) -> InputError:
        number = self._line_numbers[min(int(row), len(self) - 1)] if self.texts else 1
        return InputError(f"{self.path}, line {number}: {why}")

    def unexpected(self, row: int | np.integer, what: str) -> InputError:
        """The error for a row that should hold `what`, and holds something else or is missing."""
        if row >= len(self):
            return self.fault(row, f"the file ends here, before {what}; it may be truncated")
        as_typed = self._text.split("\n")[self._line_numbers[row] - 1]
        return self.fault(row, f"expected {what}, but found {format_value(as_typed.strip())}")

    def numbers(
        self, row: int, what: str, count: int | None = None, text: str | None = None
    ) -> list[float]:
        """The numbers of a row, or of the part `text` of it, which a label may follow."""
        if row >= len(self):
            raise self.unexpected(row, what)
        numbers = _list_directed(self.texts[row] if text is None else text)
        if not numbers or len(numbers) != (count or len(numbers)):
            raise self.unexpected(row, what)
        return numbers

    def positive_integers(self, row: int, what: str, count: int | None = None) -> list[int]:
        numbers = self.numbers(row, what, count)
        if not all(number >= 1 and number.is_integer() for number in numbers):
            raise self.unexpected(row, what)
        return [int(number) for number in numbers]

    @functools.cached_property
    def _spaced(self) -> list[str]:
        """The rows as numpy reads them: blanks between numbers, and an "e" in each exponent."""
        text = "\n".join(self.texts).replace(",", " ").replace("d", "e")
        if re.search(r"[-+](?<=[0-9.][-+])", text):
            # Fortran drops the letter from an exponent of three digits, and a wide column touches
            # the one before.
            text = re.sub(r"(\.[0-9]*)([-+][0-9]+)(?![0-9.])", r"\1e\2", text)
            text = re.sub(r"(?<=[0-9])-", " -", text)
        return text.split("\n")

    @functools.cached_property
    def widths(self) -> Integers:
        """The number of columns in each row."""
        return np.array([len(text.split()) for text in self._spaced[: len(self)]], np.int64)

    def table(self, rows: Sequence[int] | Integers, columns: Columns) -> tuple[Integers, Floats]:
        """The integers and the reals of many rows of one kind, which are parsed in one call."""
        spaced = self._spaced
        texts = [spaced[row] for row in np.asarray(rows).tolist()]
        numbers = _parsed(texts, columns)
        if numbers is None:
            raise self.unexpected(rows[_first_unreadable(texts, columns)], columns.name)
        return numbers[:, : columns.integers].astype(np.int64), numbers[:, columns.integers :]

    def check_last_number(self) -> None:
        """Refuse a file that stops in a number with fewer digits than its neighbours have."""
        if not self._ends_in_a_word:
            return
        last = self.texts[-1].split()
        above = self.texts[-2].split() if len(self) > 1 else []
        neighbours = last[-2:-1]
        if len(above) == len(last):
            neighbours.append(above[-1])
        if neighbours and all(_decimals(last[-1]) < _decimals(word) for word in neighbours):
            why = (
                "the file ends in the middle of a number; if it is not truncated, end its last "
                "line with a line break"
            )
            raise self.fault(len(self) - 1, why)


def _decimals(word: str) -> int:
    """The length of a number from its point on."""
    return len(word) - word.index(".") if "." in word else 0


def _list_directed(text: str) -> list[float] | None:
    """The numbers that Fortran's `read (line, *)` finds, as in "2.46d0, 2*0.0 a1".

    The result is None if they are ambiguous, malformed or too large.
    """
    if re.search(r"(^|,)\s*,", text):  # Fortran leaves the variable of an empty field as it was
        return None
    numbers: list[float] = []
    for word in text.replace(",", " ").split():
        if not re.match(r"[-+]?\.?[0-9]", word):
            break
        times = 1
        if repeated := _REPEATED.fullmatch(word):
            times, word = int(repeated["times"]), repeated["number"]  # noqa: PLW2901
        touching = [word] if _REAL.fullmatch(word) else re.split(r"(?<=[0-9])(?=-)", word)
        for part in touching:
            if not (real := _REAL.fullmatch(part)):
                return None
            numbers += times * [float(f"{real['mantissa']}e{real['exponent'] or 0}")]
    return numbers if all(abs(number) <= _LARGEST_NUMBER for number in numbers) else None


def _parsed(texts: list[str], columns: Columns) -> Floats | None:
    """The numbers with shape (rows, columns), or None if any row is not of this kind."""
    if not texts:
        return np.zeros((0, columns.width))
    if not texts[0].strip():  # a row of commas; numpy warns if it finds nothing else
        return None
    try:
        numbers = np.loadtxt(texts, ndmin=2, comments=None)
    except ValueError:
        return None
    if numbers.shape != (len(texts), columns.width) or not (abs(numbers) <= _LARGEST_NUMBER).all():
        return None
    integers = numbers[:, : columns.integers]
    if (integers != integers.round()).any() or (abs(integers) > LARGEST_INDEX).any():
        return None
    return numbers


def _first_unreadable(texts: list[str], columns: Columns) -> int:
    """The first row that cannot be read.

    It is found by halving, in about the time of one reading.
    """
    start, stop = 0, len(texts)
    while stop - start > 1:
        middle = (start + stop) // 2
        if _parsed(texts[start:middle], columns) is None:
            stop = middle
        else:
            start = middle
    return start
