"""The work and the memory that a model takes grow no faster than the model."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.lattices import cell_blocks, crystal_job, random_lattice

import cpgf_mpi
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.lattices.band_edges import band_edges
from cpgf_mpi.lattices.bands import BlochHamiltonian

DOS = {"energies": [0.0], "broadenings": [0.5]}


def test_memory_does_not_grow_with_the_cells_that_hoppings_reach():
    size = 200
    lattice = {
        "spin_degeneracy": 1,
        "orbitals": [{"name": str(number)} for number in range(size)],
        "hoppings": [
            {"from": str(n), "to": str(n + 100), "cell": [n + 1], "value": 1} for n in range(100)
        ],
    }
    crystal_job("chain", 4).model.unit_cell.bands([0])  # imports are not counted
    tracemalloc.start()
    try:
        bands = crystal_job(lattice, 4).model.unit_cell.bands([0.3])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(bands[0], np.repeat([-1, 1], 100))
    assert peak < 20 * 16 * size**2  # a dense block for each cell would be 200 such matrices


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_bands_and_their_edges_are_those_of_the_dense_blocks(axes):
    lattice = cpgf_mpi.Lattice(**random_lattice(axes, True))
    points = np.random.default_rng(0).random((3000, axes))
    hamiltonians = np.diag([orbital.onsite for orbital in lattice.orbitals])
    for cell, block in cell_blocks(lattice).items():
        hamiltonians = hamiltonians + np.exp(2j * np.pi * points @ cell)[:, None, None] * block
    expected = np.linalg.eigvalsh(hamiltonians)
    np.testing.assert_allclose(lattice.bands(points), expected, atol=1e-12)
    low, high = band_edges(lattice.bloch)
    assert low <= expected.min() < expected.max() <= high
    assert high - low < 1.3 * np.ptp(expected)


def test_a_sweep_takes_work_in_proportion_to_its_values():
    def count(method, owner, values):
        sweep = {"key": "disorder.width", "values": np.linspace(1, 2, values)}
        with mock.patch.object(
            owner, method, autospec=True, side_effect=getattr(owner, method)
        ) as spy:
            disorder = {"kind": "onsite", "width": 1}
            cpgf_mpi.run(
                crystal_job(random_lattice(1, False), 4, disorder, run={}, dos=DOS, sweep=sweep)
            )
        return spy.call_count

    assert count("target", cpgf_mpi.Sweep, 20) <= 2 * count("target", cpgf_mpi.Sweep, 10)
    assert count("__init__", BlochHamiltonian, 20) == count(
        "__init__", BlochHamiltonian, 2
    )  # all the cases share one lattice


def test_the_image_of_a_shift_is_found_once_for_all_its_bonds():
    job = crystal_job(random_lattice(2, True), [3, 3], run={}, dos=DOS)
    with mock.patch.object(
        Geometry, "_find_nearest_image", autospec=True, side_effect=Geometry._find_nearest_image
    ) as spy:
        cpgf_mpi.run(job)
    (bonds,) = job.geometry.stencil
    assert 0 < spy.call_count <= len({bond.shift for bond in bonds})


@pytest.mark.parametrize(
    "entry",
    [{"kind": "onsite", "value": 1}, {"kind": "adatoms", "energy": 0.5, "hopping": 2}],
    ids=str,
)
def test_tables_on_different_sites_reach_no_further_than_one(entry):
    apart = [entry | {"positions": [[cell]]} for cell in range(100)]
    one = crystal_job("chain", 100, apart[:1]).system.scale()
    assert crystal_job("chain", 100, apart).system.scale() == one
    assert crystal_job("chain", 100, [apart[0], apart[0]]).system.scale().bound > one.bound


def test_tables_on_different_sublattices_reach_no_further_than_one():
    def scale(kind, *sublattices):
        disorder = [{"kind": kind, "width": 1, "sublattice": name} for name in sublattices]
        return crystal_job("lieb", [3, 3], disorder).system.scale()

    assert scale("onsite", "A", "B", "C") == scale("onsite", "A")
    assert scale("bonds", "B", "C") == scale("bonds", "B")
    # These meet on the bonds from A to B.
    assert scale("bonds", "A", "B").bound > scale("bonds", "B").bound


PLACES = st.lists(st.tuples(st.integers(0, 2), st.sampled_from("sp")), max_size=3)
EVERYWHERE = st.sampled_from([{"sublattice": "s"}, {"orbitals": "p"}, {}])
ENERGIES = st.sampled_from([-20, -3, 3, 20])
WHAT = st.fixed_dictionaries(
    {"kind": st.just("onsite"), "value": ENERGIES}
) | st.fixed_dictionaries({"kind": st.just("adatoms"), "energy": ENERGIES, "hopping": ENERGIES})
WHERE = PLACES.map(lambda places: {"positions": places}) | EVERYWHERE.map(
    lambda keys: keys | {"concentration": 1}
)
ON_SITES = st.builds(lambda what, where: what | where, WHAT, WHERE)
ON_BONDS = EVERYWHERE.map(lambda keys: keys | {"kind": "bonds", "width": 6})


@given(
    seed=st.integers(0, 100),
    on_sites=st.lists(ON_SITES, max_size=6),
    on_bonds=st.lists(ON_BONDS, max_size=2),
)
def test_the_bounds_hold_however_the_tables_meet(seed, on_sites, on_bonds):
    job = crystal_job(
        random_lattice(1, True, seed), 3, on_sites + on_bonds, run={"seed": seed}, dos=DOS
    )
    levels, scale = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray()), job.system.scale()
    assert abs(levels - scale.centre).max() < scale.bound
