"""Eigenstates beside scipy's shift-invert, and a self-consistent gap, on a million sites each."""

import json
import resource
import subprocess
import sys
import time
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common
from benchmarks.common import MPIEXEC, parser, record

_STATES, _SHIFT = 50, 1e-6
"""The levels to find, and the shift in eV that keeps scipy's matrix off the zero modes."""


def graphene(side: int) -> dict[str, Any]:
    places = (np.array([[0.1, 0.2], [0.35, 0.7], [0.6, 0.45], [0.85, 0.9]]) * side).astype(int)
    places[0, 0] += 1 - places[0].sum() % 2
    return {
        "model": {"lattice": "graphene", "sites": [side, side]},
        "disorder": {"kind": "vacancies", "positions": places.tolist()},
        "eigenstates": {"near": 0.0, "count": _STATES},
    }


def shift_invert(side: int) -> None:
    """Print scipy's levels, time and memory. It runs in a process of its own."""
    from scipy.sparse.linalg import eigsh

    h = cpgf_mpi.Job(**graphene(side)).matrices().hamiltonian.tocsc()
    started = time.perf_counter()
    levels, _ = eigsh(h, _STATES, sigma=_SHIFT, tol=1e-10)
    seconds, peak = (
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(json.dumps({"levels": levels.tolist(), "seconds": seconds, "bytes": 1024 * peak}))


def eigenstates(side: int) -> dict[str, Any]:
    result = common.run_job(graphene(side), f"{MPIEXEC} -n 2")
    levels, run = result.eigenstates(), result.run
    print(
        f"{_STATES} states: {run.compute_seconds:.0f} s, "
        f"{run.peak_bytes / 1e9:.2f} GB on each of two ranks"
    )
    command = [sys.executable, "-c", f"import benchmarks.solvers as s; s.shift_invert({side})"]
    theirs = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    distances = np.abs(np.abs(theirs["levels"])[:, None] - np.abs(levels.value)).min(axis=1)
    is_beyond = np.abs(theirs["levels"]) > np.abs(levels.value).max() + 1e-7
    apart = distances[~is_beyond].max()
    print(
        f"    shift-invert: {theirs['seconds']:.0f} s, {theirs['bytes'] / 1e9:.2f} GB; "
        f"|E| differs by {apart:.0e} eV, and it misses {is_beyond.sum()} level(s)"
    )
    return {"seconds": run.compute_seconds, "bytes a rank": run.peak_bytes, "scipy": theirs}


def gap_map(side: int) -> dict[str, Any]:
    keys = {
        "model": {"lattice": "square", "cells": [side, side], "hopping": 1.0},
        "disorder": {"kind": "onsite", "width": 1.0},
        "mean_field": {"order": "pairing", "interaction": -2.2, "fermi_energy": -1.0},
    }
    result = common.run_job(keys, f"{MPIEXEC} -n 2")
    gap, run = result.mean_field().where(order_parameter="gap"), result.run
    print(
        f"a gap of {gap.value[0]:.4f} eV: {gap.iterations[0]} iterations in "
        f"{run.compute_seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB on each of two ranks"
    )
    return {"gap": gap.value[0], "seconds": run.compute_seconds, "bytes a rank": run.peak_bytes}


def main() -> None:
    parts = {"eigenstates": eigenstates, "gap": gap_map}
    arguments = parser(__doc__)
    arguments.add_argument("--side", type=int, default=1000, help="the sites along each side")
    arguments.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    options = arguments.parse_args()
    record(options.out, "solvers", {name: parts[name](options.side) for name in options.only})


if __name__ == "__main__":
    main()
