"""The compiled loops of the sparse engine.

A step reads a few bytes for each bond and does little with them, so one step at a time would wait
for memory. Instead a wavefront (see `schedule`) carries several steps down the rows, and finds the
terms and both vectors in the cache. A slice stays in registers while its terms are added, and the
step's two sums are taken before it is stored.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.base import Pass, Vector
from cpgf_mpi.engines.cpu.schedule import LAG, START, STEP, STOP, fronts
from cpgf_mpi.engines.cpu.simd import LANES, gather, keep_rolled, load, splat, store, total, where
from cpgf_mpi.engines.cpu.subnormals import flush_subnormals, restore_mode
from cpgf_mpi.engines.sparse import EVEN, GATHER, RUN, Packed, PackedStrip

_SLICES_A_SUM = 64
"""How many slices are summed in the vectors' precision. These subtotals are added in double."""


class SparseArrays(NamedTuple):
    """A strip's storage, as flat arrays.

    A vector is (rows, planes, slices, LANES) numbers. The masks and `energies` have one plane.
    """

    pool: NDArray[Any]
    energies: NDArray[Any]
    """The on-site energies, or an empty array if there are none."""
    present: NDArray[np.uint32]
    signs: NDArray[np.uint32]
    slab_of_row: NDArray[np.int64]
    slices: int
    planes: int
    own_start: int
    own_stop: int


class SparseSteps(NamedTuple):
    """A `Pass`, with its vectors as offsets into the pool. Each step does

        target ← coefficient · (terms + diagonal) · source - keep · target + source_term · r

    where the diagonal is `energy_weight` · energies + `level`.
    """

    source: int
    target: int
    keep: float
    energy_weight: float
    level: float
    coefficients: Floats
    source_terms: Floats
    accumulators: NDArray[np.int64]
    weights: Floats


def steps_of(
    steps: Pass,
    target: Vector,
    keep: float,
    diagonal: tuple[float, float],
    offsets: Mapping[str, int],
) -> SparseSteps:
    """A pass as the loops take it. `offsets` are those of the vectors in the pool."""
    count = len(steps.coefficients)
    source_terms = np.zeros(count) if steps.source_terms is None else steps.source_terms
    weights = list(steps.accumulate.values())
    return SparseSteps(
        source=offsets[steps.source.name],
        target=offsets[target.name],
        keep=keep,
        energy_weight=diagonal[0],
        level=diagonal[1],
        coefficients=np.array(steps.coefficients, float),
        source_terms=np.array(source_terms, float),
        accumulators=np.array([offsets[name] for name in steps.accumulate], np.int64),
        weights=np.array(weights, float).reshape(len(weights), count),
    )


@inlined
def _span(terms: Packed, index: int, kind: int) -> Any:
    """The indices of a slice's terms of one kind. They are unsigned, to save a test of the sign."""
    at = np.uint64(index)
    return range(np.uint64(terms.first[at, kind]), np.uint64(terms.first[at + np.uint64(1), kind]))


@inlined
def _real_terms(pool: NDArray[Any], terms: Packed, index: int, at: int) -> Any:
    """The sum of the terms of slice `index`, whose own slots of the source begin at offset `at`."""
    found = other = splat(pool, 0)
    for term in _span(terms, index, EVEN):
        keep_rolled()
        added = found + splat(pool, terms.even_values[term]) * load(
            pool, at + terms.even_offsets[term]
        )
        # Two sums take turns, so that neither waits for its last addition.
        found, other = other, where(terms.even_bits[term], added, found)
    for term in _span(terms, index, RUN):
        keep_rolled()
        value = load(terms.run_values, np.int64(term) * LANES)
        found += value * load(pool, at + terms.run_offsets[term])
    for term in _span(terms, index, GATHER):
        keep_rolled()
        first = np.int64(term) * LANES
        found += load(terms.gather_values, first) * gather(pool, at, terms.gather_offsets, first)
    return found + other


