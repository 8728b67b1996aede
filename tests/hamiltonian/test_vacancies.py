"""Vacancies: isolated sites, seams, and concentrations that round to few sites or to all."""

import numpy as np
import pytest
from support.runs import EXACT, make_job, numbers

import cpgf_mpi

TIGHT = {"tolerance": 1e-13, "broadenings": [1.0]}


def test_an_isolated_site_adds_one_lorentzian_at_zero():
    neighbours = [[3, 2], [5, 2], [4, 3]]
    isolated, removed = (
        cpgf_mpi.run(
            make_job(
                (10, 6), disorder={"positions": positions}, run=EXACT, dos=TIGHT, conductivity=None
            )
        ).dos()
        for positions in (neighbours, [*neighbours, [4, 2]])
    )
    np.testing.assert_allclose(
        isolated.value - removed.value, 2 / 60 / np.pi / (isolated.energy**2 + 1), rtol=1e-9
    )


@pytest.mark.parametrize("balanced", [False, True])
def test_without_sites_everything_is_zero(balanced):
    assert not numbers(
        cpgf_mpi.run(make_job(disorder={"concentration": 1, "balanced": balanced}))
    ).any()


@pytest.mark.parametrize("component", ["xx", "yy"])
def test_vacancies_moved_across_the_seam(component):
    positions = np.array([[0, 0], [1, 0], [4, 3]])
    table = TIGHT | {"component": component, "estimator": "symmetric"}
    here, moved = (
        numbers(
            cpgf_mpi.run(
                make_job(
                    (8, 4),
                    disorder={"positions": sites.tolist()},
                    run=EXACT,
                    dos=None,
                    conductivity=table,
                )
            )
        )
        for sites in (positions, (positions + np.array([7, 3])) % [8, 4])
    )
    np.testing.assert_allclose(moved, here, rtol=1e-11)


@pytest.mark.parametrize(
    ("concentration", "count", "is_warned"),
    [(0.001, 0, True), (0.003, 1, True), (0.03, 14, False)],
)
def test_balanced_vacancies_that_are_rounded(concentration, count, is_warned):
    job = make_job((30, 30), disorder={"concentration": concentration, "balanced": True})
    assert job.matrices().hamiltonian.shape[0] == 900 - 2 * count
    assert [f"rounds to {count} on each" in warning for warning in job.model_warnings()] == [
        True
    ] * is_warned


def test_less_than_one_defect_in_any_case_of_a_sweep():
    sweep = {"key": "disorder.concentration", "values": [0, 0.1, 0.001]}
    (warning,) = make_job(
        (30, 30), disorder={"concentration": 0.5, "sublattice": "A"}, sweep=sweep
    ).model_warnings()
    assert "0.1% is 0.45 sites" in warning
