"""Conductances with default settings, against an exact solver and against textbook results."""

import numpy as np
import pytest
from scipy import special
from support.devices import (
    DEVICES,
    DIRT,
    FURTHER_DEVICES,
    UNIT,
    WIRE,
    device,
    hall_bar,
    two_faces,
    two_leads,
)
from support.landauer import scattering_states

import cpgf_mpi
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.hamiltonian.leads import bands

EVERY = DEVICES | FURTHER_DEVICES
THRESHOLDS = -2 - 2 * np.cos(np.pi * np.arange(1, 7) / 7)
"""The energies at which the channels of `WIRE` open."""
BAR = {"current": ("left", "right")}


def rightward(result, **options):
    return result.conductance(**options).where(to="right")


@pytest.mark.parametrize("name", EVERY)
def test_a_device_matches_the_exact_solver(name):
    EVERY[name].assert_exact(cpgf_mpi.run(EVERY[name].job()))


@pytest.mark.quick
def test_a_clean_wire_has_steps_of_two_quanta():
    energies = np.array([-4.5, -3.5, -2.8, -2.0, -1.2, -0.5])
    result = cpgf_mpi.run(DEVICES["clean wire"].job(conductance={"energies": energies}))
    np.testing.assert_allclose(rightward(result).value, [0, 2, 4, 6, 8, 10], atol=0.005)
    np.testing.assert_allclose(result.resistance().value[1:], 1 / np.arange(2, 12, 2), rtol=0.002)
    assert np.isnan(result.resistance().value[0])


def test_one_impurity_in_a_chain():
    energies, barrier = np.array([-1.9, -1.0, 0.4]), 0.8
    impurity = {"kind": "onsite", "value": barrier, "positions": [[4]]}
    chain = device({"lattice": "chain", "cells": [9], **UNIT}, two_leads(1), [], energies, impurity)
    expected = 2 / (1 + barrier**2 / (4 - energies**2))
    np.testing.assert_allclose(rightward(cpgf_mpi.run(chain.job())).value, expected, rtol=0.002)


def test_a_temperature_rounds_each_step_as_the_fermi_function():
    energies, kelvin = THRESHOLDS[1] + np.array([-0.05, 0, 0.02]), [100, 400]
    job = DEVICES["clean wire"].job(conductance={"energies": energies, "temperature": kelvin})
    result = cpgf_mpi.run(job)
    for one in kelvin:
        curve = rightward(result, temperature=one)
        expected = 2 * special.expit((energies[:, None] - THRESHOLDS) / (BOLTZMANN * one)).sum(1)
        np.testing.assert_allclose(curve.value, expected, rtol=0.005)
        assert (np.abs(curve.value - expected) <= curve.error).all()


def test_wide_graphene_has_the_minimal_conductivity():
    job = DEVICES["graphene"].job(model={"sites": [180, 16]})
    sigma = cpgf_mpi.run(job).two_terminal_conductivity()
    assert sigma.value[0] == pytest.approx(4 / np.pi, rel=0.03)  # the contacts are not infinite
    assert sigma.unit == "e²/h"


def test_a_hall_bar_has_a_plateau_and_no_longitudinal_resistance():
    result = cpgf_mpi.run(DEVICES["hall bar"].job())
    hall = result.resistance(**BAR, voltage=("top 1", "bottom 1"))
    assert hall.value[0] == pytest.approx(0.5, rel=0.003)
    assert hall.unit == "h/e²"
    assert abs(result.resistance(**BAR, voltage=("top 1", "top 2")).value[0]) < 0.002
    # In a field along +z, electrons skip along the upper edge toward +x.
    assert result.conductance().where({"from": "top 1", "to": "top 2"}).value[0] > 1.99


def test_onsagers_relations():
    up, down = (cpgf_mpi.run(hall_bar(flux, [-2.6]).job()) for flux in (0.02, -0.02))
    forward, back = (np.zeros((5, 5)) for _ in range(2))
    forward[~np.eye(5, dtype=bool)] = up.conductance().value
    back[~np.eye(5, dtype=bool)] = down.conductance().value
    assert np.abs(forward - forward.T).max() > 0.3
    np.testing.assert_allclose(forward, back.T, atol=0.005)
    np.testing.assert_allclose(forward.sum(axis=0), forward.sum(axis=1), atol=0.01)
    probes = ("top 1", "bottom 1")
    one = up.resistance(**BAR, voltage=probes)
    other = down.resistance(current=probes, voltage=BAR["current"])
    assert abs(one.value - other.value) < one.error + other.error < 0.005


@pytest.mark.parametrize("disorder", [(), DIRT], ids=["clean", "disordered"])
def test_the_error_covers_a_channel_at_its_threshold(disorder):
    energies = THRESHOLDS[1] + np.array([-1e-3, -1e-5, 1e-7, 1e-4, 1e-3])
    wire = device(WIRE, two_leads(1, 0), two_faces(1, 0), energies, disorder)
    job = wire.job(conductance={"absorber_cells": 96})
    curve = cpgf_mpi.run(job).conductance()
    misses = np.abs(curve.value - wire.exact(job).conductances(energies))
    assert (misses <= curve.error).all()
    assert misses.max() > 0.02
    assert "near its threshold" in curve.warnings[0]


@pytest.mark.parametrize(("steps", "covered"), [(2000, 0.9), (None, 1.0)])
def test_the_error_covers_a_localised_wire(steps, covered):
    energies = np.linspace(-2.7, -1.2, 60)
    model, disorder = WIRE | {"cells": [90, 2]}, DIRT | {"width": 2.0}
    wire = device(model, two_leads(1, 0), two_faces(1, 0), energies, disorder)
    job = wire.job(conductance={"max_steps": steps})
    curve, expected = cpgf_mpi.run(job).conductance(), wire.exact(job).conductances(energies)
    assert expected.min() < 1e-5
    assert np.mean(np.abs(curve.value - expected) <= curve.error) >= covered
    assert not steps or "max_steps" in curve.warnings[0]


