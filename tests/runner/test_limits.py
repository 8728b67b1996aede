"""A run knows the limits of its disk, its memory, its ranks and its time."""

import resource
import time
from unittest import mock

import numpy as np
import pytest
from support.runs import SMALL_JOB, make_job, spawn

import cpgf_mpi
from cpgf_mpi.runner.execute.clock import slurm_seconds_left

RUN = ("run", "job.toml", "-o", "r.h5")


def test_a_result_too_large_for_the_disk_is_refused_before_the_work(cpgf):
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=10)):
        status, _, err = cpgf(*RUN, "--no-checkpoints")
    assert (status, "the result needs" in err, "sample(s) on" in err) == (2, True, False)


def test_more_ranks_than_a_solid_has_planes_are_told_to_take_threads():
    job = cpgf_mpi.Job(
        model={"lattice": "cubic", "cells": [2000] * 3}, dos={"energies": 0, "broadenings": 1}
    )
    with pytest.raises(cpgf_mpi.InputError, match=r"at most 2000 ranks.* threads \(2 each"):
        cpgf_mpi.plan(job, ranks=2048, threads=1)


def test_squeue_outranks_a_stale_end_time(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 600))
    with mock.patch("subprocess.run", return_value=mock.Mock(stdout="2:00:00\n")):
        assert slurm_seconds_left() == 7200
    with mock.patch("subprocess.run", side_effect=FileNotFoundError):
        assert 0 < slurm_seconds_left() <= 600


def test_a_job_beyond_the_address_space_is_refused(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))

    (tmp_path / "job.toml").write_text(SMALL_JOB.replace("[26, 14]", "[30000, 30000]"))
    done = spawn(*RUN, cwd=tmp_path, preexec_fn=limit, env={"OPENBLAS_NUM_THREADS": "1"})
    assert (done.returncode, "not enough memory" in done.stderr) == (2, True)


def test_a_sweep_of_too_many_samples_is_refused():
    sweep = {"key": "model.hopping", "values": np.linspace(2, 3, 100).tolist()}
    job = make_job(
        run={"realisations": 10**6}, dos={"moments": 10**5}, conductivity=None, sweep=sweep
    )
    with pytest.raises(cpgf_mpi.InputError, match="1e\\+08 samples need"):
        cpgf_mpi.run(job)


def test_a_run_warns_of_a_result_that_is_too_large_to_evaluate(caplog):
    table = {"energies": 1, "broadenings": 3, "moments": 100, "component": "yyy"}
    job = cpgf_mpi.Job(model={"sites": [4, 4]}, second_order=table)

    def stop(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cpgf_mpi.run(job, memory="60MB", progress=stop)
    assert "evaluating the result takes" in caplog.text
