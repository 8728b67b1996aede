"""Dense mean fields and Bogoliubov-de Gennes matrices, made from a normal H alone."""

import numpy as np
from scipy import optimize

import cpgf_mpi

BOLTZMANN = 8.617333262e-5
ANY_TABLE = {"dos": {"energies": [0.0], "broadenings": [0.5]}}


def square(side, **keys):
    return {"lattice": "square", "cells": [side, side], "hopping": 1.0} | keys


def unit_cells(cells, spin_degeneracy=2, spins=None, zeeman=0.0):
    """A chain or a square lattice with a spacing of 1; with `spins`, of two orbitals a site."""
    axes = np.eye(len(cells), dtype=int)
    orbitals = [{"name": "A", "position": [0] * len(cells)}]
    if spins:
        orbitals = [
            orbitals[0] | {"name": name, "site": "A", "spin": name, "onsite": -sign * zeeman}
            for name, sign in (("up", 1), ("down", -1))
        ]
    names = [orbital["name"] for orbital in orbitals]
    hoppings = [
        {"from": one, "to": one, "cell": cell, "value": -1} for one in names for cell in axes
    ]
    lattice = {"vectors": axes, "orbitals": orbitals, "hoppings": hoppings}
    return {
        "lattice": lattice | {"spin_degeneracy": 1 if spins else spin_degeneracy},
        "cells": cells,
    }


def normal_matrices(model, disorder=(), seed=0):
    return cpgf_mpi.Job(model=model, disorder=disorder, run={"seed": seed}, **ANY_TABLE).matrices()


def on_sites(curve, matrices):
    """A map's values in the order of the matrices. With declared spins, an orbital's own."""
    places = [tuple(one) for one in curve.position.round(6) + 0.0]
    by_place = dict(zip(places, curve.value, strict=True))
    return np.array([by_place[tuple(one)] for one in matrices.positions.round(6) + 0.0])


def occupations(levels, kelvin):
    return 0.5 - 0.5 * np.tanh(levels / (2 * BOLTZMANN * max(kelvin, 1e-3)))


def bogoliubov(h, gap, fermi_energy):
    shifted = h - fermi_energy * np.eye(len(h))
    pairing = np.diag(gap) if np.ndim(gap) == 1 else gap
    return np.block([[shifted, pairing], [pairing.conj().T, -shifted.conj()]])


def _fixed_point(update, start):
    for _ in range(12):
        start = (start + update(start)) / 2
    return optimize.anderson(
        lambda x: update(x) - x, start, alpha=0.7, f_tol=1e-6, line_search=None
    )


def dense_pairing(h, interaction, fermi_energy, kelvin=0.0):
    """The gap and the density on each site of a real H, with the Hartree shift."""

    def update(fields):
        gap, density = fields
        hartree = np.diag(interaction * (density - 1) / 2)
        levels, states = np.linalg.eigh(bogoliubov(h + hartree, gap, fermi_energy))
        (u, v), filled = np.split(states, 2), occupations(levels, kelvin)
        return np.array([interaction * (u * v) @ filled, 2 * u**2 @ filled])

    return _fixed_point(update, np.array([np.full(len(h), 0.3 * -interaction), np.ones(len(h))]))


def dense_magnet(h, interaction, pattern, fermi_energy=0.0, kelvin=0.0):
    """n↑ and n↓ on each site."""

    def density(other):
        levels, states = np.linalg.eigh(h + np.diag(interaction * (other - 0.5)))
        return np.abs(states) ** 2 @ occupations(levels - fermi_energy, kelvin)

    start = 0.5 + 0.3 * np.array([pattern, -pattern])
    return _fixed_point(lambda spins: np.array([density(spins[1]), density(spins[0])]), start)


def square_band(side):
    cosines = np.cos(2 * np.pi * np.arange(side) / side)
    return -2 * (cosines[:, None] + cosines).ravel()


def bcs(band, interaction, fermi_energy, kelvin):
    """The gap and the density of a clean band, from the gap equation in momentum space."""
    gap, density = -interaction / 2, 1.0
    for _ in range(20000):
        xi = band - fermi_energy + interaction * (density - 1) / 2
        energy = np.hypot(xi, gap)
        weight = (1 - 2 * occupations(energy, kelvin)) / np.maximum(energy, 1e-12)
        before = gap
        gap, density = -interaction * gap * weight.mean() / 2, 1 - np.mean(xi * weight)
        if abs(gap - before) < 1e-11:
            break
    return gap, density
