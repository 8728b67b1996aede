"""How many copies of a small lattice to run side by side."""

import dataclasses
import math

from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.memory import MemoryBudget

_MOST_WORK = {"cpu": 3e10, "gpu": 3e12}
"""The most work in a batch, in hoppings times steps.

A batch is finished before a save, so it may only take seconds.
"""
_FEWEST_COPIES = 4
"""The smallest batch. Fewer copies gain too little to give up saving a sample in mid-recursion."""
_MOST_SUM_BYTES = 64e6
_MOST_IDLE = 0.25
"""The bound on the share of all copies that the last batch may leave without a sample."""


def in_batches(layout: Layout) -> Layout:
    """The layout with the largest batch that suits it, which may be a single copy."""
    if layout.groups < layout.machine.ranks or not layout.work.can_be_batched:
        return layout
    copies = layout.machine.backend.most_copies(layout.setup)
    while copies >= _FEWEST_COPIES:
        batched = dataclasses.replace(layout, copies=copies)
        if _is_filled(batched) and _is_small(batched) and MemoryBudget(batched).fits:
            return batched
        copies //= 2
    return layout


def _is_filled(layout: Layout) -> bool:
    samples, at_once = layout.samples_a_group, layout.samples_at_once
    places = math.ceil(samples / at_once) * at_once
    is_evenly_shared = layout.work.probes % layout.probes_at_once == 0
    return is_evenly_shared and samples > (1 - _MOST_IDLE) * places


def _is_small(layout: Layout) -> bool:
    work = layout.work
    system = work.ensemble.system
    hoppings_an_orbital = max(len(system.stencil[0]) / system.row_shape[0], 1.5)
    cost = layout.samples_at_once * work.cost * hoppings_an_orbital
    is_short = cost <= _MOST_WORK[work.ensemble.run.device]
    return is_short and layout.copies * work.sum_bytes <= _MOST_SUM_BYTES
