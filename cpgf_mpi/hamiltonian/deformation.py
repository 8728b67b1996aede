"""What the terms that move sites do to a sample as a whole: to its area, and to its periods."""

import hashlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.terms.base import Term

_MOST_POINTS = 1 << 16
"""A larger sample's mean strain is taken from this many sites, to 1/256 of the strain's spread."""
_STEP = 0.05
"""Slopes are taken over this many nm to either side, which is less than a bond."""


class Deformation(NamedTuple):
    volume: float = 1.0
    """The factor on the sample's length, area or volume."""
    area: float = 1.0
    """The factor on a cell's area as seen along z."""
    growth: Sequence[Sequence[float]] = ()
    """What is added to the supercell's vector along each periodic axis, in nm."""

    def supercell_of(self, geometry: Geometry) -> Floats:
        return geometry.supercell + self.growth if self.growth else geometry.supercell


UNDEFORMED = Deformation()


def deformation_by(terms: Sequence[Term], geometry: Geometry) -> Deformation:
    """The deformation that some terms cause.

    It is kept in `geometry.surveyed`, since a result lacks the functions that it came from.
    """
    if not terms:
        return UNDEFORMED
    described = "\n".join(term.displacement_name(geometry) for term in terms)
    name = f"deformation {hashlib.blake2b(described.encode(), digest_size=8).hexdigest()}"
    if name not in geometry.surveyed:
        geometry.surveyed[name] = _measured(terms, geometry)
    return Deformation(*geometry.surveyed[name])


def displacement_by(terms: Sequence[Term], geometry: Geometry, points: Floats) -> Floats:
    """The sum of the terms' u(r), with a last axis of 3. Outside a shape it need not be finite."""
    flat = points.reshape(-1, 3)
    moves = sum((term.displacement_at(geometry, flat) for term in terms), np.zeros(flat.shape))
    return np.nan_to_num(moves, nan=0.0, posinf=0.0, neginf=0.0).reshape(points.shape)


def _measured(terms: Sequence[Term], geometry: Geometry) -> Deformation:
    points = geometry.typical_positions(_MOST_POINTS)
    if (shape := geometry.region) and not shape.is_array:
        is_inside = shape.at(*points.T) != 0
        points = points[is_inside] if is_inside.any() else points
    gradients = np.eye(3) + sum(_gradients(term, geometry, points) for term in terms)
    gradients = gradients[np.isfinite(gradients).all(axis=(1, 2))]
    if not len(gradients):
        return UNDEFORMED
    volume = _mean_extent(gradients @ geometry.supercell.T) / _mean_extent(geometry.supercell.T)
    area = np.linalg.det(gradients[:, :2, :2]).mean()
    whole = [term for term in terms if not term.displaces_a_part]
    growth = [_growth(whole, geometry, points, axis) for axis in range(len(geometry.grid))]
    if whole == list(terms) and not geometry.region and all(geometry.periodic):
        # The periods of a torus tell its size exactly.
        moved = geometry.supercell + growth
        of_periods = _mean_extent(moved.T) / _mean_extent(geometry.supercell.T)
        volume = of_periods if of_periods > volume / 2 else volume
        area = _area_factor(geometry, moved) or area
    return Deformation(abs(float(volume)), abs(float(area)), np.array(growth).tolist())


def _mean_extent(sides: Floats) -> float:
    """The length, area or volume that some vectors span, with shape (..., 3, vectors).

    Its directed mean is taken, so that a rippled sheet has the area of its mean plane, as a
    structure in that box has. One that is folded or rolled up has no such plane, and counts whole.
    """
    count = sides.shape[-1]
    rows = list(itertools.combinations(range(3), count))
    minors = np.linalg.det(sides[..., rows, :]).reshape(-1, len(rows))
    directed = float(np.linalg.norm(minors.mean(axis=0)))
    whole = float(np.linalg.norm(minors, axis=1).mean())
    return directed if directed > whole / 2 else whole


def _gradients(term: Term, geometry: Geometry, points: Floats) -> Floats:
    """∂u_a/∂x_b with shape (points, a, b), from points within the sample's bounding box."""
    low, high = geometry.corners.min(axis=0), geometry.corners.max(axis=0)
    gradients = np.zeros((len(points), 3, 3))
    for axis in np.flatnonzero(high - low > 1e-6):
        step = _STEP * np.eye(3)[axis]
        behind, ahead = np.clip(points - step, low, high), np.clip(points + step, low, high)
        with np.errstate(invalid="ignore"):
            change = term.displacement_at(geometry, ahead) - term.displacement_at(geometry, behind)
        gradients[:, :, axis] = change / (ahead - behind)[:, [axis]]
    return np.where(term.deformed(geometry, points)[:, None, None], gradients, 0.0)


def _growth(terms: Sequence[Term], geometry: Geometry, points: Floats, axis: int) -> Floats:
    """The mean of u(r + L) - u(r) over the first face of a periodic axis."""
    if not geometry.periodic[axis]:
        return np.zeros(3)
    side, normal = geometry.supercell[axis], np.linalg.pinv(geometry.supercell)[:, axis]
    on_face = points - np.outer(points @ normal - (geometry.corners @ normal).min(), side)
    beyond = displacement_by(terms, geometry, on_face + side)
    return np.asarray((beyond - displacement_by(terms, geometry, on_face)).mean(axis=0))


def _area_factor(geometry: Geometry, moved: Floats) -> float | None:
    """The factor on the face of a cell's first two vectors, if it has an area along z."""
    axes = [axis for axis in range(len(geometry.grid)) if geometry.side_of(axis) < 2]
    if geometry.cell_area < 1e-12:
        return None
    return float(np.linalg.det(moved[axes, :2]) / np.linalg.det(geometry.supercell[axes, :2]))
