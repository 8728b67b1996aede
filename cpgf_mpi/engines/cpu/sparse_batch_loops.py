"""The compiled loop of a batch of structures.

The lanes of a SIMD value hold one orbital of all the copies. So a bond is read once for them all,
and its neighbour is one load wherever it lies. A wavefront carries several steps down the rows.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.cpu.schedule import LAG, START, STEP, STOP, fronts
from cpgf_mpi.engines.cpu.simd import (
    keep_rolled,
    load_like,
    prefetch,
    splat_like,
    store,
    where,
    zero_lanes,
)
from cpgf_mpi.engines.cpu.sparse_lists import ListedStrip
from cpgf_mpi.engines.cpu.sparse_loops import SparseSteps
from cpgf_mpi.engines.cpu.subnormals import flush_subnormals, restore_mode

_ROWS_A_TURN = 8
"""The rows that a step takes before the next has its turn. They share their neighbours' loads."""
_SLOTS_AHEAD = 64
_SLOTS_A_SUM = 128
"""How many slots are summed in the vectors' precision. These subtotals are added in double."""


class BatchArrays(NamedTuple):
    """A batch's storage, as flat arrays. A vector is (rows, slots, planes, copies) numbers."""

    pool: NDArray[Any]
    energies: NDArray[Any]
    """The on-site energies with shape (rows, slots, copies); or empty, if there are none."""
    present: NDArray[np.uint32]
    """A word for each slot, with a bit for each copy; and so are the `signs`."""
    signs: NDArray[np.uint32]
    slab_of_row: Indices
    slots: int
    planes: int
    fetched_rows: int
    """The rows on each side that are prefetched; or 0, where a slot has too few bonds to gain."""
    own_start: int
    own_stop: int
    width: tuple[int, ...]
    """A member for each copy, so that the loop is compiled for their number."""


@inlined
def _real_bonds(pool: Any, bonds: ListedStrip, slot: int, at: int, copies: int, zero: Any) -> Any:
    """The sum over the bonds of a slot, whose own numbers of the source begin at `at`."""
    found = other = zero
    bond, stop = (
        np.uint64(bonds.first[np.uint64(slot)]),
        np.uint64(bonds.first[np.uint64(slot + 1)]),
    )
    one = np.uint64(1)
    while bond + one < stop:  # two sums, so that neither waits for its last addition
        keep_rolled()
        near = load_like(pool, at + bonds.offsets[bond] * copies, zero)
        far = load_like(pool, at + bonds.offsets[bond + one] * copies, zero)
        found += splat_like(zero, bonds.values[bond]) * near
        other += splat_like(zero, bonds.values[bond + one]) * far
        bond += one + one
    if bond < stop:
        near = load_like(pool, at + bonds.offsets[bond] * copies, zero)
        found += splat_like(zero, bonds.values[bond]) * near
    return found + other


@inlined
def _complex_bonds(
    pool: Any, bonds: ListedStrip, slot: int, at: int, copies: int, zero: Any
) -> Any:
    """Like `_real_bonds`, for the value a + ib and the neighbour x + iy."""
    ax = ay = bx = by = zero
    first, stop = bonds.first[np.uint64(slot)], bonds.first[np.uint64(slot + 1)]
    for bond in range(np.uint64(first), np.uint64(stop)):
        keep_rolled()
        there = at + bonds.offsets[bond] * 2 * copies
        x, y = load_like(pool, there, zero), load_like(pool, there + copies, zero)
        a = splat_like(zero, bonds.values[bond + bond])
        b = splat_like(zero, bonds.values[bond + bond + np.uint64(1)])
        ax += a * x
        ay += a * y
        bx += b * x
        by += b * y
    return ax - by, ay + bx


