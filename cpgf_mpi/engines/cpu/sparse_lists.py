"""Operators on a structure as a plain list of bonds for each slot, which a batch shares."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.engines.sparse import Packing
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation

_MANY_BONDS = 24
"""From this many bonds a slot, the cache matters more than that adjacent lists have one length."""
_NEARBY_SLOTS = 128


class ListedStrip(NamedTuple):
    """An operator on a strip and its halos."""

    first: Indices
    """The first bond of each slot of the rows that differ, and then the number of bonds."""
    offsets: NDArray[np.int32]
    """The slots from each bond's start to its end."""
    values: NDArray[Any]
    """The bonds' values. A complex one is its real and then its imaginary part."""
    first_slot: Indices
    """For each stored row, the place of its first slot in `first`."""


@dataclass(frozen=True)
class Listing:
    """The order in which a batch stores the slots of a row, and the lists for that order.

    Slots are sorted by their position across the row. Then each has nearly the neighbours of the
    one before, and finds them in the cache. With few bonds, `_NEARBY_SLOTS` at a time keep their
    own order, which is by the number of bonds, so that the processor foresees the end of a list.
    """

    packing: Packing

    @property
    def slots(self) -> int:
        """The slots of a row. There is no padding."""
        return math.prod(self.packing.setup.system.row_shape)

    @property
    def has_many_bonds(self) -> bool:
        return self.packing.bonds_a_slot >= _MANY_BONDS

    def order(self, rows: range) -> Indices | None:
        """The slot of row format that each stored slot holds; or None, if it is the same."""
        if self._order is None:
            return None
        return np.asarray(self._order[np.array(rows) % len(self._order)])

    @functools.cached_property
    def _order(self) -> Indices | None:
        """The `order` of the first copy of the cell, which all others repeat."""
        geometry, system = self.packing.geometry, self.packing.setup.system
        if len(geometry.grid) == 1:
            return None
        rows = range(min(geometry.rows_a_copy, geometry.rows))
        lengths = np.linalg.norm(geometry.supercell, axis=1)
        positions = system.sites(rows).positions.reshape(len(rows), -1, 3)
        along_sides = positions @ np.linalg.pinv(geometry.supercell) * lengths
        bond_length = max(self.packing.reach, 1) * lengths[-1] / geometry.rows
        stripes = np.moveaxis(along_sides[..., 1:-1] // bond_length, -1, 0)  # of a solid's plane
        order = np.lexsort([along_sides[..., 0], *stripes])
        if not self.has_many_bonds:
            for first in range(0, self.slots, _NEARBY_SLOTS):
                order[:, first : first + _NEARBY_SLOTS].sort()
        return order

    @functools.cached_property
    def _places(self) -> Indices | None:
        """The reverse of `_order`."""
        return None if self._order is None else np.argsort(self._order)

    def listed(self, realisation: Realisation, operator: Operator, strip: range) -> ListedStrip:
        """An operator but for `Packing.diagonal_of`. Rows that no step writes are empty."""
        setup = self.packing.setup
        pieces, place = self.packing.distinct_rows(operator, strip)
        counts = [np.zeros(1 + self.slots, np.int64)]
        offsets, values = [np.empty(0, np.int32)], [np.empty(0, setup.row_dtype)]
        for rows in pieces:
            start, row_step, end, value = self.packing.elements(realisation, operator, rows)
            row, slot = np.divmod(start, self.slots)
            if (places := self._places) is not None:
                slot = places[(rows.start + row) % len(places), slot]
                end = places[(rows.start + row + row_step) % len(places), end]
            start = row * self.slots + slot
            order = np.argsort(start, kind="stable")
            counts.append(np.bincount(start, minlength=len(rows) * self.slots))
            offsets.append((row_step * self.slots + end - slot).astype(np.int32)[order])
            values.append(value[order])
        return ListedStrip(
            np.cumsum(np.concatenate(counts)),
            np.concatenate(offsets),
            np.concatenate(values).view(setup.dtype),
            place * self.slots,
        )

    def operator_bytes(self, rows: int) -> int:
        """The bytes of one listed operator on `rows` rows."""
        packing = self.packing
        a_slot = 8 + packing.bonds_a_slot * (4 + packing.setup.row_dtype.itemsize)
        return math.ceil(packing.distinct_count(rows) * self.slots * a_slot) + 8 * rows
