"""What the rest of the program may ask of a backend and of its engines.

A *backend* answers questions about a kind of device without allocating anything, and makes engines.
An *engine* holds the vectors of one strip of the lattice, wherever its device keeps them. All that
goes in or out is a numpy array in row format. `reference.py` is the plainest engine, and the one to
read for what each operation means.
"""

import enum
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.engines.stencil_terms import CellTable, tables_of
from cpgf_mpi.engines.sums import Totals
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.slabs import Slabs
from cpgf_mpi.hamiltonian.operators import Operator, Rescaled
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.hamiltonian.system import System

CHUNK_SLOTS = 1 << 19
"""Rows pass through row format about this many slots at a time, which keeps the copies in cache."""

StripArray = Any
"""A strip's own rows of a vector in row format, in the memory of an engine's device."""


@dataclass(frozen=True)
class Vector:
    """A stored vector, by name, or the half of it that lies on one sublattice."""

    name: str
    sublattice: Sublattice | None = None

    @functools.cached_property
    def partner(self) -> "Vector":
        """The vector that receives H times this one: its other half, or else a second vector."""
        if self.sublattice is not None:
            return Vector(self.name, self.sublattice.other)
        return Vector(self.name[:-1] if self.name.endswith("'") else self.name + "'")

    def after(self, steps: int) -> "Vector":
        """The newest vector of a recursion that starts on this one, after `steps` steps."""
        return self.partner if steps % 2 else self


@dataclass(frozen=True)
class Pass:
    """Consecutive steps of a recursion. Step s does, in place,

        partner ← coefficients[s] · h · source - partner + source_terms[s] · r
        accumulator ← accumulator + weights[s] · partner        for each item of `accumulate`

    and then source and partner swap roles. r is the probe, which must be ±1 if there are source
    terms.
    """

    source: Vector
    coefficients: Floats
    source_terms: Floats | None = None
    accumulate: dict[str, Floats] = field(default_factory=dict)


class Portion(enum.Enum):
    """How much of the strip a pass covers. INTERIOR then EDGES is the same as WHOLE."""

    WHOLE = enum.auto()
    INTERIOR = enum.auto()
    """The part of a pass that can be done before the halos arrive."""
    EDGES = enum.auto()


