"""What the ranks have to work with."""

import dataclasses
import logging
import os
import resource
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from cpgf_mpi.engines.base import Backend
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.run_settings import Device, RunSettings
from cpgf_mpi.runner.layout.cards import CardShare, claim_card
from cpgf_mpi.runner.layout.cores import cores_a_rank, thread_count, thread_warnings

log = logging.getLogger("cpgf_mpi")

START_UP_BYTES = 95e6
"""The memory of a rank's compiled code and buffers, beside its arrays and the imported package."""
_COMPILER_BYTES = 40e6
"""The further memory that a rank takes if the code is not yet cached.

A run keeps this free; a plan has filled the cache.
"""


@dataclass(frozen=True)
class Machine:
    ranks: int
    ranks_a_node: int
    rank_bytes: float
    """The memory that each rank can have for its arrays."""
    limit: str
    """The name of the limit that sets `rank_bytes`, for messages."""
    backend: Backend
    card: CardShare | None = None
    """Each rank's share of a graphics card, if the vectors are on cards."""
    threads: int = 1
    """The number of threads in each rank, for its loops and for BLAS."""

    @classmethod
    def of(cls, world: Team, memory: float | None = None, device: Device = "cpu") -> "Machine":
        """The machine that a team runs on, which is the same on every rank.

        `memory` is a further cap on a rank's bytes on its device. Collective.
        """
        if device == "gpu":
            card = claim_card(world, memory)  # first, since CuPy takes some of the node's memory
            return cls.of(world).with_card(card)
        with world.node() as node:
            free, limit = free_memory(node.size)
            free = free / node.size - START_UP_BYTES - _COMPILER_BYTES
            sharing = node.size
        if memory is not None and memory < free:
            free, limit = memory, "the memory option"
        (least,) = world.largest(-free)
        sharing, limit, backend = world.broadcast((sharing, limit, CpuBackend()))
        return cls(world.size, sharing, max(-least, 0), limit, backend)

    def with_threads(self, count: int) -> "Machine":
        backend = self.backend.with_threads(count)
        return dataclasses.replace(self, backend=backend, threads=count)

    def with_card(self, card: CardShare) -> "Machine":
        # Imported here, so that a run on the CPU imports none of the GPU's code.
        from cpgf_mpi.engines.cuda.backend import CudaBackend

        return dataclasses.replace(self, backend=CudaBackend(card.multiprocessors), card=card)


def free_memory(ranks_here: int) -> tuple[float, str]:
    """The bytes that this node's ranks can still take together, and the limit that says so."""
    limits = [(float(psutil.virtual_memory().available), "the node's available memory")]
    limits += [
        (free, "the cgroup limit")
        for free in _cgroup_headroom(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    ]
    if slurm := _slurm_bytes(ranks_here):
        limits.append(
            (slurm - ranks_here * psutil.Process().memory_info().rss, "SLURM's memory limit")
        )
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(
            (ranks_here * (address_space - psutil.Process().memory_info().vms), "ulimit -v")
        )
    return min(limits)


def peak_bytes() -> int:
    """This process's largest resident memory so far."""
    try:  # getrusage would also count the peak of whichever process started this one
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _slurm_bytes(ranks_here: int) -> int:
    def number(name: str) -> int:
        return int(value) if (value := os.environ.get(name, "")).isdigit() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or ranks_here * max(number("SLURM_CPUS_PER_TASK"), 1)
    return (number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cpus) << 20


def _cgroup_headroom(membership: Path, root: Path) -> Iterator[float]:
    """The bytes left under the limit of this process's memory cgroup, and of each ancestor.

    Both versions of cgroups are read.
    """
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if not controllers:
            top, limit, used = root, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            top, limit, used = root / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (top / part for part in (own, *own.parents)):
            try:  # the page cache is not counted as use, since it gives way
                statistics = dict(
                    line.split() for line in (folder / "memory.stat").read_text().splitlines()
                )
                yield float((folder / limit).read_text()) - float(statistics.get(used, 0))
            except (OSError, ValueError):
                continue  # no such level, or "max"


def machine_for(world: Team, run: RunSettings, memory: float | None = None) -> Machine:
    """The machine with a run's device and threads, which is the same on every rank. Collective."""
    cores = cores_a_rank(world)
    for warning in thread_warnings(run.threads, cores) if world.is_root else ():
        log.warning(warning)
    threads = world.broadcast(thread_count(run.threads, cores))
    return Machine.of(world, memory, run.device).with_threads(threads)
