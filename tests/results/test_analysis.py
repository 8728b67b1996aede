"""The electron-hole asymmetry and the fit of a localisation length."""

import numpy as np
import pytest
from support.runs import EXACT, METHODS, make_job

import cpgf_mpi


def test_the_asymmetry_is_noise_of_the_size_of_the_error():
    both, table = {"sublattices": "both"}, {"energies": np.linspace(0.5, 7, 30), "broadenings": 0.2}
    exact = cpgf_mpi.run(make_job((6, 4), run=EXACT | both, dos=table, conductivity=None))
    assert cpgf_mpi.asymmetry(exact).value.max() < 1e-12
    noisy = cpgf_mpi.run(
        make_job((40, 40), run=both | {"random_vectors": 30}, dos=table, conductivity=None)
    )
    line = cpgf_mpi.plot(noisy, asymmetry=True, energies=[1, 2], broadenings=0.5).axes[0].lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), abs(noisy.dos([1, 2], 0.5).value - noisy.dos([-1, -2], 0.5).value)
    )
    assert 0.5 < cpgf_mpi.asymmetry(noisy).value.mean() / noisy.dos().error.mean() < 2.5


def test_the_localisation_length_is_recovered():
    model, broadenings = cpgf_mpi.Graphene(sites=(2, 2)), np.array([0.0025, 0.005, 0.01, 0.02])
    lengths = cpgf_mpi.broadening_length(model, broadenings)
    assert lengths[0] == pytest.approx(np.pi * 1.5 * 2.7 * 0.142 / 0.0025)
    values = 1.5 * np.exp(-lengths / 300)
    fit = cpgf_mpi.fit_localisation_length(
        model, cpgf_mpi.Curve(np.full(4, 0.1), broadenings, np.ones(4), values, 0.01 * values)
    )
    assert (fit.length, fit.amplitude) == pytest.approx((300, 1.5))
    assert fit.error == pytest.approx(300**2 * 0.01 / (2 * lengths.std()))


def test_a_localisation_length_is_fitted_across_runs_but_not_across_conditions():
    def falling(broadenings, **keys):
        table = {"energies": [0.1], "broadenings": broadenings, "method": "full-spectrum"}
        curve = cpgf_mpi.run(make_job(dos=None, conductivity=table | keys)).conductivity()
        lengths = cpgf_mpi.broadening_length(model, curve.broadening)
        return curve.scaled(np.exp(-lengths / 3) / curve.value)

    model = cpgf_mpi.Graphene(sites=(2, 2))
    fine, coarse, warm = falling([0.8]), falling([1.0, 2.0]), falling([1.0], temperature=300)
    fit = cpgf_mpi.fit_localisation_length(model, cpgf_mpi.Curve.joined([fine, coarse]))
    assert fit.length == pytest.approx(3)
    dos = cpgf_mpi.run(make_job(conductivity=None)).dos(0.1, 1.0)
    for other in warm, dos:
        with pytest.raises(cpgf_mpi.InputError, match="one label on any other axis"):
            cpgf_mpi.fit_localisation_length(model, cpgf_mpi.Curve.joined([fine, other]))


@pytest.mark.parametrize(
    ("lattice", "cells", "is_symmetric"),
    [
        ("honeycomb", [5, 7], True),
        ("square", [6, 4], True),
        ("square", [5, 4], False),
        ("triangular", [4, 4], False),
    ],
)
def test_asymmetry_is_given_for_every_symmetric_spectrum(lattice, cells, is_symmetric):
    table = {"energies": [-1, 1], "broadenings": [0.1]}
    model = {"lattice": lattice, "cells": cells}
    result = cpgf_mpi.run(
        cpgf_mpi.Job(
            model=model,
            disorder={"concentration": 0.1},
            run=EXACT | {"sublattices": "both"},
            dos=table,
        )
    )
    assert (np.ptp(result.dos().value) < 1e-9) == is_symmetric
    if is_symmetric:
        assert cpgf_mpi.asymmetry(result).value.max() < 1e-9
    else:
        with pytest.raises(cpgf_mpi.InputError, match="no electron-hole symmetry"):
            cpgf_mpi.asymmetry(result)


def test_the_hall_conductivity_has_no_asymmetry_to_judge_by():
    hall = METHODS["full-spectrum"] | {"component": "xy"}
    result = cpgf_mpi.run(make_job(run={"sublattices": "both"}, dos=None, conductivity=hall))
    with pytest.raises(cpgf_mpi.InputError, match="not even"):
        cpgf_mpi.asymmetry(result, "conductivity")
