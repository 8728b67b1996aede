"""Random numbers, vacancies and error bars."""

import collections
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.dense import vacant_sites
from support.runs import METHODS, make_job

import cpgf_mpi
from cpgf_mpi.base import generator
from cpgf_mpi.estimates.samples import Average, Label, Samples, Subtotal
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns, RandomUniform


def reference_uniform(key, position):
    """The generator in Python's own unbounded integers."""
    x = (key + position * 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64 ^ key
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return ((x ^ x >> 31) >> 11) / 2**53


def test_far_sites_get_their_own_numbers():
    key, positions = generator.stream("test"), [0, 1, 2**31, 2**32, 2**32 + 1, 10**12]
    found = [generator.uniform(key, position, position + 1)[0] for position in positions]
    assert found == [reference_uniform(int(key), position) for position in positions]
    assert len(set(found)) == len(positions)


def test_far_rows_of_the_papers_lattice_can_be_drawn_alone():
    job = make_job((60000, 60000), disorder={"concentration": 0.004}, conductivity=None)
    last = Realisation(job.system, 1, 0).present(range(59990, 60000))
    assert stats.binomtest(int((~last).sum()), last.size, 0.004).pvalue > 1e-3


@pytest.mark.parametrize("kind", [RandomSigns, RandomUniform])
def test_random_vectors_are_white_with_unit_variance(kind):
    system = make_job((1000, 400)).system
    first, second = (
        kind(generator.stream("vector", 0, 0, index)).values(system, range(400)).ravel() * 1.0
        for index in (0, 1)
    )
    noise = 4 / math.sqrt(first.size)
    assert abs(first.mean()) < noise
    assert abs(first.var() - 1) < noise
    assert all(
        abs(np.mean(first * other)) < noise
        for other in (second, *(np.roll(first, lag) for lag in (1, 500, 1000)))
    )


@given(
    width=st.integers(1, 30),
    height=st.integers(2, 20),
    concentration=st.floats(0, 1),
    cut=st.integers(1, 19),
)
def test_balanced_vacancies_are_balanced_however_the_rows_are_cut(
    width, height, concentration, cut
):
    disorder = {"concentration": concentration, "balanced": True}
    job = make_job((width, height), model={"boundaries": "open"}, disorder=disorder)
    on_each = collections.Counter((x + y) % 2 for x, y in vacant_sites(job))
    assert (
        on_each[0]
        == on_each[1]
        == min(round(concentration * (width * height) / 2), width * height // 2)
    )
    sample, cut = Realisation(job.system, 5, 0), min(cut, height - 1)
    assert (
        np.vstack([sample.present(range(cut)), sample.present(range(cut, height))])
        == sample.present(range(height))
    ).all()


def test_every_subset_is_equally_likely():
    counts = collections.Counter(
        tuple(generator.subset(generator.stream(seed), 0, 7, 3, 7)) for seed in range(7000)
    )
    assert len(counts) == math.comb(7, 3)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_a_window_of_a_huge_subset_has_the_hypergeometric_count():
    counts = [
        len(generator.subset(generator.stream(seed), 10**11, 10**11 + 10**4, 10**10, 10**12))
        for seed in range(200)
    ]
    assert np.mean(counts) == pytest.approx(100, abs=3)
    assert np.var(counts) == pytest.approx(99, rel=0.35)


@pytest.mark.parametrize(("name", "parity"), [("A", 0), ("B", 1)])
def test_vacancies_on_one_sublattice_are_counted_in_the_result(name, parity):
    job = make_job(disorder={"concentration": 0.2, "sublattice": name}, conductivity=None)
    vacant = vacant_sites(job)
    assert {(x + y) % 2 for x, y in vacant} == {parity}
    ((on_b, on_a),) = cpgf_mpi.run(job).case.measurements["dos"].samples.sites.values()
    assert (182 - on_a, 182 - on_b) == ((len(vacant), 0) if name == "A" else (0, len(vacant)))


@pytest.mark.quick
def test_the_error_is_taken_over_realisations():
    values = np.array([[1.0, 1.2], [3.0, 3.4], [2.0, 1.8]])
    samples = Samples(
        subtotals={
            Label(0, *index): Subtotal(1, np.array([value]))
            for index, value in np.ndenumerate(values)
        }
    )
    for disordered, independent in (True, values.mean(axis=1)), (False, values.ravel()):
        average = Average(samples, disordered)
        assert average.record == pytest.approx(values.mean())
        assert np.linalg.norm(list(average.deviations())) == pytest.approx(stats.sem(independent))


def test_one_sample_has_no_error():
    assert cpgf_mpi.run(make_job()).dos().error is None


@pytest.mark.parametrize("method", ["dos", *METHODS])
def test_error_bars_are_calibrated(method):
    table = {"energies": [0.5], "broadenings": [1.0], "moments": 12}
    tables = (
        {"dos": table, "conductivity": None}
        if method == "dos"
        else {"dos": None, "conductivity": table | METHODS[method]}
    )
    results = [
        cpgf_mpi.run(make_job((16, 10), run={"seed": seed, "realisations": 10}, **tables))
        for seed in range(100)
    ]
    curves = [result.dos() if method == "dos" else result.conductivity() for result in results]
    values, errors = np.array([(curve.value[0], curve.error[0]) for curve in curves]).T
    within = np.mean(abs(values - values.mean()) < errors)
    print(f"{method}: {within:.0%} within one error bar")
    assert 0.55 <= within <= 0.78  # two thirds, give or take 2.4 standard deviations of 100 trials
