"""The general engine, against matrices."""

import numpy as np
import pytest
from support.lattices import CELLS, DISORDER, Diagonalised, crystal_job, random_lattice
from support.runs import EXACT, METHODS, assert_same, make_job, numbers, stop_early

import cpgf_mpi
from cpgf_mpi.base import generator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.stages.estimator import VectorBudget
from cpgf_mpi.stages.recursions import FilterRandom

TABLE = {"energies": [-0.6, 1.1], "broadenings": [3.0], "tolerance": 1e-11}


def assert_exact(job):
    result, exact = cpgf_mpi.run(job), Diagonalised(job)
    np.testing.assert_allclose(result.dos().value, exact.along(result.dos(), "dos"), rtol=1e-8)
    curve = result.conductivity()
    np.testing.assert_allclose(
        curve.value, exact.along(curve, "conductivity", job.conductivity.component), rtol=1e-8
    )


@pytest.mark.parametrize("axes", CELLS)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", DISORDER)
@pytest.mark.parametrize("method", ["symmetric", "full-spectrum"])
def test_exact_traces_match_diagonalisation(axes, is_complex, kind, method):
    table, model = (
        TABLE | METHODS[method] | {"component": 2 * "xyz"[axes - 1]},
        {"boundaries": ["periodic", "open"][len(kind) % 2]},
    )
    assert_exact(
        crystal_job(
            random_lattice(axes, is_complex),
            CELLS[axes],
            DISORDER[kind],
            model=model,
            dos=TABLE,
            conductivity=table,
        )
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("sites", "boundaries"), [((6, 4), "periodic"), ((5, 3), "open")])
def test_graphene_in_a_field_with_every_disorder(method, sites, boundaries):
    field = 2 * FLUX_QUANTUM / cpgf_mpi.Graphene(sites=sites, boundaries=boundaries).geometry.volume
    disorder = [
        *(DISORDER[kind][0] for kind in ("vacancies", "uniform", "bonds")),
        DISORDER["adatoms"][0] | {"sublattice": "A"},
    ]
    model = {"magnetic_field": field, "boundaries": boundaries}
    assert_exact(
        make_job(
            sites,
            model=model,
            disorder=disorder,
            run=EXACT,
            dos=TABLE,
            conductivity=TABLE | METHODS[method],
        )
    )


@pytest.mark.parametrize("cells", [[1536], [1021], [2300, 5], [37, 70], [1200, 3, 4]], ids=str)
@pytest.mark.parametrize("boundaries", ["periodic", "open"])
@pytest.mark.parametrize("halo_steps", [None, 7])
def test_moments_across_tiles_and_folds(cells, boundaries, halo_steps):
    model = {
        "boundaries": boundaries,
        "magnetic_field": 500 * (boundaries == "open" and len(cells) > 1),
    }
    run, table = (
        {"precision": "double", "halo_steps": halo_steps, "distribution": "signs"},
        {"energies": 0, "broadenings": 1, "moments": 40},
    )
    job = crystal_job(
        random_lattice(len(cells), True), cells, DISORDER["all"], run, model, dos=table
    )
    rows, scale = range(job.geometry.rows), job.system.scale()
    start = RandomSigns(generator.stream("vector", 0, 0, 0)).values(job.system, rows)[
        Realisation(job.system, 0, 0).present(rows)
    ]
    hamiltonian, vectors = job.matrices().hamiltonian, [start.astype(float)]
    while len(vectors) < 40:
        step = (hamiltonian @ vectors[-1] - scale.centre * vectors[-1]) / scale.bound
        vectors.append(2 * step - vectors[-2] if len(vectors) > 1 else step)
    (batch,) = cpgf_mpi.run(job).case.measurements["dos"].samples.subtotals.values()
    np.testing.assert_allclose(
        batch.total,
        [np.vdot(vectors[0], vector).real for vector in vectors],
        atol=1e-11 * len(start),
    )


