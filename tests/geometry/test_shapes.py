"""Shapes and regions that are probably not the ones meant get a warning."""

import numpy as np
import pytest
from support.small_jobs import SQUARE, job_of

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("model", "shape", "is_cut"),
    [
        (SQUARE, "hypot(x, y) < 3", True),
        (SQUARE, "(x - 4)**2 + (y - 3)**2 < 5", True),
        (SQUARE, "abs(x - 2) < 2 and 1 < y < 9", True),
        ({"lattice": "honeycomb", "cells": [40, 40]}, "hypot(x - 4, y - 4) < 3", True),
        ({"lattice": "cubic", "cells": [5, 5, 3]}, "hypot(x - 2, y - 2, z - 2) < 2", True),
        ({"sites": [21, 12], "boundaries": "open"}, "hypot(x - 2, y - 1) < 0.7", True),
        ({"sites": [21, 12], "boundaries": "open"}, "hypot(x - 1, y - 1) < 1", False),
        (SQUARE, "hypot(x - 2.5, y - 2.5) < 3.5", False),
        (SQUARE, "hypot(x, y) < 3 and x >= 0 and y >= 0", False),
        (SQUARE, "hypot(x - 2, y - 2) > 1", False),
        (SQUARE, "abs(x - y) < 2", False),
        (SQUARE, "hypot(sqrt(x), y) < 3", False),
        ({"lattice": "cubic", "cells": [5, 5, 3]}, "hypot(x - 2, y - 2) < 2", False),
    ],
)
def test_a_closed_shape_that_the_lattice_cuts_gets_a_warning(model, shape, is_cut):
    warnings = job_of(model | {"shape": shape}).model_warnings()
    assert ["reaches beyond the lattice" in warning for warning in warnings] == [True] * is_cut


def test_a_condition_without_its_comparison_gets_a_warning():
    (warning,) = job_of(SQUARE | {"shape": "hypot(x - 2, y - 2) - 2"}).model_warnings()
    assert warning.startswith("model.shape")
    assert "write a comparison" in warning
    for where in "x - 2", 0.5, lambda x, y, z: np.hypot(x, y):
        (warning,) = job_of(SQUARE, {"concentration": 1, "where": where}).model_warnings()
        assert warning.startswith("disorder.where")
        assert "write a comparison" in warning
    assert not job_of(SQUARE, {"concentration": 1, "where": "(x > 1) - (x > 3)"}).model_warnings()


@pytest.mark.parametrize(
    "entry",
    [
        {"kind": "gaussian", "radius": 2, "value": 1, "positions": [[1, 1, "B"], [4, 4, "A"]]},
        {"kind": "defects", "pattern": "divacancy", "positions": [[1, 1], [4, 4]]},
    ],
)
def test_positions_that_do_nothing_get_a_warning(entry):
    model = {"lattice": "honeycomb", "cells": [6, 6], "boundaries": "open"}
    assert not job_of(model | {"shape": "x > 0.1"}, entry).model_warnings()
    (warning,) = job_of(model | {"shape": "x > 1"}, entry).model_warnings()
    assert "1 of them, such as [1, 1" in warning
    assert "outside model.shape" in warning
    (warning,) = job_of(model, entry | {"where": "x < 1"}).model_warnings()
    assert "such as [4, 4" in warning
    assert "outside disorder.where" in warning
