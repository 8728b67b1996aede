"""Quantities derived from others: the resistivity, the carrier density and the mobility."""

import numpy as np
import pytest
from support.runs import make_job
from support.small_jobs import COARSE, job_on, says

import cpgf_mpi

OBLIQUE = {
    "vectors": [[1, 0], [1, 1]],
    "spin_degeneracy": 1,
    "orbitals": [{"name": "s", "position": [0, 0]}],
    "hoppings": [{"from": "s", "to": "s", "cell": cell, "value": -1} for cell in ([1, 0], [0, 1])],
}


@pytest.mark.parametrize("method", ["single-energy", "full-spectrum"])
@pytest.mark.parametrize(
    ("lattice", "model", "needs_it"),
    [
        ("haldane", {}, True),
        ("kane-mele", {"zeeman": [0, 0, 0.3]}, True),
        (OBLIQUE, {}, True),
        ("kane-mele", {"parameters": {"rashba": 0.3}}, False),
        ("triangular", {}, False),
        ("square", {"twist": [0.2, 0]}, False),
    ],
)
def test_a_resistivity_that_needs_the_hall_component_is_refused(lattice, model, needs_it, method):
    result = cpgf_mpi.run(
        job_on(lattice, [4, 4], model=model, conductivity=COARSE | {"method": method})
    )
    if needs_it:
        with pytest.raises(cpgf_mpi.InputError, match="needs σ_xy"):
            result.resistivity()
    else:
        assert result.resistivity().value == pytest.approx(1 / result.conductivity().value)


@pytest.fixture(scope="module")
def metal():
    tables = {"dos": COARSE, "conductivity": COARSE | {"method": "full-spectrum"}}
    return cpgf_mpi.run(job_on("square", [8, 8], run={"random_vectors": 4}, **tables))


def test_a_mobility_at_a_given_density_has_the_error_of_its_conductivity(metal):
    mobility = metal.mobility(densities=5e13)
    sigma = metal.conductivity_by_density(densities=5e13)
    np.testing.assert_allclose(mobility.error / mobility.value, sigma.error / sigma.value)


def test_a_density_may_lie_within_its_error_of_the_full_band(metal):
    edge = metal.carrier_density(energies=4.0)
    assert len(metal.mobility(densities=edge.value)) == 1


def test_a_neutral_energy_labels_its_values_and_is_doubted_outside_the_band(metal):
    for name in ("carrier_density", "mobility"):
        assert metal.curve(name, neutral_energy=500).neutral_energy.tolist() == [500]
        assert says(metal.curve(name, neutral_energy=500), "outside the spectrum")
        assert not says(metal.curve(name, neutral_energy=0.2), "outside the spectrum")


def test_an_undefined_value_is_not_given_as_zero(cpgf):
    table = {"energies": [0, 1], "broadenings": 0.8, "temperature": 300}
    result = cpgf_mpi.run(make_job(run={"realisations": 4}, conductivity=table), "r.h5")
    assert np.isnan(result.mobility().value).tolist() == [True, False]
    assert set(result.carrier_density().temperature) == {300}
    assert "undefined" in cpgf("show", "r.h5", "--only", "mobility")[1]
    assert '"value": null' in cpgf("show", "r.h5", "--only", "mobility", "--format", "json")[1]
    assert cpgf("plot", "r.h5", "--only", "mobility", "-o", "figure.png")[0] == 0
