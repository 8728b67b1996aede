"""Choosing a card, planning for one, and all that can be wrong with one."""

import gc
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.conformance import CASES, storage_for
from support.runs import (
    ENVIRONMENT,
    MPIEXEC,
    ROOT,
    SMALL_JOB,
    assert_same,
    make_job,
    spawn,
    stop_early,
)

import cpgf_mpi
from cpgf_mpi.engines.cuda.backend import CudaBackend
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns

RUN = "run", "job.toml", "-o", "r.h5", "--device", "gpu"


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def assert_refused(cpgf, *words):
    status, out, err = cpgf(*RUN)
    assert (status, out) == (2, "")
    assert all(word in err for word in words), err
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


def test_a_run_without_cupy_is_refused(cpgf, no_cupy):
    assert_refused(cpgf, "needs CuPy", '".[gpu]"', "CUDA 12", "--device cpu")


@pytest.mark.stand_in
@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("STAND_IN_CARDS", "no driver", ["no NVIDIA driver", "nvidia-smi"]),
        ("STAND_IN_CARDS", "0", ["no GPU is visible", "--gpus-per-node"]),
        ("CUDA_VISIBLE_DEVICES", "", ['no GPU is visible with CUDA_VISIBLE_DEVICES=""']),
        ("STAND_IN_FAILS_AT", "0:1", ["cannot run a trial kernel", "illegal memory access"]),
        ("STAND_IN_CAPABILITY", "7.0", ["CUDA 13 has dropped", 'pip install ".[gpu-cuda12]";']),
        ("STAND_IN_CAPABILITY", "6.0", ["compute capability 6.0", "V100 or later"]),
        ("STAND_IN_BYTES", "1e8", ["not enough GPU memory", "Free the card"]),
    ],
)
def test_a_run_without_a_usable_card_is_refused(cpgf, monkeypatch, variable, value, words):
    monkeypatch.setenv(variable, value)
    assert_refused(cpgf, *words)


@pytest.mark.stand_in
def test_a_v100_runs_with_the_cuda_that_the_refusal_names(cpgf, monkeypatch):
    monkeypatch.setenv("STAND_IN_CAPABILITY", "7.0")
    monkeypatch.setenv("STAND_IN_CUDA", "12")
    assert cpgf(*RUN)[0] == 0


@pytest.mark.gpu
def test_a_cache_that_cannot_be_written_costs_only_a_compilation(tmp_path, gpu_environment):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    blocked = {"CUPY_CACHE_DIR": str(tmp_path / "job.toml" / "cache")}
    done = spawn(*RUN, cwd=tmp_path, env=gpu_environment | blocked)
    assert done.returncode == 0, done.stderr


@pytest.mark.gpu
def test_the_environment_cannot_turn_on_tf32(tmp_path, gpu_environment):
    job = tmp_path / "job.toml"
    job.write_text(SMALL_JOB.replace("single-energy", "full-spectrum"))
    done = spawn(*RUN, cwd=tmp_path, env=gpu_environment | {"NVIDIA_TF32_OVERRIDE": "1"})
    assert done.returncode == 0, done.stderr
    assert_same(cpgf_mpi.load_result(tmp_path / "r.h5"), cpgf_mpi.run(job))


@pytest.mark.stand_in
def test_a_card_that_rounds_its_products_is_refused(cpgf, monkeypatch):
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    monkeypatch.setattr("cpgf_mpi.engines.cuda.card._prepare_environment", lambda: None)
    assert_refused(cpgf, "rounded product", "unset NVIDIA_TF32_OVERRIDE")


@pytest.mark.gpu
def test_a_lattice_too_large_for_the_card_is_refused(cpgf):
    Path("job.toml").write_text(SMALL_JOB.replace("[26, 14]", "[400000, 400000]"))
    assert_refused(cpgf, "not enough GPU memory", "What would fit")


def test_a_run_on_the_cpu_imports_nothing_of_the_gpus(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    script = (
        "import sys, cpgf_mpi; cpgf_mpi.run(sys.argv[1])\nprint([name for name in sys.modules if "
        "name.startswith(('cupy', 'cpgf_mpi.engines.cuda'))])"
    )
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script, tmp_path / "job.toml"], text=True
        ).strip()
        == "[]"
    )


