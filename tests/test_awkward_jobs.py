"""Inputs of the kinds that break programs like this one."""

import numpy as np
import pytest
from dense import DenseGraphene
from support import EXACT, METHODS, make_job, numbers

import cpgf_mpi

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


def test_without_vacancies_the_dos_is_that_of_k_space():
    job = make_job((12, 6), disorder={"concentration": 0}, run=EXACT, dos=TIGHT, conductivity=None)
    kx, ky = np.meshgrid(2 * np.pi * np.arange(12) / 12, 2 * np.pi * np.arange(6) / 6)
    bands = 2.7 * abs(2 * np.cos(kx) + np.exp(1j * ky))  # this grid holds each k twice
    expected = [
        sum(np.mean(1 / ((e - sign * bands) ** 2 + 1)) for sign in (1, -1)) / np.pi
        for e in job.dos.energies
    ]
    np.testing.assert_allclose(cpgf_mpi.run(job).dos().value, expected, rtol=1e-10)


@pytest.mark.parametrize("balanced", [False, True])
def test_without_sites_everything_is_zero(balanced):
    assert not numbers(
        cpgf_mpi.run(make_job(disorder={"concentration": 1, "balanced": balanced}))
    ).any()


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


def test_too_few_moments_and_too_fine_a_broadening_are_flagged(tmp_path):
    cpgf_mpi.run(
        make_job(dos={"broadenings": 0.01, "moments": 100}, conductivity={"moments": 10}),
        tmp_path / "r.h5",
    )
    few, fine, few_too, fine_too = cpgf_mpi.load_result(tmp_path / "r.h5").warnings
    assert "100 moments are too few" in few
    assert "use dos.moments = 5624" in few
    assert "below the level spacing" in fine
    assert "below the level spacing" in fine_too
    assert "times longer" in fine
    assert "use conductivity.moments" in few_too


def test_a_finer_broadening_afterwards_is_flagged():
    result = cpgf_mpi.run(make_job((200, 200), conductivity=None))
    assert result.warnings == []
    assert result.dos(broadenings=1.0).warnings == ()
    assert "too few" in result.dos(broadenings=0.2).warnings[0]


@pytest.mark.parametrize(
    "change",
    [
        {"sites": (28, 14)},
        *(
            {"model": one}
            for one in (
                {"hopping": 2.8},
                {"boundaries": "open"},
                {"boundaries": ["periodic", "open"]},
            )
        ),
        *(
            {"disorder": {"concentration": 0.08, **one}}
            for one in ({"concentration": 0.1}, {"balanced": True}, {"sublattice": "A"})
        ),
        *(
            {"run": one}
            for one in (
                {"seed": 6},
                {"precision": "double"},
                {"realisations": 2},
                {"random_vectors": 2},
            )
        ),
        *(
            {"run": one}
            for one in (
                {"trace": "exact"},
                {"distribution": "uniform"},
                {"sublattices": "both"},
                {"spectral_bound": 9},
            )
        ),
        *(
            {table: one}
            for table in ("dos", "conductivity")
            for one in (
                {"energies": [0, 1]},
                {"broadenings": 1},
                {"moments": 20},
                {"tolerance": 0.1},
            )
        ),
        *(
            {"conductivity": one}
            for one in (
                {"component": "yy"},
                {"estimator": "product"},
                {"method": "full-spectrum"},
                {"temperature": 300},
            )
        ),
    ],
    ids=str,
)
def test_every_key_has_an_effect(change):
    assert (
        numbers(cpgf_mpi.run(make_job(**change))).tolist()
        != numbers(cpgf_mpi.run(make_job())).tolist()
    )


def test_a_kernel_does_not_hide_that_a_broadening_is_out_of_reach():
    result = cpgf_mpi.run(make_job(conductivity=None))
    assert "too few" in result.dos(0, 0.001, kernel="lorentz").warnings[0]
    assert "ignores the broadening" in result.dos(0, 0.001, kernel="jackson").warnings[0]
