"""The Green function between orbitals."""

import numpy as np
import pytest
from scipy import special
from support.mean_fields import square

import cpgf_mpi
from cpgf_mpi import InputError, Job

ENERGIES = [-1.3, 0.1]
DISORDER = [{"kind": "onsite", "width": 1.0}, {"kind": "vacancies", "concentration": "3%"}]
MODELS = {
    "graphene": {"sites": [12, 12]},
    "field": square(9, magnetic_flux=1 / 9),
    "solid": {"lattice": "cubic", "cells": [4, 4, 4]},
}


def inverse(job, energy, broadening=0.1):
    matrices = job.matrices()
    h = matrices.hamiltonian.toarray()
    return np.linalg.inv((energy + 1j * broadening) * np.eye(len(h)) - h), matrices


def place_in(matrices, position, orbital=None):
    is_there = np.abs(matrices.positions - position).max(axis=1) < 1e-6
    if orbital:
        is_there &= np.array(matrices.orbitals) == orbital
    return next(iter(np.flatnonzero(is_there)), None)


@pytest.mark.parametrize("name", MODELS)
def test_a_map_from_one_source_is_a_column_of_the_inverse(name):
    source = [1] * len(MODELS[name].get("cells", "xy"))
    green = {"source": source, "energies": ENERGIES, "broadenings": 0.1}
    job = Job(model=MODELS[name], disorder=DISORDER, green=green)
    result = cpgf_mpi.run(job)
    for energy in ENERGIES:
        curve = result.green(energies=[energy])
        exact, matrices = inverse(job, energy)
        j = place_in(matrices, curve.position[curve.site == curve.source][0])
        rows = [place_in(matrices, position) for position in curve.position]
        wanted = [0 if i is None else exact[i, j] for i in rows]
        assert np.abs(curve.value - wanted).max() < 1e-7
        assert np.abs(wanted).max() > 0.05


def test_a_chain_has_the_textbook_green_function():
    pairs = [[[distance], [0]] for distance in range(6)]
    green = {"pairs": pairs, "energies": [0.7], "broadenings": 0.02}
    model = {"lattice": "chain", "cells": [6000], "hopping": 1.0}
    k = np.arccos(-(0.7 + 0.02j) / 2)
    k = k if k.imag > 0 else -k
    wanted = np.exp(1j * k * np.arange(6)) / (2j * np.sin(k))
    found = cpgf_mpi.run(Job(model=model, green=green)).green()
    assert found.value == pytest.approx(wanted, abs=1e-7)


def test_the_square_lattice_has_an_elliptic_integral_outside_its_band():
    green = {"pairs": [[[0, 0], [0, 0]]], "energies": [5.0], "broadenings": 0.01}
    found = cpgf_mpi.run(Job(model=square(40), green=green)).green()
    assert found.value.real == pytest.approx(2 / (5 * np.pi) * special.ellipk(16 / 25), rel=1e-4)


def test_a_superconductor_has_an_anomalous_part():
    model = square(8, superconductor={"fermi_energy": -1.0, "gap": 0.4, "phase": "x"})
    green = {"pairs": [[[2, 1, "hole"], [0, 0]]], "energies": [0.1], "broadenings": 0.1}
    job = Job(model=model, green=green)
    exact, matrices = inverse(job, 0.1)
    step = matrices.positions.max() / 7
    i, j = place_in(matrices, [2 * step, step, 0], "A hole"), place_in(matrices, 0, "A")
    curve = cpgf_mpi.run(job).green()
    assert curve.value == pytest.approx([exact[i, j]], abs=1e-7)
    assert list(curve.target) == ["2 1 A hole"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "or source must be given"),
        ({"pairs": [[[0, 0], [99, 0]]]}, "green.pairs"),
        ({"pairs": [[[0, 0], [1, 0]]], "region": [0, 1, 0, 1]}, "is for a map"),
    ],
)
def test_bad_places_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Job(model=square(8), green={"energies": [0], "broadenings": 0.1} | keys)
