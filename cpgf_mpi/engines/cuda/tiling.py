"""The tiles of `kernels/tiles.cu`: their shape, and how they cover a strip.

Nothing here touches a card, so a plan can ask it too.
"""

import math
from typing import NamedTuple

import numpy as np

from cpgf_mpi.engines.base import Setup, Storage
from cpgf_mpi.engines.cuda.stencil_code import MOST_WRITTEN_COMPONENTS, StencilCode

MOST_STEPS = 8
"""The most steps in a memory pass. By then shared memory is slower than the remaining traffic."""
_WIDTHS = 32, 64, 128
_SHARED_BYTES = 48 * 1024 - 64
"""The shared memory that every card gives a block, less the padding.

An H100 holds four such blocks on a multiprocessor.
"""
_ARGUMENT_BYTES = 4096 - 320
"""The bytes that a kernel's arguments may take, less the arguments of a fixed size."""
_SECTOR_BYTES = 32
"""The size of the sectors in which memory moves. A tile's lines begin anywhere in a sector."""
_LEAST_GAIN = 1.25
"""The least `TilePlan.gain` at which the bytes saved pay for the barriers and the idle threads."""
_LONGEST_SIDE = 1 << 30
"""The most rows or columns, since the kernel counts them in 32 bits."""


class TiledAxis(NamedTuple):
    """Pairs of tiles, each `period` cells long, and the first few of them one `longer`.

    At the first step the first tile of a pair has `shrinking` cells, and the second has the rest.
    """

    pairs: int
    period: int
    longer: int
    shrinking: int
    reach: int


def cover(length: int, is_ring: bool, size: int, steps: int, reach: int) -> TiledAxis | None:
    """Cover an axis with tiles that load at most `size` cells, and are at least a reach apart.

    The pairs add up to `length` on a ring, and else to at least that.
    """
    longest = 2 * (size - (steps + 1) * reach)
    shortest = max(2 * steps * reach, 1)
    if size <= (2 * steps + 1) * reach:
        return None
    pairs = math.ceil(length / longest)
    period, longer = divmod(length, pairs) if is_ring else (longest, 0)
    if period < shortest:
        return None
    return TiledAxis(pairs, period, longer, min(size - 2 * reach, period - reach), reach)


class TilePlan(NamedTuple):
    """A tiling whose tiles have `width` by `height` cells, and take up to `steps` steps at once."""

    width: int
    height: int
    steps: int
    across: TiledAxis
    down: TiledAxis
    """The tiles along the rows, from stored row 0 on and without end."""
    gain: float
    """The bytes that a pass moves a step at a time, over those that it moves in these tiles."""


def best_tiling(setup: Setup, storage: Storage) -> TilePlan | None:
    """The tiling that moves the fewest bytes in a full pass, if any is worth while."""
    geometry = setup.system.geometry
    components, columns = setup.system.row_shape
    if geometry.section[0] > 1 or setup.copies > 1:
        return None
    if components > MOST_WRITTEN_COMPONENTS or max(geometry.rows, columns) > _LONGEST_SIDE:
        return None
    tilings = [
        tiling
        for width in _WIDTHS
        for steps in range(2, min(setup.depth, MOST_STEPS) + 1)
        if (tiling := _tiling(setup, storage, width, steps)) and tiling.gain >= _LEAST_GAIN
    ]
    if not tilings:
        return None
    best = max(tilings, key=lambda tiling: tiling.gain)
    return best if _fits_in_arguments(setup, storage, best.steps) else None


def step_bytes(setup: Setup, storage: Storage) -> float:
    """The bytes moved for a cell by `stencil.cu`, whose step reads two vectors and writes one."""
    system = setup.system
    vector_count = 3.0
    if storage.exchanged == 1 and system.sublattices:
        # On a chessboard the two halves share every sector.
        vector_count = 2.0 if any(system.sublattices.swaps) else 1.5
    tables = len(setup.tables) * np.dtype(setup.dtype).itemsize
    return vector_count * system.row_shape[0] * setup.row_dtype.itemsize + tables


def _tiling(setup: Setup, storage: Storage, width: int, steps: int) -> TilePlan | None:
    system, reach = setup.system, setup.system.reach
    components, columns = system.row_shape
    # The bytes of each number that a tile holds of a cell.
    values = [setup.row_dtype.itemsize] * components * (1 if storage.exchanged == 1 else 2)
    tables = [np.dtype(setup.dtype).itemsize] * len(setup.tables)
    masks = 1 + storage.needs_signs
    height = _SHARED_BYTES // (width * (sum(values + tables) + masks))

    ring = columns if system.geometry.periodic[0] else columns + reach.columns
    across = cover(ring, True, width, steps, reach.columns)
    down = cover(1, False, height, steps, reach.rows)
    if not (across and down):
        return None

    # A tile counts in full even if the lattice is narrower, since its idle threads take time too.
    loaded = height * sum(width * size + _SECTOR_BYTES for size in values + tables)
    stored_width, stored_height = width - 2 * reach.columns, height - 2 * reach.rows
    stored = stored_height * sum(stored_width * size + _SECTOR_BYTES for size in values)
    cells = ring / across.pairs * down.period / 4
    pass_bytes = math.ceil(setup.depth / steps) * (loaded + stored) / cells
    gain = setup.depth * step_bytes(setup, storage) / pass_bytes
    return TilePlan(width, height, steps, across, down, gain)


def _fits_in_arguments(setup: Setup, storage: Storage, steps: int) -> bool:
    """Whether the numbers of a memory pass fit among the kernel's arguments.

    They are the terms' weights, and each step's coefficient, source term and accumulator weights.
    """
    stencil = StencilCode(setup, setup.h)
    number = np.dtype(setup.dtype).itemsize
    accumulators = max(storage.busiest - storage.exchanged, 1)
    varying = len(stencil.written_weights) + 8 * accumulators + (2 + accumulators) * steps * number
    return stencil.written_terms > 0 and varying <= _ARGUMENT_BYTES
