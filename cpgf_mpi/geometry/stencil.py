"""The geometry of a lattice: copies of one cell, whose bonds are all in its stencil."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.geometry.base import CleanLevel, Geometry, SiteLines
from cpgf_mpi.geometry.bipartite import Sublattices, find_sublattices
from cpgf_mpi.geometry.bonds import Bond, Element, Shift, Stencil
from cpgf_mpi.geometry.box_outline import counted_in_boxes, estimated_in_boxes, is_cut_short
from cpgf_mpi.geometry.cell_boxes import all_sites, bond_boxes, cells_with, site_boxes
from cpgf_mpi.geometry.landscape import MOST_POINTS_READ, Guess, Landscape
from cpgf_mpi.geometry.leads.repetition import Repetition, whole_elements
from cpgf_mpi.geometry.outline import MOST_VISITED, Outline, Slicing
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.view import LatticeView, View
from cpgf_mpi.lattices.band_edges import TIGHT_ENOUGH, band_edges
from cpgf_mpi.lattices.band_survey import top_speed
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import VACUUM_WEIGHT, Hoppings
from cpgf_mpi.profiles import boxes
from cpgf_mpi.profiles.boxes import Measure
from cpgf_mpi.profiles.intervals import Interval

_MOST_POINTS, _MOST_WORK = 50_000, 1e8
"""The limits of a mesh in k: its points, and those times the operations at each."""
_TOUCHING = 1e-6
"""Bands that overlap by fewer eV than this only touch."""
_ROUNDING = 1e-4
"""Hoppings that should be equal may differ by this many eV, since files have few digits."""
_ALIKE = 1e-3
"""The share of their width by which symmetric bands may differ."""
_ANYWHERE = np.array([[0.137, 0.291, 0.413], [0.371, -0.163, 0.229], [-0.059, 0.443, 0.097]])
"""Momenta that no symmetry maps onto themselves, in reciprocal lattice vectors."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StencilGeometry(Geometry):
    """What any crystal and graphene's rectangle of zigzag chains have in common."""

    is_periodic: tuple[bool, ...]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self.is_periodic

    # ---- Orbitals

    def filled(self, rows: range) -> Flags:
        return np.ones((len(rows), *self.row_shape), bool)

    def count_before(self, rows: Indices, component: int) -> Indices:
        return rows * self.row_shape[1]

    def orbital_numbers(self, rows: range, components: int) -> Indices:
        size = components * self.row_shape[1]
        return np.arange(rows.start * size, rows.stop * size).reshape(len(rows), components, -1)

    # ---- Positions

    def coordinates(self, rows: range, components: Sequence[int] | None = None) -> list[Floats]:
        numbers = np.array(rows, np.int64)
        origins = self.origins[:, components or np.s_[:]][numbers % len(self.origins)]
        of_rows = origins + numbers[:, None, None] * self.cell_steps[-1]
        layers, width = self.section
        coordinates = []
        for axis, steps in enumerate(self.cell_steps.T):
            coordinate = of_rows[..., axis, None]
            along_row = steps[0] * (self.rows if len(steps) == 1 else 1)
            across_layers = steps[1] if len(steps) == 3 else 0.0
            if along_row or across_layers:
                of_columns = np.add.outer(
                    across_layers * np.arange(layers), along_row * np.arange(width)
                )
                coordinate = coordinate + of_columns.ravel()
            coordinates.append(coordinate)
        return coordinates

    def position_of(self, slot: Slot) -> Floats:
        row, component, column = slot
        cell = self.cell_of(np.array(row), np.array(column))
        return np.asarray(self.origins[row % len(self.origins), component] + cell @ self.cell_steps)

    @property
    def corners(self) -> Floats:
        cells = np.array(list(itertools.product(*((0, cells - 1) for cells in self.grid))))
        return np.reshape((cells @ self.cell_steps)[:, None] + self.origins.reshape(-1, 3), (-1, 3))

    def rows_within(self, distance: float) -> int:
        rows_a_nm = np.linalg.pinv(self.cell_steps)[:, -1]
        in_cell = np.ptp(self.origins @ rows_a_nm)
        return math.ceil(float(distance * np.linalg.norm(rows_a_nm) + in_cell))

    def lines(self, rows: range) -> SiteLines:
        layers, width = self.section
        numbers, steps = np.array(rows, np.int64), self.cell_steps
        starts = self.origins[numbers % len(self.origins)] + numbers[:, None, None] * steps[-1]
        starts = starts[:, :, None] + np.arange(layers)[:, None] * steps[len(steps) // 2]
        cells_apart = self.rows if len(steps) == 1 else 1
        step = cells_apart * float(np.linalg.norm(steps[0]))
        return SiteLines(starts.reshape(-1, 3), step, width)

    def plane_wave(self, k: Floats, rows: range, component: int) -> NDArray[np.complex128]:
        """exp(i k·r) on one component, as a row's factor times a column's."""
        numbers = np.array(rows)
        origins = self.origins[numbers % len(self.origins), component]
        of_rows = (origins + numbers[:, None] * self.cell_steps[-1]) @ k
        of_columns = self.cells_at(range(1))[0] @ (self.cell_steps @ k)
        return np.asarray(np.outer(np.exp(1j * of_rows), np.exp(1j * of_columns)))

    def rows_meeting(self, low: Floats, high: Floats) -> range:
        if self.fold > 1:
            return range(self.rows)
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        places = (corners - self.position_of((0, 0, 0))) @ np.linalg.pinv(self.cell_steps)[:, -1]
        margin = self.rows_within(0) + 2
        first, stop = int(places.min()) - margin, int(places.max()) + margin
        return range(self.rows)[max(first, 0) : max(stop, 0)]

    def typical_positions(self, most: int) -> Floats:
        sites = all_sites(self)
        return np.transpose(
            (sites.cells() if self.orbitals_in_all <= most else sites.drawn(most)).points()
        )

    @property
    def cell_area(self) -> float:
        steps = self.cell_steps
        return float(abs(np.cross(steps[0], steps[1])[2])) if len(steps) > 1 else 0.0

    @property
    def cell_radius(self) -> float:
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(self.grid))))
        return float(np.linalg.norm(corners @ self.cell_steps, axis=1).max())

    @property
    def cell_length(self) -> float:
        return float(np.linalg.norm(self.unit_cell.cell_vectors[0]))

    # ---- Bonds

    @abstractmethod
    def _stencil_from(self, hoppings: Hoppings) -> Stencil:
        """Hoppings of the unit cell as bonds. All bonds between two sites point the same way."""

    def stencil_of(self, elements: Sequence[Element]) -> Stencil:
        start, end, shift, real, imaginary = map(np.array, zip(*elements, strict=True))
        hoppings = Hoppings(self.component_count, start, end, shift, real + 1j * imaginary)
        return self._stencil_from(hoppings.where(hoppings.is_forward | hoppings.is_onsite))

    def shifts_between(self, start: int, end: int, cell: tuple[int, ...] | None) -> list[Shift]:
        axes = len(self.grid)
        if cell is None:
            return self._bonded_cells(start, end)
        if len(cell) not in (0, axes):
            raise ValueError(f"needs {axes} number(s) in its cell, one for each lattice vector")
        if self.fold > 1 and cell and abs(cell[0]) > self.rows:
            raise ValueError(f"reaches too far for this chain; keep it within {self.rows} cells")
        return [cell or (0,) * axes]

    def _bonded_cells(self, start: int, end: int) -> list[Shift]:
        hoppings = self.unit_cell.bloch.hoppings
        out = hoppings.cell[(hoppings.start == start) & (hoppings.end == end)]
        back = hoppings.cell[(hoppings.start == end) & (hoppings.end == start)]
        cells = [tuple(cell) for cell in np.vstack([out, -back]).tolist()]
        if self.first_of_site[start] == self.first_of_site[end]:
            cells = [cell for cell in cells if any(cell)]
        if not cells:
            raise ValueError("is on no bond, since no hopping joins these orbitals; give its cell")
        return cells

    def real_bonds(self, rows: range, bond: Bond) -> Flags:
        start, stop = cells_with(self, rows.start % self.row_kinds, bond)
        cells = self.cells_at(rows)
        return np.asarray(((start <= cells) & (cells < stop)).all(axis=-1))

    @property
    def bond_span(self) -> Floats:
        return np.reshape([bond.vector for bond in self.stencil[0]], (-1, 3)).astype(float)

    @property
    def shortest_bond(self) -> float:
        lengths = np.linalg.norm(self.bond_span, axis=1)
        return float(lengths[lengths > 0].min(initial=np.inf))

    @property
    def repetition(self) -> Repetition:
        """The sample as copies of a cell that holds one row of each kind."""
        kinds, size, out = self.row_kinds, self.component_count, self.bloch.hoppings
        rows_a_cell = np.array([1] * (len(self.grid) - 1) + [kinds])
        last_axis = np.eye(len(self.grid), dtype=np.int64)[-1]
        shifts = (out.cell + np.outer(out.start // size, last_axis)) // rows_a_cell
        back = Hoppings(out.size, out.end, out.start, -shifts, out.value.conj())
        offsets = self.origins + np.arange(kinds)[:, None, None] * self.cell_steps[-1]

        def slot_in_grid(cells: Indices, orbitals: Indices) -> Indices:
            kind, component = np.divmod(orbitals, size)
            own_cells = cells * rows_a_cell + np.outer(kind, last_axis)
            row, column = self.locate(own_cells)
            first_rows = self.filled(range(min(kinds, self.rows)))
            is_filled = (row < self.rows) & first_rows[row % len(first_rows), component, column]
            return np.where(is_filled, (row * size + component) * self.row_shape[1] + column, -1)

        return Repetition(
            counts=tuple((-(-np.array(self.grid) // rows_a_cell)).tolist()),
            periodic=self.periodic,
            steps=rows_a_cell[:, None] * self.cell_steps,
            offsets=offsets.reshape(-1, 3),
            site_offsets=offsets[:, self.first_of_site].reshape(-1, 3),
            elements=whole_elements(self.bloch.onsite, [replace(out, cell=shifts), back]),
            slot_in_grid=slot_in_grid,
            sides_to_axes=np.eye(len(self.grid), dtype=np.int64),
        )

    # ---- The clean spectrum

    @functools.cached_property
    def bloch(self) -> BlochHamiltonian:
        """H(k) of the infinite lattice, for a cell that holds one row of each kind."""
        kinds, orbitals, axes = self.row_kinds, self.component_count, len(self.grid)
        bonds = [bond for row in self.stencil for bond in row]
        kind = np.repeat(np.arange(kinds), [len(row) for row in self.stencil])
        shifts = np.array([bond.shift for bond in bonds], np.int64).reshape(-1, axes)
        end_kind = (kind + shifts[:, -1]) % kinds
        hoppings = Hoppings(
            size=kinds * orbitals,
            start=kind * orbitals + np.array([bond.start for bond in bonds], np.int64),
            end=end_kind * orbitals + np.array([bond.end for bond in bonds], np.int64),
            cell=shifts,
            value=np.array([bond.value for bond in bonds], complex),
        )
        onsite = np.tile(self.unit_cell.bloch.onsite.astype(float), kinds)
        periods = (1,) * (axes - 1) + (kinds,)
        return BlochHamiltonian(onsite, hoppings, np.tile(np.arange(orbitals), kinds), periods)

    @functools.cached_property
    def has_complex_hoppings(self) -> bool:
        return bool(self.unit_cell.bloch.hoppings.value.imag.any())

    @property
    def hopping_norm(self) -> float:
        return self.unit_cell.bloch.hopping_norm

    @property
    def hopping_squares(self) -> Floats:
        hoppings = self.unit_cell.bloch.hoppings
        return hoppings.per_orbital(np.abs(hoppings.value) ** 2)

    def clean_edges(self, any_phases: bool) -> tuple[float, float]:
        bloch = self.unit_cell.bloch
        if any_phases or not self.unit_cell.hoppings:
            return bloch.edges_for_any_phases
        return band_edges(bloch)

    def edges_with_growth(self, growth: Callable[[Any], Any]) -> tuple[float, float]:
        cell = self.unit_cell
        bloch, hoppings = cell.bloch, cell.bloch.hoppings
        ends = hoppings.cell @ cell.cell_vectors + cell.offsets[hoppings.end]
        x, y, _ = (ends - cell.offsets[hoppings.start]).T
        added = hoppings.value * growth(np.hypot(x, y))
        low, high = self.clean_edges(any_phases=False)
        margin = bloch.norm_of(np.abs(added))
        if not TIGHT_ENOUGH * (high - low) < margin < bloch.hopping_norm:
            return low - margin, high + margin
        return band_edges(replace(bloch, hoppings=replace(hoppings, value=hoppings.value + added)))

    def speed_bound(self, axis: int) -> float:
        return self.bloch.speed_bound(axis)

    def fastest_speed(self, axis: int) -> float:
        return top_speed(self.bloch, axis)

    def fermi_level(self, filling: float) -> CleanLevel:
        if ("level", filling) not in self.findings:
            self.findings["level", filling] = _level_among(self._bands_on_mesh(), filling)
        level: CleanLevel = self.findings["level", filling]
        return level

    def _bands_on_mesh(self) -> Floats:
        """The bands on a mesh that has the corners of hexagonal and square zones, if it can."""
        cell, axes = self.unit_cell, len(self.grid)
        work = len(cell.orbitals) ** 3 + 10 * len(cell.hoppings)
        side = max(int(min(_MOST_WORK / work, _MOST_POINTS) ** (1 / axes)), 1)
        side -= side % 6 if side > 6 else 0
        return cell.bands(np.indices([side] * axes).reshape(axes, -1).T / side)

    def is_half_filled_at_zero(self) -> bool:
        level = self.fermi_level(0.5)
        return abs(level.energy) <= max(level.gap / 2, 0) + _TOUCHING

    # ---- Symmetries

    def sublattices(self, bonds: Sequence[Bond], components: int) -> Sublattices | None:
        return find_sublattices(self, bonds, components)

    def keeps_time_reversal(self) -> bool:
        """Whether the clean H is symmetric under time reversal.

        Spin-orbit coupling is complex too, but H(-k)* is then H(k) with all spins turned over.
        """
        cell = self.unit_cell
        if not self.has_complex_hoppings:
            return True
        if 2 * len(cell.spin_pairs) != len(cell.orbitals):
            return False
        turn = np.zeros((len(cell.orbitals),) * 2)
        for up, down in cell.spin_pairs:
            turn[up, down], turn[down, up] = 1, -1
        k = _ANYWHERE[:, : len(self.grid)]
        mismatch = turn @ cell.bloch.at(-k).conj() @ turn.T - cell.bloch.at(k)
        cells_reached = len(np.unique(cell.bloch.hoppings.cell, axis=0))
        return bool(np.abs(mismatch).max() <= _ROUNDING * math.sqrt(2 * cells_reached))

    def is_symmetric_under(self, operation: Floats) -> bool:
        cell, axes = self.unit_cell, len(self.grid)
        vectors, reduced = cell.cell_vectors[:axes], _ANYWHERE[:, :axes]
        momenta, bands = reduced @ np.linalg.pinv(vectors).T, cell.bands(reduced)
        change = np.abs(cell.bands(momenta @ operation.T @ vectors.T) - bands).max()
        return bool(change <= _ALIKE * np.ptp(bands) + 1e-9)

    # ---- The shape

    @property
    def has_equal_cells(self) -> bool:
        return self.shape is None

    @functools.cached_property
    def slicing(self) -> Slicing:
        """The slices in which `outline` looks for gaps. Each is one cell thick."""
        longest = tuple(self.bloch.hoppings.reach.tolist())
        return Slicing(self.grid, longest)

    def slices_holding(self, rows: range, is_inside: Flags) -> Indices:
        """The first cell inside each row and each column, or all those of a chain."""
        has_site = np.asarray(is_inside.any(axis=1))
        if self.fold > 1:
            return np.asarray(self.cells_at(rows)[has_site])
        row = np.r_[np.arange(len(rows)), has_site.argmax(axis=0)]
        column = np.r_[has_site.argmax(axis=1), np.arange(has_site.shape[1])]
        return np.asarray(self.cell_of(rows.start + row, column)[has_site[row, column]])

    def quick_outline(self, shape: Landscape) -> Outline | None:
        outline = counted_in_boxes(shape)
        if outline is None and self.orbitals_in_all > MOST_VISITED:
            return estimated_in_boxes(shape)
        return outline

    # ---- Landscapes

    def range_of(self, landscape: Landscape, measure: Measure) -> Interval:
        boxes_of = site_boxes if landscape.points is Points.SITES else bond_boxes
        cells, conditions = boxes_of(self, landscape.counted_components), landscape.conditions
        found = boxes.range_of(measure, cells, conditions, MOST_POINTS_READ)
        if found is None:
            found = boxes.guessed_range(measure, cells, conditions)
            guess = Guess(landscape.key, landscape.given, found, measure, cells, conditions)
            self.findings.setdefault("guesses", []).append(guess)
        return found

    def fingerprint(self, points: Points) -> list[Any]:
        described: list[Any] = [self.cell_steps, self.origins]
        if points is not Points.SITES:
            described += [self.periodic, [(bond.start, *bond.vector) for bond in self.stencil[0]]]
        return described

    # ---- Pictures and warnings

    @property
    def view(self) -> View:
        return LatticeView(self)

    def warnings(self) -> list[Notice]:
        warnings = super().warnings()
        if self.region and is_cut_short(self.region):
            warnings.append(
                Notice(
                    "shape-cut-short",
                    f"model.shape = {format_value(self.shape)} reaches beyond the lattice, whose "
                    "edge cuts it; move it, enlarge the lattice, or write that cut into the "
                    f"shape. The lattice spans {self.extent_in_words}",
                )
            )
        return warnings

    def vacuum_warnings(self, table: str) -> list[Notice]:
        """A warning for a wire or a sheet in a box, whose conductivity depends on the box."""
        hoppings = self.unit_cell.bloch.hoppings
        weights = [hoppings.weight_across([axis]) for axis in range(self.unit_cell.dimensions or 0)]
        filled = [
            axis
            for axis, weight in enumerate(weights)
            if weight >= VACUUM_WEIGHT * max(weights) or (weight and self.grid[axis] > 1)
        ]
        if len(filled) == len(weights):
            return []
        empty = " and ".join(str(axis + 1) for axis in range(len(weights)) if axis not in filled)
        shape, unit = ("wire", "e²/h nm") if len(filled) == 1 else ("sheet", "e²/h")
        return [
            Notice(
                "vacuum",
                f"[{table}]: next to nothing hops along lattice vector {empty}, and σ is divided "
                f"by a volume that includes that vacuum; for the {shape}'s own σ, in {unit}, take "
                f"cells = {[self.grid[axis] for axis in filled]} (a lattice of your own must then "
                "leave out the other vectors)",
                subject=table,
            )
        ]


def _level_among(bands: Floats, filling: float) -> CleanLevel:
    """The middle of the gap; or in a metal, the energy below which that share of states lies."""
    filled = filling * bands.shape[1]
    count = round(filled)
    if math.isclose(filled, count) and 0 < count < bands.shape[1]:
        top, bottom = bands[:, count - 1].max(), bands[:, count].min()
        if top <= bottom + _TOUCHING:
            return CleanLevel(round(float(top + bottom) / 2, 6) + 0.0, max(float(bottom - top), 0))
    return CleanLevel(round(float(np.quantile(bands, filling)), 6) + 0.0, -1.0)
