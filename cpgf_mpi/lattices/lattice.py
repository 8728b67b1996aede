"""A unit cell with its orbitals and hoppings."""

import functools
import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, StrictBool

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    Count,
    Energy,
    Fraction,
    Length,
    Refusal,
    Table,
    Whole,
    checks,
    format_value,
    listed,
    suggest,
    without_numpy,
)
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings

MAX_ORBITALS, MAX_HOPPINGS, MAX_RANGE = 1000, 500_000, 100
NEAREST_ATOMS = 0.05
"""The least distance between two atoms, in nm: a little under the shortest chemical bond."""


def real_and_imaginary(value: Any) -> Any:
    value = without_numpy(value)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, numbers.Complex) and not isinstance(value, bool):
        return value.real, value.imag
    return value, 0


def _real(value: Any) -> Any:
    parts = real_and_imaginary(value)
    if len(parts) != 2 or parts[1] != 0:
        raise ValueError("is complex, and H must be Hermitian; give a real on-site energy")
    return parts[0]


Name = Annotated[str, Field(min_length=1, max_length=60)]
Coordinates = Annotated[
    tuple[Length, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)
]
ComplexEnergy = Annotated[tuple[Energy, Energy], BeforeValidator(real_and_imaginary)]
_ComplexLength = Annotated[tuple[Length, Length], BeforeValidator(real_and_imaginary)]
Electrons = Annotated[float, Field(ge=0, le=1e18), BeforeValidator(without_numpy)]
CellStep = Annotated[Whole, Field(ge=-MAX_RANGE, le=MAX_RANGE)]


Spin = Literal["up", "down"]


def read_spin(value: Any) -> Any:
    """A spin as "up" or "down", however it was typed. Anything else is left as it is."""
    value = without_numpy(value)
    if isinstance(value, str):
        word = value.strip().lower()
        return "down" if word == "dn" else word
    if isinstance(value, int | float) and abs(value) in (0.5, 1):
        return "up" if value > 0 else "down"
    return value


class Orbital(Table):
    """An orbital of the unit cell.

    Orbitals at one `position` (Cartesian, nm), or with one `site` name, share their disorder.

    `spin` is "up" or "down" along z. On each site, the n-th orbital that is up and the n-th that is
    down are the two spins of one state.

    Args:
        name: The name by which hoppings, disorder and operators refer to the orbital.
        position: The Cartesian position, in nm. A conductivity or a magnetic field needs it.
        onsite: The on-site energy, in eV.
        site: The name of the orbital's site; by default that of the first orbital at its position.
        spin: "up" or "down", which the spin operators and a Zeeman term need.

    Example:
        Orbital(name="A_up", position=[0, 0.142], onsite="50 meV", spin="up")
    """

    name: Name
    position: Coordinates | None = None
    onsite: Annotated[Energy, BeforeValidator(_real)] = 0.0
    site: Name | None = None
    spin: Annotated[Spin, BeforeValidator(read_spin)] | None = None


class _Link(Table):
    """The place of a matrix element.

    Args:
        from_: The name of an orbital in the cell at the origin.
        to: The name of the other orbital.
        cell: The cell of the orbital `to`, in lattice vectors.
    """

    from_: Name = Field(alias="from")
    to: Name
    cell: Annotated[
        tuple[CellStep, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)
    ]

    def __str__(self) -> str:
        ends = f"from = {format_value(self.from_)}, to = {format_value(self.to)}"
        return f"{{ {ends}, cell = {format_value(self.cell)} }}"


class Hopping(_Link):
    """<from, cell 0| H |to, cell> in eV. The conjugate is implied.

    Args:
        from_: The name of an orbital in the cell at the origin.
        to: The name of the other orbital.
        cell: The cell of the orbital `to`, in lattice vectors.
        value: The matrix element, or [re, im] if it is complex.

    Example:
        Hopping(from_="A", to="B", cell=[0, -1], value=-2.7)
    """

    value: ComplexEnergy


class PositionElement(_Link):
    """<from, cell 0| r |to, cell> in nm, between two orbitals. The conjugate is implied.

    Args:
        value: The elements of x, y and z, each a number or [re, im].

    Example:
        PositionElement(from_="s", to="px", cell=[0, 0], value=[0.05, 0, 0])
    """

    value: tuple[_ComplexLength, _ComplexLength, _ComplexLength]


