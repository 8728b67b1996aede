"""Leads on structures, their refusals, and devices in files, tables and pictures."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.devices import DEVICES, ENERGIES, FURTHER_DEVICES, WIRE, two_leads
from support.landauer import transmissions
from support.runs import ENVIRONMENT, assert_same, numbers, stop_early

import cpgf_mpi
from cpgf_mpi.hamiltonian.leads.attached import attached_leads
from cpgf_mpi.hamiltonian.leads.channels import Channels

WIRE_JOB = DEVICES["disordered wire"].job
MAP = {"lead": "right", "energy": -2.0}
QUICK = {"tolerance": 0.05, "absorber_cells": 16}
FIELD = {"magnetic_field": 150}


def chain(size, hopping=-1.0):
    return sparse.diags_array([hopping, np.conj(hopping)], offsets=[1, -1], shape=(size, size))


def as_structure(job, **keys):
    """The job's first realisation as a finite structure."""
    found = job.replaced(model={"magnetic_field": 0}).matrices()
    arrays = {"hamiltonian": found.hamiltonian, "positions": found.positions}
    return cpgf_mpi.Structure(**arrays, spin_degeneracy=2, **keys)


def conductances(**keys):
    return (
        cpgf_mpi.run(cpgf_mpi.Job(conductance={"energies": ENERGIES}, **keys)).conductance().value
    )


# ---- Structures


@pytest.mark.parametrize("steps", [None, 2])
def test_a_box_is_repeated_along_its_vectors(steps):
    gate = {"kind": "onsite", "profile": "0.8 * sin(x * y)"}
    slice_of_a_wire = cpgf_mpi.Structure(
        hamiltonian={(0,): chain(6), (1,): -sparse.eye_array(6)},
        positions=[[0, y] for y in range(6)],
        vectors=[[1, 0]],
        spin_degeneracy=2,
        cells=[14],
        boundaries="open",
        **FIELD,
    )
    found = conductances(
        model=slice_of_a_wire, disorder=gate, leads=two_leads(1), run={"halo_steps": steps}
    )
    expected = conductances(model=WIRE | FIELD, disorder=gate, leads=two_leads(1, 0))
    np.testing.assert_allclose(found, expected, rtol=0.003)


@pytest.mark.parametrize("steps", [None, 2])
def test_the_last_period_of_a_flake_is_repeated(steps):
    job = WIRE_JOB(model=FIELD, disorder={"where": "2.5 < x < 10.5"})
    leads = [{"name": way, "period": [way, 0]} for way in (-1, 1)]
    found = conductances(model=as_structure(job, **FIELD), leads=leads, run={"halo_steps": steps})
    np.testing.assert_allclose(found, cpgf_mpi.run(job).conductance().value, rtol=0.003)


def test_a_period_may_be_shorter_than_a_bond():
    far = sparse.diags_array([-1, -0.3, -1, -0.3], offsets=[1, 2, -1, -2], shape=(20, 20))
    model = cpgf_mpi.Structure(hamiltonian=far, positions=np.arange(20), spin_degeneracy=1)
    leads = [{"name": way, "period": way} for way in (-1, 1)]
    job = cpgf_mpi.Job(model=model, leads=leads, conductance={"energies": [-2, 0.3, 1.42]})
    # The band -2 cos k - 0.6 cos 2k has a dip of 0.033 eV at its top.
    np.testing.assert_allclose(cpgf_mpi.run(job).conductance().value[:3], [1, 1, 2], atol=0.01)


def other_leads():
    """Two complex leads of two orbitals, whose band is wider than the sample's."""
    cell, hopping = np.array([[0.2, 0.5j], [-0.5j, -0.4]]), np.array([[-2.5, 0.3j], [0.2, -2.0]])
    return [
        {
            "name": name,
            "positions": [[x, 0], [x, 1]],
            "period": [way, 0],
            "hamiltonian": cell,
            "hopping": hopping,
            "coupling": sparse.coo_array(([-1.5, 1j], ([0, 1], sites)), (2, 84)),
        }
        for name, x, way, sites in (("a", -1, -1, [0, 14]), ("b", 14, 1, [13, 27]))
    ]


def test_leads_of_another_material_survive_the_structures_file(tmp_path):
    as_structure(WIRE_JOB(), leads=other_leads()).save(tmp_path / "device.h5")
    job = cpgf_mpi.Job(model={"structure": tmp_path / "device.h5"}, conductance={"energies": -2.2})
    leads = [
        (one["hamiltonian"], one["hopping"].conj().T, one["coupling"]) for one in other_leads()
    ]
    expected = 2 * transmissions(job.matrices().hamiltonian, leads, [-2.2])[0, 1]
    result = cpgf_mpi.run(job, tmp_path / "result.h5")
    np.testing.assert_allclose(result.conductance().value, expected[0], rtol=0.003)
    (tmp_path / "device.h5").unlink()
    assert shown(tmp_path / "result.h5")["conductance"][0]["value"] == result.conductance().value[0]


