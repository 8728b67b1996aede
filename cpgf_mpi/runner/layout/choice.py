"""Choosing the layout of a task."""

import dataclasses
import math

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.parallel.strips import most_strips
from cpgf_mpi.runner.layout.batches import in_batches
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.memory import MemoryBudget
from cpgf_mpi.runner.layout.work import SampleWork, Task
from cpgf_mpi.stages.estimator import VectorBudget

_NEARLY_FASTEST = 1.05


def lay_out(
    task: Task, machine: Machine, samples: int, vector_budget: VectorBudget | None = None
) -> Layout:
    """The layout with the fewest groups that is about the fastest. It may not fit in memory.

    `vector_budget` is the budget of any samples that are already under way.
    """
    options = []
    for groups in _group_counts(task, machine, samples):
        if vector_budget:
            options.append(Layout(SampleWork(task, vector_budget), machine, samples, groups))
        else:
            options.append(_roomiest(task, machine, samples, groups))
    options = [option for option in options if MemoryBudget(option).fits] or options[:1]
    options = [option for option in options if option.work.vector_budget.slabs > 1] or options
    fastest = min(option.relative_time for option in options)
    chosen = next(one for one in options if one.relative_time <= _NEARLY_FASTEST * fastest)
    is_resumed = vector_budget is not None
    separate = in_batches(options[-1], is_resumed=is_resumed)
    if separate.shares_bonds:  # which gains more than strips can, and they have no batches
        return separate
    return separate if chosen is options[-1] else in_batches(chosen, is_resumed=is_resumed)


def check_ranks(task: Task, machine: Machine) -> None:
    """Refuse ranks that could never have work."""
    run = task.ensemble.run
    samples = task.sampling(run.max_realisations).count
    most = _most_strips(task, machine) * samples
    if machine.ranks > most:
        threads = math.ceil(machine.ranks * machine.threads / most)
        raise InputError(
            f"{machine.ranks} ranks are more than {task.ensemble.geometry.rows} rows and {samples} "
            f"sample(s) can feed; use at most {most} ranks, and give them the other cores as "
            f"threads ({threads} each, with srun --cpus-per-task); or take more realisations or "
            "random_vectors" + _why_strips_are_thick(task)
        )


def _why_strips_are_thick(task: Task) -> str:
    reason = task.ensemble.geometry.reason_for_thick_strips()
    return f". {reason}" if reason else ""


def _most_strips(task: Task, machine: Machine) -> int:
    system = task.ensemble.system
    own = map(system.of_realisation, range(len(system.frames) or 1))
    return min(most_strips(one.geometry.rows, machine.backend.halo_rows(one, 1)) for one in own)


def _group_counts(task: Task, machine: Machine, samples: int) -> list[int]:
    """The numbers of groups to consider: the job's own, or the most for each size of group."""
    ranks = machine.ranks
    asked = task.ensemble.run.groups
    fewest = math.ceil(ranks / _most_strips(task, machine))
    if asked and not fewest <= asked <= ranks:
        why = f"cannot be made of {ranks} ranks; use {fewest} to {ranks}"
        raise InputError(f"run.groups = {asked} {why}{_why_strips_are_thick(task)}")
    if asked:
        return [asked]
    return sorted({max(min(ranks // size, samples), fewest) for size in range(1, ranks + 1)})


def _roomiest(task: Task, machine: Machine, samples: int, groups: int) -> Layout:
    """The layout with the largest budget of vectors that fits, or else with the smallest."""

    def budget(vector_budget: VectorBudget) -> MemoryBudget:
        return MemoryBudget(Layout(SampleWork(task, vector_budget), machine, samples, groups))

    signs = not task.ensemble.is_exact and task.ensemble.distribution(task.estimator) == "signs"
    least = budget(VectorBudget(0, signs, task.slabs))
    if not least.fits:  # a value without an error bar is better than none
        least = budget(VectorBudget(0, signs))
    if not least.fits:
        return least.layout
    roomy = budget(
        dataclasses.replace(least.layout.work.vector_budget, vectors=least.affordable_vectors)
    )
    return roomy.layout if roomy.fits else least.layout
