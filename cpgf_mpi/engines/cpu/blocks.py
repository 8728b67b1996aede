"""Blocks of vectors in the node's memory, and their products by BLAS."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import BlockShape, Engine, Setup
from cpgf_mpi.geometry.slabs import Slabs

_PIECE_BYTES = 1 << 18
_FEWEST_SLOTS = 1024
_PRODUCT_SLOTS = 1 << 15
"""How many numbers BLAS sums in the vectors' precision. These subtotals are added in double."""


class HostEngine(Engine):
    """An engine whose vectors are numpy arrays, and whose blocks are from `new_block`."""

    _blocks: dict[str, NDArray[Any]]
    _vectors: dict[str, NDArray[Any]]
    """The vectors as real arrays. A `selection` has flat places in them, by (part, slot)."""

    def read_at(self, names: Sequence[str], selection: Indices) -> NDArray[Any]:
        return np.array([self._vectors[name].take(selection) for name in names])

    def write_at(self, names: Sequence[str], selection: Indices, values: NDArray[Any]) -> None:
        for name, own in zip(names, values, strict=True):
            self._vectors[name].reshape(-1)[selection] = own

    def project(self, source: str, target: str, weights: Floats, adds: bool) -> None:
        _, made, taken = weights.shape
        vectors = _as_real_rows(self._blocks[source][:, :taken])
        sums = _as_real_rows(self._blocks[target][:, :made])
        for parity, own in enumerate(np.ascontiguousarray(weights, vectors.dtype)):
            _combine(own, vectors[parity], sums[parity], adds)

    def read_block(self, name: str, entry: tuple[int, int], rows: range) -> NDArray[Any]:
        first = rows.start - self.strip.start
        return np.array(self._blocks[name][entry][first : first + len(rows)])

    def write_block(
        self, name: str, entry: tuple[int, int], rows: range, values: NDArray[Any]
    ) -> None:
        first = rows.start - self.strip.start
        self._blocks[name][entry][first : first + len(rows)] = values


def new_block(setup: Setup, rows: int, block: BlockShape) -> NDArray[Any]:
    """A block of zeros, with shape (parities, capacity, rows, components, columns)."""
    shape = (rows, block.components, setup.system.row_shape[1])
    size = math.prod(shape)
    # BLAS reads many vectors side by side. If they lie an odd number of cache lines apart, they
    # share no cache set.
    line = 64 // setup.row_dtype.itemsize
    lines = (size // line + 1) | 1
    padded = np.full((block.parities, block.capacity, lines * line), 0, setup.row_dtype)
    return padded[..., :size].reshape(block.parities, block.capacity, *shape)


def block_products(
    bras: NDArray[Any], kets: NDArray[Any], slabs: Slabs, strip: range, imaginary: bool
) -> list[Floats]:
    """The result of `Engine.products`, for some vectors of two blocks on a strip."""

    def real_products() -> Floats:
        products = np.zeros((len(slabs), *bras.shape[:2], kets.shape[1]))
        for slab, rows in slabs.cut(strip).items():
            within = np.s_[:, :, rows.start - strip.start : rows.stop - strip.start]
            add_real_products(bras[within], kets[within], products[slab])
        return products

    parts = [real_products()]
    if imaginary:
        kets *= -1j  # Im <l|r> = Re <l|-i r>
        parts.append(real_products())
    return parts


def add_real_products(left: NDArray[Any], right: NDArray[Any], products: Floats) -> None:
    """products[p, j, k] += Re <left[p, j]|right[p, k]>."""
    left, right = _as_real_rows(left), _as_real_rows(right)
    with np.errstate(all="ignore"):  # a divergence is reported from the norms
        for at in range(0, left.shape[2], _PRODUCT_SLOTS):
            some = np.s_[..., at : at + _PRODUCT_SLOTS]
            products += left[some] @ right[some].mT


def _combine(weights: NDArray[Any], vectors: NDArray[Any], sums: NDArray[Any], adds: bool) -> None:
    """sums ← weights · vectors, or += that.

    numpy's product cannot add to its result. So it is made in pieces that stay in cache.
    """
    length = vectors.shape[1]
    slots = max(_PIECE_BYTES // weights[:, 0].nbytes // 64 * 64, _FEWEST_SLOTS)
    room = np.empty((len(weights), min(slots, length)), sums.dtype)
    with np.errstate(all="ignore"):  # a divergence is reported from the norms
        for at in range(0, length, slots):
            some = np.s_[:, at : at + slots]
            piece = np.matmul(weights, vectors[some], out=room[:, : length - at])
            if adds:
                sums[some] += piece
            else:
                sums[some] = piece


def _as_real_rows(block: NDArray[Any]) -> NDArray[Any]:
    """A view of a block with shape (parities, vectors, numbers). A complex value is two numbers."""
    return block.reshape(*block.shape[:2], -1).view(block.real.dtype)
