"""What a user meets in Python: exports, reprs, plots, interrupts and the wording of errors."""

import os
import signal
import sys

import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure
from nbclient import NotebookClient
from support.lattices import crystal_job
from support.runs import ROOT, assert_same, make_job, stop_early

import cpgf_mpi
from cpgf_mpi.runner.execute.clock import Clock, Instruction

NASTY = "=<b>$x^$</b>"


def executed(notebook, folder):
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def test_the_example_runs_in_a_fresh_kernel_and_shows_each_picture_once(tmp_path):
    notebook = nbformat.read(ROOT / "docs/example.ipynb", as_version=4)
    stop = "def stop(progress):\n    raise KeyboardInterrupt\ncpgf_mpi.run(job, progress=stop)"
    notebook.cells.append(nbformat.v4.new_code_cell(stop, metadata={"tags": ["raises-exception"]}))
    *cells, (stopped,) = executed(notebook, tmp_path)
    shown = [[output.get("data", {}) for output in outputs] for outputs in cells]
    assert [sum("image/png" in data for data in cell) for cell in shown] == [0, 0, 1, 0, 0, 1, 1, 0]
    assert '<progress value="1.000">' in shown[1][0]["text/html"]
    assert not [output for outputs in cells for output in outputs if output.get("name") == "stderr"]
    assert len(stopped.traceback) == 1
    assert "interrupted_result()" in stopped.traceback[0]


@pytest.fixture(scope="module")
def swept():
    sweeps = [
        {"key": "model.sites", "values": [[8, 8], [12, 8]]},
        {"key": "model.hopping", "values": [2, "3 eV"]},
    ]
    table = {"component": ["xx", "xy"], "temperature": [0, 300]}
    return cpgf_mpi.run(make_job(run={"realisations": 2}, conductivity=table, sweep=sweeps))


def test_xarray_has_a_labelled_dimension_for_each_axis(swept, tmp_path):
    data = swept.conductivity().to_xarray()
    expected = {"model.sites": 2, "model.hopping": 2, "temperature": 2, "component": 2}
    assert dict(data.sizes) == expected | {"energy": 2, "broadening": 1}
    units = {name: data[name].attrs.get("units") for name in data.variables}
    assert units.items() >= {"value": "e²/h", "error": "e²/h", "model.hopping": "eV"}.items()
    assert (units["temperature"], units["energy"]) == ("K", "eV")
    place = {"model.sites": "[12, 8]", "model.hopping": 2, "component": "xy", "temperature": 300}
    alone = swept.cases[2].conductivity(component="xy", temperature=300)
    np.testing.assert_array_equal(data["value"].sel(place).squeeze(), alone.value)
    np.testing.assert_array_equal(data["error"].sel(place).squeeze(), alone.error)
    assert (data["moments"].sel(place) == alone.moments[0]).all()
    assert swept.dos(moments=[20, 30]).to_xarray().sizes["moments"] == 2


def test_pandas_has_a_row_for_each_value(swept):
    curve = swept.curve("dos")
    frame = curve.to_pandas()
    assert frame["value"].tolist() == curve.value.tolist()
    assert frame["model.sites"].tolist()[-1] == (12, 8)
    assert frame.attrs["units"]["value"] == "per eV and orbital"
    assert set(frame["error_source"]) == {"realisations"}


def test_what_was_not_computed_is_flagged():
    table = {"energies": None, "broadenings": None, "points": [[0, 0.8], [0.5, 1.0]]}
    sweep = {"key": "disorder.concentration", "values": [0, 0.1]}
    run = {"trace": "exact", "realisations": 1}
    result = cpgf_mpi.run(make_job((4, 4), run=run, dos=None, conductivity=table, sweep=sweep))
    data = result.curve("conductivity").to_xarray()
    assert (data["computed"] == data["value"].notnull()).all()
    assert data["computed"].sum() == 4
    assert data["error"].isnull().all()
    assert "no error bars" in data.attrs["error_note"]


def test_sites_keep_their_positions():
    table = {"energies": [0, 1], "broadenings": 1, "sites": [[1, 1], [2, 1]]}
    curve = cpgf_mpi.run(make_job(dos=None, conductivity=None, ldos=table)).ldos()
    data = curve.to_xarray()
    assert data["x"].dims == ("site",)
    assert data["x"].sel(site="2 1") == curve.where(site="2 1").position[0, 0]


def test_a_missing_package_is_named(swept, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"cpgf_mpi\[tables\]"):
        swept.dos().to_xarray()


def test_reprs_are_short(swept):
    many = {"start": -1, "stop": 1, "count": 5000}
    job = crystal_job(
        cpgf_mpi.preset("kane-mele"), [9, 9], dos={"energies": many, "broadenings": 1}
    )
    for shown in (job, swept, swept.cases[0], swept.dos(energies=many), swept.conductivity()):
        assert len(repr(shown)) < 700
        assert len(str(shown)) < 700
    assert "<5000 from -1.0 to 1.0>" in repr(job)
    assert "optical" not in repr(job)
    assert "±" in repr(swept.cases[0].dos(energies=0))


