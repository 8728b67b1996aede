"""What a `shape` leaves of a sample: how many orbitals, and which sides it still lets wrap."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.landscape import Landscape, refusing
from cpgf_mpi.geometry.sites import Sites

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

MOST_SLICES = 1 << 20
MOST_VISITED = 10_000_000
"""A shape that needs a visit to more sites is only estimated, until the ranks of a run count it."""


class Outline(NamedTuple):
    orbitals: int
    gaps: list[int]
    """The longest run of slices that hold no site, along each axis, counted cyclically."""
    is_estimate: bool = False


class Slicing(NamedTuple):
    """Thin slices across each axis of a sample."""

    counts: tuple[int, ...]
    longest_bonds: tuple[int, ...]
    """The most slices that a bond crosses along each axis."""


def outline_of(shape: Landscape) -> Outline:
    """What a shape leaves of a sample.

    A shape that is not finite, or that holds no site, raises a `Refusal`.
    """
    shape.bounds  # noqa: B018
    with refusing(shape.key, shape.given):
        if isinstance(shape.given, str):
            outline = shape.geometry.quick_outline(shape) or _from_rows(shape)
        else:
            record: Any = shape.given.record(shape.geometry, shape.points)
            if "orbitals" not in record:
                record["orbitals"], record["gaps"], _ = _from_rows(shape)
            outline = Outline(record["orbitals"], record["gaps"])
        if not outline.orbitals:
            raise ValueError(f"holds no site; the lattice spans {shape.geometry.extent_in_words}")
    return outline


def _from_rows(shape: Landscape) -> Outline:
    return counted(shape.geometry, count_rows(shape, range(shape.geometry.rows)))


def count_rows(shape: Landscape, rows: range) -> Floats:
    """The counts of orbitals and occupied slices in some rows, as `counted` takes them.

    The counts of several ranges of rows add up.
    """
    geometry = shape.geometry
    orbitals = 0
    slices = OccupiedSlices(geometry)
    for chunk in geometry.row_chunks(rows):
        is_inside = shape.holds(Sites(geometry, chunk)) & geometry.filled(chunk)
        orbitals += int(is_inside.sum())
        occupied = geometry.slices_holding(chunk, is_inside)
        slices.fill(occupied, occupied)
    return np.concatenate([[orbitals], *slices.changes], dtype=float)


def counted(geometry: "Geometry", counts: Floats) -> Outline:
    """The outline from the sum of `count_rows` over all rows."""
    slices = OccupiedSlices(geometry)
    ends = np.cumsum([1, *map(len, slices.changes)])
    slices.changes = np.split(counts.astype(np.int64), ends)[1:-1]
    return Outline(int(counts[0]), slices.widest_gaps())


class OccupiedSlices:
    """Which slices across each axis hold a site. On a very long axis they are taken in groups."""

    def __init__(self, geometry: "Geometry") -> None:
        counts = geometry.slicing.counts
        self._groups = [math.ceil(count / MOST_SLICES) for count in counts]
        self.changes = [
            np.zeros(math.ceil(count / group) + 1, np.int64)
            for count, group in zip(counts, self._groups, strict=True)
        ]

    def fill(self, first: Indices, last: Indices) -> None:
        """Mark the slices from each `first` to its `last`."""
        for axis, (changes, group) in enumerate(zip(self.changes, self._groups, strict=True)):
            np.add.at(changes, first[:, axis] // group, 1)
            np.add.at(changes, last[:, axis] // group + 1, -1)

    def widest_gaps(self) -> list[int]:
        gaps = []
        for changes, group in zip(self.changes, self._groups, strict=True):
            filled = np.flatnonzero(np.cumsum(changes[:-1]))
            steps = np.diff(filled, append=filled[:1] + len(changes) - 1)
            gaps.append(int(steps.max(initial=1) - 1) * group)
        return gaps
