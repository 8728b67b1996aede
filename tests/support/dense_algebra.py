"""Every operation of a `Hamiltonian`, beside dense algebra. All ranks take part; rank 0 checks."""

import numpy as np

from support.combinations import STRAIN, spinful_structure
from support.lattices import random_lattice

ROUGH = [{"concentration": 0.1}, {"kind": "onsite", "width": 1.0}]
ADATOMS = {"kind": "adatoms", "concentration": 0.2, "energy": 0.3, "hopping": 1.5}
OPERATORS = {"upper": {"profile": "y > 0.53"}}

SAMPLES = {
    "graphene": lambda: {
        "model": {"sites": [10, 12]},
        "disorder": ROUGH[0],
        "operators": OPERATORS,
    },
    "a strained ribbon in a field": lambda: {
        "model": {"sites": [6, 12], "boundaries": ["periodic", "open"], "magnetic_field": 500},
        "disorder": [*ROUGH, ADATOMS, STRAIN | {"displacement": ["0.04 * x + 0.01 * y**2"]}],
        "operators": OPERATORS,
    },
    "a folded chain": lambda: {
        "model": {"lattice": random_lattice(1, False), "cells": [256]},
        "disorder": ROUGH,
        "operators": {"upper": {"profile": "x > 30"}},
    },
    "structure": lambda: {
        "model": spinful_structure(cells=[1, 6], twist=[0.1, 0.2], zeeman=[0.1, 0.2, 0.3]),
        "disorder": [*ROUGH, ADATOMS, {"kind": "bonds", "width": 0.5}],
        "operators": OPERATORS,
    },
}


def assert_matches_dense(h):
    matrices = h.matrices()
    dense, (x, y, _) = matrices.hamiltonian.toarray(), matrices.positions.T
    levels, states = np.linalg.eigh(dense)

    def check(vector, expected):
        if (found := vector.gather()) is not None:
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * abs(expected).max())

    def exactly(function, values):
        return states @ (function(levels) * (states.conj().T @ values))

    def smooth(e):
        return np.exp(-(e**2) / 9)

    def evolution(e):
        return np.exp(-0.7j * e)

    a, b = np.cos(np.arange(h.size) ** 2.0), np.sin(3 * x) + y
    u, w = h.vector(a), h.vector(lambda x, y, z: np.sin(3 * x) + y)
    check(np.float64(2) * u - w / 4 + sum([u, w]), 3 * a + 0.75 * b)
    check(h @ u, dense @ a)
    check(h.apply(smooth, u), exactly(smooth, a))
    check(h.velocity("x", w), matrices.velocity[0] @ b)
    np.testing.assert_allclose([u.dot(w), u.norm()], [a @ b, np.linalg.norm(a)])

    angles = np.arccos((levels - h.centre) / h.bound)
    moments = np.cos(np.arange(11)[:, None] * angles) @ abs(states.conj().T @ a) ** 2
    np.testing.assert_allclose(h.moments(3j * u, 11), 9 * moments, atol=1e-9 * moments[0])

    later = h.apply(evolution, u + 0.5j * w)
    expected = exactly(evolution, a + 0.5j * b)
    check(later, expected)
    np.testing.assert_allclose(later.dot(h @ w), expected.conj() @ dense @ b, rtol=1e-8)
    check(h.operator("upper", later), expected * (y > 0.53 if y.any() else x > 30))
    phases = h.random_vector(1, "phases")
    np.testing.assert_allclose(phases.dot(phases), h.size)
