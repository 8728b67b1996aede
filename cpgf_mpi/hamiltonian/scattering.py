"""What disorder does to a wave on average: it shifts its energy, and damps it at a rate Γ.

The estimates err towards too little scattering. Listed positions and landscapes count for nothing,
and a wave is taken to live on the orbital of the cell that has the least disorder.
"""

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.band_survey import BandSurvey
from cpgf_mpi.lattices.bands import bloch_model

_ITERATIONS = 8


def mean_shifts(system: System) -> Floats:
    """What disorder adds to each orbital of the cell on average, in eV."""
    shifts = np.zeros(len(system.model.unit_cell.orbitals))
    for entry in system.disorder:
        if entry.share and entry.is_uniform:
            chosen = entry.chosen(system.model)
            shifts[chosen] += entry.mean_shift(_strongest(system)[chosen])
    return shifts


def scattering_rates(
    system: System, bands: BandSurvey, energies: Floats, broadenings: Floats
) -> Floats:
    """Γ = π <V²> ρ(E) in eV, by the self-consistent Born approximation.

    ρ is the clean density, broadened by η + Γ.
    """
    variances = _variances(system, energies)
    rates = np.zeros(len(energies))
    if not variances.any():
        return rates
    distances = bands.edges - energies[:, None]
    for _ in range(_ITERATIONS):
        angles = np.arctan2(distances, (broadenings + rates)[:, None])
        pi_density = np.diff(angles, axis=1) @ bands.density
        # The exact Γ is at most √<V²>. Half steps keep the iteration from swinging about on a flat
        # band.
        rates = (rates + np.minimum(variances * pi_density, np.sqrt(variances))) / 2
    return rates


def _strongest(system: System) -> Floats:
    """Σ|t|² of each orbital of the cell.

    A potential whose square is larger scatters no more than a vacancy does.
    """
    model = bloch_model(system.model)
    return model.per_orbital(np.abs(model.value) ** 2)[: len(system.model.unit_cell.orbitals)]


def _variances(system: System, energies: Floats) -> Floats:
    """<V²> at each energy, in eV²."""
    strongest = _strongest(system)
    total = np.zeros((len(strongest), len(energies)))
    for entry in system.disorder:
        if entry.share and entry.is_uniform:
            chosen = entry.chosen(system.model)
            total[chosen] += entry.variance(strongest[chosen, None], energies)
    return np.asarray(total.min(axis=0), float)
