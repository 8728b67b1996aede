"""The DOS of seven models on one core, beside its limits, two threads, KITE and another checkout.

The paper's σ(0) is timed beside the other checkout too.
"""

import math
import os
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import constants

import cpgf_mpi
from benchmarks import common, limits

WIDTH = 1.0
"""The full width of the uniform on-site disorder, in eV."""
ENERGIES, BROADENING = np.array([-2.0, 1.5, 2.5]), 0.4
VACANCIES = {"kind": "vacancies", "concentration": common.CONCENTRATION}
ONSITE = {"kind": "onsite", "width": WIDTH}
FIELD_SITES = (8192, 4096)
_AREA = math.prod(FIELD_SITES) * 3 * math.sqrt(3) / 4 * 0.142e-9**2
FIELD = 16384 * constants.h / constants.e / _AREA
"""The field in tesla: a whole number of flux quanta. It is 77, the least that KITE allows here."""
KANE_MELE = {"lattice": "kane-mele", "parameters": {"rashba": 0.05}}


class Case(NamedTuple):
    model: dict[str, Any]
    disorder: dict[str, Any]
    moments: int
    kite_cells: tuple[int, ...]
    """The cells of KITE's lattice, which are fewer than ours only to save time."""

    def job(self, **more: Any) -> dict[str, Any]:
        table = {"energies": ENERGIES.tolist(), "broadenings": BROADENING, "moments": self.moments}
        return {"model": self.model, "disorder": self.disorder, "dos": table, **more}

    def shrunk(self) -> "Case":
        """The case on a lattice that is just large enough to have a loop generated for it."""
        key = "sites" if "sites" in self.model else "cells"
        sides = (256, 128) if len(self.model[key]) == 2 else (32, 32, 32)
        return self._replace(model=self.model | {key: sides})


CASES = {
    "graphene": Case({"sites": (10000, 10000)}, VACANCIES, 1024, (2048, 1024)),
    "honeycomb": Case(
        {"lattice": "honeycomb", "cells": (7000, 7000)}, VACANCIES, 1024, (2048, 1024)
    ),
    "on-site": Case({"sites": (8192, 4096)}, ONSITE, 512, (2048, 1024)),
    "field": Case({"sites": FIELD_SITES, "magnetic_field": FIELD}, VACANCIES, 512, (1024, 1024)),
    "cubic": Case({"lattice": "cubic", "cells": (512, 256, 256)}, ONSITE, 256, (256, 128, 128)),
    "Haldane": Case({"lattice": "haldane", "cells": (2048, 2048)}, ONSITE, 512, (1024, 512)),
    "Kane-Mele": Case({**KANE_MELE, "cells": (2048, 1024)}, ONSITE, 512, (512, 512)),
}


def job_of(name: str, cells: tuple[int, ...], **tables: Any) -> dict[str, Any]:
    """A preset with on-site disorder."""
    return {"model": {"lattice": name, "cells": cells}, "disorder": ONSITE, **tables}


def in_kite(folder: Path, job: cpgf_mpi.Job, cells: tuple[int, ...]) -> Any:
    import pybinding as pb

    from benchmarks.peers.kite import Kite, vacancies

    ours, field = job.geometry.unit_cell, job.system.field.tesla
    lattice = pb.Lattice(*ours.vectors)
    for orbital, offset in zip(ours.orbitals, ours.offsets, strict=True):
        lattice.add_one_sublattice(orbital.name, offset[: len(cells)], orbital.onsite)
    for hop in ours.hoppings:
        value = complex(*hop.value) if hop.value[1] else hop.value[0]
        lattice.add_one_hopping(hop.cell, hop.from_, hop.to, value)

    def disorder(kite: Any, lattice: Any) -> dict[str, Any]:
        keywords = {"modification": kite.Modification(magnetic_field=field)} if field else {}
        if job.disorder[0].kind == "vacancies":
            return keywords | vacancies(kite, lattice)
        onsite = kite.Disorder(lattice)
        for orbital in ours.orbitals:
            onsite.add_disorder(orbital.name, "Uniform", 0.0, WIDTH / np.sqrt(12))
        return keywords | {"disorder": onsite}

    return Kite(folder, cells, job.system.scale(), lattice, disorder, job.system.is_complex)


