"""Lattices that come from TBmodels."""

import itertools

import numpy as np
import pytest
from support.lattices import crystal_job

import cpgf_mpi
from cpgf_mpi import from_tbmodels

tbmodels = pytest.importorskip("tbmodels")


def random_model(axes, **options):
    dice = np.random.default_rng(axes)
    keys = {"uc": 3 * np.eye(axes) + dice.uniform(-0.5, 0.5, (axes, axes)), **options}
    model = tbmodels.Model(on_site=dice.normal(size=3), pos=dice.random((3, axes)), **keys)
    for _ in range(15):
        value = complex(*dice.normal(0, 0.4, 2))
        model.add_hop(value, *dice.integers(3, size=2), dice.integers(-2, 3, axes))
    return model


@pytest.mark.quick
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_model_keeps_its_bands(axes, sparse):
    model = random_model(axes, sparse=sparse)
    k = np.random.default_rng(0).random((5, axes))
    lattice = from_tbmodels(model, spin_degeneracy=1)
    np.testing.assert_allclose(lattice.bands(k), model.eigenval(k), atol=1e-12)


def test_the_conductivity_is_that_of_its_own_velocity():
    model, sides, step = random_model(2), (3, 4), 1e-5
    along_x = 0.1 * model.uc[:, 0] / (2 * np.pi)  # the reduced k of 1/nm along x
    expected = 0
    for index in itertools.product(*map(range, sides)):
        k = np.divide(index, sides)
        left, middle, right = (model.hamilton(k + n * step * along_x, 1) for n in (-1, 0, 1))
        resolvent = np.linalg.inv((0.3 - 1j) * np.eye(3) - middle)
        product = (right - left) / (2 * step) @ (resolvent - resolvent.conj().T) / 2j
        expected += 2 * np.trace(product @ product).real / (12 * abs(np.linalg.det(0.1 * model.uc)))
    table = {"energies": 0.3, "broadenings": 1.0, "tolerance": 1e-12}
    job = crystal_job(from_tbmodels(model, spin_degeneracy=1), sides, conductivity=table)
    assert cpgf_mpi.run(job).conductivity().value[0] == pytest.approx(expected, rel=1e-8)


def test_a_model_without_a_unit_cell_has_no_geometry():
    model = random_model(2, uc=None)
    lattice = from_tbmodels(model, spin_degeneracy=2)
    assert not lattice.has_positions
    np.testing.assert_allclose(lattice.bands([0.1, 0.2])[0], model.eigenval([0.1, 0.2]))


def test_the_cutoff_the_unit_and_the_sites():
    model = tbmodels.Model(on_site=[0.01, 0], pos=[[0], [0.5]], uc=[[2.0]])
    model.add_hop(1, 0, 1, [0])
    model.add_hop(0.1, 1, 0, [1])
    lattice = from_tbmodels(
        model, spin_degeneracy=2, cutoff="200 meV", length_unit=1, sites=["M", "M"]
    )
    assert lattice.dropped_weight == pytest.approx(0.01 / 1.01)
    assert [orbital.onsite for orbital in lattice.orbitals] == [0.01, 0]
    assert (len(lattice.hoppings), lattice.sites, lattice.vectors) == (1, ("M", "M"), ((2.0,),))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "si_hr.dat"}, "takes a tbmodels.Model, not a str"),
        ({"model": random_model(4)}, "has 4 dimensions"),
        ({"cutoff": -1}, "cutoff = -1"),
        ({"cutoff": 50}, "drops every hopping"),
        ({"length_unit": 0}, "length_unit = 0"),
        ({"sites": ["A"]}, "needs 3 names"),
        ({"spin_degeneracy": 0}, "spin_degeneracy = 0"),
    ],
)
def test_bad_arguments_are_named(keys, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        from_tbmodels(**{"model": random_model(2), "spin_degeneracy": 1, **keys})