@pytest.mark.stand_in
def test_ranks_take_the_visible_cards_in_turn_and_share_their_memory(gpu_environment):
    script = (
        "import json, cupy; from mpi4py import MPI\nfrom cpgf_mpi.parallel.team import Team; "
        "from cpgf_mpi.runner.layout.cards import claim_card\nshare = "
        "claim_card(Team(MPI.COMM_WORLD), None)\nbuses = "
        "MPI.COMM_WORLD.gather(cupy.cuda.Device().pci_bus_id)\nif buses: "
        "print(json.dumps([buses, share.rank_bytes, share.limit]))"
    )
    node = {"STAND_IN_CARDS": "4", "CUDA_VISIBLE_DEVICES": "3,1", "STAND_IN_BYTES": "8e9"}
    command = [MPIEXEC, "-n", "3", sys.executable, "-c", script]
    printed = subprocess.check_output(
        command, env=ENVIRONMENT | gpu_environment | node, timeout=240
    )
    buses, rank_bytes, limit = json.loads(printed)
    assert buses == ["0000:03:00.0", "0000:01:00.0", "0000:03:00.0"]
    assert 3.5e9 < rank_bytes < 4e9
    assert "shared by 2 ranks" in limit


@pytest.mark.stand_in
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_card_that_fails_ends_all_ranks_and_keeps_the_checkpoint(
    ranks, tmp_path, gpu_environment
):
    job = tmp_path / "job.toml"
    job.write_text(SMALL_JOB)
    stop_early(job, tmp_path / "r.h5", 11)
    failing = {"STAND_IN_CARDS": "2", "STAND_IN_FAILS_AT": f"{1 if ranks else 0}:25"}
    done = spawn(*RUN, ranks=ranks, cwd=tmp_path, env=gpu_environment | failing)
    assert (done.returncode, "the GPU failed" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    )
    assert cpgf_mpi.load_result(tmp_path / "r.h5").sample_count >= 2
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(job))


def test_a_node_without_a_card_plans_from_the_cards_memory(cpgf, no_cupy):
    plan = "plan", ROOT / "jobs/paper/headline.toml", "--device", "gpu"
    status, _, err = cpgf(*plan)
    assert (status, "--memory 80GB" in err) == (2, True)
    status, out, _ = cpgf(*plan, "--memory", "80GB")
    assert (status, "no card here to time" in out) == (0, True)
    status, out, err = cpgf(*plan, "--memory", "5GB", "--format", "json")
    assert (status, json.loads(out)["fewest_ranks"], json.loads(out)["seconds"]) == (0, 4, None)
    assert "not enough GPU memory" in err


def test_sixteen_billion_sites_fit_in_80_gigabytes(no_cupy):
    job = make_job((126492, 126492), conductivity={"energies": 0})
    plan = cpgf_mpi.plan(job, device="gpu", memory=80e9)
    assert (plan.fewest_ranks, plan.warnings) == (1, ())
    assert 4 < plan.card_bytes / 126492**2 < 4.6


@pytest.fixture
def _no_collections():
    """One could free an earlier test's arrays in the middle of a count."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.stand_in
@pytest.mark.usefixtures("_no_collections")
@pytest.mark.parametrize("name", CASES)
def test_an_engine_takes_the_bytes_that_were_told_and_gives_them_back(name):
    import cupy

    case, backend, pool = CASES[name], CudaBackend(2), cupy.get_default_memory_pool()
    setup, rows, storage, before = (
        case.setup,
        case.job.geometry.rows,
        storage_for(case),
        pool.used_bytes(),
    )
    engine = backend.engine(setup, range(rows), storage)
    told = backend.footprint(setup, rows, storage).card
    if not case.job.geometry.has_listed_bonds:
        assert pool.used_bytes() - before == told
    else:  # its bonds are packed on loading, and as tightly as their order allows
        engine.load(Realisation(case.job.system, 1, 1), RandomSigns(np.uint64(1)))
        assert 0 < pool.used_bytes() - before <= told
    engine.close()
    assert pool.used_bytes() == before
