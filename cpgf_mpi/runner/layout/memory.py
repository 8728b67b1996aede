"""The memory and the disk space that a layout takes."""

import functools
import math
from dataclasses import dataclass

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.engines.base import Footprint, Storage
from cpgf_mpi.estimates.samples import POOLS
from cpgf_mpi.job.job import Job
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.stages.solved import NearestStates, Solved

_OPTIONAL_SHARE = 0.5
"""The largest share of the free memory that is taken for speed alone."""


@dataclass(frozen=True)
class MemoryBudget:
    """The memory and the disk space that a layout needs. All sizes are in bytes."""

    layout: Layout

    # ---- What is needed

    @functools.cached_property
    def engine(self) -> Footprint:
        """The memory of the rank with the thickest strip, in its node and on its card."""
        work = self.layout.work
        host, card = self._footprint(work.storage)
        return Footprint(host + work.estimator.table_bytes + self._solver_bytes, card)

    @property
    def _solver_bytes(self) -> int:
        """The memory of a solver's own arrays on the thickest strip."""
        solver = self.layout.work.estimator
        if not isinstance(solver, Solved):
            return 0
        return math.ceil(solver.bytes_a_slot * solver.slots * self.layout.partition.largest_share)

    @property
    def result(self) -> int:
        work, samples = self.layout.work, self.layout.samples
        subtotals = min(samples, POOLS) if work.estimator.pooled else samples
        each_table = subtotals * work.estimator.record_bytes + self._slab_records
        return len(work.task.tables) * each_table

    @property
    def root(self) -> int:
        """The further memory of the first rank: the sums, arriving records, and the result."""
        estimator = self.layout.work.estimator
        arriving = (self.layout.groups + 1) * (estimator.record_bytes + self._slab_records)
        copies = 1 if estimator.pooled else 2  # small records are copied to be written
        return self._sums + arriving + copies * self.result

    @functools.cached_property
    def checkpoint(self) -> int:
        setup, storage = self.layout.setup, self.layout.work.storage
        rows = self.layout.partition.rows
        vectors = len(storage.vector_names) * rows * setup.row_bytes
        vectors += storage.block_bytes(setup, rows)
        vectors += self._solver_bytes * self.layout.machine.ranks // self.layout.groups // 2
        saved = self.layout.copies if self.layout.has_snapshots else 1
        return self.layout.groups * (saved * vectors + self._sums) + self.result

    @property
    def checkpoint_a_node(self) -> float:
        return self.checkpoint * self.layout.machine.ranks_a_node / self.layout.machine.ranks

    @property
    def _sums(self) -> int:
        return self.layout.copies * self.layout.work.sum_bytes

    @property
    def _slab_records(self) -> int:
        """The memory of the slabs' shares of one record."""
        work = self.layout.work
        slabs = work.vector_budget.slabs
        return slabs * work.estimator.record_bytes if slabs > 1 else 0

    def _footprint(self, storage: Storage) -> Footprint:
        layout = self.layout
        return layout.machine.backend.footprint(layout.setup, layout.partition.thickest, storage)

    # ---- What there is

    @property
    def _spare_on_node(self) -> float:
        """The memory left for each rank's engine, with `root` spread over a node's ranks."""
        machine = self.layout.machine
        return machine.rank_bytes - self.root / machine.ranks_a_node

    @property
    def _fits_on_card(self) -> bool:
        card = self.layout.machine.card
        return card is None or self.engine.card <= card.rank_bytes

    @property
    def fits(self) -> bool:
        return self._fits_on_card and self.engine.host <= self._spare_on_node

    @property
    def affordable_vectors(self) -> int:
        """How many vectors fit in the share of the device's memory that may be spent on speed."""
        one = self._footprint(Storage(("one",)))
        two = self._footprint(Storage(("one", "two")))
        if card := self.layout.machine.card:
            further: float
            spare = card.rank_bytes
            first, further = one.card, two.card - one.card
        else:
            spare = self._spare_on_node - self.layout.work.estimator.table_bytes
            first, further = one.host, two.host - one.host
        further *= self.layout.work.block_size
        return max(1 + int((spare * _OPTIONAL_SHARE - first) // further), 0)

    def check(self) -> None:
        """Refuse a layout that does not fit, and say what would."""
        if self.fits:
            return
        machine = self.layout.machine
        needed: float
        if machine.card and not self._fits_on_card:
            kind, limit = "GPU memory", machine.card.limit
            needed, free = self.engine.card, machine.card.rank_bytes
            remedy = "Free the card, or put fewer ranks on it"
            if free:
                remedy = self._what_would_fit(needed / free)
        else:
            kind, limit = "memory", machine.limit
            needed, free = self.engine.host + self.root / machine.ranks_a_node, machine.rank_bytes
            moments = f"The moments alone take {in_bytes(self.root)}"
            remedy = f"{moments}: use fewer moments or samples, or more memory"
            if self._spare_on_node > 0:
                remedy = self._what_would_fit(self.engine.host / self._spare_on_node)
        raise InputError(
            f"not enough {kind}: the {self.layout.work.estimator.describe()} needs "
            f"{in_bytes(needed)} on each of {machine.ranks} rank(s), and {limit} leaves "
            f"{in_bytes(free)}. {remedy}"
        )

    def _what_would_fit(self, ratio: float) -> str:
        """The remedy for a strip that is `ratio` times too large."""
        sites = 0.97 * self.layout.work.ensemble.geometry.orbitals_in_all / ratio
        ranks = math.ceil(1.03 * self.layout.machine.ranks * ratio)
        more_ranks = f"{ranks} ranks with this much memory each"
        fewer = ""
        if (
            isinstance(states := self.layout.work.estimator, NearestStates)
            and states.count > 4 * ratio
        ):
            fewer = f"about {int(0.8 * states.count / ratio)} states, "
        return f"What would fit: {fewer}about {sites:.2g} sites, or {more_ranks}"


def evaluation_bytes(job: Job, budgets: list[MemoryBudget]) -> int:
    """The peak memory of the one process that turns the samples of these budgets into curves."""
    working = (
        case.quantities[table].evaluation_bytes(estimator)
        for case in job.cases
        for table, estimator in case.estimators().items()
    )
    return sum(budget.result for budget in budgets) + max(working)


def evaluation_warnings(needed: float, machine: Machine) -> list[Notice]:
    node = machine.rank_bytes * machine.ranks_a_node
    if needed <= node:
        return []
    return [
        Notice(
            "evaluation-memory",
            f"evaluating the result takes {in_bytes(needed)} in one process, and a node has "
            f"{in_bytes(node)}; use fewer moments, or show it on a larger machine",
        )
    ]
