"""What the static and the optical conductivity share: components, temperatures and units."""

import functools
from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import AnyCase, Temperature, format_value, listed, suggest
from cpgf_mpi.diagnostics.model_warnings import current_warnings
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.estimates.query import Query
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.quantities.conductivity.components import (
    Components,
    OneComponent,
    members_of,
)
from cpgf_mpi.quantities.conductivity.full_spectrum import MAX_MATRIX_MOMENTS, FullSpectrum
from cpgf_mpi.quantities.conductivity.static_sums import StaticSums
from cpgf_mpi.quantities.conductivity.window import Window
from cpgf_mpi.quantities.directions import axes_named

MAX_CONDITIONS = 1000
SMALLEST_HALL = 0.05
"""The least size against which a Hall conductivity's relative error is taken, in e²/h.

It passes through zero, where no relative error can be small.
"""

_UNKNOWN = np.empty(0)

COMPONENT = Axis("component", role=Role.NAME)
CURRENT = Axis("current", role=Role.CONDITION, words="the current of {}")

_Component = Annotated[Literal["xx", "yy", "zz", "xy", "yx", "xz", "zx", "yz", "zy"], AnyCase]
ComponentNames = Annotated[str | tuple[str, ...], one_or_several(_Component, 9)]
Temperatures = Annotated[float | tuple[float, ...], one_or_several(Temperature, MAX_CONDITIONS)]


class ConductivityQuery(Query):
    component: ComponentNames | None = None
    temperature: Temperatures | None = None


class Conductivity(Quantity):
    """The current along one direction that a field along another drives."""

    error_factor: ClassVar[int] = 4
    takes_two_spins = True

    component: ComponentNames = "xx"
    temperature: Temperatures = 0.0
    current: Name | None = None

    @property
    def components(self) -> list[str]:
        return list(listed(self.component))

    @property
    def is_hall(self) -> bool:
        """Whether any component has two different directions."""
        return any(name[0] != name[1] for name in self.components)

    def temperatures(self, query: ConductivityQuery) -> list[float]:
        return list(listed(self.temperature if query.temperature is None else query.temperature))

    def naming(self, title: str, component: str) -> tuple[str, str, dict[Axis, Any]]:
        """A component's title, its symbol for a figure, and its labels."""
        title, tex = f"{title} σ_{component}", rf"\sigma_{{{component}}}"
        if not self.current:
            return title, tex, {COMPONENT: component}
        return f"{title} of an operator", tex + "^O", {CURRENT: self.current, COMPONENT: component}

    def warnings(self, system: System) -> list[Notice]:
        found = (current_warnings(system, self.table, name) for name in self.components)
        return [warning for warnings in found for warning in warnings]

    # ---- Estimators

    def directions(self, system: System) -> list[tuple[int, ...]]:
        """The two axes of each component, once the model is known to have them."""
        return [axes_named(system, self.table, "component", name) for name in self.components]

    def spectra(self, ensemble: Ensemble, limit: int = MAX_MATRIX_MOMENTS) -> list[FullSpectrum]:
        """The estimators of the components' matrices of moments, with at most `limit` moments."""
        count = self.moments_for(ensemble.scale, self.least_broadening, limit)
        system = ensemble.system
        measured = None
        if self.current:
            measured = ensemble.operator(f"{self.table}.current", self.current)
        shared = ensemble.scale, ensemble.one_sublattice and not measured, count
        members = []
        for first, second in self.directions(system):
            imaginary = system.is_complex and first != second
            if measured:
                imaginary = system.is_complex or measured.is_complex
            other = None if second == first else second
            members.append(FullSpectrum(*shared, first, other, imaginary, measured))
        return members

    # ---- Evaluation, which takes each component as if it had run alone

    def curves(
        self, ensemble: Ensemble, estimator: Any, samples: Samples, query: ConductivityQuery
    ) -> list[Curve]:
        curves = []
        for index, member in self._members_asked_for(estimator, query):
            own = samples.at(index) if isinstance(estimator, Components) else samples
            curves += self.component_curves(ensemble, member, own, query)
        return curves

    def component_curves(
        self, ensemble: Ensemble, member: OneComponent, samples: Samples, query: ConductivityQuery
    ) -> list[Curve]:
        return super().curves(ensemble, member, samples, query)

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        of_one = super().expected_warnings
        return [warning for one in members_of(estimator) for warning in of_one(ensemble, one)]

    def evaluation_bytes(self, estimator: Any) -> int:
        return max(map(self._component_bytes, members_of(estimator)))

    def _component_bytes(self, member: OneComponent) -> int:
        if isinstance(member, Window):
            return member.evaluation_bytes
        if isinstance(member, FullSpectrum) and self.transforms(member):
            return 3 * member.record_bytes + 2 * 8 * member.moments**2
        return super().evaluation_bytes(member)

    @abstractmethod
    def transforms(self, spectrum: FullSpectrum) -> bool:
        """Whether the evaluation makes the plain matrix of moments, and its cosine transform."""

    def _members_asked_for(
        self, estimator: Any, query: ConductivityQuery
    ) -> Iterator[tuple[int, OneComponent]]:
        for name in listed(query.component or self.component):
            if name not in self.components:
                remedy = suggest(name, self.components)
                raise InputError(f"component = {format_value(name)} was not computed; {remedy}")
            index = self.components.index(name)
            yield index, members_of(estimator)[index]


def units_of(system: System) -> tuple[str, str]:
    """The unit of a conductivity in the system's dimensions: as text, and for a figure."""
    in_text = ("e²/h nm", "e²/h", "e²/h per nm")
    in_figures = ("$e^2/h$ nm", "$e^2/h$", "$e^2/h$ / nm")
    dimensions = len(system.geometry.grid)
    return in_text[dimensions - 1], in_figures[dimensions - 1]


def static_formula(
    form: Form, spectrum: FullSpectrum, temperature: float, factor: float, mean: Floats = _UNKNOWN
) -> Formula:
    """The formula for `factor` times the response of `StaticSums`, given the `mean` record."""
    sums_at = functools.partial(StaticSums, spectrum, temperature=temperature, mean=mean)

    def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        sums = sums_at(energies, eta, count)
        return np.asarray(factor * (sums.even(records) + sums.odd(records))[0])

    def bias(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        return factor * sums_at(energies, eta, count).odd_bias(records)

    def blur(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        sums = sums_at(energies, eta, count)
        if not (shares := sums.unresolved_shares()).any():
            return shares
        return np.asarray(factor * sums.even(records)[0] * shares)

    return Formula(
        form,
        values,
        spans_band=spectrum.imaginary or temperature > 0,
        bias=bias if spectrum.imaginary else None,
        blur=None if spectrum.is_hall or spectrum.measured else blur,
        around=functools.partial(static_formula, form, spectrum, temperature, factor),
    )


def per_volume(system: System) -> float:
    """The spin degeneracy over the sample's volume, g_s / Ω."""
    return system.spin_degeneracy / system.volume
