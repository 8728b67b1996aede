"""Landscapes, shapes, defects, twists and fields against independent answers."""

import gc
import itertools

import numpy as np
import pytest
from support.runs import assert_same, stop_early
from support.samples import (
    ALONG,
    FLUX_QUANTUM,
    RANDOM,
    RANDOM_MODELS,
    RANDOM_NAMES,
    SAMPLES,
    STONE_WALES,
    assert_as_built,
    job_of,
    random_job,
)
from support.structures import Amorphous

import cpgf_mpi
from cpgf_mpi.base.generator import stream
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.terms.correlated import CorrelatedNoise

FEW = {"energies": [0.3], "broadenings": [2.0], "moments": 16}


def levels_of(job, realisation=0):
    return np.linalg.eigvalsh(job.matrices(realisation).hamiltonian.toarray())


def assert_within_bounds(job, realisation=0):
    scale = job.system.scale()
    assert np.abs(levels_of(job, realisation) - scale.centre).max() < scale.bound


def potential(job, realisation=0, rows=None):
    return Realisation(job.system, 0, realisation).onsite(rows or range(job.geometry.rows))


@pytest.mark.quick
@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_matches_its_diagonalisation(name):
    job = SAMPLES[name][0]()
    assert_as_built(name, cpgf_mpi.run(job))
    assert_within_bounds(job)


@pytest.mark.gpu
@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_on_the_gpu_matches_its_diagonalisation(name):
    assert_as_built(name, cpgf_mpi.run(SAMPLES[name][0](), device="gpu"))


@pytest.mark.gpu
@pytest.mark.parametrize("name", RANDOM_NAMES)
def test_the_gpu_has_the_sample_of_the_cpu(name, monkeypatch):
    monkeypatch.setattr("cpgf_mpi.engines.cuda.drawing._SLOTS_FROM_HOST", 500)
    assert_same(cpgf_mpi.run(random_job(name), device="gpu"), cpgf_mpi.run(random_job(name)))


def stencil_values(sample, rows):
    """The hoppings from each cell, with shape (rows, bonds of the stencil, columns)."""
    system = sample.system
    values = np.zeros(
        (len(rows), max(map(len, system.stencil_of(HAMILTONIAN))), system.row_shape[1]), complex
    )
    for bonds in system.bonds(rows, HAMILTONIAN):
        values[np.subtract(bonds.rows, rows.start), bonds.number] = sample.hoppings(bonds)
    return values


@pytest.mark.parametrize("name", RANDOM_MODELS)
def test_a_random_sample_is_the_same_in_any_pieces(name):
    job = random_job(name)
    whole, rows = Realisation(job.system, 0, 1), range(job.geometry.rows)
    pieces = [rows[:1], rows[1:4], rows[4:]]
    for part in (Realisation.present, Realisation.onsite, stencil_values):
        joined = np.concatenate([part(Realisation(job.system, 0, 1), some) for some in pieces])
        np.testing.assert_allclose(joined, part(whole, rows), rtol=0, atol=1e-13)


# ---- Twists and fields


def bands_on_grid(lattice, cells, twist):
    return lattice.bands((np.array(list(np.ndindex(*cells))) + twist) / cells).ravel()


@pytest.mark.quick
@pytest.mark.parametrize("twist", [[0.25, -0.1], "random"])
def test_a_twist_moves_the_points_in_k(twist):
    job = job_of({"lattice": "haldane", "cells": [3, 4], "twist": twist})
    samples = [Realisation(job.system, job.run.seed, number) for number in range(2)]
    turns = [job.system.twist.turns_in(sample.samples[-1]) for sample in samples]
    assert (turns[0] != turns[1]).all() == job.system.is_random == (twist == "random")
    levels = np.concatenate([bands_on_grid(job.model.unit_cell, [3, 4], one) for one in turns])
    curve = cpgf_mpi.run(job.replaced(run={"realisations": 2}, conductivity=None)).dos()
    exact = [np.mean(5 / ((energy - levels) ** 2 + 25)) / np.pi for energy in curve.energy]
    np.testing.assert_allclose(curve.value, exact, rtol=1e-8)


@pytest.mark.quick
def test_a_flux_gives_the_levels_of_harpers_equation():
    job = job_of({"lattice": "square", "cells": [4, 5], "magnetic_flux": 0.25})
    ring, levels = -np.roll(np.eye(4), 1, axis=1), []
    for k in 2 * np.pi * np.arange(5) / 5:
        levels += list(
            np.linalg.eigvalsh(ring + ring.T - np.diag(2 * np.cos(k + np.arange(4) * np.pi / 2)))
        )
    np.testing.assert_allclose(levels_of(job), sorted(levels), atol=1e-10)


