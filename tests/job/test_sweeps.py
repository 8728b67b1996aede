"""A sweep gives what its jobs give one by one."""

import csv
import io
import itertools
from pathlib import Path

import numpy as np
import pytest
from support.runs import SMALL_JOB, make_job, numbers, shown, stop_early
from support.small_jobs import BILAYER, assert_equal_curves, job_of

import cpgf_mpi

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


def test_a_function_follows_the_atoms_that_a_sweep_moves():
    sweep = {"key": "model.parameters.separation", "values": [0.33, 0.4]}
    job = job_of(BILAYER, {"kind": "onsite", "profile": lambda x, y, z: z}, sweep=sweep)
    for case, separation in zip(job.cases, sweep["values"], strict=True):
        np.testing.assert_allclose(abs(case.matrices().hamiltonian.diagonal()), separation / 2)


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


def test_each_case_of_a_sweep_is_the_job_with_that_value(tmp_path):
    job = make_job(sweep={"key": "disorder.concentration", "values": ["1%", 0.2]})
    stop_early(job, tmp_path / "r.h5", 25)
    swept = cpgf_mpi.run(job, tmp_path / "r.h5")
    alone = [
        numbers(cpgf_mpi.run(make_job(disorder={"concentration": value}))) for value in (0.01, 0.2)
    ]
    np.testing.assert_allclose(numbers(swept), np.concatenate(alone), rtol=1e-6)
    line = cpgf_mpi.plot(swept).axes[0].lines[0]
    assert line.get_xdata().tolist() == [0.01, 0.2]
    assert line.get_ydata().tolist() == [case.dos().value[0] for case in swept.cases]


@pytest.mark.parametrize(
    ("key", "values"),
    [("sites", [[8, 4], [12, 6]]), ("boundaries", [["open"] * 2, ["periodic"] * 2])],
)
def test_a_sweep_of_the_model_shows_and_plots(cpgf, key, values):
    Path("job.toml").write_text(f'{SMALL_JOB}\n[sweep]\nkey = "model.{key}"\nvalues = {values}')
    assert cpgf("run", "job.toml", "-o", "r.h5")[0] == 0
    assert [row["sweep"] for row in shown(cpgf, "r.h5")["conductivity"]] == values
    assert cpgf("plot", "r.h5", "-o", "r.pdf")[0] == 0
