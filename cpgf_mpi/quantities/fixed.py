"""What the quantities share whose values are computed at fixed points, and keep no moments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import Broadenings, Energies
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import Axis
from cpgf_mpi.estimates.query import MAX_VALUES, Options, Points
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.estimates.series import estimates_of
from cpgf_mpi.estimates.truncation import MARGIN
from cpgf_mpi.quantities.base import OnGrid
from cpgf_mpi.quantities.local_dos import MAX_LOCAL_ORBITALS
from cpgf_mpi.stages.bins import Box, Orbitals, Pixels, box_of
from cpgf_mpi.stages.estimator import Point

MAX_FIXED_POINTS = 1000
_PIXELS_ACROSS = 200

_X, _Y = Axis("x", "nm", "x", "x"), Axis("y", "nm", "y", "y")


class OwnPoints(Options):
    """Some of the job's own energies and broadenings; by default all."""

    energies: Energies | None = None
    broadenings: Broadenings | None = None

    def chosen(self, table: str, points: Points) -> Flags:
        is_chosen = np.ones(len(points), bool)
        for key, own in (("energies", points.energy), ("broadenings", points.broadening)):
            if wanted := getattr(self, key):
                is_chosen &= np.isin(own, [own_value(table, key, own, one) for one in wanted])
        return is_chosen


def own_value(table: str, key: str, own: Floats, wanted: float) -> float:
    """The one of a table's `own` values that is `wanted`, which must be among them."""
    nearest = float(own[np.abs(own - wanted).argmin()])
    if not math.isclose(nearest, wanted, rel_tol=1e-5, abs_tol=1e-12):
        raise InputError(
            f"{key} = {wanted:g} was not computed, and [{table}] holds only its own points; take "
            f"{nearest:g}, or add it to {table}.{key} and run again"
        )
    return nearest


class AtFixedPoints(OnGrid):
    """A quantity whose estimator has `points`, each with recursions of its own."""

    query = OwnPoints

    def formulas(self, ensemble: Ensemble, estimator: Any, query: Any) -> list[Formula]:
        return []

    def points_for(self, ensemble: Ensemble) -> tuple[Point, ...]:
        pairs = dict.fromkeys(self.pairs)
        if len(pairs) > MAX_FIXED_POINTS:
            why = f"times broadenings make more than {MAX_FIXED_POINTS} points; take fewer"
            raise Refusal(f"{self.table}.energies", None, why)
        return tuple(Point(e, eta, self.moments_for(ensemble.scale, eta)) for e, eta in pairs)

    def warnings_for(self, ensemble: Ensemble, estimator: Any, form: Form) -> list[Notice]:
        return self.warnings_at(Points.of(estimator.points), form, ensemble, estimator.scale, None)

    def fixed_curve(
        self,
        form: Form,
        values: Callable[[Floats], Floats],
        ensemble: Ensemble,
        estimator: Any,
        samples: Samples,
        query: OwnPoints,
        bias: Floats | float = 0.0,
    ) -> Curve:
        """The curve of `values`, a linear map of stacked records to (records, channels, points).

        With no moments at hand, the truncation error is judged from the last coefficients. The
        `bias` of each point joins it.
        """
        points = Points.of(estimator.points)
        bars = ErrorBars.of(ensemble, estimator, samples, points.broadening.min())
        found = estimates_of(values, bars, points.broadening.min())
        rates = np.array([estimator.scale.decay_rate(eta) for eta in points.broadening])
        relative = self.error_factor * np.exp(-rates * points.moments)
        found.truncation = relative * np.maximum(np.abs(found.value), form.floor)
        found.truncation += MARGIN * np.abs(bias)
        curve = form.curve(points, found, bars, self.warnings_for(ensemble, estimator, form))
        return curve.at(np.resize(query.chosen(self.table, points), len(curve)))


def map_bins(
    ensemble: Ensemble, table: str, region: Box | None, pixel: float | None, maps: int
) -> Orbitals | Pixels:
    """The places of some maps: the job's pixels, or else orbitals if they are few enough."""
    box = box_of(ensemble.geometry, table, region)
    most = min(MAX_LOCAL_ORBITALS, MAX_VALUES // maps)
    bins: Orbitals | Pixels | None
    if pixel:
        bins = Pixels.over(box, pixel, f"{table}.pixel")
    else:
        bins = Orbitals.within(ensemble.system, box, most)
    across = _PIXELS_ACROSS if most == MAX_LOCAL_ORBITALS else max(int(0.9 * math.sqrt(most)), 2)
    bins = bins or Pixels.about(ensemble.geometry, box, across, cells=1)
    check_map_size(table, maps, bins.count)
    return bins


def check_map_size(table: str, maps: int, bins: int) -> None:
    if maps * bins > MAX_VALUES:
        why = f"makes {maps} maps of {bins} places, above the limit of {MAX_VALUES} values"
        raise Refusal(table, None, f"{why}; take fewer, a larger pixel, or a smaller region")


def pixel_labels(pixels: Pixels, chosen: Flags) -> dict[Axis, Floats]:
    x, y = pixels.centres
    return {_X: x[chosen], _Y: y[chosen]}
