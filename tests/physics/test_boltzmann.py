"""Metals and semiconductors conduct by Boltzmann's equation, with the lifetime ħ/2η."""

import numpy as np
import pytest
from scipy import constants, special
from support.textbook import (
    BOLTZMANN,
    CONDUCTANCE,
    assert_agrees,
    at,
    boltzmann,
    gapped_honeycomb,
    run,
    square_band,
    zone,
)

MASS, ENERGIES = 0.5, [-0.3, 0.3, 0.4, 0.5, 0.6, 0.8]
GAPPED = {"lattice": "honeycomb", "cells": [144, 144], "parameters": {"hopping": 1, "mass": MASS}}


@pytest.fixture(scope="module", params=[None, [-0.65, 1.15]], ids=["whole", "window"])
def semiconductor(request):
    table = at(ENERGIES, 0.05)
    warm = table | {"temperature": 300, "window": request.param}
    return run(GAPPED, 16, dos=table, conductivity=warm)


def test_a_semiconductor_conducts_by_its_thermal_carriers(semiconductor):
    levels, velocity, area = gapped_honeycomb(MASS)
    sigma, seebeck, heat = np.transpose(
        [boltzmann(levels, velocity, area, energy, 0.05, 300) for energy in ENERGIES]
    )
    excess = (levels[..., None] - ENERGIES) / (BOLTZMANN * 300)
    electrons, holes = special.expit(-excess[0]), special.expit(excess[1])
    density = 2e14 / area * (electrons - holes).mean(axis=(0, 1))
    assert_agrees(semiconductor.conductivity(), sigma)
    assert_agrees(semiconductor.resistivity(), 1 / sigma)
    assert_agrees(semiconductor.seebeck(), seebeck)
    assert_agrees(semiconductor.thermal_conductivity(), heat)
    assert_agrees(semiconductor.carrier_density(), density)
    assert_agrees(semiconductor.mobility(), sigma * CONDUCTANCE / constants.e / abs(density))


def test_higher_bands_carry_no_heat():
    """MoS₂ has a second conduction band, to which the Lorentzian's tails reach."""
    energies = [1.5, 1.6]
    model = {"lattice": "mos2", "cells": [120, 120]}
    result = run(model, 16, conductivity=at(energies, 0.07, temperature=300))
    cell, k = result.job.model.unit_cell, np.stack(zone(150), axis=-1).reshape(-1, 2) / (2 * np.pi)
    vectors = np.array(cell.vectors)[:, :2]
    step = vectors @ [1e-4, 0] / (2 * np.pi)
    levels, velocity = cell.bands(k), (cell.bands(k + step) - cell.bands(k - step)) / 2e-4
    bands = [one.T.reshape(-1, 150, 150) for one in (levels, velocity)]
    area = abs(np.linalg.det(vectors))
    heat = np.array([boltzmann(*bands, area, energy, 0.07, 300)[2] for energy in energies])
    assert_agrees(result.thermal_conductivity(), heat / 2)  # the spins are among these bands


def test_a_mobility_is_undefined_where_the_density_is_lost_in_its_errors(semiconductor):
    assert np.isnan(semiconductor.mobility(densities=[1e3, 1e12]).value).tolist() == [True, False]


def test_a_temperature_that_the_broadening_hides_is_not_resolved(semiconductor):
    """At 80 K the true σ is a billionth of the Lorentzian's tails."""
    asked = {"energies": [0.3, 0.8], "temperature": 80}
    for name in ("conductivity", "resistivity", "carrier_density"):
        curve = semiconductor.curve(name, **asked)
        assert curve.error[0] > 0.9 * abs(curve.value[0]), name
        assert curve.error[1] < 0.1 * abs(curve.value[1]), name
        assert "is not resolved at 1 point(s)" in str(curve.warnings)
        assert "a broadening of at most 0.022 eV" in str(curve.warnings)


@pytest.mark.parametrize("kelvin", [50, 1500], ids=["kT below η", "above"])
def test_a_metal_of_electrons_or_holes(kelvin):
    energies = [-2.8, 2.8]
    table = at(energies, 0.08, temperature=kelvin)
    result = run({"lattice": "square", "cells": [256, 256]}, 32, conductivity=table)
    levels, velocity, _ = square_band()
    # The mesh in k needs a warm Fermi surface. Below that S and κ fall as T.
    expected = np.transpose([boltzmann(levels, velocity, 1, one, 0.08, 1500) for one in energies])
    assert_agrees(result.conductivity(), expected[0])
    assert_agrees(result.seebeck(), expected[1] * kelvin / 1500, share=0.05)
    assert_agrees(result.thermal_conductivity(), expected[2] * kelvin / 1500, share=0.06)
    assert not result.warnings


def test_clean_graphene_keeps_its_minimal_conductivity_when_cold():
    result = run({"sites": [200, 120]}, 32, conductivity=at(0.0, 0.2, temperature=[0, 4]))
    curve = result.conductivity()
    assert_agrees(curve, 4 / np.pi)
    assert curve.value[1] == pytest.approx(curve.value[0], rel=1e-3)


@pytest.mark.parametrize("broadening", [0.1, 0.4], ids=["scattering above η", "below"])
def test_the_rates_of_scattering_and_broadening_add(broadening):
    """Matthiessen's rule, with Born's 1/τ = 2π ν W²/12."""
    levels, velocity, _ = square_band()
    states = np.mean(np.exp(-(((levels + 2) / 0.1) ** 2))) / (0.1 * np.sqrt(np.pi))
    rate = 2 * np.pi * states * 2.0**2 / 12
    disorder = {"kind": "onsite", "width": 2.0}
    model = {"lattice": "square", "cells": [160, 160]}
    result = run(model, 8, disorder, conductivity=at(-2.0, broadening))
    expected, _, _ = boltzmann(levels, velocity, 1, -2.0, broadening + rate / 2, 600)
    assert_agrees(result.conductivity(), expected, share=0.08)


def test_the_optical_conductivity_is_drudes_and_obeys_the_f_sum_rule():
    photons = np.linspace(0, 6, 121)
    model = {"lattice": "square", "cells": [160, 160]}
    curve = run(model, 8, optical=at(photons, 0.1, fermi_energy=-2.0)).optical()
    levels, velocity, _ = square_band()
    direct, _, _ = boltzmann(levels, velocity, 1, -2.0, 0.1, 600)
    assert_agrees(curve.at(photons < 1), (direct / (1 - 1j * photons / 0.2))[photons < 1])
    kinetic = -np.mean(levels * (levels < -2))  # half of it along x, for each of two spins
    weight = np.trapezoid(curve.value.real, photons) / (2 / np.pi * np.arctan(6 / 0.2))
    assert weight == pytest.approx(np.pi**2 * kinetic, rel=0.04)
