"""Position elements, spinors and large cells come through from Wannier90's files."""

import numpy as np
import pytest
from support.materials import exact_job, in_gauge, write_ring, write_tb
from support.runs import EXACT

import cpgf_mpi

GAUGES = {"mixed in the cell": (0.3, 0.7, 0), "mixed between cells": (0.2, 0, 0.25)}
PHOTONS = {"energies": [4.5, 7.0], "broadenings": 1.2, "fermi_energy": 0.0}
TABLES = {
    "optical": PHOTONS | {"component": ["xx", "yy"]},
    "conductivity": {"energies": [0.0, 3.0], "broadenings": 1.2, "component": "xy"},
    "second_order": PHOTONS | {"component": "yxy", "process": "shift", "moments": 16},
}


def values_in(folder, gauge, table, **keys):
    model = {"lattice": write_tb(folder, in_gauge(*gauge)) | keys, "cells": [5, 4]}
    run = EXACT | {"spectral_bound": [-8, 8]}
    return (
        cpgf_mpi.run(cpgf_mpi.Job(model=model, run=run, **{table: TABLES[table]}))
        .curve(table)
        .value
    )


@pytest.mark.parametrize("table", TABLES)
def test_a_response_is_the_same_in_any_gauge(table, tmp_path):
    expected = values_in(tmp_path, (), table)
    for gauge in GAUGES.values():
        np.testing.assert_allclose(values_in(tmp_path, gauge, table), expected, rtol=3e-3)
    as_points = values_in(tmp_path, GAUGES["mixed in the cell"], table, position_elements=False)
    assert np.abs(as_points / expected - 1).max() > 0.03


def test_an_atom_absorbs_by_its_dipole_alone():
    """Two levels Δ apart with the dipole d have the velocity iΔd between them."""
    lattice = {
        "vectors": [[1.0]],
        "spin_degeneracy": 1,
        "orbitals": [{"name": "s", "position": [0]}, {"name": "p", "position": [0], "onsite": 2}],
        "position_elements": [{"from": "s", "to": "p", "cell": [0], "value": [0.1, 0, 0]}],
    }
    keys = {"model": {"lattice": lattice, "cells": [1]}, "run": EXACT}
    expected = [[0, -0.2j], [0.2j, 0]]
    job = cpgf_mpi.Job(**keys, dos={"energies": 0, "broadenings": 1})
    np.testing.assert_allclose(job.matrices().velocity[0].toarray(), expected, atol=1e-14)
    with cpgf_mpi.Hamiltonian(model=keys["model"], precision="double") as h:
        np.testing.assert_allclose(
            h.velocity("x", h.vector([1, 0])).gather(), [0, 0.2j], atol=1e-14
        )


@pytest.mark.parametrize("model", [{"magnetic_flux": "1/30"}, {"twist": [0.2, 0.1]}])
def test_position_elements_take_phases_as_the_matrices_have_them(model, tmp_path):
    model |= {"lattice": write_tb(tmp_path, in_gauge(0.2, 0, 0.25)), "cells": [5, 12]}
    velocity = exact_job(model, dos={"energies": 0, "broadenings": 1}).matrices().velocity[1]
    start = np.cos(np.arange(120.0))
    with cpgf_mpi.Hamiltonian(model=model, precision="double") as h:
        np.testing.assert_allclose(
            h.velocity("y", h.vector(start)).gather(), velocity @ start, atol=1e-12
        )


def test_a_dos_from_before_the_position_elements_is_the_same_job(tmp_path):
    table = write_tb(tmp_path, in_gauge(0.3))
    grid = {"energies": 0, "broadenings": 1}
    whole, points = (
        {"lattice": table | {"position_elements": one}, "cells": [4, 4]} for one in (True, False)
    )
    assert exact_job(whole, dos=grid).same_samples_as(exact_job(points, dos=grid))
    key, *_ = exact_job(whole, conductivity=grid).difference(exact_job(points, conductivity=grid))
    assert key == "model.lattice.position_elements"


