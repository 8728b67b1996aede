"""`cpgf check` passes on a sound machine, and names each thing that is wrong with another."""

import contextlib
import subprocess
import sys
from pathlib import Path

import pytest
from support.runs import ENVIRONMENT, MPIEXEC

from cpgf_mpi.engines.base import Engine
from cpgf_mpi.runner.check import answers, files, ranks

SUBJECTS = [
    "MPI",
    "halos",
    "nodes",
    "ranks",
    "threads",
    "cards",
    "lock",
    "checkpoints",
    "DOS",
    "σ(0)",
]
SMALL = "from cpgf_mpi.runner.check import answers; answers._SITES = 0\n"


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(answers, "_SITES", 0)
    monkeypatch.setattr(files, "_TRIAL_NUMBERS", 100)


def wrong(out):
    return [line[6:21].strip() for line in out.splitlines() if line.startswith("WRONG")]


def on_two_ranks(folder, preparation="", *arguments):
    script = f"{SMALL}{preparation}\nfrom cpgf_mpi.cli.main import main; raise SystemExit(main())"
    words = [MPIEXEC, "-n", "2", sys.executable, "-c", script, "check", *arguments]
    return subprocess.run(
        words, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=240, check=False
    )


@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def test_a_sound_machine_passes_and_nothing_is_left(cpgf, device):
    Path("scratch").mkdir()
    status, out, err = cpgf("check", "--device", device, "--checkpoint-dir", "scratch")
    assert (status, err) == (0, "")
    assert all(f"ok    {subject} " in out for subject in SUBJECTS)
    assert sorted(path.name for path in Path().rglob("*")) == ["job.toml", "scratch"]


def test_two_ranks_pass_and_speak_once(tmp_path):
    done = on_two_ranks(tmp_path)
    assert (done.returncode, done.stdout.count("on 2 rank(s)")) == (0, 2), done.stderr
    assert "B/s from each rank" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_a_node_with_folders_of_its_own_and_a_faulty_network_are_found(tmp_path):
    preparation = """
import dataclasses, pathlib
from mpi4py import MPI
from cpgf_mpi.parallel.halos import Halos
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.check import files
rank, start, try_lock, try_checkpoints = MPI.COMM_WORLD.rank, Halos.start, files._try_lock, files._try_checkpoints
Team.node = lambda team: team.split(rank)
def own(store):
    return store.at(pathlib.Path("elsewhere", "r.h5")) if rank else store
files._try_lock = lambda team, store: try_lock(team, own(store))
files._try_checkpoints = lambda team, store: try_checkpoints(team, own(store))
Halos.start = lambda halos, going, coming: start(halos, [0 * one for one in going], coming)
"""  # noqa: E501
    done = on_two_ranks(tmp_path, preparation)
    assert done.returncode == 1
    assert wrong(done.stdout) == ["halos", "lock", "checkpoints", "DOS", "σ(0)"], done.stderr
    assert "--checkpoint-dir" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_halos_that_never_come_end_the_check(tmp_path):
    preparation = (
        "import time; from cpgf_mpi.runner.check import network; network._PATIENCE = 0.5\n"
        "network.Halos.wait = lambda _: time.sleep(600)"
    )
    done = on_two_ranks(tmp_path, preparation)
    assert done.returncode != 0
    assert "no halo has arrived" in done.stderr


def test_a_wrong_value_fails(cpgf, monkeypatch):
    monkeypatch.setattr(Engine, "wrap_halos", lambda *_: None)
    monkeypatch.setattr("cpgf_mpi.engines.cpu.stencil.StencilEngine.wrap_halos", lambda *_: None)
    status, out, _ = cpgf("check")
    assert status == 1
    assert wrong(out) in (["DOS", "σ(0)"], ["values"])


def test_a_lock_that_does_not_hold_fails(cpgf, monkeypatch):
    monkeypatch.setattr(files, "lock", lambda _: contextlib.nullcontext())
    status, out, _ = cpgf("check")
    assert (status, wrong(out)) == (1, ["lock"])


@pytest.mark.parametrize("arguments", [["absent"], ["--checkpoint-dir", "job.toml"]])
def test_a_missing_folder_fails(cpgf, arguments):
    status, out, _ = cpgf("check", *arguments)
    assert (status, wrong(out), "is not a folder" in out) == (1, ["files"], True)


@pytest.mark.parametrize(
    ("cores", "threads", "remedy"), [(1, 1, "srun --cpus-per-task=8"), (8, 1, "OMP_NUM_THREADS")]
)
def test_cores_that_slurm_gave_and_that_would_be_idle_fail(
    cpgf, monkeypatch, cores, threads, remedy
):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    monkeypatch.setattr(ranks.os, "cpu_count", lambda: 64)
    monkeypatch.setattr(ranks, "cores_a_rank", lambda _: cores)
    monkeypatch.setattr(ranks, "thread_count", lambda *_: threads)
    status, out, _ = cpgf("check")
    assert (status, wrong(out), remedy in out) == (1, ["threads"], True)


@pytest.mark.stand_in
def test_a_missing_card_fails_with_its_remedy(cpgf, monkeypatch):
    monkeypatch.setenv("STAND_IN_CARDS", "0")
    status, out, _ = cpgf("check", "--device", "gpu")
    assert (status, wrong(out), "--gpus-per-node" in out) == (1, ["cards"], True)
