"""The presets of real materials, against their papers' H(k) and against pybinding's copies."""

import numpy as np
import pytest
from support.lattices import Diagonalised, cell_blocks, crystal_job

import cpgf_mpi

SPIN_ORBIT = {
    "MoS2": 0.073,
    "WS2": 0.211,
    "MoSe2": 0.091,
    "WSe2": 0.228,
    "MoTe2": 0.107,
    "WTe2": 0.237,
}
K_POINTS = np.random.default_rng(0).uniform(-1, 1, (6, 2))
VALLEY = np.array([2 / 3, 1 / 3])


def bloch(lattice, k):
    onsite = np.diag([orbital.onsite for orbital in lattice.orbitals])
    blocks = cell_blocks(lattice).items()
    return onsite + sum(block * np.exp(2j * np.pi * np.dot(k, cell)) for cell, block in blocks)


def three_band_mos2(k, spin):
    """In closed form, with α = k_x a / 2 and β = √3 k_y a / 2."""
    e1, e2, t0, t1, t2, t11, t12, t22 = 1.046, 2.104, -0.184, 0.401, 0.507, 0.218, 0.338, 0.057
    alpha, beta = np.pi * k[0], np.pi * (2 * k[1] - k[0])
    ca, sa, cb, sb = np.cos(alpha), np.sin(alpha), np.cos(beta), np.sin(beta)
    c2a, s2a, root = np.cos(2 * alpha), np.sin(2 * alpha), np.sqrt(3)
    h0 = 2 * t0 * (c2a + 2 * ca * cb) + e1
    h1 = -2 * root * t2 * sa * sb + 2j * t1 * (s2a + sa * cb)
    h2 = 2 * t2 * (c2a - ca * cb) + 2j * root * t1 * ca * sb
    h11 = 2 * t11 * c2a + (t11 + 3 * t22) * ca * cb + e2
    h22 = 2 * t22 * c2a + (3 * t11 + t22) * ca * cb + e2
    h12 = root * (t22 - t11) * sa * sb + 4j * t12 * sa * (ca - cb) + 0.073j * spin
    upper = np.array([[0, h1, h2], [0, 0, h12], [0, 0, 0]])
    return upper + upper.conj().T + np.diag([h0, h11, h22])


def test_mos2_has_the_closed_form_of_its_hamiltonian():
    for k in K_POINTS:
        expected = np.kron(np.diag([1, 0]), three_band_mos2(k, 1))
        expected += np.kron(np.diag([0, 1]), three_band_mos2(k, -1))
        np.testing.assert_allclose(bloch(cpgf_mpi.preset("MoS2"), k), expected, atol=1e-11)


def test_the_dos_of_mos2_is_the_sum_over_k():
    job = crystal_job("MoS2", [4, 3])
    grid = [(i / 4, j / 3) for i in range(4) for j in range(3)]
    levels = np.linalg.eigvalsh([three_band_mos2(k, spin) for k in grid for spin in (1, -1)])
    expected = np.mean(1 / np.pi / ((0.3 - levels) ** 2 + 1))
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", SPIN_ORBIT)
def test_spin_and_valley_are_locked(name):
    lattice = cpgf_mpi.preset(name)
    levels, states = np.linalg.eigh(bloch(lattice, VALLEY))
    assert levels[1] - levels[0] == pytest.approx(2 * SPIN_ORBIT[name])
    assert levels[3] == pytest.approx(levels[2])
    assert np.linalg.norm(states[:3, 1]) == pytest.approx(1)
    _, states = np.linalg.eigh(bloch(lattice, -VALLEY))
    assert np.linalg.norm(states[3:, 1]) == pytest.approx(1)


@pytest.mark.parametrize("name", SPIN_ORBIT)
def test_each_spin_keeps_the_rotation_and_time_reversal_joins_them(name):
    lattice = cpgf_mpi.preset(name)
    for k in K_POINTS:
        turned = k[1] - k[0], -k[0]
        up = np.linalg.eigvalsh([bloch(lattice, point)[:3, :3] for point in (k, turned)])
        down = np.linalg.eigvalsh(bloch(lattice, -k)[3:, 3:])
        np.testing.assert_allclose(up, [down, down], atol=1e-11)


