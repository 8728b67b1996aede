"""A cell of any size, repeated along its periodic sides: where each orbital is in row format.

The cells along one side follow each other in rows. Those along the other sides stand side by side,
with the copies of an orbital in adjacent columns, so that one load serves a bond in all of them.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.base.wording import option
from cpgf_mpi.geometry.base import Geometry, SiteLines
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.sparse.cell import Cell, Spot, Summary

_CELLS_FOR_SLABS = 64
"""With at least this many cells along the rows, every slab is made of whole cells."""
_WHOLE_SITE = "site"
_FEWEST_TYPICAL_ROWS = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiling(Geometry):
    """The orbitals of a structure. Its last axis is the side that rows cut."""

    cell: Cell
    cells: tuple[int, ...]
    """How often the cell is repeated along each of its vectors; empty for once."""
    is_periodic: tuple[bool, ...]
    """Whether the sample is periodic along each of the cell's vectors."""
    rows_kept: int | None = None
    """The rows of a piece that is cut off for timing."""

    @property
    def summary(self) -> Summary:
        return self.cell.summary

    @property
    def states_a_cell(self) -> int:
        return self.summary.spin_degeneracy * self.summary.orbitals

    # ---- Sides and copies

    @functools.cached_property
    def copies(self) -> tuple[int, ...]:
        """The number of cells along each of the cell's sides."""
        return (*self.cells, 1, 1, 1)[: len(self.summary.sides)]

    @functools.cached_property
    def row_side(self) -> int:
        """The side that the rows cut.

        It is the side along which the cell is sorted, unless the copies go far along another.
        """
        summary = self.summary
        strips = {
            side: self.copies[side] / max(reach, 1) / 2
            for side, reach in enumerate(summary.cell_reach)
        }
        own_rows = summary.rows * self.copies[summary.row_side]
        strips[summary.row_side] = max(own_rows / max(summary.row_reach, 1), 1)
        return max(strips, key=strips.__getitem__)

    @functools.cached_property
    def stacked(self) -> int:
        """How many of the cell's rows lie in one row."""
        return 1 if self.row_side == self.summary.row_side else self.summary.rows

    @functools.cached_property
    def rows_a_copy(self) -> int:
        return self.summary.rows // self.stacked

    @functools.cached_property
    def sides(self) -> list[int]:
        """The cell's side that each axis runs along."""
        others = [side for side in range(len(self.copies)) if side != self.row_side]
        return [*others, self.row_side]

    @functools.cached_property
    def side_by_side(self) -> Indices:
        """The cells that stand side by side in the first copy of a row; shape (cells, sides)."""
        counts = list(self.copies)
        counts[self.row_side] = 1
        return np.indices(counts).reshape(len(counts), -1).T

    def place_in_row(self, cells: Sequence[Any]) -> Any:
        """The reverse of `side_by_side`, for a coordinate or an array of them along each side."""
        place = 0
        for side in self.sides[:-1]:
            place = place * self.copies[side] + cells[side] % self.copies[side]
        return place

    @functools.cached_property
    def grid(self) -> tuple[int, ...]:
        """The steps along each axis: two to a cell across the rows, and then the rows."""
        return (*(2 * self.copies[side] for side in self.sides[:-1]), self.rows)

    @functools.cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(side < len(self.is_periodic) and self.is_periodic[side] for side in self.sides)

    def side_of(self, axis: int) -> int:
        return self.sides[axis]

    def side_name(self, axis: int) -> str:
        if self.sides[axis] < self.summary.periodic_sides:
            return super().side_name(axis)
        return "its longest side"

    @functools.cached_property
    def supercell(self) -> Floats:
        return np.array([np.multiply(self.summary.sides[s], self.copies[s]) for s in self.sides])

    @property
    def cell_steps(self) -> Floats:
        return np.asarray(self.supercell / np.array(self.grid)[:, None], float)

    @property
    def volume(self) -> float:
        return (self._filled_volume or self.summary.volume) * math.prod(self.copies)

    @property
    def _filled_volume(self) -> float | None:
        """The volume of one cell. None for a summary of format 1 whose arrays are not at hand."""
        summary = self.summary
        if summary.filled_volume or summary.periodic_sides == len(summary.sides):
            return summary.filled_volume or summary.volume
        if "filled volume" not in self.surveyed and self.cell.source.is_at_hand:
            self.surveyed["filled volume"] = self.cell.volume_from_arrays()
        return self.surveyed.get("filled volume")

    def volume_warnings(self) -> list[Notice]:
        if self._filled_volume:
            return []
        return [
            Notice(
                "unknown-volume",
                "this result knows only the convex hull of its structure, so whatever is divided "
                "by the area may be too small; name the file of the structure, with "
                + option("structure", "FILE"),
            )
        ]

    @property
    def cell_area(self) -> float:
        if self.summary.periodic_sides < 2:
            return 0.0
        first, second = self.summary.sides[:2]
        return float(abs(np.cross(first, second)[2]))

    @property
    def site_density(self) -> float:
        return self.summary.site_density or super().site_density

    # ---- Row format

    @functools.cached_property
    def rows(self) -> int:
        return self.rows_kept or self._all_rows

    @property
    def _all_rows(self) -> int:
        return self.rows_a_copy * self.copies[self.row_side]

    @property
    def rows_wrap(self) -> bool:
        return self.periodic[-1] and self.rows == self._all_rows

    @functools.cached_property
    def section(self) -> tuple[int, int]:
        neighbouring = math.prod(self.copies) // self.copies[self.row_side]
        return 1, self.summary.columns * self.stacked * neighbouring

    @functools.cached_property
    def row_shape(self) -> tuple[int, int]:
        return len(self.summary.components), self.section[1]

    @property
    def orbitals_in_all(self) -> int:
        return self.summary.orbitals * math.prod(self.copies) * self.rows // self._all_rows

    @functools.cached_property
    def row_reach(self) -> int:
        """The most rows that a bond crosses."""
        reach = self.summary.row_reach
        if self.row_side != self.summary.row_side:
            reach = self.summary.cell_reach[self.row_side]
        return min(reach, self.rows // 2 if self.rows_wrap else self.rows - 1)

    @property
    def repeats_along_rows(self) -> bool:
        return self.copies[self.row_side] > 1

    @property
    def period(self) -> int:
        return self.rows_a_copy if self.copies[self.row_side] >= _CELLS_FOR_SLABS else 1

    def reason_against_slabs(self) -> str | None:
        if 1 < self.copies[self.row_side] < _CELLS_FOR_SLABS:
            return f"spatial blocks need {_CELLS_FOR_SLABS} cells along {self.side_name(-1)}"
        return None

    def _spread(self, name: str, rows: range) -> NDArray[Any]:
        """One of the cell's arrays, with shape (rows, components, columns of one cell, 1, ...)."""
        each = self.rows_a_copy
        wanted = np.arange(rows.start, rows.stop) % each
        first, stop = int(wanted.min(initial=each)), int(wanted.max(initial=0)) + 1
        values = self.cell.source.rows(name, range(first * self.stacked, stop * self.stacked))
        _, components, columns, *rest = values.shape
        stacked = values.reshape(-1, self.stacked, components, columns, *rest).swapaxes(1, 2)
        return stacked.reshape(-1, components, self.stacked * columns, 1, *rest)[wanted - first]

    def _in_every_cell(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values[..., 0], len(self.side_by_side), axis=2)

    def filled(self, rows: range) -> Flags:
        return self._in_every_cell(self._spread("index", rows) >= 0)

    def count_before(self, rows: Indices, component: int) -> Indices:
        counts = self.filled(range(self.rows_a_copy))[:, component].sum(axis=1)
        before = np.r_[0, np.cumsum(counts)]
        copies, rest = np.divmod(rows, self.rows_a_copy)
        return np.asarray(copies * before[-1] + before[rest])

    @property
    def has_listed_energies(self) -> bool:
        return self.summary.has_onsite

    def listed_energies(self, rows: range) -> Floats | float:
        if not self.has_listed_energies:
            return 0.0
        return self._in_every_cell(self._spread("onsite", rows))

    def orbital_numbers(self, rows: range, components: int) -> Indices:
        """For each slot, a number that sorts the orbitals as users see them.

        The cell's own orbitals keep the order in which they were given, and added ones follow.
        """
        own = self.indices(rows)
        shape = len(rows), components - own.shape[1], own.shape[2]
        first = self.orbitals_in_all + rows.start * shape[1] * shape[2]
        return np.hstack([own, first + np.arange(math.prod(shape)).reshape(shape)])

    def indices(self, rows: range) -> Indices:
        """The index of each orbital, in row format. The index of padding means nothing."""
        cells = np.ravel_multi_index(tuple(self.cells_of(rows).T), self.copies).T
        indices = self._spread("index", rows) + cells[:, None, None] * self.summary.orbitals
        return np.asarray(indices.reshape(len(rows), *self.row_shape))

    def cells_of(self, rows: range) -> Indices:
        """The cells that stand in some rows, with shape (rows, cells side by side, sides)."""
        cells = np.tile(self.side_by_side, (len(rows), 1, 1))
        cells[..., self.row_side] = np.arange(rows.start, rows.stop)[:, None] // self.rows_a_copy
        return cells

    def positions(self, rows: range) -> Floats:
        corners = self.cells_of(rows) @ np.array(self.summary.sides)
        if not self.cell.source.is_at_hand:
            within = self._remembered_positions(rows)
        else:
            within = self._spread("position", rows)
        return np.asarray((within + corners[:, None, None]).reshape(len(rows), *self.row_shape, 3))

    def _remembered_positions(self, rows: range) -> Floats:
        """The positions as `_spread` gives them, but NaN for the orbitals that no job has named."""
        components, columns = len(self.summary.components), self.summary.columns
        positions = np.full((len(rows), components, self.stacked * columns, 1, 3), np.nan)
        in_copy = np.arange(rows.start, rows.stop) % self.rows_a_copy
        cell, spots = self.unit_cell, self.cell.spots
        # The padding of a site stands on its first orbital.
        by_site = [spots[orbital] for orbital in sorted(spots, reverse=True)]
        places = [(spot, cell.site_orbitals[cell.sites[spot.component]]) for spot in by_site]
        for spot, members in [*places, *((spot, [spot.component]) for spot in by_site)]:
            row, layer = divmod(spot.row, self.stacked)
            column = layer * columns + spot.column
            positions[np.flatnonzero(in_copy == row)[:, None], members, column, 0] = spot.position
        return positions

    def positions_at(self, cell_slots: NDArray[Any]) -> Floats:
        """The positions of some slots of the first cell. Only the rows that hold them are read."""
        size = len(self.summary.components) * self.summary.columns
        row, slot = np.divmod(cell_slots, size)
        is_needed = np.bincount(row, minlength=self.summary.rows) > 0
        runs = np.flatnonzero(np.diff(is_needed, prepend=False, append=False)).reshape(-1, 2)
        parts = [self.cell.source.rows("position", range(*run)).reshape(-1, 3) for run in runs]
        positions = np.concatenate([np.empty((0, 3)), *parts])
        return positions.take((np.cumsum(is_needed) - 1)[row] * size + slot, axis=0)

    def row_and_slot(self, cell_slots: NDArray[Any]) -> tuple[Indices, Indices]:
        """The row within a copy of each of the cell's slots, and its slot in that row.

        The slot is that of the first of the cells side by side. Both arrays are columns.
        """
        columns = self.summary.columns
        row, slot = np.divmod(cell_slots[:, None], len(self.summary.components) * columns)
        row, slot = row.astype(np.int64), slot.astype(np.int64)
        if self.stacked > 1:
            component, column = np.divmod(slot, columns)
            slot = (component * self.stacked + row) * columns + column
            row = np.zeros_like(row)
        return row, slot * len(self.side_by_side)

    def lines(self, rows: range) -> SiteLines:
        """The positions in some rows, with each orbital as a line of its own."""
        return SiteLines(self.positions(rows).reshape(-1, 3), 1.0, 1)

    def plane_wave(self, k: Floats, rows: range, component: int) -> NDArray[np.complex128]:
        return np.asarray(np.exp(1j * (self.positions(rows)[:, component] @ k)))

    def rows_meeting(self, low: Floats, high: Floats) -> range:
        return range(self.rows)

    def typical_rows(self, most_slots: int) -> list[range]:
        """All rows, or single ones that are spread evenly and hold about `most_slots` slots."""
        count = max(most_slots // math.prod(self.row_shape), _FEWEST_TYPICAL_ROWS)
        if count >= self.rows:
            return list(self.row_chunks())
        # Steps of the golden ratio never fall into step with the cells.
        chosen = np.unique((np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * self.rows).astype(int))
        return [range(row, row + 1) for row in chosen.tolist()]

    def typical_positions(self, most: int) -> Floats:
        points = np.vstack(
            [self.positions(one)[self.filled(one)] for one in self.typical_rows(most)]
        )
        if len(points) <= most:
            return points
        return points.take((generator.uniform(np.uint64(0), 0, most) * len(points)).astype(int), 0)

    def cells_counted(self, site_counts: Floats) -> float:
        """The factor on orbitals / components that gives the cells which a plane wave covers.

        The usual count of one name is a mean over orbitals, which a few dopants cannot move.
        """
        return float(site_counts @ site_counts / (site_counts.mean() * site_counts.sum()))

    def require_lattice(self, key: str, value: object, why: str) -> None:
        raise Refusal(key, value, why)

    # ---- What landscapes ask

    @property
    def corners(self) -> Floats:
        in_cell = np.array(list(itertools.product(*zip(*self.summary.corners, strict=True))))
        cells = np.array(list(itertools.product(*((0, copies - 1) for copies in self.copies))))
        return np.reshape((cells @ np.array(self.summary.sides))[:, None] + in_cell, (-1, 3))

    def rows_within(self, distance: float) -> int:
        cells_a_nm = np.linalg.norm(np.linalg.pinv(self.summary.sides)[:, self.row_side])
        spread = self.summary.row_spreads[self.row_side]
        return math.ceil(distance * float(cells_a_nm) * self.rows_a_copy + spread)

    def from_array(self, array: NDArray[Any], rows: range) -> NDArray[Any]:
        wanted = (self.summary.orbitals * math.prod(self.copies),)
        if array.shape != wanted:
            raise ValueError(f"has the shape {array.shape}; give one of {wanted} for the orbitals")
        return np.asarray(array.take(self.indices(rows), mode="clip"))

    # ---- Places

    def slots(self, place: Place) -> list[Slot]:
        """The orbitals at [index] or [*cell, index in the cell].

        A last item "site" stands for all orbitals of that orbital's site.
        """
        is_whole_site = bool(place) and str(place[-1]).strip().lower() == _WHOLE_SITE
        number, orbital = self._cell_and_orbital(place[:-1] if is_whole_site else place)
        spots = self.cell.site_of(orbital) if is_whole_site else [self.cell.spot_of(orbital)]
        cell = np.unravel_index(number, self.copies)
        return [self._slot_at(spot, cell) for spot in spots]

    def slots_at(self, key: str, places: tuple[Place, ...]) -> list[Slot]:
        """The orbitals at the places that a job's `key` names. A file is read once for all."""
        orbitals = []
        for place in places:
            with contextlib.suppress(ValueError):  # it is refused below
                numbers = place[:-1] if place and isinstance(place[-1], str) else place
                orbitals.append(self._cell_and_orbital(numbers)[1])
        with contextlib.suppress(ValueError):
            self.cell.look_up(orbitals)
        return super().slots_at(key, places)

    def _cell_and_orbital(self, place: Place) -> tuple[int, int]:
        numbers = [number for number in place if isinstance(number, int)]
        if len(numbers) != len(place) or len(place) not in (1, len(self.cells) + 1):
            in_cell = ", or a cell's coordinates and an index in it" if self.cells else ""
            raise ValueError(
                f'must be an orbital\'s index{in_cell}, and then "site" for its whole site'
            )
        sizes = [self.orbitals_in_all] if len(place) == 1 else [*self.cells, self.summary.orbitals]
        if not all(0 <= number < size for number, size in zip(numbers, sizes, strict=True)):
            last = [size - 1 for size in sizes]
            raise ValueError(f"is outside the structure, whose places run from 0 to {last}")
        return divmod(int(np.ravel_multi_index(numbers, sizes)), self.summary.orbitals)

    def _slot_at(self, spot: Spot, cell: Sequence[Any]) -> Slot:
        row, layer = divmod(spot.row, self.stacked)
        column = (layer * self.summary.columns + spot.column) * len(self.side_by_side)
        row += cell[self.row_side] * self.rows_a_copy
        return int(row), spot.component, int(column + self.place_in_row(cell))

    def places_at(self, coordinates: tuple[int, ...]) -> list[Place]:
        return [coordinates]

    def name_of(self, slot: Slot) -> str:
        return self.names_of([slot])[0]

    def names_of(self, slots: Sequence[Slot]) -> list[str]:
        """Each orbital's index, and its name if there are several."""
        row, component, column = np.reshape(slots, (-1, 3)).T
        place, neighbouring = np.divmod(column, len(self.side_by_side))
        layer, cell_column = np.divmod(place, self.summary.columns)
        cell_row = row % self.rows_a_copy * self.stacked + layer
        in_cell = zip(cell_row.tolist(), component.tolist(), cell_column.tolist(), strict=True)
        cells = self.side_by_side[neighbouring]
        cells[:, self.row_side] = row // self.rows_a_copy
        first = np.ravel_multi_index(tuple(cells.T), self.copies) * self.summary.orbitals
        indices = (first + self.cell.orbitals_at(list(in_cell))).tolist()
        if len(self.summary.components) == 1:
            return list(map(str, indices))
        names = (self.summary.components[number][0] for number in component)
        return [f"{index} {name}" for index, name in zip(indices, names, strict=True)]
