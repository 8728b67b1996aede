"""Passes over all colours, with no more colours and moments than their errors call for."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.solvers.order import Checked, Errors, OrderFields
from cpgf_mpi.runner.solvers.probing import Colouring, Prober, fermi_energy_for, fermi_series
from cpgf_mpi.stages.solved import Densities

_MOST_COLOURS, _MOST_MOMENTS = 4096, 1 << 15
_LONGER = 1.4, 2.5
"""The series that one is compared with. Near a level, a single one may agree by chance."""
_CHECKED_LENGTH = 2
_EXACT_COUNT = 0.01
"""The electrons by which a filling may be off, if each site has its own colour."""

T = TypeVar("T")
Work = Generator[int, None, T]
"""Something that yields the Chebyshev steps of each piece of its work, and returns a T."""


@dataclass
class Effort:
    spacing: int = 4
    moments: int = 48


class Passes:
    """The passes on a Hamiltonian. Without holes, they find the Fermi energy of a fixed filling."""

    def __init__(
        self,
        wanted: Densities,
        h: Hamiltonian,
        prober: Prober,
        order: OrderFields,
        energy: float,
        finds_energy: bool,
    ) -> None:
        """The Fermi function steps at `energy`, unless that is to be found."""
        self._wanted, self._h, self._prober, self._order = wanted, h, prober, order
        self._scale = Scale(h.centre, h.bound)
        self.energy, self._finds_energy = energy, finds_energy
        self.effort = Effort(moments=wanted.moments or Effort.moments)
        self._trace, self._truncation = np.empty(0), Errors(0.0, 0.0)
        while len(self.colouring.members) < (wanted.colours or 0) and self._widen():
            pass

    @property
    def colouring(self) -> Colouring:
        return self._prober.colouring(self.effort.spacing)

    def forget(self) -> None:
        """Drop what was known of H, which has been adjusted."""
        self._trace = np.empty(0)

    def series(self, factor: float = 1) -> Work[Floats]:
        """The Fermi function, in some multiple of the moments."""
        wanted, count, energy = self._wanted, round(factor * self.effort.moments), self.energy
        if self._finds_energy and wanted.filling is not None:
            if len(self._trace) < count:
                most = round(max(_LONGER) * self.effort.moments)
                self._trace = yield from self._prober.trace(self.colouring.members, most)
            orbitals = self._prober.count
            doubt = (
                _EXACT_COUNT / orbitals
                if self.colouring.is_exact
                else wanted.tolerance / math.sqrt(orbitals)
            )
            energy = fermi_energy_for(
                wanted.filling, doubt, self._scale, wanted.thermal_energy, self._trace[:count]
            )
        if factor == 1:
            self.energy = energy
        return fermi_series(self._scale, energy, wanted.thermal_energy, count)

    def take(
        self, colours: list[Indices] | None = None, factor: float = 1, signs: int = 0
    ) -> Work[Floats]:
        """A pass over some colours, or over all."""
        series = yield from self.series(factor)
        return (yield from self._prober.probe(colours or self.colouring.members, series, signs))

    def checked(self, found: Floats) -> Work[Checked]:
        again = found if self.colouring.is_exact else (yield from self.take(signs=1))
        longer = yield from self.take(factor=_CHECKED_LENGTH)
        return Checked(found, again, longer, self._truncation)

    def survey(
        self, fields: Floats, is_noisy: Callable[[Errors], bool], is_short: Callable[[Errors], bool]
    ) -> Work[None]:
        """Raise the effort until a few probes find the errors of the colours and moments small."""
        while True:
            colours, chosen = self._order.some_colours(self.colouring, fields)
            first = yield from self.take(colours)
            self._truncation = Errors(0.0, 0.0)
            for factor in _LONGER:
                longer = yield from self.take(colours, factor)
                change = self._order.sizes(longer - first, chosen)
                self._truncation = Errors(*np.maximum(self._truncation, change))
                if is_short(change) and self.lengthen():
                    break
            else:
                if self._wanted.colours or self.colouring.is_exact:
                    return
                again = yield from self.take(colours, signs=1)
                noise = self._order.sizes((again - first) / math.sqrt(2), chosen)
                if not (is_noisy(noise) and self.widen()):
                    return

    def lengthen(self) -> bool:
        """Take more moments, if there can be."""
        if self._wanted.moments or self.effort.moments >= _MOST_MOMENTS:
            return False
        self.effort.moments = self.effort.moments * 4 // 3
        return True

    def widen(self) -> bool:
        """Take more colours, if there can be."""
        has_room = len(self.colouring.members) < _MOST_COLOURS / 1.5
        return has_room and not self._wanted.colours and self._widen()

    def _widen(self) -> bool:
        count = len(self.colouring.members)
        if self.colouring.is_exact:
            return False
        while len(self.colouring.members) <= count and not self.colouring.is_exact:
            self.effort.spacing += max(self.effort.spacing // 5, 1)
        self.forget()
        return True
