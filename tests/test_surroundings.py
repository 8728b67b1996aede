"""Disks, launchers, limits and arguments as runs meet them."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import ENVIRONMENT, MPIEXEC, SMALL_JOB, command, make_job, spawn

import cpgf_mpi
from cpgf_mpi.base import jit
from cpgf_mpi.parallel import launcher
from cpgf_mpi.runner.execute.clock import slurm_seconds_left

RUN = ("run", "job.toml", "-o", "r.h5")


def test_a_result_too_large_for_the_disk_is_refused_before_the_work(cpgf):
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=10)):
        status, _, err = cpgf(*RUN, "--no-checkpoints")
    assert (status, "the result needs" in err, "sample(s) on" in err) == (2, True, False)


def test_each_kind_of_processor_has_its_own_cache(monkeypatch):
    own = jit.cache_folder.__wrapped__()
    monkeypatch.setattr(jit, "local_processor", lambda: jit.Processor("x86-64", "+sse2"))
    assert jit.cache_folder.__wrapped__() != own


def test_of_processes_that_start_together_one_compiles(tmp_path):
    (tmp_path / "slow.py").write_text(
        "from cpgf_mpi.base import jit\n@jit.compiled\ndef double(x):\n    return 2 * x\n"
    )
    script = (
        "import slow; from mpi4py import MPI; MPI.COMM_WORLD.Barrier(); slow.double(1)\n"
        "misses = MPI.COMM_WORLD.reduce(sum(slow.double.stats.cache_misses.values()))\n"
        "if misses is not None: print(misses)"
    )
    printed = subprocess.check_output(
        [MPIEXEC, "-n", "3", sys.executable, "-c", script],
        cwd=tmp_path,
        env=ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)},
        timeout=240,
    )
    assert int(printed) == 1


def test_ranks_that_import_together_open_no_module_of_their_own():
    script = (
        "import sys; from cpgf_mpi.parallel.launcher import launched_world\n"
        "from cpgf_mpi.parallel.imports import import_together\n"
        "world, opened = launched_world(), []\n"
        "from mpi4py import MPI\n"
        "sys.addaudithook(lambda event, facts: event == 'open' and opened.append(str(facts[0])))\n"
        "import_together(world, ['cpgf_mpi.runner.execute.run'])\n"
        "counts = world.gather(sum(name.endswith('.pyc') for name in opened))\n"
        "import cpgf_mpi; cpgf_mpi.Job(model={'sites': [4, 4]}, dos={'energies': 0, "
        "'broadenings': 1})\n"
        "if counts: print(*counts, int(MPI.Query_thread() == MPI.THREAD_FUNNELED))"
    )
    words = [MPIEXEC, "-n", "2", sys.executable, "-c", script]
    on_root, elsewhere, is_funneled = map(
        int, subprocess.check_output(words, env=ENVIRONMENT, timeout=240).split()
    )
    assert (on_root > 500, elsewhere, is_funneled) == (True, 0, 1)


def test_more_ranks_than_a_solid_has_planes_are_told_to_take_threads():
    job = cpgf_mpi.Job(
        model={"lattice": "cubic", "cells": [2000] * 3}, dos={"energies": 0, "broadenings": 1}
    )
    with pytest.raises(cpgf_mpi.InputError, match=r"at most 2000 ranks.* threads \(2 each"):
        cpgf_mpi.plan(job, ranks=2048, threads=1)


def test_ranks_that_are_told_only_a_port_make_one_run(tmp_path):
    if (
        "HYDRA"
        not in subprocess.run(
            [MPIEXEC, "--version"], capture_output=True, text=True, check=False
        ).stdout
    ):
        pytest.skip("-pmi-port is an option of MPICH's launcher")
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    words = [MPIEXEC, "-pmi-port", "-n", "2", *command(*RUN)]
    subprocess.run(words, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=240)
    assert cpgf_mpi.load_result(tmp_path / "r.h5").run.ranks == 2


def test_a_command_typed_in_a_slurm_shell_runs_alone(monkeypatch):
    for name, value in {
        "SLURM_STEP_NUM_TASKS": "4",
        "SLURM_PTY_PORT": "1",
        "SLURM_TASK_PID": "0",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert launcher.launched_world() is None


def test_squeue_outranks_a_stale_end_time(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 600))
    with mock.patch("subprocess.run", return_value=mock.Mock(stdout="2:00:00\n")):
        assert slurm_seconds_left() == 7200
    with mock.patch("subprocess.run", side_effect=FileNotFoundError):
        assert 0 < slurm_seconds_left() <= 600


def test_awkward_output_names(cpgf):
    Path("r.h5.checkpoint").write_text("notes")
    status, _, err = cpgf(*RUN)
    assert (status, "is a file" in err, Path("r.h5.checkpoint").read_text()) == (2, True, "notes")
    for length in (250, 300):
        status, _, err = cpgf("run", "job.toml", "-o", "r" * length)
        assert (status, "too long" in err) == (2, True)
    status, out, err = cpgf("run", "job.toml", "-o", "\x1b[31m.h5")
    assert (status, "\x1b" in out + err) == (0, False)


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


def test_python_takes_arguments_as_the_command_line_does(tmp_path):
    path = tmp_path / "r.h5"
    assert cpgf_mpi.plan(make_job(), np.int64(2), memory="2GB").ranks == 2
    assert cpgf_mpi.run(make_job(), path, memory="2GB", time_limit="01:00:00").finished
    assert len(cpgf_mpi.plot(str(path)).axes) == len(cpgf_mpi.plot([path]).axes) == 2


def test_a_figure_shows_itself_in_a_notebook():
    assert cpgf_mpi.plot(cpgf_mpi.run(make_job()))._repr_png_().startswith(b"\x89PNG")
