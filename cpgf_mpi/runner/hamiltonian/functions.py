"""The Chebyshev series of a user's function of energy, to a tolerance."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.errors import InputError

_FIRST_NODES, _MOST_NODES = 1 << 18, 1 << 24
"""The first and the largest number of nodes at which a function is sampled.

The first are under 1e-5 of the spectrum's width apart, so a narrower peak may be missed.
"""
_ROUNDING = 1e-15
"""The noise of a function's values, as a share of the largest."""


def coefficients_of(
    function: Callable[[Floats], Any], scale: Scale, tolerance: float
) -> NDArray[Any]:
    """The real or complex Chebyshev coefficients of a function of energy.

    Those left out add up to under `tolerance` times max |f|.
    """
    from scipy import fft  # slow to import

    nodes = _FIRST_NODES
    while nodes <= _MOST_NODES:
        values = _values_of(function, scale.nodes(nodes))
        coefficients = fft.dct(values) / nodes
        coefficients[0] /= 2
        peak, sizes = np.abs(values).max(), np.abs(coefficients)
        sizes[sizes < 10 * _ROUNDING * peak / math.sqrt(nodes)] = 0
        left_out = np.cumsum(sizes[::-1])[::-1]
        count = int(np.searchsorted(-left_out, -tolerance * peak / 2))
        # The upper half must be small too, since what lies beyond the nodes folds onto it.
        if count <= nodes // 2 and (peak or nodes == _MOST_NODES):
            return np.asarray(coefficients[: max(count, 2)])
        nodes *= 4
    raise InputError(
        f"the function does not reach a tolerance of {tolerance:g} in {_MOST_NODES // 2} moments, "
        f"since it jumps or peaks too sharply near E = {_sharpest(values, scale):.4g} eV; give it "
        "a width there, such as a broadening or a temperature"
    )


def _values_of(function: Callable[[Floats], Any], energies: Floats) -> NDArray[Any]:
    values = called(function, "the function", "an array of energies in eV", energies)
    if not np.isfinite(values).all():
        raise InputError(
            f"the function is not finite at E = {energies[np.isfinite(values).argmin()]:.4g} eV; "
            f"it must be from {energies[-1]:.4g} to {energies[0]:.4g} eV, which bound the spectrum"
        )
    return values


def _sharpest(values: NDArray[Any], scale: Scale) -> float:
    return round(float(scale.nodes(len(values))[np.abs(np.diff(values)).argmax()]), 5) + 0.0


def called(function: Callable[..., Any], subject: str, takes: str, *arrays: Floats) -> NDArray[Any]:
    """A user's function at some points, as real or complex numbers. Faults raise `InputError`."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(*(array.copy() for array in arrays)))
    except Exception as error:  # a user's function can raise anything
        raise InputError(
            f"{subject} raised {type(error).__name__}: {str(error)[:200]}; it must take {takes}, "
            "and work on arrays as numpy does"
        ) from None
    shape = arrays[0].shape
    if values.dtype.kind not in "biufc" or values.shape not in (shape, ()):
        raise InputError(
            f"{subject} returned {values.dtype} of shape {values.shape} for {shape[0]} points; it "
            "must return one number for each"
        )
    is_complex = values.dtype.kind == "c" and values.imag.any()
    if is_complex:
        return np.broadcast_to(values, shape).astype(complex)
    return np.broadcast_to(values.real, shape).astype(float)
