"""A small sample as scipy matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.geometry.sparse.sample import links_of
from cpgf_mpi.hamiltonian.operators import HERE, Commutator, Operator, velocity
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System

MAX_ORBITALS = 10_000_000


@dataclass(frozen=True)
class Matrices:
    """Over the orbitals that are present, adatoms included."""

    hamiltonian: Any
    """In eV."""
    velocity: tuple[Any, Any, Any]
    """ħv = i[H, x] along x, y and z, in eV nm.

    It is built from bond vectors, so it is right on a torus.
    """
    positions: Floats
    """In nm, with shape (orbitals, 3)."""
    orbitals: NDArray[np.str_]
    """The name of each."""


@dataclass(frozen=True)
class Entries:
    """H as arrays. Bond i is <start[i]| H |end[i]> = value[i], and its conjugate is implied."""

    energies: Floats
    start: Indices
    end: Indices
    value: NDArray[Any]
    vector: Floats
    """From each bond's start to its end in nm, with shape (bonds, 3)."""

    def reordered(self, order: Indices) -> "Entries":
        """In which orbital n is this one's orbital `order[n]`."""
        new = np.argsort(order)
        return Entries(
            self.energies[order], new[self.start], new[self.end], self.value, self.vector
        )

    def matrix(self, operator: Operator) -> Any:
        """A scipy sparse array."""
        shape = (len(self.energies),) * 2
        forward = operator.weight(self.vector.T) * self.value
        backward = operator.reverse_weight(self.vector.T) * self.value.conj()
        matrix = sparse.csr_array((forward, (self.start, self.end)), shape)
        matrix += sparse.csr_array((backward, (self.end, self.start)), shape)
        diagonal = operator.weight(HERE) * (self.energies - operator.zero)
        return (matrix + sparse.diags_array(diagonal)).tocsr()


def matrices_of(
    sample: Realisation, rows: range | None = None, cells: Flags | None = None
) -> Matrices:
    """Of the whole lattice, or of its first `rows` and in them the `cells` (rows, columns)."""
    system, model = sample.system, sample.system.model
    rows = rows or range(model.rows)
    if len(rows) * model.orbitals_in_all // model.rows > MAX_ORBITALS:
        raise InputError(
            f"matrices are for samples of up to {MAX_ORBITALS} orbitals; take a smaller lattice"
        )
    present = sample.present(rows)
    if cells is not None:
        present &= cells[:, None]
    entries = entries_of(sample, present)
    order = np.arange(len(entries.energies))
    if isinstance(model, SparseGrid):  # its orbitals keep the order in which they were given
        order = np.argsort(model.indices(rows)[present])
        entries = entries.reordered(order)
    x, y, z = (-1j * entries.matrix(velocity(axis)) for axis in range(3))

    _, components, _ = np.nonzero(present)
    names = np.array(system.component_names)[components[order]]
    positions = system.positions(rows)[present][order]
    return Matrices(entries.matrix(Commutator(())), (x, y, z), positions, names)


def entries_of(sample: Realisation, present: Flags) -> Entries:
    """Between the orbitals that are `present`, which covers the lattice's first rows."""
    system, model = sample.system, sample.system.model
    if isinstance(model, SparseGrid):
        return _entries_of_structure(sample, model, present)
    rows, kinds = range(len(present)), len(system.bonds)
    index = np.full((len(rows) + 1, *present.shape[1:]), -1)  # the last row stands for all outside
    index[:-1][present] = np.arange(present.sum())

    starts, ends = [np.empty(0, int)], [np.empty(0, int)]
    values, vectors = [np.empty(0)], [np.empty((0, 3))]
    for number in range(len(system.bonds[0])):
        hopping = sample.hopping(rows, number)
        for kind in range(kinds):
            bond = system.bonds[kind][number]
            alike = np.s_[kind : len(rows) : kinds]
            row, column, is_inside = _reached(model, rows[alike], bond.shift)
            start = index[alike, bond.start]
            end = index[np.minimum(row, len(rows)), bond.end, column]
            keep = is_inside & (start >= 0) & (end >= 0)
            starts.append(start[keep])
            ends.append(end[keep])
            values.append(hopping[alike][keep])
            vectors.append(np.tile(bond.vector, (keep.sum(), 1)))

    energies = np.zeros(present.shape) + np.array(system.energies)[:, None]
    energies[:, : model.row_shape[0]] += sample.onsite(rows)
    return Entries(
        energies[present], np.hstack(starts), np.hstack(ends), np.hstack(values), np.vstack(vectors)
    )


def matrix_of_elements(system: System, present: Flags, operator: Operator) -> Any:
    """An operator's own elements between the orbitals that are `present`, as a sparse array."""
    model, size = system.model, int(present.sum())
    index = np.full(present.shape, -1)
    index[present] = np.arange(size)
    matrix = sparse.csr_array((size, size), dtype=complex)
    for element in operator.elements:
        start, end = index[:, element.start], index[:, element.end]
        if any(element.shift):
            row, column, is_inside = _reached(model, range(model.rows), element.shift)
            end = np.where(is_inside, end[row, column], -1)
        keep = (start >= 0) & (end >= 0)
        values = np.full(keep.sum(), element.value)
        matrix += sparse.csr_array((values, (start[keep], end[keep])), (size, size))
    return matrix


def _reached(model: Grid, rows: range, shift: tuple[int, ...]) -> tuple[Indices, Indices, Flags]:
    """The row and column that lie `shift` from each cell, and whether the lattice goes that far."""
    reached = model.cells_at(rows) + shift
    is_within = (reached >= 0) & (reached < model.grid)
    is_inside = (is_within | np.array(model.periodic)).all(axis=-1)
    row, column = model.locate(reached % model.grid)
    return row, column, is_inside


def _entries_of_structure(sample: Realisation, model: SparseGrid, present: Flags) -> Entries:
    """Its links run both ways, so each gives half of a bond."""
    rows = range(len(present))
    index = np.full((len(rows) + 1, present[0].size), -1)  # the last row stands for all outside
    index[:-1][present.reshape(len(rows), -1)] = np.arange(present.sum())
    links = links_of(sample, rows, with_geometry=True)
    end_row = (links.start // index.shape[1] + links.row_step) % model.rows
    start, end = index.reshape(-1)[links.start], index[np.minimum(end_row, len(rows)), links.end]
    keep = (start >= 0) & (end >= 0)
    energies = (model.energies(rows) + sample.onsite(rows))[present]
    return Entries(energies, start[keep], end[keep], links.value[keep] / 2, links.vector.T[keep])