# ---- Channels


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2))
def test_the_channels_of_any_lead_are_counted(seed, size, reach):
    draw = np.random.default_rng(seed)
    blocks = draw.normal(size=(reach + 1, size, size, 2)) @ [1, 1j]
    matrices = {(step,): block for step, block in enumerate(blocks)}
    matrices[(0,)] = blocks[0] + blocks[0].conj().T
    keys = {"positions": draw.random((size, 2)), "vectors": [[1, 0]], "boundaries": "open"}
    model = cpgf_mpi.Structure(hamiltonian=matrices, spin_degeneracy=1, cells=[4], **keys)
    job = cpgf_mpi.Job(model=model, leads=two_leads(1), dos={"energies": 0, "broadenings": 1})
    energies, k = draw.uniform(-4, 4, 5), np.linspace(0, 2 * np.pi, 5001)
    half = np.einsum("sij,sk->kij", blocks, np.exp(1j * np.outer(range(reach + 1), k)))
    below = (np.linalg.eigvalsh(half + half.conj().mT)[..., None] < energies).sum(axis=1)
    for lead in attached_leads(job.system):
        counts = Channels.of(lead.bloch, energies).counts
        np.testing.assert_array_equal(counts, np.abs(np.diff(below, axis=0)).sum(axis=0) / 2)


# ---- Refusals


def third(**keys):
    return {"leads": [*two_leads(1, 0), {"name": "third", **keys}]}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (third(direction=[0, 1], where="x > 20"), '"third" touches no site.*x = 0 to 13'),
        ({"model": {"shape": "x > 1"}}, '"left" touches no site; let the shape reach'),
        (third(direction=[2, 0], where="y < 2"), '"third" overlaps the lead "right"'),
        (third(name="left", direction=[0, 1]), "name of two leads"),
        ({"model": {"boundaries": "periodic"}}, r'periodic.*boundaries = "open", or \["open", "p'),
        (third(direction=[0.5, 1]), "no direction along which the lattice repeats"),
        (third(direction=[0, 0]), "points nowhere"),
        (third(direction=[1]), "needs 2 number"),
        (third(), "direction must be given"),
        (third(period=[0, 1]), "is for a Structure"),
        (
            third(direction=[0, 1], potential=6),
            '"third" has every channel closed.*within 2.* and 9',
        ),
        ({"conductance": {"energies": [-7, 9]}}, "every channel closed"),
        ({"leads": two_leads(1, 0)[:1]}, "at least two leads"),
        ({"conductance": {"broadenings": 0.1}}, "leads need no broadening"),
        ({"conductance": {"moments": 100}}, "give max_steps"),
        ({"current_map": MAP | {"lead": "rihgt"}}, 'did you mean "right"'),
        ({"model": {"boundaries": ["open", "periodic"], "twist": "random"}}, "give numbers"),
        ({"model": {"boundaries": ["open", "periodic"], **FIELD}}, "it has no edges"),
        (
            {"model": FIELD, "disorder": [{"kind": "strain", "displacement": ["0.01 * x", "0"]}]},
            "moves_sites = false",
        ),
    ],
)
def test_a_bad_device_is_refused(tables, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        WIRE_JOB(**tables)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("period", [1, 0], "has other elements than the one a period before"),
        ("period", [0.7, 0], "no orbital like that"),
        ("direction", [1, 0], "give a period in nm"),
    ],
)
def test_a_lead_along_which_a_structure_does_not_repeat_is_refused(key, value, message):
    leads = [{"name": way, key: np.multiply(way, value)} for way in (-1, 1)]
    with pytest.raises(cpgf_mpi.InputError, match=message):
        conductances(model=as_structure(WIRE_JOB()), leads=leads)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hamiltonian": np.array([[0, 1], [0, 0]])}, "not Hermitian"),
        ({"hopping": np.eye(3)}, "larger than the 2 orbital"),
        ({"coupling": np.zeros((2, 84))}, "touches no site"),
        ({"coupling": np.ones((2, 90))}, "outside the structure"),
    ],
)
def test_a_bad_listed_lead_is_refused(change, message):
    first, second = other_leads()
    with pytest.raises(cpgf_mpi.InputError, match=message):
        conductances(model=as_structure(WIRE_JOB(), leads=[first | change, second]))


def test_a_bad_question_to_a_result_is_refused():
    result = cpgf_mpi.run(WIRE_JOB(conductance=QUICK, **third(direction=[0, 1])))
    for question, message in [
        (result.resistance, "needs the two leads of its current"),
        (lambda: result.resistance(current=("left", "thrid")), 'did you mean "third"'),
        (lambda: result.resistance(current=("left", "left")), "two different leads"),
        (result.two_terminal_conductivity, "opposite faces"),
        (lambda: result.conductance(temperature=4), "was not computed"),
    ]:
        with pytest.raises(cpgf_mpi.InputError, match=message):
            question()


def test_the_other_tables_are_said_to_be_of_the_closed_sample():
    warnings = WIRE_JOB(dos={"energies": 0, "broadenings": 1}).model_warnings()
    assert [one.code for one in warnings] == ["closed-sample"]


