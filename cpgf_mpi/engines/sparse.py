"""Operators on a structure, packed for the sparse engines of both devices.

Each component of a row is cut into *slices* of 32 slots, which a CPU takes as one SIMD value and a
GPU as one warp. A *term* gives every slot of a slice one neighbour, at an offset from that slot:

- a *gather* has an offset and a value for each slot, and can hold anything;
- a *run* has one offset, so its neighbours are one load;
- an *even run* has one value too, and a bit for each slot that takes part.

Crystalline regions and repeated cells come out as runs, which are far smaller and faster. Rows
with the same bonds, as in the copies of a cell, share their terms.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import compiled, inlined
from cpgf_mpi.engines.base import Setup
from cpgf_mpi.geometry.sites import HERE
from cpgf_mpi.geometry.sparse.cell import SLICE
from cpgf_mpi.geometry.sparse.geometry import SparseGeometry
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation

EVEN, RUN, GATHER = 0, 1, 2
_RUNS_A_GATHER = 10
"""The number of runs that take as long as one gather."""


class Packed(NamedTuple):
    """The terms of some slices. A complex value is its real parts and then its imaginary parts."""

    first: Indices
    """The first term of each kind in each slice, and then their counts; shape (slices + 1, 3)."""
    even_offsets: NDArray[np.int32]
    even_bits: NDArray[np.uint32]
    even_values: NDArray[Any]
    run_offsets: NDArray[np.int32]
    run_values: NDArray[Any]
    gather_offsets: NDArray[Any]
    gather_values: NDArray[Any]


class PackedStrip(NamedTuple):
    """An operator on a strip and its halos."""

    terms: Packed
    first_slice: Indices
    """The index of each row's first slice among the `terms`."""


