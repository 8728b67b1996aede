"""What follows from the conductances: resistances, and the conductivity between two leads."""

import functools
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value, listed, suggest
from cpgf_mpi.base.wording import worded
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Stored
from cpgf_mpi.estimates.labels import Axis, Heading, Role
from cpgf_mpi.hamiltonian.leads.keys import LeadName
from cpgf_mpi.quantities.conductivity.base import units_of
from cpgf_mpi.quantities.devices.transmissions import OwnRows, Transmissions

CURRENT = Axis("current", role=Role.CONDITION, words="current from {0[0]} to {0[1]}")
VOLTAGE = Axis("voltage", role=Role.CONDITION, words="voltage of {0[0]} over {0[1]}")
_HEADING = Heading("resistance", "h/e²", "R", "$h/e^2$")
_NO_PATH = 1e-14
"""A transmission that stands for none, and keeps Kirchhoff's equations regular."""

_TwoLeads = Annotated[tuple[LeadName, LeadName], BeforeValidator(listed)]


class ResistanceQuery(OwnRows):
    current: _TwoLeads | None = None
    voltage: _TwoLeads | None = None


def resistance(stored: Stored, query: ResistanceQuery) -> list[Curve]:
    """(V_c - V_d) / I in h/e², for a current that enters at lead a and leaves at lead b.

    All other leads are voltage probes, which take no current. With several realisations it is the
    mean of their resistances.

    Args:
        current: The leads (a, b). A device of two leads needs none.
        voltage: The leads (c, d); by default (a, b), which gives the two-terminal resistance.
        energies: Some of the job's Fermi energies, in eV.
        temperature: Some of the job's temperatures, in K.

    Example:
        result.resistance(current=("source", "drain"), voltage=("top", "bottom")).value
    """
    found = Transmissions(stored.table, stored.ensemble, stored.estimator, stored.samples)
    names = found.names
    if query.current is None and len(names) > 2:
        example = worded(f"--current {names[0]} {names[1]}", f"current={tuple(names[:2])}")
        raise InputError(f"a resistance needs the two leads of its current, as in {example}")
    current = query.current or (names[0], names[1])
    voltage = query.voltage or current
    places = _places("current", current, names), _places("voltage", voltage, names)
    plan = stored.estimator.plan
    is_open = np.array([plan.grid.averaged(np.array(lead.channels)) > 0 for lead in plan.leads])
    function = functools.partial(
        _resistances, *places, is_open, stored.ensemble.geometry.spin_degeneracy
    )
    curves = found.curves(function, _HEADING, query, {}, {CURRENT: current, VOLTAGE: voltage})
    if not any(np.isnan(curve.value).any() for curve in curves):
        return curves
    text = "resistance: at some energies one of its leads has no open channel, so it is NaN there"
    return [curve.warned(Notice("closed-lead", text, subject="resistance")) for curve in curves]


def _places(key: str, pair: tuple[str, str], names: list[str]) -> list[int]:
    for name in pair:
        if name not in names:
            raise InputError(f"{key} = {format_value(name)} is no lead; {suggest(name, names)}")
    if pair[0] == pair[1]:
        raise InputError(f"{key} = {format_value(pair)} needs two different leads")
    return [names.index(name) for name in pair]


def _resistances(
    current: list[int], voltage: list[int], is_open: Floats, spin_degeneracy: int, matrices: Floats
) -> Floats:
    """The solution of Büttiker's equations, I_i = Σ_j G_ij (V_i - V_j), with the drain at 0 V."""
    both_open = is_open[:, None] * is_open
    into = np.moveaxis(np.maximum(matrices * both_open, _NO_PATH), (-3, -2), (-1, -2))
    count = into.shape[-1]
    equations = spin_degeneracy * (np.eye(count) * into.sum(axis=-1, keepdims=True) - into)
    source, drain = current
    equations[..., drain, :] = np.eye(count)[drain]
    voltages = np.linalg.solve(equations, np.eye(count)[source])
    values = voltages[..., voltage[0]] - voltages[..., voltage[1]]
    return np.where(is_open[current + voltage].all(axis=0), values, np.nan)[..., None, :]


def two_terminal_conductivity(stored: Stored, query: OwnRows) -> list[Curve]:
    """σ = G L / A, for two leads on opposite faces that are L apart and have the width or area A.

    It is the conductivity of a sample that is wide and diffusive, or of graphene at neutrality. It
    includes the contacts' resistance. The units are those of `conductivity`.

    Args:
        energies: Some of the job's Fermi energies, in eV.
        temperature: Some of the job's temperatures, in K.

    Example:
        result.two_terminal_conductivity().value
    """
    if (ratio := stored.estimator.length_over_area) is None:
        raise InputError(
            "a two-terminal conductivity needs two leads that cover opposite faces of a sample "
            "without a shape; take the conductance, and your own length and width"
        )
    found = Transmissions(stored.table, stored.ensemble, stored.estimator, stored.samples)
    factor = ratio * stored.ensemble.geometry.spin_degeneracy
    unit, figure_unit = units_of(stored.ensemble.system)
    heading = Heading("two-terminal conductivity", unit, r"\sigma", figure_unit)
    return found.curves(lambda matrices: factor * matrices[..., [0], 1, :], heading, query, {})
