"""The time for a conductance curve of 100 energies to 1%, beside Kwant; and a very large device."""

import json
import logging
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks.common import MPIEXEC, ONE_THREAD, parser, record, require_same, run_job

BLOCKS = {
    "400 × 400": ([400, 400], 0.1, (-3.0, -0.5)),
    "25 × 25 × 25": ([25, 25, 25], 0.4, (-4.0, -0.5)),
}
"""The cells, the width of the on-site disorder, and the range of energies of each sample."""
_ENERGIES, _ENERGIES_OF_KWANT = 100, 5
_VECTORS = 4
"""Enough for 1% in these samples. The default allows for more scattering, and takes 10 to 12."""


def block(cells: list[int], width: float, **conductance: Any) -> dict[str, Any]:
    """A block with hopping 1, weak disorder, and a lead at each end of x."""
    lattice = "square" if len(cells) == 2 else "cubic"
    across = [0] * (len(cells) - 1)
    return {
        "model": {"lattice": lattice, "cells": cells, "boundaries": "open", "hopping": 1.0},
        "disorder": {"kind": "onsite", "width": width},
        "leads": [{"name": str(way), "direction": [way, *across]} for way in (-1, 1)],
        "conductance": {"tolerance": 0.01, **conductance},
    }


def timed_curve(keys: dict[str, Any]) -> tuple[float, cpgf_mpi.Curve]:
    """The seconds from a job's keys to its curve."""
    started = time.perf_counter()
    curve = cpgf_mpi.run(cpgf_mpi.Job(**keys), threads=1).conductance().where(to="1")
    return time.perf_counter() - started, curve


def by_kwant(python: Path, keys: dict[str, Any], energies: Any) -> dict[str, Any]:
    onsite = cpgf_mpi.Job(**keys).matrices().hamiltonian.diagonal()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "block.npz")
        np.savez(path, onsite=onsite.reshape(keys["model"]["cells"], order="F"), energies=energies)
        command = [python, Path(__file__).parent / "peers" / "kwant_block.py", path]
        done = subprocess.run(command, env=ONE_THREAD, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(json.loads(done.stdout))


def race(name: str, python: Path | None, repeats: int) -> dict[str, Any]:
    cells, width, ends = BLOCKS[name]
    keys = block(cells, width, energies=np.linspace(*ends, _ENERGIES).tolist())
    keys["run"] = {"realisations": 1, "random_vectors": _VECTORS}
    seconds, curve = min((timed_curve(keys) for _ in range(repeats)), key=lambda pair: pair[0])
    assert curve.error is not None and curve.truncation is not None  # noqa: PT018
    errors = np.hypot(curve.error, curve.truncation) / curve.value
    print(
        f"{name}: {seconds:.2f} s, with noise and truncation of {np.mean(errors**2) ** 0.5:.2%} "
        f"(root mean square) and at most {errors.max():.2%}"
    )
    found = {"seconds": seconds, "relative errors": errors.tolist()}
    if python:
        some = curve.at(np.linspace(0, _ENERGIES - 1, _ENERGIES_OF_KWANT).astype(int))
        theirs = by_kwant(python, keys, some.energy)
        require_same("Kwant", 2 * np.array(theirs["transmissions"]), some.value, 0.02)
        whole = _ENERGIES * np.mean(theirs["seconds"])
        print(
            f"    Kwant {theirs['version']}: {whole:.0f} s in {theirs['bytes'] / 1e6:.0f} MB, "
            f"which is {whole / seconds:.0f} times as long"
        )
        found["kwant"] = theirs
    return found


def large_device(sites: float) -> dict[str, Any]:
    """A square device on two ranks that share it, with two random vectors."""
    side = round(sites**0.5)
    keys = block([side, side], 0.03, energies=np.linspace(-3, -0.5, _ENERGIES).tolist())
    result = run_job(
        keys | {"run": {"random_vectors": 2, "realisations": 1, "groups": 1}}, f"{MPIEXEC} -n 2"
    )
    curve, run = result.conductance(), result.run
    channels = 2 * (side + 1) * np.arccos(np.abs(curve.energy) / 2 - 1) / np.pi
    print(
        f"{side}² sites: {run.compute_seconds:.0f} s for {curve.moments[0]} steps a vector, "
        f"with at most {run.peak_bytes / 1e9:.2f} GB on a rank; "
        f"{np.mean(curve.value / channels):.1%} passes"
    )
    return {"seconds": run.compute_seconds, "bytes a rank": run.peak_bytes}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--kwant", type=Path, help="a Python that has Kwant with MUMPS")
    arguments.add_argument("--sites", type=float, default=0, help="instead, a device of this size")
    options = arguments.parse_args()
    logging.getLogger("cpgf_mpi").setLevel(logging.ERROR)
    if options.sites:
        record(options.out, "large-device", large_device(options.sites))
        return
    record(
        options.out, "devices", {one: race(one, options.kwant, options.repeats) for one in BLOCKS}
    )


if __name__ == "__main__":
    main()
