"""The [[leads]] tables of a job."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.schema import (
    Energy,
    Length,
    Number,
    Refusal,
    Table,
    checks,
    format_value,
    listed,
)
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.leads.cell import LeadCell, holds_at
from cpgf_mpi.geometry.leads.last_period import lead_of_last_period
from cpgf_mpi.geometry.leads.repetition import primitive
from cpgf_mpi.lattices.lattice import Name

MAX_LEADS = 32
_LONGEST_STEP = 100
_CELLS_COMPARED = 8
"""The cells of each lead in which an overlap is looked for. Further out, leads may cross."""


def _as_text(given: Any) -> Any:
    return str(given) if isinstance(given, int | np.integer) else given


LeadName = Annotated[Name, BeforeValidator(_as_text)]
"""The name of a lead. A whole number stands for its digits, as Kwant numbers its leads."""


class LeadKeys(Table):
    """What every kind of lead has.

    Args:
        name: The name by which results and resistances refer to the lead.
        potential: An energy in eV that is added to all of the lead's orbitals.
    """

    name: LeadName
    potential: Energy = 0.0

    @abstractmethod
    def cell_on(self, geometry: Geometry) -> LeadCell:
        """The lead's orbitals and bonds. Raises `Refusal` if it does not fit the sample."""

    def refusal(self, why: str) -> Refusal:
        return Refusal("leads.name", self.name, why)


class Lead(LeadKeys):
    """A contact: the clean model goes on for ever from a face of the sample, in the same field.

    Args:
        direction: The way out of the sample, in whole lattice vectors, such as `[-1, 0]`. For
            graphene it is along x and y, and for a `Structure` in its `vectors`.
        period: For a `Structure` that does not repeat that way, a vector in nm instead. The lead
            repeats the last period of its orbitals, which must be like the one before it.
        where: A condition on x, y and z in nm, which chooses a part of the face.

    Example:
        Lead(name="probe", direction=[0, 1], where="10 < x < 14", potential=-0.2)
    """

    direction: (
        Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)]
        | None
    ) = None
    period: (
        Annotated[tuple[Length, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)]
        | None
    ) = None
    where: Varying | None = None

    @checks
    def _check(self) -> Self:
        if (self.direction is None) == (self.period is None):
            why = "must be given, such as [-1, 0]; only a Structure may have a period instead"
            raise Refusal("direction", None, why)
        for key, steps in (("direction", self.direction), ("period", self.period)):
            if steps and max(map(abs, steps)) < 1e-9:
                raise Refusal(key, steps, "points nowhere; give the way out of the sample")
        if any(step != round(step) or abs(step) > _LONGEST_STEP for step in self.direction or ()):
            why = (
                "is no direction along which the lattice repeats; give whole numbers of lattice "
                f"vectors, of at most {_LONGEST_STEP}"
            )
            raise Refusal("direction", self.direction, why)
        return self

    def cell_on(self, geometry: Geometry) -> LeadCell:
        where = None
        if self.where is not None:
            where = Landscape("leads.where", self.where, geometry, is_condition=True)
            where.bounds  # noqa: B018 (refuses what is not finite)
        key = "lead", self.direction, self.period, where and where.name
        if key not in geometry.findings:
            geometry.findings[key] = self._made(geometry, where)
        cell: LeadCell = geometry.findings[key]
        return cell

    def _made(self, geometry: Geometry, where: Landscape | None) -> LeadCell:
        def is_chosen(slots: Indices, points: Floats) -> Flags:
            conditions = filter(None, (geometry.region, where))
            flags = (holds_at(geometry, one, slots, points) for one in conditions)
            return functools.reduce(np.logical_and, flags, np.ones(len(slots), bool))

        cell = self._continued(geometry, is_chosen)
        if cell is None:
            remedy = "let the shape reach that face of the lattice"
            if where:
                remedy = f"make where = {format_value(self.where)} hold on a part of that face"
            raise self.refusal(
                f"touches no site; {remedy}. The lattice covers {geometry.extent_in_words}"
            )
        if not len(cell.contacts.start):
            raise self.refusal(
                "has no bond to the sample; make it wider, or give it a direction that bonds take"
            )
        return cell

    def _continued(self, geometry: Geometry, is_chosen: Any) -> LeadCell | None:
        if self.direction:
            return geometry.repetition.lead(self._step(geometry), is_chosen)
        assert self.period
        if not geometry.has_listed_bonds:
            why = "is for a Structure; give a lattice's lead a direction, in lattice vectors"
            raise Refusal("leads.period", self.period, why)
        period = np.array([*self.period, 0.0, 0.0][:3])
        along_axes = period @ np.linalg.pinv(geometry.supercell)
        if (np.abs(along_axes)[list(geometry.periodic)] > 1e-6).any():
            why = 'runs along a periodic side, which has no face; make that boundary "open"'
            raise Refusal("leads.period", self.period, why)
        try:
            return lead_of_last_period(geometry, period, is_chosen)
        except ValueError as error:
            why = (
                f"is no vector by which the structure's end repeats: {error}; end it in two equal "
                "periods, or choose those by where"
            )
            raise Refusal("leads.period", self.period, why) from None

    def _step(self, geometry: Geometry) -> Indices:
        assert self.direction
        direction, periodic = tuple(map(round, self.direction)), geometry.repetition.periodic
        if len(direction) != len(periodic):
            why = f"needs {len(periodic)} number(s), one for each of the model's vectors"
            if geometry.has_listed_bonds:
                why += "; along any other way the structure does not repeat, so give a period in nm"
            raise Refusal("leads.direction", direction, why)
        for side, (step, wraps) in enumerate(zip(direction, periodic, strict=True)):
            if step and wraps:
                opened = ["open" if one else "periodic" for one in direction]
                why = (
                    f"runs along side {side + 1}, which is periodic and has no face; give the "
                    f'model boundaries = "open", or {format_value(opened)}'
                )
                raise Refusal("leads.direction", direction, why)
        return primitive(direction)


def check_apart(leads: Sequence[LeadKeys], geometry: Geometry) -> None:
    """Refuse leads that share a name, or sites."""
    for one, other in itertools.combinations(leads, 2):
        if one.name == other.name:
            raise other.refusal("is the name of two leads; give each its own")
    sites = {lead.name: _first_sites(lead.cell_on(geometry)) for lead in leads}
    for one, other in itertools.combinations(leads, 2):
        is_ours = isinstance(one, Lead) and isinstance(other, Lead)
        if is_ours and len(shared := np.intersect1d(sites[one.name], sites[other.name])):
            raise other.refusal(
                f"overlaps the lead {format_value(one.name)} at {format_value(shared[0].tolist())}"
                "; give each a part of the face of its own, with where"
            )


def _first_sites(cell: LeadCell) -> Any:
    """The positions in a lead's first cells, as an array of records."""
    points = cell.positions + np.arange(_CELLS_COMPARED)[:, None, None] * cell.period
    return (points.round(5) + 0.0).view("f8, f8, f8").ravel()
