"""What a `shape` leaves of a lattice: how many orbitals, and which sides it still lets wrap."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry import places
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.landscape import Landscape, refusing
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.boxes import Boxes, boxes_where
from cpgf_mpi.profiles.intervals import Interval

_MOST_SLICES = 1 << 20
_WIDEST_RIM = 0.02
"""If a larger share of the sites lies in boxes on the rim, reading whole rows is faster."""
_MOST_VISITED = 10_000_000
"""Of sites. A shape that needs more is only estimated, until the ranks of a run count it."""
_DRAWN_POINTS = 1 << 20
_COARSE_BOXES = 20_000
_FAR, _FURTHEST = 1e8, 1e12
"""In nm. A shape that holds nowhere between these distances is taken to be closed."""


class Outline(NamedTuple):
    orbitals: int
    gaps: list[int]
    """Along each axis, the most slices of cells in a row that hold no site, counted cyclically."""
    is_estimate: bool = False


def outline_of(shape: Landscape) -> Outline:
    """A shape that is not finite, or that holds no site, raises a `Refusal`."""
    shape.bounds  # noqa: B018
    with refusing(shape.key, shape.given):
        if isinstance(shape.given, str):
            is_small = shape.model.orbitals_in_all <= _MOST_VISITED
            outline = _from_boxes(shape) or (_from_rows(shape) if is_small else _estimated(shape))
        else:
            record: Any = shape.given.record(shape.model, shape.points)
            if "orbitals" not in record:
                record["orbitals"], record["gaps"], _ = _from_rows(shape)
            outline = Outline(record["orbitals"], record["gaps"])
        if not outline.orbitals:
            raise ValueError(f"holds no site; the lattice spans {shape.model.extent_in_words}")
    return outline


def is_cut_short(shape: Landscape) -> bool:
    """Whether a closed shape, such as a disc, goes on beyond the lattice's edge.

    A ribbon or a half plane is meant to. Of a function or an array it is not known.
    """
    if not isinstance(shape.given, str) or not _is_closed(shape):
        return False
    with contextlib.suppress(ValueError):  # it need not be finite out there
        for beyond in _cells_around(shape.model):
            if any(len(inside) for inside, _ in boxes_where(shape.reading, beyond)):
                return True
    return False


def _is_closed(shape: Landscape) -> bool:
    model = shape.model
    extends = np.flatnonzero(model.cell_steps.any(axis=0)).tolist()
    space = list(map(Interval, model.corners.min(axis=0), model.corners.max(axis=0)))
    for axis in extends:
        space[axis] = Interval(-_FURTHEST, _FURTHEST)
    ends = Interval(-_FURTHEST, -_FAR), Interval(_FAR, _FURTHEST)
    for axis, end in itertools.product(extends, ends):
        far_away = [*space[:axis], end, *space[axis + 1 :]]
        if intervals.absolute(shape.reading.formula.over(*far_away)).high != 0:
            return False
    return True


def _cells_around(model: Grid) -> Iterator[Boxes]:
    """The layer of cells just beyond each face of the lattice."""
    whole = places.site_boxes(model, list(range(model.row_shape[0])))
    for axis in range(len(model.grid)):
        for layer in (whole.start[:, axis] - 1, whole.stop[:, axis]):
            start, stop = whole.start.copy(), whole.stop.copy()
            start[:, axis], stop[:, axis] = layer, layer + 1
            yield dataclasses.replace(whole, start=start, stop=stop)


def _from_boxes(shape: Landscape) -> Outline | None:
    model, orbitals = shape.model, 0
    allowance = min(max(_WIDEST_RIM * model.orbitals_in_all, 1e5), _MOST_VISITED / 4)
    slices = _Slices(model)
    for boxes, opened in boxes_where(shape.reading, _all_sites(model)):
        allowance -= opened
        if allowance < 0:
            return None
        orbitals += int(boxes.sizes.sum())
        slices.fill_boxes(boxes)
    return Outline(orbitals, slices.widest_gaps())


def _all_sites(model: Grid) -> Boxes:
    return places.site_boxes(model, list(range(model.row_shape[0])))


def _estimated(shape: Landscape) -> Outline:
    """From coarse boxes, and from points that are drawn in those on the rim."""
    boxes, slices, orbitals = _all_sites(shape.model), _Slices(shape.model), 0.0
    while True:
        size = intervals.absolute(shape.reading.over(boxes))
        is_inside = (size.low > 0) & np.isfinite(size.high)
        orbitals += boxes.sizes[is_inside].sum()
        slices.fill_boxes(boxes[is_inside])
        boxes = boxes[~is_inside & (size.high != 0)]
        if not 0 < len(boxes) < _COARSE_BOXES or boxes.sizes.min() == 1:
            break
        boxes = boxes.halves()
    if len(boxes):
        slices.fill_boxes(boxes)
        orbitals += boxes.sizes.sum() * np.mean(shape.reading.at(boxes.drawn(_DRAWN_POINTS)) != 0)
    return Outline(round(orbitals), slices.widest_gaps(), is_estimate=True)


def _from_rows(shape: Landscape) -> Outline:
    return counted(shape.model, count_rows(shape, range(shape.model.rows)))


def count_rows(shape: Landscape, rows: range) -> Floats:
    """Some rows' share of what `counted` takes. The shares of several add up."""
    model, orbitals, slices = shape.model, 0, _Slices(shape.model)
    for chunk in places.row_chunks(model, rows):
        is_inside = shape.holds(chunk) & model.filled(chunk)
        orbitals += int(is_inside.sum())
        cells = _one_in_each_slice(model, chunk, np.asarray(is_inside.any(axis=1)))
        slices.fill(cells, cells)
    return np.concatenate([[orbitals], *slices.changes], dtype=float)


