"""The one loop: it takes a group of ranks through the stages of a sample, a pass at a time."""

import functools
import time
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import DivergenceError
from cpgf_mpi.engines.base import Portion
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.parallel.halos import Halos
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.results.run_info import RoundSeconds
from cpgf_mpi.runner.execute.finished import FinishedSample
from cpgf_mpi.runner.execute.tally import SharedTally
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.work import Cursor
from cpgf_mpi.stages.base import Seed, Stage

PASS_WORK = 5e5
"""What a pass costs however small it is, in orbitals times steps."""
_GROWTH_ALLOWED = 1.01
_HALOS_IN_A_THICK_STRIP = 16
"""Working on the interior while messages travel costs two more calls, so it needs a thick one."""


class Stopwatch:
    """Charges the time since its last reading to one of several accounts."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.restart()

    def restart(self) -> None:
        self._last = time.perf_counter()

    def charge(self, account: str) -> None:
        now = time.perf_counter()
        self.seconds[account] += now - self._last
        self._last = now

    def take(self) -> RoundSeconds:
        """What has been charged since the last call."""
        spent, self.seconds = self.seconds, defaultdict(float)
        compute = spent["engine"] + spent["halo"] + spent["reduction"]
        return RoundSeconds(compute, spent["halo"], spent["reduction"], spent["build"])


class SampleLoop:
    """One group's engine and its running sample, or several in a batch.

    The methods that advance it are collective.
    """

    def __init__(self, layout: Layout, team: Team) -> None:
        self.layout, self.team, self.work = layout, team, layout.work
        self.engine = layout.engine(layout.partition.strip(team.size, team.rank))
        self.labels: list[Label] = []
        self.cursor = Cursor()
        self.stopwatch = Stopwatch()

        self._system = self.work.ensemble.system
        self._halos = Halos(team, self._system.geometry.rows_wrap)
        halo_rows = functools.partial(layout.machine.backend.halo_rows, self._system)
        self._halo_rows = functools.cache(halo_rows)
        self._norms = {stage.norms for stage in self.work.stages if stage.norms}
        self._is_thick = layout.partition.thinnest >= _HALOS_IN_A_THICK_STRIP * self.engine.halo

    def start(self, labels: Sequence[Label], cursor: Cursor | None = None) -> None:
        """Take up samples afresh; or one at a `cursor`, whose vectors and sums the caller restores.

        The first axis of a sum runs through the slabs of one copy after another.
        """
        self.stopwatch.restart()
        self.labels, self.cursor = list(labels), cursor or Cursor()
        shapes = {
            name: (self.layout.copies * slabs, *shape)
            for name, (slabs, *shape) in self.work.sums.items()
        }
        self.tally = SharedTally(self.team, shapes)
        self._realisations = [
            Realisation(self._system, label.seed, label.realisation) for label in labels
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
            count = self.take_pass(self.work.stages[before.stage], before.step)
            budget -= count * self.work.step_costs[before.stage] * orbitals + PASS_WORK
            self.cursor = self.work.after(before, count)
            if self.cursor.probe != before.probe:
                self.cursor = Cursor(before.probe + self.layout.probes_at_once)
                if not self.is_complete:
                    self._load_probes()
            if self.tally.is_full:
                self.reduce()
        self.reduce()
        return budget

    def steps_a_pass(self, stage: Stage) -> int:
        return min(self.layout.setup.depth if stage.fuses_steps else 1, stage.steps)

    def take_pass(self, stage: Stage, first: int) -> int:
        """Take as many steps of a stage as one exchange of halos allows, and return how many."""
        count = min(self.steps_a_pass(stage), stage.steps - first)
        if first == 0:
            stage.begin(self.engine, self.tally)
        if count:
            portion = self._exchange_halos(stage, first, count)
            stage.run(self.engine, self.tally, first, count, portion)
        self.stopwatch.charge("build" if isinstance(stage, Seed) else "engine")
        return count

    def _exchange_halos(self, stage: Stage, first: int, count: int) -> Portion:
        """A thick strip advances its interior meanwhile. Returns the portion that is left."""
        engine, left = self.engine, Portion.WHOLE
        if not (stage.halos and engine.halo):
            return left
        depth = self._halo_rows(count)
        if self.team.size == 1:
            engine.wrap_halos(stage.halos, depth)
            return left
        engine.wait()  # as the halos would in any case
        self.stopwatch.charge("engine")
        self._halos.start(*engine.pack_halos(stage.halos, depth))
        if self._is_thick and stage.fuses_steps:
            self.stopwatch.charge("halo")
            stage.run(engine, self.tally, first, count, Portion.INTERIOR)
            self.stopwatch.charge("engine")
            left = Portion.EDGES
        self._halos.wait()
        engine.unpack_halos(stage.halos, depth)
        self.stopwatch.charge("halo")
        return left

    def reduce(self) -> None:
        """Wait for the device, and bring the root's sums up to date."""
        self.engine.wait()
        self.stopwatch.charge("engine")
        self.tally.reduce()
        self.stopwatch.charge("reduction")

    def _load_probes(self) -> None:
        """Copies that are left over repeat the last sample."""
        for copy in range(self.layout.copies):
            place, further = divmod(copy, self.layout.probes_at_once)
            place = min(place, len(self.labels) - 1)
            probe = self.work.probe(self.labels[place], self.cursor.probe + further)
            self.engine.load(self._realisations[place], probe, copy)

    @property
    def is_complete(self) -> bool:
        return self.cursor.probe == self.work.probes

    @property
    def fraction_done(self) -> float:
        """Of the running samples, added up."""
        if not self.labels or self.is_complete:
            return 0.0
        return len(self.labels) * self.work.fraction_before(self.cursor)

    def divergence(self) -> DivergenceError | None:
        """Seen on the group's root only. Inside the bound, |T_n(h) r| never exceeds |r|."""
        for name in self.tally.take_changed() & self._norms:
            norms = self._by_sample(self.tally.sums[name][..., 0]).sum(axis=(1, 2))
            first = norms[:, :1]
            if not (np.isfinite(first).all() and (norms <= _GROWTH_ALLOWED * first).all()):
                return DivergenceError(
                    "the Chebyshev recursion diverged: the spectrum reaches beyond the spectral "
                    f"bound of {self.work.estimator.scale.bound:.6g} eV; raise run.spectral_bound, "
                    f"or remove it to use the safe {self._system.scale().bound:.6g} eV"
                )
        return None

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
        """In each slab, on the group's root."""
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
