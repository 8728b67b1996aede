"""pybinding's kernel polynomial method (`pip install pybinding-dev`), on one thread."""

import time
from typing import Any

import numpy as np
import pybinding as pb

from benchmarks.common import CONCENTRATION
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.lattices.presets import BOND

BATCH = 8
"""pybinding is fastest with as many random vectors as its registers have lanes."""


def graphene_lattice() -> Any:
    side = np.sqrt(3) * BOND
    lattice = pb.Lattice(a1=[side, 0], a2=[side / 2, 1.5 * BOND])
    lattice.add_sublattices(("A", [0, -BOND / 2], 0), ("B", [0, BOND / 2], 0))
    lattice.add_hoppings(*((cell, "A", "B", -2.7) for cell in ([0, 0], [1, -1], [0, -1])))
    return lattice


def graphene_model(cells: int) -> Any:
    """cells × cells cells with vacancies."""
    dice = np.random.default_rng(1)

    @pb.site_state_modifier
    def vacancies(state: Any) -> Any:
        return state & (dice.random(state.shape) >= CONCENTRATION)

    return pb.Model(graphene_lattice(), pb.primitive(cells, cells), vacancies)


class Graphene:
    """cells × cells cells with vacancies.

    The edges are open, which the DOS away from 0 barely feels.
    """

    def __init__(self, cells: int, scale: Scale) -> None:
        self.sites, self._bound = 2 * cells * cells, scale.bound
        model = graphene_model(cells)
        self._solver = pb.kpm(
            model, energy_range=(-scale.bound, scale.bound), num_threads=1, silent=True
        )
        self.dos(np.zeros(1), 1.0)  # builds and reorders the matrix

    def dos(self, energies: Floats, resolution: float) -> tuple[Floats, int, float]:
        """ν with the Jackson kernel, the moments that it took a vector, and the seconds."""
        started = time.perf_counter()
        values = self._solver.calc_dos(energies, resolution, num_random=BATCH).data
        seconds = time.perf_counter() - started
        return (
            2 * values / self.sites,
            self._solver.kernel.required_num_moments(resolution / self._bound),
            seconds,
        )
