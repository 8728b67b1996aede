"""What batches gain on small lattices, and how long a tiny job takes from start to exit."""

import compileall
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import cpgf_mpi
from benchmarks import common

DOS = {"energies": 0, "broadenings": 0.01, "moments": 4096}
ONSITE = {"kind": "onsite", "width": 1.0}
JOBS = {
    "graphene, 32 × 32 sites": common.graphene((32, 32), run={"realisations": 64}, dos=DOS),
    "graphene, 128 × 128 sites": common.graphene((128, 128), run={"realisations": 64}, dos=DOS),
    "a strip 8 sites wide": {
        "model": {"lattice": "square", "cells": (8, 1000), "boundaries": ("open", "periodic")},
        "disorder": ONSITE,
        "run": {"realisations": 64},
        "dos": DOS,
    },
    "an exact trace, 16 × 16 sites": {
        "model": {"lattice": "square", "cells": (16, 16)},
        "disorder": ONSITE,
        "run": {"trace": "exact"},
        "dos": DOS,
    },
}
TINY_JOB = "[model]\nsites = [20, 20]\n[dos]\nenergies = [0.0]\nbroadenings = [0.5]\n"


def seconds_of(job: dict[str, Any]) -> float:
    started = time.perf_counter()
    cpgf_mpi.run(cpgf_mpi.Job(**job), threads=1)
    return time.perf_counter() - started


def seconds_unbatched(job: dict[str, Any]) -> float:
    with mock.patch("cpgf_mpi.runner.layout.choice.in_batches", lambda layout, is_resumed: layout):
        return seconds_of(job)


def start_up_seconds(folder: Path) -> float:
    """The seconds that `cpgf run` takes for a tiny job, from start to exit."""
    (folder / "job.toml").write_text(TINY_JOB)
    command = [sys.executable, "-m", "cpgf_mpi", "run", "job.toml", "-o", "out.h5", "--overwrite"]
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    given = common.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)  # these lattices are too small, on purpose
    found: dict[str, Any] = {}
    for title, job in JOBS.items():
        turns = [(seconds_of(job), seconds_unbatched(job)) for _ in range(1 + given.repeats)]
        batched, alone = map(min, zip(*turns, strict=True))
        found[title] = {"batched": batched, "one at a time": alone}
        print(f"{title}: {batched:.3f} s, against {alone:.3f} s; ratio {alone / batched:.1f}")
    compileall.compile_dir(Path(cpgf_mpi.__file__).parent, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        found["start-up"] = min(start_up_seconds(Path(folder)) for _ in range(3 * given.repeats))
    print(f"a tiny job, with a warm cache: {found['start-up']:.2f} s")
    common.record(given.out, "small_jobs", found)


if __name__ == "__main__":
    main()
