"""The density of states: known values, its sum rule and its moments."""

import numpy as np
import pytest
from support.dense import DenseGraphene
from support.runs import EXACT, make_job

import cpgf_mpi

TIGHT = {"tolerance": 1e-13, "broadenings": [1.0]}


def test_without_vacancies_the_dos_is_that_of_k_space():
    job = make_job((12, 6), disorder={"concentration": 0}, run=EXACT, dos=TIGHT, conductivity=None)
    kx, ky = np.meshgrid(2 * np.pi * np.arange(12) / 12, 2 * np.pi * np.arange(6) / 6)
    bands = 2.7 * abs(2 * np.cos(kx) + np.exp(1j * ky))  # this grid holds each k twice
    expected = [
        sum(np.mean(1 / ((e - sign * bands) ** 2 + 1)) for sign in (1, -1)) / np.pi
        for e in job.dos.energies
    ]
    np.testing.assert_allclose(cpgf_mpi.run(job).dos().value, expected, rtol=1e-10)


def test_the_dos_integrates_to_the_sites_that_are_left():
    table = {"energies": {"start": -9, "stop": 9, "count": 1801}, "moments": 200}
    job = make_job(
        (10, 6),
        disorder={"positions": [[0, 0], [3, 3], [4, 0]]},
        run=EXACT,
        dos=table,
        conductivity=None,
    )
    curve = cpgf_mpi.run(job).dos(kernel="jackson")
    assert np.trapezoid(curve.value, curve.energy) == pytest.approx(2 * 57 / 60, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 101])
@pytest.mark.parametrize("sublattices", [None, "both"])
def test_any_number_of_moments(count, sublattices):
    job = make_job(
        (6, 4), run=EXACT | {"sublattices": sublattices}, dos={"moments": count}, conductivity=None
    )
    measurement = cpgf_mpi.run(job).case.measurements["dos"]
    (batch,) = measurement.samples.subtotals.values()
    angles = np.arccos(DenseGraphene(job).levels / measurement.estimator.scale.bound)
    np.testing.assert_allclose(
        batch.total, np.cos(np.outer(np.arange(count), angles)).sum(axis=1), atol=1e-10
    )


def test_single_precision_stays_bounded_for_80000_moments():
    job = make_job(
        (120, 120),
        disorder=[],
        run={"sublattices": "both"},
        dos={"moments": 80000},
        conductivity=None,
    )
    (batch,) = cpgf_mpi.run(job).case.measurements["dos"].samples.subtotals.values()
    assert batch.total[0] == 120 * 120
    assert abs(batch.total[1:]).max() < 0.5 * batch.total[0]
    assert abs(batch.total[-10000:]).max() < 2 * abs(batch.total[10000:20000]).max()


def test_the_dos_of_a_large_sample_has_the_reference_values():
    table = {"energies": [0, 0.05, 0.1, 0.2, 0.4, 1.0, 2.7], "broadenings": 0.02}
    curve = cpgf_mpi.run(
        make_job((3000, 3000), disorder={"concentration": 0.004}, dos=table, conductivity=None)
    ).dos()
    np.testing.assert_allclose(
        curve.value, [0.0429, 0.0225, 0.0179, 0.0137, 0.0212, 0.0529, 0.337], rtol=0.04
    )
