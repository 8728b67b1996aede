"""The stage that sends waves through a sample, until its currents balance."""

import bisect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.engines.base import Engine, Pass, Portion, Vector
from cpgf_mpi.hamiltonian.leads.attached import attached_leads
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.stages.base import Stage, Tally
from cpgf_mpi.stages.recursions import ACCUMULATION_COST
from cpgf_mpi.stages.scattering.balance import Balance, Part
from cpgf_mpi.stages.scattering.collar import Collar
from cpgf_mpi.stages.scattering.cuts import fade
from cpgf_mpi.stages.scattering.plan import LeadSource, ScatteringPlan
from cpgf_mpi.stages.scattering.waves import LeadWaves

TRANSMISSIONS = "transmissions"
"""The name of the stage's sum, whose shape is (parts, sources, leads, rows)."""
_ROOT_COST = 2.5
"""The time of a step of an orbital on the root, in that of an engine."""
_PASS_COST = 1.5e6
"""The time to start a pass and to move the collar, in an engine's steps of one orbital."""
_MOST_HELD_STEPS, _MOST_HELD_NUMBERS = 256, 8e6
_SUMS = ("whole cos", "whole sin", "faded cos", "faded sin")


def wave_vector(wave: int) -> Vector:
    return Vector(f"wave {wave}")


def faded_sums(wave: int) -> tuple[str, str]:
    """The two vectors that make a wave on the whole sample, as the first plus i times the other."""
    return f"{_SUMS[2]} {wave}", f"{_SUMS[3]} {wave}"


@dataclass(frozen=True)
class Scattering(Stage):
    """The waves of a `LeadSource`. The sample has this many `orbitals`."""

    plan: ScatteringPlan
    orbitals: int
    keeps_waves: bool = False
    """Whether the series at the one node is summed on the whole sample too, into `faded_sums`."""

    fuses_steps = True
    reads_rows = True

    @property
    def steps(self) -> int:
        return self.plan.most_steps

    @property
    def expected_steps(self) -> int:
        return min(self.plan.expected_steps, self.steps)

    @property
    def halos(self) -> tuple[str, ...]:
        waves = map(wave_vector, range(self.plan.waves))
        return tuple(one.name for wave in waves for one in (wave, wave.partner))

    @property
    def accumulators(self) -> tuple[str, ...]:
        waves = range(self.plan.waves if self.keeps_waves else 0)
        return tuple(f"{name} {wave}" for wave in waves for name in _SUMS)

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.halos + self.accumulators

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        plan = self.plan
        shape = len(Part), len(plan.sources), len(plan.leads), plan.grid.rows
        return {TRANSMISSIONS: shape, self.norms: (1, 1)}

    @property
    def norms(self) -> str:
        """The name of a sum of currents. Waves have no bound, so it shows only overflow."""
        return "overflow"

    @property
    def cost(self) -> float:
        plan = self.plan
        in_leads = sum(lead.orbitals for lead in plan.leads) * (1 if plan.is_exact else 2)
        on_cuts = sum(lead.cut_orbitals for lead in plan.leads) * len(plan.grid.nodes)
        others = (_ROOT_COST * in_leads + on_cuts) / self.orbitals
        return plan.waves * (_ROOT_COST + others) + ACCUMULATION_COST * len(self.accumulators)

    def for_timing(self) -> Stage:
        return _PlainSteps()

    def running_on(self, engine: Engine, team: Team, is_depth_given: bool) -> Stage:
        if not engine.setup.system.leads:  # as on the small lattice of a plan
            return self
        return _RunningScattering(self, engine, team, is_depth_given)


class _PlainSteps(Stage):
    """Steps of the closed sample, which stand in for a `Scattering` when it is timed."""

    fuses_steps = True
    steps, cost = _MOST_HELD_STEPS, 1.0
    halos = wave_vector(0).name, wave_vector(0).partner.name

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        engine.advance(Pass(wave_vector(0).after(first), np.full(count, 2.0)), portion)


