"""A running sample on the disk: each rank's rows in a file of its own, in row format."""

import hashlib
import secrets
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from cpgf_mpi.engines.interface import Vector
from cpgf_mpi.errors import InputError
from cpgf_mpi.model import generator
from cpgf_mpi.observables.base import Room
from cpgf_mpi.parallel.strips import owner, share
from cpgf_mpi.results import hdf5
from cpgf_mpi.results.samples import Label
from cpgf_mpi.runner.layout import Layout
from cpgf_mpi.runner.loop import Cursor, Loop

FORMAT = "cpgf_mpi checkpoint part"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Snapshot:
    """Where a sample stands, and which files hold its vectors and sums."""

    label: Label
    cursor: Cursor
    room: Room
    """The choices that depended on the machine, which a resumed run must keep."""
    recipe: str
    """A digest of the stages and the generator, which the cursor and the vectors only make sense with."""
    token: str
    parts: int

    @classmethod
    def of(cls, loop: Loop) -> "Snapshot":
        """Collective in the loop's group."""
        assert loop.label
        token = loop.team.broadcast(secrets.token_hex(8))
        return cls(loop.label, loop.cursor, loop.layout.room, recipe_of(loop.layout), token, loop.team.size)

    def file_name(self, part: int) -> str:
        return f"{self.token}-{part}.h5"


def recipe_of(layout: Layout) -> str:
    outline = [(stage.steps, stage.fields, stage.blocks, stage.sums) for stage in layout.stages]
    return hashlib.sha256(repr((generator.VERSION, outline)).encode()).hexdigest()[:16]


def save(loop: Loop, snapshot: Snapshot, folder: Path) -> None:
    """Write this rank's part, a few rows at a time. The sums go in part 0."""
    engine, strip = loop.engine, loop.engine.strip
    chunks = list(engine.chunks(strip))
    with hdf5.writing(folder / snapshot.file_name(loop.team.rank), FORMAT, FORMAT_VERSION) as file:
        hdf5.put_json(file, "about", {"token": snapshot.token, "rows": [strip.start, strip.stop]})
        for name, values in loop.tally.sums.items():
            hdf5.put(file, f"sums/{name}", values)
        for name in loop.layout.fields:
            first = engine.read(Vector(name), strip[:1])
            data = hdf5.create(file, f"fields/{name}", (len(strip), *first.shape[1:]), first.dtype, (len(chunks[0]),))
            for rows in chunks:
                data[_within(strip, rows)] = engine.read(Vector(name), rows)
        for name, block in engine.blocks.items():
            data = hdf5.create(file, f"blocks/{name}", block.shape, block.dtype, (1, 1))
            for entry in np.ndindex(block.shape[:2]):
                data[entry] = block[entry]


def restore(loop: Loop, snapshot: Snapshot, folder: Path) -> None:
    """Read this rank's rows from whichever parts hold them. Damage raises `InputError`."""
    strip, height = loop.engine.strip, loop.job.model.rows
    for part in range(owner(height, snapshot.parts, strip[0]), owner(height, snapshot.parts, strip[-1]) + 1):
        path, held = folder / snapshot.file_name(part), share(height, snapshot.parts, part)
        with hdf5.reading(path, FORMAT, FORMAT_VERSION) as file:
            if hdf5.get_json(file, "about") != {"token": snapshot.token, "rows": [held.start, held.stop]}:
                raise InputError(f"{path} belongs to another checkpoint")
            _read_rows(loop, file, held, range(max(strip.start, held.start), min(strip.stop, held.stop)))
            if part == 0:
                for name, values in loop.tally.sums.items():
                    file[f"sums/{name}"].read_direct(values)


def _read_rows(loop: Loop, file: h5py.File, held: range, wanted: range) -> None:
    engine = loop.engine
    for name in loop.layout.fields:
        data = file[f"fields/{name}"]
        for rows in engine.chunks(wanted):
            engine.write(Vector(name), rows, data[_within(held, rows)])
    for name, block in engine.blocks.items():
        data = file[f"blocks/{name}"]
        for entry in np.ndindex(block.shape[:2]):
            block[entry][_within(engine.strip, wanted)] = data[(*entry, _within(held, wanted))]


def _within(whole: range, rows: range) -> slice:
    return slice(rows.start - whole.start, rows.stop - whole.start)
