"""How many threads a rank takes."""

import os

from threadpoolctl import threadpool_info

from cpgf_mpi.base.notices import Notice
from cpgf_mpi.parallel.team import Team


def cores_a_rank(world: Team) -> int:
    """The fewest cores that any rank has to itself. Collective."""
    own = set(range(os.cpu_count() or 1))
    if hasattr(os, "sched_getaffinity"):
        own = os.sched_getaffinity(0)
    with world.node() as node:
        on_node = node.broadcast(node.gather(own))
    (least,) = world.largest(-share_of_cores(own, on_node))
    return int(-least)


def share_of_cores(own: set[int], on_node: list[set[int]]) -> int:
    """A rank's share of its cores, among only those ranks that may use some of the same."""
    rivals = sum(bool(own & cores) for cores in on_node)
    return max(len(own) // rivals, 1)


def thread_count(asked: int | None, cores: int) -> int:
    """The number of threads in a rank, which is never more than its cores.

    Unless the job asks for a number, OMP_NUM_THREADS and its kin apply as well.
    """
    if asked:
        return min(asked, cores)
    return min([cores, *(library["num_threads"] for library in threadpool_info())])


def thread_warnings(asked: int | None, cores: int) -> list[Notice]:
    if not asked or asked <= cores:
        return []
    return [
        Notice(
            "fewer-threads",
            f"run.threads = {asked} is cut to {cores}, the cores that each rank has to itself. A "
            "launcher gives more with `srun --cpus-per-task` or `mpirun --bind-to none`",
        )
    ]
