"""A number that varies over a sample: a formula of position, or a function or array from Python.

Every value is vouched for when the job is made, or where that would visit too many sites, by all
ranks before the run. So a formula cannot fail later, when each rank evaluates its own strip.
"""

import contextlib
import functools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import DeviceError, InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.profiles.boxes import Boxes, Difference, Measure, Reading, require_within, rounded
from cpgf_mpi.profiles.formula import Formula
from cpgf_mpi.profiles.intervals import Interval

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

_NEARLY_WHOLE = 0.1
"""How far the bounds of a condition may lie beyond its values, 0 and 1."""
MOST_POINTS_READ = 1.2e7
"""The most sites at which a formula is read outside a run. Reading them takes a few seconds."""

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


def _formula_only(given: Any) -> Any:
    if not isinstance(given, str):
        raise ValueError('must be a formula in quotes, such as "x < 50", which a result can keep')
    return parsed(given).text


FormulaText = Annotated[str, BeforeValidator(_formula_only)]
"""A key of a job that takes a formula of position, and no function or array."""


class SampleError(InputError, DeviceError):
    """Input that fails while a strip is built.

    Only that rank knows, so as after a GPU's failure, it gives its reason and ends the others.
    """


@contextlib.contextmanager
def refusing(key: str, given: object) -> Iterator[None]:
    """Report a `ValueError` as a fault of this key."""
    try:
        yield
    except ValueError as error:
        raise Refusal(key, given, str(error)) from None


def held_within(bounds: Interval, values: Floats) -> Floats:
    """The values, clipped to the bounds.

    Values that count are within the bounds already. The others may be anything, even NaN.
    """
    margin = 1e-8 * max(-bounds.low, bounds.high)  # for the rounding of an interval's ends
    low, high = bounds.low - margin, bounds.high + margin
    if not values.size or (low <= values.min() and values.max() <= high):  # faster than clipping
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
        """Check the guess on one of `parts` parts of the lattice."""
        try:
            require_within(
                self.bounds, self.measure, self.boxes.share(part, parts), self.conditions
            )
        except ValueError as error:
            raise InputError(f"{self.key} = {format_value(self.given)} {error}") from None


def guesses_on(geometry: "Geometry") -> list[Guess]:
    return list(geometry.findings.get("guesses", ()))


@dataclass(frozen=True)
class Landscape:
    """The value `given` for a job's `key`, on a model."""

    key: str
    given: str | PythonValues
    geometry: "Geometry"
    points: Points = Points.SITES
    is_condition: bool = False
    """Whether the landscape is a condition.

    A condition holds for all orbitals of a site or for none, as it does for the first.
    """
    components: Sequence[int] | None = None
    """The orbitals on which the landscape counts, if not all."""
    within: tuple["Landscape", ...] = ()
    """The conditions outside which the landscape does not count."""

    @functools.cached_property
    def bounds(self) -> Interval:
        """Bounds on the values wherever they count.

        A value that is not finite raises a `Refusal`.
        """
        if not self.is_array:
            self.geometry.require_positions(self.key)
        with refusing(self.key, self.given):
            if isinstance(self.given, PythonValues):
                record: Any = self.given.record(self.geometry, self.points)
                return Interval(float(record["low"]), float(record["high"]))
            if self.points is Points.STEPS:
                return self.bounds_of(Difference(parsed(self.given)))
            return self.bounds_of(self.reading)

    def condition_warnings(self, key: str) -> list[Notice]:
        """A warning if a condition is not just 0 or 1.

        An example is "hypot(x, y) - 5", which holds everywhere but on its circle.
        """
        if all(min(abs(end), abs(end - 1)) < _NEARLY_WHOLE for end in self.bounds):
            return []
        low, high = self.bounds
        return [
            Notice(
                "not-a-condition",
                f"{key} = {format_value(self.given)} is a number from about {low:.2g} to "
                f'{high:.2g}, and holds wherever that is not zero; write a comparison, such as "x '
                '< 50"',
                subject=key,
            )
        ]

    def bounds_of(self, measure: Measure) -> Interval:
        """Bounds on any measure, where this landscape counts.

        Raises `ValueError` if the measure is not finite.
        """
        name = (measure, self.points, *self.counted_components, *self.conditions)
        if name not in self.geometry.findings:
            self.geometry.findings[name] = self.geometry.range_of(self, measure)
        found: Interval = self.geometry.findings[name]
        return found if found.low <= found.high else Interval(0.0, 0.0)

    @property
    def reading(self) -> Reading:
        assert isinstance(self.given, str)
        at_site = self.is_condition and self.points is Points.SITES
        return Reading(parsed(self.given), at_site)

    @property
    def name(self) -> str:
        """The formula, or the digest of the values that were given from Python."""
        if isinstance(self.given, str):
            return self.given
        return str(self.given.record(self.geometry, self.points)["digest"])

    @property
    def is_array(self) -> bool:
        return isinstance(self.given, PythonValues) and self.given.kind == "array"

    @property
    def counted_components(self) -> list[int]:
        return list(self.components or range(self.geometry.row_shape[0]))

    @property
    def formulas_within(self) -> list["Landscape"]:
        """The conditions that are formulas. A function is not at hand when a result is opened."""
        return [one for one in self.within if isinstance(one.given, str)]

    @property
    def conditions(self) -> list[Reading]:
        return [one.reading for one in self.formulas_within]

    def values(self, where: Sites | Bonds) -> Floats:
        """The values at some sites or bonds, with the shape of `where`.

        Values that do not count are within the bounds too.
        """
        return np.broadcast_to(held_within(self.bounds, self._raw(where)), where.shape)

    def holds(self, where: Sites | Bonds) -> Flags:
        """Whether the landscape is not zero at each site or bond, with the shape of `where`."""
        flags = np.broadcast_to(self._raw(where) != 0, where.shape)
        return where.by_site(flags) if isinstance(where, Sites) else flags

    def at(self, *points: Floats) -> Floats:
        """The values at any x, y and z of one shape. They need not be within the bounds."""
        with self._blaming_the_key():
            function = parsed(self.given) if isinstance(self.given, str) else self.given.function
            return np.broadcast_to(function(*rounded(points)), points[0].shape)

    def _raw(self, where: Sites | Bonds) -> Floats:
        if isinstance(self.given, str):
            return self.points.read(parsed(self.given), where)
        with self._blaming_the_key():
            return self.given.values(self.geometry, self.points, where)

    @contextlib.contextmanager
    def _blaming_the_key(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise SampleError(f"{self.key} = {format_value(self.given)} {error}") from None
