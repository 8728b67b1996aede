"""The two sublattices of a lattice whose bonds all run from one to the other."""

import enum
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.geometry.bonds import Bond
from cpgf_mpi.geometry.row_format import RowFormat, Slot


class Sublattice(enum.IntEnum):
    """One of the two sublattices. The first component of the first cell is on B."""

    B = 0
    A = 1

    @property
    def other(self) -> "Sublattice":
        return Sublattice(1 - self)


@dataclass(frozen=True)
class Sublattices:
    """A slot is on `first[component] + swaps · (x, layer, row)`, modulo 2.

    The honeycomb lattice has no swaps, and the square lattice, a chessboard, has two. The rule
    holds in the halos too, where the rows are counted on beyond the lattice.
    """

    first: tuple[int, ...]
    """The sublattice of each component in the first cell."""
    swaps: tuple[int, int, int]
    section: tuple[int, int]
    """A row's columns as (layers, columns in a layer)."""

    def of_slot(self, slot: Slot) -> Sublattice:
        row, component, column = slot
        layer, x = divmod(column, self.section[1])
        return Sublattice((self.first[component] + np.dot(self.swaps, (x, layer, row))) % 2)

    def holds(self, sublattice: Sublattice, rows: range) -> NDArray[np.bool_]:
        """Which slots are on a sublattice, in an array that broadcasts to row format."""
        layer, x = np.indices(self.section).reshape(2, -1)
        by_column = (self.swaps[0] * x + self.swaps[1] * layer) % 2 == 1
        by_row = self.swaps[2] * np.array(rows, np.int64) % 2 == 1
        by_component = np.array(self.first) == sublattice
        return np.asarray(by_row[:, None, None] ^ by_component[:, None] ^ by_column)

    def of_component(self, component: int) -> list[Sublattice]:
        """The sublattices that a component is on, in any cell."""
        return list(Sublattice) if any(self.swaps) else [Sublattice(self.first[component])]

    def components(self, sublattice: Sublattice) -> list[int]:
        """The components that are on a sublattice in any cell."""
        every = range(len(self.first))
        return [one for one in every if any(self.swaps) or self.first[one] == sublattice]

    @property
    def most_components(self) -> int:
        """The largest number of orbitals that a cell has on one sublattice."""
        return max(len(self.components(sublattice)) for sublattice in Sublattice)


def find_sublattices(
    geometry: RowFormat, bonds: Sequence[Bond], components: int
) -> Sublattices | None:
    """The two sublattices that these bonds join, if there are any.

    They may swap from one cell to the next, but not round a periodic side of odd length.
    """
    choices = []
    for side, is_periodic in zip(geometry.grid, geometry.periodic, strict=True):
        may_swap = not is_periodic or side % 2 == 0
        choices.append((0, 1) if may_swap else (0,))
    # Of a bond's shift only the parities count, so a long stencil has few kinds of bond.
    parities = {
        shift: tuple(step % 2 for step in shift) for shift in {bond.shift for bond in bonds}
    }
    links = {(bond.start, bond.end, parities[bond.shift]) for bond in bonds if bond.value}
    for swaps in itertools.product(*choices):
        if first := _two_colours(links, swaps, components):
            return Sublattices(first, _in_row_format(geometry, swaps), geometry.section)
    return None


def _in_row_format(geometry: RowFormat, swaps: tuple[int, ...]) -> tuple[int, int, int]:
    """The swaps along (x, layer, row), from those along the lattice's axes."""
    if len(swaps) == 1:
        # The next column of a folded chain is a whole column of cells further.
        along_x = swaps[0] * geometry.rows % 2 if geometry.fold > 1 else 0
        return along_x, 0, swaps[0]
    across_layers = swaps[1] if len(swaps) == 3 else 0
    return swaps[0], across_layers, swaps[-1]


def _two_colours(
    links: Iterable[tuple[int, int, tuple[int, ...]]], swaps: tuple[int, ...], components: int
) -> tuple[int, ...] | None:
    """A colour for each component such that every bond joins unlike colours, if there is one."""
    neighbours = defaultdict(list)
    for start, end, shift in links:
        change = 1 + sum(swap * step for swap, step in zip(swaps, shift, strict=True))
        neighbours[start].append((end, change))
        neighbours[end].append((start, change))
    colours: dict[int, int] = {}
    for first in range(components):
        waiting = [] if first in colours else [(first, 0)]
        while waiting:
            orbital, colour = waiting.pop()
            if orbital not in colours:
                colours[orbital] = colour
                waiting += [(other, (colour + change) % 2) for other, change in neighbours[orbital]]
            elif colours[orbital] != colour:
                return None
    return tuple(colours[component] for component in range(components))
