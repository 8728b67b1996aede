"""The public `Hamiltonian`, beside the dense matrices of the same sample."""

import numpy as np
import pytest
from support.combinations import sample_keys
from support.dense_algebra import SAMPLES, assert_matches_dense
from support.runs import make_job

import cpgf_mpi
from cpgf_mpi import Hamiltonian, InputError

GRAPHENE = {"model": {"sites": [12, 8]}, "disorder": {"concentration": 0.1}}


@pytest.mark.parametrize("name", SAMPLES)
def test_it_matches_dense_algebra(name):
    with Hamiltonian(**SAMPLES[name](), seed=3, realisation=2) as h:
        assert_matches_dense(h)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["graphene", "structure"])
def test_it_does_so_on_a_card(name):
    with Hamiltonian(**SAMPLES[name](), device="gpu") as h:
        assert_matches_dense(h)


def test_it_is_the_sample_of_a_job_and_has_its_random_vectors():
    run = {"seed": 7, "realisations": 2, "precision": "double", "sublattices": "both"}
    job = make_job((12, 8), run=run, dos={"tolerance": 1e-12}, conductivity=None)
    traces = []
    for number in range(2):
        with Hamiltonian(model=job.model, disorder=job.disorder, seed=7, realisation=number) as h:
            assert not (h.matrices().hamiltonian - job.matrices(number).hamiltonian).nnz
            r = h.random_vector()
            traces.append(r.dot(h.apply(lambda e: 0.8 / ((e - 0.7) ** 2 + 0.64), r)))
    expected = 2 * np.mean(traces) / np.pi / 96
    assert cpgf_mpi.run(job).dos(0.7).value == pytest.approx(expected, rel=1e-9)


def test_a_spin_precesses_at_larmors_frequency():
    model = {"lattice": "kane-mele", "cells": [3, 3], "parameters": {"spin_orbit": 0}}
    with Hamiltonian(model=model | {"zeeman": [0.25, 0, 0]}) as h:
        start = h.vector(np.char.endswith(h.matrices().orbitals, "up"))
        later = h.apply(lambda e: np.exp(-3j * e), start / start.norm())
        assert later.dot(h.operator("spin_z", later)) == pytest.approx(np.cos(2 * 0.25 * 3))


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 1e-5)])
@pytest.mark.parametrize("width", [0.01, 1.0])
def test_a_function_is_as_exact_as_was_asked(precision, tolerance, width):
    def peak(e):
        return np.exp(-(((e - 1) / width) ** 2))

    with Hamiltonian(**GRAPHENE, precision=precision) as h:
        levels, states = np.linalg.eigh(h.matrices().hamiltonian.toarray())
        r = h.random_vector()
        miss = h.apply(peak, r, tolerance).gather() - states @ (
            peak(levels) * (r.gather() @ states)
        )
        assert np.linalg.norm(miss) <= tolerance * r.norm()


def test_a_vector_survives_an_engine_that_grows():
    with Hamiltonian(**sample_keys("graphene", "strain")) as h:
        r = h.random_vector()
        before = r.gather()
        assert np.iscomplexobj(h.operator("bond", h.velocity("x", r)).gather())
        assert (r - r * 0.5).norm() == np.linalg.norm(before) / 2
        assert ((h @ r).gather().dtype, type(r.dot(h @ r))) == (float, float)


BAD_CALLS = {
    "give one of": lambda h, r: h.vector(np.ones(h.size + 1)),
    "array of numbers": lambda h, r: h.vector("ones"),
    "must all be finite": lambda h, r: h.vector(lambda x, y, z: 1 / x),
    "x, y and z": lambda h, r: h.vector(lambda x: x),
    "not a ndarray": lambda h, r: h @ r.gather(),
    "not a int": lambda h, r: r + 1,
    "a finite number": lambda h, r: r * r,
    "not finite at E = ": lambda h, r: h.apply(np.sqrt, r),
    "one number for each": lambda h, r: h.apply(lambda e: e[:3], r),
    "too sharply near E = 0.5": lambda h, r: h.apply(lambda e: e < 0.5, r),
    "cannot be reached": lambda h, r: h.apply(np.cos, r, tolerance=1e-15),
    "count = 0": lambda h, r: h.moments(r, 0),
    'choose from "x"': lambda h, r: h.velocity("w", r),
    "names no operator": lambda h, r: h.operator("valley", r),
    "distribution": lambda h, r: h.random_vector(distribution="normal"),
}


@pytest.mark.parametrize("words", BAD_CALLS)
def test_bad_input_is_refused_and_spoils_nothing(words):
    with Hamiltonian(**GRAPHENE) as h:
        r = h.random_vector()
        with pytest.raises(InputError, match=words):
            BAD_CALLS[words](h, r)
        assert r.dot(r) == h.size


def test_vectors_belong_to_one_hamiltonian_and_end_with_it():
    with Hamiltonian(**GRAPHENE) as h, Hamiltonian(**GRAPHENE) as other:
        r = h.random_vector()
        with pytest.raises(InputError, match="another Hamiltonian"):
            other.random_vector().dot(r)
    h.close()
    for call in (r.gather, r.norm, h.random_vector):
        with pytest.raises(InputError, match="is closed"):
            call()


def test_bad_keys_are_refused_as_in_a_job():
    with pytest.raises(InputError, match=r"disorder\.concentration"):
        Hamiltonian(model={"sites": [4, 4]}, disorder={"concentration": 400})
    with pytest.raises(InputError, match="not enough memory"):
        Hamiltonian(model={"sites": [10**7, 10**7]})
