"""Starts on one sublattice, for lattices other than graphene, against diagonalisation."""

import numpy as np
import pytest
from support.lattices import Diagonalised, crystal_job
from support.runs import EXACT, assert_same

import cpgf_mpi

VACANCIES = {"kind": "vacancies", "concentration": 0.15, "balanced": False}
BONDS = {"kind": "bonds", "width": 0.8}
ADATOMS = {"kind": "adatoms", "concentration": 0.3, "energy": 0.0, "hopping": -1.5}
MODELS = {
    "honeycomb": ("honeycomb", [4, 3], VACANCIES, {}),
    "in a field": ("honeycomb", [4, 3], VACANCIES, {"magnetic_flux": "1/12"}),
    "chessboard": ("square", [6, 4], [VACANCIES, BONDS], {}),
    "chessboard in a field": ("square", [6, 4], VACANCIES, {"magnetic_flux": "1/8"}),
    "odd and open": ("square", [5, 3], BONDS, {"boundaries": "open"}),
    "with a flat band": ("lieb", [3, 3], VACANCIES, {}),
    "with adatoms": ("honeycomb", [3, 3], ADATOMS, {}),
    "cubic": ("cubic", [4, 2, 4], VACANCIES, {}),
    "folded chain": ("chain", [130], BONDS, {}),
}
GRID = {"energies": [0.0, 0.6], "broadenings": [1.0], "tolerance": 1e-10}


def job_of(name, run=EXACT, **tables):
    lattice, cells, disorder, model = MODELS[name]
    return crystal_job(lattice, cells, disorder, run, model, **tables)


def with_both(job):
    return job.replaced(run={"sublattices": "both"})


@pytest.mark.parametrize("name", MODELS)
def test_the_dos_from_one_sublattice_is_exact(name):
    job = job_of(name, dos=GRID)
    assert job.estimators()["dos"].one_sublattice
    curve = cpgf_mpi.run(job).dos()
    np.testing.assert_allclose(curve.value, Diagonalised(job).along(curve, "dos"), rtol=1e-8)


@pytest.mark.parametrize("name", ["in a field", "chessboard", "with a flat band", "cubic"])
@pytest.mark.parametrize(
    "method", [{"estimator": "symmetric"}, {"estimator": "product"}, {"method": "full-spectrum"}]
)
def test_the_conductivity_from_one_sublattice_is_exact(name, method):
    job = job_of(name, conductivity=GRID | method)
    assert job.estimators()["conductivity"].one_sublattice
    curve = cpgf_mpi.run(job).conductivity()
    expected = Diagonalised(job).along(curve, "conductivity")
    np.testing.assert_allclose(curve.value, expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["in a field", "chessboard in a field"])
@pytest.mark.parametrize("table", ["conductivity", "optical"])
def test_hall_responses_are_those_of_a_start_on_both(name, table):
    keys = {"energies": [0.6, -1.5], "broadenings": 1.0, "component": "xy"}
    if table == "optical":
        keys = {"energies": [1.0], "fermi_energy": 0.7, "broadenings": 1.0, "component": "xy"}
    job = job_of(name, **{table: keys})
    one, both = (cpgf_mpi.run(each).case.curve(table).value for each in (job, with_both(job)))
    assert abs(both).min() > 1e-3
    np.testing.assert_allclose(one, both, rtol=1e-9)


@pytest.mark.parametrize("name", ["in a field", "chessboard in a field"])
def test_a_window_from_one_sublattice_is_the_whole_spectrum_from_both(name):
    keys = {"energies": [0.4, 0.6], "broadenings": 1.0, "component": ["xx", "xy"]}
    whole = with_both(job_of(name, conductivity=keys))
    window = job_of(name, conductivity=keys | {"window": [0.3, 0.7]})
    found, expected = (cpgf_mpi.run(job).conductivity().value for job in (window, whole))
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("name", ["honeycomb", "chessboard", "with a flat band"])
def test_local_quantities_are_those_of_a_start_on_both(name):
    job = job_of(
        name,
        run={"precision": "double"},
        ldos=GRID | {"window": [[0, 0], [1, 1]]},
        spectral=GRID | {"momenta": [[0, 0]]},
    )
    assert job.estimators()["ldos"].one_sublattice
    assert_same(cpgf_mpi.run(job), cpgf_mpi.run(with_both(job)))


