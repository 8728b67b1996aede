"""The further quantities give what textbooks and k-space say."""

import numpy as np
import pytest
from scipy import constants, special
from support.lattices import BOLTZMANN, crystal_job
from support.responses import HBAR, OPEN, Exact, crystal, short_lattice
from support.runs import EXACT

import cpgf_mpi

VELOCITY = 1.5 * 2.7 * 0.142 / HBAR
"""Graphene's, in nm/fs."""


def onsite(width):
    return [{"kind": "onsite", "width": width}] if width else []


def assert_near(curve, expected, slack):
    """Within three error bars, which must themselves be small."""
    assert np.all(curve.error < slack)
    assert np.all(abs(curve.value - expected) < 3 * curve.error + slack / 2)


@pytest.mark.parametrize(("coupling", "width"), [(0.2, 0), (-0.2, 1.0)])
def test_kane_mele_has_a_spin_hall_plateau(coupling, width):
    table = {"component": "xy", "current": "spin_z", "energies": [-0.2, 0.2], "broadenings": 0.12}
    model = {"parameters": {"spin_orbit": coupling}}
    run = {"realisations": 4}
    job = crystal_job("kane-mele", [48, 48], onsite(width), run, model, conductivity=table)
    curve = cpgf_mpi.run(job).conductivity()
    # The sign is that of the spin-up block's Chern number, summed over the Brillouin zone.
    assert_near(curve, 2 * chern_number(job.model.unit_cell, ["A_up", "B_up"]), 0.06)


def test_random_phases_give_the_trace():
    table = {"energies": [-0.4, 0.7], "broadenings": 1.5}
    job = crystal(True, dos=table, conductivity=table | {"component": ["xx", "xy"]}, chern=table)
    exact = cpgf_mpi.run(job)
    run = {"trace": "stochastic", "distribution": "phases", "realisations": 1, "random_vectors": 96}
    sampled = cpgf_mpi.run(job.replaced(run=run))
    for name in job.quantities:
        curve = sampled.curve(name)
        assert np.all(abs(curve.value - exact.curve(name).value) < 4 * curve.error), name
    assert np.all(sampled.dos().error < 0.02 * sampled.dos().value)


def bloch(cell, k):
    """H and ħv at wave vectors (..., 2), in the basis whose phases follow the positions."""
    size = len(cell.orbitals)
    h = np.zeros((3, *k.shape[:-1], size, size), complex)
    for hop in cell.hoppings:
        start, end = cell.index[hop.from_], cell.index[hop.to]
        step = (hop.cell @ cell.cell_vectors + cell.offsets[end] - cell.offsets[start])[:2]
        term = complex(*hop.value) * np.exp(1j * k @ step)
        h[..., start, end] += [term, 1j * step[0] * term, 1j * step[1] * term]
    h += h.conj().swapaxes(-1, -2)
    return h[0] + np.diag([orbital.onsite for orbital in cell.orbitals]), h[1:]


def zone(cell, count):
    """Wave vectors that cover it, and the area of a cell."""
    vectors = cell.cell_vectors[:, :2]
    reduced = np.indices((count, count)).reshape(2, -1).T / count
    return 2 * np.pi * reduced @ np.linalg.inv(vectors).T, abs(np.linalg.det(vectors))


def chern_number(cell, names):
    """σ_xy of the lower of two bands in e²/h, by Thouless, Kohmoto, Nightingale and den Nijs."""
    (k, area), block = zone(cell, 30), [cell.index[name] for name in names]
    h, v = (part[..., block, :][..., block] for part in bloch(cell, k))
    levels, states = np.linalg.eigh(h)
    x, y = states.conj().mT @ v @ states
    curvature = (x[:, 0, 1] * y[:, 1, 0]).imag / np.diff(levels)[:, 0] ** 2
    return round(4 * np.pi * curvature.mean() / area)


def haldane(cells, width, flux=np.pi / 2, model=(), run=(), **chern):
    model = {"parameters": {"flux": flux}, **dict(model)}
    table = {"energies": 0, "broadenings": 0.15, **chern}
    run = {"realisations": 8, **dict(run)}
    return crystal_job("haldane", [cells] * 2, onsite(width), run, model, chern=table)


