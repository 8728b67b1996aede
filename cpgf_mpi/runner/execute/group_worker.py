"""One group of ranks, working through its share of an assignment."""

import itertools
import logging
import math
import secrets
from collections import deque
from dataclasses import dataclass, field

from cpgf_mpi.base.errors import CpgfError, InputError
from cpgf_mpi.base.wording import option
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot
from cpgf_mpi.runner.checkpoint.store import Store
from cpgf_mpi.runner.execute.finished import FinishedSample
from cpgf_mpi.runner.execute.sample_loop import SampleLoop
from cpgf_mpi.runner.execute.sample_queue import Assignment
from cpgf_mpi.runner.execute.solver_loop import SolverLoop
from cpgf_mpi.runner.layout.work import Cursor
from cpgf_mpi.stages.solved import Solved

log = logging.getLogger("cpgf_mpi")


@dataclass
class Report:
    """The report of a group's root after a round."""

    finished: list[FinishedSample] = field(default_factory=list)
    fraction_done: float = 0.0
    """The completed fractions of the samples under way, added up."""
    is_busy: bool = False
    error: CpgfError | None = None


class GroupWorker:
    """One rank's part in a group's work. All methods but `save` are collective in the group."""

    def __init__(
        self, assignment: Assignment, team: Team, group: int, store: Store | None, overwrite: bool
    ) -> None:
        self.team = team
        self._layout = assignment.layout
        self._waiting = deque(assignment.labels[group :: assignment.layout.groups])
        self._realisation = self._waiting[0].realisation if self._waiting else 0
        """The realisation that the loop was made for."""
        self._assignment = assignment
        self.loop = self._loop_for(self._realisation)
        self._snapshots = assignment.snapshots
        self._store = store
        self._overwrite = overwrite

    def _loop_for(self, realisation: int) -> SampleLoop | SolverLoop:
        layout, assignment = self._layout.of_realisation(realisation), self._assignment
        if isinstance(layout.work.estimator, Solved):
            return SolverLoop(layout, self.team, assignment.mean_fields, assignment.unconverged)
        return SampleLoop(layout, self.team, assignment.mean_fields)

    def close(self) -> None:
        self.loop.close()

    @property
    def _is_busy(self) -> bool:
        return bool(self.loop.labels or self._waiting)

    def work(self, budget: float) -> Report:
        """Spend a round's budget. With a budget of 0, only finish the samples under way."""
        loop, report = self.loop, Report()
        if not budget and loop.labels:
            self._advance(math.inf, report)
        while budget > 0 and self._is_busy:
            if not loop.labels and (damage := self._start_next()):
                return Report(error=damage)
            budget = self._advance(budget, report)
        report.fraction_done = loop.fraction_done
        report.is_busy = self._is_busy
        return report

    def snapshots(self) -> list[Snapshot]:
        """Where each running sample stands, with new names for its files."""
        loop, work = self.loop, self.loop.work
        if not loop.labels:
            return []
        prefixes = self.team.broadcast([secrets.token_hex(8) for _ in loop.labels])
        shared = loop.cursor, work.vector_budget, work.estimator.algorithm
        return [
            Snapshot(label, *shared, prefix, self.team.size)
            for label, prefix in zip(loop.labels, prefixes, strict=True)
        ]

    def save(self, running: list[Snapshot]) -> None:
        """Write this rank's strip of each sample."""
        for copy, snapshot in enumerate(running):
            assert self._store
            self._store.make_folder()
            self.loop.save(snapshot, self._store.folder, copy)

    def _advance(self, budget: float, report: Report) -> float:
        try:
            budget = self.loop.advance(budget)
        except InputError as error:  # as from a structure's file; other ranks wait for our halos
            error.is_shared = False
            raise
        # The other ranks do not learn of a divergence, so the root must keep step with them.
        report.error = report.error or self.loop.divergence()
        if self.loop.is_complete:
            report.finished += self.loop.finish()
        return budget

    def _start(self, labels: list[Label], cursor: Cursor | None = None) -> CpgfError | None:
        """Start samples, and return any error that a rank finds in its own share of the model."""
        failure = None
        try:
            self.loop.start(labels, cursor)
        except InputError as error:
            failure = error
            failure.is_shared = True  # as it is about to be
        return self.team.first_failure(failure)

    def _next_labels(self) -> list[Label]:
        """The waiting samples of the next batch. They stand at one step, and may share bonds."""
        layout = self._layout
        by_realisation = layout.shares_bonds and layout.work.ensemble.system.has_random_bonds

        def standing(label: Label) -> tuple[Cursor | None, int | None]:
            cursor = self._snapshots[label].cursor if label in self._snapshots else None
            return cursor, label.realisation if by_realisation else None

        first = standing(self._waiting[0])
        alike = itertools.takewhile(lambda label: standing(label) == first, self._waiting)
        labels = list(itertools.islice(alike, layout.samples_at_once))
        return [self._waiting.popleft() for _ in labels]

    def _turn_to(self, realisation: int) -> None:
        """Make a new loop for another snapshot, since each has rows of its own."""
        if realisation == self._realisation or not self._layout.work.ensemble.system.frames:
            return
        seconds = self.loop.stopwatch.seconds
        self.close()
        del self.loop  # before the next one takes its memory
        self.loop = self._loop_for(realisation)
        self.loop.stopwatch.seconds, self._realisation = seconds, realisation

    def _start_next(self) -> CpgfError | None:
        labels = self._next_labels()
        self._turn_to(labels[0].realisation)
        if labels[0] in self._snapshots:
            if failure := self._start(labels, self._snapshots[labels[0]].cursor):
                return failure
            damage = self._resume([self._snapshots[label] for label in labels])
            if damage is None:
                return None
            again = "one sample starts" if len(labels) == 1 else f"{len(labels)} samples start"
            if not self._overwrite:
                only = "that sample starts" if len(labels) == 1 else f"these {again}"
                remedy = f"With {option('overwrite')} only {only} again"
                return InputError(f"the checkpoint is damaged: {damage}. {remedy}")
            if self.team.is_root:
                log.warning(f"{again} again, since {damage}")
        return self._start(labels)

    def _resume(self, saved: list[Snapshot]) -> CpgfError | None:
        """Restore samples from their snapshots, and return any damage that a rank has met.

        Spare copies of a batch repeat the last one.
        """
        assert self._store
        damage = None
        try:
            for copy in range(self.loop.layout.copies):
                self.loop.restore(saved[min(copy, len(saved) - 1)], self._store.folder, copy)
        except InputError as error:
            damage = error
        return self.team.first_failure(damage)
