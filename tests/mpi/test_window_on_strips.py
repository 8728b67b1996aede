"""A window of the spectrum on strips. Rank 0 compares with a run of its own."""

import pytest
from mpi4py import MPI
from support.runs import assert_same, stop_early
from support.windows import DOUBLE, graphene, haldane

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi

STRIPS = DOUBLE | {"groups": 1}
JOBS = {"graphene": graphene(STRIPS, (10, 40)), "Haldane": haldane(STRIPS, (4, 20))}


@pytest.mark.parametrize("name", JOBS)
def test_strips_take_over_a_window_from_one_rank(name, mpi_tmp_path):
    job, output = JOBS[name], mpi_tmp_path / f"{name}.h5"
    if WORLD.rank == 0:
        stop_early(job, output, 30)
    WORLD.barrier()
    result = cpgf_mpi.run(job, output, comm=WORLD)
    if result:
        assert (result.run.ranks, result.run.groups) == (WORLD.size, 1)
        assert_same(result, cpgf_mpi.run(job))
