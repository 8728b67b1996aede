"""Formulas: their values, their ranges over boxes, and the refusal of bad landscapes."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpgf_mpi
from cpgf_mpi.profiles.formula import Formula
from cpgf_mpi.profiles.intervals import Interval
from cpgf_mpi.profiles.slopes import largest_change

ONE = "sin cos tan exp log log10 sqrt tanh sinh cosh asin acos atan abs sign floor ceil round -"
TWO = ["hypot({}, {})", "min({}, {})", "max({}, {})", "atan2({}, {})"]
SIGNS = "+ - * / // % ** < <= == and or"
TWO += [f"({{}} {sign} {{}})" for sign in SIGNS.split()]


def longer(parts):
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(ONE.split()), parts),
        st.builds(str.format, st.sampled_from(TWO), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "x", "y", "2", "3", "0.7"]), longer, max_leaves=5
)
EACH_OPERATION = [
    *(f"{name}(x * y)" for name in ONE.split()),
    *(form.format("x", "(y - x / 3)") for form in TWO),
    "where(x > y, x * x, sqrt(y))",
    "x**3 - y**-2",
]


def assert_ranges_hold(text):
    dice, formula = np.random.default_rng(0), Formula(text)
    low = dice.uniform(-3, 3, (3, 400))
    high = low + dice.choice([0.01, 0.3, 2], (3, 400))
    box = [Interval(*ends) for ends in zip(low, high, strict=True)]
    start, end = dice.uniform(low, high, (2, 3, 400))
    with np.errstate(all="ignore"):
        change = formula(*end) - formula(*start)
        for (least, most), values in (
            (formula.over(*box), formula(*start)),
            (largest_change(formula, box, list(end - start)), change),
        ):
            margin = 1e-9 * (1 + np.abs(formula(*start)) + np.abs(values))
            holds = (least - margin <= values) & (values <= most + margin)
            assert holds[np.isfinite(least) & np.isfinite(most)].all()


@given(FORMULAS)
def test_a_range_holds_every_value_and_every_change_in_its_box(text):
    assert_ranges_hold(text)


@pytest.mark.quick
def test_the_ranges_of_each_operation():
    for text in EACH_OPERATION:
        assert_ranges_hold(text)


@pytest.mark.quick
def test_a_formula_means_what_it_would_in_python():
    x, y, z = np.random.default_rng(0).uniform(-2, 2, (3, 50))
    for text, expected in {
        "-x**2 + 2**-1 * y % 0.3 - z // 0.4": -(x**2) + 0.5 * y % 0.3 - z // 0.4,
        "-1 < x <= y or not z > 0": ((x > -1) & (x <= y)) | (z <= 0),
        "where(x > 0, log(x), Pi) + hypot(x, y, z)": np.where(x > 0, np.log(abs(x)), np.pi)
        + np.sqrt(x * x + y * y + z * z),
    }.items():
        np.testing.assert_allclose(Formula(text)(x, y, z), expected, atol=1e-14)


def onsite(profile):
    return {"kind": "onsite", "profile": profile}


def defects(**keys):
    return {"kind": "defects", "concentration": 0.01, **keys}


HOP = {"from": [0, 0], "to": [1, 0], "value": 1}
SQUARE = {"lattice": "square", "cells": [6, 6]}
BAD = [
    ({}, onsite("2 * xx"), 'disorder.profile = "2 * xx" has "xx" at character 5'),
    ({}, onsite("sqr(x)"), 'did you mean "sqrt"'),
    ({}, onsite("x ^ 2"), "write a power as **"),
    ({}, onsite("2 x"), "cannot be read at character"),
    ({}, onsite("r < 3"), "write a distance as hypot"),
    ({}, onsite("ln(x)"), "the natural logarithm is log"),
    ({}, onsite("x > 1 && y >= 1"), 'character 8; write "and"'),
    ({}, onsite("x != 1 OR y == 1"), 'write "or"'),
    ({}, onsite("|x| <= 1"), "write abs(a)"),
    ({}, onsite("V = x"), "write == to compare"),
    ({}, onsite("x != 2 y"), "write every product with *"),
    ({}, {"kind": "strain", "displacement": lambda x, y, z: 1e200 * x}, "keep it within ±1e+30"),
    ({}, onsite("open('x')"), "is not allowed"),
    ({}, onsite("x.real"), "is not allowed"),
    ({}, onsite("x + " * 600 + "x"), "longer than the limit"),
    ({}, onsite("-" * 100 + "x"), "inside each other"),
    ({}, onsite("(" * 500 + "x" + ")" * 500), "cannot be read"),
    ({}, onsite("9**9**9**9"), "is infinite at"),
    ({}, onsite("1 / hypot(x, y)"), "is infinite at x = 0, y = 0"),
    ({}, onsite("exp(40 * x)"), "keep it within"),
    ({}, onsite([1, 2]), "must be a formula"),
    ({}, onsite(np.zeros(3)), "give one of (12, 12)"),
    ({}, onsite(lambda x: x), "it must take three arrays"),
    ({}, onsite(lambda x, y, z: 1j * x), "one real number for each point"),
    ({}, onsite(lambda x, y, z: np.log(x)), "is infinite at x = 0"),
    ({}, onsite("x") | {"width": 1}, "disorder.width = 1.0 cannot stand beside profile"),
    ({}, {"concentration": 1, "where": "sqrt(x - 1) > 0"}, "disorder.where"),
    ({}, {"kind": "bonds", "profile": np.ones((12, 12))}, "for sites, not bonds"),
    ({}, {"kind": "bonds", "profile": "1e9"}, "keep this factor"),
    ({}, {"kind": "onsite", "width": 1, "correlation_length": 1}, "give its strength as deviation"),
    ({}, {"kind": "onsite", "deviation": 1, "correlation_length": 1e3}, "is over 20 times"),
    ({}, {"kind": "gaussian", "concentration": 0.1, "radius": 1}, "value or width"),
    (
        {},
        {"kind": "gaussian", "concentration": 0.1, "radius": 99, "value": 1},
        "own periodic images",
    ),
    ({}, {"kind": "strain", "displacement": "log(x)"}, "disorder.displacement"),
    ({}, {"kind": "strain", "displacement": "x", "concentration": 0.5}, "limit it with where"),
    ({}, {"concentration": 0.1, "balanced": True, "where": "x < 1"}, "would not balance"),
    ({"shape": "x < 1"}, {"concentration": 0.1, "balanced": True}, "would not balance"),
    ({"shape": "x > 50"}, [], 'model.shape = "x > 50" holds no site; the lattice spans x = 0 to'),
    ({"twist": [0.1]}, [], "needs 2 number(s)"),
    ({"twist": [0.1, 0], "boundaries": "open"}, [], "which is open"),
    ({"twist": "any"}, [], 'must be "random"'),
    ({"magnetic_flux": 0.01}, [], "the nearest allowed is 0.013888889"),
    ({"magnetic_flux": 0.5, "magnetic_field": 1}, [], "remove one of them"),
    (SQUARE | {"zeeman": 0.1}, [], "declare their spin"),
    (SQUARE, defects(pattern="stone-wales"), "is for a honeycomb"),
    ({}, defects(), "disorder.pattern is missing"),
    ({}, defects(pattern="stone-whales"), 'did you mean "stone-wales"'),
    ({}, defects(pattern="divacancy", orientation=4), "from 1 to 3"),
    ({}, defects(pattern="divacancy", concentration=0.5), "take at most 0.142"),
    ({}, defects(pattern="divacancy", concentration=None, positions=[[1, 0]]), "on sublattice A"),
    ({}, defects(remove=[[0, 0], [2, 0]], concentration=None, positions=[[0, 0], [2, 0]]), "apart"),
    ({}, defects(remove=[[0, 0], [12, 0]]), "would meet itself"),
    ({}, defects(remove=[[0, 100]]), "from the defect's own cell"),
    ({}, defects(hoppings=[HOP, HOP]), "is given twice"),
    ({}, defects(hoppings=HOP, remove=[[1, 0]]), "that the defect removes"),
    ({}, defects(hoppings=HOP | {"to": "N"}), "names no added orbital"),
    ({}, defects(add={"name": "N", "position": [0, 0]}), "has no bond"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("model", "disorder", "message"), BAD, ids=[bad[2] for bad in BAD])
def test_bad_input_is_refused_with_its_place_and_remedy(model, disorder, message):
    model = model if "cells" in model else {"sites": [12, 12], **model}
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        cpgf_mpi.Job(model=model, disorder=disorder, dos={"energies": 0, "broadenings": 1})


def test_a_formula_needs_to_be_finite_only_where_it_counts():
    job = cpgf_mpi.Job(
        model={"sites": [12, 12], "shape": "x > 0.1"},
        disorder=[onsite("log(x) + sqrt(y - 1)") | {"where": "y > 1"}],
        dos={"energies": 0, "broadenings": 9},
    )
    assert np.isfinite(cpgf_mpi.run(job).dos().value).all()


def test_ripples_all_over_a_huge_lattice_get_a_bound(monkeypatch):
    """No box is settled until it is smaller than a ripple, so the search must give way."""
    monkeypatch.setattr("cpgf_mpi.profiles.boxes._PATIENCE", 50_000)
    ripples = cpgf_mpi.Strain(displacement=[0, 0, "0.5 * sin(x / 3) * sin(y / 3)"])
    weakest, strongest = ripples.factor_range(cpgf_mpi.Graphene(sites=(10**6, 10**6)).geometry)
    exact = np.exp(-3.37 * (np.hypot(1, 0.5 / 3) - 1))
    assert exact**3 < weakest < 1.001 * exact
    assert strongest == pytest.approx(1)


def test_the_command_line_refuses_and_warns(cpgf):
    text = Path("job.toml").read_text()
    Path("job.toml").write_text(text.replace("0.02", '0.02\nwhere = "x < foo"'))
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "Traceback" in err, '"foo" at character 5' in err) == (2, False, True)
    Path("job.toml").write_text(text.replace("0.02", '0.02\nwhere = "x > 99"'))
    status, _, err = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "holds nowhere" in err) == (0, True)


LATTICES = {
    "odd graphene": {"sites": [141, 77], "boundaries": "open"},
    "skew, with spin": {"lattice": "kane-mele", "cells": [50, 70]},
    "folded chain": {"lattice": "chain", "cells": [4096], "parameters": {"spacing": 0.005}},
    "solid": {
        "lattice": "cubic",
        "cells": [20, 18, 16],
        "boundaries": ["open", "periodic", "open"],
    },
}


@pytest.mark.parametrize("name", LATTICES)
def test_boxes_find_what_a_scan_of_every_site_finds(name):
    """A function is read at each site, and a bound that was too tight would clip a formula."""
    texts = {
        "shape": "hypot(x - 9, y - 4) < 8 and x % 3 > 0.4",
        "spike": "1 / (0.01 + abs(x - 7.3) + (y - 3)**2) - z",
        "factor": "1 + exp(-(x - 11)**2) * cos(y)",
        "bump": "0.1 * exp(-hypot(x - 8, y - 2)) + 0.001 * floor(x)",
    }

    def job_of(shape, spike, factor, bump):
        disorder = [
            onsite(spike),
            {"kind": "bonds", "profile": factor, "where": "x > 5"},
            {"kind": "strain", "displacement": [bump, "0.01 * x"]},
        ]
        model = LATTICES[name] | {"shape": shape}
        return cpgf_mpi.Job(model=model, disorder=disorder, dos={"energies": 0, "broadenings": 1})

    boxed = job_of(**texts)
    scanned = job_of(**{key: Formula(text).__call__ for key, text in texts.items()})
    ours, theirs = boxed.matrices().hamiltonian, scanned.matrices().hamiltonian
    assert boxed.system.orbital_count == scanned.system.orbital_count == ours.shape[0]
    assert abs(ours - theirs).max() < 1e-12
    assert boxed.disorder[0].energy_range(boxed.geometry).high < 1.05 * ours.diagonal().real.max()


def test_a_formula_may_come_from_a_word_processor():
    assert Formula("2\N{MULTIPLICATION SIGN}x \N{EN DASH} 1")(3, 0, 0) == 5


def test_a_long_sum_can_be_bracketed():
    with pytest.raises(ValueError, match="long sum in brackets"):
        Formula("+".join(["x"] * 80))
    assert Formula("+".join(["(" + "+".join(["x"] * 10) + ")"] * 8))(1, 0, 0) == 80
