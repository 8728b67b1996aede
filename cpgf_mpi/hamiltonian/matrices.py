"""A small sample as scipy matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.sites import HERE
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN, Operator, velocity
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.lattices.hoppings import Hoppings

MAX_ORBITALS = 10_000_000


@dataclass(frozen=True)
class Matrices:
    """The matrices of one realisation, over the orbitals that are present, adatoms included."""

    hamiltonian: Any
    """H, in eV."""
    velocity: tuple[Any, Any, Any]
    """ħv = i[H, x] along x, y and z, in eV nm.

    It is built from bond vectors, so it is right on a torus.
    """
    positions: Floats
    """The orbitals' positions in nm, with shape (orbitals, 3).

    A strain of the whole sample has moved them.
    """
    orbitals: NDArray[np.str_]
    """The name of each orbital."""


def matrices_of(realisation: Realisation) -> Matrices:
    """The matrices of a whole sample, with its orbitals in the order in which users see them."""
    system, geometry = realisation.system, realisation.system.geometry
    if geometry.orbitals_in_all > MAX_ORBITALS:
        raise InputError(
            f"matrices are for samples of up to {MAX_ORBITALS} orbitals; take a smaller lattice"
        )
    rows = range(geometry.rows)
    numbering = Numbering(realisation, geometry.orbital_numbers(rows, system.row_shape[0]))
    x, y, z = (-1j * numbering.matrix(velocity(axis)) for axis in range(3))
    components = np.arange(system.row_shape[0])[:, None]
    names = np.array(system.component_names)[numbering.listed(components)]
    positions = numbering.listed(system.sites(rows).positions)
    if system.displacing_terms:
        positions = positions + system.displacement(positions)
    return Matrices(numbering.matrix(HAMILTONIAN), (x, y, z), positions, names)


class Numbering:
    """The present orbitals of a whole sample, numbered by their `ranks` or else by their slots."""

    def __init__(self, realisation: Realisation, ranks: Indices | None = None) -> None:
        self._realisation = realisation
        self._rows = range(realisation.system.geometry.rows)
        self.present = realisation.present(self._rows)
        self.size = int(self.present.sum())
        self._order = np.arange(self.size) if ranks is None else np.argsort(ranks[self.present])
        self.index = np.full(self.present.shape, -1)
        """The number of each slot's orbital, or -1."""
        self.index[self.present] = np.argsort(self._order)

    def listed(self, values: NDArray[Any]) -> NDArray[Any]:
        """An array in row format, perhaps with further axes, as one entry for each orbital."""
        whole = np.broadcast_to(values, self.present.shape + values.shape[3:])
        return np.asarray(whole[self.present][self._order])

    def energies(self) -> Floats:
        return self.listed(self._realisation.energies(self._rows))

    def hoppings(self, operator: Operator) -> Hoppings:
        """An operator's elements off the diagonal of H, with their conjugates implied.

        The `cell` of each element holds its unstrained vector in nm. An element that is listed both
        ways is halved.
        """
        realisation, by_slot = self._realisation, self.index.reshape(len(self._rows), -1)
        none = np.empty(0, np.int64)
        parts: list[tuple[NDArray[Any], ...]] = [(none, none, np.empty((0, 3)), np.empty(0))]
        for bonds in realisation.system.bonds(self._rows, operator):
            ends, values = bonds.ends, realisation.elements(operator, bonds)
            start = by_slot[ends.start_row, ends.start_slot]
            end = by_slot[(ends.start_row + ends.row_step) % len(self._rows), ends.end_slot]
            kept = ends.is_inside & (start >= 0) & (end >= 0)
            vector = np.broadcast_to(bonds.vector, (*bonds.shape, 3))[kept]
            share = 0.5 if bonds.has_conjugates else 1.0
            parts.append((start[kept], end[kept], vector, share * values[kept]))
        return Hoppings(self.size, *map(np.concatenate, zip(*parts, strict=True)))

    def matrix(self, operator: Operator) -> Any:
        """An operator as a scipy sparse array."""
        parts = (operator, *self._realisation.system.position_parts([operator]))
        half: Any = sum(self.hoppings(part).at(0) for part in parts)
        diagonal = operator.weight(HERE) * (self.energies() - operator.zero)
        matrix = half + operator.conjugate_sign * half.conj().T + sparse.diags_array(diagonal)
        return matrix.tocsr()
