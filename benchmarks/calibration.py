"""How often the true value lies within one and two error bars, for each source of error bars.

    python -m benchmarks.calibration [SEEDS] [WORD]

It runs the studies whose names hold WORD. The true value of one realisation is its exact trace.
That of a disorder average is the mean of a long run with another seed, whose own error is about
0.05 error bars.
"""

import dataclasses
import logging
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

import cpgf_mpi

POINT = {"energies": [0.0], "broadenings": [1.0]}
ESTIMATORS = {
    "DOS": ("dos", POINT),
    "symmetric": ("conductivity", POINT | {"estimator": "symmetric"}),
    "product": ("conductivity", POINT | {"estimator": "product"}),
    "full spectrum": ("conductivity", POINT | {"method": "full-spectrum"}),
}
REFERENCE_SEED = 10**6


@dataclass
class Calibration:
    within_one: float
    within_two: float
    bias: float
    """The mean distance from the true value, in error bars."""

    @classmethod
    def of(cls, curves, truth):
        misses = np.array([curve.value[0] for curve in curves]) - truth
        errors = np.array([curve.error[0] for curve in curves])
        return cls(
            np.mean(abs(misses) <= errors),
            np.mean(abs(misses) <= 2 * errors),
            misses.mean() / errors.mean(),
        )


def result_of(estimator, sites, disorder=({"concentration": 0.08},), **run):
    table, settings = ESTIMATORS[estimator]
    return cpgf_mpi.run(
        cpgf_mpi.Job(model={"sites": sites}, disorder=disorder, run=run, **{table: settings})
    )


def curve_of(estimator, *arguments, **run):
    return result_of(estimator, *arguments, **run).curve(ESTIMATORS[estimator][0])


def disorder_average(estimator, sites, realisations):
    return curve_of(estimator, sites, seed=REFERENCE_SEED, realisations=realisations).value[0]


def vectors(estimator, seeds):
    truth = curve_of(estimator, (20, 20), (), trace="exact").value[0]
    return Calibration.of(
        [curve_of(estimator, (20, 20), (), seed=seed, random_vectors=12) for seed in seeds], truth
    )


def realisations(estimator, seeds):
    curves = [curve_of(estimator, (20, 20), seed=seed, realisations=10) for seed in seeds]
    return Calibration.of(curves, disorder_average(estimator, (20, 20), 4000))


def blocks(estimator, seeds):
    curves = [curve_of(estimator, (20, 256), seed=seed) for seed in seeds]
    assert {curve.error_source for curve in curves} == {"spatial blocks"}
    return Calibration.of(curves, disorder_average(estimator, (20, 256), 400))


def merges(estimator, seeds):
    """Calibrate the merge of one realisation of 20 vectors with 8 of one vector each."""
    curves = []
    for seed in seeds:
        heavy = result_of(estimator, (20, 20), seed=2 * seed, realisations=1, random_vectors=20)
        light = result_of(estimator, (20, 20), seed=2 * seed + 1, realisations=8)
        curves.append(cpgf_mpi.merge([heavy, light]).curve(ESTIMATORS[estimator][0]))
    return Calibration.of(curves, disorder_average(estimator, (20, 20), 4000))


def target(estimator, seeds, error):
    curves = [
        curve_of(estimator, (20, 20), seed=seed, target_error=error, max_realisations=500)
        for seed in seeds
    ]
    return Calibration.of(curves, disorder_average(estimator, (20, 20), 8000))


def device(cells, width, **run):
    """The conductance of a disordered wire. The first energy is the one that counts."""
    return cpgf_mpi.run(
        cpgf_mpi.Job(
            model={"lattice": "square", "cells": cells, "boundaries": "open", "hopping": 1.0},
            disorder={"kind": "onsite", "width": width},
            leads=[{"name": way, "direction": [way, 0]} for way in (-1, 1)],
            conductance={"energies": [-1.43]},
            run=run,
        )
    )


def vectors_in_a_device(width, question, seeds):
    """Each seed has its own sample, whose true value is its exact trace."""
    curves = []
    for seed in seeds:
        exact = device([24, 12], width, seed=seed, trace="exact").curve(question)
        curve = device([24, 12], width, seed=seed, realisations=1, random_vectors=8).curve(question)
        curves.append(dataclasses.replace(curve, value=curve.value - exact.value))
    return Calibration.of(curves, 0.0)


def realisations_of_a_device(seeds):
    def mean(**run):
        return device([12, 6], 2.0, random_vectors=1, **run).conductance()

    truth = mean(seed=REFERENCE_SEED, realisations=4000).value[0]
    return Calibration.of([mean(seed=seed, realisations=10) for seed in seeds], truth)


STUDIES = {
    f"{study.__name__}, {estimator}": partial(study, estimator)
    for study in (vectors, realisations, blocks, merges)
    for estimator in ESTIMATORS
}
STUDIES["target of 5%, DOS"] = partial(target, "DOS", error=0.05)
STUDIES["target of 10%, symmetric"] = partial(target, "symmetric", error=0.1)
STUDIES["vectors, ballistic device"] = partial(vectors_in_a_device, 0.5, "conductance")
STUDIES["vectors, diffusive device"] = partial(vectors_in_a_device, 2.0, "conductance")
STUDIES["vectors, resistance of a device"] = partial(vectors_in_a_device, 2.0, "resistance")
STUDIES["realisations, device"] = realisations_of_a_device


def main(seeds="300", word=""):
    logging.getLogger("cpgf_mpi").setLevel(logging.ERROR)  # these lattices are small on purpose
    print("| Study | Within one error bar | Within two | Bias, in error bars |\n|---|---|---|---|")
    for name, study in STUDIES.items():
        if word in name:
            found = study(range(int(seeds)))
            print(
                f"| {name} | {found.within_one:.0%} | {found.within_two:.0%} | {found.bias:+.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
