"""The bonds that start in some rows, as arrays.

A bond is either part of a *stencil*, which every cell repeats, or *listed* one by one. A lattice
has only the first sort, and a structure's own bonds are of the second. Terms see both as `Bonds`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.sites import Displacement, Sites
from cpgf_mpi.profiles.boxes import rounded

Shift = tuple[int, ...]
"""A step from one cell to another, along each axis."""


@dataclass(frozen=True)
class Bond:
    """<start, cell| H |end, cell + shift> = value, and its conjugate.

    `vector` runs from start to end, in nm.
    """

    start: int
    end: int
    shift: tuple[int, ...]
    value: complex
    vector: Displacement

    def reversed(self) -> "Bond":
        """The same bond, from its end to its start."""
        x, y, z = self.vector
        shift = tuple(-step for step in self.shift)
        return Bond(self.end, self.start, shift, self.value.conjugate(), (-x, -y, -z))

    @property
    def is_diagonal(self) -> bool:
        """Whether it joins an orbital to itself, and so has no separate conjugate."""
        return self.start == self.end and not any(self.shift)


Stencil = tuple[tuple[Bond, ...], ...]
"""The bonds of a cell, for each kind of row. Those of row r are `stencil[r % len(stencil)]`.

Bonds of one number join the same components in all kinds.
"""


class Element(NamedTuple):
    """<start, cell| O |end, cell + shift> in every cell, between two components.

    An empty shift stands for every listed bond that leads from the one to the other.
    """

    start: int
    end: int
    shift: tuple[int, ...]
    real: float
    imaginary: float = 0.0

    @property
    def value(self) -> complex:
        return complex(self.real, self.imaginary)


class Paths(Protocol):
    """Straight lines through a sample. The arrays broadcast against each other."""

    @property
    def starts(self) -> Floats:
        """The start of each path, in nm, with a last axis of 3."""

    @property
    def vector(self) -> Floats:
        """The step from each start to its end, in nm, with a last axis of 3."""

    @property
    def crossings(self) -> Indices:
        """How often each path crosses the seam of each axis. The last array axis counts those."""


class StraightPaths(NamedTuple):
    """`Paths` whose arrays are at hand."""

    starts: Floats
    vector: Floats
    crossings: Indices


class Ends(NamedTuple):
    """Where bonds lie in row format. A slot counts through the components of one row."""

    start_row: Indices
    start_slot: Indices
    row_step: Indices
    """The rows from the start to the end, by the shorter way round."""
    end_slot: Indices
    is_inside: Flags
    """False for a bond that leaves an open side."""


class Bonds(ABC):
    """Some bonds that start in some rows. Its arrays have its `shape`, or broadcast to it."""

    rows: range
    shape: tuple[int, ...]
    has_conjugates: bool
    """Whether each bond's conjugate is a bond of its own, rather than implied."""
    has_length: bool = True
    """False if each bond stays at one point of one cell."""
    group: Hashable
    """A key that is equal for the same bonds in other rows."""

    @property
    @abstractmethod
    def value(self) -> Any:
        """The matrix element <start| H |end> of the clean sample, in eV."""

    @property
    @abstractmethod
    def starts(self) -> Floats:
        """The start of each bond, in nm, with a last axis of 3."""

    @property
    @abstractmethod
    def vector(self) -> Floats:
        """The step from each start to its end, in nm, with a last axis of 3."""

    @property
    @abstractmethod
    def crossings(self) -> Indices:
        """How often each bond crosses the seam of each axis. The last array axis counts those."""

    @property
    @abstractmethod
    def points(self) -> list[Floats]:
        """The x, y and z of the midpoints, at which a formula is read."""

    @property
    @abstractmethod
    def ends(self) -> Ends: ...

    @property
    @abstractmethod
    def is_real(self) -> Flags:
        """Whether each bond joins two orbitals, rather than touch padding or leave an open side."""

    @abstractmethod
    def touching(self, components: Collection[int]) -> Any:
        """Whether each bond joins two different sites, and has an end on one of these orbitals.

        Only the bonds of the clean sample count.
        """

    @property
    @abstractmethod
    def labels(self) -> tuple[int | str, ...]:
        """The name of these bonds' random stream."""

    @abstractmethod
    def uniform(self, key: np.uint64) -> Floats:
        """A random number from 0 to 1 for each bond. All bonds between two sites share it."""

    @property
    def forward(self) -> "Bonds":
        """The same bonds, turned so that all between two sites point the same way.

        A term that reads only these keeps H Hermitian.
        """
        return self

    @property
    def direction(self) -> Any:
        """1 for a bond that `forward` leaves as it is, and -1 for one that it turns."""
        return 1

    @property
    def steps(self) -> list[Floats]:
        """The x, y and z of `vector`."""
        return list(np.moveaxis(self.vector, -1, 0))

    def at_starts(self, values: NDArray[Any]) -> NDArray[Any]:
        """The value at each bond's start, out of an array of `rows` in row format."""
        ends = self.ends
        place = (ends.start_row - self.rows.start) // self.rows.step
        return np.asarray(values.reshape(len(values), -1)[place, ends.start_slot])