@pytest.mark.parametrize(("flux", "width"), [(1.5, 0), (-1.5, 1.5), (1.5, 14)])
def test_haldanes_marker_is_its_chern_number_until_disorder_is_strong(flux, width):
    job = haldane(48, width, flux, broadenings=0.15 if width < 10 else 0.3)
    number = chern_number(job.model.unit_cell, ["A", "B"])
    assert abs(number) == 1
    assert_near(cpgf_mpi.run(job).chern(), number if width < 10 else 0, 0.03)


def test_a_region_leaves_out_the_edges_of_a_flake():
    job = haldane(40, 0, model=OPEN, run={"realisations": 1, "random_vectors": 16})
    inside = cpgf_mpi.run(job.replaced(chern={"region": [5, 10, 2, 6]}))
    assert_near(inside.chern(), chern_number(job.model.unit_cell, ["A", "B"]), 0.08)


def test_one_large_sample_gives_the_marker_an_error_bar():
    job = haldane(8, 1.0, run={"realisations": 1}).replaced(model={"cells": [24, 256]})
    curve = cpgf_mpi.run(job).chern()
    assert curve.error_source == "spatial blocks"
    assert_near(curve, chern_number(job.model.unit_cell, ["A", "B"]), 0.06)


@pytest.mark.parametrize("table", ["chern", "ldos_map"])
@pytest.mark.parametrize("width", [0, 5])
def test_a_truncation_error_without_moments_covers_the_true_one(table, width):
    keys = {"energies": [0, 0.9, 2.5], "broadenings": 0.3, "tolerance": 1e-2}
    job = crystal_job("haldane", [2, 2], onsite(width), **{table: keys})
    rough = cpgf_mpi.run(job).curve(table)
    fine = cpgf_mpi.run(job.replaced(**{table: {"tolerance": 1e-5}})).curve(table)
    # The marker's holds the bias of η too, which more moments leave.
    assert (
        0.01 < (abs(rough.value - fine.value) / abs(rough.truncation - fine.truncation)).max() < 1
    )


def test_the_spectral_function_obeys_its_sum_rules():
    table = {"path": ["G", "K", "M"], "steps": 5, "energies": 0, "broadenings": 0.3}
    disorder = [{"kind": "vacancies", "concentration": 0.05}, *onsite(2.0)]
    job = crystal_job("honeycomb", [12, 12], disorder, {}, spectral=table)
    energies = np.linspace(-1, 1, 2001) * job.system.scale().bound
    data = cpgf_mpi.run(job).spectral(energies, kernel="jackson").to_xarray()["value"].squeeze()
    present = len(job.matrices().orbitals) / 12**2
    np.testing.assert_allclose(data.integrate("energy"), 2 * present, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        {"lattice": "graphene", "sites": [30, 20]},
        {"lattice": "kane-mele", "cells": [9, 7], "twist": [0.3, 0.1]},
        {"lattice": "cubic", "cells": [4, 5, 6]},
        {"lattice": "chain", "cells": 1536},
    ],
    ids=lambda model: model["lattice"],
)
def test_a_clean_spectral_function_is_its_bands(model):
    path = ["G", "K", "M"] if model["lattice"] in ("graphene", "kane-mele") else ["G", "X"]
    table = {"path": path, "steps": 6, "energies": [-1.0, 0.4], "broadenings": 0.5}
    job = cpgf_mpi.Job(model=model, spectral=table | {"tolerance": 1e-6})
    curve = cpgf_mpi.run(job).spectral()
    bands = job.model.unit_cell.bands(curve.momentum.tolist())
    peaks = 0.5 / np.pi / ((curve.energy[:, None] - bands) ** 2 + 0.25)
    np.testing.assert_allclose(
        curve.value, job.model.spin_degeneracy * peaks.sum(axis=1), rtol=1e-3
    )
    assert curve.warnings == ()


