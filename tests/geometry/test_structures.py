"""Structures give what diagonalisation, k-space and the same model as a lattice give."""

import zlib

import numpy as np
import pytest
from support.lattices import Diagonalised, crystal_job, random_lattice
from support.runs import METHODS, assert_same
from support.structures import (
    SITE_DISORDER,
    TABLE,
    Amorphous,
    Dense,
    as_structure,
    square_lattice,
    structure_job,
)

import cpgf_mpi
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM

SAMPLES = {
    "a ring": Amorphous.of([30], 1),
    "a complex torus": Amorphous.of([5, 7], 2, is_complex=True),
    "a flake with two orbitals a site": Amorphous.of([6, 3], 0, orbitals_a_site=2),
    "a solid": Amorphous.of([3, 3, 4], 3),
}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.quick
@pytest.mark.parametrize("name", SAMPLES)
def test_a_structure_matches_diagonalisation(name):
    sample = SAMPLES[name]
    volume = np.linalg.det(sample.box)
    if not sample.periodic_sides:
        assert sample.structure().geometry.volume == pytest.approx(
            volume, rel=0.35
        )  # of a few sites
        volume = sample.structure().geometry.volume
    exact = Dense(sample.hamiltonian, sample.displacements, volume)
    tables = {"dos": TABLE, "conductivity": TABLE, "ldos": TABLE | {"sites": [7]}}
    result = cpgf_mpi.run(structure_job(sample.structure(), **tables))
    assert_close(result.dos().value, exact.dos(result.dos()))
    assert_close(result.conductivity().value, exact.conductivity(result.conductivity()))
    assert_close(result.ldos().value, exact.ldos(result.ldos(), 7))
    assert_close(result.ldos()["x"], sample.positions[7, 0])


@pytest.mark.parametrize("method", METHODS)
def test_site_disorder_and_each_method_match_diagonalisation(method):
    structure = Amorphous.of([4, 5], 2, is_complex=True, orbitals_a_site=2).structure()
    table = TABLE | METHODS[method] | {"component": "yy"}
    job = structure_job(structure, SITE_DISORDER, dos=TABLE, conductivity=table)
    result, exact = cpgf_mpi.run(job), Diagonalised(job)
    assert_close(result.dos().value, exact.along(result.dos(), "dos"))
    curve = result.conductivity()
    assert_close(curve.value, exact.along(curve, "conductivity", "yy"))


def test_disorder_acts_on_whole_sites_and_leaves_the_bonds():
    sample = Amorphous.of([10, 20], 2, orbitals_a_site=2)
    found = structure_job(sample.structure(), SITE_DISORDER).matrices()
    is_kept = np.isin(sample.positions[:, 0], found.positions[:, 0])
    assert len(found.positions) == is_kept.sum()
    assert 0.8 < is_kept.mean() < 0.97
    change = found.hamiltonian.toarray() - sample.hamiltonian[np.ix_(is_kept, is_kept)]
    shifts = np.diag(change)
    assert_close(change, np.diag(shifts))
    assert_close(shifts[::2], shifts[1::2])
    assert shifts.std() == pytest.approx(12**-0.5, rel=0.15)


def test_disorder_finds_orbitals_by_name_and_by_index():
    sample = Amorphous.of([4, 5], 2, orbitals_a_site=2)
    disorder = [
        {"kind": "onsite", "value": 0.5, "orbitals": "p"},
        {"kind": "vacancies", "positions": [[3], [10, "site"]]},
    ]
    found = structure_job(sample.structure(orbitals=["s", "p"] * 20), disorder).matrices()
    kept = np.delete(np.arange(40), [3, 10, 11])
    expected = sample.hamiltonian + np.diag([0, 0.5] * 20)
    assert_close(found.hamiltonian.toarray(), expected[np.ix_(kept, kept)])


@pytest.mark.parametrize(
    ("cells", "boundaries", "quanta"),
    [
        ([13], "periodic", 0),
        ([3, 7], "periodic", 0),
        ([7, 2], ["periodic", "open"], 0),
        ([2, 8], ["periodic", "open"], 0),
        ([1, 2], "periodic", 0),
        ([4, 3], "periodic", 2),
        ([5, 3], ["periodic", "open"], 1.3),
        ([3, 2, 2], "open", 0.7),
    ],
    ids=str,
)
def test_a_repeated_cell_gives_every_quantity_of_its_lattice(cells, boundaries, quanta):
    lattice = random_lattice(len(cells), is_complex=True)
    model = {"boundaries": boundaries}
    if quanta:
        area = abs(np.linalg.det(np.array(lattice["vectors"])[:2, :2])) * cells[0] * cells[1]
        model["magnetic_field"] = quanta * FLUX_QUANTUM / area
    table = TABLE | {"broadenings": 4.0}
    response = table | {"component": "xy" if len(cells) > 1 else "xx", "temperature": 3000}
    tables = {
        "dos": table,
        "conductivity": response,
        "optical": table | {"energies": [1.0], "fermi_energy": 0},
    }
    expected = cpgf_mpi.run(crystal_job(lattice, cells, model=model, **tables))
    found = cpgf_mpi.run(structure_job(as_structure(lattice, cells, **model), **tables))
    for name in tables:
        assert_close(getattr(found, name)().value, getattr(expected, name)().value)


