"""A lattice together with its disorder."""

import enum
import functools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import PADDING, Scale
from cpgf_mpi.base.schema import Refusal, spelt
from cpgf_mpi.geometry.base import Bond, Slot
from cpgf_mpi.geometry.bipartite import Sublattices, find_sublattices
from cpgf_mpi.hamiltonian.bounds import safe_scale
from cpgf_mpi.hamiltonian.terms.disorder import Scattered
from cpgf_mpi.hamiltonian.terms.magnetic_field import Gauge
from cpgf_mpi.hamiltonian.wiring import AddedOrbital, Wiring
from cpgf_mpi.models.choice import Model


class Need(enum.Enum):
    """What a quantity asks of its vectors, beyond what H does. The sample stays the same."""

    NOTHING = enum.auto()
    CELL_OPERATORS = enum.auto()
    COMPLEX_VECTORS = enum.auto()
    """And cell operators too."""


@dataclass(frozen=True)
class System:
    """The ensemble of Hamiltonians that a job averages over.

    Its components are the orbitals of a cell, and then one for each that disorder could add to it.
    """

    model: Model
    disorder: tuple[Scattered, ...] = ()
    need: Need = Need.NOTHING

    def check(self) -> None:
        """Refuse disorder or a field that does not fit the lattice."""
        self.model.check_disorder(self.disorder)
        for entry in self.disorder:
            entry.check(self.model)
        key, typed = self.model.field_key
        if typed:
            self.require_geometry(f"model.{key}")
        if self.model.field:
            Gauge(self.model, self.model.field).check()

    def check_site_names(self) -> None:
        """Refuse disorder on a site that is split because only some of its orbitals name it.

        A `site` of None is a choice, and is how a stored job has it. So only one that is left out
        is refused.
        """
        if not self.disorder:
            return
        cell = self.model.unit_cell
        for named, unnamed in cell.half_named_sites():
            if "site" not in unnamed.model_fields_set:
                own_site = cell.sites[cell.index[unnamed.name]]
                why = (
                    f"is given for {spelt(named.name)} but not for {spelt(unnamed.name)}, at the "
                    f"same position; give that one site = {spelt(named.site)} to share the "
                    f"disorder, or {spelt(own_site)} for its own"
                )
                raise Refusal("model.lattice.orbitals.site", named.site, why)

    def require_geometry(self, key: str) -> None:
        self.model.require_geometry(key)

    def for_timing(self, orbitals: float, rows: int) -> "System":
        """The same material in about `orbitals` orbitals and at most `rows` rows."""
        model = self.model.shrunk(orbitals, rows)
        disorder = tuple(entry.for_timing(model) for entry in self.disorder)
        return System(model, disorder, self.need)

    def twisted(self, twist: tuple[float, ...] | None) -> "System":
        """With these turns across its periodic sides, if any are given."""
        if twist is None:
            return self
        model = self.model.unchecked(twist=twist)
        model.surveyed.update(self.model.surveyed)
        return System(model, self.disorder, self.need)

    def notes(self) -> list[str]:
        """What a run reports of choices that were made for the user."""
        return self.model.notes()

    # ---- Its extent

    @property
    def orbital_count(self) -> int:
        """D, which divides a density: the orbitals in the shape, before vacancies are cut."""
        return self.model.orbitals_inside

    @property
    def volume(self) -> float:
        """Ω, which divides a conductivity: the length, area or volume, in powers of nm.

        A shape has the share of it that it has of the orbitals.
        """
        return self.model.volume * (self.model.orbitals_inside / self.model.orbitals_in_all)

    def wraps(self, axis: int) -> bool:
        """Whether a wave can go round the sample along an axis."""
        return self.model.wraps(axis)

    @property
    def wrapping(self) -> list[bool]:
        """The same for every axis."""
        return [self.wraps(axis) for axis in range(len(self.model.grid))]

    @property
    def correlated_rows(self) -> float:
        """Over about how many rows the disorder is alike."""
        distance = max((entry.correlated_over for entry in self.disorder), default=0.0)
        rows_a_nm = np.linalg.norm(np.linalg.pinv(self.model.cell_steps)[:, -1])
        return distance * float(rows_a_nm)

    def obstacle_to_slabs(self) -> str | None:
        """Why groups of rows cannot stand for independent samples, if they cannot."""
        axis = len(self.model.grid) - 1
        if not self.model.periodic[axis]:
            side = self.model.side_name(axis)
            return f"the lattice is open along {side}, so its spatial blocks differ by design"
        if self.model.region:
            return "a shape makes the spatial blocks differ by design"
        if self.model.has_random_twist:
            return "all spatial blocks share one random twist"
        obstacles = (entry.obstacle_to_slabs() for entry in self.disorder)
        return next(filter(None, obstacles), None)

    # ---- Components and bonds

    @property
    def component_names(self) -> list[str]:
        names = list(self.model.unit_cell.index)
        return names + [orbital.name for orbital in self.added_orbitals]

    def positions(self, rows: range) -> Floats:
        """Of all components in nm, in row format with a last axis of 3."""
        own = self.model.positions(rows)
        if not self.added_orbitals:
            return own
        added = (own[:, [orbital.host]] + orbital.offset for orbital in self.added_orbitals)
        return np.hstack([own, *added])

    def coordinates(self, rows: range) -> list[Floats]:
        """The same as x, y and z, in arrays that may be smaller but broadcast to row format."""
        if self.added_orbitals:
            return list(np.moveaxis(self.positions(rows), -1, 0))
        return self.model.coordinates(rows)

    @functools.cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.model, self.disorder)

    @property
    def added_orbitals(self) -> list[AddedOrbital]:
        """The components after the cell's own."""
        return self.wiring.added_orbitals

    @functools.cached_property
    def row_shape(self) -> tuple[int, int]:
        """(components, columns)"""
        orbitals, columns = self.model.row_shape
        return orbitals + len(self.added_orbitals), columns

    @property
    def energies(self) -> list[float]:
        """The clean on-site energy of each component."""
        own = [orbital.onsite for orbital in self.model.unit_cell.orbitals]
        return own + [orbital.energy for orbital in self.added_orbitals]

    @functools.cached_property
    def bonds(self) -> tuple[tuple[Bond, ...], ...]:
        """The model's, and then those that disorder adds."""
        return tuple(map(tuple, self.wiring.bonds))

    def has_phase(self, number: int) -> bool:
        """Whether a field or a twist gives a bond a phase that differs from cell to cell."""
        alike = [bonds[number] for bonds in self.bonds]
        # A bond without length has a phase too, if it crosses a seam.
        if self.model.field and (any(alike[0].vector) or any(alike[0].shift)):
            return True
        return any(bond.shift[axis] for bond in alike for axis in self.model.twisted_axes)

    def bond_disorder(self, bond: Bond) -> list[int]:
        """The numbers of the entries that act on a bond."""
        if not self._chosen_for_bonds:
            return []
        sites = self.model.unit_cell.sites
        if max(bond.start, bond.end) >= len(sites) or not bond.value:  # not the lattice's own
            return []
        if sites[bond.start] == sites[bond.end] and not any(bond.shift):
            return []
        return [
            index
            for index, chosen in self._chosen_for_bonds.items()
            if bond.start in chosen or bond.end in chosen
        ]

    @functools.cached_property
    def _chosen_for_bonds(self) -> dict[int, set[int]]:
        """The components that each entry which changes bonds may touch, by the entry's number."""
        return {
            index: set(entry.chosen(self.model))
            for index, entry in enumerate(self.disorder)
            if entry.changes_bonds
        }

    @functools.cached_property
    def shifts(self) -> set[tuple[int, int, int]]:
        """The shortest (x, layer, row) to each cell that a bond reaches."""
        distinct = {bond.shift for bonds in self.bonds for bond in bonds}
        images = (self.model.nearest_image(shift) for shift in distinct)
        return {image for image in images if image is not None}

    @functools.cached_property
    def disordered_components(self) -> list[int]:
        """Those whose on-site energy varies."""
        entries = (entry for entry in self.disorder if entry.changes_energies)
        return sorted({component for entry in entries for component in entry.affected(self.model)})

    # ---- Properties of H

    @functools.cached_property
    def sublattices(self) -> Sublattices | None:
        """Two sets of orbitals, if every realisation's H only joins one to the other."""
        if any(self.energies) or self.disordered_components:
            return None
        return self.bond_sublattices

    @functools.cached_property
    def bond_sublattices(self) -> Sublattices | None:
        """The same for its bonds alone, whatever the on-site energies are."""
        if not self.model.is_stencil:
            return None
        return find_sublattices(self.model, self.wiring.possible_bonds, self.row_shape[0])

    @property
    def is_bipartite(self) -> bool:
        """The spectrum is then symmetric about zero, which is called electron-hole symmetry."""
        return self.sublattices is not None

    @property
    def splits_in_sublattices(self) -> bool:
        """Whether a vector can be kept on one sublattice alone, in half a field."""
        return self.is_bipartite and self.need is Need.NOTHING

    @functools.cached_property
    def is_plain_graphene(self) -> bool:
        """Whether it is the paper's model: `Graphene` with one real hopping, and any sites cut."""
        if self.need is not Need.NOTHING:
            return False
        if not self.model.components_are_sublattices or self.added_orbitals:
            return False
        has_one_hopping = not (self.is_complex or self._chosen_for_bonds or self.wiring.set_bonds)
        return has_one_hopping and self.is_bipartite

    @functools.cached_property
    def is_complex(self) -> bool:
        """Whether its vectors are."""
        if self.need is Need.COMPLEX_VECTORS:
            return True
        has_phases = bool(self.model.field or self.model.twisted_axes)
        return has_phases or self.model.has_complex_hoppings or self.wiring.adds_complex_hoppings

    @property
    def is_random(self) -> bool:
        """Whether realisations differ from each other."""
        return self.model.has_random_twist or any(entry.is_random for entry in self.disorder)

    # ---- The spectrum's bounds

    def scale(self) -> Scale:
        """A safe rescaling for every realisation."""
        return self._scale

    @functools.cached_property
    def _scale(self) -> Scale:
        if self.is_plain_graphene:
            bonds = self.bonds[0]
            return Scale(0.0, len(bonds) * abs(bonds[0].value) * PADDING)
        return safe_scale(
            self.model,
            self._meeting_on_orbitals(),
            self._meeting_on_bonds(),
            list(self.wiring.defects.values()),
        )

    def _meeting_on_orbitals(self) -> list[list[Scattered]]:
        """Each set of entries that can all strike one orbital, in the job's order."""
        on_component: dict[int, set[int]] = defaultdict(set)
        on_slot: dict[Slot, set[int]] = defaultdict(set)
        for index, entry in enumerate(self.disorder):
            slots = entry.affected_slots(self.model)
            if slots is None:
                for component in entry.affected(self.model):
                    on_component[component].add(index)
            else:
                for slot in slots:
                    on_slot[slot].add(index)
        meetings = {frozenset(indices) for indices in on_component.values()}
        for (_, component, _), indices in on_slot.items():
            meetings.add(frozenset(indices | on_component[component]))
        return [[self.disorder[index] for index in sorted(indices)] for indices in meetings]

    def _meeting_on_bonds(self) -> list[list[Scattered]]:
        """Each set of entries that can all strike one bond."""
        if not self._chosen_for_bonds:
            return []
        meetings = {tuple(self.bond_disorder(bond)) for bond in self.model.bonds[0]}
        return [[self.disorder[index] for index in indices] for indices in meetings]
