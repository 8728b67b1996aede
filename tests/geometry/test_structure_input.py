"""A structure's file, what a result keeps of it, and arrays or files that cannot be used."""

import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from scipy import sparse
from support.runs import STORED, assert_same, contents, numbers, shown, stop_early
from support.small_jobs import grid_of
from support.structures import SITE_DISORDER, TABLE, Amorphous, square_lattice, structure_job

import cpgf_mpi
from cpgf_mpi import InputError, Structure
from cpgf_mpi.engines.base import Setup, Storage
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.geometry.sparse import file as structure_file
from cpgf_mpi.geometry.sparse.file import InFile
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import RandomSigns

SAMPLE = Amorphous.of([4, 30], 2, is_complex=True)
OTHER = Amorphous.of([4, 30], 2, is_complex=True, seed=1)
SAMPLING = {"precision": "double", "random_vectors": 2, "halo_steps": 2}
JOB = """\
[model]
structure = "sample.h5"

[conductivity]
energies = [0.5]
broadenings = [1.0]

[ldos]
window = [[0], [20]]
energies = [0.5]
broadenings = [1.0]
"""
POINT = {"energies": [0.1], "broadenings": [1.0]}


@pytest.fixture
def saved(cpgf):
    """In the working folder, with a job that names it."""
    SAMPLE.structure().save("sample.h5")
    Path("job.toml").write_text(JOB)
    return Path("sample.h5")


# ---- Files


def test_a_file_gives_the_same_sample_as_the_arrays(tmp_path):
    structure = SAMPLE.structure(cells=[2, 1], boundaries=["open", "periodic"])
    structure.save(tmp_path / "sample.h5")
    loaded = Structure(structure=tmp_path / "sample.h5")
    assert loaded == structure
    jobs = [structure_job(model, SITE_DISORDER, SAMPLING) for model in (structure, loaded)]
    assert np.array_equal(*(numbers(cpgf_mpi.run(job)) for job in jobs))
    assert Structure(structure=tmp_path / "sample.h5", cells=[1, 3]).cells == (1, 3)


def test_a_file_of_format_1_opens_and_gives_its_matrix():
    structure = Structure(structure=STORED / "structures/format-1.h5")
    assert structure == square_lattice(3, 12)
    found = structure_job(structure).matrices()
    steps = np.abs(found.positions - found.positions[:, None])
    distances = np.minimum(steps, [3, 12, 0] - steps).sum(axis=-1)
    assert np.array_equal(found.hamiltonian.toarray(), -1.0 * (distances == 1))


def test_a_strip_reads_only_its_share(tmp_path, monkeypatch):
    square_lattice(8, 200).save(tmp_path / "sample.h5")
    system = structure_job({"structure": tmp_path / "sample.h5"}, SITE_DISORDER).system
    read, rows_of = set(), InFile.rows

    def noting(source, name, rows):
        read.update(rows)
        return rows_of(source, name, rows)

    monkeypatch.setattr(InFile, "rows", noting)
    setup = Setup(system, system.scale(), np.float64, depth=2)
    engine = CpuBackend().engine(setup, range(50, 70), Storage(("v", "v'")))
    engine.load(Realisation(system, 1, 0), RandomSigns(np.uint64(1)))
    assert read == set(range(48, 72))


def test_a_checkpoint_moves_from_the_arrays_to_their_file(tmp_path):
    SAMPLE.structure().save(tmp_path / "sample.h5")
    in_memory, in_file = (
        structure_job(model, SITE_DISORDER, SAMPLING, conductivity=TABLE)
        for model in (SAMPLE.structure(), {"structure": tmp_path / "sample.h5"})
    )
    stop_early(in_memory, tmp_path / "result.h5", 9)
    assert_same(cpgf_mpi.run(in_file, tmp_path / "result.h5"), cpgf_mpi.run(in_memory))


@pytest.mark.gpu
def test_a_checkpoint_moves_to_a_card_and_back(tmp_path):
    job = structure_job(SAMPLE.structure(), SITE_DISORDER, SAMPLING, conductivity=TABLE)
    stop_early(job, tmp_path / "result.h5", 9)
    stop_early(job, tmp_path / "result.h5", 60, device="gpu")
    assert_same(cpgf_mpi.run(job, tmp_path / "result.h5"), cpgf_mpi.run(job))


