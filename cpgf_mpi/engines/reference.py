"""The plainest engine: scipy's sparse matrices, one step at a time.

The tests hold all other engines to it.

It keeps the whole lattice whatever its strip is, and applies the whole of H. Rows beyond its halos
are stale, but their values reach the strip's own rows no sooner than the halos run out.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Batching, Engine, Footprint, Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.matrices import Numbering
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.hamiltonian.system import System


class ReferenceEngine(Engine):
    """An engine whose vectors are the whole lattice in row format, with 0 for absent orbitals."""

    def __init__(self, setup: Setup, strip: range, storage: Storage, halo: int) -> None:
        super().__init__(setup, strip, storage, halo)
        components, columns = setup.system.row_shape
        rows = self.geometry.rows
        self._all_rows = range(rows)
        self._own = slice(strip.start, strip.stop)
        self._vectors = {
            name: np.zeros((rows, components, columns), setup.row_dtype)
            for name in storage.vector_names
        }
        self._blocks = {
            name: np.zeros(
                (shape.parities, shape.capacity, rows, shape.components, columns), setup.row_dtype
            )
            for name, shape in storage.blocks.items()
        }

    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        numbering = Numbering(realisation)
        self._present = numbering.present
        self._matrix_of = functools.cache(numbering.matrix)
        self._probe = probe

    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        counted = self._present & self._slots_of(sublattice)
        return self.slabs.totals(self.strip, counted[self._own].sum(axis=2))

    def advance(self, steps: Pass, portion: Portion) -> Floats:
        sums = np.zeros((len(self.slabs), len(steps.coefficients), 2))
        if portion is Portion.INTERIOR:  # all the work is left for EDGES
            return sums
        for step, coefficient in enumerate(steps.coefficients):
            source = steps.source.after(step)
            partner = source.partner
            fresh = coefficient * self._product(self.setup.h, source) - self._get(partner)
            if steps.source_terms is not None:
                fresh += steps.source_terms[step] * self._values_of(self._probe)
            self._set(partner, fresh)
            for name, weights in steps.accumulate.items():
                self._vectors[name] += weights[step] * self._get(partner)
            sums[:, step, 0] = self.dot(partner, partner)
            sums[:, step, 1] = self.dot(partner, source)
        return sums

    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        self._set(target, self._product(operator, source))

    def seed(self, vector: Vector, start: Start | None) -> None:
        probe = start or self._probe
        self._set(vector, self._values_of(probe))

    def clear(self, vector: Vector) -> None:
        self._set(vector, np.zeros(()))

    def assign(self, target: str, factor: float, source: Vector) -> None:
        self._set(Vector(target), factor * self._get(source))

    def add(self, target: str, factor: complex, source: str) -> None:
        self._set(Vector(target), self._get(Vector(target)) + factor * self._get(Vector(source)))

    def dot(self, left: Vector, right: Vector) -> Floats:
        products = self._get(left).conj() * self._get(right)
        return self.slabs.totals(self.strip, products[self._own].real.sum(axis=(1, 2)))

    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        values, sublattices = self._get(vector), self.setup.system.sublattices
        if sublattices and vector.sublattice is not None:
            values = values[:, sublattices.components(vector.sublattice)]
        self._blocks[block][entry] = 0
        self._blocks[block][entry][:, : values.shape[1]] = values

    def products(
        self, left: str, right: str, counts: tuple[int, int], imaginary: bool
    ) -> list[Floats]:
        bras = self._blocks[left][:, : counts[0], self._own].conj()
        kets = self._blocks[right][:, : counts[1], self._own]
        products = self.slabs.totals(
            self.strip, np.einsum("pjrcx,pkrcx->rpjk", bras, kets, dtype=complex)
        )
        return [products.real, products.imag] if imaginary else [products.real]

    def project(self, source: str, target: str, weights: Floats, adds: bool) -> None:
        _, made, taken = weights.shape
        sums = np.einsum("pjk,pkrcx->pjrcx", weights, self._blocks[source][:, :taken])
        if adds:
            sums += self._blocks[target][:, :made]
        self._blocks[target][:, :made] = sums

    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        return np.take(self._vectors[name], rows, axis=0, out=out)

    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        self._vectors[name][np.array(rows) % self.geometry.rows] = values

    def read_block(self, name: str, entry: tuple[int, int], rows: range) -> NDArray[Any]:
        return np.take(self._blocks[name][entry], rows, axis=0)

    def write_block(
        self, name: str, entry: tuple[int, int], rows: range, values: NDArray[Any]
    ) -> None:
        self._blocks[name][entry][rows.start : rows.stop] = values

    def _slots_of(self, sublattice: Sublattice | None) -> NDArray[np.bool_]:
        if sublattice is None:
            return np.ones((), bool)
        assert self.setup.system.sublattices
        return self.setup.system.sublattices.holds(sublattice, self._all_rows)

    def _get(self, vector: Vector) -> NDArray[Any]:
        """A vector over the whole lattice, with zeros on a sublattice that it does not cover."""
        values = np.where(self._slots_of(vector.sublattice), self._vectors[vector.name], 0)
        return values.astype(complex if self.setup.system.is_complex else float)

    def _set(self, vector: Vector, values: NDArray[Any]) -> None:
        values = values if self.setup.system.is_complex else values.real
        np.copyto(self._vectors[vector.name], values, where=self._slots_of(vector.sublattice))

    def _product(self, operator: Operator, vector: Vector) -> NDArray[Any]:
        product = np.zeros(self._present.shape, complex)
        product[self._present] = self._matrix_of(operator) @ self._get(vector)[self._present]
        return product

    def _values_of(self, probe: Start) -> NDArray[Any]:
        return np.where(self._present, probe.values(self.setup.system, self._all_rows), 0.0)


@dataclass(frozen=True)
class ReferenceBackend:
    """Makes reference engines. Its footprint counts the vectors, and not the matrices."""

    def with_threads(self, count: int) -> "ReferenceBackend":
        return self

    def halo_rows(self, system: System, steps: int) -> int:
        return steps * system.reach.rows

    def depth(self, setup: Setup, rows: int, storage: Storage, asked: int | None) -> int:
        return asked or 1

    def batching(self, setup: Setup) -> Batching:
        return Batching()

    def footprint(self, setup: Setup, rows: int, storage: Storage) -> Footprint:
        all_rows = setup.system.geometry.rows
        vectors = len(storage.vector_names) * all_rows * setup.row_bytes
        halos = storage.halo_bytes(setup, self.halo_rows(setup.system, setup.depth))
        return Footprint(vectors + halos + storage.block_bytes(setup, all_rows))

    def engine(self, setup: Setup, strip: range, storage: Storage) -> Engine:
        return ReferenceEngine(setup, strip, storage, self.halo_rows(setup.system, setup.depth))
