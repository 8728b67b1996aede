"""What figures draw."""

import numpy as np
import pytest
from support.lattices import crystal_job
from support.runs import make_job

import cpgf_mpi

pytestmark = pytest.mark.quick


def test_each_case_has_its_own_length():
    job = make_job(
        dos=None, conductivity={"energies": 0}, sweep={"key": "model.hopping", "values": [1.0, 2.7]}
    )
    lines = cpgf_mpi.plot(cpgf_mpi.run(job), against="length").axes[0].lines[:2]
    np.testing.assert_allclose(
        [line.get_xdata()[0] for line in lines], np.pi * 0.213 * np.array([1, 2.7]) / 0.8
    )


def test_each_component_has_its_own_panel():
    results = [
        cpgf_mpi.run(make_job(dos=None, conductivity={"component": one})) for one in ("xx", "xy")
    ]
    assert [axes.get_ylabel()[:13] for axes in cpgf_mpi.plot(results).axes] == [
        r"$\sigma_{xx}$",
        r"$\sigma_{xy}$",
    ]


def test_a_swept_complex_number_is_not_taken_for_a_size():
    sweep = {"key": "model.lattice.hoppings.1.value", "values": [-1, -2]}
    axes = cpgf_mpi.plot(
        cpgf_mpi.run(
            crystal_job(
                cpgf_mpi.preset("chain"), 8, dos={"energies": 0, "broadenings": 1}, sweep=sweep
            )
        )
    ).axes[0]
    assert len(set(axes.lines[0].get_xdata())) == 2


def test_the_fit_is_drawn_with_its_length():
    table = {"energies": [0, 0.5], "broadenings": [0.2, 0.3, 0.4]}
    result = cpgf_mpi.run(
        make_job((100, 60), disorder={"concentration": 0.15}, dos=None, conductivity=table)
    )
    fit = cpgf_mpi.fit_localisation_length(
        result.job.model, result.conductivity().where(energy=0.5)
    )
    axes = cpgf_mpi.plot(result, against="length", fit=True).axes[0]
    (line,) = (line for line in axes.lines if "xi" in line.get_label())
    np.testing.assert_allclose(
        line.get_ydata(), fit.amplitude * np.exp(-line.get_xdata() / fit.length)
    )
    with pytest.raises(cpgf_mpi.InputError, match="set against to length"):
        cpgf_mpi.plot(result, fit=True)


def test_the_local_dos_of_a_chain_is_a_profile_and_a_sheets_can_be():
    table = {"energies": [0, 1], "broadenings": 0.5}
    chain = {"lattice": "chain", "cells": [12], "boundaries": "open"}
    result = cpgf_mpi.run(cpgf_mpi.Job(model=chain, ldos=table | {"window": [[0], [11]]}))
    (axes,) = result.plot().axes
    expected = result.ldos().where(energy=0)
    assert axes.get_xlabel() == "$x$ (nm)"
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [expected["x"], expected.value])

    window = {"window": [[0, 0], [3, 2]]}
    result = cpgf_mpi.run(cpgf_mpi.Job(model={"sites": [8, 6]}, ldos=table | window))
    assert result.plot().axes[0].get_ylabel() == "$y$ (nm)"
    assert [axes.get_xlabel() for axes in result.plot(against="y").axes] == ["$y$ (nm)"]
    assert "eV" in result.plot(against="energy").axes[0].get_xlabel()


def test_a_sweeps_many_warnings_are_shown_as_the_most_demanding(caplog):
    sweep = {"key": "model.hopping", "values": [1, 2, 5, 3, 4]}
    table = {"energies": 0, "broadenings": 0.5, "moments": 8}
    result = cpgf_mpi.run(cpgf_mpi.Job(model={"sites": [200, 200]}, dos=table, sweep=sweep))
    result.plot()
    (shown,) = caplog.messages
    assert len(result.warnings) == 5
    assert shown == f"{result.warnings[2]} (4 more warnings are like this one)"


def test_a_short_sweep_is_drawn_against_the_energy_with_a_legend():
    sweep = {"key": "model.hopping", "values": [2, 3]}
    job = make_job(conductivity=None, dos={"energies": np.linspace(-1, 1, 21)}, sweep=sweep)
    result = cpgf_mpi.run(job)
    (axes,) = result.plot().axes
    assert len(axes.get_legend().get_texts()) == 2
    figure = result.plot(against="model.hopping")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_xlabel() == "hopping (eV)"
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
