"""Local densities and mean fields with default settings, against textbooks and dense solutions."""

import numpy as np
import pytest
from scipy import optimize
from support.mean_fields import (
    BOLTZMANN,
    bcs,
    dense_magnet,
    dense_pairing,
    normal_matrices,
    occupations,
    on_sites,
    square,
    square_band,
    unit_cells,
)

import cpgf_mpi
from cpgf_mpi import Job

ONSITE = {"kind": "onsite", "width": 2.0}
PAIRING = {"order": "pairing", "interaction": -2.5, "fermi_energy": -1.0}


def solved(model, disorder=(), **keys):
    return cpgf_mpi.run(Job(model=model, disorder=disorder, mean_field=keys))


def mean(result, name):
    curve = result.mean_field().where(order_parameter=name)
    assert not curve.warnings
    return curve.value[0]


@pytest.mark.parametrize(("side", "kelvin"), [(10, 0), (30, 3000)])
def test_the_local_density_of_a_metal_is_within_its_error_bars(side, kelvin):
    matrices = normal_matrices(square(side), ONSITE)
    levels, states = np.linalg.eigh(matrices.hamiltonian.toarray())
    wanted = 2 * states**2 @ occupations(levels + 1, kelvin)
    keys = {"fermi_energy": -1, "temperature": kelvin}
    curve = cpgf_mpi.run(
        Job(model=square(side), disorder=ONSITE, local_density=keys)
    ).local_density()
    misses = on_sites(curve, matrices) - wanted
    assert np.std(misses) < 4e-3
    error = np.sqrt(np.mean(curve.error**2))
    assert np.std(misses) < 2 * error < 8e-3
    if kelvin:  # at 0 K each site has its own colour, and the bar is a bound of the truncation
        assert np.std(misses) > 0.3 * error


def test_the_model_s_electrons_fix_the_filling():
    job = Job(model=square(12, electrons=0.6), disorder=ONSITE, local_density={"temperature": 600})
    assert cpgf_mpi.run(job).local_density().value.mean() == pytest.approx(0.6, abs=1e-4)


def test_the_gap_is_that_of_the_bcs_equation_and_the_other_tables_see_it():
    job = Job(
        model=square(12), mean_field=PAIRING, eigenstates={"near": 0, "count": 2}, local_density={}
    )
    result = cpgf_mpi.run(job)
    gap, density = bcs(square_band(12), -2.5, -1.0, 0)
    assert mean(result, "gap") == pytest.approx(gap, rel=4e-3)
    assert mean(result, "density") == pytest.approx(density, abs=2e-3)
    assert result.local_density().value == pytest.approx(density, abs=4e-3)
    lowest = np.hypot(square_band(12) + 1 - 2.5 * (density - 1) / 2, gap).min()
    assert abs(result.eigenstates().value) == pytest.approx(lowest, rel=0.01)


def test_the_gap_closes_at_the_critical_temperature():
    band, keys = square_band(10), PAIRING | {"fermi_energy": 0.0, "interaction": -2.0}
    xi = np.maximum(abs(band), 1e-9)
    critical = (
        optimize.brentq(lambda t: np.mean(np.tanh(xi / (2 * t)) / xi) - 1, 0.01, 1) / BOLTZMANN
    )
    below = mean(solved(square(10), **keys, temperature=0.97 * critical), "gap")
    assert below == pytest.approx(bcs(band, -2.0, 0.0, 0.97 * critical)[0], rel=0.01)
    assert mean(solved(square(10), **keys, temperature=1.03 * critical), "gap") < 1e-4


def test_a_fixed_filling_finds_its_fermi_energy():
    result = solved(square(10, electrons=0.7), order="pairing", interaction=-3.0)
    gap, density = bcs(square_band(10), -3.0, result.mean_field().fermi_energy[0], 0)
    assert (mean(result, "density"), density) == pytest.approx((0.7, 0.7), abs=2e-3)
    assert mean(result, "gap") == pytest.approx(gap, rel=4e-3)


def test_a_disordered_gap_map_is_the_dense_one_within_30_iterations():
    matrices = normal_matrices(square(24), ONSITE)
    wanted, _ = dense_pairing(matrices.hamiltonian.toarray(), -2.5, -1.0)
    result = solved(square(24), ONSITE, **PAIRING)
    found = on_sites(result.mean_field_map(order_parameter="gap"), matrices)
    assert np.abs(found - wanted).max() < 0.01 * wanted.mean()
    assert result.mean_field().iterations[0] <= 30


def test_declared_spins_pair_as_a_degeneracy_of_two_does():
    gap, density = bcs(square_band(6), -4.0, -1.0, 0)
    result = solved(unit_cells([6, 6], spins=True, zeeman=0.1), **PAIRING | {"interaction": -4.0})
    assert (mean(result, "gap"), mean(result, "density")) == pytest.approx((gap, density), rel=4e-3)


