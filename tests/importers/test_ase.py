"""Models of ASE atoms."""

import math
import re
import subprocess
import sys

import numpy as np
import pytest
from support.imported import job_of, levels_of

import cpgf_mpi
from cpgf_mpi import from_ase

ase = pytest.importorskip("ase")
build = pytest.importorskip("ase.build")
neighborlist = pytest.importorskip("ase.neighborlist")


def decaying(distance):
    return -2.7 * np.exp(-3.37 * (distance / 0.142 - 1))


def sheet(formula="C2", size=(1, 1, 1)):
    return build.graphene(formula, a=1.42 * 3**0.5, size=size, vacuum=5)


@pytest.mark.parametrize("pbc", [(1, 1, 0), (1, 0, 0), (0, 0, 0)])
@pytest.mark.parametrize("size", [(1, 2, 1), (4, 3, 1)])
def test_the_matrices_follow_ases_own_neighbour_list(size, pbc):
    atoms = sheet(size=size)
    atoms.rattle(0.08, seed=1)
    atoms.pbc = pbc
    onsite = np.linspace(-1, 1, len(atoms))
    hamiltonian, velocity = np.diag(onsite), np.zeros((len(atoms),) * 2, complex)
    for i, j, vector in zip(*neighborlist.neighbor_list("ijD", atoms, 3.1), strict=True):
        value = decaying(np.linalg.norm(vector) / 10)
        hamiltonian[i, j] += value
        velocity[i, j] += 1j * value * vector[0] / 10
    structure = from_ase(atoms, decaying, "3.1 Å", spin_degeneracy=2, onsite=onsite)
    found = job_of(structure).matrices()
    np.testing.assert_allclose(found.hamiltonian.toarray(), hamiltonian, atol=1e-12)
    np.testing.assert_allclose(found.velocity[0].toarray(), velocity, atol=1e-12)


def test_a_nanotube_has_the_dos_of_folded_graphene():
    tube = from_ase(build.nanotube(3, 3, length=5), -2.7, 0.16, spin_degeneracy=2)
    along, around = np.meshgrid(np.cos(np.pi * np.arange(5) / 5), np.cos(np.pi * np.arange(6) / 3))
    levels = 2.7 * np.sqrt(abs(1 + 4 * along * around + 4 * along**2))
    expected = 2 * np.mean(1 / np.pi / ((0.3 - np.array([levels, -levels])) ** 2 + 1))
    assert cpgf_mpi.run(job_of(tube)).dos().value[0] == pytest.approx(expected, rel=1e-8)


def test_a_cell_in_a_vacuum_becomes_the_sheets_lattice():
    atoms = sheet("BN")
    atoms.pbc = True
    keys = {"spin_degeneracy": 2, "onsite": {"B": 1.96, "N": "-1960 meV"}, "as_lattice": True}
    lattice = from_ase(atoms, {("N", "B"): -2.33}, 0.26, **keys)
    assert lattice.sites == ("B0", "N1")
    expected = cpgf_mpi.preset("hbn").bands([[0.1, -0.3]])  # ASE's vectors are 120° apart
    np.testing.assert_allclose(lattice.bands([[0.1, -0.4]]), expected, atol=1e-12)


def test_a_function_of_one_distance_serves_too():
    def scalar(distance):
        return -2.7 * math.exp(-3.37 * (distance / 0.142 - 1)) if distance < 0.2 else 0

    atoms = sheet(size=(3, 3, 1))
    found = levels_of(from_ase(atoms, scalar, 0.3, spin_degeneracy=2))
    expected = levels_of(from_ase(atoms, -2.7, 0.2, spin_degeneracy=2))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_disorder_chooses_an_element():
    structure = from_ase(sheet("BN", (3, 3, 1)), -2.3, 0.16, spin_degeneracy=2)
    job = job_of(structure, disorder={"kind": "vacancies", "concentration": 1, "sublattice": "N"})
    assert list(job.matrices().orbitals) == ["B"] * 9


def test_a_cutoff_that_looks_like_angstroms_is_warned_of(caplog):
    from_ase(sheet(), decaying, "1.6 nm", spin_degeneracy=2)
    assert not caplog.text
    from_ase(sheet(), decaying, 1.6, spin_degeneracy=2)
    assert "is in nm" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"atoms": "POSCAR"}, "takes an ase.Atoms, not a str"),
        ({"atoms": ase.Atoms()}, "is empty"),
        ({"atoms": ase.Atoms("C2", [(0, 0, 0), (1, 0, 0)], pbc=True)}, "do not span a box"),
        ({"cutoff": 0.01}, "joins no two atoms"),
        ({"cutoff": -1}, "cutoff = -1"),
        ({"hopping": lambda d: d * np.nan}, "is nan at the distance 0.142 nm"),
        ({"hopping": lambda d: d[:1]}, "one real number for each distance"),
        ({"hopping": lambda d: 1j * d}, "one real number for each distance"),
        ({"hopping": {("B", "C"): 1}}, "names no atom's element"),
        ({"hopping": {"BN": 1}}, "must name two elements"),
        ({"hopping": {("B", "N"): 1, ("N", "B"): 2}}, "the other way round"),
        ({"onsite": {"B": 1}}, 'no energy for "N"'),
        ({"onsite": [1, 2, 3]}, "one for each of the 2 atoms"),
        ({"onsite": [0, np.inf]}, "is inf from orbital 1 to orbital 1"),
        ({"spin_degeneracy": 0}, "spin_degeneracy = 0"),
    ],
)
def test_bad_arguments_are_named(keys, message):
    given = {"atoms": sheet("BN"), "hopping": -1, "cutoff": 0.16, "spin_degeneracy": 2}
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        from_ase(**given | keys)


def test_no_importer_loads_its_package():
    packages = ["ase", "kwant", "pybinding", "sisl", "tbmodels"]
    modules = ", ".join([*packages, "pybinding_model"])
    code = (
        f"import sys; from cpgf_mpi.importers import {modules}; "
        f"sys.exit(any(name in sys.modules for name in {packages}))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_rippled_flake_has_the_conductivity_of_a_sheet():
    def job_from(atoms, **keys):
        flake = from_ase(atoms, -2.7, "1.6 Å", spin_degeneracy=2, **keys)
        return cpgf_mpi.Job(model=flake, conductivity={"energies": 0, "broadenings": 1})

    flat = sheet(size=(3, 3, 1))
    flat.pbc = False
    rippled = flat.copy()
    rippled.positions[:, 2] += 0.1 * np.sin(np.arange(len(flat)))
    (warning,) = job_from(rippled, dimensions=3).model_warnings()
    assert "make it with dimensions=2" in warning
    job = job_from(rippled)
    assert not job.model_warnings()
    assert job.system.volume == pytest.approx(job_from(flat).system.volume)
    with pytest.raises(cpgf_mpi.InputError, match="dimensions is for a Structure"):
        job_from(sheet(), dimensions=2, as_lattice=True)


def test_a_doubled_atom_and_empty_or_ragged_tables_are_refused():
    atoms = sheet(size=(2, 2, 1))
    image = atoms[:1]
    image.positions += atoms.cell[0]
    for given, hopping, onsite, message in (
        (atoms + image, -2.7, 0, "atoms . and . are at one place"),
        (atoms, {}, 0, "hopping is empty"),
        (atoms, -2.7, [1, [2]], "onsite must be one real energy"),
    ):
        with pytest.raises(cpgf_mpi.InputError, match=message):
            from_ase(given, hopping, "1.6 Å", spin_degeneracy=2, onsite=onsite)
