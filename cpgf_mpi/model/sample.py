"""One realisation of the disorder, and the vectors that a trace starts from, a few rows at a time."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.model import generator
from cpgf_mpi.model.disorder import Vacancies
from cpgf_mpi.model.graphene import Sublattice
from cpgf_mpi.model.system import Model, System


def _positions(model: Model, rows: range) -> tuple[int, int]:
    """The generator's positions for these rows: slots, counted through the whole lattice."""
    slots = math.prod(model.row_shape)
    return rows.start * slots, rows.stop * slots


@dataclass(frozen=True)
class Realisation:
    """A Hamiltonian of the ensemble. It depends on the seed and its number alone."""

    system: System
    seed: int
    number: int

    def present(self, rows: range) -> NDArray[np.bool_]:
        """Which slots hold an orbital, in row format."""
        model = self.system.model
        present = model.exists(rows)
        for index, entry in enumerate(self.system.disorder):
            key = generator.stream("disorder", self.seed, self.number, index)
            if entry.concentration is None:
                continue
            if entry.balanced:
                self._cut_balanced(present, rows, entry, key)
            else:
                vacant = generator.chance(key, *_positions(model, rows), entry.concentration).reshape(present.shape)
                where = np.s_[:, Sublattice[entry.sublattice]] if entry.sublattice else np.s_[:]
                present[where] &= ~vacant[where]
        first, last = np.searchsorted(self._listed[:, 0], [rows.start, rows.stop])
        row, component, column = self._listed[first:last].T
        present[row - rows.start, component, column] = False
        return present

    @functools.cached_property
    def _listed(self) -> NDArray[np.int64]:
        """The slots of the vacancies given by position, sorted by row."""
        slots = [self.system.model.slot(*site) for entry in self.system.disorder for site in entry.positions or ()]
        return np.array(sorted(slots), np.int64).reshape(-1, 3)

    def _cut_balanced(self, present: NDArray[np.bool_], rows: range, entry: Vacancies, key: np.uint64) -> None:
        model = self.system.model
        size = min(round((entry.concentration or 0) * model.orbitals_in_all / 2), model.orbitals_in_all // 2)
        for sublattice in Sublattice:
            *before, population = model.sites_before(np.r_[rows.start : rows.stop + 1, model.rows], sublattice)
            members = generator.subset(
                generator.stream(int(key), sublattice.name), before[0], before[-1], size, population
            )
            row = np.searchsorted(before, members, side="right") - 1
            present[row, sublattice, members - np.array(before)[row]] = False


@dataclass(frozen=True)
class RandomSigns:
    """A random vector of ±1."""

    model: Model
    key: np.uint64

    def positive(self, rows: range) -> NDArray[np.bool_]:
        return generator.chance(self.key, *_positions(self.model, rows), 0.5).reshape(-1, *self.model.row_shape)

    def values(self, rows: range) -> NDArray[np.int8]:
        return 2 * self.positive(rows).view(np.int8) - 1


@dataclass(frozen=True)
class RandomUniform:
    """A random vector that is uniform on [-√3, √3], as in the paper."""

    model: Model
    key: np.uint64

    def values(self, rows: range) -> NDArray[np.float64]:
        numbers = generator.uniform(self.key, *_positions(self.model, rows))
        return math.sqrt(12) * (numbers.reshape(-1, *self.model.row_shape) - 0.5)


@dataclass(frozen=True)
class OneSlot:
    """The basis vector of one orbital."""

    model: Model
    slot: tuple[int, int, int]

    def values(self, rows: range) -> NDArray[np.int8]:
        values = np.zeros((len(rows), *self.model.row_shape), np.int8)
        row, component, column = self.slot
        if row in rows:
            values[row - rows.start, component, column] = 1
        return values


Probe = RandomSigns | RandomUniform | OneSlot
"""The vector r in <r|…|r>. Engines drop its entries on vacant sites."""
