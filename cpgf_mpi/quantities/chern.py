"""The Chern marker."""

import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.base.thermal import fermi_width
from cpgf_mpi.diagnostics.model_warnings import current_warnings
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form
from cpgf_mpi.estimates.labels import Heading
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES, Samples
from cpgf_mpi.hamiltonian.operators import Need
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.conductivity.base import per_volume
from cpgf_mpi.quantities.directions import axes_named
from cpgf_mpi.quantities.fixed import AtFixedPoints, OwnPoints, check_map_size, pixel_labels
from cpgf_mpi.stages.base import Combine, Overlap, Seed, Stage
from cpgf_mpi.stages.bins import Pixels, PixelSize, Region, box_of, vectors_for
from cpgf_mpi.stages.commutators import FilterCommutator
from cpgf_mpi.stages.estimator import Estimator, Point, Sums, VectorBudget
from cpgf_mpi.stages.local import Gather
from cpgf_mpi.stages.recursions import Filter
from cpgf_mpi.stages.series import Fermi, Purifier, Series

_PIXELS_ACROSS = 100
_MEAN = Form(Heading("Chern marker", "", "C"), floor=1.0)
_MAP = Heading("map of the Chern marker", "", "C", drawn_over=("x", "y"))


@dataclass(frozen=True)
class ChernMarker(Estimator):
    """A record is Im <r|P [x, P] [y, P]|r> in nm², with shape (points, bins).

    Without `pixels` there is one bin, the whole lattice.
    """

    points: tuple[Point, ...]
    pixels: Pixels | None
    finds_interior: bool = False
    """Whether the pixels serve only to tell an open sample's interior from its edges."""
    gauges_bias: bool = False
    """Whether the estimator also measures how far the width of P has moved the marker."""

    kind = "chern"

    @property
    def need(self) -> Need:
        return Need(complex_vectors=True)

    @property
    def is_local(self) -> bool:
        return self.pixels is not None

    @property
    def is_map(self) -> bool:
        return self.pooled and not self.finds_interior

    def vectors_wanted(self, system: System) -> int:
        if self.pixels is None:
            return 1
        if self.finds_interior:
            return vectors_for(system.orbital_count / 50, 1)
        fewest = ENOUGH_SAMPLES if self.is_map else 1
        return vectors_for(self.pixels.usual_size(system.geometry), fewest)

    @property
    def pooled(self) -> bool:
        return self.record_shape[1] > 1

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.points), self.pixels.count if self.pixels else 1

    @property
    def sum_bytes(self) -> int:
        return self.record_bytes + 48 * sum(point.moments for point in self.points)

    def places(self, system: System) -> Pixels | None:
        return self.pixels

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r, u = Vector("r"), "u"
        stages: list[Stage] = []
        for index, point in enumerate(self.points):
            width = fermi_width(0, point.broadening)
            into_u: tuple[tuple[str, Series], ...] = (
                (u, Fermi(self.scale, point.moments, point.energy, width)),
            )
            name = f"point {index}"
            last = into_u
            if self.gauges_bias:
                last += (("g", Purifier(self.scale, point.moments, point.energy, width)),)
            stages += [
                Seed(r),
                FilterCommutator(f"y of {name}", r, 1, into_u, unstrained=True),
                Combine(r.name, ((1, u),)),
                FilterCommutator(f"x of {name}", r, 0, into_u, unstrained=True),
                Combine(r.name, ((-1j, u),)),  # Im <r|u> = Re <r|-i u>
                Filter(f"filter of {name}", r, last),
                Seed(r),
                Gather(name, r.name, u, self.pixels)
                if self.pixels
                else Overlap(name, r, Vector(u)),
            ]
            if self.gauges_bias:
                stages.append(Overlap(f"bias of {name}", r, Vector("g")))
        return stages

    def partial_sums(self, sums: Sums) -> Floats | None:
        """A 1 that counts the samples, and then each point's trace with `Purifier` for P."""
        if not self.gauges_bias:
            return None
        biases = (sums[f"bias of point {index}"] for index in range(len(self.points)))
        return np.concatenate([[1.0], *biases])

    def record(self, sums: Sums) -> Floats:
        return np.array([sums[f"point {index}"] for index in range(len(self.points))])

    def describe(self) -> str:
        most = max(point.moments for point in self.points)
        return f"Chern marker at {len(self.points)} point(s), with up to {most} moments"


def _per_orbital(system: System) -> float:
    """The factor from one orbital's share of a record to its marker.

    Positions and area are those before any strain. A Chern number does not depend on the
    coordinates, and in these every orbital has the same area.
    """
    return -4 * math.pi * per_volume(system) * system.deformation.volume * system.orbital_count


