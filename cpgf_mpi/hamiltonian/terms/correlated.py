"""A Gaussian random field with <V(r) V(0)> = exp(-r² / 2ξ²), of which any rank can make any rows.

It is white noise on a grid of *nodes* about 0.7ξ apart, smoothed with exp(-r² / ξ²). Each node's
number is a hash of its indices, so nothing is stored. The grid and the kernel's cutoff leave an
error of about 2e-4 in the covariance, and the nodes repeat with the periodic sides.

The nodes lie on *threads* along the lattice's first axis, as the sites lie on lines. So the kernel
splits. For each line, the threads nearby are summed into one, and between two of its nodes the
field is a polynomial. A site then costs a few multiplications.
"""

import functools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.geometry.base import Geometry

_SPACING = 0.7
"""The distance between nodes, in units of ξ."""
_CUTOFF = 3.0
"""The reach of the kernel, in units of ξ."""
_DEGREE = 7
_LEVELS = 4096
"""The number of quantiles of a Gaussian, of which each node draws one."""
_LONGEST, _LONG = 20, 0.25
"""The ξ above which a job is refused, and above which it is warned, in units of a periodic side."""


class _Nodes(NamedTuple):
    """The grid of nodes, with lengths in units of ξ.

    Axis 0 runs along the threads, and the other two count them.
    """

    counts: Indices
    """The number of nodes round each periodic axis; 0 for an open one."""
    reaches: Indices
    """How many threads on either side of a line may count, for axes 1 and 2."""
    between: Floats
    """The step from one thread to the next along axes 1 and 2, as a vector across them."""
    slips: Floats
    """How far the threads have moved along themselves, in nodes, after one turn round each axis."""
    polynomials: Floats
    """The kernel of each node nearby between two nodes, with shape (nodes, powers)."""
    levels: Floats


