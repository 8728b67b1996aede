"""One way to spread a task's samples over the ranks."""

import dataclasses
import functools
import math
from dataclasses import dataclass

from cpgf_mpi.engines.base import Backend, Engine, Setup, Storage
from cpgf_mpi.estimates.slab_rules import pairs_rows
from cpgf_mpi.parallel.strips import Partition
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.work import SampleWork

_STRIP_OVERHEAD_ROWS = 32
"""Halos and waiting cost a strip about as much as this many more rows."""


@dataclass(frozen=True)
class Layout:
    """Each of `groups` groups of ranks takes other samples, on a lattice of its own."""

    work: SampleWork
    machine: Machine
    samples: int
    groups: int
    copies: int = 1
    """The number of copies of the lattice that are held side by side in a *batch*."""
    shares_bonds: bool = False
    """Whether the samples of a batch must have the same bonds."""

    @functools.cached_property
    def partition(self) -> Partition:
        return Partition(self.work.ensemble.geometry.rows, self.machine.ranks, self.groups)

    @functools.cached_property
    def setup(self) -> Setup:
        """The setup that the engines of all strips have in common."""
        work = self.work
        backend = self.machine.backend
        system, run = work.ensemble.system, work.ensemble.run
        setup = Setup(
            system,
            work.estimator.scale,
            run.dtype,
            depth=1,
            slab_count=work.vector_budget.slabs,
            copies=self.copies,
            pairs_rows=pairs_rows(system, work.estimator),
            operators=work.operators,
        )
        if not any(stage.fuses_steps for stage in work.stages):
            return setup
        return with_depth(setup, backend, work.storage, self.partition.thinnest, run.halo_steps)

    def of_realisation(self, number: int) -> "Layout":
        """This layout, for the geometry of a realisation. Only snapshots have their own."""
        task = self.work.task
        if not task.ensemble.system.frames:
            return self
        ensemble = dataclasses.replace(
            task.ensemble, system=task.ensemble.system.of_realisation(number)
        )
        work = SampleWork(dataclasses.replace(task, ensemble=ensemble), self.work.vector_budget)
        return dataclasses.replace(self, work=work)

    def engine(self, strip: range) -> Engine:
        return self.machine.backend.engine(self.setup, strip, self.work.storage)

    @property
    def probes_at_once(self) -> int:
        """The probes of one sample in a batch. Only an exact trace has several, which fill it."""
        return self.copies if self.work.probes > 1 else 1

    @property
    def samples_at_once(self) -> int:
        return self.copies // self.probes_at_once

    @property
    def has_snapshots(self) -> bool:
        """Whether samples can be saved in mid-recursion. If not, they are soon finished."""
        return self.copies == 1 or (self.shares_bonds and self.probes_at_once == 1)

    @property
    def samples_a_group(self) -> int:
        """The number of samples in the busiest group."""
        return math.ceil(self.samples / self.groups)

    @property
    def relative_time(self) -> float:
        return self.samples_a_group * (self.partition.thickest + _STRIP_OVERHEAD_ROWS)


def with_depth(
    setup: Setup, backend: Backend, storage: Storage, rows: int, asked: int | None
) -> Setup:
    """The setup with the deepest pass, up to the one asked for, whose halos fit in so many rows."""
    depth = backend.depth(setup, rows, storage, asked)
    while depth > 1 and backend.halo_rows(setup.system, depth) > rows:
        depth -= 1
    return dataclasses.replace(setup, depth=depth)
