"""Bond disorder: a factor on hoppings."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import AnyCase, Ratio, Refusal, checks
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.hamiltonian.terms.distributions import Distribution, require_one_of
from cpgf_mpi.profiles.intervals import Interval

MAX_FACTOR = 1e4


class BondDisorder(SiteDisorder):
    """All hoppings between two sites are multiplied by 1 + δ, if they touch a chosen orbital.

    Args:
        width: The full width over which δ is uniform.
        deviation: The standard deviation of a Gaussian δ.
        profile: The factor 1 + δ, as a formula of the bond's midpoint x, y and z, in nm. A
            vectorised function f(x, y, z) serves too.
        concentration: The probability for each pair of sites; by default 1. `sublattice`,
            `orbitals` and `where` are as for `Vacancies`.
        positions: Not allowed, since it names sites and not bonds.

    Example:
        BondDisorder(width="20%")
    """

    everywhere_by_default = True
    changes_hoppings = True

    width: Ratio | None = None
    deviation: Ratio | None = None
    kind: Annotated[Literal["bonds"], AnyCase] = "bonds"
    profile: Varying | None = None

    @checks
    def _check(self) -> Self:
        require_one_of(self, "width", "deviation", "profile")
        if self.positions is not None:
            why = "name sites, not bonds; use concentration or sublattice"
            raise Refusal("positions", self.positions, why)
        return self

    def check(self, geometry: Geometry) -> None:
        super().check(geometry)
        largest = max(self.factor_range(geometry), key=abs)
        if abs(largest) > MAX_FACTOR:
            why = f"reaches {largest:.3g}; keep this factor on the hoppings within ±{MAX_FACTOR:g}"
            raise Refusal("disorder.profile", self.profile, why)

    def _profile_on(self, geometry: Geometry) -> Landscape:
        assert self.profile is not None
        return self.landscape("profile", self.profile, geometry, Points.BONDS)

    @property
    def is_uniform(self) -> bool:
        return super().is_uniform and self.profile is None

    @property
    def is_random(self) -> bool:
        return self.concentration != 0 if self.profile is None else super().is_random

    @property
    def distribution(self) -> Distribution:
        return Distribution.about_zero(self.width, self.deviation)

    def factors(self, sample: TermSample, bonds: Bonds) -> Floats:
        if self.profile is None:
            factors = 1 + self.distribution.at(sample.uniform(bonds, "values"))
        else:
            factors = self._profile_on(sample.geometry).values(bonds)
        if self.concentration is not None:
            factors = np.where(sample.uniform(bonds) < self.concentration, factors, 1.0)
        if region := self.region_in(sample):
            factors = np.where(region.holds(bonds), factors, 1.0)
        return factors

    def factor_range(self, geometry: Geometry) -> Interval:
        low, high = 1 + self.distribution.low, 1 + self.distribution.high
        if self.profile is not None:
            low, high = self._profile_on(geometry).bounds
        return Interval(min(low, 1), max(high, 1))

    def variance(self, strongest: Floats, energies: Floats) -> Floats:
        return self.share * min(self.distribution.variance, 1) * strongest

    def _count_warnings(self, geometry: Geometry) -> Iterator[Notice]:
        """No warning of too few sites, since the concentration counts bonds."""
        return iter(())

    def for_timing(self, geometry: Geometry) -> Self:
        term = super().for_timing(geometry)
        return term if self.profile is None else term.unchecked(profile="1 - tanh(x)**2 / 100")
