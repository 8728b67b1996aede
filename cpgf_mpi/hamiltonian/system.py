"""The ensemble of Hamiltonians that a job averages over: a geometry and a list of terms."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bipartite import Sublattices
from cpgf_mpi.geometry.bonds import Bond, Bonds, Element, RepeatedBonds, Stencil
from cpgf_mpi.geometry.sites import HERE, AddedOrbital, Sites
from cpgf_mpi.hamiltonian.bounds import common_scale, safe_scale
from cpgf_mpi.hamiltonian.deformation import (
    UNDEFORMED,
    Deformation,
    deformation_by,
    displacement_by,
)
from cpgf_mpi.hamiltonian.doubling import CopiedBonds, Doubling, Room
from cpgf_mpi.hamiltonian.leads.keys import LeadKeys
from cpgf_mpi.hamiltonian.operators import Commutator, Need, Operator, PositionPart
from cpgf_mpi.hamiltonian.position_parts import position_part
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.magnetic_field import AskedField, MagneticField
from cpgf_mpi.hamiltonian.terms.trial import try_out
from cpgf_mpi.hamiltonian.terms.twist import Twist
from cpgf_mpi.hamiltonian.wiring import Wiring

_Arguments = ParamSpec("_Arguments")
_Found = TypeVar("_Found")


class Charge(NamedTuple):
    """What a model says of where it is neutral: one of the two, or neither."""

    electrons: float | None = None
    """The number of electrons in one neutral cell."""
    neutral_energy: float | None = None


class Reach(NamedTuple):
    """How many columns, layers and rows one step looks across."""

    columns: int
    layers: int
    rows: int


@dataclass(frozen=True, eq=False)
class System:
    """A geometry, and the `terms` that change it.

    Its components are the orbitals of a cell, and then one for each that disorder could add to it.
    """

    geometry: Geometry
    disorder: tuple[Term, ...] = ()
    asked_field: AskedField = dataclasses.field(default_factory=AskedField)
    twist: Twist = dataclasses.field(default_factory=Twist)
    charge: Charge = dataclasses.field(default_factory=Charge)
    need: Need = dataclasses.field(default_factory=Need)
    frames: tuple["System", ...] = ()
    """The system of each snapshot, if every realisation has a geometry of its own."""
    draw: int | None = None
    """The number that a snapshot has in random streams, whatever its place in a list."""
    leads: tuple[LeadKeys, ...] = ()
    """The contacts. They are no part of H, and only the quantities of a device open them."""
    doubling: Doubling | None = None
    room: Room | None = None

    @functools.cached_property
    def plain(self) -> "System":
        """The system with no copies of its orbitals, and no room for a mean field."""
        return self.extended(None, None) if self.doubling or self.room else self

    def extended(self, doubling: Doubling | None, room: Room | None) -> "System":
        frames = tuple(frame.extended(doubling, room) for frame in self.frames)
        return replace(self, doubling=doubling, room=room, frames=frames)

    @property
    def has_holes(self) -> bool:
        return bool(self.doubling and self.doubling.superconductor)

    @property
    def spin_degeneracy(self) -> int:
        """The states that each electron's orbital stands for."""
        is_told_apart = self.doubling and not self.has_holes
        return 1 if is_told_apart else self.geometry.spin_degeneracy

    def on_originals(self, values: Floats) -> Floats:
        """A density in row format, with that of holes left out and that of two spins added."""
        if not self.doubling:
            return values
        originals, copies = np.split(values, 2, axis=1)
        return np.hstack([originals if self.has_holes else originals + copies, 0 * copies])

    def of_realisation(self, number: int) -> "System":
        """The system that a realisation belongs to: this one, or that of its snapshot."""
        if not self.frames:
            return self
        if number >= len(self.frames):
            raise InputError(f"realisation = {number} is beyond the {len(self.frames)} snapshot(s)")
        frame = self.frames[number]
        return replace(frame, need=self.need) if self.need else frame

    def draw_of(self, realisation: int) -> int:
        """The number from which a realisation draws its disorder and its vectors."""
        draw = self.frames[realisation].draw if self.frames else self.draw
        return realisation if draw is None else draw

    @functools.cached_property
    def field(self) -> MagneticField:
        deformation = self.deformation if self.asked_field.typed else UNDEFORMED
        return MagneticField.fitted(self.asked_field, self.geometry, deformation)

    @functools.cached_property
    def separable_terms(self) -> tuple[MagneticField | Twist, ...]:
        """The field and the twist, whose phases are a row's factor times a column's."""
        terms: tuple[MagneticField | Twist, ...] = self.field, self.twist
        return tuple(filter(None, terms))

    @property
    def terms(self) -> tuple[Term, ...]:
        """All terms, in the order in which they act."""
        return *self.disorder, *self.separable_terms

    def check(self) -> None:
        """Refuse terms that do not fit the geometry, or each other."""
        for frame in self.frames[1:]:
            frame.check()
        for term in self.disorder:
            term.check(self.geometry)
            if not type(term).__module__.startswith("cpgf_mpi."):
                try_out(term, self.geometry)
        if self.asked_field.typed:
            self.geometry.require_positions(f"model.{self.asked_field.key}")
        self.deformation  # noqa: B018 (a result keeps it)
        self._check_doubling()
        if not self.field:
            return
        if any(term.displaces_a_part for term in self.displacing_terms):
            raise self.field.refusal(
                "needs the position of every site, which a strain of a part does not tell; write "
                "the part into its displacement, or give it moves_sites = false"
            )
        self.field.check(self.geometry)

    def _check_doubling(self) -> None:
        if not self.doubling:
            return
        if self.has_position_elements:
            why = (
                "are not for holes or a mean field; give position_elements = false, or remove them"
            )
            raise Refusal("model.lattice.position_elements", None, why)
        if self.geometry.spin_degeneracy > 2:
            why = "must be 1 or 2 for holes or a mean field"
            raise Refusal("model.spin_degeneracy", self.geometry.spin_degeneracy, why)
        self.scale()  # which refuses a pairing that does not fit

    def check_site_names(self) -> None:
        """Refuse disorder on a site that is split because only some of its orbitals name it.

        A `site` of None is a choice, and is how a stored job has it. So only one that is left out
        is refused.
        """
        if not self.disorder:
            return
        cell = self.geometry.unit_cell
        for named, unnamed in cell.half_named_sites():
            if "site" not in unnamed.model_fields_set:
                own_site = cell.sites[cell.index[unnamed.name]]
                why = (
                    f"is given for {format_value(named.name)} but not for "
                    f"{format_value(unnamed.name)}, at the same position; give that one site = "
                    f"{format_value(named.site)} to share the disorder, or "
                    f"{format_value(own_site)} for its own"
                )
                raise Refusal("model.lattice.orbitals.site", named.site, why)

    def for_timing(self, orbitals: float, rows: int) -> "System":
        """The same material in about `orbitals` orbitals and at most `rows` rows."""
        geometry = self.geometry.shrunk(orbitals, rows)
        disorder = tuple(term.for_timing(geometry) for term in self.disorder)
        field = AskedField(typed=self.field.tesla)
        return replace(
            self, geometry=geometry, disorder=disorder, asked_field=field, frames=(), leads=()
        )

    def twisted(self, turns: tuple[float, ...] | None) -> "System":
        """The system with these turns along its axes, if any are given."""
        if turns is None:
            return self
        by_side = {self.geometry.side_of(axis): turn for axis, turn in enumerate(turns)}
        frames = tuple(
            frame.twisted(
                tuple(by_side[frame.geometry.side_of(axis)] for axis in range(len(turns)))
            )
            for frame in self.frames
        )
        return replace(self, twist=Twist.along_axes(turns), frames=frames)

    # ---- Extent

    @functools.cached_property
    def displacing_terms(self) -> list[Term]:
        return [term for term in self.disorder if term.displaces]

    @functools.cached_property
    def deformation(self) -> Deformation:
        return deformation_by(self.displacing_terms, self.geometry)

    def displacement(self, points: Floats) -> Floats:
        """u(r) at any points, of the terms that move the whole sample."""
        whole = [term for term in self.displacing_terms if not term.displaces_a_part]
        return displacement_by(whole, self.geometry, points)

    @property
    def orbital_count(self) -> int:
        """D, which divides a density: the orbitals in the shape, before vacancies are cut."""
        return self.geometry.orbitals_inside

    @property
    def volume(self) -> float:
        """Ω, which divides a conductivity: the length, area or volume, in powers of nm.

        A shape has the share of it that it has of the orbitals, and snapshots have their mean.
        """
        share = self.geometry.orbitals_inside / self.geometry.orbitals_in_all
        return self._unstrained_volume * share * self.deformation.volume

    @property
    def _unstrained_volume(self) -> float:
        volumes = [frame.geometry.volume for frame in self.frames]
        return math.fsum(volumes) / len(volumes) if volumes else self.geometry.volume

    def wraps(self, axis: int) -> bool:
        """Whether a wave can go round the sample along an axis."""
        return self.geometry.wraps(axis)

    @property
    def wrapping(self) -> list[bool]:
        """`wraps` for every axis."""
        return [self.wraps(axis) for axis in range(len(self.geometry.grid))]

    @property
    def correlated_rows(self) -> float:
        """An estimate of the number of rows over which the disorder is alike."""
        distance = max((term.correlated_over for term in self.disorder), default=0.0)
        rows_a_nm = np.linalg.norm(np.linalg.pinv(self.geometry.cell_steps)[:, -1])
        return distance * float(rows_a_nm)

    def reason_against_slabs(self) -> str | None:
        """Why groups of rows cannot stand for independent samples, if they cannot."""
        axis = len(self.geometry.grid) - 1
        if self.frames:
            return "spatial blocks of one snapshot do not show how snapshots differ"
        if not self.geometry.periodic[axis]:
            side = self.geometry.side_name(axis)
            return f"the lattice is open along {side}, so its spatial blocks differ by design"
        if self.geometry.region:
            return "a shape makes the spatial blocks differ by design"
        reasons = (term.reason_against_slabs() for term in reversed(self.terms))
        return next(filter(None, reasons), None)

    # ---- Sites

    def sites(self, rows: range) -> Sites:
        """All components in some rows, where they stand before any strain."""
        return Sites(self.geometry, rows, self.added_orbitals)

    @property
    def component_names(self) -> list[str]:
        names = list(self.geometry.unit_cell.index)
        return names + [orbital.name for orbital in self.added_orbitals]

    @functools.cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.geometry, self.disorder, self.doubling, self.room)

    @property
    def added_orbitals(self) -> list[AddedOrbital]:
        """The components after the cell's own."""
        return self.wiring.added_orbitals

    @functools.cached_property
    def row_shape(self) -> tuple[int, int]:
        """The shape of one row: (components, columns)."""
        orbitals, columns = self.geometry.row_shape
        return orbitals + len(self.added_orbitals), columns

    @property
    def energies(self) -> list[float]:
        """The clean on-site energy of each component."""
        if doubling := self.doubling:
            originals = [energy - doubling.fermi_energy for energy in self.plain.energies]
            return originals + [doubling.sign * energy for energy in originals]
        own = [orbital.onsite for orbital in self.geometry.unit_cell.orbitals]
        return own + [orbital.energy for orbital in self.added_orbitals]

    @functools.cached_property
    def disordered_components(self) -> list[int]:
        """The components whose on-site energy varies."""
        if self.room or (self.doubling and self.geometry.has_listed_energies):
            return list(range(self.row_shape[0]))
        if self.doubling:
            originals = self.plain.disordered_components
            return originals + [one + self.plain.row_shape[0] for one in originals]
        terms = (term for term in self.disorder if term.changes_energies)
        return sorted({component for term in terms for component in term.affected(self.geometry)})

    # ---- Bonds

    @functools.cached_property
    def stencil(self) -> Stencil:
        """The geometry's bonds, and then those that disorder adds."""
        return tuple(map(tuple, self.wiring.stencil))

    @property
    def row_kinds(self) -> int:
        return self.geometry.row_kinds

    def stencil_of(self, operator: Operator) -> Stencil:
        """The bonds of H, or those of an operator's own elements."""
        if not operator.is_own:
            return self.stencil
        if operator not in self._stencils:
            self._stencils[operator] = self._stencil_from(operator.elements)
        return self._stencils[operator]

    @functools.cached_property
    def _stencils(self) -> dict[Operator, Stencil]:
        return {}

    @property
    def has_position_elements(self) -> bool:
        return bool(self.geometry.unit_cell.position_elements)

    def position_parts(self, operators: Iterable[Operator]) -> tuple[PositionPart, ...]:
        """What the lattice's position elements add to those operators that are commutators."""
        if not self.has_position_elements:
            return ()
        chosen = (one for one in operators if isinstance(one, Commutator) and not one.unstrained)
        parts = (position_part(self.geometry, one) for one in dict.fromkeys(chosen) if one.axes)
        return tuple(part for part in parts if part.elements)

    def _stencil_from(self, elements: tuple[Element, ...]) -> Stencil:
        """An operator reaches an added orbital only on its site, as a projector or a spin does."""
        count = self.geometry.component_count
        own = [element for element in elements if max(element.start, element.end) < count]
        on_added = tuple(
            Bond(element.start, element.end, element.shift, element.value, HERE)
            for element in elements
            if count <= element.start <= element.end
        )
        stencil = self.geometry.stencil_of(own) if own else ((),) * self.row_kinds
        return tuple(bonds + on_added for bonds in stencil)

    def bonds(self, rows: range, operator: Operator) -> Iterator[Bonds]:
        """All bonds of an operator that start in some rows."""
        yield from RepeatedBonds.of_stencil(self.sites(rows), self.stencil_of(operator))
        if operator.matrix:
            yield from self.geometry.matrix_bonds(rows, operator.matrix.digest)
        else:
            for bonds in self.geometry.listed_bonds(rows, operator.elements):
                yield bonds
                if self.doubling and not operator.is_own:
                    yield CopiedBonds(bonds, math.prod(self.plain.row_shape))

    def has_separable_phase(self, bond: Bond) -> bool:
        """Whether the field or the twist gives a bond of a stencil a phase."""
        return any(term.has_phase(bond) for term in self.separable_terms)

    @property
    def phases_are_separable(self) -> bool:
        """Whether there is a field or a twist, and no strain has moved the fluxes."""
        return bool(self.separable_terms) and not (self.field and self.displacing_terms)

    @functools.cached_property
    def bond_terms(self) -> dict[int, set[int]]:
        """The chosen orbitals of each disorder term that acts on bonds, by the term's number."""
        return {
            number: set(term.chosen(self.geometry))
            for number, term in enumerate(self.disorder)
            if term.changes_hoppings or term.adds_phases
        }

    def terms_on(self, bond: Bond) -> list[int]:
        """The numbers of the `bond_terms` that act on a bond of a stencil."""
        touches = self.geometry.touches
        return [number for number, chosen in self.bond_terms.items() if touches(bond, chosen)]

    @functools.cached_property
    def operator_shifts(self) -> set[tuple[int, int, int]]:
        """The shortest (x, layer, row) to each cell that only a needed operator reaches, not H."""
        stencils = map(self.stencil_of, self.need.operators)
        return (
            set().union(*map(self._shifts_of, stencils))
            - self._shifts_of(self.stencil)
            - {(0, 0, 0)}
        )

    def _shifts_of(self, stencil: Stencil) -> set[tuple[int, int, int]]:
        distinct = {bond.shift for bonds in stencil for bond in bonds}
        return set(filter(None, map(self.geometry.nearest_image, distinct)))

    @functools.cached_property
    def reach(self) -> Reach:
        """The reach of H and of the needed operators."""
        shifts = [(0, 0, 0), *self._shifts_of(self.stencil), *self.operator_shifts]
        columns, layers, rows = np.abs(shifts).max(axis=0).tolist()
        elements = [element for operator in self.need.operators for element in operator.elements]
        digests = (operator.matrix.digest for operator in self.need.operators if operator.matrix)
        listed = [self.geometry.listed_reach(elements), *map(self.geometry.matrix_reach, digests)]
        return Reach(columns, layers, max(rows, *listed))

    # ---- Properties of H

    @functools.cached_property
    def has_energies(self) -> bool:
        """Whether H has anything on its diagonal."""
        is_clean = not any(self.energies) and not self.geometry.has_listed_energies
        return not is_clean or bool(self.disordered_components)

    @functools.cached_property
    def bond_sublattices(self) -> Sublattices | None:
        """The two sets of slots that every bond runs between, if a rule tells them."""
        if self.doubling:
            return None
        return self.geometry.sublattices(self.wiring.possible_bonds, self.row_shape[0])

    @property
    def sublattices(self) -> Sublattices | None:
        """The `bond_sublattices`, or None if on-site energies join a sublattice to itself."""
        return None if self.has_energies else self.bond_sublattices

    @functools.cached_property
    def has_bipartite_bonds(self) -> bool:
        if self.doubling:
            return False
        return self.geometry.is_bipartite(self.wiring.possible_bonds, self.row_shape[0])

    @property
    def is_bipartite(self) -> bool:
        """Whether H only joins two sublattices to each other.

        The spectrum is then symmetric about zero, which is called electron-hole symmetry.
        """
        return not self.has_energies and self.has_bipartite_bonds

    @property
    def splits_in_sublattices(self) -> bool:
        """Whether a vector can be kept on one sublattice alone, in half the memory."""
        return self.sublattices is not None and not (self.need or self.has_position_elements)

    @functools.cached_property
    def only_loses_sites(self) -> bool:
        """Whether H is the clean sample's, less some sites."""
        changes_bonds = self.bond_terms or self.separable_terms or self.wiring.set_bonds
        return not (changes_bonds or self.added_orbitals or self.disordered_components)

    @functools.cached_property
    def has_complex_h(self) -> bool:
        has_phases = any(term.adds_phases for term in self.terms)
        is_added = (
            self.wiring.adds_complex_hoppings or self.geometry.unit_cell.has_complex_positions
        )
        return has_phases or self.geometry.has_complex_hoppings or is_added

    @property
    def is_complex(self) -> bool:
        """Whether the system's vectors are complex."""
        return self.has_complex_h or self.need.complex_vectors

    @property
    def has_flux(self) -> bool:
        return any(term.has_flux for term in self.terms)

    @property
    def is_random(self) -> bool:
        """Whether realisations differ from each other."""
        return bool(self.frames) or any(term.is_random for term in self.terms)

    @functools.cached_property
    def has_random_bonds(self) -> bool:
        """Whether the values of the bonds differ between realisations."""
        terms = [self.twist, *(self.disorder[number] for number in self.bond_terms)]
        terms += [term for term in self.disorder if term.couples_orbitals]
        terms += self.disorder if self.room and self.has_holes else ()
        return bool(self.frames) or any(term.is_random for term in terms)

    def scale(self) -> Scale:
        """A safe rescaling for every realisation."""
        return self._scale

    @functools.cached_property
    def _scale(self) -> Scale:
        return (
            common_scale([one.scale() for one in self.frames]) if self.frames else safe_scale(self)
        )


def once_a_system(
    function: Callable[Concatenate[System, _Arguments], _Found],
) -> Callable[Concatenate[System, _Arguments], _Found]:
    """Keep a function's results for as long as its system lives. A stencil may have 10⁵ bonds."""
    results: weakref.WeakKeyDictionary[System, dict[Any, _Found]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(system: System, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Found:
        known, key = results.setdefault(system, {}), (given, *named.items())
        if key not in known:
            known[key] = function(system, *given, **named)
        return known[key]

    return cached
