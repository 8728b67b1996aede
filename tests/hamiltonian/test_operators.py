"""Named operators and those that a job defines."""

import numpy as np
import pytest
from support.lattices import crystal_job
from support.responses import TABLE, Exact
from support.runs import EXACT
from support.small_jobs import job_on
from support.structures import square_lattice

import cpgf_mpi
from cpgf_mpi import InputError, Job

pytestmark = pytest.mark.quick

POINT = {"energies": [0.3], "broadenings": [1.0]}


def test_adatoms_have_the_spin_of_their_hosts():
    adatoms = {"kind": "adatoms", "concentration": 0.5, "energy": 0.3, "hopping": 1.5}
    names = ["spin_x", "spin_y", "spin_z"]
    model = {"zeeman": [0.2, 0.4, 0.6], "parameters": {"spin_orbit": 0}}
    job = job_on("kane-mele", [2, 3], adatoms, EXACT, model, dos=TABLE | {"operator": names})
    exact, curve = Exact(job), cpgf_mpi.run(job).dos(energies=0.7)
    is_adatom = np.char.startswith(exact.names, "adatom")
    assert is_adatom.any()
    for name, value in zip(names, curve.value, strict=True):
        spin = exact.operator(name) * (is_adatom[:, None] == is_adatom)
        trace = np.trace(spin @ exact.a(0.7, 3.0)).real
        assert value == pytest.approx(trace / np.pi / job.geometry.orbitals_in_all, rel=1e-6)


def test_an_operator_reaches_further_than_the_hoppings():
    far = {"far": {"elements": [{"from": "A", "to": "A", "cell": [3], "value": 1}]}}
    job = crystal_job("chain", [24], operators=far, dos=POINT | {"operator": "far"})
    curve = cpgf_mpi.run(job).dos()
    k = 2 * np.pi * np.arange(24) / 24
    expected = 2 / np.pi * np.mean(2 * np.cos(3 * k) / ((0.3 + 2 * np.cos(k)) ** 2 + 1))
    assert curve.value == pytest.approx(expected, abs=1e-3)


def test_a_structure_is_told_how_to_declare_its_spins():
    with pytest.raises(InputError, match="a Structure takes spins="):
        Job(model=square_lattice(4, 6), dos=POINT | {"operator": "spin_z"})
