"""The Bloch Hamiltonian of a clean lattice: its bands, their edges and their velocities.

Lengths are in cells, so a velocity is in cells × eV (ħ = 1). Nothing here needs the positions of
the orbitals. Memory follows the hoppings, plus a few matrices of the cell's own size.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.lattices.hoppings import Hoppings

_NUMBERS_AT_ONCE = 200_000


class States(NamedTuple):
    """The Bloch states at some points of the zone."""

    energies: Floats
    """The bands, with shape (points, bands)."""
    velocities: Floats
    """The group velocities, with shape (points, bands, axes)."""
    turning: Floats
    """The fastest that one state turns into another as k moves.

    That is the largest size of v_nm / (E_n - E_m), with shape (points, axes).
    """


@dataclass(frozen=True, eq=False)
class BlochHamiltonian:
    """H(k) = diag(`onsite`) + T(k) + T(k)†, where T is the Bloch sum of the `hoppings`.

    Two instances with equal arrays are equal, so that they share what is cached about them.
    """

    onsite: Floats
    hoppings: Hoppings
    component: Indices
    """For each orbital here, the orbital of the lattice's unit cell that it is a copy of."""
    periods: tuple[int, ...]
    """The cells along each axis after which H repeats. Graphene's rows repeat after two."""

    @classmethod
    def of(cls, onsite: Floats, hoppings: Hoppings) -> Self:
        """The Hamiltonian that repeats after one cell."""
        return cls(onsite, hoppings, np.arange(len(onsite)), (1,) * hoppings.axes)

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        hoppings = self.hoppings
        arrays = self.onsite, self.component, hoppings.start, hoppings.end, hoppings.cell
        return self.periods, *(array.tobytes() for array in (*arrays, hoppings.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlochHamiltonian) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def size(self) -> int:
        """The number of orbitals, and so of bands."""
        return len(self.onsite)

    @functools.cached_property
    def moving_axes(self) -> list[int]:
        """The axes that some hopping steps along."""
        return [int(axis) for axis in np.flatnonzero(self.hoppings.cell.any(axis=0))]

    # ---- Bands

    def at(self, k: Floats) -> NDArray[np.complex128]:
        """H(k) with shape (points, orbitals, orbitals), for k in reciprocal lattice vectors."""
        return _plus_adjoint(self.hoppings.at_points(k)) + np.diag(self.onsite)

    def sparse_at(self, k: Floats) -> Any:
        """H(k) at one point, as a sparse array."""
        from scipy import sparse  # slow to import

        half = self.hoppings.at(k)
        return half + half.conj().T + sparse.diags_array(self.onsite)

    def levels(self, k: Floats) -> Floats:
        """The bands in eV, with shape (points, orbitals)."""
        return np.vstack([np.linalg.eigvalsh(self.at(piece)) for piece in self._pieces(k)])

    def levels_on_mesh(self, side: int) -> Floats:
        """The bands on a mesh of `side` points along each axis, which is quicker than `levels`."""
        matrices = _plus_adjoint(self.hoppings.on_mesh(side)) + np.diag(self.onsite)
        return np.asarray(np.linalg.eigvalsh(matrices), float)

    def states(self, k: Floats) -> States:
        """The Bloch states at `k`, which has the shape (points, axes)."""
        found = [self._states_at(piece) for piece in self._pieces(k)]
        return States(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def _pieces(self, k: Floats) -> list[Floats]:
        count = math.ceil(len(k) * self.hoppings.numbers_a_point / _NUMBERS_AT_ONCE)
        return np.array_split(k, max(min(count, len(k)), 1))

    def _states_at(self, k: Floats) -> States:
        energies, vectors = np.linalg.eigh(self.at(k))
        velocity = np.zeros((len(k), len(self.periods), self.size, self.size), complex)
        for axis in self.moving_axes:
            slope = _plus_adjoint(self.hoppings.at_points(k, slope_along=axis))
            velocity[:, axis] = vectors.conj().swapaxes(1, 2) @ slope @ vectors
        gaps = np.abs(energies[:, :, None] - energies[:, None])
        gaps[gaps < 1e-9] = np.inf  # bands that coincide, as spins do, are one band
        turning = (np.abs(velocity) / gaps[:, None]).max(axis=(2, 3))
        return States(energies, np.einsum("kann->kna", velocity).real.copy(), turning)

    # ---- Bounds

    @functools.cached_property
    def hopping_norm(self) -> float:
        """The norm of the hoppings if all are in step, which no choice of their phases exceeds."""
        return self.norm_of(np.abs(self.hoppings.value))

    def norm_of(self, sizes: Floats) -> float:
        """A bound on the norm of hoppings that have these sizes, whatever their phases."""
        return float(np.linalg.eigvalsh(self._summed(sizes))[-1])

    @functools.cached_property
    def edges_for_any_phases(self) -> tuple[float, float]:
        """Bounds on the bands for any phases on the hoppings.

        No choice of phases reaches further than all hoppings in step (Perron and Frobenius).
        """
        onsite, strength = np.diag(self.onsite), self._summed(np.abs(self.hoppings.value))
        return np.linalg.eigvalsh(onsite - strength)[0], np.linalg.eigvalsh(onsite + strength)[-1]

    def _summed(self, numbers: Floats) -> Floats:
        """The symmetric matrix that adds up a number for each hopping and its conjugate."""
        matrix = np.zeros((self.size, self.size))
        np.add.at(matrix, (self.hoppings.start, self.hoppings.end), numbers)
        return matrix + matrix.T

    def speed_bound(self, axis: int) -> float:
        """The largest sum of hopping times step along an axis.

        No state is faster, whatever the field or the boundaries.
        """
        weights = np.abs(self.hoppings.value * self.hoppings.cell[:, axis])
        return float(self.hoppings.per_orbital(weights).max(initial=0))

    def tight_speed_bound(self, axis: int) -> float:
        """A bound on the speed that is not misled by a cell that takes many hops to cross."""
        sizes = np.abs(self.hoppings.value * self.shortest_steps(axis))
        return min(float(self.hoppings.per_orbital(sizes).max(initial=0)), self.speed_bound(axis))

    def shortest_steps(self, axis: int) -> Floats:
        """Each hopping's step along an axis, in cells, for the best places of the orbitals.

        Bands do not depend on where in the cell the orbitals are placed. So they are placed where
        springs of stiffness |t| would hold them, which shares each step among the hops that make
        it up.
        """
        from scipy import sparse  # slow to import
        from scipy.sparse.linalg import cg

        hoppings = self.hoppings
        stiffness, steps = np.abs(hoppings.value), hoppings.cell[:, axis]
        springs = sparse.csr_array(
            (stiffness, (hoppings.start, hoppings.end)), (self.size, self.size)
        )
        laplacian = (
            sparse.diags_array(hoppings.per_orbital(stiffness) * (1 + 1e-9) + 1e-30)
            - springs
            - springs.T
        )
        pull = stiffness * steps
        forces = np.bincount(hoppings.start, pull, self.size) - np.bincount(
            hoppings.end, pull, self.size
        )
        # Any places give a bound, converged or not.
        places, _ = cg(laplacian, forces, maxiter=self.size)
        return np.asarray(steps + places[hoppings.end] - places[hoppings.start])

    # ---- Related lattices

    def shifted(self, energies: Floats) -> Self:
        """The same lattice with an energy added to each orbital of the unit cell."""
        if not energies.any():
            return self
        return replace(self, onsite=self.onsite + energies[self.component])

    def only(self, kept: Flags) -> Self:
        """The same lattice without the orbitals that are not `kept`."""
        if kept.all():
            return self
        renumbered = np.cumsum(kept) - 1
        intact = self.hoppings.where(kept[self.hoppings.start] & kept[self.hoppings.end])
        ends = renumbered[intact.start], renumbered[intact.end]
        hoppings = Hoppings(int(kept.sum()), *ends, intact.cell, intact.value)
        return type(self)(self.onsite[kept], hoppings, self.component[kept], self.periods)

    def cut(self, widths: Mapping[int, int]) -> tuple[Self, Indices]:
        """A ribbon, wire or slab with open sides, and the cell of each of its orbitals.

        `widths` gives the cells across each open axis.
        """
        periods = np.array(self.periods)
        own = self.hoppings
        is_cut = np.isin(np.arange(len(periods)), list(widths))
        copies = [
            math.ceil(widths.get(axis, 1) / period) for axis, period in enumerate(self.periods)
        ]
        corners = np.indices(copies).reshape(len(copies), -1).T * periods
        places = corners[:, None] + self._places
        reached = (places[:, own.start] + own.cell * is_cut) // periods
        inside = ((reached >= 0) & (reached < copies)).all(axis=-1)
        copy, number = np.nonzero(inside)
        end_copy = np.ravel_multi_index(tuple(reached[inside].T), copies)
        hoppings = Hoppings(
            size=self.size * len(corners),
            start=copy * self.size + own.start[number],
            end=end_copy * self.size + own.end[number],
            cell=own.cell[number] * ~is_cut,
            value=own.value[number],
        )
        onsite = np.tile(self.onsite, len(corners))
        component = np.tile(self.component, len(corners))
        whole = type(self)(onsite, hoppings, component, self.periods)
        cells = places.reshape(-1, len(periods))
        within = (cells[:, list(widths)] < list(widths.values())).all(axis=1)
        return whole.only(within), cells[within]

    @property
    def _places(self) -> Indices:
        """The cell of each orbital within one period.

        The orbitals of one kind of row stand together.
        """
        places = np.zeros((self.size, len(self.periods)), np.int64)
        places[:, -1] = np.arange(self.size) * self.periods[-1] // self.size
        return places


def _plus_adjoint(matrices: NDArray[np.complex128]) -> NDArray[np.complex128]:
    return np.asarray(matrices + matrices.conj().swapaxes(-1, -2))
