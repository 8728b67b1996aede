import gc
import os
import shutil
import sys
import time
from pathlib import Path

import pytest
from hypothesis import settings
from support.runs import ROOT, SMALL_JOB, STAND_IN

from cpgf_mpi.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--card", action="store_true", help="run the GPU tests on a real card, not on the stand-in"
    )
    parser.addoption(
        "--no-pool", action="store_true", help="allocate each array alone, for a memory checker"
    )
    parser.addoption(
        "--installation", help="a virtual environment whose installed program runs the tutorial"
    )


def pytest_configure(config):
    gc.set_threshold(100_000)  # the tests keep many objects, which a collection has to visit
    if not config.getoption("--card"):
        sys.path.insert(0, str(STAND_IN))
    # CuPy's pool would hide an overrun from one array into the next.
    elif config.getoption("--no-pool"):
        import cupy

        cupy.cuda.set_allocator(None)


def pytest_runtest_setup(item):
    on_card = item.config.getoption("--card")
    if item.get_closest_marker("stand_in") and on_card:
        pytest.skip("needs the stand-in for a card")
    needs_compiler = item.get_closest_marker("gpu") or item.get_closest_marker("stand_in")
    if needs_compiler and not on_card and not shutil.which("c++"):
        pytest.skip("the stand-in for a card needs a C++ compiler")


@pytest.fixture
def gpu_environment(request):
    """What another process needs to find the same CuPy as this one."""
    return (
        {}
        if request.config.getoption("--card")
        else {"PYTHONPATH": f"{STAND_IN}{os.pathsep}{ROOT}"}
    )


@pytest.fixture
def cpgf(capsys, tmp_path, monkeypatch):
    """The command line, run in this process in an empty folder with `job.toml`.

    Gives (status, stdout, stderr).
    """
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(SMALL_JOB)

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


def is_on_ranks(config):
    """Whether pytest-mpi runs the tests. A bare GPU node lacks that plugin, and so its option."""
    return config.getoption("--only-mpi", default=False)


def pytest_ignore_collect(collection_path, config):
    """The tests that need several ranks are started by parallel/test_ranks.py."""
    return True if collection_path.name == "mpi" and not is_on_ranks(config) else None


@pytest.fixture(autouse=True)
def _ranks_wait_asleep(request):
    """While rank 0 checks a result, the others would spin in the next test's first collective."""
    yield
    if is_on_ranks(request.config):
        from mpi4py import MPI

        barrier = MPI.COMM_WORLD.Ibarrier()
        while not barrier.Test():
            time.sleep(0.005)


def pytest_runtest_logreport(report):
    """A rank that fails would leave the others waiting in a collective, so it ends them all."""
    if report.failed and (folder := os.environ.get("CPGF_TEST_FAILURES")):
        from mpi4py import MPI

        Path(folder, f"rank{MPI.COMM_WORLD.rank}.txt").write_text(
            f"{report.nodeid}\n{report.longreprtext}"
        )
        MPI.COMM_WORLD.Abort(1)
