"""Electrons and holes with a given pairing, against matrices that are built from the normal H."""

import numpy as np
import pytest
from support.mean_fields import bogoliubov, normal_matrices, square, square_band, unit_cells

import cpgf_mpi
from cpgf_mpi import InputError, Job

PAIRED = {"fermi_energy": -1.0, "gap": 0.4}
ONSITE = {"kind": "onsite", "width": 2.0}
NORMAL = {
    "potential": (square(8), ONSITE),
    "field": (square(8, boundaries="open", magnetic_flux=0.02), ()),
    "vacancies and bonds": (
        {"sites": [8, 8]},
        [{"kind": "vacancies", "concentration": "5%"}, {"kind": "bonds", "width": 0.3}],
    ),
    "gate": (square(8), {"kind": "onsite", "profile": "0.5 * x"}),
}


def levels_of(model, disorder=()):
    return np.linalg.eigvalsh(normal_matrices(model, disorder).hamiltonian.toarray())


def nearest(model, disorder=(), count=4):
    job = Job(model=model, disorder=disorder, eigenstates={"near": 0, "count": count})
    return cpgf_mpi.run(job)


@pytest.mark.parametrize("name", NORMAL)
def test_holes_see_the_opposite_of_what_electrons_see(name):
    model, disorder = NORMAL[name]
    h = normal_matrices(model, disorder).hamiltonian.toarray()
    wanted = np.linalg.eigvalsh(bogoliubov(h, np.full(len(h), 0.4), -1.0))
    paired = model | {"superconductor": PAIRED}
    assert levels_of(paired, disorder) == pytest.approx(wanted, abs=1e-12)
    found = nearest(paired, disorder).eigenstates().value
    assert np.sort(abs(found)) == pytest.approx(np.sort(abs(wanted))[:4], abs=1e-9)


def test_anderson_s_theorem_keeps_the_gap_under_any_potential():
    found = nearest(square(20, superconductor=PAIRED), ONSITE | {"width": 4.0}).eigenstates()
    assert 0.4 <= abs(found.value).min() < 0.401


def test_holes_carry_the_opposite_current():
    model = square(6, boundaries="open", magnetic_flux=0.03)
    normal, paired = normal_matrices(model), model | {"superconductor": PAIRED}
    with cpgf_mpi.Hamiltonian(model=paired) as h:
        is_hole = np.array(h.matrices().orbitals) == "A hole"
        r = h.random_vector()
        values, found = r.gather(), h.velocity("x", r).gather()
    velocity = normal.velocity[0].toarray()
    assert found[~is_hole] == pytest.approx(velocity @ values[~is_hole])
    assert found[is_hole] == pytest.approx(-velocity.conj() @ values[is_hole])


def test_the_density_of_states_is_that_of_bcs():
    energies = np.array([-0.45, 0.0, 0.45, 1.5])
    job = Job(
        model=square(16, superconductor=PAIRED),
        run={"trace": "exact"},
        dos={"energies": energies, "broadenings": 0.1},
        ldos={"sites": [[3, 3]], "energies": energies, "broadenings": 0.1},
    )
    xi, z = square_band(16)[:, None] + 1, energies + 0.1j
    wanted = -2 / np.pi * ((z + xi) / (z**2 - xi**2 - 0.16)).imag.mean(axis=0)
    result = cpgf_mpi.run(job)
    assert result.dos().value == pytest.approx(wanted, rel=2e-3)
    assert result.ldos().value == pytest.approx(wanted, rel=2e-3)


def test_d_wave_pairing_on_bonds_has_its_dispersion():
    bonds = [
        {"from": "A", "to": "A", "cell": cell, "value": value}
        for cell, value in (([1, 0], 0.2), ([0, -1], -0.2))
    ]
    cosines = np.cos(2 * np.pi * np.arange(8) / 8)
    energies = np.hypot(square_band(8) + 1, 0.4 * (cosines[:, None] - cosines).ravel())
    found = levels_of(square(8, superconductor={"fermi_energy": -1, "bonds": bonds}))
    assert found == pytest.approx(np.sort([*energies, *-energies]))


def test_kitaev_s_chain_has_a_majorana_mode_at_each_end():
    bonds = [{"from": "A", "to": "A", "cell": [1], "value": 0.5}]
    model = unit_cells([80], spin_degeneracy=1) | {"boundaries": "open"}
    model |= {"superconductor": {"fermi_energy": 0.3, "bonds": bonds}}
    sizes = np.sort(abs(nearest(model).eigenstates().value))
    assert sizes[1] < 1e-8
    assert sizes[2] > 0.9


def test_a_vortex_binds_the_ladder_of_caroli_de_gennes_and_matricon():
    """Its levels are (n + ½) ω, where ω is about Δ²/E_F."""
    x = y = f"{normal_matrices(square(2)).positions.max() * 29.5}"
    radius = f"sqrt((x - {x})**2 + (y - {y})**2) / ({x} / 29.5)"
    vortex = {"profile": f"tanh({radius} / 4)", "phase": f"atan2(y - {y}, x - {x})"}
    model = square(
        60, boundaries="open", superconductor={"fermi_energy": -2.5, "gap": 0.3} | vortex
    )
    result = nearest(model, count=4)
    levels = result.eigenstates().value
    assert levels[3] / levels[2] == pytest.approx(3, rel=0.2)
    assert 0.5 < 2 * levels[2] / (0.3**2 / 1.5) < 1.5
    states = result.eigenstate_map()
    distances = np.hypot(states.position[:, 0] - float(x), states.position[:, 1] - float(y))
    assert states.value[distances < float(x) / 2].sum() > 0.95 * states.value.sum()


@pytest.mark.parametrize("table", ["conductivity", "typical_dos"])
def test_a_quantity_without_a_meaning_for_holes_is_refused(table):
    with pytest.raises(InputError, match="has no meaning with holes"):
        Job(
            model=square(8, superconductor=PAIRED), **{table: {"energies": [0], "broadenings": 0.5}}
        )
