"""A strain moves the sites: in velocities, in areas and in fluxes."""

import numpy as np
import pytest
from support.runs import EXACT

import cpgf_mpi

BOND, DECAY = 0.142, 3.37
VECTORS = np.array([[1, 0], [0.5, 3**0.5 / 2]]) * 3**0.5 * BOND
FLUX_QUANTUM = 4135.667696923859


def uniform(gradient, **keys):
    parts = [f"{along_x} * x + {along_y} * y" for along_x, along_y in gradient]
    return {"kind": "strain", "displacement": parts, **keys}


def strained_honeycomb(gradient):
    """The strained crystal, written as a lattice of its own."""
    moved, second = np.eye(2) + np.transpose(gradient), np.array([0, BOND])
    cells = [0, 0], [0, -1], [1, -1]
    lengths = [np.linalg.norm((second + cell @ VECTORS) @ moved) for cell in cells]
    return {
        "vectors": VECTORS @ moved,
        "spin_degeneracy": 2,
        "orbitals": [{"name": "A", "position": [0, 0]}, {"name": "B", "position": second @ moved}],
        "hoppings": [
            {"from": "A", "to": "B", "cell": cell, "value": -2.7 * np.exp(-DECAY * (d / BOND - 1))}
            for cell, d in zip(cells, lengths, strict=True)
        ],
    }


@pytest.mark.parametrize(
    "field", [{}, {"magnetic_flux": "2/25"}, {"magnetic_field": 5000}], ids=str
)
def test_a_uniform_strain_gives_the_strained_crystal(field):
    gradient = [[0.06, 0.03], [-0.01, -0.02]]
    table = {"energies": [1.0], "broadenings": 1.5, "component": ["xx", "yy", "xy"]}
    table |= {"tolerance": 1e-9}
    keys = {"cells": [5, 5], "round_field": True, **field}
    strained, own = (
        cpgf_mpi.run(cpgf_mpi.Job(**sample, run=EXACT, conductivity=table)).conductivity().value
        for sample in (
            {"model": keys | {"lattice": "honeycomb"}, "disorder": uniform(gradient)},
            {"model": keys | {"lattice": strained_honeycomb(gradient)}},
        )
    )
    np.testing.assert_allclose(strained, own, rtol=1e-6)


@pytest.mark.parametrize(("moves_sites", "exponent"), [(True, DECAY - 1), (False, DECAY)])
def test_graphenes_anisotropy_is_that_of_the_dirac_equation(moves_sites, exponent):
    """v = v_F (1 - (β - 1) ε), by Oliva-Leyva and Naumis, and σ_xx / σ_yy = (v_x / v_y)²."""
    job = cpgf_mpi.Job(
        model={"sites": [600, 400]},
        disorder=uniform([[0.03, 0], [0, 0]], moves_sites=moves_sites),
        run={"random_vectors": 24},
        conductivity={"energies": [0.8], "broadenings": 0.25, "component": ["xx", "yy"]},
    )
    curve = cpgf_mpi.run(job).conductivity()
    ratio, error = curve.value[0] / curve.value[1], np.hypot(*(curve.error / curve.value))
    assert error < 0.015
    assert np.log(ratio) == pytest.approx(-2 * exponent * 0.03, abs=3 * error)


def test_a_landau_level_holds_a_state_for_each_flux_quantum_of_the_strained_area():
    tesla, stretch = 400, 0.08
    job = cpgf_mpi.Job(
        model={"sites": [300, 180], "magnetic_field": tesla, "round_field": True},
        disorder=uniform([[stretch, 0], [0, stretch]], decay=0),
        run={"random_vectors": 8},
        dos={"energies": np.linspace(-0.3, 0.3, 121), "broadenings": 0.01},
    )
    curve = cpgf_mpi.run(job).dos(
        kernel="jackson"
    )  # a Lorentzian would add the other levels' tails
    area_a_site = 3 * 3**0.5 / 4 * (BOND * (1 + stretch)) ** 2
    states = np.trapezoid(curve.value, curve.energy)
    assert states == pytest.approx(4 * tesla * area_a_site / FLUX_QUANTUM, rel=0.05)


def test_a_sheet_that_is_turned_out_of_its_plane_keeps_its_conductivity():
    table = {"energies": [1.0], "broadenings": 1.5, "component": "yy"}
    turned = {"kind": "strain", "displacement": ["-x / 2", "0", "sqrt(3) / 2 * x"]}
    for sides in "periodic", "open":
        flat, tilted = (
            cpgf_mpi.run(
                cpgf_mpi.Job(
                    model={"sites": [6, 6], "boundaries": sides},
                    disorder=disorder,
                    run=EXACT,
                    conductivity=table,
                )
            )
            for disorder in ([], turned)
        )
        assert tilted.conductivity().value == pytest.approx(flat.conductivity().value, rel=2e-3)


def test_a_chern_marker_is_an_integer_in_each_part_of_an_unevenly_strained_flake():
    model = {
        "lattice": "haldane",
        "cells": [16, 16],
        "boundaries": "open",
        "parameters": {"second": 0.3},
    }
    strain = {"kind": "strain", "displacement": ["0.06 * x**2"], "decay": 0}
    for left in 1.9, 3.1:
        table = {"energies": 0, "broadenings": 0.4, "region": [left, left + 0.5, 1.3, 1.9]}
        result = cpgf_mpi.run(cpgf_mpi.Job(model=model, disorder=strain, run=EXACT, chern=table))
        assert abs(result.chern().value) == pytest.approx(1, abs=0.02)
