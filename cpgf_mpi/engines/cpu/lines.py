"""How the CPU's stencil engine lays out a vector in memory.

Each level of the diagram is contiguous, and enlarges one box of the level above.

    vector     | tile 0 | tile 1 | ... |      A *tile* is a range of x, through all the rows
                   |                          and layers of the strip and its halos.
                   v
    tile       | row 0 | row 1 | ... |        A *row* is one position along the lattice's last
                   |                          axis. The halo rows come first and last.
                   v
    row        | layer 0 | layer 1 | ... |    A *layer* is one position along the middle axis
                   |                          of a solid. Other lattices have one layer.
                   v
    line       | component 0 | ... |          A *line* is one layer of one row of one tile.
                   |                          A step updates a line at a time.
                   v
    component  | even x | odd x |             A *strand* is one of these boxes. The *weave* is
                   |                          their number: 2 as here, or 1 that has every x.
                   v
    strand     | real | imaginary |           A *plane* is one of these boxes. A real vector
                   |                          has only the first.
                   v
    plane      | ghosts | own columns | ghosts | padding |
               <---------------- width ------------------>

The weave is 2 where half vectors live on sublattices that alternate along x, as on a chessboard.
Each strand then lies on one sublattice, and a step of a half vector skips the other strands.
`tiles.py` explains the ghosts, and where the copies of a batch go.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import local_processor
from cpgf_mpi.engines.base import Setup
from cpgf_mpi.engines.cpu.caches import Caches
from cpgf_mpi.engines.cpu.reach import StencilReach, parts_of, stencil_reach
from cpgf_mpi.engines.cpu.simd import LANES
from cpgf_mpi.engines.cpu.tiles import ColumnTiles
from cpgf_mpi.engines.stencil_terms import CellTable, tables_of
from cpgf_mpi.geometry.bipartite import Sublattice

_WIDEST_TILE_BYTES = 8192
"""The limit on the bytes of one part of a line. More leave room for fewer steps in the L2 cache."""
_NARROWEST_TILE_BYTES = 2048 + 128
"""The bytes that a plane may always have. Less would waste memory on ghosts, and time on starts."""


class Piece(NamedTuple):
    """Some strands, as an index into an array of shape (rows, layers, components, weave, ...)."""

    rows: slice = slice(None)
    layers: slice = slice(None)
    components: slice = slice(None)
    weave: slice = slice(None)


@dataclass(frozen=True)
class LineLayout:
    """The layout of a vector, of shape (tiles, rows, layers, components, weave, planes, width)."""

    setup: Setup
    caches: Caches
    reach: StencilReach
    tables: list[CellTable]
    has_line_phases: bool
    """Whether phases are made of a factor for each line and a profile, and need no tables."""

    @classmethod
    def of(cls, setup: Setup, caches: Caches) -> "LineLayout":
        system, geometry = setup.system, setup.system.geometry
        # The columns of a fold are far apart, and each copy in a batch may have its own twist.
        are_alike = geometry.fold == 1 and setup.copies == 1
        has_line_phases = are_alike and system.phases_are_separable
        tables = tables_of(system, setup.operators, with_phases=not has_line_phases)
        return cls(setup, caches, stencil_reach(system), tables, has_line_phases)

    def at_depth(self, depth: int) -> "LineLayout":
        return dataclasses.replace(self, setup=dataclasses.replace(self.setup, depth=depth))

    # ---- Sizes

    @property
    def halo(self) -> int:
        return self.reach.rows.halo(self.setup.depth)

    @property
    def layers(self) -> int:
        return self.setup.system.geometry.section[0]

    @property
    def components(self) -> int:
        return self.setup.system.row_shape[0]

    @property
    def weave(self) -> int:
        """The number of strands in a component."""
        return 1 + self._swaps[0]

    @property
    def planes(self) -> int:
        return 2 if self.setup.system.is_complex else 1

    @property
    def itemsize(self) -> int:
        return np.dtype(self.setup.dtype).itemsize

    @property
    def suits_patches(self) -> bool:
        """Whether `patches` may gain. They need 32 wide registers, and a solid waits for memory."""
        return self.layers == 1 and local_processor().has_lane_masks

    @functools.cached_property
    def tiling(self) -> ColumnTiles:
        """The tiles, with ghost columns enough for a whole pass."""
        geometry, copies = self.setup.system.geometry, self.setup.copies
        columns = math.ceil(geometry.section[1] / self.weave)
        ghosts = math.ceil(self.reach.columns(self.setup.depth) / self.weave)
        # A step works on three lines of one part, and the next one is on its way into L1.
        strands = self.components * self.weave * self.planes / self.parts
        part_bytes = min(self.caches.level1 / 4, _WIDEST_TILE_BYTES)
        line_bytes = max(part_bytes / strands, _NARROWEST_TILE_BYTES)
        widest = int(line_bytes / self.itemsize)
        if copies > 1:
            widest = columns + 2 * ghosts
        return ColumnTiles(columns, geometry.periodic[0], ghosts, widest, copies)

    @property
    def margin(self) -> int:
        """The count of numbers by which a load may run past either end of an array."""
        return LANES * (1 + self.tiling.ghosts * self.setup.copies // LANES)

    def vector_shape(self, own_rows: int) -> tuple[int, ...]:
        strands = self.components, self.weave, self.planes
        return *self._lines(own_rows), *strands, self.tiling.width

    def table_shape(self, own_rows: int) -> tuple[int, ...]:
        """The shape of the tables: that of a real vector, with a table for each component."""
        return *self._lines(own_rows), len(self.tables), self.weave, 1, self.tiling.width

    def _lines(self, own_rows: int) -> tuple[int, int, int]:
        return self.tiling.tiles, own_rows + 2 * self.halo, self.layers

    # ---- Sublattices

    @property
    def parts(self) -> int:
        """The number of *parts*: 2 if the sublattices are stepped apart, and else 1."""
        return len(self.reach.rows.above)

    @functools.cached_property
    def _swaps(self) -> tuple[int, int, int]:
        sublattices = parts_of(self.setup.system)
        return sublattices.swaps if sublattices else (0, 0, 0)

    @property
    def periods(self) -> tuple[int, int]:
        """The numbers of rows and of layers after which the parts of the strands repeat."""
        return 1 + self._swaps[2], 1 + self._swaps[1]

    @functools.cached_property
    def part_of(self) -> Indices:
        """The part of each strand, with shape (row % 2, layer % 2, components, weave)."""
        row, layer, component, x = np.indices((2, 2, self.components, self.weave))
        sublattices = parts_of(self.setup.system)
        if not sublattices:
            return np.zeros(component.shape, np.int64)
        first = np.array(sublattices.first)[component]
        along_x, along_layers, along_rows = self._swaps
        return (
            np.asarray(first + along_x * x + along_layers * layer + along_rows * row, np.int64) % 2
        )

    def pieces(self, sublattice: Sublattice | None, first_row: int) -> list[Piece]:
        """The pieces of a half vector or a whole one, in an array that begins at `first_row`."""
        return [Piece()] if sublattice is None else self._halves[sublattice, first_row % 2]

    @functools.cached_property
    def _halves(self) -> dict[tuple[int, int], list[Piece]]:
        """The pieces of half vectors, by the sublattice and the parity of the first row."""
        row_period, layer_period = self.periods
        halves: dict[tuple[int, int], list[Piece]] = defaultdict(list)
        for place, part in np.ndenumerate(self.part_of[:row_period, :layer_period]):
            row, layer, component, x = place
            strand = slice(component, component + 1), slice(x, x + 1)
            for first_row in range(2):
                rows = slice((row - first_row) % row_period, None, row_period)
                piece = Piece(rows, slice(layer, None, layer_period), *strand)
                halves[int(part), first_row].append(piece)
        return halves

    def fills_a_block(self, sublattice: Sublattice) -> bool:
        """Whether a half vector leaves none of a block's slots empty."""
        sublattices = self.setup.system.sublattices
        assert sublattices
        is_largest = len(sublattices.components(sublattice)) == sublattices.most_components
        return is_largest and not any(sublattices.swaps)

    # ---- From row format

    @property
    def is_ragged(self) -> bool:
        """Whether the odd columns are one fewer than the even ones, which are woven with them."""
        return self.setup.system.geometry.section[1] % self.weave != 0

    def arranged(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rearrange an array in row format as (rows, layers, components, weave, planes, columns).

        The result is a view, unless the lines are ragged. Real values have one plane.
        """
        layered = values.reshape(*values.shape[:2], *self.setup.system.geometry.section)
        if self.is_ragged:
            layered = np.pad(layered, [(0, 0), (0, 0), (0, 0), (0, 1)])
        woven = layered.reshape(*layered.shape[:3], -1, self.weave, 1)
        if values.dtype.kind == "c":
            woven = woven.view(values.real.dtype)
        return woven.transpose(0, 2, 1, 4, 5, 3)

    def in_row_format(self, arranged: NDArray[Any]) -> NDArray[Any]:
        """The reverse of `arranged`, as a copy."""
        woven = np.ascontiguousarray(arranged.transpose(0, 2, 1, 5, 3, 4))
        layered = woven.view(self.setup.row_dtype).reshape(*woven.shape[:3], -1)
        return layered[..., : self.setup.system.geometry.section[1]].reshape(*woven.shape[:2], -1)
