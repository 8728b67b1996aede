"""Devices in strips and in groups. Run under mpiexec by parallel/test_ranks.py."""

import pytest
from mpi4py import MPI
from support.devices import DEVICES, WIRE, two_leads
from support.runs import assert_same, stop_early

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", DEVICES)
def test_a_device_matches_the_exact_solver(name):
    if WORLD.size != 3:
        pytest.skip("one number of ranks is enough for whole exact traces")
    if result := cpgf_mpi.run(DEVICES[name].job(), comm=WORLD):
        DEVICES[name].assert_exact(result)


@pytest.mark.parametrize("steps", [None, 2], ids=["on the root", "through the collar"])
def test_strips_agree_with_one_rank_across_a_checkpoint(steps, mpi_tmp_path):
    limits = {"max_steps": 60, "absorber_cells": 8}
    job = DEVICES["disordered wire"].job(
        model=WIRE | {"cells": [10, 32 * WORLD.size], "magnetic_flux": 0.01},
        leads=[two_leads(1, 0)[0], two_leads(0, 1)[1]],
        conductance=limits,
        current_map=limits | {"lead": "left", "energy": -1.0},
        run={"precision": "double", "realisations": 2, "random_vectors": 1},
    )
    if WORLD.rank == 0:
        stop_early(job.replaced(run={"halo_steps": 3}), mpi_tmp_path / "result.h5", 5)
    on_strips = job.replaced(run={"groups": 1, "halo_steps": steps})
    if result := cpgf_mpi.run(on_strips, mpi_tmp_path / "result.h5", comm=WORLD):
        assert_same(result, cpgf_mpi.run(job))