def _rate(result: cpgf_mpi.Result) -> float:
    job = result.job
    return job.geometry.orbitals_in_all * job.dos.moments / result.run.compute_seconds


def _first_compilation(case: Case) -> float:
    """The seconds that an empty cache adds to a small job."""
    seconds = []
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(common.ONE_THREAD, NUMBA_CACHE_DIR=cache),
    ):
        for _ in range(2):
            started = time.perf_counter()
            common.run_job(case.shrunk().job())
            seconds.append(time.perf_counter() - started)
    return seconds[0] - seconds[1]


def _checked_kite(folder: Path, case: Case, result: cpgf_mpi.Result) -> Any:
    kite = in_kite(folder, result.job, case.kite_cells)
    theirs = result.job.geometry.spin_degeneracy * kite.dos(ENERGIES, BROADENING)
    common.require_same("KITE", theirs, result.dos().value, 0.02)
    return kite


def race(case: Case, given: Any) -> dict[str, float]:
    """The best rate of each contender, and the bytes of an orbital."""
    checkouts = {"ours": None} | ({"baseline": given.baseline} if given.baseline else {})
    small = case.shrunk().job()
    interpreter = {name: common.interpreter_bytes(small, path) for name, path in checkouts.items()}
    rates: dict[str, list[float]] = {}
    found, kite = {}, None
    for _ in range(given.repeats):
        results = {name: common.run_job(case.job(), checkout=at) for name, at in checkouts.items()}
        for name, result in results.items():
            rates.setdefault(name, []).append(_rate(result))
            used = result.run.peak_bytes - interpreter[name]
            found[f"{name} bytes"] = used / result.job.geometry.orbitals_in_all
        if (os.cpu_count() or 1) > 1:
            result = common.run_job(case.job(run={"threads": 2}))
            rates.setdefault("2 threads", []).append(_rate(result))
        rates.setdefault("arithmetic", []).append(limits.arithmetic_rate(case.job()))
        rates.setdefault("memory", []).append(limits.memory_rate(results["ours"]))
        if given.kite:
            kite = kite or _checked_kite(given.kite, case, result)
            rates.setdefault("KITE", []).append(kite.dos_rate(case.moments // 4)[0])
    best = {name: max(values) for name, values in rates.items()}
    return best | found | {"compilation seconds": _first_compilation(case)}


def conductivity_seconds(case: Case, given: Any) -> dict[str, float]:
    """The best time of σ(0) on a case's lattice, here and in the other checkout."""
    table = {"energies": 0.0, "broadenings": BROADENING / 40, "moments": case.moments}
    job = {"model": case.model, "disorder": case.disorder, "conductivity": table}
    job["run"] = {"random_vectors": 1}
    turns = [
        [common.run_job(job, checkout=path).run.compute_seconds for path in (None, given.baseline)]
        for _ in range(given.repeats)
    ]
    ours, baseline = np.min(turns, axis=0).tolist()
    print(f"σ(0): {ours:.3g} s, which is {baseline / ours:.2f} times as fast as the baseline")
    return {"ours": ours, "baseline": baseline}


def _report(title: str, found: dict[str, float]) -> None:
    print(f"{title}: {found['ours'] / 1e9:.2f}e9 site-moments/s")
    for name, value in found.items():
        if name in ("arithmetic", "memory", "KITE", "baseline"):
            print(f"    {name}: {value / 1e9:.3g}e9, and ours over it {found['ours'] / value:.3g}")
        elif name == "2 threads":
            print(f"    {name}: {value / found['ours']:.2f} times one")
        elif name != "ours":
            print(f"    {name}: {value:.2f}", flush=True)


def main() -> None:
    options = common.parser(__doc__, kite=True)
    options.add_argument("--baseline", type=Path, help="another checkout of this program")
    options.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options.add_argument("--small", action="store_true", help="tiny lattices, for a quick trial")
    given = options.parse_args()
    found: dict[str, dict[str, Any]] = {}
    for title in given.cases:
        case = CASES[title].shrunk() if given.small else CASES[title]
        found[title] = race(case, given)
        _report(title, found[title])
        if title == "graphene" and given.baseline:
            found[title]["σ(0) seconds"] = conductivity_seconds(case, given)
    common.record(given.out, "lattices", found)


if __name__ == "__main__":
    main()
