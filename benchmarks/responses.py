"""The spin Hall conductivity and the spectral function on one core, beside KITE's second version.

Both programs have the same lattice, spectral bound and moments, and their moments go through the
same formula. Their samples need not be equally noisy. So the time to a given error is that of one
sample, times the variance of a sample averaged over the whole curve.

KITE draws new disorder for each of the two orbitals of a spectral function, which can halve its
variance. That is counted in its favour.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cpgf_mpi
from benchmarks import common
from benchmarks.peers.kite2 import Kite2
from cpgf_mpi.base.arrays import Floats

WIDTH = 1.0
"""The full width of the uniform on-site disorder, in eV."""
BROADENING = 0.15
"""The broadening in eV, which the default moments resolve."""
MOMENTA = np.array([[0.125, 0.0], [0.25, 0.25], [0.625, 0.3125]])
"""The momenta, in reciprocal lattice vectors. A torus of a multiple of 16 cells allows them."""

Sample = tuple[Floats, float]
"""A curve from one realisation of the disorder, and the seconds that its moments took."""


@dataclass
class Tally:
    """The samples of one program."""

    curves: list[Floats] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def add(self, sample: Sample) -> None:
        curve, seconds = sample
        self.curves.append(np.ravel(curve))
        self.seconds.append(seconds)

    @property
    def mean(self) -> Floats:
        return np.mean(self.curves, axis=0)

    @property
    def variance(self) -> float:
        return mean_variance(np.array(self.curves))

    @property
    def variance_spread(self) -> float:
        """The relative standard error of `variance`, by the jackknife."""
        count = len(self.curves)
        others = [mean_variance(np.delete(self.curves, one, axis=0)) for one in range(count)]
        return float(np.sqrt(count - 1) * np.std(others) / self.variance)

    def summary(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "variance": self.variance, "mean": self.mean.tolist()}


def mean_variance(curves: Floats) -> float:
    return float(curves.var(axis=0, ddof=1).mean())


def spin_hall_job(given: Any, seed: int) -> cpgf_mpi.Job:
    return cpgf_mpi.Job(
        model={
            "lattice": "kane-mele",
            "cells": (given.hall_cells,) * 2,
            "parameters": {"spin_orbit": 0.15, "rashba": given.rashba},
        },
        disorder={"kind": "onsite", "width": WIDTH},
        run={"seed": seed, "distribution": "phases"},  # as KITE's vectors are
        conductivity={
            "component": "xy",
            "current": "spin_z",
            "energies": np.linspace(-3, 3, 61).tolist(),
            "broadenings": BROADENING,
            "moments": given.hall_moments,
        },
    )


def spin_hall_in_kite(kite: Kite2, job: cpgf_mpi.Job) -> Sample:
    table = job.conductivity
    energies = np.array(table.energies)
    matrix, seconds = kite.spin_hall_moments(table.moments)
    series = kite.scale.lorentzian(energies, BROADENING, table.moments)
    symmetric = 2 * ((series @ matrix) * series).sum(axis=1)
    antisymmetric = common.hall_sum(matrix, kite.scale, energies, BROADENING)
    return (symmetric + antisymmetric) / job.geometry.volume, seconds


def spectral_job(given: Any, seed: int) -> cpgf_mpi.Job:
    return cpgf_mpi.Job(
        model={"lattice": "honeycomb", "cells": (given.spectral_cells,) * 2},
        disorder={"kind": "onsite", "width": WIDTH},
        run={"seed": seed},
        spectral={
            "momenta": MOMENTA.tolist(),
            "energies": np.linspace(-8.5, 8.5, 341).tolist(),
            "broadenings": BROADENING,
            "moments": given.spectral_moments,
        },
    )


def spectral_in_kite(kite: Kite2, job: cpgf_mpi.Job) -> Sample:
    table = job.spectral
    moments, seconds = kite.spectral_moments(MOMENTA, table.moments)
    series = kite.scale.lorentzian(table.energies, BROADENING, table.moments)
    return job.geometry.spin_degeneracy / np.pi * moments @ series.T, seconds


@dataclass(frozen=True)
class Race:
    title: str
    job: Callable[[Any, int], cpgf_mpi.Job]
    """The function that makes the job from the options and a seed."""
    samples: int
    """The number of timed samples of each program, in a repeat."""
    untimed_samples: int
    """The number of our further samples in a repeat, which cheaply sharpen our variance."""
    read: Callable[[cpgf_mpi.Result], Floats]
    in_kite: Callable[[Kite2, cpgf_mpi.Job], Sample]

    def ours(self, job: cpgf_mpi.Job) -> Sample:
        result = cpgf_mpi.run(job)
        return self.read(result), result.run.compute_seconds + result.run.build_seconds


RACES = [
    Race(
        title="spin Hall conductivity",
        job=spin_hall_job,
        samples=8,
        untimed_samples=0,
        read=lambda result: result.conductivity().value,
        in_kite=spin_hall_in_kite,
    ),
    Race(
        title="spectral function",
        job=spectral_job,
        samples=12,
        untimed_samples=36,
        read=lambda result: result.spectral().value,
        in_kite=spectral_in_kite,
    ),
]


def require_same_curve(ours: Tally, theirs: Tally) -> float:
    """Returns the root mean square difference of the means, in units of its statistical error."""
    difference = np.sqrt(np.mean((ours.mean - theirs.mean) ** 2))
    error = np.sqrt(sum(one.variance / len(one.curves) for one in (ours, theirs)))
    size = np.sqrt(np.mean(ours.mean**2))
    found = (
        f"KITE's curve differs from ours by {100 * difference / size:.2g}% of its size, "
        f"which is {difference / error:.2f} times the statistical error"
    )
    if not difference <= 4 * error:
        raise SystemExit(found)
    print(f"  {found}")
    return float(difference / error)


def compare(ours: Tally, theirs: Tally) -> dict[str, float]:
    agreement = require_same_curve(ours, theirs)
    speed = min(theirs.seconds) / min(ours.seconds)
    sooner = speed * theirs.variance / ours.variance
    spread = sooner * float(np.hypot(ours.variance_spread, theirs.variance_spread))
    print(f"  ratio for a sample {speed:.1f}; to the same error {sooner:.1f} ± {spread:.1f}")
    return {
        "difference_in_errors": agreement,
        "ratio_for_a_sample": speed,
        "ratio_to_same_error": sooner,
        "ratio_error": spread,
    }


def hold(race: Race, given: Any) -> dict[str, Any]:
    """Run a race. The programs take turns, a sample each, so that both meet the same load."""
    job = race.job(given, 0)
    kite = Kite2(given.kite, job, WIDTH) if given.kite else None
    race.ours(job)  # compiles or loads our loops
    ours, theirs = Tally(), Tally()
    jobs = (race.job(given, seed) for seed in itertools.count(1))
    for _ in range(given.repeats * race.samples):
        ours.add(race.ours(next(jobs)))
        if kite:
            theirs.add(race.in_kite(kite, job))
    for _ in range(given.repeats * race.untimed_samples):
        curve, _ = race.ours(next(jobs))
        ours.curves.append(np.ravel(curve))

    print(f"{race.title}, on {job.geometry.orbitals_in_all} orbitals:")
    tallies = {"ours": ours, "KITE": theirs} if kite else {"ours": ours}
    for name, tally in tallies.items():
        scatter = np.sqrt(tally.variance)
        print(
            f"  {name}: {min(tally.seconds):.3g} s a sample; "
            f"{len(tally.curves)} of them scatter by {scatter:.3g}"
        )
    summaries = {name: tally.summary() for name, tally in tallies.items()}
    return summaries | (compare(ours, theirs) if kite else {})


def main() -> None:
    options = common.parser(__doc__, kite=True)
    options.add_argument("--hall-cells", type=int, default=128, help="along each side")
    options.add_argument("--hall-moments", type=int, default=256, help="a multiple of 64")
    options.add_argument("--rashba", type=float, default=0.0, help="in the Kane-Mele model, in eV")
    options.add_argument("--spectral-cells", type=int, default=256, help="along each side")
    options.add_argument("--spectral-moments", type=int, default=640, help="an even number")
    given = options.parse_args()
    with threadpool_limits(1):
        figures = {race.title: hold(race, given) for race in RACES}
    common.record(given.out, "responses", figures)


if __name__ == "__main__":
    main()
