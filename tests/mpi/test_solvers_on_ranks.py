"""Green functions, eigenstates and mean fields in strips. Run by parallel/test_ranks.py."""

import numpy as np
import pytest
from mpi4py import MPI
from support.mean_fields import square
from support.runs import stop_early

import cpgf_mpi

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi
DISORDER = [{"kind": "onsite", "width": 1.0}, {"kind": "vacancies", "concentration": "3%"}]


def test_the_green_function_and_the_states_match_diagonalisation():
    job = cpgf_mpi.Job(
        model=square(4, magnetic_flux=0.05) | {"cells": [4, 20]},
        disorder=DISORDER[0],
        green={"source": [0, 0], "energies": [0.3], "broadenings": 0.5},
        eigenstates={"near": -3.0, "count": 3},
    )
    if not (result := cpgf_mpi.run(job, comm=WORLD)):
        return
    levels, states = np.linalg.eigh(job.matrices().hamiltonian.toarray())
    nearest = np.sort(np.argsort(abs(levels + 3))[:3])
    assert result.eigenstates().value == pytest.approx(levels[nearest], abs=1e-9)
    assert result.eigenstate_map(level=0).value == pytest.approx(
        abs(states[:, nearest[0]]) ** 2, abs=1e-7
    )
    assert result.green().value == pytest.approx(
        states / (0.3 + 0.5j - levels) @ states[0].conj(), abs=1e-7
    )


TABLES = {
    "pairing": {
        "mean_field": {
            "order": "pairing",
            "interaction": -5.0,
            "start_phase": "x",
            "colours": 16,
            "moments": 24,
            "max_iterations": 5,
        }
    },
    "magnetic": {
        "mean_field": {
            "order": "magnetic",
            "interaction": 8.0,
            "fermi_energy": 0.0,
            "tolerance": 0.05,
            "colours": 16,
            "moments": 24,
        },
        "dos": {"energies": [0, 4], "broadenings": 1.0},
    },
    "eigenstates": {"eigenstates": {"near": -4.0, "count": 2}},
}


@pytest.mark.parametrize("name", TABLES)
def test_strips_go_on_from_one_rank_s_checkpoint_and_agree_with_it(name, mpi_tmp_path):
    model = square(4, electrons=0.8) | {"cells": [4, 20]}
    job = cpgf_mpi.Job(model=model, disorder=DISORDER, run={"precision": "double"}, **TABLES[name])
    if WORLD.rank == 0:
        stop_early(job, mpi_tmp_path / "result.h5", 45)
    if not (result := cpgf_mpi.run(job, mpi_tmp_path / "result.h5", comm=WORLD)):
        return
    alone = cpgf_mpi.run(job)
    for table in [*TABLES[name], "eigenstate_map" if name == "eigenstates" else "mean_field_map"]:
        assert result.curve(table).value == pytest.approx(alone.curve(table).value, abs=1e-7)
