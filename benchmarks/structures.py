"""The DOS of a Structure beside pybinding's on the same matrix, and its cost against its size."""

import argparse
import math
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import cpgf_mpi
from benchmarks import common

_MOMENTS, _VECTORS = 400, 32


def dos_job(path: Path, moments: int, **run: Any) -> dict[str, Any]:
    table = {"energies": [0.0], "broadenings": [1.0], "moments": moments}
    return {"model": {"structure": str(path)}, "dos": table, "run": run}


def against_pybinding(name: str, path: Path, options: argparse.Namespace) -> dict[str, float]:
    """The best rate of each contender, in 1e9 site-moments a second. No building is counted."""
    from benchmarks.peers import pybinding_structures as peer
    from benchmarks.peers.pybinding import BATCH

    model = peer.MODELS[name](int(options.sites))
    structure = peer.as_structure(model)
    structure.save(path)
    scale = cpgf_mpi.Job(**dos_job(path, 1)).system.scale()
    solver, sites = peer.Solver(model, scale), structure.geometry.orbitals_in_all

    energies = scale.centre + scale.bound * np.array([0.1, 0.3])
    theirs, moments, _ = solver.dos(energies, 0.05 * scale.bound, BATCH)
    ours = common.run_job(dos_job(path, moments, random_vectors=BATCH))
    curve = ours.dos(energies=energies, kernel="jackson")
    common.require_same("pybinding", theirs, curve.value, 0.02 + 10 / math.sqrt(sites))

    rates: dict[str, float] = {}

    def note(contender: str, moments: int, seconds: float) -> None:
        rates[contender] = max(rates.get(contender, 0), sites * moments / seconds / 1e9)

    for _ in range(options.repeats):
        for vectors in (1, _VECTORS):
            resolution = math.pi * scale.bound / _MOMENTS
            _, moments, seconds = solver.dos(energies, resolution, vectors)
            note(f"pybinding, {vectors} vector(s)", vectors * moments, seconds)
        for contender, vectors, launcher in (
            ("one vector", 1, ""),
            (f"{_VECTORS} vectors", _VECTORS, ""),
            ("those on two ranks", _VECTORS, options.launcher),
        ):
            run = common.run_job(dos_job(path, moments, random_vectors=vectors), launcher).run
            note(contender, vectors * moments, run.compute_seconds)
    fastest = max(rate for contender, rate in rates.items() if contender.startswith("pybinding"))
    print(f"{name}, {sites} sites, in 1e9 site-moments/s and over pybinding's best:")
    for contender, rate in rates.items():
        print(f"  {contender:24} {rate:6.2f} {rate / fastest:6.2f}", flush=True)
    return rates


def save_shaken_sheet(sites: int, path: Path) -> dict[str, float]:
    """Save a periodic square lattice with random positions and hoppings. Returns what that took."""
    side, dice = math.isqrt(sites), np.random.default_rng(1)
    index = np.arange(side * side, dtype=np.int32).reshape(side, side)
    start = np.tile(index.ravel(), 2)
    end = np.hstack([np.roll(index, 1, axis).ravel() for axis in (0, 1)])
    hamiltonian = sparse.csr_array((dice.uniform(-1.2, -0.8, len(start)), (start, end)))
    hamiltonian += hamiltonian.T
    positions = np.indices((side, side)).reshape(2, -1).T + dice.uniform(0, 0.5, (index.size, 2))
    del index, start, end

    started = time.perf_counter()
    structure = cpgf_mpi.Structure(
        hamiltonian=hamiltonian, positions=positions, vectors=side * np.eye(2), spin_degeneracy=2
    )
    structure.save(path)
    return {
        "bonds": hamiltonian.nnz / 2,
        "making, ns": 1e9 * (time.perf_counter() - started),
        "making, bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "file, bytes": path.stat().st_size,
    }


def in_new_process(sites: int, path: Path) -> dict[str, float]:
    """Run `save_shaken_sheet` in a new process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(save_shaken_sheet, sites, path).result()


def against_size(path: Path, options: argparse.Namespace) -> dict[str, dict[str, float]]:
    """The cost of each bond, beyond the memory of an interpreter."""
    idle_maker = in_new_process(100, path)["making, bytes"]
    idle_runner = common.interpreter_bytes(dos_job(path, 2))
    table = {}
    for sites in options.sizes:
        costs = in_new_process(int(sites), path)
        bonds = costs.pop("bonds")
        runs = [
            common.run_job(dos_job(path, _MOMENTS, random_vectors=1)).run
            for _ in range(options.repeats)
        ]
        costs["making, bytes"] -= idle_maker
        costs["loading, ns"] = 1e9 * min(run.build_seconds for run in runs)
        costs["a moment, ns"] = 1e9 * min(run.compute_seconds for run in runs) / _MOMENTS
        costs["running, bytes"] = runs[-1].peak_bytes - idle_runner
        table[f"{sites:g}"] = row = {name: cost / bonds for name, cost in costs.items()}
        shown = "; ".join(f"{name} {cost:.3g}" for name, cost in row.items())
        print(f"{sites:g} sites, for each bond: {shown}", flush=True)
    return table


def silicon_from_atoms(atoms: int) -> dict[str, float]:
    """The time and memory in which `slater_koster` makes shaken silicon, with s and p orbitals."""
    import ase.build

    solid = ase.build.bulk("Si", cubic=True).repeat(round((atoms / 8) ** (1 / 3)))
    solid.rattle(0.05)
    sizes = {"sss": -2.0, "sps": 2.5, "pps": 4.5, "ppp": -1.1}
    integrals = {key: lambda d, size=size: size * (0.235 / d) ** 2 for key, size in sizes.items()}
    started = time.perf_counter()
    cpgf_mpi.slater_koster(
        solid, {"Si": {"s": -4.2, "p": 1.7}}, {("Si", "Si"): integrals}, 0.28, spin_degeneracy=2
    )
    seconds, peak = (
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(f"{len(solid)} atoms of silicon take {seconds:.1f} s and {peak * 1024e-9:.1f} GB")
    return {"atoms": len(solid), "seconds": seconds, "bytes": 1024 * peak}


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--sites", type=float, default=1e6, help="beside pybinding; 0 for none")
    arguments.add_argument("--sizes", type=float, nargs="*", default=[1e6, 1e7], help="in sites")
    arguments.add_argument("--atoms", type=float, default=0, help="for slater_koster, as 1e6")
    arguments.add_argument("--launcher", default="mpirun -n 2", help="what starts two ranks")
    options = arguments.parse_args()
    data: dict[str, Any] = {}
    with tempfile.TemporaryDirectory(dir=".") as folder:
        path = Path(folder, "sample.h5").absolute()
        # First, since a new process starts with its parent's peak of memory.
        if options.sizes:
            data["for each bond"] = against_size(path, options)
        if options.atoms:
            data["from atoms"] = silicon_from_atoms(int(options.atoms))
        if options.sites:
            from benchmarks.peers.pybinding_structures import MODELS

            data["rates"] = {name: against_pybinding(name, path, options) for name in MODELS}
    common.record(options.out, "structures", data)


if __name__ == "__main__":
    main()
