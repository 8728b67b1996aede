"""The vectors r that a trace starts from, a few rows at a time. `shape` is that of a row."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.model import generator
from cpgf_mpi.model.grid import Slot
from cpgf_mpi.model.sample import span


@dataclass(frozen=True)
class RandomSigns:
    """A random vector of ±1."""

    shape: tuple[int, int]
    key: np.uint64

    def positive(self, rows: range) -> NDArray[np.bool_]:
        shape = (len(rows), *self.shape)
        return generator.chance(self.key, *span(rows, shape), 0.5).reshape(shape)

    def values(self, rows: range) -> NDArray[np.int8]:
        return 2 * self.positive(rows).view(np.int8) - 1


@dataclass(frozen=True)
class RandomUniform:
    """A random vector that is uniform on [-√3, √3], as in the paper."""

    shape: tuple[int, int]
    key: np.uint64

    def values(self, rows: range) -> NDArray[np.float64]:
        shape = (len(rows), *self.shape)
        return math.sqrt(12) * (generator.uniform(self.key, *span(rows, shape)).reshape(shape) - 0.5)


@dataclass(frozen=True)
class OneSlot:
    """The basis vector of one orbital."""

    shape: tuple[int, int]
    slot: Slot

    def values(self, rows: range) -> NDArray[np.int8]:
        values = np.zeros((len(rows), *self.shape), np.int8)
        row, component, column = self.slot
        if row in rows:
            values[row - rows.start, component, column] = 1
        return values


Probe = RandomSigns | RandomUniform | OneSlot
"""The vector r in <r|…|r>. Engines drop its entries on vacant sites."""
