"""Error bars from spatial blocks, from merges of unequal runs, and under a target."""

import numpy as np
import pytest
from support.runs import METHODS, ROOT, assert_same, make_job, spawn, stop_early
from support.small_jobs import COARSE, job_on

import cpgf_mpi
from cpgf_mpi.estimates.samples import MIXED, Label, Subtotal

TALL = (20, 256)
POINT = {"energies": [0.0], "broadenings": [1.0]}


def tall_job(method="symmetric", **more):
    run = {"precision": "double"} | more.pop("run", {})
    return make_job(TALL, run=run, dos=POINT, conductivity=POINT | METHODS[method], **more)


@pytest.mark.parametrize("method", METHODS)
def test_one_sample_has_an_error_bar_as_large_as_the_scatter_over_seeds(method):
    results = [cpgf_mpi.run(tall_job(method, run={"seed": seed})) for seed in range(60)]
    for table in ("dos", "conductivity"):
        curves = [result.curve(table) for result in results]
        assert {curve.error_source for curve in curves} == {"spatial blocks"}
        scatter = np.std([curve.value[0] for curve in curves], ddof=1)
        assert np.mean([curve.error[0] for curve in curves]) == pytest.approx(scatter, rel=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_blocks_do_not_depend_on_ranks_or_on_a_stop(method, tmp_path):
    job = tall_job(method)
    stop_early(job, tmp_path / "r.h5", 3)
    (tmp_path / "job.toml").write_text(
        "[model]\nsites = [20, 256]\n[[disorder]]\nconcentration = 0.08\n"
        '[run]\nseed = 5\nprecision = "double"\n'
        "[dos]\nenergies = [0.0]\nbroadenings = [1.0]\n"
        "[conductivity]\nenergies = [0.0]\nbroadenings = [1.0]\n"
        + "".join(f'{key} = "{value}"\n' for key, value in METHODS[method].items())
    )
    done = spawn("run", tmp_path / "job.toml", "-o", tmp_path / "r.h5", ranks=3)
    assert done.returncode == 0, done.stderr
    assert "error bars from spatial blocks" in done.stdout
    assert_same(cpgf_mpi.load_result(tmp_path / "r.h5"), cpgf_mpi.run(job))


@pytest.mark.gpu
@pytest.mark.parametrize("method", METHODS)
def test_blocks_are_the_same_on_a_card(method):
    on_card = cpgf_mpi.run(tall_job(method), device="gpu")
    assert on_card.conductivity().error_source == "spatial blocks"
    assert_same(on_card, cpgf_mpi.run(tall_job(method)))


@pytest.mark.parametrize(
    ("job", "reason"),
    [
        (make_job(dos=POINT), "too short along y"),
        (
            make_job(TALL, dos=POINT | {"broadenings": [0.05]}, conductivity=None),
            "too short at a broadening",
        ),
        (tall_job(model={"boundaries": ["periodic", "open"]}), "differ by design"),
        (tall_job(disorder={"concentration": 0.08, "balanced": True}), "balanced"),
        (tall_job(run={"spatial_blocks": False}), "is off"),
    ],
)
def test_blocks_that_cannot_stand_for_samples_give_no_error_bar(job, reason):
    curve = cpgf_mpi.run(job).dos()
    assert curve.error is None
    assert reason in curve.error_note


def test_a_target_can_be_met_by_one_sample():
    result = cpgf_mpi.run(tall_job(run={"target_error": 0.5, "max_realisations": 100}))
    assert result.case.measurements["dos"].samples.realisations == 1
    assert result.dos().error[0] < 0.5 * result.dos().value[0]


def test_a_realisation_counts_once_however_many_vectors_it_had():
    def chain(**run):
        return cpgf_mpi.run(
            cpgf_mpi.Job(
                model={"lattice": "chain", "cells": [64]},
                disorder={"kind": "onsite", "width": 3},
                run=run,
                dos={"energies": [0], "broadenings": [0.2]},
            )
        )

    heavy, light = (
        chain(seed=56, realisations=1, random_vectors=100),
        chain(seed=57, realisations=8),
    )
    merged = cpgf_mpi.merge([heavy, light]).dos()
    assert merged.value == pytest.approx((heavy.dos().value + 8 * light.dos().value) / 9)
    assert abs(merged.value[0] - 0.312) < 2 * merged.error[0]


def test_pooled_matrices_keep_those_weights_through_many_merges(tmp_path):
    runs = [
        {"realisations": 8},
        {"realisations": 1, "random_vectors": 9},
        {"realisations": 5, "random_vectors": 2},
    ] * 2
    paths = [tmp_path / f"{seed}.h5" for seed in range(len(runs))]
    values = []
    for seed, (run, path) in enumerate(zip(runs, paths, strict=True)):
        job = make_job(
            run=run | {"seed": seed}, dos=None, conductivity=POINT | METHODS["full-spectrum"]
        )
        values.append(cpgf_mpi.run(job, path).conductivity().value[0])
    expected = np.average(values, weights=[run.get("realisations", 1) for run in runs])
    assert cpgf_mpi.merge(paths).conductivity().value[0] == pytest.approx(expected, rel=1e-9)


def test_the_stored_job_and_warnings_follow_a_changed_target(tmp_path):
    def stored(**run):
        cpgf_mpi.run(make_job(conductivity=None, run=run), tmp_path / "r.h5")
        result = cpgf_mpi.load_result(tmp_path / "r.h5")
        return result.job.run.target_error, any(
            "target error" in warning for warning in result.warnings
        )

    assert stored(target_error=0.5, max_realisations=8) == (0.5, False)
    assert stored(target_error=0.001, max_realisations=8) == (0.001, True)
    assert stored(realisations=9) == (None, False)


def test_a_target_is_not_met_by_the_vectors_of_one_realisation():
    run = {"random_vectors": 30, "target_error": 0.05, "max_realisations": 100}
    result = cpgf_mpi.run(
        make_job(TALL, run=run, dos=POINT | {"broadenings": [1.0, 0.1]}, conductivity=None)
    )
    assert result.dos().error_source == "realisations"
    assert result.case.realisations >= 8


def test_a_merge_keeps_blocks_for_as_long_as_they_are_needed():
    results = [
        cpgf_mpi.run(
            tall_job("full-spectrum", run={"seed": seed, "realisations": 1, "random_vectors": 8})
        )
        for seed in range(8)
    ]
    assert cpgf_mpi.merge(results[:3]).conductivity().error_source == "spatial blocks"
    assert not cpgf_mpi.merge(results).case.measurements["conductivity"].samples.slabs


def test_pools_of_format_1_keep_their_mean_in_a_merge():
    job = make_job(
        run={"realisations": 20}, dos=None, conductivity=POINT | METHODS["full-spectrum"]
    )
    result = cpgf_mpi.run(job)
    samples = result.case.measurements["conductivity"].samples
    batches = enumerate(samples.subtotals.values())
    samples.subtotals = {
        Label(MIXED, pool, 0): Subtotal(3, 3 * batch.total / batch.count) for pool, batch in batches
    }
    assert cpgf_mpi.merge([result]).conductivity().value == pytest.approx(
        result.conductivity().value
    )


def test_the_vectors_of_a_clean_lattice_fill_all_pools():
    run = {"realisations": 2, "random_vectors": 16}
    job = make_job(disorder=[], run=run, dos=None, conductivity=POINT | METHODS["full-spectrum"])
    assert len(cpgf_mpi.run(job).case.measurements["conductivity"].samples.subtotals) == 8


def test_stopping_on_a_target_leaves_the_error_bars_calibrated(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import calibration

    found = calibration.target("symmetric", range(80), error=0.1)
    assert 0.60 <= found.within_one <= 0.76
    assert abs(found.bias) < 0.25


@pytest.mark.parametrize("realisations", [1, 2])
def test_a_clean_spectral_function_says_that_nothing_is_random(realisations):
    run = {"realisations": realisations}
    job = job_on("chain", 8, run=run, spectral=COARSE | {"momenta": "G"})
    assert "nothing in this job is random" in cpgf_mpi.run(job).spectral().error_note


def test_spatial_blocks_that_waves_cross_are_said_to_be_rough():
    table = {"energies": 0.5, "broadenings": 1.0, "direction": "y"}
    job = job_on("square", [4, 128], diffusion=table | {"times": 0.5})
    assert cpgf_mpi.run(job).diffusivity().error_note == "error bars from spatial blocks"
    late = cpgf_mpi.run(job.replaced(diffusion={"times": 5}))
    assert "off by a factor of 2" in late.diffusivity().error_note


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
