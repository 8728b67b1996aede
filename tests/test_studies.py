"""Sweeps, target errors, the choice of method, and the convergence tools."""

from pathlib import Path

import numpy as np
import pytest
from support import EXACT, METHODS, SMALL_JOB, assert_same, make_job, numbers, shown, stop_early

import cpgf_mpi


def test_each_case_of_a_sweep_is_the_job_with_that_value(tmp_path):
    job = make_job(sweep={"key": "disorder.concentration", "values": ["1%", 0.2]})
    stop_early(job, tmp_path / "r.h5", 25)
    swept = cpgf_mpi.run(job, tmp_path / "r.h5")
    alone = [
        numbers(cpgf_mpi.run(make_job(disorder={"concentration": value}))) for value in (0.01, 0.2)
    ]
    np.testing.assert_allclose(numbers(swept), np.concatenate(alone), rtol=1e-6)
    line = cpgf_mpi.plot(swept).axes[0].lines[0]
    assert line.get_xdata().tolist() == [0.01, 0.2]
    assert line.get_ydata().tolist() == [case.dos().value[0] for case in swept.cases]


@pytest.mark.parametrize(
    ("key", "values"),
    [("sites", [[8, 4], [12, 6]]), ("boundaries", [["open"] * 2, ["periodic"] * 2])],
)
def test_a_sweep_of_the_model_shows_and_plots(cpgf, key, values):
    Path("job.toml").write_text(f'{SMALL_JOB}\n[sweep]\nkey = "model.{key}"\nvalues = {values}')
    assert cpgf("run", "job.toml", "-o", "r.h5")[0] == 0
    assert [row["sweep"] for row in shown(cpgf, "r.h5")["conductivity"]] == values
    assert cpgf("plot", "r.h5", "-o", "r.pdf")[0] == 0


def test_a_target_error_is_reached_and_resumes_to_the_same_samples(tmp_path):
    job = make_job(run={"target_error": "2%", "max_realisations": 500}, conductivity=None)
    result = cpgf_mpi.run(job)
    assert (result.dos().error <= 0.02 * result.dos().value).all()
    assert 8 < result.sample_count < 500
    stop_early(job, tmp_path / "r.h5", 6)
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), result)


def test_a_missed_target_error_is_flagged_until_it_is_met(tmp_path):
    capped, ample = (
        make_job((40, 24), run={"target_error": "1%", "max_realisations": cap}, conductivity=None)
        for cap in (9, 500)
    )
    result = cpgf_mpi.run(capped, tmp_path / "r.h5")
    assert (result.sample_count, "was not reached" in result.warnings[0]) == (9, True)
    assert cpgf_mpi.run(ample, tmp_path / "r.h5").warnings == []


@pytest.mark.parametrize(
    ("count", "broadening", "method"),
    [(2, 0.1, "single-energy"), (400, 0.1, "full-spectrum"), (400, 0.002, "single-energy")],
)
def test_the_cheaper_method_is_chosen_and_named(count, broadening, method):
    job = make_job(conductivity={"energies": np.linspace(0, 1, count), "broadenings": broadening})
    assert job.estimators()["conductivity"].kind == method
    assert f"uses the {method} method" in job.method_note()
    assert "times as much" in job.method_note()


@pytest.mark.parametrize("method", METHODS)
def test_one_run_gives_the_values_at_fewer_moments(method):
    study = {} if method == "full-spectrum" else {"convergence": [9, 20]}
    result = cpgf_mpi.run(
        make_job(run={"precision": "double"}, conductivity=METHODS[method] | study)
    )
    assert len(result.conductivity()) == 2
    for count in (9, 20):
        short = cpgf_mpi.run(
            make_job(
                run={"precision": "double"},
                dos={"moments": count},
                conductivity=METHODS[method] | {"moments": count},
            )
        )
        for table in ("dos", "conductivity"):
            cut = result.case.curve(table, moments=[9, 20]).where(moments=count)
            np.testing.assert_allclose(cut.value, short.case.curve(table).value, rtol=1e-10)
    assert cpgf_mpi.plot(result, moments=[9, 20], against="moments").axes[1].lines[
        0
    ].get_xdata().tolist() == [9, 20]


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


def test_the_dos_of_a_large_sample_has_the_reference_values():
    table = {"energies": [0, 0.05, 0.1, 0.2, 0.4, 1.0, 2.7], "broadenings": 0.02}
    curve = cpgf_mpi.run(
        make_job((3000, 3000), disorder={"concentration": 0.004}, dos=table, conductivity=None)
    ).dos()
    np.testing.assert_allclose(
        curve.value, [0.0429, 0.0225, 0.0179, 0.0137, 0.0212, 0.0529, 0.337], rtol=0.04
    )