def counted(model: Grid, counts: Floats) -> Outline:
    slices = _Slices(model)
    ends = np.cumsum([1, *map(len, slices.changes)])
    slices.changes = np.split(counts.astype(np.int64), ends)[1:-1]
    return Outline(int(counts[0]), slices.widest_gaps())


def _one_in_each_slice(model: Grid, rows: range, is_inside: Flags) -> Indices:
    """Cells that are inside: the first of each row and of each column, or all those of a chain."""
    if model.fold > 1:
        return np.asarray(model.cells_at(rows)[is_inside])
    row = np.r_[np.arange(len(rows)), is_inside.argmax(axis=0)]
    column = np.r_[is_inside.argmax(axis=1), np.arange(is_inside.shape[1])]
    return np.asarray(model.cell_of(rows.start + row, column)[is_inside[row, column]])


class _Slices:
    """Which slices across each axis hold a site. On a very long axis they are taken in groups."""

    def __init__(self, model: Grid) -> None:
        self._kinds = len(model.bonds)
        self._groups = [math.ceil(cells / _MOST_SLICES) for cells in model.grid]
        self.changes = [
            np.zeros(math.ceil(cells / group) + 1, np.int64)
            for cells, group in zip(model.grid, self._groups, strict=True)
        ]

    def fill(self, first: Indices, last: Indices) -> None:
        """From each of the `first` cells to its `last`."""
        for axis, (changes, group) in enumerate(zip(self.changes, self._groups, strict=True)):
            np.add.at(changes, first[:, axis] // group, 1)
            np.add.at(changes, last[:, axis] // group + 1, -1)

    def fill_boxes(self, boxes: Boxes) -> None:
        first, last = boxes.start.copy(), boxes.stop - 1
        for cells in (first, last):
            cells[:, -1] = self._kinds * cells[:, -1] + boxes.kind
        self.fill(first, last)

    def widest_gaps(self) -> list[int]:
        gaps = []
        for changes, group in zip(self.changes, self._groups, strict=True):
            filled = np.flatnonzero(np.cumsum(changes[:-1]))
            steps = np.diff(filled, append=filled[:1] + len(changes) - 1)
            gaps.append(int(steps.max(initial=1) - 1) * group)
        return gaps