@inlined
def _fetch_ahead(arrays: BatchArrays, source: int, target: int, copies: int) -> None:
    """Ask for a later slot of each row within reach. The processor cannot foresee the bonds."""
    size = arrays.planes * copies
    for at in range(_SLOTS_AHEAD * size, (_SLOTS_AHEAD + 1) * size, 64 // arrays.pool.itemsize):
        prefetch(arrays.pool, target + at)
        for row in range(-arrays.fetched_rows, arrays.fetched_rows + 1):
            prefetch(arrays.pool, source + at + row * arrays.slots * size)


@inlined
def _update(
    arrays: BatchArrays,
    bonds: ListedStrip,
    steps: SparseSteps,
    step: int,
    row: int,
    first: int,
    stop: int,
    sums: NDArray[Any],
) -> None:
    """Take some slots of a row through one step. `sums` gets each copy's norm, and then overlap."""
    pool, copies = arrays.pool, len(arrays.width)
    source, target = (steps.target, steps.source) if step & 1 else (steps.source, steps.target)
    norm = overlap = zero = zero_lanes(pool, arrays.width)
    coefficient, keep = splat_like(zero, steps.coefficients[step]), splat_like(zero, steps.keep)
    level, energy_weight = splat_like(zero, steps.level), splat_like(zero, steps.energy_weight)
    source_term, first_slot = steps.source_terms[step], bonds.first_slot[row]
    for slot in range(first, stop):
        index = row * arrays.slots + slot
        at = index * arrays.planes * copies
        if arrays.fetched_rows:
            _fetch_ahead(arrays, source + at, target + at, copies)
        present, diagonal = arrays.present[np.uint64(index)], level
        if len(arrays.energies):
            diagonal += energy_weight * load_like(arrays.energies, index * copies, zero)
        if arrays.planes == 1:
            found = _real_bonds(pool, bonds, first_slot + slot, source + at, copies, zero)
        else:
            found, imaginary = _complex_bonds(
                pool, bonds, first_slot + slot, source + at, copies, zero
            )
            old = load_like(pool, source + at + copies, zero)
            before = load_like(pool, target + at + copies, zero)
            new = where(present, coefficient * (imaginary + diagonal * old) - keep * before, zero)
            store(pool, target + at + copies, new)
            norm += new * new
            overlap += new * old
        old = load_like(pool, source + at, zero)
        new = coefficient * (found + diagonal * old) - keep * load_like(pool, target + at, zero)
        if source_term != 0:
            positive = splat_like(zero, source_term)
            new += where(arrays.signs[np.uint64(index)], positive, zero - positive)
        new = where(present, new, zero)
        store(pool, target + at, new)
        norm += new * new
        overlap += new * old
    store(sums, 0, norm)
    store(sums, copies, overlap)


@inlined
def _accumulate(arrays: BatchArrays, steps: SparseSteps, step: int, row: int) -> None:
    pool, copies = arrays.pool, len(arrays.width)
    size, zero = arrays.slots * arrays.planes * copies, zero_lanes(pool, arrays.width)
    target = steps.source if step & 1 else steps.target
    for index in range(len(steps.accumulators)):
        if steps.weights[index, step] != 0:
            weight, into = splat_like(zero, steps.weights[index, step]), steps.accumulators[index]
            for at in range(row * size, (row + 1) * size, copies):
                added = weight * load_like(pool, target + at, zero)
                store(pool, into + at, load_like(pool, into + at, zero) + added)


@inlined
def _step_row(
    arrays: BatchArrays,
    bonds: ListedStrip,
    steps: SparseSteps,
    step: int,
    row: int,
    subtotals: NDArray[Any],
    sums: Floats,
) -> None:
    is_own = arrays.own_start <= row < arrays.own_stop
    for first in range(0, arrays.slots, _SLOTS_A_SUM):
        stop = min(first + _SLOTS_A_SUM, arrays.slots)
        _update(arrays, bonds, steps, step, row, first, stop, subtotals)
        for place in range(len(subtotals) if is_own else 0):
            sums[arrays.slab_of_row[row], step, place] += subtotals[place]
    if is_own:
        _accumulate(arrays, steps, step, row)


@compiled
def advance(
    arrays: BatchArrays, bonds: ListedStrip, steps: SparseSteps, wavefront: Indices, sums: Floats
) -> None:
    """Run a wavefront, and add to `sums`, of shape (slabs, steps, 2 · copies)."""
    mode = flush_subnormals()
    subtotals = np.empty(sums.shape[2], arrays.pool.dtype)
    every = fronts(wavefront)
    for front in range(every.start, every.stop, _ROWS_A_TURN):
        for sweep in range(len(wavefront)):
            first, step = front - wavefront[sweep, LAG], wavefront[sweep, STEP]
            stop = min(first + _ROWS_A_TURN, wavefront[sweep, STOP])
            for row in range(max(first, wavefront[sweep, START]), stop):
                _step_row(arrays, bonds, steps, step, row, subtotals, sums)
    restore_mode(mode)
