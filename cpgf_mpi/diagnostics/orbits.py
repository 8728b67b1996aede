"""Cyclotron orbits, which keep a wave from going round a periodic side."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.lattices.band_survey import BandSurvey

_TAIL = 2 * math.sqrt(3)
"""How far a wave reaches beyond its orbit, in magnetic lengths ℓ.

It falls as exp(-r²/4ℓ²), which is 5% at this distance.
"""


@dataclass(frozen=True)
class Orbits:
    """The orbits in the plane of two periodic axes, as seen along the first of them."""

    geometry: Geometry
    tesla: float
    axis: int
    across: int
    flux: float
    """The magnetic flux through one cell of the grid, in flux quanta."""

    def repeats(self) -> int:
        """How often a wave must go round the side before it changes a trace over a clean lattice.

        Each turn gives it a phase that depends on where it starts. Until those phases agree, they
        cancel.
        """
        length, width = self.geometry.grid[self.axis], self.geometry.grid[self.across]
        return width // math.gcd(round(self.flux * length * width), width)

    def widths(self, bands: BandSurvey, energies: Floats) -> Floats:
        """How far a wave gets along the side, in steps.

        It is infinite if orbits are open, or close enough to tunnel.

        An orbit is a piece of the Fermi surface, turned by a right angle and scaled by ℓ².
        """
        rows_in_a_period = (
            self.geometry.row_kinds if self.across == len(self.geometry.grid) - 1 else 1
        )
        whole_zone = 1 / (self.flux * rows_in_a_period)
        magnetic_length = math.sqrt(FLUX_QUANTUM / (2 * math.pi * abs(self.tesla)))
        cell_area = self.flux * FLUX_QUANTUM / abs(self.tesla)
        step = cell_area / np.linalg.norm(self.geometry.cell_steps[self.across, :2])
        widths = (
            bands.pockets[self.across, bands.bins_of(energies)] * whole_zone
            + _TAIL * magnetic_length / step
        )
        return np.where(widths < whole_zone, widths, np.inf)


def orbits_along(system: System, axis: int) -> Orbits | None:
    """The cyclotron orbits, as seen along an axis.

    They are None unless the field threads just one plane of the lattice, which is periodic and
    holds this axis. Along an open edge the orbits skip, and carry a wave as far as it would go
    without the field.
    """
    geometry, tesla = system.geometry, system.field.tesla
    if not tesla:
        return None
    steps = geometry.cell_steps
    fluxes = {
        plane: abs(tesla * np.cross(steps[plane[0]], steps[plane[1]])[2]) / FLUX_QUANTUM
        for plane in itertools.combinations(range(len(geometry.grid)), 2)
    }
    pierced = [plane for plane, flux in fluxes.items() if flux > 1e-9 * max(fluxes.values())]
    if len(pierced) != 1 or axis not in pierced[0]:
        return None
    (across,) = set(pierced[0]) - {axis}
    if not geometry.periodic[across]:
        return None
    return Orbits(geometry, tesla, axis, across, fluxes[pierced[0]])
