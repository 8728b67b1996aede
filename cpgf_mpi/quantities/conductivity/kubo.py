"""Hall and optical conductivities, as double sums over energies weighted by the matrix of moments.

Both are σ = (2π g_s / Ω) Σ_nm F(E_n, E_m) ħv^a_nm ħv^b_mn, in e²/h. A cosine transform of V on both
sides turns the sum over states into one over the N Chebyshev nodes, which is exact wherever F is
smooth on the scale of their spacing.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.chebyshev import Floats, Scale
from cpgf_mpi.thermal import fermi, fermi_width

_TERMS_AT_ONCE = 1 << 20


def node_weights(matrix: Floats, scale: Scale) -> tuple[Floats, Floats]:
    """The nodes' energies, and W with Σ_kl F(E_k, E_l) W_kl = Σ_nm F(E_n, E_m) ħv^a_nm ħv^b_mn.

    As in `matrix`, the real part of the velocities' product is in the symmetric part of W, and the
    imaginary part in the antisymmetric.
    """
    from scipy import fft  # slow to import

    count = len(matrix)
    return scale.nodes(count), fft.dctn(matrix.T / count**2, type=3, overwrite_x=True)


def occupation(
    energies: Floats, fermi_energy: Floats | float, thermal: float, broadening: float
) -> Floats:
    """The Fermi function, never sharper than η resolves."""
    return fermi(energies - fermi_energy, fermi_width(thermal, broadening))


def hall(
    matrix: Floats, scale: Scale, fermi_energies: Floats, broadening: float, thermal: float
) -> Floats:
    """The antisymmetric part of Bastin's formula.

    It is 2π Σ (f_n - f_m) Im[v^a_nm v^b_mn] Re (E_n - E_m + iη)⁻².
    """
    energies, weights = node_weights(matrix, scale)
    curvature = np.empty(len(energies))
    for rows, kernel in hall_kernel(energies, broadening):
        curvature[rows] = ((weights[rows] - weights[:, rows].T) * kernel).sum(axis=1)
    return filled_sum(energies, curvature, fermi_energies, broadening, thermal)


def hall_kernel(energies: Floats, broadening: float) -> Iterator[tuple[NDArray[np.int64], Floats]]:
    """Re (E_k - E_l + iη)⁻², some rows at a time, each with their numbers."""
    for rows in _in_pieces(len(energies)):
        squares = (energies[rows, None] - energies) ** 2
        yield rows, (squares - broadening**2) / (squares + broadening**2) ** 2


def filled_sum(
    energies: Floats, curvature: Floats, fermi_energies: Floats, broadening: float, thermal: float
) -> Floats:
    """2π times the curvature of the nodes that are filled, at each Fermi energy."""
    sums = [occupation(energies, mu, thermal, broadening) @ curvature for mu in fermi_energies]
    return 2 * np.pi * np.array(sums)


def optical(
    matrices: Iterable[Floats],
    scale: Scale,
    photons: Floats,
    broadening: float,
    fermi_energy: float,
    thermal: float,
) -> NDArray[np.complex128]:
    """-2πi Σ (f_n - f_m) / (E_n - E_m) · v^a_nm v^b_mn / (ħω + E_n - E_m + 2iη)

    The shape is (matrices, photons).

    Each of a transition's two levels has the half-width η.
    """
    nodes = [node_weights(matrix, scale) for matrix in matrices]
    energies, width = nodes[0][0], fermi_width(thermal, broadening)
    filled = occupation(energies, fermi_energy, thermal, broadening)
    values = np.zeros((len(nodes), len(photons)), complex)
    for rows in _in_pieces(len(energies)):
        # Each pair once, with E_k ≥ E_l, and only where the occupations differ or change.
        k, l = np.nonzero(np.triu(filled * (1 - filled[rows, None]) > 1e-15, rows[0]))  # noqa: E741
        k += rows[0]
        gap = energies[k] - energies[l]
        slope = np.where(
            k == l,
            filled[k] * (filled[k] - 1) / width / 2,
            (filled[k] - filled[l]) / np.where(k == l, 1, gap),
        )
        even = np.array([slope * (weights[k, l] + weights[l, k]) for _, weights in nodes])
        odd = np.array([slope * gap * (weights[k, l] - weights[l, k]) for _, weights in nodes])
        for index, z in enumerate(photons + 2j * broadening):
            poles = (1 / (z * z - gap * gap)).view(float).reshape(-1, 2)
            values[:, index] += z * ((even @ poles) @ [1, 1j]) - 1j * ((odd @ poles) @ [1, 1j])
    return -2j * np.pi * values


def _in_pieces(count: int) -> list[NDArray[np.int64]]:
    """The rows of a square matrix, few enough at a time to keep temporary arrays small."""
    return np.array_split(np.arange(count), min(1 + count**2 // _TERMS_AT_ONCE, count))
