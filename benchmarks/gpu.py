"""The engines on one graphics card, beside the card's own limits, the CPU and GPUQT; and the
paper's jobs from start to exit.
"""

import dataclasses
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common
from benchmarks.gpu_beside_cpu import compare_jobs, require_agreement
from benchmarks.peers.gpuqt import Gpuqt
from cpgf_mpi.engines.base import Pass, Portion, Setup, Storage, Vector
from cpgf_mpi.engines.cuda.backend import CudaBackend
from cpgf_mpi.engines.cuda.card import Card, open_card
from cpgf_mpi.engines.cuda.programs import Program
from cpgf_mpi.engines.cuda.tiling import best_tiling, step_bytes
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns

_PAPER = Path(__file__).parents[1] / "jobs" / "paper"
_LIMITS = Program(
    """
    struct alignas(16) Piece { float x[4]; };
    extern "C" __global__ void copy(Piece* target, const Piece* source) {
      const long long at = blockIdx.x * 256LL + threadIdx.x;
      target[at] = source[at];
    }
    // Eight chains of multiply-adds that do not wait for each other: one instruction each,
    // at the full rate of issue.
    extern "C" __global__ void multiply_add(float* numbers, long long turns) {
      float chains[8];
      const float factor = numbers[0];
      for (int k = 0; k < 8; ++k) chains[k] = numbers[k];
      for (int turn = 0; turn < turns; ++turn)
    #pragma unroll
        for (int k = 0; k < 256; ++k) chains[k % 8] = chains[k % 8] * factor + factor;
      float sum = 0;
      for (float chain : chains) sum += chain;
      if (sum != 0) numbers[0] = sum;
    }
    """,
    ("--std=c++17",),
)
_INSTRUCTIONS_AN_UPDATE = 7.5
"""The instructions for one site in the wavefront's DOS loop, counted in its code for sm_90."""
_MOMENTS_AN_UPDATE = 4
"""A step updates half the sites, and gives two moments."""


def _best_seconds(card: Card, work: Callable[[], None]) -> float:
    """The best of several times for some work on the card, after one that compiles."""
    seconds = []
    for _ in range(4):
        card.wait()
        started = time.perf_counter()
        work()
        card.wait()
        seconds.append(time.perf_counter() - started)
    return min(seconds[1:])


def _launch_seconds(card: Card, name: str, blocks: int, *arguments: Any) -> float:
    return _best_seconds(card, lambda: card.launch(_LIMITS, name, (blocks,), 256, *arguments))


def limits(card: Card, scale: float) -> dict[str, float]:
    """The bytes that a copy reads and writes in a second, and the instructions that all lanes take
    in a second.
    """
    blocks = max(int(1e6 * scale), 1)
    target, source = (card.zeros(blocks * 256 * 4, np.float32) for _ in range(2))
    copying = 2 * blocks * 256 * 16 / _launch_seconds(card, "copy", blocks, target, source)
    blocks, turns = 64 * card.multiprocessors, max(int(2000 * scale), 1)
    issuing = (
        blocks * 256 * turns * 256 / _launch_seconds(card, "multiply_add", blocks, source, turns)
    )
    return {"copy_bytes": copying, "instructions": issuing}


def product_rate(card: Card, scale: float) -> float:
    """The floating-point operations a second of cuBLAS, on chunks as the full spectrum has them."""
    chunks, side, length = max(int(64 * scale), 1), max(int(512 * scale), 8), 2048
    vectors = card.zeros(chunks * side * length, np.float32)
    products, strides = card.zeros(chunks * side**2, np.float32), (side * length,) * 2
    seconds = _best_seconds(
        card,
        lambda: card.multiply(
            vectors, vectors, products, (chunks, side, side), length, length, strides
        ),
    )
    return 2 * chunks * side**2 * length / seconds


def _job(
    model: dict[str, Any], disorder: dict[str, Any], depth: int | None = None, **table: Any
) -> cpgf_mpi.Job:
    return cpgf_mpi.Job(
        model=model, disorder=disorder, run={"device": "gpu", "halo_steps": depth}, **table
    )


def _rate(job: cpgf_mpi.Job, moments: int, repeats: int) -> float:
    """Orbital-moments a second, at best. The first run compiles."""
    runs = [cpgf_mpi.run(job).run for _ in range(1 + repeats)]
    return job.geometry.orbitals_in_all * moments / min(run.compute_seconds for run in runs[1:])


def _even(side: float) -> int:
    return 2 * max(round(side / 2), 2)


