"""The angular parts of two-centre integrals and of L·S, for real s, p and d orbitals.

A p orbital is a unit vector, and a d orbital a traceless symmetric tensor. Each splits into parts
that are σ, π and δ about a bond, and an integral joins only like parts. That gives the table of
Slater and Koster, Phys. Rev. 94, 1498 (1954), with no rotation and no special direction.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats


class Shell(NamedTuple):
    momentum: int
    orbitals: tuple[str, ...]


SHELLS = {
    "s": Shell(0, ("s",)),
    "p": Shell(1, ("px", "py", "pz")),
    "d": Shell(2, ("dxy", "dyz", "dzx", "dx2-y2", "dz2")),
    "s*": Shell(0, ("s*",)),
}
BONDS = "spd"
"""The letters of σ, π and δ."""

_X, _Y, _Z = np.eye(3)
_TENSORS = np.array(
    [
        *((np.outer(a, b) + np.outer(b, a)) / 2**0.5 for a, b in ((_X, _Y), (_Y, _Z), (_Z, _X))),
        np.diag([1, -1, 0]) / 2**0.5,
        np.diag([-1, -1, 2]) / 6**0.5,
    ]
)
_GENERATORS = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
"""L_k between p orbitals, which is -i ε_kab."""
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def hopping_blocks(
    first: int, second: int, directions: Floats, integrals: Sequence[Floats]
) -> Floats:
    """The hoppings from a shell of angular momentum `first` to one of `second`, for some bonds.

    `directions` are unit vectors from the first to the second. `integrals` are those for σ, π and
    δ, as far as both shells have them. They are tabulated with the lower momentum first, so the
    other order has the sign of the shells' parity. The shape is (bonds, orbitals, orbitals).
    """
    sigma = _sigma(first, directions)[:, :, None] * _sigma(second, directions)[:, None]
    parts = [sigma]
    if len(integrals) > 1:
        parts.append(_pi(first, directions) @ _pi(second, directions).mT)
    if len(integrals) > 2:
        parts.append(np.eye(5) - sum(parts))
    sign = (-1) ** (first + second) if first > second else 1
    blocks = (sign * one[:, None, None] * part for one, part in zip(integrals, parts, strict=True))
    return np.asarray(sum(blocks))


def _sigma(momentum: int, directions: Floats) -> Floats:
    """The amplitude of each orbital in the σ orbital of each bond."""
    if momentum < 2:
        return directions if momentum else np.ones((len(directions), 1))
    return np.asarray(1.5**0.5 * np.einsum("bax,bx->ba", _turned(directions), directions))


def _pi(momentum: int, directions: Floats) -> Floats:
    """The π part of each orbital, as a vector across each bond."""
    vectors = np.eye(3)[None] if momentum == 1 else 2**0.5 * _turned(directions)
    return np.asarray(vectors - (vectors @ directions[:, :, None]) * directions[:, None])


def _turned(directions: Floats) -> Floats:
    """Each d orbital's tensor times each direction, with shape (bonds, 5, 3)."""
    return np.reshape(directions @ _TENSORS.reshape(15, 3).T, (-1, 5, 3))


def spin_orbit_block(momentum: int) -> NDArray[Any]:
    """L·S in a shell, in units of ħ², with up and down in turn."""
    if not momentum:
        return np.zeros((2, 2), complex)
    generators = _GENERATORS
    if momentum == 2:  # it turns both indices of a tensor, which by symmetry count alike
        generators = 2 * np.einsum("axy,kxz,bzy->kab", _TENSORS, _GENERATORS, _TENSORS)
    return np.asarray(sum(map(np.kron, generators, _PAULI / 2)))
