"""The textbook baseline: a stored scipy matrix and the doubled recursion."""

import time

import numpy as np
from scipy import sparse

from benchmarks.common import CONCENTRATION
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale, doubled


def dos(
    side: int, scale: Scale, moments: int, energies: Floats, broadening: float
) -> tuple[Floats, float]:
    """ν of side × side sites of graphene with vacancies, and the seconds of the recursion."""
    random = np.random.default_rng(1)
    present = random.random(side * side) >= CONCENTRATION
    y, x = np.divmod(np.arange(side * side, dtype=np.int32), side)
    neighbours = [
        y * side + (x + 1) % side,
        y * side + (x - 1) % side,
        (y + 1 - 2 * ((x + y) % 2)) % side * side + x,
    ]
    columns = np.stack(neighbours, axis=1)
    values = (-2 * 2.7 / scale.bound * present[columns] * present[:, None]).astype(np.float32)
    twice_h = sparse.csr_array(
        (values.ravel(), columns.ravel(), np.arange(0, columns.size + 1, 3, dtype=np.int32))
    )
    current = (random.choice([-1, 1], side * side) * present).astype(np.float32)
    previous, sums = twice_h @ current / 2, [(float(current @ current), 0.0)]
    started = time.perf_counter()
    for _ in range(moments // 2):
        previous, current = current, np.subtract(twice_h @ current, previous, out=previous)
        sums.append((float(current @ current), float(current @ previous)))
    seconds = time.perf_counter() - started
    values = scale.lorentzian(energies, broadening, moments) @ doubled(np.array(sums), moments)
    return 2 * values / (np.pi * side * side), seconds
