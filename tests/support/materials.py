"""Small real materials, and jobs with each of their features."""

import numpy as np
import pytest
from scipy import sparse

import cpgf_mpi
from support.runs import EXACT
from support.structures import Amorphous

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GRID = {"energies": [-0.4, 0.7], "broadenings": 1.5}
DOUBLE = {"precision": "double"}

# Vogl, Hjalmarson and Dow, J. Phys. Chem. Solids 44, 365 (1983), from their sums over four bonds.
SILICON = {
    "onsite": {"Si": {"s": -4.2, "p": 1.715, "s*": 6.685}},
    "hoppings": {
        ("Si", "Si"): {
            "sss": -8.3 / 4,
            "sps": 3**0.5 / 4 * 5.7292,
            "s*ps": 3**0.5 / 4 * 5.3749,
            "pps": (1.715 + 2 * 4.575) / 4,
            "ppp": (1.715 - 4.575) / 4,
        }
    },
    "cutoff": "2.6 Å",
}


def hamiltonian_by_site(job):
    """H with the orbitals of each site in a row, as a lattice's are not."""
    matrices = job.matrices()
    order = np.lexsort(matrices.positions.round(9).T)
    return matrices.hamiltonian[order][:, order]


def build():
    return pytest.importorskip("ase.build")


def shaken(atoms, seed, size=0.05):
    moved = atoms.copy()
    moved.positions += np.random.default_rng(seed).normal(0, size, (len(atoms), 3))
    return moved


def sheet(seed, cells=(4, 8), **keys):
    """A snapshot of graphene whose hoppings feel its displacements."""
    atoms = shaken(build().graphene(vacuum=8).repeat((*cells, 1)), seed)
    atoms.set_cell(atoms.cell * (1 + 0.01 * np.sin(seed)), scale_atoms=True)

    def hopping(distance):
        return -2.7 * np.exp(-3.4 * (distance / 0.142 - 1))

    return cpgf_mpi.from_ase(atoms, hopping, "1.9 Å", spin_degeneracy=2, **keys)


def spinful_sheet():
    """An amorphous sheet with spin-orbit hoppings."""
    sample = Amorphous.of([4, 14], 2, False)
    positions, box = sample.positions, sample.box

    def hopping(step):
        rashba = 0.3j * (step[:, 1, None, None] * PAULI[0] - step[:, 0, None, None] * PAULI[1])
        return rashba - np.eye(2)

    return cpgf_mpi.Structure(
        hamiltonian=cpgf_mpi.hoppings_within(positions, box, 1.2, hopping),
        positions=np.repeat(positions, 2, axis=0),
        vectors=box,
        spins=["up", "down"] * len(positions),
        spin_degeneracy=1,
    )


def in_gauge(angle=0.0, phase=0.0, across=0.0):
    """H(R) and r(R) of a gapped honeycomb without symmetry, in eV and nm, and its cell.

    Its orbitals are points, and are then mixed within the cell, and `across` two cells.
    """
    cell = np.array([[0.25, 0, 0], [0.125, 0.2165, 0], [0, 0, 2]])
    places = np.array([[0, 0, 0], [0.01, 0.144, 0]])
    side, step = 16, 1e-5

    def rotation(k):
        def mixed(by, turn):
            off = np.sin(by) * np.exp(1j * turn)
            return np.array([[np.cos(by), -off.conjugate()], [off, np.cos(by)]])

        return mixed(angle, phase) @ mixed(across, k @ cell[0])

    def hamiltonian(k):
        waves = np.exp(1j * cell[:2] @ k)
        between = -2.3 - 1.9 / waves[1] - 2.6 * waves[0] / waves[1]
        haldane = 0.3 * (waves[0] + 1 / waves[1] + waves[1] / waves[0]).imag
        return np.array([[2 + haldane, between], [between.conjugate(), -2 - haldane]])

    reciprocal = 2 * np.pi * np.linalg.inv(cell).T[:2]
    mesh = np.zeros((4, side, side, 2, 2), complex)
    for index in np.ndindex(side, side):
        k = np.array(index) / side @ reciprocal
        u = rotation(k)
        mesh[0][index] = u.conj().T @ hamiltonian(k) @ u
        for axis, along in enumerate(step * np.eye(3)):
            slope = (rotation(k + along) - rotation(k - along)) / (2 * step)
            mesh[1 + axis][index] = u.conj().T @ (places[:, axis, None] * u + 1j * slope)
    return np.fft.fft2(mesh, axes=(1, 2)) / side**2, cell


