"""Models that come from sisl."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from support.imported import job_of, levels_of
from support.lattices import crystal_job

import cpgf_mpi
from cpgf_mpi import from_sisl

sisl = pytest.importorskip("sisl")

K_POINTS = np.random.default_rng(1).random((8, 3))
SPIN_KINDS = "unpolarized", "polarized", "non-colinear", "spin-orbit"


def graphene(overlap=0.129):
    hamiltonian = sisl.Hamiltonian(sisl.geom.graphene(), orthogonal=False)
    hamiltonian.construct([(0.1, 1.5), [(0, 1), (-3.033, overlap)]])
    return hamiltonian


def random_hamiltonian(spin, orthogonal):
    """One atom with two orbitals and one with one, which hop along the first and third vectors."""
    dice = np.random.default_rng(2)
    atoms = [sisl.Atom("B", R=[2, 2]), sisl.Atom("N", R=2)]
    box = sisl.Lattice(np.diag([3, 20, 4]) + dice.uniform(0, 0.5, (3, 3)), nsc=[3, 1, 3])
    geometry = sisl.Geometry(dice.uniform(0, 2, (2, 3)), atoms, box)
    half = sisl.Hamiltonian(geometry, spin=spin, orthogonal=orthogonal)
    for row, column in np.ndindex(geometry.no, geometry.no_s):
        values = dice.normal(0, 0.3, half.shape[-1])
        if not orthogonal:
            values[-1] = 1 if row == column else dice.normal(0, 0.02)
        half[row, column] = values
    return (half + half.transpose(conjugate=True, spin=True)) * 0.5


def their_bands(hamiltonian, points):
    if hamiltonian.spin.is_polarized:
        return [np.sort([hamiltonian.eigh(k, spin=s) for s in (0, 1)], axis=None) for k in points]
    return [hamiltonian.eigh(k) for k in points]


def reported_error(caplog):
    return float(re.findall(r"by up to (\S+) eV", caplog.text)[-1])


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("spin", SPIN_KINDS)
def test_each_kind_of_spin_keeps_its_bands(spin, orthogonal, caplog):
    hamiltonian = random_hamiltonian(spin, orthogonal)
    lattice = from_sisl(hamiltonian, cutoff=None if orthogonal else 1e-11)
    expected = their_bands(hamiltonian, K_POINTS)
    np.testing.assert_allclose(lattice.bands(K_POINTS[:, ::2]), expected, atol=1e-8)
    assert lattice.spin_degeneracy * len(lattice.orbitals) == 6
    assert list(lattice.site_orbitals) == ["B0", "N1"]
    assert bool(caplog.text) != orthogonal


@pytest.mark.parametrize("spin", ["unpolarized", "spin-orbit"])
def test_the_bonds_have_sisls_vectors(spin):
    hamiltonian, k = random_hamiltonian(spin, True), K_POINTS[0]
    wave_vector = 10 * k @ hamiltonian.geometry.rcell
    lattice = from_sisl(hamiltonian)
    half = np.diag(lattice.bloch.onsite / 2).astype(complex)
    for bond in crystal_job(lattice, [3, 3]).model.geometry.stencil[0]:
        half[bond.start, bond.end] += bond.value * np.exp(1j * wave_vector @ bond.vector)
    expected = hamiltonian.Hk(k, gauge="atom", format="array")
    np.testing.assert_allclose(half + half.conj().T, expected, atol=1e-12)


def test_a_zeeman_term_acts_on_sisls_spins():
    hamiltonian, k = random_hamiltonian("spin-orbit", True), K_POINTS[0]
    job = crystal_job(from_sisl(hamiltonian), [3, 3], model={"zeeman": [0.1, 0.2, 0.3]})
    zeeman = np.kron(np.eye(3), [[0.3, 0.1 - 0.2j], [0.1 + 0.2j, -0.3]])
    expected = np.linalg.eigvalsh(hamiltonian.Hk(k, format="array") + zeeman)
    np.testing.assert_allclose(job.model.unit_cell.bands(k[::2])[0], expected, atol=1e-12)


def test_graphene_with_an_overlap_has_its_textbook_dos():
    lattice = from_sisl(graphene(), cutoff=1e-11)
    assert not lattice.bloch.hoppings.value.imag.any()
    first, second = np.exp(2j * np.pi * np.mgrid[:4, :4] / 4)
    f = abs(1 + first + second)
    levels = np.array([-3.033 * f / (1 + 0.129 * f), 3.033 * f / (1 - 0.129 * f)])
    expected = 2 * np.mean(1 / np.pi / ((0.3 - levels) ** 2 + 1))
    job = crystal_job(lattice, [4, 4])
    found = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    assert 2 * np.mean(1 / np.pi / ((0.3 - found) ** 2 + 1)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cutoff", [1e-1, 1e-2, 1e-4])
def test_the_reported_error_is_the_true_one(cutoff, caplog):
    hamiltonian = graphene()
    lattice = from_sisl(hamiltonian, cutoff=cutoff)
    points = np.array([(i / 18, j / 18, 0) for i in range(18) for j in range(18)])
    error = abs(lattice.bands(points[:, :2]) - their_bands(hamiltonian, points)).max()
    assert reported_error(caplog) == pytest.approx(error, rel=0.1)
    assert abs(lattice.bloch.hoppings.value).min() >= cutoff
    assert lattice.dropped_weight > 0


def test_a_cutoff_without_an_overlap_is_reported_too(caplog):
    hamiltonian = sisl.Hamiltonian(sisl.geom.graphene(atoms=sisl.Atom(6, R=2.5)))
    hamiltonian.construct([(0.1, 1.5, 2.5), (0, -2.7, -0.1)])
    assert len(from_sisl(hamiltonian, cutoff=0.2).hoppings) == 3
    assert reported_error(caplog) == pytest.approx(0.6)


def test_faulty_hamiltonians_are_refused():
    lopsided, infinite = graphene(), graphene()
    lopsided[0, 1] = -1, 0.129
    infinite[1, 1] = np.inf, 1
    for hamiltonian, keys, message in [
        (sisl.geom.graphene(), {}, "takes a sisl.Hamiltonian, not a Geometry"),
        (lopsided, {}, "not Hermitian: the element from orbital [01] to orbital [01] differs"),
        (infinite, {}, "is inf from orbital 1 to orbital 1"),
        (graphene(overlap=0.4), {}, "must be positive definite"),
        (graphene(), {"cutoff": 0}, "cannot be used with an overlap"),
        (sisl.Hamiltonian(sisl.geom.graphene(), spin="nambu"), {}, "Nambu"),
    ]:
        with pytest.raises(cpgf_mpi.InputError, match=message):
            from_sisl(hamiltonian, **keys)


def test_a_flake_with_an_overlap_becomes_a_structure():
    hamiltonian = graphene().tile(3, 0).tile(4, 1)
    hamiltonian.set_nsc([1, 1, 1])
    structure = from_sisl(hamiltonian, cutoff=0)
    np.testing.assert_allclose(levels_of(structure), hamiltonian.eigh(), atol=1e-10)
    with pytest.raises(cpgf_mpi.InputError, match="needs a periodic model"):
        from_sisl(hamiltonian, as_lattice=True)


def test_a_periodic_structure_has_the_hamiltonian_of_sisl():
    hamiltonian = random_hamiltonian("spin-orbit", True).tile(2, 0)
    found = job_of(from_sisl(hamiltonian, as_lattice=False)).matrices()
    for ours, theirs in [
        (found.hamiltonian, hamiltonian.Hk()),
        (found.velocity[0], 0.1 * hamiltonian.dHk(gauge="atom")[0]),
    ]:
        np.testing.assert_allclose(ours.toarray(), theirs.toarray(), atol=1e-12)
    assert list(found.orbitals[2:6]) == ["B.1_up", "B.1_down", "N_up", "N_down"]


@pytest.mark.parametrize(
    "name",
    [
        "tbtrans/graphene/electrode/electrode.HSX",
        "Bi_hexagonal/Bi_hexagonal.HSX",
        "Si_pdos_k/Si_pdos.HSX",
    ],
)
def test_real_siesta_output(name, caplog):
    if not (folder := os.environ.get("CPGF_SIESTA_DATA")):
        pytest.skip("CPGF_SIESTA_DATA does not name tests/siesta of zerothi/sisl-files")
    hamiltonian = sisl.get_sile(Path(folder, name)).read_hamiltonian()
    lattice = from_sisl(hamiltonian)
    ours = lattice.bands(K_POINTS[:, : lattice.dimensions])
    error = abs(ours - their_bands(hamiltonian, K_POINTS)).max()
    assert error < reported_error(caplog) < 0.02
