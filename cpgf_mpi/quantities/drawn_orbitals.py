"""Orbitals that are drawn at random, and the mean over a whole lattice that they give."""

from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.error_bars import student_factor
from cpgf_mpi.estimates.labels import ErrorSource
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES
from cpgf_mpi.hamiltonian.starts import OneSlot
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import Moments

_MOST_TRIES = 100_000


@dataclass(frozen=True)
class DrawnOrbitals(MomentEstimator):
    """A record is <i|T_n(h)|i> for one orbital i, which its sample's label draws."""

    orbitals: int
    """The number of orbitals that are drawn in each realisation."""
    kinds: int
    """The number of kinds of orbital.

    With more than one, the samples take the cell's orbitals in turn, and draw only the cell.
    """

    kind = "drawn orbitals"
    is_trace = False

    def vectors_wanted(self, system: System) -> int:
        return self.orbitals

    def own_probe(self, system: System, seed: int, realisation: int, vector: int) -> OneSlot:
        geometry = system.geometry
        key = generator.stream("orbital", seed, realisation, vector)
        shape = np.array([geometry.rows, *geometry.row_shape])
        for number in range(_MOST_TRIES):
            draws = generator.uniform(key, 3 * number, 3 * number + 3)
            row, component, column = (draws * shape).astype(np.int64).tolist()
            if self.kinds > 1:
                component = vector % self.kinds
            if geometry.exists(range(row, row + 1))[0, component, column]:
                return OneSlot((row, component, column))
        raise InputError(
            "typical_dos finds no orbital, since the shape fills so little of the lattice; take "
            "a smaller lattice round it"
        )

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r = Vector("r")
        return [Seed(r), Moments("moments", r, self.moments)]

    def record(self, sums: Sums) -> Floats:
        return doubled(sums["moments"], self.moments)

    def describe(self) -> str:
        return f"local DOS of drawn orbitals from {self.moments} moments"


class OrbitalMean:
    """A mean in which each kind of orbital counts by its share of the lattice, not of the values.

    Args:
        kind: The kind of each value's orbital.
        realisation: The number of each value's realisation.
        site_counts: The number of present orbitals of each kind.
        are_all: Whether the values are those of every orbital.
    """

    def __init__(
        self, kind: Indices, realisation: Indices, site_counts: Indices, are_all: bool
    ) -> None:
        taken = np.bincount(kind, minlength=len(site_counts))
        if ((site_counts > 0) & (taken == 0)).any():  # the values must stand for those kinds too
            kind = np.zeros_like(kind)
            site_counts = np.ones(1, np.int64)
            taken = np.array([len(kind)])
        self._kind = kind
        weights = site_counts[kind] / taken[kind]
        self._weights = weights / weights.sum()

        # Few realisations tell less than their orbitals do, which lie far apart.
        self.source: ErrorSource = "orbitals"
        self._group = np.arange(len(kind))
        if are_all or len(np.unique(realisation)) >= ENOUGH_SAMPLES:
            self.source, self._group = "realisations", realisation
        self.group_count = len(np.unique(self._group))

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean and its error, of `values` with shape (present orbitals, energies)."""
        mean = self._weights @ values
        deviations = np.zeros((self._group.max() + 1, values.shape[1]))
        for kind in np.unique(self._kind):
            is_own = self._kind == kind
            own, groups = values[is_own], self._group[is_own]
            # A group pulls the mean toward itself by its share.
            rest = 1 - np.bincount(groups)[groups] / len(groups)
            if rest.all():
                residuals = (own - own.mean(axis=0)) / np.sqrt(rest)[:, None]
            else:  # one group has no scatter, so it is compared with the other kinds
                residuals = own - mean
            np.add.at(deviations, groups, self._weights[is_own, None] * residuals)
        return mean, student_factor(self.group_count - 1) * np.linalg.norm(deviations, axis=0)
