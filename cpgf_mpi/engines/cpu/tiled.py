"""The storage of the stencil engine: vectors and bit masks on one strip, and all but the steps."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import Setup, Storage, Vector
from cpgf_mpi.engines.cpu.blocks import HostEngine, block_products, new_block
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.lines import LineLayout, Piece
from cpgf_mpi.engines.cpu.planes import add_scaled
from cpgf_mpi.engines.cpu.simd import LANES
from cpgf_mpi.engines.cpu.vector_loops import add_products, keep_present
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns, Start

Draw = Callable[[range], NDArray[Any]]
"""A function that gives some rows of the lattice in row format."""


class TiledEngine(HostEngine):
    """An engine whose vectors are laid out as `lines.py` shows.

    *Stored* rows are the strip's own and its halos.
    """

    def __init__(self, setup: Setup, cores: Cores, strip: range, storage: Storage) -> None:
        self.lines = LineLayout.of(setup, cores.caches)
        super().__init__(setup, strip, storage, self.lines.halo)
        self.threads = cores.threads
        self.tiling = self.lines.tiling
        self._stored = range(strip.start - self.halo, strip.stop + self.halo)
        self._shape = self.lines.vector_shape(len(strip))
        self._realisations: dict[int, Realisation] = {}
        self._probes: dict[int, Start] = {}

        size = math.prod(self._shape)
        # One array, so that loops address vectors by offset.
        self._pool = self._zeros(len(storage.vector_names) * size)
        self._offsets = {name: number * size for number, name in enumerate(storage.vector_names)}
        self._vectors = {
            name: self._pool[at : at + size].reshape(self._shape)
            for name, at in self._offsets.items()
        }
        self._blocks = {
            name: new_block(setup, len(strip), shape) for name, shape in storage.blocks.items()
        }

        bits = (*self._shape[:-1], self.tiling.width // LANES)
        self._present = np.zeros(bits, np.uint32)
        self._signs = np.zeros(bits, np.uint32)  # takes up memory only once it is drawn
        self._owned = self.tiling.owned_bits()
        self._slab_of_row = np.full(len(self._stored), len(self.slabs))
        self._slab_of_row[self._local(strip)] = self.slabs.holding(strip)
        by_stored_row = np.roll(self.lines.part_of, self._stored.start, axis=0)
        self._part_of = by_stored_row.reshape(2, 2, -1)

    @classmethod
    def bytes_needed(cls, setup: Setup, cores: Cores, rows: int, storage: Storage) -> int:
        lines = LineLayout.of(setup, cores.caches)
        numbers = math.prod(lines.vector_shape(rows))
        vectors = len(storage.vector_names) * numbers * lines.itemsize
        masks = (2 if storage.needs_signs else 1) * numbers // 8
        wraps_in_place = rows == setup.system.geometry.rows and setup.system.geometry.fold == 1
        buffers = 0 if wraps_in_place else storage.halo_bytes(setup, lines.halo)
        return vectors + masks + buffers + storage.block_bytes(setup, rows)

    def _zeros(self, size: int) -> NDArray[Any]:
        """Zeros that start on a cache line, between margins for loads past a line's ends."""
        margin = self.lines.margin
        raw = np.full(size + 2 * margin + LANES, 0, self.setup.dtype)
        first = margin + -raw.ctypes.data % 64 // raw.itemsize
        return raw[first : first + size]

    # ---- The sample

    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        if realisation != self._realisations.get(copy):
            self._build(realisation, copy)
            self._realisations[copy] = realisation
        if self.storage.needs_signs and probe != self._probes.get(copy):
            assert isinstance(probe, RandomSigns)
            self._fill_mask(self._signs, functools.partial(probe.positive, self.setup.system), copy)
        self._probes[copy] = probe

    def _build(self, realisation: Realisation, copy: int) -> None:
        self._fill_mask(self._present, realisation.present, copy)

    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        copies = self.setup.copies
        lanes = np.array([self.tiling.bits_of_copy(copy) for copy in range(copies)])
        counted = self._owned & lanes[:, None, None]
        counts = np.zeros((len(self.strip), copies, self.lines.components), np.int64)
        for rows in self.chunks(self.strip):
            present = self._present[:, self._local(rows)]
            totals = counts[rows.start - self.strip.start : rows.stop - self.strip.start]
            for piece in self.lines.pieces(sublattice, rows.start):
                real_plane = present[:, *piece, 0]
                ones = np.bitwise_count(real_plane & counted[:, :, None, None, None, None])
                found = ones.sum(axis=(1, 3, 5, 6), dtype=np.int64)  # (copies, rows, components)
                totals[piece.rows, :, piece.components] += found.swapaxes(0, 1)
        return self._copy_by_copy(self.slabs.totals(self.strip, counts), axis=1)

    def _fill_mask(self, mask: NDArray[np.uint32], flags: Draw, copy: int) -> None:
        def pack(rows: range, values: NDArray[Any]) -> None:
            self.tiling.pack(values, mask[:, self._local(rows)], copy)

        self._draw_stored_rows(flags, pack)

    def _draw_stored_rows(self, draw: Draw, put: Callable[[range, NDArray[Any]], None]) -> None:
        """Call `put` on each chunk of rows, with its values as `LineLayout.arranged` gives them."""
        height = self.geometry.rows

        def take(rows: range) -> None:
            first = rows.start % height
            values = self.geometry.across_seam(draw(range(first, first + len(rows))), rows)
            put(rows, self.lines.arranged(values))

        below, above = self._halo_rows(self.halo)
        spans = [self.strip]
        spans += [
            one for one in (below, above) if self.geometry.rows_wrap or 0 <= one.start < height
        ]
        self._in_chunks(take, spans)

    def _in_chunks(self, work: Callable[[range], None], spans: Sequence[range]) -> None:
        """Call `work` on each chunk of the `spans`, in threads.

        The first chunk goes alone, since it fills the caches of whatever draws the values.
        """
        first, *others = (rows for span in spans for rows in self.chunks(span))
        work(first)
        numbers = sum(map(len, others)) * math.prod(self.setup.system.row_shape)
        self.threads.worth(numbers).map(work, others)

    # ---- Rows in and out

    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        if out is None:
            out = np.empty((len(rows), *self.setup.system.row_shape), self.setup.row_dtype)
        self._gather(Vector(name), rows, out)
        return out

    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        self._scatter(Vector(name), rows, self.geometry.across_seam(values, rows))

    def selection(self, slots: Indices) -> Indices:
        lines, tiling = self.lines, self.tiling
        shape = self.geometry.rows, lines.components, *self.geometry.section
        row, component, layer, x = np.unravel_index(slots, shape)
        column, strand = np.divmod(x, lines.weave)
        tile, place = np.divmod(column, tiling.owned)
        plane = np.arange(lines.planes)[:, None]
        at = tile, row - self._stored.start, layer, component, strand, plane, place + tiling.ghosts
        return np.asarray(np.ravel_multi_index(at, self._shape))

    def wrap_halos(self, names: Sequence[str], depth: int) -> None:
        if self.geometry.fold > 1:
            super().wrap_halos(names, depth)
        elif self.geometry.rows_wrap:  # tile by tile, with no buffers
            lowest, highest = map(self._local, self._edge_rows(depth))
            below, above = map(self._local, self._halo_rows(depth))
            for name in names:
                for tile in self._vectors[name]:
                    tile[below], tile[above] = tile[highest], tile[lowest]

    def _gather(self, vector: Vector, rows: range, out: NDArray[Any]) -> None:
        """Copy rows of a vector into the first components of `out`, and leave its other slots."""
        tiled = self._vectors[vector.name][:, self._local(rows)]
        arranged = self.lines.arranged(out)
        for piece in self.lines.pieces(vector.sublattice, rows.start):
            into = arranged[self._among_own(vector, piece)]
            self.tiling.gather(tiled[:, *piece], into, self.current_copy)
        if self.lines.is_ragged:
            out[...] = self.lines.in_row_format(arranged)

    def _among_own(self, vector: Vector, piece: Piece) -> Piece:
        """The piece, with its component numbered among the half vector's own components."""
        if vector.sublattice is None:
            return piece
        assert self.setup.system.sublattices
        own = self.setup.system.sublattices.components(vector.sublattice)
        place = own.index(piece.components.start)
        return piece._replace(components=slice(place, place + 1))

    def _scatter(self, vector: Vector, rows: range, values: NDArray[Any], copy: int = 0) -> None:
        if self.setup.system.is_complex:
            values = values.astype(self.setup.row_dtype, copy=False)
        tiled = self._vectors[vector.name][:, self._local(rows)]
        arranged = self.lines.arranged(values)
        for piece in self.lines.pieces(vector.sublattice, rows.start):
            self.tiling.scatter(arranged[piece], tiled[:, *piece], copy)

    def _local(self, rows: range) -> slice:
        return slice(rows.start - self._stored.start, rows.stop - self._stored.start)

    def _refresh_ghosts(self, name: str) -> None:
        planes = self._vectors[name].reshape(self.tiling.tiles, -1, self.tiling.width)
        refresh = functools.partial(self.tiling.refresh, planes)
        self.threads.share_out(refresh, range(planes.shape[1]), planes.size / 4)

    def _copy_by_copy(self, sums: NDArray[Any], axis: int) -> NDArray[Any]:
        """Join the first axis, of slabs, to the `axis` of copies."""
        others = (other for other in range(sums.ndim) if other != axis)
        by_copy = sums.transpose(axis, *others)
        return by_copy.reshape(len(by_copy) * len(sums), *by_copy.shape[2:])

    # ---- Operations without H

    def seed(self, vector: Vector, start: Start | None) -> None:
        def take(rows: range) -> None:
            for copy, probe in self._probes.items():
                self._scatter(vector, rows, (start or probe).values(self.setup.system, rows), copy)

        self._in_chunks(take, [self.strip])
        numbers = self._vectors[vector.name].reshape(-1)
        present = self._present.reshape(-1)

        def mask(words: range) -> None:
            keep_present(numbers, present, words.start, words.stop)

        self.threads.share_out(mask, range(len(present)), numbers.size)

    def clear(self, vector: Vector) -> None:
        def fill(rows: range) -> None:
            for part in self._parts_of(vector, rows):
                part.fill(0)

        self._in_threads(fill, self._stored)

    def assign(self, target: str, factor: float, source: Vector) -> None:
        half_of_target = Vector(target, source.sublattice)

        def multiply(rows: range) -> None:
            pairs = self._parts_of(source, rows), self._parts_of(half_of_target, rows)
            with np.errstate(all="ignore"):  # stale ghosts may hold anything
                for values, out in zip(*pairs, strict=True):
                    np.multiply(values, float(factor), out=out)

        if source.sublattice is not None:
            self.clear(half_of_target.partner)
        self._in_threads(multiply, self._stored)

    def add(self, target: str, factor: complex, source: str) -> None:
        strands = [self._vectors[name].reshape(-1, *self._shape[-2:]) for name in (target, source)]

        def add_some(some: range) -> None:
            add_scaled(
                strands[0][some.start : some.stop], factor, strands[1][some.start : some.stop]
            )

        self.threads.share_out(add_some, range(len(strands[0])), strands[0].size)

    def dot(self, left: Vector, right: Vector) -> Floats:
        shape = (*self._shape[:3], self._part_of.shape[2], -1)
        one, other = (self._vectors[side.name].reshape(shape) for side in (left, right))
        counts = np.ones_like(self._part_of, bool)
        if left.sublattice is not None:
            counts = self._part_of == left.sublattice

        def products(rows: range) -> Floats:
            local = self._local(rows)
            sums = np.zeros((len(self.slabs), LANES))
            add_products(
                one, other, counts, self._owned, local.start, local.stop, self._slab_of_row, sums
            )
            return sums

        by_lane = np.sum(self.threads.share_out(products, self.strip, one.size), axis=0)
        by_copy = by_lane.reshape(len(self.slabs), -1, self.setup.copies).sum(axis=1)
        return self._copy_by_copy(by_copy, axis=1)

    def _parts_of(self, vector: Vector, rows: range) -> list[NDArray[Any]]:
        """Views that make up some rows of a vector."""
        tiled = self._vectors[vector.name][:, self._local(rows)]
        return [tiled[:, *piece] for piece in self.lines.pieces(vector.sublattice, rows.start)]

    def _in_threads(self, work: Callable[[range], None], rows: range) -> None:
        self.threads.share_out(work, rows, math.prod(self._shape))

    # ---- Blocks

    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        kept = self._blocks[block][entry]
        has_gaps = vector.sublattice is not None and not self.lines.fills_a_block(vector.sublattice)

        def copy(rows: range) -> None:
            out = kept[rows.start - self.strip.start : rows.stop - self.strip.start]
            if has_gaps:
                out.fill(0)
            self._gather(vector, rows, out)

        self._in_threads(copy, self.strip)

    def products(
        self, left: str, right: str, counts: tuple[int, int], imaginary: bool
    ) -> list[Floats]:
        bras, kets = self._blocks[left][:, : counts[0]], self._blocks[right][:, : counts[1]]
        return block_products(bras, kets, self.slabs, self.strip, imaginary)
