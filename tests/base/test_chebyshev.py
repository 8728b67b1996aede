import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from cpgf_mpi.base.chebyshev import Scale

pytestmark = pytest.mark.quick

SCALE = Scale(centre=1.5, bound=4.0)
X = np.linspace(-1, 1, 41)
LEVELS = SCALE.centre + SCALE.bound * X


@pytest.mark.parametrize("energy", [-7.0, -2.5, 1.5, 3.0, 5.5, 40.0])
def test_the_series_sum_to_their_functions(energy):
    count, green = SCALE.moments_for(0.2, 1e-15), 1 / (energy + 0.2j - LEVELS)
    np.testing.assert_allclose(chebval(X, SCALE.green(energy, 0.2, count)[0]), green, atol=1e-12)
    np.testing.assert_allclose(
        chebval(X, SCALE.sqrt_lorentzian(energy, 0.2, count)) ** 2, -green.imag, atol=1e-12
    )


def test_the_lorentz_kernel_tends_to_a_lorentzian():
    peak = chebval(X[18:23], SCALE.damped_delta(1.5, "lorentz", 4000, 0.1)[0])
    np.testing.assert_allclose(peak, 0.1 / np.pi / ((LEVELS[18:23] - 1.5) ** 2 + 0.01), rtol=0.02)


def test_the_jackson_kernel_is_positive_and_has_the_width_pi_over_n():
    energies = np.linspace(-2.4, 5.4, 3901)
    peak = SCALE.damped_delta(energies, "jackson", 200, 0.1) @ np.cos(np.arange(200) * np.pi / 2)
    assert peak.min() > -1e-12
    assert np.sqrt(np.trapezoid(peak * (energies - 1.5) ** 2, energies)) == pytest.approx(
        np.pi * 4 / 200, rel=0.02
    )
