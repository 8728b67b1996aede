"""The backend for NVIDIA GPUs. Only making an engine needs CuPy or a card."""

import math
from dataclasses import dataclass, replace

from cpgf_mpi.engines.base import Batching, Engine, Footprint, Setup, Storage
from cpgf_mpi.engines.cuda.honeycomb import (
    CudaHoneycombEngine,
    HoneycombLayout,
    deepest_pass,
    fastest_pass,
)
from cpgf_mpi.engines.cuda.layout import CardLayout
from cpgf_mpi.engines.cuda.sparse import COPIES_A_THREAD, CudaSparseEngine, SparseLayout
from cpgf_mpi.engines.cuda.stencil import CudaStencilEngine
from cpgf_mpi.engines.cuda.tiles import CudaTiledEngine, TiledLayout
from cpgf_mpi.engines.cuda.tiling import MOST_STEPS, best_tiling
from cpgf_mpi.geometry.graphene import GrapheneGeometry
from cpgf_mpi.hamiltonian.system import System

_DEEPEST_STENCIL_PASS = 16
_ROWS_A_HALO_ROW = 64
"""The rows of a strip that justify one row of halo, where the general engine repeats steps."""
_FILLING_ORBITALS = 1 << 16
"""The orbitals that keep one multiprocessor busy.

By count, a step then lasts about as long as its launch from Python.
"""
_FEWEST_COPIES, _MOST_COPIES = 8, 256
"""The limits on the copies in a batch.

A batch goes a step at a time, so fewer copies would gain less than many steps in a memory pass do.
"""


@dataclass(frozen=True)
class CudaBackend:
    """The backend for cards with this number of `multiprocessors`.

    An engine is made on the card that this thread drives.
    """

    multiprocessors: int

    def with_threads(self, count: int) -> "CudaBackend":
        return self

    def halo_rows(self, system: System, steps: int) -> int:
        return _layout_class(system).halo_rows(system, steps)

    def depth(self, setup: Setup, rows: int, storage: Storage, asked: int | None) -> int:
        if _layout_class(setup.system) is HoneycombLayout:
            return min(asked, deepest_pass(setup)) if asked else fastest_pass(setup, storage)
        if asked:
            return min(asked, _DEEPEST_STENCIL_PASS)
        # A small strip loses less on its halos than by Python's time for a pass of one step.
        is_small = self._strips_to_fill(setup, rows) >= _FEWEST_COPIES
        rows_a_halo_row = 1 if is_small else _ROWS_A_HALO_ROW
        affordable = max(rows // (rows_a_halo_row * max(setup.system.reach.rows, 1)), 1)
        depths = range(2, min(affordable, MOST_STEPS) + 1)
        tilings = [best_tiling(replace(setup, depth=depth), storage) for depth in depths]
        if worthwhile := [tiling for tiling in tilings if tiling]:
            return max(worthwhile, key=lambda tiling: tiling.gain).steps
        # A step at a time, the only gain is that there are fewer passes to prepare.
        return min(affordable, _DEEPEST_STENCIL_PASS)

    def batching(self, setup: Setup) -> Batching:
        geometry = setup.system.geometry
        fitting = min(self._strips_to_fill(setup, geometry.rows), _MOST_COPIES)
        if geometry.has_listed_bonds:
            fitting = max(fitting, COPIES_A_THREAD)
            return Batching(1 << (fitting.bit_length() - 1), shares_bonds=True)
        if geometry.fold > 1 or fitting < _FEWEST_COPIES:  # a folded chain is long
            return Batching()
        return Batching(1 << (fitting.bit_length() - 1))

    def footprint(self, setup: Setup, rows: int, storage: Storage) -> Footprint:
        """The memory for the first strip. Slabs may cut another strip into one segment more."""
        return self._layout(setup, range(rows), storage).footprint

    def engine(self, setup: Setup, strip: range, storage: Storage) -> Engine:
        layout = self._layout(setup, strip, storage)
        if isinstance(layout, HoneycombLayout):
            return CudaHoneycombEngine(layout)
        if isinstance(layout, SparseLayout):
            return CudaSparseEngine(layout)
        if isinstance(layout, TiledLayout):
            return CudaTiledEngine(layout)
        return CudaStencilEngine(layout)

    def _strips_to_fill(self, setup: Setup, rows: int) -> int:
        """How many strips of `rows` rows would keep the card busy."""
        orbitals = rows * math.prod(setup.system.row_shape)
        return self.multiprocessors * _FILLING_ORBITALS // orbitals

    def _layout(self, setup: Setup, strip: range, storage: Storage) -> CardLayout:
        assert setup.copies == 1 or setup.system.geometry.fold == 1
        kind = _layout_class(setup.system)
        if kind is CardLayout and (tiling := best_tiling(setup, storage)):
            return TiledLayout(setup, strip, storage, self.multiprocessors, tiling)
        return kind(setup, strip, storage, self.multiprocessors)


def _layout_class(system: System) -> type[CardLayout]:
    if system.geometry.has_listed_bonds:
        return SparseLayout
    is_graphene = isinstance(system.geometry, GrapheneGeometry)
    is_the_papers_model = is_graphene and system.only_loses_sites and not system.need
    return HoneycombLayout if is_the_papers_model else CardLayout
