"""Several components, temperatures, Fermi energies and sweeps in one job."""

import csv
import io
import itertools
from pathlib import Path

import numpy as np
import pytest
from lattices import Diagonalised, crystal_job, random_lattice
from support import EXACT, METHODS, assert_same, make_job, shown, stop_early

import cpgf_mpi

DOUBLE = {"precision": "double", "realisations": 2}
HALDANE = """
[model]
lattice = "haldane"
cells = [6, 6]

[[disorder]]
kind = "onsite"
width = 1

[[sweep]]
key = "disorder.width"
values = { start = 1, stop = 3, count = 3 }

[[sweep]]
key = "model.parameters.mass"
values = ["0 meV", 0.8]

[run]
precision = "double"
realisations = 2

[conductivity]
component = ["xx", "xy"]
temperature = [0, "2000 K"]
energies = [0.1]
broadenings = [1.0]
"""


def assert_equal_curves(found, expected):
    assert len(found) == len(expected) > 0
    for name in ("energy", "value", "error", "truncation"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-9, 1e-12)


@pytest.fixture
def haldane(tmp_path):
    (tmp_path / "haldane.toml").write_text(HALDANE)
    return cpgf_mpi.load_job(tmp_path / "haldane.toml")


def test_one_job_equals_the_separate_ones(haldane):
    curve = cpgf_mpi.run(haldane).conductivity()
    assert len(curve) == 24
    for width, mass, component, kelvin in itertools.product(
        [1, 2, 3], [0, 0.8], ["xx", "xy"], [0, 2000]
    ):
        alone = haldane.replaced(
            sweep=None,
            disorder={"width": width},
            model={"parameters": {"mass": mass}},
            conductivity={"component": component, "temperature": kelvin, "method": "full-spectrum"},
        )
        swept = {"disorder.width": width, "model.parameters.mass": mass}
        found = curve.where(swept, component=component, temperature=kelvin)
        assert_equal_curves(found, cpgf_mpi.run(alone).conductivity())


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


def test_rows_name_what_defines_them_and_the_plot_is_a_map(cpgf, haldane):
    assert cpgf("run", "haldane.toml", "-o", "r.h5")[0] == 0
    rows = shown(cpgf, "r.h5")["conductivity"]
    keys = "disorder.width", "model.parameters.mass", "component", "temperature"
    expected = itertools.product([1.0, 2.0, 3.0], [0.0, 0.8], ["xx", "xy"], [0.0, 2000.0])
    assert [tuple(row[key] for key in keys) for row in rows] == list(expected)
    table = list(csv.DictReader(io.StringIO(cpgf("show", "r.h5", "--format", "csv")[1])))
    assert [float(row["value"]) for row in table] == [row["value"] for row in rows]
    assert (
        len(shown(cpgf, "r.h5", "--temperature", 5, 6, 7, "--component", "xy")["conductivity"])
        == 18
    )

    assert cpgf("plot", "r.h5", "-o", "r.png")[0] == 0
    assert Path("r.png").stat().st_size > 1000
    maps = [axes for axes in cpgf_mpi.plot("r.h5").axes if axes.get_xlabel()]
    assert len(maps) == 4
    assert (maps[0].get_xlabel(), maps[0].get_ylabel()) == ("disorder width (eV)", "mass (eV)")
    hall = [row["value"] for row in rows if (row["component"], row["temperature"]) == ("xy", 0)]
    np.testing.assert_array_equal(maps[2].collections[0].get_array(), np.reshape(hall, (3, 2)).T)


def test_a_job_of_several_sweeps_survives_its_plain_form(haldane):
    assert cpgf_mpi.Job(**haldane.plain()) == haldane
    assert haldane.swept_values()[1] == {"disorder.width": 1.0, "model.parameters.mass": 0.8}
    one = haldane.replaced(sweep=[haldane.sweeps[0]])
    assert (one.sweep.key, one.swept_values()) == ("disorder.width", [1, 2, 3])
    assert haldane.difference(haldane.replaced(sweep=haldane.sweeps[::-1]))


@pytest.mark.parametrize(
    ("key", "ends", "values"),
    [
        ("disorder.concentration", ("1%", "3%"), [0.01, 0.02, 0.03]),
        ("disorder.concentration", (0, "4%"), [0, 0.02, 0.04]),
        ("model.hopping", ("500 meV", 1.5), [0.5, 1, 1.5]),
        ("model.hopping", (np.float64(3), "1 eV"), [3, 2, 1]),
    ],
)
def test_a_range_may_have_units(key, ends, values):
    job = make_job(sweep={"key": key, "values": {"start": ends[0], "stop": ends[1], "count": 3}})
    assert job.swept_values() == values


def sweep(key, count=2):
    return {"key": key, "values": {"start": 0.01, "stop": 0.02, "count": count}}


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        ([sweep("model.hopping", 1000), sweep("disorder.concentration", 1000)], "1000 × 1000"),
        ([sweep("model.hopping", 1001)], "at most 1000"),
        ([sweep("model.hopping"), sweep("Model.Hopping")], "swept twice"),
        ([sweep("disorder.concentration"), sweep("disorder.1.concentration")], "swept twice"),
        ([sweep("model.hopping"), sweep("run.seed")], "must be like"),
        ([sweep("model.hopping", 1)], "cannot include both"),
        ([{"key": "model.hopping", "values": {"start": 1, "stop": 2}}], "count is missing"),
        (
            [{"key": "model.hopping", "values": {"start": "1 T", "stop": "2 eV", "count": 2}}],
            "unit",
        ),
        ([{"key": "model.hopping", "values": {"start": "1 T", "stop": 2, "count": 2}}], "in eV"),
        ([{"key": "model.hopping", "values": {"start": [1], "stop": 2, "count": 2}}], "a number"),
    ],
)
def test_bad_sweeps_are_refused(sweeps, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        make_job(sweep=sweeps)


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
