"""Models with many hoppings on one core, beside another checkout and TBPLaS; and their set-up."""

import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common

_VECTORS = 32
_ENERGIES, _BROADENING = np.array([-2.0, 1.5, 2.5]), 0.4


def dos_job(model: dict[str, Any], moments: int, vectors: int, **more: Any) -> dict[str, Any]:
    table = {"energies": _ENERGIES.tolist(), "broadenings": _BROADENING, "moments": moments}
    return {"model": model, "dos": table, "run": {"random_vectors": vectors}, **more}


def jobs_of(given: Any) -> dict[str, dict[str, Any]]:
    bilayer = {
        "lattice": "twisted-bilayer-graphene",
        "parameters": {"angle": 13.2 if given.small else 1.05},
        "cells": [4, 4],
    }
    jobs = {
        "twisted bilayer": dos_job(bilayer, 192, _VECTORS),
        "the same in a field": dos_job(bilayer | {"magnetic_flux": 1 / 16}, 96, _VECTORS),
    }
    if given.wannier:
        lattice = {"wannier90": str(given.wannier.resolve()), "spin_degeneracy": 2}
        model = {"lattice": lattice, "cells": [400, 400, 1]}
        jobs["Wannier sheet"] = dos_job(model, 96, 1, disorder={"kind": "onsite", "width": 0.5})
    return jobs


def race(job: dict[str, Any], given: Any, with_peer: bool) -> dict[str, float]:
    """The best rate of each contender, in 1e9 site-moments a second. No building is counted."""
    checkouts = {"ours": None} | ({"baseline": given.baseline} if given.baseline else {})
    rates: dict[str, list[float]] = {name: [] for name in checkouts}
    for _ in range(given.repeats):
        for name, path in checkouts.items():
            result = common.run_job(job, checkout=path)
            work = result.job.geometry.orbitals_in_all * job["dos"]["moments"]
            rates[name].append(work * job["run"]["random_vectors"] / result.run.compute_seconds)
        if with_peer:
            from benchmarks.peers import tbplas

            outcome = tbplas.dos(given.tbplas, cpgf_mpi.Job(**job), _ENERGIES, _BROADENING)
            noise = 10 / result.job.geometry.orbitals_in_all**0.5
            common.require_same("TBPLaS", outcome.values, result.dos().value, 0.01 + noise)
            rates.setdefault("TBPLaS, for each product with H", []).append(outcome.product_rate)
            rates.setdefault("TBPLaS, at the same resolution", []).append(outcome.moment_rate)
    return {name: max(values) / 1e9 for name, values in rates.items()}


def set_up_seconds(orbitals: int) -> dict[str, float]:
    """The time from a list of hoppings to the end of a first step. They reach three cells."""
    dice, names = np.random.default_rng(0), list(map(str, range(orbitals)))
    hoppings = [
        {"from": one, "to": other, "cell": cell, "value": dice.normal() * decay}
        for cell in itertools.product(range(-3, 4), repeat=3)
        for decay in [np.exp(-1.2 * np.linalg.norm(cell))]
        for one, other in itertools.product(names, names)
        if cell > (0, 0, 0)
    ]
    lattice = {"vectors": np.eye(3).tolist(), "spin_degeneracy": 1, "hoppings": hoppings}
    lattice["orbitals"] = [{"name": name, "position": dice.random(3).tolist()} for name in names]
    started = time.perf_counter()
    cpgf_mpi.run(cpgf_mpi.Job(**dos_job({"lattice": lattice, "cells": [12] * 3}, 2, 1)), threads=1)
    return {"hoppings": len(hoppings), "seconds": time.perf_counter() - started}


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--baseline", type=Path, help="another checkout of this program")
    options.add_argument("--wannier", type=Path, help="the _hr.dat of a sheet, with its .win")
    options.add_argument("--tbplas", type=Path, help="a Python that has TBPLaS 1.6")
    options.add_argument("--small", action="store_true", help="tiny models, for a quick trial")
    given = options.parse_args()
    data: dict[str, Any] = {}
    for title, job in jobs_of(given).items():
        with_peer = bool(given.tbplas) and title == "twisted bilayer"
        data[title] = rates = race(job, given, with_peer)
        print(f"{title}, in 1e9 site-moments/s, and ours over that:")
        for name, rate in rates.items():
            print(f"  {name:32} {rate:7.3g} {rates['ours'] / rate:6.1f}", flush=True)
    data["set-up"] = [
        set_up_seconds(orbitals) for orbitals in ((2,) if given.small else (8, 12, 24))
    ]
    for row in data["set-up"]:
        print(f"{row['hoppings']} hoppings take {row['seconds']:.1f} s to their first step")
    common.record(given.out, "materials", data)


if __name__ == "__main__":
    main()
