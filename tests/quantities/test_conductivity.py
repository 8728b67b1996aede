"""The methods of the static conductivity: their series, and the choice between them."""

import numpy as np
import pytest
from support.dense import DenseGraphene
from support.runs import EXACT, METHODS, make_job

import cpgf_mpi


@pytest.mark.parametrize("count", [1, 2, 3, 7, 101])
@pytest.mark.parametrize("method", METHODS)
def test_any_number_of_moments_in_the_conductivity(count, method):
    # Cut short, (√A)² is not A, and the two sublattices' traces of the symmetric estimator differ.
    run = EXACT | {"sublattices": "both" if method == "symmetric" else None}
    job = make_job((6, 4), run=run, dos=None, conductivity=METHODS[method] | {"moments": count})
    dense, scale = DenseGraphene(job), job.system.scale()
    k = dense.states.T @ dense.k[0] @ dense.states

    def expected(energy):
        def cut(coefficients):
            return np.polynomial.chebyshev.chebval(dense.levels / scale.bound, coefficients)

        a = cut(scale.lorentzian(energy, 0.8, count)[0])
        return (
            4
            / dense.area
            * a
            @ k**2
            @ (cut(scale.sqrt_lorentzian(energy, 0.8, count)) ** 2 if method == "symmetric" else a)
        )

    np.testing.assert_allclose(
        cpgf_mpi.run(job).conductivity().value, [expected(0.0), expected(0.7)], rtol=1e-10
    )


@pytest.mark.parametrize(
    ("count", "broadening", "method"),
    [(2, 0.1, "single-energy"), (400, 0.1, "full-spectrum"), (400, 0.002, "single-energy")],
)
def test_the_cheaper_method_is_chosen_and_named(count, broadening, method):
    job = make_job(conductivity={"energies": np.linspace(0, 1, count), "broadenings": broadening})
    assert job.estimators()["conductivity"].kind == method
    assert f"uses the {method} method" in job.method_note()
    assert "times as much" in job.method_note()
