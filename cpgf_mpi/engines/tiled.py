"""The storage of an engine: fields and bit masks on one strip, in tiles, with halo rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.chebyshev import Floats, Scale
from cpgf_mpi.engines.caches import Caches
from cpgf_mpi.engines.interface import Part, Pass, Vector
from cpgf_mpi.engines.simd import LANES, load, splat, store, total, where
from cpgf_mpi.engines.tiles import Tiling
from cpgf_mpi.jit import compiled
from cpgf_mpi.model.grid import Slot
from cpgf_mpi.model.probes import OneSlot, Probe, RandomSigns
from cpgf_mpi.model.sample import Realisation
from cpgf_mpi.model.system import System

CHUNK_SLOTS = 1 << 19
"""Rows pass through row format about this many slots at a time, which keeps the copies in cache."""


@dataclass(frozen=True)
class Setup:
    """What the engines of all strips have in common."""

    system: System
    scale: Scale
    dtype: type[np.floating[Any]]
    depth: int
    """The most steps in a pass."""
    caches: Caches

    @property
    def row_dtype(self) -> np.dtype[Any]:
        """Of vectors in row format."""
        return np.result_type(self.dtype, np.complex64 if self.system.is_complex else np.float32)


class TiledEngine(ABC):
    """Creating one allocates nothing, so it also serves for planning.

    Rows are numbered through the whole lattice. Halo rows continue that count, below 0 if need be.
    A field has the shape (tiles, rows, components, planes, layers, width), where a complex number's
    two parts are two planes, and layers run along the middle axis of three.
    """

    def __init__(self, setup: Setup, strip: range, tiling: Tiling) -> None:
        self.setup, self.strip, self.tiling = setup, strip, tiling
        self.model = setup.system.model
        self.halo = self.halo_rows(setup.depth)
        self.blocks: dict[str, NDArray[Any]] = {}
        row = setup.system.row_shape[0], 1 + setup.system.is_complex, self.model.section[0], tiling.width
        self._shape = (tiling.tiles, len(strip) + 2 * self.halo, *row)
        self._margin = LANES * (1 + tiling.ghosts // LANES)
        self._realisation: Realisation | None = None
        self._signs_of: Probe | None = None

    @classmethod
    @abstractmethod
    def depth_for(cls, setup: Setup, rows: int, fields: int) -> int:
        """The fastest depth for strips of `rows` rows, when a pass works on `fields` fields."""

    @abstractmethod
    def halo_rows(self, steps: int) -> int:
        """The rows on each side that `steps` steps use up."""

    @abstractmethod
    def advance(self, steps: Pass, part: Part) -> Floats: ...

    @abstractmethod
    def velocity(self, source: Vector, target: Vector, axis: int) -> None: ...

    @abstractmethod
    def compile(self) -> None:
        """Load the compiled loops, so that the first pass is not charged for it."""

    # ---- Memory

    def bytes_needed(self, fields: int, signs: bool) -> int:
        """For `fields` fields, with the mask of present sites and, if asked, the signs of r."""
        slots = math.prod(self._shape)
        return slots * fields * np.dtype(self.setup.dtype).itemsize + slots // 8 * (1 + signs)

    def allocate(self, fields: Sequence[str], blocks: Mapping[str, tuple[tuple[int, ...], int]]) -> None:
        """Make the named fields, and blocks given as (leading shape, components)."""
        size = math.prod(self._shape)
        self._pool = self._aligned(len(fields) * size)  # one array, so that compiled loops address fields by offset
        self._offsets = {name: self._margin + index * size for index, name in enumerate(fields)}
        self._fields = {name: self._pool[at : at + size].reshape(self._shape) for name, at in self._offsets.items()}
        bits = (*self._shape[:-1], self.tiling.width // LANES)
        self._present = np.zeros(bits, np.uint32)
        self._signs = np.zeros(bits, np.uint32)  # takes up memory only once it is drawn
        self._owned = self.tiling.owned_bits()
        for name, (leading, components) in blocks.items():
            shape = (len(self.strip), components, self.model.row_shape[1])
            # BLAS reads many vectors abreast. An odd number of cache lines apart, they share no cache set.
            line = 64 // self.setup.row_dtype.itemsize
            padded = np.full((*leading, (math.prod(shape) // line + 1 | 1) * line), 0, self.setup.row_dtype)
            self.blocks[name] = padded[..., : math.prod(shape)].reshape(*leading, *shape)
        _dot(self._pool, 0, 0, self._owned, 0, 0, 0, 1)
        _keep_present(self._pool, 0, self._present.reshape(-1)[:0])
        self.compile()

    def _aligned(self, size: int) -> NDArray[Any]:
        """Zeros from a cache line on: `size` of them between two margins, for loads that run past a line's ends."""
        raw = np.full(size + 2 * self._margin + LANES, 0, self.setup.dtype)
        return raw[-raw.ctypes.data % 64 // raw.itemsize :]

    # ---- The sample

    def load(self, realisation: Realisation) -> None:
        """Take on a Hamiltonian."""
        if realisation != self._realisation:
            self._fill_mask(self._present, realisation.present)
            self._realisation = realisation

    def use(self, probe: Probe, as_signs: bool) -> None:
        """Take on the vector r; `as_signs` also keeps it as one bit a site, for passes with kicks."""
        self._probe = probe
        if as_signs and probe != self._signs_of:
            assert isinstance(probe, RandomSigns)
            self._fill_mask(self._signs, probe.positive)
            self._signs_of = probe

    def census(self) -> NDArray[np.int64]:
        """The number of present orbitals in the strip, for each component."""
        counts = np.zeros(self._shape[2], np.int64)
        for rows in self.chunks(self.strip):
            present = self._present[:, self._local(rows), :, 0] & self._owned[:, None, None, None]
            counts += np.bitwise_count(present).sum(axis=(0, 1, 3, 4), dtype=np.int64)
        return counts

    def _fill_mask(self, mask: NDArray[np.uint32], flags: Callable[[range], NDArray[np.bool_]]) -> None:
        for rows, values in self._with_halos(flags):
            mask[:, self._local(rows)] = self.tiling.pack(self._planes(values))

    def _with_halos(self, draw: Callable[[range], NDArray[Any]]) -> Iterator[tuple[range, NDArray[Any]]]:
        """Pieces of the strip and its halos, each with what `draw` gives for those rows of the lattice."""
        start, stop, height = self.strip.start, self.strip.stop, self.model.rows
        for span in (range(start - self.halo, start), self.strip, range(stop, stop + self.halo)):
            for rows in self.chunks(span):
                if self.model.rows_wrap or 0 <= rows.start < height:
                    first = rows.start % height
                    yield rows, self.model.across_seam(draw(range(first, first + len(rows))), rows)

    # ---- Rows in and out

    def chunks(self, rows: range) -> Iterator[range]:
        """`rows` in pieces small enough to copy."""
        size = max(1, CHUNK_SLOTS // math.prod(self.model.row_shape))
        return (rows[at : at + size] for at in range(0, len(rows), size))

    def read(self, vector: Vector, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        tiled = self._view(vector)[:, self._local(rows)]
        out = np.empty((*tiled.shape[1:3], self.model.row_shape[1]), self.setup.row_dtype) if out is None else out
        self.tiling.gather(tiled, self._planes(out))
        return out

    def write(self, vector: Vector, rows: range, values: NDArray[Any]) -> None:
        """The reverse of `read`, for own rows and halo rows alike."""
        values = self.model.across_seam(values, rows)
        values = values.astype(self.setup.row_dtype, copy=False) if self.setup.system.is_complex else values
        self.tiling.scatter(self._planes(values), self._view(vector)[:, self._local(rows)])

    def _planes(self, values: NDArray[Any]) -> NDArray[Any]:
        """A view of row format as (rows, components, planes, layers, columns in a layer)."""
        layered = values.reshape(*values.shape[:2], *self.model.section, 1)
        return (layered.view(values.real.dtype) if values.dtype.kind == "c" else layered).transpose(0, 1, 4, 2, 3)

    def _local(self, rows: range) -> slice:
        return slice(rows.start - self.strip.start + self.halo, rows.stop - self.strip.start + self.halo)

    def _view(self, vector: Vector) -> NDArray[Any]:
        return self._fields[vector.name][:, :, _components(vector)]

    def _refresh_ghosts(self, name: str) -> None:
        self.tiling.refresh(self._fields[name][:, self._local(self.strip)])

    def _extras(self, steps: Pass) -> tuple[Floats, NDArray[np.int64], Floats]:
        """A pass's kicks, and the offsets and weights of its accumulators, as compiled loops take them."""
        count, fields = len(steps.gains), steps.accumulate
        kicks = np.zeros(count) if steps.kicks is None else np.array(steps.kicks)
        offsets = np.array([self._offsets[name] for name in fields], np.int64)
        return kicks, offsets, np.array(list(fields.values()), float).reshape(len(fields), count)

    # ---- Operations without H

    def seed(self, vector: Vector, slot: Slot | None) -> None:
        probe = self._probe if slot is None else OneSlot(self.setup.system.row_shape, slot)
        for rows in self.chunks(self.strip):
            self.write(vector, rows, probe.values(rows)[:, _components(vector)])
        _keep_present(self._pool, self._offsets[vector.name], self._present.reshape(-1))

    def clear(self, vector: Vector) -> None:
        self._view(vector).fill(0)

    def assign(self, target: str, factor: float, source: Vector) -> None:
        self.clear(Vector(target))
        with np.errstate(all="ignore"):  # stale ghosts may hold anything
            np.multiply(self._view(source), float(factor), out=self._view(Vector(target, source.sublattice)))

    def dot(self, left: Vector, right: Vector) -> float:
        components, own = math.prod(self._shape[2:-1]), self._local(self.strip)
        first, stride = (0, 1) if left.sublattice is None else (int(left.sublattice), components)
        lines = (self._shape[1] * components, own.start * components + first, own.stop * components, stride)
        return _dot(self._pool, self._offsets[left.name], self._offsets[right.name], self._owned, *lines)


def _components(vector: Vector) -> slice:
    return slice(None) if vector.sublattice is None else slice(vector.sublattice, vector.sublattice + 1)


@compiled
def _dot(
    pool: NDArray[Any], left: int, right: int, owned: NDArray[np.uint32], lines: int, start: int, stop: int, stride: int
) -> float:
    tiles, blocks = owned.shape
    result = 0.0
    for tile in range(tiles):
        for line in range(start, stop, stride):
            partial = splat(pool, 0)
            for block in range(blocks):
                at = ((tile * lines + line) * blocks + block) * LANES
                partial = where(owned[tile, block], partial + load(pool, left + at) * load(pool, right + at), partial)
            result += total(partial)
    return result


@compiled
def _keep_present(pool: NDArray[Any], field: int, present: NDArray[np.uint32]) -> None:
    for block in range(len(present)):
        at = field + block * LANES
        store(pool, at, where(present[block], load(pool, at), splat(pool, 0)))
