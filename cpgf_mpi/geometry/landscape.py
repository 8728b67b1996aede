"""A number that varies over a sample: a formula of position, or a function or array from Python.

Every value is vouched for when the job is made, or where that would visit too many sites, by all
ranks before the run. So a formula cannot fail later, when each rank evaluates its own strip.
"""

import contextlib
import functools
import hashlib
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import DeviceError, InputError
from cpgf_mpi.base.schema import Refusal, spelt
from cpgf_mpi.geometry import places
from cpgf_mpi.geometry.base import Bond, Grid
from cpgf_mpi.geometry.places import Points
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.profiles.boxes import (
    Boxes,
    Difference,
    Measure,
    Reading,
    guessed_range,
    range_of,
    require_within,
)
from cpgf_mpi.profiles.formula import Formula
from cpgf_mpi.profiles.intervals import Interval

_NEARLY_WHOLE = 0.1
"""The bounds of a condition may lie so far beyond its values, 0 and 1."""
_MOST_WORK = 1.2e7
"""In sites. It takes a few seconds."""
_GRID_BOXES = 40

parsed = functools.lru_cache(maxsize=256)(Formula)


def is_swept(info: ValidationInfo) -> bool:
    """Whether a case of a sweep is being made, which keeps its records in those of its job."""
    return bool((info.context or {}).get("swept"))


def _read(given: Any, info: ValidationInfo) -> str | PythonValues:
    if isinstance(given, PythonValues):
        return given if is_swept(info) else given.afresh()
    if isinstance(given, Formula):
        given = given.text
    if isinstance(given, str | numbers.Real):
        return parsed(str(given)).text
    if callable(given) or isinstance(given, Mapping) or hasattr(given, "__array__"):
        return PythonValues.of(given)
    raise ValueError("must be a formula in x, y and z; from Python, a function or numpy array too")


def _plain(given: str | PythonValues) -> Any:
    return given if isinstance(given, str) else given.plain()


Varying = Annotated[str | PythonValues, PlainValidator(_read), PlainSerializer(_plain)]
"""A key of a job that takes a landscape."""


class SampleError(InputError, DeviceError):
    """Input that fails while a strip is built.

    Only that rank knows, so as with a card's failure, it gives its reason and ends the others.
    """


@contextlib.contextmanager
def refusing(key: str, given: object) -> Iterator[None]:
    """Report a `ValueError` as a fault of this key."""
    try:
        yield
    except ValueError as error:
        raise Refusal(key, given, str(error)) from None


def held_within(bounds: Interval, values: Floats) -> Floats:
    """Values that count are within them already. The others may be anything, even NaN."""
    margin = 1e-8 * max(-bounds.low, bounds.high)  # for the rounding of an interval's ends
    low, high = bounds.low - margin, bounds.high + margin
    if low <= values.min() and values.max() <= high:  # several times faster than the clipping
        return values
    with np.errstate(invalid="ignore"):
        return np.asarray(np.fmax(np.fmin(values, high), low))


class Guess(NamedTuple):
    """The range of a formula that only a visit to every site can vouch for."""

    key: str
    given: object
    bounds: Interval
    measure: Measure
    boxes: Boxes
    conditions: list[Reading]

    def check(self, part: int, parts: int) -> None:
        """On one of so many parts of the lattice."""
        try:
            require_within(
                self.bounds, self.measure, self.boxes.share(part, parts), self.conditions
            )
        except ValueError as error:
            raise InputError(f"{self.key} = {spelt(self.given)} {error}") from None


def guesses_on(model: Grid) -> list[Guess]:
    return list(model.findings.get("guesses", ()))


