"""The compiled loops of the stencil engine, which take the generated code through the lines.

A wavefront (see `schedule`) runs down each tile, in `patches` where it can. In three dimensions a
row is too large for the cache, so the layers are cut into *bands*, and the wavefront runs down one
band after another. From step to step a band leans back over the layers that are already done, and
the last band goes on round the side to those that the first had to leave. `lines.py` has the memory
layout.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.cpu.schedule import LAG, PART, START, STEP, STOP, fronts
from cpgf_mpi.engines.cpu.simd import LANES, address, call, load, prefetch, splat, store
from cpgf_mpi.engines.cpu.subnormals import flush_subnormals, restore_mode

COEFFICIENT, SOURCE_TERM, ACCUMULATOR_WEIGHTS = range(3)
"""The columns of `StencilSteps.numbers`."""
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
    stretch_of_line: Indices
    """A patch needs lines of one stretch, in which the classes repeat. Other lines have -1."""
    listing: Indices
    listing_starts: Indices
    """The start of each listing, with shape (classes, parts)."""
    weights: NDArray[Any]
    weights_of_line: Indices
    """The index at which each line's weights start."""
    profiles: NDArray[Any]


class PatchCalls(NamedTuple):
    """The `patches` of a pass. Each takes `rows` rows through a group of `sweeps` sweeps."""

    functions: Indices
    """The addresses of the code by (group, front % period); 0 for a group that goes by lines."""
    rows: int
    sweeps: int


class StencilSteps(NamedTuple):
    """A `Pass`, with its vectors as offsets into the pool."""

    source: int
    target: int
    accumulators: Indices
    numbers: NDArray[Any]
    """For each step: the coefficient, the source term, and the weight of each accumulator."""
    functions: Indices
    """The addresses of the code, with shape (whether a step has a source term, classes, parts)."""
    patches: PatchCalls


class _Shares(NamedTuple):
    """How many numbers of a vector and of the tables are prefetched at a time."""

    vector: int
    tables: int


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
    source_term = np.float64(steps.numbers[np.uint64(step), SOURCE_TERM])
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
        np.float64(steps.numbers[np.uint64(step), COEFFICIENT]),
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
            if steps.numbers[step, ACCUMULATOR_WEIGHTS + index] != 0:
                weight = splat(pool, steps.numbers[step, ACCUMULATOR_WEIGHTS + index])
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
def _fetch_lines(
    arrays: StencilArrays, steps: StencilSteps, line: int, behind: int, sizes: _Shares, share: int
) -> None:
    """Prefetch one share of the lines that the front reaches next, which begin at `line`.

    Those of the target and the tables are `behind` the source's.
    """
    number, pool, in_a_line = np.int64(share), arrays.pool, _CACHE_LINE // arrays.pool.itemsize
    _fetch(pool, steps.source + line * arrays.line_size, sizes.vector, number, in_a_line)
    line -= behind
    _fetch(arrays.tables, line * arrays.table_line_size, sizes.tables, number, in_a_line)
    if steps.target != steps.source:
        _fetch(pool, steps.target + line * arrays.line_size, sizes.vector, number, in_a_line)


