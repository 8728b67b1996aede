"""A clean model as arrays of hoppings, from which its Bloch states and their velocities follow.

Lengths are in steps of `model.grid`, so a wave number is in radians a step, and a velocity in steps
× eV (ħ = 1). Nothing here needs the lattice's geometry, and memory grows with the hoppings.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid

_MOST_DENSE_ENTRIES = 4096
_ENTRIES_AT_ONCE = 200_000


class States(NamedTuple):
    """The Bloch states at some points of the zone."""

    energies: Floats
    """With shape (points, bands)."""
    velocities: Floats
    """With shape (points, bands, axes)."""
    turning: Floats
    """The fastest that one state turns into another as k moves.

    That is the largest size of v_nm / (E_n - E_m), with shape (points, axes).
    """


@dataclass(frozen=True, eq=False)
class BlochModel:
    """The terms of H(k).

    It has `onsite` on its diagonal, and each `value` exp(i k · `steps`) at [`start`, `end`], with
    its conjugate.

    Models with equal arrays are equal, so that they share what is cached about them.
    """

    onsite: Floats
    component: Indices
    """For each orbital here, the orbital of the model's unit cell that it is a copy of."""
    start: Indices
    end: Indices
    steps: Indices
    """With shape (hoppings, axes)."""
    value: NDArray[np.complex128]
    periods: tuple[int, ...]
    """The steps along each axis after which the model repeats. Graphene's rows repeat after two."""
    has_true_bands: bool = True
    """False if it only stands for a structure, whose limits on speed it shares."""

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        arrays = self.onsite, self.component, self.start, self.end, self.steps, self.value
        return self.periods, self.has_true_bands, *(array.tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlochModel) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def size(self) -> int:
        """The number of orbitals, and so of bands."""
        return len(self.onsite)

    @functools.cached_property
    def moving_axes(self) -> list[int]:
        """The axes that some hopping steps along."""
        return [int(axis) for axis in np.flatnonzero(self.steps.any(axis=0))]

    def shifted(self, energies: Floats) -> Self:
        """With an energy added to each orbital of the unit cell."""
        if not energies.any():
            return self
        return dataclasses.replace(self, onsite=self.onsite + energies[self.component])

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """Without the orbitals that are not `kept`."""
        if kept.all():
            return self
        renumbered = np.cumsum(kept) - 1
        intact = kept[self.start] & kept[self.end]
        return dataclasses.replace(
            self,
            onsite=self.onsite[kept],
            component=self.component[kept],
            start=renumbered[self.start[intact]],
            end=renumbered[self.end[intact]],
            steps=self.steps[intact],
            value=self.value[intact],
        )

    def cut(self, widths: Mapping[int, int]) -> tuple[Self, Indices]:
        """A ribbon, wire or slab with open sides.

        With it comes the cell of each of its orbitals, with shape (orbitals, axes).

        `widths` gives the steps across each open axis.
        """
        periods = np.array(self.periods)
        is_cut = np.isin(np.arange(len(periods)), list(widths))
        copies = [
            math.ceil(widths.get(axis, 1) / period) for axis, period in enumerate(self.periods)
        ]
        corners = np.indices(copies).reshape(len(copies), -1).T * periods
        places = corners[:, None] + self._places
        reached = (places[:, self.start] + self.steps * is_cut) // periods
        inside = ((reached >= 0) & (reached < copies)).all(axis=-1)
        copy, hopping = np.nonzero(inside)
        end_copy = np.ravel_multi_index(tuple(reached[inside].T), copies)
        whole = dataclasses.replace(
            self,
            onsite=np.tile(self.onsite, len(corners)),
            component=np.tile(self.component, len(corners)),
            start=copy * self.size + self.start[hopping],
            end=end_copy * self.size + self.end[hopping],
            steps=self.steps[hopping] * ~is_cut,
            value=self.value[hopping],
        )
        cells = places.reshape(-1, len(periods))
        within = (cells[:, list(widths)] < list(widths.values())).all(axis=1)
        return whole.only(within), cells[within]

    @property
    def _places(self) -> Indices:
        """The cell of each orbital within one period.

        The orbitals of each kind of row stand together.
        """
        places = np.zeros((self.size, len(self.periods)), np.int64)
        places[:, -1] = np.arange(self.size) * self.periods[-1] // self.size
        return places

    def states(self, k: Floats) -> States:
        """At `k`, with shape (points, axes)."""
        shifts, _ = self._by_shift
        pieces = math.ceil(len(k) * (self.size**2 + len(shifts)) / _ENTRIES_AT_ONCE)
        found = [self._states_at(piece) for piece in np.array_split(k, min(pieces, len(k)))]
        return States(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def _states_at(self, k: Floats) -> States:
        energies, velocity = self.diagonalised(k)
        gaps = np.abs(energies[:, :, None] - energies[:, None])
        gaps[gaps < 1e-9] = np.inf  # bands that coincide, as spins do, are one band
        turning = (np.abs(velocity) / gaps[:, None]).max(axis=(2, 3))
        return States(energies, np.einsum("kann->kna", velocity).real.copy(), turning)

    def diagonalised(self, k: Floats) -> tuple[Floats, NDArray[np.complex128]]:
        """The energies (points, bands), and dH/dk between them (points, axes, bands, bands)."""
        shifts, amplitudes = self._by_shift
        phases = np.exp(1j * (shifts @ k.T))

        def hermitian(factors: NDArray[Any]) -> NDArray[Any]:
            half = (amplitudes @ factors).T.reshape(len(k), self.size, self.size)
            return np.asarray(half + half.conj().swapaxes(1, 2))

        energies, vectors = np.linalg.eigh(hermitian(phases) + np.diag(self.onsite))
        velocity = np.zeros((len(k), len(self.periods), self.size, self.size), complex)
        for axis in self.moving_axes:
            velocity[:, axis] = (
                vectors.conj().swapaxes(1, 2) @ hermitian(1j * shifts[:, [axis]] * phases) @ vectors
            )
        return energies, velocity

    @functools.cached_property
    def _by_shift(self) -> tuple[Indices, Any]:
        """The distinct steps, and a matrix of the hoppings, which is sparse if it is large.

        That has a column for each step, and a row for each entry.
        """
        reach = int(np.abs(self.steps).max(initial=0))
        codes = np.ravel_multi_index(
            tuple((self.steps + reach).T), [2 * reach + 1] * len(self.periods)
        )
        _, first, columns = np.unique(codes, return_index=True, return_inverse=True)
        rows = self.start * self.size + self.end
        shape = (self.size**2, len(first))
        if math.prod(shape) <= _MOST_DENSE_ENTRIES:
            dense = np.zeros(shape, complex)
            np.add.at(dense, (rows, columns), self.value)
            return self.steps[first], dense
        from scipy import sparse  # slow to import

        return self.steps[first], sparse.csr_array((self.value, (rows, columns)), shape)

    def per_orbital(self, weights: Floats) -> Floats:
        """For each orbital, the sum of the `weights` of the hoppings that start or end on it."""
        return np.asarray(
            np.bincount(self.start, weights, self.size) + np.bincount(self.end, weights, self.size),
            float,
        )

    def speed_bound(self, axis: int) -> float:
        """The largest sum of hopping times step along an axis.

        No state is faster, whatever the field or the boundaries.
        """
        return float(self.per_orbital(np.abs(self.value * self.steps[:, axis])).max(initial=0))

    def tight_speed_bound(self, axis: int) -> float:
        """The same bound, but not misled by a large cell, which takes many hops to cross.

        Group velocities do not depend on where in the cell the orbitals are placed. So they are
        placed where springs of stiffness |t| would hold them, which shares each step among the hops
        that make it up.
        """
        from scipy import sparse  # slow to import
        from scipy.sparse.linalg import cg

        stiffness, steps = np.abs(self.value), self.steps[:, axis]
        springs = sparse.csr_array((stiffness, (self.start, self.end)), (self.size, self.size))
        laplacian = (
            sparse.diags_array(self.per_orbital(stiffness) * (1 + 1e-9) + 1e-30)
            - springs
            - springs.T
        )
        pull = stiffness * steps
        forces = np.bincount(self.start, pull, self.size) - np.bincount(self.end, pull, self.size)
        # Any places give a bound, converged or not.
        places, _ = cg(laplacian, forces, maxiter=self.size)
        lengths = np.abs(steps + places[self.end] - places[self.start])
        return min(
            float(self.per_orbital(stiffness * lengths).max(initial=0)), self.speed_bound(axis)
        )


class _Same:
    """Stands for a model in a cache by its identity, since hashing a large one is slow."""

    def __init__(self, model: Grid) -> None:
        self.model = model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.model is other.model

    def __hash__(self) -> int:
        return id(self.model)


def bloch_model(model: Grid) -> BlochModel:
    """The infinite lattice of a model, without its field. Its cell holds one row of each kind."""
    return _bloch_model(_Same(model))


@functools.lru_cache(maxsize=4)
def _bloch_model(same: _Same) -> BlochModel:
    model = same.model
    if isinstance(model, SparseGrid):
        return _as_fast_as(model)
    kinds, orbitals, axes = len(model.bonds), len(model.unit_cell.orbitals), len(model.grid)
    bonds = [bond for row in model.bonds for bond in row]
    kind = np.repeat(np.arange(kinds), [len(row) for row in model.bonds])
    steps = np.array([bond.shift for bond in bonds], np.int64).reshape(-1, axes)
    end_kind = (kind + steps[:, -1]) % kinds
    return BlochModel(
        onsite=np.tile([float(orbital.onsite) for orbital in model.unit_cell.orbitals], kinds),
        component=np.tile(np.arange(orbitals), kinds),
        start=kind * orbitals + np.array([bond.start for bond in bonds], np.int64),
        end=end_kind * orbitals + np.array([bond.end for bond in bonds], np.int64),
        steps=steps,
        value=np.array([bond.value for bond in bonds], complex),
        periods=(1,) * (axes - 1) + (kinds,),
    )


def _as_fast_as(model: SparseGrid) -> BlochModel:
    """Each component hops to itself along each axis, as fast as the structure's fast waves."""
    limits, components = np.array(model.speed_limits), np.arange(model.row_shape[0])
    axis, orbital = (part.ravel() for part in np.meshgrid(np.flatnonzero(limits), components))
    return BlochModel(
        onsite=np.zeros(len(components)),
        component=components,
        start=orbital,
        end=orbital,
        steps=np.eye(len(limits), dtype=np.int64)[axis],
        value=limits[axis] / 2 + 0j,
        periods=(1,) * len(limits),
        has_true_bands=False,
    )
