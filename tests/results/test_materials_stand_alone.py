"""Each feature of real materials runs on a card, and its result opens without its inputs."""

import json
import shutil

import numpy as np
import pytest
from support.materials import FEATURES, feature_job
from support.runs import assert_same, in_python, numbers

import cpgf_mpi

OPEN_ALL = """
import json, pathlib, cpgf_mpi
found = {}
for path in pathlib.Path().glob("*.h5"):
    result = cpgf_mpi.merge([path])
    result.job.model_warnings(), result.warnings
    curves = map(result.curve, result.job.quantities)
    found[path.stem] = [value for curve in curves for value in curve.value.tolist()]
print(json.dumps(found))
"""


def test_results_open_without_their_inputs(tmp_path):
    (inputs := tmp_path / "inputs").mkdir()
    results = {
        name: cpgf_mpi.run(feature_job(name, inputs), tmp_path / f"{name}.h5") for name in FEATURES
    }
    shutil.rmtree(inputs)
    found = json.loads(in_python(OPEN_ALL, tmp_path))
    for name, result in results.items():
        expected = np.concatenate([result.curve(one).value for one in result.job.quantities])
        np.testing.assert_allclose(found[name], expected, rtol=1e-12, err_msg=name)


@pytest.mark.gpu
@pytest.mark.parametrize("name", FEATURES)
def test_a_card_gives_the_numbers_of_the_cpu(name, tmp_path):
    job = feature_job(name, tmp_path)
    on_card = cpgf_mpi.run(job, device="gpu")
    assert np.isfinite(numbers(on_card)).any()
    assert_same(on_card, cpgf_mpi.run(job))
