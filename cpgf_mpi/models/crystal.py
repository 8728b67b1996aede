"""The [model] table of any lattice, repeated over a number of cells."""

import functools
import math
from collections.abc import Mapping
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
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets import preset
from cpgf_mpi.models.base import Boundary, ModelWithSpins
from cpgf_mpi.models.structure import Structure
from cpgf_mpi.models.wannier import model_in_files, names_wannier_files
from cpgf_mpi.wannier90 import Wannier90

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


class LargeCellError(InputError):
    """Wannier90 files have turned out to hold a structure, which a job then takes as its model."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(
            "the files' cell is too large for a Crystal; give the job its model as a dict"
        )
        self.structure = structure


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
        if not names_wannier_files(given):
            return Lattice.model_validate(given)
        axes = len(info.data.get("cells", (1, 1, 1)))
        model = model_in_files(Wannier90.model_validate(given), axes, info.context)
        if not isinstance(model, Lattice):
            raise LargeCellError(model)
        return model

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
        self._check_zeeman()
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
