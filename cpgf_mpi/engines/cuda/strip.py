"""A strip's arrays on the card, and the kernels that copy and sum their rows."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.engines.cuda.card import Card, DeviceArray, Launch, address
from cpgf_mpi.engines.cuda.layout import (
    CardLayout,
    SumGroup,
    blocks_side_by_side,
    segments_of,
    threads_side_by_side,
)
from cpgf_mpi.engines.cuda.ledger import Ledger
from cpgf_mpi.engines.cuda.programs import THREADS, WARP, Program, packed, program
from cpgf_mpi.engines.sums import Deferred
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.slabs import Slabs

_ONE_CHUNK = 62
"""The `chunk_bits` of a view that is not cut into chunks."""
_KEPT_REGIONS = 256
"""The most regions that are cached.

Every pass launches on the same few regions, and on a small lattice the card waits for Python.
"""
_KEPT_RECORDINGS = 1 << 14
"""The most recordings that are kept: more than the largest blocks' entries, which have one each."""


class StripOnCard:
    """The arrays of one strip on the card, and the launches of kernels on them.

    All rows here are stored rows. A *view* is the struct `View` of `vectors.cu`.
    """

    def __init__(self, layout: CardLayout) -> None:
        self.layout = layout
        self.card = Card()
        self.arrays = {name: self.card.zeros(*array) for name, array in layout.arrays.items()}
        self.vector_kernels = program("vectors.cu", layout.setup)
        self.shape = packed(layout.components, layout.columns, layout.pitch, layout.mask_pitch)
        for name, group in layout.sum_groups.items():
            self.card.upload(np.array(group.bounds, np.int64), self.arrays[f"{name} bounds"])
        self.ledger = Ledger(self.card, self.arrays["ledger"])
        self._in_slabs = {
            name: _SlabSums(group, layout.setup.slabs) for name, group in layout.sum_groups.items()
        }
        self._recordings: dict[Hashable, list[Launch]] = {}
        self._sites: dict[Sublattice | None, bytes] = {}
        region = functools.partial(_region, layout, address(self.arrays["row bounds"]))
        self._region = functools.lru_cache(maxsize=_KEPT_REGIONS)(region)

    def close(self) -> None:
        self.arrays.clear()
        self.forget_launches()
        del self.ledger.array
        self.card.release()

    def repeat(self, key: Hashable, action: Callable[[], object]) -> None:
        """Launch what `action` launches, which must be the same whenever the `key` is.

        To work out a launch takes Python longer than a small lattice takes the card, so it is only
        done once.
        """
        if (launches := self._recordings.get(key)) is None:
            if len(self._recordings) == _KEPT_RECORDINGS:
                self.forget_launches()
            self._recordings[key] = self.card.record(action)
        else:
            self.card.replay(launches)

    def forget_launches(self) -> None:
        """Drop the recorded launches, as when an array that they name has gone."""
        self._recordings.clear()

    def vector(self, name: str) -> DeviceArray:
        return self.arrays[f"vector {name}"]

    def of_copy(self, name: str, copy: int) -> DeviceArray:
        """An array that has stored rows, from the first row of one copy in a batch on."""
        array = self.arrays[name]
        return array[copy * array.size // self.layout.setup.copies :]

    def components(self, sublattice: Sublattice | None) -> list[int]:
        """The components that are on a sublattice in any cell; or without one, all components."""
        if sublattice is None:
            return list(range(self.layout.components))
        assert self.layout.setup.system.sublattices
        return self.layout.setup.system.sublattices.components(sublattice)

    def sites(self, sublattice: Sublattice | None) -> bytes:
        """The struct `Sites`. Its members go to the card on first use."""
        if sublattice not in self._sites:
            layout, system = self.layout, self.layout.setup.system
            members = [(component, 0) for component in self.components(sublattice)]
            swaps, place = (0, 0, 0), 0
            if sublattice is not None and (halves := system.sublattices):
                members = [(one, halves.first[one] ^ sublattice) for one, _ in members]
                swaps, place = halves.swaps, 1 + sublattice
            room = self.arrays["members"][place * layout.components * 2 :]
            self.card.upload(np.array(members, np.int64), room)
            self._sites[sublattice] = packed(
                address(room), len(members), *swaps, system.geometry.section[1], layout.row_shift
            )
        return self._sites[sublattice]

    def launch(
        self,
        kernels: Program,
        name: str,
        rows: range,
        *arguments: Any,
        columns: int | None = None,
        copies: int | None = None,
    ) -> None:
        """Run a kernel whose first argument is the `Region` of these rows.

        The kernel covers the first `copies` copies of a batch, or else all.
        """
        if not rows:
            return
        region, blocks_a_copy = self._region(rows, columns or self.layout.columns)
        blocks = *blocks_a_copy, copies or self.layout.setup.copies
        self.card.launch(kernels, name, blocks, THREADS, region, *arguments)

    # ---- Copies

    def view(self, name: str, row_shift: int = 0) -> bytes:
        """A view of a vector, in which row r is the vector's row r + `row_shift`."""
        pitch = self.layout.pitch
        row_stride = self.layout.components * pitch
        offset = row_shift * row_stride
        return packed(address(self.vector(name)), offset, row_stride, pitch, _ONE_CHUNK, 0)

    def copy(self, rows: range, components: int, target: bytes, source: bytes) -> None:
        """target ← source, between two views. In a batch it covers one copy."""
        self.launch(self.vector_kernels, "copy_rows", rows, components, target, source, copies=1)

    def scale(self, rows: range, target: Vector, factor: float, source: bytes) -> None:
        """target ← factor · the same sites of a view."""
        arguments = self.sites(target.sublattice), self.view(target.name), float(factor), source
        self.launch(self.vector_kernels, "scale_sites", rows, *arguments)

    def fill(self, rows: range, target: Vector, values: NDArray[Any], copy: int) -> None:
        """target ← the same sites of `values`, which are in row format, in one copy."""
        sites = self.sites(target.sublattice)
        view = self.view(target.name, copy * self.layout.copy_rows)
        for some, staged in self._stage(rows, values):
            arguments = sites, view, 1.0, staged
            self.launch(self.vector_kernels, "scale_sites", some, *arguments, copies=1)

    def download(self, source: bytes, rows: range, out: NDArray[Any]) -> None:
        """Copy rows of a view into the contiguous `out`, which is in row format."""
        for first in range(0, len(rows), self.layout.staging_rows):
            some = slice(first, first + self.layout.staging_rows)
            self.copy(rows[some], out.shape[1], self._staged(rows[some], out.shape[1]), source)
            self.card.download(self.arrays["staging"][: out[some].size], out[some])

    def upload(self, target: bytes, rows: range, values: NDArray[Any]) -> None:
        """The reverse of `download`."""
        for some, staged in self._stage(rows, values):
            self.copy(some, values.shape[1], target, staged)

    def _stage(self, rows: range, values: NDArray[Any]) -> Iterator[tuple[range, bytes]]:
        """Send rows to the card a few at a time, and give a view that lasts until the next few."""
        values = np.ascontiguousarray(values, self.layout.setup.row_dtype)
        for first in range(0, len(rows), self.layout.staging_rows):
            some = slice(first, first + self.layout.staging_rows)
            self.card.upload(values[some], self.arrays["staging"])
            yield rows[some], self._staged(rows[some], values.shape[1])

    def _staged(self, rows: range, components: int) -> bytes:
        return self.unpadded(self.arrays["staging"], rows, components)

    def unpadded(self, array: DeviceArray, rows: range, components: int) -> bytes:
        """A view of an array that holds just these rows, in row format."""
        columns = self.layout.columns
        row_stride = components * columns
        return packed(
            address(array),
            -rows.start * row_stride,
            row_stride,
            columns,
            _ONE_CHUNK,
            0,
        )

    # ---- Sums

    def partials(self, step: int = 0, name: str = "row") -> DeviceArray:
        """The array in which a kernel leaves one step's sums, for one of `layout.sum_groups`."""
        partials = self.arrays[f"{name} partials"]
        return partials[step * partials.size // self.layout.sum_groups[name].steps :]

    def own_sums(self, steps: int, name: str = "row") -> Deferred:
        """Add up the partial sums of the strip's own rows, as (copies · slabs, steps, 2)."""
        group, in_slabs = self.layout.sum_groups[name], self._in_slabs[name]
        pairs = steps * group.segments * group.copies
        first, fetch = self.ledger.reserve(2 * pairs, in_slabs)
        arguments = self.arrays[f"{name} partials"], group.warps, self.ledger.array, first
        self.card.launch(self.vector_kernels, "collect_partials", (pairs,), WARP, *arguments)
        return Deferred((group.copies * in_slabs.count, steps, 2), fetch)

    def own_sum(self) -> Deferred:
        """Take the one sum of a kernel that takes no step, with shape (copies · slabs,)."""
        sums = self.own_sums(1)
        return Deferred(sums.shape[:1], lambda: sums.fetch()[:, 0, 0])


class _SlabSums:
    """Adds up the segments of each slab, in what `collect_partials` has written for a group."""

    def __init__(self, group: SumGroup, slabs: Slabs) -> None:
        self.count = len(slabs)
        self._group = group
        held, self._starts = np.unique(slabs.holding(group.first_rows), return_index=True)
        self._held = slice(held[0], held[-1] + 1)

    def __call__(self, numbers: Floats) -> Floats:
        group = self._group
        by_segment = numbers.reshape(-1, group.segments, group.copies, 2).transpose(2, 1, 0, 3)
        own = by_segment[:, group.halo_segments : group.segments - group.halo_segments]
        totals = np.zeros((group.copies, self.count, *own.shape[2:]))
        with np.errstate(all="ignore"):  # a divergence is reported from the norms
            np.add.reduceat(own, self._starts, axis=1, out=totals[:, self._held])
        return totals.reshape(-1, *own.shape[2:])


def _region(
    layout: CardLayout, bounds: int, rows: range, columns: int
) -> tuple[bytes, tuple[int, int]]:
    """The struct `Region`, with its `bounds` at this address, and the blocks that cover it."""
    segments = segments_of(layout.bounds, rows)
    cells = segments.start, rows.start, rows.stop, columns, threads_side_by_side(columns)
    return packed(bounds, *cells, layout.copy_rows), (blocks_side_by_side(columns), len(segments))
