"""A landscape that is given from Python, as a vectorised function f(x, y, z) or as an array.

Neither can be stored. So it is evaluated once on the whole lattice, and a job records a digest of
the values and what else it needs to know of them. That opens a result, and tells whether a resumed
run still has the same values. A job that is copied or sent to another rank travels as this record
too, and finds the function again by its digest.
"""

import functools
import hashlib
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import NotStoredError
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.profiles.formula import require_finite

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

Source = Callable[..., Any] | NDArray[Any]
Record = dict[str, float | int | str | list[int]]
"""What is known of the values on one lattice: their `digest`, `low` and `high`, and maybe more."""

_RECORDS = TypeAdapter(dict[str, dict[str, int | float | str | list[int]]])
_SAME_TO = 1e-9
_LARGEST = 1e30
"""The largest value allowed. The digest is taken in single precision, which holds little more."""
_ONE_CALL_AT_A_TIME = threading.RLock()
"""A lock round calls of a user's function.

Threads build a sample side by side, and the function may keep state between its lines.
"""


class _Scanned:
    """A source on one lattice, with a checksum of each row to tell if it changes later."""

    def __init__(self, source: Source, geometry: "Geometry", points: Points) -> None:
        self.source = source
        self._geometry = geometry
        self._points = points
        self._checksums: dict[Hashable, Floats] = defaultdict(lambda: np.zeros(geometry.rows))
        digest = hashlib.blake2b(digest_size=16)
        self.low, self.high = np.inf, -np.inf
        for where in self._everywhere():
            values, real = self._evaluate(where)
            self.low = min(self.low, real.min(initial=np.inf))
            self.high = max(self.high, real.max(initial=-np.inf))
            # In single precision, since the last bit of a sine may differ between machines.
            digest.update((real.astype(np.float32) + 0).tobytes())
            self._checksums[_group_of(where)][where.rows] = _checksums(values, where)
        self.digest = digest.hexdigest()
        if self.low > self.high:
            self.low = self.high = 1.0

    def _everywhere(self) -> Iterator[Sites | Bonds]:
        geometry = self._geometry
        if self._points is Points.SITES:
            return (Sites(geometry, rows) for rows in geometry.row_chunks())
        pieces = geometry.pieces(range(geometry.rows))
        return (bonds.forward for rows in pieces for bonds in geometry.bonds(rows))

    def values(self, where: Sites | Bonds) -> Floats:
        values, _ = self._evaluate(where)
        allowed = _SAME_TO * max(-self.low, self.high) * np.sqrt(values.size / len(where.rows))
        before = self._checksums[_group_of(where)][where.rows]
        if (np.abs(_checksums(values, where) - before) > allowed).any():
            raise ValueError(
                "gives other values than when the job was made; the function must not be random, "
                "nor read a variable that has changed since"
            )
        return values

    def _evaluate(self, where: Sites | Bonds) -> tuple[Floats, Floats]:
        """All values, and those of the real points alone."""
        is_real = where.is_real
        if isinstance(self.source, np.ndarray):
            real = self._geometry.from_array(self.source, where.rows)[is_real].astype(float)
        else:
            real = self._points.read(functools.partial(_called, self.source), where, is_real)
        if not np.isfinite(real).all():
            points = [np.broadcast_to(part, is_real.shape)[is_real] for part in where.points]
            require_finite(real, points)
        if (largest := np.abs(real).max(initial=0)) > _LARGEST:
            raise ValueError(f"reaches {largest:.3g}; keep it within ±{_LARGEST:g}")
        values = np.zeros(is_real.shape)
        values[is_real] = real
        return values, real


def _called(function: Callable[..., Any], *points: Floats) -> Floats:
    shape = points[0].shape
    if not points[0].size:
        return np.zeros(shape)
    try:
        with _ONE_CALL_AT_A_TIME, np.errstate(all="ignore"):
            # A copy, since the function may return an array that its next call overwrites.
            values = np.array(function(*(part.copy() for part in points)))
    except Exception as error:  # a user's function can raise anything
        raise ValueError(
            f"raised {type(error).__name__}: {str(error)[:200]}; it must take three arrays x, y "
            "and z, in nm, and work on them as numpy does"
        ) from None
    if values.dtype.kind not in "biuf" or values.shape not in (shape, ()):
        raise ValueError(
            f"returned {values.dtype} of shape {values.shape} for x of shape {shape}; it must "
            "return one real number for each point"
        )
    return np.broadcast_to(values, shape).astype(float)


def _group_of(where: Sites | Bonds) -> Hashable:
    return where.group if isinstance(where, Bonds) else None


