"""Long hoppings by Fourier transform along the lines.

A hopping that is the same in every cell is a convolution along x. After a transform, all hoppings
between two lines are one product for each momentum, however far along x they reach. The transform
wraps around at the ends of a tile, which spoils only the ghost columns that any step spoils. So it
is exact for periodic and open sides alike, with any vacancies and on-site terms.

A step first takes these hoppings' share from its target. The generated loop then subtracts that
target as usual, and adds the other terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags
from cpgf_mpi.base.jit import local_processor
from cpgf_mpi.engines.cpu import fourier_loops as loops
from cpgf_mpi.engines.cpu.line_program import MOST_WRITTEN_TERMS
from cpgf_mpi.engines.cpu.line_terms import HopArrays
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.threads import shares
from cpgf_mpi.engines.sparse import aligned
from cpgf_mpi.engines.stencil_terms import tables_of
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.system import System, once_a_system

FEWEST_PRODUCTS = 1e6
"""The products in a step, below which calling the transforms takes longer than they save."""
STEP_COST = 30
"""The least time of a step with transforms, in steps of a short stencil."""
_COUPLING_COST, _TRANSFORM_COST = 0.6, 160
"""The times of a product of momenta and of an orbital's two transforms, in that of a listed hop."""
_MOST_TABLE_BYTES = 1 << 29
_CHUNK_BYTES = 1 << 21
"""The size of the rows that are coupled at once, unless they would be too few."""
_ROWS_A_REACH = 12
_PIECE_NUMBERS = 1 << 15
"""The numbers that one call transforms, which stay in the L2 cache."""


class _Size(NamedTuple):
    hops: int
    neighbours: int
    """The number of lines that the hops of one line come from."""

    @classmethod
    def of(cls, hops: NDArray[Any]) -> "_Size":
        return cls(len(hops), len(np.unique(hops[["row", "layer"]])))


def _fft() -> Any:
    from scipy import fft  # slow to import

    return fft


def is_used(lines: LineLayout) -> bool:
    """Whether the steps of H take transforms."""
    system = lines.setup.system
    is_regular = system.row_kinds == lines.parts == system.geometry.fold == lines.setup.copies == 1
    if not is_regular or 2 * len(system.stencil[0]) <= MOST_WRITTEN_TERMS:
        return False
    return _pays(lines, _size_of_h(system))


@once_a_system
def _size_of_h(system: System) -> _Size:
    stencil = HopArrays.of(system, HAMILTONIAN, tables_of(system, ()))
    return _Size.of(stencil.hops[stencil.is_plain])


def taken_hops(lines: LineLayout, stencil: HopArrays) -> Flags:
    """Whether each hop of an operator goes by transform."""
    return stencil.is_plain & (
        is_used(lines) and _pays(lines, _Size.of(stencil.hops[stencil.is_plain]))
    )


def _pays(lines: LineLayout, size: _Size) -> bool:
    components = lines.components
    cells = lines.setup.system.geometry.orbitals_in_all / components
    cost = components * (_COUPLING_COST * size.neighbours * components + _TRANSFORM_COST)
    is_worth_it = size.hops > max(cost, FEWEST_PRODUCTS / cells)
    return is_worth_it and _table_bytes(lines, size) <= _MOST_TABLE_BYTES


def _table_bytes(lines: LineLayout, size: _Size) -> int:
    numbers = 2 * lines.planes * _length(lines)
    return numbers * size.neighbours * lines.components**2 * lines.itemsize


def _length(lines: LineLayout) -> int:
    return int(_fft().next_fast_len(lines.tiling.width, real=lines.planes == 1))


