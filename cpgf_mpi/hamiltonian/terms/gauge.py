"""The gauge of a uniform magnetic field along z, on a sample that may be a torus.

In the coordinates s of the supercell, each pair of axes (a, b) that encloses n flux quanta has the
Landau gauge A = -n s_b ds_a. A bond that crosses the seam of b also carries the gauge change
between the two sides, which is periodic along a only if n is whole.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Paths

FLUX_QUANTUM = 4135.667696923859
"""h/e, in T nm²."""
_TYPED_DIGITS = 1e-5
"""A field this close to an allowed one, relatively, is taken as that one."""


class Gauge:
    def __init__(self, supercell: Floats, periodic: Sequence[bool], tesla: float) -> None:
        # A chain or a sheet gets open axes of unit length, at right angles to its own.
        basis = np.vstack([supercell, np.linalg.svd(supercell)[2][len(supercell) :]])
        self._to_fractions = np.linalg.inv(basis)
        is_periodic = (*periodic, False, False)
        self._pairs = [
            (
                a,
                b,
                tesla * np.cross(basis[a], basis[b])[2] / FLUX_QUANTUM,
                is_periodic[a] and is_periodic[b],
            )
            for a, b in itertools.combinations(range(3), 2)
        ]

    @property
    def closed_fluxes(self) -> Floats:
        """The quanta through each face whose two sides are periodic."""
        fluxes = np.abs([quanta for _, _, quanta, closed in self._pairs if closed])
        return np.asarray(fluxes[fluxes > 1e-12], float)

    def fits(self, factor: float) -> bool:
        """Whether the field times a factor puts whole quanta through the torus."""
        fluxes = factor * self.closed_fluxes
        return bool((abs(fluxes - np.rint(fluxes)) <= _TYPED_DIGITS * fluxes).all())

    def nearest_factor(self) -> float | None:
        """What the field must be multiplied by, to fit with at least one quantum."""
        least = float(self.closed_fluxes.min())
        counts = range(max(int(least) - 500, 1), int(least) + 500)
        factors = (count / least for count in sorted(counts, key=lambda count: abs(count - least)))
        return next(filter(self.fits, factors), None)

    def phases(self, paths: Paths) -> Floats:
        """The Peierls phase along each path, in radians."""
        start, step = paths.starts @ self._to_fractions, paths.vector @ self._to_fractions
        crossings = paths.crossings
        turns = np.zeros(start.shape[:-1])
        axes = crossings.shape[-1]
        for a, b, quanta, closed in self._pairs:
            seam = crossings[..., b] * (start[..., a] + step[..., a]) if b < axes else 0
            turns += (round(quanta) if closed else quanta) * (
                seam - (start[..., b] + step[..., b] / 2) * step[..., a]
            )
        return 2 * np.pi * turns

    def coefficients(
        self, geometry: Geometry, row: int, bond: Bond
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """What `phases` is made of for rows like `row`, in fractions of the supercell.

        They are the start of the bond in cell 0, its move for a cell along each of three axes, the
        bond's own vector, and the flux quanta of each pair of axes.
        """
        rows = range(row, row + 1)
        axes = len(geometry.grid)
        per_cell = np.zeros((3, 3))
        per_cell[:axes] = geometry.cell_steps @ self._to_fractions
        start = geometry.positions(rows)[0, bond.start, 0] @ self._to_fractions
        origin = start - geometry.cells_at(rows)[0, 0] @ per_cell[:axes]
        quanta = [round(quanta) if closed else quanta for _, _, quanta, closed in self._pairs]
        return origin, per_cell, np.array(bond.vector) @ self._to_fractions, np.array(quanta, float)
