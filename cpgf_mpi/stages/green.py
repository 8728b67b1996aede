"""The stage that follows a recursion on some orbitals, and sums the Green function there."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.engines.base import Engine, Portion, from_planes
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.stages.base import Stage, Tally
from cpgf_mpi.stages.estimator import Point
from cpgf_mpi.stages.recursions import Recursion


@dataclass(frozen=True)
class Resolvent(Recursion):
    """The sum `values` ← ⟨i|G|v⟩, by (real or imaginary part, point, target)."""

    values: str
    scale: Scale
    points: tuple[Point, ...]
    targets: tuple[int, ...]
    """The slots of the orbitals i, counted through the lattice."""
    _own: Any = field(default=None, compare=False)
    """Which of the targets this rank has, and its engine's selection of them."""

    fuses_steps = False
    reads_rows = True

    @property
    def steps(self) -> int:
        return max(point.moments for point in self.points) - 1

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return super().sums | {self.values: (2, len(self.points), len(self.targets))}

    def running_on(self, engine: Engine, team: Team, is_depth_given: bool) -> Stage:
        slots = np.array(self.targets)
        rows = slots // math.prod(engine.setup.system.row_shape)
        is_own = (engine.strip.start <= rows) & (rows < engine.strip.stop)
        return replace(self, _own=(is_own, engine.selection(slots[is_own])))

    def for_timing(self) -> Stage:
        return _Bare(self.name, self.vector, self.steps)

    @functools.cached_property
    def _first_terms(self) -> NDArray[np.complex128]:
        return np.vstack([self.scale.green(one.energy, one.broadening, 3) for one in self.points]).T

    def begin(self, engine: Engine, tally: Tally) -> None:
        super().begin(engine, tally)
        self._add(engine, tally, 0)

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        super().run(engine, tally, first, count, portion)
        self._add(engine, tally, first + 1)

    def _add(self, engine: Engine, tally: Tally, order: int) -> None:
        is_own, selection = self._own
        zeroth, first, second = self._first_terms
        terms = first * (second / first) ** (order - 1) if order else zeroth
        amplitudes = np.zeros(len(self.targets), complex)
        if is_own.any():
            amplitudes[is_own] = from_planes(
                engine.read_at([self.vector.after(order).name], selection)
            )[0]
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            added = np.outer(terms, amplitudes)
        tally.add(self.values, (0, 0, 0), np.array([[added.real, added.imag]]))


@dataclass(frozen=True)
class _Bare(Recursion):
    """The steps of a `Resolvent` without its targets, which may lie outside a small lattice."""

    count: int

    fuses_steps = False

    @property
    def steps(self) -> int:
        return self.count
