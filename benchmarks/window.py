"""A window of the spectrum on one core, beside the whole spectrum and beside KITE.

Beside the whole spectrum, a time is that of one sample and its curve. Beside KITE it is that of the
moments alone, with the start-up and the building of the lattice taken off for both programs.
"""

import functools
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import cpgf_mpi
from benchmarks import common
from benchmarks.lattices import in_kite, job_of
from cpgf_mpi.base.arrays import Floats

CURVE = {
    "energies": {"start": -0.3, "stop": 0.3, "count": 121},
    "broadenings": 0.0165,
    "moments": 4096,
    "method": "full-spectrum",
}
PLATEAU = {"energies": {"start": -0.2, "stop": 0.2, "count": 21}, "component": "xy"}
HALL_BROADENINGS = {512: 0.06, 1024: 0.03}
"""The broadening for each number of moments. As in `CURVE`, it is about the least they resolve."""
HALL_CELLS = (256, 256)
LARGEST_DIFFERENCE = 0.003


class Timed(NamedTuple):
    seconds: float
    values: Floats
    result: cpgf_mpi.Result


def timed(job: dict[str, Any]) -> Timed:
    result = common.run_job(job)
    started = time.perf_counter()
    with threadpool_limits(1):
        values = result.curve("conductivity").value
    evaluation = time.perf_counter() - started
    return Timed(result.run.compute_seconds + result.run.build_seconds + evaluation, values, result)


def in_window(job: dict[str, Any]) -> dict[str, Any]:
    table = job["conductivity"]
    window = [table["energies"]["start"], table["energies"]["stop"]]
    return job | {"conductivity": table | {"window": window}}


def beside_whole(title: str, job: dict[str, Any], repeats: int) -> tuple[dict[str, Any], Timed]:
    """The figures, and the window's best run. Both take the same sample."""
    for compiling in (job | {"conductivity": job["conductivity"] | {"moments": 4}}, in_window(job)):
        timed(compiling)
    pairs = [(timed(job), timed(in_window(job))) for _ in range(repeats)]
    whole, window = (min(runs, key=lambda run: run.seconds) for runs in zip(*pairs, strict=True))
    difference = np.abs(window.values - whole.values).max() / np.abs(whole.values).max()
    if not difference <= LARGEST_DIFFERENCE:
        raise SystemExit(f"{title}: the window's curve is off by {difference:.2%} of the largest")
    peaks = whole.result.run.peak_bytes, window.result.run.peak_bytes
    print(
        f"{title}, {window.result.job.geometry.orbitals_in_all} sites, "
        f"{window.result.case.measurements['conductivity'].estimator.describe()}:\n"
        f"  whole spectrum {whole.seconds:.2f} s and {peaks[0] / 1e6:.0f} MB; "
        f"window {window.seconds:.2f} s and {peaks[1] / 1e6:.0f} MB; "
        f"ratio {whole.seconds / window.seconds:.1f}; "
        f"the curves differ by {100 * difference:.2g}% of the largest value",
        flush=True,
    )
    figures = {
        "whole_seconds": [pair[0].seconds for pair in pairs],
        "window_seconds": [pair[1].seconds for pair in pairs],
        "window_compute_seconds": [pair[1].result.run.compute_seconds for pair in pairs],
        "whole_bytes": peaks[0],
        "window_bytes": peaks[1],
        "difference": float(difference),
    }
    return figures, window


def kite_seconds(folder: Path, ours: Timed, moments: int) -> float:
    """The seconds of KITE's Hall moments on another sample, once they give our plateau."""
    job = ours.result.job
    kite = in_kite(folder, job, HALL_CELLS)
    outcome = kite.run(
        "conductivity_dc", "Gammaxy", direction="xy", num_points=10, num_moments=moments
    )
    matrix = outcome.data.imag * kite.scale.bound**2 * kite.sites
    curve = ours.result.curve("conductivity")
    hall = common.hall_sum(matrix, kite.scale, curve.energy, curve.broadening[0])
    sigma = hall / job.geometry.volume
    common.require_same("KITE's |σ_xy|", abs(sigma), abs(ours.values), 0.1)
    return float(outcome.seconds - kite.dos_moments(2).seconds)


def hall_race(moments: int, given: Any) -> dict[str, Any]:
    table = PLATEAU | {"moments": moments, "broadenings": HALL_BROADENINGS[moments]}
    job = job_of("haldane", HALL_CELLS, conductivity=table)
    figures, ours = beside_whole("σ_xy of the Haldane model", job, given.repeats)
    if given.kite:
        theirs = [kite_seconds(given.kite, ours, moments) for _ in range(given.repeats)]
        computing = min(figures["window_compute_seconds"])
        print(
            f"  moments alone: KITE {min(theirs):.2f} s; window {computing:.2f} s; "
            f"ratio {min(theirs) / computing:.1f}",
            flush=True,
        )
        figures["kite_seconds"] = theirs
    return figures


def curve_race(given: Any) -> dict[str, Any]:
    job = common.graphene((given.sites, given.sites), conductivity=CURVE)
    return beside_whole("σ_xx of graphene", job, given.repeats)[0]


def main() -> None:
    races = {"curve": curve_race}
    races |= {f"hall-{count}": functools.partial(hall_race, count) for count in HALL_BROADENINGS}
    options = common.parser(__doc__, kite=True)
    options.add_argument("--sites", type=int, default=512, help="along each side of graphene")
    options.add_argument("--only", nargs="+", choices=races, default=list(races), help="the races")
    options.set_defaults(repeats=1)
    given = options.parse_args()
    common.record(given.out, "window", {name: races[name](given) for name in given.only})


if __name__ == "__main__":
    main()
