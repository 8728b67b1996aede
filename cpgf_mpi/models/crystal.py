"""The [model] table of any lattice, repeated over a number of cells."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    Angle,
    Count,
    Energy,
    FrozenDict,
    Length,
    Refusal,
    checked,
    checks,
    format_value,
    listed,
    unit_in,
)
from cpgf_mpi.geometry.crystal import CrystalGeometry
from cpgf_mpi.lattices.hoppings import VACUUM_WEIGHT
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets import preset
from cpgf_mpi.models.base import Boundary, ModelWithSpins
from cpgf_mpi.wannier90 import Wannier90, read_wannier90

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
            raise Refusal(format_value(key).strip('"'), None, str(error).lstrip()) from None
    return parameters


_Parameters = Annotated[dict[str, float], BeforeValidator(_with_units), AfterValidator(FrozenDict)]


def preset_name(typed: str) -> str:
    """A lattice's name as `PRESETS` spells it."""
    return typed.strip().lower().replace("_", "-").replace(" ", "-")


def _wire_or_sheet(read: Callable[[int], Lattice], axes: int) -> Lattice:
    """The lattice along the `axes` vectors that it extends along.

    These are the first vectors, unless the hoppings show that one of those crosses a vacuum.
    `read(n)` gives the lattice along the first n.
    """
    first = read(axes)
    weakest = 0.0
    if first.hoppings:
        weakest = min(first.bloch.hoppings.weight_across([axis]) for axis in range(axes))
    if axes == 3 or weakest >= first.dropped_weight:
        return first
    whole = read(3)
    if not whole.hoppings:
        return first
    weights = [whole.bloch.hoppings.weight_across([axis]) for axis in range(3)]
    by_weight = sorted(range(3), key=lambda axis: -weights[axis])
    kept = sorted(by_weight[:axes])
    is_clear = weights[by_weight[axes]] < VACUUM_WEIGHT * weights[by_weight[axes - 1]]
    return whole.along(kept) if is_clear and kept != list(range(axes)) else first


class Crystal(ModelWithSpins):
    """`cells` copies of a `lattice`.

    The lattice is a preset's name, a `Lattice`, or a table that names Wannier90 files.

    Args:
        cells: The number of cells along each lattice vector.
        parameters: A preset's parameters, such as `{"flux": 1.0}`.
        boundaries: "periodic" or "open", or one of those for each side.
        shape: A condition on x, y and z, in nm. Sites outside it are gone, and count in neither
            the number of orbitals nor the area.
        twist: The twist θ for each side L, with ψ(r + L) = exp(2πi θ) ψ(r); or "random", which
            draws them for each realisation.
        magnetic_field: The field B along z, in T. `magnetic_flux` gives it as quanta h/e through a
            cell.
        round_field: Whether to take the nearest field that periodic sides allow.
        zeeman: The vector b in the term b · σ on orbitals that have a `spin`, in eV: [x, y, z], or
            z alone.
        electrons: The number of electrons in a neutral cell, with both spins, if not the lattice's
            own.
        neutral_energy: The Fermi energy of the neutral sample in eV, instead of `electrons`.
        g_factor: The factor g, which adds g μ_B B / 2 to the z of `zeeman`.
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
            axes = self._lattice.dimensions or len(self.cells)
        except InputError as error:
            raise Refusal("lattice", self.lattice, f"cannot be built: {error}") from None
        if len(self.cells) != axes:
            raise Refusal(
                "cells", self.cells, f"needs {axes} number(s), one for each lattice vector"
            )
        if len(self.boundaries) not in (1, axes):
            raise Refusal("boundaries", self.boundaries, f"needs one word for all sides, or {axes}")
        if math.prod(self.cells) * len(self._lattice.orbitals) > 10**18:
            raise Refusal("cells", self.cells, "hold more than the limit of 1e18 orbitals")
        self._check_zeeman('give each spin = "up" or "down"')
        self._check_shared_keys()
        return self

    @functools.cached_property
    def _lattice(self) -> Lattice:
        if isinstance(self.lattice, Lattice):
            return self.lattice
        return preset(
            self.lattice,
            **self.parameters,
            **({} if self.hopping is None else {"hopping": self.hopping}),
        )

    @functools.cached_property
    def _without_zeeman(self) -> CrystalGeometry:
        words = self.boundaries * (len(self.cells) // len(self.boundaries))
        is_periodic = tuple(word == "periodic" for word in words)
        return CrystalGeometry(
            lattice=self._lattice, cells=self.cells, is_periodic=is_periodic, shape=self.shape
        )
