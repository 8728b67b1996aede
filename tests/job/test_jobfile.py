"""Job files as people save and type them."""

import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.runs import SMALL_JOB

import cpgf_mpi

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("jobs") / "job.toml"

    def call(content):
        path.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        return cpgf_mpi.load_job(path)

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_as_editors_save_it(load, encoding, newline):
    assert load(("# 5 µm\n" + SMALL_JOB).replace("\n", newline).encode(encoding)) == load(SMALL_JOB)


SPELLINGS = [
    ("[model]", "[Model]"),
    ('"graphene"', '" Graphene"'),
    ("sites = [26, 14]", 'SITES = [2.6e1, "14"]'),
    ("[[disorder]]", "[disorder]"),
    ('"vacancies"', '"VACANCIES"'),
    ("0.02", '"2 %"'),
    ("seed = 3", "seed\N{NO-BREAK SPACE}= 3.0"),
    ("[0.0, 1.0]", '{ Start = 0, stop = "1 eV", count = 2e0 }'),
    ("[0.5]", '"500 meV"'),
    ("[0.8]", '["800meV"]'),
]


@given(chosen=st.sets(st.sampled_from(SPELLINGS)))
def test_as_people_type_it(load, chosen):
    text = SMALL_JOB
    for clean, typed in chosen:
        assert clean in text
        text = text.replace(clean, typed)
    assert load(text) == load(SMALL_JOB)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("0.02", "4", 'disorder.concentration = 4 is above 1; for 4% write 0.04 or "4%"'),
        ("0.02", "-0.1", "disorder.concentration = -0.1 must be greater than or equal to 0"),
        ("0.02", '"0,4%"', "the decimal mark is a point"),
        ("0.02", "0,02", "the decimal mark is a point"),
        ("0.02", "2%", "goes in quotes"),
        ("0.02", "nan", "disorder.concentration = nan"),
        ("0.02", "true", "must be a number"),
        ("0.02", "0.02\npositions = [[0, 0]]", "has no meaning beside positions"),
        (
            "concentration = 0.02",
            "positions = [[26, 0]]",
            "disorder.positions = [26, 0] is outside the lattice",
        ),
        (
            "concentration",
            "concentraton",
            'disorder.concentraton is not a known key; did you mean "concentration"?',
        ),
        ('"vacancies"', '"vacancy"', 'did you mean "vacancies"?'),
        ('"graphene"', '"graphen"', 'did you mean "graphene"?'),
        ('"graphene"', '"germanene"', 'choose from "graphene", "chain", "square"'),
        ("energies = [0.5]", "energy = [0.5]", 'did you mean "energies"?'),
        (
            "energies = [0.5]",
            "energies = [0.5]\nspin = 2",
            "conductivity.spin is not a known key; choose from",
        ),
        (SMALL_JOB, 'model = "graphene"', "write [model] above its keys"),
        (SMALL_JOB, "[model]\nsites = [4, 4]", "add a [dos], [conductivity]"),
        ('"graphene"', "graphene", "words go in quotes"),
        ('"graphene"', "\u201cgraphene\u201d", "straight quotes"),
        ("[26, 14]", '[26, 14]\nboundaries = "perodic"', 'did you mean "periodic"?'),
        ("[26, 14]", "[25, 14]", "model.sites = [25, 14] has an odd periodic side"),
        ("[26, 14]", "[26.5, 14]", "must be a whole number"),
        ("[26, 14]", "[26]", "model.sites"),
        ("[26, 14]", "[26, 14]\nhopping = 0", "model.hopping = 0.0 leaves no band"),
        ("[model]", "seed = 1\n[model]", "seed is not a known key; it belongs under [run]"),
        ("[dos]", "[dso]", 'did you mean "dos"?'),
        ("seed = 3", "seed = 3\nSeed = 4", "given twice"),
        ("seed = 3", 'trace = "exact"', "run.random_vectors = 2 has no meaning"),
        ("seed = 3", 'sublattices = "one"', "would be wrong for the symmetric estimator"),
        ("seed = 3", "realisations = 1e9", "above the limit of 1000000 samples"),
        ("seed = 3", "target_error = 0.01", "run.max_realisations is missing"),
        ("[0.8]", "[0]", "dos.broadenings = 0 must be greater than 0"),
        ("[0.8]", "[inf]", "dos.broadenings = inf"),
        ("[0.8]", "[1e-12]", "moments, above the limit"),
        ("[0.8]", "[]", "at least 1"),
        ("[0.8]", '"5 MeV"', "mega-electronvolts"),
        ("[0.8]", '"5 nm"', "must be a number, bare or in eV, meV"),
        (
            "[0.8]",
            "[0.8]\nmoments = 1e12",
            "dos.moments = 1000000000000 must be less than or equal to 10000000",
        ),
        (
            "[0.0, 1.0]",
            "{ start = 0, stop = 1, count = 1e9 }",
            "dos.energies.count = 1000000000.0 must be less than",
        ),
        ("[0.0, 1.0]", "[" * 5000 + "]" * 5000, "nested deeper"),
        ("[0.0, 1.0]", "[" * 50 + "]" * 50, "nested deeper"),
        ("seed", "a." * 100_000 + "seed", "nested deeper"),
        ("seed = 3", "#" * 5_000_000, "above the limit of 4 MiB"),
        (
            "energies = [0.5]",
            "points = [[0, 1]]",
            "conductivity.broadenings cannot stand beside points",
        ),
        (
            '"single-energy"',
            '"full-spectrum"\nestimator = "product"',
            "belongs to the single-energy method",
        ),
        ('"single-energy"', '"single-energy"\ntemperature = 300', 'needs method = "full-spectrum"'),
        ("[dos]", '[sweep]\nkey = "run.seed"\nvalues = [1]\n[dos]', "sweep.key"),
        ("[dos]", '[sweep]\nkey = "model.sites"\nvalues = [[3, 4]]\n[dos]', "odd periodic side"),
        (SMALL_JOB, "", "model is missing"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_is_named(load, clean, typed, message):
    assert clean in SMALL_JOB
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        load(SMALL_JOB.replace(clean, typed))


@given(
    start=st.integers(0, len(SMALL_JOB)),
    length=st.integers(0, 12),
    text=st.text("[]{}=,.\"'\n#-e019naif%\\", max_size=6) | st.text(max_size=4),
)
def test_any_edit_gives_a_job_or_a_message(load, start, length, text):
    with contextlib.suppress(cpgf_mpi.InputError):
        job = load(SMALL_JOB[:start] + text + SMALL_JOB[start + length :])
        assert cpgf_mpi.Job(**job.plain()) == job


VALUES = st.recursive(
    st.integers() | st.floats() | st.booleans() | st.text(max_size=5) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["start", "stop", "count"]), inner)
    ),
    max_leaves=5,
)


