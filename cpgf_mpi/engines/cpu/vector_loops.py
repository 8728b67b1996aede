"""The compiled loops over tiled vectors that need no operator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled
from cpgf_mpi.engines.cpu.simd import LANES, load, splat, store, where


@compiled
def add_products(
    left: NDArray[Any],
    right: NDArray[Any],
    counts: NDArray[np.bool_],
    owned: NDArray[np.uint32],
    first_row: int,
    last_row: int,
    slab_of_row: Indices,
    sums: Floats,
) -> None:
    """Add left · right over the owned columns into `sums`, of shape (slabs, LANES).

    The vectors have the shape (tiles, rows, layers, strands, numbers). A strand is left out unless
    `counts[row % 2, layer % 2, strand]`.
    """
    tiles, rows, layers, strands, size = left.shape
    blocks = owned.shape[1]
    lanes = np.empty(LANES, left.dtype)
    for tile in range(tiles):
        for row in range(first_row, last_row):
            for layer in range(layers):
                partial = splat(left, 0)
                for strand in range(strands):
                    if not counts[row & 1, layer & 1, strand]:
                        continue
                    first = (((tile * rows + row) * layers + layer) * strands + strand) * size
                    for plane in range(first, first + size, blocks * LANES):
                        for block in range(blocks):
                            at = plane + block * LANES
                            more = partial + load(left, at) * load(right, at)
                            partial = where(owned[tile, block], more, partial)
                store(lanes, 0, partial)
                for lane in range(LANES):
                    sums[slab_of_row[row], lane] += lanes[lane]


@compiled
def keep_present(vector: NDArray[Any], present: NDArray[np.uint32], first: int, last: int) -> None:
    """Clear the numbers whose bit is not set, for some words of a flat mask."""
    for word in range(first, last):
        at = word * LANES
        store(vector, at, where(present[word], load(vector, at), splat(vector, 0)))
