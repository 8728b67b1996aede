"""The engine for any short-range lattice, real or complex, in one to three dimensions."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import Batching, Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.engines.cpu import fourier, tuning
from cpgf_mpi.engines.cpu import stencil_loops as loops
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.line_code import Mode
from cpgf_mpi.engines.cpu.line_program import LineProgram
from cpgf_mpi.engines.cpu.line_terms import HopArrays
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.patch_program import PatchProgram
from cpgf_mpi.engines.cpu.reach import stencil_reach
from cpgf_mpi.engines.cpu.schedule import START, STOP, Schedule
from cpgf_mpi.engines.cpu.tiled import TiledEngine
from cpgf_mpi.engines.stencil_terms import table_values
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System


class StencilEngine(TiledEngine):
    """The stencil engine, which adds the steps to the storage of `TiledEngine`.

    Hoppings that are the same in every cell take no memory, and nor do the phases of a magnetic
    field. Hoppings that disorder changes are stored as tables.
    """

    def __init__(self, setup: Setup, cores: Cores, strip: range, storage: Storage) -> None:
        super().__init__(setup, cores, strip, storage)
        lines, own = self.lines, self._local(strip)
        table_shape = lines.table_shape(len(strip))
        self._tables = self._zeros(math.prod(table_shape)).reshape(table_shape)
        self._schedule = Schedule(lines.reach.rows, range(own.start, own.stop))
        self._programs: dict[Operator, LineProgram] = {}
        self._by_transform: dict[Operator, fourier.FourierHops] = {}
        self._phased: Realisation | None = None
        """The realisation whose phases the programs have."""
        self._arrays = loops.StencilArrays(
            pool=self._pool,
            tables=self._tables.reshape(-1),
            present=self._present.reshape(-1),
            signs=self._signs.reshape(-1),
            owned=self._owned,
            slab_of_row=self._slab_of_row,
            part_of=self._part_of,
            layers=lines.layers,
            line_size=math.prod(self._shape[3:]),
            table_line_size=math.prod(table_shape[3:]),
            layer_reach=lines.reach.layers,
            band_layers=tuning.band_layers(lines, storage.busiest),
        )

    # ---- What the backend asks without making an engine

    @classmethod
    def halo_rows(cls, system: System, steps: int) -> int:
        return stencil_reach(system).rows.halo(steps)

    @classmethod
    def fastest_depth(cls, setup: Setup, cores: Cores, rows: int, vector_count: int) -> int:
        lines = LineLayout.of(setup, cores.caches)
        return 1 if fourier.is_used(lines) else tuning.fastest_depth(lines, rows, vector_count)

    @classmethod
    def batching(cls, setup: Setup, cores: Cores) -> Batching:
        lines = LineLayout.of(setup, cores.caches)
        fills_the_lanes = setup.system.geometry.fold > 1 or fourier.is_used(lines)
        return Batching(1 if fills_the_lanes else tuning.most_copies(lines))

    @classmethod
    def bytes_needed(cls, setup: Setup, cores: Cores, rows: int, storage: Storage) -> int:
        lines = LineLayout.of(setup, cores.caches)
        tables = math.prod(lines.table_shape(rows)) * lines.itemsize
        programs = (1 + len(setup.operators)) * LineProgram.bytes_needed(lines, rows)
        programs += fourier.bytes_needed(lines, rows, cores.threads.count)
        return super().bytes_needed(setup, cores, rows, storage) + tables + programs

    # ---- The sample

    def _build(self, realisation: Realisation, copy: int) -> None:
        super()._build(realisation, copy)
        if self.lines.tables:
            self._fill_tables(realisation, copy)
        has_new_phases = self.lines.has_line_phases and self.setup.system.twist.is_random
        if self._phased is None or has_new_phases:
            self._phased = realisation
            self._programs.clear()
            self._patches = PatchProgram(self.lines, self._program(self.setup.h))
            self._warm_up()

    def _fill_tables(self, realisation: Realisation, copy: int) -> None:
        def draw(rows: range) -> NDArray[Any]:
            return np.stack(list(table_values(realisation, rows, self.lines.tables)), axis=1)

        def put(rows: range, values: NDArray[Any]) -> None:
            self.tiling.scatter(values, self._tables[:, self._local(rows)], copy)

        self._draw_stored_rows(draw, put)

    def _warm_up(self) -> None:
        """Call the compiled loops on nothing, so that the first pass is not charged for loading."""
        name = self.storage.vector_names[0]
        is_halved = self.lines.parts == 2 and self.storage.exchanged == 1
        vector = Vector(name, Sublattice.A if is_halved else None)
        mode, program = _summing_mode(vector), self._program(self.setup.h)
        steps = self._steps(program, Pass(vector, np.full(self.setup.depth, 2.0)), vector, mode)
        no_sweeps = np.zeros((0, 5), np.int64)
        loops.advance(self._arrays, program.data, steps, no_sweeps, 0, 0, self._no_sums(0))
        self._refresh_ghosts(name)

    def _program(self, operator: Operator) -> LineProgram:
        """The program for an operator's hops, other than those that go by Fourier transform."""
        if operator not in self._programs:
            assert self._phased
            stencil = HopArrays.of(self.setup.system, operator, self.lines.tables)
            if (is_taken := fourier.taken_hops(self.lines, stencil)).any():
                self._by_transform[operator] = fourier.FourierHops(
                    self.lines, stencil.where(is_taken)
                )
            others = stencil.where(~is_taken)
            self._programs[operator] = LineProgram(self.lines, self._stored, others, self._phased)
        return self._programs[operator]

    # ---- Steps

    def advance(self, steps: Pass, portion: Portion) -> Floats:
        source = steps.source
        if portion is not Portion.EDGES:
            for name in {source.name, source.partner.name}:
                self._refresh_ghosts(name)
        mode = _summing_mode(source) if steps.source_terms is None else Mode.BARE
        return self._run(self.setup.h, steps, source.partner, mode, portion)

    def apply(self, operator: Operator, source: Vector, target: Vector) -> None:
        self._refresh_ghosts(source.name)
        self._run(operator, Pass(source, np.ones(1)), target, Mode.PRODUCT, Portion.WHOLE)

    def _run(
        self, operator: Operator, steps: Pass, target: Vector, mode: Mode, portion: Portion
    ) -> Floats:
        program, by_transform = self._program(operator), self._by_transform.get(operator)
        count, is_product = len(steps.coefficients), mode is Mode.PRODUCT
        compiled_steps = self._steps(
            program, steps, target, Mode.BARE if by_transform and is_product else mode
        )
        vectors = self._vectors[steps.source.name], self._vectors[target.name]

        def sweep(task: tuple[Indices, range]) -> Floats:
            wavefront, tiles = task
            sums = self._no_sums(count)
            advance = functools.partial(loops.advance, self._arrays, program.data, compiled_steps)
            if not by_transform:
                advance(wavefront, tiles.start, tiles.stop, sums)
                return sums
            for tile, step in itertools.product(tiles, range(count)):
                pair = vectors[step % 2][tile], vectors[1 - step % 2][tile]
                rows = range(wavefront[step, START], wavefront[step, STOP])
                by_transform.subtract(*pair, rows, steps.coefficients[step], keep=not is_product)
                advance(wavefront[step : step + 1], tile, tile + 1, sums)
            return sums

        work = count * math.prod(self._shape) / (1 if target.sublattice is None else 2)
        work *= fourier.STEP_COST if by_transform else 1
        threads = self.threads.worth(work)
        groups, bands = threads.cut(self.tiling.tiles, work)
        total = self._no_sums(count)
        for wavefronts in self._schedule.rounds(portion, count, _part_of(target), bands):
            tasks = [(wavefront, some) for wavefront in wavefronts for some in groups]
            for sums in threads.map(sweep, tasks):
                total += sums
        own = total[:-1].reshape(len(self.slabs), count, 2, self.setup.copies)
        return self._copy_by_copy(own, axis=3)

    def _no_sums(self, count: int) -> Floats:
        return np.zeros((len(self.slabs) + 1, count, 2 * self.setup.copies))

    def _steps(
        self, program: LineProgram, steps: Pass, target: Vector, mode: Mode
    ) -> loops.StencilSteps:
        count, part = len(steps.coefficients), _part_of(target)
        source_terms = np.zeros(count) if steps.source_terms is None else steps.source_terms
        columns = steps.coefficients, source_terms, *steps.accumulate.values()
        numbers = np.array(columns, self.setup.dtype).T.copy()
        (wavefront,), _ = self._schedule.rounds(Portion.WHOLE, count, part, 1)
        modes = [mode] if steps.source_terms is None else [mode, Mode.SOURCE_TERM]
        return loops.StencilSteps(
            source=self._offsets[steps.source.name],
            target=self._offsets[target.name],
            accumulators=np.array([self._offsets[name] for name in steps.accumulate], np.int64),
            numbers=numbers,
            functions=np.array([program.functions(one) for one in modes]),
            patches=self._patches.calls(wavefront, numbers, mode, is_halved=part is not None),
        )


def _part_of(vector: Vector) -> int | None:
    return None if vector.sublattice is None else int(vector.sublattice)


def _summing_mode(vector: Vector) -> Mode:
    """The mode that takes a step's sums. The two halves of a vector have no overlap to sum."""
    return Mode.NORM_AND_OVERLAP if vector.sublattice is None else Mode.NORM
