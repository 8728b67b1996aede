"""The stages that carry a packet through time, and the record of what they see."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.hamiltonian.operators import CellOperator, Need
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.base import Apply, Combine, Overlap, Seed, Stage
from cpgf_mpi.stages.bins import Pixels
from cpgf_mpi.stages.commutators import FilterCommutator
from cpgf_mpi.stages.estimator import Estimator, Sums, VectorBudget
from cpgf_mpi.stages.local import Gather
from cpgf_mpi.stages.packets import Packet, Spread
from cpgf_mpi.stages.recursions import Filter
from cpgf_mpi.stages.series import evolution

_PSI, _COSINE, _SINE = Vector("psi"), Vector("cosine"), Vector("sine")
_BEFORE, _WORK = "before", Vector("work")


class Seen(NamedTuple):
    """The parts of stacked records, for a packet of norm 1. Each begins with (records, times)."""

    exists: Floats
    """1, or 0 if the packet met no site."""
    displacement: Floats
    """The displacement of <r>, with a last axis of 3."""
    width: Floats
    wrapped: Floats
    """The most weight that has been in the rim so far."""
    means: Floats
    """The expectation value of each operator."""
    maps: Floats
    """The maps, whose last two axes are (the density and then each operator, pixels)."""


@dataclass(frozen=True)
class Propagation(Estimator):
    """A record has a row for each time, whose parts `seen` tells."""

    packet: Packet
    times: tuple[float, ...]
    longest_step: float
    """The longest step, in fs. No wave crosses the rim sooner, so the rim is checked this often."""
    operators: tuple[CellOperator, ...]
    pixels: Pixels
    safe_steps: int | None = None
    """The number of steps after which the packet may have wrapped.

    Positions then no longer tell how far it has gone. From then on each step U adds <Uᴴ [x, U]>,
    the integral of the velocity, along the `axes`.
    """
    axes: tuple[int, ...] = ()

    kind = "wave packet"
    is_trace = False

    @property
    def need(self) -> Need:
        return Need(self.operators, complex_vectors=True)

    @property
    def pooled(self) -> bool:
        return True

    @property
    def record_shape(self) -> tuple[int, ...]:
        operators = len(self.operators)
        return len(self.times), 6 + operators + (1 + operators) * self.pixels.count

    def places(self, system: System) -> Pixels:
        return self.pixels

    def describe(self) -> str:
        return f"wave packet at {len(self.times)} time(s), up to {self.times[-1]:g} fs"

    def steps_within(self, time: float) -> int:
        """The number of steps that end no later than `time`."""
        lengths = [length / steps for length, steps in self._intervals for _ in range(steps)]
        return int(np.searchsorted(np.cumsum(lengths), time, side="right"))

    @property
    def _intervals(self) -> list[tuple[float, int]]:
        """The length of the interval before each of the `times`, and its number of steps."""
        lengths = (stop - start for start, stop in itertools.pairwise((0.0, *self.times)))
        return [(length, max(math.ceil(length / self.longest_step), 1)) for length in lengths]

    def _integrated_axes(self, step: int) -> tuple[int, ...]:
        return () if self.safe_steps is None or step < self.safe_steps else self.axes

    def _centres(self, sums: Sums) -> Iterator[Floats]:
        """<r> times the norm at each time, followed round the periodic sides."""
        centre = sums["start"][1:4]
        taken = 0
        for index, (_, steps) in enumerate(self._intervals):
            for step in range(steps):
                before, centre = centre, sums[f"spread {index}, {step}"][1:4].copy()
                for axis in self._integrated_axes(taken + step):
                    centre[axis] = before[axis] + sums[f"move {index}, {step}, {axis}"][0]
            taken += steps
            yield centre

    def stages(self, budget: VectorBudget) -> list[Stage]:
        psi, spread = _PSI.name, Spread(self.packet.centre)
        stages: list[Stage] = [Seed(_PSI, self.packet), Gather("start", psi, psi, spread)]
        taken = 0
        for index, (length, steps) in enumerate(self._intervals):
            cosine, sine = evolution(self.scale, length / steps)
            parts = (_COSINE.name, cosine), (_SINE.name, sine)
            for step in range(steps):
                axes = self._integrated_axes(taken + step)
                if axes:
                    stages.append(Combine(_BEFORE, ((1, psi),)))
                stages += [
                    Filter(f"evolution {index}", _PSI, parts),
                    Combine(psi, ((1, _COSINE.name), (-1j, _SINE.name))),
                    Gather(f"spread {index}, {step}", psi, psi, spread),
                ]
                for axis in axes:
                    stages += [
                        Combine(_WORK.name, ((1, _BEFORE),)),
                        FilterCommutator(f"commutator {index}", _WORK, axis, parts),
                        Combine(_COSINE.name, ((-1j, _SINE.name),), adds=True),
                        Overlap(f"move {index}, {step}, {axis}", _PSI, _COSINE),
                    ]
            taken += steps
            stages.append(Gather(f"map {index}, 0", psi, psi, self.pixels))
            for number, operator in enumerate(self.operators, start=1):
                stages += [
                    Apply(operator, _PSI, _SINE),
                    Overlap(f"mean {index}, {number}", _PSI, _SINE),
                    Gather(f"map {index}, {number}", psi, _SINE.name, self.pixels),
                ]
        return stages

    def record(self, sums: Sums) -> Floats:
        """The record of one sample.

        Each realisation's packet is normalised by itself, so the record is not linear in the sums.
        """
        norm, *_, wrapped = sums["start"]
        if not norm:
            return np.zeros(self.record_shape)
        start = sums["start"][1:4] / norm
        numbers = range(len(self.operators) + 1)
        rows = []
        moved = [centre / norm - start for centre in self._centres(sums)]
        for index, (_, steps) in enumerate(self._intervals):
            spreads = np.array([sums[f"spread {index}, {step}"] for step in range(steps)])
            wrapped = max(wrapped, spreads[:, 5].max())
            centre, square = spreads[-1, 1:4] / norm, spreads[-1, 4] / norm
            width = math.sqrt(max(square - centre @ centre, 0))
            means = [sums[f"mean {index}, {number}"] / norm for number in numbers[1:]]
            maps = [sums[f"map {index}, {number}"] / norm for number in numbers]
            rows.append(np.hstack([1, moved[index], width, wrapped / norm, *means, *maps]))
        return np.array(rows)

    def seen(self, records: Floats) -> Seen:
        first_map = 6 + len(self.operators)
        return Seen(
            exists=records[..., 0],
            displacement=records[..., 1:4],
            width=records[..., 4],
            wrapped=records[..., 5],
            means=records[..., 6:first_map],
            maps=records[..., first_map:].reshape(*records.shape[:-1], -1, self.pixels.count),
        )
