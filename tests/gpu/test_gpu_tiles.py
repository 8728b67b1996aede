"""The GPU's tiles do what the reference does, on lattices that are many tiles wide and high."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support.conformance import CASES as CONFORMANCE
from support.conformance import Case, assert_conforms, bipartite, recursion, storage_for
from support.lattices import crystal_job
from support.runs import assert_same
from support.tiles import CASES, ON_SITE

import cpgf_mpi
from cpgf_mpi.engines.base import Setup, Storage
from cpgf_mpi.engines.cuda.backend import CudaBackend
from cpgf_mpi.engines.cuda.layout import CardLayout
from cpgf_mpi.engines.cuda.tiles import CudaTiledEngine
from cpgf_mpi.engines.cuda.tiling import best_tiling, cover


@pytest.mark.gpu
@pytest.mark.parametrize("split", ["whole", "overlapped"])
@pytest.mark.parametrize("name", CASES)
def test_passes(name, split):
    case = CASES[name]
    tiling = best_tiling(case.setup, storage_for(case))
    assert tiling.across.pairs > 1
    assert tiling.height < case.job.geometry.rows
    cuts = () if split == "whole" else case.cuts
    assert_conforms(recursion, CudaBackend(2), case, cuts=cuts, overlapped=split == "overlapped")


@pytest.mark.gpu
def test_a_run_takes_tiles_by_itself_and_gives_the_numbers_of_the_cpu(monkeypatch):
    step_counts, launch_memory_pass = [], CudaTiledEngine._launch_memory_pass

    def counted(engine, steps, memory_pass, window):
        step_counts.append(len(memory_pass))
        launch_memory_pass(engine, steps, memory_pass, window)

    monkeypatch.setattr(CudaTiledEngine, "_launch_memory_pass", counted)
    table = {"energies": [0.4], "broadenings": 2.0, "moments": 30}
    tables = {"dos": table, "conductivity": table | {"method": "single-energy"}}
    job = crystal_job("square", [200, 400], [ON_SITE], {"precision": "double"}, **tables)
    assert_same(cpgf_mpi.run(job, device="gpu"), cpgf_mpi.run(job))
    assert max(step_counts) > 2


@given(st.integers(1, 400), st.integers(4, 128), st.integers(2, 8), st.integers(0, 3))
def test_tiles_fit_and_no_block_loads_what_another_stores(length, size, steps, reach):
    axis = cover(length, True, size, steps, reach)
    assume(axis)
    periods = axis.period + (np.arange(axis.pairs) < axis.longer)
    assert periods.sum() == length
    change = 2 * (steps - 1) * reach
    growing = periods - axis.shrinking
    widths = np.hstack([axis.shrinking, axis.shrinking - change, growing, growing + change])
    assert widths.min() >= reach
    assert widths.max() + 2 * reach <= size


@pytest.mark.parametrize(
    "case",
    [
        replace(CASES["a chessboard in a field"], depth=1),
        Case(bipartite("cubic", [32, 32, 32]), np.float32, 8),
        replace(CASES["complex, with an open side"], dtype=np.float64, depth=8),
        CONFORMANCE["many hoppings"],
    ],
    ids=["one step a pass", "three dimensions", "too large a cell", "listed terms"],
)
def test_what_goes_a_step_at_a_time(case):
    assert best_tiling(case.setup, storage_for(case)) is None


@pytest.mark.quick
def test_tiles_take_no_more_memory():
    system = crystal_job("haldane", [4000, 4000], [ON_SITE], run={}).system
    backend, storage = CudaBackend(132), Storage(("v", "v'"))
    setup = Setup(system, system.scale(), np.float32, depth=16, slab_count=16)
    without = CardLayout(setup, range(4000), storage, 132).footprint
    setup = replace(setup, depth=backend.depth(setup, 4000, storage, None))
    assert best_tiling(setup, storage).gain > 3
    assert backend.footprint(setup, 4000, storage).card <= without.card
