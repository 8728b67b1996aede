"""A user's own term that is written wrongly gets an error that names the slip."""

from typing import Literal

import numpy as np
import pytest

import cpgf_mpi
from cpgf_mpi import DisorderTerm, InputError
from cpgf_mpi.hamiltonian.terms import kinds
from cpgf_mpi.profiles.intervals import Interval

KEYS = {
    "model": {"lattice": "square", "cells": [6, 12]},
    "dos": {"energies": 0, "broadenings": 0.05},
}


@pytest.fixture(autouse=True)
def _forget_registrations(monkeypatch):
    monkeypatch.setattr(kinds, "_KINDS", dict(kinds._KINDS))


def potential(values):
    @cpgf_mpi.register_disorder
    class Mine(DisorderTerm):
        changes_energies = True
        kind: Literal["mine"] = "mine"

        def energies(self, sample, sites):
            return values(*sites.points)

        def energy_range(self, geometry):
            return Interval(0, 1)

    return Mine()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (lambda x, y, z: np.ones(5), "returned the shape"),
        (lambda x, y, z: 1j * x, "real and finite"),
        (lambda x, y, z: None, "real and finite"),
        (lambda x, y, z: x * np.nan, "real and finite"),
        (lambda x, y, z: x, "from 0 to 5; make its energy_range"),
    ],
)
def test_wrong_values_are_refused_with_the_job(values, words):
    with pytest.raises(InputError, match=f"Mine.energies .*{words}"):
        cpgf_mpi.Job(disorder=potential(values), **KEYS)


def test_a_range_that_fails_elsewhere_is_blamed_for_the_divergence():
    job = cpgf_mpi.Job(disorder=potential(lambda x, y, z: 9.0 * (y == 0)), **KEYS)
    with pytest.raises(cpgf_mpi.DivergenceError, match="a term of your own"):
        cpgf_mpi.run(job)


def test_flags_and_methods_must_go_together():
    class Unflagged(DisorderTerm):
        kind: Literal["mine"] = "mine"

        def factors(self, sample, bonds):
            return 0.5

    class Unbounded(Unflagged):
        changes_hoppings = True

    with pytest.raises(InputError, match="set changes_hoppings = True"):
        cpgf_mpi.register_disorder(Unflagged)
    with pytest.raises(InputError, match="needs factor_range"):
        cpgf_mpi.register_disorder(Unbounded)


def test_a_result_names_the_term_that_has_not_been_imported(tmp_path):
    cpgf_mpi.run(cpgf_mpi.Job(disorder=potential(lambda x, y, z: x / 5), **KEYS), tmp_path / "r.h5")
    del kinds._KINDS["mine"]
    with pytest.raises(InputError, match='kind "mine", which is not built in'):
        cpgf_mpi.load_result(tmp_path / "r.h5")
