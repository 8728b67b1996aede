"""What is kept of a complete sample."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.stages.estimator import Estimator, Sums


@dataclass(frozen=True)
class FinishedSample:
    label: Label
    sites: NDArray[np.int64]
    record: Floats
    slabs: Floats | None
    """Each slab's share of the record, if there are several."""
    partial_sums: Floats | None

    @classmethod
    def of(cls, label: Label, estimator: Estimator, sums: Sums) -> Self:
        """The finished sample that some sums give. Their first axis is the slab."""
        slab_count = len(sums["sites"])
        whole, shares = _in_slab(sums, 0), None
        if slab_count > 1:
            whole = {name: values.sum(axis=0) for name, values in sums.items()}
            shares = np.empty((slab_count, *estimator.record_shape))
            for slab in range(slab_count):
                shares[slab] = estimator.record(_in_slab(sums, slab))
        sites = whole["sites"].astype(np.int64)
        return cls(label, sites, estimator.record(whole), shares, estimator.partial_sums(whole))


def _in_slab(sums: Sums, slab: int) -> Sums:
    return {name: values[slab] for name, values in sums.items()}
