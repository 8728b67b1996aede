"""TBPLaS 1.6 on one thread, in a Python that the user supplies, on our own matrix.

It propagates a state in time, in complex double precision. Its Fortran is built with
`-O3 -march=native`, as its own configuration has it.
"""

import math
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import cpgf_mpi
from benchmarks.common import ONE_THREAD
from cpgf_mpi.base.arrays import Floats

_DECAY = 6
"""The correlation is followed until the broadening has damped it by this many powers of e."""
_CHILD = """
import sys, time, types, numpy, scipy.sparse, tbplas
matrix = scipy.sparse.load_npz("h.npz")
sample = types.SimpleNamespace(rescale=1.0, energy_range=2.0, build_ham_csr=lambda: matrix)
config = tbplas.Config()
config.generic.update(nr_random_samples=1, nr_time_steps=int(sys.argv[1]))
solver = tbplas.Solver(sample, config, echo_details=False)
started = time.perf_counter()
correlation = solver.calc_corr_dos()
seconds, terms = time.perf_counter() - started, len(solver._get_bessel_series(numpy.pi))
numpy.savez("found.npz", correlation=correlation, seconds=seconds, products=terms - 1)
"""


class Outcome(NamedTuple):
    values: Floats
    product_rate: float
    """Orbitals times products with H, a second."""
    moment_rate: float
    """Site-moments a second. Each of its time steps resolves as much as π moments do."""


def dos(python: Path, job: cpgf_mpi.Job, energies: Floats, broadening: float) -> Outcome:
    """ν from one random vector, on our spectral bound."""
    scale, hamiltonian = job.system.scale(), job.matrices().hamiltonian
    orbitals, time_step = hamiltonian.shape[0], math.pi / scale.bound
    rescaled = (hamiltonian - scale.centre * sparse.eye_array(orbitals)) / scale.bound
    steps = math.ceil(_DECAY / broadening / time_step)
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder, "h.npz"), sparse.csr_matrix(rescaled, dtype=complex), False)
        command = [python.absolute(), "-c", _CHILD, str(steps)]
        subprocess.run(command, env=ONE_THREAD, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        found = dict(np.load(Path(folder, "found.npz")))
    times = time_step * np.arange(steps + 1)
    waves = np.exp(np.outer(1j * (energies - scale.centre) - broadening, times))
    values = np.trapezoid(waves * found["correlation"], times).real / math.pi
    # Sampling in time repeats each Lorentzian with the period 2W. This is the sum of their tails.
    values -= math.pi * broadening / (12 * scale.bound**2)
    step_rate = orbitals * steps / float(found["seconds"])
    return Outcome(
        job.geometry.spin_degeneracy * values,
        step_rate * int(found["products"]),
        step_rate * math.pi,
    )
