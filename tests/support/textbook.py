"""References from Boltzmann's equation and from band structures. None uses the program's formulas.

Lattices have a hopping of 1 eV, and ħ = 1. Conductivities are in e²/h, with both spins.
"""

import numpy as np
from scipy import constants, special

import cpgf_mpi

BOLTZMANN = constants.k / constants.e
HBAR = constants.hbar / constants.e * 1e15
CONDUCTANCE = constants.e**2 / constants.h


def run(model, vectors=8, disorder=(), **tables):
    job = cpgf_mpi.Job(model=model, disorder=disorder, run={"random_vectors": vectors}, **tables)
    return cpgf_mpi.run(job)


def at(energies, broadening, **keys):
    return {"energies": energies, "broadenings": broadening, **keys}


def assert_agrees(curve, expected, share=0.03, floor=0.0):
    """Within three error bars and a `share`, with bars that are small enough to tell."""
    error = 0 if curve.error is None else np.abs(curve.error)
    size = np.abs(expected)
    assert np.all(error <= 0.25 * size + floor), (curve.value, error, expected)
    allowed = 3 * error + share * size + floor
    assert np.all(np.abs(curve.value - expected) <= allowed), (curve.value, error, expected)


def zone(side=600):
    k = 2 * np.pi * (np.arange(side) + 0.5) / side
    return np.meshgrid(k, k)


def fermi_slope(excess, thermal):
    return special.expit(excess / thermal) * special.expit(-excess / thermal) / thermal


def square_band():
    """Its energies, the velocity along x, and the inverse mass along y."""
    kx, ky = zone()
    return -2 * np.cos(kx) - 2 * np.cos(ky), 2 * np.sin(kx), 2 * np.cos(ky)


def drude(energy, broadening, flux):
    """σ_xx and σ_xy of the square lattice, with the lifetime 1/2η."""
    levels, velocity, inverse_mass = square_band()
    weights, lifetime = fermi_slope(levels - energy, 0.03) * velocity**2, 1 / (2 * broadening)
    angle = 2 * np.pi * flux * lifetime * np.sum(weights * inverse_mass) / weights.sum()
    along = 4 * np.pi * lifetime * weights.mean() / (1 + angle**2)
    return np.array([along, -along * angle])


def gapped_honeycomb(mass):
    """Its two bands, their velocities along x, and the area of its cell."""
    side, (p, q) = np.sqrt(3) * 0.142, zone()
    bonds = 1 + np.exp(1j * p) + np.exp(1j * q)
    slope = 0.5j * side * (np.exp(1j * p) - np.exp(1j * q))
    upper = np.hypot(mass, abs(bonds))
    velocity = (bonds.conj() * slope).real / upper
    return np.array([upper, -upper]), np.array([velocity, -velocity]), side**2 * np.sqrt(3) / 2


def boltzmann(levels, velocity, area, energy, broadening, kelvin):
    """σ, the Seebeck coefficient in µV/K, and κ in W/K. The last two axes run over k."""
    weights = fermi_slope(levels - energy, BOLTZMANN * kelvin) * velocity**2
    factor = 4 * np.pi / area / (2 * broadening) / np.prod(levels.shape[-2:])
    zeroth, first, second = (factor * np.sum(weights * (levels - energy) ** j) for j in range(3))
    heat = CONDUCTANCE * (second - first**2 / zeroth) / kelvin
    return zeroth, -1e6 * first / zeroth / kelvin, heat
