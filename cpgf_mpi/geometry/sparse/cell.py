"""A structure's arrays in row format, and the summary that stands for them.

The arrays are in memory, in a file, or nowhere, as when a result is opened on another machine. All
that a plan or an evaluation needs is in the summary.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cpgf_mpi.base.schema import Count, Table
from cpgf_mpi.geometry.sparse.filled import filled_volume, hull_volume
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Spin

OF_SLOTS = ("index", "position", "onsite")
"""The arrays that are in row format."""
OF_BONDS = ("start", "end", "shift", "value")
"""The arrays with an entry for each bond, sorted by the row in which it starts."""
SLICE = 32
"""The engines pad the bonds of this many neighbouring columns to one length."""

Point = tuple[float, float, float]


class Summary(Table):
    """The summary of one cell.

    The cell's *sides* are its periodic directions, and then the open ones that count.
    """

    digest: str
    orbitals: Count
    bonds: int
    """The number of bonds, each counted in both directions."""
    padded_bonds: float
    """The bonds for each slot of the fullest row, once each `SLICE` is padded."""
    spin_degeneracy: Count
    components: Annotated[tuple[tuple[str, str], ...], Field(min_length=1)]
    """The name of each component, and the name of its kind of site."""
    spins: tuple[Spin | None, ...] = ()
    """The spin of each component, if any declares one."""
    loop_parities: tuple[int, ...] | None = None
    """What `loops.loop_parities` has found. Format 1 lacks it."""
    is_complex: bool
    has_onsite: bool
    has_positions: bool = True
    """False for Wannier90 files without centres, whose positions and sides are made up."""

    sides: Annotated[tuple[Point, ...], Field(min_length=1, max_length=3)]
    periodic_sides: int
    volume: Annotated[float, Field(gt=0)]
    """The volume that was given, or else that of the box and the convex hull.

    It is part of the digest.
    """
    filled_volume: float | None = None
    """The volume that was given, or else that which the sites fill. Format 1 lacks it."""
    corners: tuple[Point, Point]
    """The least and the largest x, y and z of an orbital."""
    site_density: float | None = None
    """The sites in a unit of length, area or volume, where they are densest."""

    row_side: int
    rows: Count
    columns: Count
    row_reach: int
    """The most rows that a bond crosses."""
    row_spreads: tuple[float, ...]
    """How far orbitals stray from evenly spaced rows, in rows.

    Along the other sides it is how far they stray from one place, in sides.
    """
    cell_reach: tuple[int, ...]
    """The most cells that a bond crosses along each periodic side."""
    furthest_bond: tuple[int, int, float]
    """The two orbitals of the bond that crosses most rows, and its length in nm."""
    stray_bond: tuple[int, int, float] | None
    """The two orbitals and the length of a bond that seems to close a side that has no vector."""
    bond_extents: Point
    """The furthest that a bond reaches along x, y and z."""

    speeds: tuple[float, ...]
    """A bound on the speed of waves along each side, in sides × eV."""
    usual_speeds: tuple[float, ...] | None = None
    """√2 times the root-mean-square speed along each side: the top speed of a cosine band."""
    hopping_norm: float
    edges: tuple[float, float]
    edges_for_any_phases: tuple[float, float]


class Spot(NamedTuple):
    """Where an orbital is."""

    row: int
    component: int
    column: int
    position: Point


class Source(Protocol):
    """Where a cell's arrays are."""

    @property
    def is_at_hand(self) -> bool:
        """Whether the arrays can be read."""

    def rows(self, name: str, rows: range) -> NDArray[Any]:
        """The part of an array of `OF_SLOTS` or `OF_BONDS` that belongs to some rows."""

    def slots_of(self, orbitals: Sequence[int]) -> list[int]:
        """The slot of each of some orbitals, counted through the whole cell."""


