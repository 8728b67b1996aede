"""Run under mpiexec by parallel/test_ranks.py. Rank 0 compares with a run of its own."""

from unittest import mock

import pytest
from mpi4py import MPI
from support.lattices import DISORDER, crystal_job, random_lattice
from support.runs import EXACT, METHODS, assert_same, make_job, stop_early

import cpgf_mpi
from cpgf_mpi.parallel import team

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi

JOBS = {
    **{method: {"conductivity": table} for method, table in METHODS.items()},
    "open": {
        "sites": (25, 13),
        "model": {"boundaries": "open"},
        "conductivity": {"component": "yy"},
    },
    "single": {"run": {"precision": "single"}},
    "balanced": {
        "disorder": {"concentration": 0.1, "balanced": True},
        "run": {"distribution": "uniform"},
    },
    "both": {"run": {"sublattices": "both"}, "conductivity": METHODS["full-spectrum"]},
    "exact": {
        "sites": (2, 6),
        "run": EXACT,
        "conductivity": METHODS["full-spectrum"] | {"moments": 9},
    },
    "thick": {"sites": (12, 2602)},
    "tiles": {"sites": (4402, 10)},
}


def job_of(name, **run):
    keys = JOBS[name]
    return make_job(**keys | {"run": {"precision": "double", **keys.get("run", {}), **run}})


def compare(result, alone):
    assert (result is not None) == (WORLD.rank == 0)
    if result:
        assert_same(result, cpgf_mpi.run(alone))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("halo_steps", [1, None])
def test_strips_agree_with_one_rank(name, halo_steps):
    result = cpgf_mpi.run(job_of(name, halo_steps=halo_steps), comm=WORLD)
    assert result is None or (result.run.ranks, result.run.groups) == (WORLD.size, 1)
    compare(result, job_of(name))


@pytest.mark.parametrize("cells", [[1024], [7, 11], [5, 700], [3, 4, 10]], ids=str)
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_general_engine_and_all_observables_agree_with_one_rank(cells, is_complex):
    table, axes = {"energies": [0.4], "broadenings": 2.0, "moments": 12}, len(cells)
    tables = {
        "dos": table,
        "conductivity": table
        | ({"component": "xy"} if is_complex and axes > 1 else METHODS["symmetric"]),
        "optical": table | {"fermi_energy": 0},
        "ldos": table | {"window": [[1] * axes, [2] * axes]},
    }
    model = {"boundaries": "open", "magnetic_field": 300 * (axes > 1)} if is_complex else {}
    run = {"precision": "double", "groups": 1}
    job = crystal_job(
        random_lattice(axes, is_complex), cells, DISORDER["all"], run, model, **tables
    )
    compare(cpgf_mpi.run(job, comm=WORLD), job)


@pytest.mark.parametrize("name", ["symmetric", "full-spectrum"])
@pytest.mark.parametrize("groups", [None, 1, 2])
def test_the_grouping_changes_nothing(name, groups):
    samples = {"realisations": 5, "random_vectors": 2}
    result = cpgf_mpi.run(
        job_of(name, groups=groups and min(groups, WORLD.size), **samples), comm=WORLD
    )
    assert result is None or groups or result.run.groups > 1 or WORLD.size == 1
    compare(result, job_of(name, **samples))


def test_more_ranks_than_rows_take_other_samples_or_are_refused():
    job = make_job((8, 2), run={"random_vectors": 3})
    compare(cpgf_mpi.run(job, comm=WORLD), job)
    if WORLD.size > 2:
        with pytest.raises(cpgf_mpi.InputError, match="at most 2 ranks"):
            cpgf_mpi.run(make_job((8, 2)), comm=WORLD)


def test_long_messages_go_in_pieces():
    with mock.patch.object(team, "LONGEST_MESSAGE", 50):
        compare(cpgf_mpi.run(job_of("symmetric"), comm=WORLD), job_of("symmetric"))


def test_a_divergence_reaches_every_rank():
    with pytest.raises(cpgf_mpi.DivergenceError):
        cpgf_mpi.run(job_of("symmetric", spectral_bound=5), comm=WORLD)


@pytest.mark.parametrize("method", METHODS)
def test_resuming_on_other_ranks_and_groups(method, mpi_tmp_path):
    def job(groups):
        return make_job(
            run={"precision": "double", "realisations": 3, "halo_steps": 4, "groups": groups},
            dos=None,
            conductivity=METHODS[method],
        )

    output, fewer = mpi_tmp_path / f"{method}.h5", WORLD.Split(WORLD.rank == WORLD.size - 1 > 0)
    stop_early(job(min(3, WORLD.size)), output, 7, comm=WORLD)
    if WORLD.rank < max(WORLD.size - 1, 1):
        stop_early(job(1), output, 9, comm=fewer)
    WORLD.barrier()
    stop_early(job(1), output, 5, comm=WORLD)
    compare(cpgf_mpi.run(job(min(2, WORLD.size)), output, comm=WORLD), job(1))
