"""What a job will take, worked out without allocating its lattice."""

import dataclasses
import math
import os

import psutil
from threadpoolctl import threadpool_limits

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.units import parse_bytes
from cpgf_mpi.job.file import checked_job
from cpgf_mpi.job.job import Job
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.results.result import Result
from cpgf_mpi.run_settings import Device
from cpgf_mpi.runner.layout.cards import CardShare, card_for_plan
from cpgf_mpi.runner.layout.choice import check_ranks, lay_out
from cpgf_mpi.runner.layout.cores import cores_a_rank, thread_count, thread_warnings
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.machine import START_UP_BYTES, Machine
from cpgf_mpi.runner.layout.memory import MemoryBudget, evaluation_bytes, evaluation_warnings
from cpgf_mpi.runner.layout.work import tasks_of
from cpgf_mpi.runner.plan.plan import Plan, Step
from cpgf_mpi.runner.plan.timing import sample_seconds

EFFICIENT_ROWS = 256
"""Strips at least this thick lose under a tenth of their time to halos."""
_EFFICIENT_ON_A_CARD = 2e8
"""A card is taken to need this many orbitals before a pass outlasts its launch and its halos."""
_CARDS_A_NODE = 4


def plan(
    job: Job | str | os.PathLike[str],
    ranks: int = 1,
    *,
    memory: float | str | None = None,
    device: Device | None = None,
    threads: int | None = None,
) -> Plan:
    """Tell the memory, disk space and time that a job will take on nodes like this one.

    Args:
        job: A `Job`, or the path of a job file.
        ranks: How many MPI ranks to plan for.
        memory: The memory that each rank's arrays may take, in bytes or such as "2GB". For a GPU
            it is the card's memory. With it a plan needs no card here, but then gives no time.
        device: The device to plan for instead of the job's own: "cpu" or "gpu". With "gpu", each
            rank has a card of its own.
        threads: The number of threads in each rank, instead of the job's own.

    Example:
        plan(job, ranks=64, memory="2GB").seconds
    """
    if not 1 <= ranks <= 10**6:
        raise InputError(f"ranks = {ranks} must be from 1 to 1000000")
    memory = parse_bytes(memory) if isinstance(memory, str) else memory
    job = checked_job(job, device=device, threads=threads)
    card = card_for_plan(memory) if job.run.device == "gpu" else None
    interpreter = psutil.Process().memory_info().rss + START_UP_BYTES
    machine = _machine(int(ranks), job.run.threads, card, memory, interpreter)

    budgets = []
    for case in job.cases:
        for task in tasks_of(case, case.estimators()):
            layout = lay_out(task, machine, task.sampling().count)
            check_ranks(task, machine)
            budgets.append(MemoryBudget(layout))
    layouts = [budget.layout for budget in budgets]
    showing = evaluation_bytes(job, budgets)
    warnings = Result.empty(job).warnings + _memory_warnings(budgets, showing)
    warnings += thread_warnings(job.run.threads, cores_a_rank(Team()))
    if job.run.target_error:
        warnings.append(
            Notice(
                "time-of-first-round",
                "the time is that of run.realisations; the target error may need more",
            )
        )
    with threadpool_limits(machine.threads):
        timings = _timings(layouts)

    fewest = max(map(_fewest_ranks, budgets))
    return Plan(
        ranks=machine.ranks,
        steps=tuple(_step(*pair, interpreter) for pair in zip(budgets, timings, strict=True)),
        fewest_ranks=fewest,
        most_ranks=max(min(map(_most_ranks, layouts)), fewest),
        warnings=tuple(dict.fromkeys(warnings)),
        evaluation_bytes=interpreter + showing,
        device=job.run.device,
        device_name=card.name if card else None,
        threads=machine.threads,
        orbitals=max(case.geometry.orbitals_in_all for case in job.cases),
        notes=tuple(job.notes()),
    )


def _machine(
    ranks: int,
    threads: int | None,
    card: CardShare | None,
    memory: float | None,
    interpreter: float,
) -> Machine:
    """A machine of `ranks` ranks, on as few nodes like this one as have their cores or cards."""
    here = Machine.of(Team())
    with_cores = max((psutil.cpu_count() or 1) // (threads or 1), 1)
    sharing = min(ranks, with_cores, _CARDS_A_NODE if card else ranks)
    here = here.with_threads(thread_count(threads, max(cores_a_rank(Team()) // sharing, 1)))
    rank_bytes = max((here.rank_bytes + interpreter) / sharing - interpreter, 0)
    machine = dataclasses.replace(here, ranks=ranks, ranks_a_node=sharing, rank_bytes=rank_bytes)
    if card:
        return machine.with_card(card)
    if memory is not None:
        return dataclasses.replace(machine, rank_bytes=memory, limit="the memory option")
    return machine


def _memory_warnings(budgets: list[MemoryBudget], showing: float) -> list[Notice]:
    warnings = []
    for budget in budgets:
        try:
            budget.check()
        except InputError as error:
            warnings.append(Notice("out-of-memory", str(error)))
    return warnings + evaluation_warnings(showing, budgets[0].layout.machine)


def _fewest_ranks(budget: MemoryBudget) -> int:
    machine = budget.layout.machine
    if machine.card:
        ratio = budget.engine.card / max(machine.card.rank_bytes, 1)
    else:
        ratio = budget.engine.host / max(machine.rank_bytes, 1)
    return math.ceil(machine.ranks / budget.layout.groups * ratio)


def _most_ranks(layout: Layout) -> int:
    geometry = layout.work.ensemble.geometry
    strips = geometry.rows // EFFICIENT_ROWS
    if layout.machine.card:
        strips = min(strips, int(geometry.orbitals_in_all // _EFFICIENT_ON_A_CARD))
    return max(strips, 1) * layout.samples


def _timings(layouts: list[Layout]) -> list[float | None]:
    """The seconds of one sample of each layout. Only the largest of each algorithm is timed."""
    card = layouts[0].machine.card
    if card and card.name is None:
        return [None] * len(layouts)

    def cost(layout: Layout) -> float:
        return layout.work.cost * layout.partition.largest_share

    def kind(layout: Layout) -> str:
        return layout.work.estimator.algorithm.name

    largest = {kind(layout): layout for layout in sorted(layouts, key=cost)}
    rates = {name: sample_seconds(layout) / cost(layout) for name, layout in largest.items()}
    return [rates[kind(layout)] * cost(layout) for layout in layouts]


def _step(budget: MemoryBudget, sample_seconds: float | None, interpreter: float) -> Step:
    layout = budget.layout
    return Step(
        description=layout.work.estimator.describe(),
        samples=layout.samples,
        groups=layout.groups,
        halo_steps=layout.setup.depth,
        rank_bytes=interpreter + budget.engine.host + budget.root,
        checkpoint_bytes=budget.checkpoint,
        seconds=None if sample_seconds is None else sample_seconds * layout.samples_a_group,
        card_bytes=budget.engine.card,
    )
