"""Any lattice, repeated over a number of cells."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
)

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    Angle,
    Count,
    Energy,
    FrozenDict,
    Length,
    Number,
    Refusal,
    checked,
    checks,
    listed,
    spelt,
    suggest,
    unit_in,
)
from cpgf_mpi.geometry.base import Bond, Boundary, Place, Slot
from cpgf_mpi.geometry.stencil import CellGrid
from cpgf_mpi.hamiltonian.terms.zeeman import BOHR_MAGNETON, with_zeeman
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets import preset
from cpgf_mpi.wannier90 import Wannier90, read_wannier90

_WIDEST_FOLD = 1024
VACUUM_WEIGHT = 0.01
"""An axis crosses a vacuum if its hoppings hold less than this share of another axis's Σ|t|²."""

_NOT_ENERGIES = {"spacing": Length, "flux": Angle}


def _with_units(given: Any) -> Any:
    """A preset's parameters, each read in its own unit."""
    if not isinstance(given, Mapping):
        return given
    parameters = {}
    for typed, value in given.items():
        key = str(typed).strip().lower()
        if key in parameters:
            raise Refusal(key, None, "is given twice, in different letter case; keep one")
        try:
            parameters[key] = checked(_NOT_ENERGIES.get(key, Energy), "", value)
        except InputError as error:
            raise Refusal(spelt(key).strip('"'), None, str(error).lstrip()) from None
    return parameters


_Parameters = Annotated[dict[str, float], BeforeValidator(_with_units), AfterValidator(FrozenDict)]


def preset_name(typed: str) -> str:
    """A lattice's name as `PRESETS` spells it."""
    return typed.strip().lower().replace("_", "-").replace(" ", "-")


def _wire_or_sheet(read: Callable[[int], Lattice], axes: int) -> Lattice:
    """The lattice along the `axes` vectors that it extends along.

    `read(n)` gives it along the first n.

    These are the first ones, unless the hoppings show that one of those crosses a vacuum.
    """
    first = read(axes)
    weakest = (
        min(first.elements.weight_across([axis]) for axis in range(axes)) if first.hoppings else 0
    )
    if axes == 3 or weakest >= first.dropped_weight:
        return first
    whole = read(3)
    if not whole.hoppings:
        return first
    weights = [whole.elements.weight_across([axis]) for axis in range(3)]
    by_weight = sorted(range(3), key=lambda axis: -weights[axis])
    kept = sorted(by_weight[:axes])
    is_clear = weights[by_weight[axes]] < VACUUM_WEIGHT * weights[by_weight[axes - 1]]
    return whole.along(kept) if is_clear and kept != list(range(axes)) else first


