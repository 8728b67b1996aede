"""A quantity's values, as a linear function of records."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.labels import (
    BROADENING,
    ENERGY,
    MOMENTS,
    POSITION,
    SITE,
    Axis,
    Heading,
    Origin,
    repeated,
)
from cpgf_mpi.estimates.query import Points

_NOTICED = 0.5
"""The share of an error bar from which a truncation error is worth a warning."""


class LabelledSites(NamedTuple):
    """The orbitals that a local quantity has values on."""

    names: list[str]
    positions: Floats


@dataclass
class Estimates:
    """Values with their statistical and truncation errors, each of shape (channels, points).

    Without error bars, `error` is zero.
    """

    value: Floats
    error: Floats
    truncation: Floats

    @classmethod
    def empty(cls, channels: int, size: int) -> "Estimates":
        return cls(*np.empty((3, channels, size)))

    def at(self, chosen: NDArray[np.bool_] | NDArray[np.int64]) -> "Estimates":
        return Estimates(self.value[:, chosen], self.error[:, chosen], self.truncation[:, chosen])

    def put(self, chosen: NDArray[np.bool_] | NDArray[np.int64], other: "Estimates") -> None:
        self.value[:, chosen] = other.value
        self.error[:, chosen] = other.error
        self.truncation[:, chosen] = other.truncation


@dataclass(frozen=True)
class Form:
    """What a set of values is, and how it is to be judged and labelled.

    A point may have several values, its *channels*: one for each of the `sites`, or for each entry
    of `labels`. Complex values have all the real parts first, and then the imaginary ones.
    """

    heading: Heading
    conditions: Mapping[Axis, Any] = field(default_factory=dict)
    """The labels that all the values share, such as a temperature."""
    energy_axis: Axis | None = ENERGY
    """The axis of the energies. None if the values have no energy, broadening or moments."""
    sites: LabelledSites | None = None
    labels: Mapping[Axis, NDArray[Any]] = field(default_factory=dict)
    """The labels of each channel, such as its momentum."""
    is_complex: bool = False
    floor: float = 0.0
    """The least size to which the tolerance is relative. It stands in for smaller values."""
    sensitivity: Sensitivity | None = field(default_factory=Sensitivity)
    """How the values depend on the size of the lattice. None if the size does not matter."""

    @property
    def places(self) -> int:
        """The number of values at each point."""
        if self.sites:
            return len(self.sites.names)
        return len(next(iter(self.labels.values()))) if self.labels else 1

    @property
    def channels(self) -> int:
        return self.places * (2 if self.is_complex else 1)

    def relative_truncation(self, found: Estimates) -> Floats:
        """The relative truncation error of the worst channel at each point.

        A value that is smaller than its error bar counts as being as large as the error bar.
        """
        size = np.maximum(np.abs(found.value), found.error)
        truncation = found.truncation
        if self.is_complex:
            size, truncation = np.hypot(*np.split(size, 2)), np.hypot(*np.split(truncation, 2))
        relative = truncation / np.maximum(size, max(self.floor, 1e-100))
        return np.asarray(np.nan_to_num(relative).max(axis=0))

    def noticeable_truncation(self, found: Estimates) -> Floats:
        """`relative_truncation`, but 0 where it is far below the error bar and changes no digit."""
        truncation = np.where(found.truncation < _NOTICED * found.error, 0, found.truncation)
        return self.relative_truncation(Estimates(found.value, found.error, truncation))

    def curve(
        self, points: Points, found: Estimates, bars: ErrorBars, warnings: list[Notice]
    ) -> Curve:
        """The curve of these estimates, with all points of one channel before those of the next."""
        repeats = self.places
        own_axes = (self.energy_axis, BROADENING, MOMENTS) if self.energy_axis else ()
        labels = {axis.name: np.repeat(one, len(points)) for axis, one in self.labels.items()}
        curve = Curve(
            energy=np.tile(points.energy, repeats),
            broadening=np.tile(points.broadening, repeats),
            moments=np.tile(points.moments, repeats),
            value=self._column(found.value),
            error=self._column(found.error) if bars.source else None,
            warnings=tuple(warnings),
            truncation=self._column(found.truncation),
            error_source=bars.source,
            error_note=bars.note,
            axes=(*self.labels, *own_axes),
            labels=labels,
            origins=repeated(Origin(self.heading, bars.source, bars.note), repeats * len(points)),
            floor=self.floor,
        )
        if self.sites:
            curve = dataclasses.replace(
                curve,
                site=np.repeat(self.sites.names, len(points)),
                position=np.repeat(self.sites.positions, len(points), axis=0),
                axes=(SITE, *POSITION, *curve.axes),
            )
        return curve.labelled(self.conditions)

    def _column(self, channels: Floats) -> NDArray[Any]:
        if self.is_complex:
            real, imaginary = np.split(channels, 2)
            return np.ravel(real + 1j * imaginary)
        return channels.ravel()


Values = Callable[[Floats, Floats, float, int], Floats]
"""A function of (records, energies, broadening, moments) that gives a quantity's values.

They have the shape (records, energies), or with channels (records, channels, energies).
"""


@dataclass(frozen=True)
class Formula:
    """The values of one `form`, from records of moments."""

    form: Form
    values: Values
    """The function from records to values. The records' errors pass through it too."""
    spans_band: bool = False
    """Whether a value draws on other energies than its own, so that its series falls slowly."""
    is_damped: bool = False
    """Whether a kernel damps the series, which then has no truncation error."""
    is_linear: bool = True
    """Whether `values` is linear in the records. If not, errors are propagated to first order."""
    divisor: "Formula | None" = None
    """The formula of the values' divisor. Where that may be 0, values get a warning or are NaN."""
    bias: Values | None = None
    """How far η has moved values whose limit at η = 0 is known. It joins the truncation error."""
    blur: Values | None = None
    """How far values may be off because η hides their temperature.

    It joins their truncation error, and if it is large, their error bar too.
    """
    around: "Callable[[Floats], Formula] | None" = None
    """The function that makes the formula from the mean record, if it depends on that."""
