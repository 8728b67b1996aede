"""Sums of vectors that keep a complex number's two parts in two planes."""

from typing import Any

from numpy.typing import NDArray

from cpgf_mpi.base.jit import compiled


def add_scaled(target: NDArray[Any], factor: complex, source: NDArray[Any]) -> None:
    """target += factor · source, with no temporary. Both have the shape (lines, planes, width)."""
    number = target.dtype.type
    _add(target, number(factor.real), number(factor.imag), source)


@compiled
def _add(target: NDArray[Any], real: float, imaginary: float, source: NDArray[Any]) -> None:
    lines, planes, width = target.shape
    for line in range(lines):
        for plane in range(planes):
            for at in range(width):
                target[line, plane, at] += real * source[line, plane, at]
        if planes == 2 and imaginary:
            for at in range(width):
                target[line, 0, at] -= imaginary * source[line, 1, at]
            for at in range(width):
                target[line, 1, at] += imaginary * source[line, 0, at]
