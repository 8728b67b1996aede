"""What every term of a Hamiltonian provides.

A term says with flags what it changes, and overrides the methods that go with them. The methods
work on arrays of `Sites` and of `Bonds`, so one term serves every geometry. The other defaults
claim nothing about a term, and so are safe for any.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bonds, Element
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect
from cpgf_mpi.profiles.intervals import Interval


class Level(NamedTuple):
    """An orbital that is added beside a host. Both numbers are in eV."""

    energy: float
    hopping: float


class Term:
    """A change to a clean sample's sites, energies, hoppings or positions."""

    removes_sites: ClassVar[bool] = False
    """Whether the orbitals that the term has `selected` are cut out."""
    changes_energies: ClassVar[bool] = False
    """Whether the term has `energies` and an `energy_range`."""
    changes_hoppings: ClassVar[bool] = False
    """Whether the term has `factors` and a `factor_range`."""
    adds_phases: ClassVar[bool] = False
    """Whether the term has `phases`."""
    couples_orbitals: ClassVar[bool] = False
    """Whether the term has `coupled_pairs` and `couplings`, which its `energy_range` covers too."""

    def check(self, geometry: Geometry) -> None:
        """Raise a `Refusal` if the term does not fit the geometry."""

    # ---- What it changes

    def selected(self, sample: "TermSample", sites: Sites) -> Flags:
        """The orbitals that the term removes, or gives an `added_level`."""
        raise NotImplementedError

    def energies(self, sample: "TermSample", sites: Sites) -> Floats:
        """The energy that the term adds to each orbital, in eV."""
        raise NotImplementedError

    def factors(self, sample: "TermSample", bonds: Bonds) -> Floats:
        """The real number by which the term multiplies each hopping between two sites."""
        raise NotImplementedError

    def phases(self, sample: "TermSample", bonds: Bonds) -> Floats:
        """The phase that the term gives each hopping between two sites, in radians."""
        raise NotImplementedError

    @property
    def operator_names(self) -> tuple[str, ...]:
        """The job's operators that the term multiplies."""
        return ()

    def coupled_pairs(self, geometry: Geometry) -> list[Element]:
        """The pairs of orbitals on one site that the term may join, each with a typical value."""
        raise NotImplementedError

    def couplings(self, sample: "TermSample", sites: Sites, start: int, end: int) -> NDArray[Any]:
        """What the term adds to <start|H|end> in each cell, with shape (rows, columns)."""
        raise NotImplementedError

    def chosen(self, geometry: Geometry) -> list[int]:
        """The orbitals of the cell that the term may act on. A bond counts if either end is one."""
        return list(range(geometry.component_count))

    def affected(self, geometry: Geometry) -> list[int]:
        """The orbitals of the cell whose energies the term may change."""
        return self.chosen(geometry)

    def affected_slots(self, geometry: Geometry) -> list[Slot] | None:
        """The only places at which the term acts, if they are known."""
        return None

    # ---- Positions

    @property
    def displaces(self) -> bool:
        """Whether the term has `displacement_at`, which velocities, areas and fluxes follow."""
        return False

    def displacement_at(self, geometry: Geometry, points: Floats) -> Floats:
        """u(r) in nm. Both arrays have the shape (points, 3)."""
        raise NotImplementedError

    def displacement_name(self, geometry: Geometry) -> str:
        """A text that differs for another displacement. A result keeps its digest."""
        return repr(self)

    @property
    def displaces_a_part(self) -> bool:
        """Whether the term deforms only the bonds that `deformed` tells.

        The rest follow rigidly.
        """
        return False

    def deformed(self, geometry: Geometry, points: Floats) -> Flags:
        """Whether the sample is deformed at each of some points."""
        return np.ones(len(points), bool)

    # ---- Added orbitals and set hoppings

    @property
    def added_level(self) -> Level | None:
        """The orbital that the term joins to each one that it selects."""
        return None

    def defect(self, geometry: Geometry) -> Defect | None:
        """The pattern that the term puts in, if it can add orbitals and bonds or set hoppings."""
        return None

    def covered(
        self, sample: "TermSample", rows: range, variant: int, kind: int, shift: tuple[int, ...]
    ) -> Flags:
        """The cells that the term's `defect` reaches, with shape (rows, columns).

        They lie `shift` from a defect that stands in a row of this kind and has this variant.
        """
        raise NotImplementedError

    # ---- Bounds, which must hold for every realisation

    def energy_range(self, geometry: Geometry) -> Interval:
        """Bounds on what the term adds to an orbital's energy, in eV. They include 0."""
        if self.changes_energies:
            raise NotImplementedError
        return Interval(0.0, 0.0)

    def factor_range(self, geometry: Geometry) -> Interval:
        """Bounds on the factor by which the term multiplies a hopping. They include 1."""
        if self.changes_hoppings:
            raise NotImplementedError
        return Interval(1.0, 1.0)

    def repelled(self, low: float, high: float) -> tuple[float, float]:
        """The range of a level between `low` and `high`, once the `added_level` is joined to it."""
        return low, high

    # ---- Symmetries

    @property
    def is_random(self) -> bool:
        """Whether realisations differ from each other."""
        return True

    @property
    def is_uniform(self) -> bool:
        """Whether the term is, on average, the same in all parts of the sample."""
        return False

    @property
    def is_isotropic(self) -> bool:
        """Whether the term keeps, on average, the lattice's rotations and mirrors."""
        return False

    @property
    def has_flux(self) -> bool:
        """Whether the term's phases add up round a loop.

        That moves the bands, and breaks time reversal.
        """
        return self.adds_phases

    # ---- What a graphics card asks

    @property
    def is_plain(self) -> bool:
        """Whether a GPU can draw the term.

        It must be `SiteDisorder`, and its `distribution` must describe it fully.
        """
        return False

    # ---- What error bars, warnings and plans ask

    @property
    def share(self) -> float:
        """The probability that the term acts on each chosen site, or 0 if it has none."""
        return 0.0

    @property
    def correlated_over(self) -> float:
        """The distance in nm over which the term's values are alike."""
        return 0.0

    def mean_shift(self, strongest: Floats) -> Floats | float:
        """What the term adds to its orbitals' energies on average.

        `strongest` is Σ|t|² of each orbital. A potential whose square is larger scatters as a
        vacancy does.
        """
        return 0.0

    def variance(self, strongest: Floats, energies: Floats) -> Floats | float:
        """<V²> in eV², as waves of these `energies` meet the term.

        It should err on the low side.
        """
        return 0.0

    def reason_against_slabs(self) -> str | None:
        """The reason why parts of the lattice cannot stand for independent samples, if any."""
        if self.is_uniform:
            return None
        return "disorder that depends on position makes the spatial blocks differ by design"

    def warnings(self, geometry: Geometry) -> Iterator[Notice]:
        """Warnings that the term may not be what was meant."""
        return iter(())

    def for_timing(self, geometry: Geometry) -> Self:
        """A term that costs as much, and that fits this shrunken geometry."""
        return self

    def further_seconds(self, geometry: Geometry) -> float:
        """The time to build one orbital on one core that `for_timing` leaves out."""
        return 0.0


@dataclass(frozen=True)
class TermSample:
    """One term in one realisation, with its own random streams."""

    term: Term
    geometry: Geometry
    seed: int
    realisation: int
    number: int
    """The term's place in the list."""

    def key(self, *labels: int | str) -> np.uint64:
        """The random key for the term's positions; or with the label "values", for its values."""
        return generator.stream("disorder", self.seed, self.realisation, self.number, *labels)

    def uniform(self, where: Sites | Bonds, *labels: int | str) -> Floats:
        """A random number from 0 to 1 for each site or pair of sites. Other labels give others."""
        own = where.labels if isinstance(where, Bonds) else ()
        return where.uniform(self.key(*labels, *own))

    @functools.cached_property
    def chosen(self) -> list[int]:
        return self.term.chosen(self.geometry)

    @functools.cached_property
    def affected(self) -> list[int]:
        return self.term.affected(self.geometry)

    @functools.cached_property
    def kept(self) -> dict[Any, Any]:
        """A cache of what the term has worked out for some rows, and will need for the next."""
        return {}
