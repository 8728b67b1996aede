"""How a job names sites and their orbitals."""

import pytest
from support.lattices import crystal_job

import cpgf_mpi

pytestmark = pytest.mark.quick

RANDOM = {"kind": "onsite", "width": 1}


def spin_chain(up=(), down=()):
    return {
        "vectors": [[1]],
        "spin_degeneracy": 1,
        "orbitals": [
            {"name": "up", "position": [0], **dict(up)},
            {"name": "dn", "position": [0], **dict(down)},
        ],
        "hoppings": [{"from": name, "to": name, "cell": [1], "value": -1} for name in ("up", "dn")],
    }


def shifted(job):
    """The names of the orbitals that have an on-site energy."""
    found = job.matrices()
    return found.orbitals[found.hamiltonian.diagonal() != 0].tolist()


@pytest.mark.parametrize(
    ("site", "names", "expected"),
    [
        (None, ["up", "up"], ["up"]),
        (None, ["up", "dn"], ["dn"]),
        (None, ["dn"], ["dn"]),
        (None, [], ["up", "dn"]),
        ("A", ["up"], ["up"]),
        ("A", ["A", "up"], ["up"]),
        ("A", ["A"], ["up", "dn"]),
    ],
)
def test_each_orbital_can_be_named_alone(site, names, expected):
    lattice = spin_chain({"site": site}, {"site": site})
    job = crystal_job(lattice, 4, {"kind": "onsite", "value": 1, "positions": [[2, *names]]})
    assert shifted(job) == expected
    assert job.model_warnings() == []


@pytest.mark.parametrize(
    ("where", "remedy"),
    [
        ({"positions": [[0, "up"]]}, 'end the place with "up", "up"'),
        ({"sublattice": "up"}, 'orbitals = ["up"]'),
    ],
)
def test_a_name_that_a_site_and_an_orbital_share(where, remedy):
    job = crystal_job(spin_chain(), 4, {"kind": "onsite", "value": 1, **where})
    assert set(shifted(job)) == {"up", "dn"}
    (warning,) = job.model_warnings()
    assert 'the site with the orbitals ["up", "dn"]' in warning
    assert remedy in warning


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["A_up", "A_up"], "names no site"),
        (["A", "B_up"], "no orbital of that site"),
        (["A"] * 3, "or both"),
    ],
)
def test_a_place_with_names_that_do_not_fit(names, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        crystal_job("kane-mele", [2, 2], {"positions": [[0, 0, *names]]})


@pytest.mark.parametrize("lattice", [spin_chain(up={"site": "A"}), spin_chain(down={"site": "A"})])
def test_a_half_named_site_is_refused_where_it_matters(lattice):
    with pytest.raises(cpgf_mpi.InputError, match='give that one site = "A" to share the disorder'):
        crystal_job(lattice, 4, RANDOM)
    stored = crystal_job(lattice, 4).plain() | {"disorder": [RANDOM]}
    (warning,) = cpgf_mpi.Job(**stored).model_warnings()
    assert "count as two sites" in warning


def test_an_orbital_may_join_the_site_of_the_first_by_name():
    job = crystal_job(spin_chain(down={"site": "up"}), 4, RANDOM)
    assert job.model.unit_cell.sites == ("up", "up")
    assert job.model_warnings() == []
