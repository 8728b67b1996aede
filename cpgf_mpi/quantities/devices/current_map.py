"""A map of the current that one lead sends through the sample."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Energy, Refusal, suggest
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import ENERGY, Axis, Heading, Origin, Role, repeated
from cpgf_mpi.estimates.query import Options
from cpgf_mpi.estimates.samples import Samples, evaluated
from cpgf_mpi.hamiltonian.leads.keys import LeadName
from cpgf_mpi.hamiltonian.operators import Commutator, Need
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.devices.base import DeviceQuantity
from cpgf_mpi.quantities.devices.estimator import ScatteringEstimator
from cpgf_mpi.quantities.fixed import check_map_size, pixel_labels
from cpgf_mpi.stages.base import Apply, Combine, Stage
from cpgf_mpi.stages.bins import Pixels, PixelSize, Region, box_of
from cpgf_mpi.stages.estimator import Sums, VectorBudget
from cpgf_mpi.stages.local import Gather
from cpgf_mpi.stages.scattering.balance import SMALLEST_TRANSMISSION, Part
from cpgf_mpi.stages.scattering.plan import LeadPlan
from cpgf_mpi.stages.scattering.stage import TRANSMISSIONS, Scattering, faded_sums, wave_vector

_PIXELS_ACROSS = 200
_VECTORS, _MOST_FOR_EXACT = 100, 1000
_COMPONENT = Axis("component", role=Role.NAME)
_LEAD = Axis("lead", role=Role.CONDITION, words="from {}")
_EXTENTS = ("nm", "nm²", "nm³")
_UNITS = ("e²/h", "e²/h per nm", "e²/h per nm²")


@dataclass(frozen=True)
class CurrentMap(ScatteringEstimator):
    """A record is flat: <ψ|ħv|ψ> by (axis, pixel), and then the `Part`s of the transmissions."""

    pixels: Pixels
    axes: tuple[int, ...]

    kind = "current map"

    @property
    def need(self) -> Need:
        return Need(complex_vectors=True)

    @property
    def pooled(self) -> bool:
        return True

    @property
    def map_size(self) -> int:
        return len(self.axes) * self.pixels.count

    @property
    def record_shape(self) -> tuple[int, ...]:
        return (self.map_size + len(Part) * len(self.plan.leads),)

    def places(self, system: System) -> Pixels:
        return self.pixels

    @property
    def _signs(self) -> tuple[int, ...]:
        """The signs of the waves a ± ib, the difference of whose currents is an exact term."""
        return (1, -1) if self.plan.is_exact else (1,)

    def stages(self, budget: VectorBudget) -> list[Stage]:
        stages: list[Stage] = [Scattering(self.plan, self.orbitals, keeps_waves=True)]
        wave, moved, turned = wave_vector(0), wave_vector(0).partner, "whole cos 0"
        for sign in self._signs:
            factors = (1, 1j, sign * 1j, -sign)
            names = (name for number in range(self.plan.waves) for name in faded_sums(number))
            stages.append(Combine(wave.name, tuple(zip(factors, names, strict=False))))
            for axis in self.axes:
                stages += [
                    Apply(Commutator((axis,), unstrained=True), wave, moved),
                    Combine(turned, ((-1j, moved.name),)),
                    Gather(f"current {sign} {axis}", wave.name, turned, self.pixels),
                ]
        return stages

    def record(self, sums: Sums) -> Floats:
        bound = self.scale.bound
        weight = 0.5 if self.plan.is_exact else 2 * bound * math.sin(self.plan.grid.angles[0])
        currents = np.array(
            [[sums[f"current {sign} {axis}"] for axis in self.axes] for sign in self._signs]
        )
        maps = weight * (2 / bound) ** 2 * np.tensordot(self._signs, currents, axes=1)
        return self.samples_in_a_trace * np.concatenate([maps.ravel(), sums[TRANSMISSIONS].ravel()])

    def describe(self) -> str:
        return f"map of the current in {self.pixels.count} pixels {self._method()}"


class CurrentMapSettings(DeviceQuantity):
    """The current density when one lead is at a small voltage over all the others, for each volt.

    Its x, y and z are in e²/h per nm in a sheet. A solid's are averaged along z. Each value is the
    mean over a pixel's sites, whose area or volume is its `extent`. Each site has half of each of
    its bonds within the sample.

    Args:
        lead: The name of the lead that the electrons come from.
        energy: The Fermi energy, in eV.
        region: The region to map, as [x_min, x_max, y_min, y_max] in nm; by default the sample.
        pixel: The side of the squares that are averaged over, in nm. By default it is a cell, or
            the map is 200 pixels wide.

    Example:
        CurrentMapSettings(lead="left", energy=-3.2)
    """

    table = "current_map"
    query = Options

    lead: LeadName
    energy: Energy
    region: Region | None = None
    pixel: PixelSize | None = None

    def _grid_keys(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return (self.energy,), (0.0,)

    def _sources(self, leads: Sequence[LeadPlan]) -> tuple[int, ...]:
        names = [lead.name for lead in leads]
        if self.lead not in names:
            raise Refusal("current_map.lead", self.lead, f"is no lead; {suggest(self.lead, names)}")
        return (names.index(self.lead),)

    def _vectors(self, channels: float) -> tuple[int, float]:
        return _VECTORS, _MOST_FOR_EXACT

    def estimator_for(self, ensemble: Ensemble) -> CurrentMap:
        geometry = ensemble.geometry
        box = box_of(geometry, self.table, self.region)
        pixels = Pixels.about(geometry, box, _PIXELS_ACROSS, cells=1)
        if self.pixel:
            pixels = Pixels.over(box, self.pixel, "current_map.pixel")
        axes = tuple(np.flatnonzero(np.abs(geometry.bond_span).max(axis=0) > 1e-9).tolist())
        check_map_size(self.table, len(axes) + 1, pixels.count)
        return CurrentMap(**self._estimator_fields(ensemble), pixels=pixels, axes=axes)

    def curves(
        self, ensemble: Ensemble, estimator: CurrentMap, samples: Samples, query: Any
    ) -> list[Curve]:
        system, geometry, pixels = ensemble.system, ensemble.geometry, estimator.pixels
        bars = estimator.error_bars(ensemble, estimator.complete(samples))
        sizes = pixels.sizes(system)
        is_filled = sizes > 0
        factors = geometry.spin_degeneracy * system.orbital_count / system.volume / sizes[is_filled]

        def densities(records: Floats) -> Floats:
            maps = records[:, : estimator.map_size].reshape(len(records), len(estimator.axes), -1)
            return np.asarray(maps[..., is_filled] * factors)

        mean = bars.average.record
        found = evaluated(densities, mean, bars.deviations(1.0) if bars.source else ())
        size = np.linalg.norm(found[0], axis=0)
        along = (found[1:] * found[0] / np.maximum(size, 1e-300)).sum(axis=1, keepdims=True)
        noise = np.linalg.norm(np.concatenate([along, found[1:]], axis=1), axis=0)

        parts = mean[estimator.map_size :].reshape(len(Part), 1, -1, 1)
        passed = max(np.abs(parts[Part.TRANSMISSION]).sum(), SMALLEST_TRANSMISSION)
        relative = estimator.systematic_errors(parts) / passed
        is_short = relative > 2 * self.tolerance
        warnings = estimator.unconverged_warnings(
            self.table, parts, is_short, np.array([self.energy])
        )
        truncation = np.full(len(size), relative.max() * size.max())
        counted = truncation if is_short.any() or not bars.source else 0.0

        extent = Axis("extent", _EXTENTS[len(geometry.grid) - 1], follows="x")
        labels = pixel_labels(pixels, is_filled) | {extent: geometry.spin_degeneracy / factors}
        curve = Curve(
            energy=np.full(len(size), self.energy),
            broadening=np.zeros(len(size)),
            moments=np.full(
                len(size), round(parts[Part.STEPS].max() / estimator.samples_in_a_trace)
            ),
            value=size,
            error=None,
            truncation=truncation,
            warnings=tuple(warnings),
            error_source=bars.source,
            error_note=bars.note,
            axes=(*labels, ENERGY),
            labels={axis.name: places for axis, places in labels.items()},
            floor=float(size.max()),
        )
        unit, curves = _UNITS[len(geometry.grid) - 1], []
        names = ["size", *("xyz"[axis] for axis in estimator.axes)]
        for name, value, own in zip(names, [size, *found[0]], noise, strict=True):
            tex = "|j|" if name == "size" else f"j_{name}"
            title = "current density" + ("" if name == "size" else f" {tex}")
            heading = Heading(title, unit, tex, drawn_over=("x", "y"))
            error = np.hypot(own, counted) if bars.source or estimator.plan.is_exact else None
            origins = repeated(Origin(heading, bars.source, bars.note), len(size))
            one = dataclasses.replace(curve, value=value, error=error, origins=origins)
            curves.append(one.labelled({_LEAD: self.lead, _COMPONENT: name}))
        return curves