def test_clean_graphene_spreads_at_the_fermi_velocity():
    table = {"times": [20, 40], "energies": [0.4], "broadenings": 0.15}
    job = cpgf_mpi.Job(model={"sites": [900, 520]}, run={"random_vectors": 2}, diffusion=table)
    result = cpgf_mpi.run(job)
    early, late = result.diffusion().value
    assert np.sqrt(2 * (late - early) / (40**2 - 20**2)) == pytest.approx(VELOCITY, rel=0.02)
    assert "no waves have turned diffusive" in result.mean_free_path().warnings[-1]


def test_diffusion_has_borns_mean_free_path():
    """On a chain at its band centre, 1/τ = W² / 12ħt, and waves go at 2ta/ħ."""
    table = {"times": {"start": 5, "stop": 60, "count": 12}, "energies": 0, "broadenings": 0.1}
    job = crystal_job("chain", 60_000, onsite(1.0), {"realisations": 2}, diffusion=table)
    result = cpgf_mpi.run(job)
    spacing = job.geometry.volume / 60_000
    assert result.mean_free_path().value / spacing == pytest.approx(24, rel=0.2)
    assert result.diffusivity().value[-1] < result.diffusivity().value.max()


def packet_job(model, **table):
    return cpgf_mpi.Job(model=model, wave_packet={"times": [0, 10], "width": 3, **table})


@pytest.mark.parametrize("band", [1, 2])
def test_a_packet_moves_at_its_group_velocity(band):
    job = packet_job({"sites": [500, 280]}, momentum=[0.72, 0.4], band=band, width=4)
    cell = job.model.unit_cell
    k = 2 * np.pi * np.array([0.72, 0.4]) @ np.linalg.inv(cell.cell_vectors[:, :2]).T
    h, v = bloch(cell, k)
    state = np.linalg.eigh(h)[1][:, band - 1]
    curve = cpgf_mpi.run(job).wave_packet().where(time=10)
    np.testing.assert_allclose(curve.value, (state.conj() @ v @ state).real * 10 / HBAR, rtol=0.01)
    assert curve.warnings == ()


def test_a_packet_is_the_same_anywhere_in_a_field_and_across_a_twisted_seam():
    model = {"lattice": "square", "cells": [60, 60], "magnetic_flux": 0.01, "twist": [0.3, 0.2]}
    side = cpgf_mpi.Crystal(**model).geometry.volume ** 0.5
    jobs = (
        packet_job(model, centre=centre, width=side / 30, momentum=[0.1, 0], times=[3])
        for centre in ([side / 2, side / 2], [0, side * 59 / 60])
    )
    middle, corner = (cpgf_mpi.run(job).wave_packet().value for job in jobs)
    np.testing.assert_allclose(corner, middle, rtol=1e-4)
    assert middle[0] > 0  # and the Lorentz force on an electron turns it towards +y
    assert middle[1] > 0.05 * middle[0]


def test_a_packets_spin_precesses():
    model = {"lattice": "kane-mele", "cells": [30, 30], "parameters": {"spin_orbit": 0}}
    job = packet_job(model | {"zeeman": [0.1, 0, 0]}, width=0.5, amplitudes={"A_up": 1}, times=2)
    angle = 2 * 0.1 * 2 / HBAR
    spin = cpgf_mpi.run(job).packet_spin().value
    np.testing.assert_allclose(spin, [0, -np.sin(angle), np.cos(angle)], atol=1e-5)


def test_a_packet_that_has_gone_right_round_has_no_width():
    model = cpgf_mpi.Crystal(lattice="chain", cells=400)
    once_round = 400 * HBAR / (2 * abs(model.geometry.stencil[0][0].value))
    job = packet_job(
        model, width=model.geometry.volume / 50, momentum=0.25, times=[once_round / 4, once_round]
    )
    result = cpgf_mpi.run(job)
    assert result.wave_packet().value[-1] == pytest.approx(model.geometry.volume, rel=0.005)
    (warning,) = result.packet_width().warnings
    assert f"by {once_round:g} fs the packet has begun to wrap" in warning


