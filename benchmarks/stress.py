"""Kills runs with SIGKILL at random moments, resumes them on other rank counts, and checks every
result.

Checkpoints are saved almost without pause, so many of the kills land in a save.
"""

import argparse
import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import cpgf_mpi
from benchmarks import common

JOB = """
model = {{ lattice = "graphene", sites = [{side}, {side}] }}
disorder = [{{ kind = "vacancies", concentration = 0.02 }}]
run = {{ seed = 1, precision = "double", realisations = 3 }}
dos = {{ energies = [0.0, 0.5], broadenings = [{eta}] }}
conductivity = {{ energies = [0.0, 0.5], broadenings = [{eta}], {method} }}
"""
JOBS = [
    JOB.format(side=400, eta=0.1, method='estimator = "symmetric"'),
    JOB.format(side=300, eta=0.15, method='estimator = "product"'),
    JOB.format(side=100, eta=0.3, method='method = "full-spectrum"'),
]
KILLS_A_RESULT = 12
"""The most kills for one result, so that a job which advances slowly does not take them all."""


def values(result: cpgf_mpi.Result) -> np.ndarray:
    return np.ravel([(curve.value, curve.error) for curve in (result.dos(), result.conductivity())])


def attempt(folder: Path, ranks: int, delay: float | None) -> bool:
    """Run, and kill every process `delay` seconds after the first checkpoint.

    Says whether the run was killed.
    """
    launcher = [common.MPIEXEC, "-n", str(ranks)]
    command = [
        *launcher,
        sys.executable,
        "-m",
        "cpgf_mpi",
        "run",
        "job.toml",
        "-o",
        "r.h5",
        "--checkpoint-every",
        "0.02",
    ]
    with (
        (folder / "log").open("w") as log,
        psutil.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        started = time.time()
        while delay is not None and process.poll() is None and not _saved_since(folder, started):
            time.sleep(0.01)
        with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            if process.wait(delay) != 0:
                raise SystemExit((folder / "log").read_text())
            return False
        family = [*process.children(recursive=True), process]
        for member in reversed(family):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    while any(_is_alive(member) for member in family):
        time.sleep(0.01)
    return True


def _saved_since(folder: Path, moment: float) -> bool:
    with contextlib.suppress(FileNotFoundError):
        return (folder / "r.h5.checkpoint/state.h5").stat().st_mtime > moment
    return False


def _is_alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--kills", type=int, default=100)
    options.add_argument("--seed", type=int, default=1)
    given = options.parse_args()
    dice, kills, in_saves, results, worst = random.Random(given.seed), 0, 0, 0, 0.0
    while kills < given.kills:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "job.toml").write_text(JOBS[results % len(JOBS)])
            enough = min(kills + KILLS_A_RESULT, given.kills)
            while attempt(
                folder, dice.choice([1, 2, 3]), dice.uniform(0, 0.4) if kills < enough else None
            ):
                kills += 1
                in_saves += any(folder.rglob(".*.tmp"))
            unbroken = cpgf_mpi.run(folder / "job.toml")
            assert unbroken is not None
            difference = np.abs(
                values(cpgf_mpi.load_result(folder / "r.h5")) - values(unbroken)
            ).max()
        results, worst = results + 1, max(worst, difference)
        print(
            f"{kills} kills, {in_saves} of them in a save; {results} results, differing by at "
            f"most {worst:.1e}",
            flush=True,
        )
        if not difference < 1e-11:
            raise SystemExit("that is more than rounding")


if __name__ == "__main__":
    main()
