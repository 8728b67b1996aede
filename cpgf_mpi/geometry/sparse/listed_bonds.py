"""The bonds of a structure's cell, repeated over the cells that stand side by side in some rows.

Nothing is stored for a copy: the bonds of any rows are made from the cell's when they are wanted.
"""

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.bonds import Bonds, Element, Ends
from cpgf_mpi.geometry.sparse.given import MAX_SHIFT
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.profiles.boxes import rounded


class ListedBonds(Bonds):
    """Some rows' bonds of a structure, each listed in both directions.

    The arrays are flat, and lack the bonds that leave the sample. Before they are flattened they
    have the shape (bonds of the cell, cells side by side), or broadcast to it.
    """

    has_conjugates = True
    group = "listed"

    def __init__(self, tiling: Tiling, rows: range, in_cell: Hoppings) -> None:
        """`rows` lie in one copy of the cell, and `in_cell` joins slots of the cell."""
        self.rows = rows
        self._tiling = tiling
        self._in_cell = in_cell
        self._cells: list[Indices] = list(tiling.cells_of(rows[:1])[0].T)
        """The cell of the start, along each side."""
        self._wide_shape = (len(in_cell), len(tiling.side_by_side))
        is_kept = np.ones(self._wide_shape, bool)
        if not tiling.rows_wrap:
            row, _, row_step, _ = self._places
            is_kept &= (row + row_step >= 0) & (row + row_step < tiling.rows)
        for side, is_periodic in zip(tiling.sides[:-1], tiling.periodic, strict=False):
            if not is_periodic:
                is_kept &= self._reached[side] // tiling.copies[side] == 0
        self.shape = (int(is_kept.sum()),)
        self._kept = slice(None) if self.shape[0] == is_kept.size else is_kept.ravel()

    def _flat(self, array: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(array, self._wide_shape).reshape(-1)[self._kept]

    @functools.cached_property
    def _shifts(self) -> list[Indices]:
        """The cells that each bond crosses, along each side."""
        own = self._in_cell.cell.T[:, :, None].astype(np.int64)
        none = np.zeros((len(self._in_cell), 1), np.int64)
        return [*own, none, none, none][: len(self._cells)]

    @functools.cached_property
    def _reached(self) -> list[Indices]:
        """The cell of the end along each side, before it is wrapped."""
        return [cell + shift for cell, shift in zip(self._cells, self._shifts, strict=True)]

    @functools.cached_property
    def _places(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The first four of `ends`, with the slots of the first cell."""
        tiling = self._tiling
        start_row, start = tiling.row_and_slot(self._in_cell.start)
        end_row, end = tiling.row_and_slot(self._in_cell.end)
        row_step = end_row - start_row + self._shifts[tiling.row_side] * tiling.rows_a_copy
        half = tiling.rows // 2
        if tiling.rows_wrap and np.abs(row_step).max(initial=0) > half:
            row_step = (row_step + half) % tiling.rows - half
        return (
            start_row + self.rows.start // tiling.rows_a_copy * tiling.rows_a_copy,
            start,
            row_step,
            end,
        )

    @functools.cached_property
    def ends(self) -> Ends:
        row, start, row_step, end = self._places
        start_slot = start + np.arange(self._wide_shape[1])
        end_slot = end + self._tiling.place_in_row(self._reached)
        arrays = [self._flat(array) for array in (row, start_slot, row_step, end_slot)]
        return Ends._make([*arrays, np.ones((), bool)])

    @property
    def value(self) -> NDArray[Any]:
        return self._flat(self._in_cell.value[:, None])

    @property
    def is_real(self) -> Flags:
        return np.ones(self.shape, bool)

    # ---- Positions

    @property
    def starts(self) -> Floats:
        positions, ends = self._tiling.positions(self.rows), self.ends
        by_slot = positions.reshape(len(self.rows), -1, 3)
        return np.asarray(by_slot[ends.start_row - self.rows.start, ends.start_slot])

    @functools.cached_property
    def _starts_in_cell(self) -> Floats:
        return self._tiling.positions_at(self._in_cell.start)

    @functools.cached_property
    def _vector_in_cell(self) -> Floats:
        tiling, bonds = self._tiling, self._in_cell
        box = np.array(tiling.summary.sides)[: bonds.axes]
        return np.asarray(tiling.positions_at(bonds.end) - self._starts_in_cell + bonds.cell @ box)

    @functools.cached_property
    def vector(self) -> Floats:
        return np.array([self._flat(part) for part in self._vector_in_cell.T[:, :, None]]).T

    @functools.cached_property
    def crossings(self) -> Indices:
        sides, copies = self._tiling.sides, self._tiling.copies
        return np.array([self._flat(self._reached[side] // copies[side]) for side in sides]).T

    @functools.cached_property
    def points(self) -> list[Floats]:
        return rounded(self._in_sample(self._starts_in_cell + self._vector_in_cell / 2))

    def _in_sample(self, in_cell: Floats) -> list[Floats]:
        """The x, y and z of a point for each of the cell's bonds, in the cell of every start."""
        coordinates = []
        for within, steps in zip(in_cell.T, np.transpose(self._tiling.summary.sides), strict=True):
            corners = sum(cell * step for cell, step in zip(self._cells, steps, strict=True))
            coordinates.append(self._flat(within[:, None] + corners))
        return coordinates

    # ---- Sites

    def _components(self, slots: NDArray[Any]) -> Indices:
        summary = self._tiling.summary
        return np.asarray(slots // summary.columns % len(summary.components), np.int64)

    def _sites(self, slots: NDArray[Any]) -> Indices:
        """The slot in the cell of the site to which each of these slots belongs."""
        components = self._components(slots)
        to_first = np.array(self._tiling.first_of_site)[components] - components
        return np.asarray(slots + to_first * self._tiling.summary.columns, np.int64)

    @functools.cached_property
    def _orientation(self) -> Indices:
        """The direction of each of the cell's bonds.

        It is 1 for a bond to a later cell or site, -1 to an earlier one, and 0 within a site.
        """
        bonds = self._in_cell
        steps = np.column_stack([bonds.cell, self._sites(bonds.end) - self._sites(bonds.start)])
        return np.asarray(np.sign(steps[np.arange(len(steps)), np.argmax(steps != 0, axis=1)]))

    def touching(self, components: Collection[int]) -> Flags:
        is_chosen = np.isin(range(self._tiling.component_count), list(components))
        starts, ends = self._components(self._in_cell.start), self._components(self._in_cell.end)
        return self._flat(
            ((is_chosen[starts] | is_chosen[ends]) & (self._orientation != 0))[:, None]
        )

    def joining(self, elements: Sequence[Element]) -> "ListedBonds":
        """The bonds between sites that lead from an element's start to its end, with its value."""
        values = np.zeros((self._tiling.component_count,) * 2, complex)
        for element in elements:
            values[element.start, element.end] = element.value
        bonds = self._in_cell
        value = values[self._components(bonds.start), self._components(bonds.end)]
        chosen = replace(bonds, value=value).where((value != 0) & (self._orientation != 0))
        return ListedBonds(self._tiling, self.rows, chosen)

    @property
    def labels(self) -> tuple[str, ...]:
        return ("bonds",)

    def uniform(self, key: np.uint64) -> Floats:
        """A random number from 0 to 1 for each pair of sites.

        A pair is identified by its first site in the sample, and by the way to its second.
        """
        summary, bonds = self._tiling.summary, self._in_cell
        cell_slots = summary.rows * len(summary.components) * summary.columns
        cell = np.ravel_multi_index(tuple(self._cells), self._tiling.copies)
        first = cell * cell_slots + self._sites(bonds.start)[:, None]
        way = self._sites(bonds.end)[:, None]
        for shift in self._shifts:
            way = way * (2 * MAX_SHIFT + 1) + shift + MAX_SHIFT
        return generator.uniform_at_pairs(key, self._flat(first).copy(), self._flat(way).copy())

    @functools.cached_property
    def forward(self) -> Bonds:
        return _TurnedBonds(self)

    @property
    def direction(self) -> Indices:
        return self._flat(np.where(self._orientation < 0, -1, 1)[:, None])


class _TurnedBonds(ListedBonds):
    """The bonds of `ListedBonds.forward`.

    A bond and its conjugate become the same numbers, to the last bit.
    """

    def __init__(self, bonds: ListedBonds) -> None:
        self.rows, self.shape = bonds.rows, bonds.shape
        self._tiling, self._wide_shape, self._kept = bonds._tiling, bonds._wide_shape, bonds._kept
        self._unturned = bonds
        own, is_turned = bonds._in_cell, bonds._orientation < 0
        self._in_cell = Hoppings(
            own.size,
            start=np.where(is_turned, own.end, own.start),
            end=np.where(is_turned, own.start, own.end),
            cell=np.where(is_turned[:, None], -own.cell, own.cell),
            value=np.where(is_turned, own.value.conj(), own.value),
        )
        sides = zip(bonds._cells, bonds._reached, self._tiling.copies, strict=True)
        self._cells = [
            np.where(is_turned[:, None], reached % copies, cell) for cell, reached, copies in sides
        ]

    @functools.cached_property
    def ends(self) -> Ends:
        """The places of the bonds before they were turned."""
        return self._unturned.ends

    @property
    def starts(self) -> Floats:
        return np.transpose(self._in_sample(self._starts_in_cell))
