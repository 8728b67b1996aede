"""A checkpoint names the algorithm of each running sample, and nothing else about the code."""

import dataclasses

import pytest
from support.runs import assert_same, make_job, stop_early

import cpgf_mpi
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.quantities import dos
from cpgf_mpi.stages.estimator import Algorithm

pytestmark = pytest.mark.quick

JOB = make_job(run={"precision": "double", "realisations": 2, "halo_steps": 1}, conductivity=None)


def test_a_renamed_field_changes_nothing(tmp_path, monkeypatch, caplog):
    stop_early(JOB, tmp_path / "r.h5", 10)
    monkeypatch.setattr(dos, "Vector", lambda name, sublattice: Vector("renamed", sublattice))
    caplog.set_level("INFO")
    assert_same(cpgf_mpi.run(JOB, tmp_path / "r.h5"), cpgf_mpi.run(JOB))
    assert "1 under way" in caplog.text


@pytest.mark.parametrize(
    "change", [{"version": 99}, {"generator": 99}, {"name": "another"}], ids=str
)
def test_a_sample_of_an_unknown_algorithm_is_not_continued(change, tmp_path, monkeypatch, caplog):
    ours = JOB.estimators()["dos"].algorithm
    assert isinstance(ours, Algorithm)
    with monkeypatch.context() as patch:
        patch.setattr(dos.Dos, "algorithm", dataclasses.replace(ours, **change))
        stop_early(JOB, tmp_path / "r.h5", 50)
    with pytest.raises(
        cpgf_mpi.InputError, match=r"holds a sample made by .* and this program has"
    ):
        cpgf_mpi.run(JOB, tmp_path / "r.h5")
    caplog.set_level("INFO")
    assert_same(cpgf_mpi.run(JOB, tmp_path / "r.h5", overwrite=True), cpgf_mpi.run(JOB))
    assert "1 sample(s) finished, 0 under way" in caplog.text