class Lattice(Table):
    """A periodic tight-binding model.

    Without `vectors` and positions it has a DOS but no conductivity.

    Args:
        vectors: The vectors of the unit cell, in nm.
        spin_degeneracy: 2, or 1 if the spins are among the orbitals.
        orbitals: The orbitals of the cell. Each is an `Orbital`, or a dict of its keys.
        hoppings: The hoppings between the orbitals. Each is a `Hopping`, or a dict of its keys.
            Give each bond one way only.
        position_elements: The elements of the position between different orbitals, each a
            `PositionElement` or a dict of its keys. They enter the velocity.
        electrons: The number of electrons in a neutral cell, with both spins. Carrier densities
            count from there, and it sets the default Fermi energy.
        neutral_energy: The Fermi energy of the neutral lattice in eV, instead of `electrons`.
        dropped_weight: Set by importers: the share of Σ|t|² that their cutoff left out.
        sites_guessed: Set by importers: whether they had to guess which orbitals share a site.

    Example:
        Lattice(
            vectors=[[0.25]],
            spin_degeneracy=2,
            orbitals=[{"name": "s", "position": [0]}],
            hoppings=[{"from": "s", "to": "s", "cell": [1], "value": -1}],
        )
    """

    vectors: Annotated[tuple[Coordinates, ...], Field(min_length=1, max_length=3)] | None = None
    spin_degeneracy: Annotated[Count, Field(le=16)]
    orbitals: Annotated[
        tuple[Orbital, ...], Field(min_length=1, max_length=MAX_ORBITALS), BeforeValidator(listed)
    ]
    hoppings: Annotated[
        tuple[Hopping, ...], Field(max_length=MAX_HOPPINGS), BeforeValidator(listed)
    ] = ()
    position_elements: Annotated[
        tuple[PositionElement, ...], Field(max_length=MAX_HOPPINGS), BeforeValidator(listed)
    ] = ()
    electrons: Electrons | None = None
    neutral_energy: Energy | None = None
    dropped_weight: Fraction = 0.0
    """The share of Σ|t|² that was left out on reading another program's hoppings."""
    sites_guessed: StrictBool = False
    """Whether a converter chose the orbitals' `site` names, so that they confirm nothing."""

    @checks
    def _check(self) -> Self:
        # Pydantic calls this again for each table that takes the lattice in.
        if "bloch" in self.__dict__:
            return self
        name, count = Counter(orbital.name for orbital in self.orbitals).most_common(1)[0]
        if count > 1:
            raise Refusal("orbitals.name", name, "is given twice; name each orbital differently")
        if self.vectors and np.linalg.matrix_rank(self.cell_vectors, tol=1e-9) < len(self.vectors):
            raise Refusal(
                "vectors", self.vectors, "do not span a cell; give independent vectors, in nm"
            )
        for key, diagonal in (("hoppings", "onsite"), ("position_elements", "position")):
            seen: set[tuple[str, str, tuple[int, ...]]] = set()
            for link in getattr(self, key):
                if why := self._fault(link, seen, diagonal):
                    raise Refusal(key, None, f"entry {link} {why}")
                seen.add((link.from_, link.to, link.cell))
        if self.position_elements and not self.has_positions:
            why = "need the lattice's vectors and each orbital's position; add them"
            raise Refusal("position_elements", None, why)
        self._check_spins()
        check_electrons(
            self.electrons, self.neutral_energy, self.spin_degeneracy * len(self.orbitals)
        )
        self.bloch  # noqa: B018
        return self

    def _check_spins(self) -> None:
        if not any(orbital.spin for orbital in self.orbitals):
            return
        if self.spin_degeneracy % 2 == 0:
            why = "counts the spin again, which the orbitals declare; give 1"
            raise Refusal("spin_degeneracy", self.spin_degeneracy, why)
        paired = {number for pair in self.spin_pairs for number in pair}
        for number, orbital in enumerate(self.orbitals):
            if orbital.spin and number not in paired:
                why = (
                    f"of {format_value(orbital.name)} has no partner; give its site as many "
                    'orbitals "up" as "down", at one position or with one `site` name'
                )
                raise Refusal("orbitals.spin", orbital.spin, why)

    @functools.cached_property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The numbers of the orbitals (up, down) that are the two spins of one state."""
        pairs: list[tuple[int, int]] = []
        for members in self.site_orbitals.values():
            ups = [number for number in members if self.orbitals[number].spin == "up"]
            downs = [number for number in members if self.orbitals[number].spin == "down"]
            pairs += zip(ups, downs, strict=False)
        return pairs

    def _fault(
        self, hop: _Link, seen: set[tuple[str, str, tuple[int, ...]]], diagonal: str
    ) -> str | None:
        for name in (hop.from_, hop.to):
            if name not in self.index:
                return f"names no orbital; {suggest(name, self.index)}"
        if len(hop.cell) != self.dimensions:
            return f"needs {self.dimensions} number(s) in its cell, one for each lattice vector"
        if hop.from_ == hop.to and not any(hop.cell):
            return f"joins an orbital to itself; give that as the orbital's {diagonal}"
        if (hop.from_, hop.to, hop.cell) in seen:
            return "is given twice; keep one"
        if (hop.to, hop.from_, tuple(-step for step in hop.cell)) in seen:
            return "is the conjugate of an earlier entry, which implies it; keep one"
        return None

    @functools.cached_property
    def dimensions(self) -> int | None:
        if self.vectors:
            return len(self.vectors)
        if self.hoppings:
            return len(self.hoppings[0].cell)
        return None

    @property
    def has_positions(self) -> bool:
        return bool(self.vectors) and all(orbital.position for orbital in self.orbitals)

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {orbital.name: index for index, orbital in enumerate(self.orbitals)}

    @functools.cached_property
    def sites(self) -> tuple[str, ...]:
        """The site of each orbital. An unnamed site takes the name of its first orbital."""
        at: dict[Any, str] = {}
        places = (
            tuple(position) if orbital.position else orbital.name
            for orbital, position in zip(self.orbitals, self.offsets.round(9), strict=True)
        )
        return tuple(
            orbital.site or at.setdefault(place, orbital.name)
            for orbital, place in zip(self.orbitals, places, strict=True)
        )

    @functools.cached_property
    def site_orbitals(self) -> dict[str, list[int]]:
        """The numbers of the orbitals of each site."""
        members: dict[str, list[int]] = {}
        for number, site in enumerate(self.sites):
            members.setdefault(site, []).append(number)
        return members

    def half_named_sites(self) -> list[tuple[Orbital, Orbital]]:
        """Pairs of orbitals at one position but on two sites, since only the first has a `site`."""
        named: dict[tuple[float, ...], int] = {}
        places = [tuple(position) for position in self.offsets.round(9)]
        for number, orbital in enumerate(self.orbitals):
            if orbital.site and orbital.position:
                named.setdefault(places[number], number)
        pairs = []
        for number, orbital in enumerate(self.orbitals):
            partner = named.get(places[number])
            if partner is None or orbital.site or not orbital.position:
                continue
            if self.sites[number] != self.sites[partner]:
                pairs.append((self.orbitals[partner], orbital))
        return pairs

    @functools.cached_property
    def ambiguous_sites(self) -> tuple[str, str] | None:
        """Two orbitals on unnamed, different sites that may be one atom.

        They are very close, or have no positions.
        """
        offsets, sites = self.offsets, np.array(self.sites)
        unnamed = np.array(
            [orbital.site is None or self.sites_guessed for orbital in self.orbitals]
        )
        close = np.linalg.norm(offsets[:, None] - offsets, axis=-1) < NEAREST_ATOMS
        pairs = np.argwhere(close & (sites[:, None] != sites) & unnamed[:, None] & unnamed)
        if not len(pairs):
            return None
        return self.orbitals[pairs[0, 0]].name, self.orbitals[pairs[0, 1]].name

    @property
    def cell_vectors(self) -> Floats:
        """The lattice vectors, with shape (axes, 3); unit vectors if none are given."""
        if self.vectors:
            return np.array([_in_space(vector) for vector in self.vectors])
        return np.eye(3)[: self.dimensions]

    @property
    def offsets(self) -> Floats:
        """The orbitals' positions, with shape (orbitals, 3)."""
        return np.array([_in_space(orbital.position or ()) for orbital in self.orbitals])

    @functools.cached_property
    def bloch(self) -> BlochHamiltonian:
        """The on-site energies and the hoppings as arrays."""
        hoppings = self._as_arrays(self.hoppings, [hop.value for hop in self.hoppings])
        return BlochHamiltonian.of(np.array([one.onsite for one in self.orbitals]), hoppings)

    @functools.cached_property
    def position_matrices(self) -> list[Hoppings]:
        """The `position_elements` of x, of y and of z, as arrays."""
        links = self.position_elements
        return [self._as_arrays(links, [one.value[axis] for one in links]) for axis in range(3)]

    @functools.cached_property
    def has_complex_positions(self) -> bool:
        return any(part[1] for one in self.position_elements for part in one.value)

    def _as_arrays(self, links: Sequence[_Link], values: list[tuple[float, float]]) -> Hoppings:
        parts = np.array(values, float).reshape(-1, 2)
        return Hoppings(
            size=len(self.orbitals),
            start=np.array([self.index[link.from_] for link in links], np.int64),
            end=np.array([self.index[link.to] for link in links], np.int64),
            cell=np.array([link.cell for link in links], np.int64).reshape(
                -1, self.dimensions or 1
            ),
            value=parts[:, 0] + 1j * parts[:, 1],
        )

    def plus(self, term: BlochHamiltonian) -> Self:
        """The lattice with further energies and hoppings, which add to those that it has."""
        orbitals = [
            orbital.unchecked(onsite=orbital.onsite + shift)
            for orbital, shift in zip(self.orbitals, term.onsite.tolist(), strict=True)
        ]
        values = {(hop.from_, hop.to, hop.cell): complex(*hop.value) for hop in self.hoppings}
        added, names = term.hoppings, list(self.index)
        columns = added.start, added.end, added.cell.tolist(), added.value.tolist()
        for start, end, cell, value in zip(*columns, strict=True):
            key = names[start], names[end], tuple(cell)
            reverse = names[end], names[start], tuple(-step for step in cell)
            values[key] = values.get(key, 0) + values.pop(reverse, 0j).conjugate() + value
        hoppings = [
            {"from": start, "to": end, "cell": cell, "value": value}
            for (start, end, cell), value in values.items()
        ]
        return self.model_copy(update={"orbitals": orbitals, "hoppings": hoppings})

    def along(self, axes: Sequence[int]) -> Self:
        """The wire or the sheet along these lattice vectors.

        Hoppings across the others join `dropped_weight`.
        """
        across = [axis for axis in range(self.dimensions or 0) if axis not in axes]
        kept = {
            key: [
                link.unchecked(cell=tuple(link.cell[axis] for axis in axes))
                for link in getattr(self, key)
                if not any(link.cell[axis] for axis in across)
            ]
            for key in ("hoppings", "position_elements")
        }
        weight_across = self.bloch.hoppings.weight_across(across)
        dropped = self.dropped_weight + (1 - self.dropped_weight) * weight_across
        vectors = self.vectors and [self.vectors[axis] for axis in axes]
        return self.model_copy(
            update={"vectors": vectors, "dropped_weight": min(dropped, 1), **kept}
        )

    def bands(self, k: ArrayLike) -> Floats:
        """The clean bands in eV, with shape (points, orbitals).

        `k` has the shape (points, axes), in reciprocal lattice vectors.
        """
        if np.imag(np.asarray(k, complex)).any():
            raise InputError("k must be real")
        points = np.atleast_2d(np.asarray(k, complex).real)
        # Nothing hops, so the bands are flat in any number of dimensions.
        if self.dimensions is None:
            points = points[:, :1]
        elif points.shape[1] != self.dimensions:
            raise InputError(f"each k needs {self.dimensions} number(s); it has {points.shape[1]}")
        return self.bloch.levels(points)


def check_electrons(electrons: float | None, neutral_energy: float | None, states: int) -> None:
    """Refuse keys that cannot both hold, or more electrons than a cell has `states`."""
    if electrons is not None and neutral_energy is not None:
        raise Refusal("neutral_energy", neutral_energy, "cannot stand beside electrons; keep one")
    if electrons is not None and electrons > states:
        why = f"is more than the {states} states of a cell; count only the model's orbitals"
        raise Refusal("electrons", electrons, why)


def _in_space(coordinates: tuple[float, ...]) -> tuple[float, ...]:
    return (*coordinates, 0.0, 0.0, 0.0)[:3]
