"""The Zeeman term, for orbitals that declare their spin."""

from typing import NamedTuple, Self

import numpy as np

from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.hoppings import Hoppings

BOHR_MAGNETON = 5.7883818e-5
"""μ_B, in eV/T."""


class Zeeman(NamedTuple):
    """b · σ on each pair of spins, with b in eV.

    It is the same in every cell, so the geometry takes it into its stencil, and its bands.
    """

    x: float
    y: float
    z: float

    @classmethod
    def of(cls, given: tuple[float, ...] | None, g_factor: float | None, tesla: float) -> Self:
        """The term for the keys `zeeman` and `g_factor`, in a field along z."""
        x, y, z = (0.0, 0.0, 0.0, *(given or ()))[-3:]
        return cls(x, y, z + (g_factor or 0.0) * BOHR_MAGNETON * tesla / 2)

    def __bool__(self) -> bool:
        return any(self)

    def on(self, geometry: Geometry) -> BlochHamiltonian:
        """The term's matrix between the orbitals of a cell."""
        up, down = np.transpose(geometry.unit_cell.spin_pairs)
        onsite = np.zeros(geometry.component_count)
        onsite[up], onsite[down] = self.z, -self.z
        home = np.zeros((len(up), len(geometry.grid)), np.int64)
        flips = Hoppings(len(onsite), up, down, home, np.full(len(up), complex(self.x, -self.y)))
        return BlochHamiltonian.of(onsite, flips.where(flips.value != 0))
