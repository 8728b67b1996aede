"""The Hall effect, from Drude's weak field to integer plateaus."""

import numpy as np
import pytest
from scipy import constants
from support.textbook import BOLTZMANN, assert_agrees, at, drude, run, zone

import cpgf_mpi

BOTH = ["xx", "xy"]


def square(cells, flux):
    return {"lattice": "square", "cells": [cells, cells], "magnetic_flux": flux}


@pytest.mark.parametrize("flux", [0.01, -0.01, 0.04], ids=["weak", "reversed", "ħω_c above η"])
@pytest.mark.parametrize("window", [None, [-3.1, -2.9]])
def test_electrons_follow_drude(flux, window):
    result = run(square(100, flux), conductivity=at(-3.0, 0.2, component=BOTH, window=window))
    assert_agrees(result.conductivity(), drude(-3.0, 0.2, flux), share=0.08)
    assert not result.warnings


@pytest.mark.parametrize("sign", [1, -1], ids=["electrons", "holes"])
def test_the_hall_resistivity_counts_the_carriers(sign):
    """ρ_xy = B / ne near a band's edge, whatever the lifetime."""
    table = at(-3.3 * sign, 0.15)
    result = run(square(100, 0.01), 16, dos=table, conductivity=table | {"component": BOTH})
    density = result.carrier_density(neutral_energy=-9 * sign).value * 1e4
    ohms = result.job.system.field.tesla / (density * constants.e)
    assert np.sign(ohms) == sign
    assert_agrees(result.resistivity(component="xy"), ohms * constants.e**2 / constants.h, 0.12)


def test_stredas_formula_gives_the_plateaus():
    """In a gap σ_xy = -e ∂n/∂B, and each Landau level holds two electrons for a flux quantum."""
    table = at([-2.9, -2.02], 0.04)
    hall = run(square(40, 0.1), dos=table, conductivity=table | {"component": "xy"})
    weaker = run(square(40, 0.095), 256, dos=table)
    stronger = run(square(40, 0.105), 256, dos=table)
    low, high = (one.carrier_density(neutral_energy=-9) for one in (weaker, stronger))
    slope, error = (high.value - low.value) / 1e12, np.hypot(low.error, high.error) / 1e12
    assert np.all(abs(slope - [2, 4]) < 3 * error + 0.05)
    assert_agrees(hall.conductivity(), [-2, -4])


@pytest.mark.parametrize("window", [None, [-0.25, 0.25]])
def test_a_plateau_is_reported_with_the_bias_of_its_broadening(window):
    """η is a fifth of the gap, and the last energy lies near its edge."""
    model = {"lattice": "haldane", "cells": [96, 96], "parameters": {"second": 0.05}}
    table = at([0.0, 0.2], 0.1)
    result = run(model, conductivity=table | {"component": "xy", "window": window}, chern=table)
    for curve in (result.conductivity(), result.chern()):
        assert np.all(abs(curve.value - 1) < 2 * curve.error + curve.truncation)
        assert np.all(curve.truncation < 0.15)
    assert result.chern().truncation[0] < 0.01


@pytest.mark.parametrize("coupling", [0.13, 0.6], ids=["splitting below η", "above"])
def test_the_spin_hall_effect_of_a_rashba_gas_keeps_its_sign(coupling):
    """Schliemann and Loss, Phys. Rev. B 69, 165315: the clean value times Δ² / (Δ² + 1/τ²)."""
    terms = [(s, s, cell, -1) for s in "ud" for cell in ([1, 0], [0, 1])]
    terms += [("u", "d", [0, 1], -0.5j * coupling), ("d", "u", [0, 1], -0.5j * coupling)]
    terms += [("u", "d", [1, 0], coupling / 2), ("d", "u", [1, 0], -coupling / 2)]
    spins = {"u": "up", "d": "down"}
    lattice = cpgf_mpi.Lattice(
        vectors=[[1, 0], [0, 1]],
        spin_degeneracy=1,
        orbitals=[{"name": name, "position": [0, 0], "spin": spins[name]} for name in spins],
        hoppings=[dict(zip(("from", "to", "cell", "value"), one, strict=True)) for one in terms],
    )
    table = at(-2.0, 0.3, component="xy", current="spin_z")
    result = run({"lattice": lattice, "cells": [128, 128]}, 32, conductivity=table)
    kx, ky = zone()
    middle, half = -2 * np.cos(kx) - 2 * np.cos(ky), coupling * np.hypot(np.sin(kx), np.sin(ky))
    products = 2 * coupling**2 * np.sin(kx) ** 2 * np.cos(ky) / half
    is_between = abs(middle + 2) < half
    expected = 4 * np.pi * np.mean(is_between * products / (4 * half**2 + 0.6**2))
    assert_agrees(result.conductivity(), expected, share=0.05)


@pytest.mark.parametrize("kelvin", [100, 1200], ids=["kT below η/π", "above"])
def test_a_plateau_carries_heat_by_wiedemann_and_franz_and_has_no_thermopower(kelvin):
    table = at(0.0, 0.1, component=BOTH, temperature=kelvin)
    result = run({"lattice": "haldane", "cells": [48, 48]}, conductivity=table)
    quantum = np.pi**2 / 3 * BOLTZMANN**2 * kelvin * constants.e**2 / constants.h
    assert_agrees(result.thermal_conductivity(component="xy"), quantum)
    assert_agrees(result.seebeck(), 0, floor=2.0)
