"""The choices that decide a scattering calculation. A result stores them."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.thermal import covering, fermi
from cpgf_mpi.hamiltonian.leads.absorber import Absorber
from cpgf_mpi.hamiltonian.system import System

THERMAL_REACH = 12
"""How far a thermal average reaches to either side, in units of kT."""


@dataclass(frozen=True)
class EnergyGrid:
    """The asked values, which are *rows*, and the energies that they are made of, the *nodes*.

    The rows have all `energies` at one temperature, and then at the next.
    """

    scale: Scale
    energies: tuple[float, ...]
    temperatures: tuple[float, ...] = (0.0,)
    nodes_a_width: int = 1
    """The number of nodes in each kT."""

    @property
    def rows(self) -> int:
        return len(self.energies) * len(self.temperatures)

    @property
    def nodes(self) -> Floats:
        return self._quadrature[0]

    @functools.cached_property
    def angles(self) -> Floats:
        """θ at each node, where E = centre + bound · cos θ."""
        return np.asarray(np.arccos((self.nodes - self.scale.centre) / self.scale.bound))

    def averaged(self, values: Floats) -> Floats:
        """The rows of some values, whose last axis runs over the nodes."""
        return np.asarray((self._quadrature[1] @ values.T).T)

    def unevenness(self, values: Floats) -> Floats:
        """The error of `averaged`: half of what its even and its odd nodes disagree by."""
        return self.averaged(values * self._quadrature[2])

    @functools.cached_property
    def _quadrature(self) -> tuple[Floats, Any, Floats]:
        """The nodes within the spectrum, their weights in each row, and ±1 for their parity."""
        from scipy import sparse  # slow to import

        nodes, weights, signs = zip(*map(self._at, self.temperatures), strict=True)
        every = np.concatenate(nodes)
        kept = np.abs(every - self.scale.centre) < self.scale.bound
        matrix = sparse.block_diag(weights, format="csc")[:, kept].tocsr()
        return every[kept], matrix, np.concatenate(signs)[kept]

    def _at(self, kelvin: float) -> tuple[Floats, Any, Floats]:
        from scipy import sparse  # slow to import

        energies = np.array(self.energies)
        if not kelvin:
            return energies, sparse.eye_array(len(energies)), 0 * energies
        width, reach = BOLTZMANN * kelvin, THERMAL_REACH * self.nodes_a_width
        step = width / self.nodes_a_width
        centres = np.rint(energies / step).astype(np.int64)
        numbers = covering(centres, reach)
        columns = numbers.searchsorted(centres)[:, None] + np.arange(-reach, reach + 1)
        nodes = (numbers + 0.5) * step  # which keeps them off the special energy 0
        excess = nodes[columns] - energies[:, None]
        slopes = fermi(excess, width) * fermi(-excess, width)
        slopes /= slopes.sum(axis=1, keepdims=True)
        firsts = np.arange(len(energies) + 1) * columns.shape[1]
        weights = sparse.csr_array((slopes.ravel(), columns.ravel(), firsts))
        return nodes, weights, np.where(numbers % 2, -1.0, 1.0)


@dataclass(frozen=True)
class LeadPlan:
    name: str
    absorber: Absorber
    orbitals: int
    """The orbitals of all its cells that are kept, with the absorber."""
    cut_orbitals: int
    """The orbitals on both sides of a cut."""
    source_pairs: int
    """The pairs of recursions that an exact trace takes from this lead."""
    channels: tuple[float, ...]
    """The number of open channels at each node."""
    are_counted: bool
    """False if the `channels` are estimates."""
    errors: tuple[float, ...]
    """How far the absorber may move the transmission of all its channels, in each row."""


@dataclass(frozen=True)
class LeadSource:
    """The probe of a sample: waves that come in from one lead. It is zero on the sample itself."""

    lead: int
    number: int
    """The number of the pair of sources in an exact trace, and else the key of the random signs."""

    def values(self, system: System, rows: range) -> NDArray[np.int8]:
        return np.zeros((len(rows), *system.row_shape), np.int8)


@dataclass(frozen=True)
class ScatteringPlan:
    grid: EnergyGrid
    leads: tuple[LeadPlan, ...]
    sources: tuple[int, ...]
    """The leads from which waves are sent."""
    is_exact: bool
    tolerance: float
    fewest_steps: int
    expected_steps: int
    most_steps: int

    @property
    def waves(self) -> int:
        """The number of recursions that run side by side."""
        return 2 if self.is_exact else 1

    @property
    def source_pairs(self) -> int:
        return sum(self.leads[lead].source_pairs for lead in self.sources)

    def source(self, seed: int, realisation: int, number: int) -> LeadSource:
        """The probe of this `number`. Random ones take the `sources` in turn."""
        if not self.is_exact:
            key = generator.stream("lead", seed, realisation, number)
            return LeadSource(self.sources[number % len(self.sources)], int(key))
        for lead in self.sources:
            if number < self.leads[lead].source_pairs:
                break
            number -= self.leads[lead].source_pairs
        return LeadSource(lead, number)

    @functools.cached_property
    def checks(self) -> list[int]:
        """The steps after which the series is summed. Each fades it out from the one before."""
        first = min(self.fewest_steps, self.most_steps) / 2
        count = math.floor(2 * math.log2(self.most_steps / first) - 0.5)
        return [*(round(first * 2 ** (turn / 2)) for turn in range(count + 1)), self.most_steps]