def test_a_vortex_keeps_its_winding_and_empties_its_core():
    centre = normal_matrices(square(11)).positions.max() / 2
    keys = PAIRING | {"interaction": -3.5, "start_phase": f"atan2(y - {centre}, x - {centre})"}
    start = f"min(100 * ((x - {centre})**2 + (y - {centre})**2), 1)"
    curve = solved(square(11, boundaries="open"), **keys, start=start, temperature=300)
    curve = curve.mean_field_map(order_parameter="gap")
    offsets = (curve.position[:, :2] - centre) @ [1, 1j]
    is_core = abs(offsets) < 1e-6
    assert abs(curve.value[is_core]) < 0.002 * np.linalg.norm(curve.value)  # the tolerance
    assert np.abs(np.angle(curve.value[~is_core] / offsets[~is_core])).max() < 0.3


def test_a_vacancy_has_lieb_s_moment():
    model = {"sites": [14, 10], "hopping": 1.0}
    vacancy = {"kind": "vacancies", "positions": [[8, 8]]}
    result = solved(model, vacancy, order="magnetic", interaction=1.5)
    assert abs(mean(result, "moment")) == pytest.approx(1, abs=0.005)
    assert mean(result, "density") == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("interaction", [2.1, 2.4, 3.0])
def test_the_honeycomb_lattice_is_an_antiferromagnet_above_2_2_t(interaction):
    model = {"lattice": "honeycomb", "cells": [10, 10], "hopping": 1.0}
    phases = np.exp(2j * np.pi * np.arange(10) / 10)
    band, wanted = abs(1 + phases[:, None] + phases), 1.0
    for _ in range(5000):
        wanted = np.mean(interaction * wanted / 2 / np.hypot(band, interaction * wanted / 2))
    result = solved(model, order="magnetic", interaction=interaction)
    assert mean(result, "magnetisation") == pytest.approx(wanted, rel=5e-3, abs=1e-4)
    assert (wanted > 0.05) == (interaction > 2.2)


@pytest.mark.parametrize("has_spins", [False, True])
def test_a_disordered_magnet_is_the_dense_one(has_spins):
    gate = {"kind": "onsite", "profile": "0.8 * sin(x + 2 * y)"}
    matrices = normal_matrices(unit_cells([6, 6]), gate)
    pattern = (-1.0) ** matrices.positions.sum(axis=1).round()
    up, down = dense_magnet(matrices.hamiltonian.toarray(), 4.0, pattern)
    job = Job(
        model=unit_cells([6, 6], spins=has_spins),
        disorder=gate,
        run={"trace": "exact"},
        mean_field={
            "order": "magnetic",
            "interaction": 4.0,
            "fermi_energy": 0,
            "start": "cos(pi * (x + y))",
        },
        dos={"energies": [0.0], "broadenings": 0.1},
    )
    result = cpgf_mpi.run(job)
    for name, wanted in (("magnetisation", up - down), ("density", up + down)):
        found = on_sites(result.mean_field_map(order_parameter=name), matrices)
        assert found == pytest.approx(wanted, abs=3e-3)
    assert result.dos().value < 0.03


HBN, HBN_VACANCY = (
    {"lattice": "hbn", "cells": [4, 4]},
    {"kind": "vacancies", "positions": [[1, 1, "B"]]},
)


@pytest.mark.parametrize(
    ("model", "disorder", "kelvin", "electrons"),
    [(HBN, HBN_VACANCY, 500, 31), (HBN, (), 0, 32), (square(6, electrons=0.8), (), 0, 28.8)],
    ids=["a level in a gap", "a gap", "an open shell"],
)
def test_a_fixed_filling_is_met_where_levels_are_few(model, disorder, kelvin, electrons):
    job = Job(model=model, disorder=disorder, local_density={"temperature": kelvin})
    curve = cpgf_mpi.run(job).local_density()
    assert curve.value.sum() == pytest.approx(electrons, abs=0.02)
    assert not curve.warnings


def test_a_half_filled_level_in_a_gap_is_a_free_spin():
    result = solved(HBN, HBN_VACANCY, order="magnetic", interaction=3.0, temperature=300)
    assert abs(mean(result, "moment")) == pytest.approx(1, abs=0.005)


def test_the_error_of_an_antiferromagnet_s_moment_covers_zero():
    moment = solved(
        square(8), ONSITE, order="magnetic", interaction=4.0, fermi_energy=0.0
    ).mean_field()
    moment = moment.where(order_parameter="moment")
    assert abs(moment.value[0]) < 3 * moment.error[0] < 0.05
