"""Seeded random lattices, and answers from the diagonalisation of exported matrices."""

import collections
import itertools

import numpy as np
from scipy import constants, special

import cpgf_mpi
from support.runs import EXACT

BOLTZMANN = constants.k / constants.e

DISORDER = {
    "clean": [],
    "vacancies": [{"kind": "vacancies", "concentration": 0.15}],
    "uniform": [{"kind": "onsite", "width": 1.5}],
    "gaussian": [{"kind": "onsite", "deviation": 0.2, "sublattice": "p"}],
    "impurities": [{"kind": "onsite", "value": -1.0, "concentration": 0.3, "orbitals": ["s"]}],
    "bonds": [{"kind": "bonds", "width": 0.8}],
    "adatoms": [
        {"kind": "adatoms", "concentration": 0.4, "energy": 0.2, "hopping": -1.5, "sublattice": "s"}
    ],
}
DISORDER["all"] = [entry for entries in DISORDER.values() for entry in entries]
CELLS = {1: [9], 2: [4, 3], 3: [3, 2, 2]}


def random_lattice(axes, is_complex, seed=0):
    dice = np.random.default_rng([seed, axes])
    cells = [cell for cell in itertools.product(range(-2, 3), repeat=axes) if cell > (0,) * axes]
    entries = [(one, other, cell) for one in "sp" for other in "sp" for cell in cells]
    chosen = [
        ("s", "p", (0,) * axes),
        *(entries[index] for index in dice.choice(len(entries), 5, replace=False)),
    ]
    return {
        "vectors": (0.3 * np.eye(axes) + dice.uniform(-0.05, 0.05, (axes, axes))).tolist(),
        "spin_degeneracy": 1,
        "orbitals": [
            {"name": name, "position": dice.uniform(0, 0.2, axes).tolist(), "onsite": dice.normal()}
            for name in "sp"
        ],
        "hoppings": [
            {
                "from": one,
                "to": other,
                "cell": cell,
                "value": (0.5 * dice.normal(size=2) * [1, is_complex]).tolist(),
            }
            for one, other, cell in chosen
        ],
    }


def crystal_job(lattice, cells, disorder=(), run=EXACT, model=(), **tables):
    tables = tables or {"dos": {"energies": [0.3], "broadenings": [1.0], "tolerance": 1e-12}}
    return cpgf_mpi.Job(
        model={"lattice": lattice, "cells": cells, **dict(model)},
        disorder=disorder,
        run=run,
        **tables,
    )


class Diagonalised:
    def __init__(self, job):
        self.matrices, self.model = job.matrices(), job.geometry
        self.levels, self.states = np.linalg.eigh(self.matrices.hamiltonian.toarray())
        self.gaps = self.levels[:, None] - self.levels
        self.per_volume = job.model.spin_degeneracy / job.system.volume

    def velocities(self, component):
        """v^a_nm v^b_mn"""
        a, b = (
            self.states.conj().T @ self.matrices.velocity["xyz".index(axis)] @ self.states
            for axis in component
        )
        return a * b.T

    def lorentzian(self, energy, broadening):
        return broadening / ((energy - self.levels) ** 2 + broadening**2)

    def dos(self, energy, broadening):
        return (
            self.model.spin_degeneracy
            * self.lorentzian(energy, broadening).sum()
            / np.pi
            / self.model.orbitals_in_all
        )

    def conductivity(self, energy, broadening, component="xx"):
        a = self.lorentzian(energy, broadening)
        return 2 * self.per_volume * a @ self.velocities(component).real @ a

    def fermi(self, energy, broadening, temperature):
        """The occupations, and the width that stands for kT."""
        width = max(BOLTZMANN * temperature, broadening / np.pi)
        return special.expit((energy - self.levels) / width), width

    def optical(self, photon, broadening, component, fermi_energy, temperature):
        f, width = self.fermi(fermi_energy, broadening, temperature)
        same = abs(self.gaps) < 1e-9
        steps = (f[:, None] - f) / np.where(same, 1, self.gaps)
        slopes = np.where(same, -f * (1 - f) / width, steps)
        terms = slopes * self.velocities(component) / (photon + self.gaps + 2j * broadening)
        return -2j * np.pi * self.per_volume * terms.sum()

    def along(self, curve, quantity, *args):
        return np.array(
            [
                getattr(self, quantity)(e, eta, *args)
                for e, eta in zip(curve.energy, curve.broadening, strict=True)
            ]
        )


def cell_blocks(lattice):
    """The dense matrix of hoppings to each cell, from the lattice's own tables."""
    names = [orbital.name for orbital in lattice.orbitals]
    blocks = collections.defaultdict(lambda: np.zeros((len(names), len(names)), complex))
    for hop in lattice.hoppings:
        start, end, value = names.index(hop.from_), names.index(hop.to), complex(*hop.value)
        blocks[tuple(hop.cell)][start, end] += value
        blocks[tuple(-step for step in hop.cell)][end, start] += value.conjugate()
    return dict(blocks)