@inlined
def _shares(arrays: StencilArrays, lines: int, count: int, sweeps: int) -> _Shares:
    """The sizes of `count` shares of some lines. The processor itself foresees a short pass."""
    in_a_line = _CACHE_LINE // arrays.pool.itemsize
    size = in_a_line if sweeps > 2 else 0
    return _Shares(
        -(-lines * arrays.line_size // (count * in_a_line)) * size,
        -(-lines * arrays.table_line_size // (count * in_a_line)) * size,
    )


@inlined
def _visit(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    sweep: tuple[int, int],
    place: tuple[int, int, int],
    sums: Floats,
) -> None:
    """Do all of a sweep (step, part) to the line at (tile, row, layer)."""
    (step, part), (tile, row, layer) = sweep, place
    slab = arrays.slab_of_row[np.uint64(row)]
    totals = address(sums, (slab * sums.shape[1] + step) * sums.shape[2])
    _step_line(arrays, data, steps, step, part, tile, row * arrays.layers + layer, totals)
    if len(steps.accumulators) and slab != len(sums) - 1:
        _accumulate(arrays, steps, step, part, tile, row, layer)


@inlined
def _lowest_of_patch(
    arrays: StencilArrays, data: LineData, wavefront: Indices, sweeps: range, rows: range
) -> int:
    """The first row of a patch whose front is at `rows`; or -1, if it must go line by line.

    It must where it would cross an end of a sweep's rows, of a stretch, or of a slab.
    """
    lowest, highest = rows.start, 0
    for sweep in range(np.uint64(sweeps.start), np.uint64(sweeps.stop)):
        first, stop = rows.start - wavefront[sweep, LAG], rows.stop - wavefront[sweep, LAG]
        if first < wavefront[sweep, START] or stop > wavefront[sweep, STOP]:
            return -1
        lowest, highest = min(lowest, first), max(highest, stop - 1)
    low, high = np.uint64(lowest), np.uint64(highest)
    is_alike = 0 <= data.stretch_of_line[low] == data.stretch_of_line[high]
    return lowest if is_alike and arrays.slab_of_row[low] == arrays.slab_of_row[high] else -1


@inlined
def _patch_arguments(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    step: int,
    tile: int,
    row: int,
    sums: Floats,
) -> tuple[int, ...]:
    """The `patch_code.Arguments` of the patch that begins at this step and row."""
    source, target = (steps.target, steps.source) if step & 1 else (steps.source, steps.target)
    number, numbers = tile * len(arrays.slab_of_row) + row, steps.numbers
    at = number * arrays.line_size
    return (
        address(arrays.pool, source + at),
        address(arrays.pool, target + at),
        address(arrays.pool, at),
        address(arrays.tables, number * arrays.table_line_size),
        address(data.profiles, tile * data.profiles.shape[1]),
        address(arrays.present, at // LANES),
        address(arrays.signs, at // LANES),
        address(arrays.owned, tile * arrays.owned.shape[1]),
        address(data.weights, 0),
        address(data.weights_of_line, row),
        address(sums, (arrays.slab_of_row[np.uint64(row)] * sums.shape[1] + step) * sums.shape[2]),
        address(numbers, step * numbers.shape[1]),
        address(steps.accumulators, 0),
    )


@inlined
def _sweep_sheet(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    wavefront: Indices,
    tile: int,
    sums: Floats,
) -> None:
    """Run a wavefront down one tile of a single layer, as many rows at a time as a patch has."""
    functions, height, depth = steps.patches
    groups, every = -(-len(wavefront) // depth), fronts(wavefront)
    sizes = _shares(arrays, height, groups, len(wavefront))
    for front in range(every.start // height * height, every.stop, height):
        ahead, phase = tile * len(arrays.slab_of_row) + front + height, front % functions.shape[1]
        for group in range(groups):
            sweeps, lowest = range(group * depth, min((group + 1) * depth, len(wavefront))), -1
            if len(functions) and functions[np.uint64(group), np.uint64(phase)]:
                rows = range(front, front + height)
                lowest = _lowest_of_patch(arrays, data, wavefront, sweeps, rows)
            if lowest >= 0:
                step = wavefront[np.uint64(sweeps.start), STEP]
                arguments = _patch_arguments(arrays, data, steps, step, tile, lowest, sums)
                call(functions[np.uint64(group), np.uint64(phase)], arguments)
            else:
                for sweep in range(np.uint64(sweeps.start), np.uint64(sweeps.stop)):
                    first = front - wavefront[sweep, LAG]
                    stop = min(first + height, wavefront[sweep, STOP])
                    step_and_part = wavefront[sweep, STEP], wavefront[sweep, PART]
                    for row in range(max(first, wavefront[sweep, START]), stop):
                        _visit(arrays, data, steps, step_and_part, (tile, row, 0), sums)
            _fetch_lines(arrays, steps, ahead, wavefront[0, LAG], sizes, group)


@inlined
def _sweep_band(
    arrays: StencilArrays,
    data: LineData,
    steps: StencilSteps,
    wavefront: Indices,
    tile: int,
    band: int,
    sums: Floats,
) -> None:
    """Run a wavefront down one tile of a solid, in the band that starts at layer `band`."""
    layers, sweeps = arrays.layers, len(wavefront)
    sizes, behind = _shares(arrays, 1, sweeps, sweeps), wavefront[0, LAG] * layers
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
            for place in range(start, stop):
                layer = place if place < layers else place % layers
                _visit(arrays, data, steps, (step, part), (tile, row, layer), sums)
                _fetch_lines(arrays, steps, ahead + place - start, behind, sizes, sweep)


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
            _sweep_sheet(arrays, data, steps, wavefront, tile, sums)
            continue
        for band in range(0, arrays.layers, arrays.band_layers):
            _sweep_band(arrays, data, steps, wavefront, tile, band, sums)
    restore_mode(mode)
