"""Work side by side within a rank. The compiled loops and numpy release Python's lock."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_PIECES_A_THREAD = 4
"""The pieces of a job for each thread. With several, a slow thread leaves work to the others."""
_SMALLEST_PIECE = 1e6
"""The fewest numbers that a piece updates. A smaller piece takes as long to hand out as to do."""


@dataclass(frozen=True)
class Threads:
    count: int = 1

    def worth(self, work: float) -> "Threads":
        """The threads that are worth waking for a job that updates `work` numbers."""
        pieces = _pieces_in(work)
        return self if pieces >= self.count else Threads(pieces)

    def cut(self, tiles: int, work: float) -> tuple[list[range], int]:
        """A job's pieces: groups of tiles, each of which is cut into a number of bands of rows."""
        if self.count == 1:
            return [range(tiles)], 1
        each = min(max(_pieces_in(work) // self.count, 1), _PIECES_A_THREAD)
        one_by_one = shares(range(tiles), tiles)
        if tiles >= each * self.count * 2:
            return one_by_one, 1
        # So many bands that the threads get the same number of pieces.
        fewest = self.count // math.gcd(tiles, self.count)
        return one_by_one, fewest * max(each * self.count // (tiles * fewest), 1)

    def share_out(
        self, function: Callable[[range], Outcome], items: range, work: float
    ) -> list[Outcome]:
        """Give each thread that is worth waking a share of the items."""
        threads = self.worth(work)
        if threads.count == 1:
            return [function(items)]
        return threads.map(function, shares(items, threads.count))

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Call `function` on each item, and return the outcomes in the order of the items.

        No call is still under way when this returns or raises.
        """
        if self.count == 1 or len(items) < 2:
            return [function(item) for item in items]
        futures = [_pool(self.count).submit(function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])


def _pieces_in(work: float) -> int:
    return max(int(work / _SMALLEST_PIECE), 1)


def shares(items: range, count: int) -> list[range]:
    """Split `items` into `count` parts of nearly one size, or fewer if some would be empty."""
    count = min(count, len(items))
    return [items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count)]


@functools.cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "cpgf_mpi")


os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads
