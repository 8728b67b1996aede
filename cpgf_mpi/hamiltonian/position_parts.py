"""The commutators of H with a position that has elements between orbitals.

With x = x₀ + X, where x₀ is diagonal, [x, M] = [x₀, M] + XM - MX. The first part is M times each
bond's length. The products are those of the clean lattice, since a potential commutes with the true
position. They are taken on a mesh of k that is fine enough to make them exact.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Element
from cpgf_mpi.hamiltonian.operators import Commutator, PositionPart
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import MAX_HOPPINGS, Lattice

_DROPPED_WEIGHT = 1e-6
"""The share of the commutator's Σ|element|² that its weakest elements may take with them."""
_MOST_ENTRIES = 4e7

Blocks = NDArray[np.complex128]
"""A matrix for each cell of a mesh that wraps round, with shape (*sides, orbitals, orbitals)."""


def position_part(geometry: Geometry, commutator: Commutator) -> PositionPart:
    """What a lattice's position elements add to a commutator. It is made once for a geometry."""
    key = "position part", commutator
    if key not in geometry.findings:
        elements = _added_elements(geometry.unit_cell, commutator)
        geometry.findings[key] = PositionPart(elements, commutator.conjugate_sign)
    part: PositionPart = geometry.findings[key]
    return part


def _added_elements(lattice: Lattice, commutator: Commutator) -> tuple[Element, ...]:
    hoppings, positions = lattice.bloch.hoppings, lattice.position_matrices
    reach = hoppings.reach + len(commutator.axes) * positions[0].reach
    sides, size = tuple((2 * reach + 1).tolist()), len(lattice.orbitals)
    if math.prod(sides) * size**2 > _MOST_ENTRIES:
        raise _too_many()
    mesh = tuple(range(len(sides)))
    cells = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in sides), indexing="ij"), -1)
    steps = (
        (cells @ lattice.cell_vectors)[..., None, None, :]
        + lattice.offsets
        - lattice.offsets[:, None]
    )

    def with_points(matrix: Blocks, axis: int) -> Blocks:
        return np.asarray(-steps[..., axis] * matrix)

    def with_all(matrix: Blocks, axis: int) -> Blocks:
        x, m = (np.fft.fftn(one, axes=mesh) for one in (_blocks(positions[axis], sides), matrix))
        return with_points(matrix, axis) + np.fft.ifftn(x @ m - m @ x, axes=mesh)

    h = _blocks(hoppings, sides)
    h[(0,) * len(sides)] += np.diag(lattice.bloch.onsite)
    axes = commutator.axes
    orders = sorted(set(itertools.permutations(axes))) if commutator.is_symmetrised else [axes]
    whole = np.mean([functools.reduce(with_all, order, h) for order in orders], axis=0)
    added = whole - functools.reduce(with_points, axes, h)
    return _strong_elements(added, cells, np.linalg.norm(whole) ** 2)


def _blocks(one_way: Hoppings, sides: tuple[int, ...]) -> Blocks:
    """A Hermitian matrix, of which one element of each conjugate pair is listed."""
    blocks = np.zeros((*sides, one_way.size, one_way.size), complex)
    np.add.at(blocks, (*one_way.cell.T, one_way.start, one_way.end), one_way.value)
    np.add.at(blocks, (*-one_way.cell.T, one_way.end, one_way.start), one_way.value.conj())
    return blocks


def _strong_elements(blocks: Blocks, cells: NDArray[Any], weight: float) -> tuple[Element, ...]:
    squares = np.abs(blocks) ** 2
    rising = np.sort(squares, axis=None)
    dropped = np.searchsorted(np.cumsum(rising), _DROPPED_WEIGHT * weight)
    if dropped == len(rising):
        return ()
    # The margin keeps elements that are equal by symmetry together.
    *cell, start, end = places = np.nonzero(squares > 0.999 * rising[dropped])
    if len(start) > 2 * MAX_HOPPINGS:
        raise _too_many()
    shifts = map(tuple, np.rint(cells[tuple(cell)]).astype(int).tolist())
    values = blocks[places]
    parts = values.real.tolist(), values.imag.tolist()
    return tuple(map(Element, start.tolist(), end.tolist(), shifts, *parts))


def _too_many() -> InputError:
    return InputError(
        "model.lattice: with its position elements, the velocity has more terms than a lattice may "
        "hold; set a cutoff, or position_elements = false to treat the orbitals as points"
    )