def test_a_result_opens_without_the_file(cpgf, saved):
    assert cpgf("plan", "job.toml")[0] == 0
    assert cpgf("run", "job.toml", "-o", "result.h5")[0] == 0
    before = shown(cpgf, "result.h5")
    saved.unlink()
    assert shown(cpgf, "result.h5") == before
    assert cpgf("plot", "result.h5", "-o", "result.png")[0] == 0
    job = cpgf_mpi.load_result("result.h5").job
    assert job.model.digest == SAMPLE.structure().digest != OTHER.structure().digest
    with pytest.raises(InputError, match=r"sample\.h5 is gone or has changed"):
        cpgf_mpi.run(job)


def test_a_changed_file_is_noticed_and_a_moved_one_is_not(cpgf, saved, tmp_path):
    job = cpgf_mpi.load_job("job.toml")
    assert cpgf("run", "job.toml", "-o", "result.h5")[0] == 0
    shutil.move(saved, "moved.h5")
    OTHER.structure().save(saved)
    before = contents(tmp_path)
    status, _, err = cpgf("run", "job.toml", "-o", "result.h5")
    assert (status, "another job: it has model.structure" in err) == (2, True)
    assert contents(tmp_path) == before
    with pytest.raises(InputError, match="now holds another structure"):
        cpgf_mpi.run(job)
    Path("job.toml").write_text(JOB.replace("sample.h5", "moved.h5"))
    status, _, err = cpgf("run", "job.toml", "-o", "result.h5")
    assert (status, "resuming from" in err) == (0, True)


def test_a_run_never_replaces_its_structure(cpgf, saved):
    before = saved.read_bytes()
    status, _, err = cpgf("run", "job.toml", "-o", saved, "--overwrite")
    assert (status, "and is kept" in err) == (2, True)
    assert saved.read_bytes() == before


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def changing(name):
    return edited(lambda file: file[name].__setitem__(5, file[name][5] + 1))


def with_a_narrower_spectrum(file):
    file.attrs["summary"] = file.attrs["summary"].replace('"edges":[-', '"edges":[')


