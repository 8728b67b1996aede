"""Adatoms: extra orbitals beside some sites."""

import math
from typing import Annotated, Literal

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import AnyCase, Energy
from cpgf_mpi.hamiltonian.terms.base import Level
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder


class Adatoms(SiteDisorder):
    """An extra orbital |a⟩ on each orbital |i⟩ that is affected: ε |a⟩⟨a| + V (|a⟩⟨i| + |i⟩⟨a|).

    Args:
        energy: The adatom's energy ε, in eV.
        hopping: The matrix element V, in eV.
        concentration: The probability for each site. `positions`, `sublattice`, `orbitals` and
            `where` are as for `Vacancies`.

    Example:
        Adatoms(concentration="0.1%", energy=-0.17, hopping=5.4)
    """

    kind: Annotated[Literal["adatoms"], AnyCase] = "adatoms"
    energy: Energy
    hopping: Energy

    @property
    def added_level(self) -> Level:
        return Level(self.energy, self.hopping)

    def repelled(self, low: float, high: float) -> tuple[float, float]:
        """The range of a level between `low` and `high`, once an adatom is joined to it.

        Each edge and the adatom's level repel each other, as in a two-level system.
        """
        low = (low + self.energy) / 2 - math.hypot((low - self.energy) / 2, self.hopping)
        high = (high + self.energy) / 2 + math.hypot((high - self.energy) / 2, self.hopping)
        return low, high

    def variance(self, strongest: Floats, energies: Floats) -> Floats:
        potential = self.hopping**2 / np.maximum(np.abs(energies - self.energy), 1e-12)
        return np.asarray(self.share * (1 - self.share) * np.minimum(potential**2, strongest))
