"""The places of a map: single orbitals, or square pixels as seen along z."""

import contextlib
import functools
import hashlib
import itertools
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
from cpgf_mpi.geometry.base import Grid, Slot
from cpgf_mpi.geometry.places import row_chunks
from cpgf_mpi.hamiltonian.system import System

MAX_BINS = 250_000

Box = tuple[float, float, float, float]
"""(x_min, x_max, y_min, y_max) in nm, both ends included."""

_VECTORS_AN_ORBITAL = 100
_SLACK = 1e-7
"""In nm. It keeps rounding from splitting a line of atoms."""


def _in_order(box: Box) -> Box:
    if box[0] > box[1] or box[2] > box[3]:
        raise ValueError("must be [x_min, x_max, y_min, y_max], in nm")
    return box


Region = Annotated[tuple[Length, Length, Length, Length], AfterValidator(_in_order)]
PixelSize = Annotated[Length, Field(gt=0)]


def box_of(model: Grid, table: str, region: Box | None) -> Box:
    """The part of the sample's bounding box that lies in the region."""
    model.require_geometry(f"[{table}]")
    lowest, highest = model.corners.min(axis=0)[:2], model.corners.max(axis=0)[:2]
    if region:
        lowest, highest = np.maximum(lowest, region[0::2]), np.minimum(highest, region[1::2])
    (x_min, y_min), (x_max, y_max) = lowest.tolist(), highest.tolist()
    box = x_min, x_max, y_min, y_max
    chunks = _rows_reaching(model, box)
    if region and not any(_own_within(model, rows, box).any() for rows in chunks):
        why = f"holds no site; the sample covers {model.extent_in_words}"
        raise Refusal(f"{table}.region", region, why)
    return box


