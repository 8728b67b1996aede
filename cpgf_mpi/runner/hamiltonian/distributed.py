"""A Hamiltonian that is spread over a team: each rank's engine, their halos and their sums."""

import functools
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Backend, Portion, Setup, Storage
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import Guess
from cpgf_mpi.geometry.outline import count_rows, counted
from cpgf_mpi.parallel.halos import Halos
from cpgf_mpi.parallel.strips import share
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.results.run_info import RoundSeconds
from cpgf_mpi.runner.hamiltonian.tally import SharedTally
from cpgf_mpi.stages.base import Seed, Stage

_GROWTH_ALLOWED = 1.01
_HALOS_IN_A_THICK_STRIP = 16
"""The least thickness, in halos, of a strip that works on its interior while messages travel.

That costs two more calls, so it pays only on a thick strip.
"""


class Stopwatch:
    """A timer that charges the time since its last reading to one of several accounts."""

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
        """The seconds that have been charged since the last call."""
        spent, self.seconds = self.seconds, defaultdict(float)
        compute = spent["engine"] + spent["halo"] + spent["reduction"]
        return RoundSeconds(compute, spent["halo"], spent["reduction"], spent["build"])


class DistributedHamiltonian:
    """One rank's `engine`, and the running of stages on it. All that moves data is collective."""

    def __init__(self, backend: Backend, setup: Setup, storage: Storage, team: Team) -> None:
        geometry = setup.system.geometry
        self.team = team
        self.engine = backend.engine(setup, share(geometry.rows, team.size, team.rank), storage)
        self.tally = SharedTally(team, {})
        self.stopwatch = Stopwatch()
        self._halos = Halos(team, geometry.rows_wrap)
        self._halo_rows = functools.cache(functools.partial(backend.halo_rows, setup.system))
        self._is_thick = geometry.rows // team.size >= _HALOS_IN_A_THICK_STRIP * self.engine.halo

    def close(self) -> None:
        self.engine.close()

    def start_sums(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Begin a new `tally`, whose sums have these shapes."""
        self.tally = SharedTally(self.team, shapes)

    def run(self, stage: Stage) -> None:
        """Take all the steps of a stage."""
        for first in range(0, max(stage.steps, 1), max(self.steps_a_pass(stage), 1)):
            self.take_pass(stage, first)
            if self.tally.is_full:
                self.reduce()

    def steps_a_pass(self, stage: Stage) -> int:
        return stage.steps_from(0, self.engine.setup.depth)

    def take_pass(self, stage: Stage, first: int) -> int:
        """Take as many steps of a stage as one exchange of halos allows, and return how many."""
        count = stage.steps_from(first, self.engine.setup.depth)
        if first == 0:
            stage.begin(self.engine, self.tally)
        if count:
            portion = self._exchange_halos(stage, first, count)
            stage.run(self.engine, self.tally, first, count, portion)
        self.stopwatch.charge("build" if isinstance(stage, Seed) else "engine")
        return count

    def _exchange_halos(self, stage: Stage, first: int, count: int) -> Portion:
        """Exchange the halos for a pass, and return the portion of the strip that is left to do.

        A thick strip advances its interior while the messages travel.
        """
        engine = self.engine
        left = Portion.WHOLE
        if not (stage.halos and engine.halo):
            return left
        depth = self._halo_rows(count)
        if self.team.size == 1:
            engine.wrap_halos(stage.halos, depth)
            return left
        engine.wait()  # packing the halos would wait in any case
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


def has_diverged(norms: Floats) -> bool:
    """Whether the norms |T_n(h) r|² have outgrown |r|², as they never do inside the bound.

    The last axis runs over n.
    """
    first = norms[..., :1]
    return not (np.isfinite(first).all() and (norms <= _GROWTH_ALLOWED * first).all())


def check_guesses(team: Team, guesses: Sequence[Guess]) -> None:
    """Let each rank vouch for the guessed ranges of formulas on its part of the lattice."""
    with team.sharing_failures():
        for guess in guesses:
            guess.check(team.rank, team.size)


def count_shape(team: Team, geometry: Geometry) -> None:
    """Replace the estimate of a shape's site count by an exact one, which the ranks share out."""
    if geometry.region is None or not team.broadcast(geometry.outline.is_estimate):
        return
    counts = count_rows(geometry.region, share(geometry.rows, team.size, team.rank))
    team.sum_on_root(counts)
    geometry.surveyed["outline"] = counted(geometry, team.broadcast(counts))
