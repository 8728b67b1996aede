"""What the keys of [run] are when they are left out, and that their error bars hold."""

import numpy as np
import pytest
from support.runs import assert_same, numbers

import cpgf_mpi
from cpgf_mpi import Job

SQUARE = {"lattice": "square", "cells": [24, 24]}
HALDANE = {"lattice": "haldane", "cells": [12, 12]}
PUDDLES = {"kind": "onsite", "deviation": 0.5, "correlation_length": 3}
POINT = {"energies": [-2.0], "broadenings": [0.5]}


def labels(result, table):
    return sorted(label[1:] for label in result.case.measurements[table].samples.sites)


@pytest.mark.parametrize(
    ("model", "disorder", "run"),
    [
        (SQUARE, PUDDLES, {"random_vectors": 8}),
        ({"lattice": "square", "cells": [4, 4], "twist": "random"}, [], {"random_vectors": 8}),
        (SQUARE, {"kind": "onsite", "width": 1.5}, {"realisations": 2}),
    ],
    ids=["puddles", "twists", "two samples"],
)
def test_two_error_bars_in_three_hold_the_mean(model, disorder, run):
    table = {"energies": np.linspace(-3.7, 3.5, 9), "broadenings": 0.4}
    job = Job(model=model, disorder=disorder, run=run, dos=table)
    curves = [cpgf_mpi.run(job, seed=seed).dos() for seed in range(50)]
    values, errors = np.array([(one.value, one.error) for one in curves]).swapaxes(0, 1)
    assert 0.6 < np.mean(abs(values - values.mean(axis=0)) < errors) < 0.76


@pytest.mark.parametrize("realisations", [None, 1])
def test_each_vector_has_a_realisation_unless_one_is_pinned_or_mapped(realisations):
    run = {"random_vectors": 3, "realisations": realisations}
    tables = {"dos": POINT, "ldos_map": POINT, "ldos": POINT | {"sites": [[0, 0]]}}
    result = cpgf_mpi.run(Job(model=SQUARE, disorder=PUDDLES, run=run, **tables))
    on_one = [(0, 0), (0, 1), (0, 2)]
    assert labels(result, "dos") == (on_one if realisations else [(0, 0), (1, 0), (2, 0)])
    assert labels(result, "ldos_map") == on_one
    assert labels(result, "ldos") == [(0, 0)]


def test_a_stored_run_goes_on_as_it_began(tmp_path):
    """Results up to format 2 hold these two keys even where their jobs left them out."""
    job = Job(model=HALDANE, disorder=PUDDLES, run={"random_vectors": 4}, dos=POINT)
    as_then = job.replaced(run={"realisations": 1, "distribution": "signs"})
    cpgf_mpi.run(as_then.replaced(run={"random_vectors": 2}), tmp_path / "r.h5")
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(as_then))


def test_a_map_is_a_picture():
    """Every site of a clean torus has the DOS."""
    model = {"lattice": "square", "cells": [48, 48]}
    result = cpgf_mpi.run(Job(model=model, ldos_map=POINT, ldos=POINT | {"sites": [[0, 0]]}))
    misses = result.ldos_map().to_image().values / result.ldos().value - 1
    assert misses.shape == (48, 48)
    assert np.sqrt(np.mean(misses**2)) < 0.16
    assert not result.warnings


def test_a_value_that_is_zero_meets_a_target():
    model, run = (
        HALDANE | {"parameters": {"mass": 2.0}},
        {"target_error": 0.1, "max_realisations": 99},
    )
    table = {"energies": 0, "broadenings": 0.3}
    result = cpgf_mpi.run(Job(model=model, disorder=PUDDLES, run=run, chern=table))
    assert result.case.realisations == 8


@pytest.mark.parametrize(("model", "quieter"), [(HALDANE, "phases"), (SQUARE, "signs")])
def test_the_vectors_are_the_quieter_kind(model, quieter):
    job = Job(model=model, run={"random_vectors": 2}, dos=POINT, chern=POINT)
    chosen = cpgf_mpi.run(job.replaced(run={"distribution": quieter}))
    assert np.array_equal(numbers(cpgf_mpi.run(job)), numbers(chosen))


def test_an_extended_run_has_the_error_bars_of_an_unbroken_one(tmp_path):
    job = Job(
        model=SQUARE, run={"realisations": 4}, conductivity=POINT | {"method": "full-spectrum"}
    )
    cpgf_mpi.run(job, tmp_path / "r.h5")
    more = job.replaced(run={"realisations": 9, "random_vectors": 2})
    assert_same(cpgf_mpi.run(more, tmp_path / "r.h5"), cpgf_mpi.run(more))
