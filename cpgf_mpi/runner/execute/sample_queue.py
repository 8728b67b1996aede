"""Which samples remain to be run. Used by the root rank alone."""

import itertools
from dataclasses import dataclass, field, replace

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.estimates.samples import POOLS, Label, Subtotal
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.results.result import Case, Measurement, Result
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot
from cpgf_mpi.runner.checkpoint.store import Running
from cpgf_mpi.runner.execute import target
from cpgf_mpi.runner.execute.finished import FinishedSample
from cpgf_mpi.runner.layout.choice import check_ranks, lay_out
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.memory import MemoryBudget
from cpgf_mpi.runner.layout.work import Task, tasks_of
from cpgf_mpi.stages.estimator import Estimator
from cpgf_mpi.stages.solved import Solved

_BYTES_A_SAMPLE = 600
"""The memory of a sample's label, its entries in the result, and the headers of its arrays."""
_LEFT_TO_LAYOUTS = 100e6
"""The bytes of samples below which the check of memory is left to the layouts.

Such small needs are quick to lay out, and `MemoryBudget.check` then gives a more exact remedy.
"""


@dataclass(frozen=True)
class Assignment:
    """The outstanding samples of one task. Group g takes every `groups`-th, from g on."""

    case: int
    memory: MemoryBudget
    labels: list[Label]
    snapshots: dict[Label, Snapshot]
    unconverged: dict[Label, Floats] = field(default_factory=dict)
    """The records of a solver that ran out of iterations, for those labels that go on from one."""
    mean_fields: dict[int, OwnValues] = field(default_factory=dict)
    """What the job's mean field adds to each realisation."""

    @property
    def layout(self) -> Layout:
        return self.memory.layout

    @property
    def tables(self) -> tuple[str, ...]:
        return self.layout.work.task.tables

    @property
    def cost(self) -> float:
        return len(self.labels) * self.layout.work.cost


class SampleQueue:
    """Hands out assignments, and puts their finished samples into the result."""

    def __init__(self, result: Result, running: list[Running], machine: Machine) -> None:
        """Queue all missing samples, and refuse at once whatever could not run later."""
        self.result, self.running, self._machine = result, running, machine
        for case in result.cases:
            case.realisations = target.first_count(case, _tasks(case))
        _check_sample_count(result, machine)
        self.outstanding: list[Assignment] = []
        self.work_done = self.work_left = 0.0
        """The work in orbitals times steps. A running sample counts as left, in full."""
        for index in range(len(result.cases)):
            self._assign(index)
        self._with_targets = [
            index for index, case in enumerate(result.cases) if case.job.run.target_error
        ]

    def next(self) -> Assignment | None:
        """The next assignment, once the one before is finished."""
        while not self.outstanding and self._with_targets:
            index = self._with_targets[0]
            if target.wants_more(self.result.cases[index]):
                self._assign(index)
            else:
                self._with_targets.pop(0)
        if not self.outstanding:
            return None
        assignment = self._on_mean_fields(self.outstanding.pop(0))
        return assignment if assignment.labels else self.next()

    def _on_mean_fields(self, assignment: Assignment) -> Assignment:
        """An assignment with its realisations' mean fields. Those without a converged one wait."""
        case = self.result.cases[assignment.case]
        if assignment.layout.work.estimator.changes_h or (found := case.mean_fields()) is None:
            return assignment
        labels = [label for label in assignment.labels if label.realisation in found]
        self.work_left -= (len(assignment.labels) - len(labels)) * assignment.layout.work.cost
        return replace(assignment, labels=labels, mean_fields=found)

    @property
    def may_have_more(self) -> bool:
        return bool(self.outstanding or self._with_targets)

    def accept(self, assignment: Assignment, finished: FinishedSample) -> None:
        case = self.result.cases[assignment.case]
        for table in assignment.tables:
            samples = case.measurements[table].samples
            if finished.label in assignment.unconverged:
                del samples.sites[finished.label], samples.subtotals[finished.label]
            if finished.label not in samples.sites:
                _add(finished, case.measurements[table], case)
        self.running = self.running_except(assignment, {finished.label})
        self.work_done += assignment.layout.work.cost
        self.work_left -= assignment.layout.work.cost

    def running_except(self, assignment: Assignment, labels: set[Label]) -> list[Running]:
        replaced = self._running_in(assignment.case, assignment.tables)
        replaced = [entry for entry in replaced if entry.snapshot.label in labels]
        return [entry for entry in self.running if entry not in replaced]

    def _running_in(self, case: int, tables: tuple[str, ...]) -> list[Running]:
        return [entry for entry in self.running if entry.case == case and entry.table in tables]

    def _assign(self, index: int) -> None:
        """Queue the samples that a case still lacks."""
        case = self.result.cases[index]
        for task in _tasks(case):
            unconverged = _unconverged(case, task)
            labels = [*unconverged, *_missing_labels(case, task)]
            if not labels:
                continue
            under_way = [entry.snapshot for entry in self._running_in(index, task.tables)]
            snapshots = {snapshot.label: snapshot for snapshot in under_way}
            labels.sort(key=lambda label: label not in snapshots)
            vector_budget = under_way[0].vector_budget if under_way else None
            memory = MemoryBudget(lay_out(task, self._machine, len(labels), vector_budget))
            memory.check()
            check_ranks(task, self._machine)
            self.outstanding.append(Assignment(index, memory, labels, snapshots, unconverged))
            self.work_left += self.outstanding[-1].cost


