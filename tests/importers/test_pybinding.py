"""Lattices and whole samples that come from pybinding."""

import numpy as np
import pytest
from support.imported import job_of, levels_of
from support.lattices import crystal_job

import cpgf_mpi
from cpgf_mpi import from_pybinding_model

pb = pytest.importorskip("pybinding")

RANDOM = {"kind": "onsite", "width": 1}


@pytest.fixture
def spin_chain():
    lattice = pb.Lattice(a1=[0.3])
    lattice.add_sublattices(("up", [0]), ("dn", [0]))
    lattice.add_hoppings(([1], "up", "up", -1), ([1], "dn", "dn", -1))
    return lattice


def levels(job):
    return np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())


def test_a_lattice_keeps_its_bands():
    lattice = pb.Lattice(a1=[0.3, 0], a2=[0.1, 0.25])
    lattice.add_sublattices(("A", [0, 0], [[0.2, 0.3j], [-0.3j, -0.5]]), ("B", [0.1, 0.1], 0.4))
    lattice.add_hoppings(
        ([0, 0], "A", "B", [[1], [0.5j]]),
        ([1, 0], "A", "A", [[0.1, 0.7], [0.2j, -0.3]]),
        ([0, 1], "B", "A", [[0.6, 0.2]]),
    )
    theirs = pb.Model(lattice, pb.primitive(3, 4)).hamiltonian.toarray()
    job = crystal_job(
        cpgf_mpi.from_pybinding(lattice, spin_degeneracy=1), [3, 4], model={"boundaries": "open"}
    )
    np.testing.assert_allclose(levels(job), np.linalg.eigvalsh(theirs), atol=1e-5)
    assert job.replaced(disorder=[RANDOM]).model_warnings() == []


@pytest.mark.parametrize(
    ("sites", "is_degenerate", "warnings"),
    [(None, False, 1), ({}, False, 0), ({"up": "A", "dn": "A"}, True, 0)],
)
def test_spins_as_two_sublattices(spin_chain, sites, is_degenerate, warnings):
    job = crystal_job(
        cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1, sites=sites), 8, RANDOM
    )
    found = levels(job)
    assert np.allclose(found[0::2], found[1::2]) == is_degenerate
    stored = cpgf_mpi.Job(**job.plain())
    assert ["from_pybinding takes sites=" in warning for warning in stored.model_warnings()] == [
        True
    ] * warnings


def test_confirming_the_sites_keeps_the_samples(spin_chain):
    guessed = crystal_job(cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1), 8, RANDOM)
    confirmed = crystal_job(
        cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1, sites={}), 8, RANDOM
    )
    assert guessed.same_samples_as(confirmed)


def test_a_model_gives_its_lattice_and_says_what_is_left_out(spin_chain, caplog):
    expected = cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1)
    assert not caplog.text
    assert (
        cpgf_mpi.from_pybinding(pb.Model(spin_chain, pb.primitive(5)), spin_degeneracy=1)
        == expected
    )
    assert "without its shape, modifiers" in caplog.text


def test_bad_arguments_are_named(spin_chain):
    with pytest.raises(cpgf_mpi.InputError, match="not a str"):
        cpgf_mpi.from_pybinding("graphene", spin_degeneracy=2)
    with pytest.raises(cpgf_mpi.InputError, match='"down", which is no sublattice'):
        cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1, sites={"down": "A"})
    with pytest.raises(cpgf_mpi.InputError, match="must be a dict"):
        cpgf_mpi.from_pybinding(spin_chain, spin_degeneracy=1, sites=["A", "A"])


def mixed_lattice():
    lattice = pb.Lattice(a1=[0.3, 0], a2=[0.1, 0.25])
    lattice.add_sublattices(("A", [0, 0], [[0.2, 0.3j], [-0.3j, -0.5]]), ("B", [0.1, 0.1], 0.4))
    lattice.add_hoppings(
        ([0, 0], "A", "B", [[1], [0.5j]]),
        ([1, 0], "A", "A", [[0.1, 0.7], [0.2j, -0.3]]),
        ([0, 1], "B", "A", [[0.6, 0.2]]),
        ([1, -1], "B", "B", 0.3 + 0.1j),
    )
    return lattice


def random_potential():
    dice = np.random.default_rng(0)

    @pb.onsite_energy_modifier
    def potential(energy, x, sub_id):
        return energy + dice.random(x.shape) if sub_id == "B" else energy

    return potential


