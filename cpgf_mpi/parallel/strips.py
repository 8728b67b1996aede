"""All arithmetic of rows and ranks: ranks are shared among groups, and rows among a group."""

import math
from dataclasses import dataclass


def share(total: int, count: int, index: int) -> range:
    """Part `index` of `range(total)`, cut into `count` parts whose sizes differ by at most one."""
    return range(total * index // count, total * (index + 1) // count)


def owner(total: int, count: int, item: int) -> int:
    """The index of the share that holds `item`."""
    return ((item + 1) * count - 1) // total


def shares_holding(total: int, count: int, items: range) -> dict[int, range]:
    """The shares that hold any of `items`, by their indices."""
    first, last = owner(total, count, items[0]), owner(total, count, items[-1])
    return {index: share(total, count, index) for index in range(first, last + 1)}


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def within(whole: range, rows: range) -> slice:
    """The slice that picks `rows` from an array that holds the rows `whole`."""
    return slice(rows.start - whole.start, rows.stop - whole.start)


def most_strips(rows: int, halo: int) -> int:
    """The most strips that `rows` can be cut into, each as thick as the `halo` of one step."""
    return max(rows // max(halo, 1), 1)


@dataclass(frozen=True)
class Partition:
    """Each of `groups` groups of ranks holds a lattice of its own, with one strip on each rank."""

    rows: int
    ranks: int
    groups: int

    def group_of(self, rank: int) -> int:
        return owner(self.ranks, self.groups, rank)

    def strip(self, group_size: int, rank_in_group: int) -> range:
        return share(self.rows, group_size, rank_in_group)

    @property
    def thinnest(self) -> int:
        """The rows of the thinnest strip in any group."""
        return self.rows // math.ceil(self.ranks / self.groups)

    @property
    def thickest(self) -> int:
        return math.ceil(self.rows / (self.ranks // self.groups))

    @property
    def largest_share(self) -> float:
        """The largest share of the lattice that one rank holds."""
        return self.thickest / self.rows
