"""A structural defect as data: what it removes, adds and changes, as seen from its own cell."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Shift
from cpgf_mpi.geometry.sites import Displacement


class Member(NamedTuple):
    """An orbital, `shift` cells from the defect's own. Added ones are numbered after the cell's."""

    component: int
    shift: Shift


class NewOrbital(NamedTuple):
    name: str
    energy: float
    offset: Displacement
    """The step from the geometry's anchor in the defect's cell to the orbital, in nm."""


class Link(NamedTuple):
    """<start| H |end> = value. `vector` runs from start to end, in nm."""

    start: Member
    end: Member
    value: complex
    vector: Displacement

    @property
    def shift(self) -> Shift:
        return _less(self.end.shift, self.start.shift)

    def reversed(self) -> "Link":
        x, y, z = self.vector
        return Link(self.end, self.start, self.value.conjugate(), (-x, -y, -z))

    def runs_along(self, bond: Bond) -> bool:
        ours = self.start.component, self.end.component, self.shift
        return ours == (bond.start, bond.end, bond.shift)


class Pattern(NamedTuple):
    """One variant of a defect that stands in one kind of row."""

    removed: tuple[Member, ...] = ()
    links: tuple[Link, ...] = ()
    energies: tuple[tuple[Member, float], ...] = ()

    @property
    def members(self) -> set[Member]:
        """All orbitals that the pattern touches."""
        ends = (member for link in self.links for member in (link.start, link.end))
        return {*self.removed, *ends, *(member for member, _ in self.energies)}


@dataclass(frozen=True)
class Defect:
    variants: tuple[tuple[Pattern, ...], ...]
    """The variants, such as orientations, each with a pattern for every kind of row."""
    added: tuple[NewOrbital, ...] = ()

    @property
    def patterns(self) -> Iterator[tuple[int, int, Pattern]]:
        """Each pattern, after its variant and its kind of row."""
        for variant, by_kind in enumerate(self.variants):
            for kind, pattern in enumerate(by_kind):
                yield variant, kind, pattern

    @property
    def has_links(self) -> bool:
        return any(pattern.links for _, _, pattern in self.patterns)

    @functools.cached_property
    def _touched(self) -> list[set[Member]]:
        """The orbitals that any variant touches, for each kind of row."""
        by_kind = zip(*self.variants, strict=True)
        return [set().union(*(pattern.members for pattern in alike)) for alike in by_kind]

    @functools.cached_property
    def rows_reached(self) -> int:
        return max(abs(member.shift[-1]) for members in self._touched for member in members)

    @functools.cached_property
    def rivals(self) -> list[list[Shift]]:
        """For each kind of row, the cells whose own defect could touch an orbital of this one."""
        kinds = len(self._touched)
        found: list[set[Shift]] = [set() for _ in range(kinds)]
        for kind, other in itertools.product(range(kinds), repeat=2):
            for ours, theirs in itertools.product(self._touched[kind], self._touched[other]):
                shift = _less(ours.shift, theirs.shift)
                if ours.component == theirs.component and (kind + shift[-1]) % kinds == other:
                    found[kind].add(shift)
        return [sorted(filter(any, shifts)) for shifts in found]


def _less(first: Shift, second: Shift) -> Shift:
    return tuple(a - b for a, b in zip(first, second, strict=True))


def offset_of(geometry: Geometry, kind: int, member: Member) -> Floats:
    """The step from the anchor to one of the lattice's orbitals.

    The defect stands in a row of this kind.
    """
    origins = geometry.origins
    origin = origins[(kind + member.shift[-1]) % len(origins), member.component]
    return np.asarray(origin + member.shift @ geometry.cell_steps - origins[kind, geometry.anchor])


def links_from(geometry: Geometry, kind: int, member: Member) -> list[Link]:
    """The clean lattice's bonds at an orbital, in an order that is the same for each kind."""
    kinds, links = geometry.row_kinds, []
    own_kind = (kind + member.shift[-1]) % kinds
    for bond_kind, bonds in enumerate(geometry.stencil):
        for bond in bonds:
            value = complex(bond.value)
            if (bond.start, bond_kind) == (member.component, own_kind):
                shift = tuple(a + b for a, b in zip(member.shift, bond.shift, strict=True))
                links.append(Link(member, Member(bond.end, shift), value, bond.vector))
            if (bond.end, (bond_kind + bond.shift[-1]) % kinds) == (member.component, own_kind):
                start = Member(bond.start, _less(member.shift, bond.shift))
                links.append(Link(start, member, value, bond.vector).reversed())
    return sorted(links, key=lambda link: (*np.round(link.vector, 6), link.end.component))


# ---- Patterns by name. Each gives its orientations, or raises `ValueError` with the reason.


def divacancy(geometry: Geometry, kind: int) -> list[Pattern]:
    """The patterns that remove the anchor's site and one of its nearest neighbours."""
    cell = geometry.unit_cell

    def site_of(member: Member) -> tuple[Member, ...]:
        orbitals = cell.site_orbitals[cell.sites[member.component]]
        return tuple(Member(component, member.shift) for component in orbitals)

    own = site_of(_anchor(geometry))
    links = [link for link in links_from(geometry, kind, own[0]) if link.end not in own]
    if not links:
        raise ValueError("needs a bond from the cell's first site; give the sites as remove")
    lengths = np.linalg.norm([link.vector for link in links], axis=1)
    nearest = itertools.compress(links, lengths < 1.01 * lengths.min())
    return [Pattern(own + site) for site in dict.fromkeys(site_of(link.end) for link in nearest)]


def stone_wales(geometry: Geometry, kind: int) -> list[Pattern]:
    """The patterns that turn a bond by 90°.

    That makes two pentagons and two heptagons of four hexagons. Each of the bond's atoms takes over
    a neighbour of the other. The atoms keep their positions.
    """
    first = _anchor(geometry)
    around = links_from(geometry, kind, first)
    ends = {link.end.component for link in around}
    counts = (
        len(geometry.grid),
        geometry.row_shape[0],
        len(geometry.stencil[0]),
        len(around),
        len(ends),
    )
    if counts != (2, 2, 3, 3, 1):
        raise ValueError(
            "is for a honeycomb with first neighbours alone; for this lattice give the hoppings"
        )
    patterns = []
    for turned in around:
        second = turned.end
        ours = _leftmost(geometry, kind, turned)
        theirs = _leftmost(geometry, kind, turned.reversed())
        links = [ours._replace(value=0j), theirs._replace(value=0j)]
        for start, lost in ((first, theirs), (second, ours)):
            x, y, z = offset_of(geometry, kind, lost.end) - offset_of(geometry, kind, start)
            links.append(Link(start, lost.end, lost.value, (x, y, z)))
        patterns.append(Pattern(links=tuple(links)))
    return patterns


def _leftmost(geometry: Geometry, kind: int, link: Link) -> Link:
    """The bond at a link's start that lies furthest to the link's left, in the lattice's plane."""
    left = np.cross(np.cross(*geometry.cell_steps[:2]), link.vector)
    return max(links_from(geometry, kind, link.start), key=lambda other: left @ other.vector)


def _anchor(geometry: Geometry) -> Member:
    return Member(geometry.anchor, (0,) * len(geometry.grid))


NAMED = {"divacancy": divacancy, "stone-wales": stone_wales}