def chern_map(stored: Stored, query: OwnPoints) -> list[Curve]:
    """The Chern marker averaged over each pixel."""
    if not stored.table.pixel:
        raise InputError("a map of the Chern marker needs a run with chern.pixel")
    system, pixels = stored.ensemble.system, stored.estimator.pixels
    sizes = pixels.sizes(system)
    is_filled = sizes > 0
    factors = _per_orbital(system) / sizes[is_filled]

    def values(records: Floats) -> Floats:
        return np.asarray((records[..., is_filled] * factors).mT)

    form = Form(_MAP, labels=pixel_labels(pixels, is_filled), floor=_MEAN.floor)
    held = stored.ensemble, stored.estimator, stored.samples
    return [stored.table.fixed_curve(form, values, *held, query)]


class ChernSettings(AtFixedPoints):
    """The Chern marker of a sheet, averaged over the sample or a region:

        C = -(4π g_s / Ω) Im Tr[P [x, P] [y, P]].

    P is the Fermi function with η/π for kT. In a gap well above η, C is σ_xy in e²/h. The
    commutators are made from the bonds, so it is right on a torus.

    Args:
        energies: The Fermi energies, in eV. Each costs recursions of its own, for each broadening.
            The other keys of `DosSettings` apply too.
        region: The region to average over, as [x_min, x_max, y_min, y_max] in nm; by default the
            whole of a torus, and the interior of a sample with edges.
        pixel: The side of a map's squares, in nm. The result then also gives `chern_map`.

    Example:
        ChernSettings(energies=[0.0], broadenings=0.1, pixel=1.0)
    """

    table = "chern"
    error_factor = 10
    derived = (Derived(chern_map, OwnPoints, is_shown=lambda table: bool(table.pixel)),)

    region: Region | None = None
    pixel: PixelSize | None = None

    def warnings(self, system: System) -> list[Notice]:
        return current_warnings(system, self.table, "xy")

    def estimator_for(self, ensemble: Ensemble) -> ChernMarker:
        if len(ensemble.geometry.grid) != 2:
            raise Refusal("chern", None, "is for sheets; in a solid take the Hall conductivity")
        axes_named(ensemble.system, self.table, "region", "xy")
        points = self.points_for(ensemble)
        pixels = None
        if self.region or self.pixel:
            box = box_of(ensemble.geometry, self.table, self.region)
            pixels = Pixels.over(box, self.pixel, "chern.pixel") if self.pixel else Pixels.one(box)
            check_map_size(self.table, len(points), pixels.count)
        finds_interior = pixels is None and not all(ensemble.system.wrapping)
        if finds_interior:
            box = box_of(ensemble.geometry, self.table, None)
            pixels = Pixels.about(ensemble.geometry, box, _PIXELS_ACROSS, cells=1.5)
        gauges_bias = all(ensemble.system.wrapping)  # the states of an edge lie in every gap
        return ChernMarker(ensemble.scale, False, points, pixels, finds_interior, gauges_bias)

    def expected_warnings(self, ensemble: Ensemble, estimator: ChernMarker) -> list[Notice]:
        return self.warnings_for(ensemble, estimator, _MEAN)

    def curves(
        self, ensemble: Ensemble, estimator: ChernMarker, samples: Samples, query: OwnPoints
    ) -> list[Curve]:
        system, pixels = ensemble.system, estimator.pixels
        sizes = pixels.sizes(system) if pixels else np.array([system.orbital_count])
        chosen = sizes > 0
        if pixels and not self.region and not all(system.wrapping):
            chosen = _interior(chosen.reshape(pixels.shape)).ravel()
        factor = _per_orbital(system) / sizes[chosen].sum()

        def values(records: Floats) -> Floats:
            return np.asarray(factor * records[..., chosen].sum(axis=-1)[:, None])

        bias = np.zeros(len(estimator.points))
        if (sums := samples.partial_sums) is not None:
            # The marker has three factors of P, and each is short by as much.
            bias = 3 * _per_orbital(system) / system.orbital_count * sums[1:] / sums[0]
        return [self.fixed_curve(_MEAN, values, ensemble, estimator, samples, query, bias)]


def _interior(is_filled: Flags) -> Flags:
    """The pixels that are at least two thirds as far from every edge as the innermost is."""
    from scipy import ndimage  # slow to import

    depths = ndimage.distance_transform_edt(np.pad(is_filled, 1))[1:-1, 1:-1]
    return np.asarray(depths >= 2 / 3 * depths.max())
