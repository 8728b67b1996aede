"""The primitive cell of a supercell, found from where its sites stand.

A vector is a translation of the crystal if it takes most sites near to others. So a few vacancies,
dopants or thermal displacements do not hide the cell.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.sparse.cell import Point
from cpgf_mpi.geometry.sparse.tiling import Tiling

MOST_BASIS_SITES = 64
_MOST_SLOTS, _FEWEST_ROWS = 200_000, 24
"""The limits on the part of a large structure that is read."""
_CANDIDATES, _TRIED_SITES = 200, 128
_NEAR, LOOSELY_NEAR = 0.3, 0.45
"""A site is near a place within this share of the usual distance between neighbours."""
_WHOLE = 0.2
"""How far a box may be from a whole number of the user's primitive vectors."""
_MANY_CELLS = 8
"""With fewer cells in the box, noise can pass for a crystal, so the sites must fit closely."""
_SMALL_BOX = 16
"""A box with no more sites is taken as exact, since its details may be what sets it apart."""
_MOST = 0.85
"""The share of the sites that must fit. In a perovskite, a false translation fits 80%."""
_FILLINGS = 0.6, 1.25
"""The fewest and the most sites for each place of the perfect crystal."""

Vectors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Primitive:
    """A primitive cell, in terms of a structure's periodic box."""

    steps: tuple[tuple[int, ...], ...]
    """Each vector of the box, in primitive vectors."""
    basis: tuple[Point, ...]
    """The sites of the cell, in nm. They differ a little between snapshots of one crystal."""
    components: tuple[tuple[int, ...], ...] = ()
    """The components that have been met on each of the `basis` sites."""
    heights: float = 1.0
    """The factor on distances along open directions, which is less than 1 in a rippled sheet."""

    @property
    def cells_a_box(self) -> int:
        return abs(round(float(np.linalg.det(self.steps))))

    def vectors(self, box: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.steps, box), float)

    def nearest(self, points: Floats, box: Floats) -> tuple[Indices, Floats]:
        """The basis site of each point, and where that site would stand in the perfect crystal."""
        vectors, points = self.vectors(box), _flattened(points, box, self.heights)
        site, offset = np.zeros(len(points), np.int64), np.full(points.shape, np.inf)
        for number, place in enumerate(self.basis):
            own = _within_a_cell(points - place, vectors)
            is_nearer = np.sum(own**2, axis=1) < np.sum(offset**2, axis=1)
            site[is_nearer], offset[is_nearer] = number, own[is_nearer]
        return site, points - offset


def box_of(tiling: Tiling) -> Floats:
    return np.array(tiling.summary.sides)[: tiling.summary.periodic_sides]


def _flattened(points: Floats, box: Floats, heights: float) -> Floats:
    return np.asarray(heights * points + (1 - heights) * points @ np.linalg.pinv(box) @ box)


def _within_a_cell(offsets: Floats, vectors: Floats) -> Floats:
    return np.asarray(offsets - np.rint(offsets @ np.linalg.pinv(vectors)) @ vectors)


