"""Wannier90 files: a small made-up model, and real ones where they are at hand."""

import re

import numpy as np
import pytest
from support.lattices import cell_blocks, crystal_job
from support.wannier90 import FILES, HEADER, HOP, REAL, TB, needs_real_files, read

import cpgf_mpi

pytestmark = pytest.mark.quick


def test_the_terms_mean_what_wannier90_means(tmp_path):
    lattice = read(tmp_path)
    np.testing.assert_allclose(cell_blocks(lattice)[1, 0, 0], HOP)
    np.testing.assert_allclose(lattice.offsets, [[0, 0, 0], [0.1, 0.05, 0]])
    np.testing.assert_allclose(lattice.cell_vectors, np.diag([0.2, 0.3, 0.9]))
    assert [orbital.onsite for orbital in lattice.orbitals] == [0.5, -0.5]
    assert read(tmp_path, {"_tb.dat": TB}) == lattice


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        str.lower,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + re.sub(" +", "\t", text) + "\n\n",
    ],
)
def test_other_line_ends_spacing_and_case_read_the_same(tmp_path, change):
    assert read(tmp_path, {suffix: change(text) for suffix, text in FILES.items()}) == read(
        tmp_path
    )


def test_centres_moved_to_the_home_cell_are_not_trusted(tmp_path):
    for value, trusted in ((".TRUE.", False), ("false", True)):
        assert (
            read(
                tmp_path, FILES | {".win": f"translate_home_cell = {value}\n{FILES['.win']}"}
            ).has_positions
            == trusted
        )


def test_a_vacancy_takes_all_orbitals_of_a_named_site(tmp_path):
    def job(**sites):
        lattice = read(tmp_path, {"_hr.dat": FILES["_hr.dat"]}, **sites)
        return crystal_job(lattice, [3, 1, 1], {"positions": [[0, 0, 0, "1"]]})

    assert "count as two sites" in cpgf_mpi.Result.empty(job()).warnings[0]
    joined = cpgf_mpi.run(job(sites=["1", "1"]))
    assert not any("sites," in warning for warning in joined.warnings)
    assert next(iter(joined.case.measurements["dos"].samples.sites.values())).tolist() == [2, 2]
    with pytest.raises(cpgf_mpi.InputError, match="each of the 2 orbitals"):
        job(sites=["1"])


def test_bohr_are_converted(tmp_path):
    assert read(tmp_path, FILES | {".win": FILES[".win"].replace("ang", "Bohr")}).vectors[0][
        0
    ] == pytest.approx(0.105835, abs=1e-6)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"_hr.dat": FILES["_hr.dat"][: 4 + len(HEADER) + 3 * 50 - 4]},
            "toy_hr.dat, line 7: the file ends here",
        ),
        ({"_hr.dat": FILES["_hr.dat"][:-13]}, "toy_hr.dat, line 24: expected R1 R2 R3 m n Re Im"),
        ({"_hr.dat": FILES["_hr.dat"][:-4]}, "toy_hr.dat, line 24"),
        ({"_hr.dat": TB}, "toy_hr.dat, line 2: expected the number of orbitals"),
        ({"_hr.dat": FILES["_hr.dat"].replace("0.800000", "nan", 1)}, "line 6"),
        ({"_hr.dat": FILES["_hr.dat"].replace("0.800000", "0.900000", 1)}, "not Hermitian"),
        (
            {"_hr.dat": FILES["_hr.dat"].replace(" 0.500000    0.000000", " 0.500000    0.100000")},
            "not Hermitian",
        ),
        ({"_tb.dat": FILES["_hr.dat"]}, "toy_tb.dat, line 2: expected a lattice vector"),
        ({"_centres.xyz": "3\ncentres\nX 0 0 0\n"}, "1 centres"),
        ({"_wsvec.dat": "##\n-1 0 0 1 1\n1\n"}, "toy_wsvec.dat, line 3: the file ends here"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(tmp_path, files, message):
    with pytest.raises(cpgf_mpi.InputError, match=re.escape(message)):
        read(tmp_path, FILES | files)


def test_a_job_reports_what_a_cutoff_and_a_sheet_drop(tmp_path):
    read(tmp_path, {"_hr.dat": FILES["_hr.dat"]})
    lattice = 'lattice = { wannier90 = "toy", spin_degeneracy = 2, cutoff = "200 meV" }'
    text = f"[model]\ncells = [6, 2]\n{lattice}\n[dos]\nenergies = 0\nbroadenings = 1"
    (tmp_path / "job.toml").write_text(text)
    cpgf_mpi.run(tmp_path / "job.toml", tmp_path / "r.h5")
    (tmp_path / "job.toml").write_text(text.replace("[dos]", "[conductivity]"))
    with pytest.raises(cpgf_mpi.InputError, match=r"add the \.win and _centres\.xyz"):
        cpgf_mpi.load_job(tmp_path / "job.toml")
    (tmp_path / "toy_hr.dat").unlink()
    result = cpgf_mpi.load_result(tmp_path / "r.h5")
    assert result.job.model.lattice.dropped_weight == pytest.approx(0.015 / 1.305)
    assert "1.1% of the sum" in result.warnings[0]


@needs_real_files
@pytest.mark.parametrize("seedname", ["silicon", "silicon_hr.dat"])
def test_silicons_bands(seedname):
    lattice = cpgf_mpi.read_wannier90(REAL / "silicon" / seedname, spin_degeneracy=2)
    k = np.loadtxt(REAL / "silicon/silicon_band.kpt", skiprows=1)[:, :3]
    expected = np.loadtxt(REAL / "silicon/silicon_band.dat")[:, 1].reshape(-1, len(k)).T
    print(f"largest difference: {abs(lattice.bands(k) - expected).max():.1e} eV")
    np.testing.assert_allclose(lattice.bands(k), expected, atol=1e-4)


@needs_real_files
@pytest.mark.parametrize(("name", "cells"), [("silicon", [3, 2, 4]), ("graphene", [3, 2])])
def test_the_dos_of_a_real_model_is_the_sum_over_k(name, cells):
    lattice = cpgf_mpi.read_wannier90(REAL / name / name, spin_degeneracy=2, dimensions=len(cells))
    curve = cpgf_mpi.run(
        crystal_job(
            lattice, cells, dos={"energies": [-10, -5, -2], "broadenings": 2, "tolerance": 1e-10}
        )
    ).dos()
    bands = lattice.bands(np.indices(cells).reshape(len(cells), -1).T / cells)
    np.testing.assert_allclose(
        curve.value,
        [2 / np.pi * np.mean(2 / ((e - bands) ** 2 + 4)) for e in curve.energy],
        rtol=1e-8,
    )
