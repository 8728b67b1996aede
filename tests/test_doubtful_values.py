"""Values that truncation or the lattice's size makes doubtful, and what outputs say."""

import csv
import io

import h5py
import numpy as np
import pytest
from lattices import Diagonalised, crystal_job
from responses import Exact
from support import EXACT, METHODS, make_job

import cpgf_mpi


def size_warnings(job):
    return [warning for warning in cpgf_mpi.plan(job, 1).warnings if "level spacing" in warning]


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


@pytest.mark.parametrize("cells", [[60, 120], [61, 118]])
def test_a_small_lattice_with_dirac_points_is_warned_of(cells):
    job = cpgf_mpi.Job(
        model={"lattice": "honeycomb", "cells": cells},
        disorder={"kind": "onsite", "width": 0.5},
        conductivity={"energies": [0], "broadenings": [0.02]},
    )
    assert size_warnings(job)


@pytest.mark.parametrize(("boundary", "is_warned"), [("open", False), ("periodic", True)])
def test_only_a_periodic_side_can_be_too_short(boundary, is_warned):
    model = {"sites": [4000, 8], "boundaries": ["periodic", boundary]}
    job = cpgf_mpi.Job(model=model, dos={"energies": [0], "broadenings": [0.02]})
    assert bool(size_warnings(job)) == is_warned


def test_outputs_state_what_defines_their_numbers(cpgf):
    table = {"energies": [1.0], "broadenings": [1.0]}
    hall = table | METHODS["full-spectrum"] | {"component": "xy"}
    result = cpgf_mpi.run(make_job(dos=None, conductivity=hall, optical=table), "r.h5")
    asked = ["show", "r.h5", "--only", "optical", "--fermi-energy", "-1.7", "--temperature", "300"]
    assert "σ_xx (e²/h), E_F = -1.7 eV, T = 300 K" in cpgf(*asked)[1]
    (row,) = csv.DictReader(io.StringIO(cpgf(*asked, "--format", "csv")[1]))
    assert (float(row["fermi_energy"]), float(row["temperature"])) == (-1.7, 300)
    (row,) = csv.DictReader(
        io.StringIO(cpgf("show", "r.h5", "--only", "conductivity", "--format", "csv")[1])
    )
    assert (row["component"], row["unit"]) == ("xy", "e²/h")
    assert float(row["truncation"]) == result.conductivity().truncation[0]


def test_a_result_that_is_open_elsewhere_loads(tmp_path):
    result = cpgf_mpi.run(make_job(), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5"):
        assert cpgf_mpi.load_result(tmp_path / "r.h5").dos().value == pytest.approx(
            result.dos().value
        )


def test_an_output_is_written_through_a_link(tmp_path):
    link = tmp_path / "link.h5"
    link.symlink_to(tmp_path / "r.h5")
    cpgf_mpi.run(make_job(), link)
    assert link.is_symlink()
    assert cpgf_mpi.load_result(tmp_path / "r.h5").finished


@pytest.mark.parametrize(
    ("lattice", "cells", "is_symmetric"),
    [
        ("honeycomb", [5, 7], True),
        ("square", [6, 4], True),
        ("square", [5, 4], False),
        ("triangular", [4, 4], False),
    ],
)
def test_asymmetry_is_given_for_every_symmetric_spectrum(lattice, cells, is_symmetric):
    table = {"energies": [-1, 1], "broadenings": [0.1]}
    model = {"lattice": lattice, "cells": cells}
    result = cpgf_mpi.run(
        cpgf_mpi.Job(
            model=model,
            disorder={"concentration": 0.1},
            run=EXACT | {"sublattices": "both"},
            dos=table,
        )
    )
    assert (np.ptp(result.dos().value) < 1e-9) == is_symmetric
    if is_symmetric:
        assert cpgf_mpi.asymmetry(result).value.max() < 1e-9
    else:
        with pytest.raises(cpgf_mpi.InputError, match="no electron-hole symmetry"):
            cpgf_mpi.asymmetry(result)


def test_the_hall_conductivity_has_no_asymmetry_to_judge_by():
    hall = METHODS["full-spectrum"] | {"component": "xy"}
    result = cpgf_mpi.run(make_job(run={"sublattices": "both"}, dos=None, conductivity=hall))
    with pytest.raises(cpgf_mpi.InputError, match="not even"):
        cpgf_mpi.asymmetry(result, "conductivity")
