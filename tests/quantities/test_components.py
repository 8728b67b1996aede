"""Several components, temperatures and Fermi energies in one job."""

import numpy as np
import pytest
from support.lattices import Diagonalised, crystal_job, random_lattice
from support.runs import EXACT, METHODS, assert_same, make_job, stop_early
from support.small_jobs import assert_equal_curves

import cpgf_mpi

DOUBLE = {"precision": "double", "realisations": 2}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sites", [(26, 14), (20, 256)], ids=["scatter", "blocks"])
def test_two_directions_by_each_method(method, sites):
    table = METHODS[method] | {"broadenings": 1.0}
    job = make_job(sites, run=DOUBLE, dos=None, conductivity=table | {"component": ["yy", "xx"]})
    both = cpgf_mpi.run(job).conductivity()
    for component in ("xx", "yy"):
        alone = cpgf_mpi.run(job.replaced(conductivity={"component": component})).conductivity()
        assert_equal_curves(both.where(component=component), alone)


def test_the_whole_optical_tensor_matches_diagonalisation():
    names = ["xx", "xy", "yx", "yy"]
    table = {"energies": [0.9], "broadenings": 1.0, "tolerance": 1e-10, "component": names}
    table |= {
        "fermi_energy": {"start": "-200 meV", "stop": 0.4, "count": 2},
        "temperature": [0, 900],
    }
    job = crystal_job(random_lattice(2, True), [3, 2], run=EXACT, optical=table)
    curve, exact = cpgf_mpi.run(job).optical(), Diagonalised(job)
    assert len(curve) == 16
    for value, name, mu, kelvin in zip(
        curve.value, curve.component, curve.fermi_energy, curve.temperature, strict=True
    ):
        assert value == pytest.approx(exact.optical(0.9, 1.0, name, mu, kelvin), rel=1e-7)


@pytest.mark.parametrize("passes", [3, 30, 75])
@pytest.mark.parametrize("memory", [None, 3e5], ids=["roomy", "tight"])
def test_several_components_resume(passes, memory, tmp_path):
    table = {"component": ["xx", "xy", "yy"], "broadenings": 2.0, "moments": 40}
    job = make_job((12, 8), run=DOUBLE, dos=None, conductivity=table)
    stop_early(job, tmp_path / "r.h5", passes, memory=memory)
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(job))
    assert_same(cpgf_mpi.load_result(tmp_path / "r.h5"), cpgf_mpi.run(job))


def test_equal_estimators_run_once(tmp_path, caplog):
    table = {"energies": [0.5], "broadenings": 0.8}
    job = make_job(run=DOUBLE, dos=None, conductivity=table | {"temperature": 300}, optical=table)
    assert len(cpgf_mpi.plan(job).steps) == 1
    stop_early(job, tmp_path / "r.h5", 50)
    caplog.set_level("INFO")
    caplog.clear()
    result = cpgf_mpi.run(job, tmp_path / "r.h5")
    assert caplog.text.count("full-spectrum conductivity from") == 1
    assert_equal_curves(result.optical(), cpgf_mpi.run(job.replaced(conductivity=None)).optical())
    alone = cpgf_mpi.run(job.replaced(optical=None))
    assert_equal_curves(result.conductivity(), alone.conductivity())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"component": []}, "conductivity.component .* at least 1"),
        ({"component": ["xx", "xq"]}, 'conductivity.component = "xq" is not known'),
        ({"temperature": [0, -1]}, "conductivity.temperature = -1"),
        ({"component": ["xx", "xy"], "method": "single-energy"}, "needs method"),
        ({"fermi_energy": [0, 1]}, "energies are the Fermi energies"),
        ({"energies": np.arange(2000) / 2000, "temperature": range(600)}, "more than 1000000"),
    ],
)
def test_bad_lists_are_refused(table, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        make_job(conductivity=table)
