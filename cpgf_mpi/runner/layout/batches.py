"""How many samples or probes to run side by side."""

import dataclasses
import math

from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.memory import MemoryBudget

_MOST_WORK = {"cpu": 3e10, "gpu": 3e12}
"""The most work in a batch that has no snapshots, in hoppings times steps.

It is finished before a save, so it may only take seconds.
"""
_MOST_SUM_BYTES = 64e6
_MOST_IDLE = 0.25
"""The bound on the share of all copies that the last batch may leave without a sample."""


def in_batches(layout: Layout, is_resumed: bool) -> Layout:
    """The layout with the largest batch that suits it, which may be a single copy."""
    if layout.groups < layout.machine.ranks or not layout.work.can_be_batched:
        return layout
    if layout.samples_a_group * layout.work.probes < 3:  # a backend may read a structure to answer
        return layout
    copies, fewest, shares_bonds = layout.machine.backend.batching(layout.setup)
    while copies >= fewest:
        batched = dataclasses.replace(layout, copies=copies, shares_bonds=shares_bonds)
        can_stop = batched.has_snapshots or (not is_resumed and _is_short(batched))
        has_small_sums = copies * layout.work.sum_bytes <= _MOST_SUM_BYTES
        if _is_filled(batched) and can_stop and has_small_sums and MemoryBudget(batched).fits:
            return batched
        copies //= 2
    return layout


def _is_filled(layout: Layout) -> bool:
    samples, work = layout.samples_a_group, layout.work
    if layout.shares_bonds and work.ensemble.system.has_random_bonds:
        samples = min(samples, math.ceil(work.task.sampling().vectors / layout.groups))
    taken = work.probes if work.probes > 1 else samples
    return taken > (1 - _MOST_IDLE) * math.ceil(taken / layout.copies) * layout.copies


def _is_short(layout: Layout) -> bool:
    work = layout.work
    system = work.ensemble.system
    hoppings = (
        len(system.stencil[0]) / system.row_shape[0] + system.geometry.listed_bonds_an_orbital
    )
    cost = layout.samples_at_once * work.cost * max(hoppings, 1.5)
    return cost <= _MOST_WORK[work.ensemble.run.device]
