"""How far a wave of energy E travels along a periodic side before a broadening η has damped it.

Its amplitude falls as exp(-κx), where κ is the imaginary part of the wave number at which a band
equals E + iη. Seen from a state of energy ε and speed v, that wave number is |E + iη - ε| / v away,
and κ is the least of these distances. In a band this gives η/v, and at a parabolic edge and in the
gap beyond it, it is exact too.
"""

import functools

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.hamiltonian.scattering import mean_shifts, scattering_rates
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.band_survey import BandSurvey, survey
from cpgf_mpi.lattices.bands import BlochHamiltonian

_RIBBON_ORBITALS = 48
"""The rough number of orbitals that open sides are cut to, which still shows their edge states."""
_NARROWEST_RIBBON = 4
_GAP_SHARE = 0.5
"""The share of |E - ε| that counts toward κ.

In the middle of a narrow gap, both bands' tails add and halve κ.
"""


class Waves:
    """The waves of a system: those of its bulk, and those along its open sides."""

    def __init__(self, system: System) -> None:
        self.system = system
        bloch = system.geometry.bloch
        self._bloch = bloch.shifted(mean_shifts(system)) if bloch else None

    @functools.cached_property
    def bulk(self) -> BandSurvey | None:
        """The survey of the bulk's bands, or None if they are not known.

        They are not known for a structure, if the cell is huge, if vacancies or adatoms have
        changed every cell, or if a landscape moves the bands from place to place.
        """
        for term in self.system.disorder:
            if term.share == 1 and (term.removes_sites or term.added_level):
                return None
            if not term.is_uniform and not term.removes_sites:
                return None
        return survey(self._bloch) if self._bloch else None

    def damping(self, energies: Floats, broadenings: Floats) -> Floats:
        """The effective broadening, once disorder scatters at a rate Γ.

        The mean amplitude is damped by η + Γ. The intensity diffuses further, as if damped by
        2√(η(η + Γ)).
        """
        if self.bulk is None or not self.system.disorder:
            return broadenings
        total = broadenings + scattering_rates(self.system, self.bulk, energies, broadenings)
        return np.asarray(np.minimum(total, 2 * np.sqrt(broadenings * total)), float)

    def reach(self, axis: int, energies: Floats, damping: Floats) -> Floats:
        """The decay length 1/κ in steps, for each energy with its damping."""
        speeds, offsets = self._states(axis, energies)
        return np.asarray((speeds / np.hypot(offsets, damping[:, None])).max(axis=1), float)

    def damping_for(self, axis: int, energies: Floats, reach: float) -> float:
        """The least damping that keeps the waves of all these energies within a `reach`."""
        speeds, offsets = self._states(axis, energies)
        return float(np.sqrt(((speeds / reach) ** 2 - offsets**2).max(initial=0)))

    def _states(self, axis: int, energies: Floats) -> tuple[Floats, Floats]:
        """The speed in each bin of energy, and the distances from energies to bins.

        The distances have the shape (energies, bins).
        """
        if not self._surveys:  # then the fastest wave may be at any energy
            fastest = self.system.geometry.fastest_speed(axis)
            return np.array([fastest]), np.zeros((len(energies), 1))
        speeds = np.hstack([bands.speeds[axis] for bands in self._surveys])
        bottoms = np.hstack([bands.edges[:-1] for bands in self._surveys])
        tops = np.hstack([bands.edges[1:] for bands in self._surveys])
        nearest = np.clip(energies[:, None], bottoms, tops)
        return speeds, _GAP_SHARE * np.abs(energies[:, None] - nearest)

    @functools.cached_property
    def _surveys(self) -> list[BandSurvey]:
        """Band surveys that together hold every wave of the lattice. Empty if they are too slow."""
        geometry = self.system.geometry
        if self.bulk is None or self._bloch is None:
            return []
        moving = self._bloch.moving_axes
        widths = {axis: geometry.grid[axis] for axis in moving if not geometry.periodic[axis]}
        if not widths:
            return [self.bulk]
        narrowed = _narrowed(widths, len(geometry.unit_cell.orbitals))
        if any(narrowed[axis] < min(widths[axis], _NARROWEST_RIBBON) for axis in widths):
            return []
        is_whole = narrowed == widths
        ribbon = survey(self._ribbon(self._bloch, narrowed, is_whole))
        if ribbon is None:
            return []
        # A field can close the gaps that a ribbon's width opens.
        return [ribbon] if is_whole and not self.system.has_flux else [ribbon, self.bulk]

    def _ribbon(
        self, bulk: BlochHamiltonian, widths: dict[int, int], is_whole: bool
    ) -> BlochHamiltonian:
        geometry = self.system.geometry
        ribbon, cells = bulk.cut(widths)
        # Graphene of an odd width lacks a site in each row.
        if is_whole and geometry.row_kinds > 1 and 0 in widths:
            exists = geometry.exists(range(cells[:, 1].max() + 1))
            return ribbon.only(exists[cells[:, 1], ribbon.component, cells[:, 0]])
        return ribbon


def _narrowed(widths: dict[int, int], orbitals: int) -> dict[int, int]:
    """The open sides' widths, cut down so that they hold at most `_RIBBON_ORBITALS` together."""
    narrowed: dict[int, int] = {}
    cells_left = _RIBBON_ORBITALS / orbitals
    for axis in sorted(widths, key=widths.__getitem__):
        even_share = int(cells_left ** (1 / (len(widths) - len(narrowed))))
        narrowed[axis] = max(min(widths[axis], even_share), 1)
        cells_left /= narrowed[axis]
    return narrowed
