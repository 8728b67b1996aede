"""A structure's HDF5 file. It is in row format, so a rank reads its own rows and no others."""

import contextlib
import functools
import itertools
import json
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.errors import InputError, NotStoredError
from cpgf_mpi.base.files import require_same_kind
from cpgf_mpi.geometry.sparse.cell import OF_BONDS, OF_SLOTS, Cell, Source, Summary

FORMAT, FORMAT_VERSION = "cpgf_mpi structure", 2
_SAVE_AGAIN = "write it with Structure.save"


@dataclass(frozen=True)
class InFile:
    """A cell's arrays in a file. Each row has a checksum, so a reader notices damage and edits."""

    path: Path
    digest: str

    is_at_hand = True

    def rows(self, name: str, rows: range) -> NDArray[Any]:
        with self._opened() as file:
            bounds = _bounds(file["first_bond"], name, rows)
            values: NDArray[Any] = file[name][bounds[0] : bounds[-1]]
            expected = file[f"checksums/{name}"][rows.start : rows.stop]
        if _checksums(values, bounds) != expected.tolist():
            raise _damage(self.path, f"its array {name}")
        return values

    def slots_of(self, orbitals: Sequence[int]) -> list[int]:
        wanted, order = np.unique(orbitals, return_inverse=True)
        with self._opened() as file:
            slots = file["slot"][wanted]
            rows, rest = np.divmod(slots, math.prod(file["index"].shape[1:]))
            index_of = functools.cache(lambda row: file["index"][row].ravel())
            found = [index_of(row)[place] for row, place in zip(rows.tolist(), rest, strict=True)]
        if found != wanted.tolist():
            raise _damage(self.path, "its array slot")
        return [int(slot) for slot in slots[order]]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with _reading(self.path) as file:
            if file.attrs["digest"] != self.digest:
                raise InputError(
                    f"{self.path} now holds another structure than this job was made with; load "
                    "the job again, or put the file back"
                )
            yield file


@dataclass(eq=False)
class Elsewhere:
    """The arrays of a structure that a result knows from its summary alone.

    They are only looked for when something needs them.
    """

    digest: str
    path: Path | None
    """The file that once held the arrays."""
    other_paths: list[Path] = field(default_factory=list)
    found: Source | None = None

    @property
    def is_at_hand(self) -> bool:
        for path in () if self.found else filter(None, [self.path, *self.other_paths]):
            with contextlib.suppress(InputError):
                if (cell := open_cell(path)[0]).summary.digest == self.digest:
                    self.found = cell.source
                    break
        return self.found is not None

    def rows(self, name: str, rows: range) -> NDArray[Any]:
        return self._source().rows(name, rows)

    def slots_of(self, orbitals: Sequence[int]) -> list[int]:
        return self._source().slots_of(orbitals)

    def _source(self) -> Source:
        if self.is_at_hand and self.found:
            return self.found
        gone = f", and {self.path} is gone or has changed" if self.path else ""
        raise NotStoredError(
            f"model.structure is only the summary that a result keeps{gone}; give the job the "
            "Structure itself, or the path of its file"
        )


def open_cell(path: Path) -> tuple[Cell, dict[str, Any]]:
    """The cell in a file, of which only the summary is read, and the model's other keys."""
    with _reading(path) as file:
        if file.attrs["checksum"] != _header_checksum(file):
            raise _damage(path, "its summary")
        summary = Summary.model_validate(json.loads(file.attrs["summary"]))
        keys = dict(json.loads(file.attrs["keys"]))
    return Cell(summary, InFile(path.absolute(), summary.digest)), keys


def save_cell(cell: Cell, keys: dict[str, Any], path: Path) -> None:
    """Write a cell and the model's other keys to a file, which appears whole or not at all."""
    from cpgf_mpi.base import hdf5  # slow to import

    require_same_kind(path, FORMAT)
    with hdf5.writing(path, FORMAT, FORMAT_VERSION) as file:
        file.attrs["digest"] = cell.summary.digest
        file.attrs["summary"] = cell.summary.model_dump_json()
        file.attrs["keys"] = json.dumps(keys)
        file.attrs["checksum"] = _header_checksum(file)
        _write_arrays(cell, file)


def _write_arrays(cell: Cell, file: Any) -> None:
    rows = range(cell.summary.rows)
    index = cell.source.rows("index", rows)
    slots = np.flatnonzero(index >= 0).astype(index.dtype)
    slot = np.empty_like(slots)
    slot[index.reshape(-1)[slots]] = slots
    first_slots = np.arange(len(rows) + 1, dtype=index.dtype) * index[0].size
    first_bond = np.searchsorted(cell.source.rows("start", rows), first_slots)
    file["slot"], file["first_bond"] = slot, first_bond
    for name in (*OF_SLOTS, *OF_BONDS):
        file[name] = values = cell.source.rows(name, rows)
        checksums = _checksums(values, _bounds(first_bond, name, rows))
        file[f"checksums/{name}"] = np.array(checksums, np.uint32)


def _bounds(first_bond: Any, name: str, rows: range) -> NDArray[np.int64]:
    """Where each of the rows begins in an array, and where the last ends."""
    if name in OF_BONDS:
        return np.asarray(first_bond[rows.start : rows.stop + 1])
    return np.arange(rows.start, rows.stop + 1)


def _checksums(values: NDArray[Any], bounds: NDArray[np.int64]) -> list[int]:
    spans = itertools.pairwise((bounds - bounds[0]).tolist())
    return [zlib.crc32(values[first:stop].tobytes()) for first, stop in spans]


def _header_checksum(file: Any) -> int:
    return zlib.crc32(f"{file.attrs['summary']}{file.attrs['keys']}".encode())


def _damage(path: Path, part: str) -> InputError:
    return InputError(f"{path} was damaged or edited after it was saved, in {part}; {_SAVE_AGAIN}")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Any]:
    from cpgf_mpi.base import hdf5  # slow to import

    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}; {_SAVE_AGAIN}, where every rank can read it")
    with hdf5.reading(path, FORMAT, FORMAT_VERSION, remedy=_SAVE_AGAIN) as file:
        yield file
