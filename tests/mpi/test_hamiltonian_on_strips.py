"""The public `Hamiltonian` on strips, and all terms together."""

import numpy as np
import pytest
from mpi4py import MPI
from support.combinations import MODELS, TABLE, sample_keys
from support.dense_algebra import SAMPLES, assert_matches_dense
from support.runs import assert_same

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size > 3, reason="is sized for 3 ranks")]
GRAPHENE = {"model": {"sites": [8, 12]}, "comm": WORLD}


@pytest.mark.parametrize("name", SAMPLES)
def test_strips_match_dense_algebra(name):
    with cpgf_mpi.Hamiltonian(**SAMPLES[name](), comm=WORLD) as h:
        assert_matches_dense(h)
        assert (h.random_vector().gather() is None) == bool(WORLD.rank)


@pytest.mark.parametrize("model", MODELS)
def test_strips_of_a_twisted_and_strained_torus_are_one_ranks(model):
    keys = sample_keys(model, "together")
    size = {"sites": [6, 12]} if model == "graphene" else {"cells": [2, 6]}
    torus = {"boundaries": "periodic", "twist": "random", "round_field": True, "shape": None}
    keys["model"] = keys["model"].model_copy(update=size | torus)
    shear = {"kind": "strain", "displacement": ["0.03 * y", "-0.02 * y"]}
    keys["disorder"] = [*keys["disorder"][:-1], shear]
    run = {"precision": "double", "groups": 1, "realisations": 2}
    table = TABLE | {"moments": 12}
    job = cpgf_mpi.Job(**keys, run=run, dos=table | {"operator": "bond"}, conductivity=table)
    if result := cpgf_mpi.run(job, comm=WORLD):
        assert_same(result, cpgf_mpi.run(job))


def test_what_one_rank_gets_wrong_is_raised_on_all():
    is_last = WORLD.rank == WORLD.size - 1
    with cpgf_mpi.Hamiltonian(**GRAPHENE) as h, cpgf_mpi.Hamiltonian(**GRAPHENE) as other:
        r, foreign = h.random_vector(), other.random_vector()
        calls = {
            "give one of": lambda: h.vector(np.ones(h.size + is_last)),
            "finite": lambda: h.vector(lambda x, y, z: np.sqrt(2.2 - y)),
            "on every rank": lambda: h.vector((lambda *_: 1) if is_last else np.ones(h.size)),
            "another Hamiltonian": lambda: r.dot(foreign if is_last else r),
            "not finite": lambda: h.apply(np.sqrt if is_last else np.cos, r),
            "cannot be reached": lambda: h.apply(np.cos, r, 1e-15 if is_last else 1e-9),
        }
        for words, call in calls.items():
            with pytest.raises(cpgf_mpi.InputError, match=words):
                call()
        assert r.dot(r) == h.size
    with pytest.raises(cpgf_mpi.InputError, match="is closed"):
        r.norm()
    with pytest.raises(cpgf_mpi.InputError, match="seed"):
        cpgf_mpi.Hamiltonian(**GRAPHENE, seed=-is_last)