def test_a_field_is_rounded_on_request_and_reported():
    model = {"lattice": "square", "cells": [4, 5], "magnetic_field": 1000}
    with pytest.raises(cpgf_mpi.InputError, match="round_field = true"):
        job_of(model)
    job = job_of(model | {"round_field": True})
    assert job.system.field.tesla == pytest.approx(FLUX_QUANTUM / 4)
    assert "model.magnetic_field = 1000 is rounded to 1033.9169 T" in job.notes()[-1]


@pytest.mark.quick
def test_a_zeeman_term_splits_every_level():
    model = {"lattice": "kane-mele", "parameters": {"spin_orbit": 0}, "cells": [3, 3]}
    model |= {"boundaries": "open", "magnetic_field": 500}
    plain = levels_of(job_of(model))[::2]
    split = np.linalg.norm([0.1, -0.2, 0.3 + 5.7883818e-5 * 500])
    job = job_of(model | {"zeeman": [0.1, -0.2, 0.3], "g_factor": 2})
    levels = np.sort(np.r_[plain - split, plain + split])
    curve = cpgf_mpi.run(job.replaced(conductivity=None)).dos()
    exact = [np.mean(5 / ((energy - levels) ** 2 + 25)) / np.pi for energy in curve.energy]
    np.testing.assert_allclose(curve.value, exact, rtol=1e-8)
    on_site = job.matrices().hamiltonian.toarray()[0]
    assert on_site[on_site.real.round(9) == 0.1] == pytest.approx([0.1 + 0.2j])


# ---- Correlated disorder and impurities


@pytest.mark.parametrize(
    ("model", "length"),
    [
        ({"sites": [24, 14]}, 0.3),
        ({"lattice": "bilayer-graphene", "cells": [9, 8]}, 0.3),
        ({"lattice": "triangular", "cells": [9, 9], "boundaries": ["open", "periodic"]}, 1.2),
        ({"lattice": "square", "cells": [12, 12], "boundaries": "open"}, 0.4),
        ({"lattice": "cubic", "cells": [6, 2, 6]}, 1.0),
        ({"lattice": "chain", "cells": [256]}, 5.0),
    ],
    ids=["graphene", "bilayer", "skew", "short", "thin solid", "folded chain"],
)
def test_correlated_disorder_has_its_covariance(model, length):
    """Between each two sites, and so across the seams too."""
    job = job_of(model, {"kind": "onsite", "deviation": 0.5, "correlation_length": length})
    entry, count = job.disorder[0], 3000
    noise = CorrelatedNoise(job.geometry, length)
    rows = range(job.geometry.rows)
    draws = np.array([noise.draw(stream(number), rows).ravel() for number in range(count)])
    points = job.geometry.positions(rows).reshape(-1, 3)
    apart = points[:, None] - points
    turns = itertools.product(*(range(-4, 5) if wraps else [0] for wraps in job.geometry.periodic))
    images = np.array(list(turns)) @ job.geometry.supercell
    exact = sum(np.exp(-((apart + image) ** 2).sum(axis=2) / (2 * length**2)) for image in images)
    exact /= exact[0, 0]
    misses = draws.T @ draws / count - exact
    assert np.abs(misses).max() < 5.5 * np.sqrt(2 / count)
    for low in np.arange(0, 1, 0.2):  # pairs that are about equally correlated
        if (chosen := (exact >= low) & (exact < low + 0.21)).any():
            assert abs(misses[chosen].mean()) < 0.02
    assert np.mean(draws**4) == pytest.approx(3, rel=0.05)
    first = noise.draw(Realisation(job.system, 0, 0).samples[0].key("values"), rows)
    np.testing.assert_allclose(potential(job), entry.deviation * first)


def test_one_large_sample_has_the_covariance():
    entry = {"kind": "onsite", "deviation": "50 meV", "correlation_length": 2}
    values = potential(job_of({"lattice": "square", "cells": [1000, 1000]}, entry, run={}))[:, 0]
    for x, y in (0, 0), (1, 0), (0, 2), (2, 2), (-3, 1), (8, 0):
        found = np.mean(values * np.roll(values, (y, x), (0, 1))) / 0.05**2
        assert found == pytest.approx(np.exp(-(x * x + y * y) / 8), abs=0.015)


