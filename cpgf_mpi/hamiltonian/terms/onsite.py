"""On-site disorder: an energy that is added on sites."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import MAX_ENERGY, AnyCase, Energy, PositiveEnergy, Refusal, checks
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import Landscape, Varying, refusing
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.correlated import CorrelatedNoise
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.hamiltonian.terms.distributions import Distribution, Extent, require_one_of
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.profiles.intervals import Interval


class Onsite(SiteDisorder):
    """An energy V_i that is added on sites: Σ V_i |i⟩⟨i|.

    Args:
        width: The full width over which V is uniform, in eV.
        deviation: The standard deviation of a Gaussian V, in eV.
        value: A fixed V, in eV.
        profile: V in eV, as a formula of x, y and z in nm. A vectorised function f(x, y, z) or an
            array with a value for each site serves too.
        correlation_length: The length ξ in nm, which makes <V(r) V(0)> = deviation² exp(-r² / 2ξ²).
        operator: The name of an operator within a site, which V multiplies: "spin_z" gives Ising
            impurities. With a list, each site takes their sum along a random direction, so
            `["spin_x", "spin_y", "spin_z"]` gives classical spins.
        concentration: The probability for each site; by default 1. `positions`, `sublattice`,
            `orbitals` and `where` are as for `Vacancies`.

    Example:
        Onsite(width=2.0)
        Onsite(profile="0.2 * tanh((x - 50) / 2)")
        Onsite(deviation="50 meV", correlation_length=10)
        Onsite(value=0.4, concentration="1%", operator=["spin_x", "spin_y", "spin_z"])
    """

    everywhere_by_default = True
    changes_energies = True

    width: PositiveEnergy | None = None
    deviation: PositiveEnergy | None = None
    kind: Annotated[Literal["onsite"], AnyCase] = "onsite"
    value: Energy | None = None
    profile: Varying | None = None
    correlation_length: Extent | None = None
    operator: Annotated[str | tuple[str, ...], one_or_several(Name, 16)] | None = None

    @property
    def operator_names(self) -> tuple[str, ...]:
        return (self.operator,) if isinstance(self.operator, str) else self.operator or ()

    @checks
    def _check(self) -> Self:
        require_one_of(self, "width", "deviation", "value", "profile")
        if self.correlation_length and self.deviation is None:
            why = "is for a Gaussian potential; give its strength as deviation"
            raise Refusal("correlation_length", self.correlation_length, why)
        return self

    def check(self, geometry: Geometry) -> None:
        super().check(geometry)
        low, high = self.energy_range(geometry)
        if max(-low, high) > MAX_ENERGY and self.profile is not None:
            why = f"reaches {max(low, high, key=abs):.3g} eV; keep it within ±{MAX_ENERGY:g}"
            raise Refusal("disorder.profile", self.profile, why)
        if self.correlation_length:
            geometry.require_positions("disorder.correlation_length")
            with refusing("disorder.correlation_length", self.correlation_length):
                CorrelatedNoise(geometry, self.correlation_length).check()

    def _profile_on(self, geometry: Geometry) -> Landscape:
        assert self.profile is not None
        return self.landscape("profile", self.profile, geometry, Points.SITES)

    @property
    def is_uniform(self) -> bool:
        return super().is_uniform and self.profile is None

    @property
    def is_plain(self) -> bool:
        return super().is_plain and not self.correlation_length

    @property
    def correlated_over(self) -> float:
        return 2 * (self.correlation_length or 0.0)

    @property
    def is_random(self) -> bool:
        return super().is_random or (self.concentration != 0 and bool(self.width or self.deviation))

    @property
    def distribution(self) -> Distribution:
        if self.value is not None:
            return Distribution(self.value, self.value)
        return Distribution.about_zero(self.width, self.deviation)

    def energies(self, sample: TermSample, sites: Sites) -> Floats:
        values = self._values(sample, sites)
        if self.share == 1 and self.where is None and len(sample.chosen) == values.shape[1]:
            return values
        return np.asarray(values * self.selected(sample, sites))

    def _values(self, sample: TermSample, sites: Sites) -> Floats:
        distribution = self.distribution
        if self.profile is not None:
            return self._profile_on(sample.geometry).values(sites)
        if not self.correlation_length:
            return distribution.at(sample.uniform(sites, "values"))
        if "noise" not in sample.kept:
            sample.kept["noise"] = CorrelatedNoise(sample.geometry, self.correlation_length)
        values = sample.kept["noise"].draw(sample.key("values"), sites.rows)
        values *= distribution.deviation
        return sites.by_site(np.clip(values, distribution.low, distribution.high, out=values))

    def energy_range(self, geometry: Geometry) -> Interval:
        low, high = self.distribution.low, self.distribution.high
        if self.profile is not None:
            low, high = self._profile_on(geometry).bounds
        return Interval(min(low, 0), max(high, 0))

    def mean_shift(self, strongest: Floats) -> Floats | float:
        if not self.value or self.share == 1:
            return self.value or 0.0
        limit = np.sqrt(strongest)  # a larger potential acts as a vacancy
        return np.asarray(self.share * np.clip(self.value, -limit, limit))

    def variance(self, strongest: Floats, energies: Floats) -> Floats | float:
        if self.correlation_length:  # a smooth potential hardly turns a wave back
            return 0.0
        if self.value is None:
            return self.share * np.minimum(self.distribution.variance, strongest)
        return self.share * (1 - self.share) * np.minimum(self.value**2, strongest)

    def warnings(self, geometry: Geometry) -> Iterator[Notice]:
        yield from super().warnings(geometry)
        if self.correlation_length:
            yield from CorrelatedNoise(geometry, self.correlation_length).warnings()

    def for_timing(self, geometry: Geometry) -> Self:
        term = super().for_timing(geometry)
        if self.correlation_length:
            length = min([self.correlation_length, *geometry.periodic_widths.values()])
            return term.unchecked(correlation_length=length)
        if self.profile is None:
            return term
        if geometry.unit_cell.has_positions:
            return term.unchecked(profile="tanh(x) / 100")
        return term.unchecked(profile=None, value=0.01)
