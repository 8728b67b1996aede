"""Whole runs on a GPU give the CPU's numbers, alone or on ranks, and move between the devices."""

import json
import shutil

import numpy as np
import pytest
from support import windows
from support.formats import RESULTS, assert_as_then
from support.lattices import DISORDER, crystal_job, random_lattice
from support.runs import (
    EXACT,
    METHODS,
    SMALL_JOB,
    assert_same,
    make_job,
    numbers,
    shown,
    spawn,
    stop_early,
)

import cpgf_mpi

pytestmark = pytest.mark.gpu

DOUBLE = {"precision": "double"}
FEW = {"moments": 24}


def every_table_of_a_crystal():
    table = {"energies": [0.4], "broadenings": 2.0, "moments": 12}
    tables = {
        "dos": table,
        "conductivity": table | {"component": "xy"},
        "optical": table | {"fermi_energy": 0},
        "ldos": table | {"sites": [[1, 1, "s"], [4, 9, "p"]]},
    }
    model = {"boundaries": "open", "magnetic_field": 300}
    return crystal_job(random_lattice(2, True), [7, 11], DISORDER["all"], DOUBLE, model, **tables)


JOBS = {
    **{
        method: make_job(run=DOUBLE, dos=FEW, conductivity=FEW | table)
        for method, table in METHODS.items()
    },
    "single precision": make_job(run={"realisations": 2}, conductivity=METHODS["symmetric"]),
    "an exact trace": make_job((4, 4), run=EXACT, dos=FEW, conductivity=None),
    "a crystal": every_table_of_a_crystal(),
    "a window": windows.graphene(),
    "a Hall window": windows.haldane(),
    "a sweep": make_job(
        run=DOUBLE, conductivity=None, sweep={"key": "model.hopping", "values": [2.7, 3]}
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_run_gives_the_numbers_of_the_cpu(name):
    on_gpu, on_cpu = cpgf_mpi.run(JOBS[name], device="gpu"), cpgf_mpi.run(JOBS[name])
    assert (on_gpu.run.device, on_cpu.run.device, on_cpu.run.device_name) == ("gpu", "cpu", None)
    assert_same(on_gpu, on_cpu)


def test_products_of_vectors_longer_than_a_chunk():
    job = make_job(
        (600, 250), run=DOUBLE, dos=None, conductivity=METHODS["full-spectrum"] | {"moments": 6}
    )
    assert_same(cpgf_mpi.run(job, device="gpu"), cpgf_mpi.run(job))


def test_a_run_repeats_to_the_last_bit():
    first, second = (cpgf_mpi.run(JOBS["single precision"], device="gpu") for _ in range(2))
    assert np.array_equal(numbers(first), numbers(second))


@pytest.mark.parametrize("name", [*METHODS, "a crystal"])
def test_a_sample_moves_between_the_devices(name, tmp_path):
    job, output = JOBS[name], tmp_path / "r.h5"
    for device, passes in (("cpu", 3), ("gpu", 5), ("cpu", 2)):
        stop_early(job, output, passes, device=device)
    assert_same(cpgf_mpi.run(job, output, device="gpu"), cpgf_mpi.run(job))


@pytest.mark.parametrize("record", RESULTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_checkpoint_resumes(record, tmp_path, caplog):
    caplog.set_level("INFO")
    shutil.copytree(record.with_suffix(".stopped.checkpoint"), tmp_path / "r.h5.checkpoint")
    job = cpgf_mpi.Job(**json.loads(record.read_text())["job"])
    assert_as_then(cpgf_mpi.run(job, tmp_path / "r.h5", device="gpu"), record)
    assert "1 under way" in caplog.text


def test_the_result_records_the_card(cpgf):
    status, out, _ = cpgf("run", "job.toml", "-o", "r.h5", "--device", "gpu")
    run = shown(cpgf, "r.h5")["run"]
    assert (status, run["device"]) == (0, "gpu")
    assert run["device_name"] in out


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_take_over_from_one_cpu(ranks, tmp_path, gpu_environment):
    """The strips are thick, so that their interiors advance while the halos travel."""
    job = tmp_path / "job.toml"
    job.write_text(
        SMALL_JOB.replace("[26, 14]", "[26, 400]").replace("random_vectors = 2", "groups = 1")
    )
    stop_early(job, tmp_path / "r.h5", 4)
    done = spawn(
        "run", job, "-o", tmp_path / "r.h5", "--device", "gpu", ranks=ranks, env=gpu_environment
    )
    assert (done.returncode, "1 under way" in done.stderr) == (0, True), done.stderr
    result = cpgf_mpi.load_result(tmp_path / "r.h5")
    assert (result.run.ranks, result.run.device) == (ranks, "gpu")
    assert_same(result, cpgf_mpi.run(job))


def test_a_plan_times_the_card():
    job = JOBS["single precision"]
    plan, result = cpgf_mpi.plan(job, device="gpu"), cpgf_mpi.run(job, device="gpu")
    assert (plan.device_name, plan.steps[-1].halo_steps) == (
        result.run.device_name,
        result.run.halo_steps,
    )
    assert plan.seconds > 0