def test_random_impurities_have_the_mean_and_variance_of_their_sum():
    entry = {"kind": "gaussian", "concentration": 0.02, "radius": 2, "value": 0.1}
    job = job_of({"lattice": "square", "cells": [600, 600]}, entry, run={})
    values = potential(job)
    assert values.mean() == pytest.approx(0.02 * 0.1 * 8 * np.pi, rel=0.04)
    assert values.var() == pytest.approx(0.02 * 0.98 * 0.01 * 4 * np.pi, rel=0.06)
    assert values.max() < job.disorder[0].energy_range(job.geometry).high < 3 * values.max()


def test_impurities_on_every_site_of_distant_chains_are_not_clipped():
    cell = cpgf_mpi.preset("square").model_copy(update={"vectors": [[0.1, 0], [0, 9]]})
    entry = {"kind": "gaussian", "concentration": 1, "radius": 2, "value": 0.01}
    values = potential(job_of({"lattice": cell, "cells": [300, 3]}, entry))
    np.testing.assert_allclose(values, 0.2 * np.sqrt(2 * np.pi) * (1 + 2 * np.exp(-81 / 8)))


def test_charges_of_random_signs_cancel_on_average():
    entry = cpgf_mpi.CoulombImpurities(
        concentration=0.02, screening_length=1, height=0.5, random_signs=True
    )
    values = potential(job_of({"lattice": "square", "cells": [300, 300]}, entry, run={}))
    assert abs(values.mean()) < 0.05 * values.std()
    assert (
        np.abs(values).max()
        < entry.energy_range(cpgf_mpi.Crystal(lattice="square", cells=[300, 300]).geometry).high
    )


# ---- Defects


@pytest.mark.parametrize(
    "model", [{"sites": [40, 24]}, {"lattice": "honeycomb", "cells": [20, 24]}], ids=str
)
def test_stone_wales_defects_make_pentagons_and_keep_three_bonds(model):
    job = job_of(model, STONE_WALES)
    joined = (job.matrices().hamiltonian.toarray() != 0).astype(float)
    clean = job_of(model).matrices().hamiltonian.toarray() != 0
    defects = (joined > clean).sum() // 4
    assert defects > 10
    assert (joined.sum(axis=1) == 3).all()
    assert np.trace(np.linalg.matrix_power(joined, 3)) == 0
    assert np.trace(np.linalg.matrix_power(joined, 5)) == 10 * 2 * defects
    assert job.system.scale().bound == pytest.approx(job_of(model).system.scale().bound)
    assert not job.system.is_bipartite


def test_divacancies_have_their_concentration_and_all_orientations():
    entry = {"kind": "defects", "pattern": "divacancy", "concentration": 0.08}
    job = job_of({"sites": [600, 600]}, entry, run={})
    gone = ~Realisation(job.system, 0, 0).present(range(600))
    assert gone[:, 0].sum() == gone[:, 1].sum()
    assert gone.mean() == pytest.approx(0.08, rel=0.02)
    upright = gone[:, 1] & np.roll(gone[:, 0], -1, axis=0)
    assert upright.sum() / gone[:, 1].sum() == pytest.approx(1 / 3, abs=0.03)
    assert job.system.splits_in_sublattices


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_for_random_patterns(seed):
    dice = np.random.default_rng(seed)
    places = [[x, y, name] for x in (0, 1) for y in (-1, 0) for name in "BN"]

    def entry():
        gone, *kept = (places[number] for number in dice.permutation(8)[:5])
        pairs = [*itertools.pairwise(kept), ("X", kept[0])]
        return {
            "kind": "defects",
            "concentration": 0.1,
            "remove": [gone],
            "add": {"name": "X", "position": [0.1, 0], "onsite": 4 * dice.normal()},
            "hoppings": [{"from": a, "to": b, "value": 4 * dice.normal()} for a, b in pairs],
        }

    disorder = [entry() for _ in range(1 + seed % 2)]
    disorder += [{"kind": "bonds", "profile": "1.5 * cos(x)"}] * (seed % 3 == 0)
    assert_within_bounds(job_of({"lattice": "hbn", "cells": [8, 8]}, *disorder))


# ---- Normalisation and error bars


def test_a_shape_that_cuts_a_torus_open_is_the_open_lattice():
    ribbon = job_of({"lattice": "square", "cells": [4, 9], "shape": "0.5 < y < 5.5"})
    plain = job_of({"lattice": "square", "cells": [4, 5], "boundaries": ["periodic", "open"]})
    assert_same(cpgf_mpi.run(ribbon), cpgf_mpi.run(plain))
    assert (ribbon.system.wraps(0), ribbon.system.wraps(1)) == (True, False)


