"""Wannier90's tight-binding files."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.errors import InputError
from cpgf_mpi.model.lattice import MAX_HOPPINGS, MAX_ORBITALS, Lattice, Name
from cpgf_mpi.schema import Count, Energy, Table, spelt
from cpgf_mpi.text import read_text

_NM = {"ang": 0.1, "angstrom": 0.1, "bohr": 0.0529177210903}
_MAX_FILE_BYTES = 1 << 30
_ROUNDING = 1e-6
"""The last digit of `_hr.dat`, in eV. A model with no larger imaginary part is real."""

_CENTRES_MOVED = r"(?i)\s*translate_home_cell[\s=:]*\.?t"

_Terms = dict[tuple[int, ...], complex]
"""<m, 0| H |n, R> by (R1, R2, R3, m, n), with orbitals counted from 1."""


class Wannier90(Table):
    """The table that stands for a lattice in a job."""

    wannier90: str
    spin_degeneracy: Count
    cutoff: Annotated[Energy, Field(ge=0)] = 0.0
    sites: tuple[Name, ...] | None = None


class _Lines:
    """The lines of a file that are not blank, after `skip` free ones."""

    def __init__(self, path: Path, skip: int) -> None:
        self.path, lines = path, read_text(path, _MAX_FILE_BYTES).split("\n")
        self._lines = ((number, line) for number, line in enumerate(lines[skip:], skip + 1) if line.strip())
        self._number, self._last = 0, len(lines)

    def __iter__(self) -> Iterator[str]:
        for self._number, line in self._lines:  # noqa: B020
            yield line

    def fault(self, why: str) -> InputError:
        return InputError(f"{self.path}, line {self._number}: {why}")

    def take(self, what: str) -> str:
        if (line := next(iter(self), None)) is None:
            raise self.fault(f"the file ends here, before {what}; it may be truncated")
        return line

    def numbers(self, what: str, integers: int, reals: int = 0, line: str | None = None) -> list[Any]:
        line = self.take(what) if line is None else line
        if reals and self._number == self._last and _is_cut_short(line):
            raise self.fault("the file ends in the middle of a number; it may be truncated")
        words = re.sub(r"(?<=\d)-", " -", line.lower().replace(",", " ")).split()  # wide columns can touch
        try:
            values = [*map(int, words[:integers]), *(float(word.replace("d", "e")) for word in words[integers:])]
            if len(values) == integers + reals and np.isfinite(values[integers:]).all():
                return values
        except ValueError:
            pass
        raise self.fault(f"expected {what}, but found {spelt(line.strip())}")

    def end(self) -> None:
        if next(iter(self), None) is not None:
            raise self.fault("the file goes on beyond the size that its header gives")


def _is_cut_short(line: str) -> bool:
    """Whether a last line's last number has fewer digits than the one before, which Wannier90 never writes."""
    tails = [word.partition(".")[2] for word in line.split()[-2:]]
    return len(tails) == 2 and len(tails[1]) < len(tails[0])


def read_wannier90(
    seedname: str | os.PathLike[str],
    *,
    spin_degeneracy: int,
    cutoff: float = 0.0,
    dimensions: int = 3,
    sites: Sequence[str] | None = None,
) -> Lattice:
    """The lattice of `seedname_tb.dat`, or else of `seedname_hr.dat` with `.win` and `_centres.xyz`.

    `_wsvec.dat` is applied if it is there. Hoppings below `cutoff` eV are dropped, and so are those
    along the axes beyond `dimensions`; `dropped_weight` tells how much that was. Orbitals are "1", "2", ...
    `sites` names the site of each, which the files do not tell.
    """
    seed = Path(re.sub(r"(?i)(_hr\.dat|_tb\.dat|\.win)$", "", os.fspath(seedname)))
    files = {path.name.lower(): path for path in seed.parent.glob("*")} | {
        path.name: path for path in seed.parent.glob("*")
    }

    def find(suffix: str) -> Path | None:
        return files.get(seed.name + suffix) or files.get(seed.name.lower() + suffix)

    if (tb := find("_tb.dat")) and not os.fspath(seedname).lower().endswith("_hr.dat"):
        size, terms, cell, centres = _read_tb(_Lines(tb, 1))
    elif hr := find("_hr.dat"):
        size, terms = _read_hr(_Lines(hr, 1))
        cell = _read_cell(_Lines(win, 0)) if (win := find(".win")) else None
        centres = _read_centres(_Lines(xyz, 2), size) if (xyz := find("_centres.xyz")) else None
        if win and any(re.match(_CENTRES_MOVED, line) for line in _Lines(win, 0)):
            centres = None  # moved by lattice vectors that the hoppings know nothing of
    else:
        raise InputError(f"there is no {seed}_hr.dat or {seed}_tb.dat")
    if wsvec := find("_wsvec.dat"):
        terms = _spread(_Lines(wsvec, 1), terms)
    if sites is not None and len(sites) != size:
        raise InputError(f"sites = {spelt(sites)} needs a name for each of the {size} orbitals")
    hoppings, dropped = _hoppings(seed, terms, cutoff, dimensions)
    orbitals: Any = [
        {
            "name": str(m),
            "onsite": terms.get((0, 0, 0, m, m), 0j).real,
            "position": None if centres is None else centres[m - 1],
            "site": None if sites is None else sites[m - 1],
        }
        for m in range(1, size + 1)
    ]
    vectors: Any = None if cell is None else cell[:dimensions].tolist()
    return Lattice(
        vectors=vectors, spin_degeneracy=spin_degeneracy, orbitals=orbitals, hoppings=hoppings, dropped_weight=dropped
    )


