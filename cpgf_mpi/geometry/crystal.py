"""The geometry of any lattice, repeated over a number of cells."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.geometry.bonds import Bond, Stencil
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.stencil import StencilGeometry
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice

_WIDEST_FOLD = 1024


@dataclass(frozen=True, eq=False, kw_only=True)
class CrystalGeometry(StencilGeometry):
    """`cells` copies of a `lattice`."""

    lattice: Lattice
    cells: tuple[int, ...]

    @property
    def unit_cell(self) -> Lattice:
        return self.lattice

    @property
    def grid(self) -> tuple[int, ...]:
        return self.cells

    @functools.cached_property
    def fold(self) -> int:
        """The widest fold that divides a chain and leaves rows enough for deep passes."""
        if len(self.cells) > 1:
            return 1
        reach = max((abs(hop.cell[0]) for hop in self.unit_cell.hoppings), default=1) or 1
        widest = max(min(_WIDEST_FOLD, self.cells[0] // (64 * reach)), 1)
        return next(width for width in range(widest, 0, -1) if self.cells[0] % width == 0)

    @functools.cached_property
    def stencil(self) -> Stencil:
        if not self.lattice.hoppings:
            return ((),)
        return self._stencil_from(self.lattice.bloch.hoppings)

    def _stencil_from(self, hoppings: Hoppings) -> Stencil:
        cell = self.unit_cell
        # A bond points to a later cell, or within its cell to a site whose name sorts later.
        site_order = {site: order for order, site in enumerate(sorted(cell.site_orbitals))}
        order = np.array([site_order[site] for site in cell.sites])
        steps = np.column_stack([hoppings.cell, order[hoppings.end] - order[hoppings.start]])
        first_step = steps[np.arange(len(steps)), np.argmax(steps != 0, axis=1)]
        backward = first_step < 0
        start = np.where(backward, hoppings.end, hoppings.start)
        end = np.where(backward, hoppings.start, hoppings.end)
        shift = np.where(backward[:, None], -hoppings.cell, hoppings.cell)
        value = np.where(backward, hoppings.value.conj(), hoppings.value)
        vector = shift @ self.cell_steps + cell.offsets[end] - cell.offsets[start]
        shifts, vectors = map(tuple, shift.tolist()), map(tuple, vector.tolist())
        bonds = map(Bond, start.tolist(), end.tolist(), shifts, value.tolist(), vectors)
        return (tuple(bond for bond in bonds if bond.value),)

    @property
    def cell_steps(self) -> Floats:
        return self.lattice.cell_vectors[: len(self.cells)]

    @property
    def supercell(self) -> Floats:
        return np.asarray(np.diag(self.cells) @ self.cell_steps, float)

    def positions(self, rows: range) -> Floats:
        return np.asarray(
            (self.cells_at(rows) @ self.cell_steps)[:, None] + self.unit_cell.offsets[:, None],
            float,
        )

    def from_array(self, array: NDArray[Any], rows: range) -> NDArray[Any]:
        orbitals, columns = self.row_shape
        if array.shape not in (self.cells, (*self.cells, orbitals)):
            raise ValueError(
                f"has the shape {array.shape}; give one of {self.cells} for the cells, or "
                f"{(*self.cells, orbitals)} for their orbitals"
            )
        values = array.reshape(*self.cells, -1)[tuple(np.moveaxis(self.cells_at(rows), -1, 0))]
        return np.broadcast_to(values.swapaxes(1, 2), (len(rows), orbitals, columns))

    def relative(self, place: Place, kind: int) -> list[tuple[int, tuple[int, ...]]]:
        shift, names = self._cell_and_names(place)
        return [(component, shift) for component in self._components(names)]

    def _cell_and_names(self, place: Place) -> tuple[tuple[int, ...], list[str]]:
        axes = len(self.cells)
        coordinates, names = place[:axes], [str(name) for name in place[axes:]]
        if (
            len(coordinates) < axes
            or len(names) > 2
            or any(isinstance(number, str) for number in coordinates)
        ):
            raise ValueError(
                f"must be a cell's {axes} coordinate(s), and then a site's name, an orbital's, or "
                "both"
            )
        return tuple(map(int, coordinates)), names

    def places_at(self, coordinates: tuple[int, ...]) -> list[Place]:
        return [(*coordinates, site) for site in dict.fromkeys(self.unit_cell.sites)]

    def slots(self, place: Place) -> list[Slot]:
        coordinates, names = self._cell_and_names(place)
        if not all(
            0 <= number < size for number, size in zip(coordinates, self.cells, strict=True)
        ):
            raise ValueError(
                "is outside the lattice, whose cells run from 0 to "
                f"{[size - 1 for size in self.cells]}"
            )
        row, column = self.locate(np.array(coordinates))
        return [(int(row), component, int(column)) for component in self._components(names)]

    def _components(self, names: list[str]) -> list[int]:
        """The components that the names in a place stand for.

        A name that both a site and an orbital have is the site's.
        """
        sites, orbitals = self.unit_cell.site_orbitals, self.unit_cell.index
        if not names:
            if len(sites) > 1:
                raise ValueError(
                    f"needs a site's name after the cell, such as {format_value(next(iter(sites)))}"
                )
            return list(orbitals.values())
        if len(names) == 1:
            (name,) = names
            if name not in sites and name not in orbitals:
                raise ValueError(
                    f"names no site or orbital; {suggest(name, {**sites, **orbitals})}"
                )
            return sites.get(name) or [orbitals[name]]
        site, orbital = names
        if site not in sites:
            raise ValueError(f"names no site; {suggest(site, sites)}")
        if orbitals.get(orbital) not in sites[site]:
            members = [self.unit_cell.orbitals[number].name for number in sites[site]]
            raise ValueError(f"names no orbital of that site; {suggest(orbital, members)}")
        return [orbitals[orbital]]

    def name_of(self, slot: Slot) -> str:
        row, component, column = slot
        layer, x = divmod(column, self.section[1])
        cell = [[row + column * self.rows], [x, row], [x, layer, row]][len(self.cells) - 1]
        return " ".join([*map(str, cell), self.unit_cell.orbitals[component].name])

    def shrunk(self, orbitals: float, rows: int) -> Self:
        # Rows are given up first, down to a few, since the width sets how well a row vectorises.
        cells = [*self.cells[:-1], rows * self.fold]
        spare = max(orbitals / self.row_shape[0], 1)
        for axis in reversed(range(len(cells))):
            least = min(cells[axis], 32 if orbitals > 1 and axis else 1)
            cells[axis] = min(
                cells[axis], max(math.ceil(spare * cells[axis] / math.prod(cells)), least)
            )
        if len(cells) == 1:
            cells[0] = math.ceil(cells[0] / self.fold) * self.fold
        return replace(self, cells=tuple(cells), shape=None, surveyed={})

    def one_period(self, axes: Sequence[int]) -> tuple[Self, Floats]:
        cells = tuple(1 if axis in axes else count for axis, count in enumerate(self.cells))
        period = replace(self, cells=cells, surveyed={})
        return period, period.supercell[list(axes)]

    def plus(self, term: BlochHamiltonian) -> Self:
        """The same sample with a constant term. The two share `surveyed`."""
        return replace(self, lattice=self.lattice.plus(term))
