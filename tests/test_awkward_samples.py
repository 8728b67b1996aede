"""Samples that are easy to get wrong without noticing: at seams, edges and cutoffs."""

import numpy as np
import pytest
from samples import FLUX_QUANTUM
from support import EXACT

import cpgf_mpi
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.plotting.model_bands import band_panels

TABLE = {"energies": [0.3], "broadenings": [2.0], "tolerance": 1e-11}
SQUARE = {"lattice": "square", "cells": [6, 6], "boundaries": "open"}
BILAYER = {"lattice": "twisted-bilayer-graphene", "parameters": {"index": 1}}


def job_of(model, *disorder, **tables):
    return cpgf_mpi.Job(model=model, disorder=disorder, run=EXACT, dos=TABLE, **tables)


def levels_of(job):
    return np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())


def dos_of(levels):
    return np.mean(2 / ((0.3 - levels) ** 2 + 4)) / np.pi


def grid_of(side, spacing):
    return np.indices((side, side)).reshape(2, -1).T * spacing


# ---- Fields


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


# ---- Shapes and regions


@pytest.mark.parametrize(
    ("model", "shape", "is_cut"),
    [
        (SQUARE, "hypot(x, y) < 3", True),
        (SQUARE, "(x - 4)**2 + (y - 3)**2 < 5", True),
        (SQUARE, "abs(x - 2) < 2 and 1 < y < 9", True),
        ({"lattice": "honeycomb", "cells": [40, 40]}, "hypot(x - 4, y - 4) < 3", True),
        ({"lattice": "cubic", "cells": [5, 5, 3]}, "hypot(x - 2, y - 2, z - 2) < 2", True),
        ({"sites": [21, 12], "boundaries": "open"}, "hypot(x - 2, y - 1) < 0.7", True),
        ({"sites": [21, 12], "boundaries": "open"}, "hypot(x - 1, y - 1) < 1", False),
        (SQUARE, "hypot(x - 2.5, y - 2.5) < 3.5", False),
        (SQUARE, "hypot(x, y) < 3 and x >= 0 and y >= 0", False),
        (SQUARE, "hypot(x - 2, y - 2) > 1", False),
        (SQUARE, "abs(x - y) < 2", False),
        (SQUARE, "hypot(sqrt(x), y) < 3", False),
        ({"lattice": "cubic", "cells": [5, 5, 3]}, "hypot(x - 2, y - 2) < 2", False),
    ],
)
def test_a_closed_shape_that_the_lattice_cuts_gets_a_warning(model, shape, is_cut):
    warnings = job_of(model | {"shape": shape}).model_warnings()
    assert ["reaches beyond the lattice" in warning for warning in warnings] == [True] * is_cut


def test_a_condition_without_its_comparison_gets_a_warning():
    (warning,) = job_of(SQUARE | {"shape": "hypot(x - 2, y - 2) - 2"}).model_warnings()
    assert warning.startswith("model.shape")
    assert "write a comparison" in warning
    for where in "x - 2", 0.5, lambda x, y, z: np.hypot(x, y):
        (warning,) = job_of(SQUARE, {"concentration": 1, "where": where}).model_warnings()
        assert warning.startswith("disorder.where")
        assert "write a comparison" in warning
    assert not job_of(SQUARE, {"concentration": 1, "where": "(x > 1) - (x > 3)"}).model_warnings()


@pytest.mark.parametrize(
    "entry",
    [
        {"kind": "gaussian", "radius": 2, "value": 1, "positions": [[1, 1, "B"], [4, 4, "A"]]},
        {"kind": "defects", "pattern": "divacancy", "positions": [[1, 1], [4, 4]]},
    ],
)
def test_positions_that_do_nothing_get_a_warning(entry):
    model = {"lattice": "honeycomb", "cells": [6, 6], "boundaries": "open"}
    assert not job_of(model | {"shape": "x > 0.1"}, entry).model_warnings()
    (warning,) = job_of(model | {"shape": "x > 1"}, entry).model_warnings()
    assert "1 of them, such as [1, 1" in warning
    assert "outside model.shape" in warning
    (warning,) = job_of(model, entry | {"where": "x < 1"}).model_warnings()
    assert "such as [4, 4" in warning
    assert "outside disorder.where" in warning


# ---- Impurities


@pytest.mark.parametrize(
    "keys",
    [
        {"vectors": 60 * np.eye(2)},
        {"volume": 1000},
        {"orbitals": ["s"] * 400 + [f"d{number}" for number in range(40)]},
    ],
    ids=["in a large box", "with a volume of its own", "with one site of many orbitals"],
)
def test_impurities_on_an_uneven_structure_are_not_clipped(keys):
    sites = grid_of(20, 0.1)
    extra = len(keys.get("orbitals", sites)) - len(sites)
    points = np.vstack([sites, np.full((extra, 2), -0.1)])
    structure = cpgf_mpi.Structure(
        hamiltonian=np.zeros((len(points),) * 2), positions=points, spin_degeneracy=2, **keys
    )
    job = job_of(structure, {"kind": "gaussian", "concentration": 1, "radius": 0.5, "value": 1})
    squares = ((points[:, None] - np.unique(points, axis=0)) ** 2).sum(axis=2)
    exact = np.exp(-squares / 0.5).sum(axis=1)
    np.testing.assert_allclose(job.matrices().hamiltonian.diagonal(), exact, rtol=1e-9)
    assert job.system.scale().bound < 2 * exact.max()


def test_unscreened_charges_on_a_flake_have_a_useful_bound():
    charges = {"kind": "coulomb", "concentration": 1, "screening_length": 1e5, "height": 1}
    job, points = job_of(SQUARE, charges), grid_of(6, 1.0)
    distances = np.sqrt(((points[:, None] - points) ** 2).sum(axis=2) + 1)
    exact = -1.43996454 * (np.exp(-distances / 1e5) / distances).sum(axis=1)
    np.testing.assert_allclose(np.sort(job.matrices().hamiltonian.diagonal()), np.sort(exact))
    assert job.system.scale().bound < 3 * abs(exact).max()


@pytest.mark.parametrize("keys", [{"height": 50}, {"concentration": 1e-320}])
def test_charges_that_are_too_far_or_too_rare_to_be_felt(keys):
    charges = {"kind": "coulomb", "concentration": 0.1, "screening_length": 0.1, "height": 1}
    assert job_of(SQUARE, charges | keys).system.scale() == job_of(SQUARE).system.scale()


# ---- Structures


@pytest.mark.parametrize("spacing", [0.1, 0.142, 0.3])
def test_a_cutoff_that_equals_the_bond_takes_every_bond(spacing):
    box = 12 * spacing * np.eye(2)
    blocks = cpgf_mpi.hoppings_within(grid_of(12, spacing), box, spacing, 1)
    np.testing.assert_array_equal(sum(blocks.values()).sum(axis=1), 4)


def test_a_function_follows_the_atoms_that_a_sweep_moves():
    sweep = {"key": "model.parameters.separation", "values": [0.33, 0.4]}
    job = job_of(BILAYER, {"kind": "onsite", "profile": lambda x, y, z: z}, sweep=sweep)
    for case, separation in zip(job.cases, sweep["values"], strict=True):
        np.testing.assert_allclose(abs(case.matrices().hamiltonian.diagonal()), separation / 2)


def test_only_a_job_can_be_drawn():
    for given in cpgf_mpi.Graphene(sites=(4, 4)), "job.toml":
        with pytest.raises(cpgf_mpi.InputError, match="takes a Job"):
            cpgf_mpi.plot_model(given)


# ---- Values as people type them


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
