"""A small sample as scipy matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.errors import InputError
from cpgf_mpi.model.sample import Realisation

MAX_ORBITALS = 10_000_000


@dataclass(frozen=True)
class Matrices:
    """Over the orbitals that are present, adatoms included."""

    hamiltonian: Any
    """In eV."""
    velocity: tuple[Any, Any, Any]
    """ħv = i[H, x] along x, y and z, in eV nm. It is built from bond vectors, so it is right on a torus."""
    positions: Floats
    """In nm, with shape (orbitals, 3)."""
    orbitals: NDArray[np.str_]
    """The name of each."""


def matrices_of(sample: Realisation, rows: range | None = None, cells: NDArray[np.bool_] | None = None) -> Matrices:
    """Of the whole lattice, or of its first `rows`, and in them of the `cells` (rows, columns) that are set."""
    system, model = sample.system, sample.system.model
    rows = rows or range(model.rows)
    if len(rows) * model.orbitals_in_all // model.rows > MAX_ORBITALS:
        raise InputError(f"matrices are for samples of up to {MAX_ORBITALS} orbitals; take a smaller lattice")
    present = sample.present(rows) if cells is None else sample.present(rows) & cells[:, None]
    count = int(present.sum())
    index = np.full((len(rows) + 1, *present.shape[1:]), -1)  # the last row stands for all outside
    index[:-1][present] = np.arange(count)
    starts, ends, values, vectors = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)], [np.empty((0, 3))]
    for number in range(len(system.bonds[0])):
        hopping = sample.hopping(rows, number)
        for kind, bonds in enumerate(system.bonds):
            bond, alike = bonds[number], np.s_[kind : len(rows) : len(system.bonds)]
            reached = model.cells_at(rows[alike]) + bond.shift
            inside = (np.array(model.periodic) | ((reached >= 0) & (reached < model.grid))).all(axis=-1)
            row, column = model.locate(reached % model.grid)
            start, end = index[alike, bond.start], index[np.minimum(row, len(rows)), bond.end, column]
            keep = inside & (start >= 0) & (end >= 0)
            starts.append(start[keep])
            ends.append(end[keep])
            values.append(hopping[alike][keep])
            vectors.append(np.tile(bond.vector, (keep.sum(), 1)))

    def hermitian(factor: Any) -> Any:
        half = sparse.csr_array((factor * np.hstack(values), (np.hstack(starts), np.hstack(ends))), (count, count))
        return half + half.conj().T

    energies = np.zeros(present.shape) + np.array(system.energies)[:, None]
    energies[:, : model.row_shape[0]] += sample.onsite(rows)
    hosts = [*range(model.row_shape[0]), *(host for _, _, host in system.adatoms)]
    names = list(model.unit_cell.index)
    names += [f"adatom on {names[host]}" for host in hosts[len(names) :]]
    x, y, z = (hermitian(1j * lengths) for lengths in np.vstack(vectors).T)
    hamiltonian = (hermitian(1) + sparse.diags_array(energies[present])).tocsr()
    return Matrices(
        hamiltonian, (x, y, z), model.positions(rows)[:, hosts][present], np.array(names)[np.nonzero(present)[1]]
    )
