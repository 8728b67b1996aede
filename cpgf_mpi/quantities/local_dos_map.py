"""The local density of states of a whole region, from random vectors."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, LabelledSites
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES, Samples
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.density import density_heading
from cpgf_mpi.quantities.fixed import AtFixedPoints, OwnPoints, map_bins, pixel_labels
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.bins import Orbitals, Pixels, PixelSize, Region, vectors_for
from cpgf_mpi.stages.estimator import Estimator, Point, Sums, VectorBudget
from cpgf_mpi.stages.local import Gather
from cpgf_mpi.stages.recursions import MOST_ACCUMULATORS, Filter
from cpgf_mpi.stages.series import RootLorentzian

_HEADING = density_heading("map of the local density of states", r"\rho")
_SENSITIVITY = Sensitivity(is_local=True)


@dataclass(frozen=True)
class LocalDosMap(Estimator):
    """A record is |<i|√A|r>|² added over each bin, with shape (points, bins). Its mean is A_ii."""

    points: tuple[Point, ...]
    bins: Orbitals | Pixels

    kind = "ldos map"

    @property
    def is_local(self) -> bool:
        return True

    @property
    def is_map(self) -> bool:
        return True

    def vectors_wanted(self, system: System) -> int:
        return vectors_for(self.bins.usual_size(system.geometry), ENOUGH_SAMPLES)

    @property
    def pooled(self) -> bool:
        return True

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.points), self.bins.count

    def places(self, system: System) -> Orbitals | Pixels:
        return self.bins

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r = Vector("r")
        size = min(max(budget.vectors - 2, 1), MOST_ACCUMULATORS)
        stages: list[Stage] = []
        for first in range(0, len(self.points), size):
            roots = tuple(
                (f"a{place}", RootLorentzian(self.scale, one.moments, one.energy, one.broadening))
                for place, one in enumerate(self.points[first : first + size])
            )
            stages += [Seed(r), Filter(f"filter {first}", r, roots)]
            for index, (name, _) in enumerate(roots, first):
                stages.append(Gather(f"point {index}", name, name, self.bins))
        return stages

    def record(self, sums: Sums) -> Floats:
        return np.array([sums[f"point {index}"] for index in range(len(self.points))])

    def describe(self) -> str:
        return f"{len(self.points)} map(s) of the local DOS, each of {self.bins.count} places"


class LocalDosMapSettings(AtFixedPoints):
    """The local density of states over a region, in states per eV and orbital:

        ρ_i(E) = (g_s / π) · the mean of |<i|√A|r>|² over random vectors r.

    The cost does not depend on the region. With R vectors, each orbital is good to about √(2/R).
    By default R is 100, and for large pixels as few as 8.

    Args:
        region: The region to map, as [x_min, x_max, y_min, y_max] in nm; by default the whole
            sample.
        pixel: The side of the squares that are averaged over, in nm. By default every orbital has
            its own value, or if there are over 40000, the map is 200 pixels wide.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        LocalDosMapSettings(energies=[0.0], broadenings=0.02, pixel=1.0)
    """

    table = "ldos_map"
    error_factor = 2
    takes_holes = takes_two_spins = True

    region: Region | None = None
    pixel: PixelSize | None = None

    def estimator_for(self, ensemble: Ensemble) -> LocalDosMap:
        points = self.points_for(ensemble)
        bins = map_bins(ensemble, self.table, self.region, self.pixel, len(points))
        return LocalDosMap(ensemble.scale, False, points, bins)

    def expected_warnings(self, ensemble: Ensemble, estimator: LocalDosMap) -> list[Notice]:
        warnings = self.warnings_for(ensemble, estimator, Form(_HEADING, sensitivity=_SENSITIVITY))
        return warnings + _noise_warnings(ensemble, ensemble.sampling(estimator).count)

    def curves(
        self, ensemble: Ensemble, estimator: LocalDosMap, samples: Samples, query: OwnPoints
    ) -> list[Curve]:
        bins, sizes = estimator.bins, estimator.bins.sizes(ensemble.system)
        is_filled = sizes > 0
        if isinstance(bins, Orbitals):
            heading = dataclasses.replace(_HEADING, covers_region=True)
            sites = LabelledSites(*bins.sites(ensemble.system))
            form = Form(heading, sites=sites, sensitivity=_SENSITIVITY)
        else:
            heading = dataclasses.replace(_HEADING, drawn_over=("x", "y"))
            form = Form(heading, labels=pixel_labels(bins, is_filled), sensitivity=_SENSITIVITY)
        factors = ensemble.system.spin_degeneracy / np.pi / sizes[is_filled]

        def values(records: Floats) -> Floats:
            return np.asarray((records[..., is_filled] * factors).mT)

        curve = self.fixed_curve(form, values, ensemble, estimator, samples, query)
        return [curve.warned(*_noise_warnings(ensemble, len(samples)))]


def _noise_warnings(ensemble: Ensemble, vectors: int) -> list[Notice]:
    if vectors >= ENOUGH_SAMPLES or ensemble.is_exact:
        return []
    return [
        Notice(
            "noisy-map",
            f"ldos_map: with {vectors} random vector(s), each orbital's value is off by about "
            f"{100 * math.sqrt(2 / vectors):.0f}%; raise run.random_vectors",
            "ldos_map",
        )
    ]
