"""The honeycomb lattice with nearest-neighbour hopping."""

import enum
import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from cpgf_mpi.schema import AnyCase, Energy, Refusal, Table, Whole, listed

BOND = 0.142
"""The distance between neighbours, in nm."""
SITE_AREA = 3 * math.sqrt(3) / 4 * BOND**2
SIGMA_ZEM = 4 / math.pi
"""The conductivity of the zero-energy modes, in e²/h."""

Boundary = Annotated[Literal["periodic", "open"], AnyCase]
Side = Annotated[Whole, Field(ge=1, le=10**9)]


class Sublattice(enum.IntEnum):
    """A sublattice, as its component in row format: the lower or the upper half of a zigzag chain."""

    B = 0
    A = 1

    @property
    def other(self) -> "Sublattice":
        return Sublattice(1 - self)


def _for_both_sides(value: Any) -> Any:
    return listed(value) * 2 if len(listed(value)) == 1 else value


class Graphene(Table):
    """`sites[1]` zigzag chains (the rows) of `sites[0]` sites each.

    Site (x, y) is on sublattice A when x + y is even. It bonds to (x ± 1, y), and an A site to
    (x, y + 1), each with -`hopping` eV. In row format it stands at [y, sublattice, x // 2].
    """

    lattice: Annotated[Literal["graphene"], AnyCase] = "graphene"
    sites: tuple[Side, Side]
    hopping: Energy = 2.7
    boundaries: Annotated[tuple[Boundary, Boundary], BeforeValidator(_for_both_sides)] = ("periodic", "periodic")

    spin_degeneracy: ClassVar[int] = 2
    dimensions: ClassVar[int] = 2

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(periodic and side % 2 for side, periodic in zip(self.sites, self.periodic, strict=True)):
            raise Refusal("sites", self.sites, 'has an odd periodic side; make it even, or its boundary "open"')
        if abs(self.hopping) < 1e-9:
            raise Refusal("hopping", self.hopping, "leaves no band to expand; graphene has 2.7 (eV)")
        return self

    @property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis; the last one runs across the rows."""
        return tuple(boundary == "periodic" for boundary in self.boundaries)

    @property
    def rows(self) -> int:
        return self.sites[1]

    @property
    def row_shape(self) -> tuple[int, int]:
        """(components, columns)"""
        return 2, (self.sites[0] + 1) // 2

    @property
    def orbitals_in_all(self) -> int:
        """Before vacancies are cut."""
        return self.sites[0] * self.sites[1]

    @property
    def volume(self) -> float:
        """The area, in nm²."""
        return self.orbitals_in_all * SITE_AREA

    @property
    def fermi_velocity(self) -> float:
        """ħv_F, in eV nm."""
        return 1.5 * abs(self.hopping) * BOND

    @property
    def level_spacing(self) -> float:
        """πħv_F / L, in eV: the gap between levels at the Dirac point of a clean square of this area."""
        return math.pi * self.fermi_velocity / math.sqrt(self.volume)

    def shrunk(self, orbitals: float, rows: int) -> Self:
        """A lattice of about `orbitals` and at most `rows`, as wide as leaves it a thousand rows."""
        width = min(self.sites[0], max(orbitals / min(rows, 1000), 2))
        height = min(rows, max(orbitals / width, 2))
        return self.model_copy(update={"sites": (2 * math.ceil(width / 2), 2 * math.ceil(height / 2))})

    def slot(self, x: int, y: int) -> tuple[int, int, int]:
        """Where a site stands in row format."""
        return y, (x + y + 1) % 2, x // 2

    def sites_before(self, rows: NDArray[np.int64], sublattice: Sublattice) -> NDArray[np.int64]:
        """How many sites of a sublattice lie below each of `rows`."""
        # An odd width adds one site to each row, on A and B in turn.
        return rows * (self.sites[0] // 2) + self.sites[0] % 2 * ((rows + sublattice) // 2)

    def exists(self, rows: range) -> NDArray[np.bool_]:
        """Which slots hold a site, in row format. Only an odd width leaves some empty."""
        filled = np.ones((len(rows), *self.row_shape), bool)
        if self.sites[0] % 2:
            filled[np.arange(len(rows)), np.array(rows) % 2, -1] = False
        return filled