def test_a_huge_shape_is_counted_and_its_profile_bounded_without_a_scan():
    model = {"sites": [200_000, 100_000], "shape": "hypot(x - 1e4, y - 1e4) < 500"}
    job = job_of(model, {"kind": "onsite", "profile": "(x - 1e4) / 500"}, run={})
    assert job.system.volume == pytest.approx(np.pi * 500**2, rel=1e-4)
    assert job.disorder[0].energy_range(job.geometry) == pytest.approx((-1, 1), rel=0.05)


@pytest.mark.parametrize(
    ("model", "entry", "why"),
    [
        ({}, {"kind": "onsite", "deviation": 0.1, "correlation_length": 0.2}, None),
        ({}, STONE_WALES, None),
        ({}, {"kind": "onsite", "deviation": 0.1, "correlation_length": 9}, "too short"),
        ({"shape": "y > 1"}, {"concentration": 0.1}, "a shape"),
        ({"twist": "random"}, {"concentration": 0.1}, "random twist"),
        ({}, {"concentration": 0.1, "where": "y < 9"}, "depends on position"),
        ({}, {"kind": "onsite", "profile": "y / 50"}, "depends on position"),
        ({}, {"kind": "strain", "displacement": "y**2 / 1e4"}, "depends on position"),
    ],
)
def test_one_sample_has_an_error_bar_only_if_its_blocks_are_alike(model, entry, why):
    job = cpgf_mpi.Job(model={"sites": [8, 256], **model}, disorder=entry, dos=FEW)
    curve = cpgf_mpi.run(job).dos()
    assert (curve.error is None) == bool(why)
    assert (why or "spatial blocks") in curve.error_note


# ---- Functions and arrays


def test_a_result_tells_whether_a_function_has_changed(tmp_path):
    def job_with(height):
        disorder = cpgf_mpi.Onsite(profile=lambda x, y, z: height * np.sin(x))
        model = cpgf_mpi.Graphene(sites=(12, 8), shape=np.arange(96).reshape(12, 8) > 9)
        return cpgf_mpi.Job(model=model, disorder=disorder, run={"halo_steps": 1}, dos=FEW)

    output = tmp_path / "r.h5"
    stop_early(job_with(0.5), output, 3)
    with pytest.raises(cpgf_mpi.InputError, match=r"disorder\.profile"):
        cpgf_mpi.run(job_with(0.6), output)
    whole = cpgf_mpi.run(job_with(0.5), output)
    assert_same(whole, cpgf_mpi.run(job_with(0.5)))
    expected = whole.dos().value
    del whole
    gc.collect()
    stored = cpgf_mpi.load_result(output)
    np.testing.assert_array_equal(stored.dos().value, expected)
    with pytest.raises(cpgf_mpi.InputError, match="only a digest"):
        cpgf_mpi.run(stored.job)


def test_a_function_serves_a_sweep_a_plan_and_other_jobs():
    entry = cpgf_mpi.Onsite(profile=lambda x, y, z: x / 5)
    sweep = {"key": "model.sites", "values": [[4, 4], [6, 8]]}
    job = cpgf_mpi.Job(model={"sites": [4, 4]}, disorder=entry, dos=FEW, sweep=sweep)
    recorded = job.plain()
    cpgf_mpi.plan(job.replaced(model={"sites": [20, 20]}, sweep=None))
    assert job.plain() == recorded
    by_formula = cpgf_mpi.run(job.replaced(disorder={"profile": "x / 5"}))
    for ours, theirs in zip(
        cpgf_mpi.run(cpgf_mpi.Job(**recorded)).cases, by_formula.cases, strict=True
    ):
        np.testing.assert_allclose(ours.curve("dos").value, theirs.curve("dos").value, rtol=1e-2)


def test_a_function_that_changes_after_the_job_is_made_is_refused():
    heights = [1.0]
    job = job_of({"sites": [4, 4]}, cpgf_mpi.Onsite(profile=lambda x, y, z: heights[0] * x))
    heights[0] = 2.0
    with pytest.raises(cpgf_mpi.InputError, match="other values than when the job was made"):
        cpgf_mpi.run(job)


def test_an_array_on_graphene_is_indexed_as_its_sites():
    values = np.zeros((5, 4))
    values[3, 2] = 1.0
    matrices = job_of(
        {"sites": [5, 4], "boundaries": "open"}, {"kind": "onsite", "profile": values}
    ).matrices()
    (position,) = matrices.positions[matrices.hamiltonian.diagonal() == 1]
    assert position == pytest.approx([3 * ALONG, 2.5 * 0.142, 0])


