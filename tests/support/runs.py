"""Small jobs, and ways to run the program."""

import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import cpgf_mpi
from cpgf_mpi.estimates.error_bars import student_factor
from cpgf_mpi.runner.execute.clock import Clock, Instruction

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
STAND_IN = TESTS / "stand_in"
STORED = TESTS / "stored"
MPIEXEC = Path(sys.executable).with_name("mpiexec")
MPIEXEC = MPIEXEC if MPIEXEC.exists() else "mpiexec"
ENVIRONMENT = {
    **os.environ,
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
EXACT = {"trace": "exact", "precision": "double"}

SMALL_JOB = """\
[model]
lattice = "graphene"
sites = [26, 14]

[[disorder]]
kind = "vacancies"
concentration = 0.02

[run]
seed = 3
random_vectors = 2

[dos]
energies = [0.0, 1.0]
broadenings = [0.8]

[conductivity]
energies = [0.5]
broadenings = [0.8]
method = "single-energy"
"""
LONG_JOB = SMALL_JOB.replace("[26, 14]", "[1000, 1000]").replace(
    "[dos]", "[dos]\nmoments = 2_000_000"
)
"""Takes minutes, so a test always meets it running."""

METHODS = {
    "symmetric": {"estimator": "symmetric"},
    "product": {"estimator": "product"},
    "full-spectrum": {"method": "full-spectrum"},
}


def make_job(sites=(26, 14), *, model=(), disorder=None, run=(), dos=(), conductivity=(), **more):
    """A small job with both tables.

    Each argument adds to its table, and None leaves a table out.
    """
    grid = {"energies": [0.0, 0.7], "broadenings": [0.8]}
    return cpgf_mpi.Job(
        model={"sites": sites, **dict(model)},
        disorder={"concentration": 0.08} if disorder is None else disorder,
        run={"seed": 5, **dict(run)},
        dos=None if dos is None else grid | dict(dos),
        conductivity=None if conductivity is None else grid | dict(conductivity),
        **more,
    )


def numbers(result):
    """Every value and error of a result."""
    curves = [case.curve(table) for case in result.cases for table in case.measurements]
    return np.concatenate(
        [part for curve in curves for part in (curve.value, curve.error) if part is not None]
    )


def standard_errors(curve):
    """Its error bars without Student's factor, as releases up to 0.2.0 gave them."""
    samples = re.search(r"from (\d+) ", curve.error_note)
    return curve.error / (student_factor(int(samples[1]) - 1) if samples else 1)


def assert_same(result, expected):
    """Equal to rounding."""
    tolerance = 1e-11 if expected.job.run.precision == "double" else 3e-5
    np.testing.assert_allclose(
        numbers(result), numbers(expected), rtol=0, atol=tolerance * abs(numbers(expected)).max()
    )


@contextlib.contextmanager
def stopping_after(passes):
    """Make each round one pass, and stop the run after so many."""
    count = itertools.count(1)

    def instruction(*_):
        return (
            Instruction(save=True, stop="by the test") if next(count) >= passes else Instruction()
        )

    with mock.patch.object(Clock, "instruction", instruction):
        yield


def stop_early(job, output, passes, **options):
    with stopping_after(passes), pytest.raises(cpgf_mpi.StoppedEarly):
        cpgf_mpi.run(job, output, **options)


def command(*arguments, ranks=None):
    launcher = [MPIEXEC, "-n", ranks] if ranks else []
    return [str(word) for word in (*launcher, sys.executable, "-m", "cpgf_mpi", *arguments)]


def spawn(*arguments, ranks=None, env=(), **options):
    """Run the program in processes of its own."""
    environment = ENVIRONMENT | dict(env)
    return subprocess.run(
        command(*arguments, ranks=ranks),
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
        **options,
    )


def contents(folder):
    """Every file under a folder, to show that nothing was touched."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def shown(cpgf, *arguments):
    status, out, err = cpgf("show", *arguments, "--format", "json")
    assert status == 0, err
    return json.loads(out)


def in_python(code, folder):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
