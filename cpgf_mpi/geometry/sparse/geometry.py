"""The bonds of a repeated cell, and what else a job asks of its Hamiltonian.

Nothing is stored for a copy: the bonds of any rows are made from the cell's when they are wanted.
"""

import functools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Bond
from cpgf_mpi.geometry.sparse.file import save_cell
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.lattices.lattice import Lattice, Orbital

_BONDS_AT_ONCE = 1 << 19


class Links(NamedTuple):
    """The bonds that start in some rows. Each is <start| H |end> = value, in eV."""

    start: Indices
    """Slots, counted from the first of these rows."""
    row_step: Indices
    """From the start's row to the end's, by the shorter way round."""
    end: Indices
    """Slots, counted within their own row."""
    value: NDArray[Any]
    vector: Floats
    """From start to end in nm, with shape (3, bonds). Empty unless it was asked for."""
    crossings: Indices
    """How often each crosses the seam of each axis, with shape (axes, bonds). Likewise."""


class _Span(NamedTuple):
    """Some of the cell's rows, in one of its copies along the rows."""

    copy: int
    cell_rows: range
    rows: range


class SparseGrid(Tiling):
    """What `Structure` and the large presets share."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an HDF5 file, which a job file names as [model] structure = "sample.h5".

        Keys such as `cells` are stored too, and the job may replace them.

        Example:
            structure.save("sample.h5")
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a structure is saved to a path, not a {type(path).__name__}")
        shared = set(SparseGrid.model_fields)
        keys = self.model_dump(mode="json", include=shared, exclude_defaults=True)
        save_cell(self.cell, keys, Path(path))

    # ---- Bonds

    def pieces(self, rows: range) -> Iterator[range]:
        """`rows` in pieces whose `links` are small."""
        in_a_row = self.summary.bonds * math.prod(self._copies) / self._all_rows
        size = max(int(_BONDS_AT_ONCE / max(in_a_row, math.prod(self.row_shape))), 1)
        return (rows[at : at + size] for at in range(0, len(rows), size))

    def first_alike(self, rows: Indices) -> Indices:
        """For each row, the first whose bonds are the same, with their ends counted from itself."""
        if self.field:
            return rows
        edge = 0 if self.rows_wrap else self.row_reach
        is_inner = (edge <= rows) & (rows < self.rows - edge)
        return np.where(is_inner, edge + (rows - edge) % self._rows_a_copy, rows)

    @property
    def unlike_rows(self) -> int:
        """At most so many rows differ in their bonds."""
        if self.field:
            return self.rows
        return min(self._rows_a_copy + (0 if self.rows_wrap else 2 * self.row_reach), self.rows)

    def _spans(self, rows: range) -> Iterator[_Span]:
        each = self._rows_a_copy
        for copy in range(rows.start // each, -(-rows.stop // each)):
            first, stop = max(rows.start - copy * each, 0), min(rows.stop - copy * each, each)
            cell_rows = range(first * self._stacked, stop * self._stacked)
            yield _Span(copy, cell_rows, range(copy * each + first, copy * each + stop))

    def links(self, rows: range, with_geometry: bool) -> Links:
        """Those that start in some rows, without a field."""
        parts = [self._links_of(span, rows.start, with_geometry) for span in self._spans(rows)]
        if len(parts) == 1:
            return parts[0]
        return Links(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def _links_of(self, span: _Span, first_row: int, with_geometry: bool) -> Links:
        """The arrays here have the shape (bonds of the cell, cells abreast), or broadcast to it."""
        read = functools.partial(self.cell.source.rows, rows=span.cell_rows)
        starts, ends, shifts, values = map(read, ("start", "end", "shift", "value"))
        start_row, start = self._row_and_slot(starts)
        end_row, end = self._row_and_slot(ends)
        cells = self._cells_of(span.rows[:1])[0]
        steps = [*shifts.T[:, :, None].astype(np.int64), *[np.zeros((len(starts), 1), int)] * 3]
        reached = [cells[:, side] + steps[side] for side in range(len(self._copies))]

        row = start_row + span.copy * self._rows_a_copy
        row_step = end_row - start_row + steps[self._row_side] * self._rows_a_copy
        is_kept = np.ones((len(starts), len(cells)), bool)
        if not self.rows_wrap:
            is_kept &= (row + row_step >= 0) & (row + row_step < self.rows)
        elif np.abs(row_step).max(initial=0) > self.row_reach:
            row_step = (row_step + self.rows // 2) % self.rows - self.rows // 2
        for side, is_periodic in zip(self.sides[:-1], self.periodic, strict=False):
            if not is_periodic:
                is_kept &= reached[side] // self._copies[side] == 0
        kept = slice(None) if is_kept.all() else is_kept.ravel()

        def flat(array: NDArray[Any]) -> NDArray[Any]:
            return np.broadcast_to(array, is_kept.shape).reshape(-1)[kept]

        vector, crossings = np.empty((3, 0)), np.empty((len(self.sides), 0), np.int64)
        if with_geometry:
            vector = np.array([flat(part) for part in self._vectors(starts, ends, shifts)])
            crossings = np.array([flat(reached[side] // self._copies[side]) for side in self.sides])
        start += (row - first_row) * math.prod(self.row_shape)
        return Links(
            flat(start + np.arange(len(cells))),
            flat(row_step),
            flat(end + self._place_abreast(reached)),
            flat(values[:, None]),
            vector,
            crossings,
        )

    def _row_and_slot(self, cell_slots: NDArray[Any]) -> tuple[Indices, Indices]:
        """The row within a copy, and the slot in it for the first cell; each as a column."""
        columns = self.summary.columns
        row, slot = np.divmod(cell_slots[:, None], len(self.summary.components) * columns)
        row, slot = row.astype(np.int64), slot.astype(np.int64)
        if self._stacked > 1:
            component, column = np.divmod(slot, columns)
            slot = (component * self._stacked + row) * columns + column
            row = np.zeros_like(row)
        return row, slot * len(self._abreast)

    def _vectors(self, starts: NDArray[Any], ends: NDArray[Any], shifts: NDArray[Any]) -> Floats:
        """With shape (3, bonds, 1)."""
        box = np.array(self.summary.sides)[: shifts.shape[1]]
        vectors = self._positions_at(ends) - self._positions_at(starts) + shifts @ box
        return np.asarray(vectors.T[:, :, None])

    def _positions_at(self, cell_slots: NDArray[Any]) -> Floats:
        """Only the rows that hold these slots are read."""
        size = len(self.summary.components) * self.summary.columns
        row, slot = np.divmod(cell_slots, size)
        is_needed = np.bincount(row, minlength=self.summary.rows) > 0
        runs = np.flatnonzero(np.diff(is_needed, prepend=False, append=False)).reshape(-1, 2)
        parts = [self.cell.source.rows("position", range(*run)).reshape(-1, 3) for run in runs]
        positions = np.concatenate([np.empty((0, 3)), *parts])
        return positions.take((np.cumsum(is_needed) - 1)[row] * size + slot, axis=0)

    @functools.cached_property
    def bonds(self) -> tuple[tuple[Bond, ...], ...]:
        """No real ones, but one that goes as far as any along each of x, y and z, and in rows."""
        shift = (0,) * (len(self.sides) - 1) + (self.row_reach,)
        vectors = np.diag(self.summary.bond_extents).tolist()
        return (tuple(Bond(0, 0, shift, 0.0, (x, y, z)) for x, y, z in vectors),)

    def nearest_image(self, shift: tuple[int, ...]) -> tuple[int, int, int]:
        return 0, 0, shift[-1]

    def obstacle_to_strips(self) -> str | None:
        start, end, length = self.summary.furthest_bond
        if not length:
            return None
        return (
            f"The bond from orbital {start} to orbital {end} is {length:.3g} nm long, and a strip "
            "cannot be thinner than that; if it closes a periodic side, give the structure its "
            "vectors, and else drop such bonds or take a larger structure"
        )

    def doubts(self) -> list[str]:
        if not self.summary.stray_bond:
            return super().doubts()
        start, end, length = self.summary.stray_bond
        return [
            *super().doubts(),
            f"model: the bond from orbital {start} to orbital {end} is {length:.3g} nm long, and "
            "spans most of an open side; if it closes a periodic side, give that side in vectors, "
            "or velocities and fields will be wrong",
        ]

    # ---- What H is like

    @functools.cached_property
    def unit_cell(self) -> Lattice:
        """It has the components and their sites, and neither energies nor hoppings."""
        orbitals = tuple(
            Orbital.model_construct(name=name, position=(0.0,), site=site)
            for name, site in self.summary.components
        )
        return Lattice.model_construct(
            vectors=self.summary.sides,
            spin_degeneracy=self.summary.spin_degeneracy,
            orbitals=orbitals,
        )

    @property
    def has_complex_hoppings(self) -> bool:
        return self.summary.is_complex

    @property
    def hopping_norm(self) -> float:
        return self.summary.hopping_norm

    def clean_edges(self, any_phases: bool) -> tuple[float, float]:
        return self.summary.edges_for_any_phases if any_phases else self.summary.edges

    @property
    def speed_limits(self) -> list[float]:
        """Those of the fast waves along each axis, in steps of `grid` × eV."""
        speeds = self.summary.usual_speeds or self.summary.speeds
        return [
            speeds[side] * steps / self._copies[side]
            for side, steps in zip(self.sides, self.grid, strict=True)
        ]

    def check_disorder(self, disorder: Sequence[Any]) -> None:
        for entry in disorder:
            if entry.changes_bonds or entry.added_level:
                why = (
                    "changes bonds or adds orbitals, and a structure takes only disorder that "
                    "removes sites or changes their energies; put that into its hamiltonian"
                )
                raise Refusal("disorder.kind", entry.kind, why)
            if entry.is_listed and entry.positions is None:
                why = "needs a lattice's equal sublattices; remove it, or list positions"
                raise Refusal("disorder.balanced", True, why)

    def shrunk(self, orbitals: float, rows: int) -> Self:
        """Its first rows."""
        piece = self.unchecked()
        wanted = math.ceil(orbitals * self.rows / self.orbitals_in_all)
        piece._rows_kept = min(max(wanted, 2 * self.row_reach + 1), max(rows, 1), self.rows)
        return piece
