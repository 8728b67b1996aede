"""A running sample on the disk: each rank's strip in a file of its own, in row format.

Rows go through a few at a time, so neither saving nor restoring makes a second copy of a vector.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import hdf5
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.engines.base import Engine
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.parallel.strips import overlap, shares_holding, within
from cpgf_mpi.runner.layout.work import Cursor
from cpgf_mpi.stages.estimator import Algorithm, VectorBudget

FORMAT = "cpgf_mpi checkpoint part"
FORMAT_VERSION = 3
_BUDGET_KEYS = "fields", "signs", "slabs"
"""What the file calls the members of a `VectorBudget`. Format 1 has no slabs."""


@dataclass(frozen=True)
class Snapshot:
    """Where a sample stands, and which files hold its vectors and sums."""

    label: Label
    cursor: Cursor
    vector_budget: VectorBudget
    """The choices that depended on the machine, which a resumed run must keep."""
    algorithm: Algorithm
    """The algorithm that gives the cursor and the vectors their meaning."""
    file_prefix: str
    strips: int

    def file_name(self, strip: int) -> str:
        return f"{self.file_prefix}-{strip}.h5"

    def to_json(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "cursor": self.cursor,
            "room": dict(zip(_BUDGET_KEYS, dataclasses.astuple(self.vector_budget), strict=True)),
            "algorithm": dataclasses.asdict(self.algorithm),
            "token": self.file_prefix,
            "parts": self.strips,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Snapshot":
        return cls(
            Label(*data["label"]),
            Cursor(*data["cursor"]),
            VectorBudget(*(data["room"][key] for key in _BUDGET_KEYS if key in data["room"])),
            Algorithm(**data["algorithm"]),
            data["token"],
            data["parts"],
        )


def save(
    snapshot: Snapshot, folder: Path, rank: int, engine: Engine, sums: Mapping[str, Floats]
) -> None:
    """Write this rank's strip. Only rank 0 has `sums`."""
    with hdf5.writing(folder / snapshot.file_name(rank), FORMAT, FORMAT_VERSION) as file:
        hdf5.put_json(file, "about", _about(snapshot, engine.strip))
        for name, path in _paths(file, "sums", sums):
            hdf5.put(file, path, sums[name])
        _save_rows(engine, file)


def restore(snapshot: Snapshot, folder: Path, engine: Engine, sums: Mapping[str, Floats]) -> None:
    """Read this rank's rows from whichever files hold them. Damage raises `InputError`."""
    for number, held in shares_holding(engine.geometry.rows, snapshot.strips, engine.strip).items():
        with _reading(snapshot, folder, number, held) as file:
            _restore_rows(engine, file, held)
            if number == 0:
                _restore_sums(sums, file)


@contextlib.contextmanager
def _reading(snapshot: Snapshot, folder: Path, number: int, held: range) -> Iterator[h5py.File]:
    path = folder / snapshot.file_name(number)
    with hdf5.reading(path, FORMAT, FORMAT_VERSION) as file:
        if hdf5.get_json(file, "about") != _about(snapshot, held):
            raise InputError(f"{path} belongs to another checkpoint")
        yield file


def save_lines(
    snapshot: Snapshot,
    folder: Path,
    rank: int,
    strip: range,
    numbers: Mapping[str, Any],
    lines: Iterable[NDArray[Any]],
) -> None:
    """Write a solver's state: plain `numbers`, and this rank's strip of each of some arrays."""
    with hdf5.writing(folder / snapshot.file_name(rank), FORMAT, FORMAT_VERSION) as file:
        hdf5.put_json(file, "about", _about(snapshot, strip))
        hdf5.put_json(file, "numbers", numbers)
        for number, line in enumerate(lines):
            hdf5.put(file, f"fields/{number}", line)


def restore_lines(
    snapshot: Snapshot, folder: Path, rows: int, strip: range
) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    """The reverse of `save_lines`, for any strip of a lattice of so many `rows`."""
    pieces: list[list[NDArray[Any]]] = []
    for number, held in shares_holding(rows, snapshot.strips, strip).items():
        with _reading(snapshot, folder, number, held) as file:
            numbers, wanted = hdf5.get_json(file, "numbers"), within(held, overlap(strip, held))
            count = len(file.get("fields", ()))
            pieces.append([file[f"fields/{line}"][wanted] for line in range(count)])
    return numbers, [np.concatenate([one.pop(0) for one in pieces]) for _ in range(count)]


def _about(snapshot: Snapshot, strip: range) -> dict[str, Any]:
    return {"token": snapshot.file_prefix, "rows": [strip.start, strip.stop]}


def _save_rows(engine: Engine, file: h5py.File) -> None:
    strip, setup = engine.strip, engine.setup
    components, columns = setup.system.row_shape
    for name, path in _paths(file, "fields", engine.storage.vector_names):
        shape: tuple[int, ...] = (len(strip), components, columns)
        data = hdf5.create(file, path, shape, setup.row_dtype, written=(setup.chunk_rows,))
        for rows in engine.chunks(strip):
            data[within(strip, rows)] = engine.read(name, rows)
    for name, path in _paths(file, "blocks", engine.storage.blocks):
        block = engine.storage.blocks[name]
        shape = (block.parities, block.capacity, len(strip), block.components, columns)
        data = hdf5.create(file, path, shape, setup.row_dtype, written=(1, 1, setup.chunk_rows))
        for parity, number in np.ndindex(block.parities, block.capacity):
            for rows in engine.chunks(strip):
                values = engine.read_block(name, (parity, number), rows)
                data[parity, number, within(strip, rows)] = values


def _restore_rows(engine: Engine, file: h5py.File, held: range) -> None:
    wanted = overlap(engine.strip, held)
    for name, path in _paths(file, "fields", engine.storage.vector_names):
        data = file[path]
        for rows in engine.chunks(wanted):
            engine.write(name, rows, data[within(held, rows)])
    for name, path in _paths(file, "blocks", engine.storage.blocks):
        data, block = file[path], engine.storage.blocks[name]
        for parity, number in np.ndindex(block.parities, block.capacity):
            for rows in engine.chunks(wanted):
                values = data[parity, number, within(held, rows)]
                engine.write_block(name, (parity, number), rows, values)


def _restore_sums(sums: Mapping[str, Floats], file: h5py.File) -> None:
    has_slabs = hdf5.version_of(file) > 1
    for name, path in _paths(file, "sums", sums):
        into = sums[name] if has_slabs else sums[name][0]
        if into.flags.c_contiguous:
            file[path].read_direct(into)
        else:
            into[...] = file[path]


def _paths(file: h5py.File, group: str, names: Iterable[str]) -> list[tuple[str, str]]:
    """Each name with the path of its dataset.

    Datasets are numbered in the order in which the stages first use them, so the names are free to
    change. Format 1 has the names themselves, so a changed one must be translated here.
    """
    if hdf5.version_of(file) == 1:
        return [(name, f"{group}/{name}") for name in names]
    return [(name, f"{group}/{number}") for number, name in enumerate(names)]
