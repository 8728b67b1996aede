"""The program under mpiexec."""

import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.runs import ENVIRONMENT, MPIEXEC, ROOT, SMALL_JOB, assert_same, command, spawn

import cpgf_mpi
from cpgf_mpi.parallel import launcher
from cpgf_mpi.parallel.strips import owner, share

RUN = ("run", "job.toml", "-o", "r.h5")


def under_mpi(ranks, *arguments, **environment):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *arguments]
    return subprocess.run(
        command,
        env=ENVIRONMENT | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )


@pytest.mark.parametrize("ranks", [2, 3, 5])
def test_the_suite_on_ranks(ranks, tmp_path):
    plugins = "-p", "pytest_mpi", "-p", "no:cacheprovider"
    done = under_mpi(
        ranks,
        *("-m", "pytest", "--only-mpi", "-q", *plugins, "tests/mpi"),
        CPGF_TEST_FAILURES=str(tmp_path),
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",  # the others cost each rank a second
    )
    assert done.returncode == 0, (
        "\n".join(path.read_text() for path in tmp_path.iterdir()) or done.stdout + done.stderr
    )
    assert done.stdout.count(" passed") == ranks


def test_a_run_on_two_ranks_speaks_once(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    done = spawn("run", "job.toml", "-o", "r.h5", ranks=2, cwd=tmp_path)
    assert (
        done.returncode,
        done.stdout.count("density of states"),
        done.stderr.count("DOS from"),
    ) == (0, 1, 1)
    assert cpgf_mpi.load_result(tmp_path / "r.h5").run.ranks == 2
    assert_same(cpgf_mpi.load_result(tmp_path / "r.h5"), cpgf_mpi.run(tmp_path / "job.toml"))


@pytest.mark.parametrize(
    ("option", "message"), [((), "is above 1"), (("--tme-limit", "1"), "--tme-limit")]
)
def test_bad_input_is_reported_once(tmp_path, option, message):
    (tmp_path / "job.toml").write_text(SMALL_JOB.replace("0.02", "4"))
    done = spawn("run", "job.toml", "-o", "r.h5", *option, ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stderr.count(message)) == (2, 1)


def test_a_failure_on_one_rank_ends_all(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    script = (
        "import sys, cpgf_mpi; from mpi4py import MPI; from cpgf_mpi.runner.execute.sample_loop "
        "import SampleLoop\ndef fail(*_): raise MemoryError('only here')\nif MPI.COMM_WORLD.rank "
        "== 1: SampleLoop.advance = fail\ncpgf_mpi.run(sys.argv[1], comm=MPI.COMM_WORLD)"
    )
    done = under_mpi(2, "-c", script, tmp_path / "job.toml")
    assert done.returncode != 0
    assert "rank 1 failed" in done.stderr
    assert "only here" in done.stderr


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    done = spawn(
        "run",
        "job.toml",
        "-o",
        "r.h5",
        cwd=tmp_path,
        env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"},
    )
    assert done.returncode == 2
    assert "does not match the MPI library" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_open_mpis_launcher_is_refused_before_mpich_aborts(tmp_path):
    if "MPICH" not in subprocess.getoutput(f"{sys.executable} -m mpi4py --mpi-lib-version"):
        pytest.skip("needs MPICH")
    launched = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    done = spawn("check", cwd=tmp_path, env=launched)
    assert (done.returncode, "--mpi=pmi2" in done.stderr) == (2, True)


def test_one_process_needs_no_mpi_and_no_writable_cache(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    bare = {
        "MPI4PY_LIBMPI": str(tmp_path / "absent.so"),
        "PATH": "",
        "NUMBA_CACHE_DIR": str(tmp_path / "job.toml"),
    }
    for arguments in (["--help"], ["--version"], ["run", "job.toml", "-o", "r.h5"]):
        assert spawn(*arguments, cwd=tmp_path, env=bare).returncode == 0
    launched = spawn("run", "job.toml", "-o", "r.h5", cwd=tmp_path, env=bare | {"PMI_SIZE": "2"})
    assert (launched.returncode, "finds no MPI library" in launched.stderr) == (2, True)


def test_importing_starts_nothing():
    script = (
        "import sys, cpgf_mpi; cpgf_mpi.Job, cpgf_mpi.run; print({'mpi4py.MPI', 'matplotlib'} "
        "& set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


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


@pytest.mark.quick
@given(total=st.integers(1, 10**12), parts=st.integers(1, 200))
def test_strips_cover_the_rows_evenly(total, parts):
    strips = [share(total, parts, index) for index in range(parts)]
    assert [0, *(strip.stop for strip in strips)] == [*(strip.start for strip in strips), total]
    assert max(map(len, strips)) - min(map(len, strips)) <= 1
    assert all(
        owner(total, parts, strip[0]) == owner(total, parts, strip[-1]) == index
        for index, strip in enumerate(strips)
        if strip
    )
