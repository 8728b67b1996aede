"""The length, area or volume that the sites of a structure with open sides fill.

It is the number of sites times the Voronoi cell of an inner site. So holes and bays do not count,
and the edge has its half of a cell, as in a lattice with a shape.
"""

import itertools
import math

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices

_PATCHES, _PATCH_SITES = 8, 800
"""The number of patches in which a large structure is measured, and the sites in each."""
_MOST_CELLS = 4000
_NEEDLE = 2.0
"""Cells that reach this many times their size belong to a curved sheet, which fills no volume."""
_LARGEST_INNER = 2.5
"""A cell lies at an edge if it reaches this many times further than the usual one does."""
_ROUGHEST = 0.1
"""The standard error, as a share, beyond which a few unlike cells tell nothing."""
_SAME_PLACE = 4
"""Sites whose positions in nm agree to this many decimals count as one."""


def filled_volume(points: Floats, sides: Floats, periodic: int) -> float | None:
    """The volume that sites fill, as seen along the directions which the `sides` do not span.

    The first `periodic` sides are periodic. The result is None if too few sites have neighbours all
    round.
    """
    basis = np.linalg.svd(sides, full_matrices=False)[2]
    places = np.unique((points @ basis.T).round(_SAME_PLACE), axis=0, return_index=True)[1]
    flat = points[places] @ basis.T
    if len(sides) == 1:
        return float(np.ptp(flat)) * len(flat) / (len(flat) - 1) if len(flat) > 1 else None
    cell = _inner_cell(_patches(flat, sides[:periodic] @ basis.T))
    return None if cell is None else float(f"{len(flat) * cell:.9g}")


def _patches(points: Floats, box: Floats) -> Floats:
    """A small structure with its periodic images, or parts of a large one."""
    if len(points) <= _PATCHES * _PATCH_SITES:
        reach = 3 if len(points) < _PATCH_SITES else int(len(box) > 0)
        shifts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(box))))
        points = np.reshape((shifts @ box)[:, None] + points, (-1, points.shape[1]))
    if len(points) <= _PATCHES * _PATCH_SITES:
        return points
    chosen: list[Indices] = []
    for centre in points[np.linspace(0, len(points) - 1, _PATCHES + 2).astype(int)[1:-1]]:
        squares = np.einsum("px,px->p", points - centre, points - centre)
        chosen.append(np.argpartition(squares, _PATCH_SITES)[:_PATCH_SITES])
    return np.asarray(points[np.unique(chosen)])


def _inner_cell(points: Floats) -> float | None:
    """The mean size of the Voronoi cells well inside the edges, or else of those not on an edge."""
    from scipy.spatial import ConvexHull, KDTree, QhullError, Voronoi  # slow to import

    try:
        diagram = Voronoi(points - points.mean(axis=0))
    except QhullError:  # too few sites
        return None
    corners = [diagram.regions[number] for number in diagram.point_region]
    radii = np.array(
        [
            math.inf if -1 in own else np.linalg.norm(diagram.vertices[own] - point, axis=1).max()
            for own, point in zip(corners, diagram.points, strict=True)
        ]
    )
    if not np.isfinite(radii).any():
        return None
    finite = radii[np.isfinite(radii)]
    is_closed = radii <= _LARGEST_INNER * np.median(finite)
    # Inner sites are chosen by their place, since large cells have more neighbours at an edge.
    depths = KDTree(diagram.points[~is_closed]).query(diagram.points)[0]
    is_inner = depths > _LARGEST_INNER * np.median(finite)
    chosen = np.flatnonzero(is_inner if is_inner.any() else is_closed)
    chosen = np.random.default_rng(0).permutation(chosen)[:_MOST_CELLS]
    sizes = np.array([ConvexHull(diagram.vertices[corners[one]]).volume for one in chosen])
    if np.median(radii[chosen]) > _NEEDLE * np.median(sizes) ** (1 / points.shape[1]):
        return None
    are_alike = np.ptp(finite) < _ROUGHEST * finite.min()
    is_sure = len(sizes) > 3 and sizes.std() < _ROUGHEST * sizes.mean() * math.sqrt(len(sizes))
    return float(sizes.mean()) if are_alike or is_sure else None


def hull_volume(points: Floats, sides: Floats, periodic: int) -> float:
    """The volume of the periodic box, times that of the sites' convex hull across it."""
    from scipy.spatial import ConvexHull  # slow to import

    box, open_sides = sides[:periodic], sides[periodic:]
    measure = math.sqrt(np.linalg.det(box @ box.T))
    if len(open_sides) < 2:
        return measure * float(np.linalg.norm(open_sides, axis=1).prod())
    directions = open_sides / np.linalg.norm(open_sides, axis=1, keepdims=True)
    return measure * float(ConvexHull(points @ directions.T).volume)
