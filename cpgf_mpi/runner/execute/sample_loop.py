"""The one loop: it takes a group of ranks through the stages of a sample, a pass at a time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import DivergenceError
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.checkpoint import snapshots
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot
from cpgf_mpi.runner.execute.finished import FinishedSample
from cpgf_mpi.runner.hamiltonian.distributed import DistributedHamiltonian, has_diverged
from cpgf_mpi.runner.hamiltonian.tally import SharedTally
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.work import Cursor

PASS_WORK = 5e5
"""The fixed cost of a pass however small it is, in orbitals times steps."""


class SampleLoop:
    """One group's Hamiltonian and its running sample, or several in a batch.

    The methods that advance it are collective.
    """

    def __init__(
        self, layout: Layout, team: Team, mean_fields: Mapping[int, OwnValues] | None = None
    ) -> None:
        """`mean_fields` has what a converged mean field adds to each realisation."""
        self._mean_fields = mean_fields or {}
        self.layout = layout
        self.team = team
        self.work = layout.work
        self.hamiltonian = DistributedHamiltonian(
            layout.machine.backend, layout.setup, self.work.storage, team
        )
        self.engine = self.hamiltonian.engine
        self.stopwatch = self.hamiltonian.stopwatch
        is_depth_given = bool(self.work.ensemble.run.halo_steps)
        self._stages = [
            one.running_on(self.engine, team, is_depth_given) for one in self.work.stages
        ]
        self.labels: list[Label] = []
        self.cursor = Cursor()
        self._system = self.work.ensemble.system
        self._norms = {stage.norms for stage in self.work.stages if stage.norms}

    @property
    def tally(self) -> SharedTally:
        return self.hamiltonian.tally

    def start(self, labels: Sequence[Label], cursor: Cursor | None = None) -> None:
        """Take up samples afresh; or one at a `cursor`, whose vectors and sums the caller restores.

        The first axis of a sum runs through the slabs of one copy after another.
        """
        self.stopwatch.restart()
        self.labels = list(labels)
        self.cursor = cursor or Cursor()
        shapes = {
            name: (self.layout.copies * slabs, *shape)
            for name, (slabs, *shape) in self.work.sums.items()
        }
        self.hamiltonian.start_sums(shapes)
        self._realisations = [
            Realisation.of(
                self._system,
                label.seed,
                label.realisation,
                self._mean_fields.get(label.realisation),
            )
            for label in labels
        ]
        self._load_probes()
        if cursor is None:
            self.tally.add("sites", (0,), self.engine.site_counts())
        self.engine.wait()
        self.stopwatch.charge("build")

    def advance(self, budget: float) -> float:
        """Work until the sample is complete or `budget` is spent, and return what is left of it.

        The budget counts work, not time, so that all ranks of the group stop at the same step.
        """
        self.stopwatch.restart()
        orbitals = self.layout.copies * self._system.geometry.orbitals_in_all / self.team.size
        while budget > 0 and not self.is_complete:
            before = self.cursor
            stage = self._stages[before.stage]
            count = self.hamiltonian.take_pass(stage, before.step)
            budget -= count * self.work.step_costs[before.stage] * orbitals + PASS_WORK
            self.cursor = self.work.after(before, stage.steps if stage.has_ended else count)
            if self.cursor.probe != before.probe:
                self.cursor = Cursor(before.probe + self.layout.probes_at_once)
                if not self.is_complete:
                    self._load_probes()
            if self.tally.is_full:
                self.hamiltonian.reduce()
        self.hamiltonian.reduce()
        return budget

    def _load_probes(self) -> None:
        """Load each copy's realisation and probe. Spare copies repeat the last sample."""
        for copy in range(self.layout.copies):
            place, further = divmod(copy, self.layout.probes_at_once)
            place = min(place, len(self.labels) - 1)
            probe = self.work.probe(self.labels[place], self.cursor.probe + further)
            self.engine.load(self._realisations[place], probe, copy)
        for stage in self._stages:
            stage.load(self._realisations[place], probe)

    def close(self) -> None:
        self.engine.close()

    def save(self, snapshot: Snapshot, folder: Path, copy: int) -> None:
        snapshots.save(snapshot, folder, self.team.rank, self.engine, self._turn_to(copy))

    def restore(self, snapshot: Snapshot, folder: Path, copy: int) -> None:
        snapshots.restore(snapshot, folder, self.engine, self._turn_to(copy))

    def _turn_to(self, copy: int) -> dict[str, Floats]:
        """Make a copy the one that the engine reads and writes, and return views of its sums.

        After them come the arrays that the stages keep themselves.
        """
        self.engine.current_copy = copy
        slabs = self.work.vector_budget.slabs
        sums = {name: own[copy * slabs :][:slabs] for name, own in self.tally.sums.items()}
        return sums | {name: one for stage in self._stages for name, one in stage.state.items()}

    @property
    def is_complete(self) -> bool:
        return self.cursor.probe >= self.work.probes

    @property
    def fraction_done(self) -> float:
        """The completed fractions of the running samples, added up."""
        if not self.labels or self.is_complete:
            return 0.0
        return len(self.labels) * self.work.fraction_before(self.cursor)

    def divergence(self) -> DivergenceError | None:
        """The error of a recursion that has diverged. Only the group's root sees it."""
        for name in self.tally.take_changed() & self._norms:
            norms = self._by_sample(self.tally.sums[name][..., 0]).sum(axis=(1, 2))
            if has_diverged(norms):
                return DivergenceError(f"the Chebyshev recursion diverged: {self._why_diverged()}")
        return None

    def _why_diverged(self) -> str:
        bound, safe = self.work.estimator.scale.bound, self._system.scale().bound
        beyond = f"the spectrum reaches beyond the spectral bound of {bound:.6g} eV"
        if self.work.ensemble.run.spectral_bound:
            return f"{beyond}; raise run.spectral_bound, or remove it to use the safe {safe:.6g} eV"
        return f"{beyond}; a term of your own must be finite, and within the range that it states"

    def finish(self) -> list[FinishedSample]:
        """Close complete samples. The group's root gets their records."""
        labels, self.labels = self.labels, []
        on_a = self._sites_on_a() if self.work.estimator.needs_excess else None
        if not self.team.is_root:
            return []
        sums = dict(self.tally.sums)
        if on_a is not None:
            on_b = sums["sites"].sum(axis=1) - on_a
            sums["excess"] = on_a - on_b
        finished = []
        for place, label in enumerate(labels):
            own = {name: self._sum_of(place, name, values) for name, values in sums.items()}
            finished.append(FinishedSample.of(label, self.work.estimator, own))
        return finished

    def _sites_on_a(self) -> Floats:
        """The number of orbitals on sublattice A in each slab, summed on the group's root."""
        on_a: Floats = self.engine.site_counts(Sublattice.A).sum(axis=1).astype(float)
        self.team.sum_on_root(on_a)
        return on_a

    def _sum_of(self, place: int, name: str, values: Floats) -> Floats:
        """One sample's part of a sum. Its probes add up, but its sites are counted once."""
        by_probe = self._by_sample(values)[place]
        is_one = len(by_probe) == 1 or name in ("sites", "excess")
        return np.asarray(by_probe[0] if is_one else by_probe.sum(axis=0))

    def _by_sample(self, values: Floats) -> Floats:
        """A sum with its first axis taken apart, into (samples, probes, slabs)."""
        layout = self.layout
        return values.reshape(layout.samples_at_once, layout.probes_at_once, -1, *values.shape[1:])
