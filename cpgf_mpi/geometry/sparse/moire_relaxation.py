"""The displacements with which two twisted graphene sheets relax in their planes.

It is the continuum model of Nam and Koshino, Phys. Rev. B 96, 075311 (2017). The layers move by
±u/2, and u makes the sum of their elastic energy and of the stacking energy 2V Σ cos(G·r + b·u)
least. The sum is over three reciprocal vectors b of graphene, and G is their difference between
the layers.
"""

import math

import numpy as np

from cpgf_mpi.base.arrays import Floats

_LAME, _SHEAR = 325.0, 957.0
"""λ and μ of one layer, in eV/nm²."""
_STACKING = 0.160
"""V in eV/nm². AA stacking then costs 18.9 meV an atom more than AB."""
_GRID_STEP = 0.35
"""The spacing of the grid in nm, which resolves the walls between domains, 5 nm wide."""
_DIGITS = 9
"""The decimals of a nm that are kept, so that every machine builds the same cell."""


def relative_displacements(box: Floats, waves: Floats, moire: Floats, points: Floats) -> Floats:
    """u at some points in nm. All arrays have a row of x and y for each vector.

    `waves` are the three b, and `moire` the three G, which are reciprocal vectors of the `box`.
    """
    from scipy import optimize  # slow to import

    side = 2 * max(math.ceil(np.linalg.norm(box[0]) / _GRID_STEP / 2), 8) + 1
    orders = np.fft.fftfreq(side, 1 / side)
    q = 2 * np.pi * np.stack(np.meshgrid(orders, orders, indexing="ij"), -1) @ np.linalg.inv(box).T
    grid = np.indices((side, side)).transpose(1, 2, 0) / side @ box
    softness = _root_of_compliance(q)

    def softened(field: Floats) -> Floats:
        spectrum = softness @ np.fft.fft2(field, axes=(0, 1))[..., None]
        return np.asarray(np.fft.ifft2(spectrum[..., 0], axes=(0, 1)).real)

    def energy_and_gradient(flat: Floats) -> tuple[float, Floats]:
        """In variables whose elastic energy is a plain sum of squares."""
        phases = grid @ moire.T + softened(flat.reshape(grid.shape)) @ waves.T
        force = softened(2 * _STACKING * np.sin(phases) @ waves)
        return flat @ flat / 4 + 2 * _STACKING * np.cos(phases).sum(), flat / 2 - force.ravel()

    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 2000}
    found = optimize.minimize(
        energy_and_gradient, np.zeros(grid.size), jac=True, method="L-BFGS-B", options=options
    )
    harmonics = np.fft.fft2(softened(found.x.reshape(grid.shape)), axes=(0, 1)) / side**2
    harmonics = harmonics.round(_DIGITS - 2)
    first, second = np.exp(2j * np.pi * (points @ np.linalg.inv(box)).T[:, :, None] * orders)
    parts = [np.sum(first @ part * second, axis=1).real for part in np.moveaxis(harmonics, -1, 0)]
    return np.transpose(parts).round(_DIGITS)


def _root_of_compliance(q: Floats) -> Floats:
    """K^(-1/2) for each wave vector, where K = μ q² + (λ + μ) q qᵀ; and zero at q = 0."""
    size = np.linalg.norm(q, axis=-1)[..., None, None]
    size[0, 0] = np.inf
    along = q[..., :, None] * q[..., None, :] / size**2
    across = np.eye(2) - along
    return np.asarray((along / math.sqrt(_LAME + 2 * _SHEAR) + across / math.sqrt(_SHEAR)) / size)