@dataclass(frozen=True)
class CorrelatedNoise:
    geometry: Geometry
    length: float
    """ξ, in nm."""

    def check(self) -> None:
        """Raise `ValueError` if ξ is out of all proportion to the lattice."""
        for axis, width in self.geometry.periodic_widths.items():
            if self.length > _LONGEST * width:
                raise ValueError(
                    f"is over {_LONGEST} times the {width:.3g} nm of the periodic lattice along "
                    f'{self.geometry.side_name(axis)}; make that longer, or its boundary "open"'
                )

    def warnings(self) -> Iterator[Notice]:
        for axis, width in self.geometry.periodic_widths.items():
            if self.length > _LONG * width:
                yield Notice(
                    "long-correlation",
                    f"disorder.correlation_length: {self.length:g} nm is not small beside the "
                    f"{width:.3g} nm of the periodic lattice along "
                    f"{self.geometry.side_name(axis)}, so the potential meets its own image; make "
                    f"that {self.length / _LONG:g} nm",
                    subject=self.geometry.side_name(axis),
                )

    def draw(self, key: np.uint64, rows: range) -> Floats:
        """The noise on some rows, in row format."""
        lines = self.geometry.lines(rows)
        # A product of matrices might round differently for each number of rows.
        starts = (lines.starts[:, :, None] * self._to_nodes).sum(axis=1)
        step = lines.step / float(np.linalg.norm(self._steps[0]))
        values = np.zeros((len(starts), lines.length))
        _add_field(key, self._nodes, starts, step, values)
        return values.reshape(len(rows), *self.geometry.row_shape)

    @functools.cached_property
    def _sides(self) -> Floats:
        """The lattice's sides, made up to three by unit vectors at right angles to them."""
        sides = list(self.geometry.supercell)
        while len(sides) < 3:
            rest = np.eye(3) - np.linalg.pinv(np.array(sides)) @ np.array(sides)
            sizes = np.linalg.norm(rest, axis=1)
            sides.append(rest[sizes.round(6).argmax()] / sizes.max())
        return np.array(sides)

    @functools.cached_property
    def _direction(self) -> Floats:
        return np.asarray(self._sides[0] / np.linalg.norm(self._sides[0]))

    @functools.cached_property
    def _spans(self) -> Floats:
        """The first side, and what the others have across it."""
        others = self._sides[1:]
        across = others - np.outer(others @ self._direction, self._direction)
        return np.vstack([self._sides[0], across])

    @functools.cached_property
    def _counts(self) -> Indices:
        periodic = (*self.geometry.periodic, False, False)[:3]
        spacings = np.linalg.norm(self._spans, axis=1) / (_SPACING * self.length)
        return np.where(periodic, np.maximum(np.ceil(spacings.round(6)), 1), 0).astype(np.int64)

    @functools.cached_property
    def _steps(self) -> Floats:
        """The step from one node to the next along each axis, in nm."""
        spacings = np.linalg.norm(self._spans, axis=1) / (_SPACING * self.length)
        return np.asarray(self._spans / np.where(self._counts, self._counts, spacings)[:, None])

    @functools.cached_property
    def _is_flat(self) -> list[bool]:
        """For each axis, whether all orbitals are level along it. It then has one node."""
        heights = np.ptp(self.geometry.corners @ np.linalg.inv(self._sides), axis=0)
        return [axis >= len(self.geometry.grid) and heights[axis] < 1e-9 for axis in range(3)]

    @functools.cached_property
    def _to_nodes(self) -> Floats:
        return np.asarray(np.linalg.inv(self._steps) * np.logical_not(self._is_flat))

    @functools.cached_property
    def _nodes(self) -> _Nodes:
        steps = self._steps / self.length
        spacing = float(np.linalg.norm(steps[0]))
        reaches = np.ceil(_CUTOFF * self.length * np.linalg.norm(self._to_nodes, axis=0))
        slips = self._sides @ self._direction / (spacing * self.length)
        polynomials = _kernel_polynomials(spacing) / math.sqrt(self._raw_variance())
        reaches = reaches.astype(np.int64)
        return _Nodes(self._counts, reaches, steps, slips, polynomials, _gaussian_levels())

    def _raw_variance(self) -> float:
        """Σ exp(-2r² / ξ²) over the nodes, and what the periodic images add to it."""
        steps = self._steps[np.logical_not(self._is_flat)] / self.length
        alone = (math.pi / 2) ** (len(steps) / 2) / math.sqrt(np.linalg.det(steps @ steps.T))
        images = self.geometry.images_within(2 * _CUTOFF * self.length) / self.length
        return float(alone * np.exp(-(images**2).sum(axis=1) / 2).sum())


