"""The [wave_packet] table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field

from cpgf_mpi.base.constants import HBAR
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Count, FrozenDict, Length, Refusal, checks, listed, suggest
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Formula
from cpgf_mpi.estimates.query import MAX_VALUES, Options
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.named_operators import Complex, OperatorNames
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import Coordinates, Name
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.quantities.fixed import check_map_size
from cpgf_mpi.quantities.times import Times, check_longest
from cpgf_mpi.quantities.wave_packet.evolution import Propagation
from cpgf_mpi.quantities.wave_packet.values import DERIVED, Journey
from cpgf_mpi.stages import momenta
from cpgf_mpi.stages.bins import Box, Pixels, PixelSize, Region, box_of
from cpgf_mpi.stages.momenta import Momentum, Reduced
from cpgf_mpi.stages.packets import RIM, Packet, Position, band_states

_PIXELS_ACROSS = 100
_WIDTHS_OF_A_PACKET = 5
_MOST_LOOKS = 1000
"""The most checks of the rim. A packet that could cross it more often is checked less often."""
_DEGENERATE = 1e-6
"""The gap below which two bands count as degenerate, in eV."""

_Amplitudes = Annotated[dict[Name, Complex], Field(min_length=1), AfterValidator(FrozenDict)]


class WavePacketSettings(Quantity):
    """The motion of a Gaussian packet, ψ(t) = exp(-iHt/ħ) ψ(0):

        ψ_α(r, 0) ∝ a_α exp(-|r - centre|² / 4 width² + i k·(r - centre)).

    Its own curve is the displacement of <r>, in nm. A result also gives `packet_width`,
    `packet_density`, `packet_spin` and `packet_spin_density`.

    Args:
        times: The times t in fs, as a list or a range.
        width: The standard deviation of |ψ|² along each direction, in nm.
        centre: The packet's centre at the start, in nm; by default the middle of the sample.
        momentum: k, in reciprocal lattice vectors or as a name such as "K"; by default 0.
        amplitudes: The a_α by the orbitals' names, each perhaps complex; by default all are 1.
        band: Instead of `amplitudes`, the clean band whose state at k gives them, counted from 1 at
            the lowest.
        operator: One or several operators whose mean and density are followed; by default the three
            spins, if the orbitals declare theirs.
        region: The region of the maps, as [x_min, x_max, y_min, y_max] in nm; by default the whole
            sample.
        pixel: The side of the maps' squares, in nm; by default the maps are up to 100 pixels wide.
        tolerance: Not allowed, since the evolution is exact to rounding.
        moments: Not allowed, since the evolution is exact to rounding.

    Example:
        WavePacketSettings(times=[0, 20, 40], width=5, momentum=[0.68, 0.34], band=2)
    """

    table = "wave_packet"
    query = Options
    derived = DERIVED

    times: Times
    width: Annotated[Length, Field(ge=1e-3)]
    centre: Coordinates | None = None
    momentum: Momentum = "Γ"
    amplitudes: _Amplitudes | None = None
    band: Count | None = None
    operator: OperatorNames | None = None
    region: Region | None = None
    pixel: PixelSize | None = None

    @checks
    def _check_keys(self) -> Self:
        if self.band and self.amplitudes:
            raise Refusal("band", self.band, "cannot stand beside amplitudes; remove one of them")
        if self.amplitudes and not np.any(list(self.amplitudes.values())):
            raise Refusal("amplitudes", None, "are all zero; give at least one a value")
        for key in ("moments", "tolerance"):
            if getattr(self, key) != Quantity.model_fields[key].default:
                why = "has no use here, since the evolution is exact to rounding; remove it"
                raise Refusal(key, getattr(self, key), why)
        return self

    @property
    def pairs(self) -> list[tuple[float, float]]:
        """A placeholder, since a packet has no energies and asks for no resolution."""
        return [(0.0, math.inf)]

    # ---- The packet

    def operator_names(self, ensemble: Ensemble) -> Sequence[str]:
        if self.operator:
            return list(listed(self.operator))
        return ("spin_x", "spin_y", "spin_z") if ensemble.geometry.unit_cell.spin_pairs else ()

    def estimator_for(self, ensemble: Ensemble) -> Propagation:
        geometry = ensemble.geometry
        box = box_of(geometry, self.table, self.region)
        if ensemble.system.twist.is_random:
            raise Refusal("model.twist", "random", "has no meaning for a wave packet; remove it")
        check_longest(self.table, ensemble.scale, self.times)
        momentum = momenta.Zone(geometry).reduced("wave_packet.momentum", self.momentum)
        packet = Packet(
            self._centre(geometry), self.width, momentum, self._amplitudes(geometry, momentum)
        )
        names = self.operator_names(ensemble)
        operators = tuple(ensemble.operator("wave_packet.operator", name) for name in names)
        pixels = self._pixels(geometry, box)
        step = self._longest_step(ensemble.system)
        plain = Propagation(ensemble.scale, False, packet, self.times, step, operators, pixels)
        system = ensemble.system
        # Positions do not tell how far the packet has gone through a strained part.
        has_positions = not any(term.displaces_a_part for term in system.displacing_terms)
        sides = geometry.supercell[system.wrapping] if has_positions else geometry.supercell
        extends = np.abs(sides).max(axis=0, initial=0) > 1e-9
        safe_steps = plain.steps_within(self._safe_time(system) if has_positions else 0)
        return replace(plain, safe_steps=safe_steps, axes=tuple(np.flatnonzero(extends).tolist()))

    def _safe_time(self, system: System) -> float:
        """The time until which not even the fastest part of the packet is half way round."""
        geometry = system.geometry
        times = [math.inf]
        for axis, width in geometry.periodic_widths.items():
            if system.wraps(axis) and (speed := system.geometry.fastest_speed(axis)):
                room = (1 - RIM) / 2 - _WIDTHS_OF_A_PACKET * self.width / width
                times.append(room * geometry.grid[axis] * HBAR / speed if geometry.bloch else 0)
        return min(times)

    def _pixels(self, geometry: Geometry, box: Box) -> Pixels:
        """The pixels of the maps.

        Maps that were not asked for are made coarser, so that they never limit the times.
        """
        if self.pixel:
            pixels = Pixels.over(box, self.pixel, "wave_packet.pixel")
            check_map_size(self.table, len(self.times), pixels.count)
            return pixels
        across = _PIXELS_ACROSS
        while len(self.times) * Pixels.about(geometry, box, across, cells=2).count > MAX_VALUES:
            across -= 10
        return Pixels.about(geometry, box, across, cells=2)

    def _centre(self, geometry: Geometry) -> Position:
        lowest, highest = geometry.corners.min(axis=0), geometry.corners.max(axis=0)
        centre = (lowest + highest) / 2
        centre[: len(self.centre or ())] = self.centre or ()
        fractions = np.vstack([geometry.corners, centre]) @ np.linalg.pinv(geometry.supercell)
        ends = fractions[:-1].min(axis=0), fractions[:-1].max(axis=0)
        is_outside = np.abs(np.clip(fractions[-1], *ends) - fractions[-1]).max() > 1e-9
        if is_outside or np.abs(np.clip(centre, lowest, highest) - centre).max() > self.width:
            why = f"is outside the sample, which lies within {geometry.extent_in_words}"
            raise Refusal("wave_packet.centre", self.centre, why)
        x, y, z = centre.tolist()
        return x, y, z

    def _amplitudes(self, geometry: Geometry, momentum: Reduced) -> tuple[tuple[float, float], ...]:
        index = geometry.unit_cell.index
        if self.band:
            state = self._band_state(geometry, momentum, self.band)
            return tuple(zip(state.real.tolist(), state.imag.tolist(), strict=True))
        for name in self.amplitudes or ():
            if name not in index:
                why = f"names no orbital; {suggest(name, index)}"
                raise Refusal("wave_packet.amplitudes", name, why)
        given = self.amplitudes or dict.fromkeys(index, (1.0, 0.0))
        return tuple(given.get(name, (0.0, 0.0)) for name in index)

    @staticmethod
    def _band_state(geometry: Geometry, momentum: Reduced, band: int) -> Any:
        key, remedy = "wave_packet.band", "give amplitudes instead"
        if geometry.bloch is None:
            raise Refusal(key, band, f"needs a lattice, whose bands are known; {remedy}")
        levels, states = band_states(geometry, momentum)
        if band > len(levels):
            raise Refusal(key, band, f"is above the {len(levels)} band(s) of this lattice")
        if np.sum(np.abs(levels - levels[band - 1]) < _DEGENERATE) > 1:
            raise Refusal(key, band, f"meets another band at this momentum; move it, or {remedy}")
        state = states[:, band - 1]
        # One phase and few digits, so that every machine stores the same packet.
        leading = state[np.abs(state).round(6).argmax()]
        return (state * abs(leading) / leading).round(10)

    def _longest_step(self, system: System) -> float:
        """The time in which the fastest wave crosses the rim."""
        geometry = system.geometry
        whole = max(self.times[-1], 1.0)
        crossings = [
            RIM * cells * HBAR / speed
            for axis, cells in enumerate(geometry.grid)
            if system.wraps(axis) and (speed := system.geometry.fastest_speed(axis))
        ]
        return float(f"{max(min([whole, *crossings]), whole / _MOST_LOOKS):.3g}")

    # ---- Evaluation

    def formulas(self, ensemble: Ensemble, estimator: Any, query: Any) -> list[Formula]:
        return []

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        return []

    def curves(
        self, ensemble: Ensemble, estimator: Propagation, samples: Samples, query: Options
    ) -> list[Curve]:
        return Journey(ensemble, estimator, samples).displacements()
