"""What this core could do at best: a model's arithmetic on registers alone, and its memory."""

import ctypes
import functools
import time
import timeit
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

import cpgf_mpi
from cpgf_mpi.base.jit import local_processor
from cpgf_mpi.engines.cpu.machine_code import INDEX, Writer
from cpgf_mpi.engines.stencil_terms import CONSTANT, hops_of, tables_of
from cpgf_mpi.hamiltonian.operators import Rescaled

_CHAINS = 12
"""The operations that are under way at once. They fit the registers of any processor."""
_BURST_TURNS = 200_000
"""Bursts are short and many, so that one of them has the core to itself."""
_STREAM_BYTES = 1 << 29
"""The size of the array that measures the bandwidth, which no cache may hold."""


class Operations(NamedTuple):
    """The real operations of a DOS for each site-moment."""

    additions: float
    multiply_adds: float


def operations_of(job: cpgf_mpi.Job) -> Operations:
    """The fewest that a step needs, if it adds the terms of one weight before it multiplies.

    A step gives two moments. On one sublattice it covers half the sites, and has no overlap to sum.
    """
    system, estimator = job.system, job.estimators()["dos"]
    planes, sums = 1 + system.is_complex, 2 if estimator.support is None else 1
    alike: Counter[tuple[Any, ...]] = Counter()
    with_tables = 0
    for hop in hops_of(system, Rescaled(estimator.scale), tables_of(system, (), with_phases=False)):
        if hop.term.table != CONSTANT:
            with_tables += 1
        elif hop.weight:
            has_phase = hop.path is not None and hop.path.vector[0] != 0  # in the Landau gauge
            parts = 2 if has_phase else bool(hop.weight.real) + bool(hop.weight.imag)
            weight = hop.path if has_phase else round(abs(hop.weight), 12)
            alike[hop.kind % system.row_kinds, hop.target, weight, parts] += 1
    orbitals = system.row_kinds * system.row_shape[0]
    additions = (alike.total() - len(alike)) / orbitals
    multiply_adds = (with_tables + sum(key[-1] for key in alike)) / orbitals + sums
    return Operations(*(planes * count * sums / 4 for count in (additions, multiply_adds)))


@functools.cache
def _burst(itemsize: int, additions: int) -> tuple[Any, int]:
    """A function that keeps `_CHAINS` operations going, and the numbers that they work on."""
    lanes = (64 if local_processor().has_lane_masks else 32) // itemsize
    code = Writer(local_processor(), itemsize, lanes, integers=2, doubles=0)
    numbers, turns = code.arguments
    *starts, other = (code.load(numbers, INDEX(lanes * chain)) for chain in range(_CHAINS + 1))
    chains = [code.variable(start) for start in starts]
    with code.loop(turns):
        for number, chain in enumerate(chains):
            value = code.get(chain)
            code.set(
                chain, code.add(value if number < additions else code.times(value, other), other)
            )
    for number, chain in enumerate(chains):
        code.store(numbers, INDEX(lanes * number), code.get(chain))
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(code.link()), lanes


def _peak(itemsize: int, additions: int) -> float:
    """Operations a second, if this many of every `_CHAINS` are additions."""
    function, lanes = _burst(itemsize, additions)
    zeros = np.zeros(lanes * (_CHAINS + 1), f"f{itemsize}")
    burst = functools.partial(function, zeros.ctypes.data, _BURST_TURNS)
    return lanes * _CHAINS * _BURST_TURNS / min(timeit.repeat(burst, number=1, repeat=200))


def arithmetic_rate(job: dict[str, Any]) -> float:
    """The site-moments a second of a DOS job, if loads, stores and shifts took no time.

    Some processors add in units of their own, so multiply-adds alone have a lower peak than a mix.
    """
    checked = cpgf_mpi.Job(**job)
    itemsize, needed = np.dtype(checked.run.dtype).itemsize, operations_of(checked)
    mixed = _peak(itemsize, additions=_CHAINS // 3) / sum(needed)
    return min(mixed, _peak(itemsize, additions=0) / needed.multiply_adds)


def memory_rate(result: cpgf_mpi.Result) -> float:
    """The site-moments a second of a DOS, if each pass only took its arrays through memory."""
    job = result.job
    is_halved = job.estimators()["dos"].support is not None
    written = (1 if is_halved else 2) * (1 + job.system.is_complex)
    read_only = len(tables_of(job.system, (), with_phases=False)) / job.system.row_shape[0]
    a_pass = (2 * written + read_only) * np.dtype(job.run.dtype).itemsize
    return 2 * result.run.halo_steps * memory_bandwidth() / a_pass


def memory_bandwidth() -> float:
    """Bytes read and written a second, by one core, in an update in place."""
    array = np.ones(_STREAM_BYTES // 4, np.float32)
    started = time.perf_counter()
    for _ in range(4):
        np.negative(array, out=array)
    return 4 * 2 * array.nbytes / (time.perf_counter() - started)
