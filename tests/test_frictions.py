"""Remedies work when they are followed, and what a notebook shows can be read."""

import numpy as np
import pytest
from lattices import crystal_job
from structures import square_lattice
from support import make_job

import cpgf_mpi
from cpgf_mpi import InputError, Job
from cpgf_mpi.profiles.formula import Formula

POINT = {"energies": [0.3], "broadenings": [1.0]}


def test_an_operator_reaches_further_than_the_hoppings():
    far = {"far": {"elements": [{"from": "A", "to": "A", "cell": [3], "value": 1}]}}
    job = crystal_job("chain", [24], operators=far, dos=POINT | {"operator": "far"})
    curve = cpgf_mpi.run(job).dos()
    k = 2 * np.pi * np.arange(24) / 24
    expected = 2 / np.pi * np.mean(2 * np.cos(3 * k) / ((0.3 + 2 * np.cos(k)) ** 2 + 1))
    assert curve.value == pytest.approx(expected, abs=1e-3)


def test_a_structure_is_told_how_to_declare_its_spins():
    with pytest.raises(InputError, match="a Structure takes spins="):
        Job(model=square_lattice(4, 6), dos=POINT | {"operator": "spin_z"})


def test_broadenings_may_be_a_range():
    job = make_job(dos={"broadenings": {"start": "100 meV", "stop": 0.3, "count": 3}})
    assert job.dos.broadenings == (0.1, 0.2, 0.3)


def test_a_formula_may_come_from_a_word_processor():
    assert Formula("2\N{MULTIPLICATION SIGN}x \N{EN DASH} 1")(3, 0, 0) == 5


def test_a_long_sum_can_be_bracketed():
    with pytest.raises(ValueError, match="long sum in brackets"):
        Formula("+".join(["x"] * 80))
    assert Formula("+".join(["(" + "+".join(["x"] * 10) + ")"] * 8))(1, 0, 0) == 80


@pytest.mark.parametrize(
    ("window", "why"),
    [([[0, 0], [300, 300]], "holds more than"), ([[3, 3], [0, 0]], "lowest corner")],
)
def test_a_window_is_told_its_own_fault(window, why):
    with pytest.raises(InputError, match=rf"window = \S.* {why}[^,]*(, or an \[ldos_map\])?$"):
        make_job((400, 400), ldos=POINT | {"window": window})


def test_a_warning_is_logged_once(caplog):
    result = cpgf_mpi.run(make_job(conductivity=None, dos={"broadenings": 0.1}))
    for _ in range(2):
        result.dos(broadenings=0.09)
        result.plot()
    assert len(caplog.messages) == len(set(caplog.messages)) >= 2


def test_a_truncation_far_below_the_error_bar_is_no_warning():
    table = {"energies": np.linspace(-1, 1, 21), "broadenings": 0.15, "component": "xy"}
    job = crystal_job("haldane", [64, 64], run={"random_vectors": 4}, conductivity=table)
    assert not cpgf_mpi.run(job).warnings


def test_a_short_sweep_is_drawn_against_the_energy_with_a_legend():
    sweep = {"key": "model.hopping", "values": [2, 3]}
    job = make_job(conductivity=None, dos={"energies": np.linspace(-1, 1, 21)}, sweep=sweep)
    result = cpgf_mpi.run(job)
    (axes,) = result.plot().axes
    assert len(axes.get_legend().get_texts()) == 2
    figure = result.plot(against="model.hopping")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_xlabel() == "hopping (eV)"
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())


def test_a_plan_prints_as_a_table():
    assert "\nexpected time " in str(cpgf_mpi.plan(make_job()))


def test_sites_are_chosen_and_given_as_numbers():
    job = crystal_job("hbn", [4, 4], run={}, ldos=POINT | {"window": [[1, 2], [1, 3]]})
    curve = cpgf_mpi.run(job).ldos()
    assert curve.site_numbers.tolist() == [[1, 2], [1, 2], [1, 3], [1, 3]]
    assert curve.where(site=[1, 3]).site.tolist() == ["1 3 B", "1 3 N"]


def test_an_undefined_value_is_not_given_as_zero(cpgf):
    table = {"energies": [0, 1], "broadenings": 0.8, "temperature": 300}
    result = cpgf_mpi.run(make_job(run={"realisations": 4}, conductivity=table), "r.h5")
    assert np.isnan(result.mobility().value).tolist() == [True, False]
    assert set(result.carrier_density().temperature) == {300}
    assert "undefined" in cpgf("show", "r.h5", "--only", "mobility")[1]
    assert '"value": null' in cpgf("show", "r.h5", "--only", "mobility", "--format", "json")[1]
    assert cpgf("plot", "r.h5", "--only", "mobility", "-o", "figure.png")[0] == 0