def write_tb(folder, gauge, name="bn"):
    """A `_tb.dat` of `in_gauge`, and the table that names it."""
    blocks, cell = gauge
    cells = [(x, y) for x in range(-3, 4) for y in range(-1, 2)]
    lines = ["a gauge", *(" ".join(map(str, 10 * row)) for row in cell), "2", str(len(cells))]
    lines += ["1"] * len(cells)
    for matrices, unit in ((blocks[:1], 1), (blocks[1:], 10)):
        for x, y in cells:
            lines += ["", f"{x} {y} 0"]
            for n, m in np.ndindex(2, 2):
                values = unit * matrices[:, x, y, m, n]
                parts = " ".join(f"{one.real:.9f} {one.imag:.9f}" for one in values)
                lines.append(f"{m + 1} {n + 1} {parts}")
    (folder / f"{name}_tb.dat").write_text("\n".join(lines) + "\n")
    return {"wannier90": str(folder / name), "spin_degeneracy": 2}


def write_ring(folder, size=1002, with_centres=True):
    """The files of a chain with `size` orbitals in its cell, 0.1 nm apart."""
    bonds = [(int(i == size - 1), i + 1, (i + 1) % size + 1) for i in range(size)]
    lines = [f"{r} 0 0 {i} {j} -1 0\n{-r} 0 0 {j} {i} -1 0\n" for r, i, j in bonds]
    (folder / "ring_hr.dat").write_text(f"ring\n{size}\n3\n1 1 1\n" + "".join(lines))
    if with_centres:
        cell = f"begin unit_cell_cart\n{size} 0 0\n0 20 0\n0 0 20\nend unit_cell_cart\n"
        (folder / "ring.win").write_text(cell)
        centres = "".join(f"X {i}.0 0.0 0.0\n" for i in range(size))
        (folder / "ring_centres.xyz").write_text(f"{size}\ncentres\n{centres}")
    return {"wannier90": str(folder / "ring"), "spin_degeneracy": 2}


def _two_centre(folder):
    atoms = shaken(build().bulk("Si", cubic=True).repeat((1, 1, 5)), 1, 0.03)
    model = cpgf_mpi.slater_koster(atoms, **SILICON, spin_orbit={"Si": {"p": 0.3}})
    return {"model": model, "dos": GRID | {"operator": "spin_z"}, "conductivity": GRID}


def _magnetic(folder):
    spins = {"kind": "onsite", "width": 2.0, "operator": ["spin_x", "spin_y", "spin_z"]}
    model = {"lattice": "kane-mele", "cells": [5, 12]}
    return {"model": model, "disorder": spins, "dos": GRID | {"operator": "spin_x"}}


def _matrix(folder):
    model = spinful_sheet()
    sites = model.cell.summary.orbitals // 2
    signs = sparse.diags_array((-1.0) ** np.arange(sites))
    sparse.save_npz(folder / "operator.npz", sparse.kron(signs, PAULI[1], "csr"))
    return {
        "model": model,
        "disorder": {"kind": "onsite", "value": 0.5, "concentration": 0.3, "operator": "spin_x"},
        "operators": {"staggered": {"matrix": str(folder / "operator.npz")}},
        "dos": GRID | {"operator": "staggered"},
        "relaxation": GRID | {"operator": "staggered", "times": [0.3, 0.6]},
    }


def _snapshots(folder):
    paths = [str(folder / f"frame{seed}.h5") for seed in range(4)]
    for seed, path in enumerate(paths):
        sheet(seed).save(path)
    spectral = GRID | {"momenta": ["G"]}
    return {"model": {"structure": paths}, "dos": GRID, "conductivity": GRID, "spectral": spectral}


def _position_elements(folder):
    model = {"lattice": write_tb(folder, in_gauge(0.3, 0.4)), "cells": [6, 15]}
    return {"model": model, "disorder": {"kind": "onsite", "width": 1.0}, "conductivity": GRID}


def _large_cell(folder):
    return {"model": {"lattice": write_ring(folder), "cells": [2]}, "conductivity": GRID}


def _relaxation(folder):
    model = {"lattice": "kane-mele", "parameters": {"rashba": 0.3}, "cells": [5, 12]}
    table = GRID | {"operator": "spin_z", "times": [0.4, 0.8, 1.2]}
    return {"model": model, "disorder": {"kind": "onsite", "width": 1.0}, "relaxation": table}


def _relaxed_bilayer(folder):
    return {"model": cpgf_mpi.twisted_bilayer_graphene(3, relaxed=True, cells=[1, 4]), "dos": GRID}


def _displaced_bilayer(folder):
    model = cpgf_mpi.twisted_bilayer_graphene(
        2, cells=[1, 5], displacements=lambda r: 0.003 * np.sin(40 * r)
    )
    return {"model": model, "dos": GRID}


FEATURES = {
    one.__name__[1:].replace("_", " "): one
    for one in (
        *(_two_centre, _magnetic, _matrix, _snapshots, _position_elements, _large_cell),
        *(_relaxation, _relaxed_bilayer, _displaced_bilayer),
    )
}


def feature_job(name, folder):
    """A job whose inputs are written into a folder."""
    return cpgf_mpi.Job(run=DOUBLE | {"random_vectors": 2}, **FEATURES[name](folder))


def exact_job(model, **tables):
    return cpgf_mpi.Job(model=model, run=EXACT, **tables)
