"""The CPU's engines conform in each of the forms that they take on larger or other machines."""

import dataclasses
import itertools
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding
from support.conformance import (
    CASES,
    OPEN,
    A,
    B,
    Case,
    assert_conforms,
    bilayer,
    bipartite,
    crystal,
    graphene,
    loaded,
    operations,
    recursion,
)
from support.lattices import DISORDER, crystal_job, random_lattice
from support.runs import ROOT

from cpgf_mpi.base.jit import Processor, local_processor
from cpgf_mpi.engines.base import Pass, Portion, Storage, Vector
from cpgf_mpi.engines.cpu import fourier, line_program, patch_program, threads
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.engines.cpu.caches import Caches
from cpgf_mpi.engines.cpu.cores import Cores
from cpgf_mpi.engines.cpu.line_code import line_code
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.subnormals import CAN_FLUSH
from cpgf_mpi.hamiltonian.operators import velocity
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns

TWISTED = {"twist": [0.1, 0.25, 0.4]}
MORE_CASES = {
    "a twisted solid in bands": Case(
        crystal(3, True, [5, 13, 40], "uniform", **TWISTED), np.float64, 2, (21,)
    ),
    "a chessboard in bands": Case(bipartite("cubic", [4, 14, 44]), np.float32, 4, (22,), A),
    "an open solid in bands": Case(
        bipartite("cubic", [5, 9, 22], **OPEN, magnetic_field=200), np.float64, 5, (11,)
    ),
    "clean graphene in a field": Case(
        graphene((2500, 44), magnetic_flux=0.001), np.float64, 4, (21,)
    ),
    "a random twist": Case(bipartite("square", [8, 60], twist="random"), np.float64, 3, (30,), A),
    "a torus smaller than its bonds": Case(
        crystal(2, True, [2, 3], "uniform", twist=[0.3, 0.1]), np.float64, 1
    ),
}
ALL_CASES = CASES | MORE_CASES


@pytest.fixture
def written(monkeypatch):
    monkeypatch.setattr(line_program, "FEWEST_WRITTEN_ORBITALS", 0)


@pytest.mark.parametrize("name", ALL_CASES)
def test_written_loops_in_threads_with_a_small_cache(name, written, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 1)
    backend = CpuBackend(Cores(threads.Threads(3), Caches(16 * 1024, 16 * 1024)))
    case = ALL_CASES[name]
    assert_conforms(recursion, backend, case)
    assert_conforms(recursion, backend, case, cuts=case.cuts, overlapped=True)
    assert_conforms(operations, backend, case, cuts=case.cuts)


@pytest.fixture
def patches(written, monkeypatch):
    """The patches that get compiled, with the lanes of AVX-512 on any processor."""
    made, compile_patch = [], patch_program.patch_function
    monkeypatch.setattr(patch_program, "FEWEST_PATCHED_ORBITALS", 0)
    monkeypatch.setattr(LineLayout, "suits_patches", property(lambda lines: lines.layers == 1))
    monkeypatch.setattr(
        patch_program, "patch_function", lambda one: made.append(one) or compile_patch(one)
    )
    return made


ONSITE = DISORDER["uniform"]
PATCHED = {
    "graphene in whole tiles": (4, CASES["graphene in whole tiles"]),
    "graphene, open and odd": (4, CASES["graphene, open and odd"]),
    "graphene narrower than a lane": (4, CASES["graphene narrower than a lane"]),
    "a honeycomb in two tiles": (4, Case(bipartite("honeycomb", [1100, 44]), np.float64, 9, (), B)),
    "a chessboard": (4, Case(bipartite("square", [70, 62]), np.float32, 5, (31,), A)),
    "on-site disorder": (2, Case(graphene((1200, 54), ONSITE), np.float32, 6, (27,), slabs=2)),
    "a field": (2, Case(graphene((250, 44), magnetic_flux=0.002), np.float64, 4, (21,), A)),
    "random bonds": (2, Case(graphene((90, 50), DISORDER["bonds"]), np.float64, 4, (23,), B)),
    "Haldane": (1, Case(crystal_job("haldane", [70, 30], ONSITE), np.float32, 3, (14,))),
    "a folded chain": (2, CASES["a folded chain on one sublattice"]),
}


@pytest.mark.parametrize("name", PATCHED)
def test_patches(name, patches, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 1)
    fewest_rows, case = PATCHED[name]
    assert_conforms(recursion, CpuBackend(), case)
    backend = CpuBackend(Cores(threads.Threads(2)))
    assert_conforms(recursion, backend, case, cuts=case.cuts, overlapped=True)
    assert max(len({visit.line for visit in one.visits}) for one in patches) >= fewest_rows
    assert any(any(extras.accumulates) for one in patches for extras in one.extras)
    assert any(extras.has_source_term for one in patches for extras in one.extras)