def honeycomb(scale: float, repeats: int) -> dict[str, float]:
    """The rates of graphene with vacancies, at the default depth and at others.

    The numbers of moments make whole passes at each depth.
    """
    side = _even(40000 * scale**0.5)
    model, disorder = {"sites": (side, side)}, {"concentration": common.CONCENTRATION}
    dos = {"energies": 0, "broadenings": 1, "moments": 1680}
    rates = {"DOS": _rate(_job(model, disorder, dos=dos), 1680, repeats)}
    for depth in (8, 10, 12, 14):
        rates[f"DOS, {depth} steps a pass"] = _rate(
            _job(model, disorder, depth, dos=dos), 1680, repeats
        )
    for name, energy in (("σ(0)", 0), ("σ(E)", 0.1)):
        conductivity = {"points": [[energy, 1]], "moments": 840, "method": "single-energy"}
        rates[name] = _rate(_job(model, disorder, conductivity=conductivity), 840, repeats)
    return rates


def general(scale: float, repeats: int) -> dict[str, dict[str, float]]:
    """The DOS of other models, a step at a time and at the default depth."""
    side, edge = _even(10000 * scale**0.5), _even(600 * scale ** (1 / 3))
    on_site, vacancies = {"kind": "onsite", "width": 1}, {"concentration": common.CONCENTRATION}
    sheet, rashba = {"cells": [side, side]}, {"parameters": {"rashba": 0.1}}
    models: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "honeycomb, vacancies": (sheet | {"lattice": "honeycomb"}, vacancies),
        "square, vacancies": (sheet | {"lattice": "square"}, vacancies),
        "graphene, on-site disorder": ({"sites": (2 * side, side)}, on_site),
        "graphene in a field": (
            sheet | {"lattice": "honeycomb", "magnetic_flux": 1 / side},
            vacancies,
        ),
        "Haldane model": (sheet | {"lattice": "haldane"}, on_site),
        "Kane-Mele model": (sheet | rashba | {"lattice": "kane-mele"}, on_site),
        "cubic Anderson model": ({"lattice": "cubic", "cells": [edge] * 3}, on_site),
    }
    return {name: _against_single_steps(*entry, repeats) for name, entry in models.items()}


def _against_single_steps(
    model: dict[str, Any], disorder: dict[str, Any], repeats: int
) -> dict[str, float]:
    """The rate, the bytes that single steps move in a second, and the gain over them.

    The counted gain is in bytes moved, and is 1 for a model that has no tiles.
    """
    moments = 2 * 8 * 7 * 3  # whole passes of the usual depths
    dos = {"energies": 0, "broadenings": 1, "moments": moments}
    job = _job(model, disorder, dos=dos)
    rate = _rate(job, moments, repeats)
    single_rate = _rate(_job(model, disorder, 1, dos=dos), moments, repeats)

    system, depth = job.system, cpgf_mpi.plan(job).steps[0].halo_steps
    setup = Setup(system, system.scale(), np.float32, depth)
    storage = Storage((), exchanged=1 if system.splits_in_sublattices else 2)
    tiling = best_tiling(setup, storage)
    cell_steps = single_rate / 2 / system.row_shape[0]
    return {
        "rate": rate,
        "single_step_bytes": cell_steps * step_bytes(setup, storage),
        "gain": rate / single_rate,
        "counted_gain": tiling.gain if tiling else 1.0,
    }


def batches(card: Card, scale: float, repeats: int) -> dict[str, dict[str, float]]:
    """The DOS of small Anderson lattices, in the largest batch and one sample at a time."""
    backend, found = CudaBackend(card.multiprocessors), {}
    for side in (_even(full_side * scale**0.5) for full_side in (64, 256, 1000)):
        model = {"lattice": "square", "cells": [side, side]}
        dos = {"energies": 0, "broadenings": 1}
        system = _job(model, {"kind": "onsite", "width": 1}, dos=dos).system
        alone = Setup(system, system.scale(), np.float32, depth=1)
        together = dataclasses.replace(alone, copies=backend.batching(alone).most)
        passes = max(int(32 * scale), 1)
        rate, single_rate = (
            _engine_rate(backend, setup, passes, repeats) for setup in (together, alone)
        )
        found[f"{side} × {side} cells"] = {
            "copies": together.copies,
            "rate": rate,
            "gain": rate / single_rate,
        }
    return found


def _engine_rate(backend: CudaBackend, setup: Setup, passes: int, repeats: int) -> float:
    """Orbital-moments a second at the default depth, with the drawing of each sample."""
    geometry, storage, vector = setup.system.geometry, Storage(("v", "v'")), Vector("v")
    setup = dataclasses.replace(setup, depth=backend.depth(setup, geometry.rows, storage, None))
    engine, coefficients = (
        backend.engine(setup, range(geometry.rows), storage),
        np.full(setup.depth, 2.0),
    )
    seconds = []
    for seed in range(1 + repeats):  # the first compiles
        started = time.perf_counter()
        for copy in range(setup.copies):
            engine.load(Realisation(setup.system, seed, copy), RandomSigns(np.uint64(copy)), copy)
        engine.seed(vector, None)
        engine.clear(vector.partner)
        for number in range(passes):
            engine.wrap_halos(storage.vector_names, engine.halo)
            engine.advance(Pass(vector.after(number * setup.depth), coefficients), Portion.WHOLE)
        engine.wait()
        seconds.append(time.perf_counter() - started)
    engine.close()
    moments = 2 * passes * setup.depth
    return setup.copies * geometry.orbitals_in_all * moments / min(seconds[1:])


