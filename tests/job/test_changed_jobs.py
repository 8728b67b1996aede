"""Copies of a job with some keys changed, and the differences between jobs."""

import copy
import pickle

import numpy as np
import pytest
from support.lattices import crystal_job
from support.runs import make_job, numbers

import cpgf_mpi

pytestmark = pytest.mark.quick

ONSITE = {"kind": "onsite", "value": 1, "concentration": 0.01, "sublattice": "A"}


def test_a_change_keeps_the_other_keys_of_its_table():
    job = crystal_job("haldane", [4, 4], ONSITE, model={"parameters": {"mass": 0.5}})
    changed = job.replaced(disorder={"concentration": 0.02}, model={"parameters": {"flux": -1}})
    assert changed.disorder == (cpgf_mpi.Onsite(**ONSITE | {"concentration": 0.02}),)
    assert changed.model.parameters == {"mass": 0.5, "flux": -1}


def test_one_of_several_disorder_tables_is_not_guessed():
    with pytest.raises(cpgf_mpi.InputError, match="several disorder tables"):
        make_job(disorder=[ONSITE, {"concentration": 0.1}]).replaced(
            disorder={"concentration": 0.2}
        )


def test_nowhere_differs_from_everywhere():
    nowhere, everywhere = (
        make_job(disorder={"kind": "onsite", "value": 1, "positions": one}) for one in ([], None)
    )
    assert nowhere.difference(everywhere) == ("disorder.positions", [], None)


def test_a_sweep_has_no_matrices_of_its_own():
    job = make_job(sweep={"key": "model.hopping", "values": [1, 2]})
    assert abs(job.cases[1].matrices().hamiltonian).max() == 2
    with pytest.raises(cpgf_mpi.InputError, match=r"\.cases"):
        job.matrices()


def test_pydantics_copies_run_the_new_physics():
    job, clean = make_job(conductivity=None), make_job(disorder=[], conductivity=None)
    copied = job.model_copy(update={"disorder": ()})
    assert copied == clean
    assert numbers(cpgf_mpi.run(copied)).tolist() == numbers(cpgf_mpi.run(clean)).tolist()
    weaker = job.model.model_copy(update={"hopping": "500 meV"})
    assert weaker.unit_cell.bands([0, 0])[0] == pytest.approx([-1.5, 1.5])
    with pytest.raises(cpgf_mpi.InputError, match="use model_copy"):
        job.copy()
    for update, message in (
        ({"sites": (3, 4)}, "odd periodic side"),
        ({"hoping": 1}, "not a known key"),
    ):
        with pytest.raises(cpgf_mpi.InputError, match=message):
            job.model.model_copy(update=update)


@pytest.mark.parametrize(
    "copier", [copy.copy, copy.deepcopy, lambda job: pickle.loads(pickle.dumps(job))]
)
@pytest.mark.parametrize("model", [{}, {"parameters": {"mass": 0.5}}])
def test_parameters_cannot_be_changed_in_place(copier, model):
    job = crystal_job("haldane", [4, 4], model=model)
    copied = copier(job)
    with pytest.raises(cpgf_mpi.InputError, match="replaced"):
        copied.model.parameters["mass"] = 1
    assert copied == job


def test_a_sweep_keeps_its_values_when_the_callers_change():
    sizes = [[4, 4], [6, 6]]
    job = make_job(sweep={"key": "model.sites", "values": sizes})
    sizes[0][0] = 8
    assert job.plain()["sweep"]["values"] == job.swept_values() == [[4, 4], [6, 6]]


@pytest.mark.parametrize("number", [1.0, np.int64(1), np.float32(1)])
def test_a_realisation_is_a_whole_number_however_it_is_typed(number):
    job = make_job()
    assert job.matrices(number).positions.tolist() == job.matrices(1).positions.tolist()
    assert job.matrices(number).positions.tolist() != job.matrices(0).positions.tolist()


@pytest.mark.parametrize("number", [0.5, -1, True, None])
def test_a_realisation_that_no_run_has_is_refused(number):
    with pytest.raises(cpgf_mpi.InputError, match=r"^realisation = "):
        make_job().matrices(number)


@pytest.mark.parametrize(
    "change",
    [
        {"sites": (28, 14)},
        *(
            {"model": one}
            for one in (
                {"hopping": 2.8},
                {"boundaries": "open"},
                {"boundaries": ["periodic", "open"]},
            )
        ),
        *(
            {"disorder": {"concentration": 0.08, **one}}
            for one in ({"concentration": 0.1}, {"balanced": True}, {"sublattice": "A"})
        ),
        *(
            {"run": one}
            for one in (
                {"seed": 6},
                {"precision": "double"},
                {"realisations": 2},
                {"random_vectors": 2},
            )
        ),
        *(
            {"run": one}
            for one in (
                {"trace": "exact"},
                {"distribution": "uniform"},
                {"sublattices": "both"},
                {"spectral_bound": 9},
            )
        ),
        *(
            {table: one}
            for table in ("dos", "conductivity")
            for one in (
                {"energies": [0, 1]},
                {"broadenings": 1},
                {"moments": 20},
                {"tolerance": 0.1},
            )
        ),
        *(
            {"conductivity": one}
            for one in (
                {"component": "yy"},
                {"estimator": "product"},
                {"method": "full-spectrum"},
                {"temperature": 300},
            )
        ),
    ],
    ids=str,
)
def test_every_key_has_an_effect(change):
    assert (
        numbers(cpgf_mpi.run(make_job(**change))).tolist()
        != numbers(cpgf_mpi.run(make_job())).tolist()
    )
