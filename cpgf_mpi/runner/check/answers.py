"""The trial of the values: a small job on all ranks, beside an answer that uses no engine.

The answer takes the same sample and random vector, as scipy's matrices, and applies functions of H
by Lanczos's method. So it has no noise of its own, and shows an error in a single halo.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import CpgfError
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns
from cpgf_mpi.job.job import Job
from cpgf_mpi.parallel.team import Communicator, Team
from cpgf_mpi.run_settings import Device
from cpgf_mpi.runner.check.finding import Finding
from cpgf_mpi.runner.execute.run import run

log = logging.getLogger("cpgf_mpi")

_SITES, _ROWS_A_RANK, _FEWEST_COLUMNS = 160_000, 8, 32
_BROADENING = 0.5
_LANCZOS_STEPS = 240
_TOLERANCE = 2e-5
"""The largest relative difference that is accepted. Single precision leaves about 1e-6."""
_REMEDY = (
    "Trust no result from here. Try one process, --threads 1, the other device and "
    "NUMBA_CPU_NAME=generic to find the part at fault, and report it as CONTRIBUTING.md says"
)


def try_values(comm: Communicator | None, device: Device, threads: int | None) -> list[Finding]:
    """Check the DOS and σ(0) of graphene with vacancies, with a strip on every rank. Collective."""
    world = Team(comm)
    job = trial_job(world.size)
    level = log.level
    log.setLevel(logging.ERROR)  # this lattice stands for no larger one, so its warnings are idle
    try:
        result = run(job, comm=comm, device=device, threads=threads, progress=False)
    except CpgfError as error:
        return [Finding("values", f"the trial job failed: {error}", _REMEDY)]
    finally:
        log.setLevel(level)
    if result is None:
        return []
    findings = []
    where = f"on {world.size} rank(s) of the {device.upper()}"
    found = {"DOS": result.curve("dos"), "σ(0)": result.curve("conductivity")}
    for (name, curve), expected in zip(found.items(), independent_values(job), strict=True):
        value = float(curve.value[0])
        difference = abs(value / expected - 1)
        text = f"{value:.6g} {where}; Lanczos's method gives {expected:.6g} ({difference:.0e} off)"
        findings.append(Finding(name, text, None if difference <= _TOLERANCE else _REMEDY))
    return findings


def trial_job(ranks: int) -> Job:
    rows = max(_ROWS_A_RANK * ranks, 400)
    columns = max(_SITES // rows // 2 * 2, _FEWEST_COLUMNS)
    table = {"energies": 0, "broadenings": _BROADENING, "tolerance": 1e-7}
    return Job.model_validate(
        {
            "model": {"lattice": "graphene", "sites": (columns, rows)},
            "disorder": {"kind": "vacancies", "concentration": 0.02},
            "run": {"groups": 1, "distribution": "signs"},
            "dos": table,
            "conductivity": table | {"method": "single-energy", "estimator": "symmetric"},
        }
    )


def independent_values(job: Job) -> tuple[float, float]:
    """The DOS and σ at E = 0 for the job's first random vector, which lies on sublattice A."""
    system, matrices, rows = job.system, job.matrices(), range(job.geometry.rows)
    present = Realisation(system, job.run.seed, 0).present(rows)
    signs = RandomSigns(generator.stream("vector", job.run.seed, 0, 0)).values(system, rows)
    is_on_a = matrices.orbitals == "A"
    probe = np.where(is_on_a, signs[present], 0.0)

    def lorentzian(energies: Floats) -> Floats:
        return _BROADENING / (energies**2 + _BROADENING**2)

    rooted = _apply(lambda energies: np.sqrt(lorentzian(energies)), matrices.hamiltonian, probe)
    moved = (matrices.velocity[0] @ rooted).imag
    # The two sublattices have equal traces, but for the zero modes of the one with more sites.
    zero_modes = 2 * is_on_a.sum() - len(is_on_a)
    states = (2 * rooted @ rooted - zero_modes / _BROADENING) / np.pi
    kubo = 2 * moved @ _apply(lorentzian, matrices.hamiltonian, moved)
    spins = job.geometry.spin_degeneracy
    return spins * states / job.geometry.orbitals_in_all, 2 * spins * kubo / job.geometry.volume


def _apply(function: Callable[[Floats], Floats], hamiltonian: Any, vector: Floats) -> Floats:
    """f(H) · vector. The Lanczos vectors are made twice, since they would not all fit in memory."""
    steps = itertools.islice(_lanczos(hamiltonian, vector), _LANCZOS_STEPS)
    diagonal, beside = np.transpose([(alpha, beta) for _, alpha, beta in steps])
    levels, states = linalg.eigh_tridiagonal(diagonal, beside[:-1])
    weights = np.linalg.norm(vector) * states @ (function(levels) * states[0])
    total = np.zeros_like(vector)
    for weight, (basis_vector, _, _) in zip(weights, _lanczos(hamiltonian, vector), strict=False):
        total += weight * basis_vector
    return total


def _lanczos(hamiltonian: Any, vector: Floats) -> Iterator[tuple[Floats, float, float]]:
    """Each Lanczos vector, with H's diagonal element on it and the element to the next one."""
    previous, current, beta = np.zeros_like(vector), vector / np.linalg.norm(vector), 0.0
    while True:
        following = hamiltonian @ current - beta * previous
        alpha = float(following @ current)
        following -= alpha * current
        beta = float(np.linalg.norm(following))
        yield current, alpha, beta
        previous, current = current, following / beta