@inlined
def _complex_terms(pool: NDArray[Any], terms: Packed, index: int, at: int, plane: int) -> Any:
    """Like `_real_terms`, for a source whose two planes are `plane` numbers apart."""
    real = imaginary = splat(pool, 0)
    for term in _span(terms, index, EVEN):
        keep_rolled()
        there, bits = at + terms.even_offsets[term], terms.even_bits[term]
        a = splat(pool, terms.even_values[term + term])
        b = splat(pool, terms.even_values[term + term + np.uint64(1)])
        x, y = load(pool, there), load(pool, there + plane)
        real = where(bits, real + (a * x - b * y), real)
        imaginary = where(bits, imaginary + (a * y + b * x), imaginary)
    for term in _span(terms, index, RUN):
        keep_rolled()
        there, first = at + terms.run_offsets[term], np.int64(term) * 2 * LANES
        a, b = load(terms.run_values, first), load(terms.run_values, first + LANES)
        x, y = load(pool, there), load(pool, there + plane)
        real += a * x - b * y
        imaginary += a * y + b * x
    for term in _span(terms, index, GATHER):
        keep_rolled()
        first = np.int64(term) * LANES
        a, b = load(terms.gather_values, 2 * first), load(terms.gather_values, 2 * first + LANES)
        x = gather(pool, at, terms.gather_offsets, first)
        y = gather(pool, at + plane, terms.gather_offsets, first)
        real += a * x - b * y
        imaginary += a * y + b * x
    return real, imaginary


@inlined
def _update(
    arrays: SparseArrays,
    operator: PackedStrip,
    steps: SparseSteps,
    step: int,
    row: int,
    first: int,
    stop: int,
) -> tuple[float, float]:
    """Take some slices of a row through one step, and return their norm and overlap."""
    pool, plane = arrays.pool, arrays.slices * LANES
    source, target = (steps.target, steps.source) if step & 1 else (steps.source, steps.target)
    norm = overlap = zero = splat(pool, 0)
    coefficient, keep = splat(pool, steps.coefficients[step]), splat(pool, steps.keep)
    level, energy_weight = splat(pool, steps.level), splat(pool, steps.energy_weight)
    source_term = steps.source_terms[step]
    terms, first_slice = operator.terms, operator.first_slice[row]
    for number in range(first, stop):
        index, at = row * arrays.slices + number, row * arrays.planes * plane + number * LANES
        present, diagonal = arrays.present[np.uint64(index)], level
        if len(arrays.energies):
            diagonal += energy_weight * load(arrays.energies, index * LANES)
        if arrays.planes == 1:
            found = _real_terms(pool, terms, first_slice + number, source + at)
        else:
            found, imaginary = _complex_terms(pool, terms, first_slice + number, source + at, plane)
            old = load(pool, source + at + plane)
            new = coefficient * (imaginary + diagonal * old) - keep * load(
                pool, target + at + plane
            )
            new = where(present, new, zero)
            store(pool, target + at + plane, new)
            norm += new * new
            overlap += new * old
        old = load(pool, source + at)
        new = coefficient * (found + diagonal * old) - keep * load(pool, target + at)
        if source_term != 0:
            new += where(
                arrays.signs[np.uint64(index)], splat(pool, source_term), splat(pool, -source_term)
            )
        new = where(present, new, zero)
        store(pool, target + at, new)
        norm += new * new
        overlap += new * old
    return total(norm), total(overlap)


@inlined
def _step_row(
    arrays: SparseArrays,
    operator: PackedStrip,
    steps: SparseSteps,
    step: int,
    row: int,
    sums: Floats,
) -> None:
    norm = overlap = 0.0
    for first in range(0, arrays.slices, _SLICES_A_SUM):
        stop = min(first + _SLICES_A_SUM, arrays.slices)
        some_norm, some_overlap = _update(arrays, operator, steps, step, row, first, stop)
        norm += some_norm
        overlap += some_overlap
    if not arrays.own_start <= row < arrays.own_stop:
        return
    sums[arrays.slab_of_row[row], step, 0] += norm
    sums[arrays.slab_of_row[row], step, 1] += overlap
    pool, size = arrays.pool, arrays.planes * arrays.slices * LANES
    target = steps.source if step & 1 else steps.target
    for index in range(len(steps.accumulators)):
        if steps.weights[index, step] != 0:
            weight = splat(pool, steps.weights[index, step])
            into = steps.accumulators[index]
            for i in range(row * size, (row + 1) * size, LANES):
                store(pool, into + i, load(pool, into + i) + weight * load(pool, target + i))


@compiled
def advance(
    arrays: SparseArrays,
    operator: PackedStrip,
    steps: SparseSteps,
    wavefront: Indices,
    sums: Floats,
) -> None:
    """Run a wavefront, and add to `sums`, of shape (slabs, steps, 2)."""
    mode = flush_subnormals()
    for front in fronts(wavefront):
        for sweep in range(len(wavefront)):
            row = front - wavefront[sweep, LAG]
            if wavefront[sweep, START] <= row < wavefront[sweep, STOP]:
                _step_row(arrays, operator, steps, wavefront[sweep, STEP], row, sums)
    restore_mode(mode)
