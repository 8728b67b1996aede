"""Every further quantity on three strips. Rank 0 compares."""

import pytest
from mpi4py import MPI
from support.responses import CASES, assert_exact

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size != 3, reason="is sized for 3 ranks")]


@pytest.mark.parametrize("name", CASES)
def test_strips_match_diagonalisation(name):
    result = cpgf_mpi.run(CASES[name][0]().replaced(run={"groups": 1}), comm=WORLD)
    if result:
        assert (result.run.ranks, result.run.groups) == (3, 1)
        assert_exact(name, result)
