"""Monolayers whose parameters were fitted to first-principles bands."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Energy, checked
from cpgf_mpi.lattices.lattice import Lattice


class _ThreeBandFit(NamedTuple):
    """The parameters of the three-band model, in nm and eV.

    They are named as in Liu, Shan, Yao, Yao and Xiao, Phys. Rev. B 88, 085433 (2013).
    """

    metal: str
    a: float
    epsilon1: float
    epsilon2: float
    t0: float
    t1: float
    t2: float
    t11: float
    t12: float
    t22: float


_DICHALCOGENIDES = {
    "mos2": _ThreeBandFit("Mo", 0.3190, 1.046, 2.104, -0.184, 0.401, 0.507, 0.218, 0.338, 0.057),
    "ws2": _ThreeBandFit("W", 0.3191, 1.130, 2.275, -0.206, 0.567, 0.536, 0.286, 0.384, -0.061),
    "mose2": _ThreeBandFit("Mo", 0.3326, 0.919, 2.065, -0.188, 0.317, 0.456, 0.211, 0.290, 0.130),
    "wse2": _ThreeBandFit("W", 0.3325, 0.943, 2.179, -0.207, 0.457, 0.486, 0.263, 0.329, 0.034),
    "mote2": _ThreeBandFit("Mo", 0.3557, 0.605, 1.972, -0.169, 0.228, 0.390, 0.207, 0.239, 0.252),
    "wte2": _ThreeBandFit("W", 0.3560, 0.606, 2.102, -0.175, 0.342, 0.410, 0.233, 0.270, 0.190),
}
_SPIN_ORBIT = {
    "mos2": 0.073,
    "ws2": 0.211,
    "mose2": 0.091,
    "wse2": 0.228,
    "mote2": 0.107,
    "wte2": 0.237,
}
"""The spin-orbit coupling λ of each material in eV, from the paper of `_ThreeBandFit`."""
_D_ORBITALS = "dz2", "dxy", "dx2-y2"


def _dichalcogenide(fit: _ThreeBandFit, spin_orbit: float) -> Lattice:
    """Three d orbitals on a triangular lattice of metal atoms, with `spin_orbit` L_z s_z.

    The valence band at K splits by twice `spin_orbit`.
    """
    spin_orbit = checked(Energy, "spin_orbit", spin_orbit)
    energies = fit.epsilon1, fit.epsilon2, fit.epsilon2
    on_metal = {"position": [0, 0], "site": fit.metal}
    orbitals: Any = []
    hoppings: Any = []
    for spin, sign in (("up", 1), ("down", -1)):
        names = [f"{orbital}_{spin}" for orbital in _D_ORBITALS]
        for name, energy in zip(names, energies, strict=True):
            orbitals.append({"name": name, "onsite": energy, "spin": spin, **on_metal})
        for cell, block in _neighbour_blocks(fit).items():
            for (m, n), value in np.ndenumerate(block):
                hoppings.append(_hopping(names[m], names[n], cell, value))
        # <dxy| L_z |dx2-y2> = 2i, and s_z = ±1/2.
        hoppings.append(_hopping(names[1], names[2], (0, 0), 1j * sign * spin_orbit))
    return Lattice(
        vectors=((fit.a, 0), (fit.a / 2, fit.a * math.sqrt(3) / 2)),
        spin_degeneracy=1,
        electrons=2,
        orbitals=orbitals,
        hoppings=tuple(hopping for hopping in hoppings if hopping["value"]),
    )


def _neighbour_blocks(fit: _ThreeBandFit) -> dict[tuple[int, int], Floats]:
    """The hoppings to the neighbour along x, and to its two images under the threefold rotation."""
    along_x = np.array(
        [
            [fit.t0, fit.t1, fit.t2],
            [-fit.t1, fit.t11, fit.t12],
            [fit.t2, -fit.t12, fit.t22],
        ]
    )
    blocks = {}
    for thirds, cell in enumerate([(1, 0), (-1, 1), (0, -1)]):
        angle = 2 * thirds * (2 * math.pi / 3)  # dxy and dx2-y2 turn twice as fast as the bond
        cos, sin = math.cos(angle), math.sin(angle)
        rotation = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
        # Rounded, so that the last digits of a job's H do not depend on the machine's BLAS.
        blocks[cell] = (rotation @ along_x @ rotation.T).round(13)
    return blocks


def phosphorene(
    t1: float = -1.22, t2: float = 3.665, t3: float = -0.205, t4: float = -0.105, t5: float = -0.055
) -> Lattice:
    """Black phosphorus after Rudenko and Katsnelson, Phys. Rev. B 89, 201408 (2014).

    The armchair direction is x. A and D are the upper atoms, and B and C the lower. The hoppings
    are matrix elements, with their signs, in the order of their lengths.
    """
    armchair, zigzag = 0.438, 0.332
    within_plane, between_planes = 0.222, 0.224
    step = armchair / 2 - math.sqrt(within_plane**2 - (zigzag / 2) ** 2)
    height = math.sqrt(between_planes**2 - step**2)
    positions = {
        "A": (0, 0, height),
        "B": (step, 0, 0),
        "C": (armchair / 2, zigzag / 2, 0),
        "D": (armchair / 2 + step, zigzag / 2, height),
    }
    to_left, to_right = [(-1, 0), (-1, -1)], [(0, 0), (0, -1)]
    bonds = [
        (t1, "A", "D", to_left),
        (t1, "B", "C", to_right),
        (t2, "A", "B", [(0, 0)]),
        (t2, "C", "D", [(0, 0)]),
        (t3, "A", "D", to_right),
        (t3, "B", "C", to_left),
        (t4, "A", "C", to_left + to_right),
        (t4, "B", "D", to_left + to_right),
        (t5, "A", "B", [(-1, 0)]),
        (t5, "C", "D", [(-1, 0)]),
    ]
    orbitals: Any = [{"name": name, "position": place} for name, place in positions.items()]
    hoppings = [
        _hopping(start, end, cell, value) for value, start, end, cells in bonds for cell in cells
    ]
    return Lattice(
        vectors=((armchair, 0), (0, zigzag)),
        spin_degeneracy=2,
        electrons=4,
        orbitals=orbitals,
        hoppings=tuple(hopping for hopping in hoppings if hopping["value"]),
    )


def _hopping(start: str, end: str, cell: tuple[int, int], value: complex) -> Any:
    return {"from": start, "to": end, "cell": cell, "value": value}


MATERIALS: dict[str, Callable[..., Lattice]] = {
    name: functools.partial(_dichalcogenide, fit, spin_orbit=_SPIN_ORBIT[name])
    for name, fit in _DICHALCOGENIDES.items()
}
MATERIALS["phosphorene"] = phosphorene