def test_an_array_needs_no_positions():
    hopping = {"from": "s", "to": "s", "cell": [1], "value": -1}
    lattice = {"spin_degeneracy": 1, "orbitals": {"name": "s"}, "hoppings": hopping}
    steps = np.arange(8.0)
    entry = {"kind": "onsite", "profile": steps, "where": steps > 2}
    job = cpgf_mpi.Job(model={"lattice": lattice, "cells": 8}, disorder=entry, dos=FEW)
    np.testing.assert_array_equal(job.matrices().hamiltonian.diagonal(), steps * (steps > 2))
    assert cpgf_mpi.plan(job).seconds > 0
    with pytest.raises(cpgf_mpi.InputError, match="profile needs the lattice's vectors"):
        job.replaced(disorder={"profile": "x"})


# ---- On a structure that is no lattice


def test_landscapes_on_a_structure_match_diagonalisation_and_open_without_it(tmp_path):
    sample = Amorphous.of([5, 7], 2, is_complex=True)
    x, y = sample.positions.T
    steps = np.arange(len(x)) / 50
    apart = sample.positions - sample.positions[3]
    images = np.array(list(itertools.product(range(-2, 3), repeat=2))) @ sample.box
    squares = ((apart[:, None] + images) ** 2).sum(axis=2)
    wells = (np.exp(-squares / 0.5) * (squares <= 9)).sum(axis=1)
    energies = np.where(x > 1, np.log(np.abs(x - 1)), 0) + steps + 0.1 * y - wells
    kept = np.hypot(x - 2, y - 3) >= 1
    levels = np.linalg.eigvalsh((sample.hamiltonian + np.diag(energies))[np.ix_(kept, kept)])

    job = job_of(
        sample.structure(),
        {"kind": "onsite", "profile": "log(x - 1)", "where": "x > 1"},
        {"kind": "onsite", "profile": steps},
        {"kind": "onsite", "profile": lambda x, y, z: 0.1 * y},
        {"kind": "gaussian", "positions": [[3]], "radius": 0.5, "value": -1},
        {"concentration": 1, "where": "hypot(x - 2, y - 3) < 1"},
    )
    cpgf_mpi.run(job.replaced(conductivity=None), tmp_path / "r.h5")
    stored = cpgf_mpi.load_result(tmp_path / "r.h5")
    assert 0 < kept.sum() < len(x)
    assert stored.job.system.scale() == job.system.scale()
    exact = job.model.spin_degeneracy * (5 / ((-0.9 - levels) ** 2 + 25)).sum() / np.pi / len(x)
    np.testing.assert_allclose(stored.dos().value, exact, rtol=1e-8)


def test_a_structure_has_the_correlated_potential_of_its_lattice():
    entry = {"kind": "onsite", "deviation": 0.3, "correlation_length": 1}
    lattice = job_of({"lattice": "triangular", "cells": [6, 9]}, entry)
    clean = lattice.replaced(disorder=[]).matrices()
    structure = cpgf_mpi.Structure(
        hamiltonian=clean.hamiltonian,
        positions=clean.positions,
        vectors=lattice.model.geometry.supercell,
        spin_degeneracy=2,
    )
    found = job_of(structure, *lattice.disorder).matrices().hamiltonian.diagonal()
    np.testing.assert_allclose(found, lattice.matrices().hamiltonian.diagonal(), atol=1e-6)


def test_every_kind_can_be_planned(monkeypatch):
    monkeypatch.setattr("cpgf_mpi.runner.plan.timing._TRIAL_ORBITALS", 1e3)
    monkeypatch.setattr("cpgf_mpi.runner.plan.timing._TRIAL_PASSES", 2)
    far = [
        {"kind": "onsite", "deviation": 0.1, "correlation_length": 900},
        {"kind": "coulomb", "concentration": 1e-7, "screening_length": 300, "height": 1},
        {"kind": "strain", "displacement": ["1e-6 * x * y", "sin(x / 50)"]},
        {"kind": "bonds", "profile": "log(x) / 10"},
    ]
    model = {"sites": [100_000, 100_000], "shape": "x > 1", "twist": "random"}
    job = cpgf_mpi.Job(model=model, disorder=[*RANDOM, *far, STONE_WALES], dos=FEW)
    assert 0 < cpgf_mpi.plan(job, ranks=4096).seconds < np.inf
