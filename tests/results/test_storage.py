"""Stored results and structures outlive new limits, a full disk and a mistyped name."""

import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from support.runs import STORED, contents, in_python, make_job, numbers
from support.structures import square_lattice

import cpgf_mpi
from cpgf_mpi import InputError, Structure
from cpgf_mpi.base.errors import NotStoredError
from cpgf_mpi.quantities import base
from cpgf_mpi.quantities.conductivity.static import ConductivitySettings

POINT = {"energies": [0.1], "broadenings": [1.0]}
RELEASED = STORED / "v2-structures"


def test_opening_applies_no_limit_and_chooses_no_method(tmp_path, monkeypatch):
    result = cpgf_mpi.run(make_job(), tmp_path / "r.h5")
    monkeypatch.setattr(base, "check_value_count", mock.Mock(side_effect=ValueError))
    monkeypatch.setattr(ConductivitySettings, "estimator_for", mock.Mock(side_effect=ValueError))
    with pytest.raises(InputError):
        make_job()
    assert np.array_equal(numbers(cpgf_mpi.load_result(tmp_path / "r.h5")), numbers(result))


def test_a_released_result_finds_its_structure_beside_it(tmp_path):
    """Its file names a path that is gone, and has the area of the ring's convex hull."""
    shutil.copytree(RELEASED, tmp_path / "moved")
    result = cpgf_mpi.load_result(tmp_path / "moved/ring-result.h5")
    assert result.job.geometry.volume == pytest.approx(result.job.geometry.orbitals_in_all)
    assert len(result.ldos_map()) == result.job.geometry.orbitals_in_all
    assert not result.dos().warnings


def test_without_its_structure_a_released_result_gives_all_that_needs_no_positions(tmp_path):
    shutil.copy(RELEASED / "ring-result.h5", tmp_path)
    result = cpgf_mpi.load_result(tmp_path / "ring-result.h5")
    assert "knows only the convex hull" in str(result.carrier_density().warnings)
    assert len(result.typical_dos()) == 2
    with pytest.raises(NotStoredError, match='structure="FILE"'):
        result.ldos_map()
    named = cpgf_mpi.load_result(tmp_path / "ring-result.h5", structure=RELEASED / "ring.h5")
    assert np.array_equal(named.dos().value, result.dos().value)
    assert len(named.ldos_map()) == named.job.geometry.orbitals_in_all


def test_a_released_structure_keeps_its_digest():
    stored = Structure(structure=RELEASED / "ring.h5")
    sample = cpgf_mpi.Job(model=stored, dos=POINT).matrices()
    positions = sample.positions[:, :2]
    anew = Structure(hamiltonian=sample.hamiltonian, positions=positions, spin_degeneracy=2)
    assert (anew.digest, anew.geometry.volume) == (stored.digest, stored.geometry.volume)


def test_a_file_of_another_kind_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    square_lattice(4, 6).save("sample.h5")
    job = cpgf_mpi.Job(model={"structure": "sample.h5"}, dos=POINT)
    result = cpgf_mpi.run(job, "result.h5")
    Path("chain_hr.dat").write_text("a Hamiltonian\n")
    before = contents(tmp_path)
    for attempt in (
        lambda: job.model.save("result.h5"),
        lambda: cpgf_mpi.save_result(result, "sample.h5"),
        lambda: cpgf_mpi.run(job, "sample.h5", overwrite=True),
        lambda: cpgf_mpi.run(job, "chain_hr.dat", overwrite=True),
    ):
        with pytest.raises(InputError, match="is kept"):
            attempt()
    assert contents(tmp_path) == before


def test_a_structure_is_saved_through_a_link(tmp_path):
    square_lattice(4, 6).save(tmp_path / "sample.h5")
    (tmp_path / "link.h5").symlink_to("sample.h5")
    square_lattice(4, 8).save(tmp_path / "link.h5")
    assert Structure(structure=tmp_path / "sample.h5").geometry.orbitals_in_all == 32


def test_a_full_disk_leaves_the_earlier_figure_and_structure(tmp_path):
    square_lattice(4, 6).save(tmp_path / "sample.h5")
    cpgf_mpi.run(make_job(), tmp_path / "r.h5").plot(output=tmp_path / "figure.svg")
    before = contents(tmp_path)
    code = """
import os, resource, signal, cpgf_mpi, matplotlib.font_manager
sample = cpgf_mpi.Structure(structure="sample.h5")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for attempt in (lambda: sample.save("sample.h5"), lambda: cpgf_mpi.plot("r.h5", "figure.svg")):
    try:
        attempt()
    except cpgf_mpi.StorageError as error:
        print(error, flush=True)
os._exit(0)
"""
    assert in_python(code, tmp_path).count("the disk is full") == 2
    assert contents(tmp_path) == before


def test_a_result_that_is_open_elsewhere_loads(tmp_path):
    result = cpgf_mpi.run(make_job(), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5"):
        assert cpgf_mpi.load_result(tmp_path / "r.h5").dos().value == pytest.approx(
            result.dos().value
        )


def test_an_output_is_written_through_a_link(tmp_path):
    link = tmp_path / "link.h5"
    link.symlink_to(tmp_path / "r.h5")
    cpgf_mpi.run(make_job(), link)
    assert link.is_symlink()
    assert cpgf_mpi.load_result(tmp_path / "r.h5").finished
