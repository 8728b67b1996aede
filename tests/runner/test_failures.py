"""Each failure gives its exit status and its message, and leaves earlier data intact."""

import resource
import shutil
import signal
import subprocess
from pathlib import Path
from unittest import mock

import h5py
import pytest
from support.runs import (
    ENVIRONMENT,
    LONG_JOB,
    SMALL_JOB,
    assert_same,
    command,
    contents,
    make_job,
    spawn,
    stop_early,
    stopping_after,
)

import cpgf_mpi
from cpgf_mpi.base import jit
from cpgf_mpi.runner.execute import clock
from cpgf_mpi.runner.layout import cores, machine

RUN = "run", "job.toml", "-o", "r.h5"
CHECKPOINT = Path("r.h5.checkpoint")


@pytest.fixture
def part(cpgf):
    """The file of a sample that was stopped in mid-recursion, after others had finished."""
    stop_early("job.toml", "r.h5", 11)
    (path,) = CHECKPOINT.glob("*-0.h5")
    assert cpgf_mpi.load_result("r.h5").sample_count == 2
    return path


def flip_a_bit(path, dataset):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[offset + 3] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "flipped vector": (lambda part: flip_a_bit(part, "fields/0"), "damaged"),
    "flipped sum": (lambda part: flip_a_bit(part, "sums/0"), "damaged"),
    "flipped sample": (
        lambda _: flip_a_bit(CHECKPOINT / "state.h5", "cases/0/dos/totals"),
        "damaged",
    ),
    "flipped job": (lambda _: flip_a_bit(CHECKPOINT / "state.h5", "job"), "damaged"),
    "truncated part": (lambda part: part.write_bytes(part.read_bytes()[:-100]), "damaged"),
    "empty state": (lambda _: (CHECKPOINT / "state.h5").write_bytes(b""), "damaged"),
    "missing part": (Path.unlink, "incomplete"),
    "another job": (
        lambda _: Path("job.toml").write_text(SMALL_JOB.replace("0.02", "0.03")),
        "belongs to another job",
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_checkpoint_that_cannot_be_trusted(cpgf, part, name):
    damage, message = DAMAGE[name]
    damage(part)
    before = contents(".")
    status, _, err = cpgf(*RUN)
    assert (status, message in err, "--overwrite" in err) == (2, True, True), err
    assert contents(".") == before
    assert cpgf(*RUN, "--overwrite")[0] == 0
    assert_same(cpgf_mpi.load_result("r.h5"), cpgf_mpi.run("job.toml"))


def test_a_damaged_or_newer_result_is_refused(cpgf):
    cpgf(*RUN)
    shutil.copy("r.h5", "newer.h5")
    flip_a_bit(Path("r.h5"), "cases/0/dos/totals")
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 99
    for path, message in (("r.h5", "damaged"), ("newer.h5", "upgrade")):
        status, _, err = cpgf("show", path)
        assert (status, message in err) == (2, True)


@pytest.mark.parametrize("options", [("--time-limit", "00:00:00"), ("--checkpoint-every", "0")])
def test_a_disk_that_fills_up(cpgf, part, options):
    before = contents(".")
    done = spawn(
        *RUN, *options, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
    )
    assert (done.returncode, "the disk is full" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    ), done.stderr
    assert contents(".") == before
    assert cpgf(*RUN)[0] == 0
    assert_same(cpgf_mpi.load_result("r.h5"), cpgf_mpi.run("job.toml"))


def test_finished_samples_are_kept_when_the_vectors_do_not_fit(cpgf):
    full = mock.patch(
        "cpgf_mpi.runner.checkpoint.snapshots.save",
        side_effect=cpgf_mpi.StorageError("the disk is full"),
    )
    with full, stopping_after(11):
        assert cpgf(*RUN, "--no-checkpoints")[0] == 1
    assert cpgf_mpi.load_result("r.h5").sample_count == 2


def test_outputs_of_one_name_can_share_a_place_for_checkpoints(cpgf):
    stop_early("job.toml", "a/r.h5", 11, checkpoint_dir="scratch")
    before = contents("scratch")
    assert cpgf("run", "job.toml", "-o", "b/r.h5", "--checkpoint-dir", "scratch")[0] == 0
    assert contents("scratch") == before


def test_a_result_that_is_being_replaced_says_so(cpgf):
    cpgf(*RUN)
    stop_early("job.toml", "r.h5", 3, seed=9, overwrite=True)
    assert "is the earlier result" in cpgf("show", "r.h5")[2]


def test_a_small_bound_stops_clenshaws_recurrence_early(tmp_path):
    job = make_job(
        run={"spectral_bound": 7, "halo_steps": 16}, dos=None, conductivity={"moments": 100_000}
    )
    with stopping_after(100), pytest.raises(cpgf_mpi.DivergenceError):
        cpgf_mpi.run(job, tmp_path / "r.h5")


def test_a_disk_without_room_for_checkpoints_is_refused_at_once(cpgf):
    # Room for the result alone.
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=2000)):
        status, _, err = cpgf(*RUN)
        assert (status, "not enough disk space" in err, "--no-checkpoints" in err) == (
            2,
            True,
            True,
        )
        assert cpgf(*RUN, "--no-checkpoints")[0] == 0


