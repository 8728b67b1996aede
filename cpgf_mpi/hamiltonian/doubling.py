"""A sample that holds a copy of each orbital: its hole, or its other spin.

The copies are added orbitals, which follow all the others in the same order. So the doubled sample
has the very disorder of the plain one. With a spin degeneracy of 2, the holes are those of the spin
down and the electrons have the spin up, which is half of the Nambu space and tells all of it.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.schema import Energy, Refusal, Table, checks, listed, suggest
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Bonds, Element, Ends
from cpgf_mpi.geometry.landscape import FormulaText, Landscape, parsed
from cpgf_mpi.geometry.sites import HERE
from cpgf_mpi.lattices.lattice import Hopping
from cpgf_mpi.lattices.spin_order import HOW_TO_DECLARE_SPINS

_KEY = "model.superconductor"


class Superconductor(Table):
    """Electrons and holes, with the Bogoliubov-de Gennes H = [[H₀ - μ, Δ], [Δ†, μ - H₀*]].

    Energies then count from μ.

    Args:
        fermi_energy: μ, in eV.
        gap: A singlet pairing Δ on every orbital, in eV.
        bonds: The pairing between orbitals of a lattice, as a list like its `hoppings`. Give each
            bond one way. The other way has the same Δ if the spin degeneracy is 2, and else -Δ.
        profile: A formula of x, y and z in nm, which multiplies all pairing.
        phase: The phase of all pairing in radians, as such a formula.

    Example:
        Superconductor(fermi_energy=-1, gap=0.2, phase="atan2(y - 10, x - 10)")
    """

    fermi_energy: Energy
    gap: Energy = 0.0
    bonds: Annotated[tuple[Hopping, ...], Field(max_length=1000), BeforeValidator(listed)] = ()
    profile: FormulaText | None = None
    phase: FormulaText | None = None

    @checks
    def _check(self) -> Self:
        for key in ("profile", "phase"):
            if getattr(self, key) and not (self.gap or self.bonds):
                raise Refusal(key, getattr(self, key), "has no pairing to act on; give a gap")
        return self

    def peak(self, geometry: Geometry) -> float:
        """The largest size of the profile on any site."""
        within = (geometry.region,) if geometry.region else ()
        if self.phase:
            Landscape(f"{_KEY}.phase", self.phase, geometry, within=within).bounds  # noqa: B018
        if not self.profile:
            return 1.0
        bounds = Landscape(f"{_KEY}.profile", self.profile, geometry, within=within).bounds
        return float(max(map(abs, bounds)))

    def factors(self, geometry: Geometry, points: list[Floats]) -> Any:
        """The profile with its phase at some points. Between sites it is kept within its peak."""
        factor: Any = 1.0
        if self.profile:
            peak = self.peak(geometry)
            factor = np.nan_to_num(parsed(self.profile)(*points)).clip(-peak, peak)
        if self.phase:
            phases = np.nan_to_num(parsed(self.phase)(*points), posinf=0, neginf=0)
            factor = factor * np.exp(1j * phases)
        return factor


class PairBond(NamedTuple):
    """A bond of a stencil between an electron and a hole, for each kind of row."""

    bonds: tuple[Bond, ...]
    starts_on_hole: bool = False
    """Whether it is an element of Δ†."""
    is_on_site: bool = False
    """Whether it is the singlet of one orbital, which `OwnValues` can add to."""


@dataclass(frozen=True, eq=False)
class Doubling:
    superconductor: Superconductor | None = None
    """The pairing, if the copies are holes. Without one, they have the spin down."""

    @property
    def sign(self) -> int:
        """The factor from an orbital's energy to its copy's."""
        return -1 if self.superconductor else 1

    @property
    def fermi_energy(self) -> float:
        return self.superconductor.fermi_energy if self.superconductor else 0.0

    def name_of_copy(self, name: str) -> str:
        return f"{name} {'hole' if self.superconductor else 'down'}"

    def copied(self, bond: Bond, components: int) -> Bond:
        value = -bond.value.conjugate() if self.superconductor else bond.value
        return replace(bond, start=bond.start + components, end=bond.end + components, value=value)

    def pair_bonds(self, geometry: Geometry, components: int, on_sites: bool) -> list[PairBond]:
        """The pairing's bonds. With `on_sites`, every singlet has one even without a gap."""
        if not (given := self.superconductor):
            return []
        home, found = (0,) * len(geometry.grid), []
        if given.gap or on_sites:
            for electron, hole, sign in singlets(geometry, f"{_KEY}.gap"):
                bond = Bond(electron, hole + components, home, complex(sign * given.gap), HERE)
                found.append(PairBond((bond,) * geometry.row_kinds, is_on_site=True))
        for pair in given.bonds:
            found += _between_sites(geometry, pair, components)
        joined = [(one.bonds[0].start, one.bonds[0].end, one.bonds[0].shift) for one in found]
        if len(set(joined)) < len(joined):
            raise Refusal(f"{_KEY}.bonds", None, "gives a pair twice; give each one way only")
        return found