class SiteCloud:
    """The sites of a structure's box; or of a large one, those in a slab through its middle."""

    def __init__(self, tiling: Tiling, near: float = _NEAR, heights: float = 1.0) -> None:
        from scipy.spatial import KDTree  # slow to import

        summary, self.box = tiling.summary, box_of(tiling)
        count = max(_MOST_SLOTS // (len(summary.components) * summary.columns), _FEWEST_ROWS)
        first = max((summary.rows - count) // 2, 0)
        rows = range(first, min(first + count, summary.rows))
        is_filled = tiling.cell.source.rows("index", rows) >= 0
        first_of_site = np.array(tiling.first_of_site)
        row, self._component, column = np.nonzero(is_filled)
        keys = np.ravel_multi_index((row, first_of_site[self._component], column), is_filled.shape)
        slots, self._site = np.unique(keys, return_inverse=True)
        row, self.kinds, _ = np.unravel_index(slots, is_filled.shape)
        self._positions = tiling.cell.source.rows("position", rows).reshape(-1, 3)[slots]
        self._heights, self.points = heights, _flattened(self._positions, self.box, heights)

        self._sites_a_box = summary.orbitals * len(slots) / len(keys)

        is_inner = (len(rows) == summary.rows) | (abs(row - len(rows) / 2) <= len(rows) / 6)
        inner = np.flatnonzero(is_inner)
        self._tried = np.random.default_rng(0).permutation(inner)[:_TRIED_SITES]
        shifts = np.array(list(itertools.product((-1, 0, 1), repeat=len(self.box)))) @ self.box
        self._shifts, self._tree = shifts, KDTree(self._in_box(self.points))
        self._tolerance = near * float(np.median(self._around(self._tried, 2)[0][:, 1]))

    def _in_box(self, points: Floats) -> Floats:
        return _within_a_cell(points, self.box)

    def _near(self, points: Floats, count: int) -> tuple[Floats, Indices, Floats]:
        """The distances, numbers and offsets of each point's `count` nearest sites or images."""
        images = self._in_box(points)[:, None] + self._shifts
        ranks = list(range(1, min(count, len(self.points)) + 1))
        distances, sites = self._tree.query(images, ranks)
        offsets = (self._tree.data[sites] - images[:, :, None]).reshape(len(points), -1, 3)
        distances, sites = distances.reshape(len(points), -1), sites.reshape(len(points), -1)
        nearest = np.arange(len(points))[:, None], np.argsort(distances, kind="stable")[:, :count]
        return distances[nearest], sites[nearest], offsets[nearest]

    def _around(self, sites: Indices, count: int) -> tuple[Floats, Indices, Floats]:
        return self._near(self.points[sites], count)

    # ---- Translations

    def steps(self, by_name: bool) -> Indices | None:
        """The box in the shortest translations; with `by_name`, in those that keep sites' names."""
        found = np.empty((0, 3))
        offsets = self._around(self._tried[:3], _CANDIDATES)[2][:, 1:].reshape(-1, 3)
        lengths = np.linalg.norm(offsets, axis=1)
        in_span = self.box.T @ np.linalg.pinv(self.box).T
        for offset in offsets[np.argsort(lengths, kind="stable")]:
            new = offset @ in_span - offset @ np.linalg.pinv(found) @ found
            is_across = np.linalg.norm(offset - offset @ in_span) > self._tolerance
            if is_across or np.linalg.norm(new) < 2 * self._tolerance:
                continue
            if (translation := self._refined(offset @ in_span, by_name)) is not None:
                found = np.vstack([found, translation])
            if len(found) == len(self.box):
                return self._whole_steps(found)
        return None

    def _refined(self, vector: Floats, by_name: bool) -> Floats | None:
        """The translation that is near a vector, if there is one."""
        for tried, least in ((self._tried[:16], _MOST / 2), (self._tried, _MOST)):
            distances, sites, offsets = self._near(self.points[tried] + vector, 1)
            fits = distances[:, 0] < self._tolerance
            if by_name:
                fits &= self.kinds[sites[:, 0]] == self.kinds[tried]
            if fits.mean() < least:
                return None
            vector = vector + offsets[fits, 0].mean(axis=0)
        return vector

    def _whole_steps(self, vectors: Floats) -> Indices | None:
        """The box in these vectors. They are turned parallel to its own, if the lattice allows."""
        shortest, longest = (
            np.linalg.norm(vectors, axis=1).min(),
            np.linalg.norm(self.box, axis=1).max(),
        )
        times = 2
        while times * shortest <= longest:  # longer multiples tell each vector more exactly
            for vector in vectors:
                if (longer := self._refined(times * vector, by_name=False)) is not None:
                    vector[:] = longer / times
            times *= 2
        steps = np.rint(self.box @ np.linalg.pinv(vectors)).astype(np.int64)
        cells, along = abs(round(np.linalg.det(steps))), np.gcd.reduce(steps, axis=1)
        if not cells:
            return None
        return np.diag(along) if math.prod(along.tolist()) == cells else steps

    # ---- The basis

    def primitive(self, steps: Indices) -> Primitive | None:
        """The cell with these steps; or None, unless most sites gather at a few places in it."""
        if self._tolerance < 1e-6:  # layers have been flattened onto each other
            return None
        vectors = np.linalg.solve(steps, self.box).astype(float)
        places: list[Floats] = []
        left, counts = self.points, []
        while len(left) and len(places) < 2 * MOST_BASIS_SITES:
            centre = left[0]
            for _ in range(2):
                offsets = _within_a_cell(left - centre, vectors)
                is_near = np.linalg.norm(offsets, axis=1) < self._tolerance
                centre = centre + offsets[is_near].mean(axis=0)
            places.append(_within_a_cell(centre, vectors))
            counts.append(int(is_near.sum()))
            left = left[~is_near]
        kept = [
            place for place, count in zip(places, counts, strict=True) if 2 * count > max(counts)
        ]
        basis: Any = tuple(tuple((place.round(6) + 0.0).tolist()) for place in kept)
        found = Primitive(tuple(map(tuple, steps.tolist())), basis, heights=self._heights)
        filling = self._sites_a_box / (found.cells_a_box * len(kept))
        if (
            len(kept) > MOST_BASIS_SITES
            or not _FILLINGS[0] < filling < _FILLINGS[1]
            or not self.fits(found)
        ):
            return None
        site = found.nearest(self._positions, self.box)[0][self._site]
        met = (np.unique(self._component[site == number]).tolist() for number in range(len(kept)))
        return replace(found, components=tuple(map(tuple, met)))

    def finest(self, primitive: Primitive, by_name: bool) -> Indices:
        """The steps of the smallest cell of a basis. Its mean places show what noise has hidden."""
        vectors, basis = primitive.vectors(self.box), np.array(primitive.basis)
        names = [one if by_name else () for one in primitive.components]
        is_alike = np.array([[one == other for one in names] for other in names])
        in_span = np.linalg.pinv(self.box) @ self.box
        moves = []
        for move in _within_a_cell(basis - basis[0], vectors) @ in_span:
            misses = _within_a_cell((basis + move)[:, None] - basis, vectors)
            if ((np.linalg.norm(misses, axis=2) < self._tolerance) & is_alike).any(axis=1).all():
                moves.append(move)
        if len(moves) == 1:
            return np.array(primitive.steps)
        around = np.array(list(itertools.product((-1, 0, 1), repeat=len(vectors)))) @ vectors
        found = np.empty((0, 3))
        for move in sorted((around[:, None] + moves).reshape(-1, 3), key=lambda one: one @ one):
            if np.linalg.norm(move - move @ np.linalg.pinv(found) @ found) > 2 * self._tolerance:
                found = np.vstack([found, move])
        steps = self._whole_steps(found) if len(found) == len(vectors) else None
        return np.array(primitive.steps) if steps is None else steps

    def fits(self, primitive: Primitive, share: float = 1.0) -> bool:
        """Whether most sites stand near those of a perfect crystal, by a share of the tolerance."""
        ideal = primitive.nearest(self._positions, self.box)[1]
        is_near = np.linalg.norm(ideal - self.points, axis=1) < share * self._tolerance
        return bool(is_near.mean() >= _MOST)


def ever_looser(tiling: Tiling) -> Iterator[SiteCloud]:
    """The sites as they stand; then with room for more displacement; and then for ripples."""
    yield (strict := SiteCloud(tiling))
    if len(strict.points) > _SMALL_BOX:
        for heights in (1.0,) if len(strict.box) == 3 else (1.0, 0.25, 0.0):
            yield SiteCloud(tiling, LOOSELY_NEAR, heights)


def has_names_for_each_site(tiling: Tiling) -> bool:
    return tiling.summary.orbitals == len(tiling.summary.components)


def find_primitive(tiling: Tiling) -> Primitive | None:
    """The primitive cell of a periodic structure, unless its names tell that or it has none.

    Translations that keep the names of sites are preferred, so that rock salt keeps its two sites.
    """
    summary = tiling.summary
    if not (summary.periodic_sides and summary.has_positions) or has_names_for_each_site(tiling):
        return None
    for cloud, by_name in ((one, key) for one in ever_looser(tiling) for key in (True, False)):
        steps = cloud.steps(by_name)
        if steps is None or abs(round(np.linalg.det(steps))) == 1:
            continue
        found = cloud.primitive(steps)
        found = found and cloud.primitive(cloud.finest(found, by_name))
        if found and (found.cells_a_box >= _MANY_CELLS or cloud.fits(found, share=1 / 3)):
            return found
    cloud = SiteCloud(tiling)
    is_repeated = math.prod(tiling.copies) > 1 and len(cloud.points) <= MOST_BASIS_SITES
    return cloud.primitive(np.eye(len(cloud.box), dtype=np.int64)) if is_repeated else None


def with_vectors(geometry: Tiling, key: str, given: Vectors) -> Primitive:
    """The cell whose vectors a job has given under `key`."""
    box, vectors = box_of(geometry), np.array([(*row, 0.0, 0.0)[:3] for row in given])
    if len(vectors) != len(box):
        raise Refusal(key, given, f"needs {len(box)} vector(s), one for each of the structure's")
    steps = np.rint(box @ np.linalg.pinv(vectors))
    misfit = np.abs(box - steps @ vectors).max() / np.linalg.norm(vectors, axis=1).min().clip(1e-9)
    if misfit > _WHOLE or not round(np.linalg.det(steps)):
        why = f"must add up to the box {format_value(box.round(4).tolist())} in whole steps, in nm"
        raise Refusal(key, given, why)
    trials = (cloud.primitive(steps.astype(np.int64)) for cloud in ever_looser(geometry))
    if not (found := next(filter(None, trials), None)):
        why = (
            "is no cell of this structure, whose sites do not repeat with it; correct or remove it"
        )
        raise Refusal(key, given, why)
    return found