@pytest.mark.parametrize(
    ("ranks", "number"), [(None, signal.SIGTERM), (None, signal.SIGINT), (2, signal.SIGUSR1)]
)
def test_a_signal_saves_and_a_second_run_is_kept_out(cpgf, ranks, number):
    Path("job.toml").write_text(LONG_JOB)
    with subprocess.Popen(
        command(*RUN, ranks=ranks), env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("DOS from" in line for line in process.stderr)
            status, _, err = cpgf(*RUN, "--overwrite")
            assert (status, "another run is writing" in err) == (2, True)
            process.send_signal(number)
            assert f"stopped on {number.name}" in process.communicate(timeout=200)[1]
        finally:
            process.kill()
    assert process.returncode == 75
    status, _, err = cpgf(*RUN, "--time-limit", "00:00:00")
    assert (status, "resuming" in err, "1 under way" in err) == (75, True, True)


def test_slurms_time_limit_is_honoured(cpgf, monkeypatch):
    Path("squeue").write_text("#!/bin/sh\necho 0:00\n")
    Path("squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert cpgf(*RUN)[0] == 75


def test_the_stop_leaves_time_for_the_save():
    timer = clock.Clock(None, time_limit=1000)
    assert not timer.instruction(1, seconds=1, node_bytes=1e12, signalled=0).stop
    timer.saved(seconds=500, node_bytes=1e9)
    assert timer.instruction(1, seconds=1, node_bytes=1e9, signalled=0).stop


def test_slurms_memory_limit_is_honoured(cpgf, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    status, _, err = cpgf(*RUN)
    assert (status, "SLURM's memory limit" in err) == (2, True)


@pytest.mark.parametrize(
    ("entry", "top", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_an_ancestor_cgroup_is_found(tmp_path, entry, top, limit, used):
    (tmp_path / "membership").write_text(entry)
    for folder, value in ((tmp_path / top / "job", "1000"), (tmp_path / top / "job/step", "max")):
        folder.mkdir(parents=True)
        (folder / limit).write_text(value)
        (folder / "memory.stat").write_text(f"{used} 300\nfile 600\n")
    assert list(machine._cgroup_headroom(tmp_path / "membership", tmp_path)) == [700]


def test_blas_threads_share_the_cores():
    first, second = set(range(8)), set(range(8, 16))
    assert cores.share_of_cores(first, [first, second]) == 8
    assert cores.share_of_cores(first, [first, first]) == 4
    assert cores.share_of_cores(first, [first] * 4096) == 1


def test_a_damaged_cache_of_compiled_code_costs_only_a_compilation(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    assert jit.compiled(double)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert jit.compiled(double)(3) == 6
    again = jit.compiled(double)
    assert (again(4), sum(again.stats.cache_hits.values())) == (8, 1)
