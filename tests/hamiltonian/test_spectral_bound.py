"""A spectral bound that the job sets."""

import numpy as np
import pytest
from support.runs import EXACT, METHODS, make_job, numbers

import cpgf_mpi

pytestmark = pytest.mark.quick

TIGHT = {"tolerance": 1e-13, "broadenings": [1.0]}


@pytest.mark.parametrize(
    "tables",
    [{"conductivity": None}, *({"dos": None, "conductivity": one} for one in METHODS.values())],
)
def test_a_small_spectral_bound_stops_the_run(tables):
    with pytest.raises(cpgf_mpi.DivergenceError, match="spectral bound of 6 eV"):
        cpgf_mpi.run(make_job(run={"spectral_bound": 6}, **tables))


def test_a_larger_spectral_bound_changes_nothing():
    plain, wide = (
        cpgf_mpi.run(make_job((6, 4), run=EXACT | run, dos=TIGHT, conductivity=TIGHT))
        for run in ({}, {"spectral_bound": 11})
    )
    np.testing.assert_allclose(numbers(wide), numbers(plain), rtol=1e-10)