@dataclass(frozen=True)
class Landscape:
    """The value `given` for a job's `key`, on a model."""

    key: str
    given: str | PythonValues
    model: Grid
    points: Points = Points.SITES
    is_condition: bool = False
    """A condition holds for all orbitals of a site or for none, as it does for the first."""
    components: Sequence[int] | None = None
    """The orbitals on which it counts, if not all."""
    within: tuple["Landscape", ...] = ()
    """Conditions outside which it does not count."""

    @functools.cached_property
    def bounds(self) -> Interval:
        """Of its values wherever it counts. One that is not finite raises a `Refusal`."""
        if not (isinstance(self.given, PythonValues) and self.given.kind == "array"):
            self.model.require_geometry(self.key)
        with refusing(self.key, self.given):
            if isinstance(self.given, PythonValues):
                record: Any = self.given.record(self.model, self.points)
                return Interval(float(record["low"]), float(record["high"]))
            if self.points is Points.STEPS:
                return self.bounds_of(Difference(parsed(self.given)))
            return self.bounds_of(self.reading)

    def doubts_as_condition(self, key: str) -> list[str]:
        """As for "hypot(x, y) - 5", which holds everywhere but on its circle."""
        if all(min(abs(end), abs(end - 1)) < _NEARLY_WHOLE for end in self.bounds):
            return []
        low, high = self.bounds
        return [
            f"{key} = {spelt(self.given)} is a number from about {low:.2g} to {high:.2g}, and "
            'holds wherever that is not zero; write a comparison, such as "x < 50"'
        ]

    def bounds_of(self, measure: Measure) -> Interval:
        """Of any measure, where this landscape counts. Raises `ValueError` if it is not finite."""
        components = list(self.components or range(self.model.row_shape[0]))
        name = (measure, self.points, *components, *self.conditions)
        if name not in self.model.findings:
            self.model.findings[name] = self._find_bounds(measure, components)
        found: Interval = self.model.findings[name]
        return found if found.low <= found.high else Interval(0.0, 0.0)

    @property
    def reading(self) -> Reading:
        assert isinstance(self.given, str)
        at_site = self.is_condition and self.points is Points.SITES
        return Reading(parsed(self.given), at_site)

    @property
    def conditions(self) -> list[Reading]:
        """Those that are formulas. The others may not be at hand when a result is opened."""
        return [one.reading for one in self.within if isinstance(one.given, str)]

    def _find_bounds(self, measure: Measure, components: list[int]) -> Interval:
        if not self.model.is_stencil:
            return self._scanned_bounds(components)
        boxes_of = places.site_boxes if self.points is Points.SITES else places.bond_boxes
        boxes, conditions = boxes_of(self.model, components), self.conditions
        found = range_of(measure, boxes, conditions, _MOST_WORK)
        if found is None:
            found = guessed_range(measure, boxes, conditions)
            guess = Guess(self.key, self.given, found, measure, boxes, conditions)
            self.model.findings.setdefault("guesses", []).append(guess)
        return found

    def _scanned_bounds(self, components: list[int]) -> Interval:
        """Where there is no lattice to cut into boxes."""
        conditions = [one for one in self.within if isinstance(one.given, str)]
        extent = self.model.grid, self.model.side_of(-1)
        described = [self.given, components, extent, [one.given for one in conditions]]
        name = hashlib.blake2b(repr(described).encode(), digest_size=8).hexdigest()
        if name not in self.model.scanned_ranges:
            self.model.scanned_ranges[name] = self._scan(components, conditions)
        return Interval(*self.model.scanned_ranges[name])

    def _scan(self, components: list[int], conditions: list["Landscape"]) -> tuple[float, float]:
        if self.model.orbitals_in_all > _MOST_WORK:
            whole = self._over_the_sample()
            if np.isfinite(whole).all():
                return whole
        low, high = np.inf, -np.inf
        is_chosen = np.isin(range(self.model.row_shape[0]), components)[:, None]
        for rows in places.row_chunks(self.model):
            counts = self.model.exists(rows) & is_chosen
            for condition in conditions:
                counts &= condition.holds(rows)
            points = [part[counts] for part in places.points_in(self.model, rows, None)]
            values = self.reading.formula.finite(*points)
            low, high = values.min(initial=low), values.max(initial=high)
        return (float(low), float(high)) if low <= high else (0.0, 0.0)

    def _over_the_sample(self) -> tuple[float, float]:
        """Its range over a grid of boxes that covers the sample."""
        ends = zip(self.model.corners.min(axis=0), self.model.corners.max(axis=0), strict=True)
        cuts = [np.linspace(low, high, _GRID_BOXES + 1) for low, high in ends]
        lows, highs = np.ix_(*(one[:-1] for one in cuts)), np.ix_(*(one[1:] for one in cuts))
        low, high = self.reading.formula.over(*map(Interval, lows, highs))
        return float(low.min()), float(high.max())

    def values(self, rows: range, bond: Bond | None = None) -> Floats:
        """In row format; or on a bond from each cell of rows of its kind, as (rows, columns).

        Where it does not count, it is some number within its bounds.
        """
        found: Floats = self._shaped(held_within(self.bounds, self._raw(rows, bond)), rows, bond)
        return found

    def holds(self, rows: range, bond: Bond | None = None) -> Flags:
        """Where it is not zero, with the shape of `values`."""
        flags = self._shaped(self._raw(rows, bond) != 0, rows, bond)
        firsts = places.first_of_site(self.model)
        if bond is None and len(set(firsts)) < len(firsts):
            flags = flags[:, firsts]
        return np.asarray(flags)

    def _raw(self, rows: range, bond: Bond | None) -> Floats:
        if isinstance(self.given, str):
            points = places.points_in(self.model, rows, bond)
            return self.points.read(parsed(self.given), points, bond)
        try:
            return self.given.values(self.model, self.points, rows, bond)
        except ValueError as error:
            raise SampleError(f"{self.key} = {spelt(self.given)} {error}") from None

    def _shaped(self, values: Any, rows: range, bond: Bond | None) -> Any:
        components, columns = self.model.row_shape
        if bond is None:
            return np.broadcast_to(values, (len(rows), components, columns))
        return np.broadcast_to(values, (len(rows), 1, columns))[:, 0]
