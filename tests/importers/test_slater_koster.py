"""Two-centre models, against published levels and against the table of Slater and Koster."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.materials import SILICON, build, shaken

import cpgf_mpi

ase = pytest.importorskip("ase")

# The canonical d band, with ddσ : ddπ : ddδ = -6 : 4 : -1.
CANONICAL = {"dds": -0.6, "ddp": 0.4, "ddd": -0.1}
ALL_SHELLS = {"s": -3.0, "p": 1.0, "d": -1.0, "s*": 5.0}
KEYS = [
    "sss",
    "sps",
    "sds",
    "ss*s",
    "pps",
    "ppp",
    "pds",
    "pdp",
    "ps*s",
    "dds",
    "ddp",
    "ddd",
    "ds*s",
    "s*s*s",
]


def matrix(model):
    job = cpgf_mpi.Job(model=model, dos={"energies": 0, "broadenings": 1})
    return job.matrices().hamiltonian.toarray()


def silicon_lattice(**keys):
    atoms = build().bulk("Si", a=5.431)
    return cpgf_mpi.slater_koster(atoms, **SILICON, as_lattice=True, **keys)


def test_silicon_has_its_published_levels_and_indirect_gap():
    lattice = silicon_lattice(spin_degeneracy=2, electrons={"Si": 4})
    gamma, x = lattice.bands([[0, 0, 0], [0.5, 0, 0.5]])
    np.testing.assert_allclose(gamma[:8], [-12.5, 0, 0, 0, 3.43, 3.43, 3.43, 4.10], atol=1e-3)
    np.testing.assert_allclose(x[2:6], [-2.86, -2.86, 1.63, 1.63], atol=5e-3)
    along = np.linspace(0, 1, 201)
    conduction = lattice.bands(np.outer(along, [0.5, 0, 0.5]))[:, 4]
    assert conduction.min() == pytest.approx(1.17, abs=0.01)
    assert along[conduction.argmin()] == pytest.approx(0.73, abs=0.02)
    assert lattice.electrons == 8


def test_the_d_band_of_an_fcc_metal_has_the_levels_of_slater_and_koster():
    """Their sums over the twelve neighbours, at Γ and X."""
    atoms = build().bulk("Cu", a=3.6)
    lattice = cpgf_mpi.slater_koster(
        atoms,
        {"Cu": {"d": 0}},
        {("Cu", "Cu"): CANONICAL},
        "2.7 Å",
        spin_degeneracy=2,
        as_lattice=True,
    )
    s, p, d = CANONICAL.values()
    gamma = [3 * s + 4 * p + 5 * d] * 3 + [1.5 * s + 6 * p + 4.5 * d] * 2
    x = [3 * s - 4 * p - 3 * d, 0.5 * s - 6 * p + 1.5 * d, -1.5 * s + 2 * p - 4.5 * d]
    x += [-3 * s - d] * 2
    found = lattice.bands([[0, 0, 0], [0.5, 0, 0.5]])
    np.testing.assert_allclose(found, np.sort([gamma, x]), atol=1e-12)


def test_copper_has_the_d_bands_of_a_first_principles_calculation():
    """The two-centre fit of Papaconstantopoulos's Handbook (1986), in Ry, for two shells of
    neighbours. The levels are those of Burdick, Phys. Rev. 129, 138 (1963), for another potential.
    """
    rydberg = 13.6057
    fit = {"sss": (-0.07518, -0.00092), "sps": (0.11571, 0.01221), "sds": (-0.03107, -0.00852)}
    fit |= {"pps": (0.19669, 0.05389), "ppp": (0.01940, 0.00846), "pds": (-0.03289, -0.00536)}
    fit |= {"pdp": (0.01753, 0.00321), "dds": (-0.02566, -0.00451), "ddp": (0.01800, 0.00241)}
    fit |= {"ddd": (-0.00408, -0.00029)}
    integrals = {
        key: lambda d, two=two: rydberg * np.where(d < 0.3, *two) for key, two in fit.items()
    }
    onsite = {"s": 0.79466 * rydberg, "p": 1.35351 * rydberg, "d": 0.3726 * rydberg}
    copper = cpgf_mpi.slater_koster(
        build().bulk("Cu", a=3.61),
        {"Cu": onsite},
        {("Cu", "Cu"): integrals},
        "3.8 Å",
        spin_degeneracy=2,
        as_lattice=True,
    )
    gamma, x, l_point = copper.bands([[0, 0, 0], [0.5, 0, 0.5], [0.5, 0.5, 0.5]]) / rydberg
    published = [-0.640] * 3 + [-0.582] * 2 + [-0.776, -0.739, -0.540, -0.527, -0.527]
    published += [-0.775, -0.642, -0.642, -0.538, -0.538]
    found = np.r_[gamma[1:6], x[:5], l_point[:5]]
    np.testing.assert_allclose(found - found.mean(), published - np.mean(published), atol=0.02)


def two_atoms(direction, integrals):
    atoms = ase.Atoms("FeO", [[0, 0, 0], 2 * np.array(direction)])
    onsite = {"Fe": ALL_SHELLS, "O": ALL_SHELLS}
    model = cpgf_mpi.slater_koster(atoms, onsite, {("Fe", "O"): integrals}, 0.3, spin_degeneracy=2)
    names = ["s", "px", "py", "pz", "dxy", "dyz", "dzx", "dx2-y2", "dz2", "s*"]
    block = matrix(model)[:10, 10:]
    return lambda one, other: block[names.index(one), names.index(other)]


def test_elements_along_a_general_direction_are_those_of_the_table():
    x, y, z = direction = np.array([2, -3, 6]) / 7
    v = {"sps": 1.1, "pss": 1.3, "sds": -0.7, "dss": -0.2, "pps": 2.1, "ppp": -0.6}
    v |= {"pds": -1.4, "pdp": 0.8, "dps": -0.9, "dpp": 0.5, "dds": -1.0, "ddp": 0.45, "ddd": -0.1}
    element, root = two_atoms(direction, v), 3**0.5
    axial = z**2 - (x**2 + y**2) / 2
    expected = {
        ("s", "px"): x * v["sps"],
        ("px", "s"): -x * v["pss"],
        ("px", "py"): x * y * (v["pps"] - v["ppp"]),
        ("s", "dxy"): root * x * y * v["sds"],
        ("dz2", "s"): axial * v["dss"],
        ("px", "dxy"): root * x**2 * y * v["pds"] + y * (1 - 2 * x**2) * v["pdp"],
        ("dxy", "px"): -(root * x**2 * y * v["dps"] + y * (1 - 2 * x**2) * v["dpp"]),
        ("pz", "dz2"): z * axial * v["pds"] + root * z * (x**2 + y**2) * v["pdp"],
        ("dxy", "dyz"): x
        * z
        * (3 * y**2 * v["dds"] + (1 - 4 * y**2) * v["ddp"] + (y**2 - 1) * v["ddd"]),
        ("dxy", "dx2-y2"): x * y * (x**2 - y**2) * (1.5 * v["dds"] - 2 * v["ddp"] + v["ddd"] / 2),
    }
    for pair, value in expected.items():
        assert element(*pair) == pytest.approx(value), pair


def test_levels_do_not_change_when_the_atoms_are_rotated():
    dice = np.random.default_rng(0)
    atoms = shaken(build().bulk("FeO", "rocksalt", a=4.2, cubic=True), 0, 0.1)
    onsite = {"Fe": ALL_SHELLS, "O": {"s": -8, "p": -2}}

    def decaying(keys):
        sizes = dict(zip(keys, dice.normal(size=len(keys)), strict=True))
        return {key: lambda d, size=size: size * (0.2 / d) ** 2 for key, size in sizes.items()}

    hoppings = {
        ("Fe", "Fe"): decaying(KEYS),
        ("O", "Fe"): decaying(
            ["sss", "sps", "pss", "sds", "pps", "ppp", "pds", "pdp", "ss*s", "ps*s"]
        ),
        ("O", "O"): {},
    }
    turned = atoms.copy()
    turned.set_cell(Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(atoms.cell), scale_atoms=True)
    spin_orbit = {"Fe": {"d": 0.3, "p": 0.2}, "O": {"p": 0.1}}
    lattices = [
        cpgf_mpi.slater_koster(
            one, onsite, hoppings, "3.4 Å", spin_orbit=spin_orbit, as_lattice=True
        )
        for one in (atoms, turned)
    ]
    k = [[0, 0, 0], [0.1, 0.3, -0.2]]
    np.testing.assert_allclose(lattices[1].bands(k), lattices[0].bands(k), atol=1e-10)
    structure = cpgf_mpi.slater_koster(turned, onsite, hoppings, "3.4 Å", spin_orbit=spin_orbit)
    levels = np.linalg.eigvalsh(matrix(structure))
    np.testing.assert_allclose(levels, lattices[0].bands(k)[0], atol=1e-10)


@pytest.mark.parametrize(("shell", "momentum"), [("p", 1), ("d", 2)])
def test_spin_orbit_coupling_splits_a_shell_by_its_total_momentum(shell, momentum):
    atoms = ase.Atoms("Bi2", [[0, 0, 0], [2, 0, 0]])
    onsite, coupling = {"Bi": {shell: 0}}, {"Bi": {shell: 0.4}}
    model = cpgf_mpi.slater_koster(atoms, onsite, {("Bi", "Bi"): {}}, 0.3, spin_orbit=coupling)
    lower, upper = [-0.2 * (momentum + 1)] * 4 * momentum, [0.2 * momentum] * 4 * (momentum + 1)
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix(model)), lower + upper, atol=1e-12)


def test_spin_orbit_coupling_has_the_sign_of_the_orbital_momentum():
    lattice = silicon_lattice(spin_orbit={"Si": {"p": 0.03}})
    hoppings = {
        (hop.from_, hop.to): complex(*hop.value) for hop in lattice.hoppings if not any(hop.cell)
    }
    assert hoppings["Si0.px_up", "Si0.py_up"] == pytest.approx(-0.015j)
    top = lattice.bands([0, 0, 0])[0, 2:8]
    np.testing.assert_allclose(top - top[-1], [-0.045] * 2 + [0] * 4, atol=1e-9)


GALLIUM_ARSENIDE = {"Ga": {"s": -2.7, "p": 3.7}, "As": {"s": -8.3, "p": 1.0}}
PAIR = ("Ga", "As")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"hoppings": {("Ga", "Ga"): {}}},
            r'lacks the pair \("As", "Ga"\), and the atoms 1 and 0 are 0.24',
        ),
        ({"onsite": {"Ga": {"f": 1}}}, r'onsite\["Ga"\] has the shell "f"; take one of'),
        ({"onsite": {"Ga": {"s": 1}}, "hoppings": {}}, 'no shell for "As"'),
        ({"hoppings": {PAIR: {"sds": 1}}}, '"As" has no shell d; add that to onsite'),
        ({"hoppings": {PAIR: {"spp": 1}}}, "a shell s forms no such bond"),
        ({"hoppings": {PAIR: {"sp": 1}}}, 'has the key "sp"; a key is two of the shells'),
        ({"hoppings": {PAIR: {"sps": 1}}}, r'\["pss"\] is missing.*even if it is 0'),
        ({"hoppings": {PAIR: {"sss": 1}, PAIR[::-1]: {"sss": 2}}}, "are one integral, and differ"),
        ({"hoppings": {PAIR: {"sss": lambda d: d * np.nan}}}, r'\["sss"\] is nan at the distance'),
        ({"spin_degeneracy": None}, "spin_degeneracy is missing"),
        ({"spin_orbit": {}}, "would count spin twice"),
        ({"spin_orbit": {"As": {"d": 1}}, "spin_degeneracy": 1}, 'has the shell "d"'),
        ({"electrons": {"Ga": 3}}, 'no number for "As"'),
    ],
)
def test_bad_tables(keys, message):
    good = {"onsite": GALLIUM_ARSENIDE, "hoppings": {PAIR: {"sss": -1.6}}, "spin_degeneracy": 2}
    with pytest.raises(cpgf_mpi.InputError, match=message):
        cpgf_mpi.slater_koster(
            build().bulk("GaAs", "zincblende", a=5.65), cutoff=0.26, **good | keys
        )


def test_hoppings_within_takes_a_matrix_for_each_pair():
    """A chain with spin-orbit coupling has the bands -2 cos k ± 2α sin k."""
    positions, sigma = np.arange(12.0), np.array([[0, -1j], [1j, 0]])

    def hopping(step):
        return 0.3j * step[:, 0, None, None] * sigma - np.eye(2)

    blocks = cpgf_mpi.hoppings_within(positions, [[12]], 1, hopping, onsite=0.5)
    model = cpgf_mpi.Structure(
        hamiltonian=blocks, positions=positions.repeat(2), vectors=[[12]], spin_degeneracy=1
    )
    k = 2 * np.pi * positions / 12
    expected = [0.5 - 2 * np.cos(k) + sign * 0.6 * np.sin(k) for sign in (1, -1)]
    np.testing.assert_allclose(
        np.linalg.eigvalsh(matrix(model)), np.sort(expected, None), atol=1e-12
    )
