"""Each feature of real materials on ranks. Run under mpiexec by parallel/test_ranks.py."""

import pytest
from mpi4py import MPI
from support.materials import FEATURES, feature_job
from support.runs import assert_same

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size != 3, reason="sized for three strips")]


@pytest.mark.parametrize("name", FEATURES)
def test_strips_and_groups_agree_with_one_rank(name, mpi_tmp_path):
    pytest.importorskip("ase")
    job = WORLD.bcast(feature_job(name, mpi_tmp_path) if WORLD.rank == 0 else None)
    results = [cpgf_mpi.run(job.replaced(run={"groups": one}), comm=WORLD) for one in (1, 3)]
    if WORLD.rank == 0:
        assert results[0].run.groups == 1
        alone = cpgf_mpi.run(job, comm=MPI.COMM_SELF)
        for result in results:
            assert_same(result, alone)
