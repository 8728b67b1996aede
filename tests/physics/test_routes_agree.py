"""Different routes to one number give that number."""

import numpy as np
import pytest
from support.runs import EXACT
from support.textbook import assert_agrees, at, run

import cpgf_mpi

DISORDER = {"kind": "onsite", "width": 1.0}
IN_A_FIELD = {"lattice": "square", "cells": [60, 60], "magnetic_flux": 0.02}


@pytest.mark.parametrize("kelvin", [0, 2000])
@pytest.mark.parametrize(
    "model", [IN_A_FIELD | {"cells": [10, 10]}, {"lattice": "haldane", "cells": [6, 6]}]
)
def test_the_static_hall_conductivity_is_the_optical_one_at_no_frequency(model, kelvin):
    energies, shared = [-3.0, -1.2, 0.0, 2.5], {"component": ["xy", "yx"], "temperature": kelvin}
    static, optical = at(energies, 0.2, **shared), at(0, 0.2, fermi_energy=energies, **shared)
    job = cpgf_mpi.Job(
        model=model, disorder=DISORDER, run=EXACT, conductivity=static, optical=optical
    )
    result = cpgf_mpi.run(job)
    # The halves that are even in x and y vanish only in the mean over realisations.
    odd = [np.subtract(*result.curve(name).value.reshape(2, -1)) for name in job.quantities]
    assert abs(odd[0]).max() > 1
    np.testing.assert_allclose(odd[0], odd[1].real, atol=2e-3)


def test_the_two_longitudinal_conductivities_agree_inside_a_band():
    energies = [-2.0, 1.5]
    optical = at(0, 0.1, fermi_energy=energies)
    model = {"lattice": "square", "cells": [128, 128]}
    result = run(model, 8, DISORDER, conductivity=at(energies, 0.1), optical=optical)
    assert_agrees(result.optical(), result.conductivity().value)


@pytest.mark.parametrize("kelvin", [0, 300])
def test_a_window_gives_what_the_whole_spectrum_does(kelvin):
    table = at([-3.1, -2.9], 0.03, component=["xx", "xy"], temperature=kelvin)
    whole, window = (
        run(IN_A_FIELD, 1, DISORDER, conductivity=table | {"window": one})
        for one in (None, [-3.45, -2.55])
    )
    assert "window" in window.case.measurements["conductivity"].estimator.describe()
    np.testing.assert_allclose(window.conductivity().value, whole.conductivity().value, atol=5e-3)


@pytest.mark.parametrize(("mass", "number"), [(0, 1), (2.0, 0)])
def test_the_chern_marker_is_the_plateau(mass, number):
    model = {"lattice": "haldane", "cells": [40, 40], "parameters": {"mass": mass}}
    result = run(model, 8, DISORDER, conductivity=at(0, 0.08, component="xy"), chern=at(0, 0.08))
    for curve in (result.conductivity(), result.chern()):
        assert_agrees(curve, number, share=0, floor=0.015)


def test_one_sample_is_the_same_as_a_lattice_a_structure_and_an_import():
    ase = pytest.importorskip("ase.build")
    table = at([0.5, 2.0], 0.8)
    tables = {
        "dos": table,
        "conductivity": table | {"temperature": 300},
        "optical": table,
        "diffusion": table | {"times": [0.5, 1]},
    }
    lattice = cpgf_mpi.Job(model={"lattice": "honeycomb", "cells": [6, 6]}, run=EXACT, **tables)
    sample = lattice.matrices()
    structure = cpgf_mpi.Structure(
        hamiltonian=sample.hamiltonian,
        positions=sample.positions,
        vectors=lattice.model.geometry.supercell,
        spin_degeneracy=2,
    )
    atoms = ase.graphene(a=1.42 * np.sqrt(3), size=(6, 6, 1), vacuum=5)
    imported = cpgf_mpi.from_ase(atoms, -2.7, "1.5 Å", spin_degeneracy=2)
    first, *others = (
        cpgf_mpi.run(cpgf_mpi.Job(model=model, run=EXACT, **tables))
        for model in (lattice.model, structure, imported)
    )
    for name in (*tables, "carrier_density", "mobility", "diffusivity"):
        for other in others:
            np.testing.assert_allclose(other.curve(name).value, first.curve(name).value, rtol=3e-3)
