"""Small jobs on lattices and structures, and checks of their curves."""

import numpy as np

import cpgf_mpi
from support.runs import EXACT

TABLE = {"energies": [0.3], "broadenings": [2.0], "tolerance": 1e-11}
SQUARE = {"lattice": "square", "cells": [6, 6], "boundaries": "open"}
BILAYER = {"lattice": "twisted-bilayer-graphene", "parameters": {"index": 1}}


def job_of(model, *disorder, **tables):
    return cpgf_mpi.Job(model=model, disorder=disorder, run=EXACT, dos=TABLE, **tables)


def levels_of(job):
    return np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())


def dos_of(levels):
    return np.mean(2 / ((0.3 - levels) ** 2 + 4)) / np.pi


def grid_of(side, spacing):
    return np.indices((side, side)).reshape(2, -1).T * spacing


COARSE = {"energies": 0.5, "broadenings": 2.0}


def job_on(lattice, cells, disorder=(), run=(), model=(), **tables):
    model = {"lattice": lattice, "cells": cells, **dict(model)}
    return cpgf_mpi.Job(model=model, disorder=disorder, run=dict(run), **tables)


def says(curve, words):
    return any(words in warning for warning in curve.warnings)


def assert_equal_curves(found, expected):
    assert len(found) == len(expected) > 0
    for name in ("energy", "value", "error", "truncation"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-9, 1e-12)
