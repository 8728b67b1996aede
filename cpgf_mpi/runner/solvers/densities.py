"""The local density, and the mean field that is consistent with it.

The unknowns are the fields of `Densities`. They are held with one more column, whose first entry is
the Fermi energy over the spectral bound. The colours and the moments start few, and grow whenever
their error would matter beside the residual.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.runner.hamiltonian.local import adjustment_norms
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.solvers.base import Outcome, Solver, State
from cpgf_mpi.runner.solvers.mixing import Mixing
from cpgf_mpi.runner.solvers.order import OrderFields
from cpgf_mpi.runner.solvers.probing import Colouring, Prober, fermi_series
from cpgf_mpi.stages.solved import Densities, Head, Probed

_MOST_COLOURS, _MOST_MOMENTS = 4096, 1 << 15
_SURVEYED = 96
"""The orbitals on which an iteration tries out its colours and moments."""
_LONGER = 1.4, 2.5
"""The series that one is compared with. Near a level, a single one may agree by chance."""
_NO_ORDER = 1e-5
"""An order that counts as none."""
_FILLING_TOLERANCE = 1e-5
_MOST_AMPLIFICATION = 50.0


@dataclass
class _Progress:
    spacing: int = 4
    moments: int = 48
    iterations: int = 0
    residual: float = 1.0
    """How far the fields may be from self-consistent, as a share of their size."""
    amplification: float = 2.0
    """The factor from an error of one pass to that of the fixed point: 1 / (1 - the gain)."""
    truncation: tuple[float, float] = (0.0, 0.0)
    """The error on a site that the moments leave in one pass, of the density and of the order."""


class DensitySolver(Solver):
    def __init__(
        self, wanted: Densities, h: Hamiltonian, is_loud: bool, fermi_energy: float, has_holes: bool
    ) -> None:
        super().__init__(h, is_loud)
        self._wanted, self._first_energy, self._has_holes = wanted, fermi_energy, has_holes
        self._scale = Scale(h.centre, h.bound)
        self._prober = Prober(h, wanted.field_count)
        self.places = self._prober.electrons
        self._order = OrderFields(wanted, h, self._prober)
        self._progress = _Progress(moments=wanted.moments or _Progress.moments)
        self._mixing = Mixing(self._products)
        self._fields = self._joined(self._order.start(), fermi_energy / h.bound)
        self._found: list[Floats] = []
        """What the two sets of signs gave in the last pass."""
        self._doubt, self._has_converged = 0.0, False
        while wanted.colours and len(self._colouring.members) < wanted.colours:
            if not self._widen():
                break

    # ---- The unknowns

    @staticmethod
    def _joined(fields: Floats | list[Floats], last: float) -> Floats:
        joined = np.pad(np.array(fields), ((0, 0), (0, 1)))
        joined[0, -1] = last
        return joined

    @property
    def _fermi_energy(self) -> float:
        if self._wanted.filling is None:
            return self._first_energy
        return float(self._fields[0, -1] * self.h.bound)

    def _products(self, left: list[Floats], right: list[Floats]) -> Floats:
        """Scalar products as means over the sites. The Fermi energy weighs as much as all."""
        last = np.outer([one[0, -1] for one in left], [one[0, -1] for one in right])
        whole = np.array([[np.vdot(one, other) for other in right] for one in left])
        return np.asarray(self.h.sum(whole - last) / self._prober.count + last)

    def state(self) -> State:
        vectors = [self._fields, *self._mixing.last, *self._mixing.changes]
        numbers = {
            "progress": asdict(self._progress),
            "last": len(self._mixing.last),
            "energies": [float(one[0, -1]) for one in vectors],
        }
        return State(numbers, [line[:-1] for one in vectors for line in one])

    def restore(self, state: State) -> None:
        rows, last = len(self._fields), state.numbers["last"]
        self._fields, *others = (
            self._joined(state.lines[at * rows :][:rows], energy)
            for at, energy in enumerate(state.numbers["energies"])
        )
        self._mixing.last, self._mixing.changes = others[:last], others[last:]
        self._progress = _Progress(**state.numbers["progress"])

    def go_on_from(self, numbers: Floats, fields: list[Floats]) -> None:
        fields = fields or list(self._fields[:, :-1])
        self._fields = self._joined(fields, numbers[Probed.FERMI_ENERGY] / self.h.bound)
        self._progress.iterations = int(numbers[Head.ITERATIONS])
        self._progress.residual = float(numbers[Head.RESIDUAL])

    # ---- One pass

    @property
    def _colouring(self) -> Colouring:
        return self._prober.colouring(self._progress.spacing)

    def _series(self, moments: int) -> Floats:
        energy = 0.0 if self._has_holes else self._fermi_energy
        return fermi_series(self._scale, energy, self._wanted.thermal_energy, moments)

    def _put_on(self, fields: Floats) -> None:
        if self._wanted.order == "none":
            return
        added = self._wanted.added(fields[:, :-1], self._fermi_energy)
        whole: list[Any] = []
        for values in (one for one in added if one is not None):
            whole.append(np.zeros(len(self.h.local_orbitals), values.dtype))
            whole[-1][self.places] = values
        self.h.adjust(*whole)

    def _relative(self, errors: tuple[float, float]) -> float:
        """The worse of an error of the density and one of the order, each against its own size."""
        size = self._order.size(self._fields[:, :-1]) + _NO_ORDER / self._wanted.tolerance
        return max(2 * errors[0], errors[1] / size)

    def _amplified(self, errors: tuple[float, float]) -> float:
        """The `_relative` error of the fixed point, from errors that all sites share."""
        return self._relative((errors[0], errors[1] * self._progress.amplification))

    # ---- Colours and moments

    def _widen(self) -> bool:
        """Take more colours, if there can be."""
        count = len(self._colouring.members)
        if self._colouring.is_exact or count > _MOST_COLOURS / 1.5:
            return False
        while len(self._colouring.members) <= count and not self._colouring.is_exact:
            self._progress.spacing += max(self._progress.spacing // 5, 1)
        self._mixing.last = []
        return True

    def _survey(self) -> Generator[int, None, None]:
        """Raise the colours and the moments until a few probes find their errors small enough."""
        wanted, progress = self._wanted, self._progress
        allowed = max(wanted.tolerance, min(0.15 * progress.residual, 0.05))
        if wanted.order == "none" and wanted.filling is None:
            allowed = wanted.tolerance
        while True:
            colours, chosen = self._order.some_colours(self._colouring, _SURVEYED)
            series = self._series(progress.moments)
            first = yield from self._prober.probe(colours, series)
            changes = []
            for factor in _LONGER:
                longer = yield from self._prober.probe(
                    colours, self._series(round(factor * progress.moments))
                )
                changes.append(self._order.sizes(longer - first, chosen))
            progress.truncation = tuple(np.max(changes, axis=0).tolist())
            is_short = self._amplified(progress.truncation) > allowed
            if is_short and not wanted.moments and progress.moments < _MOST_MOMENTS:
                progress.moments, self._mixing.last = progress.moments * 4 // 3, []
                continue
            if wanted.colours or self._colouring.is_exact:
                break
            second = yield from self._prober.probe(colours, series, signs=1)
            noise = self._relative(self._order.sizes((second - first) / math.sqrt(2), chosen))
            if noise <= allowed or not self._widen():
                break
        if wanted.order != "none":
            yield from self._measure_gain(colours, chosen, first)

    def _measure_gain(
        self, colours: list[Any], chosen: Flags, found: Floats
    ) -> Generator[int, None, None]:
        """Find how the order that comes out follows a slightly weaker one that goes in."""
        weaker = self._fields.copy()
        weaker[:, :-1] -= 0.05 * self._order.part_of(weaker[:, :-1])
        self._put_on(weaker)
        response = yield from self._prober.probe(colours, self._series(self._progress.moments))
        self._put_on(self._fields)
        put_in = self._order.part_of((weaker - self._fields)[:, :-1])
        came_out = self._order.fields_of(response) - self._order.fields_of(found)
        along, norm = self.h.sum([np.sum((put_in * one)[:, chosen]) for one in (came_out, put_in)])
        margin = abs(1 - along / norm) if norm else 1.0
        self._progress.amplification = float(1 / np.clip(margin, 1 / _MOST_AMPLIFICATION, 1))

    # ---- The iteration

    def steps(self) -> Iterator[int]:
        wanted, progress = self._wanted, self._progress
        while True:
            self._put_on(self._fields)
            is_fine = 0.15 * progress.residual <= wanted.tolerance or (
                wanted.order == "none" and wanted.filling is None
            )
            yield from self._survey()
            members, series = self._colouring.members, self._series(progress.moments)
            found = yield from self._prober.probe(members, series)
            residual, distance = self._residual_of(found)
            self._has_converged = is_fine and distance <= wanted.tolerance / 3
            is_last = progress.iterations + 1 >= wanted.max_iterations
            if self._has_converged or is_last:
                again = found
                if not self._colouring.is_exact:
                    again = yield from self._prober.probe(members, series, signs=1)
                self._found = [found, again]
                noise = self._relative(self._order.sizes((again - found) / math.sqrt(2)))
                self._doubt = max(noise, self._amplified(progress.truncation))
                is_noisy = noise > 1.5 * wanted.tolerance and not wanted.colours
                is_last = is_last or not (is_noisy and self._widen())
            progress.iterations, progress.residual = progress.iterations + 1, distance
            self.say(
                f"{wanted.describe()}: iteration {progress.iterations}, residual {distance:.1e}, "
                f"{len(members)} colours of {progress.moments} moments"
            )
            if is_last:
                return
            if not self._has_converged:
                self._take_step(residual)

    def _residual_of(self, found: Floats) -> tuple[Floats, float]:
        """What a pass would change, and how far that shows the fixed point to be."""
        wanted, lack = self._wanted, 0.0
        if wanted.filling is not None:
            lack = wanted.filling - float(self.h.sum(found[0].sum())) / self._prober.count
        change = self._order.fields_of(found) - self._fields[:, :-1]
        distance = self._amplified(self._order.sizes(change))
        return self._joined(change, lack), max(
            distance, abs(lack) / _FILLING_TOLERANCE * wanted.tolerance / 3
        )

    def _take_step(self, residual: Floats) -> None:
        step = self._mixing.step(self._fields, residual)
        fields = self._fields + step
        fields[:, :-1] = self._order.guarded(
            self._fields[:, :-1], step[:, :-1], residual[:, :-1], self._progress.amplification
        )
        ends = self._first_energy + np.array([-1, 1]) * self._wanted.fermi_range
        fields[0, -1] = fields[0, -1].clip(*ends / self.h.bound)
        pairs = np.linalg.norm(fields[1:, :-1], axis=0) if len(fields) > 1 else None
        norms = adjustment_norms(self._prober.other_spin, fields[0, :-1], pairs)
        fields[:, :-1] /= np.maximum(2 * norms, 1)  # as no occupation lies outside 0 to 1
        self._fields = fields

    def outcome(self) -> Outcome:
        progress = self._progress
        head = [self._has_converged, progress.iterations, progress.residual, progress.moments]
        probed = [self._fermi_energy, len(self._colouring.members), self._doubt]
        left = self._order.sizes(self._order.fields_of(self._found[0]) - self._fields[:, :-1])
        bias = np.add(progress.truncation, left)
        found, again = self._found
        totals, maps = self._order.observables(found, again, bias, progress.amplification)
        fields = [] if self._wanted.order == "none" else list(self._fields[:, :-1])
        return Outcome(np.r_[head, probed, totals], iter(maps), fields)