def test_the_gap_of_mos2_at_the_valley():
    levels = cpgf_mpi.preset("mos2", spin_orbit=0).bands(VALLEY)[0]
    conduction = 1.046 + 3 * 0.184
    valence = 2.104 - 1.5 * (0.218 + 0.057) - 3**1.5 * 0.338
    np.testing.assert_allclose(levels[:4], [valence] * 2 + [conduction] * 2, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "gap", "splitting"),
    [("MoS2", 1.66, 0.15), ("WS2", 1.79, 0.43), ("MoSe2", 1.47, 0.18), ("WSe2", 1.60, 0.46)],
)
def test_gaps_and_splittings_are_those_of_first_principles(name, gap, splitting):
    """The usual figures of the two-band model, which is another fit to another calculation."""
    lower, upper, conduction = cpgf_mpi.preset(name).bands(VALLEY)[0, :3]
    assert conduction - (lower + upper) / 2 == pytest.approx(gap, rel=0.04)
    assert upper - lower == pytest.approx(splitting, abs=0.01)


def test_a_zeeman_term_shifts_the_spins_of_mos2():
    cell = crystal_job("MoS2", [3, 3], model={"zeeman": 0.02}).model.unit_cell
    levels = [np.linalg.eigvalsh(three_band_mos2(VALLEY, spin)) + 0.02 * spin for spin in (1, -1)]
    np.testing.assert_allclose(cell.bands(VALLEY)[0], np.sort(levels, axis=None), atol=1e-11)


def test_a_complex_spin_orbit_coupling_is_refused():
    with pytest.raises(cpgf_mpi.InputError, match="spin_orbit = 1j must be a real number"):
        cpgf_mpi.preset("MoS2", spin_orbit=1j)


def test_a_metal_atom_is_one_site():
    job = crystal_job("WSe2", [3, 3], {"kind": "vacancies", "positions": [[1, 1, "W"]]})
    assert job.matrices().hamiltonian.shape == (48, 48)
    assert job.model_warnings() == []


@pytest.mark.parametrize("name", SPIN_ORBIT)
def test_a_dichalcogenide_has_the_bands_of_pybindings(name):
    repository = pytest.importorskip("pybinding.repository.group6_tmd")
    theirs = cpgf_mpi.from_pybinding(repository.monolayer_3band(name), spin_degeneracy=2)
    ours = cpgf_mpi.preset(name, spin_orbit=0)
    np.testing.assert_allclose(ours.cell_vectors, theirs.cell_vectors, atol=1e-7)
    np.testing.assert_allclose(ours.bands(K_POINTS)[:, ::2], theirs.bands(K_POINTS), atol=1e-8)


def test_phosphorene_has_the_closed_form_of_its_bands():
    t1, t2, t3, t4, t5 = -1.22, 3.665, -0.205, -0.105, -0.055
    x, y = np.pi * K_POINTS.T
    chains = 2 * np.cos(y) * (t1 * np.exp(-1j * x) + t3 * np.exp(1j * x))
    across, shift = t2 + t5 * np.exp(-2j * x), 4 * t4 * np.cos(x) * np.cos(y)
    expected = [
        fold * shift + sign * abs(across + fold * chains) for fold in (1, -1) for sign in (1, -1)
    ]
    lattice = cpgf_mpi.preset("phosphorene")
    np.testing.assert_allclose(lattice.bands(K_POINTS), np.sort(expected, axis=0).T, atol=1e-12)
    assert np.diff(lattice.bands([0, 0])[0])[1] == pytest.approx(1.52)


def test_the_hoppings_of_phosphorene_are_in_the_order_of_their_lengths():
    bonds = crystal_job("phosphorene", [3, 3]).model.geometry.stencil[0]
    lengths = {bond.value.real: np.linalg.norm(bond.vector) for bond in bonds}
    assert sorted(lengths, key=lengths.get) == [-1.22, 3.665, -0.205, -0.105, -0.055]


def test_phosphorene_conducts_as_pybindings_does():
    repository = pytest.importorskip("pybinding.repository.phosphorene")
    theirs = cpgf_mpi.from_pybinding(repository.monolayer_4band(), spin_degeneracy=2)
    np.testing.assert_allclose(
        cpgf_mpi.preset("phosphorene").bands(K_POINTS), theirs.bands(K_POINTS), atol=1e-8
    )
    ours, theirs = (Diagonalised(crystal_job(one, [4, 5])) for one in ("phosphorene", theirs))
    for component in ("xx", "yy"):
        expected = theirs.conductivity(0.5, 0.3, component)
        assert ours.conductivity(0.5, 0.3, component) == pytest.approx(expected, rel=1e-4)
