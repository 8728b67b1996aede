"""The honeycomb lattice with nearest-neighbour hopping, as a rectangle of zigzag chains."""

import functools
import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.schema import AnyCase, Energy, Refusal, Whole, checks, listed
from cpgf_mpi.geometry.base import Bond, Boundary, Place, Slot
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.stencil import CellGrid
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets import BOND, honeycomb

SIGMA_ZEM = 4 / math.pi
"""The conductivity of the zero-energy modes, in e²/h."""
_ALONG, _ACROSS = math.sqrt(3) / 2 * BOND, 1.5 * BOND
"""From one site of a chain to the next, and from one chain to the next, in nm."""

Side = Annotated[Whole, Field(ge=1, le=10**9)]


def _for_both_sides(value: Any) -> Any:
    return listed(value) * 2 if len(listed(value)) == 1 else value


class Graphene(CellGrid):
    """`sites[1]` zigzag chains (the rows) of `sites[0]` sites each.

    Site (x, y) is on sublattice A when x + y is even. It bonds to (x ± 1, y), and an A site to
    (x, y + 1), each with -`hopping` eV. In row format it stands at [y, sublattice, x // 2].

    Args:
        sites: [Nx, Ny]. A periodic side must be even.
        hopping: In eV. Bonds are 0.142 nm long.
        boundaries: "periodic" or "open", or one of those for each side.
        shape: As for `Crystal`, and so are `twist`, `electrons` and the keys of the field.
        lattice: "graphene", which chooses this model in a job file.

    Example:
        Graphene(sites=(3000, 3000), boundaries=["periodic", "open"])
    """

    misplaced: ClassVar = {
        "cells": 'graphene takes sites = [Nx, Ny]; for its two-site cell use lattice = "honeycomb"',
        **dict.fromkeys(("zeeman", "g_factor"), "it is for lattices whose orbitals have a spin"),
    }
    size_key = "sites"
    components_are_sublattices = True

    lattice: Annotated[Literal["graphene"], AnyCase] = "graphene"
    sites: tuple[Side, Side]
    hopping: Energy = 2.7
    boundaries: Annotated[tuple[Boundary, Boundary], BeforeValidator(_for_both_sides)] = (
        "periodic",
        "periodic",
    )

    @checks
    def _check(self) -> Self:
        if any(
            periodic and side % 2 for side, periodic in zip(self.sites, self.periodic, strict=True)
        ):
            raise Refusal(
                "sites",
                self.sites,
                'has an odd periodic side; make it even, or its boundary "open"',
            )
        if abs(self.hopping) < 1e-9:
            raise Refusal(
                "hopping", self.hopping, "leaves no band to expand; graphene has 2.7 (eV)"
            )
        self.check_keys()
        return self

    @property
    def cell_area(self) -> float:
        return 2 * _ALONG * _ACROSS

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.sites[0] + 1) // 2, self.sites[1]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(boundary == "periodic" for boundary in self.boundaries)

    @functools.cached_property
    def unit_cell(self) -> Lattice:
        cell = honeycomb(self.hopping)
        return cell.unchecked(orbitals=cell.orbitals[::-1])

    @functools.cached_property
    def bonds(self) -> tuple[tuple[Bond, ...], ...]:
        """Each starts from an A site.

        Its partner in the same column is to its right in even rows, and to its left in odd ones.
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
        """ħv_F, in eV nm."""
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
        return self.resized(sites=(2 * math.ceil(width / 2), 2 * math.ceil(height / 2)))