def test_a_flake_keeps_its_shape_modifiers_and_generators():
    @pb.site_state_modifier
    def hole(state, x, y):
        return state & (np.hypot(x, y) > 0.3)

    @pb.site_position_modifier
    def stretch(x, y, z):
        return 1.1 * x, y, z + 0.1 * y

    @pb.hopping_energy_modifier
    def field(energy, x1, y1, x2, y2):
        return energy * np.exp(0.3j * (y1 + y2) * (x2 - x1))

    @pb.site_generator("H", 0.7)
    def adatom():
        return [0.5], [0.5], [0.2]

    model = pb.Model(
        mixed_lattice(), pb.circle(1), hole, stretch, adatom, field, random_potential()
    )
    job = job_of(from_pybinding_model(model, spin_degeneracy=1))
    found, theirs = job.matrices(), model.hamiltonian.toarray().astype(complex)
    np.testing.assert_allclose(found.hamiltonian.toarray(), theirs, atol=1e-12)
    places = model.system.expanded_positions
    np.testing.assert_allclose(found.positions.T, [places.x, places.y, places.z], atol=1e-12)
    assert set(found.orbitals) == {"A.0", "A.1", "B", "H"}
    expected = np.mean(1 / np.pi / ((0.3 - np.linalg.eigvalsh(theirs)) ** 2 + 1))
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cells", [(1, 1), (2, 1), (4, 3)])
def test_a_periodic_model_has_the_velocity_of_its_lattice(cells):
    lattice = mixed_lattice()
    lengths = [
        count * np.linalg.norm(vector) * 1.001
        for count, vector in zip(cells, lattice.vectors, strict=True)
    ]
    model = pb.Model(lattice, pb.primitive(*cells), pb.translational_symmetry(*lengths))
    model.set_wave_vector([0.5, 0.25])
    ours = job_of(from_pybinding_model(model, spin_degeneracy=1))
    assert model.get_wave_vector.tolist() == [0.5, 0.25, 0]
    expected = crystal_job(cpgf_mpi.from_pybinding(lattice, spin_degeneracy=1), cells)
    assert ours.model.geometry.volume == pytest.approx(expected.model.geometry.volume)

    def spectrum(found):
        tilted = found.hamiltonian + 2 * found.velocity[0] + 3 * found.velocity[1]
        return np.linalg.eigvalsh(tilted.toarray())

    np.testing.assert_allclose(spectrum(ours.matrices()), spectrum(expected.matrices()), atol=2e-5)


def test_a_random_modifier_is_drawn_once_on_a_torus():
    symmetry = pb.translational_symmetry(1.2, 1.1)
    model = pb.Model(mixed_lattice(), pb.primitive(4, 4), symmetry, random_potential())
    theirs = np.linalg.eigvalsh(model.hamiltonian.toarray())
    structure = from_pybinding_model(model, spin_degeneracy=1)
    np.testing.assert_allclose(levels_of(structure), theirs, atol=1e-5)


def test_a_ribbon_becomes_a_lattice_with_its_bands():
    from pybinding.repository import graphene

    symmetry = pb.translational_symmetry(a1=True, a2=False)
    model = pb.Model(graphene.monolayer(), pb.rectangle(1.2), symmetry, graphene.mass_term(0.3))
    lattice = from_pybinding_model(model, spin_degeneracy=2, as_lattice=True)
    assert not lattice.bloch.hoppings.value.imag.any()
    model.set_wave_vector(0.37 * 2 * np.pi / graphene.a)
    expected = np.linalg.eigvalsh(model.hamiltonian.toarray())
    np.testing.assert_allclose(lattice.bands([0.37])[0], expected, atol=1e-5)


def test_leads_are_warned_of(caplog):
    model = pb.Model(mixed_lattice(), pb.rectangle(2))
    model.attach_lead(1, pb.line([0, -0.5], [0, 0.5]))
    from_pybinding_model(model, spin_degeneracy=1)
    assert "leaves out the model's 1 lead(s)" in caplog.text


def test_faulty_models_are_refused():
    @pb.site_state_modifier
    def nothing(state):
        return state & False

    small = pb.translational_symmetry()
    for model, message in [
        (mixed_lattice(), "takes a pybinding Model, not a Lattice"),
        (pb.Model(mixed_lattice(), pb.circle(1), nothing), "pybinding cannot build"),
        (pb.Model(mixed_lattice(), small, random_potential()), "cannot be told apart"),
    ]:
        with pytest.raises(cpgf_mpi.InputError, match=message):
            from_pybinding_model(model, spin_degeneracy=1)
