# A monolayer of amorphous carbon, from its atoms and the Slater-Koster integrals of s and p.

import ase
import numpy as np
from scipy import optimize, spatial

import cpgf_mpi

BOND = 1.42  # Å


def triangulated(centres, side):
    """The Delaunay triangles of some points and of their images near the periodic box."""
    shifts = side * (np.indices((3, 3)).reshape(2, -1).T - 1)
    points = (shifts[:, None] + centres)[[4, 0, 1, 2, 3, 5, 6, 7, 8]].reshape(-1, 2)
    return spatial.Delaunay(points[(abs(points - side / 2) < side / 2 + 8 * BOND).all(axis=1)])


def random_network(rings, side):
    """Atoms and their three neighbours: the triangles between ring centres that are evened out."""
    across = round(rings**0.5)
    grid = np.indices((across, across)).reshape(2, -1).T
    centres = side / across * np.random.default_rng(1).normal(grid, 0.5) % side
    for _ in range(20):
        mesh = triangulated(centres, side)
        corners = mesh.points[mesh.simplices]
        edges = corners[:, 1:] - corners[:, :1]
        halves = np.sum(edges**2, axis=2, keepdims=True) / 2
        circumcentres = corners[:, 0] + np.linalg.solve(edges, halves)[..., 0]
        areas, sums = abs(np.linalg.det(edges)), np.zeros((len(mesh.points), 3))
        np.add.at(sums, mesh.simplices, np.c_[areas[:, None] * circumcentres, areas][:, None])
        centres = sums[:rings, :2] / sums[:rings, 2:] % side
    middles = corners.mean(axis=1)
    inside = (middles // side == 0).all(axis=1)
    images = middles[mesh.neighbors[inside]] % side
    return middles[inside], spatial.KDTree(middles[inside], boxsize=side).query(images)[1]


def relaxed(positions, neighbours, side):
    """The positions with the least Keating energy, which favours 1.42 Å and 120°."""
    ideal, stiffness = BOND**2 * (1.5 * np.eye(3) - 0.5), 0.8 * np.eye(3) + 0.2

    def energy_and_gradient(flat):
        points = flat.reshape(-1, 2)
        bonds = (points[neighbours] - points[:, None] + side / 2) % side - side / 2
        excess = bonds @ bonds.mT - ideal
        pulls = 4 * (stiffness * excess) @ bonds
        gradient = -pulls.sum(axis=1)
        np.add.at(gradient, neighbours, pulls)
        return np.sum(stiffness * excess**2), gradient.ravel()

    found = optimize.minimize(
        energy_and_gradient, positions.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 40}
    )
    return found.x.reshape(-1, 2)


def integral(size):
    """Xu, Wang, Chan and Ho, J. Phys.: Condens. Matter 4, 6047 (1992). Distances are in nm."""

    def falling(distance):
        return distance**-2 * np.exp(-2 * (distance / 0.218) ** 6.5)

    return lambda distance: size * falling(distance) / falling(0.1536329)


def make_job(rings=150**2):
    side = BOND * (rings * 1.5 * 3**0.5) ** 0.5
    positions = relaxed(*random_network(rings, side), side)
    in_space = np.pad(positions, ((0, 0), (0, 1)))
    atoms = ase.Atoms(["C"] * len(positions), in_space, cell=[side, side, 20], pbc=True)
    sizes = {"sss": -5.0, "sps": 4.7, "pps": 5.5, "ppp": -1.55}
    model = cpgf_mpi.slater_koster(
        atoms,
        onsite={"C": {"s": -2.99, "p": 3.71}},
        hoppings={("C", "C"): {name: integral(size) for name, size in sizes.items()}},
        cutoff="2.6 Å",
        spin_degeneracy=2,
        electrons={"C": 4},
    )
    grid = {"energies": np.linspace(-22, 22, 441), "broadenings": 0.3}
    dos = grid | {"operator": ["C.s", "C.px", "C.pz"]}
    return cpgf_mpi.Job(model=model, dos=dos, run={"random_vectors": 8})


if __name__ == "__main__":
    result = cpgf_mpi.run(make_job(), "amorphous-carbon.h5")
    cpgf_mpi.plot(result).savefig("amorphous-carbon.png")
