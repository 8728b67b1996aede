"""A value from a truncated series meets its tolerance, or carries a warning."""

import numpy as np
import pytest
from support.lattices import Diagonalised, crystal_job
from support.responses import Exact
from support.runs import METHODS, make_job

import cpgf_mpi


def test_a_value_in_a_gap_meets_the_tolerance():
    model = {"lattice": "hbn", "cells": [64, 64]}
    table = {"energies": [0], "broadenings": [0.002], "sites": [[0, 0, "B"], [0, 0, "N"]]}
    curve = cpgf_mpi.run(cpgf_mpi.Job(model=model, run={"precision": "double"}, ldos=table)).ldos()
    assert curve.value.mean() == pytest.approx(9.967e-5, rel=1e-3)  # from k-space


def assert_met_or_flagged(curve, exact, floor=0.0):
    """Each value is within the default tolerance, or the curve says by how much it may miss."""
    miss = np.abs(curve.value - exact)
    is_met = miss <= 1.5e-3 * np.maximum(np.abs(exact), floor)
    assert is_met.all() or any("converged" in warning for warning in curve.warnings)
    assert np.all(is_met | (miss <= 1.5 * curve.truncation))


def test_a_value_between_landau_levels_is_met_or_flagged():
    table = {"energies": [-3.4, -2.9, -2.3], "broadenings": 0.02}
    job = crystal_job("square", [4, 20], model={"magnetic_flux": 0.05}, dos=table)
    curve, exact = cpgf_mpi.run(job).dos(), Diagonalised(job)
    assert_met_or_flagged(curve, exact.along(curve, "dos"))


def test_a_hall_value_near_a_band_edge_is_met_or_flagged():
    table = {"energies": [0.8, 1.0, 2.9, 3.1], "broadenings": 0.25, "component": "xy"}
    job = crystal_job("haldane", [3, 3], conductivity=table)
    curve, exact = cpgf_mpi.run(job).conductivity(), Exact(job)
    expected = [exact.bastin(exact.v[0], 1, energy, 0.25) for energy in curve.energy]
    assert_met_or_flagged(curve, expected, floor=0.05)


@pytest.mark.parametrize("moments", [20, 30, 45])
def test_the_truncation_error_is_of_the_size_of_what_more_moments_change(moments):
    grid = {"energies": np.linspace(-3, 3, 41).tolist(), "broadenings": [0.8], "moments": 300}
    result = cpgf_mpi.run(make_job(run={"precision": "double"}, dos=grid, conductivity=None))
    cut = result.dos(moments=moments)
    change = np.abs(cut.value - result.dos().value)
    assert np.mean(change <= cut.truncation) > 0.9
    assert cut.truncation.mean() < 10 * change.mean()
    assert any("converged" in warning for warning in cut.warnings)


def test_too_few_moments_and_too_fine_a_broadening_are_flagged(tmp_path):
    cpgf_mpi.run(
        make_job(dos={"broadenings": 0.01, "moments": 100}, conductivity={"moments": 10}),
        tmp_path / "r.h5",
    )
    few, fine, few_too, fine_too = cpgf_mpi.load_result(tmp_path / "r.h5").warnings
    assert "100 moments are too few" in few
    assert "use dos.moments = 5624" in few
    assert "below the level spacing" in fine
    assert "below the level spacing" in fine_too
    assert "times longer" in fine
    assert "use conductivity.moments" in few_too


def test_a_finer_broadening_afterwards_is_flagged():
    result = cpgf_mpi.run(make_job((200, 200), conductivity=None))
    assert result.warnings == []
    assert result.dos(broadenings=1.0).warnings == ()
    assert "too few" in result.dos(broadenings=0.2).warnings[0]


def test_a_kernel_does_not_hide_that_a_broadening_is_out_of_reach():
    result = cpgf_mpi.run(make_job(conductivity=None))
    assert "too few" in result.dos(0, 0.001, kernel="lorentz").warnings[0]
    assert "ignores the broadening" in result.dos(0, 0.001, kernel="jackson").warnings[0]


def test_a_truncation_far_below_the_error_bar_is_no_warning():
    table = {"energies": np.linspace(-1, 1, 21), "broadenings": 0.15, "component": "xy"}
    job = crystal_job("haldane", [64, 64], run={"random_vectors": 4}, conductivity=table)
    assert not cpgf_mpi.run(job).warnings


@pytest.mark.parametrize("method", METHODS)
def test_one_run_gives_the_values_at_fewer_moments(method):
    study = {} if method == "full-spectrum" else {"convergence": [9, 20]}
    result = cpgf_mpi.run(
        make_job(run={"precision": "double"}, conductivity=METHODS[method] | study)
    )
    assert len(result.conductivity()) == 2
    for count in (9, 20):
        short = cpgf_mpi.run(
            make_job(
                run={"precision": "double"},
                dos={"moments": count},
                conductivity=METHODS[method] | {"moments": count},
            )
        )
        for table in ("dos", "conductivity"):
            cut = result.case.curve(table, moments=[9, 20]).where(moments=count)
            np.testing.assert_allclose(cut.value, short.case.curve(table).value, rtol=1e-10)
    assert cpgf_mpi.plot(result, moments=[9, 20], against="moments").axes[1].lines[
        0
    ].get_xdata().tolist() == [9, 20]
