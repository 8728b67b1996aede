"""The places of a map: single orbitals, or square pixels as seen along z."""

import contextlib
import functools
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import InputError, NotStoredError
from cpgf_mpi.base.schema import Length, Refusal
from cpgf_mpi.base.wording import option
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.system import System

MAX_BINS = 250_000

Box = tuple[float, float, float, float]
"""A rectangle (x_min, x_max, y_min, y_max) in nm, both ends included."""

_VECTORS_AN_ORBITAL = 100
_SLACK = 1e-7
"""The tolerance of a bin's edge in nm, which keeps rounding from splitting a line of atoms."""


def _in_order(box: Box) -> Box:
    if box[0] > box[1] or box[2] > box[3]:
        raise ValueError("must be [x_min, x_max, y_min, y_max], in nm")
    return box


Region = Annotated[tuple[Length, Length, Length, Length], AfterValidator(_in_order)]
PixelSize = Annotated[Length, Field(gt=0)]


def box_of(geometry: Geometry, table: str, region: Box | None) -> Box:
    """The part of the sample's bounding box that lies in the region."""
    geometry.require_positions(f"[{table}]")
    lowest, highest = geometry.corners.min(axis=0)[:2], geometry.corners.max(axis=0)[:2]
    if region:
        lowest, highest = np.maximum(lowest, region[0::2]), np.minimum(highest, region[1::2])
    (x_min, y_min), (x_max, y_max) = lowest.tolist(), highest.tolist()
    box = x_min, x_max, y_min, y_max
    chunks = _rows_reaching(geometry, box)
    if region and not any(_own_within(geometry, rows, box).any() for rows in chunks):
        why = f"holds no site; the sample covers {geometry.extent_in_words}"
        raise Refusal(f"{table}.region", region, why)
    return box


@dataclass(frozen=True)
class Orbitals:
    """Bins that each hold a single orbital."""

    numbers: tuple[int, ...]
    """The orbitals' slots, counted through the whole lattice in row format; rising in a map."""

    @classmethod
    def within(cls, system: System, box: Box, most: int) -> "Orbitals | None":
        """The orbitals in a box, or None if there are more than `most`."""
        geometry, numbers = system.geometry, []
        if geometry.orbitals_inside > most and box == box_of(geometry, "", None):
            return None
        for rows in _rows_reaching(geometry, box):
            row, component, column = np.nonzero(_own_within(geometry, rows, box))
            shape = geometry.rows, *system.row_shape
            numbers += np.ravel_multi_index((row + rows.start, component, column), shape).tolist()
            if len(numbers) > most:
                return None
        return cls(tuple(numbers))

    @classmethod
    def at(cls, system: System, slots: Sequence[Slot]) -> "Orbitals":
        shape = system.geometry.rows, *system.row_shape
        return cls(tuple(np.ravel_multi_index(tuple(np.transpose(slots)), shape).tolist()))

    @property
    def count(self) -> int:
        return len(self.numbers)

    def is_surveyed(self, system: System) -> bool:
        return self._name(system) in system.geometry.surveyed

    def _name(self, system: System) -> str:
        described = np.r_[system.row_shape, self._array].astype("<i8").tobytes()
        return f"orbitals {hashlib.blake2b(described, digest_size=8).hexdigest()}"

    def sites(self, system: System) -> tuple[list[str], Floats]:
        """The name and the position of each orbital."""
        geometry = system.geometry
        if not self.is_surveyed(system):
            slots = self.slots(system)
            positions_in = functools.lru_cache(1)(
                lambda row: geometry.positions(range(row, row + 1))
            )
            with _needing_the_sample():
                names = geometry.names_of(slots)
            positions = [
                positions_in(row)[0, component, column] for row, component, column in slots
            ]
            geometry.surveyed[self._name(system)] = names, np.array(positions).tolist()
        names, positions = geometry.surveyed[self._name(system)]
        return list(names), np.array(positions)

    @functools.cached_property
    def _array(self) -> Indices:
        return np.array(self.numbers, np.int64)

    def slots(self, system: System) -> list[Slot]:
        row, component, column = np.unravel_index(
            self._array, (system.geometry.rows, *system.row_shape)
        )
        return list(zip(row.tolist(), component.tolist(), column.tolist(), strict=True))

    def sizes(self, system: System) -> Indices:
        return np.ones(self.count, np.int64)

    def usual_size(self, geometry: Geometry) -> float:
        return 1.0

    def _span(self, system: System, rows: range) -> slice:
        ends = np.multiply([rows.start, rows.stop], math.prod(system.row_shape))
        return slice(*np.searchsorted(self._array, ends))

    def reaches(self, system: System, rows: range) -> bool:
        return bool(len(self._array[self._span(system, rows)]))

    def add(self, system: System, rows: range, values: Floats, totals: Floats) -> None:
        span = self._span(system, rows)
        totals[span] += values.ravel()[self._array[span] - rows.start * values[0].size]


