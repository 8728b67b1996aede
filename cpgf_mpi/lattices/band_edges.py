"""Bounds on a lattice's bands that are certain, and as tight as a few seconds allow.

Bands on a mesh of k miss the true edges. Two arguments say by how much at most:

- **Curvature.** An edge is stationary, so it is missed by second order, which the sizes of the
  hoppings bound. This is tight for short hoppings, and for a large cell.
- **Averaging.** Divide each hopping by its Fourier coefficient of a kernel that is nowhere
  negative. H at any k is then a weighted mean of this *sharpened* H on the mesh, and so lies
  between its extreme levels. This is tight for long hoppings, whose phases mostly cancel.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import jackson
from cpgf_mpi.lattices.bands import BlochHamiltonian

TIGHT_ENOUGH = 0.01
"""A bound is not improved once it lies within this share of the width from each edge."""
_FIRST_WORK, _MOST_FIRST_POINTS = 2e7, 8000
"""The limits on the first mesh: on its points times the cube of the orbitals, and on its points."""
_MOST_MICROSECONDS = 3e6
"""The nominal time for a further mesh. It is counted, so that all machines take the same mesh."""
_SIDES_A_REACH = 16
"""A mesh with so many points along an axis for each cell of reach is fine enough."""


@functools.lru_cache(maxsize=32)
def band_edges(bloch: BlochHamiltonian) -> tuple[float, float]:
    """A lower and an upper bound on all bands, in eV."""
    hoppings = bloch.hoppings
    points = min(_FIRST_WORK / bloch.size**3, _MOST_FIRST_POINTS)
    side = max(int(points ** (1 / hoppings.axes)), 1)
    levels = bloch.levels_on_mesh(side)
    lowest, highest = float(levels.min()), float(levels.max())

    def is_tight() -> bool:
        return max(lowest - low, high - highest) <= TIGHT_ENOUGH * (highest - lowest)

    margin = _curvature_margin(bloch, hoppings.cell, side)
    low, high = _within(bloch.edges_for_any_phases, (lowest - margin, highest + margin))
    if not is_tight():
        steps = np.column_stack([bloch.shortest_steps(axis) for axis in range(hoppings.axes)])
        margin = _curvature_margin(bloch, steps, side)
        low, high = _within((low, high), (lowest - margin, highest + margin))
    if not is_tight() and (averaged := _by_averaging(bloch)):
        low, high = _within((low, high), averaged)
    return low, high


def _within(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    return max(one[0], other[0]), min(one[1], other[1])


def _curvature_margin(bloch: BlochHamiltonian, steps: Floats, side: int) -> float:
    """How far an edge can lie beyond a mesh, for hoppings that make these steps in cells."""
    largest_turn = np.pi * np.abs(steps).sum(axis=1) / side
    return bloch.norm_of(np.abs(bloch.hoppings.value) * largest_turn**2) / 2


def _by_averaging(bloch: BlochHamiltonian) -> tuple[float, float] | None:
    """The edges of the sharpened H on a mesh; None if no mesh that is fine enough is affordable."""
    hoppings = bloch.hoppings
    sides = _affordable_sides(bloch)
    if min(sides[bloch.moving_axes], default=0) < 4:
        return None
    # The kernel and the hoppings together must not reach round the mesh. The few hoppings that
    # are longer than a third of it count by their sizes instead.
    reach = np.minimum(hoppings.reach, sides // 3)
    distance = np.abs(hoppings.cell)
    is_near = (distance <= reach).all(axis=1)
    near = hoppings.where(is_near)
    kernel = np.ones(len(near))
    for axis in bloch.moving_axes:
        kernel *= jackson(sides[axis] - reach[axis])[distance[is_near, axis]]
    sharpened = replace(bloch, hoppings=replace(near, value=near.value / kernel))
    mesh = np.indices(tuple(sides)).reshape(len(sides), -1).T
    if not np.any(np.imag(hoppings.value)):  # the bands at -k are then those at k
        axis = bloch.moving_axes[0]
        mesh = mesh[2 * mesh[:, axis] <= sides[axis]]
    levels = sharpened.levels(mesh / sides)
    far = bloch.norm_of(np.abs(hoppings.value) * ~is_near)
    return float(levels.min()) - far, float(levels.max()) + far


def _affordable_sides(bloch: BlochHamiltonian) -> Indices:
    """The points of a mesh along each axis, in proportion to the reach of the hoppings."""
    size, hoppings = bloch.size, bloch.hoppings
    microseconds = 3 + 0.1 * size**2 + 1e-3 * size**3 + 2e-3 * len(hoppings)
    points = _MOST_MICROSECONDS / microseconds * (1 if np.any(np.imag(hoppings.value)) else 2)
    reach = hoppings.reach
    moving = reach[reach > 0].tolist()
    per_cell = min((points / math.prod(moving)) ** (1 / max(len(moving), 1)), _SIDES_A_REACH)
    return np.maximum(per_cell * reach, 1).astype(np.int64)
