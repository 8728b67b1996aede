"""What this core could do at best: a model's inner loop in L1, and a stream through memory."""

import math
import time
import timeit
from typing import Any

import numba
import numpy as np

import cpgf_mpi
from cpgf_mpi.engines.base import Pass, Setup, Storage, Vector
from cpgf_mpi.engines.cpu import stencil_loops as loops
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.simd import address
from cpgf_mpi.engines.cpu.stencil import StencilEngine, _summing_mode
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns

_COLUMNS = (126, 254, 510, 1022, 2046)
"""The lengths of line that are tried. Longer lines start less often, until they outgrow L1."""
_BURST_SLOTS = 2e6
"""Bursts are short and many, so that one of them has the core to itself."""
_STREAM_BYTES = 1 << 29
"""The size of the array that measures the bandwidth, which no cache may hold."""


@numba.njit(_nrt=False)
def _repeat(
    arrays: Any, data: Any, steps: Any, line: int, parts: int, sums: Any, times: int
) -> None:
    for _ in range(times):
        for part in range(parts):
            loops._step_line(arrays, data, steps, 0, part, 0, line, address(sums, 0))


def inner_loop_rate(job: dict[str, Any]) -> float:
    """Site-moments a second of a DOS job's own loop, when it steps one line again and again."""
    return max(_line_rate(cpgf_mpi.Job(**_narrowed(job, columns))) for columns in _COLUMNS)


def _narrowed(job: dict[str, Any], columns: int) -> dict[str, Any]:
    model = dict(job["model"])
    if "magnetic_field" in model:
        model["round_field"] = True
    if "sites" in model:
        model["sites"] = (2 * columns, 512)
    else:
        model["cells"] = (columns, 512) if len(model["cells"]) == 2 else (columns, 8, 64)
    return job | {"model": model}


def _line_rate(job: cpgf_mpi.Job) -> float:
    system, estimator = job.system, job.estimators()["dos"]
    dtype = np.float32 if job.run.precision == "single" else np.float64
    setup = Setup(system, estimator.scale, dtype, depth=1)
    vector = Vector("r", estimator.support)
    fields = tuple({vector.name, vector.partner.name})
    engine = StencilEngine(setup, Cores(), range(system.geometry.rows), Storage(fields))
    engine.load(Realisation(system, 0, 0), RandomSigns(np.uint64(1)))
    engine.seed(vector, None)

    program, lines = engine._program(setup.h), engine.lines
    one_step = Pass(vector, np.full(1, 2.0))
    steps = engine._steps(program, one_step, vector.partner, _summing_mode(vector))
    line = 16 * lines.layers + lines.layers // 2
    # A step on one sublattice gives two moments of all sites, as a step on both does.
    parts = lines.parts if vector.sublattice is None else 1
    slots = lines.components * lines.weave * lines.tiling.width
    times = math.ceil(_BURST_SLOTS / slots)
    arguments = engine._arrays, program.data, steps, line, parts, engine._no_sums(1), times
    _repeat(*arguments)
    seconds = min(timeit.repeat(lambda: _repeat(*arguments), number=1, repeat=100))
    return 2 * slots * times / seconds


def memory_bandwidth() -> float:
    """Bytes read and written a second, by one core, in an update in place."""
    array = np.ones(_STREAM_BYTES // 4, np.float32)
    started = time.perf_counter()
    for _ in range(4):
        np.negative(array, out=array)
    return 4 * 2 * array.nbytes / (time.perf_counter() - started)
