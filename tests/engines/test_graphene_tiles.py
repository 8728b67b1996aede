"""Graphene on lattices that span several tiles, against a plain array recursion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.runs import METHODS, assert_same, make_job

import cpgf_mpi
from cpgf_mpi.base import generator
from cpgf_mpi.engines.cpu.tiles import ColumnTiles
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns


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
