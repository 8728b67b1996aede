"""What every importer reads from its package, and the model that is made of it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictBool

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, Length, checked, format_value
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import MAX_HOPPINGS, MAX_ORBITALS, Lattice, Spin
from cpgf_mpi.lattices.spin_order import SpinOrder, states_and_spins
from cpgf_mpi.models.structure import Structure

ANGSTROM = 0.1
"""One ångström, in nm."""
Cutoff = Annotated[Energy, Field(ge=0)]
PositiveLength = Annotated[Length, Field(gt=0)]


@dataclass(frozen=True, eq=False)
class Imported:
    """A cell or a whole sample, in eV and nm. The orbitals of a site follow each other."""

    terms: Hoppings
    """The elements of H, which is Hermitian, each listed once."""
    vectors: Floats
    """The periodic vectors, with one row for each periodic axis."""
    positions: Floats
    """The position of each site."""
    orbital_counts: Indices
    """The number of orbitals of each site."""
    species: Sequence[str] | NDArray[np.str_]
    """The element, sublattice or family of each site."""
    spin_degeneracy: int
    spin_order: SpinOrder | None = None
    """The order of the spins on each site, if the orbitals have any."""
    electrons: float | None = None
    dropped_weight: float = 0.0
    neutral_energy: float | None = None
    leads: Sequence[dict[str, Any]] = ()
    """The keys of each `ListedLead` of a finite sample."""

    def model(self, as_lattice: bool, dimensions: int | None) -> Structure | Lattice:
        return (
            self._lattice()
            if wants_lattice(as_lattice, dimensions)
            else self._structure(dimensions)
        )

    def _structure(self, dimensions: int | None) -> Structure:
        """The `Structure`, with the orbitals in the given order, each named after its species."""
        orbitals_of = functools.cache(self._orbitals_of)
        sites = zip(map(str, self.species), self.orbital_counts.tolist(), strict=True)
        names, spins = zip(*(one for site in sites for one in orbitals_of(*site)), strict=True)
        return Structure(
            hamiltonian=self.terms.blocks(),
            positions=np.repeat(self.positions, self.orbital_counts, axis=0),
            vectors=self.vectors,
            spin_degeneracy=self.spin_degeneracy,
            dimensions=dimensions,
            orbitals=np.array(names),
            spins=np.array(spins) if self.spin_order else None,
            leads=self.leads,
            **self._charge,
        )

    @property
    def _charge(self) -> dict[str, Any]:
        """The key that says where the model is neutral. The user's own electrons come first."""
        if self.electrons is None:
            return {"neutral_energy": self.neutral_energy}
        return {"electrons": self.electrons}

    def _lattice(self) -> Lattice:
        """The `Lattice`, with the sites numbered after their species, as "C0" and "C1"."""
        require_periodic(self.terms.axes)
        check_size(self.terms)
        orbitals: list[dict[str, Any]] = []
        site_at: dict[tuple[float, ...], str] = {}
        for number, position in enumerate(self.positions):
            species = str(self.species[number])
            stem = f"{species}-{number}" if species[-1:].isdigit() else f"{species}{number}"
            site = site_at.setdefault(tuple(position.round(9)), stem)
            for name, spin in self._orbitals_of(stem, int(self.orbital_counts[number])):
                orbitals.append({"name": name, "site": site, "position": position, "spin": spin})
        return lattice_of(
            self.terms,
            orbitals,
            vectors=self.vectors.tolist(),
            spin_degeneracy=self.spin_degeneracy,
            dropped_weight=self.dropped_weight,
            **self._charge,
        )

    def _orbitals_of(self, stem: str, count: int) -> list[tuple[str, Spin | None]]:
        """The names and spins of a site's orbitals.

        They are "C" alone, or "C.0" and "C.1", and with spin "C.0_up" and so on.
        """
        listed: Sequence[tuple[int, Spin | None]] = [(state, None) for state in range(count)]
        if self.spin_order:
            listed = states_and_spins(self.spin_order, count, f"the site {format_value(stem)}")
        has_several = any(state for state, _ in listed)
        return [
            (stem + f".{state}" * has_several + (f"_{spin}" if spin else ""), spin)
            for state, spin in listed
        ]


def wants_lattice(as_lattice: Any, dimensions: int | None) -> bool:
    """An importer's `as_lattice`, checked against its `dimensions`."""
    is_wanted: bool = checked(StrictBool, "as_lattice", as_lattice)
    if is_wanted and dimensions is not None:
        raise InputError(
            "dimensions is for a Structure, and a lattice has as many as it has vectors; "
            "remove it, or give as_lattice=False"
        )
    return is_wanted


def require_periodic(axes: int) -> None:
    if not axes:
        raise InputError(
            "as_lattice = true needs a periodic model, and no bond of this one leaves its "
            "cell; leave it out to get a Structure"
        )


def lattice_of(terms: Hoppings, orbitals: list[dict[str, Any]], **keys: Any) -> Lattice:
    """The `Lattice` of these elements.

    `orbitals` have every key but `onsite`, and `keys` are the lattice's other keys.
    """
    energies = terms.where(terms.is_onsite)
    onsite = np.zeros(terms.size)
    onsite[energies.start] = energies.value.real
    tables: Any = [
        {**orbital, "onsite": energy} for orbital, energy in zip(orbitals, onsite, strict=True)
    ]
    bonds = terms.where(terms.is_forward)
    columns = bonds.start.tolist(), bonds.end.tolist(), bonds.cell.tolist(), bonds.value.tolist()
    hoppings: Any = [
        {"from": orbitals[start]["name"], "to": orbitals[end]["name"], "cell": cell, "value": value}
        for start, end, cell, value in zip(*columns, strict=True)
    ]
    return Lattice(orbitals=tables, hoppings=hoppings, **keys)


def check_size(terms: Hoppings) -> None:
    """Refuse a cell that is too much for a `Lattice`."""
    if terms.size > MAX_ORBITALS:
        raise InputError(
            f"the cell has {terms.size} orbitals, and a lattice may have {MAX_ORBITALS}; "
            "import a smaller cell, or a Structure where the importer takes as_lattice"
        )
    hoppings = np.count_nonzero(terms.is_forward)
    if hoppings > MAX_HOPPINGS:
        raise InputError(
            f"the cell has {hoppings} hoppings, and a lattice may have {MAX_HOPPINGS}; "
            "leave out the weak ones with the cutoff"
        )


def without_weak_hoppings(terms: Hoppings, cutoff: float) -> tuple[Hoppings, float]:
    """The elements without hoppings below `cutoff`, and the share of Σ|t|² that those held."""
    strength = np.where(terms.is_onsite, 0, np.abs(terms.value))
    is_weak = ~terms.is_onsite & (strength < cutoff)
    total = np.sum(strength**2)
    if not total:
        return terms, 0.0
    if cutoff > strength.max():
        raise InputError(
            f"cutoff = {cutoff:g} eV drops every hopping; the strongest is {strength.max():.3g} eV"
        )
    return terms.where(~is_weak), float(np.sum(strength[is_weak] ** 2) / total)


def require(given: Any, attributes: Sequence[str], takes: str) -> None:
    """Refuse an object of the wrong kind. `takes` says what the importer takes."""
    if not all(hasattr(given, attribute) for attribute in attributes):
        raise InputError(f"{takes}, not a {type(given).__name__}")
