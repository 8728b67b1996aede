"""Batches and threads change how fast a run is, and none of its numbers."""

import time
from unittest import mock

import pytest
from support.batches import BATCHED, DOUBLE, GRID, run_unbatched
from support.lattices import crystal_job
from support.runs import assert_same, in_python, make_job, stop_early

import cpgf_mpi
from cpgf_mpi.engines.cpu import threads
from cpgf_mpi.runner.checkpoint import snapshots
from cpgf_mpi.runner.layout import cores


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_gives_the_numbers_of_single_samples(name):
    job = BATCHED[name].replaced(conductivity={"method": "single-energy"} | GRID)
    together, alone = cpgf_mpi.run(job), run_unbatched(job)
    assert (together.run.copies > 1, alone.run.copies) == (True, 1)
    assert_same(together, alone)
    for table, measurement in together.case.measurements.items():
        expected = alone.case.measurements[table].samples.sites
        assert {label: list(sites) for label, sites in measurement.samples.sites.items()} == {
            label: list(sites) for label, sites in expected.items()
        }


def test_a_stop_keeps_the_batch_that_was_under_way(tmp_path):
    job = make_job(run=DOUBLE | {"realisations": 64}, conductivity=None)
    stop_early(job, tmp_path / "out.h5", passes=2)
    with mock.patch("cpgf_mpi.runner.execute.sample_queue.SampleQueue.accept") as accept:
        stop_early(job, tmp_path / "out.h5", passes=1)
    assert min(call.args[1].label.realisation for call in accept.call_args_list) > 0
    assert_same(cpgf_mpi.run(job, tmp_path / "out.h5"), run_unbatched(job))


@pytest.mark.parametrize("name", ["a structure's random bonds", "a bilayer in a field"])
@pytest.mark.parametrize("finish", [cpgf_mpi.run, run_unbatched])
def test_a_batch_of_structures_resumes_in_mid_recursion(name, finish, tmp_path):
    job, path = BATCHED[name].replaced(run={"halo_steps": 1}), tmp_path / "out.h5"
    stop_early(job, path, passes=3)
    assert cpgf_mpi.load_result(path).run.copies > 1
    with mock.patch.object(snapshots, "restore", wraps=snapshots.restore) as restore:
        resumed = finish(job, path)
    assert len({call.args[0].label for call in restore.call_args_list}) >= 7
    assert_same(resumed, run_unbatched(job))


def test_a_long_sample_is_not_batched_so_that_it_can_be_saved(tmp_path):
    job = make_job((100, 100), run={"realisations": 4}, dos={"moments": 10**7}, conductivity=None)
    stop_early(job, tmp_path / "out.h5", passes=3)
    assert cpgf_mpi.load_result(tmp_path / "out.h5").run.copies == 1


def test_a_divergence_in_a_batch_is_reported():
    job = make_job(run={"realisations": 8, "spectral_bound": 7.0}, dos={"broadenings": 0.05})
    with pytest.raises(cpgf_mpi.DivergenceError):
        cpgf_mpi.run(job)


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr("cpgf_mpi.runner.layout.machine.cores_a_rank", lambda world: 3)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 100)


@pytest.mark.usefixtures("three_cores")
@pytest.mark.parametrize("method", ["single-energy", "full-spectrum"])
def test_numbers_do_not_depend_on_the_threads(method):
    job = make_job((60, 400), run=DOUBLE | {"halo_steps": 4}, conductivity={"method": method})
    one, three = cpgf_mpi.run(job, threads=1), cpgf_mpi.run(job.replaced(run={"threads": 3}))
    assert (one.run.threads, three.run.threads) == (1, 3)
    assert_same(three, one)


@pytest.mark.usefixtures("three_cores")
def test_a_run_resumes_with_other_threads(tmp_path):
    job = make_job((60, 400), run=DOUBLE | {"halo_steps": 4}, conductivity=None)
    stop_early(job, tmp_path / "out.h5", passes=2, threads=3)
    assert_same(cpgf_mpi.run(job, tmp_path / "out.h5", threads=2), cpgf_mpi.run(job))


@pytest.mark.usefixtures("three_cores")
def test_more_threads_than_cores_are_cut_with_a_warning(cpgf):
    status, _, err = cpgf("run", "job.toml", "-o", "out.h5", "--threads", 64)
    assert (status, cpgf_mpi.load_result("out.h5").run.threads) == (0, 3)
    assert "run.threads = 64 is cut to 3" in err
    status, _, err = cpgf("run", "job.toml", "-o", "out.h5", "--threads", 0)
    assert status == 2
    assert "threads" in err


def test_the_environment_limits_only_the_default(monkeypatch):
    monkeypatch.setattr(cores, "threadpool_info", lambda: [{"num_threads": 2}])
    assert [cores.thread_count(asked, 8) for asked in (None, 4, 16)] == [2, 4, 8]
    assert cores.thread_count(None, 1) == 1


@pytest.mark.usefixtures("three_cores")
def test_a_function_of_the_user_need_not_be_safe_for_threads(monkeypatch):
    monkeypatch.setattr("cpgf_mpi.engines.base.CHUNK_SLOTS", 64)
    scratch = {}

    def profile(x, y, z):
        scratch["y"] = y
        time.sleep(0.002)  # as when numpy releases Python's lock
        return 0.01 * scratch["y"]

    job = crystal_job("square", [16, 40], {"kind": "onsite", "profile": profile}, DOUBLE, dos=GRID)
    assert_same(cpgf_mpi.run(job, threads=3), cpgf_mpi.run(job, threads=1))


def test_first_runs_on_several_threads_give_the_serial_values(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
import cpgf_mpi
models = [{"sites": [200, 100]}, {"lattice": "square", "cells": [200, 100]}] * 2
keys = {"disorder": {"kind": "onsite", "width": 1}, "dos": {"energies": 0, "broadenings": 0.8}}
jobs = [cpgf_mpi.Job(model=one, run={"seed": seed}, **keys) for seed, one in enumerate(models)]
with ThreadPoolExecutor(4) as pool:
    together = [result.dos().value[0] for result in pool.map(cpgf_mpi.run, jobs)]
print(together == [cpgf_mpi.run(job).dos().value[0] for job in jobs])
"""
    assert in_python(code, tmp_path) == "True\n"