@dataclass(frozen=True)
class Orbitals:
    """One bin for each of some orbitals."""

    numbers: tuple[int, ...]
    """Their slots, counted through the whole lattice in row format. A map has them rising."""

    @classmethod
    def within(cls, system: System, box: Box, most: int) -> "Orbitals | None":
        """None if the box has more than `most`."""
        model, numbers = system.model, []
        if model.orbitals_inside > most and box == box_of(model, "", None):
            return None
        for rows in _rows_reaching(model, box):
            row, component, column = np.nonzero(_own_within(model, rows, box))
            shape = model.rows, *system.row_shape
            numbers += np.ravel_multi_index((row + rows.start, component, column), shape).tolist()
            if len(numbers) > most:
                return None
        return cls(tuple(numbers))

    @classmethod
    def at(cls, system: System, slots: Sequence[Slot]) -> "Orbitals":
        shape = system.model.rows, *system.row_shape
        return cls(tuple(np.ravel_multi_index(tuple(np.transpose(slots)), shape).tolist()))

    @property
    def count(self) -> int:
        return len(self.numbers)

    def is_surveyed(self, system: System) -> bool:
        return self._name(system) in system.model.surveyed

    def _name(self, system: System) -> str:
        described = np.r_[system.row_shape, self._array].astype("<i8").tobytes()
        return f"orbitals {hashlib.blake2b(described, digest_size=8).hexdigest()}"

    def sites(self, system: System) -> tuple[list[str], Floats]:
        """The name and the position of each orbital."""
        model = system.model
        if not self.is_surveyed(system):
            slots = self.slots(system)
            positions_in = functools.lru_cache(1)(lambda row: model.positions(range(row, row + 1)))
            with _needing_the_sample():
                names = model.names_of(slots)
            positions = [
                positions_in(row)[0, component, column] for row, component, column in slots
            ]
            model.surveyed[self._name(system)] = names, np.array(positions).tolist()
        names, positions = model.surveyed[self._name(system)]
        return list(names), np.array(positions)

    @functools.cached_property
    def _array(self) -> Indices:
        return np.array(self.numbers, np.int64)

    def slots(self, system: System) -> list[Slot]:
        row, component, column = np.unravel_index(
            self._array, (system.model.rows, *system.row_shape)
        )
        return list(zip(row.tolist(), component.tolist(), column.tolist(), strict=True))

    def sizes(self, system: System) -> Indices:
        return np.ones(self.count, np.int64)

    def usual_size(self, model: Grid) -> float:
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
    def about(cls, model: Grid, box: Box, across: int, cells: float) -> "Pixels":
        """So many `across` the longer side, but at least so many `cells` wide."""
        cell = np.linalg.norm(model.unit_cell.cell_vectors[0]) if model.is_stencil else 0.0
        spacing = (model.volume / model.orbitals_in_all) ** (1 / len(model.grid))
        longer = max(box[1] - box[0], box[3] - box[2])
        return cls(box, float(f"{max(longer / across, cells * max(cell, spacing)):.2g}"))

    @classmethod
    def one(cls, box: Box) -> "Pixels":
        """For the whole box."""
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

    def usual_size(self, model: Grid) -> float:
        """About how many orbitals a full pixel holds."""
        sides = np.ptp(model.corners, axis=0)[:2]
        own = np.minimum(self.size, np.subtract(self.box[1::2], self.box[0::2]))
        return float(model.orbitals_in_all * np.prod(own[sides > 0] / sides[sides > 0]))

    @property
    def _name(self) -> str:
        return f"pixels of {self.size!r} over {list(self.box)}"

    def is_surveyed(self, system: System) -> bool:
        return self._name in system.model.surveyed

    def sizes(self, system: System) -> Indices:
        """The model's own orbitals in each bin, before vacancies are cut."""
        model = system.model
        if not self.is_surveyed(system):
            with _needing_the_sample():
                self.keep_sizes(model, self.count_in(model, range(model.rows)))
        return np.array(model.surveyed[self._name], np.int64)

    def count_in(self, model: Grid, rows: range) -> Floats:
        """The share of `sizes` that some rows have."""
        totals = np.zeros(self.count)
        for chunk in row_chunks(model, rows):
            coordinates = model.coordinates(chunk)
            # A structure whose arrays are gone has NaN there, and must fail in `exists`.
            if np.isnan(coordinates[1]).any() or _reaches(coordinates, self.box):
                self._add(coordinates, model.exists(chunk), totals)
        return totals

    def keep_sizes(self, model: Grid, counts: Floats) -> None:
        model.surveyed[self._name] = counts.astype(np.int64).tolist()

    def reaches(self, system: System, rows: range) -> bool:
        return _reaches(system.coordinates(rows), self.box)

    def add(self, system: System, rows: range, values: Floats, totals: Floats) -> None:
        self._add(system.coordinates(rows), values, totals)

    def _add(self, coordinates: list[Floats], values: NDArray[Any], totals: Floats) -> None:
        x, y, _ = coordinates
        across = ((x - self.box[0] + _SLACK) / self.size).astype(np.int64)
        upwards = ((y - self.box[2] + _SLACK) / self.size).astype(np.int64)
        is_inside = np.broadcast_to(_within(coordinates, self.box), values.shape)
        bins = np.broadcast_to(across * self.shape[1] + upwards, values.shape)
        totals += np.bincount(bins[is_inside], values[is_inside], self.count)


def vectors_for(orbitals: float, fewest: int) -> int:
    """The random vectors that tell a mean over so many neighbouring orbitals to 15% or better.

    Neighbours share their noise, so only the root of their number is counted on.
    """
    return max(math.ceil(_VECTORS_AN_ORBITAL / math.sqrt(max(orbitals, 1))), fewest)


@contextlib.contextmanager
def _needing_the_sample() -> Iterator[None]:
    """Only a result of format 2 can lack both its places and the sample to find them in."""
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


def _own_within(model: Grid, rows: range, box: Box) -> Flags:
    return model.exists(rows) & _within(model.coordinates(rows), box)


def _reaches(coordinates: list[Floats], box: Box) -> bool:
    """y comes first, since on most lattices it is the same along a row."""
    return bool(_between(coordinates[1], *box[2:]).any() and _within(coordinates, box).any())


def _rows_reaching(model: Grid, box: Box) -> Iterator[range]:
    chunks = row_chunks(model, _rows_near(model, box))
    return (rows for rows in chunks if _reaches(model.coordinates(rows), box))


def _rows_near(model: Grid, box: Box) -> range:
    """Those that may hold an orbital in the box."""
    if model.fold > 1 or not model.is_stencil:
        return range(model.rows)
    first = model.position_of((0, 0, 0))
    heights = model.corners[:, 2].min(), model.corners[:, 2].max()
    corners = np.array(list(itertools.product(box[:2], box[2:], heights)))
    places = (corners - first) @ np.linalg.pinv(model.cell_steps)[:, -1]
    margin = model.rows_within(0) + 2
    return range(model.rows)[
        max(int(places.min()) - margin, 0) : max(int(places.max()) + margin, 0)
    ]
