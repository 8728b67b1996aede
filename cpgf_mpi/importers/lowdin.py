"""Löwdin's removal of an overlap matrix, H'(k) = S(k)^(-1/2) H(k) S(k)^(-1/2).

H' has the bands of H ψ = E S ψ exactly, and its orbitals are the orthogonal ones nearest to the
given ones. But its hoppings have no end: they fall exponentially, and more slowly the nearer S is
to singular. So they are found on a grid of k that grows until the furthest are below the cutoff.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import MAX_RANGE

_MOST_NUMBERS = 3e7
"""The most numbers in all H'(k) together. With as many for S(k) they take 1 GB."""
_SINGULAR = 1e-9
"""S counts as singular if its least eigenvalue over its largest is no more than this."""
_RANDOM_POINTS = 40
_ROUNDING = 1e-13


def orthogonalised(hamiltonian: Hoppings, overlap: Hoppings, cutoff: float) -> Hoppings:
    """H' out to where its elements fall below `cutoff`, or as far as memory allows."""
    reach = np.maximum(hamiltonian.reach, overlap.reach)
    if not _fits(reach, hamiltonian.size):
        raise InputError(
            f"an overlap matrix cannot be removed from {hamiltonian.size} orbitals that reach "
            f"{reach.tolist()} cells, since that takes dense matrices; import a smaller cell"
        )
    while True:
        blocks = _blocks(hamiltonian, overlap, reach)
        wider = reach.copy()
        for axis in np.flatnonzero(reach):
            if np.abs(blocks.take(0, axis)).max() >= cutoff:
                wider[axis] = math.ceil(1.5 * reach[axis])
        if (wider == reach).all() or not _fits(wider, hamiltonian.size):
            break
        reach = wider

    if not (np.iscomplexobj(hamiltonian.value) or np.iscomplexobj(overlap.value)):
        blocks = blocks.real
    # Elements far below the cutoff would fill the memory, and add little to the dropped weight.
    negligible = max(cutoff / 100, _ROUNDING * np.abs(blocks).max())
    is_kept = np.abs(blocks) > negligible
    index = np.argwhere(is_kept)
    return Hoppings(
        hamiltonian.size, index[:, -2], index[:, -1], index[:, :-2] - reach, blocks[is_kept]
    )


def _fits(reach: Indices, size: int) -> bool:
    numbers = (2 * reach + 1).prod() * size**2
    return bool(numbers <= _MOST_NUMBERS and (reach <= MAX_RANGE).all())


def _blocks(hamiltonian: Hoppings, overlap: Hoppings, reach: Indices) -> NDArray[Any]:
    """<m, 0| H' |n, R> with shape (*cells, m, n), for R from -reach to reach."""
    sides, axes = 2 * reach + 1, tuple(range(len(reach)))
    matrices, overlaps = _on_grid(hamiltonian, sides), _on_grid(overlap, sides)
    for index in np.ndindex(*sides):
        k = np.array(index) / sides
        root = _inverse_root(overlaps[index], k)
        # The phase puts the home cell in the middle of the transform.
        matrices[index] = root @ matrices[index] @ root * np.exp(2j * np.pi * k @ reach)
    return np.fft.fftn(matrices, axes=axes, norm="forward", out=matrices)


def _on_grid(hoppings: Hoppings, sides: Indices) -> NDArray[np.complex128]:
    """M(k) for each k = index / sides, with shape (*sides, m, n)."""
    blocks = np.zeros((*sides, hoppings.size, hoppings.size), complex)
    blocks[*hoppings.cell.T, hoppings.start, hoppings.end] = hoppings.value
    return np.fft.ifftn(blocks, axes=range(hoppings.axes), norm="forward", out=blocks)


def _inverse_root(overlap: NDArray[Any], k: Floats) -> NDArray[np.complex128]:
    weights, states = np.linalg.eigh(overlap)
    if weights[0] <= _SINGULAR * weights[-1]:
        raise InputError(
            f"the overlap matrix has the eigenvalue {weights[0]:.3g} at k = {k.round(4).tolist()}, "
            "and must be positive definite; check that its diagonal is set, or take a basis "
            "without redundant orbitals"
        )
    return np.asarray((states / np.sqrt(weights)) @ states.conj().T)


def band_errors(
    exact: Hoppings, overlap: Hoppings | None, approximate: Hoppings
) -> tuple[Floats, Floats]:
    """The exact levels and how far each has moved, in eV, with shape (points, orbitals).

    The points are those of high symmetry, where the dropped hoppings add up in step, and random
    ones, which lie on no grid.
    """
    points = list(itertools.product((0, 0.5), repeat=exact.axes))
    if exact.axes:
        points += itertools.product((1 / 3, 2 / 3), repeat=exact.axes)
        points += np.random.default_rng(0).random((_RANDOM_POINTS, exact.axes)).tolist()
    levels, moved = [], []
    for k in np.array(points):
        matrix = exact.at(k).toarray()
        if overlap is not None:
            root = _inverse_root(overlap.at(k).toarray(), k)
            matrix = root @ matrix @ root
        levels.append(linalg.eigvalsh(matrix))
        moved.append(linalg.eigvalsh(approximate.at(k).toarray()))
    return np.array(levels), np.abs(np.array(moved) - levels)
