"""The loop of a sample that a solver iterates on, in place of fixed stages."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.parallel.strips import within
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.checkpoint import snapshots
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot
from cpgf_mpi.runner.execute.finished import FinishedSample
from cpgf_mpi.runner.execute.sample_loop import PASS_WORK
from cpgf_mpi.runner.hamiltonian.distributed import Stopwatch
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.hamiltonian.workspace import Workspace
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.work import Cursor
from cpgf_mpi.runner.solvers.base import Solver, State
from cpgf_mpi.runner.solvers.densities import DensitySolver
from cpgf_mpi.runner.solvers.eigenstates import EigenstateSolver
from cpgf_mpi.stages.solved import Densities, NearestStates, Solved


class SolverLoop:
    """One group's running solver, with the methods of a `SampleLoop` for a single sample."""

    cursor = Cursor()

    def __init__(
        self,
        layout: Layout,
        team: Team,
        mean_fields: Mapping[int, OwnValues],
        unconverged: Mapping[Label, Floats],
    ) -> None:
        """`unconverged` has the records that samples go on from."""
        self.layout, self.team, self.work = layout, team, layout.work
        self.stopwatch = Stopwatch()
        self.labels: list[Label] = []
        self.is_complete = False
        assert isinstance(self.work.estimator, Solved)
        self._estimator = self.work.estimator
        self._mean_fields, self._unconverged = mean_fields, unconverged
        self._workspace: Workspace | None = None

    def close(self) -> None:
        if self._workspace:
            self._workspace.close()
            self._workspace = None

    def start(self, labels: Sequence[Label], cursor: Cursor | None = None) -> None:
        self.close()
        self.stopwatch.restart()
        (label,) = self.labels = list(labels)
        own = self._mean_fields.get(label.realisation)
        ensemble, machine = self.work.ensemble, self.layout.machine
        self._workspace = Workspace(ensemble, label.realisation, machine, self.team, own)
        self._order = self._workspace.order
        with self.team.sharing_failures():
            self._solver = self._solver_on(Hamiltonian._on(self._workspace), own)
        if label in self._unconverged:
            numbers, _, fields = self._estimator.parts(self._unconverged[label])
            whole = fields.reshape(len(fields), ensemble.geometry.rows, *ensemble.system.row_shape)
            rows = whole[:, self._order.strip.start : self._order.strip.stop]
            self._solver.go_on_from(numbers, [self._from_rows(one) for one in rows])
        self._steps: Iterator[int] = self._solver.steps()
        self._steps_taken, self.is_complete = 0, False
        self.stopwatch.charge("build")

    def _solver_on(self, h: Hamiltonian, own: OwnValues | None) -> Solver:
        wanted, is_loud = self._estimator, self.team.is_root
        if isinstance(wanted, NearestStates):
            return EigenstateSolver(wanted, h, is_loud)
        assert isinstance(wanted, Densities)
        energy = own.fermi_energy if own and wanted.fermi_energy is None else wanted.fermi_energy
        return DensitySolver(wanted, h, is_loud, energy or 0.0, self.work.ensemble.system.has_holes)

    def advance(self, budget: float) -> float:
        self.stopwatch.restart()
        orbitals = self.work.ensemble.geometry.orbitals_in_all / self.team.size
        while budget > 0 and not self.is_complete:
            steps = next(self._steps, None)
            self.is_complete = steps is None
            self._steps_taken += steps or 0
            budget -= 2 * (steps or 0) * orbitals + 10 * PASS_WORK
        self.stopwatch.charge("engine")
        return budget

    @property
    def fraction_done(self) -> float:
        """A guess, which nears 1 ever more slowly if the solver needs longer than was likely."""
        if not self.labels or self.is_complete:
            return 0.0
        likely = self._estimator.likely_moments * self._estimator.likely_series
        return self._steps_taken / math.hypot(self._steps_taken, likely)

    def divergence(self) -> None:
        """Nothing: the Hamiltonian raises that error itself, on every rank."""

    # ---- Arrays over the solver's places, in row format

    def _in_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        local = np.zeros(self._order.count, values.dtype)
        local[self._solver.places] = values
        return self._order.in_rows(local)

    def _from_rows(self, rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(rows[self._order.present][self._solver.places])

    def save(self, snapshot: Snapshot, folder: Path, copy: int) -> None:
        state = self._solver.state()
        numbers = {"solver": state.numbers, "steps": self._steps_taken}
        lines = map(self._in_rows, state.lines)
        snapshots.save_lines(snapshot, folder, self.team.rank, self._order.strip, numbers, lines)

    def restore(self, snapshot: Snapshot, folder: Path, copy: int) -> None:
        rows = self.work.ensemble.geometry.rows
        numbers, lines = snapshots.restore_lines(snapshot, folder, rows, self._order.strip)
        self._solver.restore(
            State(numbers["solver"], [self._from_rows(lines.pop(0)) for _ in range(len(lines))])
        )
        self._steps_taken = numbers["steps"]

    def finish(self) -> list[FinishedSample]:
        (label,), self.labels = self.labels, []
        estimator, system, strip = self._estimator, self.work.ensemble.system, self._order.strip
        outcome = self._solver.outcome()
        maps = np.zeros((estimator.counts[1], estimator.bins.count))
        for values, totals in zip(outcome.maps, maps, strict=False):
            whole = system.on_originals(self._in_rows(values))
            for rows in system.geometry.row_chunks(strip):
                estimator.bins.add(system, rows, whole[within(strip, rows)], totals)
        self.team.sum_on_root(maps)
        fields = [self.team.gather(self._in_rows(one).ravel()) for one in outcome.fields]
        sites = self._order.present.sum(axis=(0, 2)).astype(float)
        self.team.sum_on_root(sites)
        self.close()
        del self._solver, self._steps  # before the next one takes their memory
        if not self.team.is_root:
            return []
        record = np.concatenate(
            [outcome.numbers, maps.ravel(), *(part for one in fields for part in one)]
        )
        return [FinishedSample(label, sites.astype(np.int64), record, None, None)]
