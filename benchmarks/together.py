"""The time of one job for several components, temperatures and swept values, and of a job each."""

import itertools
import time
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common

COMPONENTS = ["xx", "xy"]
TEMPERATURES = [0, 300]
WIDTHS = [0.5, 1.0]
MASSES = [0.0, 0.4]


def job(cells: int, width: float, mass: float, **conditions: Any) -> cpgf_mpi.Job:
    return cpgf_mpi.Job(
        model={"lattice": "haldane", "cells": [cells, cells], "parameters": {"mass": mass}},
        disorder={"kind": "onsite", "width": width},
        conductivity={
            "energies": [0.0, 0.5],
            "broadenings": [0.2],
            "method": "full-spectrum",
            **conditions,
        },
    )


def together(cells: int) -> list[float]:
    sweeps = [
        {"key": "disorder.width", "values": WIDTHS},
        {"key": "model.parameters.mass", "values": MASSES},
    ]
    one = job(cells, WIDTHS[0], MASSES[0], component=COMPONENTS, temperature=TEMPERATURES)
    return list(cpgf_mpi.run(one.replaced(sweep=sweeps)).curve("conductivity").value)


def apart(cells: int) -> list[float]:
    values: list[float] = []
    for width, mass, component, temperature in itertools.product(
        WIDTHS, MASSES, COMPONENTS, TEMPERATURES
    ):
        one = job(cells, width, mass, component=component, temperature=temperature)
        values += list(cpgf_mpi.run(one).conductivity().value)
    return values


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cells", type=int, default=96, help="along each side")
    options = parser.parse_args()

    together(8)  # loads the compiled loops
    seconds = {"together": np.inf, "apart": np.inf}
    values = {}
    for _ in range(options.repeats):
        for way in (together, apart):
            started = time.perf_counter()
            values[way.__name__] = way(options.cells)
            seconds[way.__name__] = min(seconds[way.__name__], time.perf_counter() - started)

    difference = float(np.abs(np.subtract(values["together"], values["apart"])).max())
    print(f"one job takes {seconds['together']:.3g} s, and separate jobs {seconds['apart']:.3g} s")
    print(f"their values differ by up to {difference:.1g} e²/h")
    common.record(options.out, "together", {"seconds": seconds, "difference": difference})


if __name__ == "__main__":
    main()
