"""The spectral bound is safe and tight, and a job may set its own."""

import itertools
import json
import re
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.runs import EXACT, METHODS, STORED, make_job, numbers

import cpgf_mpi
from cpgf_mpi.lattices import band_edges

TIGHT = {"tolerance": 1e-13, "broadenings": [1.0]}


@pytest.mark.parametrize(
    "tables",
    [{"conductivity": None}, *({"dos": None, "conductivity": one} for one in METHODS.values())],
)
def test_a_small_spectral_bound_stops_the_run(tables):
    with pytest.raises(cpgf_mpi.DivergenceError, match="spectral bound of 6 eV"):
        cpgf_mpi.run(make_job(run={"spectral_bound": 6}, **tables))


@pytest.mark.quick
def test_a_larger_spectral_bound_changes_nothing():
    plain, wide = (
        cpgf_mpi.run(make_job((6, 4), run=EXACT | run, dos=TIGHT, conductivity=TIGHT))
        for run in ({}, {"spectral_bound": 11})
    )
    np.testing.assert_allclose(numbers(wide), numbers(plain), rtol=1e-10)


def long_hoppings(axes, orbitals, reach, seed=0, is_complex=False, decay=0.8):
    """Blocks of random hoppings to each cell of one half of space."""
    dice, shape = np.random.default_rng(seed), (2, orbitals, orbitals)
    cells = itertools.product(range(-reach, reach + 1), repeat=axes)
    return {
        cell: np.tensordot([1, 1j * is_complex], dice.normal(size=shape), 1)
        * np.exp(-decay * np.linalg.norm(cell))
        for cell in cells
        if cell > (0,) * axes
    }


def as_lattice(blocks):
    cell, block = next(iter(blocks.items()))
    places = np.random.default_rng(1).random((len(block), len(cell)))
    return cpgf_mpi.Lattice(
        vectors=np.eye(len(cell)),
        spin_degeneracy=1,
        orbitals=[{"name": str(n), "position": place} for n, place in enumerate(places)],
        hoppings=[
            {"from": str(i), "to": str(j), "cell": cell, "value": value}
            for cell, block in blocks.items()
            for (i, j), value in np.ndenumerate(block)
        ],
    )


def scale_of(model):
    return cpgf_mpi.Job(model=model, dos={"energies": 0, "broadenings": 1}).system.scale()


@pytest.mark.parametrize("kind", ["lattice", "in a field", "structure"])
def test_a_solid_with_long_hoppings_has_a_bound_within_15_percent(kind):
    blocks = long_hoppings(3, 4, 3)
    lattice = as_lattice(blocks)
    model = {"lattice": lattice, "cells": [40] * 3}
    if kind == "in a field":
        model |= {"magnetic_field": 10, "round_field": True}
    if kind == "structure":
        arrays = {"positions": lattice.offsets, "vectors": np.eye(3), "spin_degeneracy": 1}
        model = cpgf_mpi.Structure(hamiltonian=blocks, cells=[8] * 3, **arrays)
    bands = lattice.bands(np.random.default_rng(2).random((20000, 3)))
    low, high = scale_of(model).ends
    assert low < bands.min() < bands.max() < high
    assert high - low < 1.15 * np.ptp(bands)


@settings(max_examples=25)
@given(st.integers(1, 2), st.integers(1, 7), st.integers(0, 99), st.booleans(), st.integers(4, 12))
def test_the_averaged_bound_holds_on_any_mesh(axes, reach, seed, is_complex, side):
    lattice = as_lattice(long_hoppings(axes, 2, reach, seed, is_complex, decay=0.3))
    with mock.patch.object(band_edges, "_affordable_sides", return_value=np.full(axes, side)):
        low, high = band_edges._by_averaging(lattice.bloch)
    bands = lattice.bands(np.random.default_rng(seed).random((3000, axes)))
    assert low <= bands.min() < bands.max() <= high


@pytest.mark.parametrize("quanta", [1, 2, 5, 20])
@pytest.mark.parametrize("name", ["triangular", "haldane", "long"])
def test_the_bound_in_a_field_holds_the_landau_levels(name, quanta):
    """The upper edge of the frustrated triangular lattice rises with the field."""
    lattice = as_lattice(long_hoppings(2, 2, 2)) if name == "long" else name
    model = {"lattice": lattice, "cells": [14, 14], "magnetic_flux": quanta / 196}
    job = cpgf_mpi.Job(model=model, dos={"energies": 0, "broadenings": 1})
    levels = np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
    low, high = job.system.scale().ends
    assert low < levels[0] < levels[-1] < high
    assert quanta > 2 or high - low < 1.25 * np.ptp(levels)


def test_a_merge_with_an_older_result_names_the_bound_that_works():
    older = cpgf_mpi.load_result(STORED / "earlier_models" / "result.h5")
    job = older.job.replaced(run={"seed": 77})
    with pytest.raises(
        cpgf_mpi.InputError, match=r"repeat result 2 with run\.spectral_bound"
    ) as why:
        cpgf_mpi.merge([older, cpgf_mpi.run(job)])
    ends = json.loads(re.search(r"\[.*\]", str(why.value))[0])
    merged = cpgf_mpi.merge([older, cpgf_mpi.run(job.replaced(run={"spectral_bound": ends}))])
    assert merged.sample_count == 2 * older.sample_count


@pytest.mark.parametrize("given", [[3, -3], [1, 2, 3], -1, "wide"])
def test_a_bound_that_is_no_interval_is_refused(given):
    with pytest.raises(cpgf_mpi.InputError, match=r"run\.spectral_bound"):
        make_job(run={"spectral_bound": given})
