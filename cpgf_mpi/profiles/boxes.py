"""The sites or bonds of a lattice as boxes of cells, which are halved until a question is settled.

A formula's range over a box costs the same whatever the box holds. So only boxes at an extremum, a
singularity or the rim of a shape are ever opened, and a billion sites take a fraction of a second.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.formula import Formula, require_finite
from cpgf_mpi.profiles.intervals import Interval
from cpgf_mpi.profiles.slopes import largest_change

_SMALL_BOX = 128
"""A box of at most this many cells is evaluated at each of them."""
_BOXES_AT_ONCE = 1024
_CLOSE = 0.02
"""How far a bound may at first lie beyond the values seen, as a share of their spread."""
_PATIENCE = 1_000_000
"""The share `_CLOSE` grows fourfold each time that this many cells have been opened."""
_CELLS_A_BOX = 8
"""Bounding a box takes about as long as evaluating this many cells."""
_DRAWN_POINTS = 1 << 19
_GUESSING = 0.1
"""How far a guessed range reaches beyond the values seen, as a share of their spread."""
_MARGIN = 1e-8
"""The margin round a box, in nm. It covers the rounding of positions."""


def rounded(coordinates: Sequence[Any]) -> list[Any]:
    """Coordinates rounded to 1e-9 nm.

    A site on the rim of "x <= 0.3" is then inside, however its x was summed.
    """
    return [np.round(coordinate, 9) for coordinate in coordinates]


@dataclass(frozen=True)
class Boxes:
    """Box i holds the points origin[i] + cell @ steps, for the cells from start[i] to stop[i]."""

    steps: Floats
    start: Indices
    stop: Indices
    origin: Floats
    to_site: Floats
    """The step from each point to the site that it belongs to."""
    vector: Floats
    """The vector of the bond whose midpoint each point is, or zero for a site."""
    kind: Indices
    """The kind of row of each box. Along the last axis, cells count the rows of this kind alone."""

    @classmethod
    def of_bonds(cls, midpoints: Floats, vectors: Floats) -> "Boxes":
        """A box of one cell for each bond. Both arrays have the shape (bonds, 3)."""
        start = np.zeros((len(midpoints), 1), np.int64)
        return cls(
            np.zeros((1, 3)), start, start + 1, midpoints, -vectors / 2, vectors, start[:, 0]
        )

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return self._between(chosen, self.start[chosen], self.stop[chosen])

    def _between(self, parents: Any, start: Indices, stop: Indices) -> "Boxes":
        inherited = self.origin[parents], self.to_site[parents], self.vector[parents]
        return Boxes(self.steps, start, stop, *inherited, self.kind[parents])

    @property
    def sizes(self) -> Indices:
        return np.asarray((self.stop - self.start).prod(axis=1))

    def chunks(self) -> Iterator["Boxes"]:
        return (self[at : at + _BOXES_AT_ONCE] for at in range(0, len(self), _BOXES_AT_ONCE))

    def halves(self) -> "Boxes":
        """The two halves of each box, which is cut across its longest side."""
        counts, each = self.stop - self.start, np.arange(len(self))
        axis = ((counts - 1) * np.linalg.norm(self.steps, axis=1)).argmax(axis=1)
        lower_stop, upper_start = self.stop.copy(), self.start.copy()
        middle = self.start[each, axis] + counts[each, axis] // 2
        lower_stop[each, axis] = upper_start[each, axis] = middle
        start, stop = np.vstack([self.start, upper_start]), np.vstack([lower_stop, self.stop])
        return self._between(np.tile(each, 2), start, stop)

    def middles(self) -> "Boxes":
        """The central cell of each box, as a box of its own."""
        middle = (self.start + self.stop) // 2
        return self._between(np.s_[:], middle, middle + 1)

    def cells(self) -> "Boxes":
        """Every cell, as a box of its own."""
        sizes = self.sizes
        parents = np.repeat(np.arange(len(self)), sizes)
        number = np.arange(len(parents)) - (np.cumsum(sizes) - sizes)[parents]
        cells = self.start[parents]
        for axis, counts in enumerate((self.stop - self.start).T):
            number, step = np.divmod(number, counts[parents])
            cells[:, axis] += step
        return self._between(parents, cells, cells + 1)

    def drawn(self, count: int) -> "Boxes":
        """A draw of `count` cells, each as likely as any other, and the same ones every time."""
        draws = generator.uniform(generator.stream("boxes"), 0, 4 * count).reshape(count, 4)
        shares = np.cumsum(self.sizes, dtype=float)
        parents = np.searchsorted(shares, draws[:, 3] * shares[-1], side="right")
        steps = draws[:, : self.start.shape[1]] * (self.stop - self.start)[parents]
        cells = self.start[parents] + steps.astype(np.int64)
        return self._between(parents, cells, cells + 1)

    def share(self, part: int, parts: int) -> "Boxes":
        """One of `parts` parts of each box, which is cut across the last axis."""
        start, stop = self.start.copy(), self.stop.copy()
        lengths = stop[:, -1] - start[:, -1]
        stop[:, -1] = start[:, -1] + lengths * (part + 1) // parts
        start[:, -1] += lengths * part // parts
        return self._between(np.s_[:], start, stop)[start[:, -1] < stop[:, -1]]

    def points(self, offset: Floats | float = 0.0) -> list[Floats]:
        """The x, y and z of each box's first point, moved by `offset`."""
        return rounded(list((self.origin + offset + self.start @ self.steps).T))

    def hulls(self, offset: Floats | float = 0.0) -> list[Interval]:
        """The x, y and z that each box spans, moved by `offset`."""
        centre = self.origin + offset + (self.start + self.stop - 1) / 2 @ self.steps
        reach = (self.stop - self.start - 1) / 2 @ np.abs(self.steps)
        reach += np.where(reach > 0, _MARGIN + 1e-14 * (reach + np.abs(centre)), 0)
        low, high = rounded([(centre - reach).T, (centre + reach).T])
        return [Interval(*ends) for ends in zip(low, high, strict=True)]


