"""The points at which a curve is evaluated, and the options that choose them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.ranges import Broadenings, Energies
from cpgf_mpi.base.schema import MomentCount, Table, listed
from cpgf_mpi.stages.estimator import Point

MAX_VALUES = 1_000_000

_Counts = Annotated[
    tuple[MomentCount, ...], Field(min_length=1, max_length=1000), BeforeValidator(listed)
]


@dataclass(frozen=True)
class Points:
    """The energy, broadening and number of moments of some points, as arrays of equal length."""

    energy: Floats
    broadening: Floats
    moments: NDArray[np.int64]

    @classmethod
    def of(cls, points: Sequence[Point]) -> "Points":
        return cls(
            np.array([point.energy for point in points]),
            np.array([point.broadening for point in points]),
            np.array([point.moments for point in points]),
        )

    def __len__(self) -> int:
        return len(self.energy)

    def alike(self) -> Iterator[tuple[NDArray[np.bool_], float, int]]:
        """For each broadening and number of moments: a mask of its points, and those two values."""
        for count in np.unique(self.moments).tolist():
            for broadening in np.unique(self.broadening).tolist():
                chosen = (self.broadening == broadening) & (self.moments == count)
                yield chosen, broadening, count


class Options(Table):
    """The base of an evaluation's options. It has none, for values computed at fixed points."""


class Query(Options):
    """The options of an evaluation of moments. Whatever is left out is as in the job.

    A quantity with options of its own has a subclass.
    """

    energies: Energies | None = None
    broadenings: Broadenings | None = None
    moments: _Counts | None = None

    def points(self, pairs: Sequence[tuple[float, float]], stored: int) -> Points:
        """The points to evaluate, given the job's (energy, broadening) `pairs`.

        `stored` is the number of moments that the result holds.
        """
        counts = self.moments or (stored,)
        if max(counts) > stored:
            why = f"is more than the {stored} stored; take fewer, or run again"
            raise InputError(f"moments = {max(counts)} {why}")
        if self.energies or self.broadenings:
            energies = self.energies or dict.fromkeys(energy for energy, _ in pairs)
            broadenings = self.broadenings or dict.fromkeys(eta for _, eta in pairs)
            if len(energies) * len(broadenings) * len(counts) > MAX_VALUES:
                why = f"make more than {MAX_VALUES} values; take fewer"
                raise InputError(f"these energies and broadenings {why}")
            pairs = [(energy, eta) for eta in broadenings for energy in energies]
        energy, broadening = np.tile(np.array(pairs).T, len(counts))
        return Points(energy, broadening, np.repeat(counts, len(pairs)))
