"""Limits that the spectrum of every realisation is certain to stay within."""

import math

import numpy as np

from cpgf_mpi.chebyshev import PADDING, Scale
from cpgf_mpi.model.disorder import Adatoms, BondDisorder, Disorder, Onsite
from cpgf_mpi.model.lattice import Lattice

_K_WORK = 2e7
"""k-points times the cube of the orbitals in a cell, which keeps the search under about a second."""


def safe_scale(lattice: Lattice, disorder: tuple[Disorder, ...], has_field: bool) -> Scale:
    """Vacancies and open sides only remove rows and columns of H, which never widens a spectrum."""
    blocks, size = lattice.matrices(), len(lattice.orbitals)
    onsite = np.diag([orbital.onsite for orbital in lattice.orbitals])
    strength = sum((abs(block) for block in blocks.values()), np.zeros((size, size)))
    # No choice of phases reaches further than all hoppings in step (Perron and Frobenius).
    low, high = np.linalg.eigvalsh(onsite - strength)[0], np.linalg.eigvalsh(onsite + strength)[-1]
    if blocks and not has_field:
        lowest, highest = _band_edges(lattice)
        low, high = max(low, lowest), min(high, highest)
    stretch = math.prod(1 + entry.extent[1] for entry in disorder if isinstance(entry, BondDisorder)) - 1
    low, high = np.array([low, high]) + np.array([-1, 1]) * stretch * np.linalg.norm(strength, 2)
    for entry in disorder:
        if isinstance(entry, Onsite):
            low, high = low + min(entry.extent[0], 0), high + max(entry.extent[1], 0)
    for entry in disorder:
        if isinstance(entry, Adatoms):  # each edge repels the adatom's level, as in a two-level system
            low = (low + entry.energy) / 2 - math.hypot((low - entry.energy) / 2, entry.hopping)
            high = (high + entry.energy) / 2 + math.hypot((high - entry.energy) / 2, entry.hopping)
    half = (high - low) / 2 if high - low > 1e-9 else 1.0
    # Rounded far inside the padding, so that every machine arrives at the same numbers.
    digits = 4 - math.floor(math.log10(half))
    return Scale(round(float(high + low) / 2, digits) + 0.0, round(float(half) * PADDING, digits))


def _band_edges(lattice: Lattice) -> tuple[float, float]:
    """From a grid of k. An edge is stationary, so between points it is missed by second order at most."""
    blocks, axes = lattice.matrices(), lattice.dimensions or 1
    side = max(int(min(_K_WORK / len(lattice.orbitals) ** 3, 8000) ** (1 / axes)), 1)
    bands = lattice.bands(np.indices((side,) * axes).reshape(axes, -1).T / side)
    curvature = sum(abs(block) * (np.pi * np.abs(cell).sum() / side) ** 2 for cell, block in blocks.items())
    margin = float(np.linalg.norm(curvature, 2)) / 2
    return bands.min() - margin, bands.max() + margin