def _chunk_rows(lines: LineLayout) -> int:
    row_bytes = math.prod(lines.vector_shape(0)[2:]) * lines.itemsize
    return max(_CHUNK_BYTES // row_bytes, _ROWS_A_REACH * lines.reach.rows.halo(1), 1)


def bytes_needed(lines: LineLayout, own_rows: int, threads: int) -> int:
    """The bytes of the tables, and of the momenta of the rows that each thread works on."""
    if not is_used(lines):
        return 0
    tables = (1 + len(lines.setup.operators)) * _table_bytes(lines, _size_of_h(lines.setup.system))
    chunk = lines.vector_shape(min(own_rows, _chunk_rows(lines)))[1:]
    return tables + 2 * threads * math.prod(chunk) * lines.itemsize


class FourierHops:
    """Some hops of one operator, as a matrix for each momentum and each neighbouring line."""

    def __init__(self, lines: LineLayout, stencil: HopArrays) -> None:
        self._lines, self._length = lines, _length(lines)
        self._is_real, self._reach = lines.planes == 1, lines.reach.rows.halo(1)
        register_bytes = 64 if local_processor().has_lane_masks else 32
        self._lanes = (0,) * (register_bytes // lines.itemsize)

        self._momenta = self._length // 2 + 1 if self._is_real else self._length
        at_once = len(self._lanes) // 2
        self._padded = at_once * (math.ceil(self._momenta / at_once) | 1)
        """The momenta in whole groups. An odd number of those spreads over the cache's sets."""
        neighbours, of_hop = np.unique(stencil.hops[["row", "layer"]], return_inverse=True)
        groups = np.arange(self._padded).reshape(-1, at_once) % self._length
        layers = np.arange(-lines.reach.layers, lines.layers + lines.reach.layers)
        is_open = lines.layers > 1 and not lines.setup.system.geometry.periodic[1]
        line = (neighbours["row"] + self._reach) * len(layers) + neighbours["layer"] - layers[0]
        strands = line[:, None] * lines.components + np.arange(lines.components)
        self._couplings = loops.Couplings(
            table=self._table(stencil, of_hop, groups),
            layers=np.where(is_open & (layers % lines.layers != layers), -1, layers % lines.layers),
            sources=strands.ravel() * len(self._lanes),
        )

    def _table(self, stencil: HopArrays, neighbour: Any, groups: NDArray[Any]) -> NDArray[Any]:
        components, hops = self._lines.components, stencil.hops
        terms = (neighbour.max() + 1) * components
        shape = (len(groups), components, terms, 2, groups.shape[1], 2)
        table = aligned(math.prod(shape), self._lines.setup.dtype).reshape(shape)
        for target in range(components):
            own = hops["target"] == target
            along_x = np.zeros((terms, self._length), complex)
            places = neighbour[own] * components + hops["plane"][own], hops["x"][own]
            np.add.at(along_x, places, stencil.weights[own])
            # The inverse transform has the right sign, and the 1/length that the way back omits.
            by_group = _fft().ifft(along_x)[:, groups, None].swapaxes(0, 1)
            table[:, target, :, 0], table[:, target, :, 1] = by_group.real, by_group.imag
        return table.reshape(-1)

    def subtract(
        self, source: NDArray[Any], target: NDArray[Any], rows: range, factor: float, keep: bool
    ) -> None:
        """target ← target - factor · hops · source, in some stored rows of one tile.

        Without `keep` the old target counts as zero.
        """
        chunks = math.ceil(len(rows) / _chunk_rows(self._lines))
        for some in shares(rows, chunks):
            with_neighbours = source[some.start - self._reach : some.stop + self._reach]
            momenta = self._transformed(_strands(with_neighbours))
            numbers = momenta.view(source.dtype).reshape(*with_neighbours.shape[:3], -1)
            loops.couple(self._couplings, numbers, len(some), self._lanes)
            strands = _strands(target[some.start : some.stop])
            for piece in self._pieces(len(strands)):
                values = self._transformed_back(momenta[piece, : self._momenta])
                loops.subtract(strands[piece], keep, source.dtype.type(factor), values)

    def _pieces(self, strands: int) -> list[slice]:
        size = _PIECE_NUMBERS // self._length + 1
        return [slice(first, min(first + size, strands)) for first in range(0, strands, size)]

    def _transformed(self, strands: NDArray[Any]) -> NDArray[Any]:
        dtype = np.result_type(strands.dtype, np.complex64)
        momenta = aligned(len(strands) * self._padded, dtype).reshape(len(strands), -1)
        for piece in self._pieces(len(strands)):
            if self._is_real:
                momenta[piece, : self._momenta] = _fft().rfft(strands[piece, 0], self._length)
                continue
            values = np.empty((piece.stop - piece.start, self._length), dtype)
            loops.interleave(strands[piece], values.view(strands.dtype))
            momenta[piece, : self._momenta] = _fft().fft(values, overwrite_x=True)
        return momenta

    def _transformed_back(self, momenta: NDArray[Any]) -> NDArray[Any]:
        if self._is_real:
            return np.asarray(_fft().irfft(momenta, self._length, norm="forward"))
        return np.asarray(_fft().ifft(momenta, norm="forward").view(momenta.real.dtype))


def _strands(rows: NDArray[Any]) -> NDArray[Any]:
    """Some rows of a tile, with shape (strands, planes, width)."""
    return rows.reshape(-1, *rows.shape[-2:])
