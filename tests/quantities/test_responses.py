"""The Hall and optical conductivities, and the local DOS."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from support.lattices import DISORDER, Diagonalised, crystal_job, random_lattice
from support.runs import EXACT, SMALL_JOB, assert_same, make_job, shown, stop_early

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM

TABLE = {"energies": [-0.6, 1.1], "broadenings": [2.0], "tolerance": 1e-11}
BOLTZMANN = 8.617333262e-5
JOBS = {
    "complex": lambda **tables: crystal_job(
        random_lattice(2, True), [3, 3], DISORDER["all"], **tables
    ),
    "real": lambda **tables: crystal_job(
        random_lattice(3, False), [2, 2, 2], DISORDER["all"], **tables
    ),
    "graphene": lambda **tables: make_job(
        (6, 4), run=EXACT, **{"dos": None, "conductivity": None, **tables}
    ),
}


def hall(exact, energy, broadening, component, temperature=0):
    f, _ = exact.fermi(energy, broadening, temperature)
    terms = (
        (f[:, None] - f)
        * exact.velocities(component).imag
        * 1
        / (exact.gaps**2 + 4 * broadening**2)
    )
    return 2 * np.pi * exact.per_volume * terms.sum()


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("component", ["xy", "yx"])
def test_the_hall_conductivity_matches_diagonalisation(name, component):
    job = JOBS[name](conductivity=TABLE | {"component": component})
    curve, exact = cpgf_mpi.run(job).conductivity(), Diagonalised(job)
    expected = exact.along(curve, "conductivity", component) + [
        hall(exact, e, 2.0, component) for e in curve.energy
    ]
    np.testing.assert_allclose(curve.value, expected, rtol=1e-8, atol=1e-10)


def test_a_temperature_and_a_broadening_may_be_chosen_afterwards():
    job = JOBS["complex"](conductivity=TABLE | {"component": "xy"})
    exact = Diagonalised(job)
    kt = BOLTZMANN * 4000
    symmetric = integrate.quad(
        lambda x: exact.conductivity(0.2 + kt * x, 2.5, "xy") / 4 / np.cosh(x / 2) ** 2, -40, 40
    )[0]
    found = cpgf_mpi.run(job).conductivity(0.2, 2.5, temperature=4000).value[0]
    assert found == pytest.approx(symmetric + hall(exact, 0.2, 2.5, "xy", 4000), rel=1e-6)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("component", ["xx", "xy"])
def test_the_optical_conductivity_matches_diagonalisation(name, component, monkeypatch):
    monkeypatch.setattr("cpgf_mpi.quantities.conductivity.kubo._TERMS_AT_ONCE", 1000)
    job = JOBS[name](
        optical=TABLE | {"component": component, "energies": [0, 1.5, 6], "fermi_energy": 0}
    )
    result, exact = cpgf_mpi.run(job), Diagonalised(job)
    for energy, temperature in ((None, None), (0.7, 4000)):
        conditions = component, energy or 0, temperature or 0
        expected = [exact.optical(photon, 2.0, *conditions) for photon in (0, 1.5, 6)]
        np.testing.assert_allclose(
            result.optical(fermi_energy=energy, temperature=temperature).value,
            expected,
            rtol=1e-8,
            atol=1e-10,
        )


def test_the_optical_conductivity_of_a_metal_starts_from_the_static_one():
    table = {"energies": 0, "broadenings": 0.1}
    job = crystal_job(
        "chain",
        16384,
        run={"random_vectors": 8},
        conductivity=table | {"method": "full-spectrum"},
        optical=table,
    )
    result = cpgf_mpi.run(job)
    assert result.optical().value[0].real == pytest.approx(result.conductivity().value[0], rel=0.02)


@pytest.mark.parametrize("flux", [1.2, -1.2])
def test_the_haldane_model_has_the_hall_sign_of_its_flux(flux):
    table = {"energies": 0.2, "broadenings": 0.05, "component": "xy"}
    model = {"parameters": {"flux": flux}}
    job = crystal_job(
        "haldane",
        [24, 24],
        {"kind": "onsite", "width": 0.5},
        {"random_vectors": 4},
        model,
        conductivity=table,
    )
    curve = cpgf_mpi.run(job).conductivity()
    assert curve.value[0] == pytest.approx(np.sign(flux), abs=0.15)
    assert hall(
        Diagonalised(job.replaced(model={"cells": [9, 9]})), 0.2, 0.01, "xy"
    ) == pytest.approx(np.sign(flux), abs=0.01)


def test_electrons_in_a_field_along_z_have_a_negative_hall_conductivity():
    """σ_xy = -ne/B for j_x = σ_xy E_y; here one Landau level is filled, for both spins."""
    job = crystal_job("square", [12, 12], model={"magnetic_field": FLUX_QUANTUM / 12})
    assert hall(Diagonalised(job), -3.0, 0.01, "xy") == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("complex", {"window": [[0, 1], [2, 2]]}),
        ("real", {"sites": [[1, 0, 1, "p"]]}),
        ("graphene", {"window": [[0, 0], [5, 3]]}),
    ],
)
def test_the_local_dos_matches_diagonalisation(name, keys):
    job = JOBS[name](dos=TABLE, ldos=TABLE | keys)
    curve, exact = cpgf_mpi.run(job).ldos(), Diagonalised(job)
    own = ~np.char.startswith(exact.matrices.orbitals, "adatom")
    for position, energy, value in zip(curve.position, curve.energy, curve.value, strict=True):
        # none, on a vacancy.
        here = own & np.isclose(exact.matrices.positions, position).all(axis=1)
        weights = (abs(exact.states[here]) ** 2).sum(axis=0)
        assert value == pytest.approx(
            job.model.spin_degeneracy * weights @ exact.lorentzian(energy, 2.0) / np.pi, rel=1e-8
        )


def test_the_zero_mode_of_a_vacancy_lies_on_the_other_sublattice():
    table = {"sites": [[20, 20], [21, 20], [22, 20]], "energies": 0, "broadenings": 0.05}
    curve = cpgf_mpi.run(
        make_job(
            (60, 40), disorder={"positions": [[20, 20]]}, dos=None, conductivity=None, ldos=table
        )
    ).ldos()
    vacant, other, same = (curve.where(site=site).value[0] for site in ("20 20", "21 20", "22 20"))
    assert vacant == 0
    assert other > 10 * same > 0


@pytest.mark.parametrize("passes", [4, 70, 130, 250])
def test_they_resume(passes, tmp_path):
    table = {"energies": [0.5], "broadenings": 2.0, "moments": 20}
    tables = {
        "conductivity": table | {"component": "xy"},
        "optical": table | {"fermi_energy": 0},
        "ldos": table | {"window": [[0, 0], [2, 2]]},
    }
    job = crystal_job(
        random_lattice(2, True),
        [5, 6],
        DISORDER["all"],
        {"realisations": 2, "halo_steps": 1},
        **tables,
    )
    stop_early(job, tmp_path / "r.h5", passes)
    assert_same(cpgf_mpi.run(job, tmp_path / "r.h5"), cpgf_mpi.run(job))


@pytest.mark.parametrize("places", ["sites = [[1, 2], [3, 4]]", "window = [[1, 2], [2, 2]]"])
def test_they_show_and_plot(cpgf, places):
    grid = "energies = [0.5, 1.0]\nbroadenings = 0.8\n"
    Path("job.toml").write_text(f"{SMALL_JOB}\n[optical]\n{grid}\n[ldos]\n{grid}{places}")
    status, out, _ = cpgf("run", "job.toml", "-o", "r.h5")
    assert (status, "imaginary part" in out, "local density" in out) == (0, True, True)
    result, data = cpgf_mpi.load_result("r.h5"), shown(cpgf, "r.h5", "--fermi-energy", "300 meV")
    expected = result.optical(fermi_energy=0.3)
    assert [
        complex(row["value"], row["imaginary"]) for row in data["optical"]
    ] == expected.value.tolist()
    assert [
        complex(row["error"], row["imaginary_error"]) for row in data["optical"]
    ] == expected.error.tolist()
    assert (data["ldos"][0]["site"], data["ldos"][0]["value"]) == ("1 2", result.ldos().value[0])
    assert (
        cpgf("plot", "r.h5", "-o", "r.png")[0] == cpgf("inspect", "job.toml", "-o", "m.png")[0] == 0
    )
    assert cpgf("plan", "job.toml")[0] == 0


def test_maps_at_several_moment_counts_are_kept_apart():
    result = cpgf_mpi.run(
        JOBS["graphene"](
            dos=TABLE, ldos={"window": [[0, 0], [1, 1]], "energies": 0, "broadenings": 1}
        )
    )
    drawn = cpgf_mpi.plot(result, only="ldos", moments=[38, 40]).axes[1].collections[0].get_array()
    np.testing.assert_allclose(drawn, np.sort(result.ldos(moments=40).value))


def test_a_site_outside_the_planners_trial_lattice():
    job = crystal_job(
        "chain", 960, run={}, ldos={"sites": [[959]], "energies": 0, "broadenings": 1}
    )
    assert cpgf_mpi.plan(job, 2).seconds > 0


def test_a_target_error_covers_the_imaginary_part():
    run = {"target_error": 0.1, "max_realisations": 300}
    curve = cpgf_mpi.run(
        make_job(
            (8, 6), run=run, dos=None, conductivity=None, optical={"energies": 9, "broadenings": 2}
        )
    ).optical()
    assert abs(curve.error[0]) <= 0.1 * abs(curve.value[0])


def test_plan_counts_the_memory_to_evaluate_a_matrix():
    job = crystal_job(
        "haldane", [4, 4], run={}, optical={"energies": 1, "broadenings": 1, "moments": 2000}
    )
    # The record, the mean, two made from that, the plain matrix and its transform.
    needed = 6 * 8 * 2000**2
    tight, roomy = (cpgf_mpi.plan(job, memory=share * needed) for share in (0.99, 1.01))
    assert any("evaluating the result takes 192 MB" in text for text in tight.warnings)
    assert not any("evaluating" in text for text in roomy.warnings)
    assert roomy.evaluation_bytes > needed
