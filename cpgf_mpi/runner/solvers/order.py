"""The physics of a mean field: how densities make its fields, and which part of them is the order.

A *pass* is what `Prober.probe` returns. *Fields* are those of `Densities`, on the electrons.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.landscape import parsed
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.solvers.probing import Colouring, Prober
from cpgf_mpi.stages.solved import Densities

_FIRST_ORDER = 0.3
"""The order to start from, of at most ½. It errs on the large side, as none is a solution too."""
_MOST_SHRINKING = 0.3
_WEAK, _LONG_STRIDE = 2e-3, 20
"""An order that is far from saturating, and the residuals by which it may then grow at once."""
_ROUNDING = 1e-6
_SURVEYED = 96
"""The orbitals on which the colours and the moments are tried out."""


class Errors(NamedTuple):
    """Root mean squares over the sites, of the two parts of some fields or of their change."""

    density: float
    order: float


class Checked(NamedTuple):
    """A pass, and the same with other signs and with more moments."""

    found: Floats
    again: Floats
    longer: Floats
    surveyed: Errors
    """What series of other lengths changed on a few colours."""


class OrderFields:
    def __init__(self, wanted: Densities, h: Hamiltonian, prober: Prober) -> None:
        self._wanted, self._h, self._prober = wanted, h, prober
        self._other = prober.other_spin
        self._signs = np.where(prober.spins < 0, -1.0, 1.0)
        self._interacts = ~h.local_orbitals.is_added[prober.electrons] & (wanted.order != "none")

    # ---- Fields

    def start(self) -> Floats:
        wanted, orbitals, electrons = self._wanted, self._h.local_orbitals, self._prober.electrons
        fields = np.zeros((wanted.field_count, len(electrons)))
        fields[0] = 0.0 if wanted.filling is None else wanted.filling - 0.5
        if wanted.order == "none":
            return 0 * fields
        points = orbitals.positions[electrons].T
        pattern: Any = 1.0 if wanted.order == "pairing" else orbitals.sublattice[electrons]
        if isinstance(wanted.start, str):
            pattern = _at(points, wanted.start)
        elif wanted.start:
            by_name = np.array([dict(wanted.start).get(name, 0.0) for name in orbitals.names])
            up = np.where(self._signs < 0, self._other, np.arange(len(electrons)))
            pattern = by_name[orbitals.kinds[electrons]][up]
        order = self._signs * np.clip(pattern, -1, 1) * _FIRST_ORDER * (1 - 2 * np.abs(fields[0]))
        if not self._h.sum(np.count_nonzero(order)) and wanted.filling not in (0, 1):
            raise InputError("mean_field.start is 0 on every site, so no order can grow; change it")
        if wanted.order == "magnetic":
            fields[0] -= order
        else:
            phases = _at(points, wanted.start_phase or "0")
            fields[1:] = -order * np.array([np.cos(phases), np.sin(phases)])[: len(fields) - 1]
        return np.asarray(fields * self._interacts)

    def fields_of(self, found: Floats) -> Floats:
        """The fields that a pass gives."""
        singlets = (
            self._signs * (self._signs * found[1:] + (self._signs * found[1:])[:, self._other]) / 2
        )
        return np.asarray(np.vstack([found[0, self._other] - 0.5, singlets]) * self._interacts)

    def part_of(self, fields: Floats) -> Floats:
        """The part of some fields that breaks the symmetry."""
        if self._wanted.order == "magnetic":
            return np.asarray((fields - fields[:, self._other]) / 2)
        return np.vstack([0 * fields[0], fields[1:]])

    def sizes(self, fields: Floats, chosen: Flags | slice = slice(None)) -> Errors:
        """The root mean squares of the density's part and of the order, on some electrons."""
        order = self.part_of(fields)[:, chosen]
        rest = fields[:, chosen] - order
        *squares, count = self._h.sum([np.sum(rest**2), np.sum(order**2), order.shape[1]])
        return Errors(*(math.sqrt(one / max(count, 1)) for one in squares))

    def some_colours(self, colouring: Colouring, fields: Floats) -> tuple[list[Indices], Flags]:
        """A few colours for a trial, with both spins, and which electrons have them.

        One is where the order of the `fields` is strongest, as it may be on few sites.
        """
        members = colouring.members
        wanted = _SURVEYED * len(members) / self._prober.count
        count = int(np.clip(wanted, 2, max(len(members) / 12, 4)))
        picked = np.random.default_rng(0).permutation(len(members))[:count]
        weights = np.sum(self.part_of(fields) ** 2, axis=0)
        by_colour = self._h.sum([weights[one].sum() for one in members])
        if by_colour.max() > 1.5 * by_colour.mean():
            picked[0] = np.argmax(by_colour > 0.99 * by_colour.max())
        chosen = np.zeros(len(self._other), bool)
        chosen[np.concatenate([members[one] for one in picked])] = True
        chosen |= chosen[self._other]
        is_needed = self._h.sum([int(chosen[one].any()) for one in members])
        return [members[one] for one in np.flatnonzero(is_needed)], chosen

    def guarded(
        self, fields: Floats, step: Floats, residual: Floats, amplification: float
    ) -> Floats:
        """The fields after a step, kept from running to a solution that is not stable.

        Anderson's method is drawn to those too, such as the one with no order. But the residual of
        the order points down the free energy, so a step against it is replaced by one along it.
        """
        order, moved, pull = (self.part_of(one) for one in (fields, step, residual))
        pairs = (moved, pull), (order, moved), (order, order)
        downhill, outward, norm = self._h.sum([np.vdot(*pair) for pair in pairs])
        if downhill < 0:
            is_weak_and_growing = (
                self.sizes(fields).order < _WEAK and self._h.sum(np.vdot(order, pull)) > 0
            )
            stride = _LONG_STRIDE if is_weak_and_growing else min(amplification, 3)
            return np.asarray(fields + step - moved + stride * pull)
        if outward < (_MOST_SHRINKING - 1) * norm:
            step = step * (_MOST_SHRINKING - 1) * norm / outward
        return fields + step

    # ---- What is reported

    def _on_sites(self, found: Floats) -> dict[str, Any]:
        """Each observable on each electron. Both spins of an orbital have the same value."""
        up, other = found[0], found[0, self._other]
        values = {"density": up + other, "magnetisation": self._signs * (up - other)}
        if self._wanted.order == "pairing":
            parts = self._wanted.interaction * self._signs * self.fields_of(found)[1:]
            values["gap"] = parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]
        return values

    def observables(
        self, checked: Checked, fields: Floats, amplification: float
    ) -> tuple[Floats, list[Floats]]:
        """The totals and the maps of a record, from a pass on some fields."""
        wanted, count = self._wanted, self._prober.count
        found, again, longer, surveyed = checked
        first, second = self._on_sites(found), self._on_sites(again)
        biases = longer - found, fields - self.fields_of(found)
        bias = np.maximum(self.sizes(biases[0]), surveyed) + self.sizes(biases[1])
        of_moment = sum(abs(float(self._h.sum(self._signs @ one[0]))) for one in biases)
        noise_factor = (1.0 if wanted.order == "none" else 2.0) / math.sqrt(2)
        shifts = {
            "density": 2 * bias[0],
            "magnetisation": 2 * bias[1] * amplification,
            "gap": abs(wanted.interaction) * bias[1] * amplification,
        }
        has_spins = bool(self._h.sum(np.count_nonzero(self._prober.spins)))
        totals, maps = [], []
        for name in wanted.totals:
            source = "magnetisation" if name == "moment" else name
            values, change = first[source], np.abs(second[source] - first[source]) * noise_factor
            size, signed, variance = self._h.sum(
                [np.abs(values).sum(), values.sum().real, np.sum(change**2)]
            )
            noise = math.sqrt(variance * (1 + has_spins))
            if name == "moment":
                totals += [
                    signed / 2,
                    math.hypot(noise / 2, of_moment * amplification, _ROUNDING * math.sqrt(count)),
                ]
            else:
                totals += [size / count, math.hypot(noise / count, shifts[name])]
        for name in wanted.mapped:
            source = name.removeprefix("imaginary ")
            part = np.real if source == name else np.imag
            change = part(second[source] - first[source]) * noise_factor
            variance = (change**2 + self._h.sum(np.sum(change**2)) / count) / 2
            maps += [part(first[source]), variance + shifts[source] ** 2]
        return np.array(totals), maps


def _at(points: Floats, formula: str) -> Floats:
    values = np.broadcast_to(parsed(formula)(*points), points.shape[1]).astype(float)
    return np.asarray(np.nan_to_num(values))