@pytest.mark.parametrize("copies", [4, 32])
def test_patches_of_a_batch(copies, patches, monkeypatch):
    case = Case(graphene((14, 42)), np.float32, 4, start=A)
    setup = dataclasses.replace(case.setup, copies=copies)
    found = all_sums(setup, range(copies), A)
    assert {one.copies for one in patches} == {copies}
    monkeypatch.setattr(patch_program, "FEWEST_PATCHED_ORBITALS", 10**9)
    for values, expected in zip(found, all_sums(setup, range(copies), A), strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-5 * abs(expected).max(), rtol=0)


def long_hoppings(cells, is_complex, disorder, **model):
    """Two orbitals, with hoppings over many cells along x and over three along each other side."""
    dice, axes = np.random.default_rng(3), len(cells)
    shifts = itertools.product(range(1, 19 if axes == 2 else 7), *[range(-1, 2)] * (axes - 1))
    hoppings = [
        {"from": one, "to": other, "cell": cell, "value": [real, imaginary * is_complex]}
        for cell, one, other in itertools.product(shifts, "sp", "sp")
        for real, imaginary in [(0.1 * dice.normal(size=2)).tolist()]
    ]
    lattice = random_lattice(axes, is_complex) | {"hoppings": hoppings}
    return crystal_job(lattice, cells, disorder, run={}, model=model)


SITE_TERMS = [*DISORDER["vacancies"], *ONSITE, *DISORDER["adatoms"]]
TRANSFORMED = {
    "a real sheet in two tiles": ([1100, 12], False, np.float64, 1, {}),
    "a complex sheet, open": ([41, 13], True, np.float32, 2, OPEN),
    "a sheet narrower than its bonds": ([7, 12], True, np.float64, 1, {}),
    "a real solid, open": ([19, 3, 12], False, np.float32, 1, OPEN),
    "a complex solid": ([20, 5, 12], True, np.float64, 3, {}),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_long_hoppings_by_fourier_transform(name, monkeypatch):
    monkeypatch.setattr(fourier, "_pays", lambda lines, size: size.hops > 10)
    monkeypatch.setattr(fourier, "_CHUNK_BYTES", 1)
    monkeypatch.setattr(fourier, "_ROWS_A_REACH", 5)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 1)
    cells, is_complex, dtype, depth, model = TRANSFORMED[name]
    case = Case(long_hoppings(cells, is_complex, SITE_TERMS, **model), dtype, depth, (6,))
    backend = CpuBackend(Cores(threads.Threads(2)))
    assert fourier.is_used(LineLayout.of(case.setup, Caches()))
    assert_conforms(recursion, backend, case)
    assert_conforms(recursion, backend, case, cuts=case.cuts, overlapped=True)
    assert_conforms(operations, backend, case, cuts=case.cuts)


@pytest.mark.parametrize(
    ("cells", "disorder", "model", "is_used"),
    [
        ([300, 30, 30], [*DISORDER["vacancies"], *ONSITE], {}, True),
        ([14, 4, 4], SITE_TERMS, {}, False),
        ([300, 30, 30], DISORDER["bonds"], {}, False),
        ([300, 30, 30], [], {"twist": [0.1, 0.2, 0.3]}, False),
    ],
)
def test_transforms_are_chosen_for_many_hoppings_that_repeat(cells, disorder, model, is_used):
    case = Case(long_hoppings(cells, True, disorder, **model), np.float32, 1)
    assert fourier.is_used(LineLayout.of(case.setup, Caches())) == is_used


@pytest.mark.parametrize("name", MORE_CASES)
def test_listed_loops(name):
    assert_conforms(recursion, CpuBackend(), MORE_CASES[name])


@pytest.mark.skipif("+avx2" not in local_processor().features, reason="needs AVX2")
@pytest.mark.parametrize("name", ["graphene with a ragged tile", "orbitals that share a site"])
def test_a_processor_without_lane_masks(name, written, monkeypatch):
    monkeypatch.setattr(line_program, "local_processor", lambda: Processor("x86-64-v3", ""))
    assert_conforms(recursion, CpuBackend(), CASES[name])


def test_numbas_choice_of_processor_holds_for_the_generated_code_too():
    script = "from cpgf_mpi.engines.cpu import line_program; print(line_program.local_processor())"
    chosen = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | chosen, cwd=ROOT, text=True
    )
    assert printed.strip() == repr(Processor("haswell", "+avx2,+fma"))


