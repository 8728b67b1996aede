"""Seeded structures, and their answers from dense matrices that the program had no part in."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

import cpgf_mpi
from support.runs import EXACT


@dataclass(frozen=True)
class Amorphous:
    """Random points in a slanted box, with a random hopping between any two that are near."""

    hamiltonian: np.ndarray
    positions: np.ndarray
    box: np.ndarray
    periodic_sides: int

    @classmethod
    def of(cls, sides, periodic_sides, is_complex=False, orbitals_a_site=1, seed=0):
        """With one site for each unit of volume."""
        dice, axes = np.random.default_rng(seed), len(sides)
        box = np.diag(sides) + np.tril(dice.uniform(0, 0.4, (axes, axes)), -1)
        points = dice.random((round(np.prod(sides)), axes)) @ box
        positions = np.repeat(points, orbitals_a_site, axis=0)
        is_near = np.linalg.norm(nearest_images(positions, box[:periodic_sides]), axis=-1) < 1.3
        values = dice.normal(size=is_near.shape)
        if is_complex:
            values = values + 1j * dice.normal(size=is_near.shape)
        return cls(0.25 * (values + values.conj().T) * is_near, positions, box, periodic_sides)

    @property
    def displacements(self):
        return nearest_images(self.positions, self.box[: self.periodic_sides])

    def structure(self, **keys):
        return cpgf_mpi.Structure(
            hamiltonian=sparse.csr_array(self.hamiltonian),
            positions=self.positions,
            vectors=self.box[: self.periodic_sides],
            spin_degeneracy=2,
            **keys,
        )


def nearest_images(positions, box):
    """r_j - r_i, with shape (i, j, axes)."""
    direct = positions - positions[:, None]
    best = direct
    for shift in itertools.product((-1, 0, 1), repeat=len(box)):
        other = direct + np.array(shift) @ box
        is_nearer = (other**2).sum(axis=-1) < (best**2).sum(axis=-1)
        best = np.where(is_nearer[..., None], other, best)
    return best


class Dense:
    """The answers for a matrix, the displacement of each of its elements, and a volume."""

    def __init__(self, hamiltonian, displacements, volume, orbitals=None):
        self.levels, self.states = np.linalg.eigh(hamiltonian)
        self.velocities = [
            self.states.conj().T @ (1j * hamiltonian * part) @ self.states
            for part in np.moveaxis(displacements, -1, 0)
        ]
        self.volume, self.orbitals = volume, orbitals or len(hamiltonian)

    def lorentzians(self, curve):
        """With shape (values, levels)."""
        eta = curve.broadening[:, None]
        return eta / ((curve.energy[:, None] - self.levels) ** 2 + eta**2)

    def dos(self, curve):
        return 2 * self.lorentzians(curve).sum(axis=1) / np.pi / self.orbitals

    def ldos(self, curve, orbital):
        return 2 * self.lorentzians(curve) @ abs(self.states[orbital]) ** 2 / np.pi

    def conductivity(self, curve, axis=0):
        a = self.lorentzians(curve)
        return 4 / self.volume * np.einsum("en,nm,em->e", a, abs(self.velocities[axis]) ** 2, a)


TABLE = {"energies": [-0.4, 0.3], "broadenings": 1.5, "tolerance": 1e-11}
SITE_DISORDER = [{"kind": "vacancies", "concentration": 0.1}, {"kind": "onsite", "width": 1.0}]


def structure_job(model, disorder=(), run=EXACT, **tables):
    return cpgf_mpi.Job(model=model, disorder=disorder, run=run, **(tables or {"dos": TABLE}))


def as_structure(lattice, cells, **keys):
    """One cell of a lattice's table as a structure, repeated."""
    names = [orbital["name"] for orbital in lattice["orbitals"]]
    home = (0,) * len(cells)
    blocks = {home: np.diag([orbital["onsite"] + 0j for orbital in lattice["orbitals"]])}
    for hopping in lattice["hoppings"]:
        start, end = names.index(hopping["from"]), names.index(hopping["to"])
        block = blocks.setdefault(hopping["cell"], np.zeros((len(names),) * 2, complex))
        block[start, end] += complex(*hopping["value"])
        if hopping["cell"] == home:
            block[end, start] += complex(*hopping["value"]).conjugate()
    return cpgf_mpi.Structure(
        hamiltonian=blocks,
        positions=[orbital["position"] for orbital in lattice["orbitals"]],
        vectors=lattice["vectors"],
        spin_degeneracy=lattice["spin_degeneracy"],
        orbitals=names,
        cells=cells,
        **keys,
    )


def square_lattice(width, length, **keys):
    """Periodic, with a spacing of 1 nm, and given as one matrix."""
    positions = np.indices((width, length)).reshape(2, -1).T
    box = np.diag([width, length])
    hamiltonian = sum(cpgf_mpi.hoppings_within(positions, box, 1.1, lambda _: -1.0).values())
    return cpgf_mpi.Structure(
        hamiltonian=hamiltonian, positions=positions, vectors=box, spin_degeneracy=2, **keys
    )
