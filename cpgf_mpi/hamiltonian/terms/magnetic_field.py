"""A uniform magnetic field along z, as Peierls phases on the bonds of electrons.

In the coordinates s of the supercell, each pair of axes (a, b) that encloses n flux quanta has the
Landau gauge A = -n s_b ds_a. A bond that crosses the seam of b also carries the gauge change
between the two sides, which is periodic along a only if n is whole.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Bond, Grid

FLUX_QUANTUM = 4135.667696923859
"""h/e, in T nm²."""
_TYPED_DIGITS = 1e-5
"""A field this close to an allowed one, relatively, is taken as that one."""


class Gauge:
    def __init__(self, model: Grid, field: float) -> None:
        self._model, self._field, axes = model, field, len(model.grid)
        # A chain or a sheet gets open axes of unit length, at right angles to its own.
        basis = np.vstack([model.supercell, np.linalg.svd(model.supercell)[2][axes:]])
        self._to_fractions, periodic = np.linalg.inv(basis), (*model.periodic, False, False)
        self._pairs = [
            (
                a,
                b,
                field * np.cross(basis[a], basis[b])[2] / FLUX_QUANTUM,
                periodic[a] and periodic[b],
            )
            for a, b in itertools.combinations(range(3), 2)
        ]

    def check(self) -> None:
        """Refuse a field that does not fit the torus, and name the nearest that does."""
        key, typed = self._model.field_key
        in_plane = [bond.vector[:2] for bond in self._model.bonds[0]]
        has_loops = len(in_plane) > 1 and np.linalg.matrix_rank(in_plane, tol=1e-9) == 2
        if not has_loops and not self._model.field_splits_spins:
            why = "has no effect, since no loop of this lattice's bonds goes around z; remove it"
            raise Refusal(f"model.{key}", typed, why)
        if self._fits(1):
            return
        why = (
            f"puts {self._closed_fluxes.min():.6g} flux quanta through the periodic lattice, which "
            "must be a whole number; "
        )
        remedy = 'make a boundary "open"'
        if factor := self._nearest_factor():
            why += f"the nearest allowed is {typed * factor:.8g}; or "
            remedy += ", or set round_field = true"
        raise Refusal(f"model.{key}", typed, why + remedy)

    def rounded_field(self) -> float:
        """The nearest that fits the torus, which may be zero; the same one if none is found."""
        if not len(self._closed_fluxes):
            return self._field
        factor = self._nearest_factor()
        if factor is None:
            return self._field
        return self._field * factor if factor <= 2 else 0.0

    @property
    def _closed_fluxes(self) -> Floats:
        """The quanta through each face whose two sides are periodic."""
        fluxes = np.abs([quanta for _, _, quanta, closed in self._pairs if closed])
        return np.asarray(fluxes[fluxes > 1e-12], float)

    def _fits(self, factor: float) -> bool:
        fluxes = factor * self._closed_fluxes
        return bool((abs(fluxes - np.rint(fluxes)) <= _TYPED_DIGITS * fluxes).all())

    def _nearest_factor(self) -> float | None:
        """What the field must be multiplied by, to fit with at least one quantum."""
        least = float(self._closed_fluxes.min())
        counts = range(max(int(least) - 500, 1), int(least) + 500)
        factors = (count / least for count in sorted(counts, key=lambda count: abs(count - least)))
        return next(filter(self._fits, factors), None)

    def phases(self, rows: range, bond: Bond, starts: Floats | None = None) -> Floats:
        """For the bond from each cell of `rows`, in radians, with shape (rows, columns).

        `starts` are its positions, if it does not start on one of the model's own orbitals.
        """
        model = self._model
        if starts is None:
            starts = model.positions(rows)[:, bond.start]
        start = starts @ self._to_fractions
        step = np.array(bond.vector) @ self._to_fractions
        crossings = (model.cells_at(rows) + bond.shift) // model.grid
        return self._phases(start, step, crossings)

    def phases_along(self, starts: Floats, vectors: Floats, crossings: NDArray[np.int64]) -> Floats:
        """For any bonds: their starts and vectors in nm, and how often they cross each seam."""
        return self._phases(starts @ self._to_fractions, vectors @ self._to_fractions, crossings)

    def _phases(self, start: Floats, step: Floats, crossings: NDArray[np.int64]) -> Floats:
        """`start` and `step` are in fractions of the supercell."""
        turns, axes = np.zeros(start.shape[:-1]), crossings.shape[-1]
        for a, b, quanta, closed in self._pairs:
            seam = crossings[..., b] * (start[..., a] + step[..., a]) if b < axes else 0
            turns += (round(quanta) if closed else quanta) * (
                seam - (start[..., b] + step[..., b] / 2) * step[..., a]
            )
        return 2 * np.pi * turns

    def coefficients(self, row: int, bond: Bond) -> tuple[Floats, Floats, Floats, Floats]:
        """What `phases` is made of for rows like `row`, in fractions of the supercell.

        They are the start of the bond in cell 0, its move for a cell along each of three axes, the
        bond's own vector, and the flux quanta of each pair of axes.
        """
        model, rows = self._model, range(row, row + 1)
        axes = len(model.grid)
        per_cell = np.zeros((3, 3))
        per_cell[:axes] = model.cell_steps @ self._to_fractions
        start = model.positions(rows)[0, bond.start, 0] @ self._to_fractions
        origin = start - model.cells_at(rows)[0, 0] @ per_cell[:axes]
        quanta = [round(quanta) if closed else quanta for _, _, quanta, closed in self._pairs]
        return origin, per_cell, np.array(bond.vector) @ self._to_fractions, np.array(quanta, float)
