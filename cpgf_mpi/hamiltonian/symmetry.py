"""The symmetries of a sample that fix components of its conductivity.

Disorder has these symmetries in the mean, unless it has a direction or varies from place to place.
"""

import itertools
import math

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.hamiltonian.system import System


def keeps_time_reversal(system: System) -> bool:
    if system.has_flux or _adds_complex_terms(system) or _may_be_magnetic(system):
        return False
    return system.geometry.keeps_time_reversal()


def _adds_complex_terms(system: System) -> bool:
    return system.wiring.adds_complex_hoppings or system.geometry.unit_cell.has_complex_positions


def _may_be_magnetic(system: System) -> bool:
    """Whether disorder acts on a spin, which matters to a current only if H is complex."""
    acts_on_spins = bool(system.room) or any(term.couples_orbitals for term in system.disorder)
    return system.has_complex_h and acts_on_spins


def has_hall_effect(system: System, a: int, b: int) -> bool:
    """Whether σ_ab - σ_ba may differ from zero. The phases of a field along z turn only x and y."""
    if keeps_time_reversal(system):
        return False
    has_other_flux = any(term.has_flux for term in system.disorder)
    is_complex = system.geometry.has_complex_hoppings or _adds_complex_terms(system)
    is_real = not (is_complex or has_other_flux)
    return not (is_real and 2 in (a, b) and is_untilted(system, a, b))


def are_alike(system: System, a: int, b: int) -> bool:
    """Whether σ_aa = σ_bb, since a turn in their plane leaves the sample as it is."""
    if not all(system.wrapping) or (system.has_flux and 2 in (a, b)):
        return False
    return _has_any(system, _turns(a, b))


def is_untilted(system: System, a: int, b: int) -> bool:
    """Whether σ_ab + σ_ba = 0, by a mirror across one of the two, or by a turn."""
    mirrors = [np.diag(np.where(np.arange(3) == axis, -1.0, 1.0)) for axis in (a, b)]
    turns = [turn for pair in itertools.combinations(range(3), 2) for turn in _turns(*pair)]
    half_turns = [-mirror for mirror in mirrors]
    return _has_any(system, [*mirrors, *half_turns, *turns])


def _turns(a: int, b: int) -> list[Floats]:
    """Rotations by a third and by a quarter of a circle, in the plane of two axes."""
    turns = []
    for angle in (2 * math.pi / 3, math.pi / 2):
        turn, cos, sin = np.eye(3), math.cos(angle), math.sin(angle)
        turn[np.ix_([a, b], [a, b])] = [[cos, -sin], [sin, cos]]
        turns.append(turn)
    return turns


def _has_any(system: System, operations: list[Floats]) -> bool:
    geometry = system.geometry
    if geometry.region or system.has_position_elements or system.room:
        return False
    if not all(term.is_isotropic for term in system.disorder):
        return False
    return any(map(geometry.is_symmetric_under, operations))
