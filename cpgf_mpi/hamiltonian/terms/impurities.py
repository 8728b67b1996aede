"""Impurities whose potential reaches beyond their site: Gaussian, and screened Coulomb."""

import math
from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictBool

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import AnyCase, Energy, Number, PositiveEnergy, Refusal, checks
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.hamiltonian.terms.distributions import Extent
from cpgf_mpi.hamiltonian.terms.wells import Well, seconds_a_term, summed_wells
from cpgf_mpi.profiles.intervals import Interval

COULOMB = 1.43996454
"""e² / 4πε₀, in eV nm."""
_MOST_IMAGES = 10_000


class _Impurities(SiteDisorder):
    """Each site that is selected is the centre of a well, which all orbitals feel.

    The sum of the wells is clipped where it would arrive less than once in 1e9 sites, so that the
    spectrum has a useful bound.
    """

    changes_energies = True

    cutoff: Extent | None = None

    @property
    @abstractmethod
    def well(self) -> Well:
        """The well of an impurity of strength 1."""

    @property
    @abstractmethod
    def strength_range(self) -> Interval: ...

    @abstractmethod
    def strengths(self, draws: Floats) -> Floats:
        """The strength of each impurity, given a random number from 0 to 1 for each."""

    def check(self, geometry: Geometry) -> None:
        geometry.require_positions("disorder.kind")
        widths = geometry.periodic_widths.values()
        if math.prod(2 * self.well.cutoff / width + 1 for width in widths) > _MOST_IMAGES:
            why = (
                f"lets an impurity meet over {_MOST_IMAGES} of its own periodic images; lower it, "
                "or take a larger lattice"
            )
            raise Refusal("disorder.cutoff", self.well.cutoff, why)
        super().check(geometry)

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_random(self) -> bool:
        low, high = self.strength_range
        return super().is_random or (self.concentration != 0 and low < high)

    @property
    def correlated_over(self) -> float:
        return 3 * self.well.length

    def affected(self, geometry: Geometry) -> list[int]:
        return list(range(geometry.row_shape[0]))

    def affected_slots(self, geometry: Geometry) -> None:
        return None

    def energies(self, sample: TermSample, sites: Sites) -> Floats:
        geometry = sample.geometry
        centres = self._centres_near(sample, sites.rows)
        values = summed_wells(geometry, sites.rows, self.well, centres[:, :3], centres[:, 3])
        return sites.by_site(np.clip(values, *self.energy_range(geometry), out=values))

    def _centres_near(self, sample: TermSample, rows: range) -> Floats:
        """The x, y, z and strength of all impurities that may reach some rows.

        They are found in blocks of rows, which are kept while the rows move on.
        """
        geometry, size = sample.geometry, sample.geometry.chunk_rows
        kept = sample.kept.setdefault("centres", {})
        near = geometry.rows_near(rows, geometry.rows_within(self.well.cutoff))
        wanted = {block for some in near for block in range(some[0] // size, some[-1] // size + 1)}
        for block in kept.keys() - wanted:
            del kept[block]
        for block in wanted - kept.keys():
            block_rows = range(geometry.rows)[block * size : (block + 1) * size]
            kept[block] = self._centres_in(sample, block_rows)
        return np.vstack(list(kept.values()))

    def _centres_in(self, sample: TermSample, rows: range) -> Floats:
        geometry = sample.geometry
        selected = self.selected(sample, Sites(geometry, rows)) & geometry.exists(rows)
        for members in geometry.unit_cell.site_orbitals.values():  # a site has one impurity
            selected[:, members[0]] = selected[:, members].any(axis=1)
            selected[:, members[1:]] = False
        slots = np.flatnonzero(selected) + rows.start * math.prod(geometry.row_shape)
        strengths = self.strengths(generator.uniform_at(sample.key("values"), slots))
        where = np.nonzero(selected)
        parts = (
            np.broadcast_to(part, selected.shape)[where] for part in geometry.coordinates(rows)
        )
        return np.column_stack([*parts, strengths])

    def energy_range(self, geometry: Geometry) -> Interval:
        weakest, strongest = self.strength_range
        both_signs = weakest < 0 < strongest
        name = ("deepest", self.well, self.positions, self.concentration, both_signs)
        if name not in geometry.findings:
            geometry.findings[name] = self._deepest(geometry, both_signs)
        deepest = geometry.findings[name]
        return Interval(min(weakest, 0) * deepest, max(strongest, 0) * deepest)

    def _deepest(self, geometry: Geometry, both_signs: bool) -> float:
        """A limit on the sum of the wells, for strengths of at most 1."""
        if self.positions is None:
            return self.well.rare_depth(geometry, self.share, both_signs)
        firsts = geometry.first_of_site
        slots = geometry.slots_at("disorder.positions", self.positions)
        sites = {(row, firsts[component], column) for row, component, column in slots}
        centres = [geometry.position_of(slot) for slot in sites]
        return self.well.greatest_depth(geometry, np.reshape(centres, (-1, 3)))

    def for_timing(self, geometry: Geometry) -> Self:
        """The term with wells that reach no neighbour, since `further_seconds` counts those."""
        return super().for_timing(geometry).unchecked(cutoff=1e-3)

    def further_seconds(self, geometry: Geometry) -> float:
        centres = len(self.positions or ()) / geometry.orbitals_in_all or self.share
        return centres * self.well.sites_reached(geometry) * seconds_a_term(self.well)


class GaussianImpurities(_Impurities):
    """V(r) = Σ U_n exp(-|r - r_n|² / 2ξ²), with the centres r_n on sites.

    Args:
        radius: The range ξ of an impurity, in nm.
        value: A fixed strength U, in eV.
        width: The full width over which U is uniform, in eV.
        cutoff: The distance in nm beyond which an impurity is not felt; by default 6ξ.
        concentration: The probability that a site is a centre. `positions`, `sublattice` and
            `where` choose centres too, as for `Vacancies`.

    Example:
        GaussianImpurities(concentration="0.1%", radius=1.0, width=0.5)
    """

    kind: Annotated[Literal["gaussian"], AnyCase] = "gaussian"
    radius: Extent
    value: Energy | None = None
    width: PositiveEnergy | None = None

    @checks
    def _check(self) -> Self:
        if (self.value is None) == (self.width is None):
            why = "must be given, and only one of them: value is fixed, width uniform"
            raise Refusal("value or width", None, why)
        return self

    @property
    def well(self) -> Well:
        return Well(False, self.radius, 0.0, self.cutoff or 6 * self.radius)

    @property
    def strength_range(self) -> Interval:
        if self.width:
            return Interval(-self.width / 2, self.width / 2)
        return Interval(self.value, self.value)

    def strengths(self, draws: Floats) -> Floats:
        low, high = self.strength_range
        return np.asarray(low + (high - low) * draws)


class CoulombImpurities(_Impurities):
    """V(r) = -Σ Z_n e² exp(-d / λ) / (4πε₀ ε d), with d² = |r - r_n|² + h² and r_n on sites.

    Args:
        charge: The charge Z, in units of e. A positive one attracts electrons.
        random_signs: Whether each impurity has Z or -Z, with equal chances.
        screening_length: The screening length λ, in nm.
        height: The distance h of the charges from the sites, in nm.
        permittivity: The relative permittivity ε.
        cutoff: The distance |r - r_n| in nm beyond which an impurity is not felt; by default 10λ.
        concentration: The probability that a site is a centre. `positions`, `sublattice` and
            `where` choose centres too, as for `Vacancies`.

    Example:
        CoulombImpurities(concentration=1e-4, screening_length=3, height=0.5, permittivity=4)
    """

    kind: Annotated[Literal["coulomb"], AnyCase] = "coulomb"
    screening_length: Extent
    height: Extent
    charge: Number = 1.0
    permittivity: Annotated[Number, Field(ge=1)] = 1.0
    random_signs: StrictBool = False

    @property
    def well(self) -> Well:
        cutoff = self.cutoff or 10 * self.screening_length
        return Well(True, self.screening_length, self.height, cutoff)

    @property
    def strength_range(self) -> Interval:
        strength = -self.charge * COULOMB / self.permittivity
        if self.random_signs:
            return Interval(-abs(strength), abs(strength))
        return Interval(strength, strength)

    def strengths(self, draws: Floats) -> Floats:
        low, high = self.strength_range
        return np.asarray(np.where(draws < 0.5, low, high), float)
