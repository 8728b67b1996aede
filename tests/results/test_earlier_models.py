"""Stored files of a job that today has a tighter bound, and whose job file must now name a site."""

import json
import shutil

import numpy as np
import pytest
from support.runs import STORED, standard_errors

import cpgf_mpi

pytestmark = pytest.mark.quick

EARLIER = STORED / "earlier_models"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EARLIER, tmp_path / "earlier")


def with_site(folder, site):
    path = folder / "job.toml"
    path.write_text(
        path.read_text().replace(
            '"dn", position = [0.0]', f'"dn", position = [0.0], site = "{site}"'
        )
    )
    return cpgf_mpi.load_job(path)


def assert_as_then(result, realisations):
    expected = json.loads((EARLIER / "numbers.json").read_text())[str(realisations)]
    curve = result.dos()
    np.testing.assert_allclose(np.r_[curve.value, standard_errors(curve)], expected, rtol=1e-9)


def test_the_result_keeps_its_own_scale():
    result = cpgf_mpi.load_result(EARLIER / "result.h5")
    assert (
        result.job.system.scale().bound
        < 0.8 * result.case.measurements["dos"].estimator.scale.bound
    )
    assert_as_then(result, 2)


@pytest.mark.parametrize("name", ["result.h5", "stopped.h5"])
@pytest.mark.parametrize("realisations", [2, 4])
def test_the_stored_job_resumes_and_extends(folder, name, realisations, caplog):
    caplog.set_level("INFO")
    job = cpgf_mpi.load_result(folder / name).job.replaced(run={"realisations": realisations})
    assert_as_then(cpgf_mpi.run(job, folder / name), realisations)
    assert ("1 under way" in caplog.text) == (name == "stopped.h5")


def test_the_job_file_resumes_once_it_confirms_the_two_sites(folder):
    with pytest.raises(cpgf_mpi.InputError, match='or "dn" for its own'):
        cpgf_mpi.run(folder / "job.toml", folder / "stopped.h5")
    assert_as_then(cpgf_mpi.run(with_site(folder, "dn"), folder / "stopped.h5"), 2)


def test_joining_the_two_sites_makes_another_job(folder):
    with pytest.raises(
        cpgf_mpi.InputError, match=r"another job: it has model\.lattice\.orbitals\.2\.site"
    ):
        cpgf_mpi.run(with_site(folder, "A"), folder / "stopped.h5")
