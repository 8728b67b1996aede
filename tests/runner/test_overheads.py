"""Loading, planning and opening do not visit every site, and a run's own work is linear."""

from unittest import mock

import numpy as np
import pytest
from support.runs import spawn, stopping_after

import cpgf_mpi
from cpgf_mpi import InputError, Job
from cpgf_mpi.geometry import box_outline, stencil
from cpgf_mpi.hamiltonian.terms import wells
from cpgf_mpi.results.result import Result
from cpgf_mpi.runner.execute.sample_loop import SampleLoop

POINT = {"energies": [0.0], "broadenings": [1.0], "moments": 8}
HOLES = "hypot(x % 10 - 5, y % 10 - 5) > 3"
VAST = {"lattice": "square", "cells": [10**6, 10**6]}


@pytest.mark.parametrize(
    "keys",
    [
        {"model": VAST | {"shape": HOLES}, "dos": POINT},
        {
            "model": VAST | {"shape": "hypot(x - 5e5, y - 5e5) < 4e5"},
            "ldos_map": POINT,
            "chern": POINT,
        },
        {"model": VAST, "ldos_map": POINT | {"region": [9e5, 9e5 + 5, 9e5, 9e5 + 5]}},
        {
            "model": VAST,
            "disorder": {"kind": "onsite", "profile": "1 / (sin(x)**2 + cos(x)**2)"},
            "dos": POINT,
        },
        {
            "model": {
                "lattice": "twisted-bilayer-graphene",
                "parameters": {"index": 1},
                "cells": [2 * 10**5] * 2,
            },
            "disorder": {"kind": "onsite", "profile": "0.1 * tanh(x - 100)"},
            "dos": POINT,
        },
    ],
    ids=["holes", "disc", "region", "formula", "bilayer"],
)
def test_a_job_of_a_trillion_sites_is_ready_to_run(keys):
    """A visit to each would take a day."""
    assert Result.empty(Job(**keys)).job.geometry.orbitals_in_all >= 10**12


def test_a_run_counts_a_shape_that_was_estimated_and_its_result_keeps_that(tmp_path, monkeypatch):
    monkeypatch.setattr(stencil, "MOST_VISITED", 100)
    monkeypatch.setattr(box_outline, "MOST_VISITED", 100)
    job = Job(model={"lattice": "square", "cells": [300, 200], "shape": HOLES}, dos=POINT)
    exact = 600 * (100 - 29)
    assert job.geometry.outline.is_estimate
    assert job.system.orbital_count == pytest.approx(exact, rel=0.005)
    cpgf_mpi.run(job, tmp_path / "r.h5")
    monkeypatch.setattr(box_outline, "boxes_where", None)
    assert cpgf_mpi.load_result(tmp_path / "r.h5").job.system.orbital_count == exact


def test_ranks_share_the_count_of_a_shape(tmp_path):
    text = f'[model]\nlattice = "square"\ncells = [4000, 3000]\nshape = "{HOLES}"\n'
    (tmp_path / "job.toml").write_text(text + "[dos]\nenergies = 0\nbroadenings = 9\n")
    assert spawn("run", "job.toml", "-o", "r.h5", ranks=2, cwd=tmp_path).returncode == 0
    assert cpgf_mpi.load_result(tmp_path / "r.h5").job.system.orbital_count == 120_000 * 71


def test_a_run_refuses_a_formula_that_leaves_the_range_guessed_for_it(monkeypatch):
    monkeypatch.setattr(stencil, "MOST_POINTS_READ", 10)
    spike = "where(x == 1234 and y == 567, 9, sin(x))"
    keys = {"model": {"lattice": "square", "cells": [3000, 3000]}, "dos": POINT}
    with pytest.raises(InputError, match=r"reaches 9 at a few sites.*max\(least"):
        cpgf_mpi.run(Job(disorder={"kind": "onsite", "profile": spike}, **keys))


def test_a_round_looks_only_at_the_sums_that_it_has_changed(monkeypatch):
    looks = mock.Mock(wraps=SampleLoop._by_sample)
    monkeypatch.setattr(SampleLoop, "_by_sample", lambda *arguments: looks(*arguments))
    job = Job(model={"sites": [20, 20]}, ldos=POINT | {"window": [[0, 0], [9, 9]]})
    with stopping_after(10**9):
        cpgf_mpi.run(job)
    assert looks.call_count < 10 * 100


def test_a_line_of_a_solid_meets_only_the_impurities_beside_it(monkeypatch):
    def pairs_a_site(length):
        adding = mock.Mock(wraps=wells._add_wells)
        with monkeypatch.context() as patched:
            patched.setattr(wells, "_add_wells", adding)
            impurities = {"kind": "gaussian", "radius": 0.5, "value": 0.1, "concentration": 0.01}
            model = {"lattice": "cubic", "cells": [10, length, 8]}
            cpgf_mpi.run(Job(model=model, disorder=impurities, dos=POINT))
        return sum(len(call.args[1]) * len(call.args[4]) for call in adding.mock_calls) / length

    assert pairs_a_site(2000) < 1.3 * pairs_a_site(200)


def test_a_plan_counts_every_term_of_the_impurities(monkeypatch):
    """Here each takes a second, which drowns all else."""
    monkeypatch.setattr("cpgf_mpi.hamiltonian.terms.impurities.seconds_a_term", lambda well: 1.0)
    charges = {"kind": "coulomb", "screening_length": 10, "height": 0.5, "concentration": 1e-3}
    job = Job(model={"lattice": "square", "cells": [400, 400]}, disorder=charges, dos=POINT)
    terms = 400**2 * 1e-3 * np.pi * 100**2
    assert cpgf_mpi.plan(job, threads=1).seconds == pytest.approx(terms, rel=0.01)
