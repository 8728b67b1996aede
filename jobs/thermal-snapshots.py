# The mobility of holes in a molecular crystal at 300 K, from snapshots of its thermal motion.

import ase
import numpy as np

import cpgf_mpi

TEMPERATURE = 300
KT = 8.617e-5 * TEMPERATURE  # eV
SPRING = 1.8  # eV/Å², which holds each molecule in its place


def hopping(distance):
    """120 meV along the stacks and 20 meV between them, as in rubrene. Distances are in nm."""
    return 0.12 * np.exp((0.72 - distance) / 0.047)


def snapshot(seed, cells):
    """A layer in which each molecule is one point, drawn from the Boltzmann distribution."""
    layer = ase.Atoms("C2", [[0, 0, 0], [3.6, 7.2, 0]], cell=[7.2, 14.4, 30], pbc=True)
    layer = layer.repeat((8 * cells, cells, 1))
    layer.rattle(stdev=(KT / SPRING) ** 0.5, seed=seed)
    return cpgf_mpi.from_ase(layer, hopping, "9.5 Å", spin_degeneracy=2, electrons={"C": 2})


def make_job(cells=58):
    # The molecules move on within a period of their vibration, for which the broadening stands.
    grid = {"energies": np.linspace(0.3, 0.45, 16), "broadenings": "5 meV"}
    return cpgf_mpi.Job(
        model=[snapshot(seed, cells) for seed in range(8)],
        dos=grid,
        conductivity=grid | {"component": ["xx", "yy"], "temperature": TEMPERATURE},
    )


if __name__ == "__main__":
    result = cpgf_mpi.run(make_job(), "thermal-snapshots.h5")
    cpgf_mpi.plot(result, only="mobility").savefig("thermal-snapshots.png")
