"""When the slabs of a sample may stand for independent samples, and how many to keep."""

import math

from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.estimator import Estimator

_FEWEST_ROWS = 128
_SLABS_WITHIN_BYTES = {64: 32e6, 16: 256e6, 8: 2e9}
"""Each number of slabs that may be kept, with the most bytes that their sums may take."""
_MOST_POOLED_SLABS = 16
_SHORTEST_SIDE = 12
"""The shortest side that slabs can give an error bar for, in units of ħv/η.

ħv/η is the distance over which the slabs' shares are correlated.
"""


def slabs_to_keep(ensemble: Ensemble, estimator: Estimator, widest_broadening: float) -> int:
    """The number of slabs to keep: 1 if they could give no error bar, or if none is wanted."""
    if ensemble.independent_samples(estimator) >= ENOUGH_SAMPLES:
        return 1
    if reason_against_slabs(ensemble, estimator, widest_broadening):
        return 1
    count = _affordable_slabs(estimator)
    return min(count, _MOST_POOLED_SLABS) if estimator.pooled else count


def reason_against_slabs(ensemble: Ensemble, estimator: Estimator, broadening: float) -> str | None:
    """The reason why slabs cannot stand for independent samples, or None if they can."""
    system, geometry = ensemble.system, ensemble.geometry
    side = geometry.side_name(len(geometry.grid) - 1)
    if not system.is_random and (ensemble.is_exact or not estimator.is_trace):
        return "nothing in this job is random"
    if estimator.is_local:
        return "this quantity has no spatial blocks"
    if not ensemble.run.spatial_blocks:
        return "run.spatial_blocks is off"
    if reason := system.reason_against_slabs() or geometry.reason_against_slabs():
        return reason
    if geometry.rows < _FEWEST_ROWS:
        return f"the lattice is too short along {side} for enough spatial blocks"
    if not _affordable_slabs(estimator):
        return "spatial blocks of so many moments would take too much memory"
    ratio = _SHORTEST_SIDE * correlated_rows(system, broadening) / geometry.rows
    if ratio > 1:
        return (
            f"spatial blocks are too short at a broadening of {broadening:g} eV, which needs "
            f"{math.ceil(10 * ratio) / 10:g} times the length along {side}"
        )
    return None


def pairs_rows(system: System, estimator: Estimator) -> bool:
    """Whether slabs must hold whole pairs of rows.

    Where rows take turns to be on A, the slabs of a start on A are alike only if they do.
    """
    halves = system.sublattices
    return bool(estimator.one_sublattice and halves and halves.swaps[-1])


def correlated_rows(system: System, broadening: float) -> float:
    """How many rows the fastest wave crosses before η damps it.

    It is at least the longest bond, and the range of the disorder's own correlations.
    """
    speed = system.geometry.fastest_speed(len(system.geometry.grid) - 1)
    return max(speed / broadening, system.reach.rows, system.correlated_rows)


def _affordable_slabs(estimator: Estimator) -> int:
    for count, most_bytes in _SLABS_WITHIN_BYTES.items():
        if count * estimator.sum_bytes <= most_bytes:
            return count
    return 0
