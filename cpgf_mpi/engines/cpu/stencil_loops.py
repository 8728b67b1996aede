"""The compiled loops of the stencil engine, which take the generated code through the lines.

A wavefront (see `schedule`) runs down each tile. In three dimensions a row is too large for the
cache, so the layers are cut into *bands*, and the wavefront runs down one band after another. From
step to step a band leans back over the layers that are already done, and the last band goes on
round the side to those that the first had to leave. `lines.py` has the memory layout.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.cpu.schedule import LAG, PART, START, STEP, STOP, fronts
from cpgf_mpi.engines.cpu.simd import LANES, address, call, load, prefetch, splat, store
from cpgf_mpi.engines.cpu.subnormals import flush_subnormals, restore_mode

_CACHE_LINE = 64


class StencilArrays(NamedTuple):
    """A strip's storage, as flat arrays. A mask has a bit for each number of a vector."""

    pool: NDArray[Any]
    tables: NDArray[Any]
    present: NDArray[np.uint32]
    signs: NDArray[np.uint32]
    owned: NDArray[np.uint32]
    """The mask of each tile's own columns, with shape (tiles, width / LANES)."""
    slab_of_row: Indices
    """The slab of each stored row. Halo rows have a slab of their own, after the others."""
    part_of: Indices
    """The part of each strand, with shape (stored row % 2, layer % 2, strands)."""
    layers: int
    line_size: int
    table_line_size: int
    layer_reach: int
    band_layers: int


class LineData(NamedTuple):
    """All of a `LineProgram` but its code. Lines are counted through one tile."""

    class_of_line: Indices
    listing: Indices
    listing_starts: Indices
    """The start of each listing, with shape (classes, parts)."""
    weights: NDArray[Any]
    weights_of_line: Indices
    """The index at which each line's weights start."""
    profiles: NDArray[Any]


class StencilSteps(NamedTuple):
    """A `Pass`, with its vectors as offsets into the pool."""

    source: int
    target: int
    coefficients: Floats
    source_terms: Floats
    accumulators: Indices
    weights: Floats
    functions: Indices
    """The addresses of the code, with shape (whether a step has a source term, classes, parts)."""