@given(data=st.data(), table=st.sampled_from(["model", "run", "dos", "conductivity"]), value=VALUES)
def test_any_value_gives_a_job_or_a_message(load, data, table, value):
    plain = load(SMALL_JOB).plain()
    plain[table][data.draw(st.sampled_from(sorted(plain[table])))] = value
    with contextlib.suppress(cpgf_mpi.InputError):
        job = cpgf_mpi.Job(**plain)
        assert cpgf_mpi.Job(**job.plain()) == job


def test_the_classes_take_the_same_words(load):
    assert load(SMALL_JOB) == cpgf_mpi.Job(
        model=cpgf_mpi.Graphene(sites=(26, 14)),
        disorder=[cpgf_mpi.Vacancies(concentration="2%")],
        run=cpgf_mpi.RunSettings(seed=3, random_vectors=2),
        dos=cpgf_mpi.DosSettings(energies=range(2), broadenings=0.8),
        conductivity=cpgf_mpi.ConductivitySettings(
            energies=0.5, broadenings=0.8, method="single-energy"
        ),
    )
    with pytest.raises(cpgf_mpi.InputError, match="concentration = 4 is above 1"):
        cpgf_mpi.Vacancies(concentration=4)


def test_equal_jobs_are_one_key():
    def job(**parameters):
        model = {"lattice": "haldane", "cells": [4, 4], "parameters": parameters}
        sweep = {"key": "model.cells", "values": [[4, 4], [6, 6]]}
        return cpgf_mpi.Job(model=model, dos={"energies": 0, "broadenings": 1}, sweep=sweep)

    assert (
        len({job(flux=1, spacing=0.2), job(spacing="2 Å", flux=1.0), job(flux=-1, spacing=0.2)})
        == 2
    )


@pytest.mark.parametrize("call", [cpgf_mpi.run, cpgf_mpi.plan, cpgf_mpi.load_job])
def test_plain_tables_are_not_a_job(call):
    with pytest.raises(cpgf_mpi.InputError, match=r"not a dict; try Job\("):
        call({"model": {"lattice": "graphene", "sites": [8, 8]}})
