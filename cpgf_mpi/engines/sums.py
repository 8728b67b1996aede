"""Sums that a device may still be working on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats


@dataclass(frozen=True)
class Deferred:
    """An array of this `shape` that is not ready yet. `numpy.asarray` waits, and gives it."""

    shape: tuple[int, ...]
    fetch: Callable[[], Floats]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.fetch(), dtype, copy=copy)

    def __matmul__(self, matrix: Floats) -> "Deferred":
        return Deferred((*self.shape[:-1], matrix.shape[-1]), lambda: self.fetch() @ matrix)


Totals = Floats | Deferred
"""An engine's sums over its strip, whose first axis is the slab."""
