"""The numbers that disorder draws, each a pure function of a stream's key and a place."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Length, Refusal, Table

GAUSSIAN_REACH = 6.0
"""A Gaussian is clipped at this many deviations (2 draws in 1e9), which bounds the spectrum."""

Extent = Annotated[Length, Field(ge=1e-4)]
"""A length over which disorder acts."""


@dataclass(frozen=True)
class Distribution:
    """A uniform distribution from `low` to `high`.

    With a `deviation` it is a Gaussian instead, which is clipped at those limits.
    """

    low: float
    high: float
    deviation: float = 0.0

    @classmethod
    def about_zero(cls, width: float | None, deviation: float | None) -> "Distribution":
        """A distribution with mean zero: uniform over a full `width`, or else Gaussian."""
        if width:
            return cls(-width / 2, width / 2)
        reach = GAUSSIAN_REACH * (deviation or 0.0)
        return cls(-reach, reach, deviation or 0.0)

    @property
    def variance(self) -> float:
        return self.deviation**2 or (self.high - self.low) ** 2 / 12

    def at(self, numbers: Floats) -> Floats:
        """The value for each of some uniform numbers from 0 to 1."""
        if not self.deviation:
            return self.low + (self.high - self.low) * numbers
        from scipy.special import ndtri  # slow to import

        normal = np.clip(ndtri(numbers), -GAUSSIAN_REACH, GAUSSIAN_REACH)
        return np.asarray(self.deviation * normal, float)


def require_one_of(term: Table, *keys: str) -> None:
    """Refuse a disorder term that does not give its numbers in exactly one way."""
    given = [key for key in keys if getattr(term, key) is not None]
    if len(given) != 1:
        why = "must be given, and only one of them: width is uniform, deviation Gaussian"
        if getattr(term, "profile", None) is not None:
            why = "cannot stand beside profile; give it a disorder table of its own"
            raise Refusal(given[0], getattr(term, given[0]), why)
        raise Refusal(" or ".join(key for key in keys if key != "profile"), None, why)
