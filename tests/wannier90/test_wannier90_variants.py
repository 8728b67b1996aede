"""Wannier files under unusual settings, as other programs write them, respelt and damaged."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.wannier90 import FILES, REAL, TB, needs_real_files, read

import cpgf_mpi

DATA = Path(__file__).with_name("data")
CHAIN_DOS = 1 / (np.pi * np.hypot(2, 0.2))
GRAPHENE_CONDUCTIVITY = 1.86670
GRAPHENE_BOND = 0.246 / np.sqrt(3)
CHAIN = (DATA / "hr-alone/chain_hr.dat").read_text()
LADDER = (DATA / "zeros-left-out/ladder_hr.dat").read_text()
LADDER_ENTRIES = LADDER.split("\n", 4)[4]


def copy_of(name, tmp_path, without=()):
    return shutil.copytree(DATA / name, tmp_path / name, ignore=shutil.ignore_patterns(*without))


def replace_in(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def lattice_of(folder):
    return cpgf_mpi.load_job(folder / "job.toml").model.lattice


def read_text_as(path, text):
    path.write_text(text)
    return cpgf_mpi.read_wannier90(path, spin_degeneracy=1)


def bond_lengths(lattice):
    lengths = []
    for hop in lattice.hoppings:
        start = lattice.offsets[lattice.index[hop.from_]]
        end = lattice.offsets[lattice.index[hop.to]] + np.array(hop.cell) @ lattice.cell_vectors
        lengths.append(np.linalg.norm(end - start))
    return lengths


def centre_warnings(folder):
    warnings = cpgf_mpi.load_job(folder / "job.toml").model_warnings()
    return [warning for warning in warnings if "centre may be misplaced" in warning]


@pytest.mark.parametrize("without", [[], ["g_tb.dat"]], ids=["tb", "hr"])
@pytest.mark.parametrize("name", ["translated-cell", "guiding-centres"])
def test_graphene_has_its_conductivity_whatever_wannier90_did_to_the_centres(
    tmp_path, name, without
):
    folder = copy_of(name, tmp_path, without)
    result = cpgf_mpi.run(folder / "job.toml")
    assert bond_lengths(result.job.model.lattice) == pytest.approx(3 * [GRAPHENE_BOND], abs=1e-6)
    assert result.conductivity().value == pytest.approx([GRAPHENE_CONDUCTIVITY], abs=1e-5)
    assert centre_warnings(folder) == []


@needs_real_files
def test_a_real_translated_orbital_gets_shorter_hoppings_and_the_same_bands(tmp_path):
    def extent(lattice):
        weights = [
            abs(complex(*hop.value)) ** 2 for hop in lattice.hoppings if "7" in (hop.from_, hop.to)
        ]
        pairs = zip(lattice.hoppings, bond_lengths(lattice), strict=True)
        lengths = [length for hop, length in pairs if "7" in (hop.from_, hop.to)]
        return np.dot(weights, np.square(lengths))

    folder = shutil.copytree(
        REAL / "graphene", tmp_path / "graphene", copy_function=shutil.copyfile
    )
    followed = cpgf_mpi.read_wannier90(folder / "graphene", spin_degeneracy=2, dimensions=2)
    replace_in(folder / "graphene.win", "bands_plot_mode = cut", "")
    ignored = cpgf_mpi.read_wannier90(folder / "graphene", spin_degeneracy=2, dimensions=2)
    print(
        f"Σ|t|²d² of orbital 7: {extent(followed):.3f}, and {extent(ignored):.3f} from its centre "
        "as written"
    )
    assert extent(followed) < extent(ignored)
    mesh = np.indices((12, 12)).reshape(2, -1).T / 12
    np.testing.assert_allclose(followed.bands(mesh), ignored.bands(mesh), atol=1e-4)


def test_a_transport_run_moves_the_orbitals_too(tmp_path):
    folder = copy_of("translated-cell", tmp_path)
    replace_in(folder / "g.win", "bands_plot_mode = cut", "transport = true")
    assert bond_lengths(lattice_of(folder)) == pytest.approx(3 * [GRAPHENE_BOND], abs=1e-6)


def test_a_translation_that_cannot_be_followed_is_refused_with_its_key(tmp_path):
    folder = copy_of("translated-cell", tmp_path)
    replace_in(folder / "g.win", "mp_grid = 6 6 1", "")
    with pytest.raises(cpgf_mpi.InputError, match=r"bands_plot_mode = cut.*has no mp_grid"):
        lattice_of(folder)


def test_the_centres_with_the_short_bonds_are_taken_when_the_win_file_is_missing(tmp_path):
    folder = copy_of("guiding-centres", tmp_path, ["g.win"])
    assert bond_lengths(lattice_of(folder)) == pytest.approx(3 * [GRAPHENE_BOND], abs=1e-6)


def test_doubtful_guided_centres_give_no_conductivity(tmp_path):
    folder = copy_of("guiding-centres", tmp_path, ["g_centres.xyz"])
    with pytest.raises(cpgf_mpi.InputError, match=r"_centres\.xyz"):
        lattice_of(folder)


@pytest.mark.parametrize("name", ["translated-cell", "guiding-centres"])
def test_misplaced_centres_that_no_file_explains_are_warned_of(tmp_path, name):
    folder = copy_of(name, tmp_path, ["g.win", "g_centres.xyz"])
    assert len(centre_warnings(folder)) == 1


@pytest.mark.parametrize("line", ["spinors = true", "SPINORS : .TRUE.", "spinors T"])
def test_spinors_are_not_counted_twice(tmp_path, line):
    with pytest.raises(cpgf_mpi.InputError, match=r"spinors = true.*set spin_degeneracy = 1"):
        read(tmp_path, FILES | {".win": f"{line}\n{FILES['.win']}"})
    assert cpgf_mpi.read_wannier90(tmp_path / "toy", spin_degeneracy=1).spin_degeneracy == 1


@pytest.mark.parametrize("line", ["spinors = .false.", "! spinors = true"])
def test_orbitals_without_spin_may_be_degenerate(tmp_path, line):
    assert read(tmp_path, FILES | {".win": f"{line}\n{FILES['.win']}"}) == read(tmp_path)


@pytest.mark.parametrize("name", ["header-comments", "zeros-left-out"])
def test_a_chain_has_the_dos_of_the_closed_form(name):
    assert cpgf_mpi.run(DATA / name / "job.toml").dos().value == pytest.approx(
        [CHAIN_DOS], abs=1e-4
    )


@pytest.mark.parametrize("file_name", ["chain.dat", "hr.txt", "HAMILTONIAN", "chain_hr.dat.up"])
def test_a_named_file_may_have_any_ending(tmp_path, file_name):
    folder = copy_of("header-comments", tmp_path)
    (folder / "chain_hr.dat").rename(folder / file_name)
    replace_in(folder / "job.toml", '"chain"', f'"{file_name}"')
    assert lattice_of(folder) == lattice_of(DATA / "header-comments")


def test_a_tb_file_under_another_name_is_known_by_its_content(tmp_path):
    (tmp_path / "model.txt").write_text(TB)
    assert cpgf_mpi.read_wannier90(tmp_path / "model.txt", spin_degeneracy=2) == read(tmp_path)


@pytest.mark.parametrize("header", ["5\n2\n", "5\n2\n3\n1 1 1\n"])
def test_the_sparse_layout_is_read_unless_it_is_cut_short(tmp_path, header):
    path = tmp_path / "ladder_hr.dat"
    sparse = f"sparse\n{header}{LADDER_ENTRIES}"
    assert read_text_as(path, sparse) == read_text_as(path, LADDER)
    with pytest.raises(cpgf_mpi.InputError, match=r"ladder_hr\.dat, line \d+"):
        read_text_as(path, sparse.removesuffix("1 0 0 2 2 -1.0 0.0\n"))


@pytest.mark.parametrize("text", [CHAIN, LADDER, FILES["_hr.dat"]], ids=["chain", "ladder", "toy"])
def test_a_file_that_has_lost_its_last_lines_is_refused(tmp_path, text):
    lines = text.splitlines(keepends=True)
    for count in range(1, len(lines)):
        with pytest.raises(cpgf_mpi.InputError, match="truncated"):
            read_text_as(tmp_path / "cut_hr.dat", "".join(lines[:count]))


def test_the_job_may_give_the_vectors_and_positions():
    result = cpgf_mpi.run(DATA / "hr-alone/job.toml")
    assert result.conductivity().value == pytest.approx([2.4876], abs=1e-3)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ({"positions": [[0.0]]}, "each of the 2 orbitals"),
        ({"vectors": [[0.2]], "dimensions": 2}, "each of the 2 axes"),
        ({"vectors": np.diag([2.0, 3.0, 9.0])}, "give positions as well"),
    ],
)
def test_a_geometry_that_does_not_fit_the_files_is_refused(tmp_path, geometry, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        read(tmp_path, **geometry)


def test_a_cutoff_from_python_may_be_any_number(tmp_path):
    assert read(tmp_path, cutoff=-1) == read(tmp_path)
    assert read(tmp_path, cutoff=np.float32(0.2)) == read(tmp_path, cutoff=0.2)
    assert read(tmp_path, cutoff=np.inf).dropped_weight == 1


def test_a_tb_file_without_positions_is_like_missing_centres(tmp_path):
    hamiltonian = "\n\n".join(TB.split("\n\n")[:6]) + "\n"
    bare = read(tmp_path, {"_tb.dat": hamiltonian})
    assert not bare.has_positions
    with_centres = read(tmp_path, {"_centres.xyz": FILES["_centres.xyz"]})
    assert bare.hoppings == with_centres.hoppings
    assert with_centres == read(tmp_path, {"_tb.dat": TB})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("ang", "Angstroms"),
        ("ang", "[ang]"),
        ("ang", "units ang"),
        ("2 0 0", "2.0 2*0.0"),
        ("2 0 0", "20.0-1 0 0"),
        ("2 0 0", "0.2d1, 0, 0"),
        ("2 0 0", "2 0 0 a1"),
        ("begin unit", "begin_unit"),
        ("end unit", "end_unit"),
    ],
)
def test_a_win_file_is_read_as_wannier90_reads_it(tmp_path, old, new):
    assert old in FILES[".win"]
    assert read(tmp_path, FILES | {".win": FILES[".win"].replace(old, new)}) == read(tmp_path)


def respelt(text, dice):
    """The same content with other blanks, letter case, exponents, comments and line ends.

    Two lines stay as titles.
    """
    lines = text.splitlines()
    for row in range(2, len(lines)):
        words = lines[row].split()
        for column, word in enumerate(words):
            if re.fullmatch(r"-?\d+\.\d+", word):
                words[column] += dice.choice(["", "00", "e0", "D+00"])
        line = dice.choice([" ", "\t", "    "]).join(words)
        line = dice.choice([line, line.upper()])
        lines[row] = line + dice.choice(["", " ", " ! 1 remark", " # remark", "\n"])
    return "\n".join([*lines, ""]).replace("\n", dice.choice(["\n", "\r\n"]))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("without", [[], ["g_tb.dat"]], ids=["tb", "hr"])
def test_respelling_changes_nothing(tmp_path, without, seed):
    dice = np.random.default_rng(seed)
    folder = copy_of("translated-cell", tmp_path, without)
    expected = lattice_of(folder)
    for path in sorted(folder.glob("g*")):
        path.write_bytes(respelt(path.read_text(), dice).encode())
    assert lattice_of(folder) == expected


@pytest.mark.parametrize("file_name", ["g_hr.dat", "g_tb.dat", "g_wsvec.dat"])
def test_a_damaged_number_is_refused_with_its_file_and_line(tmp_path, file_name):
    dice = np.random.default_rng(0)
    folder = copy_of("guiding-centres", tmp_path, [] if file_name == "g_tb.dat" else ["g_tb.dat"])
    path = folder / file_name
    text = path.read_text()
    words = list(re.compile(r"\S+").finditer(text, text.index("\n")))
    for index in dice.choice(len(words), 60, replace=False):
        start, end = words[index].span()
        damage = dice.choice(["nan", "inf", "********", "1e999", "1.2.3", "?"])
        path.write_text(text[:start] + damage + text[end:])
        with pytest.raises(cpgf_mpi.InputError, match=rf"{file_name}, line \d+: "):
            cpgf_mpi.read_wannier90(folder / "g", spin_degeneracy=2)
