"""Values and error bars that could mislead: each is right, or carries a warning."""

import numpy as np
import pytest
from responses import DOUBLE, TABLE, WIDE, Exact, graphene
from support import EXACT, shown

import cpgf_mpi

COARSE = {"energies": 0.5, "broadenings": 2.0}


def job_on(lattice, cells, disorder=(), run=(), model=(), **tables):
    model = {"lattice": lattice, "cells": cells, **dict(model)}
    return cpgf_mpi.Job(model=model, disorder=disorder, run=dict(run), **tables)


def says(curve, words):
    return any(words in warning for warning in curve.warnings)


# ---- The typical DOS


def test_the_typical_dos_weighs_sublattices_by_their_share_of_the_lattice():
    table = {"energies": 2.2, "broadenings": 0.5, "tolerance": 1e-7}
    job = job_on("hbn", [6, 6], run=DOUBLE, typical_dos=table | {"orbitals": 5})
    local = 2 * np.diag(Exact(job).a(2.2, 0.5)).real / np.pi
    curve = cpgf_mpi.run(job).typical_dos()
    np.testing.assert_allclose(curve.value, [np.exp(np.log(local).mean()), local.mean()], rtol=1e-6)


def test_the_typical_dos_in_a_landscape_has_the_error_of_its_choice_of_places():
    disorder = [{"kind": "onsite", "width": 0.02}, {"kind": "onsite", "profile": "3 * cos(x)"}]
    table = {"energies": 2.0, "broadenings": 1.0, "orbitals": 8}
    job = job_on("chain", 44, disorder, {"realisations": 8}, typical_dos=table)
    few = cpgf_mpi.run(job).typical_dos()
    every = cpgf_mpi.run(job.replaced(typical_dos={"orbitals": 44})).typical_dos()
    assert np.all(abs(few.value - every.value) < 2 * few.error)
    assert np.all(every.error < 0.01 * every.value)


# ---- Operators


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


# ---- What an experiment measures

OBLIQUE = {
    "vectors": [[1, 0], [1, 1]],
    "spin_degeneracy": 1,
    "orbitals": [{"name": "s", "position": [0, 0]}],
    "hoppings": [{"from": "s", "to": "s", "cell": cell, "value": -1} for cell in ([1, 0], [0, 1])],
}


@pytest.mark.parametrize("method", ["single-energy", "full-spectrum"])
@pytest.mark.parametrize(
    ("lattice", "model", "needs_it"),
    [
        ("haldane", {}, True),
        ("kane-mele", {"zeeman": [0, 0, 0.3]}, True),
        (OBLIQUE, {}, True),
        ("kane-mele", {"parameters": {"rashba": 0.3}}, False),
        ("triangular", {}, False),
        ("square", {"twist": [0.2, 0]}, False),
    ],
)
def test_a_resistivity_that_needs_the_hall_component_is_refused(lattice, model, needs_it, method):
    result = cpgf_mpi.run(
        job_on(lattice, [4, 4], model=model, conductivity=COARSE | {"method": method})
    )
    if needs_it:
        with pytest.raises(cpgf_mpi.InputError, match="needs σ_xy"):
            result.resistivity()
    else:
        assert result.resistivity().value == pytest.approx(1 / result.conductivity().value)


@pytest.fixture(scope="module")
def metal():
    tables = {"dos": COARSE, "conductivity": COARSE | {"method": "full-spectrum"}}
    return cpgf_mpi.run(job_on("square", [8, 8], run={"random_vectors": 4}, **tables))


def test_a_mobility_at_a_given_density_has_the_error_of_its_conductivity(metal):
    mobility = metal.mobility(densities=5e13)
    sigma = metal.conductivity_by_density(densities=5e13)
    np.testing.assert_allclose(mobility.error / mobility.value, sigma.error / sigma.value)


def test_a_density_may_lie_within_its_error_of_the_full_band(metal):
    edge = metal.carrier_density(energies=4.0)
    assert len(metal.mobility(densities=edge.value)) == 1


def test_a_neutral_energy_labels_its_values_and_is_doubted_outside_the_band(metal):
    for name in ("carrier_density", "mobility"):
        assert metal.curve(name, neutral_energy=500).neutral_energy.tolist() == [500]
        assert says(metal.curve(name, neutral_energy=500), "outside the spectrum")
        assert not says(metal.curve(name, neutral_energy=0.2), "outside the spectrum")


# ---- Warnings and notes


def test_show_keeps_a_doubt_that_begins_with_a_tables_name(cpgf):
    in_a_box = {
        "vectors": [[1, 0], [0, 20]],
        "spin_degeneracy": 1,
        "orbitals": [{"name": "s", "position": [0, 0]}],
        "hoppings": [{"from": "s", "to": "s", "cell": [1, 0], "value": -1}],
    }
    cpgf_mpi.run(job_on(in_a_box, [20, 1], conductivity=COARSE), "r.h5")
    assert any("includes that vacuum" in one for one in shown(cpgf, "r.h5")["warnings"])


def test_a_merged_map_counts_all_its_vectors():
    job = graphene(run={"random_vectors": 4}, ldos_map=WIDE)
    results = [cpgf_mpi.run(job, seed=seed) for seed in (1, 2)]
    assert says(results[0], "with 4 random vector(s)")
    merged = cpgf_mpi.merge(results)
    assert not says(merged, "random vector(s)")
    assert not says(merged.ldos_map(), "random vector(s)")


@pytest.mark.parametrize("realisations", [1, 2])
def test_a_clean_spectral_function_says_that_nothing_is_random(realisations):
    run = {"realisations": realisations}
    job = job_on("chain", 8, run=run, spectral=COARSE | {"momenta": "G"})
    assert "nothing in this job is random" in cpgf_mpi.run(job).spectral().error_note


def test_spatial_blocks_that_waves_cross_are_said_to_be_rough():
    table = {"energies": 0.5, "broadenings": 1.0, "direction": "y"}
    job = job_on("square", [4, 128], diffusion=table | {"times": 0.5})
    assert cpgf_mpi.run(job).diffusivity().error_note == "error bars from spatial blocks"
    late = cpgf_mpi.run(job.replaced(diffusion={"times": 5}))
    assert "off by a factor of 2" in late.diffusivity().error_note


@pytest.mark.parametrize(("realisations", "is_doubtful"), [(1, True), (8, False)])
def test_random_twists_stand_for_the_infinite_lattice_only_if_there_are_several(
    realisations, is_doubtful
):
    model = {"lattice": "square", "cells": [6, 6], "twist": "random"}
    table = {"energies": 0.5, "broadenings": 0.05}
    job = cpgf_mpi.Job(model=model, run={"realisations": realisations}, dos=table)
    assert any("level spacing" in one for one in cpgf_mpi.Result.empty(job).warnings) == is_doubtful


def test_a_listed_site_outside_the_shape_is_warned_of():
    table = {"energies": 0, "broadenings": 1, "sites": [[2, 0], [18, 3]]}
    job = cpgf_mpi.Job(model={"sites": [20, 4], "shape": "x < 1"}, ldos=table)
    assert any("18 3 of ldos.sites is outside" in warning for warning in job.model_warnings())


def test_a_run_warns_of_a_result_that_is_too_large_to_evaluate(caplog):
    table = {"energies": 1, "broadenings": 3, "moments": 100, "component": "yyy"}
    job = cpgf_mpi.Job(model={"sites": [4, 4]}, second_order=table)

    def stop(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cpgf_mpi.run(job, memory="60MB", progress=stop)
    assert "evaluating the result takes" in caplog.text
