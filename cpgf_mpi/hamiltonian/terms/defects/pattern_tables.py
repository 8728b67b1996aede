"""The tables in which a job writes a defect of its own, and the pattern that they make."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Energy, Refusal, Table, format_value, suggest
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import refusing
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.hamiltonian.terms.defects.patterns import (
    Defect,
    Link,
    Member,
    NewOrbital,
    Pattern,
    offset_of,
)
from cpgf_mpi.lattices.lattice import ComplexEnergy, Coordinates, Name

MAX_REACH = 20
"""The furthest that a place may be from the defect's own cell, in cells."""


class Added(Table):
    """An orbital that a defect adds.

    Args:
        name: The name by which the defect's `hoppings` refer to the orbital.
        position: The Cartesian position, in nm from the cell's first orbital.
        onsite: The on-site energy, in eV.
    """

    name: Name
    position: Coordinates
    onsite: Energy = 0.0


class NewHopping(Table):
    """<from| H |to> in eV. Each end is a place, or the name of an added orbital.

    Args:
        from_: One end of the bond.
        to: The other end of the bond.
        value: The matrix element, or [re, im] if it is complex. It replaces the lattice's own.
    """

    from_: Annotated[Place, Field(alias="from")]
    to: Place
    value: ComplexEnergy


class EnergyChange(Table):
    """What a defect adds to the energy of a place, in eV.

    Args:
        site: The place, counted from the defect's own cell.
        value: The energy that is added.
    """

    site: Place
    value: Energy


def own_defect(
    geometry: Geometry,
    remove: Sequence[Place],
    add: Sequence[Added],
    hoppings: Sequence[NewHopping],
    onsite: Sequence[EnergyChange],
) -> Defect:
    """The defect that a job's own tables describe.

    Whatever does not fit the model, or contradicts itself, raises a `Refusal`.
    """
    added = tuple(map(_new_orbital, add))
    names = [orbital.name for orbital in add]
    ends = {end for hopping in hoppings for end in (hopping.from_, hopping.to)}
    for name in names:
        if names.count(name) > 1:
            raise Refusal("disorder.add.name", name, "is given twice; name each differently")
        if (name,) not in ends:
            raise Refusal("disorder.add.name", name, "has no bond; give it one in hoppings")
    readers = (_Reader(geometry, kind, added) for kind in range(geometry.row_kinds))
    return Defect((tuple(reader.pattern(remove, hoppings, onsite) for reader in readers),), added)


def _new_orbital(table: Added) -> NewOrbital:
    x, y, z = (*table.position, 0.0, 0.0)[:3]
    return NewOrbital(table.name, table.onsite, (x, y, z))


class _Reader:
    """A reader of a job's tables, for a defect that stands in one kind of row."""

    def __init__(self, geometry: Geometry, kind: int, added: Sequence[NewOrbital]) -> None:
        self._geometry = geometry
        self._kind = kind
        self._added = added

    def pattern(
        self,
        remove: Sequence[Place],
        hoppings: Sequence[NewHopping],
        onsite: Sequence[EnergyChange],
    ) -> Pattern:
        removed = {member: None for place in remove for member in self._members("remove", place)}
        links: dict[frozenset[Member], Link] = {}
        for hopping in hoppings:
            link = self._link(hopping)
            pair = frozenset((link.start, link.end))
            subject = f"entry from {format_value(hopping.from_)} to {format_value(hopping.to)}"
            if len(pair) == 1:
                why = "joins an orbital to itself; give that under onsite"
                raise Refusal("disorder.hoppings", None, f"{subject} {why}")
            if pair in links:
                why = "is given twice, or with its conjugate, which it implies; keep one"
                raise Refusal("disorder.hoppings", None, f"{subject} {why}")
            if not pair.isdisjoint(removed):
                why = "ends on a site that the defect removes; drop one of the two"
                raise Refusal("disorder.hoppings", None, f"{subject} {why}")
            links[pair] = link
        energies: dict[Member, float] = {}
        for change in onsite:
            for member in self._members("onsite.site", change.site):
                if member in energies:
                    raise Refusal("disorder.onsite.site", change.site, "is given twice; keep one")
                energies[member] = change.value
        return Pattern(tuple(removed), tuple(links.values()), tuple(energies.items()))

    def _members(self, key: str, place: Place) -> list[Member]:
        with refusing(f"disorder.{key}", place):
            members = [Member(*found) for found in self._geometry.relative(place, self._kind)]
            if max(map(abs, members[0].shift)) > MAX_REACH:
                raise ValueError(
                    f"is more than {MAX_REACH} cells away; count places from the defect's own cell"
                )
        return members

    def _link(self, hopping: NewHopping) -> Link:
        start, start_offset = self._end("hoppings.from", hopping.from_)
        end, end_offset = self._end("hoppings.to", hopping.to)
        x, y, z = (end_offset - start_offset).tolist()
        return Link(start, end, complex(*hopping.value), (x, y, z))

    def _end(self, key: str, place: Place) -> tuple[Member, Floats]:
        """One orbital, and its offset from the anchor."""
        geometry, names = self._geometry, [orbital.name for orbital in self._added]
        match place:
            case (str(name),) if name in names:
                number = names.index(name)
                member = Member(geometry.row_shape[0] + number, (0,) * len(geometry.grid))
                return member, np.array(self._added[number].offset)
            case (str(name),):
                remedy = suggest(name, names) if names else "give a place, or add the orbital"
                raise Refusal(f"disorder.{key}", name, f"names no added orbital; {remedy}")
        member, *others = self._members(key, place)
        if others:
            why = "is a site of several orbitals; end the place with the name of one"
            raise Refusal(f"disorder.{key}", place, why)
        return member, offset_of(geometry, self._kind, member)
