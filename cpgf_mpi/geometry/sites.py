"""The orbitals of some rows, as arrays in row format."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.profiles.boxes import rounded

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

Displacement = tuple[float, float, float]
"""x, y and z, in nm."""
HERE: Displacement = (0.0, 0.0, 0.0)
"""The displacement from an orbital to itself."""


class AddedOrbital(NamedTuple):
    """A component that is present only where a term of the disorder puts it."""

    term: int
    """The number of that term; or -1 for a copy of an orbital, such as its hole."""
    host: int
    """The orbital of the same cell that it stands beside."""
    name: str
    energy: float
    offset: Displacement = HERE
    """The step from its host."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Every slot of some rows. Its arrays have the `shape` of row format, or broadcast to it."""

    geometry: "Geometry"
    rows: range
    added: Sequence[AddedOrbital] = ()
    """The components after the cell's own."""

    @property
    def shape(self) -> tuple[int, ...]:
        components, columns = self.geometry.row_shape
        return len(self.rows), components + len(self.added), columns

    @functools.cached_property
    def positions(self) -> Floats:
        """The positions in nm, with a last axis of 3."""
        own = self.geometry.positions(self.rows)
        if not self.added:
            return own
        return np.hstack([own, *(own[:, [one.host]] + one.offset for one in self.added)])

    @property
    def coordinates(self) -> list[Floats]:
        """x, y and z, in arrays that on a lattice are far smaller than `positions`."""
        if self.added:
            return list(np.moveaxis(self.positions, -1, 0))
        return self.geometry.coordinates(self.rows)

    @property
    def points(self) -> list[Floats]:
        """The x, y and z at which a formula is read."""
        return rounded(self.coordinates)

    @property
    def is_real(self) -> Flags:
        """Whether each slot holds an orbital, rather than padding."""
        return self.geometry.filled(self.rows)

    def uniform(self, key: np.uint64) -> Floats:
        """A random number from 0 to 1 for each site, which all its orbitals share."""
        return self.by_site(generator.uniform_in_rows(key, self.rows, self.geometry.row_shape))

    def chance(self, key: np.uint64, probability: float) -> Flags:
        """`uniform(key) < probability`, without storing the numbers."""
        shape = self.geometry.row_shape
        return self.by_site(generator.chance_in_rows(key, self.rows, shape, probability))

    def by_site(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give every orbital the value of its site's first."""
        firsts = self.geometry.first_of_site
        return values if len(set(firsts)) == len(firsts) else values[:, firsts]