def _kernel_polynomials(spacing: float) -> Floats:
    """exp(-((t - n) · spacing)²) for t from 0 to 1, for n = 1 - reach to reach."""
    reach = math.ceil(_CUTOFF / spacing)
    points = (np.polynomial.chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
    kernels = np.exp(-((np.subtract.outer(points, range(1 - reach, reach + 1)) * spacing) ** 2))
    return np.ascontiguousarray(np.polynomial.polynomial.polyfit(points, kernels, _DEGREE).T)


@functools.cache
def _gaussian_levels() -> Floats:
    quantile = statistics.NormalDist().inv_cdf
    levels = np.array([quantile((number + 0.5) / _LEVELS) for number in range(_LEVELS)])
    return np.asarray(levels / levels.std())


@compiled
def _add_field(key: np.uint64, nodes: _Nodes, starts: Floats, step: float, values: Floats) -> None:
    """Add the noise to the `values` of each line. `starts` and `step` are in nodes.

    Threads that have gone equally often round the lattice have their nodes side by side, so they
    are taken together.
    """
    most = (2 * nodes.reaches[1] + 1) * (2 * nodes.reaches[2] + 1)
    keys, weights = np.empty(most, np.uint64), np.empty(most)
    window, powers = np.empty(len(nodes.polynomials)), np.empty(_DEGREE + 1)
    for line in range(len(starts)):
        start = starts[line]
        first_1, last_1 = _turns(nodes, start, 1)
        first_2, last_2 = _turns(nodes, start, 2)
        for turn_1 in range(first_1, last_1 + 1):
            for turn_2 in range(first_2, last_2 + 1):
                found = _find_threads(key, nodes, start, turn_1, turn_2, keys, weights)
                along = start[0] - turn_1 * nodes.slips[1] - turn_2 * nodes.slips[2]
                if found:
                    threads = keys[:found], weights[:found]
                    _add_line(nodes, *threads, along, step, values[line], window, powers)


@inlined
def _nearby(nodes: _Nodes, start: Floats, axis: int) -> tuple[int, int]:
    """The first and the last thread along an axis that may reach a line."""
    nearest = round(start[axis])
    return nearest - nodes.reaches[axis], nearest + nodes.reaches[axis]


@inlined
def _turns(nodes: _Nodes, start: Floats, axis: int) -> tuple[int, int]:
    """How often the first and the last nearby thread have gone round the lattice."""
    first, last = _nearby(nodes, start, axis)
    count = nodes.counts[axis]
    return (first // count, last // count) if count else (0, 0)


@inlined
def _nearby_in_turn(nodes: _Nodes, start: Floats, axis: int, turn: int) -> tuple[int, int]:
    first, last = _nearby(nodes, start, axis)
    count = nodes.counts[axis]
    if count:
        first, last = max(first, turn * count), min(last, (turn + 1) * count - 1)
    return first, last + 1


@inlined
def _find_threads(
    key: np.uint64,
    nodes: _Nodes,
    start: Floats,
    turn_1: int,
    turn_2: int,
    keys: NDArray[np.uint64],
    weights: Floats,
) -> int:
    """Fill in the key and the weight of each thread that reaches a line, and count the threads."""
    found = 0
    first_1, stop_1 = _nearby_in_turn(nodes, start, 1, turn_1)
    first_2, stop_2 = _nearby_in_turn(nodes, start, 2, turn_2)
    for j in range(first_1, stop_1):
        layer_key = generator.substream(key, j - turn_1 * nodes.counts[1])
        for k in range(first_2, stop_2):
            squared = 0.0
            for part in range(3):
                apart = (j - start[1]) * nodes.between[1, part]
                squared += (apart + (k - start[2]) * nodes.between[2, part]) ** 2
            if squared < _CUTOFF**2:
                keys[found] = generator.substream(layer_key, k - turn_2 * nodes.counts[2])
                weights[found] = math.exp(-squared)
                found += 1
    return found


@inlined
def _add_line(
    nodes: _Nodes,
    keys: NDArray[np.uint64],
    weights: Floats,
    along: float,
    step: float,
    values: Floats,
    window: Floats,
    powers: Floats,
) -> None:
    """Add some threads' noise to the sites of one line.

    `window` holds the summed threads at the nodes round a site, and moves on with the sites.
    """
    size, first = len(window), 0
    interval = math.floor(along) - size
    while first < len(values):
        moved = math.floor(along + first * step) - interval
        interval += moved
        for slot in range(size):
            if slot + moved < size:
                window[slot] = window[slot + moved]
            else:
                window[slot] = _summed(nodes, keys, weights, interval + 1 - size // 2 + slot)
        for power in range(_DEGREE + 1):
            total = 0.0
            for slot in range(size):
                total += window[slot] * nodes.polynomials[slot, power]
            powers[power] = total
        stop = min(max(math.ceil((interval + 1 - along) / step), first + 1), len(values))
        _add_polynomial(powers, along - interval + first * step, step, values[first:stop])
        first = stop


@inlined
def _add_polynomial(powers: Floats, start: float, step: float, values: Floats) -> None:
    for site in range(len(values)):
        place, value = start + site * step, 0.0
        for power in range(_DEGREE, -1, -1):
            value = value * place + powers[power]
        values[site] += value


@inlined
def _summed(nodes: _Nodes, keys: NDArray[np.uint64], weights: Floats, node: int) -> float:
    if nodes.counts[0]:
        node %= nodes.counts[0]
    total = 0.0
    for thread in range(len(keys)):
        total += weights[thread] * nodes.levels[generator.choice(keys[thread], node, _LEVELS)]
    return total
