"""Values with their errors, over labelled axes."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import cpgf_mpi
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value, listed, suggest, without_numpy
from cpgf_mpi.estimates import frames, summaries
from cpgf_mpi.estimates.labels import (
    BROADENING,
    ENERGY,
    MOMENTS,
    Axis,
    ErrorSource,
    Heading,
    Origin,
    hashable,
    numbered,
    repeated,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN_AXES = ("energy", "broadening", "moments", "site")
_UNNAMED = Heading("value", "", r"\mathrm{value}")


@dataclass(frozen=True, repr=False)
class Curve:
    """A quantity's values, with their errors and labels, as arrays of equal length.

    Every value has an `energy` and a `broadening` in eV, and a number of `moments`. It may have
    further labels, such as `curve.component`, `curve.temperature` or `curve["disorder.width"]`.
    `axes` lists them all, with their units.

    Example:
        hall = result.conductivity().where(component="xy", temperature=0)
        print(hall.energy, hall.value, hall.error)
    """

    energy: Floats
    broadening: Floats
    moments: NDArray[np.int64]
    value: NDArray[Any]
    """The values, NaN where undefined. If they are complex, `error` has an error for each part."""
    error: NDArray[Any] | None
    """The error bar of each mean, which holds the true value two times in three.

    It is None if there are no error bars, and `error_note` then says why.
    """
    warnings: tuple[Notice, ...] = ()
    site: NDArray[np.str_] | None = None
    """For a local quantity, each value's orbital: its coordinates and any name, as "3 4 A"."""
    position: Floats | None = None
    """For a local quantity, each value's position in nm, with shape (values, 3)."""
    truncation: NDArray[Any] | None = None
    """How far cutting the series may have moved each value. None with a kernel.

    For a Hall conductivity, a Chern marker or a density it includes the shift that η causes.
    """
    error_source: ErrorSource | None = None
    """What the error bars were taken over; None if there are none, or if the cases differ."""
    error_note: str = ""
    """The error bars' source in words, as "error bars from 6 realisations", or why none exist."""
    axes: tuple[Axis, ...] = (ENERGY, BROADENING, MOMENTS)
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """The labels along each axis that has no attribute of its own, by the axis's name."""
    origins: NDArray[np.object_] | None = None
    """The `Origin` of each value."""
    floor: float = 0.0
    """The least size against which a relative error is taken, for values that pass through 0."""

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """The labels along the axis of this name."""
        if name in self.labels:
            return self.labels[name]
        if name in _OWN_AXES and getattr(self, name) is not None:
            return np.asarray(getattr(self, name))
        if name in ("x", "y", "z") and self.position is not None:
            return self.position[:, "xyz".index(name)]
        remedy = suggest(str(name), (axis.name for axis in self.axes))
        raise InputError(f"this curve has no axis {format_value(name)}; {remedy}")

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name in vars(self).get("labels", ()):
            return self.labels[name]
        raise AttributeError(f"this curve has no {name!r}")

    @property
    def heading(self) -> Heading:
        """The heading of the first value."""
        if self.origins is None or not len(self):
            return _UNNAMED
        origin: Origin = self.origins[0]
        return origin.heading

    @property
    def unit(self) -> str:
        """The unit of the values. If they have several units, these are joined by "or"."""
        return " or ".join(dict.fromkeys(piece.heading.unit for piece in self.split()))

    @property
    def site_numbers(self) -> NDArray[np.int64]:
        """The coordinates in `site` as numbers, with a row for each value."""
        names = self["site"].tolist()
        count = min(len(name.split()) for name in names)
        while not all(word.isdigit() for name in names for word in name.split()[:count]):
            count -= 1
        return np.array([name.split()[:count] for name in names], np.int64)

    # ---- Choosing and joining

    def where(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> "Curve":
        """The values that have the given labels, in the units of `axes`.

        Example:
            curve.where(energy=0, broadening=0.01)
            curve.where({"disorder.width": 2.0}, component="xy")
        """
        keep = np.ones(len(self), bool)
        for name, wanted in {**(labels or {}), **more}.items():
            if wanted is not None:
                keep &= self._matches(name, without_numpy(wanted))
        return self.at(keep)

    def _matches(self, name: str, wanted: Any) -> NDArray[np.bool_]:
        if name == "site" and self.site is None:
            return np.zeros(len(self), bool)
        if name == "site" and isinstance(wanted, list | tuple | int):
            wanted = " ".join(map(str, listed(wanted)))
            return np.asarray((self.site == wanted) | np.char.startswith(self[name], wanted + " "))
        column = self[name]
        if column.dtype.kind not in "if":
            return np.array([hashable(label) == hashable(wanted) for label in column], bool)
        if isinstance(wanted, str):
            raise InputError(
                f"{name} = {format_value(wanted)} must be a plain number, in its axis's unit"
            )
        return np.asarray(np.isclose(column, wanted, rtol=1e-9, atol=1e-12))

    def at(self, chosen: NDArray[np.bool_] | NDArray[np.int64]) -> "Curve":
        """The values that a mask or a list of indices chooses."""
        changes: dict[str, Any] = {
            name: column[chosen]
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        labels = {name: column[chosen] for name, column in self.labels.items()}
        return dataclasses.replace(self, labels=labels, **changes)

    def labelled(self, labels: Mapping[Axis, Any]) -> "Curve":
        """The same values with further axes, on each of which they all have one label."""
        columns = {axis.name: repeated(label, len(self)) for axis, label in labels.items()}
        return dataclasses.replace(
            self, axes=(*labels, *self.axes), labels={**columns, **self.labels}
        )

    def warned(self, *warnings: Notice) -> "Curve":
        """The same values with further warnings."""
        return dataclasses.replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))

    def scaled(self, factors: Floats) -> "Curve":
        """Each value times its factor, with its errors."""
        error = None if self.error is None else np.abs(factors) * self.error
        cut = None if self.truncation is None else np.abs(factors) * self.truncation
        return dataclasses.replace(self, value=factors * self.value, error=error, truncation=cut)

    def widened(self, more: Floats) -> "Curve":
        """The curve with an independent error added in quadrature to its error bars, if any."""
        if self.error is None:
            return self
        return dataclasses.replace(self, error=np.hypot(self.error, more))

    def renamed(self, heading: Heading) -> "Curve":
        """The values of one table, under another heading."""
        origin = Origin(heading, self.error_source, self.error_note)
        return dataclasses.replace(self, origins=repeated(origin, len(self)))

    @staticmethod
    def joined(curves: Sequence["Curve"]) -> "Curve":
        """Concatenate curves. A value without an error bar gets NaN, and a warning says so."""
        if len(curves) == 1:
            return curves[0]
        columns: dict[str, Any] = {}
        for name in ("value", "error", "truncation", "position", "origins", *_OWN_AXES):
            columns[name] = _joined_column(curves, [getattr(curve, name) for curve in curves])
        labels = {}
        for name in dict.fromkeys(name for curve in curves for name in curve.labels):
            found = [curve.labels.get(name, repeated(None, len(curve))) for curve in curves]
            labels[name] = np.concatenate(found)
        warnings = [warning for curve in curves for warning in curve.warnings]
        if len({curve.error is None for curve in curves}) > 1:
            warnings.append(
                Notice(
                    "missing-error-bar",
                    "some of these values have no error bar, so their error is NaN",
                )
            )
        sources = {curve.error_source for curve in curves}
        axes = {axis.name: axis for curve in curves for axis in curve.axes}
        return Curve(
            warnings=tuple(dict.fromkeys(warnings)),
            error_source=sources.pop() if len(sources) == 1 else None,
            error_note="; ".join(dict.fromkeys(curve.error_note for curve in curves)),
            axes=tuple(axes.values()),
            labels=labels,
            floor=min(curve.floor for curve in curves),
            **columns,
        )

    def split(self) -> list["Curve"]:
        """The reverse of `joined`: a curve for each case and each set of conditions."""
        if self.origins is None or not len(self):
            return [self]
        origins, numbers = numbered(self.origins)
        pieces = []
        for number, origin in enumerate(origins):
            piece = self.at(numbers == number)
            has_errors = piece.error is not None and not np.isnan(piece.error).all()
            piece = dataclasses.replace(
                piece,
                error=piece.error if has_errors else None,
                error_source=origin.error_source,
                error_note=origin.error_note,
            )
            pieces.append(piece)
        return pieces

    # ---- Other forms

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each value. `frame.attrs["units"]` has the columns' units.

        Example:
            result.dos().to_pandas().pivot(index="energy", columns="broadening", values="value")
        """
        return frames.to_pandas(self)

    def to_xarray(self) -> Any:
        """A `Dataset` of `value`, `error` and `truncation`, with a dimension for each axis.

        Units are in each variable's `attrs["units"]`. Where the values do not fill a grid, the
        rest is NaN and the variable `computed` is false.

        Example:
            result.conductivity().to_xarray()["value"].sel(component="xy").plot()
        """
        return frames.to_xarray(self)

    def to_image(self) -> frames.Image:
        """A map as `x`, `y` and `values[y, x]`, as `pcolormesh` takes them. Empty places are NaN.

        Example:
            plt.pcolormesh(*result.ldos_map().where(energy=0).to_image())
        """
        return frames.to_image(self)

    def plot(self, **options: Any) -> "Figure":
        """Draw the curve, with the options of `cpgf_mpi.plot`, such as `ax`."""
        return cpgf_mpi.plot(self, **options)

    def __repr__(self) -> str:
        return summaries.in_one_line(self)

    def _repr_html_(self) -> str:
        return summaries.in_html(self)


def _joined_column(curves: Sequence[Curve], columns: list[Any]) -> NDArray[Any] | None:
    """One column of the joined curves, with NaN for curves that lack it. None if all do."""
    given = next((column for column in columns if column is not None), None)
    if given is None:
        return None
    filled = [
        np.full((len(curve), *given.shape[1:]), np.nan) if column is None else column
        for curve, column in zip(curves, columns, strict=True)
    ]
    return np.concatenate(filled)
