"""The time that a sample will take, from timing its own stages on a small lattice."""

import contextlib
import dataclasses
import math
import statistics
import time
from collections import defaultdict

from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.execute.sample_loop import SampleLoop
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.memory import MemoryBudget
from cpgf_mpi.runner.layout.work import SampleWork
from cpgf_mpi.stages.base import Stage, total_cost

_TRIAL_BYTES, _TRIAL_ORBITALS = 3e8, 2e7
"""The limits of a trial lattice: enough to leave the caches, and few enough for a login node."""
_CARD_TRIAL_BYTES = 2e9
"""The memory of a trial lattice on a card, which needs a far larger one to be busy."""
_TRIAL_SECONDS, _TRIAL_PASSES = 0.6, 200
_PASSES_A_WAIT = 20
"""The passes that a trial starts before it waits for the card.

In a run a card works while Python prepares the next pass, so a trial must let it do so too.
"""


def sample_seconds(layout: Layout) -> float:
    """The seconds of one sample on one group, if its cores or cards are like this one."""
    work = layout.work
    if work.estimator.uses_leads:
        alone = Layout(work, dataclasses.replace(layout.machine, ranks=1), 1, 1)
        if MemoryBudget(alone).engine.host <= _TRIAL_BYTES:
            return _seconds_of_a_start(alone)
    orbitals = work.ensemble.geometry.orbitals_in_all * layout.partition.largest_share
    size, seconds = _trial(layout, _trial_orbitals(layout, orbitals))
    system = work.ensemble.system
    further = orbitals * sum(term.further_seconds(system.geometry) for term in system.disorder)
    further /= layout.machine.threads
    if orbitals < 1.5 * size:
        return further + work.probes * seconds * orbitals / size
    # Some of the time goes to starting passes, and does not grow with the lattice.
    _, fixed = _trial(layout, 1)
    growing = max(seconds - fixed, 0.1 * seconds)
    return further + work.probes * (fixed + growing * orbitals / size)


def _seconds_of_a_start(layout: Layout) -> float:
    """The seconds of a device's sample, from how far it gets at first. It is mostly leads."""
    loop = SampleLoop(layout, Team())
    with contextlib.closing(loop):
        loop.start([Label(0, 0, 0)])  # a first use may compile
        loop.advance(1.0)
        started = time.perf_counter()
        loop.start([Label(0, 0, 0)])
        building = time.perf_counter() - started
        loop.advance(1.0)
        while not loop.is_complete and time.perf_counter() < started + 3 * _TRIAL_SECONDS:
            loop.advance(1e7)
        seconds = time.perf_counter() - started - building
        return building + seconds / (1.0 if loop.is_complete else loop.fraction_done)


def _trial_orbitals(layout: Layout, orbitals: float) -> float:
    """The size to try, for a strip of so many `orbitals`."""
    engine = MemoryBudget(layout).engine
    if card := layout.machine.card:
        return orbitals * min(min(_CARD_TRIAL_BYTES, card.rank_bytes / 2) / engine.card, 1)
    return min(orbitals, _TRIAL_ORBITALS, orbitals * _TRIAL_BYTES / engine.host)


def _trial(layout: Layout, orbitals: float) -> tuple[int, float]:
    """The size of a lattice of about `orbitals`, and the seconds of one probe on it, alone."""
    work = layout.work
    system = work.ensemble.system.for_timing(orbitals, layout.partition.thickest)
    task = dataclasses.replace(work.task, ensemble=Ensemble(system, work.ensemble.run))
    machine = dataclasses.replace(layout.machine, ranks=1)
    loop = SampleLoop(
        Layout(SampleWork(task, work.vector_budget), machine, 1, 1, layout.copies), Team()
    )
    with contextlib.closing(loop):
        building = _building_seconds(loop) * layout.probes_at_once / work.probes
        seconds = (building + _stage_seconds(loop)) / layout.copies
    return system.geometry.orbitals_in_all, seconds


def _building_seconds(loop: SampleLoop) -> float:
    count = loop.layout.samples_at_once
    loop.start([Label(1, number, 0) for number in range(count)])  # a first use may compile
    started = time.perf_counter()
    loop.start([Label(0, number, 0) for number in range(count)])
    return time.perf_counter() - started


def _stage_seconds(loop: SampleLoop) -> float:
    """The seconds of all stages for one probe. The longest stage of each kind is timed."""
    kinds = defaultdict(list)
    for stage in loop.work.stages:
        if stage.steps:
            kinds[type(stage), len(stage.vector_names)].append(stage)
    seconds = 0.0
    for stages in kinds.values():
        longest = max(stages, key=lambda stage: stage.steps * stage.cost).for_timing()
        seconds += _step_seconds(loop, longest) / longest.cost * total_cost(stages)
    return seconds


def _step_seconds(loop: SampleLoop, stage: Stage) -> float:
    """The seconds of one step: the median of several turns, as other work may hold up any one."""
    count = loop.hamiltonian.steps_a_pass(stage)
    passes = stage.period
    if loop.layout.machine.card:
        passes *= math.ceil(_PASSES_A_WAIT / stage.period)
    passes_in_stage = stage.steps // count
    loop.hamiltonian.take_pass(stage, 0)  # a first use may compile
    loop.hamiltonian.reduce()
    turns: list[float] = []
    for first in range(0, _TRIAL_PASSES, passes):
        started = time.perf_counter()
        for number in range(first, first + passes):
            loop.hamiltonian.take_pass(stage, number % passes_in_stage * count)
        loop.hamiltonian.reduce()
        turns.append(time.perf_counter() - started)
        if sum(turns) > _TRIAL_SECONDS:
            break
    return statistics.median(turns) / (passes * count)