def _hoppings(seed: Path, terms: _Terms, cutoff: float, dimensions: int) -> tuple[Any, float]:
    """One of each conjugate pair that is kept, and the share of Σ|t|² that is not."""
    is_real = all(abs(value.imag) <= _ROUNDING for value in terms.values())
    kept, whole, dropped = [], 1e-300, 0.0
    for (*cell, m, n), listed in terms.items():
        mirror = (*(-step for step in cell), n, m)
        if abs(listed - terms.get(mirror, 0j).conjugate()) > 100 * _ROUNDING:
            raise InputError(f"{seed}: H is not Hermitian at R = {cell}, orbitals {m} and {n}")
        if (*cell, m, n) <= mirror and mirror in terms:  # an on-site energy is its own mirror
            continue
        value = (listed + terms.get(mirror, 0j).conjugate()) / 2
        whole += abs(value) ** 2
        if abs(value) < cutoff or any(cell[dimensions:]):
            dropped += abs(value) ** 2
        elif value:
            kept.append(
                {"from": str(m), "to": str(n), "cell": cell[:dimensions], "value": value.real if is_real else value}
            )
    if len(kept) > MAX_HOPPINGS:
        raise InputError(f"{seed} has {len(kept)} hoppings, above the limit of {MAX_HOPPINGS}; set a cutoff")
    return kept, dropped / whole


def _read_header(lines: _Lines) -> tuple[int, list[int]]:
    """The number of orbitals, and the degeneracy of each R."""
    (size,) = lines.numbers("the number of orbitals", 1)
    if not 1 <= size <= MAX_ORBITALS:
        raise lines.fault(f"the number of orbitals must be from 1 to {MAX_ORBITALS}")
    (count,), degeneracies = lines.numbers("the number of lattice points", 1), list[int]()
    while len(degeneracies) < count:
        line = lines.take("the degeneracies")
        degeneracies += lines.numbers("degeneracies", len(line.split()), line=line)
    if len(degeneracies) != count or min(degeneracies, default=0) < 1:
        raise lines.fault(f"expected {count} positive degeneracies")
    return size, degeneracies


def _add(lines: _Lines, terms: _Terms, key: list[int], value: complex, size: int) -> None:
    if tuple(key) in terms or not all(1 <= orbital <= size for orbital in key[3:]):
        raise lines.fault(f"the entry {key} is repeated, or its orbitals are not from 1 to {size}")
    terms[tuple(key)] = value


def _read_hr(lines: _Lines) -> tuple[int, _Terms]:
    (size, degeneracies), terms = _read_header(lines), _Terms()
    for degeneracy, _ in itertools.product(degeneracies, range(size * size)):
        *key, real, imaginary = lines.numbers("R1 R2 R3 m n Re Im", 5, 2)
        _add(lines, terms, key, complex(real, imaginary) / degeneracy, size)
    lines.end()
    return size, terms


def _read_tb(lines: _Lines) -> tuple[int, _Terms, Floats | None, Floats | None]:
    cell = _NM["ang"] * np.array([lines.numbers("a lattice vector", 0, 3) for _ in range(3)])
    (size, degeneracies), terms = _read_header(lines), _Terms()
    for degeneracy in degeneracies:
        point = lines.numbers("R1 R2 R3", 3)
        for _ in range(size * size):
            m, n, real, imaginary = lines.numbers("m n Re Im", 2, 2)
            _add(lines, terms, [*point, m, n], complex(real, imaginary) / degeneracy, size)
    centres = np.zeros((size, 3))
    for _ in degeneracies:
        point = lines.numbers("R1 R2 R3 of the position matrix", 3)
        for _ in range(size * size):
            m, n, *parts = lines.numbers("m n and three complex positions", 2, 6)
            if 1 <= m == n <= size and not any(point):
                centres[m - 1] = parts[::2]
    lines.end()
    return size, terms, cell, _NM["ang"] * centres


def _read_cell(lines: _Lines) -> Floats | None:
    content = (text for line in lines if (text := re.split("[!#]", line)[0].strip().lower()))
    if not any(re.fullmatch(r"begin[\s:=]*unit_cell_cart", line) for line in content):
        return None
    first = next(content, "")
    vectors = itertools.chain([] if first in _NM else [first], content, itertools.repeat(""))
    cell: Floats = np.array([lines.numbers("a lattice vector", 0, 3, next(vectors)) for _ in range(3)])
    return cell * _NM.get(first, _NM["ang"])


def _read_centres(lines: _Lines, size: int) -> Floats:
    rows = (line.split() for line in lines)
    centres = [lines.numbers("X x y z", 0, 3, " ".join(words[1:])) for words in rows if words[0].upper() == "X"]
    if len(centres) != size:
        raise lines.fault(
            f"the file has {len(centres)} centres (rows that start with X), not {size}; it may be truncated"
        )
    return np.asarray(np.multiply(centres, _NM["ang"]), float)


def _spread(lines: _Lines, terms: _Terms) -> _Terms:
    """Share each term among the images at which its two orbitals are nearest."""
    spread: _Terms = defaultdict(complex)
    while terms:
        *point, m, n = key = lines.numbers("R1 R2 R3 m n", 5)
        if (value := terms.pop(tuple(key), None)) is None:
            raise lines.fault(f"the entry {key} is repeated, or is not in the Hamiltonian")
        (count,) = lines.numbers("the number of images", 1)
        if count < 1:
            raise lines.fault("the number of images must be positive")
        for _ in range(count):
            shift = lines.numbers("T1 T2 T3", 3)
            spread[*(step + more for step, more in zip(point, shift, strict=True)), m, n] += value / count
    lines.end()
    return dict(spread)