@dataclass(frozen=True, eq=False)
class InMemory:
    arrays: Mapping[str, NDArray[Any]]
    """The arrays `OF_SLOTS` and `OF_BONDS`, each orbital's "slot" and each row's "first_bond"."""

    is_at_hand = True

    def rows(self, name: str, rows: range) -> NDArray[Any]:
        first, stop = rows.start, rows.stop
        if name in OF_BONDS:
            first, stop = self.arrays["first_bond"][[first, stop]]
        return self.arrays[name][first:stop]

    def slots_of(self, orbitals: Sequence[int]) -> list[int]:
        return [int(self.arrays["slot"][orbital]) for orbital in orbitals]


@dataclass(frozen=True, eq=False)
class Cell:
    """One cell of a structure. Cells with one digest are equal, wherever their arrays are."""

    summary: Summary
    source: Source
    spots: dict[int, Spot] = field(default_factory=dict)
    """The spots of the orbitals that a job has named, and of the others on their sites.

    They are stored beside the summary, so that the job is valid without the arrays.
    """
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges of the formulas that a job has read at the cell's orbitals.

    They too are stored beside the summary.
    """
    matrices: dict[str, Hoppings] = field(default_factory=dict)
    """The operators that a job has given as matrices, by digest: between slots, in their order."""

    @functools.cached_property
    def _orbitals(self) -> dict[tuple[int, int, int], int]:
        """The reverse of `spots`."""
        return {spot[:3]: orbital for orbital, spot in self.spots.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cell) and self.summary.digest == other.summary.digest

    def __hash__(self) -> int:
        return hash(self.summary.digest)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<{summary.orbitals} orbitals, {summary.bonds // 2} bonds, {summary.digest[:8]}>"

    def volume_from_arrays(self) -> float:
        """The `filled_volume` of a summary that lacks it. A volume that was given stays."""
        summary, rows = self.summary, range(self.summary.rows)
        points = self.source.rows("position", rows)[self.source.rows("index", rows) >= 0]
        geometry = points, np.array(summary.sides), summary.periodic_sides
        if not math.isclose(hull_volume(*geometry), summary.volume, rel_tol=1e-6):
            return summary.volume
        return filled_volume(*geometry) or summary.volume

    def site_of(self, orbital: int) -> list[Spot]:
        """The orbitals that share a site with this one, itself included."""
        row, own, column, _ = self.spot_of(orbital)
        kinds = [kind for _, kind in self.summary.components]
        slots = [(row, other, column) for other, kind in enumerate(kinds) if kind == kinds[own]]
        return [self.spots[self._orbitals[slot]] for slot in slots if slot in self._orbitals]

    def spot_of(self, orbital: int) -> Spot:
        self.look_up([orbital])
        return self.spots[orbital]

    def orbitals_at(self, slots: Sequence[tuple[int, int, int]]) -> list[int]:
        """The orbital in each slot. A row is read once, however many of them it has."""
        index_of = functools.cache(lambda row: self.source.rows("index", range(row, row + 1))[0])
        return [
            self._orbitals[slot] if slot in self._orbitals else int(index_of(slot[0])[slot[1:]])
            for slot in slots
        ]

    def look_up(self, orbitals: Sequence[int]) -> None:
        """Put these orbitals and the others of their sites into `spots`, a row at a time."""
        if not (unknown := [orbital for orbital in orbitals if orbital not in self.spots]):
            return
        components, columns = self.summary.components, self.summary.columns
        slots = sorted(zip(self.source.slots_of(unknown), unknown, strict=True))
        for row, in_row in itertools.groupby(
            slots, lambda one: one[0] // columns // len(components)
        ):
            index = self.source.rows("index", range(row, row + 1))[0]
            position = self.source.rows("position", range(row, row + 1))[0]
            for slot, _ in in_row:
                own, column = slot // columns % len(components), slot % columns
                self._note_site(row, own, column, index[:, column], position[:, column])

    def _note_site(
        self, row: int, own: int, column: int, index: NDArray[Any], position: NDArray[Any]
    ) -> None:
        components = self.summary.components
        for component in np.flatnonzero(index >= 0).tolist():
            if components[component][1] == components[own][1]:
                x, y, z = position[component].tolist()
                self.spots[int(index[component])] = Spot(row, component, column, (x, y, z))
                self._orbitals[row, component, column] = int(index[component])
