"""The root rank's job in a run: it keeps the result, the files and the clock, and decides."""

import logging
import time
from dataclasses import dataclass

from cpgf_mpi.base.errors import StorageError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.base.wording import repeat
from cpgf_mpi.results.run_info import RoundSeconds
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot
from cpgf_mpi.runner.checkpoint.store import Running, Store
from cpgf_mpi.runner.execute.clock import Clock, Instruction
from cpgf_mpi.runner.execute.group_worker import Report
from cpgf_mpi.runner.execute.progress import ProgressMeter
from cpgf_mpi.runner.execute.sample_queue import Assignment, SampleQueue
from cpgf_mpi.runner.execute.signals import uninterrupted

log = logging.getLogger("cpgf_mpi")


@dataclass(frozen=True)
class Round:
    """What all ranks have done on one instruction."""

    budget: float
    reports: list[Report]
    wall_seconds: float
    seconds: RoundSeconds
    peak_bytes: int
    signalled: int
    """The number of a stop signal that any rank has received, or 0."""


class Coordinator:
    def __init__(
        self, queue: SampleQueue, store: Store | None, clock: Clock, meter: ProgressMeter
    ) -> None:
        self.result = queue.result
        self._queue = queue
        self._store = store
        self._clock = clock
        self._meter = meter
        self._has_unpublished_samples = False
        self._committed = list(queue.running)

    def next_assignment(self) -> Assignment | None:
        assignment = self._queue.next()
        if assignment:
            self._announce(assignment)
        return assignment

    def _announce(self, assignment: Assignment) -> None:
        layout, info = assignment.layout, self.result.run
        card = layout.machine.card
        self.result.finished = False
        info.ranks = layout.machine.ranks
        info.groups = layout.groups
        info.threads = layout.machine.threads
        info.copies = layout.copies
        info.halo_steps = layout.setup.depth
        info.device = layout.work.ensemble.run.device
        info.device_name = card.name if card else None

        swept = self.result.job.case_labels[assignment.case]
        case = ", ".join(f"{axis.name} = {value}" for axis, value in swept.items())
        work = f"{len(assignment.labels)} sample(s) on {info.ranks} rank(s)"
        if info.threads > 1 and not card:
            work += f" of {info.threads} threads"
        if layout.groups > 1:
            work += f" in {layout.groups} groups"
        if card:
            work += f", {in_bytes(assignment.memory.engine.card)} each on the {card.name}"
        else:
            work += f", {in_bytes(assignment.memory.engine.host)} each"
        log.info(": ".join(filter(None, [case, layout.work.estimator.describe(), work])))

    def review(self, assignment: Assignment, done: Round) -> Instruction | None:
        """Take in a round, and say what to do next; None when the whole job's work is done."""
        self.result.run.add_round(done.seconds, done.peak_bytes)
        with uninterrupted():
            for report in done.reports:
                if report.error:
                    raise report.error
                for finished in report.finished:
                    self._queue.accept(assignment, finished)
                    self._has_unpublished_samples = True

        is_last = not (any(report.is_busy for report in done.reports) or self._queue.may_have_more)
        fractions = sum(report.fraction_done for report in done.reports)
        under_way = fractions * assignment.layout.work.cost
        left = 0 if is_last else max(self._queue.work_left - under_way, 0)
        self._meter.report(self._queue.work_done + under_way, left)
        if is_last:
            return None

        node_bytes = assignment.memory.checkpoint_a_node
        next_up = self._clock.instruction(
            done.budget, done.wall_seconds, node_bytes, done.signalled
        )
        if self._store is None:
            return Instruction(next_up.budget)
        if self._has_unpublished_samples and self._clock.may_publish and not next_up.save:
            started = time.monotonic()
            self._commit(assignment, [], None, is_stopping=False)
            self._clock.published(time.monotonic() - started)
        return next_up

    def conclude_save(
        self,
        assignment: Assignment,
        written: list[Snapshot],
        failure: Exception | None,
        seconds: float,
        is_stopping: bool,
    ) -> None:
        """Record a save and commit it, after all ranks have tried to write their strips."""
        self._clock.saved(seconds, assignment.memory.checkpoint_a_node)
        self.result.run.checkpoint_seconds += seconds
        self._commit(assignment, written, failure, is_stopping)

    def _commit(
        self,
        assignment: Assignment,
        written: list[Snapshot],
        failure: Exception | None,
        is_stopping: bool,
    ) -> None:
        """Make new snapshots the checkpoint. A run that can go on outlives a failure to save."""
        assert self._store
        running = self._queue.running_except(assignment, {snapshot.label for snapshot in written})
        running += [Running(assignment.case, assignment.tables[0], one) for one in written]
        try:
            if failure:
                raise failure
            self._store.commit(self.result, running)
        except StorageError as error:
            self._store.keep_only(self._committed)
            if failure:  # the finished samples are small, and may fit where the vectors did not
                self._commit(assignment, [], None, is_stopping)
            if is_stopping:
                raise
            log.warning(f"going on without a new checkpoint: {error}")
        else:
            self._queue.running = running
            self._committed = list(running)
            self._has_unpublished_samples = False

    def finish(self) -> None:
        """Write the result, unless it is the finished file that the run started from."""
        if self.result.finished:
            log.info("nothing is left to compute")
            return
        self.result.finished = True
        if self._store is None:
            return
        try:
            self._store.finish(self.result)
        except StorageError as error:
            self.result.finished = False
            try:  # the checkpoint may be on another disk
                self._store.commit(self.result, [])
            except StorageError:
                raise error from None
            remedy = f"All samples are in the checkpoint: {repeat()} to write them"
            raise StorageError(f"{error}. {remedy}") from None
