"""The work of one sample, whatever ranks it runs on."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.engines.base import BlockShape, Storage
from cpgf_mpi.estimates.ensemble import Ensemble, Sampling
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.estimates.slab_rules import slabs_to_keep
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.starts import RANDOM_PROBES, Nothing, OneSlot, Start
from cpgf_mpi.job.job import Job
from cpgf_mpi.stages.base import Stage
from cpgf_mpi.stages.estimator import Estimator, VectorBudget
from cpgf_mpi.stages.solved import Solved


@dataclass(frozen=True)
class Task:
    """One estimator of one case, and the job's tables that its samples serve."""

    ensemble: Ensemble
    estimator: Estimator
    tables: tuple[str, ...]
    slabs: int
    """How many slabs are worth keeping apart."""

    def sampling(self, realisations: int | None = None) -> Sampling:
        return self.ensemble.sampling(self.estimator, realisations)


def tasks_of(job: Job, estimators: Mapping[str, Estimator]) -> list[Task]:
    """The tasks of one case. Tables with equal estimators make one, and a mean field is first."""
    tables_of: dict[Estimator, list[str]] = {}
    for table, estimator in estimators.items():
        tables_of.setdefault(estimator, []).append(table)
    tasks = []
    for estimator, tables in tables_of.items():
        widest = max(job.quantities[table].widest_broadening for table in tables)
        slabs = slabs_to_keep(job.ensemble, estimator, widest)
        tasks.append(Task(job.ensemble.serving(estimator), estimator, tuple(tables), slabs))
    return sorted(tasks, key=lambda task: not task.estimator.changes_h)


class Cursor(NamedTuple):
    """The next step of a sample."""

    probe: int = 0
    stage: int = 0
    step: int = 0


@dataclass(frozen=True)
class SampleWork:
    """The work of one sample, which runs all the `stages` for each of its `probes`."""

    task: Task
    vector_budget: VectorBudget

    @property
    def ensemble(self) -> Ensemble:
        return self.task.ensemble

    @property
    def estimator(self) -> Estimator:
        return self.task.estimator

    @functools.cached_property
    def stages(self) -> list[Stage]:
        return self.estimator.stages(self.vector_budget)

    @functools.cached_property
    def storage(self) -> Storage:
        """All that the stages need an engine to hold."""
        system = self.ensemble.system
        components, _ = system.row_shape
        in_a_half = system.sublattices.most_components if system.sublattices else components
        blocks = {
            name: BlockShape(use.parities, use.capacity, in_a_half if use.is_half else components)
            for stage in self.stages
            for name, use in stage.blocks.items()
        }
        exchanging = [stage for stage in self.stages if stage.halos]
        return Storage(
            vector_names=tuple(
                dict.fromkeys(name for stage in self.stages for name in stage.vector_names)
            ),
            blocks=blocks,
            needs_signs=any(stage.needs_signs for stage in self.stages),
            exchanged=max((len(stage.halos) for stage in exchanging), default=0),
            busiest=max((len(set(stage.vector_names)) for stage in exchanging), default=1),
        )

    @functools.cached_property
    def operators(self) -> tuple[Operator, ...]:
        """The operators that the stages apply, other than h."""
        return tuple(dict.fromkeys(one for stage in self.stages for one in stage.operators))

    @functools.cached_property
    def sums(self) -> dict[str, tuple[int, ...]]:
        """The shape of each sum, by name, with the slab as its first axis."""
        shapes: dict[str, tuple[int, ...]] = {"sites": self.ensemble.system.row_shape[:1]}
        for stage in self.stages:
            shapes |= stage.sums
        return {name: (self.vector_budget.slabs, *shape) for name, shape in shapes.items()}

    @property
    def sum_bytes(self) -> int:
        return 8 * sum(math.prod(shape) for shape in self.sums.values())

    @property
    def can_be_batched(self) -> bool:
        if isinstance(self.estimator, Solved):
            return False
        return not any(stage.blocks or stage.reads_rows for stage in self.stages)

    @property
    def block_size(self) -> float:
        """The size in whole vectors of a block's entry with all its parities; 2 on a chessboard."""
        components, _ = self.ensemble.system.row_shape
        sizes = (shape.parities * shape.components for shape in self.storage.blocks.values())
        return max(sizes, default=components) / components

    # ---- Probes

    @functools.cached_property
    def probes(self) -> int:
        """The number of probes r in a sample: one, or all basis vectors of an exact trace."""
        if self.estimator.own_probes:
            return self.estimator.own_probes
        if not (self.ensemble.is_exact and self.estimator.is_trace):
            return 1
        return len(self._traced_slots)

    def probe(self, label: Label, number: int) -> Start:
        label = label._replace(realisation=self.ensemble.system.draw_of(label.realisation))
        counted = label._replace(vector=label.vector * self.probes + number)
        if own := self.estimator.own_probe(self.ensemble.system, *counted):
            return own
        if not self.ensemble.is_exact:
            kind = RANDOM_PROBES[self.ensemble.distribution(self.estimator)]
            return kind(generator.stream("vector", *label))
        if number >= self.probes:
            return Nothing()
        row, component, column = self._traced_slots[number].tolist()
        return OneSlot((row, component, column))

    @functools.cached_property
    def _traced_slots(self) -> NDArray[np.intp]:
        system, support = self.ensemble.system, self.estimator.support
        is_traced = np.ones((system.geometry.rows, *system.row_shape), bool)
        if support is not None and system.sublattices:
            is_traced &= system.sublattices.holds(support, range(system.geometry.rows))
        return np.argwhere(is_traced)

    # ---- Progress

    @functools.cached_property
    def step_costs(self) -> list[float]:
        """Each stage's `cost`, which every pass asks for."""
        return [stage.cost for stage in self.stages]

    @functools.cached_property
    def _cost_before(self) -> list[float]:
        """The cost of the stages before each stage, and lastly that of all stages."""
        costs = (stage.expected_steps * stage.cost for stage in self.stages)
        return [0.0, *itertools.accumulate(costs)]

    @property
    def cost(self) -> float:
        """The work of one sample, in orbitals times steps."""
        return self._cost_before[-1] * self.probes * self.ensemble.geometry.orbitals_in_all

    def after(self, cursor: Cursor, count: int) -> Cursor:
        """Where a sample stands, `count` steps of one stage later."""
        if cursor.step + count < self.stages[cursor.stage].steps:
            return cursor._replace(step=cursor.step + count)
        if cursor.stage + 1 < len(self.stages):
            return Cursor(cursor.probe, cursor.stage + 1)
        return Cursor(cursor.probe + 1)

    def fraction_before(self, cursor: Cursor) -> float:
        stage = self.stages[cursor.stage]
        done = self._cost_before[cursor.stage] + min(cursor.step, stage.expected_steps) * stage.cost
        return (cursor.probe + done / self._cost_before[-1]) / self.probes
