"""Graphene on lattices that span several tiles, against a plain array recursion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import METHODS, assert_same, make_job

import cpgf_mpi
from cpgf_mpi.base import generator
from cpgf_mpi.engines.cpu.tiles import ColumnTiles
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns
from cpgf_mpi.parallel.strips import owner, share
from cpgf_mpi.stages.estimator import VectorBudget


def as_sites(rows, width):
    """Row format as an array [y, x]."""
    y, x = np.indices((len(rows), width))
    return rows[y, (x + y + 1) % 2, x // 2]


def plain_moments(job):
    (width, height), bound = job.model.sites, job.system.scale().bound
    present = as_sites(Realisation(job.system, job.run.seed, 0).present(range(height)), width)
    start = present * as_sites(
        RandomSigns(generator.stream("vector", job.run.seed, 0, 0)).values(
            job.system, range(height)
        ),
        width,
    )
    on_a = np.indices(start.shape).sum(axis=0) % 2 == 0

    def h(v):
        v = np.pad(v, 1, mode="wrap" if job.geometry.periodic[0] else "constant")
        return (
            -2.7
            / bound
            * present
            * (v[1:-1, 2:] + v[1:-1, :-2] + np.where(on_a, v[2:, 1:-1], v[:-2, 1:-1]))
        )

    vectors = [start.astype(float), h(start)]
    while len(vectors) < job.dos.moments:
        vectors.append(2 * h(vectors[-1]) - vectors[-2])
    return [np.vdot(start, vector) for vector in vectors]


@pytest.mark.parametrize(
    ("sites", "boundaries"),
    [((9002, 6), "periodic"), ((8451, 37), "open"), ((62, 130), "periodic")],
)
@pytest.mark.parametrize("halo_steps", [None, 1, 5, 64])
def test_moments_across_tiles(sites, boundaries, halo_steps):
    run = {"precision": "double", "sublattices": "both", "halo_steps": halo_steps}
    job = make_job(
        sites, model={"boundaries": boundaries}, run=run, dos={"moments": 150}, conductivity=None
    )
    (batch,) = cpgf_mpi.run(job).case.measurements["dos"].samples.subtotals.values()
    np.testing.assert_allclose(batch.total, plain_moments(job), atol=1e-11 * batch.total[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("precision", ["single", "double"])
def test_deep_passes_equal_single_steps(method, precision):
    deep, shallow = (
        cpgf_mpi.run(
            make_job(
                (4402, 34),
                run={"precision": precision, "halo_steps": steps},
                conductivity=METHODS[method],
            )
        )
        for steps in (64, 1)
    )
    assert_same(deep, shallow)


def test_single_precision_is_close_to_double():
    tables = {
        "dos": {"broadenings": 0.01},
        "conductivity": {"broadenings": 0.01, "estimator": "symmetric"},
    }
    single, double = (
        cpgf_mpi.run(make_job((100, 100), run={"precision": one}, **tables))
        for one in ("single", "double")
    )
    for table in tables:
        np.testing.assert_allclose(
            single.case.curve(table).value, double.case.curve(table).value, rtol=1e-4
        )


@pytest.mark.parametrize(
    ("fields", "sizes"), [(1400, (512, 512)), (1000, (512, 256)), (200, (128, 64))]
)
def test_the_right_block_takes_the_room_that_the_left_one_leaves(fields, sizes):
    table = {"energies": 0, "broadenings": 0.5, "moments": 1024, "method": "full-spectrum"}
    stages = (
        make_job((600, 100), dos=None, conductivity=table)
        .estimators()["conductivity"]
        .stages(VectorBudget(fields, True))
    )
    capacities = {name: use.capacity for stage in stages for name, use in stage.blocks.items()}
    assert (capacities["left"], capacities["right"]) == sizes


@pytest.mark.parametrize("estimator", ["symmetric", "product"])
def test_points_give_the_same_whether_or_not_they_share_a_recursion(estimator):
    table = {
        "energies": 0,
        "broadenings": [0.5, 0.51, 0.52, 0.53, 0.54, 0.55],
        "estimator": estimator,
    }
    job = make_job((600, 100), run={"precision": "double"}, dos=None, conductivity=table)
    observable = job.estimators()["conductivity"]
    assert len(observable.stages(VectorBudget(100, True))) < len(
        observable.stages(VectorBudget(3, True))
    )
    assert_same(cpgf_mpi.run(job), cpgf_mpi.run(job, memory=4.5e6))


@given(
    columns=st.integers(1, 300),
    periodic=st.booleans(),
    ghosts=st.integers(1, 40),
    widest=st.integers(32, 128),
)
def test_tiles_hold_each_column_once_with_its_neighbours(columns, periodic, ghosts, widest):
    tiling, row = ColumnTiles(columns, periodic, ghosts, widest), np.arange(1, columns + 1)
    tiled = np.zeros((tiling.tiles, tiling.width), int)
    tiling.scatter(row, tiled)
    owned = np.unpackbits(tiling.owned_bits().view(np.uint8), axis=1, bitorder="little").astype(
        bool
    )
    assert tiled[owned].tolist() == row.tolist()
    padded = np.pad(row, ghosts, mode="wrap" if periodic else "constant")
    for tile, own in zip(tiled, owned, strict=True):
        first, size = tile[own][0] - 1, own.sum() + 2 * ghosts
        assert tile[:size].tolist() == padded[first : first + size].tolist()
    refreshed = tiled * owned
    tiling.refresh(refreshed[:, None], range(1))
    assert (refreshed == tiled).all()


@given(total=st.integers(1, 10**12), parts=st.integers(1, 200))
def test_strips_cover_the_rows_evenly(total, parts):
    strips = [share(total, parts, index) for index in range(parts)]
    assert [0, *(strip.stop for strip in strips)] == [*(strip.start for strip in strips), total]
    assert max(map(len, strips)) - min(map(len, strips)) <= 1
    assert all(
        owner(total, parts, strip[0]) == owner(total, parts, strip[-1]) == index
        for index, strip in enumerate(strips)
        if strip
    )
