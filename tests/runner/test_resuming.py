"""Checkpoints, extension and merging give the numbers of one unbroken run."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.runs import (
    EXACT,
    METHODS,
    SMALL_JOB,
    assert_same,
    make_job,
    shown,
    stop_early,
    stopping_after,
)

import cpgf_mpi

RUNS = [{"random_vectors": 2}, {"distribution": "uniform", "sublattices": "both"}, EXACT]


@settings(max_examples=30)
@given(
    method=st.sampled_from(sorted(METHODS)),
    run=st.sampled_from(RUNS),
    legs=st.lists(
        st.tuples(st.integers(1, 45), st.sampled_from([1, 3, None])), min_size=1, max_size=3
    ),
)
def test_resuming_at_any_step(method, run, legs):
    def job(halo_steps):
        table = {"moments": 15}
        return make_job(
            (4, 4),
            run=run | {"precision": "double", "halo_steps": halo_steps},
            dos=table,
            conductivity=table | METHODS[method],
        )

    with tempfile.TemporaryDirectory() as folder:
        for passes, halo_steps in legs:
            with stopping_after(passes), contextlib.suppress(cpgf_mpi.StoppedEarly):
                cpgf_mpi.run(job(halo_steps), Path(folder, "r.h5"))
        assert_same(cpgf_mpi.run(job(None), Path(folder, "r.h5")), cpgf_mpi.run(job(None)))


def test_a_sample_keeps_the_blocks_that_it_began_with(tmp_path):
    job = make_job(
        (200, 40),
        run={"precision": "double"},
        dos=None,
        conductivity=METHODS["full-spectrum"] | {"moments": 61},
    )
    stop_early(job, tmp_path / "r.h5", 150, memory=2e6)
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(job))


@pytest.mark.quick
def test_the_same_command_resumes_and_show_works_meanwhile(cpgf):
    status, _, err = cpgf(
        "run", "job.toml", "-o", "r.h5", "--time-limit", "00:00:00", "--checkpoint-dir", "scratch"
    )
    assert (status, "ahead of the time limit" in err, Path("r.h5").exists()) == (75, True, False)
    stop_early("job.toml", "r.h5", 3, checkpoint_dir="scratch")
    partial = shown(cpgf, "r.h5", "--checkpoint-dir", "scratch")
    assert (len(partial["dos"]), partial["conductivity"]) == (2, [])
    assert "not finished" in partial["warnings"][0]
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5", "--checkpoint-dir", "scratch")
    assert (status, "resuming" in err, list(Path("scratch").iterdir())) == (0, True, [])
    assert shown(cpgf, "r.h5")["run"]["compute_seconds"] > partial["run"]["compute_seconds"]
    assert_same(cpgf_mpi.load_result("r.h5"), cpgf_mpi.run("job.toml"))


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
def test_more_samples_extend_a_result_without_repeating_any(method, tmp_path, caplog):
    def job(realisations, random_vectors):
        return make_job(
            run={"realisations": realisations, "random_vectors": random_vectors},
            dos=None,
            conductivity=METHODS[method],
        )

    caplog.set_level("INFO")
    for counts, new in (((1, 3), 3), ((4, 3), 9), ((4, 4), 4)):
        caplog.clear()
        assert_same(cpgf_mpi.run(job(*counts), tmp_path / "r.h5"), cpgf_mpi.run(job(*counts)))
        assert f": {new} sample(s) on" in next(
            text for text in caplog.messages if "sample(s) on" in text
        )
    with pytest.raises(cpgf_mpi.InputError, match="holds more realisations"):
        cpgf_mpi.run(job(3, 4), tmp_path / "r.h5")


@pytest.mark.parametrize("method", ["symmetric", "full-spectrum"])
@pytest.mark.parametrize("seeds", [3, 20])
def test_merging_averages_the_runs(method, seeds):
    results = [
        cpgf_mpi.run(make_job(run={"seed": seed}, conductivity=METHODS[method] | {"moments": 12}))
        for seed in range(seeds)
    ]
    values, merged = (
        np.array([result.conductivity().value for result in results]),
        cpgf_mpi.merge(results),
    )
    np.testing.assert_allclose(merged.conductivity().value, values.mean(axis=0), rtol=1e-12)
    pooled = (method, seeds) == ("full-spectrum", 20)
    np.testing.assert_allclose(
        merged.conductivity().error,
        stats.t.ppf(stats.norm.cdf(1), seeds - 1) * stats.sem(values),
        rtol=0.7 if pooled else 0.01,
    )
    assert merged.sample_count == 2 * seeds


def test_merge_refuses_other_physics_and_repeats(cpgf):
    for name, text in {
        "a": SMALL_JOB,
        "b": SMALL_JOB.replace("seed = 3", "seed = 4"),
        "c": SMALL_JOB.replace("0.02", "0.03"),
    }.items():
        Path(f"{name}.toml").write_text(text)
        cpgf("run", f"{name}.toml", "-o", f"{name}.h5")
    assert cpgf("merge", "a.h5", "b.h5", "-o", "ab.h5")[0] == 0
    assert cpgf_mpi.load_result("ab.h5").sample_count == 8
    for inputs, message in (
        (["a.h5", "c.h5"], "disorder.concentration = 0.03"),
        (["ab.h5", "b.h5"], "seed 4"),
    ):
        status, _, err = cpgf("merge", *inputs, "-o", "bad.h5")
        assert (status, message in err, Path("bad.h5").exists()) == (2, True, False)
    assert "cannot be extended" in cpgf("run", "a.toml", "-o", "ab.h5")[2]
