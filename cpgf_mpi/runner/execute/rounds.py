"""What every rank does in a run.

The groups work in rounds of about half a second. After each they report to the coordinator on the
root, which answers with one instruction for all: go on, save, or stop.
"""

import contextlib
import time
from dataclasses import dataclass

from cpgf_mpi.base.errors import StoppedEarly, StorageError
from cpgf_mpi.base.wording import repeat
from cpgf_mpi.parallel.team import OnRoot, Team
from cpgf_mpi.results.run_info import RoundSeconds
from cpgf_mpi.runner.checkpoint.store import Store
from cpgf_mpi.runner.execute.clock import Instruction
from cpgf_mpi.runner.execute.coordinator import Coordinator, Round
from cpgf_mpi.runner.execute.group_worker import GroupWorker
from cpgf_mpi.runner.execute.sample_queue import Assignment
from cpgf_mpi.runner.execute.signals import SignalCatcher
from cpgf_mpi.runner.layout.machine import peak_bytes


@dataclass(frozen=True)
class Rounds:
    """The loop over a run's assignments and rounds. All methods are collective in the `world`."""

    world: Team
    coordinator: OnRoot[Coordinator]
    signals: SignalCatcher
    store: Store | None
    overwrite: bool

    def run(self) -> None:
        while assignment := self.coordinator.ask(Coordinator.next_assignment):
            self._work_through(assignment)
        self.coordinator.ask(Coordinator.finish)

    def _work_through(self, assignment: Assignment) -> None:
        group = assignment.layout.partition.group_of(self.world.rank)
        with self.world.split(group) as team, self.world.split(team.is_root) as leaders:
            worker = GroupWorker(assignment, team, group, self.store, self.overwrite)
            with contextlib.closing(worker):
                self._take_rounds(assignment, worker, leaders)

    def _take_rounds(self, assignment: Assignment, worker: GroupWorker, leaders: Team) -> None:
        """Take rounds until an assignment is done.

        `leaders` is the team of the groups' roots, on those ranks.
        """
        instruction: Instruction | None = Instruction()
        is_busy = True
        while instruction and is_busy:
            instruction, is_busy = self._round(assignment, worker, leaders, instruction.budget)
            if instruction and instruction.save:
                if not assignment.layout.has_snapshots:
                    _, is_busy = self._round(assignment, worker, leaders, budget=0)
                self._save(assignment, worker, leaders, is_stopping=bool(instruction.stop))
            if instruction and instruction.stop:
                raise StoppedEarly(
                    f"stopped {instruction.stop}, with a checkpoint; {repeat()} to resume"
                )

    def _round(
        self, assignment: Assignment, worker: GroupWorker, leaders: Team, budget: float
    ) -> tuple[Instruction | None, bool]:
        """Work and report. Returns the next instruction, and whether any group has work left."""
        started = time.monotonic()
        report = worker.work(budget)
        reports = leaders.gather(report) if worker.team.is_root else []
        *seconds, peak, signalled, is_busy = self.world.largest(
            *worker.loop.stopwatch.take(), peak_bytes(), self.signals.received, report.is_busy
        )
        wall = time.monotonic() - started
        done = Round(budget, reports, wall, RoundSeconds(*seconds), int(peak), int(signalled))
        return self.coordinator.ask(lambda root: root.review(assignment, done)), bool(is_busy)

    def _save(
        self, assignment: Assignment, worker: GroupWorker, leaders: Team, is_stopping: bool
    ) -> None:
        """All ranks write their strips side by side; then the root makes them the checkpoint."""
        started = time.monotonic()
        own_failure = None
        snapshots = worker.snapshots()
        try:
            worker.save(snapshots)
        except StorageError as error:
            own_failure = error
        failure = self.world.first_failure(own_failure)
        gathered = leaders.gather(snapshots) if worker.team.is_root else []
        written = [one for of_a_group in gathered for one in of_a_group]
        seconds = time.monotonic() - started
        self.coordinator.ask(
            lambda root: root.conclude_save(assignment, written, failure, seconds, is_stopping)
        )
