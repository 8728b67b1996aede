"""Wires and sheets that Wannier90 describes as crystals with a vacuum."""

import itertools

import numpy as np
import pytest
from support.lattices import crystal_job

import cpgf_mpi

AT_ZERO = {"energies": [0.0], "broadenings": [0.2], "tolerance": 1e-8}


def in_a_box(folder, hoppings):
    """One orbital as Wannier90 files, with a hopping along each lattice vector.

    A weak one crosses 2 nm of vacuum.
    """
    sides = [2.5 if abs(hopping) > 0.1 else 20 for hopping in hoppings]
    vectors = "\n".join(" ".join(map(str, row)) for row in np.diag(sides))
    (folder / "box.win").write_text(f"begin unit_cell_cart\n{vectors}\nend unit_cell_cart\n")
    (folder / "box_centres.xyz").write_text("1\ncentres\nX 0.0 0.0 0.0\n")
    lines = ["a box", "1", "7", "1 1 1 1 1 1 1", "0 0 0 1 1 0.000000 0.000000"]
    for axis, sign in itertools.product(range(3), (1, -1)):
        cell = " ".join(str(sign * (axis == other)) for other in range(3))
        lines.append(f"{cell} 1 1 {hoppings[axis]:.6f} 0.000000")
    (folder / "box_hr.dat").write_text("\n".join(lines) + "\n")
    return {"wannier90": str(folder / "box"), "spin_degeneracy": 1}


@pytest.mark.parametrize("axis", range(3))
def test_a_wire_along_any_lattice_vector(tmp_path, axis):
    along = AT_ZERO | {"component": "xyz"[axis] * 2}
    job = crystal_job(in_a_box(tmp_path, -np.eye(3)[axis]), [200], dos=AT_ZERO, conductivity=along)
    result = cpgf_mpi.run(job)
    k = 2 * np.pi * np.arange(200) / 200
    lorentzian = 0.2 / (4 * np.cos(k) ** 2 + 0.2**2)
    sigma = 2 / 0.25 * np.mean((2 * 0.25 * np.sin(k) * lorentzian) ** 2)
    assert sigma == pytest.approx(2.4876, abs=1e-4)
    assert result.conductivity().value == pytest.approx([sigma], rel=1e-6)
    assert result.dos().value == pytest.approx([1 / np.pi / np.hypot(2, 0.2)], rel=1e-6)
    assert job.model_warnings() == []


@pytest.mark.parametrize("vacuum", range(3))
def test_a_sheet_across_any_lattice_vector(tmp_path, vacuum):
    hoppings = np.insert([-1, -0.5], vacuum, 0.001)
    lattice = crystal_job(in_a_box(tmp_path, hoppings), [4, 5]).model.unit_cell
    assert lattice.bands([0.1, 0.2])[0] == pytest.approx(
        [-2 * np.cos(0.2 * np.pi) - np.cos(0.4 * np.pi)]
    )
    assert lattice.cell_vectors == pytest.approx(0.25 * np.delete(np.eye(3), vacuum, axis=0))
    assert lattice.dropped_weight == pytest.approx(0.001**2 / (hoppings**2).sum())


def test_a_crystal_cut_down_to_a_wire_is_told_how_to_keep_its_hoppings(tmp_path):
    (warning,) = crystal_job(in_a_box(tmp_path, [0, -1, -1]), [9]).model_warnings()
    assert "hold 100% of" in warning
    assert "give model.cells three numbers" in warning


@pytest.mark.parametrize(
    ("hoppings", "cells", "remedy"),
    [
        ([0, 0, -1], [1, 1, 200], "e²/h nm, take cells = [200]"),
        ([-1, 0.001, -1], [4, 1, 6], "take cells = [4, 6]"),
    ],
)
@pytest.mark.parametrize("table", ["conductivity", "optical"])
def test_a_conductivity_that_is_divided_by_a_vacuum(tmp_path, hoppings, cells, remedy, table):
    lattice = in_a_box(tmp_path, hoppings)
    (warning,) = crystal_job(
        lattice, cells, **{table: AT_ZERO | {"component": "zz"}}
    ).model_warnings()
    assert remedy in warning
    assert crystal_job(lattice, cells).model_warnings() == []


def test_a_layered_crystal_has_no_vacuum(tmp_path):
    assert (
        crystal_job(
            in_a_box(tmp_path, [-1, -1, 0.01]), [4, 4, 4], conductivity=AT_ZERO
        ).model_warnings()
        == []
    )


def test_a_current_across_a_wire(tmp_path):
    (warning,) = crystal_job(
        in_a_box(tmp_path, [0, 0, -1]), [200], conductivity=AT_ZERO
    ).model_warnings()
    assert 'component = "zz"' in warning
