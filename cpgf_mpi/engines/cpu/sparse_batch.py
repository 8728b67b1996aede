"""The engine for a batch of a structure's samples, which share their bonds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.engines.base import Engine, Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.engines.cpu import sparse_batch_loops as loops
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.planes import add_scaled
from cpgf_mpi.engines.cpu.schedule import RowReach, Schedule
from cpgf_mpi.engines.cpu.sparse import SparseEngine
from cpgf_mpi.engines.cpu.sparse_lists import ListedStrip, Listing
from cpgf_mpi.engines.cpu.sparse_loops import steps_of
from cpgf_mpi.engines.sparse import Packing, aligned
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns, Start


class SparseBatchEngine(Engine):
    """Copies of a structure side by side. A vector has the shape (rows, slots, planes, copies).

    Each copy has its own vacancies, energies and probe. The bonds are those of the last one loaded.
    """

    halo_rows = SparseEngine.halo_rows
    batching = SparseEngine.batching
    fastest_depth = SparseEngine.fastest_depth

    def __init__(self, setup: Setup, cores: Cores, strip: range, storage: Storage) -> None:
        super().__init__(setup, strip, storage, self.halo_rows(setup.system, setup.depth))
        self._packing = packing = Packing(setup, planes=1 + setup.system.is_complex)
        self._listing = Listing(packing)
        self._stored = range(strip.start - self.halo, strip.stop + self.halo)
        self._own = slice(self.halo, self.halo + len(strip))
        self._realisations: dict[int, Realisation] = {}
        self._probes: dict[int, Start] = {}
        self._with_bonds: Realisation | None = None
        self._bonds: dict[Operator, ListedStrip] = {}

        places = len(self._stored), math.prod(setup.system.row_shape)
        shape = (*places, packing.planes, setup.copies)
        size = math.prod(shape)
        pool = aligned(len(storage.vector_names) * size, setup.dtype)
        self._offsets = {name: number * size for number, name in enumerate(storage.vector_names)}
        self._vectors = {
            name: pool[at : at + size].reshape(shape) for name, at in self._offsets.items()
        }
        self._present, self._signs = np.zeros((2, *places), np.uint32)
        energies = aligned(size // packing.planes if packing.has_energies else 0, setup.dtype)
        self._energies = energies.reshape(-1, places[1], setup.copies)
        self._arrays = loops.BatchArrays(
            pool=pool,
            energies=energies,
            present=self._present.reshape(-1),
            signs=self._signs.reshape(-1),
            slab_of_row=self.slabs.holding(self._stored),
            slots=places[1],
            planes=packing.planes,
            fetched_rows=packing.reach if self._listing.has_many_bonds else 0,
            own_start=self._own.start,
            own_stop=self._own.stop,
            width=(0,) * setup.copies,
        )
        reach = (packing.reach,)
        self._schedule = Schedule(RowReach(reach, reach), range(self._own.start, self._own.stop))
        self._threads = cores.threads

    @classmethod
    def bytes_needed(cls, setup: Setup, cores: Cores, rows: int, storage: Storage) -> int:
        packing = Packing(setup, planes=1 + setup.system.is_complex)
        halo = cls.halo_rows(setup.system, setup.depth)
        planes = len(storage.vector_names) * packing.planes + packing.has_energies
        a_slot = planes * setup.copies * np.dtype(setup.dtype).itemsize + 8
        vectors = (rows + 2 * halo) * math.prod(setup.system.row_shape) * a_slot
        # An operator is held twice while it is joined from its pieces.
        operators = (2 + len(setup.operators)) * Listing(packing).operator_bytes(rows + 2 * halo)
        return vectors + operators + storage.halo_bytes(setup, halo)

    # ---- The samples

    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        is_new = realisation != self._realisations.get(copy)
        has_new_signs = self.storage.needs_signs and probe != self._probes.get(copy)
        self._realisations[copy], self._probes[copy] = realisation, probe
        for local, rows in self._packing.pieces(self._stored) if is_new or has_new_signs else ():
            here = self._local(local)
            if rows and is_new:
                _set_bit(
                    self._present[here], copy, self._as_stored(realisation.present(rows), rows)
                )
            if rows and is_new and self._energies.size:
                energies = realisation.energies(rows, zero=self.setup.scale.centre)
                self._energies[here, :, copy] = self._as_stored(energies, rows)
            if rows and has_new_signs:
                assert isinstance(probe, RandomSigns)
                positive = probe.positive(self.setup.system, rows)
                _set_bit(self._signs[here], copy, self._as_stored(positive, rows))
        if not self._with_bonds or realisation.bond_key() != self._with_bonds.bond_key():
            self._bonds.clear()
            self._with_bonds = realisation
            # A pass of no steps lists h and loads the loop, so the first is not charged for it.
            self.advance(Pass(Vector(self.storage.vector_names[0]), np.empty(0)), Portion.WHOLE)

    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        present = self._in_row_format(self._present[self._own], self.strip)
        counts = (
            (present >> copy & 1).sum(axis=2, dtype=np.int64) for copy in range(self.setup.copies)
        )
        return np.concatenate([self.slabs.totals(self.strip, one) for one in counts])

    # ---- Steps

    def advance(self, steps: Pass, portion: Portion) -> Floats:
        target = steps.source.partner if len(steps.coefficients) else steps.source
        return self._run(self.setup.h, steps, target, portion, keep=1.0)

    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        self._run(operator, Pass(source, np.ones(1)), target, Portion.WHOLE, keep=0.0)

    def _run(
        self, operator: Operator, steps: Pass, target: Vector, portion: Portion, keep: float
    ) -> Floats:
        if operator not in self._bonds:
            assert self._with_bonds
            self._bonds[operator] = self._listing.listed(self._with_bonds, operator, self.strip)
        diagonal = self._packing.diagonal_of(operator)
        compiled_steps = steps_of(steps, target, keep, diagonal, self._offsets)
        count, copies, slabs = len(steps.coefficients), self.setup.copies, len(self.slabs)

        def sweep(wavefront: Indices) -> Floats:
            sums = np.zeros((slabs, count, 2 * copies))
            loops.advance(self._arrays, self._bonds[operator], compiled_steps, wavefront, sums)
            return sums

        slots = len(self.strip) * self._packing.row_slots
        work = count * copies * slots * max(self._packing.bonds_a_slot, 1)
        threads = self._threads.worth(work)
        _, bands = threads.cut(1, work)
        total = np.zeros((slabs, count, 2 * copies))
        for wavefronts in self._schedule.rounds(portion, count, None, bands):
            for sums in threads.map(sweep, wavefronts):
                total += sums
        by_copy = np.moveaxis(total.reshape(slabs, count, 2, copies), -1, 0)
        return by_copy.reshape(copies * slabs, count, 2)

    # ---- Operations without H

    def seed(self, vector: Vector, start: Start | None) -> None:
        """A few rows at a time, so that the copies are interleaved inside the cache."""
        size = max(self.setup.chunk_rows // self.setup.copies, 1)
        for first in range(0, len(self.strip), size):
            rows = self.strip[first : first + size]
            here = self._local(rows)
            for copy, probe in self._probes.items():
                values = self._as_stored((start or probe).values(self.setup.system, rows), rows)
                present = (self._present[here] >> copy & 1).astype(bool)
                _put(self._vectors[vector.name][here, ..., copy], values * present)

    def clear(self, vector: Vector) -> None:
        self._vectors[vector.name].fill(0)

    def assign(self, target: str, factor: float, source: Vector) -> None:
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            np.multiply(self._vectors[source.name], float(factor), out=self._vectors[target])

    def add(self, target: str, factor: complex, source: str) -> None:
        shape = (-1, self._packing.planes, self.setup.copies)
        add_scaled(
            self._vectors[target].reshape(shape), factor, self._vectors[source].reshape(shape)
        )

    def dot(self, left: Vector, right: Vector) -> Floats:
        one, other = (self._vectors[side.name][self._own] for side in (left, right))
        with np.errstate(all="ignore"):
            by_row = np.einsum("rspc,rspc->rc", one, other, dtype=float)
            return np.ravel(self.slabs.totals(self.strip, by_row).T)

    # ---- A batch has no blocks

    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        raise NotImplementedError

    def products(self, left: str, right: str, counts: tuple[int, int], imaginary: bool) -> Any:
        raise NotImplementedError

    def project(self, source: str, target: str, weights: Floats, adds: bool) -> None:
        raise NotImplementedError

    def read_block(self, name: str, entry: tuple[int, int], rows: range) -> NDArray[Any]:
        raise NotImplementedError

    def write_block(self, name: str, entry: tuple[int, int], rows: range, values: Any) -> None:
        raise NotImplementedError

    # ---- Rows in and out

    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        if out is None:
            out = np.empty((len(rows), *self.setup.system.row_shape), self.setup.row_dtype)
        planes = self._vectors[name][self._local(rows), ..., self.current_copy]
        out[...] = self._in_row_format(np.ascontiguousarray(planes).view(out.dtype)[..., 0], rows)
        return out

    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        planes = self._vectors[name][self._local(rows), ..., self.current_copy]
        _put(planes, self._as_stored(values, rows))

    def wrap_halos(self, names: Sequence[str], depth: int) -> None:
        if not self.geometry.rows_wrap:
            return
        lowest, highest = map(self._local, self._edge_rows(depth))
        below, above = map(self._local, self._halo_rows(depth))
        for name in names:
            vector = self._vectors[name]
            vector[below], vector[above] = vector[highest], vector[lowest]

    def _as_stored(self, values: NDArray[Any], rows: range) -> NDArray[Any]:
        """An array in row format, with the shape (rows, slots) and in the listing's order."""
        flat, order = values.reshape(len(rows), -1), self._listing.order(rows)
        return flat if order is None else np.take_along_axis(flat, order, axis=1)

    def _in_row_format(self, stored: NDArray[Any], rows: range) -> NDArray[Any]:
        """The reverse of `_as_stored`."""
        values = stored
        if (order := self._listing.order(rows)) is not None:
            values = np.empty_like(stored)
            np.put_along_axis(values, order, stored, axis=1)
        return values.reshape(len(rows), *self.setup.system.row_shape)

    def _local(self, rows: range) -> slice:
        return slice(rows.start - self._stored.start, rows.stop - self._stored.start)


def _set_bit(words: NDArray[np.uint32], copy: int, flags: Flags) -> None:
    words &= ~np.uint32(1 << copy)
    words |= flags.astype(np.uint32) << copy


def _put(planes: NDArray[Any], values: NDArray[Any]) -> None:
    """Write real or complex values into a view with the shape (rows, slots, planes)."""
    planes[..., 0] = values.real
    if planes.shape[-1] == 2:
        planes[..., 1] = values.imag