@pytest.mark.parametrize("fewest_written", [0, 10**9])
@pytest.mark.parametrize("name", ["graphene with a ragged tile", "graphene in a field"])
def test_the_code_for_aarch64_builds_no_mask_bit_by_bit(name, fewest_written, monkeypatch):
    monkeypatch.setattr(line_program, "FEWEST_WRITTEN_ORBITALS", fewest_written)
    recipes, line_function = set(), line_program.line_function
    monkeypatch.setattr(
        line_program, "line_function", lambda recipe: recipes.add(recipe) or line_function(recipe)
    )
    list(recursion(loaded(CpuBackend(), CASES[name]), CASES[name]))
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    arm = Processor("neoverse-n1", "+neon")
    target = binding.Target.from_triple("aarch64-unknown-linux-gnu")
    machine = target.create_target_machine(arm.name, arm.features, opt=2)
    for recipe in {recipe.mode: recipe for recipe in recipes}.values():
        code = line_code(dataclasses.replace(recipe, processor=arm))
        assembly = machine.emit_assembly(code.compile(machine))
        assert re.search(r"\bcm(tst|eq)\b", assembly)
        # These take one bit out of an integer, and put an integer into one lane.
        assert not re.search(r"\b[us]bfx\b|\b(mov|ins)\s+v\d+\.[bhsd]\[\d+\], [wx]", assembly)


@pytest.mark.skipif(not CAN_FLUSH, reason="only x86 is switched")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["orbitals that share a site", "an amorphous sheet"])
def test_a_step_flushes_subnormal_numbers_and_nothing_else_does(name, dtype):
    strips = loaded(CpuBackend(), dataclasses.replace(CASES[name], dtype=dtype))
    smallest_normal = np.finfo(dtype).tiny
    strips.each("seed", Vector("v", None), None)
    strips.set_vector("v", strips.vector("v") * (8 * smallest_normal))
    strips.advance(Pass(Vector("v", None), np.ones(1)))
    sizes = np.abs(strips.vector("v'").real)
    assert sizes[sizes > 0].min() >= smallest_normal
    assert smallest_normal / 2 > 0


def all_sums(setup, samples, start):
    """Of each operation that a batch has, with the copy and the slab as their first axis."""
    engine = CpuBackend().engine(
        setup, range(setup.system.geometry.rows), Storage(("v", "v'", "a", "b"), needs_signs=True)
    )
    for copy, number in enumerate(samples):
        engine.load(Realisation(setup.system, 1, 0), RandomSigns(np.uint64(0)), copy)
        engine.load(Realisation(setup.system, 3, number), RandomSigns(np.uint64(number)), copy)
    vector, coefficients = (
        Vector("v", start),
        np.linspace(1, 2, setup.depth).repeat(2)[: setup.depth],
    )
    sums = [engine.site_counts(), engine.site_counts(start)]
    engine.seed(vector, None)
    for extras in ({"accumulate": {"a": coefficients}}, {"source_terms": coefficients}, {}):
        engine.wrap_halos(("v", "v'"), engine.halo)
        sums.append(engine.advance(Pass(vector, coefficients, **extras), Portion.WHOLE))
    engine.wrap_halos(("v",), engine.halo)
    engine.apply(velocity(0), vector.after(start is not None), Vector("b", start))
    engine.add("b", 0.5, "a")
    return [*sums, engine.dot(Vector("b", start), vector)]


BATCHES = {
    "graphene": (32, Case(graphene((14, 12)), np.float32, 4, start=A)),
    "a random twist": (4, MORE_CASES["a random twist"]),
    "a complex solid": (2, Case(crystal(3, True, [3, 4, 9], **OPEN), np.float64, 2)),
    "a chain": (8, Case(bipartite("chain", [30], *DISORDER["uniform"]), np.float64, 5)),
    "an amorphous sheet": (32, CASES["an amorphous sheet"]),
    "a flake in a field": (4, CASES["a flake in a field"]),
    "many bonds, in another order": (4, Case(bilayer([2, 9], cutoff=0.5), np.float64, 2)),
}


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.parametrize("fewest_written", [0, 10**9])
def test_a_batch_is_its_samples_one_by_one(name, fewest_written, monkeypatch):
    monkeypatch.setattr(line_program, "FEWEST_WRITTEN_ORBITALS", fewest_written)
    copies, case = BATCHES[name]
    together = all_sums(dataclasses.replace(case.setup, copies=copies), range(copies), case.start)
    alone = [all_sums(case.setup, [number], case.start) for number in range(copies)]
    tolerance = 1e-5 if case.dtype is np.float32 else 1e-12
    for found, *parts in zip(together, *alone, strict=True):
        expected = np.concatenate(parts)
        np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max(), rtol=0)
    assert together[-1].all()
