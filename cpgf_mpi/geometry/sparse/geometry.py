"""The geometry of a structure, whose bonds are listed one by one."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import NotStoredError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.geometry.base import CleanLevel
from cpgf_mpi.geometry.bonds import Bond, Bonds, Element, Shift, Stencil
from cpgf_mpi.geometry.landscape import Landscape
from cpgf_mpi.geometry.leads.repetition import Repetition
from cpgf_mpi.geometry.outline import MOST_SLICES, MOST_VISITED, Outline, Slicing
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.sites import HERE, Sites
from cpgf_mpi.geometry.sparse import primitive
from cpgf_mpi.geometry.sparse.cell import OF_BONDS
from cpgf_mpi.geometry.sparse.given import MAX_LENGTH
from cpgf_mpi.geometry.sparse.listed_bonds import ListedBonds
from cpgf_mpi.geometry.sparse.loops import allows_sublattices
from cpgf_mpi.geometry.sparse.matrices import between_slots
from cpgf_mpi.geometry.sparse.ranges import remembered, structure_range
from cpgf_mpi.geometry.sparse.repetition import repetition_of
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.geometry.sparse.view import StructureView
from cpgf_mpi.geometry.view import View
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice, Orbital
from cpgf_mpi.profiles.boxes import Measure
from cpgf_mpi.profiles.intervals import Interval

_BONDS_AT_ONCE = 1 << 19
_SLICES_A_BOND = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseGeometry(Tiling):
    """A structure with its bonds.

    Its stencil has only what a constant term has added within its sites.
    """

    within_sites: BlochHamiltonian | None = None
    """The constant term within the sites, as a matrix between the components."""

    def plus(self, term: BlochHamiltonian) -> Self:
        """The same sample with a constant term within its sites. The two share `surveyed`."""
        return replace(self, within_sites=term)

    @functools.cached_property
    def unit_cell(self) -> Lattice:
        summary = self.summary
        energies = self.within_sites.onsite.tolist() if self.within_sites else itertools.repeat(0.0)
        columns = summary.components, summary.spins or itertools.repeat(None), energies
        place = (0.0,) if summary.has_positions else None
        orbitals = tuple(
            Orbital.model_construct(name=name, position=place, site=site, spin=spin, onsite=energy)
            for (name, site), spin, energy in zip(*columns, strict=False)
        )
        return Lattice.model_construct(
            vectors=summary.sides, spin_degeneracy=summary.spin_degeneracy, orbitals=orbitals
        )

    # ---- Bonds

    @functools.cached_property
    def stencil(self) -> Stencil:
        if not self.within_sites:
            return ((),)
        hoppings, home = self.within_sites.hoppings, (0,) * len(self.grid)
        columns = hoppings.start.tolist(), hoppings.end.tolist(), hoppings.value.tolist()
        triples = zip(*columns, strict=True)
        return (tuple(Bond(start, end, home, value, HERE) for start, end, value in triples),)

    def pieces(self, rows: range) -> Iterator[range]:
        in_a_row = self.summary.bonds * math.prod(self.copies) / self._all_rows
        size = max(int(_BONDS_AT_ONCE / max(in_a_row, math.prod(self.row_shape))), 1)
        return (rows[at : at + size] for at in range(0, len(rows), size))

    @property
    def has_listed_bonds(self) -> bool:
        return True

    @property
    def listed_bonds_an_orbital(self) -> float:
        return self.summary.bonds / self.summary.orbitals / 2

    def listed_bonds(self, rows: range, elements: Sequence[Element] = ()) -> Iterator[Bonds]:
        on_bonds = [element for element in elements if not element.shift]
        to_cells = self._between_sites(elements)
        for span, cell_rows in self._by_copy(rows):
            if not elements:
                yield ListedBonds(self, span, self._own_bonds(cell_rows))
            if on_bonds:
                yield ListedBonds(self, span, self._own_bonds(cell_rows)).joining(on_bonds)
            if to_cells:
                is_here = np.isin(to_cells.start // self._slots_a_cell_row, cell_rows)
                yield ListedBonds(self, span, to_cells.where(is_here))

    def _by_copy(self, rows: range) -> Iterator[tuple[range, range]]:
        """The part of some rows in each copy of the cell, with the cell's own rows in it."""
        each = self.rows_a_copy
        for copy in range(rows.start // each, -(-rows.stop // each)):
            first, stop = max(rows.start - copy * each, 0), min(rows.stop - copy * each, each)
            span = range(copy * each + first, copy * each + stop)
            yield span, range(first * self.stacked, stop * self.stacked)

    @property
    def _slots_a_cell_row(self) -> int:
        return self.component_count * self.summary.columns

    def _own_bonds(self, cell_rows: range) -> Hoppings:
        arrays = (self.cell.source.rows(name, cell_rows) for name in OF_BONDS)
        return Hoppings(self.summary.rows * self._slots_a_cell_row, *arrays)

    def listed_reach(self, elements: Sequence[Element] = ()) -> int:
        to_cells = self._between_sites(elements)
        return self._reach_with(to_cells) if to_cells else self.row_reach

    def _reach_with(self, others: Hoppings) -> int:
        """The most rows that a bond of H crosses, or one of these between slots of the cell."""
        starts, ends = self.row_and_slot(others.start)[0], self.row_and_slot(others.end)[0]
        shifts = np.pad(others.cell, ((0, 0), (0, 3)))[:, [self.row_side]].astype(np.int64)
        reach = max(self.row_reach, int(np.abs(ends - starts + shifts * self.rows_a_copy).max()))
        return min(reach, self.rows // 2 if self.rows_wrap else self.rows - 1)

    @property
    def repetition(self) -> Repetition:
        return repetition_of(self)

    # ---- The primitive cell

    @property
    def may_be_a_supercell(self) -> bool:
        return bool(self.summary.periodic_sides) and not primitive.has_names_for_each_site(self)

    def primitive_cell(
        self, key: str, given: primitive.Vectors | None
    ) -> primitive.Primitive | None:
        if not self.cell.source.is_at_hand:
            return None
        if given:
            return primitive.with_vectors(self, key, given)
        return primitive.find_primitive(self) if self.may_be_a_supercell else None

    def stands_on(self, cell: primitive.Primitive) -> bool:
        if not self.cell.source.is_at_hand:
            return True
        return primitive.SiteCloud(self, primitive.LOOSELY_NEAR, cell.heights).fits(cell)

    @property
    def periodic_box(self) -> Floats:
        return primitive.box_of(self)

    @property
    def boxes(self) -> int:
        return math.prod(self.copies)

    # ---- Operators that are given as matrices

    def take_matrix(self, key: str, digest: str, matrix: Any) -> None:
        if matrix is not None and digest not in self.cell.matrices:
            self.cell.matrices[digest] = between_slots(self.cell, key, matrix)

    def matrix_bonds(self, rows: range, digest: str) -> Iterator[Bonds]:
        elements = self._kept_matrix(digest)
        for span, cell_rows in self._by_copy(rows):
            bounds = np.multiply([cell_rows.start, cell_rows.stop], self._slots_a_cell_row)
            yield ListedBonds(
                self, span, elements.where(slice(*elements.start.searchsorted(bounds)))
            )

    def matrix_reach(self, digest: str) -> int:
        return self._reach_with(self._kept_matrix(digest))

    def _kept_matrix(self, digest: str) -> Hoppings:
        if digest not in self.cell.matrices:
            raise NotStoredError(
                "an operator's matrix is only the summary that a result keeps; give the job the "
                "matrix itself, or the path of its file"
            )
        return self.cell.matrices[digest]

    # ---- The elements of operators

    def _is_within_a_site(self, start: int, end: int, shift: Shift) -> bool:
        is_home = bool(shift) and not any(shift)
        is_added = max(start, end) >= self.component_count
        return is_home and (is_added or self.first_of_site[start] == self.first_of_site[end])

    def stencil_of(self, elements: Sequence[Element]) -> Stencil:
        within = (one for one in elements if self._is_within_a_site(one.start, one.end, one.shift))
        forward = (one for one in within if one.start <= one.end)
        return (tuple(Bond(one.start, one.end, one.shift, one.value, HERE) for one in forward),)

    def _between_sites(self, elements: Sequence[Element]) -> Hoppings | None:
        """The elements that lead to another site in a given cell, between slots of the cell."""
        chosen = [one for one in elements if one.shift and not self._is_within_a_site(*one[:3])]
        if not chosen:
            return None
        summary = self.summary
        slot_of = np.zeros(self.component_count, np.int64)
        for spot in map(self.cell.spot_of, range(summary.orbitals)):
            line = spot.row * self.component_count + spot.component
            slot_of[spot.component] = line * summary.columns + spot.column
        start, end, shift, real, imaginary = map(np.array, zip(*chosen, strict=True))
        size = summary.rows * self._slots_a_cell_row
        cell = shift[:, : summary.periodic_sides]
        return Hoppings(size, slot_of[start], slot_of[end], cell, real + 1j * imaginary)

    def shifts_between(self, start: int, end: int, cell: tuple[int, ...] | None) -> list[Shift]:
        if cell is None:
            return [()]
        sides = self.summary.periodic_sides
        if len(cell) not in (0, sides):
            raise ValueError(f"needs {sides} number(s) in its cell, one for each vector")
        shift = (*cell, 0, 0, 0)[: len(self.grid)]
        names_repeat = self.summary.orbitals > self.component_count
        if names_repeat and not self._is_within_a_site(start, end, shift):
            raise ValueError(
                "joins two sites by names that many orbitals of this structure have; give "
                "bonds = true instead of a cell, for every pair of them that H joins"
            )
        return [shift]

    @property
    def bond_span(self) -> Floats:
        return np.diag(self.summary.bond_extents)

    @property
    def shortest_bond(self) -> float:
        def find() -> tuple[float, float]:
            pieces = self.pieces(range(self.rows_a_copy))
            least = math.inf
            whole = replace(self, is_periodic=(True,) * len(self.is_periodic))
            for bonds in itertools.chain.from_iterable(map(whole.listed_bonds, pieces)):
                lengths = np.linalg.norm(bonds.vector, axis=-1)
                least = float(lengths[lengths > 0].min(initial=least))
            return min(least, MAX_LENGTH), MAX_LENGTH

        return float(remembered(self, ["shortest bond"], find).low)

    # ---- The clean spectrum

    @property
    def has_complex_hoppings(self) -> bool:
        return self.summary.is_complex or any(bond.value.imag for bond in self.stencil[0])

    @property
    def hopping_norm(self) -> float:
        return self.summary.hopping_norm

    @property
    def hopping_squares(self) -> Floats:
        """An estimate of Σ|t|² for each component, which is exact for equal hoppings."""
        neighbours = max(self.summary.bonds / self.summary.orbitals, 1)
        return np.full(self.component_count, self.hopping_norm**2 / neighbours)

    def clean_edges(self, any_phases: bool) -> tuple[float, float]:
        low, high = self.summary.edges_for_any_phases if any_phases else self.summary.edges
        if self.within_sites:
            least, most = self.within_sites.edges_for_any_phases
            low, high = low + least, high + most
        return low, high

    def edges_with_growth(self, growth: Callable[[Any], Any]) -> tuple[float, float]:
        low, high = self.clean_edges(any_phases=False)
        margin = self.hopping_norm * float(growth(math.hypot(*self.summary.bond_extents[:2])))
        return low - margin, high + margin

    def speed_bound(self, axis: int) -> float:
        return self.fastest_speed(axis)

    def fastest_speed(self, axis: int) -> float:
        speeds, side = self.summary.usual_speeds or self.summary.speeds, self.sides[axis]
        return speeds[side] * self.grid[axis] / self.copies[side]

    def fermi_level(self, filling: float) -> CleanLevel | None:
        return None

    def is_half_filled_at_zero(self) -> bool:
        low, high = self.summary.edges
        return not self.summary.has_onsite and abs(low + high) <= 0.02 * (high - low)

    def is_bipartite(self, bonds: Sequence[Bond], components: int) -> bool:
        """Whether the sample has two sublattices.

        An added orbital hangs on its host alone, so it closes no loop.
        """
        parities = self.summary.loop_parities
        if parities is None or any(bond.end < self.component_count for bond in bonds):
            return False
        sides = zip(self.is_periodic, self.copies, strict=False)
        return allows_sublattices(parities, [not wraps or count % 2 == 0 for wraps, count in sides])

    # ---- The shape and landscapes

    @functools.cached_property
    def slicing(self) -> Slicing:
        normals, extents = np.linalg.pinv(self.supercell).T, np.array(self.summary.bond_extents)
        longest = np.minimum(
            np.abs(normals) @ extents, np.linalg.norm(normals, axis=1) * np.linalg.norm(extents)
        )
        counts = np.clip(_SLICES_A_BOND / np.maximum(longest, 1e-30), 1, MOST_SLICES).astype(
            np.int64
        )
        crossed = np.ceil(longest * counts).astype(np.int64) + 1
        return Slicing(tuple(counts.tolist()), tuple(crossed.tolist()))

    def slices_holding(self, rows: range, is_inside: Flags) -> Indices:
        fractions = self.positions(rows)[is_inside] @ np.linalg.pinv(self.supercell)
        counts = self.slicing.counts
        return np.asarray(np.floor(fractions * counts).astype(np.int64) % counts)

    def quick_outline(self, shape: Landscape) -> Outline | None:
        if self.orbitals_in_all <= MOST_VISITED:
            return None
        inside = every = 0
        for rows in self.typical_rows(MOST_VISITED // 10):
            sites = Sites(self, rows)
            inside += int((shape.holds(sites) & sites.is_real).sum())
            every += int(sites.is_real.sum())
        if not inside:
            return None
        estimate = round(self.orbitals_in_all * inside / every)
        return Outline(estimate, [0] * len(self.grid), is_estimate=True)

    def range_of(self, landscape: Landscape, measure: Measure) -> Interval:
        return structure_range(self, landscape, measure)

    def fingerprint(self, points: Points) -> list[Any]:
        described: list[Any] = [self.supercell, self.corners]
        if points is not Points.SITES:
            described += [self.periodic, self.summary.bonds, self.summary.bond_extents]
        return described

    # ---- Smaller samples, pictures and warnings

    def shrunk(self, orbitals: float, rows: int) -> Self:
        """The first rows of the structure."""
        wanted = math.ceil(orbitals * self.rows / self.orbitals_in_all)
        kept = min(max(wanted, 2 * self.row_reach + 1), max(rows, 1), self.rows)
        return replace(self, rows_kept=kept, shape=None, surveyed={})

    def one_period(self, axes: Sequence[int]) -> tuple[Self, Floats]:
        repeated = [self.sides[axis] for axis in axes]
        cells = tuple(1 if side in repeated else count for side, count in enumerate(self.cells))
        return replace(self, cells=cells, surveyed={}), np.array(self.summary.sides)[repeated]

    @property
    def view(self) -> View:
        return StructureView(self)

    def reason_for_thick_strips(self) -> str | None:
        start, end, length = self.summary.furthest_bond
        if not length:
            return None
        return (
            f"The bond from orbital {start} to orbital {end} is {length:.3g} nm long, and a strip "
            "cannot be thinner than that; if it closes a periodic side, give the structure its "
            "vectors, and else drop such bonds or take a larger structure"
        )

    def warnings(self) -> list[Notice]:
        if not self.summary.stray_bond:
            return super().warnings()
        start, end, length = self.summary.stray_bond
        return [
            *super().warnings(),
            Notice(
                "stray-bond",
                f"model: the bond from orbital {start} to orbital {end} is {length:.3g} nm long, "
                "and spans most of an open side; if it closes a periodic side, give that side in "
                "vectors, or velocities and fields will be wrong",
            ),
        ]

    def vacuum_warnings(self, table: str) -> list[Notice]:
        """A warning for a flake that is not quite flat, and so counts as a very thin solid."""
        summary = self.summary
        widths = [math.hypot(*side) for side in summary.sides[summary.periodic_sides :]]
        if (
            len(summary.sides) == 1
            or min(widths, default=math.inf) >= max(summary.bond_extents) / 2
        ):
            return []
        return [
            Notice(
                "vacuum",
                f"[{table}]: the structure is only {min(widths):.2g} nm thick, and σ is divided by "
                f"that too; to leave it out, make it with dimensions={len(summary.sides) - 1}",
                subject=table,
            )
        ]
