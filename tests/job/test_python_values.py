"""Jobs built in Python, from numpy's numbers and arrays."""

import re

import numpy as np
import pytest
from support.lattices import crystal_job, random_lattice
from support.runs import make_job
from support.small_jobs import BILAYER, SQUARE, job_of

import cpgf_mpi

COMPLEX = [
    0.2j,
    0.2 * np.exp(0.5j * np.pi),
    np.complex64(0.2j),
    np.clongdouble(0.2j),
    np.array(0.2j),
]
REAL_KEYS = {
    "parameter": lambda value: crystal_job(
        "honeycomb", [2, 2], model={"parameters": {"second": value}}
    ),
    "flux": lambda value: cpgf_mpi.preset("haldane", flux=value),
    "hopping": lambda value: cpgf_mpi.Graphene(sites=(2, 2), hopping=value),
    "field": lambda value: cpgf_mpi.Graphene(sites=(2, 2), magnetic_field=value),
    "adatom": lambda value: cpgf_mpi.Adatoms(concentration=0.1, energy=0, hopping=value),
    "concentration": lambda value: cpgf_mpi.Vacancies(concentration=value),
    "onsite": lambda value: cpgf_mpi.Orbital(name="s", onsite=value),
    "position": lambda value: cpgf_mpi.Orbital(name="s", position=[value]),
    "part of a hopping": lambda value: cpgf_mpi.Hopping(
        from_="s", to="s", cell=1, value=[value, 0]
    ),
    "energies": lambda value: cpgf_mpi.DosSettings(energies=[value], broadenings=1),
    "k": lambda value: cpgf_mpi.preset("chain").bands([value]).tolist(),
}


@pytest.mark.parametrize("key", REAL_KEYS)
def test_an_imaginary_part_is_never_dropped(key):
    for value in COMPLEX:
        with pytest.raises(cpgf_mpi.InputError, match="real"):
            REAL_KEYS[key](value)
    assert REAL_KEYS[key](np.complex128(0.2)) == REAL_KEYS[key](0.2)


@pytest.mark.parametrize("value", [*COMPLEX, np.array([0, 0.2])], ids=repr)
def test_a_hopping_keeps_its_imaginary_part(value):
    assert cpgf_mpi.Hopping(from_="s", to="s", cell=1, value=value).value == pytest.approx((0, 0.2))


@pytest.mark.parametrize(
    ("key", "values", "plain"),
    [
        ("model.cells", [np.array([2, 2]), (np.int64(3), np.int32(2))], [[2, 2], [3, 2]]),
        ("model.cells", np.array([[2, 2], [3, 2]]), [[2, 2], [3, 2]]),
        ("disorder.width", list(np.arange(1, 3)), [1, 2]),
        ("disorder.width", [np.float32(0.5), np.array(2.0)], [0.5, 2]),
        ("model.lattice.hoppings.1.value", [1j, np.complex64(2 + 1j)], [[0, 1], [2, 1]]),
    ],
)
def test_a_sweep_of_numpy_numbers_is_stored(tmp_path, key, values, plain):
    job = crystal_job(random_lattice(2, False), [2, 2], {"kind": "onsite", "width": 1})
    cpgf_mpi.run(job.replaced(sweep={"key": key, "values": values}), tmp_path / "r.h5")
    assert cpgf_mpi.load_result(tmp_path / "r.h5").job.swept_values() == plain


def test_arrays_of_places():
    places = np.array([[0, 1], [3, 2]])
    assert make_job(disorder={"positions": places}) == make_job(
        disorder={"positions": places.tolist()}
    )


@pytest.mark.parametrize(
    ("tables", "advice"),
    [
        ({"model": "graphene"}, "must be a dict of its keys, or a class such as Graphene"),
        ({"run": 3}, "or a class such as RunSettings"),
        ({"seed": 3}, "it belongs in run={...}"),
        ({"dos": None}, "give dos=, conductivity="),
    ],
)
def test_advice_is_in_python(tables, advice):
    valid = {"model": {"sites": [4, 4]}, "dos": {"energies": 0, "broadenings": 1}}
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(advice)):
        cpgf_mpi.Job(**valid | tables)


def test_quotients_and_degrees_are_read():
    model = job_of(SQUARE | {"magnetic_flux": "-1 / 3"}).model
    assert model.magnetic_flux == -1 / 3
    assert cpgf_mpi.Graphene(sites=(4, 4), twist=["1/4", 0]).twist == (0.25, 0)
    for angle in "21.8°", "21.8 deg", "21.8 Degrees":
        assert job_of(BILAYER | {"parameters": {"angle": angle}}).geometry.summary.orbitals == 28


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SQUARE | {"magnetic_flux": "1/0"}, "must be a number"),
        (SQUARE | {"shape": np.ma.masked_less(np.eye(6), 1)}, "has masked values"),
        (BILAYER | {"parameters": {"angle": True}}, "must be a number"),
        (BILAYER | {"twist": 1.05}, "parameters = { angle"),
        (BILAYER | {"magnetic_flux": 1, "magnetic_field": 1}, "remove one of them"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(model, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        job_of(model)


def test_broadenings_may_be_a_range():
    job = make_job(dos={"broadenings": {"start": "100 meV", "stop": 0.3, "count": 3}})
    assert job.dos.broadenings == (0.1, 0.2, 0.3)
