"""Blocks of vectors on the card, and their products by cuBLAS.

A block has the shape (parities, chunks, capacity, size of a chunk). One call of cuBLAS then takes
many chunks at once, each in the vectors' precision, and a kernel adds them up in double.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.cuda.card import address
from cpgf_mpi.engines.cuda.programs import THREADS, packed
from cpgf_mpi.engines.cuda.strip import StripOnCard
from cpgf_mpi.engines.sums import Deferred


def entry_view(strip: StripOnCard, name: str, entry: tuple[int, int]) -> bytes:
    """A view of one vector of a block, over the strip's own rows."""
    layout, array = strip.layout, strip.arrays[f"block {name}"]
    block = layout.storage.blocks[name]
    chunks, size = layout.block_chunks(block)
    parity, number = entry
    start = address(array[(parity * chunks * block.capacity + number) * size :])
    row_stride = block.components * layout.columns
    offset = -layout.own.start * row_stride
    return packed(
        start, offset, row_stride, layout.columns, size.bit_length() - 1, block.capacity * size
    )


def times_minus_i(strip: StripOnCard, name: str) -> None:
    array = strip.arrays[f"block {name}"]
    blocks = math.ceil(array.size / THREADS)
    strip.card.launch(strip.vector_kernels, "times_minus_i", (blocks,), THREADS, array, array.size)


def project(strip: StripOnCard, source: str, target: str, weights: Floats, adds: bool) -> None:
    """Carry out `Engine.project`. A complex vector is taken as a real one of twice the length."""
    layout = strip.layout
    taken, made = (layout.storage.blocks[name] for name in (source, target))
    chunks, size = layout.block_chunks(taken)
    length = size * (2 if layout.setup.system.is_complex else 1)
    room = strip.arrays["chunk products"]  # idle now, and large enough for any two blocks
    for parity, own in enumerate(np.ascontiguousarray(weights, layout.setup.dtype)):
        strip.card.combine(
            strip.card.upload(own, room),
            strip.arrays[f"block {source}"][parity * chunks * taken.capacity * size :],
            strip.arrays[f"block {target}"][parity * chunks * made.capacity * size :],
            (chunks, own.shape[0], own.shape[1]),
            length,
            (taken.capacity * length, made.capacity * length),
            adds,
        )


def real_products(strip: StripOnCard, left: str, right: str, counts: tuple[int, int]) -> Deferred:
    """Re <left[p, j]|right[p, k]>, with shape (slabs, parities, *counts)."""
    layout = strip.layout
    block, slabs = layout.storage.blocks[left], layout.setup.slabs
    row_slots = block.components * layout.columns
    first_row = layout.strip.start
    shape = (len(slabs), block.parities, *counts)
    parts = {}
    for slab, rows in slabs.cut(layout.strip).items():
        slots = range((rows.start - first_row) * row_slots, (rows.stop - first_row) * row_slots)
        for parity in range(block.parities):
            parts[slab, parity] = _products_over(strip, (left, right), counts, parity, slots)

    def fetch() -> Floats:
        products = np.zeros(shape)
        for place, fetch_part in parts.items():
            products[place] = fetch_part()
        return products

    return Deferred(shape, fetch)


def _products_over(
    strip: StripOnCard, names: tuple[str, str], counts: tuple[int, int], parity: int, slots: range
) -> Callable[[], Floats]:
    """Launch the real products of two blocks over some slots, and return a way to fetch them.

    A complex vector is taken as a real one of twice the length.
    """
    card, layout = strip.card, strip.layout
    left, right = (layout.storage.blocks[name] for name in names)
    chunks, size = layout.block_chunks(left)
    left_stride, right_stride = left.capacity * size, right.capacity * size
    planes = 2 if layout.setup.system.is_complex else 1
    entries = math.prod(counts)
    start, fetch = strip.ledger.reserve(entries, lambda numbers: numbers.reshape(counts))
    pieces = strip.arrays["chunk products"]
    totals = strip.ledger.array[start : start + entries]
    card.clear(totals)
    for group, within in _chunk_groups(slots, size, most=pieces.size // entries):
        first = parity * chunks + group.start
        bras = strip.arrays[f"block {names[0]}"][first * left_stride + within.start :]
        kets = strip.arrays[f"block {names[1]}"][first * right_stride + within.start :]
        strides = planes * left_stride, planes * right_stride
        card.multiply(
            bras, kets, pieces, (len(group), *counts), planes * len(within), planes * size, strides
        )
        blocks = math.ceil(entries / THREADS)
        card.launch(
            strip.vector_kernels,
            "add_products",
            (blocks,),
            THREADS,
            pieces,
            len(group),
            entries,
            totals,
        )
    return fetch


def _chunk_groups(slots: range, size: int, most: int) -> Iterator[tuple[range, range]]:
    """Cover `slots` with groups of at most `most` chunks of this `size`.

    Each group comes with the slots to take in each of its chunks.
    """
    at = slots.start
    while at < slots.stop:
        chunk, offset = divmod(at, size)
        length = min(size - offset, slots.stop - at)
        count = min((slots.stop - at) // size, most) if length == size else 1
        yield range(chunk, chunk + count), range(offset, offset + length)
        at += count * length
