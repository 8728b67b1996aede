"""The engine for a structure: any sparse Hamiltonian, real or complex."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import Batching, Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.engines.cpu import sparse_loops as loops
from cpgf_mpi.engines.cpu.blocks import HostEngine, block_products, new_block
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.planes import add_scaled
from cpgf_mpi.engines.cpu.schedule import RowReach, Schedule
from cpgf_mpi.engines.cpu.simd import LANES
from cpgf_mpi.engines.sparse import PackedStrip, Packing, aligned
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns, Start
from cpgf_mpi.hamiltonian.system import System

_DEEPEST = 16
_FRONT_IN_LEVEL3 = 12e6
"""The bytes that a wavefront may hold, when it is too large for the L2 cache."""
_ROWS_A_HALO_ROW = 24
"""The rows of a strip that justify one row of halo, on which the steps are redundant."""
_BONDS_A_START = 4e5
"""The number of bonds whose step takes as long as starting a pass."""
_BATCH_COSTS = {4: 4.0, 8: 2.5, 16: 1.6, 32: 1.25}
"""By the copies in a batch, the time of one bond of one copy, in that of a lane of a full run."""


def _packing(setup: Setup) -> Packing:
    return Packing(setup, planes=2 if setup.system.is_complex else 1)


class SparseEngine(HostEngine):
    """The sparse engine, whose vectors have the shape (rows, planes, components, pitch).

    The bonds are packed once. A realisation only sets a mask and the diagonal.
    """

    def __init__(self, setup: Setup, cores: Cores, strip: range, storage: Storage) -> None:
        super().__init__(setup, strip, storage, self.halo_rows(setup.system, setup.depth))
        self._packing = packing = _packing(setup)
        self._stored = range(strip.start - self.halo, strip.stop + self.halo)
        self._realisation: Realisation | None = None
        self._probe: Start | None = None
        self._terms: dict[Operator, PackedStrip] = {}

        lines = (len(self._stored), setup.system.row_shape[0])
        shape = (lines[0], packing.planes, lines[1], packing.pitch)
        size = math.prod(shape)
        # One array, so that loops address vectors by offset. Runs may reach a little past its ends.
        pool = aligned(len(storage.vector_names) * size + 2 * LANES, setup.dtype)
        self._offsets = {name: LANES + n * size for n, name in enumerate(storage.vector_names)}
        self._vectors = {
            name: pool[at : at + size].reshape(shape) for name, at in self._offsets.items()
        }
        self._blocks = {
            name: new_block(setup, len(strip), block) for name, block in storage.blocks.items()
        }
        self._present, self._signs = np.zeros((2, *lines, packing.pitch // LANES), np.uint32)
        energies = aligned(size // packing.planes if packing.has_energies else 0, setup.dtype)
        self._energies = energies.reshape(-1, lines[1], packing.pitch)
        self._arrays = loops.SparseArrays(
            pool=pool,
            energies=energies,
            present=self._present.reshape(-1),
            signs=self._signs.reshape(-1),
            slab_of_row=self.slabs.holding(self._stored),
            slices=packing.row_slots // LANES,
            planes=packing.planes,
            own_start=self.halo,
            own_stop=self.halo + len(strip),
        )
        reach = (packing.reach,)
        self._schedule = Schedule(RowReach(reach, reach), range(self.halo, self.halo + len(strip)))
        self._threads = cores.threads

    # ---- What the backend asks without making an engine

    @classmethod
    def halo_rows(cls, system: System, steps: int) -> int:
        return steps * system.reach.rows

    @classmethod
    def fastest_depth(cls, setup: Setup, cores: Cores, rows: int, vector_count: int) -> int:
        packing = _packing(setup)
        reach = max(packing.reach, 1)
        halo_bonds = setup.copies * reach * packing.row_slots * max(packing.bonds_a_slot, 1)
        # At this depth the redundant steps cost as much as the start, which favours small strips.
        balanced = math.sqrt(_BONDS_A_START / halo_bonds)
        vector_bytes = vector_count * setup.copies * setup.row_bytes
        step_bytes = reach * (packing.operator_row_bytes + vector_bytes)
        in_cache = max(_FRONT_IN_LEVEL3 / step_bytes, 2)
        affordable = max(rows / (_ROWS_A_HALO_ROW * reach), balanced)
        return max(int(min(in_cache, affordable, _DEEPEST)), 1)

    @classmethod
    def batching(cls, setup: Setup, cores: Cores) -> Batching:
        """A batch pays where bonds are gathered one by one, or fill few lanes of their runs."""
        cost_alone = _packing(setup).cost_of_a_bond
        worthwhile = [copies for copies, cost in _BATCH_COSTS.items() if cost < cost_alone]
        return Batching(max(worthwhile, default=1), min(worthwhile, default=4), shares_bonds=True)

    @classmethod
    def bytes_needed(cls, setup: Setup, cores: Cores, rows: int, storage: Storage) -> int:
        packing = _packing(setup)
        halo = cls.halo_rows(setup.system, setup.depth)
        slots = (rows + 2 * halo) * packing.row_slots
        planes = len(storage.vector_names) * packing.planes + packing.has_energies
        vectors = planes * slots * np.dtype(setup.dtype).itemsize + slots // 4
        others = storage.halo_bytes(setup, halo) + storage.block_bytes(setup, rows)
        operators = (1 + len(setup.operators)) * packing.operator_bytes(rows + 2 * halo)
        return vectors + others + operators

    # ---- The sample

    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        if realisation != self._realisation:
            self._build(realisation)
        if self.storage.needs_signs and probe != self._probe:
            assert isinstance(probe, RandomSigns)
            for local, rows in self._packing.pieces(self._stored):
                if rows:
                    positive = probe.positive(self.setup.system, rows)
                    self._signs[self._local(local)] = self._packing.bits(positive)
        self._probe = probe

    def _build(self, realisation: Realisation) -> None:
        if not self._realisation or realisation.bond_key() != self._realisation.bond_key():
            self._terms.clear()
        self._realisation = realisation
        for local, rows in self._packing.pieces(self._stored):
            if rows:
                self._present[self._local(local)] = self._packing.bits(realisation.present(rows))
            if rows and self._energies.size:
                self._energies[self._local(local)] = self._packing.energies(realisation, rows)
        # A pass of no steps packs h and loads the loops, so that the first is not charged for it.
        nothing = Pass(Vector(self.storage.vector_names[0]), np.empty(0))
        self._run(self.setup.h, nothing, nothing.source, Portion.WHOLE, keep=1.0)

    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        present = self._present[self._local(self.strip)]
        return self.slabs.totals(self.strip, np.bitwise_count(present).sum(axis=2, dtype=np.int64))

    # ---- Steps

    def advance(self, steps: Pass, portion: Portion) -> Floats:
        return self._run(self.setup.h, steps, steps.source.partner, portion, keep=1.0)

    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        self._run(operator, Pass(source, np.ones(1)), target, Portion.WHOLE, keep=0.0)

    def _run(
        self, operator: Operator, steps: Pass, target: Vector, portion: Portion, keep: float
    ) -> Floats:
        count = len(steps.coefficients)
        diagonal = self._packing.diagonal_of(operator)
        compiled_steps = loops.steps_of(steps, target, keep, diagonal, self._offsets)
        terms = self._terms_of(operator)

        def sweep(wavefront: Indices) -> Floats:
            sums = np.zeros((len(self.slabs), count, 2))
            loops.advance(self._arrays, terms, compiled_steps, wavefront, sums)
            return sums

        slots = len(self.strip) * self._packing.row_slots
        work = count * slots * max(self._packing.bonds_a_slot, 1)
        threads = self._threads.worth(work)
        _, bands = threads.cut(1, work)
        total = np.zeros((len(self.slabs), count, 2))
        for wavefronts in self._schedule.rounds(portion, count, None, bands):
            for sums in threads.map(sweep, wavefronts):
                total += sums
        return total

    def _terms_of(self, operator: Operator) -> PackedStrip:
        if operator not in self._terms:
            assert self._realisation
            self._terms[operator] = self._packing.pack(self._realisation, operator, self.strip)
        return self._terms[operator]

    # ---- Operations without H

    def seed(self, vector: Vector, start: Start | None) -> None:
        probe = start or self._probe
        assert probe
        for rows in self.chunks(self.strip):
            words = self._present[self._local(rows)].view(np.uint8)
            present = np.unpackbits(words, 2, self.geometry.row_shape[1], bitorder="little")
            self.write(vector.name, rows, probe.values(self.setup.system, rows) * present.view("?"))

    def clear(self, vector: Vector) -> None:
        self._vectors[vector.name].fill(0)

    def assign(self, target: str, factor: float, source: Vector) -> None:
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            np.multiply(self._vectors[source.name], float(factor), out=self._vectors[target])

    def add(self, target: str, factor: complex, source: str) -> None:
        shape = (len(self._stored), self._packing.planes, -1)
        add_scaled(
            self._vectors[target].reshape(shape), factor, self._vectors[source].reshape(shape)
        )

    def dot(self, left: Vector, right: Vector) -> Floats:
        one, other = (self._vectors[side.name][self._local(self.strip)] for side in (left, right))
        with np.errstate(all="ignore"):
            return self.slabs.totals(self.strip, np.einsum("rpcx,rpcx->r", one, other, dtype=float))

    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        self.read(vector.name, self.strip, out=self._blocks[block][entry])

    def products(
        self, left: str, right: str, counts: tuple[int, int], imaginary: bool
    ) -> list[Floats]:
        bras, kets = self._blocks[left][:, : counts[0]], self._blocks[right][:, : counts[1]]
        return block_products(bras, kets, self.slabs, self.strip, imaginary)

    # ---- Rows in and out

    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        if out is None:
            out = np.empty((len(rows), *self.setup.system.row_shape), self.setup.row_dtype)
        planes = self._planes(name, rows)
        out.real = planes[0]
        if len(planes) > 1:
            out.imag = planes[1]
        return out

    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        planes = self._planes(name, rows)
        planes[0] = values.real
        if len(planes) > 1:
            planes[1] = values.imag

    def selection(self, slots: Indices) -> Indices:
        shape = self.geometry.rows, *self.setup.system.row_shape
        row, component, column = np.unravel_index(slots, shape)
        at = row - self._stored.start, np.arange(self._packing.planes)[:, None], component, column
        return np.asarray(np.ravel_multi_index(at, next(iter(self._vectors.values())).shape))

    def _planes(self, name: str, rows: range) -> NDArray[Any]:
        """A view of each plane in row format."""
        columns = self.geometry.row_shape[1]
        return self._vectors[name][self._local(rows), ..., :columns].swapaxes(0, 1)

    def _local(self, rows: range) -> slice:
        return slice(rows.start - self._stored.start, rows.stop - self._stored.start)
