"""The potential round one impurity, the sum over many, and limits on that sum."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.geometry.base import Geometry

_RARITY = math.log(1e9)
_NEGLIGIBLE = 1e-100
"""A smaller chance or depth counts as none, since its square could underflow."""
_SHELLS = 2000
_FEWEST_LINES = 64
_UNIT_BALLS = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


class Well(NamedTuple):
    """The potential round one impurity.

    It is exp(-r² / 2 length²); or if it is Coulomb's, exp(-d / length) / d with d² = r² + height².

    It is zero beyond r = `cutoff`. All lengths are in nm.
    """

    is_coulomb: bool
    length: float
    height: float
    cutoff: float

    def at(self, distances: Floats) -> Floats:
        return _depths(self, np.asarray(distances, float) ** 2)

    def rare_depth(self, geometry: Geometry, chance: float, both_signs: bool) -> float:
        """The depth that the summed wells exceed at less than one site in 1e9.

        Each site is a centre with this `chance`. The limit is Bennett's inequality for terms of at
        most `peak`.
        """
        if chance < _NEGLIGIBLE:
            return 0.0
        peak = float(self.at(np.linalg.norm(geometry.images_within(self.cutoff), axis=1)).sum())
        if peak < _NEGLIGIBLE:
            return 0.0
        full = max(self._over_all_sites(geometry, power=1), peak)
        meets_itself = len(geometry.images_within(2 * self.cutoff)) > 1
        squares = full * peak if meets_itself else self._over_all_sites(geometry, power=2)
        terms = chance * squares / peak**2
        excess = 1.0
        while (terms + excess) * math.log1p(excess / terms) - excess < _RARITY:
            excess *= 1.05
        depth = excess * peak + (0.0 if both_signs else chance * full)
        return depth if geometry.cell_radius is None else min(depth, full)

    def _over_all_sites(self, geometry: Geometry, power: int) -> float:
        """A limit on Σ depth^power if every site is a centre. Without a lattice, an estimate.

        Each centre stands for a cell, no point of which is further from it than `spread`.
        """
        axes, density = len(geometry.grid), geometry.site_density
        spread = geometry.cell_radius or density ** (-1 / axes)
        furthest = self.cutoff
        if not any(geometry.periodic):
            furthest = min(furthest, np.linalg.norm(np.ptp(geometry.corners, axis=0)) + spread)
        radii = np.r_[0, np.geomspace(1e-6 * furthest, furthest, _SHELLS)]
        balls = _UNIT_BALLS[axes] * (radii + spread) ** axes
        depths = self.at(radii) ** power
        return float(density * (balls[0] * depths[0] + np.diff(balls) @ depths[:-1]))

    def sites_reached(self, geometry: Geometry) -> float:
        """An estimate of the number of sites that one well reaches."""
        axes = len(geometry.grid)
        reached = geometry.site_density * _UNIT_BALLS[axes] * self.cutoff**axes
        return reached if any(geometry.periodic) else min(reached, geometry.orbitals_in_all)

    def greatest_depth(self, geometry: Geometry, centres: Floats) -> float:
        """A limit on the sum of the wells at these centres.

        Any point is at least half as far from each centre as its nearest centre is.
        """
        from scipy.spatial import KDTree  # slow to import

        if not len(centres):
            return 0.0
        images = _images_near(geometry, centres, centres, 2 * self.cutoff)[0]
        tree, depths = KDTree(images), []
        for centre in centres:
            near = images[tree.query_ball_point(centre, 2 * self.cutoff)]
            depths.append(self.at(np.linalg.norm(near - centre, axis=1) / 2).sum())
        return float(max(depths))


def summed_wells(
    geometry: Geometry, rows: range, well: Well, centres: Floats, strengths: Floats
) -> Floats:
    """The sum of the wells at the centres and their periodic images, in row format."""
    lines = geometry.lines(rows)
    direction = geometry.supercell[0] / np.linalg.norm(geometry.supercell[0])
    ends = lines.starts + (lines.length - 1) * lines.step * direction
    images, sources = _images_near(geometry, centres, np.vstack([lines.starts, ends]), well.cutoff)
    along = (images * direction).sum(axis=1)
    order = np.lexsort((*images.T, along))  # so that no sum's order depends on the rows
    images, along, strengths = images[order], along[order], strengths[sources[order]]
    values = np.zeros((len(lines.starts), lines.length))
    for chosen, near in _bundles(lines.starts, images, direction, well.cutoff):
        part, own = values[chosen], (images[near], along[near], strengths[near])
        _add_wells(well, *own, lines.starts[chosen], direction, lines.step, part)
        values[chosen] = part
    return values.reshape(len(rows), *geometry.row_shape)


def _bundles(
    starts: Floats, centres: Floats, direction: Floats, cutoff: float
) -> Iterator[tuple[Indices, Indices]]:
    """Bundles of lines that lie side by side, each with the centres that may reach it, in order."""
    aside = starts - np.outer(starts @ direction, direction)
    widest = np.eye(3)[np.ptp(aside, axis=0).argmax()]
    across = widest - (widest @ direction) * direction
    of_lines, of_centres = starts @ across, centres @ across
    lines, by_place = np.argsort(of_lines, kind="stable"), np.argsort(of_centres)
    places, reach = of_centres[by_place], cutoff * (1 + 1e-5)
    count = min(np.ptp(of_lines) / (2 * cutoff), len(lines) / _FEWEST_LINES)
    for chosen in np.array_split(lines, max(int(count), 1)):
        ends = np.searchsorted(places, of_lines[chosen[[0, -1]]] + [-reach, reach])
        yield chosen, np.sort(by_place[slice(*ends)])


def seconds_a_term(well: Well) -> float:
    """The seconds that it takes to add one well at one site, timed on this core."""
    centres, values = np.zeros((1000, 3)), np.zeros((1, 1000))
    arguments = centres, np.zeros(1000), np.ones(1000), centres[:1], np.eye(3)[0]
    seconds = []
    for _ in range(3):  # the first may compile
        started = time.perf_counter()
        _add_wells(well, *arguments, well.cutoff / 1000, values)
        seconds.append(time.perf_counter() - started)
    return min(seconds) / 1e6


def _images_near(
    geometry: Geometry, centres: Floats, points: Floats, distance: float
) -> tuple[Floats, Indices]:
    """The centres' periodic images that may be within `distance` of any of the points.

    The second array gives the centre that each image repeats.
    """
    images, sources = centres, np.arange(len(centres))
    for axis, to_turns in enumerate(np.linalg.pinv(geometry.supercell).T):
        reach = distance * np.linalg.norm(to_turns) + 1e-9
        low, high = (points @ to_turns).min() - reach, (points @ to_turns).max() + reach
        first, last = np.ceil(low - images @ to_turns), np.floor(high - images @ to_turns)
        if not geometry.periodic[axis]:
            first, last = np.maximum(first, 0), np.minimum(last, 0)
        counts = np.maximum(last - first + 1, 0).astype(np.int64)
        repeated = np.repeat(np.arange(len(images)), counts)
        turns = first[repeated] + np.arange(len(repeated)) - (np.cumsum(counts) - counts)[repeated]
        images = images[repeated] + turns[:, None] * geometry.supercell[axis]
        sources = sources[repeated]
    return images, sources


@inlined
def _depth(well: Well, squared: float) -> float:
    if squared > well.cutoff**2 * (1 + 1e-9):
        return 0.0
    if well.is_coulomb:
        distance = math.sqrt(squared + well.height**2)
        return math.exp(-distance / well.length) / distance
    return math.exp(-squared / (2 * well.length**2))


@compiled
def _depths(well: Well, squares: Floats) -> Floats:
    depths = np.empty(len(squares))
    for i, squared in enumerate(squares):
        depths[i] = _depth(well, squared)
    return depths


@compiled
def _add_wells(
    well: Well,
    centres: Floats,
    along: Floats,
    strengths: Floats,
    starts: Floats,
    direction: Floats,
    step: float,
    values: Floats,
) -> None:
    """Add the wells to the `values` of each line.

    The centres are sorted by `along`, which is how far they lie in the lines' direction.
    """
    length, reach = values.shape[1], well.cutoff * (1 + 1e-6)
    for line, start in enumerate(starts):
        begins = start[0] * direction[0] + start[1] * direction[1] + start[2] * direction[2]
        first = np.searchsorted(along, begins - reach)
        stop = np.searchsorted(along, begins + (length - 1) * step + reach)
        for centre in range(first, stop):
            ahead, aside = along[centre] - begins, 0.0
            for part in range(3):
                aside += (centres[centre, part] - start[part] - ahead * direction[part]) ** 2
            if aside > reach**2:
                continue
            chord = math.sqrt(reach**2 - aside)
            nearest = max(math.ceil((ahead - chord) / step), 0)
            for site in range(nearest, min(math.floor((ahead + chord) / step) + 1, length)):
                squared = aside + (site * step - ahead) ** 2
                values[line, site] += strengths[centre] * _depth(well, squared)
