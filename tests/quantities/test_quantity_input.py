"""Bad input to the further quantities, their options, and the same quantities on a structure."""

import csv
import io
import re

import numpy as np
import pytest
from support.responses import (
    CASES,
    PACKET,
    TABLE,
    WIDE,
    Exact,
    crystal,
    graphene,
    kane_mele,
    sampled,
)
from support.runs import EXACT, shown

import cpgf_mpi


def with_operator(*elements, **model):
    keys = "from", "to", "value", "cell"
    operators = {"o": {"elements": [dict(zip(keys, one, strict=False)) for one in elements]}}
    return lambda: crystal(True, dos=TABLE).replaced(operators=operators, model=model)


def packet(**keys):
    return lambda: kane_mele({}, (3, 3), wave_packet=PACKET | keys)


REFUSED = {
    "complex on the diagonal": with_operator(("s", "s", 1j)),
    "not the conjugate of its reverse": with_operator(("s", "p", 1j), ("p", "s", 1j)),
    "is given twice": with_operator(("s", "p", 1), ("s", "p", 1)),
    "names no orbital": with_operator(("s", "d", 1)),
    "are all zero": with_operator(("s", "p", 0)),
    "needs 2 number(s) in its cell": with_operator(("s", "p", 1, [1])),
    "cannot stand beside bonds": lambda: graphene(
        operators={
            "o": {"elements": {"from": "A", "to": "B", "value": 1, "cell": [0, 1], "bonds": True}}
        },
        dos=TABLE,
    ),
    "is on no bond": lambda: graphene(
        operators={"o": {"elements": {"from": "A", "to": "A", "value": 1, "bonds": True}}},
        dos=TABLE,
    ),
    "is zero on every site": lambda: graphene(operators={"o": {"profile": "x > 99"}}, dos=TABLE),
    'did you mean "spin_z"': lambda: kane_mele(dos=TABLE | {"operator": "spinz"}),
    "declare their spin": lambda: graphene(conductivity=TABLE | {"current": "spin_z"}),
    'needs method = "full-spectrum"': lambda: graphene(
        conductivity=TABLE | {"current": "A", "method": "single-energy"}
    ),
    "is no named point": lambda: graphene(run={}, spectral=TABLE | {"path": ["G", "X"]}),
    "at least two corners": lambda: graphene(run={}, spectral=TABLE | {"path": ["K", "K"]}),
    "one for each reciprocal": lambda: graphene(run={}, spectral=TABLE | {"momenta": [[0.1]]}),
    "only one of them": lambda: graphene(run={}, spectral=TABLE),
    "holds no site": lambda: graphene(ldos_map=TABLE | {"region": [50, 60, 0, 1]}),
    "x_min, x_max": lambda: graphene(ldos_map=TABLE | {"region": [1, 0, 0, 1]}),
    "pixels, above the limit": lambda: graphene(chern=TABLE | {"pixel": 1e-9}),
    "has no displacement": lambda: graphene(diffusion=TABLE | {"times": [0, 1]}),
    "take at most": lambda: graphene(diffusion=TABLE | {"times": "1e5 ps"}),
    "no bond of this lattice": lambda: graphene(diffusion=TABLE | {"times": 1, "direction": "z"}),
    "must be three directions": lambda: graphene(second_order=TABLE | {"component": "xy"}),
    "above the limit of 600": lambda: graphene(
        second_order=TABLE | {"component": "xxx", "broadenings": 0.01}
    ),
    "is outside the sample": packet(centre=[40, 0]),
    "meets another band": lambda: graphene(
        run={}, wave_packet={"times": 1, "width": 1, "momentum": "K", "band": 1}
    ),
    "cannot stand beside amplitudes": packet(band=1),
    'did you mean "A_up"': packet(amplitudes={"A_upp": 1}),
    "needs a complex Hamiltonian": lambda: graphene(run={"distribution": "phases"}, dos=TABLE),
    "has no use here": packet(moments=100),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_job_is_refused_with_its_remedy(message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        REFUSED[message]()


def test_an_operator_may_be_written_out_whole():
    half, whole = with_operator(("s", "p", 1j))(), with_operator(("s", "p", 1j), ("p", "s", -1j))()
    assert half.ensemble.operator("", "o") == whole.ensemble.operator("", "o")


def test_a_record_too_large_for_memory_is_refused_before_the_run():
    job = graphene(run={}, second_order=TABLE | {"component": "yyy", "moments": 300})
    with pytest.raises(cpgf_mpi.InputError, match=r"The moments alone take .* use fewer moments"):
        cpgf_mpi.run(job, memory="500MB")


def test_a_momentum_that_the_torus_forbids_is_refused_with_the_nearest():
    table = TABLE | {"momenta": [[0.25, 0.4], [0.3, 0.25]]}
    with pytest.raises(cpgf_mpi.InputError, match=r"take \[0.25, 0.2\]"):
        crystal(True, (4, 5), {}, spectral=table)
    job = crystal(True, (4, 5), {}, {"boundaries": "open"}, spectral=table)
    assert job.model_warnings() == []


def test_a_grid_of_momenta_makes_a_map():
    grid = {"kx": {"start": -5, "stop": 5, "count": 3}, "ky": [0, 4]}
    result = cpgf_mpi.run(crystal(True, (9, 9), {}, spectral=TABLE | {"grid": grid}))
    assert result.spectral().to_xarray()["value"].shape == (3, 2, 2, 1)
    labels = [axes.get_xlabel() for axes in result.plot().axes if axes.get_xlabel()]
    assert labels == ["$k_x$ (1/nm)"] * 2


def test_few_vectors_make_a_map_doubtful():
    warnings = cpgf_mpi.Result.empty(sampled("map of orbitals", random_vectors=1)).warnings
    assert any("off by about 141%" in warning for warning in warnings)


def test_an_operators_name_stays_text(cpgf):
    name = r"=$\bad{<b>"
    operators = {name: {"elements": {"from": "s", "to": "s", "value": 2}}}
    job = crystal(True, dos=TABLE).replaced(operators=operators, dos={"operator": [name, "p"]})
    result = cpgf_mpi.run(job, "r.h5")
    row = next(csv.DictReader(io.StringIO(cpgf("show", "r.h5", "--format", "csv")[1])))
    assert row["operator"] == "'" + name
    assert cpgf("plot", "r.h5", "-o", "r.png")[0] == 0
    assert "{&lt;b&gt;" in result.dos()._repr_html_()


@pytest.fixture(scope="module")
def stored():
    conductivity = WIDE | {"method": "full-spectrum"}
    return cpgf_mpi.run(graphene(run={"realisations": 3}, dos=WIDE, conductivity=conductivity))


def test_derived_quantities_are_shown_and_drawn_on_request(stored, cpgf):
    cpgf_mpi.save_result(stored, "r.h5")
    assert "mobility" not in shown(cpgf, "r.h5")
    options = "--only", "mobility", "--densities", "-1e13", "2e13", "--temperature", "300"
    rows = shown(cpgf, "r.h5", *options)["mobility"]
    assert [(row["density"], row["temperature"]) for row in rows] == [(-1e13, 300), (2e13, 300)]
    assert rows[0]["unit"] == "cm²/(V s)"
    assert cpgf("plot", "r.h5", "-o", "r.png", *options)[0] == 0
    assert stored.plot(only="conductivity_by_density").axes[0].get_xlabel() == "$n$ (1/cm²)"
    assert "Nernst" in stored.seebeck.__doc__


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("seebeck", {}, "needs a temperature above 0 K"),
        ("mobility", {"densities": 1e20}, "must lie within the band"),
        ("mobility", {"densities": 1e12, "energies": 1}, "cannot stand beside energies"),
        ("resistivity", {"component": "xy"}, "was not computed"),
        ("diffusivity", {}, "this result has no diffusion"),
    ],
)
def test_an_evaluation_is_refused_with_its_remedy(stored, name, options, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        stored.curve(name, **options)


def test_single_energy_points_give_a_resistivity_and_a_mobility():
    job = graphene(run=EXACT, dos=WIDE, conductivity=WIDE | {"method": "single-energy"})
    single = cpgf_mpi.run(job)
    full = cpgf_mpi.run(job.replaced(conductivity={"method": "full-spectrum"}))
    for name in ("resistivity", "mobility"):
        np.testing.assert_allclose(single.curve(name).value, full.curve(name).value, rtol=1e-6)


def test_a_ratio_whose_divisor_may_vanish_is_flagged():
    result = cpgf_mpi.run(sampled("diffusion in graphene", random_vectors=2))
    curve = result.diffusion(energies=50, kernel="jackson")
    assert any("cannot be told from zero" in warning for warning in curve.warnings)


@pytest.mark.parametrize(
    "name",
    [
        "projected on spins",
        "spin Hall",
        "Edelstein",
        "diffusion, complex",
        "Chern marker",
        "typical",
    ],
)
def test_a_structure_gives_what_its_lattice_does(name):
    job = CASES[name][0]().replaced(model={"boundaries": "open"}, operators={})
    if job.chern:  # a mean over a region is divided by its orbitals, vacant or not
        job = job.replaced(disorder=job.disorder[1:], chern={"region": [0.2, 0.8, 0.2, 0.8]})
    exact, cell = Exact(job), job.model.unit_cell
    spins = {}
    if cell.spin_pairs:
        pairs = [(f"{site}_up", f"{site}_down") for site in "AB"]
        spins["spin_y"] = [{"from": up, "to": down, "value": -1j} for up, down in pairs]
        spins["spin_z"] = [
            {"from": one, "to": one, "value": sign}
            for pair in pairs
            for one, sign in zip(pair, (1, -1), strict=True)
        ]
    structure = cpgf_mpi.Structure(
        hamiltonian=exact.matrices.hamiltonian,
        positions=exact.positions[:, :2],
        orbitals=exact.names.tolist(),
        spin_degeneracy=1,
        volume=job.geometry.volume,
    )
    ((table, keys),) = job.quantities.items()
    if table == "dos":
        keys = keys.model_copy(update={"operator": ("spin_y", "B_up")})
    operators = {name: {"elements": elements} for name, elements in spins.items()}
    found = cpgf_mpi.run(
        cpgf_mpi.Job(model=structure, run=job.run, operators=operators, **{table: keys})
    )
    expected = cpgf_mpi.run(job.replaced(**{table: keys})).curve(table).value
    if table == "dos":  # a structure has no vacancies to count
        expected *= job.geometry.orbitals_in_all / structure.geometry.orbitals_in_all
    np.testing.assert_allclose(found.curve(table).value, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["ldos_map", "chern", "chern_map"])
def test_values_at_fixed_points_can_be_chosen_among(name):
    table = {"energies": [0, 0.1, 0.2, 0.3, 0.4], "broadenings": [3, 4]}
    result = cpgf_mpi.run(crystal(True, run={}, ldos_map=table, chern=table | {"pixel": 0.5}))
    chosen = result.curve(name, energies="300 meV", broadenings=4)
    expected = result.curve(name).where(energy=0.3, broadening=4)
    np.testing.assert_array_equal(chosen.value, expected.value)
    with pytest.raises(cpgf_mpi.InputError, match="holds only its own points"):
        result.curve(name, energies=0.5)


def test_many_maps_of_orbitals_are_drawn():
    table = {"energies": [0, 0.1, 0.2, 0.3, 0.4], "broadenings": 3}
    figure = cpgf_mpi.run(graphene(run={}, ldos_map=table)).plot()
    assert sum(axes.get_xlabel() == "$x$ (nm)" for axes in figure.axes) == 5


def test_maps_that_were_not_asked_for_do_not_limit_a_packets_times():
    table = {"times": {"start": 0, "stop": 100, "count": 1000}, "width": 5}
    job = cpgf_mpi.Job(model={"lattice": "square", "cells": [400, 400]}, wave_packet=table)
    assert 400 < job.estimators()["wave_packet"].pixels.count <= 1000
    with pytest.raises(cpgf_mpi.InputError, match="a larger pixel"):
        job.replaced(wave_packet={"pixel": 4})


MANY = {"start": 1, "stop": 2, "count": 1000}


@pytest.mark.parametrize(
    "tables",
    [
        {"optical": {"energies": 1, "fermi_energy": MANY}},
        {"second_order": {"energies": 1, "fermi_energy": MANY, "component": "xxx"}},
        {"second_order": {"energies": MANY, "component": "xxx"}},
        {"response": {"energies": MANY, "operator": "A"}},
    ],
)
def test_too_many_values_are_refused_before_the_run(tables):
    ((name, keys),) = tables.items()
    with pytest.raises(cpgf_mpi.InputError, match="take fewer"):
        graphene(**{name: keys | {"broadenings": [3, 4], "temperature": MANY}})


def test_a_packet_on_one_site_stays_there():
    model = {"lattice": "square", "cells": [1, 1], "boundaries": "open"}
    result = cpgf_mpi.run(cpgf_mpi.Job(model=model, wave_packet={"times": 1, "width": 1}))
    assert result.wave_packet().value.tolist() == [0]


def test_an_option_that_does_not_apply_names_the_table():
    with pytest.raises(cpgf_mpi.InputError, match="and others, and not to the ldos_map"):
        cpgf_mpi.run(graphene(run={}, ldos_map=WIDE)).plot(moments=3)
