"""The warnings that a side is too short for values to be those of the infinite lattice.

A periodic lattice differs from the infinite one by the waves that go round it, so a side must be
several times as long as they reach. An open side is the system under study, and may have any
length; but a current that meets it is not the material's.
"""

import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.diagnostics.orbits import orbits_along
from cpgf_mpi.diagnostics.wave_reach import Waves
from cpgf_mpi.hamiltonian.system import System

REACHES_FOR_DENSITIES = 5.3
"""The length that a periodic side needs for a density, in reaches of a wave.

On a side of x reaches, a density is off by up to 2 exp(-x), which is 1% at this length.
"""
REACHES_FOR_TRANSPORT = 7.4
"""The length that a periodic side needs for a conductivity, in reaches of a wave.

A conductivity is off by up to 2 (1 + x) exp(-x). That of graphene at E = 0 is no better.
"""
_REACHES_BETWEEN_EDGES = 50
"""The distance that two open edges need, in reaches of a wave.

Edges change a conductivity by up to a reach over their distance, which is 2% at this distance.
"""
_MOST_ENERGIES = 256
_ORDINALS = "first", "second", "third"


@dataclass(frozen=True)
class _ShortSide:
    axis: int
    factor: float
    """How many times longer the side should be."""
    energy: float
    broadening: float
    """The broadening that, at `energy`, needs the longest side."""
    spacing: float
    """The broadening at which the side would be long enough."""


@dataclass(frozen=True)
class Sensitivity:
    """How a quantity depends on the size of the lattice."""

    is_transport: bool = False
    is_local: bool = False
    """Whether values are local. In a sum over the lattice, a magnetic field's phases cancel."""
    states: tuple[float, float] | None = None
    """The lowest and the highest energy of the states that take part, if not a curve's own."""
    directions: str = ""
    """The directions of a direct current and of its electric field, such as "xy"."""


def finite_size_warnings(
    table: str, system: System, energies: Floats, broadenings: Floats, sensitivity: Sensitivity
) -> list[Notice]:
    """The warnings that the lattice is too small for any of a curve's values."""
    across = _edge_warnings(table, system, broadenings, sensitivity) if len(energies) else []
    return across + _period_warnings(table, system, energies, broadenings, sensitivity)


def _edge_warnings(
    table: str, system: System, broadenings: Floats, sensitivity: Sensitivity
) -> list[Notice]:
    """A warning if an open side stops a direct current."""
    geometry = system.geometry
    eta = broadenings.min()
    along = ["xyz".index(letter) for letter in sensitivity.directions]
    normals = np.linalg.pinv(geometry.supercell).T
    for axis, normal in enumerate(normals):
        if system.wraps(axis) or np.abs(normal[along]).sum() < 1e-6 * np.abs(normal).sum():
            continue
        if _REACHES_BETWEEN_EDGES * system.geometry.fastest_speed(axis) > geometry.grid[axis] * eta:
            return [
                Notice(
                    "open-side",
                    f"{table}: an open side stops the current, so these values are those of this "
                    "closed sample and not of its material; for the material's, make every side "
                    "periodic",
                    table,
                )
            ]
    return []


def _period_warnings(
    table: str, system: System, energies: Floats, broadenings: Floats, sensitivity: Sensitivity
) -> list[Notice]:
    """A warning if waves can go round any periodic side."""
    geometry = system.geometry
    axes = [axis for axis, wraps in enumerate(system.wrapping) if wraps]
    if not axes or not len(energies):
        return []
    reaches = REACHES_FOR_TRANSPORT if sensitivity.is_transport else REACHES_FOR_DENSITIES
    # Most jobs end here, with no band structure.
    axes = [
        axis
        for axis in axes
        if reaches * geometry.speed_bound(axis) > geometry.grid[axis] * broadenings.min()
    ]
    if not axes:
        return []
    waves = Waves(system)
    if sensitivity.states:
        scale = system.scale()
        low, high = np.clip(
            sensitivity.states, scale.centre - scale.bound, scale.centre + scale.bound
        )
        energies = np.linspace(low, high, _MOST_ENERGIES - 1)
        broadenings = np.full(len(energies), broadenings.min())
    energies, broadenings = _finest_pairs(energies, broadenings)
    damping = waves.damping(energies, broadenings)
    sides = []
    for axis in axes:
        factors, length = _shortfalls(sensitivity, waves, axis, energies, damping, reaches)
        worst = factors.argmax()
        if factors[worst] > 1:
            spacing = waves.damping_for(axis, energies[factors > 1], length / reaches)
            sides.append(
                _ShortSide(axis, factors[worst], energies[worst], broadenings[worst], spacing)
            )
    return [_message(table, system, sides, sensitivity)] if sides else []


def _finest_pairs(energies: Floats, broadenings: Floats) -> tuple[Floats, Floats]:
    """The pair of least broadening in each of `_MOST_ENERGIES` groups of neighbouring energies."""
    distinct, rank = np.unique(energies, return_inverse=True)
    groups = rank * _MOST_ENERGIES // len(distinct)
    finest_first = np.argsort(broadenings, kind="stable")
    _, first_of_group = np.unique(groups[finest_first], return_index=True)
    chosen = finest_first[first_of_group]
    return energies[chosen], broadenings[chosen]


def _shortfalls(
    sensitivity: Sensitivity,
    waves: Waves,
    axis: int,
    energies: Floats,
    damping: Floats,
    reaches: float,
) -> tuple[Floats, int]:
    """How many times longer a side should be for each energy, and the side's effective length.

    That length is the number of steps that a wave must go to change the values.
    """
    system = waves.system
    needed = reaches * waves.reach(axis, energies, damping)
    length = system.geometry.grid[axis]
    if orbits := orbits_along(system, axis):
        if waves.bulk:
            needed = np.minimum(needed, orbits.widths(waves.bulk, energies))
        if (
            not sensitivity.is_local
            and not system.is_random
            and (needed <= length * orbits.repeats()).all()
        ):
            length *= orbits.repeats()
    return needed / length, length


def _message(
    table: str, system: System, sides: list[_ShortSide], sensitivity: Sensitivity
) -> Notice:
    geometry = system.geometry
    worst = max(sides, key=lambda side: side.factor)
    spacing = _rounded_up(max(side.spacing for side in sides))
    where = "" if sensitivity.states else f" at E = {worst.energy:g} eV"
    key = f"model.{geometry.size_key}"
    longer = " and ".join(
        f"the {_ORDINALS[geometry.side_of(side.axis)]} side "
        f"{_rounded_up(side.factor):g} times longer"
        for side in sorted(sides, key=lambda side: geometry.side_of(side.axis))
    )
    verb = "is" if geometry.bloch else "may be"
    text = (
        f"{table}: the broadening {worst.broadening:g} eV {verb} below the level spacing of the "
        f"periodic lattice{where}, so values depend on its size; in {key} make {longer}, or use a "
        f"broadening of {spacing:g} eV"
    )
    if geometry.bloch and any(geometry.grid[side.axis] == 1 for side in sides):
        text += (
            ". A periodic side of one cell hops onto itself; for a single layer make its "
            'boundary "open"'
        )
    return Notice("finite-size", text, table, size=spacing)


def _rounded_up(number: float) -> float:
    """The number, rounded up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit
