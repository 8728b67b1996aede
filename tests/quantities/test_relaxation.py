"""Spin relaxation, against diagonalisation and against the theories of its lifetime."""

import numpy as np
import pytest
from support.materials import PAULI, exact_job, hamiltonian_by_site

import cpgf_mpi
from cpgf_mpi.base.constants import HBAR
from cpgf_mpi.quantities.decay_fit import fit_decay

SMALL = {"lattice": "kane-mele", "parameters": {"rashba": 0.3}, "cells": [4, 5]}


def test_the_curve_is_that_of_the_eigenstates():
    table = {
        "operator": "spin_y",
        "times": [0, 0.7, 3],
        "energies": [-1.0, 0.8],
        "broadenings": 0.5,
    }
    job = exact_job(SMALL, disorder={"kind": "onsite", "width": 1}, relaxation=table)
    levels, states = np.linalg.eigh(hamiltonian_by_site(job).toarray())
    spin = states.conj().T @ np.kron(np.eye(40), PAULI[1]) @ states
    up, curve = (np.eye(80) + spin) / 2, cpgf_mpi.run(job).relaxation()
    for time, energy, value in zip(curve["time"], curve.energy, curve.value, strict=True):
        later = spin * np.exp(1j * (levels[:, None] - levels) * time / HBAR)
        weights = 0.5 ** ((levels - energy) / 0.5) ** 2
        expected = (np.diag(up @ later) @ weights / (np.diag(up) @ weights)).real
        assert value == pytest.approx(expected, abs=1e-4)


def graphene(rashba, **keys):
    parameters = {"hopping": 2.7, "spin_orbit": 0, "rashba": rashba}
    return {"lattice": "kane-mele", "parameters": parameters, "cells": [90, 90], **keys}


def fermi_contour(energy):
    """Graphene's states for each eV and orbital, and their mean square speed over that at K."""
    first, second = np.exp(2j * np.pi * np.indices((600, 600)) / 600)
    waves = np.array([np.ones_like(first), first, second])
    total = waves.sum(axis=0)
    is_near = np.abs(2.7 * np.abs(total) - energy) < 0.05
    directions = np.exp(2j * np.pi * np.arange(3) / 3)
    slopes = directions @ (waves[:, is_near] * np.exp(-1j * np.angle(total[is_near]))).imag
    return is_near.mean() / 0.1 / 2, np.mean(np.abs(slopes) ** 2) / 1.5**2


def scattering_rate(energy, mean_square):
    """1/τ by the golden rule, for graphene with a potential on each site."""
    return 2 * np.pi / HBAR * fermi_contour(energy)[0] * mean_square


def lifetime(model, disorder, operator, expected):
    times = expected * np.linspace(0.15, 1.2, 6)
    table = {"operator": operator, "times": times, "energies": 1.0, "broadenings": 0.15}
    curve = cpgf_mpi.run(cpgf_mpi.Job(model=model, disorder=disorder, relaxation=table)).lifetime()
    assert 0 < curve.error[0] < 0.1 * expected
    return curve.value[0]


@pytest.mark.parametrize(("operator", "share"), [("spin_x", 0.5), ("spin_z", 1)])
def test_rashba_graphene_has_the_lifetime_of_dyakonov_and_perel(operator, share):
    """The bands split by ħΩ = 3λ v/v_F. Spins out of the plane relax at Ω²τ, others at half."""
    rashba, width = 0.003, 1.5  # weak, for the Born approximation
    frequency, rate = 3 * rashba / HBAR, scattering_rate(1.0, width**2 / 12)
    expected = rate / (frequency**2 * fermi_contour(1.0)[1]) / share
    found = lifetime(
        graphene(rashba, cells=[160, 160]), {"kind": "onsite", "width": width}, operator, expected
    )
    assert found == pytest.approx(expected, rel=0.2)


def test_magnetic_impurities_flip_spins_at_four_thirds_of_their_scattering_rate():
    disorder = {"kind": "onsite", "value": 0.3, "operator": ["spin_x", "spin_y", "spin_z"]}
    expected = 3 / 4 / scattering_rate(1.0, 0.09)
    assert lifetime(graphene(0), disorder, "spin_z", expected) == pytest.approx(expected, rel=0.1)


def test_a_spin_precesses_as_it_decays():
    disorder = {"kind": "onsite", "value": 0.3, "operator": ["spin_x", "spin_y", "spin_z"]}
    expected = 3 / 4 / scattering_rate(1.0, 0.09)
    table = {
        "operator": "spin_x",
        "times": np.linspace(4, 60, 15),
        "energies": 1.0,
        "broadenings": 0.15,
    }
    job = cpgf_mpi.Job(model=graphene(0, zeeman=0.06), disorder=disorder, relaxation=table)
    result = cpgf_mpi.run(job)
    times = result.relaxation()["time"]
    theory = np.exp(-times / expected) * np.cos(0.12 * times / HBAR)
    np.testing.assert_allclose(result.relaxation().value, theory, atol=0.06)
    assert result.lifetime().value[0] == pytest.approx(expected, rel=0.1)


def test_a_conserved_spin_has_no_lifetime():
    table = {"operator": "spin_z", "times": [10, 20], "energies": 1.0, "broadenings": 0.5}
    result = cpgf_mpi.run(cpgf_mpi.Job(model=SMALL | {"parameters": {}}, relaxation=table))
    np.testing.assert_allclose(result.relaxation().value, 1, atol=1e-4)
    assert np.isnan(result.lifetime().value).all()
    assert "no-decay" in [warning.code for warning in result.lifetime().warnings]


@pytest.mark.parametrize("times", [[10.0], [10.0, 20.0], np.linspace(5, 80, 9)])
def test_the_fit_of_an_exponential_and_its_slopes(times):
    times = np.array(times)
    values, change = np.exp(-times / 30), 1e-6 * np.cos(times)
    fit = fit_decay(times, values)
    assert fit.lifetime == pytest.approx(30)
    assert fit_decay(times, values + change).lifetime - 30 == pytest.approx(
        fit.slopes @ change, 1e-2
    )


def test_an_operator_whose_square_is_not_one_is_refused():
    table = {"operator": "A", "times": 1, "energies": 0, "broadenings": 1}
    with pytest.raises(
        cpgf_mpi.InputError, match=r'relaxation\.operator = "A" must have the square 1'
    ):
        exact_job(SMALL, relaxation=table)
    signs = {"A_up": 1, "A_down": 1, "B_up": -1, "B_down": -1}
    elements = [{"from": name, "to": name, "value": sign} for name, sign in signs.items()]
    assert exact_job(SMALL, relaxation=table, operators={"A": {"elements": elements}}).estimators()
