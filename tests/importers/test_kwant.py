"""Models that come from Kwant."""

import numpy as np
import pytest
from support.imported import job_of, levels_of

import cpgf_mpi
from cpgf_mpi import from_kwant

kwant = pytest.importorskip("kwant")

PARAMS = {"gate": 0.4, "phase": 0.3}
CELL = kwant.lattice.general(
    [(1, 0), (0.3, 1)], [(0, 0), (0.5, 0.4)], name=["p", "s"], norbs=[2, 1]
)


def filled(symmetry=None, shape=lambda position: True):
    """Two orbitals on one site and one on the other, with complex hoppings and parameters."""
    p, s = CELL.sublattices
    builder = kwant.Builder(symmetry)
    for site in CELL.shape(shape, (0, 0))(builder.symmetry):
        is_p = site.family == p
        builder[site] = np.array([[0.1, 0.2j], [-0.2j, -1]]) if is_p else lambda site, gate: gate
    builder[kwant.HoppingKind((0, 0), p, s)] = np.array([[1], [0.5j]])
    builder[kwant.HoppingKind((1, 0), p, p)] = np.array([[0.3, 0.1], [0.4j, -0.2]])
    builder[kwant.HoppingKind((0, 1), s, s)] = lambda one, other, phase: np.exp(1j * phase)
    builder[kwant.HoppingKind((1, -1), p, s)] = np.array([[0.2], [0.7]])
    return builder


def disc():
    return filled(shape=lambda position: np.hypot(*position) < 3)


def test_a_finite_system_keeps_its_hamiltonian_and_velocity(caplog):
    system = disc().finalized()
    job = job_of(from_kwant(system, spin_degeneracy=1, params=PARAMS, length_unit="2 Å"))
    found, theirs = job.matrices(), system.hamiltonian_submatrix(params=PARAMS)
    x = np.diag([0.2 * site.pos[0] for site in system.sites for _ in range(site.family.norbs)])
    np.testing.assert_allclose(found.hamiltonian.toarray(), theirs, atol=1e-12)
    np.testing.assert_allclose(
        found.velocity[0].toarray(), 1j * (theirs @ x - x @ theirs), atol=1e-12
    )
    assert set(found.orbitals) == {"p.0", "p.1", "s"}
    expected = np.mean(1 / np.pi / ((0.3 - np.linalg.eigvalsh(theirs)) ** 2 + 1))
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(expected, rel=1e-8)
    assert "lead" not in caplog.text


def ribbon():
    return filled(kwant.TranslationalSymmetry((1, 0)), lambda position: abs(position[1]) < 2)


def test_an_infinite_system_has_kwants_bands_and_short_bonds():
    system = ribbon().finalized()
    lattice = from_kwant(system, spin_degeneracy=1, params=PARAMS, as_lattice=True)
    theirs = kwant.physics.Bands(system, params=PARAMS)
    np.testing.assert_allclose(lattice.bands([0.2])[0], theirs(0.4 * np.pi), atol=1e-12)
    model = cpgf_mpi.Crystal(lattice=lattice, cells=[5])
    lengths = {round(np.linalg.norm(bond.vector), 6) for bond in model.geometry.stencil[0]}
    assert lengths == set(np.hypot([0, 0.5, 1, 0.3, 0.2], [0, 0.4, 0, 1, 1.4]).round(6))


@pytest.mark.parametrize("cells", [(1, 1), (2, 1), (4, 3)])
def test_a_wrapped_system_is_periodic(cells):
    symmetry = kwant.TranslationalSymmetry(*(np.diag(cells) @ CELL.prim_vecs))
    system = kwant.wraparound.wraparound(filled(symmetry)).finalized()
    lattice = from_kwant(system, spin_degeneracy=1, params=PARAMS, as_lattice=True)
    theirs = system.hamiltonian_submatrix(params=PARAMS | {"k_x": 0.7, "k_y": -2})
    ours = lattice.bands(np.array([0.7, -2]) / (2 * np.pi))[0]
    np.testing.assert_allclose(ours, np.linalg.eigvalsh(theirs), atol=1e-12)
    bonds = cpgf_mpi.Crystal(lattice=lattice, cells=[2, 2]).geometry.stencil[0]
    assert max(np.linalg.norm(bond.vector) for bond in bonds) == pytest.approx(2**0.5)
    structure = from_kwant(system, spin_degeneracy=1, params=PARAMS)
    np.testing.assert_allclose(levels_of(structure), lattice.bands([0, 0])[0], atol=1e-12)


def test_leads_are_kept_and_give_kwants_transmissions():
    builder = disc()
    upward = filled(
        kwant.TranslationalSymmetry((0.3, 1)), lambda place: abs(place[0] - 0.3 * place[1]) < 1.2
    )
    for lead in (ribbon(), ribbon().reversed(), upward):
        builder.attach_lead(lead)
    system = builder.finalized()
    model = from_kwant(system, spin_degeneracy=1, params=PARAMS)
    curve = cpgf_mpi.run(cpgf_mpi.Job(model=model, conductance={"energies": 0.9})).conductance()
    matrix = kwant.smatrix(system, 0.9, params=PARAMS)
    pairs = zip(curve["to"], curve["from"], strict=True)
    expected = [matrix.transmission(int(end), int(start)) for end, start in pairs]
    assert min(expected) > 0.05
    np.testing.assert_allclose(curve.value, expected, atol=0.005)


def test_faulty_systems_are_refused():
    lopsided = disc()
    lopsided[CELL.sublattices[0](0, 0)] = np.array([[0, 1], [0, 0]])
    plane = filled(kwant.TranslationalSymmetry(*CELL.prim_vecs))
    wrapped = kwant.wraparound.wraparound(plane).finalized()
    half_wrapped = kwant.wraparound.wraparound(plane, keep=0).finalized()
    for system, params, message in [
        (disc(), PARAMS, r"give it builder\.finalized\(\)"),
        (np.eye(2), PARAMS, "not a ndarray"),
        (disc().finalized(), {"gate": 1}, r'params lacks \["phase"\]'),
        (disc().finalized(), [1, 2], "must be a dict"),
        (disc().finalized(), PARAMS | {"gate": np.nan}, "must be finite"),
        (lopsided.finalized(), PARAMS, "is not Hermitian"),
        (kwant.Builder().finalized(), None, "has no sites"),
        (wrapped, PARAMS | {"k_x": 1}, "has the momentum k_x"),
        (half_wrapped, PARAMS, "partly wrapped"),
    ]:
        with pytest.raises(cpgf_mpi.InputError, match=message):
            from_kwant(system, spin_degeneracy=1, params=params)