class RepeatedBonds(Bonds):
    """One bond of a stencil, from every cell of some rows of one kind."""

    def __init__(self, sites: Sites, stencil: Stencil, number: int) -> None:
        self.bond = bond = stencil[sites.rows.start % len(stencil)][number]
        self.number = number
        self.has_length = any(bond.vector) or any(bond.shift)
        self.group = (bond.start, bond.end, bond.shift, bond.vector)
        self.rows = sites.rows
        self.shape = (len(sites.rows), sites.geometry.row_shape[1])
        self.has_conjugates = bond.is_diagonal
        self._sites = sites
        self._geometry = sites.geometry

    @classmethod
    def of_stencil(cls, sites: Sites, stencil: Stencil) -> Iterator[Self]:
        """Each bond of a stencil, for each kind of row that the sites have."""
        for alike in by_kind_of_row(sites):
            for number in range(len(stencil[0])):
                yield cls(alike, stencil, number)

    def of_number(self, stencil: Stencil, number: int) -> "RepeatedBonds":
        """Another bond of the stencil, from the same cells."""
        return RepeatedBonds(self._sites, stencil, number)

    @property
    def value(self) -> complex:
        return self.bond.value

    @property
    def starts(self) -> Floats:
        return self._sites.positions[:, self.bond.start]

    @property
    def vector(self) -> Floats:
        return np.array(self.bond.vector, float)

    @functools.cached_property
    def crossings(self) -> Indices:
        geometry = self._geometry
        if not any(self.bond.shift):
            return np.zeros(len(geometry.grid), np.int64)
        return (geometry.cells_at(self.rows) + self.bond.shift) // geometry.grid

    @functools.cached_property
    def points(self) -> list[Floats]:
        if self._is_own(self.bond.start):
            starts = [
                part[:, 0] for part in self._geometry.coordinates(self.rows, [self.bond.start])
            ]
        else:
            starts = list(np.moveaxis(self.starts, -1, 0))
        pairs = zip(starts, self.bond.vector, strict=True)
        return rounded([start + step / 2 for start, step in pairs])

    @functools.cached_property
    def ends(self) -> Ends:
        geometry, bond, columns = self._geometry, self.bond, self.shape[1]
        row, column, _ = geometry.reached(self.rows, (0,) * len(bond.shift))
        end_row, end_column, is_inside = geometry.reached(self.rows, bond.shift)
        half = geometry.rows // 2
        row_step = (end_row - row + half) % geometry.rows - half
        start_slot, end_slot = bond.start * columns + column, bond.end * columns + end_column
        return Ends(row, start_slot, row_step, end_slot, is_inside)

    @property
    def is_real(self) -> Flags:
        hosted = replace(
            self.bond, start=self._host(self.bond.start), end=self._host(self.bond.end)
        )
        return self._geometry.real_bonds(self.rows, hosted)

    def touching(self, components: Collection[int]) -> bool:
        return self._geometry.touches(self.bond, components)

    @property
    def labels(self) -> tuple[int | str, ...]:
        return self._geometry.stream_labels(self.bond)

    @property
    def span(self) -> range:
        """The rows of these bonds, and the rows of other kinds between them."""
        return range(self.rows.start, self.rows[-1] + 1)

    def uniform(self, key: np.uint64) -> Floats:
        return generator.uniform_in_rows(key, self.span, self.shape[1:])[:: self.rows.step]

    def _is_own(self, component: int) -> bool:
        return component < self._geometry.row_shape[0]

    def _host(self, component: int) -> int:
        if self._is_own(component):
            return component
        return self._sites.added[component - self._geometry.row_shape[0]].host


def by_kind_of_row(sites: Sites) -> list[Sites]:
    """The sites split by their kind of row, in the order of their first rows."""
    kinds, rows = sites.geometry.row_kinds, sites.rows
    return [replace(sites, rows=rows[first::kinds]) for first in range(min(kinds, len(rows)))]
