"""The loops that a structure's bonds close, which tell whether it is bipartite.

A loop has a *parity*. Its bit 0 tells whether it has an odd number of bonds, and its further bits
whether it goes an odd number of cells along each periodic side.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.lattices.hoppings import Hoppings

_ODD_WITHIN_THE_CELL = 1
"""A loop of this parity rules out two sublattices, whatever the others are."""


def loop_parities(bonds: Hoppings) -> tuple[int, ...]:
    """A set of parities whose sums give the parity of every loop."""
    parities = np.ones(len(bonds), np.uint8)
    for side, shift in enumerate(bonds.cell.T):
        parities |= (shift & 1).astype(np.uint8) << (1 + side)
    start, end = np.asarray(bonds.start, np.int64), np.asarray(bonds.end, np.int64)
    is_found = _find_loops(bonds.size, start, end, parities)
    return tuple(parity for parity in range(1, len(is_found)) if is_found[parity])


def allows_sublattices(parities: Sequence[int], may_swap: Sequence[bool]) -> bool:
    """Whether all loops are even, if the sublattices swap from cell to cell along some sides."""
    for swaps in itertools.product(*((0, 1) if may else (0,) for may in may_swap)):
        counted = 1 + sum(swap << (1 + side) for side, swap in enumerate(swaps))
        if all((parity & counted).bit_count() % 2 == 0 for parity in parities):
            return True
    return False


@compiled
def _find_loops(size: int, start: Indices, end: Indices, parities: NDArray[np.uint8]) -> Flags:
    """Join the orbitals into trees. A bond within one tree closes a loop."""
    parent, to_parent = np.arange(size), np.zeros(size, np.int64)
    is_found = np.zeros(16, np.bool_)
    for bond in range(len(start)):
        first, to_first = _root(parent, to_parent, start[bond])
        second, to_second = _root(parent, to_parent, end[bond])
        parity = to_first ^ to_second ^ parities[bond]
        if first != second:
            parent[max(first, second)], to_parent[max(first, second)] = min(first, second), parity
            continue
        is_found[parity] = True
        if parity == _ODD_WITHIN_THE_CELL:
            break
    return is_found


@inlined
def _root(parent: Indices, to_parent: Indices, orbital: int) -> tuple[int, int]:
    """The root of an orbital's tree, and the parity of the way there. The way is halved."""
    parity = 0
    while parent[orbital] != orbital:
        to_parent[orbital] ^= to_parent[parent[orbital]]
        parent[orbital] = parent[parent[orbital]]
        parity ^= to_parent[orbital]
        orbital = parent[orbital]
    return orbital, parity
