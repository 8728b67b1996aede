"""The lattice's rows, cut into slabs whose sums are kept apart.

The scatter of these sums gives one sample an error bar.

The manual calls them spatial blocks. Here a *block* is already a set of vectors.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.geometry.base import Geometry


@dataclass(frozen=True)
class Slabs:
    """A cut of the rows into slabs. It depends on the lattice alone, never on ranks or device."""

    bounds: tuple[int, ...]
    """The first row of each slab, and then the number of rows."""

    @classmethod
    def of(cls, geometry: Geometry, count: int, in_pairs: bool = False) -> "Slabs":
        """Slabs of nearly one size, each with as many rows of one kind as of another."""
        period = math.lcm(geometry.period, 2) if in_pairs else geometry.period
        starts = [geometry.rows // period * number // count * period for number in range(count)]
        return cls((*starts, geometry.rows))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def holding(self, rows: ArrayLike) -> Indices:
        """The slab of each row. Rows beyond the lattice's ends count for the slab at that end."""
        return np.searchsorted(self.bounds[1:-1], rows, side="right")

    def cut(self, rows: range) -> dict[int, range]:
        """The part of `rows` in each slab that has any."""
        parts = (
            range(max(start, rows.start), min(stop, rows.stop))
            for start, stop in itertools.pairwise(self.bounds)
        )
        return {number: part for number, part in enumerate(parts) if part}

    def totals(self, rows: ArrayLike, values: NDArray[Any]) -> NDArray[Any]:
        """The sum in each slab, of values whose first axis goes with `rows`."""
        totals = np.zeros((len(self), *values.shape[1:]), values.dtype)
        np.add.at(totals, self.holding(rows), values)
        return totals
