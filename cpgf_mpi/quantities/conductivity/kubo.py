"""Hall and optical conductivities, as double sums over energies weighted by the matrix of moments.

Both are σ = (2π g_s / Ω) Σ_nm F(E_n, E_m) ħv^a_nm ħv^b_mn, in e²/h. A cosine transform of V on both
sides turns the sum over states into one over the N Chebyshev nodes, which is exact wherever F is
smooth on the scale of their spacing.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.thermal import fermi, fermi_width

Kernel = Callable[[Floats, float], Floats]
"""The weight of transitions, from their energies and the broadening."""

_TERMS_AT_ONCE = 1 << 20
_RESOLVED_GAP = 3
"""The least gap that η resolves, in units of η.

Below it, transitions are those of a metal with the lifetime ħ/2η.
"""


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


def hall_kernel(gaps: Floats, broadening: float) -> Floats:
    """1 / (Δ² + 4η²), the limit at ω → 0 of a transition between two levels of half-width η."""
    return 1 / (gaps**2 + 4 * broadening**2)


def plateau_kernel(gaps: Floats, broadening: float) -> Floats:
    """What `hall_kernel` lacks of 1/Δ², for transitions across a gap that η resolves."""
    ratios = (gaps / (_RESOLVED_GAP * broadening)) ** 2
    cut_off = -np.expm1(-(ratios**3)) / np.maximum(ratios, 1e-100)
    return np.asarray((2 / _RESOLVED_GAP) ** 2 * cut_off * hall_kernel(gaps, broadening))


def kernel_rows(
    kernel: Kernel, energies: Floats, broadening: float
) -> Iterator[tuple[NDArray[np.int64], Floats]]:
    """A kernel of E_k - E_l, some rows at a time, each with their numbers."""
    for rows in in_pieces(np.arange(len(energies)), len(energies)):
        yield rows, kernel(energies[rows, None] - energies, broadening)


def curvature(matrix: Floats, scale: Scale, kernel: Kernel, broadening: float) -> Floats:
    """c_k at each node, with Σ c_k f_k = Σ (f_n - f_m) Im[v^a_nm v^b_mn] kernel(E_n - E_m)."""
    energies, weights = node_weights(matrix, scale)
    found = np.empty(len(energies))
    for rows, factors in kernel_rows(kernel, energies, broadening):
        found[rows] = ((weights[rows] - weights[:, rows].T) * factors).sum(axis=1)
    return found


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
    energies = nodes[0][0]
    width = fermi_width(thermal, broadening)
    filled = occupation(energies, fermi_energy, thermal, broadening)
    values = np.zeros((len(nodes), len(photons)), complex)
    for rows in in_pieces(np.arange(len(energies)), len(energies)):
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


def in_pieces(rows: NDArray[np.int64], columns: int) -> list[NDArray[np.int64]]:
    """Rows of a matrix, few enough at a time to keep temporary arrays small."""
    return np.array_split(rows, max(min(1 + len(rows) * columns // _TERMS_AT_ONCE, len(rows)), 1))
