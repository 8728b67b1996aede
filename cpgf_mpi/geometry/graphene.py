"""The honeycomb lattice with nearest-neighbour hopping, as a rectangle of zigzag chains."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.bonds import Bond, Stencil
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.stencil import StencilGeometry
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets import BOND, honeycomb

SIGMA_ZEM = 4 / math.pi
"""The conductivity of the zero-energy modes, in e²/h."""
_ALONG, _ACROSS = math.sqrt(3) / 2 * BOND, 1.5 * BOND
"""The steps from one site of a chain to the next, and from one chain to the next, in nm."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GrapheneGeometry(StencilGeometry):
    """Graphene's zigzag chains. Site (x, y) stands at [y, sublattice, x

    2] in row format.

    Even and odd rows are of two kinds, since their first sites are on different sublattices.
    """

    size_key = "sites"

    sites: tuple[int, int]
    hopping: float

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.sites[0] + 1) // 2, self.sites[1]

    @functools.cached_property
    def unit_cell(self) -> Lattice:
        cell = honeycomb(self.hopping)
        return cell.unchecked(orbitals=cell.orbitals[::-1])

    @functools.cached_property
    def stencil(self) -> Stencil:
        """The three bonds of an A site, in even rows and in odd ones.

        The site's partner in the same column is to its right in even rows, and to its left in odd
        ones.
        """
        a, b = int(Sublattice.A), int(Sublattice.B)
        return tuple(
            (
                Bond(a, b, (0, 0), -self.hopping, (side * _ALONG, -BOND / 2, 0)),
                Bond(a, b, (-side, 0), -self.hopping, (-side * _ALONG, -BOND / 2, 0)),
                Bond(a, b, (0, 1), -self.hopping, (0, BOND, 0)),
            )
            for side in (1, -1)
        )

    def _stencil_from(self, hoppings: Hoppings) -> Stencil:
        """Hoppings of the unit cell as bonds.

        The hoppings count cells along the honeycomb's own vectors, and the bonds along x and y.
        """
        cell = self.unit_cell
        stencil: list[list[Bond]] = [[], []]
        columns = hoppings.start.tolist(), hoppings.end.tolist(), hoppings.cell, hoppings.value
        for start, end, shift, value in zip(*columns, strict=True):
            x, y, z = (shift @ cell.cell_vectors + cell.offsets[end] - cell.offsets[start]).tolist()
            bond = Bond(start, end, (0, 0), complex(value), (x, y, z))
            if start < end:  # as H's own, a bond between the sublattices starts from A
                bond = bond.reversed()
            for kind, bonds in enumerate(stencil):
                bonds.append(replace(bond, shift=self._shift_of(bond, kind)))
        return tuple(map(tuple, stencil))

    def _shift_of(self, bond: Bond, kind: int) -> tuple[int, int]:
        """The columns and rows that a bond's vector crosses, from a row of this kind."""
        x, y, _ = self.origins[kind, bond.start] + bond.vector
        rows = round((y - self.origins[kind, bond.end, 1]) / _ACROSS)
        return round((x - self.origins[(kind + rows) % 2, bond.end, 0]) / (2 * _ALONG)), rows

    @property
    def exact_bound(self) -> float:
        return 3 * abs(self.hopping)

    @property
    def cell_area(self) -> float:
        return 2 * _ALONG * _ACROSS

    @property
    def supercell(self) -> Floats:
        return np.array([[self.sites[0] * _ALONG, 0, 0], [0, self.sites[1] * _ACROSS, 0]])

    @property
    def cell_steps(self) -> Floats:
        return np.array([[2 * _ALONG, 0, 0], [0, _ACROSS, 0]])

    @property
    def orbitals_in_all(self) -> int:
        return self.sites[0] * self.sites[1]

    @property
    def fermi_velocity(self) -> float:
        return abs(self.hopping) * _ACROSS

    def positions(self, rows: range) -> Floats:
        y, sublattice, column = np.meshgrid(
            np.array(rows), range(2), range(self.grid[0]), indexing="ij"
        )
        x = 2 * column + (y + sublattice + 1) % 2
        return np.stack([x * _ALONG, y * _ACROSS + (sublattice - 1) * BOND / 2, 0.0 * x], axis=-1)

    @property
    def origins(self) -> Floats:
        return np.array(
            [[(_ALONG, -BOND / 2, 0), (0, 0, 0)], [(0, -BOND / 2, 0), (_ALONG, 0, 0)]], float
        )

    def from_array(self, array: NDArray[Any], rows: range) -> NDArray[Any]:
        if array.shape != self.sites:
            raise ValueError(f"has the shape {array.shape}; give one of {self.sites}, as [x, y]")
        y, sublattice, column = np.ix_(np.array(rows), np.arange(2), np.arange(self.grid[0]))
        x = 2 * column + (y + sublattice + 1) % 2
        return np.asarray(array[np.minimum(x, self.sites[0] - 1), y])

    @property
    def anchor(self) -> int:
        return int(Sublattice.A)

    def relative(self, place: Place, kind: int) -> list[tuple[int, tuple[int, ...]]]:
        match place:
            case (int(x), int(y)):
                _, sublattice, column = self.slot(kind + x, kind + y)
                return [(sublattice, (column, y))]
        raise ValueError("must be the steps [x, y] from the defect's own A site")

    def slot(self, x: int, y: int) -> Slot:
        """Where a site stands in row format."""
        return y, (x + y + 1) % 2, x // 2

    def slots(self, place: Place) -> list[Slot]:
        match place:
            case (int(x), int(y)) if 0 <= x < self.sites[0] and 0 <= y < self.sites[1]:
                return [self.slot(x, y)]
            case (int(), int()):
                raise ValueError(
                    "is outside the lattice, which runs from [0, 0] to "
                    f"{[side - 1 for side in self.sites]}"
                )
        raise ValueError("must be a site's two coordinates, [x, y]")

    def places_at(self, coordinates: tuple[int, ...]) -> list[Place]:
        return [coordinates]

    def side_name(self, axis: int) -> str:
        return "xy"[axis]

    def name_of(self, slot: Slot) -> str:
        y, sublattice, column = slot
        return f"{2 * column + (y + sublattice + 1) % 2} {y}"

    def count_before(self, rows: Indices, component: int) -> Indices:
        # An odd width adds one site to each row, on A and B in turn.
        return rows * (self.sites[0] // 2) + self.sites[0] % 2 * ((rows + component) // 2)

    def filled(self, rows: range) -> NDArray[np.bool_]:
        filled = super().filled(rows)
        if self.sites[0] % 2:
            filled[np.arange(len(rows)), np.array(rows) % 2, -1] = False
        return filled

    def shrunk(self, orbitals: float, rows: int) -> Self:
        width = min(self.sites[0], max(orbitals / min(rows, 1000), 2))
        height = min(rows, max(orbitals / width, 2))
        sites = 2 * math.ceil(width / 2), 2 * math.ceil(height / 2)
        return replace(self, sites=sites, shape=None, surveyed={})

    def one_period(self, axes: Sequence[int]) -> tuple[Self, Floats]:
        width, height = (2 if axis in axes else count for axis, count in enumerate(self.sites))
        period = replace(self, sites=(width, height), surveyed={})
        return period, period.supercell[list(axes)]
