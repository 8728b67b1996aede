"""The sums of a running sample, gathered from the strips in few reductions."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.sums import Deferred
from cpgf_mpi.parallel.team import Team

_MOST_PENDING = 1 << 18

_Place = tuple[str, tuple[int, ...], tuple[int, ...]]
"""A sum's name, and the start and the shape of a piece of it."""


class SharedTally:
    """A `Tally` whose sums only the team's root holds.

    Nothing waits for the device before a reduction. Every rank must add pieces of the same shapes,
    in the same order.
    """

    def __init__(self, team: Team, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """The first axis of each shape is the slab."""
        self._team = team
        self.sums: dict[str, Floats] = {}
        if team.is_root:
            self.sums = {name: np.zeros(shape) for name, shape in shapes.items()}
        self._pending: dict[_Place, list[NDArray[Any] | Deferred]] = defaultdict(list)
        self._pending_size = 0
        self._changed: set[str] = set()

    def add(self, name: str, start: tuple[int, ...], values: NDArray[Any] | Deferred) -> None:
        self._pending[name, start, values.shape].append(values)
        self._pending_size += math.prod(values.shape) + 32  # a piece weighs more than its numbers

    @property
    def is_full(self) -> bool:
        return self._pending_size > _MOST_PENDING

    def reduce(self) -> None:
        """Bring the root's sums up to date. Collective."""
        if not self._pending:
            return
        totals = [_total(pieces).ravel() for pieces in self._pending.values()]
        flat = np.concatenate(totals)
        self._team.sum_on_root(flat)
        if self._team.is_root:
            self._add_to_sums(flat)
        self._pending.clear()
        self._pending_size = 0

    def take_changed(self) -> set[str]:
        """The names of the root's sums that have changed since the last call."""
        changed, self._changed = self._changed, set()
        return changed

    def _add_to_sums(self, flat: Floats) -> None:
        self._changed.update(name for name, _, _ in self._pending)
        at = 0
        for name, start, (slabs, *shape) in self._pending:
            sizes = shape + [1] * (len(start) - len(shape))
            spans = [slice(first, first + size) for first, size in zip(start, sizes, strict=True)]
            part = self.sums[name][:slabs, *spans]
            part += flat[at : at + part.size].reshape(part.shape)
            at += part.size


def _total(pieces: list[NDArray[Any] | Deferred]) -> Floats:
    total = np.asarray(pieces[0], float)
    for piece in pieces[1:]:
        total = total + np.asarray(piece)
    return total