def write_spinors(folder, order):
    """Two chains 1 nm apart, with the spin splittings 0.6 and 0.2 eV."""
    states = [(0, 0.3), (0, -0.3), (1, 0.1), (1, -0.1)]
    states = states if order == "alternating" else states[::2] + states[1::2]
    entries = [
        f"{cell} 0 0 {number} {number} {-1 if cell else energy} 0\n"
        for cell in (-1, 0, 1)
        for number, (_, energy) in enumerate(states, 1)
    ]
    (folder / "s_hr.dat").write_text("spinors\n4\n3\n1 1 1\n" + "".join(entries))
    cell = "begin unit_cell_cart\n2.5 0 0\n0 20 0\n0 0 20\nend unit_cell_cart\n"
    (folder / "s.win").write_text("spinors = true\n" + cell)
    centres = "".join(f"X {energy / 100} {10.0 * chain} 0.0\n" for chain, energy in states)
    (folder / "s_centres.xyz").write_text(f"4\ncentres\n{centres}")
    return {"wannier90": str(folder / "s"), "spin_degeneracy": 1}


SPIN = {"energies": 1.3, "broadenings": 0.3, "operator": "spin_z", "tolerance": 1e-8}


@pytest.mark.parametrize("order", ["alternating", "blocks"])
def test_spinors_in_either_order(order, tmp_path):
    table = write_spinors(tmp_path, order)
    with pytest.raises(cpgf_mpi.InputError, match='spin_order = "alternating" for up and down'):
        exact_job({"lattice": table, "cells": [30]}, dos=SPIN)
    other = {"alternating": "blocks", "blocks": "alternating"}[order]
    with pytest.raises(
        cpgf_mpi.InputError, match=f'which are 1 nm apart; try spin_order = "{order}"'
    ):
        exact_job({"lattice": table | {"spin_order": other}, "cells": [30]}, dos=SPIN)

    job = exact_job({"lattice": table | {"spin_order": order}, "cells": [30]}, dos=SPIN)
    band = -2 * np.cos(2 * np.pi * np.arange(30) / 30)
    peaks = (
        np.sign(shift) / ((1.3 - band - shift) ** 2 + 0.09) for shift in (0.3, -0.3, 0.1, -0.1)
    )
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(
        0.3 / np.pi * sum(peaks).mean() / 4, 1e-5
    )


@pytest.mark.parametrize("with_centres", [True, False])
def test_a_cell_of_over_a_thousand_orbitals_is_a_structure(with_centres, tmp_path):
    table, grid = (
        write_ring(tmp_path, with_centres=with_centres),
        {"energies": 0, "broadenings": 0.2},
    )
    model = {"lattice": table, "cells": [4], "electrons": 1002}
    job = cpgf_mpi.Job(model=model, dos=grid, run={"random_vectors": 32})
    assert isinstance(job.model, cpgf_mpi.Structure)
    assert cpgf_mpi.run(job).dos().value[0] == pytest.approx(2 / np.pi / 4.04**0.5, rel=0.03)
    read = cpgf_mpi.read_wannier90(tmp_path / "ring", spin_degeneracy=2, dimensions=1)
    assert cpgf_mpi.Job(model=model | {"lattice": read}, dos=grid).model == job.model
    if not with_centres:
        with pytest.raises(cpgf_mpi.InputError, match="needs the lattice's vectors and positions"):
            job.replaced(conductivity=grid)
        return
    chain = {"lattice": "chain", "parameters": {"spacing": 0.1}, "cells": [4008]}
    ours, theirs = (cpgf_mpi.Job(model=one, conductivity=grid) for one in (model, chain))
    squares = [
        abs(one.matrices().velocity[0]).power(2).sum() / one.system.volume for one in (ours, theirs)
    ]
    assert squares[0] == pytest.approx(squares[1])
