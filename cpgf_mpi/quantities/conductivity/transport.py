"""What inverting the conductivity gives: the resistivity, and the thermoelectric coefficients."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.constants import BOLTZMANN, CONDUCTANCE
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import TEMPERATURE, Heading
from cpgf_mpi.estimates.samples import Average
from cpgf_mpi.estimates.series import ratio
from cpgf_mpi.quantities.base import ERRORS_FROM_ZERO
from cpgf_mpi.quantities.conductivity.base import COMPONENT, SMALLEST_HALL, per_volume
from cpgf_mpi.quantities.conductivity.by_density import (
    TransportQuery,
    by_density,
    components_of,
    conductivities,
    conductivity_by_density,
    mobility,
    require_charge,
)
from cpgf_mpi.quantities.conductivity.components import members_of
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.static_sums import StaticSums
from cpgf_mpi.quantities.conductivity.tensor import Parts, Tensor, require_whole

_NM_A_METRE = 1e9
_CONDUCTIVITY = Form(Heading("conductivity", "", ""))

_OfMoments = Callable[[list[Floats], float], Floats]
"""A function of the tensors L_j = ∫ (-∂f/∂E) (E - μ)^j σ(E) dE and of T, which gives a tensor."""


@dataclasses.dataclass(frozen=True)
class _Coefficient:
    title: str
    symbol: str
    tex: str
    units: tuple[str, str, str]
    """The coefficient's unit in one, two and three dimensions."""
    of_moments: _OfMoments
    powers: int
    """How many of the L_j the coefficient needs."""
    factor: float
    floor: float

    def __call__(self, stored: Stored, query: TransportQuery) -> list[Curve]:
        if query.densities:
            return by_density(self, stored, query)
        require_charge(stored)
        members: Any = members_of(stored.estimator)
        if not isinstance(members[0], FullSpectrum):
            raise InputError(f'the {self.title} needs conductivity.method = "full-spectrum"')
        temperatures = stored.table.temperatures(query)
        if self.powers > 1 and min(temperatures) < 1e-3:
            raise InputError(f"the {self.title} needs a temperature above 0 K; give one")
        require_whole(stored.ensemble.system, stored.table.components, self.title)
        system = stored.ensemble.system
        tensor = Tensor(system, members, Average(stored.samples, system.is_random).record)
        formulas = [
            self._formula(tensor, name, kelvin)
            for name, kelvin in itertools.product(components_of(stored, query), temperatures)
        ]
        held = stored.ensemble, stored.estimator, stored.samples
        return list(stored.table.curves_of(formulas, *held, query))

    def _formula(self, tensor: Tensor, component: str, temperature: float) -> Formula:
        a, b = tensor.place_of(component)

        def parts(sums: StaticSums, records: Floats) -> tuple[Floats, Floats]:
            return sums.even(records, self.powers), sums.odd(records, self.powers)

        def unbiased_parts(sums: StaticSums, records: Floats) -> tuple[Floats, Floats]:
            even, odd = parts(sums, records)
            odd[0] += sums.odd_bias(records)
            return even, odd

        def of_parts(parts: Parts, *arguments: Any) -> Floats:
            moments = list(tensor.of(parts, *arguments, temperature))  # type: ignore[call-arg]
            return self.factor * self.of_moments(moments, temperature)[..., a, b]

        values = functools.partial(of_parts, parts)

        def bias(*arguments: Any) -> Floats:
            return of_parts(unbiased_parts, *arguments) - values(*arguments)

        def blur(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
            arguments = records, energies, eta, count
            shares = tensor.of(_unresolved, *arguments, temperature).max(axis=(-2, -1))
            shares /= per_volume(tensor.system)
            if not shares.any():
                return np.asarray(shares)
            if a != b:  # on a plateau, a Hall component hardly depends on the others
                sizes = np.abs(tensor.of(parts, *arguments, temperature)[0])
                shares *= sizes[..., a, a] / sizes.max(axis=(-2, -1))
            return np.asarray(shares * values(*arguments))

        def size(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
            """The size of the tensor, which its inverse divides by."""
            found = tensor.of(parts, records, energies, eta, count, temperature)[0]
            if len(tensor.letters) == 1:
                return np.asarray(found[..., 0, 0])
            return np.asarray(np.abs(np.linalg.det(found)) ** (1 / len(tensor.letters)))

        unit = self.units[len(tensor.system.geometry.grid) - 1]
        title, tex = f"{self.title} {self.symbol}_{component}", f"{self.tex}_{{{component}}}"
        form = Form(
            Heading(title, unit, tex),
            {TEMPERATURE: temperature, COMPONENT: component},
            floor=self.floor,
            sensitivity=Sensitivity(is_transport=True, directions="".join(tensor.letters)),
        )
        return Formula(
            form,
            values,
            spans_band=True,
            is_linear=False,
            divisor=Formula(_CONDUCTIVITY, size, is_linear=False),
            bias=bias if any(member.imaginary for member in tensor.members) else None,
            blur=blur if temperature else None,
        )


def _unresolved(sums: StaticSums, records: Floats) -> tuple[Floats, Floats]:
    """`StaticSums.unresolved_shares` as `Parts`. Only longitudinal components have any."""
    none = np.zeros((len(records), len(sums.energies)))
    if sums.spectrum.is_hall:
        return none, none
    return none + sums.unresolved_shares(), none


def resistivity(stored: Stored, query: TransportQuery) -> list[Curve]:
    """ρ = σ⁻¹ as a tensor, in h/e² (per nm in a wire, and times nm in a solid).

    The options are those of `conductivity_by_density`.
    """
    units = "h/e² per nm", "h/e²", "h/e² nm"
    if isinstance(members_of(stored.estimator)[0], FullSpectrum):
        coefficient = _Coefficient("resistivity", "ρ", r"\rho", units, _inverse, 1, 1.0, 1e-3)
        return coefficient(stored, query)
    if query.densities:
        raise InputError('densities need conductivity.method = "full-spectrum"')
    require_charge(stored)
    unit = units[len(stored.ensemble.geometry.grid) - 1]
    require_whole(stored.ensemble.system, stored.table.components, "resistivity")
    return [_reciprocal(curve, unit) for curve in conductivities(stored, query)]


def _reciprocal(conductivity: Curve, unit: str) -> Curve:
    """The resistivity of single-energy points, which have no Hall part."""
    name, values = conductivity[COMPONENT.name][0], conductivity.value
    heading = Heading(f"resistivity ρ_{name}", unit, rf"\rho_{{{name}}}")
    curve = conductivity.scaled(ratio(np.ones(len(values)), values**2)).renamed(heading)
    errors = 0 if conductivity.error is None else conductivity.error
    if (values <= ERRORS_FROM_ZERO * errors).any():
        return curve.warned(
            Notice(
                "uncertain-divisor",
                "the resistivity is not reliable where σ cannot be told from zero",
                subject="resistivity",
            )
        )
    return curve


def _inverse(moments: list[Floats], temperature: float) -> Floats:
    return np.asarray(np.linalg.pinv(moments[0]))


def seebeck(stored: Stored, query: TransportQuery) -> list[Curve]:
    """S = -L_0⁻¹ L_1 / eT in µV/K, with L_j = ∫ (-∂f/∂E) (E - μ)^j σ(E) dE.

    A Hall component is the Nernst coefficient. The options are those of `conductivity_by_density`.
    """

    def of_moments(moments: list[Floats], temperature: float) -> Floats:
        return np.asarray(-np.linalg.pinv(moments[0]) @ moments[1] / temperature)

    units = ("µV/K",) * 3
    coefficient = _Coefficient("Seebeck coefficient", "S", "S", units, of_moments, 2, 1e6, 10.0)
    return coefficient(stored, query)


def thermal_conductivity(stored: Stored, query: TransportQuery) -> list[Curve]:
    """The electrons' κ = (L_2 - L_1 L_0⁻¹ L_1) / e²T at zero current, in W/K for a sheet.

    A wire's is in W m/K and a solid's in W/(m K). The L_j and the options are those of `seebeck`.
    """

    def of_moments(moments: list[Floats], temperature: float) -> Floats:
        zeroth, first, second = moments
        return np.asarray((second - first @ np.linalg.pinv(zeroth) @ first) / temperature)

    units = "W m/K", "W/K", "W/(m K)"
    factor = CONDUCTANCE * _NM_A_METRE ** (len(stored.ensemble.geometry.grid) - 2)
    floor = SMALLEST_HALL * factor * BOLTZMANN**2 * min(stored.table.temperatures(query))
    title = "thermal conductivity"
    return _Coefficient(title, "κ", r"\kappa", units, of_moments, 3, factor, floor)(stored, query)


MEASURED = tuple(
    Derived(curves, TransportQuery)
    for curves in (conductivity_by_density, mobility, resistivity, seebeck, thermal_conductivity)
)
