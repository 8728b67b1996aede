"""Bond disorder: a factor on hoppings."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import AnyCase, Ratio, Refusal, checks
from cpgf_mpi.geometry.base import Bond, Grid
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.places import Points
from cpgf_mpi.hamiltonian.terms.disorder import EntrySample, Scattered
from cpgf_mpi.hamiltonian.terms.distributions import Distribution, require_one_of
from cpgf_mpi.profiles.intervals import Interval

MAX_FACTOR = 1e4


class BondDisorder(Scattered):
    """All hoppings between two sites are multiplied by 1 + δ, if they touch a chosen orbital.

    Args:
        width: δ is uniform over this full width.
        deviation: δ is Gaussian with this standard deviation.
        profile: 1 + δ is this formula of the bond's midpoint x, y and z, in nm. A vectorised
            function f(x, y, z) serves too.
        concentration: The probability for each pair of sites; by default 1. `sublattice`,
            `orbitals` and `where` are as for `Vacancies`.
        positions: Not allowed, since it names sites and not bonds.

    Example:
        BondDisorder(width="20%")
    """

    everywhere_by_default = True
    changes_bonds = True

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

    def check(self, model: Grid) -> None:
        super().check(model)
        largest = max(self.factor_range(model), key=abs)
        if abs(largest) > MAX_FACTOR:
            why = f"reaches {largest:.3g}; keep this factor on the hoppings within ±{MAX_FACTOR:g}"
            raise Refusal("disorder.profile", self.profile, why)

    def _profile_on(self, model: Grid) -> Landscape:
        assert self.profile is not None
        return self.landscape("profile", self.profile, model, Points.BONDS)

    @property
    def is_uniform(self) -> bool:
        return super().is_uniform and self.profile is None

    @property
    def is_random(self) -> bool:
        return self.concentration != 0 if self.profile is None else super().is_random

    @property
    def distribution(self) -> Distribution:
        return Distribution.about_zero(self.width, self.deviation)

    def bond_factors(self, sample: EntrySample, rows: range, bond: Bond) -> Floats:
        hit_key, value_key = sample.bond_keys(bond)
        columns = sample.model.row_shape[1:]
        spanned, wanted = range(rows.start, rows[-1] + 1), np.s_[:: rows.step]
        if self.profile is None:
            factors = 1 + self.distribution.draw(value_key, spanned, columns)[wanted]
        else:
            factors = self._profile_on(sample.model).values(rows, bond)
        if self.concentration is not None:
            hits = generator.chance_in_rows(hit_key, spanned, columns, self.concentration)
            factors = np.where(hits[wanted], factors, 1.0)
        if sample.region:
            factors = np.where(sample.region.holds(rows, bond), factors, 1.0)
        return factors

    def factor_range(self, model: Grid) -> Interval:
        low, high = 1 + self.distribution.low, 1 + self.distribution.high
        if self.profile is not None:
            low, high = self._profile_on(model).bounds
        return Interval(min(low, 1), max(high, 1))

    def variance(self, strongest: Floats, energies: Floats) -> Floats:
        return self.share * min(self.distribution.variance, 1) * strongest

    def _doubts_about_count(self, model: Grid) -> Iterator[str]:
        """Its concentration counts bonds, so the warning of too few sites does not apply."""
        return iter(())

    def for_timing(self, model: Grid) -> Self:
        entry = super().for_timing(model)
        return entry if self.profile is None else entry.unchecked(profile="1 - tanh(x)**2 / 100")
