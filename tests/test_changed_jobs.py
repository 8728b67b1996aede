"""Copies of a job with some keys changed, and the differences between jobs."""

import pytest
from lattices import crystal_job
from support import make_job

import cpgf_mpi

ONSITE = {"kind": "onsite", "value": 1, "concentration": 0.01, "sublattice": "A"}


def test_a_change_keeps_the_other_keys_of_its_table():
    job = crystal_job("haldane", [4, 4], ONSITE, model={"parameters": {"mass": 0.5}})
    changed = job.replaced(disorder={"concentration": 0.02}, model={"parameters": {"flux": -1}})
    assert changed.disorder == (cpgf_mpi.Onsite(**ONSITE | {"concentration": 0.02}),)
    assert changed.model.parameters == {"mass": 0.5, "flux": -1}


def test_one_of_several_disorder_tables_is_not_guessed():
    with pytest.raises(cpgf_mpi.InputError, match="several disorder tables"):
        make_job(disorder=[ONSITE, {"concentration": 0.1}]).replaced(disorder={"concentration": 0.2})


def test_nowhere_differs_from_everywhere():
    nowhere, everywhere = (make_job(disorder={"kind": "onsite", "value": 1, "positions": one}) for one in ([], None))
    assert nowhere.difference(everywhere) == ("disorder.positions", [], None)


def test_a_sweep_has_no_matrices_of_its_own():
    job = make_job(sweep={"key": "model.hopping", "values": [1, 2]})
    assert abs(job.cases[1].matrices().hamiltonian).max() == 2
    with pytest.raises(cpgf_mpi.InputError, match=r"\.cases"):
        job.matrices()
