"""What every observable provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar

from cpgf_mpi.chebyshev import Floats, Scale
from cpgf_mpi.model.graphene import Sublattice
from cpgf_mpi.model.system import Model
from cpgf_mpi.observables.stages import Stage

DEFAULT_TOLERANCE = 1e-3

Sums = Mapping[str, Floats]
"""The stages' sums by name, over the whole lattice. "sites" is the count of each component's orbitals."""


@dataclass(frozen=True)
class Room:
    """What the stages may use. It changes their speed and memory, and never their result."""

    fields: int
    """Stages stay within this many fields' worth of memory if they can, else use the least they can."""
    signs: bool
    """Whether r is ±1."""


@dataclass(frozen=True)
class Observable(ABC):
    """A quantity with every choice made that affects its value. It is stored with its samples."""

    scale: Scale
    one_sublattice: bool
    """Whether traces start on sublattice A alone wherever that is exact."""

    pooled: ClassVar[bool] = False
    """Whether a record is so large that only a few batch sums are kept."""

    @property
    def support(self) -> Sublattice | None:
        """The sites that an exact trace must visit; None for all."""
        return Sublattice.A if self.one_sublattice else None

    @property
    @abstractmethod
    def record_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def stages(self, room: Room) -> list[Stage]:
        """The work for one vector r."""

    @abstractmethod
    def record(self, sums: Sums) -> Floats:
        """What is kept of a sample: an estimate of traces over the whole lattice, linear in the sums."""

    @abstractmethod
    def describe(self) -> str:
        """One line for the user."""


def truncation_warnings(
    table: str, scale: Scale, cases: Iterable[tuple[float, int]], tolerance: float, factors: int = 1
) -> list[str]:
    """A warning for the worst (broadening, moments) case, if its `factors` series are cut too early."""
    broadening, count = min(cases, key=lambda case: scale.decay_rate(case[0]) * case[1])
    needed = scale.moments_for(broadening, tolerance / factors)
    if count >= needed:
        return []
    error = min(factors * math.exp(-scale.decay_rate(broadening) * count), 1)
    return [
        f"{table}: {count} moments are too few for a broadening of {broadening:g} eV, so values are not converged "
        f"(truncation error up to about {100 * error:.2g}%); use {table}.moments = {needed}, or a larger broadening"
    ]


def spacing_warnings(table: str, model: Model, broadening: float) -> list[str]:
    """A warning if the broadening resolves single levels."""
    if broadening >= model.level_spacing:
        return []
    return [
        f"{table}: the broadening {broadening:g} eV is below the level spacing, {model.level_spacing:.2g} eV, so "
        f"values depend on the lattice size; make the sides {model.level_spacing / broadening:.2g} times longer, "
        "or use a larger broadening"
    ]
