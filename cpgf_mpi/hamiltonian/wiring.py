"""The orbitals and bonds that disorder adds to a model's, and the hoppings that defects set.

An engine knows only a stencil that is the same in every cell. So whatever one cell could hold is in
all of them: an added orbital is absent, and an added bond is zero, where no defect stands.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Shift
from cpgf_mpi.geometry.sites import HERE, AddedOrbital
from cpgf_mpi.hamiltonian.doubling import Doubling, PairBond, Room
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect, Link


class Setting(NamedTuple):
    """The value that a defect gives a bond."""

    term: int
    place: tuple[int, int, Shift]
    """The defect's variant and its kind of row, and the shift from it to the bond's cell."""
    value: complex


class Wiring:
    def __init__(
        self,
        geometry: Geometry,
        disorder: Sequence[Term],
        doubling: Doubling | None = None,
        room: Room | None = None,
    ) -> None:
        self._geometry = geometry
        self.added_orbitals: list[AddedOrbital] = []
        self.stencil = [list(bonds) for bonds in geometry.stencil]
        """The bonds of each kind of row.

        Those of one number join the same components in all kinds.
        """
        self.defects: dict[int, Defect] = {}
        """The defects, by the number of their disorder term."""
        self.settings: dict[tuple[int, int], list[Setting]] = defaultdict(list)
        """The values that defects give a bond, by the bond's kind of row and its number.

        Where several apply, the last counts.
        """
        self.couplings: dict[int, list[int]] = defaultdict(list)
        """The numbers of the terms that add to a bond within a site, by the bond's number."""
        self.adds_complex_hoppings = False
        for index, term in enumerate(disorder):
            if term.added_level:
                self._add_levels(index, term)
            if defect := term.defect(geometry):
                self._add_defect(index, defect)
        for index, term in enumerate(disorder):
            if term.couples_orbitals:
                self._add_couplings(index, term)
        self.set_bonds = {number for _, number in self.settings} | set(self.couplings)
        """The numbers of the bonds whose value is not the clean one times factors."""
        self.originals: dict[int, int] = {}
        """The number of the bond that each bond between copies repeats."""
        self.pairs: dict[int, PairBond] = {}
        """The bonds between electrons and holes, by their numbers."""
        if doubling:
            self._add_copies(
                doubling, any(one.changes_hoppings or one.adds_phases for one in disorder)
            )
            self._add_pairs(doubling, room)

    @property
    def possible_bonds(self) -> list[Bond]:
        """The bonds of all kinds of row, each with every value that a defect may give it."""
        found = [bond for bonds in self.stencil for bond in bonds]
        for (kind, number), settings in self.settings.items():
            bond = self.stencil[kind][number]
            found += [dataclasses.replace(bond, value=setting.value) for setting in settings]
        return found + [
            dataclasses.replace(self.stencil[0][one], value=1) for one in self.couplings
        ]

    @property
    def _components(self) -> int:
        return self._geometry.row_shape[0] + len(self.added_orbitals)

    def _add_copies(self, doubling: Doubling, has_bond_disorder: bool) -> None:
        components, count = self._components, len(self.stencil[0])
        cell = self._geometry.unit_cell.orbitals
        originals = [AddedOrbital(-1, n, one.name, one.onsite) for n, one in enumerate(cell)]
        self.added_orbitals += [
            one._replace(term=-1, name=doubling.name_of_copy(one.name))
            for one in originals + self.added_orbitals
        ]
        for bonds in self.stencil:
            bonds += [doubling.copied(bond, components) for bond in bonds]
        self.originals = {count + number: number for number in range(count)}
        varying = range(count) if has_bond_disorder else self.set_bonds
        self.set_bonds |= {count + number for number in varying}

    def _add_pairs(self, doubling: Doubling, room: Room | None) -> None:
        if not (given := doubling.superconductor):
            return
        self.adds_complex_hoppings |= bool(given.phase or (room and room.has_complex_pairing))
        for pair in doubling.pair_bonds(self._geometry, self._components // 2, bool(room)):
            number = len(self.stencil[0])
            self.pairs[number] = pair
            self.adds_complex_hoppings |= bool(pair.bonds[0].value.imag)
            if given.profile or given.phase or (room and pair.is_on_site):
                self.set_bonds.add(number)
            for bonds, bond in zip(self.stencil, pair.bonds, strict=True):
                bonds.append(bond)

    def _add_levels(self, index: int, term: Term) -> None:
        assert term.added_level
        energy, hopping = term.added_level
        same_cell = (0,) * len(self._geometry.grid)
        for host in term.chosen(self._geometry):
            for bonds in self.stencil:
                bonds.append(Bond(host, self._components, same_cell, hopping, HERE))
            name = f"adatom on {self._geometry.unit_cell.orbitals[host].name}"
            self.added_orbitals.append(AddedOrbital(index, host, name, energy))

    def _add_couplings(self, index: int, term: Term) -> None:
        """Only a lattice with one kind of row has several orbitals on a site."""
        if not (pairs := term.coupled_pairs(self._geometry)):
            return
        (bonds,), (wanted,) = self.stencil, self._geometry.stencil_of(pairs)
        number_of = {
            frozenset((bond.start, bond.end)): number
            for number, bond in enumerate(bonds)
            if not any(bond.shift)
        }
        for bond in wanted:
            self.adds_complex_hoppings |= bool(bond.value.imag)
            number = number_of.get(frozenset((bond.start, bond.end)), len(bonds))
            if number == len(bonds):
                bonds.append(dataclasses.replace(bond, value=0j))
            self.couplings[number].append(index)

    def _add_defect(self, index: int, defect: Defect) -> None:
        self.defects[index] = defect
        earlier = len(self.added_orbitals)
        for name, energy, offset in defect.added:
            orbital = AddedOrbital(index, self._geometry.anchor, f"added {name}", energy, offset)
            self.added_orbitals.append(orbital)
        for variant, by_kind in enumerate(defect.variants):
            # One link in all kinds of row at a time, which keeps the bonds' numbers in step.
            for alike in zip(*(pattern.links for pattern in by_kind), strict=True):
                for kind, link in enumerate(alike):
                    self.adds_complex_hoppings |= bool(link.value.imag)
                    if max(link.start.component, link.end.component) < self._geometry.row_shape[0]:
                        self._set_hopping(index, variant, kind, link)
                    else:
                        self._join_added(kind, link, earlier)

    def _join_added(self, kind: int, link: Link, earlier: int) -> None:
        """Add the bond of a link to an added orbital.

        The bond is there whenever that orbital is, so its value can be a constant.
        """
        start, end = (
            member.component + earlier * (member.component >= self._geometry.row_shape[0])
            for member in (link.start, link.end)
        )
        self._bonds_from(kind, link).append(Bond(start, end, link.shift, link.value, link.vector))

    def _set_hopping(self, index: int, variant: int, kind: int, link: Link) -> None:
        for directed in (link, link.reversed()):
            bonds = self._bonds_from(kind, directed)
            number = next((n for n, bond in enumerate(bonds) if directed.runs_along(bond)), None)
            if number is not None:
                break
        else:
            directed, bonds = link, self._bonds_from(kind, link)
            number = len(bonds)
            bonds.append(Bond(link.start.component, link.end.component, link.shift, 0, link.vector))
        shift = directed.start.shift
        setting = Setting(index, (variant, kind, shift), directed.value)
        self.settings[(kind + shift[-1]) % len(self.stencil), number].append(setting)

    def _bonds_from(self, kind: int, link: Link) -> list[Bond]:
        """The bonds of the row in which a link starts, if its defect is in a row of this kind."""
        return self.stencil[(kind + link.start.shift[-1]) % len(self.stencil)]