class Measure(Protocol):
    """A number for each site or bond."""

    @property
    def formulas(self) -> list[str]:
        """The texts of the formulas that the measure is made of."""

    def at(self, cells: Boxes) -> Floats:
        """The measure's value in boxes of one cell."""

    def over(self, boxes: Boxes) -> Interval:
        """A range that holds the measure's values in each box."""

    def anywhere(self, regions: Sequence[Interval], extents: Sequence[float]) -> Interval:
        """A range that holds the measure's values in each box of x, y and z.

        It holds for any bond that stays within the `extents`.
        """


@dataclass(frozen=True)
class Reading:
    """A formula, taken at the points themselves or at their sites."""

    formula: Formula
    at_site: bool = False

    @property
    def formulas(self) -> list[str]:
        return [self.formula.text]

    def at(self, cells: Boxes) -> Floats:
        return self.formula(*cells.points(cells.to_site if self.at_site else 0.0))

    def over(self, boxes: Boxes) -> Interval:
        return self.formula.over(*boxes.hulls(boxes.to_site if self.at_site else 0.0))

    def anywhere(self, regions: Sequence[Interval], extents: Sequence[float]) -> Interval:
        return self.formula.over(*regions)


@dataclass(frozen=True)
class Difference:
    """A formula's value at the end of a bond, less that at its start."""

    formula: Formula

    @property
    def formulas(self) -> list[str]:
        return [self.formula.text]

    def at(self, cells: Boxes) -> Floats:
        return difference(self.formula, cells.points(), cells.vector.T)

    def over(self, boxes: Boxes) -> Interval:
        starts, ends = boxes.hulls(-boxes.vector / 2), boxes.hulls(boxes.vector / 2)
        swept = list(map(intervals.hull, starts, ends))
        return largest_change(self.formula, swept, list(boxes.vector.T))

    def anywhere(self, regions: Sequence[Interval], extents: Sequence[float]) -> Interval:
        slopes = self.steepest(regions)
        most = sum(slope * extent for slope, extent in zip(slopes, extents, strict=True) if extent)
        return Interval(-most, most)

    def steepest(self, regions: Sequence[Interval]) -> list[Floats]:
        """The largest size of the formula's slope along x, y and z, in each box."""
        slopes = (largest_change(self.formula, regions, list(step)) for step in np.eye(3))
        return [np.maximum(-slope.low, slope.high) for slope in slopes]


def difference(function: Callable[..., Floats], midpoints: Sequence[Any], vector: Any) -> Floats:
    """The change of a function along bonds, given the x, y and z of their midpoints and vector."""
    halves = list(zip(midpoints, np.divide(vector, 2), strict=True))
    starts = rounded([middle - half for middle, half in halves])
    ends = rounded([middle + half for middle, half in halves])
    with np.errstate(all="ignore"):
        return function(*ends) - function(*starts)


def guessed_range(measure: Measure, boxes: Boxes, conditions: Sequence[Reading]) -> Interval:
    """The range of a measure at some random points, with a margin. It is not a rigorous bound."""
    low, high = _values_in(measure, boxes.drawn(_DRAWN_POINTS), conditions)
    if low > high:
        return Interval(0.0, 0.0)
    slack = _GUESSING * (high - low + 0.1 * max(-low, high))
    return Interval(float(f"{low - slack:.6g}"), float(f"{high + slack:.6g}"))


