"""The hoppings of a model that will only tell its H(k) = Σ_R T_R exp(2πi k·R)."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.lattices.hoppings import Hoppings

BlochMatrix = Callable[[Floats], Any]
"""A function that gives a sparse H(k) for k in reciprocal lattice vectors."""

_GENERAL_POINT = np.array([0.137, 0.291, 0.419])


def separated(matrix_at: BlochMatrix, reach: Indices, rounding: float) -> Hoppings:
    """T_R by a Fourier transform, which is exact if no hopping goes beyond `reach` cells.

    What is below `rounding` times the largest element is taken for zero.
    """
    cells = np.array(list(itertools.product(*(range(-most, most + 1) for most in reach))))
    points = cells / (2 * reach + 1)
    matrices = [sparse.csr_array(matrix_at(k), dtype=complex) for k in points]
    noise = rounding * max(abs(matrix).max() for matrix in matrices)
    blocks = []
    for cell in cells:
        phases = np.exp(-2j * np.pi * points @ cell) / len(points)
        block: Any = sum(phase * matrix for phase, matrix in zip(phases, matrices, strict=True))
        for part in (block.data.real, block.data.imag):
            part[np.abs(part) < noise] = 0
        block.eliminate_zeros()
        blocks.append((cell, block))
    return Hoppings.of_blocks(matrices[0].shape[0], len(reach), blocks)


def reproduces(hoppings: Hoppings, matrix_at: BlochMatrix, rounding: float) -> bool:
    """Whether the terms give H(k) at a point that lies on no grid."""
    k = _GENERAL_POINT[: hoppings.axes]
    expected = sparse.csr_array(matrix_at(k))
    return bool(abs(hoppings.at(k) - expected).max() <= 30 * rounding * abs(expected).max())
