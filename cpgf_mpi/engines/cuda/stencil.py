"""The GPU engine for any model. It takes one step in each memory pass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import Engine, Pass, Portion, StripArray, Vector, as_planes, from_planes
from cpgf_mpi.engines.cuda import blocks
from cpgf_mpi.engines.cuda.card import address
from cpgf_mpi.engines.cuda.drawing import Drawing
from cpgf_mpi.engines.cuda.layout import CardLayout
from cpgf_mpi.engines.cuda.programs import THREADS, Program, packed, program
from cpgf_mpi.engines.cuda.stencil_code import StencilCode
from cpgf_mpi.engines.cuda.strip import StripOnCard
from cpgf_mpi.engines.cuda.windows import windows
from cpgf_mpi.engines.sums import Totals
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Drawn, RandomSigns, Start

_BYTES_AT_ONCE = 16
"""The bytes that a thread writes at once, from several rows, to keep enough loads under way."""


class CudaStencilEngine(Engine):
    """The general engine for a card, on which the others build.

    Hoppings that are the same in every cell take no memory. Those that vary are stored as tables.
    """

    def __init__(self, layout: CardLayout) -> None:
        self._layout = layout
        self._on_card = StripOnCard(layout)
        super().__init__(layout.setup, layout.strip, layout.storage, layout.halo)
        self._drawings = [Drawing(self._on_card, copy) for copy in range(self.setup.copies)]
        self._reach = self.setup.system.reach.rows
        self._stencils: dict[tuple[Operator, bool | None], tuple[StencilCode, bytes]] = {}
        self._programs: dict[tuple[Any, ...], Program] = {}
        self._realisations: dict[int, Realisation] = {}
        self._probes: dict[int, Start] = {}

    def close(self) -> None:
        self._on_card.close()

    def wait(self) -> None:
        self._on_card.card.wait()

    def _host_array(self, size: int) -> NDArray[Any]:
        return self._on_card.card.pinned(size, self.setup.row_dtype)

    # ---- The sample

    def load(self, realisation: Realisation, probe: Start, copy: int = 0) -> None:
        if realisation != self._realisations.get(copy):
            self._build(realisation, copy)
        if self.storage.needs_signs and probe != self._probes.get(copy):
            assert isinstance(probe, RandomSigns)
            self._drawings[copy].signs(probe)
        self._probes[copy] = probe

    def _build(self, realisation: Realisation, copy: int) -> None:
        self._drawings[copy].hamiltonian(realisation)
        self._realisations[copy] = realisation

    def site_counts(self, sublattice: Sublattice | None = None) -> NDArray[np.int64]:
        on_card = self._on_card
        counted = on_card.shape, on_card.arrays["present"], on_card.sites(sublattice)
        sums = {}
        for member, component in enumerate(on_card.components(sublattice)):
            arguments = *counted, member, on_card.partials()
            on_card.launch(on_card.vector_kernels, "count_bits", self._layout.own, *arguments)
            sums[component] = on_card.own_sum()
        slabs = self.setup.copies * len(self.slabs)
        counts = np.zeros((slabs, self._layout.components), np.int64)
        for component, found in sums.items():
            counts[:, component] = found.fetch()
        return counts

    # ---- Steps

    def advance(self, steps: Pass, portion: Portion) -> Totals:
        count = len(steps.coefficients)
        if steps.source_terms is None and not steps.accumulate:
            key = "advance", steps.source, steps.coefficients.tobytes(), portion
            self._on_card.repeat(key, lambda: self._launch_pass(steps, portion))
        else:  # the source terms and weights are new in every pass
            self._launch_pass(steps, portion)
        if portion is Portion.INTERIOR:  # the edges add to the interior's sums, and take them all
            return np.zeros((self.setup.copies * len(self.slabs), count, 2))
        return self._on_card.own_sums(count, self._sum_group(count))

    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        def launch() -> None:
            self._launch_step(Pass(source, np.ones(1)), 0, target, self._layout.own, operator)

        self._on_card.repeat(("apply", operator, source, target), launch)

    def _sum_group(self, count: int) -> str:
        """The key in `CardLayout.sum_groups` of the sums that a pass of `count` steps adds to."""
        return "row"

    def _launch_pass(self, steps: Pass, portion: Portion) -> None:
        own, count = self._layout.own, len(steps.coefficients)
        for window in windows(portion, own.start, own.stop, count, self._reach):
            for step in range(count):
                self._launch_step(steps, step, steps.source.after(step + 1), window.at(step))

    def _launch_step(
        self, steps: Pass, step: int, target: Vector, rows: range, operator: Operator | None = None
    ) -> None:
        """Launch one step of a pass, on some stored rows.

        With an `operator`, the step is target ← operator · source instead.
        """
        on_card = self._on_card
        source = steps.source.after(step)
        crosses = None if source.sublattice is None else source.sublattice != target.sublattice
        stencil, listed = self._stencil(operator or self.setup.h, crosses)
        source_term = 0.0 if steps.source_terms is None else float(steps.source_terms[step])
        kernels = self._program(
            stencil,
            target.sublattice,
            IS_PRODUCT=operator is not None,
            OVERLAPS=operator is None and source.sublattice is None,
            HAS_SOURCE_TERM=steps.source_terms is not None,
            ACCUMULATORS=len(steps.accumulate),
        )
        on_card.launch(
            kernels,
            "take_step",
            rows,
            on_card.shape,
            on_card.sites(target.sublattice),
            packed(*self.geometry.section, float(steps.coefficients[step]), source_term),
            on_card.vector(source.name),
            on_card.vector(target.name),
            *(on_card.arrays[name] for name in ("tables", "present", "signs")),
            stencil.written_weights,
            listed,
            self._accumulators(steps, step),
            on_card.partials(step),
        )

    def _accumulators(self, steps: Pass, step: int) -> bytes:
        """The struct `Accumulators`."""
        accumulators = [address(self._on_card.vector(name)) for name in steps.accumulate] or [0]
        weights = [float(weights[step]) for weights in steps.accumulate.values()] or [0.0]
        return packed(*accumulators, *weights)

    def _stencil(self, operator: Operator, crosses: bool | None) -> tuple[StencilCode, bytes]:
        """An operator's code and its struct `TermList`, whose arrays are uploaded on first use."""
        if (operator, crosses) not in self._stencils:
            stencil = StencilCode(self.setup, operator, crosses)
            addresses = []
            for name in ("starts", "terms", "weights"):
                array = self._on_card.card.upload(getattr(stencil, name))
                self._on_card.arrays[f"{name} {len(self._stencils)}"] = array
                addresses.append(address(array))
            self._stencils[operator, crosses] = stencil, packed(*addresses)
        return self._stencils[operator, crosses]

    def _program(self, stencil: StencilCode, onto: Sublattice | None, **constants: int) -> Program:
        variant = stencil, onto, *constants.values()
        if variant not in self._programs:
            system = self.setup.system
            targets = self._on_card.components(onto)
            has_layers = self.geometry.section[0] > 1
            is_chequered = onto is not None and system.sublattices and any(system.sublattices.swaps)
            cell_bytes = max(len(targets), 1) * self.setup.row_dtype.itemsize
            self._programs[variant] = program(
                "stencil.cu",
                self.setup,
                stencil.code,
                False,
                WRITTEN_TERMS=stencil.written_terms,
                KINDS=system.row_kinds,
                COMPONENTS=self._layout.components,
                TABLES=len(self.setup.tables),
                HAS_LAYERS=has_layers,
                WRAPS_X=self.geometry.periodic[0],
                WRAPS_LAYERS=has_layers and self.geometry.periodic[1],
                TARGETS=sum(1 << target for target in targets) if stencil.written_terms else 0,
                CHEQUERED=bool(is_chequered),
                ROWS_AT_ONCE=max(_BYTES_AT_ONCE // cell_bytes, 1),
                **constants,
            )
        return self._programs[variant]

    # ---- Operations without H

    def seed(self, vector: Vector, start: Start | None) -> None:
        for copy, own_probe in self._probes.items():
            probe = start or own_probe
            if isinstance(probe, Drawn):
                self._drawings[copy].vector(vector, probe)
            else:
                self._seed_from_host(vector, probe, copy)

    def _seed_from_host(self, vector: Vector, start: Start, copy: int) -> None:
        realisation = self._realisations[copy]
        for rows in self.chunks(self.strip):
            values = start.values(self.setup.system, rows) * realisation.present(rows)
            self._on_card.fill(self._layout.stored(rows), vector, values, copy)

    def clear(self, vector: Vector) -> None:
        self._copy(vector, vector.name, 0.0)

    def assign(self, target: str, factor: float, source: Vector) -> None:
        if source.sublattice is not None:
            self.clear(Vector(target, source.sublattice.other))
        self._copy(Vector(target, source.sublattice), source.name, factor)

    def add(self, target: str, factor: complex, source: str) -> None:
        on_card = self._on_card

        def launch() -> None:
            parts = float(factor.real), float(factor.imag)
            arguments = on_card.view(target), *parts, on_card.view(source)
            own, components = self._layout.own, self._layout.components
            on_card.launch(on_card.vector_kernels, "add_rows", own, components, *arguments)

        on_card.repeat(("add", target, factor, source), launch)

    def _copy(self, target: Vector, source: str, factor: float) -> None:
        every_row = range(self._layout.stored_rows)
        self._on_card.scale(every_row, target, factor, self._on_card.view(source))

    def dot(self, left: Vector, right: Vector) -> Totals:
        on_card = self._on_card
        views = on_card.view(left.name), on_card.view(right.name)
        arguments = on_card.sites(left.sublattice), *views, on_card.partials()
        on_card.launch(on_card.vector_kernels, "dot_rows", self._layout.own, *arguments)
        return on_card.own_sum()

    def keep(self, vector: Vector, block: str, entry: tuple[int, int]) -> None:
        on_card = self._on_card

        def launch() -> None:
            sites = on_card.sites(vector.sublattice)
            components = self.storage.blocks[block].components
            views = blocks.entry_view(on_card, block, entry), on_card.view(vector.name)
            own = self._layout.own
            on_card.launch(on_card.vector_kernels, "pack_sites", own, sites, components, *views)

        on_card.repeat(("keep", vector, block, entry), launch)

    def products(
        self, left: str, right: str, counts: tuple[int, int], imaginary: bool
    ) -> Sequence[Totals]:
        parts = [blocks.real_products(self._on_card, left, right, counts)]
        if imaginary:
            blocks.times_minus_i(self._on_card, right)  # Im <l|r> = Re <l|-i r>
            parts.append(blocks.real_products(self._on_card, left, right, counts))
        return parts

    def project(self, source: str, target: str, weights: Floats, adds: bool) -> None:
        blocks.project(self._on_card, source, target, weights, adds)

    # ---- Rows in and out

    def read(self, name: str, rows: range, out: NDArray[Any] | None = None) -> NDArray[Any]:
        if out is None:
            out = np.empty((len(rows), *self.setup.system.row_shape), self.setup.row_dtype)
        self._on_card.download(self._current_view(name), self._layout.stored(rows), out)
        return out

    def write(self, name: str, rows: range, values: NDArray[Any]) -> None:
        self._on_card.upload(
            self._current_view(name),
            self._layout.stored(rows),
            self.geometry.across_seam(values, rows),
        )

    def selection(self, slots: Indices) -> tuple[int, str]:
        """The number of slots, and the name of their places among the card's arrays."""
        layout, arrays = self._layout, self._on_card.arrays
        line, column = np.divmod(slots, layout.columns)
        places = (line - layout.row_shift * layout.components) * layout.pitch + column
        name = f"selection {len(arrays)}"
        arrays[name] = self._on_card.card.upload(np.r_[places, 0])  # never empty
        arrays[f"{name} values"] = self._on_card.card.zeros(len(slots) + 1, self.setup.row_dtype)
        return len(slots), name

    def read_at(self, names: Sequence[str], selection: tuple[int, str]) -> NDArray[Any]:
        count, places = selection
        values = np.empty((len(names), count + 1), self.setup.row_dtype)
        for name, own in zip(names, values, strict=True):
            self._copy_selected(name, selection, is_reading=True)
            self._on_card.card.download(self._on_card.arrays[f"{places} values"], own)
        return as_planes(values[:, :count])

    def write_at(
        self, names: Sequence[str], selection: tuple[int, str], values: NDArray[Any]
    ) -> None:
        staged = self._on_card.arrays[f"{selection[1]} values"]
        for name, own in zip(names, from_planes(values), strict=True):
            self._on_card.card.upload(np.r_[own, 0].astype(self.setup.row_dtype), staged)
            self._copy_selected(name, selection, is_reading=False)

    def _copy_selected(self, name: str, selection: tuple[int, str], is_reading: bool) -> None:
        on_card, (count, places) = self._on_card, selection
        arrays = on_card.vector(name), on_card.arrays[places], on_card.arrays[f"{places} values"]
        blocks = (count // THREADS + 1,)
        arguments = *arrays, count, int(is_reading)
        on_card.card.launch(on_card.vector_kernels, "copy_selected", blocks, THREADS, *arguments)

    def _current_view(self, name: str) -> bytes:
        return self._on_card.view(name, self.current_copy * self._layout.copy_rows)

    def copy_of(self, name: str) -> StripArray:
        on_card, own = self._on_card, self._layout.own
        size = len(own) * math.prod(self.setup.system.row_shape)
        copy = on_card.card.zeros(size, self.setup.row_dtype)
        components = self._layout.components
        on_card.copy(own, components, on_card.unpadded(copy, own, components), on_card.view(name))
        return copy

    def restore(self, name: str, copy: StripArray) -> None:
        on_card, own, components = self._on_card, self._layout.own, self._layout.components
        on_card.copy(own, components, on_card.view(name), on_card.unpadded(copy, own, components))

    def to_device(self, values: NDArray[Any]) -> StripArray:
        return self._on_card.card.upload(np.ascontiguousarray(values, self.setup.row_dtype))

    def to_host(self, copy: StripArray) -> NDArray[Any]:
        return self._on_card.card.download(copy).reshape(-1, *self.setup.system.row_shape)

    def read_block(self, name: str, entry: tuple[int, int], rows: range) -> NDArray[Any]:
        out = np.empty(
            (len(rows), self.storage.blocks[name].components, self._layout.columns),
            self.setup.row_dtype,
        )
        self._on_card.download(
            blocks.entry_view(self._on_card, name, entry), self._layout.stored(rows), out
        )
        return out

    def write_block(
        self, name: str, entry: tuple[int, int], rows: range, values: NDArray[Any]
    ) -> None:
        self._on_card.upload(
            blocks.entry_view(self._on_card, name, entry), self._layout.stored(rows), values
        )

    def wrap_halos(self, names: Sequence[str], depth: int) -> None:
        """Fill the halos on the card, without copying them through the host."""

        def launch() -> None:
            on_card = self._on_card
            below = self._layout.stored(self._halo_rows(depth)[0])
            seam = (
                len(self.strip),
                depth,
                int(self.geometry.fold > 1),
                int(self.geometry.periodic[0]),
            )
            for name in names:
                arguments = on_card.shape, on_card.vector(name), *seam
                on_card.launch(on_card.vector_kernels, "wrap_rows", below, *arguments)

        if self.geometry.rows_wrap:
            self._on_card.repeat(("wrap", *names, depth), launch)
