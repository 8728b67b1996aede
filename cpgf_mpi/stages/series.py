"""The Chebyshev series that stages apply to a vector."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.constants import HBAR
from cpgf_mpi.base.thermal import fermi


@dataclass(frozen=True)
class Series(ABC):
    """The first `count` coefficients of a function of H, made only when they are needed."""

    scale: Scale
    count: int

    @abstractmethod
    def expand(self) -> Floats:
        """The coefficients, with shape (count,)."""

    @property
    def is_even(self) -> bool:
        """Whether the function is even about the band centre, so that its odd terms vanish."""
        return False

    def terms(self, start: int, stop: int) -> Floats:
        """c_n for n from `start` to `stop`, zero past the last."""
        terms = np.zeros(stop - start)
        known = _coefficients(self)[start:stop]
        terms[: len(known)] = known
        return terms


@dataclass(frozen=True)
class Lorentzian(Series):
    """A = η / ((E - H)² + η²)"""

    energy: float
    broadening: float

    def expand(self) -> Floats:
        return self.scale.lorentzian(self.energy, self.broadening, self.count).reshape(-1)

    @property
    def is_even(self) -> bool:
        return self.energy == self.scale.centre


@dataclass(frozen=True)
class RootLorentzian(Lorentzian):
    """√A"""

    def expand(self) -> Floats:
        return self.scale.sqrt_lorentzian(self.energy, self.broadening, self.count)


@dataclass(frozen=True)
class Fermi(Series):
    """The Fermi function, whose `width` stands for kT."""

    energy: float
    width: float

    def expand(self) -> Floats:
        nodes = self.count + self.scale.moments_for(np.pi * self.width, 1e-12)
        return self.scale.expand(
            lambda energies: self.of_occupation(fermi(energies - self.energy, self.width)),
            self.count,
            nodes,
        )

    def of_occupation(self, filled: Floats) -> Floats:
        return filled


@dataclass(frozen=True)
class Purifier(Fermi):
    """f (1 - f) (2f - 1), which is what f lacks of a sharp step to first order (McWeeny)."""

    def of_occupation(self, filled: Floats) -> Floats:
        return filled * (1 - filled) * (2 * filled - 1)


@dataclass(frozen=True)
class Cosine(Series):
    """cos(phase · h), the real part of exp(-iHt/ħ) but for a factor that is the same everywhere."""

    phase: float

    def expand(self) -> Floats:
        return _bessel_terms(self.phase, self.count, signs=[1, 0, -1, 0])

    @property
    def is_even(self) -> bool:
        return True


@dataclass(frozen=True)
class Sine(Series):
    """sin(phase · h)"""

    phase: float

    def expand(self) -> Floats:
        return _bessel_terms(self.phase, self.count, signs=[0, 1, 0, -1])


def evolution(scale: Scale, time: float) -> tuple[Cosine, Sine]:
    """The two series of the evolution over a `time` in fs. The terms left out are below 1e-12."""
    phase = scale.bound * time / HBAR
    count = math.ceil(phase + 10 * phase ** (1 / 3)) + 6
    return Cosine(scale, count, phase), Sine(scale, count, phase)


def _bessel_terms(phase: float, count: int, signs: list[int]) -> Floats:
    from scipy import special  # slow to import

    terms = 2 * special.jv(np.arange(count), phase) * np.resize(signs, count)
    terms[0] /= 2
    return np.asarray(terms)


@functools.lru_cache(maxsize=64)
def _coefficients(series: Series) -> Floats:
    coefficients = series.expand()
    if series.is_even:
        coefficients[1::2] = 0  # exactly, since a vector on one sublattice has no room for them
    return coefficients


@dataclass(frozen=True)
class GivenSeries(Series):
    """A series whose coefficients are given."""

    data: bytes

    @classmethod
    def of(cls, scale: Scale, coefficients: Floats) -> Self:
        return cls(scale, len(coefficients), np.ascontiguousarray(coefficients, float).tobytes())

    def expand(self) -> Floats:
        return np.frombuffer(self.data).copy()
