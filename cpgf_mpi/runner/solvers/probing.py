"""The density and the pair amplitude on all sites at once, by probing with colours.

A probe has random signs on the orbitals of one colour, which lie far apart. So f(H) applied to it
holds the diagonal of f(H) on each of them, but for the tails that reach it from the others.
"""

import functools
from collections.abc import Generator, Iterable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.thermal import fermi
from cpgf_mpi.estimates.truncation import window
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.hamiltonian.vector import StateVector


@dataclass(frozen=True)
class Colouring:
    """The electrons of one rank, by colour."""

    members: list[Indices]
    """The places of this rank's electrons, for each colour that any rank has."""
    is_exact: bool
    """Whether each site has a colour of its own."""


class Prober:
    """The probes of a Hamiltonian. Its arrays are over the local electrons."""

    def __init__(self, h: Hamiltonian, rows: int) -> None:
        """A result has so many `rows`: the density, and the two parts of the pair amplitude."""
        orbitals = h.local_orbitals
        self._h, self._rows = h, rows
        self.electrons = np.flatnonzero(~orbitals.is_hole)
        other = np.where(orbitals.other_spin < 0, np.arange(len(orbitals)), orbitals.other_spin)
        self.other_spin = np.searchsorted(self.electrons, other[self.electrons])
        """The place of each electron's other spin, or its own if it stands for both."""
        self.spins = orbitals.spins[self.electrons]
        self._holes = orbitals.hole[other[self.electrons]]
        self.count = int(h.sum(len(self.electrons)))
        self.colouring = functools.lru_cache(2)(self._colouring)
        self._signs = functools.cache(self._drawn_signs)

    def _colouring(self, spacing: int) -> Colouring:
        colours = self._h.colours(spacing)[self.electrons]
        limit = int(self._h.sum(colours.max(initial=0) + 1))
        is_counted = self.spins >= 0
        sizes = self._h.sum(
            [np.bincount(one, minlength=limit) for one in (colours, colours[is_counted])]
        )
        order = np.argsort(colours, kind="stable")
        members = np.split(order, np.searchsorted(colours[order], np.arange(1, limit)))
        alone = (sizes[1] <= 1) & (sizes[0] - sizes[1] <= 1)
        return Colouring([members[one] for one in np.flatnonzero(sizes[0])], bool(alone.all()))

    def _drawn_signs(self, number: int) -> Floats:
        """Both spins have one sign, so that the probes' errors do not tell them apart."""
        signs = self._h.random_vector(number).local().real[self.electrons]
        return np.where(self.spins < 0, signs[self.other_spin], signs)

    def probe(
        self, colours: Iterable[Indices], coefficients: Floats, signs: int = 0
    ) -> Generator[int, None, Floats]:
        """The rows on the electrons of some colours, and else 0. It yields after each colour."""
        found = np.zeros((self._rows, len(self.electrons)))
        for members in colours:
            own = self._signs(signs)[members]
            filled = self._h.series(coefficients, self._vector(members, own)).local()
            found[0, members] = own * filled[self.electrons[members]].real
            pairs = own * filled[self._holes[members]].conj()
            found[1:, members] = np.array([pairs.real, pairs.imag])[: self._rows - 1]
            yield len(coefficients)
        return found

    def trace(self, colours: Iterable[Indices], count: int) -> Generator[int, None, Floats]:
        """The moments of the DOS for each orbital, as the first set of probes sees it."""
        total = np.zeros(count)
        for members in colours:
            total += self._h.moments(self._vector(members, self._signs(0)[members]), count)
            yield count // 2
        return total / self.count

    def _vector(self, members: Indices, signs: Floats) -> StateVector:
        values = np.zeros(len(self._h.local_orbitals), np.float32)
        values[self.electrons[members]] = signs
        return self._h.local_vector(values)


def fermi_energy_for(
    filling: float, doubt: float, scale: Scale, thermal: float, moments: Floats
) -> float:
    """The energy midway between those that fill a little less and a little more.

    So it lies inside a gap, even if the probes miscount the states below it by the `doubt`.
    """
    from scipy import optimize  # slow to import

    def excess(energy: float, share: float) -> float:
        return float(fermi_series(scale, energy, thermal, len(moments)) @ moments) - share

    low, high = np.add(scale.ends, [-40 * thermal, 40 * thermal])
    shares = np.clip([filling - doubt, filling + doubt], 1e-6, moments[0] - 1e-6)
    return float(
        np.mean(
            [optimize.brentq(excess, low, high, (one,), xtol=1e-9 * scale.bound) for one in shares]
        )
    )


def fermi_series(scale: Scale, energy: float, thermal: float, count: int) -> Floats:
    """The Fermi function in `count` moments, the later of which fade so that no level rings."""
    if thermal * count > 0.01 * scale.bound:
        nodes = count + scale.moments_for(np.pi * thermal, 1e-10)
        terms = scale.expand(lambda energies: fermi(energies - energy, thermal), count, nodes)
    else:
        angle = np.arccos(np.clip((energy - scale.centre) / scale.bound, -1, 1))
        orders = np.arange(1, count)
        terms = np.r_[1 - angle / np.pi, -2 * np.sin(orders * angle) / (np.pi * orders)]
    return terms * window(count, count, 2 * count // 3)