@pytest.mark.parametrize(
    ("lattice", "cells", "disorder"),
    [
        ("square", [5, 4], ()),
        ("triangular", [4, 4], ()),
        ("hbn", [4, 4], ()),
        ("honeycomb", [4, 4], {"kind": "onsite", "width": 1.0}),
    ],
)
def test_other_lattices_start_on_all_sites(lattice, cells, disorder):
    job = crystal_job(lattice, cells, disorder)
    assert not job.estimators()["dos"].one_sublattice
    with pytest.raises(cpgf_mpi.InputError, match="from one sublattice to the other"):
        job.replaced(run={"sublattices": "one"})


def test_rows_that_take_turns_on_the_sublattices_do_not_swell_an_error_bar():
    """This chain folds into 150 rows, so slabs of two or three would hold unlike shares of A."""
    job = crystal_job("chain", [150 * 4096], BONDS, run={}, dos={"energies": 0, "broadenings": 1})
    one, both = cpgf_mpi.run(job).dos(), cpgf_mpi.run(with_both(job)).dos()
    assert one.error_source == "spatial blocks"
    assert one.error < 4 * both.error
    assert abs(one.value - both.value) < 4 * np.hypot(one.error, both.error)


def test_results_merge_whichever_sublattices_they_start_on():
    job = job_of("honeycomb", run={"realisations": 2}, dos=GRID)
    parts = cpgf_mpi.run(job), cpgf_mpi.run(with_both(job), seed=1)
    mean = np.mean([part.dos().value for part in parts], axis=0)
    np.testing.assert_allclose(cpgf_mpi.merge(parts).dos().value, mean)

    job = job.replaced(conductivity=GRID | {"method": "full-spectrum"})
    with pytest.raises(cpgf_mpi.InputError, match='sublattices = "both"'):
        cpgf_mpi.merge([cpgf_mpi.run(job), cpgf_mpi.run(with_both(job), seed=1)])


def test_an_asymmetry_that_is_zero_by_construction_is_refused():
    job = job_of("honeycomb", run={}, dos=GRID)
    assert cpgf_mpi.asymmetry(cpgf_mpi.run(with_both(job))).value.max() > 1e-4
    with pytest.raises(cpgf_mpi.InputError, match="by construction"):
        cpgf_mpi.asymmetry(cpgf_mpi.run(job))


@pytest.mark.parametrize(("rows", "source"), [(150, "realisations"), (128, "spatial blocks")])
def test_a_merge_joins_only_spatial_blocks_of_the_same_rows(rows, source):
    """A start on one sublattice of a chessboard cuts them in pairs of rows."""
    job = crystal_job("square", [8, rows], BONDS, run={}, dos={"energies": 0.5, "broadenings": 1})
    parts = [cpgf_mpi.run(job), cpgf_mpi.run(with_both(job), seed=1)]
    assert [part.dos().error_source for part in parts] == 2 * ["spatial blocks"]
    assert cpgf_mpi.merge(parts).dos().error_source == source
    assert cpgf_mpi.merge(parts[::-1]).dos().error_source == source


def test_a_sweep_that_leaves_the_bipartite_lattices_can_start_on_both():
    sweep = {"key": "model.cells", "values": [[4, 4], [5, 4]]}
    job = crystal_job("square", [4, 4], BONDS, dos=GRID, sweep=sweep)
    for swept, starts in ((job, [True, False]), (with_both(job), [False, False])):
        assert [case.estimators()["dos"].one_sublattice for case in swept.cases] == starts
    assert_same(cpgf_mpi.run(job), cpgf_mpi.run(with_both(job)))


def test_a_merge_blames_the_start_that_has_changed_the_method():
    table = {"energies": np.linspace(0.1, 1, 50), "broadenings": 1.0}
    job = job_of("honeycomb", run={}, conductivity=table)
    jobs = job, with_both(job).replaced(run={"seed": 1})
    kinds = [one.estimators()["conductivity"].kind for one in jobs]
    assert kinds[0] != kinds[1]
    with pytest.raises(cpgf_mpi.InputError, match='sublattices = "both"'):
        cpgf_mpi.merge(map(cpgf_mpi.run, jobs))
