"""The records of one observable, and their mean and standard error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.chebyshev import Floats

POOLS = 8
"""How many batches a pooled observable keeps. The error bar is then itself good to about a quarter."""
_NUMBERS_AT_ONCE = 1 << 22


class Label(NamedTuple):
    """What a sample was drawn from. Samples that share a seed and a realisation share their disorder."""

    seed: int
    realisation: int
    vector: int

    def pooled(self, realisations: int) -> "Label":
        """The batch that this sample joins. No realisation is ever split between unrelated batches."""
        return Label(self.seed, self.realisation % POOLS, self.vector % POOLS if realisations == 1 else 0)


@dataclass
class Batch:
    """The sum of `count` records."""

    count: int
    total: Floats


@dataclass
class Samples:
    sites: dict[Label, NDArray[np.int64]] = field(default_factory=dict)
    """For every sample, the number of present orbitals of each component (for graphene: B, A)."""
    batches: dict[Label, Batch] = field(default_factory=dict)
    """One for each sample, unless the observable is pooled."""

    def __len__(self) -> int:
        return len(self.sites)

    def add_to(self, label: Label, batch: Batch) -> None:
        if known := self.batches.get(label):
            batch = Batch(known.count + batch.count, known.total + batch.total)
        self.batches[label] = batch

    @property
    def realisations(self) -> int:
        return len({label[:2] for label in self.sites})

    def estimate(self, evaluate: Callable[[Floats], Floats], disordered: bool) -> tuple[Floats, Floats | None]:
        """The mean of a linear function of the records, and its standard error if there can be one.

        Vectors on one realisation are not independent samples of the disorder, so with several
        realisations of a `disordered` system the error is taken over those.
        """
        by_realisation = disordered and len({label[:2] for label in self.batches}) > 1
        groups: dict[tuple[int, ...], list[Batch]] = {}
        for label in sorted(self.batches):
            groups.setdefault(label[:2] if by_realisation else label, []).append(self.batches[label])
        members = list(groups.values())
        counts = np.array([sum(batch.count for batch in group) for group in members])
        at_once = max(1, _NUMBERS_AT_ONCE // members[0][0].total.size)
        totals = np.vstack([
            evaluate(np.array([sum(batch.total for batch in group) for group in members[at : at + at_once]]))
            for at in range(0, len(members), at_once)
        ])  # fmt: skip
        mean = totals.sum(axis=0) / counts.sum()
        if len(members) < 2:
            return mean, None
        scatter = ((totals - counts[:, None] * mean) ** 2).sum(axis=0)
        return mean, np.sqrt(scatter * len(members) / (len(members) - 1)) / counts.sum()