def test_names_stay_text(cpgf):
    lattice = {
        "vectors": [[1.0]],
        "spin_degeneracy": 1,
        "orbitals": [{"name": NASTY, "position": [0]}, {"name": "b", "position": [0.5]}],
        "hoppings": [{"from": NASTY, "to": "b", "cell": [0], "value": 1}],
    }
    table = {"energies": [0, 1], "broadenings": 1, "sites": [[0, NASTY], [1, "b"]]}
    sweeps = [
        {"key": "disorder.sublattice", "values": [NASTY, "b"]},
        {"key": "disorder.width", "values": [1, 2]},
    ]
    disorder = {"kind": "onsite", "width": 1, "sublattice": NASTY}
    result = cpgf_mpi.run(crystal_job(lattice, 4, disorder, {}, ldos=table, sweep=sweeps), "r.h5")
    for shown in (result.job, result.ldos()):
        assert "&lt;b&gt;$x^$" in shown._repr_html_()
        assert "<b>$" not in shown._repr_html_()
    assert f",'{NASTY}," in cpgf("show", "r.h5", "--format", "csv")[1]
    assert NASTY in result.ldos().to_xarray()["disorder.sublattice"]
    for style in ("lines", "map"):  # as mathematics it could not be drawn
        assert cpgf_mpi.plot(result, style=style)._repr_png_()


def test_plots_take_axes(swept):
    case = swept.cases[0]
    figure = Figure()
    one, two, three = figure.subplots(1, 3)
    assert case.conductivity().plot(ax=one) is figure
    assert len(one.get_legend().texts) == 4
    assert "{xx}" in one.get_ylabel()
    assert "{xy}" in one.get_ylabel()
    swept.plot(only="conductivity", style="lines", ax=[two, three])
    assert "{xy}" in three.get_ylabel()
    with pytest.raises(cpgf_mpi.InputError, match='only="dos"'):
        swept.plot(ax=one)
    with pytest.raises(cpgf_mpi.InputError, match='did you mean "temperature"'):
        swept.plot(against="temperatur")


def test_a_fan_has_the_energy_across():
    sweep = {"key": "model.hopping", "values": {"start": 1, "stop": 2, "count": 13}}
    energies = {"energies": {"start": -1, "stop": 1, "count": 31}}
    result = cpgf_mpi.run(make_job(dos=energies, conductivity=None, sweep=sweep))
    axes = result.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$E$ (eV)", "hopping (eV)")
    assert axes.collections[0].get_array().shape == (13, 31)
    assert result.plot(vertical="energy").axes[0].get_ylabel() == "$E$ (eV)"
    with pytest.raises(cpgf_mpi.InputError, match="two axes"):
        result.plot(style="map", energies=0)


def test_an_interrupt_keeps_the_finished_samples(monkeypatch, caplog):
    job = make_job(run={"realisations": 6, "precision": "double"}, conductivity=None)
    expected = cpgf_mpi.run(job)
    monkeypatch.setattr(Clock, "instruction", lambda *_: Instruction())

    def press_ctrl_c(progress):
        if progress.fraction > 0.5:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        cpgf_mpi.run(job, progress=press_ctrl_c)
    partial = caught.value.result
    assert partial is cpgf_mpi.interrupted_result()
    assert (partial.finished, partial.sample_count) == (False, 3)
    assert "not finished" in partial.dos().warnings[0]
    assert_same(partial, cpgf_mpi.run(job.replaced(run={"realisations": 3})))

    caplog.set_level("INFO")
    assert_same(cpgf_mpi.run(job), expected)
    assert "3 sample(s) on 1 rank" in caplog.text
    assert cpgf_mpi.interrupted_result() is None


def test_errors_are_worded_for_where_they_are_met(cpgf):
    assert cpgf("run", "job.toml", "-o", "r.h5")[0] == 0
    assert "with --overwrite" in cpgf("run", "job.toml", "-o", "r.h5", "--seed", 9)[2]
    with pytest.raises(cpgf_mpi.InputError, match="with overwrite=True"):
        cpgf_mpi.run("job.toml", "r.h5", seed=9)
    other = cpgf_mpi.load_job("job.toml").replaced(dos={"energies": 3})
    with pytest.raises(cpgf_mpi.InputError, match=r"load_result\(...\).dos\(energies="):
        cpgf_mpi.run(other, "r.h5")
    with pytest.raises(cpgf_mpi.InputError, match=r"add optical=\{"):
        cpgf_mpi.load_result("r.h5").optical()
    stop_early(other, "s.h5", 2)
    with pytest.raises(cpgf_mpi.StoppedEarly, match="repeat the call") as caught:
        cpgf_mpi.run(other, "s.h5", time_limit=0)
    assert not caught.value.result.finished


def test_a_swept_flux_has_its_unit():
    sweep = {"key": "model.magnetic_flux", "values": ["1/4", 0.5]}
    job = make_job((4, 4), model={"boundaries": "open"}, conductivity=None, sweep=sweep)
    flux = cpgf_mpi.run(job).curve("dos").to_xarray()["model.magnetic_flux"]
    assert (flux.values.tolist(), flux.attrs["units"]) == ([0.25, 0.5], "h/e")


def test_a_warning_is_logged_once(caplog):
    result = cpgf_mpi.run(make_job(conductivity=None, dos={"broadenings": 0.1}))
    for _ in range(2):
        result.dos(broadenings=0.09)
        result.plot()
    assert len(caplog.messages) == len(set(caplog.messages)) >= 2


def test_a_plan_prints_as_a_table():
    assert "\nexpected time " in str(cpgf_mpi.plan(make_job()))


def test_python_takes_arguments_as_the_command_line_does(tmp_path):
    path = tmp_path / "r.h5"
    assert cpgf_mpi.plan(make_job(), np.int64(2), memory="2GB").ranks == 2
    assert cpgf_mpi.run(make_job(), path, memory="2GB", time_limit="01:00:00").finished
    assert len(cpgf_mpi.plot(str(path)).axes) == len(cpgf_mpi.plot([path]).axes) == 2


def test_a_figure_shows_itself_in_a_notebook():
    assert cpgf_mpi.plot(cpgf_mpi.run(make_job()))._repr_png_().startswith(b"\x89PNG")
