"""The manual's own term, algorithm and quantity run as written, on two ranks."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg
from support.dense import DenseGraphene
from support.runs import ENVIRONMENT, MPIEXEC, ROOT

import cpgf_mpi

MODELS = {"lattice": {"lattice": "square", "cells": [12, 12]}, "structure": {"structure": "s.h5"}}
FLUX_JOB = """
import numpy as np
import random_flux
from mpi4py import MPI

import cpgf_mpi

table = {{"energies": [0.3], "broadenings": [3.0], "tolerance": 1e-10}}
job = cpgf_mpi.Job(
    model={model},
    disorder={{"kind": "flux", "turns": 0.5}},
    run={{"trace": "exact", "precision": "double", "groups": 1}},
    dos=table,
    conductivity=table,
)
if cpgf_mpi.run(job, "r.h5", comm=MPI.COMM_WORLD):
    result, sample = cpgf_mpi.load_result("r.h5"), job.matrices()
    values = [result.dos().value[0], result.conductivity().value[0]]
    np.savez("r.npz", values=values, h=sample.hamiltonian.toarray(), v=sample.velocity[0].toarray())
"""
JOB = """
[model]
sites = [6, 8]

[[disorder]]
concentration = 0.1

[run]
trace = "exact"
precision = "double"

[speeds]
direction = "y"
energies = [0.0, 1.5]
broadenings = [2.0]
tolerance = 1e-10
"""


def program_on(page, name):
    blocks = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
    (program,) = (block for block in blocks if block.startswith(f'"""{name}'))
    return program


def on_two_ranks(program):
    command = [MPIEXEC, "-n", "2", sys.executable, program]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(params=MODELS)
def model(request, tmp_path, monkeypatch):
    """A square lattice, as itself or as the file of a structure."""
    monkeypatch.chdir(tmp_path)
    with cpgf_mpi.Hamiltonian(model=MODELS["lattice"]) as clean:
        sample = clean.matrices()
    cpgf_mpi.Structure(
        hamiltonian=sample.hamiltonian,
        positions=sample.positions,
        vectors=12 * np.eye(2, 3),
        spin_degeneracy=2,
    ).save("s.h5")
    return MODELS[request.param]


def test_the_random_flux_runs_and_is_what_it_says(model, tmp_path):
    (tmp_path / "random_flux.py").write_text(program_on("architecture.md", "random_flux.py"))
    (tmp_path / "job.py").write_text(FLUX_JOB.format(model=model))
    on_two_ranks("job.py")
    stored = np.load("r.npz")
    h, v = stored["h"], stored["v"]
    hoppings = h[np.triu(h != 0)]
    np.testing.assert_allclose(abs(hoppings), np.ones(288))
    turns = np.angle(-hoppings) / (2 * np.pi)
    assert (len(np.unique(turns)), abs(turns).max() < 0.25) == (288, True)
    assert turns.std() == pytest.approx(0.5 / np.sqrt(12), rel=0.1)
    a = -np.linalg.inv((0.3 + 3j) * np.eye(144) - h)
    a = (a - a.conj().T) / 2j
    exact = [2 * np.trace(a).real / np.pi / 144, 4 * np.trace(v @ a @ v @ a).real / 144]
    np.testing.assert_allclose(stored["values"], exact, rtol=1e-8)
    with pytest.raises(cpgf_mpi.InputError, match="flux"):  # where it is not registered
        cpgf_mpi.load_result("r.h5")


def test_the_algorithm_gives_the_velocitys_correlation(model, tmp_path):
    program = program_on("python.md", "velocity.py")
    assert len(program.splitlines()) <= 20
    program = program.replace('{"sites": [400, 400]}', str(model)).replace('"1%"', '"10%"')
    (tmp_path / "velocity.py").write_text(program, "utf-8")
    times, found = np.loadtxt(on_two_ranks("velocity.py").splitlines()).T

    with cpgf_mpi.Hamiltonian(model=model, disorder={"concentration": "10%"}, seed=1) as h:
        sample, r = h.matrices(), h.random_vector().gather()
    dense, v = sample.hamiltonian.toarray(), sample.velocity[0].toarray() / 0.6582119569
    shifted = (dense - np.eye(len(r))) / 0.3
    r = linalg.expm(-shifted @ shifted) @ r
    steps = (linalg.expm(-1j * dense * time / 0.6582119569) for time in times)
    exact = [(r @ step.conj().T @ v @ step @ v @ r).real / (r @ r) for step in steps]
    np.testing.assert_allclose(found, exact, atol=1e-7 * exact[0])
    assert abs(found[-1]) < found[0] / 2


def test_the_example_of_the_docs_runs_stops_resumes_and_is_shown(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    _, quantity, command = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    for name, text in {"speeds.py": quantity, "cpgf_speeds.py": command, "job.toml": JOB}.items():
        (tmp_path / name).write_text(text, "utf-8")

    def cpgf(words, ranks=None):
        launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
        line = [*launcher, sys.executable, "cpgf_speeds.py", *words.split()]
        return subprocess.run(
            line, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, check=False
        )

    stopped = cpgf("run job.toml -o r.h5 --time-limit 00:00", ranks=2)
    assert stopped.returncode == 75, stopped.stderr
    finished = cpgf("run job.toml -o r.h5", ranks=2)
    assert "1 under way" in finished.stderr
    assert "weighted density of states (eV nm²), direction = y" in finished.stdout
    rows = json.loads(cpgf("show r.h5 --format json").stdout)["speeds"]
    assert cpgf("plot r.h5 -o r.svg").returncode == 0
    assert "$M$ (eV nm²)" in (tmp_path / "r.svg").read_text("utf-8")

    (tmp_path / "dos.toml").write_text(JOB.replace('[speeds]\ndirection = "y"', "[dos]"))
    dense = DenseGraphene(cpgf_mpi.load_job(tmp_path / "dos.toml"))
    weights = ((dense.states.T @ dense.k[1]) ** 2).sum(axis=1)
    exact = [2 * weights @ dense.lorentzian(e, 2.0) / (np.pi * dense.count) for e in (0, 1.5)]
    np.testing.assert_allclose([row["value"] for row in rows], exact, rtol=1e-8)
    assert {(row["direction"], row["unit"]) for row in rows} == {("y", "eV nm²")}

    with pytest.raises(cpgf_mpi.InputError, match="speeds"):  # where it is not registered
        cpgf_mpi.load_result(tmp_path / "r.h5")
