"""What every importer reads from its package, and the model that is made of it."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictBool

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, Length, checked
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import MAX_HOPPINGS, MAX_ORBITALS, Lattice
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
    has_spin: bool = False
    """Whether the orbitals are up and down in turn."""
    dropped_weight: float = 0.0
    neutral_energy: float | None = None

    def model(self, as_lattice: bool, dimensions: int | None) -> Structure | Lattice:
        if not checked(StrictBool, "as_lattice", as_lattice):
            return self._structure(dimensions)
        if dimensions is not None:
            raise InputError(
                "dimensions is for a Structure, and a lattice has as many as it has vectors; "
                "remove it, or give as_lattice=False"
            )
        return self._lattice()

    def _structure(self, dimensions: int | None) -> Structure:
        """The `Structure`, with the orbitals in the given order, each named after its species."""
        names_on = functools.cache(self._names_on)
        sites = zip(map(str, self.species), self.orbital_counts.tolist(), strict=True)
        return Structure(
            hamiltonian=self.terms.blocks(),
            positions=np.repeat(self.positions, self.orbital_counts, axis=0),
            vectors=self.vectors,
            spin_degeneracy=self.spin_degeneracy,
            dimensions=dimensions,
            neutral_energy=self.neutral_energy,
            orbitals=np.array([name for site in sites for name in names_on(*site)]),
            spins=np.resize(["up", "down"], self.terms.size) if self.has_spin else None,
        )

    def _lattice(self) -> Lattice:
        """The `Lattice`, with the sites numbered after their species, as "C0" and "C1"."""
        if not self.terms.axes:
            raise InputError(
                "as_lattice = true needs a periodic model, and no bond of this one leaves its "
                "cell; leave it out to get a Structure"
            )
        check_size(self.terms)
        orbitals: list[dict[str, Any]] = []
        site_at: dict[tuple[float, ...], str] = {}
        for number, position in enumerate(self.positions):
            species = str(self.species[number])
            stem = f"{species}-{number}" if species[-1:].isdigit() else f"{species}{number}"
            site = site_at.setdefault(tuple(position.round(9)), stem)
            names = self._names_on(stem, int(self.orbital_counts[number]))
            spins = itertools.cycle(["up", "down"] if self.has_spin else [None])
            for name, spin in zip(names, spins, strict=False):
                orbitals.append({"name": name, "site": site, "position": position, "spin": spin})
        return lattice_of(
            self.terms,
            orbitals,
            vectors=self.vectors.tolist(),
            spin_degeneracy=self.spin_degeneracy,
            dropped_weight=self.dropped_weight,
            neutral_energy=self.neutral_energy,
        )

    def _names_on(self, stem: str, count: int) -> list[str]:
        """The names of a site's orbitals.

        They are "C" alone, or "C.0" and "C.1", and with spin "C.0_up" and so on.
        """
        endings = ["_up", "_down"] if self.has_spin else [""]
        states = [f"{stem}.{number}" for number in range(count // len(endings))]
        if len(states) == 1:
            states = [stem]
        return [state + ending for state in states for ending in endings]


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
