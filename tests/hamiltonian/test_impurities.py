"""The potential of Gaussian and Coulomb impurities, and its bounds."""

import numpy as np
import pytest
from support.small_jobs import SQUARE, grid_of, job_of

import cpgf_mpi


@pytest.mark.parametrize(
    "keys",
    [
        {"vectors": 60 * np.eye(2)},
        {"volume": 1000},
        {"orbitals": ["s"] * 400 + [f"d{number}" for number in range(40)]},
    ],
    ids=["in a large box", "with a volume of its own", "with one site of many orbitals"],
)
def test_impurities_on_an_uneven_structure_are_not_clipped(keys):
    sites = grid_of(20, 0.1)
    extra = len(keys.get("orbitals", sites)) - len(sites)
    points = np.vstack([sites, np.full((extra, 2), -0.1)])
    structure = cpgf_mpi.Structure(
        hamiltonian=np.zeros((len(points),) * 2), positions=points, spin_degeneracy=2, **keys
    )
    job = job_of(structure, {"kind": "gaussian", "concentration": 1, "radius": 0.5, "value": 1})
    squares = ((points[:, None] - np.unique(points, axis=0)) ** 2).sum(axis=2)
    exact = np.exp(-squares / 0.5).sum(axis=1)
    np.testing.assert_allclose(job.matrices().hamiltonian.diagonal(), exact, rtol=1e-9)
    assert job.system.scale().bound < 2 * exact.max()


def test_unscreened_charges_on_a_flake_have_a_useful_bound():
    charges = {"kind": "coulomb", "concentration": 1, "screening_length": 1e5, "height": 1}
    job, points = job_of(SQUARE, charges), grid_of(6, 1.0)
    distances = np.sqrt(((points[:, None] - points) ** 2).sum(axis=2) + 1)
    exact = -1.43996454 * (np.exp(-distances / 1e5) / distances).sum(axis=1)
    np.testing.assert_allclose(np.sort(job.matrices().hamiltonian.diagonal()), np.sort(exact))
    assert job.system.scale().bound < 3 * abs(exact).max()


@pytest.mark.parametrize("keys", [{"height": 50}, {"concentration": 1e-320}])
def test_charges_that_are_too_far_or_too_rare_to_be_felt(keys):
    charges = {"kind": "coulomb", "concentration": 0.1, "screening_length": 0.1, "height": 1}
    assert job_of(SQUARE, charges | keys).system.scale() == job_of(SQUARE).system.scale()
