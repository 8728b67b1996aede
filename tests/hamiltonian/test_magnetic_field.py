"""A magnetic field: its phases across seams, its Zeeman term and its rounding."""

import numpy as np
import pytest
from support.samples import FLUX_QUANTUM
from support.small_jobs import dos_of, grid_of, job_of, levels_of

import cpgf_mpi
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.plotting.model_bands import band_panels


@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def test_a_field_does_not_depend_on_the_cell_to_which_an_orbital_is_counted(device):
    """The bond between the two orbitals has no length, and may yet cross the seam."""

    def job_with(cell):
        hoppings = [{"from": "s", "to": "p", "cell": [0, -cell], "value": 1.5}]
        for name in "sp":
            hoppings += [
                {"from": name, "to": name, "cell": step, "value": -1} for step in ([1, 0], [0, 1])
            ]
        lattice = {
            "vectors": [[1, 0], [0, 1]],
            "spin_degeneracy": 1,
            "orbitals": [{"name": "s", "position": [0, 0]}, {"name": "p", "position": [0, cell]}],
            "hoppings": hoppings,
        }
        return job_of({"lattice": lattice, "cells": [3, 4], "magnetic_flux": 1 / 12})

    levels = levels_of(job_with(0))
    np.testing.assert_allclose(levels_of(job_with(1)), levels, atol=1e-12)
    result = cpgf_mpi.run(job_with(1), device=device)
    np.testing.assert_allclose(result.dos().value, dos_of(levels), rtol=1e-8)


def test_a_field_splits_the_spins_of_a_chain():
    spins = "up", "down"
    lattice = {
        "vectors": [[1]],
        "spin_degeneracy": 1,
        "orbitals": [{"name": spin, "position": [0], "spin": spin} for spin in spins],
        "hoppings": [{"from": spin, "to": spin, "cell": [1], "value": -1} for spin in spins],
    }
    model = {"lattice": lattice, "cells": [8], "magnetic_field": 200}
    band, split = -2 * np.cos(np.arange(8) * np.pi / 4), 25 * 5.7883818e-5 * 200
    result = cpgf_mpi.run(job_of(model | {"g_factor": 50}))
    exact = dos_of(np.r_[band - split, band + split])
    np.testing.assert_allclose(result.dos().value, exact, rtol=1e-8)
    with pytest.raises(cpgf_mpi.InputError, match="has no effect"):
        job_of(model)


def test_a_structure_takes_a_flux_and_rounds_a_field(tmp_path):
    box, points = 2 * np.eye(2), grid_of(2, 1.0)
    cell = cpgf_mpi.Structure(
        hamiltonian=cpgf_mpi.hoppings_within(points, box, 1.1, lambda _: -1),
        positions=points,
        vectors=box,
        spin_degeneracy=1,
        cells=[2, 3],
        magnetic_field=FLUX_QUANTUM / 24,
    )
    cell.save(tmp_path / "cell.h5")
    levels = levels_of(job_of({"lattice": "square", "cells": [4, 6], "magnetic_flux": 1 / 12}))
    saved = {"structure": tmp_path / "cell.h5"}
    for keys in {"magnetic_flux": "1/3"}, {"magnetic_field": 350, "round_field": True}:
        job = job_of(saved | keys)
        np.testing.assert_allclose(cpgf_mpi.run(job).dos().value, dos_of(levels), rtol=1e-8)
        assert band_panels(Realisation(job.system, 0, 0))[0].title == "bands, no field"
    assert "350 is rounded to 344.63897 T" in job.notes()[-1]
    with pytest.raises(cpgf_mpi.InputError, match="round_field = true"):
        job_of(saved | {"magnetic_flux": 0.3})


def test_a_result_remembers_that_its_field_was_rounded_away(tmp_path):
    model = {"lattice": "square", "cells": [4, 4], "magnetic_field": 10, "round_field": True}
    cpgf_mpi.run(job_of(model), tmp_path / "r.h5")
    warnings = cpgf_mpi.load_result(tmp_path / "r.h5").warnings
    assert any("magnetic_field = 10 is rounded to 0 T" in warning for warning in warnings)
