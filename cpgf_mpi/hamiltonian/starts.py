"""The vectors that a recursion starts from, as data, and their values a few rows at a time.

The *probe* is the start r that stands for a trace, as <r|…|r>. It is random, or one basis vector
after another for an exact trace. Engines drop a start's entries on vacant sites.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.system import System


@dataclass(frozen=True)
class RandomSigns:
    """A random vector of ±1."""

    key: np.uint64

    def positive(self, system: System, rows: range) -> NDArray[np.bool_]:
        return generator.chance_in_rows(self.key, rows, system.row_shape, 0.5)

    def values(self, system: System, rows: range) -> NDArray[np.int8]:
        return 2 * self.positive(system, rows).view(np.int8) - 1


@dataclass(frozen=True)
class RandomUniform:
    """A random vector that is uniform on [-√3, √3], as in the paper."""

    key: np.uint64

    def values(self, system: System, rows: range) -> NDArray[np.float64]:
        return math.sqrt(12) * (generator.uniform_in_rows(self.key, rows, system.row_shape) - 0.5)


@dataclass(frozen=True)
class RandomPhases:
    """A random vector of ±1 and ±i. With a complex H it has up to half the variance of ±1."""

    key: np.uint64

    def values(self, system: System, rows: range) -> NDArray[np.complex64]:
        size = math.prod(system.row_shape)
        phases = generator.quarter_turns(self.key, rows.start * size, rows.stop * size)
        return phases.reshape(len(rows), *system.row_shape)


@dataclass(frozen=True)
class OneSlot:
    """The basis vector of one orbital."""

    slot: Slot

    def values(self, system: System, rows: range) -> NDArray[np.int8]:
        values = np.zeros((len(rows), *system.row_shape), np.int8)
        row, component, column = self.slot
        if row in rows:
            values[row - rows.start, component, column] = 1
        return values


@dataclass(frozen=True)
class Nothing:
    """The zero vector, for the spare copies in the last batch of an exact trace."""

    def values(self, system: System, rows: range) -> NDArray[np.int8]:
        return np.zeros((len(rows), *system.row_shape), np.int8)


class Start(Protocol):
    def values(self, system: System, rows: range) -> NDArray[Any]:
        """The vector on some rows, in row format.

        It may be complex only if the system's vectors are.
        """


RANDOM_PROBES: dict[str, Callable[[np.uint64], Start]] = {
    "signs": RandomSigns,
    "uniform": RandomUniform,
    "phases": RandomPhases,
}
"""The kinds of random probe, by the value of the key `distribution`."""

Drawn = RandomSigns | RandomUniform | RandomPhases | OneSlot
"""The starts that a GPU makes itself. Any other comes from the host."""