@dataclass(frozen=True)
class Pixels:
    """Squares of one `size` that cover a box from its lowest corner on. Bins run along y first."""

    box: Box
    size: float

    @classmethod
    def over(cls, box: Box, size: float, key: str) -> "Pixels":
        pixels = cls(box, size)
        if pixels.count > MAX_BINS:
            why = f"makes {pixels.count:.3g} pixels, above the limit of {MAX_BINS}"
            raise Refusal(key, size, f"{why}; raise it, or take a smaller region")
        return pixels

    @classmethod
    def about(cls, geometry: Geometry, box: Box, across: int, cells: float) -> "Pixels":
        """Pixels that number about `across` on the longer side, but are at least `cells` wide."""
        spacing = (geometry.volume / geometry.orbitals_in_all) ** (1 / len(geometry.grid))
        longer = max(box[1] - box[0], box[3] - box[2])
        size = max(longer / across, cells * max(geometry.cell_length, spacing))
        return cls(box, float(f"{size:.2g}"))

    @classmethod
    def one(cls, box: Box) -> "Pixels":
        """A single pixel that covers the whole box."""
        return cls(box, 1 + max(box[1] - box[0], box[3] - box[2]))

    @property
    def shape(self) -> tuple[int, int]:
        x_min, x_max, y_min, y_max = self.box
        return self._steps(x_max - x_min) + 1, self._steps(y_max - y_min) + 1

    def _steps(self, length: float) -> int:
        return int(min((length + 2 * _SLACK) / self.size, 1e15))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def centres(self) -> tuple[Floats, Floats]:
        """The x and the y of each bin."""
        x, y = (np.indices(self.shape).reshape(2, -1) + 0.5) * self.size
        return (x + self.box[0]).round(9), (y + self.box[2]).round(9)

    def usual_size(self, geometry: Geometry) -> float:
        """About how many orbitals a full pixel holds."""
        sides = np.ptp(geometry.corners, axis=0)[:2]
        own = np.minimum(self.size, np.subtract(self.box[1::2], self.box[0::2]))
        return float(geometry.orbitals_in_all * np.prod(own[sides > 0] / sides[sides > 0]))

    @property
    def _name(self) -> str:
        return f"pixels of {self.size!r} over {list(self.box)}"

    def is_surveyed(self, system: System) -> bool:
        return self._name in system.geometry.surveyed

    def sizes(self, system: System) -> Indices:
        """The number of the model's own orbitals in each bin, before vacancies are cut."""
        geometry = system.geometry
        if not self.is_surveyed(system):
            with _needing_the_sample():
                self.keep_sizes(geometry, self.count_in(geometry, range(geometry.rows)))
        return np.array(geometry.surveyed[self._name], np.int64)

    def count_in(self, geometry: Geometry, rows: range) -> Floats:
        """The share of `sizes` that some rows have."""
        totals = np.zeros(self.count)
        for chunk in geometry.row_chunks(rows):
            coordinates = geometry.coordinates(chunk)
            # A structure whose arrays are gone has NaN there, and must fail in `exists`.
            if np.isnan(coordinates[1]).any() or _reaches(coordinates, self.box):
                self._add(coordinates, geometry.exists(chunk), totals)
        return totals

    def keep_sizes(self, geometry: Geometry, counts: Floats) -> None:
        geometry.surveyed[self._name] = counts.astype(np.int64).tolist()

    def reaches(self, system: System, rows: range) -> bool:
        return _reaches(system.sites(rows).coordinates, self.box)

    def add(self, system: System, rows: range, values: Floats, totals: Floats) -> None:
        self._add(system.sites(rows).coordinates, values, totals)

    def _add(self, coordinates: list[Floats], values: NDArray[Any], totals: Floats) -> None:
        x, y, _ = coordinates
        across = ((x - self.box[0] + _SLACK) / self.size).astype(np.int64)
        upwards = ((y - self.box[2] + _SLACK) / self.size).astype(np.int64)
        is_inside = np.broadcast_to(_within(coordinates, self.box), values.shape)
        bins = np.broadcast_to(across * self.shape[1] + upwards, values.shape)
        totals += np.bincount(bins[is_inside], values[is_inside], self.count)


def vectors_for(orbitals: float, fewest: int) -> int:
    """The number of random vectors that give a mean over neighbouring `orbitals` to 15% or better.

    Neighbours share their noise, so only the square root of their number counts.
    """
    return max(math.ceil(_VECTORS_AN_ORBITAL / math.sqrt(max(orbitals, 1))), fewest)


@contextlib.contextmanager
def _needing_the_sample() -> Iterator[None]:
    """Explain a failure to find a map's places for lack of the sample.

    Only a result of format 2 can lack both its places and the sample to find them in.
    """
    try:
        yield
    except InputError as error:
        if not isinstance(error, NotStoredError) and not isinstance(
            error.__context__, NotStoredError
        ):
            raise
        raise NotStoredError(
            "this result does not hold the places of its map, and the sample is not at hand. Run "
            "its job again with the same output, which adds them and repeats no sample; or name "
            f"the file of its structure, with {option('structure', 'FILE')}"
        ) from None


def _between(coordinate: Floats, low: float, high: float) -> Flags:
    return (low - _SLACK <= coordinate) & (coordinate <= high + _SLACK)


def _within(coordinates: list[Floats], box: Box) -> Flags:
    return _between(coordinates[0], *box[:2]) & _between(coordinates[1], *box[2:])


def _own_within(geometry: Geometry, rows: range, box: Box) -> Flags:
    return geometry.exists(rows) & _within(geometry.coordinates(rows), box)


def _reaches(coordinates: list[Floats], box: Box) -> bool:
    """Whether any site lies in the box. y is tried first, as most lattices have one y in a row."""
    return bool(_between(coordinates[1], *box[2:]).any() and _within(coordinates, box).any())


def _rows_reaching(geometry: Geometry, box: Box) -> Iterator[range]:
    heights = geometry.corners[:, 2]
    low, high = np.r_[box[0::2], heights.min()], np.r_[box[1::2], heights.max()]
    chunks = geometry.row_chunks(geometry.rows_meeting(low, high))
    return (rows for rows in chunks if _reaches(geometry.coordinates(rows), box))