def range_of(
    measure: Measure, boxes: Boxes, conditions: Sequence[Reading], most_work: float = np.inf
) -> Interval | None:
    """Bounds on a measure wherever all conditions hold; (inf, -inf) if that is nowhere.

    The result is None if the search takes more than `most_work` cells. A value that is not finite
    raises `ValueError`, with its place.
    """
    seen = bounds = Interval(np.inf, -np.inf)
    waiting, work = deque(boxes.chunks()), 0
    while waiting:
        if work > most_work:
            return None
        impatience = min(work // _PATIENCE, 20)
        # Large boxes first, which finds the extremes early. Later the small, which saves memory.
        boxes = waiting.pop() if impatience > 2 else waiting.popleft()
        work += _CELLS_A_BOX * len(boxes)
        for condition in conditions:
            boxes = boxes[intervals.absolute(condition.over(boxes)).high != 0]
        seen = intervals.hull(seen, _values_in(measure, boxes.middles(), conditions))

        low, high = measure.over(boxes)
        allowed = _allowed(seen, impatience)
        is_settled = (low >= allowed.low) & (high <= allowed.high)
        bounds = intervals.hull(bounds, _span(low[is_settled], high[is_settled]))

        is_small = boxes.sizes <= _SMALL_BOX
        opened = boxes[~is_settled & is_small].cells()
        work += len(opened)
        seen = intervals.hull(seen, _values_in(measure, opened, conditions))
        waiting.extend(boxes[~is_settled & ~is_small].halves().chunks())
    low, high = intervals.hull(bounds, seen)
    return Interval(float(low), float(high))


def require_within(
    bounds: Interval, measure: Measure, boxes: Boxes, conditions: Sequence[Reading]
) -> None:
    """Raise `ValueError` if a value that counts is beyond the bounds. It may visit every cell."""
    waiting = list(boxes.chunks())
    while waiting:
        boxes = waiting.pop()
        for condition in conditions:
            boxes = boxes[intervals.absolute(condition.over(boxes)).high != 0]
        low, high = measure.over(boxes)
        boxes = boxes[~((low >= bounds.low) & (high <= bounds.high))]
        is_small = boxes.sizes <= _SMALL_BOX
        low, high = _values_in(measure, boxes[is_small].cells(), conditions)
        if low < bounds.low or high > bounds.high:
            raise ValueError(
                f"reaches {low if low < bounds.low else high:.4g} at a few sites, far beyond its "
                "other values; give its range, as with max(least, min(most, formula))"
            )
        waiting += boxes[~is_small].halves().chunks()


def _span(lows: Floats, highs: Floats) -> Interval:
    return Interval(lows.min(initial=np.inf), highs.max(initial=-np.inf))


def _allowed(seen: Interval, impatience: int) -> Interval:
    """The range within which a box need not be opened.

    As `impatience` grows, nearly any finite range will do.
    """
    if seen.low > seen.high and not impatience:
        return seen
    low, high = seen if seen.low <= seen.high else (0.0, 0.0)
    spread = high - low + 0.1 * max(-low, high) + 1e-4 * impatience
    slack = _CLOSE * 4**impatience * spread
    return Interval(low - slack, high + slack)


def _values_in(measure: Measure, cells: Boxes, conditions: Sequence[Reading]) -> Interval:
    for condition in conditions:
        cells = cells[condition.at(cells) != 0]
    values = measure.at(cells)
    if not np.isfinite(values).all():
        require_finite(values, cells.points())
    return _span(values, values)


def boxes_where(condition: Reading, boxes: Boxes) -> Iterator[tuple[Boxes, int]]:
    """Boxes that hold exactly the points at which a condition holds.

    Each group of boxes comes with the number of cells that were opened to find it. A value that is
    not finite raises `ValueError`, with its place.
    """
    waiting = list(boxes.chunks())
    while waiting:
        boxes = waiting.pop()
        size = intervals.absolute(condition.over(boxes))
        is_inside: Flags = (size.low > 0) & np.isfinite(size.high)
        yield boxes[is_inside], 0
        boxes = boxes[~is_inside & (size.high != 0)]
        is_small = boxes.sizes <= _SMALL_BOX
        cells = boxes[is_small].cells()
        values = condition.at(cells)
        require_finite(values, cells.points())
        yield cells[values != 0], len(cells)
        waiting += boxes[~is_small].halves().chunks()
