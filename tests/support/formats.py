"""The results in tests/stored, and the values that they must still give."""

import json
from unittest import mock

import numpy as np

import cpgf_mpi
from cpgf_mpi.estimates.ensemble import Ensemble
from support.runs import STORED, standard_errors

RESULTS = sorted(STORED.glob("v*/*.json"))
CORRECTED = {
    "crystal": "conductivity",
    "components": "conductivity",
    "window-hall": "conductivity",
    "response": "response",
    "diffusion": "diffusion",
    "packet": "wave_packet",
}
"""The tables whose values have changed since format 2, by the name of their file."""


def assert_as_then(result, record):
    """The result has its stored values, or a new run's where a definition was corrected."""
    then = np.array(json.loads(record.read_text())["numbers"]).view(complex)
    is_early = record.parent.name in ("v1", "v2")
    for number, case in enumerate(result.cases):
        for table in case.measurements:
            curve = case.curve(table)
            now = curve.value
            if curve.error is not None:
                now = np.r_[now, standard_errors(curve) if is_early else curve.error]
            expected, then = np.split(then, [len(now)])
            if is_early and CORRECTED.get(record.stem) == table:
                assert not np.allclose(now, expected, rtol=1e-3)
                # So few moments depend on the rescaling, which has grown tighter.
                with mock.patch.object(Ensemble, "scale", case.measurements[table].estimator.scale):
                    anew = cpgf_mpi.run(result.job.replaced()).cases[number].curve(table)
                is_known = ~np.isnan(curve.value)
                assert is_known.all() or "run it afresh" in str(curve.warnings)
                now, expected = curve.value[is_known], anew.value[is_known]
            np.testing.assert_allclose(now, expected, rtol=1e-9, atol=1e-12, err_msg=table)
    assert not len(then)