def test_a_field_on_a_flake_is_that_of_the_symmetric_gauge():
    sample, field = Amorphous.of([5, 6], 0, is_complex=True), 400.0
    x, y = sample.positions.T
    areas = (np.outer(x, y) - np.outer(y, x)) / 2
    hamiltonian = sample.hamiltonian * np.exp(2j * np.pi * field * areas / FLUX_QUANTUM)
    curve = cpgf_mpi.run(structure_job(sample.structure(magnetic_field=field))).dos()
    assert_close(curve.value, Dense(hamiltonian, sample.displacements, 1).dos(curve))


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_hold_for_any_cells_and_any_field(seed):
    sample = Amorphous.of([4, 5], 2, is_complex=seed % 2, seed=seed)
    field = 3 * FLUX_QUANTUM / np.linalg.det(sample.box)
    for keys in ({}, {"cells": [3, 4]}, {"magnetic_field": field}):
        job = structure_job(sample.structure(**keys), SITE_DISORDER[: seed % 3])
        levels, scale = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray()), job.system.scale()
        assert 0.3 * scale.bound < np.abs(levels - scale.centre).max() < scale.bound


@pytest.mark.parametrize("is_repeated", [False, True])
def test_the_error_bar_of_one_sample_is_the_scatter_of_many(is_repeated):
    model = square_lattice(4, 5, cells=[2, 200]) if is_repeated else square_lattice(8, 1000)
    table = {"energies": [0.5, 2.0], "broadenings": 0.8}
    job = structure_job(model, SITE_DISORDER, run={}, dos=table)
    curves = [cpgf_mpi.run(job, seed=seed).dos() for seed in range(40)]
    scatter = np.std([curve.value for curve in curves], axis=0, ddof=1)
    errors = np.sqrt(np.mean([curve.error**2 for curve in curves], axis=0))
    np.testing.assert_allclose(errors, scatter, rtol=0.35)
    assert ("the structure itself varies" in curves[0].error_note) == (not is_repeated)


def test_a_sweep_of_the_cells_and_a_plan():
    job = structure_job(
        square_lattice(3, 4), dos=TABLE, sweep={"key": "model.cells", "values": [[1, 1], [2, 1]]}
    )
    doubled = cpgf_mpi.run(structure_job(square_lattice(6, 4))).dos()
    assert_close(cpgf_mpi.run(job).cases[1].curve("dos").value, doubled.value)
    large = structure_job(square_lattice(20, 20, cells=[50, 2000]), run={})
    # Two vectors in single precision, and the bonds of one line of cells.
    assert 8 * 4e7 < cpgf_mpi.plan(large, 100).steps[0].checkpoint_bytes < 8.1 * 4e7


# ---- Landscapes

