"""Landscapes, shapes and defects on strips. Rank 0 compares."""

import pytest
from mpi4py import MPI
from support.runs import assert_same
from support.samples import RANDOM_NAMES, SAMPLES, assert_as_built, random_job

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size != 3, reason="is sized for 3 ranks")]


@pytest.mark.parametrize("name", SAMPLES)
def test_strips_of_a_sample_match_its_diagonalisation(name):
    result = cpgf_mpi.run(SAMPLES[name][0](), comm=WORLD)
    if result:
        assert (result.run.ranks, result.run.groups) == (3, 1)
        assert_as_built(name, result)


@pytest.mark.parametrize("name", RANDOM_NAMES)
def test_strips_draw_the_sample_of_one_rank(name):
    result = cpgf_mpi.run(random_job(name, groups=1), comm=WORLD)
    if result:
        assert_same(result, cpgf_mpi.run(random_job(name)))