def test_the_typical_density_falls_where_states_are_localised():
    table = {"energies": 0.5, "broadenings": [0.2, 0.02], "orbitals": 64}
    job = crystal_job("chain", 2000, onsite(6.0), {"realisations": 2}, typical_dos=table)
    curve = cpgf_mpi.run(job).typical_dos()
    (wide, narrow), (_, mean) = (curve.where(mean=one).value for one in ("geometric", "arithmetic"))
    assert narrow < 0.4 * wide
    assert narrow < 0.4 * mean
    assert (curve.error_source, curve.warnings) == ("orbitals", ())


def second_order_in_k_space(cell, photon, eta, sign):
    """σ_yyy in the length gauge, where x is i ∂/∂k."""
    (k, area), step = zone(cell, 60), np.array([0, 1e-3])
    z1, z2 = photon + 2j * eta, sign * photon + 2j * eta

    def solved(k, source, z):
        levels, states = np.linalg.eigh(bloch(cell, k)[0])
        gaps = levels[:, :, None] - levels[:, None]
        return states @ (states.conj().mT @ source @ states / (z - gaps)) @ states.conj().mT

    def rest(k):
        levels, states = np.linalg.eigh(bloch(cell, k)[0])
        return states * special.expit(-levels * np.pi / eta)[:, None] @ states.conj().mT

    def driven(rho, z):
        return lambda k: solved(k, 1j * (rho(k + step) - rho(k - step)) / (2 * step[1]), z)

    rho = driven(driven(rest, z1), z1 + z2)(k) + driven(driven(rest, z2), z1 + z2)(k)
    current = np.einsum("kij,kji->k", bloch(cell, k)[1][1], rho).mean()
    return -np.pi * cell.spin_degeneracy * current / area


@pytest.mark.parametrize("lattice", ["hbn", "honeycomb"])
def test_second_order_optics_matches_k_space_and_needs_broken_inversion(lattice):
    table = {"component": "yyy", "energies": [2.2, 4.5], "broadenings": 1.0, "moments": 48}
    job = crystal_job(lattice, [96, 96], run={"random_vectors": 4}, second_order=table)
    curve, hbn = cpgf_mpi.run(job).second_order(), cpgf_mpi.preset("hbn")
    signs = np.where(curve.process == "shift", -1, 1)
    expected = np.array(
        [second_order_in_k_space(hbn, w, 1.0, s) for w, s in zip(curve.energy, signs, strict=True)]
    )
    size = abs(expected).max()
    assert abs(expected[1].real) > 0.2 * size
    wanted = expected if lattice == "hbn" else 0
    assert abs(curve.value - wanted).max() < 0.05 * size


def test_a_response_in_a_gap_is_the_static_polarisability():
    lattice = short_lattice(True)
    for orbital, energy in zip(lattice["orbitals"], (-2.5, 2.5), strict=True):
        orbital["onsite"] = energy
    table = {"operator": "s", "direction": "y", "energies": 0, "broadenings": 0.1}
    job = crystal_job(lattice, [2, 2], model=OPEN, response=table)
    exact = Exact(job)

    def charge(field):
        levels, states = np.linalg.eigh(exact.hamiltonian + np.diag(field * exact.positions[:, 1]))
        return (abs(states[exact.names == "s"][:, levels < 0]) ** 2).sum()

    expected = exact.per_volume * (charge(1e-3) - charge(-1e-3)) / 2e-3
    assert cpgf_mpi.run(job).response().value == pytest.approx(expected, rel=0.02)


@pytest.fixture(scope="module")
def metal():
    """With a Hall effect."""
    table = {"energies": [-0.9, 0.6], "broadenings": 0.4, "tolerance": 1e-7}
    components = {"component": ["xx", "xy", "yy"]}
    return cpgf_mpi.run(
        crystal(
            True, (4, 4), EXACT, {"neutral_energy": 0}, dos=table, conductivity=table | components
        )
    )


