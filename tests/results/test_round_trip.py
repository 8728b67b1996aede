"""A result of any job stands alone: it is moved, and then shown, plotted, merged and extended."""

import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.runs import ENVIRONMENT, TESTS, numbers

import cpgf_mpi
from cpgf_mpi.job.job import known_quantities

POINT = {"energies": [0.3], "broadenings": [2.0]}
TABLES = {
    "dos": POINT,
    "conductivity": POINT | {"component": ["xx", "xy"], "temperature": 300},
    "optical": POINT | {"fermi_energy": 0.1},
    "ldos": POINT,
    "ldos_map": POINT,
    "typical_dos": POINT | {"orbitals": 3},
    "spectral": POINT | {"momenta": ["G"]},
    "response": POINT | {"operator": "A"},
    "second_order": POINT | {"component": "yxx", "moments": 4, "fermi_energy": 0.1},
    "chern": POINT,
    "diffusion": POINT | {"times": [0.3]},
    "relaxation": POINT | {"operator": "A", "times": [0.3]},
    "wave_packet": {"times": [0, 0.5], "width": 1.0},
    "green": POINT,
    "eigenstates": {"near": -20, "count": 1, "max_iterations": 1},
    "local_density": {"fermi_energy": 0.1, "moments": 8, "colours": 1},
}
MEAN_FIELD = {"order": "pairing", "interaction": -20, "fermi_energy": 0, "tolerance": 0.1}
ON_SITES = [
    {"kind": "vacancies", "concentration": 0.05},
    {"kind": "onsite", "width": 0.5},
    {"kind": "onsite", "profile": "0.1 * sin(x)"},
    {"kind": "onsite", "profile": lambda x, y, z: 0.1 * np.cos(y)},
    {"kind": "gaussian", "concentration": 0.1, "radius": 0.2, "value": 0.1},
    {"kind": "coulomb", "concentration": 0.1, "screening_length": 0.1, "height": 1},
]
ON_BONDS = [
    {"kind": "bonds", "width": 0.1},
    {"kind": "adatoms", "concentration": 0.05, "energy": 0.1, "hopping": 1.0},
    {"kind": "strain", "displacement": ["0.001 * y * y", "0"]},
    {"kind": "defects", "pattern": "divacancy", "concentration": 0.02},
]


def structure(is_periodic):
    positions, box = np.indices((6, 8)).reshape(2, -1).T, np.diag([6, 8]) if is_periodic else None
    bonds = cpgf_mpi.hoppings_within(positions, box, 1.1, lambda steps: -np.ones(len(steps)))
    return cpgf_mpi.Structure(
        hamiltonian=bonds, positions=positions, vectors=box, spin_degeneracy=2, orbitals=["A"] * 48
    )


def saved_structure(folder):
    structure(True).save(folder / "sample.h5")
    return cpgf_mpi.Structure(structure=folder / "sample.h5")


HONEYCOMB = {"lattice": "honeycomb", "cells": [6, 6]}
MODELS = {
    "graphene": (lambda _: {"sites": [12, 6]}, [1, 1]),
    "crystal": (lambda _: HONEYCOMB | {"lattice": "haldane"}, [1, 1, "A"]),
    "formula shape": (lambda _: HONEYCOMB | {"shape": "y < 0.9"}, [1, 1, "A"]),
    "function shape": (lambda _: HONEYCOMB | {"shape": lambda x, y, z: y < 0.9}, [1, 1, "A"]),
    "array shape": (
        lambda _: {"sites": [12, 6], "shape": np.arange(72).reshape(12, 6) < 60},
        [1, 1],
    ),
    "structure": (lambda _: structure(True), [3]),
    "flake": (lambda _: structure(False), [3]),
    "structure in a file": (saved_structure, [3]),
    "bilayer": (lambda _: cpgf_mpi.twisted_bilayer_graphene(1, cells=[2, 2]), [3]),
}


def drawn_job(name, folder, **run):
    """Each model has every table, with drawn disorder, pixels and sweeps. Holes have their own."""
    if name == "mean field":
        tables = {"mean_field": MEAN_FIELD, "dos": POINT}
        run = {"realisations": 1, "random_vectors": 2} | run
        return cpgf_mpi.Job(model=saved_structure(folder), disorder=ON_SITES[1], run=run, **tables)
    make, site = MODELS[name]
    model, draws = make(folder), random.Random(name)
    disorder = [ON_SITES[1], *draws.sample(ON_SITES, 2)]
    if isinstance(model, dict):
        disorder.append(ON_BONDS[list(MODELS).index(name) % len(ON_BONDS)])
    tables = TABLES | {"ldos": POINT | {"sites": [site]}, "green": POINT | {"source": site}}
    if not isinstance(model, cpgf_mpi.Structure):  # elsewhere the square of A is not 1
        del tables["relaxation"]
    if name == "bilayer":
        tables["response"] = POINT | {"operator": "A1"}
    for table in ("ldos_map", "chern"):
        tables[table] = POINT | {"pixel": draws.choice([None, 0.7])}
    sweep = draws.choice([None, {"key": "disorder.1.width", "values": [0.2, 0.4]}])
    run = {"realisations": 1, "random_vectors": 2, "precision": "double"} | run
    return cpgf_mpi.Job(model=model, disorder=disorder, run=run, sweep=sweep, **tables)


def in_another_process(name, folder):
    """Until it extends the result, it has no structure and no function."""
    from cpgf_mpi.cli.main import main

    first, second, merged = (str(folder / f"{one}.h5") for one in ("first", "second", "merged"))
    (folder / "sample.h5").unlink(missing_ok=True)
    assert main(["show", first, "--format", "json"]) == 0
    assert main(["plot", first, "-o", str(folder / "figure.svg")]) == 0
    assert main(["merge", first, second, "-o", merged]) == 0
    np.save(folder / "opened.npy", numbers(cpgf_mpi.load_result(first)))
    np.save(folder / "merged.npy", numbers(cpgf_mpi.load_result(merged)))
    extended = cpgf_mpi.run(drawn_job(name, folder, realisations=2), first)
    np.save(folder / "extended.npy", numbers(extended))


def test_every_table_takes_part():
    own = {name for name, kind in known_quantities().items() if "cpgf_mpi" in kind.__module__}
    of_devices = {name for name, kind in known_quantities().items() if kind.uses_leads}
    assert own - of_devices == {*TABLES, "mean_field"}  # quantities/test_leads.py has the others


@pytest.mark.parametrize("name", [*MODELS, "mean field"])
def test_a_result_makes_the_round_trip(name, tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    first = cpgf_mpi.run(drawn_job(name, here), here / "first.h5")
    second = cpgf_mpi.run(drawn_job(name, here, seed=1), here / "second.h5")
    expected = {
        "opened": numbers(first),
        "merged": numbers(cpgf_mpi.merge([first, second])),
        "extended": numbers(cpgf_mpi.run(drawn_job(name, here, realisations=2))),
    }
    shutil.move(here, there)
    search_path = os.pathsep.join(filter(None, [str(TESTS), ENVIRONMENT.get("PYTHONPATH")]))
    other = subprocess.run(
        [sys.executable, __file__, name, there],
        env=ENVIRONMENT | {"PYTHONPATH": search_path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert other.returncode == 0, other.stderr[-3000:]
    assert first.job.quantities.keys() <= json.loads(other.stdout.splitlines()[0]).keys()
    for step, values in expected.items():
        np.testing.assert_allclose(np.load(there / f"{step}.npy"), values, 1e-7, 1e-9, err_msg=step)


if __name__ == "__main__":
    in_another_process(sys.argv[1], Path(sys.argv[2]))