# Every third site lacks the orbital that comes first by name.
MIXED = Amorphous.of([4, 30], 2, orbitals_a_site=2)
IS_KEPT = np.arange(240) % 6 != 0
MIXED = Amorphous(MIXED.hamiltonian[IS_KEPT][:, IS_KEPT], MIXED.positions[IS_KEPT], MIXED.box, 2)
NAMES = np.resize(["p", "s"], 240)[IS_KEPT]
X, Y = MIXED.positions.T
LANDSCAPES = {
    "a formula": ({"kind": "onsite", "profile": "sin(x) + y / 30"}, np.sin(X) + Y / 30),
    "a region": ({"kind": "onsite", "value": 0.5, "where": "y < 12"}, 0.5 * (Y < 12)),
    "a function": ({"kind": "onsite", "profile": lambda x, y, z: x / 4}, X / 4),
    "an array": ({"kind": "onsite", "profile": np.arange(200) / 200}, np.arange(200) / 200),
    "an impurity": (
        {"kind": "gaussian", "value": 1.0, "radius": 0.2, "cutoff": 1.5, "positions": [[0]]},
        np.exp(-(MIXED.displacements[0] ** 2).sum(axis=1) / 0.08),
    ),
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_a_landscape_is_where_it_should_be_and_its_result_opens(name, tmp_path):
    disorder, energies = LANDSCAPES[name]
    job = structure_job(MIXED.structure(orbitals=NAMES), disorder, run={})
    assert_close(job.matrices().hamiltonian.toarray(), MIXED.hamiltonian + np.diag(energies))
    result = cpgf_mpi.run(job, tmp_path / "result.h5")
    opened = cpgf_mpi.load_result(tmp_path / "result.h5")
    assert_same(opened, result)
    assert (opened.job.system.scale(), opened.warnings) == (job.system.scale(), result.warnings)


@pytest.mark.parametrize("keys", [{}, {"cells": [2, 3]}, {"cells": [200, 1]}], ids=str)
def test_random_landscapes_are_the_same_in_any_strips(keys, monkeypatch):
    monkeypatch.setattr("cpgf_mpi.geometry.row_format._SLOTS_AT_ONCE", 1)
    disorder = [
        {"kind": "gaussian", "width": 1.0, "radius": 0.3, "concentration": 0.2},
        {"kind": "onsite", "deviation": 0.1, "correlation_length": 0.5},
    ]
    system = structure_job(MIXED.structure(orbitals=NAMES, **keys), disorder, run={}).system
    model, rows = system.geometry, range(system.geometry.rows)
    assert model.rows_within(1.8) < len(rows) / 3
    whole = Realisation(system, 1, 0).onsite(rows) * model.exists(rows)
    for row in rows[:: len(rows) // 8]:
        one = range(row, row + 1)
        assert_close(Realisation(system, 1, 0).onsite(one) * model.exists(one), whole[one])


# ---- The twisted bilayer


def test_the_order_of_the_sites_stays_as_checkpoints_have_it():
    """Samples are drawn by slot, and the result of a preset keeps no digest to tell a change."""
    models = cpgf_mpi.twisted_bilayer_graphene(5), SAMPLES["a complex torus"].structure()
    geometries = [model.geometry for model in models]
    orders = (one.indices(range(one.rows)).astype("<i8") for one in geometries)
    assert [zlib.crc32(order.tobytes()) for order in orders] == [4102507145, 2122766813]


def twisted_by_hand(index):
    """Two turned sheets, cut to the moiré cell. Gives the positions and the box."""
    a = 0.142 * np.sqrt(3)
    primitive = a * np.array([1, np.exp(1j * np.pi / 3)])
    side = primitive @ [index, index + 1]
    box = side * np.array([1, np.exp(1j * np.pi / 3)])
    box = np.column_stack([box.real, box.imag])
    n = 3 * index**2 + 3 * index
    turn = np.exp(1j * np.arccos((n + 0.5) / (n + 1)))
    cells = np.indices((41, 41)).reshape(2, -1).T - 20
    sheet = np.r_[cells @ primitive, (cells + 1 / 3) @ primitive]
    layers = []
    for points, z in ((sheet, 0), (sheet * turn, 0.335)):
        xy = np.column_stack([points.real, points.imag])
        is_inside = (np.floor(xy @ np.linalg.inv(box) + 1e-6) == 0).all(axis=1)
        layers.append(np.column_stack([xy[is_inside], np.full(is_inside.sum(), z)]))
    return np.vstack(layers), np.pad(box, ((0, 0), (0, 1)))


def twisted_levels(positions, box, k):
    """Moon and Koshino's hopping, at a k in reciprocal vectors."""
    hamiltonian = 0
    for shift in np.indices((5, 5)).reshape(2, -1).T - 2:
        vector = positions + shift @ box - positions[:, None]
        d = np.maximum(np.linalg.norm(vector, axis=-1), 1e-9)
        share = (vector[..., 2] / d) ** 2
        hopping = -2.7 * np.exp((0.142 - d) / 0.045255) * (1 - share)
        hopping += 0.48 * np.exp((0.335 - d) / 0.045255) * share
        hamiltonian += hopping * (d > 0.01) * (d < 0.57) * np.exp(2j * np.pi * shift @ k)
    return np.linalg.eigvalsh(hamiltonian)


@pytest.mark.parametrize("index", [1, 2])
def test_the_twisted_bilayer_matches_k_space(index):
    positions, box = twisted_by_hand(index)
    levels = np.hstack([twisted_levels(positions, box, np.divide(k, 2)) for k in np.ndindex(2, 2)])
    model = cpgf_mpi.twisted_bilayer_graphene(index, cells=[2, 2])
    curve = cpgf_mpi.run(structure_job(model, dos=TABLE | {"broadenings": 3.0})).dos()
    exact = Dense(np.diag(levels), np.zeros((1, 1, 0)), 1)
    assert_close(curve.value, exact.dos(curve))
    assert model.geometry.volume == pytest.approx(4 * np.linalg.norm(np.cross(*box)))


def test_the_twisted_bilayer_from_a_table_or_a_file(tmp_path):
    table = {"lattice": "twisted-bilayer-graphene", "parameters": {"angle": 21.8}, "cells": [3, 2]}
    job = structure_job(table, run={})
    job.model.save(tmp_path / "bilayer.h5")
    cpgf_mpi.run(job, tmp_path / "result.h5")
    from_file = cpgf_mpi.run(structure_job({"structure": tmp_path / "bilayer.h5"}, run={}))
    assert_same(from_file, cpgf_mpi.load_result(tmp_path / "result.h5"))
    with pytest.raises(cpgf_mpi.InputError, match=r"the nearest is 13\.17, with index = 2"):
        cpgf_mpi.twisted_bilayer_graphene(angle=15)