class _RunningScattering(Stage):
    """A `Scattering` on one rank, with the root's leads."""

    fuses_steps = True

    def __init__(self, stage: Scattering, engine: Engine, team: Team, is_depth_given: bool) -> None:
        self._stage, self._plan, self._team = stage, stage.plan, team
        leads = attached_leads(engine.setup.system)
        contacts = sum(len(np.unique(lead.cell.contacts.end)) for lead in leads)
        self._depth: int | None = engine.setup.depth
        """The steps of a pass; None if the sample is so small that the root takes all of it."""
        if not is_depth_given:
            self._depth = _best_depth(stage.orbitals, contacts, team.size, engine.setup.depth)
        self._collar = Collar(engine, team, leads, self._depth)
        watched = sum(lead.cut_orbitals for lead in self._plan.leads)
        watched += team.broadcast(len(self._collar.inner)) if stage.keeps_waves else 0
        held = min(_MOST_HELD_NUMBERS / max(watched, len(self._plan.grid.nodes)), _MOST_HELD_STEPS)
        self._held_steps = math.ceil(held / (self._depth or 1)) * (self._depth or 1)
        self._waves: LeadWaves | None = None
        if team.is_root:
            slots = self._collar.slots
            self._waves = LeadWaves(self._plan, engine.setup, leads, slots, self._held_steps)
        self._realisation: Realisation | None = None
        self._before: list[NDArray[Any]] = []
        """The vectors and the accumulators on the collar, from before the pass."""
        self._check = 0
        """The number of the check that the steps are heading for."""
        self.has_ended = False

    @property
    def steps(self) -> int:
        return self._stage.steps

    @property
    def halos(self) -> tuple[str, ...]:
        return self._stage.halos if self._depth else ()

    def steps_from(self, first: int, depth: int) -> int:
        self._check = bisect.bisect_right(self._plan.checks, first)
        since, until = self._fading
        room = self._held_steps - (first - since) % self._held_steps
        return min(self._depth or room, room, until - first)

    @property
    def _fading(self) -> tuple[int, int]:
        checks = [0, *self._plan.checks]
        return checks[self._check], checks[self._check + 1]

    def load(self, realisation: Realisation, probe: Start) -> None:
        assert isinstance(probe, LeadSource)
        last, self._realisation = self._realisation, realisation
        if last is None or (realisation != last and realisation.system.is_random):
            collar = self._collar.hamiltonian(realisation)
            if self._waves and collar:
                self._waves.take_sample(*collar)
        if self._waves:
            self._waves.take_source(probe)
        self._source, self._balance = probe, Balance(self._plan, probe.lead)
        self.has_ended = False

    @property
    def state(self) -> dict[str, NDArray[Any]]:
        if not self._waves:
            return {}
        self._waves.sum_up(*self._fading)
        return self._waves.state | {"last transmissions": self._balance.last}

    def begin(self, engine: Engine, tally: Tally) -> None:
        for name in self._stage.vector_names:
            engine.clear(Vector(name))
        if self._waves:
            self._waves.start()

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        stage, weights = self._stage, self._weights(first, count)
        if portion is not Portion.EDGES:
            self._before = [self._collar.read(stage.halos)]
            if stage.keeps_waves:
                self._before.append(self._collar.read(stage.accumulators, inner=True))
        for wave in range(self._plan.waves if self._depth else 0):
            sums = {f"{name} {wave}": one for name, one in zip(_SUMS, weights, strict=False)}
            steps = Pass(wave_vector(wave).after(first), np.full(count, 2.0), accumulate=sums)
            engine.advance(steps, portion)
        if portion is Portion.INTERIOR:
            return
        self._advance_collar(first, count, weights)
        since, until = self._fading
        is_full = (first + count - since) % self._held_steps == 0
        if self._waves and (is_full or first + count == until):
            self._waves.sum_up(since, until)
        if first + count == until:
            self._take_stock(engine, tally, until)

    def _weights(self, first: int, count: int) -> NDArray[Any]:
        """The weights of the steps in each of `_SUMS`; none, unless the waves are kept."""
        if not self._stage.keeps_waves:
            return np.zeros((0, count))
        steps = range(first + 1, first + 1 + count)
        whole = np.exp(-1j * self._plan.grid.angles[0] * np.array(steps))
        faded = whole * fade(steps, *self._fading)
        return np.array([whole.real, whole.imag, faded.real, faded.imag])

    def _advance_collar(self, first: int, count: int, weights: NDArray[Any]) -> None:
        stage, collar = self._stage, self._collar
        vectors, *sums = self._before
        if self._waves:
            seen = self._waves.advance(first, count, vectors, collar.inner if sums else None)
            vectors = self._waves.on_collar(collar.inner)
            if seen is not None:
                added = weights.astype(seen.dtype) @ seen.reshape(len(seen), count, -1)
                sums[0] += added.reshape(sums[0].shape)
        collar.write(stage.halos, vectors)
        if sums:
            collar.write(stage.accumulators, sums[0])

    def _take_stock(self, engine: Engine, tally: Tally, steps: int) -> None:
        """End the stage if the currents balance, or if they have overflowed."""
        parts, size = None, 0.0
        if self._waves:
            with np.errstate(all="ignore"):
                currents, rounding = self._waves.currents()
                parts, size = self._balance.check(currents, rounding, steps), np.abs(currents).sum()
        self.has_ended = self._team.broadcast(parts is not None or not math.isfinite(size))
        if self.has_ended:
            n_parts, _, *shape = self._stage.sums[TRANSMISSIONS]
            own = np.zeros((1, n_parts, 1, *shape))
            own[0, :, 0] = 0 if parts is None else parts
            tally.add(TRANSMISSIONS, (0, self._plan.sources.index(self._source.lead), 0, 0), own)
            tally.add(self._stage.norms, (0, 0), np.array([size]))
            return
        for wave in range(self._plan.waves if self._stage.keeps_waves else 0):
            for whole, faded in zip(_SUMS, faded_sums(wave), strict=False):
                engine.assign(faded, 1.0, Vector(f"{whole} {wave}"))


def _best_depth(orbitals: int, contacts: int, ranks: int, most: int) -> int | None:
    """The steps of a pass; or None, if the root alone is faster. Deep passes need a wide collar."""

    def step_cost(depth: int) -> float:
        passes = (_PASS_COST + 4 * orbitals / ranks) / depth
        return passes + orbitals / ranks + 2 * depth * contacts * _ROOT_COST

    depth = min(range(1, most + 1), key=step_cost)
    return depth if step_cost(depth) < _ROOT_COST * orbitals else None
