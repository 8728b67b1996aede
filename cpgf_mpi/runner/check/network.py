"""The trial of the exchange of halos."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

import numpy as np

from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.parallel.halos import Halos
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.check.finding import Finding

_LARGE_HALO = 1 << 18
"""The size of the large trial halo, in numbers of 4 bytes: about that of the paper's lattice."""
_EXCHANGES = 15
_PATIENCE = 45.0
_REMEDY = (
    "Name the network between the nodes, with UCX_NET_DEVICES, FI_PROVIDER or "
    "OMPI_MCA_btl_tcp_if_include, or load the site's own MPI module"
)


def try_halos(world: Team) -> Finding:
    """Send halos round a ring of all ranks. Collective."""
    if world.size == 1:
        return Finding("halos", "none, since there is one rank")
    with _giving_up_after(_PATIENCE):
        latency, is_small_intact = exchange_seconds(world, 1)
        seconds, is_large_intact = exchange_seconds(world, _LARGE_HALO)
    if not (is_small_intact and is_large_intact):
        return Finding("halos", "they arrive with other numbers than were sent", _REMEDY)
    rate = in_bytes(2 * 4 * _LARGE_HALO / seconds)
    return Finding("halos", f"{1e6 * latency:.0f} µs for a small one, and {rate}/s from each rank")


def exchange_seconds(world: Team, size: int) -> tuple[float, bool]:
    """The slowest rank's median time for halos of `size` numbers, and whether all arrived whole."""

    def halo_of(rank: int, side: int) -> np.ndarray[tuple[int], np.dtype[np.uint32]]:
        return np.arange(size, dtype=np.uint32) + np.uint32(2 * (rank % world.size) + side)

    halos = Halos(world, periodic=True)
    times = []
    outgoing = [halo_of(world.rank, side) for side in (0, 1)]
    incoming = [np.zeros(size, np.uint32) for _ in outgoing]
    for _ in range(_EXCHANGES):
        started = time.perf_counter()
        halos.start(outgoing, incoming)
        halos.wait()
        times.append(time.perf_counter() - started)
    expected = [halo_of(world.rank - 1, 1), halo_of(world.rank + 1, 0)]
    is_damaged = not np.array_equal(incoming, expected)
    seconds, is_any_damaged = world.largest(float(np.median(times)), is_damaged)
    return seconds, not is_any_damaged


@contextlib.contextmanager
def _giving_up_after(seconds: float) -> Iterator[None]:
    """End the process if the messages never come. MPI itself would wait for ever."""

    def give_up() -> None:
        problem = f"error: no halo has arrived in {seconds:g} s"
        print(f"{problem}. {_REMEDY}", file=sys.stderr, flush=True)
        os._exit(1)

    timer = threading.Timer(seconds, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