@inlined
def _step_line(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    step: int,
    part: int,
    tile: int,
    line: int,
    sums: int,
) -> None:
    """Take one part of one line through one step. `sums` is an address."""
    source, target = (steps.target, steps.source) if step & 1 else (steps.source, steps.target)
    kind = data.class_of_line[np.uint64(line)]
    source_term = steps.source_terms[np.uint64(step)]
    number = tile * len(data.class_of_line) + line
    at, blocks = number * arrays.line_size, arrays.owned.shape[1]
    arguments = (
        address(arrays.pool, source + at),
        address(arrays.pool, target + at),
        address(arrays.tables, number * arrays.table_line_size),
        address(data.profiles, tile * data.profiles.shape[1]),
        address(arrays.present, at // LANES),
        address(arrays.signs, at // LANES),
        address(arrays.owned, tile * blocks),
        address(data.listing, data.listing_starts[np.uint64(kind), np.uint64(part)]),
        address(data.weights, data.weights_of_line[np.uint64(line)]),
        sums,
        blocks * LANES,
        steps.coefficients[np.uint64(step)],
        source_term,
    )
    call(steps.functions[np.uint64(source_term != 0), np.uint64(kind), np.uint64(part)], arguments)


@inlined
def _accumulate(
    arrays: StencilArrays,
    steps: StencilSteps,
    step: int,
    part: int,
    tile: int,
    row: int,
    layer: int,
) -> None:
    pool = arrays.pool
    new = steps.source if step & 1 else steps.target
    strands = arrays.part_of.shape[2]
    size = arrays.line_size // strands
    line = (tile * len(arrays.slab_of_row) + row) * arrays.layers + layer
    for strand in range(strands):
        if arrays.part_of[row & 1, layer & 1, strand] != part:
            continue
        first = line * arrays.line_size + strand * size
        for index in range(len(steps.accumulators)):
            if steps.weights[index, step] != 0:
                weight = splat(pool, steps.weights[index, step])
                into = steps.accumulators[index]
                for i in range(first, first + size, LANES):
                    store(pool, into + i, load(pool, into + i) + weight * load(pool, new + i))


@inlined
def _fetch(numbers: NDArray[Any], first: int, size: int, share: np.int64, stride: int) -> None:
    """Prefetch share number `share`, where shares have `size` numbers and start at `first`."""
    at, stop = first + share * size, first + (share + 1) * size
    while at < stop:  # a range would cost a division
        prefetch(numbers, at)
        at += stride


@inlined
def _sweep_band(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    wavefront: Indices,
    tile: int,
    band: int,
    sums: Floats,
    is_sheet: bool,
) -> None:
    """Run a wavefront down one tile, in the band of layers that starts at layer `band`.

    `is_sheet` is a constant at each call, so that a single layer compiles to no loop at all.
    """
    layers = 1 if is_sheet else arrays.layers
    sweeps = len(wavefront)
    in_a_line = _CACHE_LINE // arrays.pool.itemsize
    vector_share = -(-arrays.line_size // (sweeps * in_a_line)) * in_a_line if sweeps > 2 else 0
    table_share = (
        -(-arrays.table_line_size // (sweeps * in_a_line)) * in_a_line if sweeps > 2 else 0
    )
    behind = wavefront[0, LAG] * layers
    halo_slab = len(sums) - 1

    for front in fronts(wavefront):
        ahead = (tile * len(arrays.slab_of_row) + front + 1) * layers + band
        for sweep in range(np.uint64(sweeps)):
            step, part = wavefront[sweep, STEP], wavefront[sweep, PART]
            row = front - wavefront[sweep, LAG]
            if not wavefront[sweep, START] <= row < wavefront[sweep, STOP]:
                continue
            lean = step * arrays.layer_reach
            start, stop = max(band - lean, lean), band + arrays.band_layers - lean
            if band + arrays.band_layers >= layers:
                stop = layers + lean
            if is_sheet:
                start, stop = 0, 1
            slab = arrays.slab_of_row[np.uint64(row)]
            totals = address(sums, (slab * sums.shape[1] + step) * sums.shape[2])
            for place in range(start, stop):
                layer = place if place < layers else place % layers
                _step_line(arrays, data, steps, step, part, tile, row * layers + layer, totals)
                if len(steps.accumulators) and slab != halo_slab:
                    _accumulate(arrays, steps, step, part, tile, row, layer)
                # Each sweep fetches its share of the lines that the front reaches next.
                line, share = ahead + place - start, np.int64(sweep)
                _fetch(
                    arrays.pool,
                    steps.source + line * arrays.line_size,
                    vector_share,
                    share,
                    in_a_line,
                )
                line -= behind
                if table_share:
                    _fetch(
                        arrays.tables, line * arrays.table_line_size, table_share, share, in_a_line
                    )
                if steps.target != steps.source:
                    _fetch(
                        arrays.pool,
                        steps.target + line * arrays.line_size,
                        vector_share,
                        share,
                        in_a_line,
                    )


@compiled
def advance(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    wavefront: Indices,
    first_tile: int,
    last_tile: int,
    sums: Floats,
) -> None:
    """Run a wavefront down some tiles.

    `sums` is added to. Its shape is (slabs + 1, steps, 2 · copies), with the norms first.
    """
    mode = flush_subnormals()
    for tile in range(first_tile, last_tile):
        if arrays.layers == 1:
            _sweep_band(arrays, data, steps, wavefront, tile, 0, sums, True)
            continue
        for band in range(0, arrays.layers, arrays.band_layers):
            _sweep_band(arrays, data, steps, wavefront, tile, band, sums, False)
    restore_mode(mode)
