"""What every model has: a grid of cells with orbitals and bonds, laid out in rows."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, StrictStr

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.schema import AnyCase, Refusal, Table, Whole, listed
from cpgf_mpi.lattices.lattice import Lattice

if TYPE_CHECKING:
    from cpgf_mpi.geometry.landscape import Landscape

Boundary = Annotated[Literal["periodic", "open"], AnyCase]
Place = Annotated[
    tuple[Annotated[StrictStr | Whole, Field(union_mode="left_to_right")], ...],
    BeforeValidator(listed),
]
"""A site as a job names it.

That is its coordinates, and in a cell of several sites, a site's name, an orbital's, or both.
"""
Slot = tuple[int, int, int]
"""(row, component, column) in row format."""


@dataclass(frozen=True)
class Bond:
    """<start, cell| H |end, cell + shift> = value, and its conjugate.

    `vector` runs from start to end, in nm.
    """

    start: int
    end: int
    shift: tuple[int, ...]
    value: complex
    vector: tuple[float, float, float]

    def reversed(self) -> "Bond":
        """The same bond, from its end to its start."""
        x, y, z = self.vector
        shift = tuple(-step for step in self.shift)
        return Bond(self.end, self.start, shift, self.value.conjugate(), (-x, -y, -z))


class Grid(Table, ABC):
    """Rows run across the last axis.

    A row's columns run along the first axis, then the second of three.

    A chain is folded so that it has columns too: cell n stands at row n % rows of column n // rows.
    """

    size_key: ClassVar[str] = "cells"
    """The key that sets its size."""
    is_stencil: ClassVar[bool] = True
    """Whether its `bonds`, the same in every cell, are all that it has."""
    components_are_sublattices: ClassVar[bool] = False
    """Whether it has two components, and every bond joins one to the other."""

    @property
    @abstractmethod
    def grid(self) -> tuple[int, ...]:
        """The cells along each axis."""

    @property
    @abstractmethod
    def periodic(self) -> tuple[bool, ...]: ...

    @property
    @abstractmethod
    def unit_cell(self) -> Lattice:
        """The clean, infinite lattice. Its orbitals are the components, in order."""

    @property
    @abstractmethod
    def bonds(self) -> tuple[tuple[Bond, ...], ...]:
        """Those that start in row r are `bonds[r % len(bonds)]`."""

    @property
    @abstractmethod
    def supercell(self) -> Floats:
        """The vectors of the whole lattice, with shape (axes, 3), in nm."""

    @property
    @abstractmethod
    def cell_steps(self) -> Floats:
        """How far an orbital moves for each cell along each axis, between rows of one kind.

        The shape is (axes, 3), in nm.
        """

    @abstractmethod
    def positions(self, rows: range) -> Floats:
        """In nm, in row format with a last axis of 3."""

    def coordinates(self, rows: range, components: Sequence[int] | None = None) -> list[Floats]:
        """The x, y and z of all components or of some, as arrays that broadcast to row format."""
        return list(np.moveaxis(self.positions(rows)[:, components or np.s_[:]], -1, 0))

    @property
    def origins(self) -> Floats:
        """An orbital is at origins[kind of its row, component] + cell @ `cell_steps`."""
        return self.unit_cell.offsets[None]

    @property
    @abstractmethod
    def corners(self) -> Floats:
        """Points whose convex hull holds every orbital, with shape (points, 3)."""

    @property
    def extent_in_words(self) -> str:
        ends = zip("xyz", self.corners.min(axis=0), self.corners.max(axis=0), strict=True)
        spans = [f"{name} = {low:.4g} to {high:.4g}" for name, low, high in ends if low < high]
        return f"{' and '.join(spans) or 'one point'}, in nm"

    @abstractmethod
    def rows_within(self, distance: float) -> int:
        """At most how many rows lie between two orbitals that are so many nm apart."""

    def rows_near(self, rows: range, margin: int) -> list[range]:
        """The lattice's rows that are within so many of `rows`, each of them once."""
        start, stop = rows.start - margin, rows.stop + margin
        parts = [range(max(start, 0), min(stop, self.rows))]
        if self.rows_wrap and stop - start >= self.rows:
            return [range(self.rows)]
        if self.rows_wrap:
            parts += [range(start + self.rows, self.rows), range(stop - self.rows)]
        return [part for part in parts if part]

    @functools.cached_property
    def periodic_widths(self) -> dict[int, float]:
        """For each periodic axis, the distance in nm between the two faces that it joins."""
        widths = 1 / np.linalg.norm(np.linalg.pinv(self.supercell), axis=0)
        return {axis: float(width) for axis, width in enumerate(widths) if self.periodic[axis]}

    def images_within(self, distance: float) -> Floats:
        """The steps from a point to itself and to its periodic images so near, and to some more."""
        most = np.zeros(len(self.grid), int)
        for axis, width in self.periodic_widths.items():
            most[axis] = distance // width
        turns = np.indices(2 * most + 1).reshape(len(most), -1).T - most
        return np.asarray(turns @ self.supercell, float)

    def position_of(self, slot: Slot) -> Floats:
        row, component, column = slot
        return np.array(self.positions(range(row, row + 1))[0, component, column])

    @abstractmethod
    def from_array(self, array: NDArray[Any], rows: range) -> NDArray[Any]:
        """A user's value for every orbital, in row format.

        Raises `ValueError` with the reason if the array does not fit.
        """

    def relative(self, place: Place, kind: int) -> list[tuple[int, tuple[int, ...]]]:
        """The components that a pattern means by `place`, each with the shift to its cell.

        The pattern starts at `anchor`, in a row of this kind. Raises `ValueError` as `slots` does.
        """
        raise ValueError("needs a lattice of repeated cells")

    @property
    def anchor(self) -> int:
        """The component that stands for its cell."""
        return 0

    def require_geometry(self, key: str) -> None:
        if not self.unit_cell.has_geometry:
            why = (
                "needs the lattice's vectors and positions; for Wannier90, add the .win and "
                "_centres.xyz files of a run without translate_home_cell, or its _tb.dat"
            )
            raise Refusal(key, None, why)

    @functools.cached_property
    def findings(self) -> dict[Any, Any]:
        """What has been worked out about landscapes on this model, since that can take a while."""
        return {}

    @functools.cached_property
    def surveyed(self) -> dict[str, Any]:
        """What only a visit to its sites can tell, as JSON data by name. A result keeps it."""
        return {}

    @property
    def scanned_ranges(self) -> dict[str, tuple[float, float]]:
        """Those of formulas that were read at every orbital. A model may store them."""
        ranges: dict[str, tuple[float, float]] = self.findings.setdefault("scanned", {})
        return ranges

    @abstractmethod
    def slots(self, place: Place) -> list[Slot]:
        """The orbitals that a job means by `place`.

        Raises `ValueError` with the reason if there are none.
        """

    def slots_at(self, key: str, places: tuple[Place, ...]) -> list[Slot]:
        """The orbitals at the places that a job's `key` names."""
        slots = []
        for place in places:
            try:
                slots += self.slots(place)
            except ValueError as error:
                raise Refusal(key, place, str(error)) from None
        return slots

    def places_at(self, coordinates: tuple[int, ...]) -> list[Place]:
        """Every site that has these coordinates."""
        return [(*coordinates, site) for site in dict.fromkeys(self.unit_cell.sites)]

    def side_of(self, axis: int) -> int:
        """The place of an axis in the job's lists, such as `cells`."""
        return axis

    def side_name(self, axis: int) -> str:
        """For messages."""
        return f"side {self.side_of(axis) + 1}"

    @abstractmethod
    def name_of(self, slot: Slot) -> str:
        """The place of an orbital, in words."""

    def names_of(self, slots: Sequence[Slot]) -> list[str]:
        return [self.name_of(slot) for slot in slots]

    @abstractmethod
    def shrunk(self, orbitals: float, rows: int) -> Self:
        """The same material in about `orbitals` orbitals and at most `rows` rows, for timing.

        Not validated.
        """

    @property
    @abstractmethod
    def field(self) -> float:
        """The magnetic field along z, in T."""

    @property
    def field_key(self) -> tuple[str, float]:
        """The key that asks for the field, and its value."""
        return "magnetic_field", self.field

    @property
    def field_splits_spins(self) -> bool:
        """Whether the field has a Zeeman term, beside its phases."""
        return False

    @property
    def twisted_axes(self) -> list[int]:
        """Those along which a wave gains a phase on its way round."""
        return []

    @property
    def has_random_twist(self) -> bool:
        return False

    def twist_in(self, seed: int, realisation: int) -> Floats:
        """That phase along each axis, in turns."""
        return np.zeros(len(self.grid))

    def notes(self) -> list[str]:
        """Choices that were made for the user."""
        return []

    @property
    def has_complex_hoppings(self) -> bool:
        return any(bond.value.imag for bond in self.bonds[0])

    @property
    def hopping_norm(self) -> float:
        """A bound on the norm of the hoppings whatever their phases, in eV."""
        return self.unit_cell.elements.hopping_norm

    def clean_edges(self, any_phases: bool) -> tuple[float, float]:
        """Bounds on the spectrum without disorder, in eV; if asked, for any phases on the bonds."""
        elements = self.unit_cell.elements
        low, high = elements.edges_for_any_phases
        if self.unit_cell.hoppings and not any_phases:
            lowest, highest = elements.band_edges
            low, high = max(low, lowest), min(high, highest)
        return low, high

    def check_disorder(self, disorder: Sequence[Any]) -> None:
        """Refuse entries that this kind of model cannot take."""

    def doubts(self) -> list[str]:
        """Warnings that it may not be what was meant."""
        return []

    def obstacle_to_strips(self) -> str | None:
        """What keeps its strips thick, if that is anything but its size."""
        return None

    def obstacle_to_slabs(self) -> str | None:
        """Why groups of its rows are not alike, if they are not."""
        return None

    @property
    def repeats_along_rows(self) -> bool:
        """False if the clean model may itself vary from its first row to its last."""
        return True

    @property
    def period(self) -> int:
        """The rows that a slab has a whole multiple of."""
        return len(self.bonds)

    @property
    def fold(self) -> int:
        """The columns that a chain is folded into."""
        return 1

    @functools.cached_property
    def rows(self) -> int:
        return self.grid[-1] // self.fold

    @functools.cached_property
    def section(self) -> tuple[int, int]:
        """A row's columns as (layers, columns in a layer)."""
        return math.prod(self.grid[1:-1]), self.grid[0] if len(self.grid) > 1 else self.fold

    @functools.cached_property
    def row_shape(self) -> tuple[int, int]:
        """(orbitals in a cell, columns)"""
        return len(self.unit_cell.orbitals), math.prod(self.section)

    @property
    def rows_wrap(self) -> bool:
        """Whether the last row touches the first."""
        return self.periodic[-1] or self.fold > 1

    @property
    def orbitals_in_all(self) -> int:
        """Before a shape or vacancies are cut."""
        return self.rows * math.prod(self.row_shape)

    @property
    def region(self) -> "Landscape | None":
        """The shape that is cut out of it, if any."""
        return None

    @property
    def orbitals_inside(self) -> int:
        """Those in its shape, before vacancies are cut."""
        return self.orbitals_in_all

    @property
    def is_counted(self) -> bool:
        """False while `orbitals_inside` is an estimate, which a run replaces before it starts."""
        return True

    def wraps(self, axis: int) -> bool:
        """Whether a side is periodic, and no gap that bonds cannot span runs right across it."""
        return self.periodic[axis]

    @property
    def spin_degeneracy(self) -> int:
        return self.unit_cell.spin_degeneracy

    @property
    def volume(self) -> float:
        """The length, area or volume, in powers of nm."""
        return math.sqrt(np.linalg.det(self.supercell @ self.supercell.T))

    def doubts_about_volume(self) -> list[str]:
        return []

    @property
    def site_density(self) -> float:
        """The sites in a unit of `volume`, where they are densest."""
        cells = self.orbitals_in_all / self.row_shape[0]
        return cells * len(self.unit_cell.site_orbitals) / self.volume

    def exists(self, rows: range) -> NDArray[np.bool_]:
        """Which slots hold an orbital of the clean sample, in row format."""
        return self.filled(rows)

    def filled(self, rows: range) -> NDArray[np.bool_]:
        """The same before a shape is cut."""
        return np.ones((len(rows), *self.row_shape), bool)

    def count_before(self, rows: Indices, component: int) -> Indices:
        """How many orbitals of a component lie below each of `rows`."""
        return rows * self.row_shape[1]

    def cells_at(self, rows: range) -> Indices:
        """The cell of each slot, with shape (rows, columns, axes)."""
        row, column = np.meshgrid(
            np.array(rows, np.int64), np.arange(self.row_shape[1]), indexing="ij"
        )
        return self.cell_of(row, column)

    def cell_of(self, row: Indices, column: Indices) -> Indices:
        """The reverse of `locate`."""
        layer, x = np.divmod(column, self.section[1])
        return np.stack(
            [[row + column * self.rows], [x, row], [x, layer, row]][len(self.grid) - 1], axis=-1
        )

    def locate(self, cells: Indices) -> tuple[Indices, Indices]:
        """The row and the column of cells, whose last axis holds their coordinates."""
        if len(self.grid) == 1:
            return cells[..., 0] % self.rows, cells[..., 0] // self.rows
        return cells[..., -1], cells[..., 0] + (
            cells[..., 1] * self.grid[0] if len(self.grid) == 3 else 0
        )

    def across_seam(self, values: NDArray[Any], rows: range) -> NDArray[Any]:
        """Rows from the lattice's other end, as they continue it in `rows`.

        A fold moves on by a column there.
        """
        turn = rows.start // self.rows
        if self.fold == 1 or turn == 0:
            return values
        values = np.roll(values, -turn, axis=-1)
        if not self.periodic[0]:
            values[..., -1 if turn > 0 else 0] = 0
        return values

    def nearest_image(self, shift: tuple[int, ...]) -> tuple[int, int, int] | None:
        """The shortest (x, layer, row) to the same cell; None if it leaves an open side."""
        known = self._nearest_images
        if shift not in known:
            known[shift] = self._find_nearest_image(shift)
        return known[shift]

    @functools.cached_property
    def _nearest_images(self) -> dict[tuple[int, ...], tuple[int, int, int] | None]:
        """Those found so far. A dense lattice has hundreds of bonds for each shift."""
        return {}

    def _find_nearest_image(self, shift: tuple[int, ...]) -> tuple[int, int, int] | None:
        nearest = []
        for step, size, periodic in zip(shift, self.grid, self.periodic, strict=True):
            if not periodic and abs(step) >= size:
                return None
            nearest.append(step - size * round(step / size) if periodic else step)
        return (
            nearest[0] if len(shift) > 1 else 0,
            nearest[1] if len(shift) == 3 else 0,
            nearest[-1],
        )