class Crystal(CellGrid):
    """`cells` copies of a `lattice`.

    That is a preset's name, a `Lattice`, or a table that names Wannier90 files.

    Args:
        cells: How many there are along each lattice vector.
        parameters: A preset's own, such as `{"flux": 1.0}`.
        boundaries: "periodic" or "open", or one of those for each side.
        shape: A condition on x, y and z, in nm. Sites outside it are gone, and count in neither
            the number of orbitals nor the area.
        twist: θ for each side L, with ψ(r + L) = exp(2πi θ) ψ(r); or "random", which draws them for
            each realisation.
        magnetic_field: B along z, in T. `magnetic_flux` gives it as quanta h/e through a cell.
        round_field: Whether to take the nearest field that periodic sides allow.
        zeeman: b in the term b · σ on orbitals that have a `spin`, in eV: [x, y, z], or z alone.
        electrons: Those of a neutral cell, with both spins, if not the lattice's own.
        neutral_energy: Instead, the Fermi energy of the neutral sample, in eV.
        g_factor: Adds g μ_B B / 2 to the z of `zeeman`.
        lattice: A preset's name, or a table of one's own.
        hopping: A preset's hopping in eV, which may stand here instead of in `parameters`.

    Example:
        Crystal(lattice="square", cells=[400, 400], shape="hypot(x - 20, y - 20) < 15")
    """

    misplaced: ClassVar = {"sites": 'it is for lattice = "graphene"; other lattices take cells'}

    cells: Annotated[
        tuple[Annotated[Count, Field(le=10**12)], ...],
        Field(min_length=1, max_length=3),
        BeforeValidator(listed),
    ]
    lattice: str | Lattice
    hopping: Energy | None = None
    parameters: _Parameters = Field(default_factory=FrozenDict)
    boundaries: Annotated[tuple[Boundary, ...], BeforeValidator(listed)] = ("periodic",)
    zeeman: Annotated[tuple[Energy, ...], BeforeValidator(listed)] | None = None
    g_factor: Number | None = None

    @classmethod
    def unit_of(cls, key: str) -> str:
        table, _, name = key.partition(".")
        if table == "parameters" and name:
            return unit_in(_NOT_ENERGIES.get(name, Energy))
        return super().unit_of(key)

    @field_validator("lattice", mode="before")
    @classmethod
    def _resolve(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, str):
            return preset_name(given)
        if not (
            isinstance(given, Mapping)
            and any(str(key).lower().startswith("wannier") for key in given)
        ):
            return Lattice.model_validate(given)
        files = Wannier90.model_validate(given)
        seedname = Path((info.context or {}).get("folder", "."), files.wannier90)
        axes = len(info.data.get("cells", (1, 1, 1)))
        options = files.model_dump(exclude={"wannier90"})
        try:
            if files.vectors:  # the job itself says which vectors count
                return read_wannier90(seedname, dimensions=axes, **options)
            return _wire_or_sheet(
                lambda count: read_wannier90(seedname, dimensions=count, **options), axes
            )
        except InputError as error:
            raise Refusal("wannier90", files.wannier90, f"cannot be used: {error}") from None

    @checks
    def _check(self) -> Self:
        if isinstance(self.lattice, Lattice) and (self.parameters or self.hopping is not None):
            raise Refusal(
                "parameters" if self.parameters else "hopping",
                None,
                "belongs to a named lattice; remove it",
            )
        if self.hopping is not None and "hopping" in self.parameters:
            raise Refusal("hopping", self.hopping, "is also among the parameters; keep one")
        try:
            axes = self._bare_cell.dimensions or len(self.cells)
        except InputError as error:
            raise Refusal("lattice", self.lattice, f"cannot be built: {error}") from None
        if len(self.cells) != axes:
            raise Refusal(
                "cells", self.cells, f"needs {axes} number(s), one for each lattice vector"
            )
        if len(self.boundaries) not in (1, axes):
            raise Refusal("boundaries", self.boundaries, f"needs one word for all sides, or {axes}")
        if math.prod(self.cells) * len(self._bare_cell.orbitals) > 10**18:
            raise Refusal("cells", self.cells, "hold more than the limit of 1e18 orbitals")
        self._check_zeeman()
        self.check_keys()
        return self

    def _check_zeeman(self) -> None:
        if self.zeeman is not None and len(self.zeeman) not in (1, 3):
            raise Refusal("zeeman", self.zeeman, "needs three energies [x, y, z], or z alone")
        for key in ("zeeman", "g_factor"):
            if getattr(self, key) is not None and not self._bare_cell.spin_pairs:
                why = 'needs orbitals that declare their spin; give each spin = "up" or "down"'
                raise Refusal(key, getattr(self, key), why)

    @property
    def field_splits_spins(self) -> bool:
        return bool(self.g_factor)

    @functools.cached_property
    def unit_cell(self) -> Lattice:
        """With the Zeeman term."""
        x, y, z = (0.0, 0.0, 0.0, *(self.zeeman or ()))[-3:]
        if self.g_factor:
            z += self.g_factor * BOHR_MAGNETON * self.field / 2
        if not (x or y or z):
            return self._bare_cell
        return with_zeeman(self._bare_cell, (x, y, z), len(self.cells))

    @functools.cached_property
    def _bare_cell(self) -> Lattice:
        if isinstance(self.lattice, Lattice):
            return self.lattice
        return preset(
            self.lattice,
            **self.parameters,
            **({} if self.hopping is None else {"hopping": self.hopping}),
        )

    @property
    def cell_area(self) -> float:
        steps = self.cell_steps
        return float(abs(np.cross(steps[0], steps[1])[2])) if len(steps) > 1 else 0.0

    @property
    def grid(self) -> tuple[int, ...]:
        return self.cells

    @functools.cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(
            boundary == "periodic"
            for boundary in self.boundaries * (len(self.cells) // len(self.boundaries))
        )

    @functools.cached_property
    def fold(self) -> int:
        """The widest that divides a chain and leaves rows enough for deep passes."""
        if len(self.cells) > 1:
            return 1
        reach = max((abs(hop.cell[0]) for hop in self.unit_cell.hoppings), default=1) or 1
        widest = max(min(_WIDEST_FOLD, self.cells[0] // (64 * reach)), 1)
        return next(width for width in range(widest, 0, -1) if self.cells[0] % width == 0)

    @functools.cached_property
    def bonds(self) -> tuple[tuple[Bond, ...], ...]:
        """All bonds between two sites point the same way, so that they can share their disorder."""
        cell, elements = self.unit_cell, self.unit_cell.elements
        if not cell.hoppings:
            return ((),)
        # A bond points to a later cell, or within its cell to a site whose name sorts later.
        site_order = {site: order for order, site in enumerate(sorted(cell.site_orbitals))}
        order = np.array([site_order[site] for site in cell.sites])
        steps = np.column_stack([elements.cell, order[elements.end] - order[elements.start]])
        first_step = steps[np.arange(len(steps)), np.argmax(steps != 0, axis=1)]
        backward = first_step < 0
        start = np.where(backward, elements.end, elements.start)
        end = np.where(backward, elements.start, elements.end)
        shift = np.where(backward[:, None], -elements.cell, elements.cell)
        value = np.where(backward, elements.value.conj(), elements.value)
        vector = shift @ self.cell_steps + cell.offsets[end] - cell.offsets[start]
        shifts, vectors = map(tuple, shift.tolist()), map(tuple, vector.tolist())
        bonds = map(Bond, start.tolist(), end.tolist(), shifts, value.tolist(), vectors)
        return (tuple(bond for bond in bonds if bond.value),)

    @property
    def cell_steps(self) -> Floats:
        return self._bare_cell.cell_vectors[: len(self.cells)]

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
        """Those that the names in a place stand for.

        A name that both a site and an orbital have is the site's.
        """
        sites, orbitals = self.unit_cell.site_orbitals, self.unit_cell.index
        if not names:
            if len(sites) > 1:
                raise ValueError(
                    f"needs a site's name after the cell, such as {spelt(next(iter(sites)))}"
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
        cells, spare = [*self.cells[:-1], rows * self.fold], max(orbitals / self.row_shape[0], 1)
        for axis in reversed(range(len(cells))):
            least = min(cells[axis], 32 if orbitals > 1 and axis else 1)
            cells[axis] = min(
                cells[axis], max(math.ceil(spare * cells[axis] / math.prod(cells)), least)
            )
        if len(cells) == 1:
            cells[0] = math.ceil(cells[0] / self.fold) * self.fold
        return self.resized(cells=tuple(cells))
