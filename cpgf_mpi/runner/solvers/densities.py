"""The local density, and the mean field that is consistent with it.

The unknowns are the fields of `Densities`. They are held with one more column. In a superconductor,
whose H depends on the Fermi energy, its first entry is that energy over the spectral bound.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.runner.hamiltonian.local import adjustment_norms
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.solvers.base import Outcome, Solver, State
from cpgf_mpi.runner.solvers.mixing import Mixing
from cpgf_mpi.runner.solvers.order import Errors, OrderFields
from cpgf_mpi.runner.solvers.passes import Effort, Passes, Work
from cpgf_mpi.runner.solvers.probing import Prober
from cpgf_mpi.stages.solved import Densities, Head, Probed

_NO_ORDER = 1e-5
"""An order that counts as none."""
_FILLING_TOLERANCE = 1e-5
_LONGEST_MOVE = 0.05
"""The most that one step moves the Fermi energy, as a share of the spectral bound."""
_MOST_AMPLIFICATION = 50.0
_SHARE_OF_RESIDUAL, _ROUGHEST = 0.15, 0.05
"""The errors that a pass may have while the residual is large, and their limit."""
_SEED, _SEED_PASSES = 1e-3, 5
"""The size of an order that is too weak to act on itself, and the passes that it gets to grow."""


@dataclass
class _Progress:
    iterations: int = 0
    residual: float = 1.0
    """How far the fields may be from self-consistent, as a share of their size."""
    amplification: float = 2.0
    """The factor from an error of one pass to that of the fixed point: 1 / (1 - the gain)."""
    was_seeded: bool = False


class DensitySolver(Solver):
    def __init__(
        self, wanted: Densities, h: Hamiltonian, is_loud: bool, fermi_energy: float, has_holes: bool
    ) -> None:
        super().__init__(h, is_loud)
        self._wanted, self._first_energy, self._has_holes = wanted, fermi_energy, has_holes
        self._prober = Prober(h, wanted.field_count)
        self.places = self._prober.electrons
        self._order = OrderFields(wanted, h, self._prober)
        step = 0.0 if has_holes else fermi_energy
        self._passes = Passes(wanted, h, self._prober, self._order, step, not has_holes)
        self._progress = _Progress(residual=0.0 if wanted.order == "none" else 1.0)
        self._mixing = Mixing(self._products)
        self._fields = self._joined(self._order.start(), fermi_energy / h.bound)
        self._mixed_effort = Effort()
        """The effort of the last pass that was mixed. A change from it is no step of the fields."""
        self._has_converged = False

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
        return float(self._fields[0, -1] * self.h.bound) if self._has_holes else self._passes.energy

    def _products(self, left: list[Floats], right: list[Floats]) -> Floats:
        """Scalar products as means over the sites. The Fermi energy weighs as much as all."""
        last = np.outer([one[0, -1] for one in left], [one[0, -1] for one in right])
        whole = np.array([[np.vdot(one, other) for other in right] for one in left])
        return np.asarray(self.h.sum(whole - last) / self._prober.count + last)

    def _put_on(self, fields: Floats) -> None:
        if self._wanted.order == "none":
            return
        whole: list[Any] = []
        for values in self._wanted.added(fields, self._fermi_energy):
            if values is not None:
                whole.append(np.zeros(len(self.h.local_orbitals), values.dtype))
                whole[-1][self.places] = values
        self.h.adjust(*whole)

    def state(self) -> State:
        vectors = [self._fields, *self._mixing.last, *self._mixing.changes]
        numbers = {
            "progress": asdict(self._progress),
            "effort": asdict(self._passes.effort),
            "mixed": asdict(self._mixed_effort),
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
        self._passes.effort = Effort(**state.numbers["effort"])
        self._mixed_effort = Effort(**state.numbers["mixed"])

    def go_on_from(self, numbers: Floats, fields: list[Floats]) -> None:
        fields = fields or list(self._fields[:, :-1])
        self._fields = self._joined(fields, numbers[Probed.FERMI_ENERGY] / self.h.bound)
        self._progress.iterations = int(numbers[Head.ITERATIONS])
        self._progress.residual = float(numbers[Head.RESIDUAL])

    # ---- Errors

    def _relative(self, errors: Errors) -> float:
        """The worse of an error of the density and one of the order, each against its own size."""
        size = self._order.sizes(self._fields[:, :-1]).order + _NO_ORDER / self._wanted.tolerance
        return max(2 * errors.density, errors.order / size)

    def _amplified(self, errors: Errors) -> float:
        """The `_relative` error of the fixed point, from errors that all sites share."""
        return self._relative(errors._replace(order=errors.order * self._progress.amplification))

    def _measure_gain(self) -> Work[None]:
        """Find how the order that comes out follows a slightly weaker one that goes in."""
        fields = self._fields[:, :-1]
        colours, chosen = self._order.some_colours(self._passes.colouring, fields)
        before = yield from self._passes.take(colours)
        change = -0.05 * self._order.part_of(fields)
        self._put_on(fields + change)
        after = yield from self._passes.take(colours)
        self._put_on(fields)
        came_out = self._order.fields_of(after) - self._order.fields_of(before)
        along, norm = self.h.sum([np.sum((change * one)[:, chosen]) for one in (came_out, change)])
        margin = abs(1 - along / norm) if norm else 1.0
        self._progress.amplification = float(1 / np.clip(margin, 1 / _MOST_AMPLIFICATION, 1))

    # ---- The iteration

    def steps(self) -> Iterator[int]:
        wanted, progress, passes = self._wanted, self._progress, self._passes
        while True:
            allowed = max(wanted.tolerance, min(_SHARE_OF_RESIDUAL * progress.residual, _ROUGHEST))
            found = yield from self._pass_within(allowed)
            residual, distance = self._residual_of(found)
            is_settled = allowed == wanted.tolerance and distance <= wanted.tolerance / 3
            is_last = progress.iterations + 1 >= wanted.max_iterations
            size = f"{len(passes.colouring.members)} colours of {passes.effort.moments} moments"
            if is_settled or is_last:
                self._checked = yield from passes.checked(found)
                self._has_converged = is_settled and (
                    yield from self._holds(may_refine=not is_last)
                )
            progress.iterations, progress.residual = progress.iterations + 1, distance
            self.say(
                f"{wanted.describe()}: iteration {progress.iterations}, "
                f"residual {distance:.1e}, {size}"
            )
            if is_last or self._has_converged:
                return
            if not is_settled:
                self._take_step(residual)

    def _pass_within(self, allowed: float) -> Work[Floats]:
        self._put_on(self._fields[:, :-1])
        self._passes.forget()
        yield from self._passes.survey(
            self._fields[:, :-1],
            is_noisy=lambda errors: self._relative(errors) > allowed,
            is_short=lambda errors: self._amplified(errors) > allowed,
        )
        if self._wanted.order != "none":
            yield from self._measure_gain()
        return (yield from self._passes.take())

    def _doubts(self) -> tuple[float, float]:
        """The relative errors on a site that the colours and the moments have left."""
        found, again, longer, _ = self._checked
        noise = self._order.sizes((again - found) / math.sqrt(2))
        return self._relative(noise), self._amplified(self._order.sizes(longer - found))

    def _holds(self, may_refine: bool) -> Work[bool]:
        """Whether settled fields are the solution. If not, the next iteration is set up."""
        is_noisy, is_short = np.greater(self._doubts(), 1.5 * self._wanted.tolerance)
        if may_refine and (
            (is_short and self._passes.lengthen()) or (is_noisy and self._passes.widen())
        ):
            return False
        has_order = self._order.sizes(self._fields[:, :-1]).order > 10 * _NO_ORDER
        if has_order or self._wanted.order == "none" or self._progress.was_seeded:
            return True
        return not (yield from self._seed_grows())

    def _seed_grows(self) -> Work[bool]:
        """Whether a weak order grows on fields without one. If so, they start again from it."""
        plain = self._fields[:, :-1] - self._order.part_of(self._fields[:, :-1])
        seed = self._order.part_of(self._order.start())
        for _ in range(_SEED_PASSES):
            if not (size := self._order.sizes(seed).order):
                break
            self._put_on(self._limited(plain + seed * _SEED / size))
            seed = self._order.part_of(self._order.fields_of((yield from self._passes.take())))
            if (size := self._order.sizes(seed).order) > _SEED * (1 + self._wanted.tolerance):
                fields = self._limited(plain + seed * 0.1 / size)
                self._fields = self._joined(fields, self._fields[0, -1])
                self._mixing, self._progress.was_seeded = Mixing(self._products), True
                return True
        return False

    def _residual_of(self, found: Floats) -> tuple[Floats, float]:
        """What a pass would change, and how far that shows the fixed point to be."""
        wanted, lack = self._wanted, 0.0
        if wanted.filling is not None and self._has_holes:
            lack = wanted.filling - float(self.h.sum(found[0].sum())) / self._prober.count
        change = self._limited(self._order.fields_of(found)) - self._fields[:, :-1]
        unfilled = abs(lack) / _FILLING_TOLERANCE * wanted.tolerance / 3
        return self._joined(change, lack), max(self._amplified(self._order.sizes(change)), unfilled)

    def _take_step(self, residual: Floats) -> None:
        if self._mixed_effort != self._passes.effort:
            self._mixing.last, self._mixed_effort = [], replace(self._passes.effort)
        step = self._mixing.step(self._fields, residual)
        step *= _LONGEST_MOVE / max(abs(step[0, -1]), _LONGEST_MOVE)
        fields = self._order.guarded(
            self._fields[:, :-1], step[:, :-1], residual[:, :-1], self._progress.amplification
        )
        ends = self._first_energy + np.array([-1, 1]) * self._wanted.fermi_range
        energy = np.clip(self._fields[0, -1] + step[0, -1], *ends / self.h.bound)
        self._fields = self._joined(self._limited(fields), energy)

    def _limited(self, fields: Floats) -> Floats:
        """Fields that no occupation outside 0 to 1 would be needed for."""
        pairs = np.linalg.norm(fields[1:], axis=0) if len(fields) > 1 else None
        return fields / np.maximum(
            2 * adjustment_norms(self._prober.other_spin, fields[0], pairs), 1
        )

    def outcome(self) -> Outcome:
        progress, passes, fields = self._progress, self._passes, self._fields[:, :-1]
        head = [self._has_converged, progress.iterations, progress.residual, passes.effort.moments]
        probed = [self._fermi_energy, len(passes.colouring.members), max(self._doubts())]
        totals, maps = self._order.observables(self._checked, fields, progress.amplification)
        return Outcome(
            np.r_[head, probed, totals],
            iter(maps),
            [] if self._wanted.order == "none" else list(fields),
        )
