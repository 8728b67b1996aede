"""A supercell unfolds on the bands of its primitive cell."""

import numpy as np
import pytest
from support.materials import SILICON, build, shaken
from support.structures import Amorphous

import cpgf_mpi

ETA = 0.4
ENERGIES = np.linspace(-9, 9, 7)


def spectral(model, **keys):
    table = {"energies": ENERGIES, "broadenings": ETA, "tolerance": 1e-6, **keys}
    return cpgf_mpi.run(
        cpgf_mpi.Job(model=model, run={"precision": "double"}, spectral=table)
    ).spectral()


def peaks(levels):
    return (ETA / np.pi / ((ENERGIES[:, None] - levels) ** 2 + ETA**2)).sum(axis=1)


def graphene(atoms):
    return cpgf_mpi.from_ase(atoms, -2.7, "1.8 Å", spin_degeneracy=1)


def flat_sheet(size=6):
    return build().graphene(vacuum=8).repeat((size, size, 1))


def hoppings_of(atoms):
    return cpgf_mpi.hoppings_within(atoms.positions / 10, atoms.cell[:2] / 10, 0.18, -2.7)


def alloy():
    atoms = flat_sheet()
    atoms.symbols[np.random.default_rng(0).random(len(atoms)) < 0.5] = "Si"
    return graphene(atoms)


def rippled():
    atoms = flat_sheet(12)
    atoms.positions[:, 2] += 0.8 * np.sin(2 * np.pi * atoms.get_scaled_positions()[:, 0])
    return graphene(atoms)


SHEETS = {
    "ripples": rippled,
    "hot atoms": lambda: cpgf_mpi.Structure(
        hamiltonian=hoppings_of(flat_sheet()),
        positions=shaken(flat_sheet(), 0, 0.15).positions / 10,
        vectors=flat_sheet().cell[:2] / 10,
        spin_degeneracy=1,
    ),
    "one element": lambda: graphene(flat_sheet()),
    "an alloy in name only": alloy,
    "displaced atoms": lambda: graphene(shaken(flat_sheet(), 0, 0.06)),
    "a repeated primitive cell": lambda: {"structure": graphene(flat_sheet(1)), "cells": [6, 6]},
    "a repeated supercell": lambda: {"structure": graphene(flat_sheet(2)), "cells": [3, 3]},
    "a rectangular box": lambda: graphene(
        build().make_supercell(flat_sheet(1), [[6, 0, 0], [3, 6, 0], [0, 0, 1]])
    ),
}


@pytest.mark.parametrize("name", SHEETS)
def test_graphene_has_both_bands_at_its_named_points(name):
    for point, level in {"G": 8.1, "M": 2.7, "K": 0}.items():
        found = spectral(SHEETS[name](), momenta=[point])
        np.testing.assert_allclose(found.value, peaks([-level, level]), rtol=1e-4)


def test_numbers_are_in_the_primitive_cell_that_is_given():
    cell = build().bulk("Si", a=5.431)
    bands = cpgf_mpi.slater_koster(cell, **SILICON, spin_degeneracy=1, as_lattice=True).bands
    atoms = build().bulk("Si", a=5.431, cubic=True).repeat(2)
    model = cpgf_mpi.slater_koster(atoms, **SILICON, spin_degeneracy=1)
    found = spectral(model, momenta=[[0.25, 0.25, 0.25]], primitive=cell.cell / 10)
    np.testing.assert_allclose(found.value, peaks(bands([0.25] * 3)[0]), rtol=1e-4)
    assert set(found["momentum"]) == {(0.25, 0.25, 0.25)}
    np.testing.assert_allclose(spectral(model, momenta=[[0.5] * 3]).value, found.value, rtol=1e-4)


@pytest.mark.parametrize("size", [0.1, 0.11, 0.12, 0.14, 0.16, 0.18, 0.2])
def test_noise_never_leaves_a_cell_that_is_too_large(size):
    atoms, table = flat_sheet(), {"momenta": ["G"], "energies": 0, "broadenings": 1}
    keys = {"hamiltonian": hoppings_of(atoms), "vectors": atoms.cell[:2] / 10, "spin_degeneracy": 1}
    for seed in range(6):
        model = cpgf_mpi.Structure(positions=shaken(atoms, seed, size).positions / 10, **keys)
        found = cpgf_mpi.Job(model=model, spectral=table).estimators()["spectral"].primitive
        assert found.cells_a_box == 36 if found else size > 0.15


def test_a_structure_that_is_no_crystal_has_no_named_points():
    model = Amorphous.of([8, 10], 2, False).structure()
    with pytest.raises(cpgf_mpi.InputError, match="none is found in this structure"):
        spectral(model, momenta=["X"])
    assert "not-unfolded" in [one.code for one in spectral(model, momenta=["G"]).warnings]


def test_rock_salt_keeps_its_two_sites():
    atoms = build().bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(2)
    model = cpgf_mpi.from_ase(atoms, -1, "3 Å", spin_degeneracy=1, onsite={"Na": 2, "Cl": -2})
    level = np.hypot(2, 6)
    np.testing.assert_allclose(
        spectral(model, momenta=["G"]).value, peaks([-level, level]), rtol=1e-4
    )


def test_vacancies_take_their_share_of_the_weight():
    atoms = flat_sheet(12)
    del atoms[[5, 40, 77, 200]]
    table = {"momenta": ["K"], "energies": 0, "broadenings": 1e3}
    result = cpgf_mpi.run(cpgf_mpi.Job(model=graphene(atoms), spectral=table))
    assert result.spectral().value[0] * np.pi * 1e3 == pytest.approx(284 / 144, rel=1e-3)


@pytest.mark.parametrize(
    ("primitive", "message"),
    [
        ([[0.246, 0, 0]], r"needs 2 vector\(s\)"),
        ([[2.0, 0, 0], [0, 2.0, 0]], "must add up to the box"),
        ([[0.2952, 0, 0], [-0.1476, 0.25565, 0]], "is no cell of this structure"),
    ],
)
def test_a_cell_that_does_not_fit_is_refused(primitive, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        spectral(graphene(flat_sheet(12)), momenta=["G"], primitive=primitive)
