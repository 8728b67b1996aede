"""Bounds on a structure's spectrum, which hold for any number of cells and any twist."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.lattices.band_edges import TIGHT_ENOUGH, band_edges
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings

_POWER_STEPS = 30
_MOST_BANDS = 150
"""A cell of up to so many orbitals is searched in k, as a lattice is."""
_MARGIN, _RISK = 0.01, 1e-10
"""The accuracy of the Lanczos edges.

The steps go on until the chance is `_RISK` that an edge is further out than the share `_MARGIN` of
the width.
"""
_WORTHWHILE = 0.04
"""The least share of the spectrum's width that Lanczos steps must save to be worth taking."""


class Edges(NamedTuple):
    """Bounds on the norm of the hoppings and on the spectrum, in eV."""

    hopping_norm: float
    any_phases: tuple[float, float]
    own_phases: tuple[float, float]


def edges_of(onsite: Floats, bonds: Hoppings, drift: float) -> Edges:
    """Bounds on a cell's spectrum.

    No band reaches further than `drift` beyond the levels at k = 0.
    """
    from scipy import sparse  # slow to import

    def matrix(values: Any) -> Any:
        return sparse.csr_array((values, (bonds.start, bonds.end)), (len(onsite),) * 2)

    sizes = matrix(np.abs(bonds.value))
    radii = sizes.sum(axis=1)
    norm = _perron_bound(sizes, radii)
    del sizes
    low = max((onsite - radii).min(), onsite.min() - norm)
    high = min((onsite + radii).max(), onsite.max() + norm)
    any_phases = _outward(low, high)
    if found := _lanczos_edges(onsite, matrix(bonds.value), high - low, drift):
        low, high = max(low, found[0]), min(high, found[1])
    if len(onsite) <= _MOST_BANDS and drift > TIGHT_ENOUGH * (high - low):
        halves = replace(bonds, cell=bonds.cell.astype(np.int64), value=bonds.value / 2)
        lowest, highest = band_edges(BlochHamiltonian.of(onsite, halves))
        low, high = max(low, lowest), min(high, highest)
    return Edges(_outward(-norm, norm)[1], any_phases, _outward(low, high))


def _perron_bound(sizes: Any, radii: Floats) -> float:
    """A bound on the norm of |H|, which is at most the largest (|H| x)_i / x_i for any x > 0."""
    bound, weights = float(radii.max()), radii + 1e-3 * radii.max()
    if bound <= 1.01 * radii.mean():
        return bound
    for _ in range(_POWER_STEPS):
        product = sizes @ weights
        bound = min(bound, float((product / weights).max()))
        weights = product / bound + weights / 4
    return bound


def _lanczos_edges(
    onsite: Floats, hoppings: Any, width: float, drift: float
) -> tuple[float, float] | None:
    """Bounds on the spectrum from Lanczos steps; None if little better than a known `width`.

    A level that is a share ε of the width beyond all that k steps have found would have grown by
    exp(2k√ε) against them. So it can hide only if the random start all but lacks it.
    """
    from scipy.linalg import eigvalsh_tridiagonal  # slow to import

    if 2 * drift >= width:
        return None
    size = len(onsite)
    steps = math.ceil(math.log(2 * math.sqrt(size) / _RISK) / (2 * math.sqrt(_MARGIN))) + 1
    vector = np.random.default_rng(0).standard_normal(size).astype(hoppings.dtype)
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        fresh = hoppings @ vector + onsite * vector - beside[-1] * previous
        diagonal.append(np.vdot(vector, fresh).real)
        fresh -= diagonal[-1] * vector
        low, high = eigvalsh_tridiagonal(diagonal, beside[1:])[[0, -1]]
        spare = _MARGIN / (1 - 2 * _MARGIN) * (high - low) + drift
        if high - low + spare > (1 - _WORTHWHILE) * width:
            return None
        beside.append(float(np.linalg.norm(fresh)))
        if beside[-1] < 1e-13 * width:  # every level has been found
            break
        previous, vector = vector, fresh / beside[-1]
    return low - spare, high + spare


def _outward(low: float, high: float) -> tuple[float, float]:
    """Bounds rounded outward and coarsely, so that every machine arrives at the same numbers."""
    unit = 10.0 ** (math.floor(math.log10(max(1.001 * (high - low), 1e-6))) - 3)
    return unit * math.floor(low / unit + 1e-6), unit * math.ceil(high / unit - 1e-6)
