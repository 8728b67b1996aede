"""Samples that are no lattice, as pybinding builds them, and its KPM on one thread."""

import math
import time
from typing import Any

import numpy as np
import pybinding as pb
from scipy.spatial import cKDTree

import cpgf_mpi
from benchmarks.peers.pybinding import graphene_model
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale


def graphene_with_vacancies(sites: int) -> Any:
    return graphene_model(math.isqrt(sites // 2))


def amorphous_sheet(sites: int) -> Any:
    """Points of a square lattice, shaken out of all order, with about 6 neighbours each."""
    lattice = pb.Lattice(a1=[1, 0], a2=[0, 1])
    lattice.add_one_sublattice("A", [0, 0])
    lattice.register_hopping_energies({"unused": 0.0})

    @pb.site_position_modifier
    def shake(x: Any, y: Any, z: Any) -> Any:
        moves = np.random.default_rng(1).uniform(-1, 1, (2, len(x)))
        return x + moves[0], y + moves[1], z

    @pb.hopping_generator("near", energy=-1.0)
    def near(x: Any, y: Any) -> Any:
        return tuple(cKDTree(np.column_stack([x, y])).query_pairs(1.5, output_type="ndarray").T)

    @pb.hopping_energy_modifier
    def decay(energy: Any, x1: Any, y1: Any, x2: Any, y2: Any) -> Any:
        return energy * np.exp(-np.hypot(x2 - x1, y2 - y1))

    side = math.isqrt(sites)
    return pb.Model(lattice, pb.primitive(side, side), shake, near, decay)


MODELS = {"graphene with vacancies": graphene_with_vacancies, "amorphous sheet": amorphous_sheet}


def as_structure(model: Any) -> cpgf_mpi.Structure:
    """A pybinding model as a `Structure` with the very same matrix."""
    positions = np.column_stack([model.system.x, model.system.y])
    return cpgf_mpi.Structure(hamiltonian=model.hamiltonian, positions=positions, spin_degeneracy=2)


class Solver:
    def __init__(self, model: Any, scale: Scale) -> None:
        self._sites, self._bound = model.hamiltonian.shape[0], scale.bound
        limits = scale.centre - scale.bound, scale.centre + scale.bound
        self._kpm = pb.kpm(model, energy_range=limits, num_threads=1, silent=True)
        self.dos(np.zeros(1), scale.bound, 1)  # builds and reorders the matrix

    def dos(self, energies: Floats, resolution: float, vectors: int) -> tuple[Floats, int, float]:
        """ν with the Jackson kernel, the moments that it took a vector, and the seconds."""
        started = time.perf_counter()
        values = self._kpm.calc_dos(energies, resolution, num_random=vectors).data
        seconds = time.perf_counter() - started
        moments = self._kpm.kernel.required_num_moments(resolution / self._bound)
        return 2 * values / self._sites, moments, seconds
