"""Every further quantity matches diagonalisation, on every engine and across a restart."""

import csv
import io

import numpy as np
import pytest
from support.responses import CASES, assert_exact, sampled
from support.runs import assert_same, shown, stop_early

import cpgf_mpi
from cpgf_mpi.engines.reference import ReferenceBackend
from cpgf_mpi.results.report import sections

ONE_OF_EACH = [
    "projected on spins",
    "spin Hall",
    "Edelstein",
    "spectral in graphene",
    "map of orbitals",
    "typical",
    "diffusion in graphene",
    "Chern map",
    "wave packet",
    "second order, complex",
]


def assert_same_curves(result, expected):
    """With those that are derived."""
    assert_same(result, expected)
    for one, other in zip(sections(result), sections(expected), strict=True):
        largest = np.abs(other.curve.value).max()
        np.testing.assert_allclose(one.curve.value, other.curve.value, atol=1e-10 * largest)


def on_reference(job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cpgf_mpi.runner.layout.machine.CpuBackend", ReferenceBackend)
        return cpgf_mpi.run(job)


@pytest.mark.quick
@pytest.mark.parametrize("name", CASES)
def test_it_matches_diagonalisation(name):
    assert_exact(name, cpgf_mpi.run(CASES[name][0]()))


@pytest.mark.parametrize("name", CASES)
def test_it_conforms_on_the_cpu(name, monkeypatch):
    job = sampled(name)
    assert_same_curves(cpgf_mpi.run(job), on_reference(job, monkeypatch))


@pytest.mark.gpu
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_it_conforms_on_a_card(name, monkeypatch):
    job = sampled(name)
    assert_same_curves(cpgf_mpi.run(job, device="gpu"), on_reference(job, monkeypatch))


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_it_resumes_in_mid_run_and_with_little_memory(name, tmp_path, caplog):
    job, output = sampled(name, halo_steps=2), tmp_path / "r.h5"
    caplog.set_level("INFO")
    for passes in (4, 5) if "map of" in name else (4, 23):
        stop_early(job, output, passes, memory=2e6)
    expected = cpgf_mpi.run(job)
    assert_same_curves(cpgf_mpi.run(job, output), expected)
    assert caplog.text.count("1 under way") == 2
    assert_same_curves(cpgf_mpi.load_result(output), expected)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_it_is_planned_merged_shown_drawn_and_exported(name, cpgf):
    job = sampled(name, realisations=2)
    (table,) = job.quantities
    assert cpgf_mpi.Job(**job.plain()) == job
    merged = cpgf_mpi.merge([cpgf_mpi.run(job), cpgf_mpi.run(job, seed=8)])
    cpgf_mpi.save_result(merged, "r.h5")
    curve = merged.curve(table)
    assert np.abs(curve.error).max() > 0

    rows = shown(cpgf, "r.h5")[table]
    assert [row["value"] for row in rows] == curve.value.real.tolist()
    assert {axis.name for axis in curve.axes} <= rows[0].keys()
    listed = csv.DictReader(io.StringIO(cpgf("show", "r.h5", "--format", "csv")[1]))
    assert sum(row["quantity"] == table for row in listed) == len(curve)
    assert curve.heading.title in cpgf("show", "r.h5")[1]
    assert cpgf_mpi.plot(merged).axes
    assert len(curve.to_pandas()) == int(curve.to_xarray()["value"].count()) == len(curve)
    assert cpgf_mpi.plan(job).steps[0].seconds > 0
