"""Devices whose sample is on a card, while the host steps their leads."""

import pytest
from support.devices import DEVICES, two_leads
from support.runs import assert_same

import cpgf_mpi

pytestmark = pytest.mark.gpu

LIMITS = {"max_steps": 40, "absorber_cells": 8}
RUN = {"precision": "double", "realisations": 1, "random_vectors": 2}


def ribbon():
    """A structure with the hoppings of a ladder."""
    blocks = {(0,): [[0.2, -1], [-1, 0]], (1,): [[-1, 0], [0.3j, -1]]}
    keys = {"positions": [[0, 0], [0, 1]], "vectors": [[1, 0]], "spin_degeneracy": 1}
    model = cpgf_mpi.Structure(hamiltonian=blocks, cells=[16], boundaries="open", **keys)
    return cpgf_mpi.Job(model=model, leads=two_leads(1), conductance={"energies": -1.0})


JOBS = {
    "the paper's model": DEVICES["graphene"].job,
    "a map": lambda: DEVICES["disordered wire"].job(
        current_map=LIMITS | {"lead": "left", "energy": -2.0}
    ),
    "a structure": ribbon,
}


@pytest.mark.parametrize("name", JOBS)
def test_the_card_agrees_with_the_cpu(name):
    job = JOBS[name]().replaced(conductance=LIMITS, run=RUN)
    on_card = job.replaced(run={"device": "gpu", "halo_steps": 2})
    assert_same(cpgf_mpi.run(on_card), cpgf_mpi.run(job))


def test_graphene_with_a_spectral_bound_off_centre():
    """The leads' potentials give such a bound, and so can a job."""
    run = RUN | {"spectral_bound": [-9.5, 8.5], "halo_steps": 2}
    job = cpgf_mpi.Job(model={"sites": [24, 12]}, run=run, dos={"energies": 1, "broadenings": 2})
    assert_same(cpgf_mpi.run(job.replaced(run={"device": "gpu"})), cpgf_mpi.run(job))