def singlets(geometry: Geometry, key: str) -> list[tuple[int, int, int]]:
    """Each orbital of the cell that pairs, the orbital whose hole it pairs with, and the sign."""
    if geometry.spin_degeneracy == 2:
        return [(orbital, orbital, 1) for orbital in range(geometry.component_count)]
    if not (pairs := geometry.unit_cell.spin_pairs):
        why = f"needs two spins; give the model spin_degeneracy = 2, or {HOW_TO_DECLARE_SPINS}"
        raise Refusal(key, None, why)
    return [one for up, down in pairs for one in ((up, down, 1), (down, up, -1))]


def _between_sites(geometry: Geometry, pair: Hopping, components: int) -> list[PairBond]:
    key, index = f"{_KEY}.bonds", geometry.unit_cell.index
    geometry.require_lattice(key, None, "is for a lattice; a structure takes a gap on its sites")
    for name in (pair.from_, pair.to):
        if name not in index:
            raise Refusal(key, None, f"entry {pair} names no orbital; {suggest(name, index)}")
    start, end = index[pair.from_], index[pair.to]
    if len(pair.cell) != len(geometry.grid) or (start == end and not any(pair.cell)):
        why = f"entry {pair} needs two orbitals, and {len(geometry.grid)} number(s) in its cell"
        raise Refusal(key, None, why)
    back = tuple(-step for step in pair.cell)
    # The geometry may turn the bond round, which the sign of this imaginary value then shows.
    marked = [Element(start, end, pair.cell, 0, 1), Element(end, start, back, 0, -1)]
    by_kind = [bond for (bond,) in geometry.stencil_of(marked)]
    forth = complex(*pair.value)
    values = [forth, forth if geometry.spin_degeneracy == 2 else -forth]
    if by_kind[0].value.imag < 0:
        values.reverse()
    to_holes = (replace(one, end=one.end + components, value=values[0]) for one in by_kind)
    from_holes = (
        replace(one, start=one.start + components, value=values[1].conjugate()) for one in by_kind
    )
    return [PairBond(tuple(to_holes)), PairBond(tuple(from_holes), starts_on_hole=True)]


class CopiedBonds(Bonds):
    """The copies of some listed bonds, whose slots lie `offset` further on in their rows."""

    def __init__(self, originals: Bonds, offset: int) -> None:
        self.originals, self._offset = originals, offset
        self.rows, self.shape = originals.rows, originals.shape
        self.has_conjugates, self.group = originals.has_conjugates, ("copied", originals.group)

    @property
    def ends(self) -> Ends:
        ends = self.originals.ends
        start, end = ends.start_slot + self._offset, ends.end_slot + self._offset
        return ends._replace(start_slot=start, end_slot=end)

    @property
    def value(self) -> Any:
        return self.originals.value

    @property
    def starts(self) -> Floats:
        return self.originals.starts

    @property
    def vector(self) -> Floats:
        return self.originals.vector

    @property
    def crossings(self) -> Indices:
        return self.originals.crossings

    @property
    def points(self) -> list[Floats]:
        return self.originals.points

    @property
    def is_real(self) -> Flags:
        return self.originals.is_real

    @property
    def labels(self) -> tuple[int | str, ...]:
        return self.originals.labels

    def touching(self, components: Collection[int]) -> Any:
        return self.originals.touching(components)

    def uniform(self, key: np.uint64) -> Floats:
        return self.originals.uniform(key)


class Room(NamedTuple):
    """What a system allows for `OwnValues`, such as a mean field, that are only known in a run."""

    norm: float
    """The most that they may move any level, in eV."""
    has_complex_pairing: bool = False
    finds_fermi_energy: bool = False
    """Whether the superconductor's Fermi energy is only a guess, which the values correct."""
    temperature: float = 0.0
    """The temperature of the mean field, in K."""


@dataclass(frozen=True, eq=False)
class OwnValues:
    """Further energies on the orbitals, and a further singlet pairing on each electron, in eV.

    The arrays are in row format without the holes. They hold the rows from `first_row` on, which
    may wrap round the lattice.
    """

    energies: Floats
    pairing: NDArray[Any] | None = None
    first_row: int = 0
    fermi_energy: float | None = None
    """The Fermi energy for which a mean field was found."""

    def in_rows(self, array: NDArray[Any], rows: range, all_rows: int) -> NDArray[Any]:
        return np.asarray(array[(np.array(rows) - self.first_row) % all_rows])
