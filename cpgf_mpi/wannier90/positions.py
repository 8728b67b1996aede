"""The elements of the position between different orbitals, which a `_tb.dat` holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.wannier90.elements import MatrixElements
from cpgf_mpi.wannier90.images import Images

_ROUNDING = 1e-7
"""Elements below this many nm are taken for rounding."""
_DROPPED_WEIGHT = 1e-6
"""The share of Σ|element|² that the weakest elements may take with them."""
_NEARLY_REAL = 1e-4
"""A real H has real positions, if their imaginary parts hold no more than this share of it."""


def position_elements(
    matrices: tuple[MatrixElements, ...],
    images: Images | None,
    moves: Floats,
    axes: int,
    is_real: bool,
) -> list[dict[str, Any]]:
    """The `position_elements` of a lattice that keeps the first `axes`.

    `moves` are the cells by which each orbital has been moved since the matrices were written.
    Wannier90 takes them from finite differences, which leaves them not quite Hermitian.
    """
    spread = [images.spread(one) if images else one for one in matrices]
    keys, steps = spread[0].keys.copy(), np.rint(moves).astype(np.int64)
    keys[:, :3] += steps[spread[0].starts] - steps[spread[0].ends]
    moved = [replace(one, keys=keys) for one in spread]
    is_listed = moved[0].stands_for_pair & ~keys[:, axes:3].any(axis=1)
    values = np.transpose([(one.values + one.conjugates) / 2 for one in moved])[is_listed]
    weight = np.sum(abs(values) ** 2)
    if is_real and np.sum(values.imag**2) <= _NEARLY_REAL * weight:
        values = values.real
    squares = np.sum(abs(values) ** 2, axis=1)
    rising = np.sort(squares)
    dropped = rising[np.cumsum(rising) <= _DROPPED_WEIGHT * weight]
    is_kept = squares > max(0.999 * dropped.max(initial=0), _ROUNDING**2)
    return [
        {"from": str(key[3]), "to": str(key[4]), "cell": key[:axes], "value": value}
        for key, value in zip(
            keys[is_listed][is_kept].tolist(), values[is_kept].tolist(), strict=True
        )
    ]
