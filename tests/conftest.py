import os
from pathlib import Path

import pytest
from hypothesis import settings
from support import SMALL_JOB

from cpgf_mpi.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def cpgf(capsys, tmp_path, monkeypatch):
    """The command line, run in this process in an empty folder with `job.toml`. Gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(SMALL_JOB)

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


def pytest_ignore_collect(collection_path, config):
    """The tests that need several ranks are started by test_ranks.py."""
    return True if collection_path.name == "on_ranks" and not config.getoption("--only-mpi") else None


def pytest_runtest_logreport(report):
    """A rank that fails would leave the others waiting in a collective, so it ends them all."""
    if report.failed and (folder := os.environ.get("CPGF_TEST_FAILURES")):
        from mpi4py import MPI

        Path(folder, f"rank{MPI.COMM_WORLD.rank}.txt").write_text(f"{report.nodeid}\n{report.longreprtext}")
        MPI.COMM_WORLD.Abort(1)
