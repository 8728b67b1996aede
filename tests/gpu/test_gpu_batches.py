"""A batch on the GPU gives what the reference gives for its samples one by one."""

from dataclasses import replace

import numpy as np
import pytest
from support.batches import BATCHED, GRID, run_unbatched
from support.conformance import CASES as CONFORMANCE
from support.conformance import A, Case, bipartite, graphene
from support.lattices import crystal_job
from support.runs import assert_same, stop_early
from support.strips import Strips
from support.tiles import CASES as TILED

import cpgf_mpi
from cpgf_mpi.engines.base import Pass, Setup, Storage, Vector
from cpgf_mpi.engines.cuda.backend import CudaBackend
from cpgf_mpi.engines.reference import ReferenceBackend
from cpgf_mpi.hamiltonian.operators import velocity
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns
from cpgf_mpi.stages.momenta import PlaneWave

# Most are cases of other tests, whose kernels are compiled in any case.
CASES = {
    "a random twist": Case(
        bipartite("honeycomb", [12, 20], magnetic_flux=1 / 80, twist="random"), np.float64, 4, (), A
    ),
    "rows of two kinds, and an odd number": Case(
        graphene((27, 15), boundaries="open"), np.float64, 3, (), A
    ),
    "wide enough for tiles": TILED["a chessboard in a field"],
} | {
    name: CONFORMANCE[name]
    for name in (
        "graphene narrower than a lane",
        "graphene on both, half open",
        "graphene in a field",
        "a chessboard, open and odd",
        "a cubic chessboard in a field",
        "many hoppings",
    )
}
STRUCTURES = {name: CONFORMANCE[name] for name in ("an amorphous sheet", "a flake in a field")}


def storage_for(case):
    exchanged = 2 if case.start is None else 1
    return Storage(("v", "v'", "a", "b"), needs_signs=True, exchanged=exchanged)


def load(strips, number, copy=0):
    """Samples share a realisation in pairs."""
    realisation = Realisation(strips.setup.system, 3, number // 2)
    strips.each("load", realisation, RandomSigns(np.uint64(number)), copy)


def all_sums(strips, case):
    """Of each operation that a batch has. Every vector that is made enters some later sum."""
    vector, other = Vector("v", case.start), Vector("b", case.start)
    coefficients = np.linspace(1, 2, case.depth)
    yield strips.total("site_counts")
    yield strips.total("site_counts", case.start)
    strips.each("seed", vector, None)
    strips.each("assign", "a", 0.5, vector)
    yield strips.advance(
        Pass(vector, coefficients, accumulate={"a": coefficients, "b": coefficients[::-1]})
    )
    strips.advance(Pass(vector.after(case.depth), coefficients, source_terms=coefficients))
    yield strips.advance(Pass(vector, coefficients))
    yield strips.total("dot", other, vector)

    strips.apply(velocity(0), vector.partner, other)
    strips.each("add", "b", 0.5, "a")
    yield strips.total("dot", other, vector)
    sublattices = case.job.system.sublattices
    component = 0 if case.start is None else sublattices.components(case.start)[0]
    strips.each("seed", vector, PlaneWave((0.3,) * len(case.job.geometry.grid), component, "real"))
    strips.each("clear", vector.partner)
    yield strips.advance(Pass(vector, coefficients))


def reference_sums(case, number):
    strips = Strips(ReferenceBackend(), case.setup, storage_for(case))
    load(strips, number)
    return list(all_sums(strips, case))


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES | STRUCTURES)
def test_a_batch_is_its_samples_one_by_one(name):
    """The last copy is never loaded, and the others are loaded over another sample."""
    case, numbers = (CASES | STRUCTURES)[name], [4, 5, 2]
    batch = Strips(CudaBackend(2), replace(case.setup, copies=4), storage_for(case))
    for samples in ([0, 4, 7], numbers):
        for copy, number in enumerate(samples):
            load(batch, number, copy)
    alone = [reference_sums(case, number) for number in numbers]
    tolerance = 2e-5 if case.dtype is np.float32 else 1e-12
    for found, *one_by_one in zip(all_sums(batch, case), *alone, strict=True):
        expected = np.concatenate([*one_by_one, np.zeros_like(one_by_one[0])])
        assert expected.any()
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.gpu
@pytest.mark.parametrize(
    "name",
    ["realisations", "an exact trace", "random twists", "local", "a structure's random bonds"],
)
def test_a_run_in_batches_gives_the_numbers_of_single_samples_on_the_cpu(name):
    job = BATCHED[name].replaced(conductivity={"method": "single-energy"} | GRID)
    together = cpgf_mpi.run(job, device="gpu")
    assert together.run.copies > 1
    assert_same(together, run_unbatched(job))


@pytest.mark.gpu
def test_a_batch_of_structures_that_stopped_on_the_card_resumes_on_the_cpu(tmp_path):
    job = BATCHED["a structure"].replaced(run={"halo_steps": 1, "realisations": 16})
    stop_early(job, tmp_path / "out.h5", passes=2, device="gpu")
    assert cpgf_mpi.load_result(tmp_path / "out.h5").run.copies == 16
    assert_same(cpgf_mpi.run(job, tmp_path / "out.h5"), run_unbatched(job))


@pytest.mark.stand_in
@pytest.mark.parametrize("name", CASES)
def test_a_batch_takes_the_bytes_that_were_told(name):
    import cupy

    case, backend, pool = CASES[name], CudaBackend(2), cupy.get_default_memory_pool()
    setup, rows = replace(case.setup, copies=8), case.job.geometry.rows
    engine = backend.engine(setup, range(rows), storage_for(case))
    with_engine = pool.used_bytes()
    engine.close()
    assert with_engine - pool.used_bytes() == backend.footprint(setup, rows, storage_for(case)).card


@pytest.mark.parametrize(("side", "copies"), [(16, 256), (500, 32), (1000, 8), (1100, 1)])
def test_a_batch_is_as_large_as_fills_the_card(side, copies):
    system = crystal_job("square", [side, side], [], run={}).system
    assert CudaBackend(132).batching(Setup(system, system.scale(), np.float32, 1)).most == copies


def test_a_folded_chain_has_no_batches():
    assert CudaBackend(132).batching(CONFORMANCE["a folded chain"].setup).most == 1
