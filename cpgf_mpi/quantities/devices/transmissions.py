"""From a device's samples to curves of any function of its transmissions, with all their errors."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import Energies
from cpgf_mpi.base.schema import listed
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import student_factor
from cpgf_mpi.estimates.labels import ENERGY, TEMPERATURE, Axis, Heading, Origin, repeated
from cpgf_mpi.estimates.query import Options
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.quantities.conductivity.base import Temperatures
from cpgf_mpi.quantities.devices.base import DeviceQuantity
from cpgf_mpi.quantities.devices.estimator import ScatteringEstimator
from cpgf_mpi.quantities.fixed import own_value
from cpgf_mpi.stages.scattering.balance import SMALLEST_TRANSMISSION, Part

_SMALL_STEP = 1e-4
_NOISE_HIDES = 2
"""The multiple of the noise beyond which the bound of the series and absorbers is the error."""
_NOISE_WORTH_A_WARNING = 2
"""The tolerances of noise from which a run of the default size is told how to lessen it."""

Function = Callable[[Floats], Floats]
"""A map from transmissions, by (..., from, to, row), to values, by (..., channel, row)."""


class OwnRows(Options):
    """Some of the job's own energies and temperatures; by default all."""

    energies: Energies | None = None
    temperature: Temperatures | None = None


