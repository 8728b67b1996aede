"""What disorder does to a wave on average: it shifts the wave's energy, and damps it at a rate Γ.

The estimates err towards too little scattering. Listed positions and landscapes count for nothing,
and a wave is taken to live on the orbital of the cell that has the least disorder.
"""

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.band_survey import BandSurvey

_ITERATIONS = 8


def mean_shifts(system: System) -> Floats:
    """What disorder adds to each orbital of the cell on average, in eV."""
    shifts = np.zeros(len(system.geometry.unit_cell.orbitals))
    for term in system.disorder:
        if term.share and term.is_uniform:
            chosen = term.chosen(system.geometry)
            shifts[chosen] += term.mean_shift(system.geometry.hopping_squares[chosen])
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


def _variances(system: System, energies: Floats) -> Floats:
    """<V²> at each energy, in eV²."""
    strongest = system.geometry.hopping_squares
    total = np.zeros((len(strongest), len(energies)))
    for term in system.disorder:
        if term.share and term.is_uniform:
            chosen = term.chosen(system.geometry)
            total[chosen] += term.variance(strongest[chosen, None], energies)
    return np.asarray(total.min(axis=0), float)
