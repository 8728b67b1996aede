"""Structures in strips. Run under mpiexec by parallel/test_ranks.py."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support.runs import assert_same, stop_early
from support.structures import SITE_DISORDER, TABLE, Amorphous, Dense, structure_job

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi

SAMPLE = Amorphous.of([3, 12], 2, is_complex=True)
SAMPLING = {"precision": "double", "groups": 1}


@pytest.fixture
def path(mpi_tmp_path):
    if WORLD.rank == 0:
        SAMPLE.structure().save(mpi_tmp_path / "sample.h5")
    WORLD.barrier()
    return mpi_tmp_path / "sample.h5"


def test_strips_of_a_file_match_diagonalisation(path):
    table = TABLE | {"broadenings": 6.0}
    job = structure_job({"structure": path}, dos=table, conductivity=table)
    if result := cpgf_mpi.run(job, comm=WORLD):
        assert (result.run.ranks, result.run.groups) == (WORLD.size, 1)
        exact = Dense(SAMPLE.hamiltonian, SAMPLE.displacements, np.linalg.det(SAMPLE.box))
        for name in ("dos", "conductivity"):
            curve = getattr(result, name)()
            np.testing.assert_allclose(curve.value, getattr(exact, name)(curve), rtol=1e-8)


@pytest.mark.parametrize(
    "keys",
    [{"cells": [3, 40]}, {"cells": [90, 1], "boundaries": "open", "magnetic_field": 100}],
    ids=["periodic", "open in a field"],
)
def test_every_quantity_agrees_with_one_rank_across_a_checkpoint(keys, mpi_tmp_path):
    table = {"energies": [0.4], "broadenings": 2.0, "moments": 12}
    tables = {
        "dos": table,
        "conductivity": table | {"component": "xy"},
        "optical": table | {"fermi_energy": 0},
        "ldos": table | {"sites": [5, 700]},
    }
    job = structure_job(SAMPLE.structure(**keys), SITE_DISORDER, SAMPLING, **tables)
    if WORLD.rank == 0:
        stop_early(job, mpi_tmp_path / "result.h5", 2)
    if result := cpgf_mpi.run(job, mpi_tmp_path / "result.h5", comm=WORLD):
        assert_same(result, cpgf_mpi.run(job))


def test_damage_in_one_strip_reaches_every_rank(path):
    if WORLD.rank == 0:
        with h5py.File(path, "r+") as file:
            file["value"][len(file["value"]) // 2] = 7.0
    job = structure_job({"structure": path} if WORLD.rank == 0 else SAMPLE.structure())
    with pytest.raises(cpgf_mpi.InputError, match="damaged or edited"):
        cpgf_mpi.run(job.replaced(run={"halo_steps": 1}), comm=WORLD)


def test_a_bond_too_long_for_the_strips_is_refused():
    ring = sum(np.eye(100, k=offset) for offset in (-99, -1, 1, 99))
    model = cpgf_mpi.Structure(hamiltonian=ring, positions=np.arange(100), spin_degeneracy=2)
    with pytest.raises(
        cpgf_mpi.InputError, match=r"The bond from orbital 0 to orbital 99 .* cannot be thinner"
    ):
        cpgf_mpi.run(structure_job(model), comm=WORLD)


def test_ranks_with_many_vectors_each_take_a_batch(path):
    job = cpgf_mpi.Job(
        model={"structure": path}, dos=TABLE, run={"random_vectors": 32 * WORLD.size}
    )
    if result := cpgf_mpi.run(job, comm=WORLD):
        assert (result.run.groups, result.run.copies) == (WORLD.size, 32)
