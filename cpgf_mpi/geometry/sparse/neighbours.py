"""Bonds from distances: every pair of orbitals within a cutoff, across a periodic box too."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Length, Refusal, checked
from cpgf_mpi.geometry.sparse.given import checked_geometry

_MOST_IMAGES = 20_000
_MOST_NEIGHBOURS = 5000
_PROBES = 100
_ROUNDING = 1e-6
"""The relative margin on a cutoff.

A cutoff that equals a bond's length then takes all such bonds, however their lengths round.
"""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pair p leads from orbital `start[p]` to orbital `end[p]` in the cell `shift[p]`.

    Each pair is listed in both directions.
    """

    orbitals: int
    start: Indices
    end: Indices
    shift: Indices
    """The cell of each pair's end, with shape (pairs, periodic directions)."""
    vector: Floats
    """The step from the start to the end in nm, with shape (pairs, 3)."""

    def blocks(self, values: ArrayLike, onsite: ArrayLike = 0.0) -> dict[tuple[int, ...], Any]:
        """The `hamiltonian` of a `Structure`, from each pair's hopping and the energies.

        Both are in eV. If the hoppings are matrices of n × n, each position has n orbitals.
        """
        from scipy import sparse  # slow to import

        size = max((np.shape(one)[-1] for one in (values, onsite) if np.ndim(one) > 1), default=1)
        hoppings = _one_for_each("the hoppings", values, len(self.start), size, "pair")
        energies = _one_for_each("onsite", onsite, self.orbitals, size, "position")

        def matrix(entries: Any, start: Indices, end: Indices) -> Any:
            order = np.argsort(start, kind="stable")
            first = np.r_[0, np.cumsum(np.bincount(start, minlength=self.orbitals))]
            shape = (size * self.orbitals,) * 2
            block = sparse.bsr_array((entries[order] * 1.0, end[order], first), shape).tocsr()
            block.eliminate_zeros()
            return block

        each = np.arange(self.orbitals)
        blocks = {(0,) * self.shift.shape[1]: matrix(energies, each, each)}
        changes = np.flatnonzero((self.shift[1:] != self.shift[:-1]).any(axis=1)) + 1
        for first, stop in itertools.pairwise([0, *changes, len(self.start)]):
            if first < stop:
                some, shift = slice(first, stop), tuple(self.shift[first].tolist())
                block = matrix(hoppings[some], self.start[some], self.end[some])
                block.sort_indices()
                blocks[shift] = block + blocks[shift] if shift in blocks else block
        return blocks


def _one_for_each(name: str, given: ArrayLike, count: int, size: int, item: str) -> Any:
    """The values with shape (count, size, size). A number multiplies the identity."""
    values = np.asarray(given)
    shapes = (), (count,), (size, size), (count, size, size)
    if values.dtype.kind not in "iufc" or values.shape not in shapes:
        raise InputError(
            f"{name} must be one number in eV, or one for each {item}, with the shape ({count},); "
            f"or square matrices of one size in their place; that is {values.dtype} with the shape "
            f"{values.shape}"
        )
    if values.ndim < 2:
        values = values[..., None, None] * np.eye(size)
    return np.broadcast_to(values, (count, size, size))


def neighbours(positions: ArrayLike, vectors: ArrayLike | None, cutoff: float) -> Pairs:
    """Every pair of orbitals with |r_end + shift · vectors - r_start| ≤ cutoff.

    The cutoff has a margin of a millionth, for the rounding of positions.
    An orbital is paired with its own images and with others at its position, but not with itself.

    Args:
        positions: The orbitals' positions, with shape (orbitals, dimensions), in nm.
        vectors: The periodic box in nm, with one row for each periodic direction, or None.
        cutoff: The longest distance of a pair, in nm. It may be longer than the box.

    Example:
        pairs = neighbours(positions, box, cutoff=0.15)
        hamiltonian = pairs.blocks(-2.7)
    """
    from scipy.spatial import cKDTree  # slow to import

    try:
        points, box = checked_geometry(positions, vectors)
    except Refusal as error:
        raise InputError(str(error)) from None
    if not (cutoff := checked(Length, "cutoff", cutoff)) > 0:
        raise InputError(f"cutoff = {cutoff} must be a positive length in nm")
    cutoff *= 1 + _ROUNDING
    to_fractions = np.linalg.pinv(box)
    fractions = points @ to_fractions
    low, high = fractions.min(axis=0), fractions.max(axis=0)
    margin = cutoff * np.linalg.norm(to_fractions, axis=0) + 1e-9
    spans = [range(-most, most + 1) for most in np.floor(high - low + margin).astype(int).tolist()]
    tree = cKDTree(points)
    probes = points[:: max(len(points) // _PROBES, 1)]
    crowd = tree.query_ball_point(probes, cutoff, return_length=True).mean()
    if math.prod(map(len, spans)) > _MOST_IMAGES or crowd > _MOST_NEIGHBOURS:
        raise InputError(
            f"cutoff = {cutoff:g} reaches thousands of orbitals or boxes; give it, the positions "
            "and the vectors all in nm"
        )

    within = tree.query_pairs(cutoff, output_type="ndarray")
    home = (0,) * len(box)
    found = [(within.ravel(), within[:, ::-1].ravel(), home)]
    for shift in itertools.product(*spans):
        if shift <= home:  # the opposite shift gives these
            continue
        moved = fractions + shift
        near = np.flatnonzero(((moved >= low - margin) & (moved <= high + margin)).all(axis=1))
        image = cKDTree(points[near] + shift @ box)
        pairs = tree.sparse_distance_matrix(image, cutoff, output_type="ndarray")
        start, end = pairs["i"], near[pairs["j"]]
        found += [(start, end, shift), (end, start, tuple(-step for step in shift))]
    starts, ends, cells = zip(*found, strict=True)
    start, end = np.concatenate(starts), np.concatenate(ends)
    shifts = np.repeat(np.array(cells, np.int64), [len(part) for part in starts], axis=0)
    return Pairs(len(points), start, end, shifts, points[end] - points[start] + shifts @ box)


def hoppings_within(
    positions: ArrayLike,
    vectors: ArrayLike | None,
    cutoff: float,
    hopping: Callable[[Floats], ArrayLike] | ArrayLike,
    onsite: ArrayLike = 0.0,
) -> dict[tuple[int, ...], Any]:
    """The `hamiltonian` of a `Structure` with H_ij = hopping(r_j - r_i), up to a distance.

    Args:
        positions: The orbitals' positions, with shape (orbitals, dimensions), in nm.
        vectors: The periodic box in nm, with one row for each periodic direction, or None.
        cutoff: The length of the longest bond, in nm.
        hopping: A function that takes displacements with shape (pairs, 3) in nm, and gives a value
            in eV for each. Reversing a displacement must conjugate its value. A number serves for
            all pairs. If the values are matrices, with shape (pairs, n, n), each position has n
            orbitals in a row, and the `Structure` takes `numpy.repeat(positions, n, axis=0)`.
        onsite: The on-site energy in eV, or a matrix of n × n: one for all positions, or for each.

    Example:
        hoppings_within(r, box, 0.3, lambda d: -np.exp(-np.linalg.norm(d, axis=1) / 0.1))
    """
    pairs = neighbours(positions, vectors, cutoff)
    values = hopping(pairs.vector) if callable(hopping) else hopping
    return pairs.blocks(values, onsite)
