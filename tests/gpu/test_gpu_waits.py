"""The host waits for the card when it must, and seldom otherwise."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from support import windows
from support.lattices import crystal_job
from support.runs import ROOT, make_job
from support.structures import square_lattice, structure_job

import cpgf_mpi
from cpgf_mpi.engines.cuda.card import open_card
from cpgf_mpi.runner.execute.clock import Clock, Instruction
from cpgf_mpi.runner.execute.sample_loop import SampleLoop
from cpgf_mpi.runner.hamiltonian.distributed import DistributedHamiltonian
from cpgf_mpi.runner.plan import timing

pytestmark = pytest.mark.stand_in

LONG = {"energies": 0.3, "broadenings": 1.0, "moments": 4000}
OPTICAL = cpgf_mpi.load_job(ROOT / "jobs/optical.toml")
JOBS = {
    "the optical example": OPTICAL.replaced(model={"sites": [12, 8]}, run={"random_vectors": 1}),
    "a DOS": make_job(dos=LONG, conductivity=None),
    "a recursion with a source term": make_job(
        dos=None, conductivity=LONG | {"method": "single-energy"}
    ),
    "a folded chain": crystal_job("chain", [1170], [], run={}, dos=LONG),
    "a structure": structure_job(square_lattice(8, 9), run={}, dos=LONG | {"moments": 8000}),
    "a window": windows.graphene(),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_sample_waits_at_most_once_in_20_passes(name, monkeypatch):
    from cupy import stream

    counts = {"passes": 0, "waits": 0}
    take_pass, advance = DistributedHamiltonian.take_pass, SampleLoop.advance

    def counted_pass(*arguments):
        counts["passes"] += 1
        return take_pass(*arguments)

    def counted_advance(*arguments):
        before, left = stream.waits, advance(*arguments)
        counts["waits"] += stream.waits - before
        return left

    monkeypatch.setattr(DistributedHamiltonian, "take_pass", counted_pass)
    monkeypatch.setattr(SampleLoop, "advance", counted_advance)
    monkeypatch.setattr(Clock, "instruction", lambda *_: Instruction(1e12))  # as on a fast card
    cpgf_mpi.run(JOBS[name], device="gpu")
    assert 0 < counts["waits"] <= counts["passes"] / 20


def test_the_stand_in_shows_a_missing_wait():
    card = open_card(0)
    pinned, array = card.pinned(1, np.float32), card.zeros(1, np.float32)
    for waits, expected in ((False, 2), (True, 1)):
        pinned[0] = 1
        card.upload(pinned, array)
        if waits:
            card.wait()
        pinned[0] = 2
        assert card.download(array)[0] == expected


def test_pinned_memory_is_as_large_as_the_budget_says():
    assert len(open_card(0).pinned(1100, np.float32).base) == 4400


def test_a_plan_reads_the_clock_only_when_the_card_is_idle(monkeypatch):
    from cupy import stream

    was_idle = []

    def perf_counter():
        was_idle.append(stream.is_idle())
        return time.perf_counter()

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=perf_counter))
    cpgf_mpi.plan(make_job(conductivity={"method": "single-energy"}), device="gpu")
    assert was_idle
    assert all(was_idle)


def test_a_round_ends_with_the_card_idle():
    """Or a recursion without sums would seem to take no time, and the rounds grow without end."""
    from cupy import stream

    was_idle = []
    job = JOBS["a recursion with a source term"]
    cpgf_mpi.run(job, device="gpu", progress=lambda _: was_idle.append(stream.is_idle()))
    assert len(was_idle) > 2
    assert all(was_idle)
