"""Models other than graphene with vacancies: what their matrices hold."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.dense import DenseGraphene
from support.lattices import CELLS, DISORDER, Diagonalised, crystal_job, random_lattice
from support.runs import make_job

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.lattices.presets import PRESETS


def levels(job):
    return np.linalg.eigvalsh(job.matrices().hamiltonian.toarray())


@pytest.mark.quick
@pytest.mark.parametrize("axes", CELLS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_clean_torus_has_the_bands_and_velocities_of_k_space(axes, is_complex):
    """The sides are shorter than twice the hopping range, so images must add up."""
    table = random_lattice(axes, is_complex)
    vectors, where = (
        np.array(table["vectors"]),
        {one["name"]: np.array(one["position"]) for one in table["orbitals"]},
    )
    expected = []
    for fractions in itertools.product(*(np.arange(size) / size for size in CELLS[axes])):
        k, (h, v) = 2 * np.pi * np.linalg.solve(vectors, fractions), np.zeros((2, 2, 2), complex)
        for hop in table["hoppings"]:
            d, entry = (
                hop["cell"] @ vectors + where[hop["to"]] - where[hop["from"]],
                ("sp".index(hop["from"]), "sp".index(hop["to"])),
            )
            h[entry] += complex(*hop["value"]) * np.exp(1j * k @ d)
            v[entry] += 1j * d[0] * complex(*hop["value"]) * np.exp(1j * k @ d)
        h = h + h.conj().T + np.diag([one["onsite"] for one in table["orbitals"]])
        expected += np.linalg.eigvalsh(h + 0.7 * (v + v.conj().T)).tolist()
    found = crystal_job(table, CELLS[axes]).matrices()
    np.testing.assert_allclose(
        np.linalg.eigvalsh((found.hamiltonian + 0.7 * found.velocity[0]).toarray()),
        sorted(expected),
        atol=1e-12,
    )


@pytest.mark.quick
@pytest.mark.parametrize(("sites", "boundaries"), [((8, 6), "periodic"), ((7, 5), "open")])
def test_graphenes_matrices_are_those_of_its_documented_geometry(sites, boundaries):
    job = make_job(sites, model={"boundaries": boundaries})
    found, dense = job.matrices(), DenseGraphene(job)
    order = np.lexsort((found.positions[:, 0], np.rint(found.positions[:, 1] / 0.213)))
    np.testing.assert_allclose(
        found.hamiltonian.toarray()[np.ix_(order, order)], dense.h, atol=1e-14
    )
    for axis in (0, 1):
        np.testing.assert_allclose(
            found.velocity[axis].toarray()[np.ix_(order, order)], -1j * dense.k[axis], atol=1e-14
        )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "k", "expected"),
    [
        ("chain", [0], [-2]),
        ("square", [0.5, 0], [0]),
        ("cubic", [0.5, 0.5, 0.5], [6]),
        ("triangular", [2 / 3, 1 / 3], [3]),
        ("lieb", [0.5, 0], [-2, 0, 2]),
        ("kagome", [2 / 3, 1 / 3], [-1, -1, 2]),
        ("honeycomb", [0.5, 0], [-2.7, 2.7]),
        ("graphene-3nn", [0, 0], [-1.2 - 8.64, -1.2 + 8.64]),
        ("graphene-3nn", [2 / 3, 1 / 3], [0.6, 0.6]),
        ("hbn", [2 / 3, 1 / 3], [-1.96, 1.96]),
        ("bilayer-graphene", [2 / 3, 1 / 3], [-0.4, 0, 0, 0.4]),
        ("haldane", [2 / 3, 1 / 3], 3**1.5 * 0.2 * np.array([-1, 1])),
        ("kane-mele", [2 / 3, 1 / 3], 3**1.5 * 0.06 * np.array([-1, -1, 1, 1])),
    ],
)
def test_presets_have_their_textbook_levels(name, k, expected):
    np.testing.assert_allclose(cpgf_mpi.preset(name).bands(k)[0], expected, atol=1e-12)


@pytest.mark.parametrize("name", PRESETS)
def test_equal_hoppings_of_a_preset_have_equal_lengths(name):
    job = crystal_job(name, [3] * cpgf_mpi.preset(name).dimensions)
    lengths = {
        (round(abs(bond.value), 9), round(float(np.linalg.norm(bond.vector)), 9))
        for bond in job.model.geometry.stencil[0]
    }
    assert len(lengths) == len({strength for strength, _ in lengths})


def test_an_onsite_matrix_without_hopping_gives_two_levels():
    orbitals = [{"name": "a", "position": [0]}, {"name": "b", "position": [0]}]
    lattice = {
        "vectors": [[1]],
        "spin_degeneracy": 1,
        "orbitals": orbitals,
        "hoppings": [{"from": "a", "to": "b", "cell": [0], "value": 1}],
    }
    curve = cpgf_mpi.run(
        crystal_job(
            lattice, 3, dos={"energies": [-1, 0, 1], "broadenings": 0.1, "tolerance": 1e-12}
        )
    ).dos()
    expected = sum(0.1 / np.pi / 2 / ((curve.energy - level) ** 2 + 0.01) for level in (-1, 1))
    np.testing.assert_allclose(curve.value, expected, rtol=1e-9)


def test_an_onsite_energy_only_shifts_an_asymmetric_band():
    def run(shift):
        lattice = cpgf_mpi.preset("triangular").model_dump(by_alias=True) | {
            "orbitals": [{"name": "A", "position": [0], "onsite": shift}]
        }
        table = {"energies": np.array([-5, 0, 2]) + shift, "broadenings": 0.5, "tolerance": 1e-12}
        return cpgf_mpi.run(
            crystal_job(
                lattice, [3, 4], dos=table, conductivity=table | {"method": "single-energy"}
            )
        )

    plain, shifted = run(0), run(5)
    scale = shifted.job.system.scale()
    assert (scale.centre - scale.bound, scale.centre + scale.bound) == pytest.approx(
        (-1, 8), abs=0.05
    )
    for table in ("dos", "conductivity"):
        np.testing.assert_allclose(shifted.curve(table).value, plain.curve(table).value, rtol=1e-9)


@pytest.mark.quick
@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    axes=st.integers(1, 3),
    kind=st.sampled_from(sorted(DISORDER)),
    field=st.sampled_from([0, 9000]),
)
def test_the_bounds_hold_the_spectrum(seed, axes, kind, field):
    model = {"magnetic_field": field * (axes > 1), "boundaries": "open" if field else "periodic"}
    job = crystal_job(
        random_lattice(axes, seed % 2, seed),
        [[60], [7, 8], [4, 4, 3]][axes - 1],
        DISORDER[kind],
        {"seed": seed},
        model,
    )
    assert abs(levels(job) - job.system.scale().centre).max() < job.system.scale().bound


def test_random_bonds_on_a_ring_all_differ():
    h = crystal_job("chain", 20, {"kind": "bonds", "width": "50%"}).matrices().hamiltonian.toarray()
    values = np.diag(np.roll(h, -1, axis=1))
    assert len(set(values)) == 20
    assert (abs(values + 1) <= 0.25).all()
    assert (h == h.T).all()


@pytest.mark.parametrize(
    ("keys", "mean", "deviation"),
    [
        ({"width": 2}, 0, 3**-0.5),
        ({"deviation": 0.3}, 0, 0.3),
        ({"value": 2, "concentration": 0.1}, 0.2, 0.6),
    ],
)
def test_onsite_disorder_has_its_distribution_on_its_sublattice(keys, mean, deviation):
    found = crystal_job(
        "honeycomb", [150, 150], {"kind": "onsite", "sublattice": "b", **keys}, run={}
    ).matrices()
    energies = found.hamiltonian.diagonal()
    assert not energies[found.orbitals == "A"].any()
    assert energies[found.orbitals == "B"].mean() == pytest.approx(mean, abs=4 * deviation / 150)
    assert energies[found.orbitals == "B"].std() == pytest.approx(deviation, rel=0.04)


@pytest.mark.quick
def test_an_adatom_is_one_more_level_on_its_host():
    found = crystal_job(
        "chain", 4, {"kind": "adatoms", "positions": [[2]], "energy": 0.3, "hopping": -2}
    ).matrices()
    (adatom,) = np.flatnonzero(found.orbitals == "adatom on A")
    row = found.hamiltonian.toarray()[adatom]
    assert dict(zip(found.orbitals[row != 0], row[row != 0], strict=True)) == {
        "A": -2,
        "adatom on A": 0.3,
    }
    assert found.positions[row != 0, 0].tolist() == [2, 2]


def test_site_disorder_keeps_kramers_pairs():
    disorder = [
        {"kind": "onsite", "width": 1},
        {"kind": "vacancies", "concentration": 0.2},
        {"kind": "bonds", "deviation": 0.1},
    ]
    found = levels(
        crystal_job("kane-mele", [4, 3], disorder, model={"parameters": {"rashba": 0.2}})
    )
    assert len(found) < 48
    np.testing.assert_allclose(found[0::2], found[1::2], atol=1e-12)
    assert len(levels(crystal_job("kane-mele", [4, 3], {"positions": [[1, 2, "B"]]}))) == 46


def test_explicit_spin_equals_a_degeneracy_of_two():
    table = {"energies": [0.4], "broadenings": [0.8], "tolerance": 1e-12}
    disorder, model = {"positions": [[1, 1, "A"]]}, {"hopping": 1.0}
    spinless = crystal_job("honeycomb", [3, 2], disorder, model=model, conductivity=table)
    spinful = crystal_job(
        "kane-mele", [3, 2], disorder, model={"parameters": {"spin_orbit": 0}}, conductivity=table
    )
    np.testing.assert_allclose(
        *(cpgf_mpi.run(job).conductivity().value for job in (spinless, spinful)), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("boundaries", "quanta"),
    [("periodic", 7), (["open", "periodic"], 2.3), (["periodic", "open"], 2.3)],
)
def test_every_plaquette_has_the_same_flux(boundaries, quanta):
    model = {"magnetic_field": quanta * FLUX_QUANTUM / 60, "boundaries": boundaries}
    h = crystal_job("square", [6, 10], model=model).matrices().hamiltonian.toarray()
    loops = []
    for x, y in np.ndindex(6, 10):
        corners = [
            (y + dy) % 10 * 6 + (x + dx) % 6 for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))
        ]
        loops.append(np.prod([h[to, start] for start, to in itertools.pairwise(corners)]))
    loops = [loop for loop in loops if loop]
    assert len(loops) >= 50
    # An electron, anticlockwise.
    np.testing.assert_allclose(loops, np.exp(-2j * np.pi * quanta / 60), atol=1e-12)


def test_a_field_leaves_a_tilted_crystal_uniform():
    lattice = cpgf_mpi.preset("cubic").model_dump(by_alias=True) | {
        "vectors": [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    }
    exact = Diagonalised(
        crystal_job(lattice, [3, 3, 3], model={"magnetic_field": FLUX_QUANTUM / 3})
    )
    local = abs(exact.states) ** 2 @ exact.lorentzian(0.5, 0.3)
    np.testing.assert_allclose(local, local[0], rtol=1e-10)
    assert abs(exact.levels - levels(crystal_job(lattice, [3, 3, 3]))).max() > 0.1


def test_an_incommensurate_field_is_refused_with_the_nearest_allowed():
    with pytest.raises(cpgf_mpi.InputError, match="nearest allowed") as caught:
        crystal_job("square", [6, 10], model={"magnetic_field": 150})
    nearest = re.search(r"allowed is ([\d.]+)", str(caught.value))[1]
    assert float(nearest) == pytest.approx(2 * FLUX_QUANTUM / 60)
    assert crystal_job(
        "square", [6, 10], model={"magnetic_field": f"{nearest} T"}
    ).system.is_complex


HOP = {"from": "s", "to": "p", "cell": [0, 1], "value": 1}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"hoppings": [HOP, {**HOP, "from": "p", "to": "s", "cell": [0, -1]}]},
            '{ from = "p", to = "s", cell = [0, -1] } is the conjugate',
        ),
        ({"hoppings": [HOP, HOP]}, "given twice"),
        ({"hoppings": [HOP | {"to": "s", "cell": [0, 0]}]}, "joins an orbital to itself"),
        ({"hoppings": [HOP | {"to": "pp"}]}, 'did you mean "p"'),
        ({"hoppings": [HOP | {"cell": [1]}]}, "needs 2 number(s)"),
        ({"hoppings": [HOP | {"value": [1, 2, 3]}]}, "model.lattice.hoppings.value"),
        (
            {"orbitals": [{"name": "s", "onsite": [1, 0.5]}]},
            "model.lattice.orbitals.onsite = [1, 0.5] is complex",
        ),
        ({"vectors": [[1, 0], [2, 0]]}, "do not span"),
        ({"vectors": None}, "[conductivity] needs the lattice's vectors"),
    ],
)
def test_a_faulty_lattice_is_refused(change, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        crystal_job(random_lattice(2, False) | change, [3, 3], conductivity={"points": [[0, 1]]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lattice": "kagom"}, 'did you mean "kagome"'),
        ({"lattice": "graphene"}, "graphene takes sites"),
        ({"cells": [3]}, "needs 2 number(s)"),
        ({"model": {"parameters": {"flx": 1}}}, 'did you mean "flux"'),
        ({"model": {"parameters": {"flux": 1, "Flux": 2}}}, "model.parameters.flux is given twice"),
        ({"model": {"boundaries": ["open"] * 3}}, "model.boundaries"),
        ({"disorder": {"kind": "onsite"}}, "disorder.width or deviation or value must be given"),
        ({"disorder": {"kind": "on-site", "width": 1}}, 'did you mean "onsite"'),
        (
            {"disorder": {"concentration": 0.1, "sublattice": "C"}},
            'disorder.sublattice = "C" is not in this lattice',
        ),
        ({"disorder": {"positions": [[0, 0]]}}, "needs a site's name"),
        ({"disorder": {"positions": [[0, 3, "A"]]}}, "outside the lattice"),
        ({"run": {"sublattices": "one"}}, "run.sublattices"),
        (
            {"conductivity": {"points": [[0, 1]], "component": "zz"}},
            "no bond of this lattice runs that way",
        ),
    ],
)
def test_a_faulty_job_is_refused(keys, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        crystal_job(**{"lattice": "haldane", "cells": [3, 3], **keys})


@pytest.mark.parametrize("axes", CELLS)
def test_the_model_is_drawn_with_its_vacancies_and_bands(axes, tmp_path):
    job = crystal_job(
        random_lattice(axes, True),
        [6] * axes,
        [*DISORDER["all"], {"positions": [[0] * axes + ["p"]]}],
    )
    sample, bands = cpgf_mpi.plot_model(job, tmp_path / "model.png").axes[:2]
    assert sample.lines[0].get_label() == "vacancy"
    assert job.model.unit_cell.offsets[1, :2].tolist() in sample.lines[0].get_xydata().tolist()
    assert [line.get_ydata()[0] for line in bands.lines] == pytest.approx(
        job.model.unit_cell.bands([0] * axes)[0]
    )


def test_parameters_and_places_as_people_type_them():
    model = {"parameters": {"Spacing": "3 Å", "hopping": "500 meV"}}
    job = crystal_job("chain", 12, {"positions": [5, 9]}, model=model)
    assert (job.model.parameters, job.disorder[0].positions) == (
        {"spacing": 0.3, "hopping": 0.5},
        ((5,), (9,)),
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"model": {"parameters": {"spacing": "300 meV"}}},
            'model.parameters.spacing = "300 meV" must be a number',
        ),
        ({"model": {"magnetic_field": 10}}, "has no effect"),
        (
            {"model": {"lattice": {"wannier": "x", "spin_degeneracy": 2}}},
            'did you mean "wannier90"',
        ),
        ({"disorder": {"kind": "bonds", "width": 1, "positions": [1]}}, "name sites, not bonds"),
        (
            {"dos": {"energies": {"start": 0, "stop": 1, "count": 1}, "broadenings": 1}},
            "both start and stop",
        ),
    ],
)
def test_a_key_that_could_not_do_what_it_says_is_refused(keys, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        crystal_job("chain", 12, **keys)
