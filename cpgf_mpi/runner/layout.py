"""How one observable's samples are spread over the ranks, and the memory that this takes."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.engines.choice import engine_for
from cpgf_mpi.engines.tiled import Setup, TiledEngine
from cpgf_mpi.errors import InputError
from cpgf_mpi.job import Job
from cpgf_mpi.observables.base import Observable, Room
from cpgf_mpi.observables.stages import Stage, total_cost
from cpgf_mpi.results.samples import POOLS
from cpgf_mpi.runner.machine import Machine
from cpgf_mpi.units import in_bytes

_OPTIONAL_SHARE = 0.5
"""Memory that only buys speed is taken up to this share of what is free."""
_STRIP_OVERHEAD_ROWS = 32
"""Halos and waiting cost a strip about as much as this many more rows."""


@dataclass(frozen=True)
class Layout:
    """Each of `groups` groups of ranks holds a lattice of its own, in strips, and takes other samples."""

    job: Job
    observable: Observable
    machine: Machine
    samples: int
    groups: int
    room: Room

    @functools.cached_property
    def stages(self) -> list[Stage]:
        return self.observable.stages(self.room)

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(name for stage in self.stages for name in stage.fields))

    @property
    def blocks(self) -> dict[str, tuple[tuple[int, ...], int]]:
        """The leading shape and the components of each block."""
        components = self.job.system.row_shape[0]
        blocks = {name: block for stage in self.stages for name, block in stage.blocks.items()}
        return {name: (leading, 1 if halved else components) for name, (leading, halved) in blocks.items()}

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: shape for stage in self.stages for name, shape in stage.sums.items()}
        return {"sites": self.job.system.row_shape[:1], **shapes}

    @property
    def needs_signs(self) -> bool:
        return any(stage.needs_signs for stage in self.stages)

    @property
    def probes(self) -> int:
        """The vectors r in one sample: one, or every basis vector of an exact trace."""
        if self.job.run.trace == "stochastic" or not self.observable.is_trace:
            return 1
        components, columns = self.job.system.row_shape
        return self.job.model.rows * columns * (components if self.observable.support is None else 1)

    @functools.cached_property
    def sample_work(self) -> float:
        """In orbitals times steps."""
        return total_cost(self.stages) * self.probes * self.job.model.orbitals_in_all

    @property
    def thinnest(self) -> int:
        return self.job.model.rows // math.ceil(self.machine.ranks / self.groups)

    @property
    def thickest(self) -> int:
        return math.ceil(self.job.model.rows / (self.machine.ranks // self.groups))

    @functools.cached_property
    def setup(self) -> Setup:
        """With the deepest pass, up to the one asked for, whose halos come from the next rank alone."""
        dtype = np.float32 if self.job.run.precision == "single" else np.float64
        setup = Setup(self.job.system, self.observable.scale, dtype, 1, self.machine.caches)
        kind = engine_for(setup.system)
        busiest = max(len(set(stage.fields)) for stage in self.stages if stage.halos)
        fused = any(stage.fuses_steps for stage in self.stages)
        depth = (self.job.run.halo_steps or kind.depth_for(setup, self.thinnest, busiest)) if fused else 1
        halo_rows = kind(setup, range(1)).halo_rows
        while depth > 1 and halo_rows(depth) > self.thinnest:
            depth -= 1
        return dataclasses.replace(setup, depth=depth)

    def engine(self, strip: range) -> TiledEngine:
        """Not yet allocated."""
        return engine_for(self.setup.system)(self.setup, strip)

    @property
    def halo_size(self) -> int:
        """The most numbers that go to one neighbour in an exchange."""
        fields = max(len(stage.halos) for stage in self.stages)
        return fields * self.engine(range(1)).halo * math.prod(self.job.system.row_shape)

    @property
    def _row_bytes(self) -> int:
        return math.prod(self.job.system.row_shape) * self.setup.row_dtype.itemsize

    @property
    def _block_fields(self) -> float:
        shares = (math.prod(leading) * components for leading, components in self.blocks.values())
        return sum(shares) / self.job.system.row_shape[0]

    @property
    def _sum_bytes(self) -> int:
        return 8 * sum(math.prod(shape) for shape in self.sums.values())

    @property
    def result_bytes(self) -> int:
        batches = min(self.samples, POOLS) if self.observable.pooled else self.samples
        return batches * self.observable.record_bytes

    @property
    def rank_bytes(self) -> float:
        """The arrays of the rank with the thickest strip."""
        tiles = self.engine(range(self.thickest)).bytes_needed(len(self.fields), self.needs_signs)
        buffers = 4 * self.halo_size * self.setup.row_dtype.itemsize
        return tiles + buffers + self._block_fields * self.thickest * self._row_bytes

    @property
    def root_bytes(self) -> float:
        """What the first rank holds besides: the sums, the records on their way in, and the result."""
        records = (self.groups + 1) * self.observable.record_bytes
        return self._sum_bytes + records + self.result_bytes * (1 if self.observable.pooled else 2)

    @property
    def fits(self) -> bool:
        # The ranks of a node share its memory, so the root's extra is spread over them.
        return self.rank_bytes + self.root_bytes / self.machine.ranks_a_node <= self.machine.rank_bytes

    @property
    def checkpoint_bytes(self) -> float:
        vectors = (len(self.fields) + self._block_fields) * self.job.model.rows * self._row_bytes
        return self.groups * (vectors + self._sum_bytes) + self.result_bytes

    @property
    def relative_time(self) -> float:
        return math.ceil(self.samples / self.groups) * (self.thickest + _STRIP_OVERHEAD_ROWS)


def most_strips(job: Job, observable: Observable, machine: Machine) -> int:
    """Every strip must be as thick as the halo of one step."""
    setup = Setup(job.system, observable.scale, np.float32, 1, machine.caches)
    return max(job.model.rows // max(engine_for(job.system)(setup, range(1)).halo_rows(1), 1), 1)


def lay_out(job: Job, observable: Observable, machine: Machine, samples: int, room: Room | None = None) -> Layout:
    """The layout with the fewest groups that is about the fastest. It may not fit in memory.

    `room` is that of samples which are already under way.
    """
    ranks, strips = machine.ranks, most_strips(job, observable, machine)
    fewest = math.ceil(ranks / strips)
    if job.run.groups and not fewest <= job.run.groups <= ranks:
        raise InputError(f"run.groups = {job.run.groups} cannot be made of {ranks} ranks; use {fewest} to {ranks}")
    # For each size of group, the most groups of that size.
    counts = {max(min(ranks // size, samples), fewest) for size in range(1, ranks + 1)}

    def layout(groups: int) -> Layout:
        signs = job.run.trace == "stochastic" and job.run.distribution == "signs"
        least = Layout(job, observable, machine, samples, groups, room or Room(0, signs))
        if room or not least.fits:
            return least
        spare = (machine.rank_bytes - least.root_bytes / machine.ranks_a_node) * _OPTIONAL_SHARE
        fields = int(spare // least.engine(range(least.thickest)).bytes_needed(1, False))
        roomy = dataclasses.replace(least, room=Room(fields, signs))
        return roomy if roomy.fits else least

    options = [layout(groups) for groups in ([job.run.groups] if job.run.groups else sorted(counts))]
    options = [option for option in options if option.fits] or options[:1]
    best = min(option.relative_time for option in options)
    return next(option for option in options if option.relative_time <= 1.05 * best)


def check_ranks(layout: Layout) -> None:
    """Refuse ranks that could never have work."""
    job, ranks = layout.job, layout.machine.ranks
    samples = job.run.vectors_for(layout.observable) * (job.run.max_realisations or job.run.realisations)
    if ranks > (most := most_strips(job, layout.observable, layout.machine) * samples):
        raise InputError(
            f"{ranks} ranks are more than {job.model.rows} rows and {samples} sample(s) can feed; "
            f"use at most {most} ranks, or more realisations or random_vectors"
        )


def check_memory(layout: Layout) -> None:
    """Refuse a layout that does not fit, and say what would."""
    if layout.fits:
        return
    machine, needed = layout.machine, layout.rank_bytes + layout.root_bytes / layout.machine.ranks_a_node
    spare = machine.rank_bytes - layout.root_bytes / machine.ranks_a_node
    if spare <= 0:
        remedy = f"The moments alone take {in_bytes(layout.root_bytes)}: use fewer moments or samples, or more memory"
    else:
        ratio = layout.rank_bytes / spare
        remedy = (
            f"What would fit: about {0.97 * layout.job.model.orbitals_in_all / ratio:.2g} sites, "
            f"or {math.ceil(1.03 * machine.ranks * ratio)} ranks with this much memory each"
        )
    raise InputError(
        f"not enough memory: the {layout.observable.describe()} needs {in_bytes(needed)} on each of {machine.ranks} "
        f"rank(s), and {machine.limit} leaves {in_bytes(machine.rank_bytes)}. {remedy}"
    )
