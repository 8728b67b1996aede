"""The choice of the faster of the two methods for a static conductivity."""

from collections.abc import Mapping, Sequence

from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.quantities.conductivity.full_spectrum import MAX_MATRIX_MOMENTS
from cpgf_mpi.quantities.conductivity.single_energy import MAX_POINTS
from cpgf_mpi.stages.matrices import COPY_COST, PRODUCT_COST

NOISE_RATIO = 5
"""About how many times more vectors the full spectrum needs than the symmetric estimator."""


def cheaper_method(
    ensemble: Ensemble, pairs: Sequence[tuple[float, float]], counts: Mapping[float, int]
) -> tuple[str, str]:
    """The cheaper method and the reason for it, given the moments that each broadening needs.

    The choice depends on the job alone, never on the machine.
    """
    share = 0.5 if ensemble.one_sublattice else 1.0
    single = 0.0
    for energy, broadening in pairs:
        starts_on_half = energy == ensemble.scale.centre
        single += 1.5 * counts[broadening] * (share if starts_on_half else 1)

    most = max(counts.values())
    full = PRODUCT_COST * (share * most) ** 2 + 2.5 * COPY_COST * share * most
    if not ensemble.is_exact:
        full *= NOISE_RATIO

    if most <= MAX_MATRIX_MOMENTS and (full < single or len(pairs) > MAX_POINTS):
        reason = f"single-energy points would cost about {single / full:.2g} times as much"
        return "full-spectrum", reason
    reason = f"the full spectrum would cost about {full / single:.3g} times as much"
    return "single-energy", f"{reason} for the same error"
