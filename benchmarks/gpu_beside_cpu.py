"""Whole jobs on a graphics card beside the host's cores: are the values the same, and how soon?

`benchmarks.gpu` runs this. Sizes are for a `scale` of 1.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common
from benchmarks.structures import save_shaken_sheet

_TOLERANCE = 3e-5
"""The allowed difference, as a share of a curve's largest value. Single precision leaves less."""


def compare_jobs(scale: float) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = _jobs(scale, Path(folder, "structure.h5"))
        return {name: _compare(name, cpgf_mpi.Job(**job)) for name, job in jobs.items()}


def _jobs(scale: float, structure: Path) -> dict[str, dict[str, Any]]:
    def graphene(sites: float, **tables: Any) -> dict[str, Any]:
        side = 2 * max(round((sites * scale) ** 0.5 / 2), 4)
        return common.graphene((side, side), **tables)

    def table(broadening: float, **keys: Any) -> dict[str, Any]:
        """A smaller lattice also has fewer moments."""
        return {"broadenings": broadening / max(scale, 0.03) ** 0.5, **keys}

    save_shaken_sheet(max(int(4e6 * scale), 400), structure)
    window = {"energies": [-0.1, 0.0, 0.1], "window": [-0.1, 0.1]}
    return {
        "DOS of 1e8 sites": graphene(1e8, dos=table(0.04, energies=[0.0, 0.5, 2.7])),
        "σ(0) of 1e8 sites": graphene(1e8, conductivity=table(0.04, energies=0.0)),
        "products, full spectrum": graphene(
            1e6, conductivity=table(0.06, energies=[0.0, 1.0], method="full-spectrum")
        ),
        "a window": graphene(2e6, conductivity=table(0.02, **window)),
        "a structure": {
            "model": {"structure": str(structure)},
            "dos": table(0.02, energies=[0.0, 1.0]),
        },
    }


def _compare(name: str, job: cpgf_mpi.Job) -> dict[str, float]:
    """The first run on the card compiles, and so is not timed."""
    on_cpu = cpgf_mpi.run(job, device="cpu", threads=os.cpu_count())
    on_card = [cpgf_mpi.run(job, device="gpu") for _ in range(2)][-1]
    (table,) = job.quantities
    expected, found = on_cpu.curve(table).value, on_card.curve(table).value
    difference = float(np.abs(found - expected).max() / np.abs(expected).max())
    seconds, cpu_seconds = on_card.run.compute_seconds, on_cpu.run.compute_seconds
    print(
        f"{name:28} {seconds:.3g} s, {cpu_seconds / seconds:.3g} × {on_cpu.run.threads} core(s), "
        f"from which it differs by {difference:.1e}",
        flush=True,
    )
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "difference": difference}


def require_agreement(compared: dict[str, dict[str, float]]) -> None:
    if wrong := [name for name, one in compared.items() if not one["difference"] <= _TOLERANCE]:
        raise SystemExit(f"the card and the CPU disagree on: {', '.join(wrong)}")
