"""The compiled loops between the Fourier transforms of `fourier.py`.

In their arrays the real and the imaginary part of each complex number follow each other.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.cpu.simd import (
    address,
    keep_rolled,
    load_like,
    prefetch,
    store,
    times_i,
    zero_lanes,
)

_LINES_AT_ONCE = 4
"""The lines that share each load of the table."""


class Couplings(NamedTuple):
    """The hops of an operator for each momentum. A *group* of momenta fills one register."""

    table: NDArray[Any]
    """Flat, from the shape (groups, target components, terms, real or imaginary, lanes).

    Each number stands in two lanes, for both parts of the source that it multiplies.
    """
    layers: Indices
    """The layer that each packed layer repeats. They go on round the sides, or are -1 if open."""
    sources: Indices
    """The offset of each term's source among the packed numbers."""


@compiled
def couple(couplings: Couplings, momenta: NDArray[Any], rows: int, width: tuple[int, ...]) -> None:
    """Multiply an array of shape (rows and their neighbours, layers, components, numbers).

    The product has fewer `rows`, and overwrites the first. `width` has a member for each lane of a
    register. One group at a time is packed together, so that it stays in the cache.
    """
    _, layers, components, numbers = momenta.shape
    lanes, zero, lines = len(width), zero_lanes(momenta, width), rows * layers
    line_size = components * lanes
    room = np.zeros(len(momenta) * len(couplings.layers) * line_size + lanes, momenta.dtype)
    packed = room[-address(room, 0) % (lanes * room.itemsize) // room.itemsize :]
    starts = np.zeros(lines + _LINES_AT_ONCE, np.int64)
    for line in range(lines):
        starts[line] = (line // layers * len(couplings.layers) + line % layers) * line_size
    for group, first in enumerate(range(0, numbers, lanes)):
        _pack(momenta, couplings.layers, first, packed, lanes, zero)
        for component in range(components):
            at = (group * components + component) * len(couplings.sources) * 2 * lanes
            for line in range(0, lines, _LINES_AT_ONCE):
                four = starts[line], starts[line + 1], starts[line + 2], starts[line + 3]
                sums = _four_lines(couplings, at, packed, four, lanes, zero)
                for further in range(min(_LINES_AT_ONCE, lines - line)):
                    strand = (line + further) * components + component
                    store(momenta, strand * numbers + first, sums[further])


@inlined
def _pack(
    source: NDArray[Any], layers: Indices, first: int, packed: NDArray[Any], lanes: int, zero: Any
) -> None:
    rows, own_layers, components, numbers = source.shape
    for row in range(rows):
        for place in range(len(layers)):
            for component in range(components if layers[place] >= 0 else 0):
                strand = (row * own_layers + layers[place]) * components + component
                prefetch(source, strand * numbers + first + lanes)
                value = load_like(source, strand * numbers + first, zero)
                store(packed, ((row * len(layers) + place) * components + component) * lanes, value)


@inlined
def _four_lines(
    couplings: Couplings,
    at: int,
    packed: NDArray[Any],
    starts: tuple[int, int, int, int],
    lanes: int,
    zero: Any,
) -> tuple[Any, Any, Any, Any]:
    """The sums of the terms that begin `at` a place in the table, for the lines at `starts`."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero  # the sums for each part of the weights a + ib
    for term in range(np.uint64(len(couplings.sources))):
        keep_rolled()
        a, b = load_like(couplings.table, at, zero), load_like(couplings.table, at + lanes, zero)
        there = couplings.sources[term]
        v0 = load_like(packed, starts[0] + there, zero)
        v1 = load_like(packed, starts[1] + there, zero)
        v2 = load_like(packed, starts[2] + there, zero)
        v3 = load_like(packed, starts[3] + there, zero)
        a0, a1, a2, a3 = a0 + a * v0, a1 + a * v1, a2 + a * v2, a3 + a * v3
        b0, b1, b2, b3 = b0 + b * v0, b1 + b * v1, b2 + b * v2, b3 + b * v3
        at += 2 * lanes
    return a0 + times_i(b0), a1 + times_i(b1), a2 + times_i(b2), a3 + times_i(b3)


@compiled
def interleave(strands: NDArray[Any], values: NDArray[Any]) -> None:
    """Copy from the shape (strands, 2, width) into (strands, numbers), and pad with zeros."""
    width = strands.shape[2]
    for strand in range(len(strands)):
        real, imaginary, out = strands[strand, 0], strands[strand, 1], values[strand]
        for column in range(width):
            out[2 * column], out[2 * column + 1] = real[column], imaginary[column]
        for place in range(2 * width, len(out)):
            out[place] = 0


@compiled
def subtract(strands: NDArray[Any], keep: bool, factor: Any, values: NDArray[Any]) -> None:
    """strands ← strands - factor · values, with the shapes of `interleave`, or with one plane."""
    for strand in range(len(strands)):
        real, imaginary, given = strands[strand, 0], strands[strand, -1], values[strand]
        for column in range(0 if keep else len(real)):
            real[column] = imaginary[column] = 0
        if strands.shape[1] == 1:
            for column in range(len(real)):
                real[column] -= factor * given[column]
            continue
        for column in range(len(real)):
            real[column] -= factor * given[2 * column]
            imaginary[column] -= factor * given[2 * column + 1]