def tensor_of(curve):
    """With shape (energies, 2, 2), for a result that has xx, xy, yx and yy."""
    return np.array([curve.where(component=a + b).value for a in "xy" for b in "xy"]).T.reshape(
        -1, 2, 2
    )


@pytest.fixture(scope="module")
def whole(metal):
    return cpgf_mpi.run(metal.job.replaced(conductivity={"component": ["xx", "xy", "yx", "yy"]}))


def test_the_resistivity_is_the_inverse_tensor(metal, whole):
    inverse = np.linalg.inv(tensor_of(whole.conductivity(temperature=500)))
    np.testing.assert_allclose(tensor_of(whole.resistivity(temperature=500)), inverse, rtol=1e-7)
    found = metal.resistivity(temperature=500, component="xy")
    np.testing.assert_allclose(found.value, inverse[:, 0, 1], rtol=1e-6)


def test_motts_formula_and_the_wiedemann_franz_law_hold_when_cold(whole):
    kelvin, step = 30, 1e-3
    energies = np.array([-0.9, 0.6])
    below, sigma, above = (tensor_of(whole.conductivity(energies + n * step)) for n in (-1, 0, 1))
    lorenz = np.pi**2 / 3 * BOLTZMANN**2
    mott = -lorenz * kelvin * np.linalg.inv(sigma) @ (above - below) / (2 * step)
    seebeck = tensor_of(whole.seebeck(temperature=kelvin))
    np.testing.assert_allclose(seebeck, 1e6 * mott, atol=3e-3 * abs(seebeck).max())
    siemens = constants.e**2 / constants.h * sigma
    kappa = tensor_of(whole.thermal_conductivity(temperature=kelvin))
    np.testing.assert_allclose(kappa, lorenz * kelvin * siemens, atol=3e-3 * abs(kappa).max())


def test_densities_and_mobilities(metal):
    densities = metal.carrier_density(temperature=300).value
    assert densities[0] < 0 < densities[1]
    sigma = metal.conductivity(temperature=300, component="xx").value
    asked = {"temperature": 300, "component": "xx"}
    np.testing.assert_allclose(metal.conductivity_by_density(**asked).density, densities)
    found = metal.conductivity_by_density(densities=densities, **asked)
    np.testing.assert_allclose([found.energy, found.value], [[-0.9, 0.6], sigma], rtol=1e-7)
    expected = sigma * constants.e / constants.h / abs(densities)
    np.testing.assert_allclose(metal.mobility(**asked).value, expected, rtol=1e-7)
    assert np.isnan(metal.mobility(energies=0).value).all()


def test_graphenes_carrier_density_is_that_of_its_cones():
    table = {"energies": 0.4, "broadenings": 0.02}
    job = cpgf_mpi.Job(model={"sites": [1400, 800]}, run={"random_vectors": 2}, dos=table)
    cones = (0.4 / (HBAR * VELOCITY)) ** 2 / np.pi * 1e14
    assert cpgf_mpi.run(job).carrier_density().value == pytest.approx(cones, rel=0.03)


def test_errors_pass_through_ratios():
    """Over many seeds, the scatter of each value is that which its error bars say."""
    table = {"energies": 0.8, "broadenings": 1.0, "tolerance": 0.03}
    tables = {
        "dos": table,
        "conductivity": table | {"component": ["xx", "xy"], "temperature": 3000},
        "diffusion": table | {"times": [1, 2]},
        "typical_dos": table | {"orbitals": 2},
    }
    job = crystal_job("haldane", [16, 16], onsite(2.0), {"realisations": 8}, **tables)
    results = [cpgf_mpi.run(job, seed=seed) for seed in range(16)]
    for name in (
        "resistivity",
        "seebeck",
        "thermal_conductivity",
        "mobility",
        "diffusion",
        "typical_dos",
    ):
        curves = [result.curve(name) for result in results]
        scatter = np.std([curve.value for curve in curves], axis=0, ddof=1)
        bars = np.sqrt(np.mean([curve.error**2 for curve in curves], axis=0))
        assert np.all((0.55 * bars < scatter) & (scatter < 1.6 * bars)), name