@dataclass(frozen=True)
class Setup:
    """What the engines of all strips have in common."""

    system: System
    scale: Scale
    dtype: type[np.floating[Any]]
    depth: int
    """The most steps in a pass."""
    slab_count: int = 1
    copies: int = 1
    """How many samples are held side by side, as a *batch*.

    A batch is one strip and has no blocks. Its rows are written only if it shares bonds.
    """
    pairs_rows: bool = False
    """Whether each slab has an even number of rows."""
    operators: tuple[Operator, ...] = ()
    """The operators that will be applied, other than h."""

    @functools.cached_property
    def tables(self) -> list[CellTable]:
        """The tables of numbers that a stencil needs for each cell, phases included."""
        return tables_of(self.system, self.operators)

    @functools.cached_property
    def slabs(self) -> Slabs:
        return Slabs.of(self.system.geometry, self.slab_count, self.pairs_rows)

    @functools.cached_property
    def h(self) -> Rescaled:
        """The operator of a pass."""
        return Rescaled(self.scale)

    @functools.cached_property
    def row_dtype(self) -> np.dtype[Any]:
        """The dtype of vectors in row format."""
        return np.result_type(self.dtype, np.complex64 if self.system.is_complex else np.float32)

    @property
    def row_bytes(self) -> int:
        """The bytes of one row of one vector, in row format."""
        return math.prod(self.system.row_shape) * self.row_dtype.itemsize

    @property
    def chunk_rows(self) -> int:
        """The number of rows that are copied at once."""
        return max(1, CHUNK_SLOTS // math.prod(self.system.row_shape))


class BlockShape(NamedTuple):
    """A block keeps `capacity` vectors of each parity for dense products.

    Each vector has `components` components.
    """

    parities: int
    capacity: int
    components: int


@dataclass(frozen=True)
class Storage:
    """What an engine must hold."""

    vector_names: tuple[str, ...]
    blocks: Mapping[str, BlockShape] = field(default_factory=dict)
    needs_signs: bool = False
    """Whether any pass has source terms, which need the probe's signs."""
    exchanged: int = 2
    """The most vectors whose halos are exchanged together."""
    busiest: int = 2
    """The most vectors that one pass works on, accumulators included."""

    def block_bytes(self, setup: Setup, rows: int) -> int:
        """The bytes of all blocks, over `rows` rows and without padding."""
        lines = sum(math.prod(shape) for shape in self.blocks.values())
        return lines * rows * setup.system.row_shape[1] * setup.row_dtype.itemsize

    def halo_bytes(self, setup: Setup, halo: int) -> int:
        """The bytes of the four buffers for halos of `halo` rows."""
        return 4 * self.exchanged * halo * setup.row_bytes


class Batching(NamedTuple):
    """The batches that are worth making: any power of two from `fewest` to `most` copies."""

    most: int = 1
    fewest: int = 4
    shares_bonds: bool = False
    """Whether the copies share each load of their bonds, which must then be the same in all.

    Such a batch pays at any size of sample. So its engine can read and write each copy, for a
    checkpoint.
    """


class Footprint(NamedTuple):
    """The bytes of an engine in the node's memory, and in a graphics card's."""

    host: int
    card: int = 0


class HaloBuffers(NamedTuple):
    """Contiguous host arrays of shape (vectors, rows, components, columns), as (lower, upper)."""

    outgoing: tuple[NDArray[Any], NDArray[Any]]
    incoming: tuple[NDArray[Any], NDArray[Any]]


def as_planes(values: NDArray[Any]) -> NDArray[Any]:
    """Values by (vector, slot) as real numbers by (vector, real or imaginary part, slot)."""
    if values.dtype.kind == "c":
        return np.stack([values.real, values.imag], axis=1)
    return values[:, None]


def from_planes(planes: NDArray[Any]) -> NDArray[Any]:
    """The reverse of `as_planes`."""
    return np.asarray(planes[:, 0] + 1j * planes[:, 1] if planes.shape[1] == 2 else planes[:, 0])


class Engine(ABC):
    """The vectors of one strip, all zero at first, and the operations on them.

    Rows are numbered through the whole lattice. The `halo` rows on each side continue that count,
    below 0 if need be. Sums cover the strip's own sites only, and their first axis is the slab.
    In a batch that axis runs through the slabs of one copy after another.

    A device may still be at work when a call returns, and then its sums are `Deferred`.
    """

    def __init__(self, setup: Setup, strip: range, storage: Storage, halo: int) -> None:
        self.setup = setup
        self.strip = strip
        self.storage = storage
        self.halo = halo
        self.geometry = setup.system.geometry
        self.slabs = setup.slabs
        self.current_copy = 0
        """The copy that `read` and `write` act on, in a batch."""
        self._halo_buffers = self._host_array(
            storage.halo_bytes(setup, halo) // setup.row_dtype.itemsize
        )

    def close(self) -> None:  # noqa: B027 (host memory needs no help)
        """Give back the device's memory. The engine cannot be used afterwards."""

    def wait(self) -> None:  # noqa: B027 (the CPU has finished when a call returns)
        """Wait until the device has done all its work. A clock is only read after this."""

    # ---- The sample

    @abstractmethod
    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        """Take on a Hamiltonian and the vector r, for one copy of a batch.

        Whatever is the same as before is not made again.
        """

    @abstractmethod
    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        """Count the present orbitals of the strip or a sublattice, by (slab, component)."""

    # ---- Operations on vectors

    @abstractmethod
    def advance(self, steps: Pass, portion: Portion) -> Totals:
        """Run a pass, whose two vectors need fresh halos as deep as it is.

        Returns <partner|partner> and Re <partner|source> after each step, with shape (slabs, steps,
        2). INTERIOR and EDGES may share these sums out in any way. A pass with source terms need
        not take them.
        """

    @abstractmethod
    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        """target ← operator · source. Needs halos one step deep.

        An operator with elements of its own needs a system that does not split in sublattices.
        """

    @abstractmethod
    def seed(self, vector: Vector, start: Start | None) -> None:
        """vector ← start; or without one, r, the current probe."""

    @abstractmethod
    def clear(self, vector: Vector) -> None:
        """vector ← 0"""

    @abstractmethod
    def assign(self, target: str, factor: float, source: Vector) -> None:
        """The whole vector `target` ← factor · source."""

    @abstractmethod
    def add(self, target: str, factor: complex, source: str) -> None:
        """target ← target + factor · source, for whole vectors. Real ones take real factors."""

    @abstractmethod
    def dot(self, left: Vector, right: Vector) -> Totals:
        """Re <left|right>, of two vectors on the same sites."""

    # ---- Blocks

    @abstractmethod
    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        """Copy a vector into a block, at `entry` = (parity, number).

        A half vector is kept as its `Sublattices.components`, and the other slots are zero.
        """

    @abstractmethod
    def products(
        self, left: str, right: str, counts: tuple[int, int], imaginary: bool
    ) -> Sequence[Totals]:
        """Re <left[p, j]|right[p, k]> for j and k below `counts`.

        The shape is (slabs, parities, *counts).

        With `imaginary` the imaginary parts follow, and the right block is used up.
        """

    @abstractmethod
    def project(self, source: str, target: str, weights: Floats, adds: bool) -> None:
        """target[p, j] ← Σ_k weights[p, j, k] · source[p, k]; or with `adds`, += that.

        The weights are real, and cover the first vectors of the two blocks.
        """

    # ---- Rows in and out

    @abstractmethod
    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """A copy of some of the strip's own rows of a vector, in `out` if that is given."""

    @abstractmethod
    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        """The reverse of `read`, for own rows or for the halo on one side."""

    @abstractmethod
    def read_block(self, name: str, entry: tuple[int, int], rows: range) -> NDArray[Any]:
        """A chunk of rows of one vector of a block."""

    @abstractmethod
    def write_block(
        self, name: str, entry: tuple[int, int], rows: range, values: NDArray[Any]
    ) -> None:
        """The reverse of `read_block`."""

    def selection(self, slots: Indices) -> Any:
        """Some of the strip's slots, counted through the lattice, for `read_at` and `write_at`."""
        return slots - self.strip.start * math.prod(self.setup.system.row_shape)

    def read_at(self, names: Sequence[str], selection: Any) -> NDArray[Any]:
        """Some vectors on a `selection`, by (vector, real or imaginary part, slot)."""
        return as_planes(np.array([self.read(one, self.strip).ravel()[selection] for one in names]))

    def write_at(self, names: Sequence[str], selection: Any, values: NDArray[Any]) -> None:
        """The reverse of `read_at`."""
        for name, own in zip(names, from_planes(values), strict=True):
            whole = self.read(name, self.strip)
            whole.flat[selection] = own
            self.write(name, self.strip, whole)

    def copy_of(self, name: str) -> StripArray:
        """A vector's own rows in a new array on the device, which outlives the engine."""
        return self.read(name, self.strip)

    def restore(self, name: str, copy: StripArray) -> None:
        """The reverse of `copy_of`, from any engine with this strip and this `row_dtype`."""
        self.write(name, self.strip, copy)

    def to_device(self, values: NDArray[Any]) -> StripArray:
        """Put the strip's rows, given in row format, on the device as `copy_of` would."""
        return values.astype(self.setup.row_dtype, copy=False)

    def to_host(self, copy: StripArray) -> NDArray[Any]:
        """The reverse of `to_device`."""
        return np.asarray(copy)

    def chunks(self, rows: range) -> Iterator[range]:
        """Split `rows` into chunks small enough to copy."""
        size = self.setup.chunk_rows
        return (rows[at : at + size] for at in range(0, len(rows), size))

    # ---- Halos

    def pack_halos(self, names: Sequence[str], depth: int) -> HaloBuffers:
        """Copy the `depth` outermost rows of some vectors into the outgoing buffers."""
        buffers = self._buffers(len(names), depth)
        for rows, buffer in zip(self._edge_rows(depth), buffers.outgoing, strict=True):
            for name, values in zip(names, buffer, strict=True):
                self.read(name, rows, out=values)
        return buffers

    def unpack_halos(self, names: Sequence[str], depth: int) -> None:
        """Copy the incoming buffers into the halos. Beyond an open edge nothing is copied."""
        self._write_halos(names, depth, self._buffers(len(names), depth).incoming)

    def wrap_halos(self, names: Sequence[str], depth: int) -> None:
        """Fill the halos of a strip that is the whole lattice, from its own other end."""
        if self.geometry.rows_wrap:
            lowest, highest = self.pack_halos(names, depth).outgoing
            self._write_halos(names, depth, (highest, lowest))

    def _write_halos(
        self, names: Sequence[str], depth: int, buffers: Sequence[NDArray[Any]]
    ) -> None:
        for rows, buffer in zip(self._halo_rows(depth), buffers, strict=True):
            if self.geometry.rows_wrap or 0 <= rows.start < self.geometry.rows:
                for name, values in zip(names, buffer, strict=True):
                    self.write(name, rows, values)

    def _edge_rows(self, depth: int) -> tuple[range, range]:
        return self.strip[:depth], self.strip[len(self.strip) - depth :]

    def _halo_rows(self, depth: int) -> tuple[range, range]:
        start, stop = self.strip.start, self.strip.stop
        return range(start - depth, start), range(stop, stop + depth)

    def _buffers(self, vector_count: int, depth: int) -> HaloBuffers:
        shape = (4, vector_count, depth, *self.setup.system.row_shape)
        lowest, highest, below, above = self._halo_buffers[: math.prod(shape)].reshape(shape)
        return HaloBuffers((lowest, highest), (below, above))

    def _host_array(self, size: int) -> NDArray[Any]:
        """Room for the halo buffers. It is kept, since fresh memory costs more than a copy."""
        return np.zeros(size, self.setup.row_dtype)


class Backend(Protocol):
    """A kind of device. A backend is plain data, the same on every rank."""

    def with_threads(self, count: int) -> "Backend":
        """The same device, for a rank that has `count` of the host's cores."""

    def halo_rows(self, system: System, steps: int) -> int:
        """The number of halo rows on each side that `steps` steps use up."""

    def depth(self, setup: Setup, rows: int, storage: Storage, asked: int | None) -> int:
        """The number of steps in a pass on strips of `rows` rows.

        It is as near as possible to `asked`, or without that, the fastest.
        """

    def batching(self, setup: Setup) -> Batching:
        """The batches that are worth making."""

    def footprint(self, setup: Setup, rows: int, storage: Storage) -> Footprint:
        """The memory of an engine for a strip of `rows` rows."""

    def engine(self, setup: Setup, strip: range, storage: Storage) -> Engine:
        """A new engine, allocated and ready to load a sample."""
