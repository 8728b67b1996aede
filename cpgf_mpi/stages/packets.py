"""A Gaussian wave packet, and where its weight lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.magnetic_field import Gauge
from cpgf_mpi.stages.momenta import Reduced, cell_vectors, wave_vectors

RIM = 0.1
"""The share of a periodic side, opposite the packet's start, where it counts as wrapping."""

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
        model = system.model
        steps, crossings = _from_centre(system, rows, self.centre)
        phases = steps @ wave_vectors(model, self.momentum)
        # Undoing the phases of a straight hop makes k the kinetic momentum, in any gauge.
        phases -= 2 * np.pi * crossings @ model.twist_in(0, 0)
        if model.field:
            starts = np.broadcast_to(self.centre, steps.shape)
            phases -= Gauge(model, model.field).phases_along(starts, steps, crossings)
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
        model = system.model
        steps, _ = _from_centre(system, rows, self.centre)
        fractions = (steps @ np.linalg.pinv(model.supercell))[..., system.wrapping]
        in_rim = (np.abs(fractions) > (1 - RIM) / 2).any(axis=-1)
        weights, steps = values.ravel().astype(float), steps.reshape(-1, 3)
        totals[0] += weights.sum()
        totals[1:4] += weights @ steps
        totals[4] += weights @ (steps**2).sum(axis=1)
        totals[5] += weights[in_rim.ravel()].sum()


def band_states(model: Grid, momentum: Reduced) -> tuple[Floats, NDArray[Any]]:
    """The clean levels at k, and as columns their a_α in ψ_α(r) = a_α exp(i k·r)."""
    cell = model.unit_cell
    hops = cell.elements
    bonds = hops.cell @ cell_vectors(model) + cell.offsets[hops.end] - cell.offsets[hops.start]
    matrix = np.zeros((len(cell.orbitals),) * 2, complex)
    phases = np.exp(1j * bonds @ wave_vectors(model, momentum))
    np.add.at(matrix, (hops.start, hops.end), hops.value * phases)
    return np.linalg.eigh(matrix + matrix.conj().T + np.diag(hops.onsite))


def _from_centre(system: System, rows: range, centre: Position) -> tuple[Floats, Indices]:
    """The shortest step to each orbital, and how often it crosses the seam of each axis."""
    supercell = system.model.supercell
    steps = system.positions(rows) - centre
    crossings = -np.rint(steps @ np.linalg.pinv(supercell)) * system.wrapping
    return steps + crossings @ supercell, crossings.astype(np.int64)
