"""Every engine does what the reference engine does, and the reference does what diagonalisation
says.
"""

import numpy as np
import pytest
from support.conformance import CASES, assert_conforms, loaded, operations, recursion
from support.lattices import DISORDER, Diagonalised, crystal_job, random_lattice
from support.runs import EXACT, METHODS, make_job
from support.strips import Strips

import cpgf_mpi
from cpgf_mpi.engines.base import Setup, Storage, Vector
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.engines.cuda.backend import CudaBackend
from cpgf_mpi.engines.reference import ReferenceBackend
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import OneSlot, RandomPhases, RandomSigns, RandomUniform

BACKENDS = [
    pytest.param(CpuBackend(), id="cpu", marks=pytest.mark.quick),
    pytest.param(CudaBackend(2), id="gpu", marks=pytest.mark.gpu),
]


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("split", ["whole", "strips", "overlapped"])
def test_passes(backend, case, split):
    cuts = () if split == "whole" else case.cuts
    assert_conforms(recursion, backend, case, cuts=cuts, overlapped=split == "overlapped")


@pytest.mark.parametrize("backend", BACKENDS)
def test_other_operations(backend, case):
    assert_conforms(operations, backend, case, cuts=case.cuts)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_sample_and_the_probes_are_the_same_to_the_last_bit(backend, case):
    system, rows = case.job.system, range(case.job.geometry.rows)
    present = Realisation(system, 7, 2).present(rows)
    strips = loaded(backend, case, cuts=case.cuts)
    in_slabs = np.add.reduceat(present.sum(axis=2), case.setup.slabs.bounds[:-1])
    assert strips.total("site_counts").tolist() == in_slabs.tolist()
    if case.start is not None:
        on_it = (present & system.sublattices.holds(case.start, rows)).sum(axis=2)
        in_slabs = np.add.reduceat(on_it, case.setup.slabs.bounds[:-1])
        assert strips.total("site_counts", case.start).tolist() == in_slabs.tolist()
    slot = tuple(map(int, np.argwhere(present)[-2]))
    strips.each("seed", Vector("v"), OneSlot(slot))
    assert np.argwhere(strips.vector("v")).tolist() == [list(slot)]
    setup = Setup(system, system.scale(), case.dtype, 1)
    kinds = [RandomSigns, RandomUniform, *[RandomPhases] * system.is_complex]
    for probe in (kind(np.uint64(2**63 + 5)) for kind in kinds):
        strips = Strips(backend, setup, Storage(("v",)), case.cuts)
        strips.each("load", Realisation(system, 7, 2), probe)
        strips.each("seed", Vector("v"), None)
        assert np.array_equal(
            strips.vector("v"), (present * probe.values(system, rows)).astype(setup.row_dtype)
        )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_run_repeats_to_the_last_bit(backend):
    case = CASES["graphene in whole tiles"]
    first, second = (dict(recursion(loaded(backend, case), case)) for _ in range(2))
    assert all(np.array_equal(first[name], second[name]) for name in first)


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["graphene", "crystal"])
def test_the_reference_matches_diagonalisation(model, method, monkeypatch):
    monkeypatch.setattr("cpgf_mpi.runner.layout.machine.CpuBackend", ReferenceBackend)
    table = {"energies": [0, 1.1], "broadenings": 6.0, "tolerance": 1e-10}
    tables = {"dos": table, "conductivity": table | METHODS[method]}
    if model == "graphene":
        job = make_job((4, 4), run=EXACT, **tables)
    else:
        job = crystal_job(random_lattice(2, True), [2, 3], DISORDER["all"], **tables)
    result, exact = cpgf_mpi.run(job), Diagonalised(job)
    np.testing.assert_allclose(result.dos().value, exact.along(result.dos(), "dos"), rtol=1e-8)
    curve = result.conductivity()
    np.testing.assert_allclose(curve.value, exact.along(curve, "conductivity"), rtol=1e-8)
