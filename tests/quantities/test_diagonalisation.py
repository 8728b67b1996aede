"""Exact traces against dense diagonalisation."""

import numpy as np
import pytest
from scipy import integrate
from support.dense import DenseGraphene
from support.runs import EXACT, METHODS, make_job

import cpgf_mpi
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.layout.choice import lay_out
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.work import tasks_of

TIGHT = {"tolerance": 1e-13, "broadenings": [1.0]}
LATTICES = [
    ((10, 6), "periodic"),
    ((9, 5), "open"),
    ((8, 5), ["periodic", "open"]),
    ((7, 4), ["open", "periodic"]),
    ((2, 2), "periodic"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("sites", "boundaries"), LATTICES)
@pytest.mark.parametrize("sublattices", [None, "both"])
def test_dos(sites, boundaries, sublattices):
    table = TIGHT | {"energies": [-9.0, -0.3, 0.0, 2.7], "broadenings": [0.3, 1.0]}
    job = make_job(
        sites,
        model={"boundaries": boundaries},
        run=EXACT | {"sublattices": sublattices},
        dos=table,
        conductivity=None,
    )
    curve = cpgf_mpi.run(job).dos()
    np.testing.assert_allclose(curve.value, DenseGraphene(job).along(curve, "dos"), rtol=1e-10)


@pytest.mark.parametrize(("sites", "boundaries"), LATTICES)
@pytest.mark.parametrize("component", ["xx", "yy"])
@pytest.mark.parametrize("method", METHODS)
def test_conductivity(sites, boundaries, component, method):
    table = TIGHT | METHODS[method] | {"component": component}
    job = make_job(sites, model={"boundaries": boundaries}, run=EXACT, dos=None, conductivity=table)
    curve = cpgf_mpi.run(job).conductivity()
    expected = DenseGraphene(job).along(curve, "conductivity", component)
    np.testing.assert_allclose(curve.value, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sublattices", [None, "both"])
def test_unequal_sublattices(method, sublattices):
    disorder = {"concentration": 0.3, "sublattice": "B"}
    job = make_job(
        (8, 4),
        disorder=disorder,
        run=EXACT | {"sublattices": sublattices},
        dos=TIGHT,
        conductivity=TIGHT | METHODS[method],
    )
    result, dense = cpgf_mpi.run(job), DenseGraphene(job)
    np.testing.assert_allclose(result.dos().value, dense.along(result.dos(), "dos"), rtol=1e-10)
    np.testing.assert_allclose(
        result.conductivity().value, dense.along(result.conductivity(), "conductivity"), rtol=1e-10
    )


def test_full_spectrum_gives_other_energies_broadenings_and_temperatures():
    job = make_job((8, 4), run=EXACT, dos=None, conductivity=TIGHT | METHODS["full-spectrum"])
    result, dense = cpgf_mpi.run(job), DenseGraphene(job)
    curve = result.conductivity([-3.0, 1.1], [1.0, 2.5])
    np.testing.assert_allclose(curve.value, dense.along(curve, "conductivity"), rtol=1e-10)
    for temperature in (30, 6000):
        kt = 8.617333262e-5 * temperature
        expected = [
            integrate.quad(
                lambda x, e=e, kt=kt: dense.conductivity(e + kt * x, 1.0) / 4 / np.cosh(x / 2) ** 2,
                -40,
                40,
                limit=200,
            )[0]
            for e in (0.0, 0.7)
        ]
        np.testing.assert_allclose(
            result.conductivity(temperature=temperature).value, expected, rtol=1e-6
        )


def test_small_blocks_give_the_same_matrix():
    job = make_job(
        (200, 40),
        run={"precision": "double"},
        dos=None,
        conductivity=METHODS["full-spectrum"] | {"moments": 61},
    )
    task = tasks_of(job, job.estimators())[-1]
    small, large = (
        lay_out(task, Machine.of(Team(), memory), 1).work.stages for memory in (2e6, None)
    )
    assert small != large
    tight, roomy = cpgf_mpi.run(job, memory=2e6), cpgf_mpi.run(job)
    np.testing.assert_allclose(tight.conductivity().value, roomy.conductivity().value, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_tolerance_is_met(method):
    table = {"energies": [0.0, 0.4, 2.0], "broadenings": [0.25]}
    job = make_job((10, 6), run=EXACT, dos=table, conductivity=table | METHODS[method])
    result, dense = cpgf_mpi.run(job), DenseGraphene(job)
    np.testing.assert_allclose(result.dos().value, dense.along(result.dos(), "dos"), rtol=2e-3)
    np.testing.assert_allclose(
        result.conductivity().value, dense.along(result.conductivity(), "conductivity"), rtol=2e-3
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("run", [{}, {"distribution": "uniform"}, {"sublattices": "both"}], ids=str)
def test_random_vectors_average_to_the_trace(method, run):
    job = make_job(
        (16, 10),
        run=run | {"realisations": 1, "random_vectors": 64},
        conductivity=METHODS[method] | {"broadenings": 1.5},
    )
    result, dense = cpgf_mpi.run(job), DenseGraphene(job)
    for table in ("dos", "conductivity"):
        curve = result.case.curve(table)
        assert (abs(curve.value - dense.along(curve, table)) < 4 * curve.error).all()
        assert (curve.error < 0.1 * curve.value).all()
