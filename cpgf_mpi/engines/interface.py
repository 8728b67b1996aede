"""What stages and the loop may ask of an engine."""

import enum
import functools
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.model.graphene import Sublattice
from cpgf_mpi.model.grid import Slot


@dataclass(frozen=True)
class Vector:
    """A stored field, by name, or the half of it that lies on one sublattice."""

    name: str
    sublattice: Sublattice | None = None

    @functools.cached_property
    def partner(self) -> "Vector":
        """Where H times this vector goes: the other half of its field, or else a second field."""
        if self.sublattice is not None:
            return Vector(self.name, self.sublattice.other)
        return Vector(self.name[:-1] if self.name.endswith("'") else self.name + "'")

    def after(self, steps: int) -> "Vector":
        """Where a recursion that starts on this vector stands, `steps` later."""
        return self.partner if steps % 2 else self


@dataclass(frozen=True)
class Pass:
    """Consecutive steps of a recursion. Step s does, in place,

        partner ← gains[s] · h · source - partner + kicks[s] · r
        field ← field + weights[s] · partner        for each field of `accumulate`

    and then the two vectors swap roles. r is the probe, which must be ±1 if there are kicks.
    """

    source: Vector
    gains: Floats
    kicks: Floats | None = None
    accumulate: dict[str, Floats] = field(default_factory=dict)


class Part(enum.Enum):
    """How much of the strip a pass covers. INTERIOR then EDGES is the same as WHOLE."""

    WHOLE = enum.auto()
    INTERIOR = enum.auto()
    """All that can be done before the halos arrive."""
    EDGES = enum.auto()


class Engine(Protocol):
    """The vectors of one strip, and the operations on them. Sums cover the strip's own sites only."""

    strip: range
    blocks: dict[str, NDArray[Any]]
    """Plain arrays for dense algebra, with shape (parities, vectors, own rows, components, columns)."""

    def advance(self, steps: Pass, part: Part) -> Floats:
        """Run a pass. Returns <partner|partner> and Re <partner|source> after each step, shape (steps, 2)."""

    def velocity(self, source: Vector, target: Vector, axis: int) -> None:
        """target ← K source, with K = [x, H] in eV nm. Needs halos one step deep."""

    def seed(self, vector: Vector, slot: Slot | None) -> None:
        """vector ← r, the current probe; or the basis vector of a `slot`."""

    def clear(self, vector: Vector) -> None:
        """vector ← 0"""

    def assign(self, target: str, factor: float, source: Vector) -> None:
        """The whole field `target` ← factor · source."""

    def dot(self, left: Vector, right: Vector) -> float:
        """Re <left|right>, of two vectors on the same sites."""

    def read(self, vector: Vector, rows: range, out: NDArray[Any] | None = None) -> NDArray[np.inexact[Any]]:
        """A copy of some rows in row format; a vector on one sublattice has one component."""
