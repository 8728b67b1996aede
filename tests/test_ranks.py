"""The program under mpiexec."""

import subprocess
import sys

import pytest
from support import ENVIRONMENT, MPIEXEC, ROOT, SMALL_JOB, assert_same, spawn

import cpgf_mpi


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
        *("-m", "pytest", "--only-mpi", "-q", *plugins, "tests/on_ranks"),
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