DAMAGE = {
    "missing": (Path.unlink, "there is no file"),
    "text": (lambda path: path.write_text("H = 1"), "is damaged"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
    "another kind": (lambda path: h5py.File(path, "w").close(), "is not a cpgf_mpi structure file"),
    "newer": (edited(lambda file: file.attrs.modify("format_version", 99)), "upgrade cpgf_mpi"),
    "an array gone": (edited(lambda file: file.pop("end")), "is damaged"),
    "the summary": (edited(with_a_narrower_spectrum), "damaged or edited"),
    **{
        name: (changing(name), "damaged or edited")
        for name in ("value", "end", "position", "onsite", "index", "first_bond", "slot")
    },
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_bad_file_is_refused(cpgf, saved, name):
    damage, message = DAMAGE[name]
    damage(saved)
    status, _, err = cpgf("run", "job.toml", "-o", "result.h5")
    assert status == 2
    assert message in err
    assert "sample.h5" in err


def test_a_file_that_cannot_be_written_leaves_nothing(tmp_path):
    (tmp_path / "taken").mkdir()
    for path in (tmp_path / "absent" / "sample.h5", tmp_path / "taken"):
        with pytest.raises(cpgf_mpi.StorageError, match="cannot write"):
            SAMPLE.structure().save(path)
    assert not contents(tmp_path)


# ---- Arrays


def ring(changes=(), **keys):
    hamiltonian = sparse.diags_array([-1.0] * 4, offsets=[-19, -1, 1, 19], shape=(20, 20))
    hamiltonian = hamiltonian.astype(complex).tolil()
    for place, value in dict(changes).items():
        hamiltonian[place] = value
    given = {"hamiltonian": hamiltonian, "positions": np.arange(20), "vectors": [[20]]}
    return Structure(**given | {"spin_degeneracy": 2} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"changes": {(3, 4): -2}}, r"hamiltonian\[3, 4\] = .* must be Hermitian; if"),
        ({"changes": {(3, 3): 1j}}, r"hamiltonian\[3, 3\] = .* must be Hermitian"),
        ({"changes": {(5, 6): np.nan}}, r"hamiltonian\[5, 6\] = .* must be finite"),
        ({"changes": {(5, 5): np.inf}}, r"hamiltonian\[5, 5\] = .* must be finite"),
        ({"changes": {(0, 10): 1, (10, 0): 1}}, r"hamiltonian\[0, 10\] .* take a larger box"),
        ({"hamiltonian": np.eye(3)}, r"has the shape \(3, 3\), and positions has 20 rows"),
        ({"hamiltonian": "h.npz"}, "must be a matrix of numbers"),
        ({"hamiltonian": {(0, 1): np.eye(20)}}, "a shift is 1 whole number"),
        ({"positions": [*range(19), np.nan]}, r"positions\[19\] = \[nan\] must be finite"),
        ({"positions": np.zeros((2, 20))}, "with 1 to 3 dimensions"),
        ({"positions": None}, "positions is missing"),
        ({"vectors": [[0]]}, "do not span a box"),
        ({"vectors": [[20, 0]]}, "give both the same"),
        ({"vectors": None, "cells": [2]}, "give it vectors"),
        ({"cells": [2, 2]}, "needs 1 number"),
        ({"spin_degeneracy": 0}, "spin_degeneracy = 0"),
        ({"orbitals": ["s"]}, "for each of 20 orbitals"),
        ({"structure": "sample.h5"}, "cannot stand beside structure"),
        ({"position": 1}, 'did you mean "positions"'),
    ],
)
def test_bad_arrays_are_refused_with_their_place(keys, message):
    with pytest.raises(InputError, match=message):
        ring(**keys)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"disorder": {"kind": "defects", "pattern": "divacancy", "concentration": 0.1}},
            "into the structure itself",
        ),
        ({"disorder": {"concentration": 0.1, "balanced": True}}, "equal sublattices"),
        ({"sweep": {"key": "model.structure", "values": ["a.h5"]}}, "make a job for each"),
        ({"disorder": {"positions": [[20]]}}, "is outside the structure"),
        ({"conductivity": TABLE | {"component": "yy"}}, "no bond of this lattice runs that way"),
    ],
)
def test_what_a_structure_cannot_do_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        cpgf_mpi.Job(model=ring(), dos=TABLE, **tables)


def test_a_bond_that_closes_a_side_without_its_vector_is_named():
    assert structure_job(ring()).model_warnings() == []
    job = structure_job(ring(vectors=None))
    (warning,) = job.model_warnings()
    assert "orbital 0 to orbital 19 is 19 nm long" in warning
    with pytest.raises(InputError, match=r"orbital 0 to orbital 19 .* give the structure its vec"):
        cpgf_mpi.plan(job, ranks=3)


@pytest.mark.parametrize("energies", [[0.3], [0.3, -1.0, 0.3]])
def test_orbitals_without_any_bond(energies):
    positions = np.arange(len(energies))
    model = Structure(hamiltonian=np.diag(energies), positions=positions, spin_degeneracy=1)
    curve = cpgf_mpi.run(structure_job(model)).dos()
    lorentzians = 1.5 / ((curve.energy[:, None] - energies) ** 2 + 1.5**2)
    np.testing.assert_allclose(curve.value, lorentzians.mean(axis=1) / np.pi, rtol=1e-8)


@pytest.mark.parametrize("spacing", [0.1, 0.142, 0.3])
def test_a_cutoff_that_equals_the_bond_takes_every_bond(spacing):
    box = 12 * spacing * np.eye(2)
    blocks = cpgf_mpi.hoppings_within(grid_of(12, spacing), box, spacing, 1)
    np.testing.assert_array_equal(sum(blocks.values()).sum(axis=1), 4)


def test_a_structures_file_is_not_opened_for_each_orbital(tmp_path, monkeypatch):
    square_lattice(100, 6).save(tmp_path / "sample.h5")
    reading = mock.Mock(wraps=structure_file._reading)
    monkeypatch.setattr(structure_file, "_reading", reading)
    job = cpgf_mpi.Job(
        model={"structure": tmp_path / "sample.h5"},
        disorder={"kind": "vacancies", "positions": [[number] for number in range(0, 600, 2)]},
        run={"random_vectors": 1},
        ldos_map=POINT,
    )
    assert len(cpgf_mpi.run(job).ldos_map()) == 600
    assert reading.call_count < 600
