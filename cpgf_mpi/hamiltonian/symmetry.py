"""The symmetries of a sample that fix components of its conductivity.

Disorder has them in the mean, unless it has a direction or varies from place to place.
"""

import itertools
import math

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.sparse.twisted_bilayer import TwistedBilayer
from cpgf_mpi.hamiltonian.system import System

_ROUNDING = 1e-4
"""In eV. Files of hoppings have few digits."""
_ALIKE = 1e-3
"""The share of their width by which symmetric bands may differ."""
_ANYWHERE = np.array([[0.137, 0.291, 0.413], [0.371, -0.163, 0.229], [-0.059, 0.443, 0.097]])
"""Momenta that no symmetry maps onto themselves, in reciprocal lattice vectors."""


def keeps_time_reversal(system: System) -> bool:
    """Spin-orbit coupling is complex too, but H* is then H with all spins turned over."""
    model = system.model
    if model.field or system.wiring.adds_complex_hoppings:
        return False
    if not model.has_complex_hoppings:
        return True
    cell = model.unit_cell
    if not model.is_stencil or 2 * len(cell.spin_pairs) != len(cell.orbitals):
        return False
    turn = np.zeros((len(cell.orbitals),) * 2)
    for up, down in cell.spin_pairs:
        turn[up, down], turn[down, up] = 1, -1
    blocks = [np.diag(cell.elements.onsite), *cell.matrices().values()]
    return all(np.abs(turn @ block.conj() @ turn.T - block).max() <= _ROUNDING for block in blocks)


def has_hall_effect(system: System, a: int, b: int) -> bool:
    """Whether σ_ab - σ_ba may differ from zero. The phases of a field along z turn only x and y."""
    if keeps_time_reversal(system):
        return False
    is_real = not (system.model.has_complex_hoppings or system.wiring.adds_complex_hoppings)
    return not (is_real and 2 in (a, b) and is_untilted(system, a, b))


def are_alike(system: System, a: int, b: int) -> bool:
    """Whether σ_aa = σ_bb, since a turn in their plane leaves the sample as it is."""
    if not all(system.wrapping) or (system.model.field and 2 in (a, b)):
        return False
    return _has_any(system, _turns(a, b))


def is_untilted(system: System, a: int, b: int) -> bool:
    """Whether σ_ab + σ_ba = 0, by a mirror across one of the two, or by a turn."""
    mirrors = [np.diag(np.where(np.arange(3) == axis, -1.0, 1.0)) for axis in (a, b)]
    turns = [turn for pair in itertools.combinations(range(3), 2) for turn in _turns(*pair)]
    half_turns = [-mirror for mirror in mirrors]
    return _has_any(system, [*mirrors, *half_turns, *turns])


def _turns(a: int, b: int) -> list[Floats]:
    """By a third and by a quarter of a circle, in the plane of two axes."""
    turns = []
    for angle in (2 * math.pi / 3, math.pi / 2):
        turn, cos, sin = np.eye(3), math.cos(angle), math.sin(angle)
        turn[np.ix_([a, b], [a, b])] = [[cos, -sin], [sin, cos]]
        turns.append(turn)
    return turns


def _has_any(system: System, operations: list[Floats]) -> bool:
    model = system.model
    if model.region or not all(entry.is_isotropic for entry in system.disorder):
        return False
    if isinstance(model, TwistedBilayer):
        return any(np.allclose(operation, _turns(0, 1)[0]) for operation in operations)
    if not model.is_stencil:
        return False
    cell, axes = model.unit_cell, len(model.grid)
    vectors, reduced = cell.cell_vectors[:axes], _ANYWHERE[:, :axes]
    momenta, bands = reduced @ np.linalg.pinv(vectors).T, cell.bands(reduced)
    allowed = _ALIKE * np.ptp(bands) + 1e-9
    return any(
        np.abs(cell.bands(momenta @ operation.T @ vectors.T) - bands).max() <= allowed
        for operation in operations
    )