@pytest.mark.parametrize("boundaries", ["periodic", "open"])
def test_a_folded_chain_is_still_a_chain(boundaries):
    job = crystal_job("chain", 256, model={"boundaries": boundaries})
    assert job.geometry.fold == 4
    k = (
        2 * np.pi * np.arange(256) / 256
        if boundaries == "periodic"
        else np.pi * np.arange(1, 257) / 257
    )
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(
        2 / np.pi * np.mean(1 / ((0.3 + 2 * np.cos(k)) ** 2 + 1)), rel=1e-10
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_clenshaws_recurrence_equals_the_forward_one(is_complex, monkeypatch):
    job = crystal_job(
        random_lattice(2, is_complex),
        [40, 9],
        DISORDER["all"],
        {"precision": "double"},
        conductivity=TABLE | METHODS["symmetric"],
    )

    def uses_clenshaw():
        stages = job.estimators()["conductivity"].stages(VectorBudget(vectors=100, signs=True))
        return any(isinstance(stage, FilterRandom) for stage in stages)

    monkeypatch.setattr("cpgf_mpi.quantities.conductivity.single_energy._WORTH_SHARING", 0)
    assert uses_clenshaw()
    backward = cpgf_mpi.run(job)
    monkeypatch.setattr("cpgf_mpi.quantities.conductivity.single_energy._WORTH_SHARING", 100)
    assert not uses_clenshaw()
    assert_same(cpgf_mpi.run(job), backward)


@pytest.mark.parametrize("method", METHODS)
def test_graphene_as_ones_own_lattice_gives_the_honeycomb_engines_result(method):
    """The cell of four sites holds (0, 0), (1, 0), (1, 1) and (0, 1) of graphene's numbering."""
    along, bond = np.sqrt(3) / 2 * 0.142, 0.142
    where = {"00": [0, 0], "10": [along, -bond / 2], "01": [0, bond], "11": [along, 1.5 * bond]}
    pairs = [
        ("00", "10", 0, 0),
        ("00", "10", -1, 0),
        ("00", "01", 0, 0),
        ("11", "01", 0, 0),
        ("11", "01", 1, 0),
        ("11", "10", 0, 1),
    ]
    lattice = {
        "vectors": [[2 * along, 0], [0, 3 * bond]],
        "spin_degeneracy": 2,
        "orbitals": [{"name": name, "position": position} for name, position in where.items()],
        "hoppings": [{"from": a, "to": b, "cell": cell, "value": -2.7} for a, b, *cell in pairs],
    }
    vacancies, tables = (
        [[0, 0], [3, 2], [5, 3]],
        {"dos": TABLE, "conductivity": TABLE | METHODS[method]},
    )
    own = crystal_job(
        lattice,
        [4, 2],
        {"positions": [[x // 2, y // 2, f"{x % 2}{y % 2}"] for x, y in vacancies]},
        **tables,
    )
    built_in = make_job((8, 4), disorder={"positions": vacancies}, run=EXACT, **tables)
    np.testing.assert_allclose(
        numbers(cpgf_mpi.run(own)), numbers(cpgf_mpi.run(built_in)), rtol=1e-9
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("passes", [3, 9, 21])
def test_a_complex_run_resumes(method, passes, tmp_path):
    run = {"halo_steps": 1, "random_vectors": 2}
    job = crystal_job(
        random_lattice(3, True),
        [5, 4, 6],
        DISORDER["all"],
        run,
        conductivity=TABLE | METHODS[method],
    )
    stop_early(job, tmp_path / "r.h5", passes)
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(job))


def test_graphene_in_a_field_has_its_landau_levels():
    field = 60 * FLUX_QUANTUM / cpgf_mpi.Graphene(sites=(600, 400)).geometry.volume
    # ħv_F √(2eBn/ħ).
    expected = 1.5 * 2.7 * 0.142 * np.sqrt(2 * 2 * np.pi * field / FLUX_QUANTUM * np.arange(4))
    table = {
        "energies": {"start": -0.02, "stop": 0.37, "count": 781},
        "broadenings": 0.02,
        "moments": 2000,
    }
    curve = cpgf_mpi.run(
        make_job(
            (600, 400), model={"magnetic_field": field}, disorder=[], dos=table, conductivity=None
        )
    ).dos(kernel="jackson")
    value = curve.value
    peaks = curve.energy[1:-1][
        (value[1:-1] > value[:-2]) & (value[1:-1] > value[2:]) & (value[1:-1] > 0.3 * value.max())
    ]
    np.testing.assert_allclose(peaks, expected, atol=0.002)