def _checksums(values: Floats, where: Sites | Bonds) -> Floats:
    """A weighted sum of the values of each row."""
    if values.ndim == 1:  # listed bonds, of which each row has its own number
        assert isinstance(where, Bonds)
        weights = 1 + generator.uniform_at(np.uint64(0), where.ends.start_slot)
        place = where.ends.start_row - where.rows.start
        return np.asarray(np.bincount(place, values * weights, len(where.rows)), float)
    weights = 1 + generator.uniform(np.uint64(0), 0, values[0].size)
    return np.asarray((values.reshape(len(values), -1) * weights).sum(axis=1))


def _name_of(geometry: "Geometry", points: Points) -> str:
    """A short name that tells these points from those of another sample."""
    described: list[Any] = [geometry.grid, geometry.orbitals_in_all, *geometry.fingerprint(points)]
    numbers = np.concatenate(described, axis=None, dtype=float).round(7) + 0.0
    digest = hashlib.blake2b(numbers.tobytes(), digest_size=4).hexdigest()
    return f"{points.value}_{digest}"


_ALIVE: weakref.WeakValueDictionary[tuple[str, str], _Scanned] = weakref.WeakValueDictionary()
"""The scanned sources still in use, by the name of the points and the digest of the values."""


class PythonValues:
    """A function or an array, or only the record of one. Faults raise `ValueError`."""

    def __init__(self, kind: str, source: Source | None, records: dict[str, Record]) -> None:
        self.kind = kind
        self._source = source
        self._records = records
        self._scanned = {
            name: _ALIVE.get((name, str(record["digest"]))) for name, record in records.items()
        }

    @classmethod
    def of(cls, given: Any) -> "PythonValues":
        """The values given as a function, as an array, or in the form that `plain` returns."""
        if callable(given):
            return cls("function", given, {})
        if isinstance(given, Mapping):
            return cls._from_plain(given)
        if np.ma.is_masked(given):
            raise ValueError("has masked values; give them one, as with array.filled(0)")
        array = np.array(given)  # a copy, which later changes do not reach
        if array.dtype.kind not in "biuf":
            raise ValueError("must hold real numbers")
        return cls("array", array, {})

    @classmethod
    def _from_plain(cls, plain: Mapping[str, Any]) -> "PythonValues":
        try:
            records = _RECORDS.validate_python(plain.get("values"))
            is_whole = all({"digest", "low", "high"} <= set(one) for one in records.values())
        except ValidationError:
            is_whole = False
        if not is_whole or plain.get("python") not in ("function", "array"):
            raise ValueError('must be a formula in quotes, such as "x < 50"')
        return cls(plain["python"], None, dict(records))

    def plain(self) -> dict[str, Any]:
        return {"python": self.kind, "values": {k: dict(v) for k, v in self._records.items()}}

    def afresh(self) -> "PythonValues":
        """A copy for a new job, which keeps its own records, of the values as they are now."""
        return self if self._source is None else PythonValues(self.kind, self._source, {})

    def record(self, geometry: "Geometry", points: Points) -> Record:
        """The record of the values on a lattice. What the caller adds to it is stored too."""
        name = _name_of(geometry, points)
        if name in self._records:
            return self._records[name]
        if self._source is None:
            raise ValueError(f"is recorded for another lattice; give the {self.kind} again")
        if points is not Points.SITES and self.kind == "array":
            raise ValueError("has values for sites, not bonds; give a formula or a function")
        scanned = self._scanned[name] = _Scanned(self._source, geometry, points)
        _ALIVE[name, scanned.digest] = scanned
        low, high = (float(f"{end:.9g}") for end in (scanned.low, scanned.high))
        self._records[name] = {"digest": scanned.digest, "low": low, "high": high}
        return self._records[name]

    def values(self, geometry: "Geometry", points: Points, where: Sites | Bonds) -> Floats:
        """The values at some of the sites or bonds that they were recorded for."""
        self.record(geometry, points)
        return self._at_hand(self._scanned[_name_of(geometry, points)]).values(where)

    def function(self, *points: Floats) -> Floats:
        """The values of a function at any x, y and z."""
        source = self._at_hand(next(filter(None, self._scanned.values()), None)).source
        assert callable(source)
        return _called(source, *points)

    def _at_hand(self, scanned: _Scanned | None) -> _Scanned:
        if scanned is None:
            raise NotStoredError(
                f"is not stored, only a digest of it; run from Python, with the same {self.kind} "
                "in the job on every rank"
            )
        return scanned

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PythonValues):
            return False
        if self._records or other._records:
            return self._records == other._records
        return self._source is other._source

    def __hash__(self) -> int:
        return hash(self.kind)

    def __repr__(self) -> str:
        return f"<{self.kind}>"

    def __deepcopy__(self, memo: Any) -> "PythonValues":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonValues.of, (self.plain(),)
