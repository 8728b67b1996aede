"""The levels nearest to an energy, against dense diagonalisation."""

import numpy as np
import pytest
from support.mean_fields import on_sites, square

import cpgf_mpi
from cpgf_mpi import InputError, Job

ONSITE = {"kind": "onsite", "width": 2.0}
VACANCIES = {"kind": "vacancies", "concentration": "12%", "sublattice": "A"}
CASES = {
    "disordered": (square(14), ONSITE, 0.3, 10),
    "degenerate levels on both sides": ({"sites": [24, 24]}, (), 0.0, 9),
    "more zero modes than the block": ({"sites": [24, 24]}, VACANCIES, 0.0, 3),
    "a Landau level": (square(16, magnetic_flux=1 / 8), (), -3.0, 5),
    "below the band": (square(14), ONSITE, -50.0, 4),
    "in a gap": (square(12, superconductor={"fermi_energy": -1, "gap": 1.5}), ONSITE, 0.0, 6),
    "all states": (square(4), ONSITE, 0.0, 16),
    "one state": ({"lattice": "chain", "cells": [300]}, ONSITE, 1.0, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_no_level_is_missed(name):
    model, disorder, near, count = CASES[name]
    job = Job(model=model, disorder=disorder, eigenstates={"near": near, "count": count})
    curve = cpgf_mpi.run(job).eigenstates()
    levels = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    assert not curve.warnings
    assert np.sort(abs(curve.value - near)) == pytest.approx(
        np.sort(abs(levels - near))[:count], abs=1e-9
    )
    assert (np.abs(curve.value[:, None] - levels).min(axis=1) <= curve.residual + 1e-13).all()
    assert curve.residual.max() < 2e-9


def test_the_maps_and_participation_ratios_are_those_of_the_states():
    job = Job(
        model=square(12, magnetic_flux=1 / 12),
        disorder=ONSITE,
        eigenstates={"near": -3, "count": 5},
    )
    result, matrices = cpgf_mpi.run(job), job.matrices()
    levels, states = np.linalg.eigh(matrices.hamiltonian.toarray())
    weights = np.abs(states[:, np.sort(np.argsort(abs(levels + 3))[:5])].T) ** 2
    assert result.eigenstates().participation == pytest.approx(1 / (144 * (weights**2).sum(axis=1)))
    assert on_sites(result.eigenstate_map(level=2), matrices) == pytest.approx(weights[2], abs=1e-7)
    assert result.eigenstate_map().value.sum() == pytest.approx(5)


def test_a_box_has_its_standing_waves():
    model = {"lattice": "chain", "cells": [200], "hopping": 1.0, "boundaries": "open"}
    curve = cpgf_mpi.run(Job(model=model, eigenstates={"near": -2, "count": 4})).eigenstates()
    assert curve.value == pytest.approx(-2 * np.cos(np.pi * np.arange(1, 5) / 201), abs=1e-10)
    assert curve.participation == pytest.approx(2 / 3 * 201 / 200)


def test_each_realisation_has_its_own_levels():
    job = Job(
        model=square(6),
        disorder=ONSITE,
        run={"realisations": 2},
        eigenstates={"near": -9, "count": 1},
    )
    lowest = [np.linalg.eigvalsh(job.matrices(one).hamiltonian.toarray())[0] for one in (0, 1)]
    assert cpgf_mpi.run(job).eigenstates().value == pytest.approx(lowest)


def test_too_few_iterations_are_reported_and_the_errors_cover_the_levels():
    job = Job(
        model=square(14), disorder=ONSITE, eigenstates={"near": 0, "count": 4, "max_iterations": 2}
    )
    curve = cpgf_mpi.run(job).eigenstates()
    levels = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    assert "eigenstates.max_iterations" in curve.warnings[0]
    assert (np.abs(curve.value[:, None] - levels).min(axis=1) <= curve.error).all()


def test_more_states_than_there_are_or_than_fit_are_refused():
    with pytest.raises(InputError, match="more than the sample's 16 states"):
        Job(model=square(4), eigenstates={"near": 0, "count": 17})
    with pytest.raises(InputError, match=r"not enough memory: the search for the 2000 state"):
        cpgf_mpi.run(Job(model=square(10000), eigenstates={"near": 0, "count": 2000}))