class Transmissions:
    """The mean transmissions of some samples."""

    def __init__(
        self,
        table: DeviceQuantity,
        ensemble: Ensemble,
        estimator: ScatteringEstimator,
        samples: Samples,
    ) -> None:
        self._table, self._ensemble, self._estimator = table, ensemble, estimator
        self._plan, self._samples = estimator.plan, estimator.complete(samples)
        self._bars = estimator.error_bars(ensemble, self._samples)
        self._parts = self._bars.average.record
        self._errors = estimator.systematic_errors(self._parts)
        self.names = [lead.name for lead in self._plan.leads]
        grid = self._plan.grid
        self._energies = np.tile(grid.energies, len(grid.temperatures))

    def _matrices(self, by_source: Floats) -> Floats:
        """Values by (..., source, lead, row) as those by (..., from, to, row)."""
        if len(self._plan.sources) > 1:
            return by_source
        one = by_source[..., [0], [1 - self._plan.sources[0]], None, :]
        return np.asarray(one * (1 - np.eye(2))[..., None])

    @property
    def _is_short(self) -> Flags:
        """Whether each transmission misses the tolerance, which is relative to its source's sum."""
        passed = np.abs(self._parts[Part.TRANSMISSION]).sum(axis=1, keepdims=True)
        is_own = np.equal.outer(self._plan.sources, range(len(self.names)))[..., None]
        allowed = 2 * self._plan.tolerance * np.maximum(passed, SMALLEST_TRANSMISSION)
        return np.asarray((self._errors > allowed) & ~is_own)

    def curves(
        self,
        function: Function,
        heading: Heading,
        query: OwnRows,
        labels: Mapping[Axis, NDArray[Any]],
        conditions: Mapping[Axis, Any] | None = None,
    ) -> list[Curve]:
        """A curve for each temperature. `labels` are those of the function's channels."""
        bars, grid = self._bars, self._plan.grid
        value, noise = self._mean_and_noise(function)
        truncation = self._moved_by(function, self._errors)
        # Where the series has converged, its bound would only blur what the error bar means.
        counted = self._errors * self._is_short if bars.source else self._errors
        has_errors = bars.source or self._plan.is_exact
        error = np.hypot(noise, self._moved_by(function, counted))
        error = np.maximum(error, truncation - _NOISE_HIDES * noise)
        steps = self._parts[Part.STEPS].max() / self._estimator.samples_in_a_trace
        warnings = self._estimator.unconverged_warnings(
            self._table.table, self._parts, self._is_short, self._energies
        )
        curves, size = [], len(grid.energies)
        for kelvin in self._chosen("temperature", grid.temperatures, query.temperature):
            energies = self._chosen("energies", grid.energies, query.energies)
            first = grid.temperatures.index(kelvin) * size
            rows = first + np.flatnonzero(np.isin(grid.energies, energies))
            count = len(value) * len(rows)
            curve = Curve(
                energy=np.tile(self._energies[rows], len(value)),
                broadening=np.zeros(count),
                moments=np.full(count, round(steps)),
                value=value[:, rows].ravel(),
                error=error[:, rows].ravel() if has_errors else None,
                truncation=truncation[:, rows].ravel(),
                warnings=(*warnings, *self._noise_warnings()),
                error_source=bars.source,
                error_note=bars.note,
                axes=(*labels, ENERGY),
                labels={axis.name: one.repeat(len(rows)) for axis, one in labels.items()},
                origins=repeated(Origin(heading, bars.source, bars.note), count),
                floor=SMALLEST_TRANSMISSION,
            )
            curves.append(curve.labelled({**(conditions or {}), TEMPERATURE: kelvin}))
        return curves

    def _chosen(self, key: str, own: tuple[float, ...], wanted: Any) -> list[float]:
        if wanted is None:
            return list(own)
        return [own_value(self._table.table, key, np.array(own), one) for one in listed(wanted)]

    def _mean_and_noise(self, function: Function) -> tuple[Floats, Floats]:
        """The mean of a function over the realisations, each of which is a device of its own."""
        bars, subtotals = self._bars, self._samples.subtotals
        if bars.source == "realisations":
            means = [
                sum(subtotals[label].total[Part.TRANSMISSION] for label in labels)
                / sum(subtotals[label].count for label in labels)
                for labels in bars.average.groups
            ]
            values, freedom = function(self._matrices(np.array(means))), len(means) - 1
            return values.mean(axis=0), student_factor(freedom) * values.std(axis=0) / freedom**0.5
        deviations = [one[Part.TRANSMISSION] for one in bars.deviations(1.0)] if bars.source else []
        mean = self._parts[Part.TRANSMISSION]
        return function(self._matrices(mean)), self._spread(function, deviations, _SMALL_STEP)

    def _moved_by(self, function: Function, errors: Floats) -> Floats:
        """How far independent `errors` of the transmissions move a function."""
        shifts = np.zeros((*errors.shape[:2], *errors.shape))
        for place in itertools.product(*map(range, errors.shape[:2])):
            shifts[*place, *place] = errors[place]
        every = list(shifts.reshape(-1, *errors.shape))
        return np.fmax(self._spread(function, every, 1), self._spread(function, every, -1))

    def _spread(self, function: Function, shifts: list[Floats], step: float) -> Floats:
        mean = self._parts[Part.TRANSMISSION]
        centre = function(self._matrices(mean))
        changes = (function(self._matrices(mean + step * shift)) - centre for shift in shifts)
        return np.asarray(np.sqrt(sum(((one / step) ** 2 for one in changes), 0 * centre)))

    def _noise_warnings(self) -> list[Notice]:
        run = self._ensemble.run
        if self._bars.source != "random vectors" or run.random_vectors:
            return []
        value, noise = self._mean_and_noise(lambda matrices: matrices.sum(axis=-2))
        usual = float(np.median(noise / np.maximum(value, SMALLEST_TRANSMISSION)))
        if usual < _NOISE_WORTH_A_WARNING * self._plan.tolerance:
            return []
        needed = len(self._samples) * (usual / self._plan.tolerance) ** 2
        pairs = self._plan.source_pairs / len(self._plan.sources)
        remedy = f"raise run.random_vectors to about {needed:.2g}"
        if 2 * pairs < needed:
            remedy = f'give run.trace = "exact", which costs as much as {2 * pairs:.0f} vectors'
        text = f"{self._table.table}: few channels pass, so the noise is {usual:.1%}; {remedy}"
        return [Notice("noisy-conductance", text, self._table.table)]