@dataclass(frozen=True)
class Packing:
    """The layout of a vector on a device, which sets the offsets of the packed terms."""

    setup: Setup
    planes: int
    """2 if a row holds its real parts and then its imaginary parts, and else 1."""

    @property
    def geometry(self) -> SparseGeometry:
        geometry = self.setup.system.geometry
        assert isinstance(geometry, SparseGeometry)
        return geometry

    @property
    def reach(self) -> int:
        """The most rows that a step looks across."""
        return self.setup.system.reach.rows

    @property
    def bonds_a_slot(self) -> float:
        """The most terms that a slot of the fullest row has on average, padding included."""
        system = self.setup.system
        return self.geometry.summary.padded_bonds + 2 * len(system.stencil[0]) / system.row_shape[0]

    @property
    def pitch(self) -> int:
        """The slots from one component of a row to the next: its columns, in whole slices."""
        return SLICE * math.ceil(self.setup.system.row_shape[1] / SLICE)

    @property
    def row_slots(self) -> int:
        return self.setup.system.row_shape[0] * self.pitch

    @property
    def row_stride(self) -> int:
        return self.planes * self.row_slots

    @property
    def largest_offset(self) -> int:
        return self.reach * self.row_stride + self.row_slots

    @property
    def offset_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int16 if self.largest_offset < 2**15 else np.int32)

    @property
    def operator_row_bytes(self) -> float:
        """The bytes of one row of one operator, if all its terms are gathers. Runs take fewer."""
        entry = self.offset_dtype.itemsize + self.setup.row_dtype.itemsize
        return self.row_slots * (self.bonds_a_slot * entry + 24 / SLICE)

    def operator_bytes(self, rows: int) -> int:
        """The bytes of one packed operator on `rows` rows."""
        return math.ceil(self.distinct_count(rows) * self.operator_row_bytes) + 8 * rows

    def distinct_count(self, rows: int) -> int:
        """At most how many of `rows` rows have bonds of their own."""
        most = self.geometry.rows_a_copy + 2 * self._edge_rows
        has_profile = any(operator.profile for operator in self.setup.operators)
        return min(rows, most if self._rows_repeat and not has_profile else self.geometry.rows)

    @property
    def _rows_repeat(self) -> bool:
        """Whether the copies of a cell have the same bonds, but for those near the ends."""
        system = self.setup.system
        return not (system.field or system.bond_terms or system.wiring.set_bonds)

    @property
    def _edge_rows(self) -> int:
        """The number of rows at either end whose bonds are cut off, or twisted."""
        return 0 if self.geometry.rows_wrap and not self.setup.system.twist else self.reach

    def _first_alike(self, rows: Indices, operator: Operator) -> Indices:
        """The first row that has the same bonds as each of `rows`, relative to its own position."""
        if not self._rows_repeat or operator.profile:
            return rows
        edge, geometry = self._edge_rows, self.geometry
        is_inner = (edge <= rows) & (rows < geometry.rows - edge)
        return np.where(is_inner, edge + (rows - edge) % geometry.rows_a_copy, rows)

    @functools.cached_property
    def has_energies(self) -> bool:
        return self.setup.system.has_energies

    def pieces(self, stored: range) -> Iterator[tuple[range, range | None]]:
        """Some rows of a strip and its halos, each with the structure's rows that they repeat.

        Beyond an open edge, the structure's rows are None.
        """
        geometry, first = self.geometry, stored.start
        while first < stored.stop:
            turn, row = divmod(first, geometry.rows)
            span = range(row, min(row + stored.stop - first, geometry.rows))
            for rows in geometry.pieces(span):
                is_inside = turn == 0 or geometry.rows_wrap
                yield range(first, first + len(rows)), rows if is_inside else None
                first += len(rows)

    def padded(self, values: NDArray[Any]) -> NDArray[Any]:
        """Pad an array in row format to `pitch` columns."""
        return np.pad(values, ((0, 0), (0, 0), (0, self.pitch - values.shape[2])))

    def bits(self, flags: NDArray[np.bool_]) -> NDArray[np.uint32]:
        """Pack flags in row format into one word for each slice."""
        return np.packbits(self.padded(flags), axis=2, bitorder="little").view(np.uint32)

    def energies(self, realisation: Realisation, rows: range) -> NDArray[Any]:
        """The diagonal of H - centre, padded. The centre is subtracted before rounding."""
        energies = realisation.energies(rows, zero=self.setup.scale.centre)
        return self.padded(energies.astype(self.setup.dtype))

    def diagonal_of(self, operator: Operator) -> tuple[float, float]:
        """The numbers (a, b) for which an operator's diagonal is a · `energies` + b."""
        weight = float(operator.weight(HERE))
        removed = self.setup.scale.centre if self.has_energies else 0.0
        return weight, weight * float(removed - operator.zero)

    def pack(self, realisation: Realisation, operator: Operator, strip: range) -> PackedStrip:
        """Pack an operator, but for the part in `diagonal_of`, on a strip and its halos.

        Rows that no step writes are empty.
        """
        pieces, place = self.distinct_rows(operator, strip)
        parts = [self._empty_row()]
        for rows in pieces:
            parts.append(self._packed(len(rows), *self.elements(realisation, operator, rows)))
        return PackedStrip(_joined(parts), place * (self.row_slots // SLICE))

    def distinct_rows(self, operator: Operator, strip: range) -> tuple[list[range], Indices]:
        """The pieces of rows that differ, and the place of each stored row among those rows.

        Places count from 1, and 0 stands for a row that no step writes.
        """
        halo = self.setup.depth * self.reach
        written = halo - self.reach if operator == self.setup.h else 0
        stored = np.arange(strip.start - halo, strip.stop + halo)
        is_written = (strip.start - written <= stored) & (stored < strip.stop + written)
        if not self.geometry.rows_wrap:
            is_written &= (stored >= 0) & (stored < self.geometry.rows)
        alike = self._first_alike(stored[is_written] % self.geometry.rows, operator)
        unlike, among_unlike = np.unique(alike, return_inverse=True)
        place = np.zeros(len(stored), np.int64)
        place[is_written] = 1 + among_unlike
        runs = np.split(unlike, np.flatnonzero(np.diff(unlike) > 1) + 1)
        pieces = (self.geometry.pieces(range(run[0], run[-1] + 1)) for run in runs)
        return list(itertools.chain.from_iterable(pieces)), place

    @property
    def cost_of_a_bond(self) -> float:
        """The time of a packed bond, in that of a lane of a full run. One row stands for all."""
        middle = self.geometry.rows // 2
        sample = Realisation(self.setup.system, seed=0, number=0)
        elements = self.elements(sample, self.setup.h, range(middle, middle + 1))
        even, runs, gathers = self._packed(1, *elements).first[-1].tolist()
        return float(SLICE * (even + runs + _RUNS_A_GATHER * gathers) / max(len(elements[0]), 1))

    def elements(
        self, realisation: Realisation, operator: Operator, rows: range
    ) -> list[NDArray[Any]]:
        """The bonds of some rows, each in both directions, as four arrays.

        They are the start among the slots of all these rows, the rows from there to the end, the
        end's slot in its row, and the value.
        """
        in_row = math.prod(self.setup.system.row_shape)
        none = np.empty(0, np.int64)
        parts = [(none, none, none, np.empty(0, self.setup.row_dtype))]
        for bonds in self.setup.system.bonds(rows, operator):
            row, start, row_step, end = (array.ravel() for array in bonds.ends[:4])
            first = (row - rows.start) * in_row
            values = realisation.elements(operator, bonds).ravel().astype(self.setup.row_dtype)
            parts.append((first + start, row_step, end, values))
            if not bonds.has_conjugates:  # a structure's stencil stays within its sites
                parts.append(
                    (first + end, row_step, start, operator.conjugate_sign * values.conj())
                )
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _empty_row(self) -> Packed:
        none = np.empty(0, np.int64)
        return self._packed(1, none, none, none, np.empty(0, self.setup.row_dtype))

    def _packed(
        self, rows: int, start: Indices, row_step: Indices, end: Indices, value: NDArray[Any]
    ) -> Packed:
        columns = self.setup.system.row_shape[1]
        padding = self.pitch - columns
        in_row = math.prod(self.setup.system.row_shape)
        target = start + start // columns * padding
        offset = row_step * self.row_stride + end + end // columns * padding
        offset -= target - start // in_row * self.row_slots
        parts = value.view(self.setup.dtype).reshape(len(value), 1 + self.setup.system.is_complex)
        slices = rows * self.row_slots // SLICE
        order, bounds = _by_slice(target, slices)
        entries = _Entries(bounds, target[order] % SLICE, offset[order], parts.take(order, axis=0))
        counts = _choose_terms(entries, self.largest_offset, self.offset_dtype.itemsize)
        first = np.zeros((slices + 1, 3), np.int64)
        np.cumsum(counts, axis=0, out=first[1:])
        even, runs, gathers = first[-1]
        size = parts.shape[1]
        dtype = self.setup.dtype
        packed = Packed(
            first,
            np.zeros(even, np.int32),
            np.zeros(even, np.uint32),
            np.zeros(even * size, dtype),
            np.zeros(runs, np.int32),
            np.zeros(runs * size * SLICE, dtype),
            np.zeros(gathers * SLICE, self.offset_dtype),
            np.zeros(gathers * size * SLICE, dtype),
        )
        _fill(entries, self.largest_offset, packed)
        return packed


def aligned(size: int, dtype: Any) -> NDArray[Any]:
    """An array of zeros that starts on a cache line."""
    raw = np.zeros(size + 64, dtype)
    return raw[-raw.ctypes.data % 64 // raw.itemsize :][:size]


def _joined(parts: list[Packed]) -> Packed:
    """Concatenate `parts`. The list is emptied on the way, so that no memory is needed twice."""
    counts = np.concatenate([np.diff(part.first, axis=0) for part in parts])
    first = np.zeros((len(counts) + 1, 3), np.int64)
    np.cumsum(counts, axis=0, out=first[1:])
    stops = [sum(len(part[kind]) for part in parts) for kind in range(1, len(Packed._fields))]
    arrays = [aligned(stop, like.dtype) for stop, like in zip(stops, parts[0][1:], strict=True)]
    while parts:
        for kind, values in enumerate(parts.pop()[1:]):
            arrays[kind][stops[kind] - len(values) : stops[kind]] = values
            stops[kind] -= len(values)
    return Packed(first, *arrays)


class _Entries(NamedTuple):
    """Matrix entries, sorted by slice. Slice s has those from `bounds[s]` to `bounds[s + 1]`."""

    bounds: Indices
    lane: Indices
    offset: Indices
    value: NDArray[Any]
    """The entries' values, with shape (entries, real and imaginary part)."""


class _Runs(NamedTuple):
    """Room to sort one slice's entries by their offset."""

    of_offset: NDArray[np.int32]
    """The run of each offset, counted from 1."""
    leader: Indices
    """The first entry of each run."""
    bits: NDArray[np.uint32]
    is_even: NDArray[np.bool_]


@compiled
def _by_slice(target: Indices, slices: int) -> tuple[Indices, Indices]:
    """The order that sorts entries by their slice, and where each slice's entries begin."""
    bounds = np.zeros(slices + 2, np.int64)
    for slot in target:
        bounds[slot // SLICE + 2] += 1
    for index in range(1, len(bounds)):
        bounds[index] += bounds[index - 1]
    order = np.empty(len(target), np.int64)
    for entry in range(len(target)):
        index = target[entry] // SLICE + 1
        order[bounds[index]] = entry
        bounds[index] += 1
    return order, bounds[:-1]


@compiled
def _new_runs(entries: _Entries, largest_offset: int) -> _Runs:
    most = 0
    for index in range(len(entries.bounds) - 1):
        most = max(most, entries.bounds[index + 1] - entries.bounds[index])
    return _Runs(
        np.zeros(2 * largest_offset + 1, np.int32),
        np.empty(most, np.int64),
        np.empty(most, np.uint32),
        np.empty(most, np.bool_),
    )


@inlined
def _find_runs(entries: _Entries, index: int, runs: _Runs) -> int:
    """Group the entries of slice `index` into runs, and return the number of runs.

    An offset indexes `of_offset` from either end, by its sign.
    """
    count = 0
    for entry in range(entries.bounds[index], entries.bounds[index + 1]):
        bit, run = np.uint32(1 << entries.lane[entry]), runs.of_offset[entries.offset[entry]] - 1
        if run < 0:
            runs.leader[count], runs.bits[count], runs.is_even[count] = entry, bit, True
            count += 1
            runs.of_offset[entries.offset[entry]] = count
            continue
        if runs.bits[run] & bit:  # two images of one neighbour
            runs.is_even[run] = False
        for part in range(entries.value.shape[1]):
            if entries.value[entry, part] != entries.value[runs.leader[run], part]:
                runs.is_even[run] = False
        runs.bits[run] |= bit
    return count


@inlined
def _forget_runs(entries: _Entries, runs: _Runs, count: int) -> None:
    for run in range(count):
        runs.of_offset[entries.offset[runs.leader[run]]] = 0


@compiled
def _choose_terms(entries: _Entries, largest_offset: int, offset_bytes: int) -> Indices:
    """The number of terms of each kind in each slice. A slice has runs or gathers, never both."""
    counts = np.zeros((len(entries.bounds) - 1, 3), np.int64)
    runs, filled = _new_runs(entries, largest_offset), np.empty(SLICE, np.int64)
    value_bytes = entries.value.shape[1] * entries.value.itemsize
    for index in range(len(counts)):
        for lane in range(SLICE):
            filled[lane] = 0
        gathers = even = 0
        for entry in range(entries.bounds[index], entries.bounds[index + 1]):
            filled[entries.lane[entry]] += 1
            gathers = max(gathers, filled[entries.lane[entry]])
        count = _find_runs(entries, index, runs)
        for run in range(count):
            even += runs.is_even[run]
        _forget_runs(entries, runs, count)
        run_bytes = even * (8 + value_bytes) + (count - even) * (4 + SLICE * value_bytes)
        is_smaller = run_bytes <= gathers * SLICE * (offset_bytes + value_bytes)
        if is_smaller and count <= _RUNS_A_GATHER * gathers:
            counts[index, EVEN], counts[index, RUN] = even, count - even
        else:
            counts[index, GATHER] = gathers
    return counts


@compiled
def _fill(entries: _Entries, largest_offset: int, packed: Packed) -> None:
    runs, filled = _new_runs(entries, largest_offset), np.empty(SLICE, np.int64)
    term_of_run = np.empty(len(runs.leader), np.int64)
    for index in range(len(entries.bounds) - 1):
        if packed.first[index + 1, GATHER] > packed.first[index, GATHER]:
            _fill_gathers(entries, index, filled, packed)
        else:
            _fill_runs(entries, index, runs, term_of_run, packed)


@inlined
def _fill_gathers(entries: _Entries, index: int, filled: Indices, packed: Packed) -> None:
    size = entries.value.shape[1]
    for lane in range(SLICE):
        filled[lane] = packed.first[index, GATHER]
    for entry in range(entries.bounds[index], entries.bounds[index + 1]):
        lane = entries.lane[entry]
        term = filled[lane]
        filled[lane] += 1
        packed.gather_offsets[term * SLICE + lane] = entries.offset[entry]
        for part in range(size):
            packed.gather_values[(term * size + part) * SLICE + lane] = entries.value[entry, part]


@inlined
def _fill_runs(
    entries: _Entries, index: int, runs: _Runs, term_of_run: Indices, packed: Packed
) -> None:
    size, count = entries.value.shape[1], _find_runs(entries, index, runs)
    even, uneven = packed.first[index, EVEN], packed.first[index, RUN]
    for run in range(count):
        leader = runs.leader[run]
        if runs.is_even[run]:
            packed.even_offsets[even] = entries.offset[leader]
            packed.even_bits[even] = runs.bits[run]
            for part in range(size):
                packed.even_values[even * size + part] = entries.value[leader, part]
            even += 1
        else:
            packed.run_offsets[uneven], term_of_run[run] = entries.offset[leader], uneven
            uneven += 1
    for entry in range(entries.bounds[index], entries.bounds[index + 1]):
        run = runs.of_offset[entries.offset[entry]] - 1
        for part in range(0 if runs.is_even[run] else size):
            at = (term_of_run[run] * size + part) * SLICE + entries.lane[entry]
            packed.run_values[at] += entries.value[entry, part]
    _forget_runs(entries, runs, count)
