"""A stored conductivity against the carrier density, and the mobility."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.constants import CHARGE, CONDUCTANCE
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import listed_or_spaced
from cpgf_mpi.base.schema import Energy, format_value, listed, suggest
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Stored
from cpgf_mpi.estimates.labels import ENERGY, TEMPERATURE, Axis, Heading
from cpgf_mpi.quantities.base import ERRORS_FROM_ZERO
from cpgf_mpi.quantities.carriers import (
    NM_A_CM,
    CarrierQuery,
    FermiLevel,
    carrier_density,
    density_unit,
    neutral_label,
    neutrality,
)
from cpgf_mpi.quantities.conductivity.base import COMPONENT, ConductivityQuery

_Densities = Annotated[
    tuple[Annotated[float, Field(ge=-1e30, le=1e30)], ...],
    Field(min_length=1, max_length=10_000),
    BeforeValidator(listed_or_spaced),
]


class TransportQuery(ConductivityQuery):
    densities: _Densities | None = None
    """Carrier densities to evaluate at instead of `energies`, in the unit of `carrier_density`."""
    neutral_energy: Energy | None = None


_Evaluation = Callable[[Stored, TransportQuery], list[Curve]]


def require_charge(stored: Stored) -> None:
    if stored.table.current:
        raise InputError("this needs the conductivity of charge; run it without its current")


def by_density(evaluate: _Evaluation, stored: Stored, query: TransportQuery) -> list[Curve]:
    """The curves of `evaluate`, with each value labelled by its carrier density.

    That is the density at the value's energy, or the one that the query asks for.
    """
    require_charge(stored)
    if query.densities is None:
        curves = [_with_density(curve, stored, query) for curve in evaluate(stored, query)]
    else:
        curves = _at_given_densities(evaluate, stored, query)
    label = neutral_label(neutrality(stored.ensemble.system, query.neutral_energy))
    return [curve.labelled(label) for curve in curves]


def _at_given_densities(
    evaluate: _Evaluation, stored: Stored, query: TransportQuery
) -> list[Curve]:
    if query.energies:
        raise InputError("densities cannot stand beside energies; remove one of them")
    broadenings = query.broadenings or dict.fromkeys(eta for _, eta in stored.table.pairs)
    curves = []
    for kelvin, eta in itertools.product(stored.table.temperatures(query), broadenings):
        one = query.unchecked(temperature=kelvin, broadenings=(eta,))
        curves += _at_densities(evaluate, stored, one)
    return curves


def _at_densities(evaluate: _Evaluation, stored: Stored, query: Any) -> list[Curve]:
    """The curves at the query's densities, for one temperature and one broadening.

    The error of a density moves its Fermi energy, and so widens the error bars.
    """
    level = FermiLevel(
        stored.beside("dos"), query.broadenings[0], query.temperature, query.neutral_energy
    )
    densities = np.array(query.densities)
    level.check(densities)
    energies = level.at(densities)
    carriers = _carriers(stored, query, energies, query.broadenings[0], query.temperature)

    def curves_at(fermi: Floats) -> list[Curve]:
        return evaluate(stored, query.unchecked(energies=tuple(fermi.tolist()), densities=None))

    curves = curves_at(energies)
    if carriers.error is not None:
        moved = curves_at(level.at(densities + carriers.error))
        pairs = zip(curves, moved, strict=True)
        curves = [curve.widened(other.value - curve.value) for curve, other in pairs]
    return [_following(one.warned(*carriers.warnings), stored, densities) for one in curves]


def _following(curve: Curve, stored: Stored, densities: Floats) -> Curve:
    """The curve with the densities as an axis, which its energies follow."""
    axis = _density_axis(stored)
    energy = dataclasses.replace(ENERGY, follows=axis.name, is_printed=True)
    axes = tuple(energy if one == ENERGY else one for one in curve.axes)
    return _along(dataclasses.replace(curve, axes=axes), axis, np.resize(densities, len(curve)))


def _with_density(curve: Curve, stored: Stored, query: TransportQuery) -> Curve:
    densities, _, _, warnings = _densities_of(curve, stored, query)
    axis = dataclasses.replace(_density_axis(stored), follows="energy", is_printed=True)
    return _along(curve.warned(*warnings), axis, densities)


def _densities_of(
    curve: Curve, stored: Stored, query: TransportQuery
) -> tuple[Floats, Floats, Floats, list[Notice]]:
    """The carrier density at each value of a curve.

    Returns the densities, their errors, the least densities that can be told from zero, and
    warnings.
    """
    densities, errors, least = np.zeros((3, len(curve)))
    warnings: list[Notice] = []
    for eta in np.unique(curve.broadening).tolist():
        chosen = curve.broadening == eta
        kelvin = curve[TEMPERATURE.name].item(0)
        found = _carriers(stored, query, curve.energy[chosen], eta, kelvin)
        densities[chosen] = found.value
        errors[chosen] = 0 if found.error is None else found.error
        least[chosen] = ERRORS_FROM_ZERO * errors[chosen] + np.asarray(found.truncation)
        warnings += found.warnings
    return densities, errors, least, warnings


def _carriers(
    stored: Stored, query: TransportQuery, energies: Floats, eta: float, kelvin: float
) -> Curve:
    asked = CarrierQuery().unchecked(
        energies=tuple(energies.tolist()),
        broadenings=(eta,),
        temperature=kelvin,
        neutral_energy=query.neutral_energy,
    )
    (curve,) = carrier_density(stored.beside("dos"), asked)
    return curve


def _density_axis(stored: Stored) -> Axis:
    return Axis("density", density_unit(stored.ensemble.system), "n", "n")


def _along(curve: Curve, axis: Axis, column: Floats) -> Curve:
    """The curve with one more axis, against which it is then drawn."""
    curve = curve.renamed(dataclasses.replace(curve.heading, drawn_over=(axis.name,)))
    labels = {**curve.labels, axis.name: column}
    return dataclasses.replace(curve, axes=(axis, *curve.axes), labels=labels)


def conductivities(stored: Stored, query: TransportQuery) -> list[Curve]:
    return list(stored.table.curves(stored.ensemble, stored.estimator, stored.samples, query))


def conductivity_by_density(stored: Stored, query: TransportQuery) -> list[Curve]:
    """σ against the carrier density, as a gate sweeps it. The job needs a DOS too.

    Args:
        densities: The carrier densities as a list or a range, in the unit of `carrier_density`; by
            default those at the job's energies. The options of `conductivity` apply too.
        neutral_energy: The Fermi energy at which the density is zero; by default the model's.
    """
    return by_density(conductivities, stored, query)


def mobility(stored: Stored, query: TransportQuery) -> list[Curve]:
    """μ = σ_aa / (e |n|), in cm²/(V s); or NaN where n cannot be told from zero.

    The options are those of `conductivity_by_density`.
    """
    require_charge(stored)
    names = [name for name in components_of(stored, query) if name[0] == name[1]]
    if not names:
        raise InputError('a mobility needs a longitudinal component, such as "xx"')
    longitudinal = conductivity_by_density(stored, query.unchecked(component=tuple(names)))
    return [_mobility_from(curve, stored, query) for curve in longitudinal]


def _mobility_from(conductivity: Curve, stored: Stored, query: TransportQuery) -> Curve:
    size = np.abs(conductivity["density"])
    _, errors, least, _ = _densities_of(conductivity, stored, query)
    if query.densities is not None:  # a density that is asked for is exact, and σ bears its error
        errors = np.zeros(len(size))
    is_neutral = size <= np.maximum(least, _fewest_carriers(stored))
    size[is_neutral] = np.nan
    in_siemens = CONDUCTANCE * NM_A_CM ** (len(stored.ensemble.geometry.grid) - 2)
    name = conductivity[COMPONENT.name][0]
    heading = Heading(
        f"mobility μ_{name}", "cm²/(V s)", rf"\mu_{{{name}}}", drawn_over=("density",)
    )
    curve = conductivity.scaled(in_siemens / (CHARGE * size)).renamed(heading)
    return curve.widened(curve.value * errors / size)


def _fewest_carriers(stored: Stored) -> float:
    """The least density that counts.

    Anything below it is rounding, or less than a thousandth of an electron in the sample.
    """
    system = stored.ensemble.system
    count = max(1e-3, 1e-9 * system.orbital_count)
    return float(count / system.volume * NM_A_CM ** len(system.geometry.grid))


def components_of(stored: Stored, query: TransportQuery) -> list[str]:
    names = list(listed(query.component or stored.table.component))
    for name in names:
        if name not in stored.table.components:
            remedy = suggest(name, stored.table.components)
            raise InputError(f"component = {format_value(name)} was not computed; {remedy}")
    return names