def gpuqt_rate(program: Path, scale: float) -> float:
    """GPUQT's site-moments a second on its own example's 2e7 sites, once it has given our DOS."""
    cells = _even(4000 * scale**0.5), _even(2500 * scale**0.5)
    peer, energies = Gpuqt(program, cells, common.CONCENTRATION), [-2.0, 1.0, 2.7, 5.0]
    dos = {"energies": energies, "broadenings": 1, "moments": 200}
    job = _job(
        {"sites": (2 * cells[0], cells[1])}, {"concentration": common.CONCENTRATION}, dos=dos
    )
    ours = cpgf_mpi.run(job).dos(kernel="jackson").value
    common.require_same("GPUQT", peer.dos(energies, 200), ours, 0.03)
    return peer.dos_rate(1000, 13000)


def paper_job(name: str) -> dict[str, Any]:
    """Time one of the paper's jobs as a user runs it, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.h5")
        command = [
            "run",
            _PAPER / f"{name}.toml",
            "-o",
            output,
            "--device",
            "gpu",
            "--no-checkpoints",
        ]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "cpgf_mpi", *command], check=True)
        seconds = time.perf_counter() - started
        return {"seconds": seconds, "run": dataclasses.asdict(cpgf_mpi.load_result(output).run)}


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument(
        "--gpuqt", type=Path, help="GPUQT's program, built for this card in single precision"
    )
    options.add_argument(
        "--scale",
        type=float,
        default=1.0,
        help="a factor on all sizes; 1 needs 20 GB, and less leaves out the paper's jobs",
    )
    given = options.parse_args()
    sys.stdout.reconfigure(line_buffering=True)  # a booking may end at any time
    card = open_card(0)
    found: dict[str, Any] = {"card": card.name}
    try:
        _main_figures(card, found, given.scale, given.repeats)
        _other_figures(card, found, given.scale, given.repeats)
        if given.gpuqt:
            card.release()
            found["gpuqt"] = gpuqt_rate(given.gpuqt, given.scale)
            ratio = found["honeycomb"]["DOS"] / found["gpuqt"]
            print(f"GPUQT: {found['gpuqt']:.3g} site-moments/s, and ours is {ratio:.3g} times that")
    finally:
        common.record(given.out, "gpu", found)
    require_agreement(found["beside the CPU"])


def _main_figures(card: Card, found: dict[str, Any], scale: float, repeats: int) -> None:
    """The card's limits, the paper's model and jobs, and the comparison with the CPU."""
    found["limits"] = limits(card, scale) | {"product_flops": product_rate(card, scale)}
    copying, flops = found["limits"]["copy_bytes"], found["limits"]["product_flops"]
    issuing = found["limits"]["instructions"] / _INSTRUCTIONS_AN_UPDATE * _MOMENTS_AN_UPDATE
    print(
        f"{card.name}: a copy moves {copying:.3g} bytes/s; products take {flops:.3g} flop/s; "
        f"instructions limit the DOS to {issuing:.3g} a second"
    )

    found["honeycomb"] = honeycomb(scale, repeats)
    for name, rate in found["honeycomb"].items():
        print(f"{name:28} {rate:.3g} site-moments/s")
    dos = found["honeycomb"]["DOS"]
    print(
        f"the DOS is at {dos / issuing:.0%} of the instruction limit, and "
        f"{dos / (copying / 3):.2g} × the limit of one step a memory pass"
    )

    card.release()  # other processes need the card
    for name in ("fig1", "headline") if scale >= 1 else ():
        found[name] = paper_job(name)
        print(f"jobs/paper/{name}.toml: {found[name]['seconds']:.1f} s from start to exit")
    found["beside the CPU"] = compare_jobs(scale)


def _other_figures(card: Card, found: dict[str, Any], scale: float, repeats: int) -> None:
    """Tiles beside single steps, and batches beside single samples."""
    found["general"] = general(scale, repeats)
    for name, one in found["general"].items():
        print(
            f"{name:28} {one['rate']:.3g} site-moments/s, {one['gain']:.2f} × halo_steps = 1 "
            f"({one['counted_gain']:.1f} by count), which moves "
            f"{one['single_step_bytes'] / found['limits']['copy_bytes']:.0%} of a copy's bytes"
        )

    found["batches"] = batches(card, scale, repeats)
    for name, one in found["batches"].items():
        print(
            f"{name:28} {one['rate']:.3g} site-moments/s in batches of {one['copies']}, "
            f"{one['gain']:.2f} × one sample at a time"
        )


if __name__ == "__main__":
    main()
