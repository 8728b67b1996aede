"""Twisted boundaries: a phase on the bonds that cross a periodic side's seam."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Paths
from cpgf_mpi.hamiltonian.terms.base import Term, TermSample


@dataclass(frozen=True)
class Twist(Term):
    """ψ(r + L) = exp(2πi θ) ψ(r) along each axis. A twist that turns no axis is false."""

    adds_phases = True

    axes: tuple[int, ...] = ()
    """The axes along which θ is not zero."""
    turns: tuple[float, ...] | None = None
    """θ along every axis; None if each realisation draws its own."""

    @classmethod
    def of(cls, geometry: Geometry, given: tuple[float, ...] | Literal["random"] | None) -> Self:
        """The twist for the model's key, which goes by the job's order of sides."""
        axes = range(len(geometry.grid))
        if given == "random":
            return cls(tuple(axis for axis in axes if geometry.periodic[axis]))
        by_side = (*(given or ()), 0.0, 0.0, 0.0)
        return cls.along_axes([by_side[geometry.side_of(axis)] for axis in axes])

    @classmethod
    def along_axes(cls, turns: Sequence[float]) -> Self:
        return cls(tuple(axis for axis, turn in enumerate(turns) if turn), tuple(turns))

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def is_random(self) -> bool:
        return bool(self) and self.turns is None

    @property
    def is_uniform(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return True

    @property
    def has_flux(self) -> bool:
        """False, since a twist only moves the points in k."""
        return False

    def fixed_turns(self, geometry: Geometry) -> Floats:
        """θ along each axis, or zeros if it is random."""
        return np.array(self.turns or [0.0] * len(geometry.grid))

    def turns_in(self, sample: TermSample) -> Floats:
        """θ along each axis in one realisation."""
        geometry = sample.geometry
        if not self.is_random:
            return self.fixed_turns(geometry)
        key = generator.stream("twist", sample.seed, sample.realisation)
        axes = len(geometry.grid)
        by_side = generator.uniform(key, 0, axes)
        return np.where(geometry.periodic, by_side[list(map(geometry.side_of, range(axes)))], 0.0)

    def has_phase(self, bond: Bond) -> bool:
        """Whether a bond of a stencil gets a phase in any cell."""
        return any(bond.shift[axis] for axis in self.axes)

    def phases(self, sample: TermSample, bonds: Paths) -> Floats:
        return np.asarray(2 * np.pi * bonds.crossings @ self.turns_in(sample))

    def reason_against_slabs(self) -> str | None:
        return "all spatial blocks share one random twist" if self.is_random else None
