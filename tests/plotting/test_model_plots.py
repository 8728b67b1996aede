"""The picture of a sample: its close-up, its maps and its own bands."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from support.lattices import crystal_job

import cpgf_mpi
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.plotting.model_bands import band_panels
from cpgf_mpi.plotting.model_close_up import close_up_of
from cpgf_mpi.plotting.model_maps import maps_of

RIBBON = {"boundaries": ["periodic", "open"]}
ROUGH = [{"kind": "vacancies", "concentration": 0.1}, {"kind": "onsite", "width": 1}]


def job_on(model, disorder=()):
    return cpgf_mpi.Job(model=model, disorder=disorder, dos={"energies": 0, "broadenings": 1})


def first_sample(job):
    return Realisation(job.system, job.run.seed, 0)


def labelled_maps(job):
    return {one.label: one.values for one in maps_of(first_sample(job))}


def own_bands(job):
    return band_panels(first_sample(job))[-1]


def amorphous(onsite=np.zeros_like):
    """A periodic sheet of 30 x 30 shaken sites."""
    positions = np.indices((30, 30)).reshape(2, -1).T + 0.5
    positions += np.random.default_rng(0).uniform(-0.2, 0.2, positions.shape)
    ring = sparse.diags_array([-1.0] * 4, offsets=[-29, -1, 1, 29], shape=(30, 30))
    hamiltonian = sparse.kronsum(ring, ring) + sparse.diags_array(onsite(positions[:, 0]))
    return cpgf_mpi.Structure(
        hamiltonian=hamiltonian, positions=positions, vectors=30 * np.eye(2), spin_degeneracy=2
    )


def ladder_along_z():
    return cpgf_mpi.Structure(
        hamiltonian={(0,): [[0, -0.5], [-0.5, 0]], (1,): -np.eye(2)},
        positions=[[0, 0, 0], [1, 0, 0]],
        vectors=[[0, 0, 1]],
        spin_degeneracy=2,
        cells=[500],
    )


def ordered(*columns):
    table = np.column_stack(columns).round(9)
    return table[np.lexsort(table.T)]


# ---- The close-up


@pytest.mark.parametrize(
    ("model", "disorder", "region"),
    [
        ({"sites": [40, 30]}, [{"kind": "bonds", "width": 0.5}], [1.1, 3.3, 2.05, 4.1]),
        (
            {"sites": [40, 30]},
            [{"kind": "defects", "pattern": "stone-wales", "concentration": 0.03}],
            [1.1, 3.3, 2.05, 4.1],
        ),
        ({"lattice": "kagome", "cells": [12, 12]}, [], [12.2, 20.2, 6.2, 14.2]),
        ({"lattice": "square", "cells": [20, 20], "shape": "x < y"}, [], [4.5, 9.5, 3.5, 12.5]),
        ({"lattice": "chain", "cells": [3000]}, [], [1490.5, 1520.5, -1, 1]),
        (amorphous(), [], [8, 17, 11, 23]),
    ],
)
def test_a_region_shows_the_sites_and_bonds_of_the_run(model, disorder, region):
    job = job_on(model, [*ROUGH, *disorder])
    shown, whole = close_up_of(first_sample(job), region), job.matrices()
    x, y, _ = whole.positions.T
    inside = np.flatnonzero((x > region[0]) & (x < region[1]) & (y > region[2]) & (y < region[3]))
    part, positions = whole.hamiltonian[inside][:, inside], whole.positions[inside]
    np.testing.assert_allclose(
        ordered(shown.orbitals, shown.energies), ordered(positions, part.diagonal()), atol=1e-8
    )
    bonds = sparse.triu(part, 1).tocoo()
    bonds.eliminate_zeros()
    middles = (positions[bonds.row] + positions[bonds.col]) / 2
    np.testing.assert_allclose(
        np.unique(ordered(shown.bonds.mean(axis=1), shown.strengths), axis=0),
        np.unique(ordered(middles, abs(bonds.data) / abs(bonds.data).max()), axis=0),
        atol=1e-8,
    )


def test_a_flake_is_shown_at_its_edge():
    job = crystal_job("square", [200, 200], model={"shape": "hypot(x - 120, y - 90) < 30"})
    radii = np.linalg.norm(close_up_of(first_sample(job), None).sites - [120, 90, 0], axis=1)
    assert 29 < radii.max() < 30
    assert len(radii) > 50


def test_a_tiny_flake_is_found_in_a_long_lattice():
    job = crystal_job("square", [20, 3000], run={}, model={"shape": "hypot(x - 9, y - 778) < 0.5"})
    assert close_up_of(first_sample(job), None).sites.tolist() == [[9, 778, 0]]


def test_a_wire_along_z_is_seen_from_the_side():
    near = cpgf_mpi.plot_model(job_on(ladder_along_z()), region=[-1, 2, 99.5, 102.5]).axes[0]
    assert near.get_ylabel() == "$z$ (nm)"
    points = sorted(near.collections[1].get_offsets().tolist())
    assert points == [[x, z] for x in (0, 1) for z in (100, 101, 102)]


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([0, 1, 2], "must be [x_min, x_max, y_min, y_max]"),
        ([1, 0, 0, 1], "each minimum below its maximum"),
        ([0, 1, 0, np.nan], "region"),
        ([-9, -5, 0, 1], "holds no site; the sample lies within x = 0 to 999 and y = 0 to 999"),
        ([0, 900, 0, 900], "holds more than 100000 orbitals"),
    ],
)
def test_a_faulty_region_is_refused(region, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        cpgf_mpi.plot_model(crystal_job("square", [1000, 1000], run={}), region=region)


def test_the_command_takes_a_region(cpgf):
    assert cpgf("inspect", "job.toml", "-o", "near.png", "--region", -1, 1, -0.5, 1)[0] == 0
    assert Path("near.png").read_bytes().startswith(b"\x89PNG")
    status, _, said = cpgf("inspect", "job.toml", "-o", "far.png", "--region", -9, -8, 0, 1)
    assert (status, "holds no site" in said) == (2, True)


# ---- Maps


def test_maps_show_a_junction_its_holes_its_strain_and_its_shape():
    disorder = [
        {"kind": "onsite", "profile": "0.2 * tanh((x - 20) / 2)"},
        {"kind": "vacancies", "concentration": 1, "where": "hypot(x - 12, y - 15) < 3.5"},
        {"kind": "bonds", "profile": "1 + 0.01 * y"},
    ]
    job = crystal_job("square", [40, 30], disorder, model={"shape": "hypot(x - 20, y - 15) < 14.5"})
    x, y = np.indices((40, 30))
    outside = np.where(np.hypot(x - 20, y - 15) < 14.5, 0, np.nan)
    in_hole = np.hypot(x - 12, y - 15) < 3.5
    absent = np.where(in_hole, np.nan, outside)
    maps = labelled_maps(job)
    np.testing.assert_allclose(maps["potential (eV)"], 0.2 * np.tanh((x - 20) / 2) + absent)
    np.testing.assert_allclose(maps["missing sites (%)"], 100 * in_hole + outside)
    np.testing.assert_allclose(maps["change of hopping (%)"][:, :-1], (y + 0.5 + absent)[:, :-1])


def test_the_puddles_on_the_map_are_those_of_the_run():
    puddles = {"kind": "onsite", "deviation": 0.1, "correlation_length": 3}
    job = crystal_job("square", [30, 20], puddles)
    expected = job.matrices().hamiltonian.diagonal().reshape(20, 30).T
    np.testing.assert_allclose(labelled_maps(job)["potential (eV)"], expected, atol=1e-12)


def test_a_defect_that_only_cuts_a_bond_is_on_the_map():
    cut = {"from": [0, 0], "to": [1, 0], "value": 0}
    job = crystal_job("square", [9, 9], {"kind": "defects", "hoppings": cut, "positions": [[3, 5]]})
    changes = labelled_maps(job)["change of hopping (%)"]
    assert (np.argwhere(changes).tolist(), changes[3, 5]) == ([[3, 5]], -100)


def test_a_huge_sample_is_mapped_from_some_of_its_rows(monkeypatch):
    monkeypatch.setattr("cpgf_mpi.geometry.view._SLOTS_READ", 6e4)
    job = crystal_job("square", [600, 10**6], {"kind": "onsite", "profile": "y / 1e6"}, run={})
    (whole,) = maps_of(first_sample(job))
    assert whole.frame.title == "whole sample, from 100 of 1000000 rows"
    np.testing.assert_allclose(whole.values[7], (np.arange(100) + 0.5) / 100, atol=0.005)


def test_a_structure_is_mapped_with_its_own_energies(tmp_path):
    job = job_on(amorphous(onsite=lambda x: np.sign(x - 15)))
    (whole,) = maps_of(first_sample(job))
    sign = whole.values.T if abs(whole.frame.sides[0, 1]) > 1 else whole.values
    assert (sign[:4] == -1).all()
    assert (sign[-4:] == 1).all()
    assert cpgf_mpi.plot_model(job, tmp_path / "map.png").axes[1].get_title() == "whole sample"


# ---- Own bands


def test_a_ribbon_has_its_standing_waves():
    bands = own_bands(crystal_job("square", [50, 7], ROUGH, model=RIBBON))
    across = np.cos(np.pi * np.arange(1, 8) / 8)
    expected = -2 * np.cos(2 * np.pi * bands.distance)[:, None] - 2 * across
    np.testing.assert_allclose(bands.levels, expected, atol=1e-12)


def test_a_shape_can_make_the_ribbon():
    by_sides = own_bands(crystal_job("square", [50, 7], model=RIBBON))
    by_shape = own_bands(crystal_job("square", [50, 40], model={"shape": "abs(y - 20) < 3.5"}))
    np.testing.assert_allclose(by_shape.levels, by_sides.levels, atol=1e-12)


def test_a_ribbon_keeps_its_field_its_zeeman_term_and_its_landscape():

    cells, area = 12, 3**1.5 / 2 * 0.142**2
    field = 0.03 * FLUX_QUANTUM / area
    model = {**RIBBON, "magnetic_field": field, "g_factor": 2, "parameters": {"rashba": 0.1}}
    slope = {"kind": "onsite", "profile": "0.3 * y"}
    job = crystal_job("kane-mele", [cells, 5], slope, model=model)
    levels = own_bands(job).levels
    expected = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    for power in range(1, 9):  # traces of powers below `cells` do not depend on the gauge's origin
        assert np.mean(levels[:-1] ** power) == pytest.approx(np.mean(expected**power), rel=1e-8)


def test_a_graphene_ribbon_in_a_field_has_landau_levels():
    bands = own_bands(job_on({"sites": [200, 100], "magnetic_field": 100, **RIBBON}))
    first = 1.5 * 2.7 * 0.142 * np.sqrt(4 * np.pi * 100 / FLUX_QUANTUM)
    assert bands.levels[:, 101].min() == pytest.approx(first, rel=0.01)


def test_a_repeated_structure_has_its_cells_bands():
    bands = own_bands(job_on(ladder_along_z()))
    expected = -2 * np.cos(2 * np.pi * bands.distance)[:, None] + [-0.5, 0.5]
    np.testing.assert_allclose(bands.levels, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("cells", "keys"),
    [([50, 5000], RIBBON), ([8, 9], {"shape": np.indices((8, 9))[1] < 5})],
)
def test_a_ribbon_without_bands_of_its_own_says_so(cells, keys):
    (bands,) = band_panels(first_sample(crystal_job("square", cells, run={}, model=keys)))
    assert "too wide or irregular" in bands.title


def test_a_ribbon_leaves_out_a_potential_that_is_an_array():
    potential = {"kind": "onsite", "profile": np.ones((50, 7))}
    bands = own_bands(crystal_job("square", [50, 7], potential, model=RIBBON))
    assert (bands.title, bands.levels.mean(axis=1)[30]) == ("ribbon's bands", pytest.approx(0))


def test_only_a_job_can_be_drawn():
    for given in cpgf_mpi.Graphene(sites=(4, 4)), "job.toml":
        with pytest.raises(cpgf_mpi.InputError, match="takes a Job"):
            cpgf_mpi.plot_model(given)