def test_too_narrow_a_spectral_bound_is_reported():
    with pytest.raises(cpgf_mpi.DivergenceError, match="spectral_bound"):
        cpgf_mpi.run(WIRE_JOB(run={"spectral_bound": 3.5}))


# ---- Ways of running


@pytest.mark.parametrize("name", [*FURTHER_DEVICES, "graphene", "solid"])
def test_the_collar_gives_what_the_root_alone_does(name):
    limits = QUICK | {"max_steps": 150}
    run = {"precision": "double", "realisations": 1, "random_vectors": 1}
    job = (DEVICES | FURTHER_DEVICES)[name].job(conductance=limits, run=run)
    assert_same(cpgf_mpi.run(job.replaced(run={"halo_steps": 2, "threads": 2})), cpgf_mpi.run(job))


@pytest.mark.parametrize("run", [{}, {"realisations": 1, "random_vectors": 2}])
@pytest.mark.parametrize("table", ["conductance", "current_map"])
def test_a_run_resumes_within_a_series_and_with_other_passes(run, table, tmp_path):
    tables = {
        "conductance": None,
        table: QUICK | (MAP if table == "current_map" else {"energies": -2}),
    }
    job = WIRE_JOB(run=run | {"precision": "double"}, **tables)
    stop_early(job.replaced(run={"halo_steps": 3}), tmp_path / "result.h5", 37)
    assert_same(cpgf_mpi.run(job, tmp_path / "result.h5"), cpgf_mpi.run(job))


def test_a_part_of_an_exact_trace_is_not_shown(tmp_path):
    stop_early(WIRE_JOB(conductance=QUICK), tmp_path / "result.h5", 25)
    partial = cpgf_mpi.load_result(tmp_path / "result.h5")
    assert 0 < partial.sample_count < 6
    with pytest.raises(cpgf_mpi.InputError, match="not finished"):
        partial.conductance()


def test_a_run_extends_and_merges(tmp_path):
    job = WIRE_JOB(conductance=QUICK, run={"realisations": 2})
    first = cpgf_mpi.run(job, tmp_path / "result.h5")
    longer = job.replaced(run={"realisations": 3})
    assert_same(cpgf_mpi.run(longer, tmp_path / "result.h5"), cpgf_mpi.run(longer))
    second = cpgf_mpi.run(job, seed=1)
    merged = cpgf_mpi.merge([first, second]).conductance()
    assert merged.error_note == "error bars from 4 realisations"
    mean = (first.conductance().value + second.conductance().value) / 2
    np.testing.assert_allclose(merged.value, mean)


def test_a_leads_potential_is_swept_and_planned():
    sweep = {"key": "leads.1.potential", "values": [0, 1.5]}
    job = DEVICES["clean wire"].job(conductance={"energies": -2.0}, sweep=sweep)
    values = cpgf_mpi.run(job).conductance().where(to="right").value
    assert values[0] == pytest.approx(6, rel=0.002)
    assert 1 < values[1] < 2  # the raised lead has one channel
    steps = cpgf_mpi.plan(job).steps
    assert [step.samples for step in steps] == [6, 6]
    assert all(step.seconds > 0 and "exact trace" in step.description for step in steps)


def shown(path, *options):
    command = [sys.executable, "-m", "cpgf_mpi", "show", path, "--format", "json", *options]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def test_a_device_on_the_command_line(cpgf, tmp_path):
    names = ["=left", "$right_"]
    leads = [lead | {"name": name} for lead, name in zip(two_leads(1, 0), names, strict=True)]
    leads[0]["where"] = lambda x, y, z: y < 5
    job = WIRE_JOB(leads=leads, conductance=QUICK, current_map=MAP | QUICK | {"lead": names[1]})
    result = cpgf_mpi.run(job, "result.h5")
    rows = shown(tmp_path / "result.h5")["conductance"]
    assert [rows[0][key] for key in ("from", "to", "energy", "unit")] == [*names, -3.3, "e²/h"]
    np.testing.assert_array_equal(numbers(cpgf_mpi.load_result("result.h5")), numbers(result))
    options = "--only", "resistance", "--current", *names
    status, text, _ = cpgf("show", "result.h5", "--format", "csv", *options)
    values = [float(row["value"]) for row in csv.DictReader(text.splitlines())]
    np.testing.assert_allclose(values, [1 / row["value"] for row in rows[:3]])
    assert "'=left" in cpgf("show", "result.h5", "--format", "csv")[1]
    assert (status, cpgf("plot", "result.h5", "-o", "all.png")[0]) == (0, 0)
    assert cpgf("plot", "result.h5", "-o", "resistance.png", *options)[0] == 0
    figure = cpgf_mpi.plot_model(job, "device.png")
    assert [text.get_text() for axes in figure.axes for text in axes.texts] == names
    assert result.conductance().to_xarray()["value"].sel({"to": names[1]}).size == 6
