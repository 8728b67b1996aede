"""The survey of the nodes, and of the cores and cards that their ranks have."""

import os
import platform
import socket
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numba
import numpy as np

from cpgf_mpi._version import __version__
from cpgf_mpi.base import jit
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.parallel.launcher import library_name
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.check.finding import Finding
from cpgf_mpi.runner.layout.cards import claim_card
from cpgf_mpi.runner.layout.cores import cores_a_rank, thread_count
from cpgf_mpi.runner.layout.machine import free_memory

_MOST_NAMED = 4


class Node(NamedTuple):
    """The facts of one node, as its first rank finds them."""

    name: str
    ranks: int
    cores: int
    processor: str
    free_bytes: float
    software: str
    can_cache: bool


def survey_nodes(world: Team) -> list[Node]:
    """All nodes, on every rank. Collective."""
    software = (
        f"cpgf_mpi {__version__}, Python {platform.python_version()}, "
        f"numba {numba.__version__}, numpy {np.__version__}"
    )
    own = None
    with world.node() as node:
        if node.is_root:
            own = Node(
                name=socket.gethostname(),
                ranks=node.size,
                cores=os.cpu_count() or 1,
                processor=jit.local_processor().name,
                free_bytes=free_memory(node.size)[0],
                software=software,
                can_cache=jit.is_cache_writable(),
            )
    return world.broadcast([found for found in world.gather(own) if found])


def describe_nodes(world: Team, nodes: list[Node]) -> Iterator[Finding]:
    names = some_of(node.name for node in nodes)
    kinds = some_of(f"{node.cores} cores ({node.processor})" for node in nodes)
    free = in_bytes(min(node.free_bytes for node in nodes))
    yield Finding("nodes", f"{len(nodes)} ({names}), with {kinds} and {free} free")
    on_a_node = some_of(str(node.ranks) for node in nodes)
    yield Finding("ranks", f"{world.size}, with {on_a_node} on a node")

    versions = {node.software: node.name for node in nodes}
    if len(versions) == 1:
        yield Finding("software", nodes[0].software)
    else:
        text = "; ".join(f"{name} has {software}" for software, name in versions.items())
        yield Finding("software", text, "Use one environment, in a folder that all nodes see")

    if uncached := [node.name for node in nodes if not node.can_cache]:
        text = f"{some_of(uncached)} cannot write {jit.cache_folder()}, so every run compiles again"
        yield Finding("compiled code", text, "Set NUMBA_CACHE_DIR to a folder that you may write")
    else:
        yield Finding("compiled code", f"kept in {jit.cache_folder()}")


def describe_mpi(world: Team) -> Finding:
    if world.size == 1:
        return Finding("MPI", "not in use; start this under mpirun or srun to try it")
    return Finding("MPI", library_name())


def check_threads(world: Team, nodes: list[Node], asked: int | None) -> Finding:
    """Whether each rank has the threads that it was asked, or given cores, to run. Collective."""
    cores = cores_a_rank(world)
    threads = thread_count(asked, cores)
    text = f"{threads} in each rank"
    from_slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    share = min(max(node.cores // node.ranks, 1) for node in nodes)
    wanted = asked or min(int(from_slurm) if from_slurm.isdigit() else 1, share)
    if cores < wanted:
        remedy = (
            f"Start the ranks with srun --cpus-per-task={wanted} or mpirun --bind-to none, and "
            "put no more threads on a node than it has cores"
        )
        return Finding("threads", f"{text}, which has {cores} core(s) and not {wanted}", remedy)
    if threads < wanted:
        remedy = f"Unset OMP_NUM_THREADS and its kin, or run with --threads {wanted}"
        return Finding("threads", f"{text}, so {wanted - threads} of its cores are idle", remedy)
    return Finding("threads", text)


def check_cards(world: Team) -> Finding:
    """Whether every rank has a card that works. Collective."""
    try:
        share = claim_card(world, None)
    except InputError as error:
        problem, _, remedy = str(error).partition("; ")
        return Finding("cards", problem, remedy)
    from cpgf_mpi.engines.cuda.card import Card

    card = Card()
    ranks_on = Counter(world.gather((socket.gethostname(), card.identity, card.name)))
    names = some_of(name for _, _, name in ranks_on)
    sharing = some_of(map(str, ranks_on.values()))
    room = in_bytes(share.rank_bytes)
    return Finding("cards", f"{len(ranks_on)} ({names}), with {sharing} rank(s) of {room} on each")


def some_of(names: Iterable[str]) -> str:
    """The first few different names, as a list in words."""
    different = list(dict.fromkeys(names))
    more = ", ..." if len(different) > _MOST_NAMED else ""
    return ", ".join(different[:_MOST_NAMED]) + more
