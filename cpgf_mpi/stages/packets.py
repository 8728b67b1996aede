"""A Gaussian wave packet, and where its weight lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import StraightPaths
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.momenta import Reduced, wave_vectors

RIM = 0.1
"""The share of a periodic side, opposite the packet's start, in which weight counts as wrapping."""

Position = tuple[float, float, float]


@dataclass(frozen=True)
class Packet:
    """The start ψ_α(r) = a_α exp(-d² / 4 width² + i k·d), where d = r - centre the shortest way."""

    centre: Position
    width: float
    momentum: Reduced
    amplitudes: tuple[tuple[float, float], ...]
    """The real and the imaginary part of a_α, for each of the model's own orbitals."""

    def values(self, system: System, rows: range) -> NDArray[np.complex128]:
        geometry = system.geometry
        steps, crossings = _from_centre(system, rows, self.centre)
        phases = steps @ wave_vectors(geometry, self.momentum)
        # Undoing the phases of a straight hop makes k the kinetic momentum, in any gauge.
        hops = StraightPaths(np.broadcast_to(self.centre, steps.shape), steps, crossings)
        phases -= Realisation(system, 0, 0).phases_along(hops)
        amplitudes = np.zeros(system.row_shape[0], complex)
        amplitudes[: len(self.amplitudes)] = [complex(*parts) for parts in self.amplitudes]
        exponents = -(steps**2).sum(axis=-1) / (4 * self.width**2)
        # Far tails are cut, since numbers that underflow slow every step down.
        envelope = np.where(exponents > -40, np.exp(exponents), 0)
        return np.asarray(amplitudes[:, None] * envelope * np.exp(1j * phases))


@dataclass(frozen=True)
class Spread:
    """Bins for the total weight, its moments d_x, d_y, d_z and d², and the weight in the rim."""

    centre: Position

    count = 6

    def reaches(self, system: System, rows: range) -> bool:
        return True

    def add(self, system: System, rows: range, values: Floats, totals: Floats) -> None:
        geometry = system.geometry
        steps, crossings = _from_centre(system, rows, self.centre)
        fractions = (steps @ np.linalg.pinv(geometry.supercell))[..., system.wrapping]
        in_rim = (np.abs(fractions) > (1 - RIM) / 2).any(axis=-1)
        if system.displacing_terms:
            steps = steps + _relative_moves(system, steps, crossings, self.centre)
        weights = values.ravel().astype(float)
        steps = steps.reshape(-1, 3)
        totals[0] += weights.sum()
        totals[1:4] += weights @ steps
        totals[4] += weights @ (steps**2).sum(axis=1)
        totals[5] += weights[in_rim.ravel()].sum()


def band_states(geometry: Geometry, momentum: Reduced) -> tuple[Floats, NDArray[Any]]:
    """The clean levels at k, and as columns their a_α in ψ_α(r) = a_α exp(i k·r)."""
    cell = geometry.unit_cell
    at_k = cell.bloch.at(np.array([momentum[: cell.bloch.hoppings.axes]]))[0]
    levels, states = np.linalg.eigh(at_k)
    within_cell = np.exp(-1j * cell.offsets @ wave_vectors(geometry, momentum))
    return levels, within_cell[:, None] * states


def _relative_moves(system: System, steps: Floats, crossings: Indices, centre: Position) -> Floats:
    """The displacement that a strain adds to each step from the centre."""
    geometry = system.geometry
    sites = centre + steps - crossings @ geometry.supercell
    growth = system.deformation.supercell_of(geometry) - geometry.supercell
    return system.displacement(sites) + crossings @ growth - system.displacement(np.array(centre))


def _from_centre(system: System, rows: range, centre: Position) -> tuple[Floats, Indices]:
    """The shortest step to each orbital, and how often it crosses the seam of each axis."""
    supercell = system.geometry.supercell
    steps = system.sites(rows).positions - centre
    crossings = -np.rint(steps @ np.linalg.pinv(supercell)) * system.wrapping
    return steps + crossings @ supercell, crossings.astype(np.int64)