@pytest.mark.parametrize("name", ["disordered wire", "hall bar", "solid"])
def test_random_vectors_have_no_bias(name):
    job = DEVICES[name].job(run={"realisations": 1, "random_vectors": 200})
    curve = cpgf_mpi.run(job).conductance()
    expected = DEVICES[name].exact(job).conductances(job.conductance.energies)
    assert (np.abs(curve.value - expected) <= 3.5 * curve.error + curve.truncation).all()
    assert curve.error.max() < 0.04 * expected.max()


@pytest.mark.parametrize("are_counted", [True, False])
def test_a_wide_sample_takes_random_vectors_and_has_sharvins_conductance(are_counted, monkeypatch):
    if not are_counted:
        monkeypatch.setattr(bands, "_MOST_WORK", 4e5)
    energies = np.array([-2.5, -1.0])
    block = device(WIRE | {"cells": [8, 900]}, two_leads(1, 0), [], energies)
    result = cpgf_mpi.run(block.job())
    (lead, _) = result.case.measurements["conductance"].estimator.plan.leads
    curve, expected = rightward(result), 2 * 901 / np.pi * np.arccos(-energies / 2 - 1)
    assert (curve.error_source, lead.are_counted) == ("random vectors", are_counted)
    np.testing.assert_allclose(curve.value, expected, rtol=0.005 if are_counted else 0.04)


def test_realisations_are_devices_of_their_own():
    wire = DEVICES["disordered wire"]
    result = cpgf_mpi.run(wire.job(run={"realisations": 3}))
    each = np.array(
        [wire.exact(result.job, n).conductances([-3.3, -2, -0.9])[:3] for n in range(3)]
    )
    np.testing.assert_allclose(rightward(result).value, each.mean(axis=0), rtol=0.002)
    np.testing.assert_allclose(result.resistance().value, np.mean(1 / each, axis=0), rtol=0.002)
    scatter = each.std(axis=0, ddof=1) / 3**0.5
    np.testing.assert_allclose(rightward(result).error, 4 / 3 * scatter, rtol=0.02)


@pytest.mark.parametrize(
    ("run", "tolerance"),
    [({}, 0.003), ({"halo_steps": 3}, 0.003), ({"realisations": 1, "random_vectors": 400}, 0.15)],
    ids=["exact", "through the collar", "random"],
)
def test_the_map_has_the_currents_of_the_scattering_states(run, tolerance):
    wire = device(WIRE | {"magnetic_flux": 0.04}, two_leads(1, 0), two_faces(1, 0), [-2.8], DIRT)
    job = wire.job(current_map={"lead": "left", "energy": -2.8}, run=run)
    result, exact = cpgf_mpi.run(job), wire.exact(job)
    (states, _), _ = scattering_states(exact.hamiltonian, exact.leads, -2.8)
    flows = -2 * (exact.hamiltonian.toarray() * (states.conj() @ states.T)).imag  # from i to j
    maps = {}
    for axis, name in enumerate("xy"):
        along = exact.positions[:, axis]
        expected = 2 * (flows * (along - along[:, None]) / 2).sum(axis=1).reshape(6, 14)
        maps[name] = result.current_map().where(component=name).to_image().values
        np.testing.assert_allclose(maps[name], expected, atol=tolerance * np.abs(expected).max())
    size = result.current_map().where(component="size").to_image().values
    np.testing.assert_allclose(size, np.hypot(maps["x"], maps["y"]))
    through = exact.conductances([-2.8])[0]
    np.testing.assert_allclose(maps["x"].sum(axis=0)[1:-1], through, rtol=tolerance)


def test_a_thermal_average_has_the_weight_of_a_narrow_resonance():
    heights = np.array([1.5 * (3 < site < 8 or 22 < site < 27) for site in range(31)])
    energies = np.linspace(-1.999, 0, 200_001)
    outward = np.exp(1j * np.arccos(-energies / 2))
    right, here = outward, np.ones_like(outward)
    for height in heights:
        right, here = here, (height - energies) * here - right
    passed = np.abs((outward - 1 / outward) / (outward * right - here)) ** 2
    width = BOLTZMANN * 1000
    exact = 2 * np.trapezoid(passed / np.cosh((energies + 1.25) / (2 * width)) ** 2, energies)
    job = cpgf_mpi.Job(
        model={
            "lattice": "chain",
            "cells": [31],
            "boundaries": "open",
            "parameters": {"hopping": 1.0, "spacing": 1.0},
        },
        disorder={"kind": "onsite", "profile": "1.5 * ((3 < x < 8) + (22 < x < 27))"},
        leads=two_leads(1),
        conductance={"energies": -1.25, "temperature": 1000},
    )
    assert rightward(cpgf_mpi.run(job)).value == pytest.approx(exact / (4 * width), rel=0.04)


def test_a_map_with_pixels_that_do_not_fit_still_adds_up_to_the_conductance():
    model = WIRE | {"cells": [14, 5]}
    table = {"lead": "left", "energy": -2.8, "pixel": 3.0}
    job = cpgf_mpi.Job(model=model, leads=two_leads(1, 0), current_map=table)
    along = cpgf_mpi.run(job).current_map().where(component="x")
    assert along.value @ along.extent == pytest.approx(4 * 13, rel=0.005)
