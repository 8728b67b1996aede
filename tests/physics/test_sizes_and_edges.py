"""Without a warning, a finite sample gives the values of its material."""

import numpy as np
import pytest
from support.runs import EXACT
from support.textbook import assert_agrees, at, run

import cpgf_mpi
from cpgf_mpi import InputError
from cpgf_mpi.results.result import Result


def levels_and_slopes(lattice, side):
    """|E| and |∂H/∂k_x| on a mesh that has Γ, and the area of a cell; lengths are in cells."""
    p, q = 2 * np.pi * np.indices((side, side)) / side
    if lattice == "square":
        return 2 * (np.cos(p) + np.cos(q)), 4 * np.sin(p) ** 2
    bonds = 2.7 * (1 + np.exp(1j * p) + np.exp(1j * q))
    return abs(bonds), 2.7**2 * abs(np.exp(1j * p) - np.exp(1j * q)) ** 2 / 2 / np.sqrt(0.75)


def at_zero_energy(lattice, side, broadening):
    """The DOS but for a factor, and σ."""
    levels, squares = levels_and_slopes(lattice, side)
    lines = broadening / (levels**2 + broadening**2)
    return np.array([lines.mean(), 4 * np.mean(lines**2 * squares)])


@pytest.mark.parametrize(
    ("lattice", "broadening"), [("honeycomb", 0.3), ("honeycomb", 0.1), ("square", 0.1)]
)
@pytest.mark.parametrize(("number", "table"), [(0, "dos"), (1, "conductivity")])
def test_the_smallest_torus_without_a_warning_is_within_a_percent(
    lattice, broadening, number, table
):
    def is_warned(side):
        model = {"lattice": lattice, "cells": [side, side]}
        return Result.empty(cpgf_mpi.Job(model=model, **{table: at(0, broadening)})).warnings

    def miss(side):
        ratio = at_zero_energy(lattice, side, broadening) / at_zero_energy(lattice, 900, broadening)
        return abs(ratio[number] - 1)

    side = next(side for side in range(6, 600, 6) if not is_warned(side))
    assert miss(side) < 0.01
    assert miss(6 * (side // 12)) > 0.01  # so the warning is no false alarm at half the size


def as_structure(job, **keys):
    sample = job.matrices()
    inside = np.flatnonzero(abs(sample.hamiltonian).sum(axis=1))
    hamiltonian = sample.hamiltonian.tocsr()[inside][:, inside]
    degeneracy = job.model.spin_degeneracy
    positions = sample.positions[inside]
    return cpgf_mpi.Structure(
        hamiltonian=hamiltonian, positions=positions, spin_degeneracy=degeneracy, **keys
    )


SHAPES = {
    "ring": ({"sites": [100, 60], "shape": "4 < hypot(x - 6.1, y - 6.3) < 6"}, {}),
    "large disc": ({"sites": [200, 120], "shape": "hypot(x - 12, y - 12.5) < 12"}, {}),
    "ribbon": (
        {"sites": [40, 6], "boundaries": ["periodic", "open"]},
        {"vectors": [[40 * 0.142 * np.sqrt(0.75), 0, 0]], "dimensions": 2},
    ),
    "bilayer": ({"lattice": "bilayer-graphene", "cells": [20, 20]}, {}),
    "Lieb": ({"lattice": "lieb", "cells": [20, 20]}, {}),
    "cube": ({"lattice": "cubic", "cells": [8, 7, 9]}, {}),
    "chain": ({"lattice": "chain", "cells": [10]}, {}),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_structure_has_the_area_that_its_sites_fill(name):
    model, keys = SHAPES[name]
    job = cpgf_mpi.Job(model={"boundaries": "open"} | model, dos=at(0, 1))
    structure = as_structure(job, **keys)
    assert len(structure.geometry.grid) == len(job.geometry.grid)
    assert structure.geometry.volume == pytest.approx(job.system.volume, rel=0.015)
    assert not list(structure.geometry.warnings())
    assert as_structure(job, volume=7.0, **keys).geometry.volume == 7.0


@pytest.mark.parametrize(
    "model",
    [
        {"cells": [30, 30], "boundaries": "open"},
        {"cells": [30, 30], "boundaries": ["periodic", "open"]},
        {"cells": [60, 60], "shape": "2 < hypot(x - 11, y - 6.4) < 6"},
    ],
    ids=["flake", "ribbon", "ring"],
)
def test_the_marker_of_an_open_sample_is_its_interiors(model):
    job = cpgf_mpi.Job(model={"lattice": "haldane", **model}, chern=at(0, 0.1))
    assert_agrees(cpgf_mpi.run(job).chern(), 1, share=0.01)
    if "shape" in model:
        assert_agrees(run(as_structure(job), chern=at(0, 0.1)).chern(), 1, share=0.01)


@pytest.mark.parametrize(("component", "is_stopped"), [("xx", False), ("yy", True), ("xy", True)])
def test_a_current_that_meets_an_edge_says_that_it_is_not_the_materials(component, is_stopped):
    model = {"lattice": "square", "cells": [200, 20], "boundaries": ["periodic", "open"]}
    result = run(model, 1, conductivity=at(-2, 0.2, component=component))
    assert ("not of its material" in str(result.warnings)) == is_stopped


@pytest.mark.parametrize("model", [{"lattice": "hbn", "cells": [16, 16]}, {"sites": [20, 10]}])
def test_a_listed_momentum_has_its_own_levels_on_any_torus(model):
    job = cpgf_mpi.Job(model=model, spectral=at([0, 1.96], 0.05, momenta=["K"]))
    levels, energies = job.model.unit_cell.bands([[2 / 3, 1 / 3]]), np.c_[[0, 1.96]]
    expected = 2 / np.pi * np.sum(0.05 / ((energies - levels) ** 2 + 0.05**2), axis=1)
    result = cpgf_mpi.run(job)
    assert_agrees(result.spectral(), expected, share=0.002, floor=2e-3)
    assert not result.warnings


@pytest.mark.parametrize(
    ("model", "momenta", "why"),
    [
        ({"magnetic_flux": 1 / 16}, ["G"], "depend on the gauge"),
        ({"twist": "random"}, ["G"], "fits none"),
        ({}, ["G", "K"], r"does not fit .* take \[0.6875, 0.3125\]"),
    ],
)
def test_a_spectral_function_that_would_be_wrong_is_refused(model, momenta, why):
    with pytest.raises(InputError, match=why):
        cpgf_mpi.Job(
            model={"lattice": "hbn", "cells": [16, 16], **model},
            spectral=at(0, 0.1, momenta=momenta),
        )


@pytest.mark.parametrize("renamed", [[], [7], range(0, 400, 3)], ids=["none", "one", "a third"])
def test_the_names_of_equal_atoms_leave_the_spectral_peak_alone(renamed):
    ase = pytest.importorskip("ase")
    ring = ase.Atoms("C", cell=[2.5, 0, 0], pbc=[1, 0, 0]).repeat((400, 1, 1))
    ring.symbols[list(renamed)] = "N"
    model = cpgf_mpi.from_ase(ring, -1.0, "2.6 Å", spin_degeneracy=1)
    result = cpgf_mpi.run(cpgf_mpi.Job(model=model, spectral=at(0, 0.2, momenta=[[100]])))
    assert_agrees(result.spectral(), 1 / (np.pi * 0.2), share=0.02)


def test_a_solid_that_is_stored_at_gamma_alone_stays_a_solid():
    sisl = pytest.importorskip("sisl")
    geometry = sisl.geom.sc(2.0, sisl.Atom(1, R=3.0)).tile(4, 0).tile(4, 1).tile(4, 2)
    geometry.set_nsc([3, 3, 3])
    whole, box = sisl.Hamiltonian(geometry), geometry.copy()
    whole.construct([(0.1, 2.1, 2.9), (0, -1, -0.3)])
    box.set_nsc([1, 1, 1])
    folded = sisl.Hamiltonian.fromsp(box, whole.Hk())
    momenta = [[0.1, 0.2, 0.3]]
    np.testing.assert_allclose(cpgf_mpi.from_sisl(folded).bands(momenta)[0], whole.eigh(momenta[0]))


def test_a_typical_dos_does_not_beat_against_a_superlattice():
    """Aubry and André's chain, whose period fixed places once matched."""
    profile = {"kind": "onsite", "profile": "2.5 * cos(2 * pi * x * 100 / 600)"}
    table = at([-2.5, 2.5], 0.1)
    job = cpgf_mpi.Job(
        model={"lattice": "chain", "cells": [600]}, disorder=profile, typical_dos=table
    )
    levels, states = np.linalg.eigh(job.matrices().hamiltonian.toarray())
    local = 2 / np.pi * states**2 @ (0.1 / ((levels[:, None] - table["energies"]) ** 2 + 0.01))
    expected = np.r_[np.exp(np.log(local).mean(axis=0)), local.mean(axis=0)]
    assert_agrees(cpgf_mpi.run(job.replaced(run={"realisations": 16})).typical_dos(), expected, 0)


def test_a_rounded_field_is_labelled_with_its_whole_flux_quanta():
    model = {"lattice": "square", "cells": [20, 20], "magnetic_field": 1.0, "round_field": True}
    sweep = {"key": "model.magnetic_field", "values": [6.0, 47.2]}
    curve = run(model, 1, sweep=sweep, dos=at(-3.5, 0.3)).curve("dos")
    assert curve["model.magnetic_field"] == pytest.approx(np.array([1, 5]) * 4135.6677 / 400)


STRIPES = {
    "vectors": [[2, 0], [0, 1]],
    "spin_degeneracy": 2,
    "orbitals": [{"name": "a", "position": [0, 0], "onsite": 1}, {"name": "b", "position": [1, 0]}],
    "hoppings": [
        {"from": start, "to": end, "cell": cell, "value": -1}
        for start, end, cell in [
            ("a", "b", [0, 0]),
            ("b", "a", [1, 0]),
            ("a", "a", [0, 1]),
            ("b", "b", [0, 1]),
        ]
    ],
}
SHEAR = {"kind": "strain", "displacement": ["0.1 * sin(2 * pi * y / 6)", "0"]}


@pytest.mark.parametrize(
    ("model", "disorder", "given", "needed"),
    [
        ({"magnetic_flux": 1 / 6}, (), ["xx"], ["xy"]),
        ({"lattice": "haldane"}, (), ["xx"], ["xy"]),
        ({"lattice": "kane-mele"}, (), ["xx"], []),
        ({"lattice": "phosphorene"}, (), ["xx"], []),
        ({"lattice": "phosphorene"}, (), ["xx", "xy"], ["yy"]),
        ({"lattice": STRIPES}, (), ["xx", "xy"], ["yy"]),
        ({}, SHEAR, ["xx"], ["xy", "yy"]),
        ({}, (), ["xy"], ["xx"]),
    ],
)
def test_only_a_symmetry_fills_in_a_component(model, disorder, given, needed):
    def result_with(names):
        table = at(-1.5, 1.0, component=names, method="full-spectrum")
        keys = {"lattice": "square", "cells": [6, 6], **model}
        return cpgf_mpi.run(
            cpgf_mpi.Job(model=keys, disorder=disorder, run=EXACT, conductivity=table)
        )

    if needed:
        with pytest.raises(InputError, match=f"needs σ_{' and σ_'.join(needed)},"):
            result_with(given).resistivity()
    found, whole = (
        result_with(names).resistivity(component="xx")
        for names in (given + needed, ["xx", "xy", "yy"])
    )
    assert found.value == pytest.approx(whole.value, rel=1e-6)


def test_a_structure_with_long_hoppings_is_not_told_to_grow_without_need():
    """Its hoppings times their lengths add up to several times its fastest wave."""
    model = cpgf_mpi.twisted_bilayer_graphene(1, cells=[60, 60])
    assert not Result.empty(cpgf_mpi.Job(model=model, conductivity=at(0.8, 0.25))).warnings


def flake_at(positions):
    bonds = cpgf_mpi.hoppings_within(positions, None, 0.22, lambda steps: -np.ones(len(steps)))
    return cpgf_mpi.Structure(hamiltonian=bonds, positions=positions, spin_degeneracy=2)


@pytest.mark.parametrize("height", [0.1, 0.5, 1.0])
def test_a_rippled_flake_is_a_sheet(height):
    x, y = 0.2 * np.indices((50, 50)).reshape(2, -1)
    assert flake_at(np.c_[x, y, height * np.sin(x / 1.5)]).geometry.volume == pytest.approx(100)


@pytest.mark.parametrize(("count", "dimensions"), [(4000, 2), (20000, 2), (4000, 3)])
def test_an_amorphous_sample_fills_its_box(count, dimensions):
    draws = (np.random.default_rng(seed).random((count, dimensions)) for seed in range(3))
    volumes = [flake_at(10 * points).geometry.volume for points in draws]
    assert np.mean(volumes) == pytest.approx(10**dimensions, rel=0.025)