def _tasks(case: Case) -> list[Task]:
    return tasks_of(case.job, {table: one.estimator for table, one in case.measurements.items()})


def _missing_labels(case: Case, task: Task) -> list[Label]:
    held = [case.measurements[table].samples.sites for table in task.tables]
    sampling = task.sampling(case.realisations)
    numbers = itertools.product(range(sampling.realisations), range(sampling.vectors))
    wanted = (Label(case.job.run.seed, realisation, vector) for realisation, vector in numbers)
    return [label for label in wanted if not all(label in labels for labels in held)]


def _unconverged(case: Case, task: Task) -> dict[Label, Floats]:
    if not isinstance(solver := task.estimator, Solved):
        return {}
    held = case.measurements[task.tables[0]].samples.subtotals
    return {label: one.total for label, one in held.items() if solver.can_go_on(one.total)}


def _add(finished: FinishedSample, measurement: Measurement, case: Case) -> None:
    label, samples = finished.label, measurement.samples
    pool = _pool_of(label, case, measurement.estimator) if measurement.estimator.pooled else label
    samples.sites[label] = finished.sites
    samples.add_to(pool, Subtotal(1, finished.record))
    samples.add_partial_sums(finished.partial_sums)
    slabs = {} if finished.slabs is None else {label.seed: Subtotal(1, finished.slabs)}
    samples.add_slabs(slabs, case.job.system.is_random)


def _pool_of(label: Label, case: Case, estimator: Estimator) -> Label:
    """The label of the subtotal that a sample's record is added to.

    Without disorder all vectors are independent, so they are dealt round the pools. That does not
    depend on their number, so an extended run has the pools of an unbroken one.
    """
    if case.job.system.is_random:
        return label.pooled(case.job.ensemble.sampling(estimator, case.realisations).realisations)
    return Label(label.seed, 0, (3 * label.realisation + label.vector) % POOLS)


def _check_sample_count(result: Result, machine: Machine) -> None:
    """Refuse more samples than the root has memory for, before any label is made.

    The root keeps every sample's label and record.
    """
    count = needed = 0
    for case in result.cases:
        for measurement in case.measurements.values():
            estimator = measurement.estimator
            wanted = case.job.ensemble.sampling(estimator, case.realisations).count
            to_come = wanted - len(measurement.samples)
            record_bytes = 0 if estimator.pooled else estimator.record_bytes
            count += to_come
            needed += to_come * (_BYTES_A_SAMPLE + record_bytes)
    free = machine.rank_bytes * machine.ranks_a_node
    if needed > max(free, _LEFT_TO_LAYOUTS):
        raise InputError(
            f"not enough memory: {count:.3g} samples need {in_bytes(needed)}, and {machine.limit} "
            f"leaves {in_bytes(free)}. Use fewer realisations, moments or values of the sweep, or "
            "split them over runs"
        )
