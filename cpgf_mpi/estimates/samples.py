"""The records of one estimator, and their mean."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats

POOLS = 8
"""How many subtotals a pooled estimator keeps.

The error bar is then itself good to about a quarter.
"""
ENOUGH_SAMPLES = 8
"""The number of independent samples from which their own scatter gives the error bars."""
MIXED = -1
"""The seed in the label of a subtotal that holds several seeds."""
_NUMBERS_AT_ONCE = 1 << 20


class Label(NamedTuple):
    """What a sample was drawn from.

    Samples that share a seed and a realisation share their disorder.
    """

    seed: int
    realisation: int
    vector: int

    def pooled(self, realisations: int) -> "Label":
        """The subtotal that this sample joins.

        No realisation is ever split between unrelated subtotals.
        """
        return Label(
            self.seed, self.realisation % POOLS, self.vector % POOLS if realisations == 1 else 0
        )


@dataclass
class Subtotal:
    """The sum of `count` records."""

    count: int
    total: Floats

    def __add__(self, other: "Subtotal") -> "Subtotal":
        return Subtotal(self.count + other.count, self.total + other.total)


@dataclass(repr=False)
class Samples:
    sites: dict[Label, NDArray[np.int64]] = field(default_factory=dict)
    """Each sample's number of present orbitals of each component (for graphene: B, A)."""
    subtotals: dict[Label, Subtotal] = field(default_factory=dict)
    """The sums of records. Each sample has its own, unless the estimator is pooled."""
    slabs: dict[int, Subtotal] = field(default_factory=dict)
    """Each slab's share of the records, by seed. Empty unless all samples have slabs."""
    partial_sums: Floats | None = None
    """The values of `Estimator.partial_sums`, added over the samples that have them."""

    def __len__(self) -> int:
        return len(self.sites)

    def __repr__(self) -> str:
        return f"<{len(self)} sample(s)>"

    def at(self, index: int) -> "Samples":
        """The samples at one index along the records' first axis. Nothing is copied."""
        subtotals = {
            key: Subtotal(one.count, one.total[index]) for key, one in self.subtotals.items()
        }
        slabs = {seed: Subtotal(one.count, one.total[:, index]) for seed, one in self.slabs.items()}
        partial_sums = None if self.partial_sums is None else self.partial_sums[index]
        return Samples(self.sites, subtotals, slabs, partial_sums)

    def add_to(self, label: Label, subtotal: Subtotal) -> None:
        self.subtotals[label] = (
            self.subtotals[label] + subtotal if label in self.subtotals else subtotal
        )

    def add_slabs(self, slabs: dict[int, Subtotal], disordered: bool) -> None:
        """Take in the slabs' shares of the samples that were added last.

        All slabs are dropped if any sample lacks them, or if there are enough samples without them.
        """
        subtotals = [*self.slabs.values(), *slabs.values()]
        is_complete = sum(subtotal.count for subtotal in subtotals) == len(self)
        are_alike = len({subtotal.total.shape for subtotal in subtotals}) == 1
        if not (is_complete and are_alike and self.independent(disordered) < ENOUGH_SAMPLES):
            self.slabs = {}
            return
        for seed, subtotal in slabs.items():
            self.slabs[seed] = self.slabs[seed] + subtotal if seed in self.slabs else subtotal

    def add_partial_sums(self, sums: Floats | None) -> None:
        if sums is not None:
            self.partial_sums = sums if self.partial_sums is None else self.partial_sums + sums

    @property
    def realisations(self) -> int:
        return len({label[:2] for label in self.sites})

    def independent(self, disordered: bool) -> int:
        return self.realisations if disordered else len(self)

    def units(self, disordered: bool) -> dict[int, float]:
        """What one record of each seed counts for in the mean.

        Where there is disorder every realisation counts once, however many vectors its run took.
        More vectors never average its disorder out, so by their number one realisation could
        outweigh all the others.
        """
        records: Counter[int] = Counter()
        for label, subtotal in self.subtotals.items():
            records[label.seed] += subtotal.count
        if not disordered:
            return dict.fromkeys(records, 1.0)
        seeds = (seed for seed, _ in {label[:2] for label in self.sites or self.subtotals})
        realisations = Counter(seed if seed in records else MIXED for seed in seeds)
        return {seed: realisations[seed] / count for seed, count in records.items()}

    def groups(
        self, disordered: bool, whole_realisations: bool = False, of_snapshots: bool = False
    ) -> list[list[Label]]:
        """The subtotals, in groups that are independent of each other.

        Vectors on one realisation share its disorder, so they stand apart only if there is no other
        realisation, and `whole_realisations` are not asked for. Realisations `of_snapshots` with
        one number share their structure, whatever their seed.
        """
        shared = slice(1 if of_snapshots else 0, 2)
        has_several = len({label[shared] for label in self.subtotals}) > 1
        if not (disordered and (has_several or whole_realisations)):
            return [[label] for label in sorted(self.subtotals)]
        groups = defaultdict(list)
        for label in sorted(self.subtotals):
            groups[label[shared]].append(label)
        return list(groups.values())


class Average:
    """The mean record of some samples, and how their independent groups scatter about it."""

    def __init__(self, samples: Samples, disordered: bool, of_snapshots: bool = False) -> None:
        self._subtotals = samples.subtotals
        self.groups = samples.groups(disordered, of_snapshots=of_snapshots)
        units = samples.units(disordered)
        in_all = sum(
            units[label.seed] * subtotal.count for label, subtotal in samples.subtotals.items()
        )
        self.weights = {seed: unit / in_all for seed, unit in units.items()}
        """The weight in the mean of one record, for each seed."""
        self.record = self._weighted_sum(sorted(samples.subtotals))

    def deviations(self) -> Iterator[Floats]:
        """Records whose values, added in quadrature, give the standard error of the mean value."""
        for labels in self.groups if len(self.groups) > 1 else ():
            share = sum(self.weights[label.seed] * self._subtotals[label].count for label in labels)
            deviation = self._weighted_sum(labels)
            deviation -= share * self.record
            deviation /= np.sqrt(1 - share)  # a group pulls the mean toward itself by its share
            yield deviation

    def _weighted_sum(self, labels: list[Label]) -> Floats:
        total = np.zeros_like(self._subtotals[labels[0]].total)
        for label in labels:
            total += self.weights[label.seed] * self._subtotals[label].total
        return total


def evaluated(
    evaluate: Callable[[Floats], Floats], first: Floats, others: Iterable[Floats]
) -> Floats:
    """Apply a function of stacked records to `first` and then to the `others`.

    Few records are held at a time.
    """
    at_once = max(_NUMBERS_AT_ONCE // first.size, 1)
    if at_once == 1:
        return np.concatenate(
            [evaluate(first[None]), *(evaluate(record[None]) for record in others)]
        )
    values, waiting = [], [first]
    for record in others:
        if len(waiting) == at_once:
            values.append(evaluate(np.array(waiting)))
            waiting = []
        waiting.append(record)
    return np.concatenate([*values, evaluate(np.array(waiting))])
