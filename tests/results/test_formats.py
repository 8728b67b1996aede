"""Files written by every release must open, whole, in every later one.

tests/stored/vN holds small results and checkpoints of format version N, with the values that they
gave then. Never rewrite them. `PYTHONPATH=tests python tests/results/test_formats.py` adds those
that the present version lacks.
"""

import json
import shutil

import numpy as np
import pytest
from support.devices import two_leads
from support.formats import RESULTS, assert_as_then
from support.lattices import DISORDER, crystal_job, random_lattice
from support.mean_fields import square
from support.responses import PACKET, kane_mele
from support.runs import METHODS, STORED, make_job, numbers, stop_early

import cpgf_mpi
from cpgf_mpi.results import storage
from cpgf_mpi.runner.checkpoint import snapshots, store


def as_real(values):
    return np.asarray(values, complex).view(float)


def test_the_present_versions_have_stored_files():
    assert storage.FORMAT_VERSION == store.FORMAT_VERSION == snapshots.FORMAT_VERSION
    assert STORED / f"v{storage.FORMAT_VERSION}" in {record.parent for record in RESULTS}


@pytest.mark.quick
@pytest.mark.parametrize("record", RESULTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_result_opens(record):
    result = cpgf_mpi.load_result(record.with_suffix(".h5"))
    assert result.job == cpgf_mpi.Job(**json.loads(record.read_text())["job"])
    assert_as_then(result, record)


@pytest.mark.parametrize("record", RESULTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_checkpoint_resumes(record, tmp_path, caplog):
    caplog.set_level("INFO")
    shutil.copytree(record.with_suffix(".stopped.checkpoint"), tmp_path / "r.h5.checkpoint")
    assert_as_then(
        cpgf_mpi.run(cpgf_mpi.Job(**json.loads(record.read_text())["job"]), tmp_path / "r.h5"),
        record,
    )
    assert "1 under way" in caplog.text


def further_jobs(run, table):
    """Each with the passes after which it is stopped."""
    sweeps = [
        {"key": "disorder.2.width", "values": [1, 2]},
        {"key": "model.parameters.mass", "values": [0.1]},
    ]
    packet = PACKET | {"times": [0, 0.4], "pixel": 0.4}
    tables = {
        "components": {"conductivity": table | {"component": ["xx", "xy"], "current": "spin_z"}},
        "projected": {"dos": table | {"operator": ["spin_y", "A"]}, "sweep": sweeps},
        "response": {"response": table | {"operator": "spin_y"}},
        "spectral": {"spectral": table | {"momenta": [[0.5, 0]]}},
        "map": {"ldos_map": table, "typical_dos": table | {"orbitals": 2}},
        "diffusion": {"diffusion": table | {"times": [0.2]}},
        "chern": {"chern": table | {"pixel": 0.4}},
        "packet": {"wave_packet": packet},
        "second-order": {"second_order": table | {"component": "yxx", "moments": 4}},
    }
    jobs = {
        name: (kane_mele(run, **own), 19 if name == "diffusion" else 7)
        for name, own in tables.items()
    }
    landscape = [
        {"kind": "onsite", "deviation": 0.2, "correlation_length": 0.2},
        {"kind": "onsite", "profile": "0.1 * sin(x)"},
        {"kind": "coulomb", "concentration": 0.1, "screening_length": 0.1, "height": 1},
        {"kind": "defects", "pattern": "stone-wales", "concentration": 0.03},
    ]
    model = {"twist": "random", "shape": "y < 1.4"}
    sample = crystal_job(
        "honeycomb", [8, 8], landscape, run | {"distribution": "phases"}, model, dos=table
    )
    return jobs | {"landscape": (sample, 3)} | jobs_of_one_sample(table)


def jobs_of_one_sample(table):
    pairing = {"order": "pairing", "interaction": -6, "fermi_energy": -1, "tolerance": 0.02}
    limits = {"max_steps": 40, "absorber_cells": 4}
    tables = {
        "green": ({"green": table | {"source": [1, 1]}}, 5),
        "eigenstates": ({"eigenstates": {"near": -3, "count": 2}}, 5),
        "mean-field": ({"mean_field": pairing | {"moments": 16}, "dos": table}, 90),
        "device": (
            {
                "leads": two_leads(1, 0),
                "conductance": limits | {"energies": -1},
                "current_map": limits | {"lead": "left", "energy": -1},
            },
            12,
        ),
    }
    keys = {
        "model": square(4, boundaries="open"),
        "disorder": {"kind": "onsite", "width": 1.0},
        "run": {"precision": "double", "halo_steps": 1},
    }
    return {name: (cpgf_mpi.Job(**keys, **own), stop) for name, (own, stop) in tables.items()}


def store_present_version():
    run, table = (
        {"precision": "double", "realisations": 2, "halo_steps": 1},
        {"energies": [0, 0.7], "broadenings": 2, "moments": 8},
    )
    balanced, sweep = (
        {"concentration": 0.1, "balanced": True},
        {"key": "model.hopping", "values": [2.7, 3]},
    )
    every = {
        "conductivity": table | {"component": "xy"},
        "optical": table | {"fermi_energy": 0},
        "ldos": table | {"sites": [[1, 1, "s"]]},
    }
    narrow = {"energies": [0, 0.1], "broadenings": 0.2, "window": [0, 0.1], "tolerance": 0.01}
    jobs = {
        "symmetric": (
            make_job((6, 4), run=run, dos=table, conductivity=table | METHODS["symmetric"]),
            15,
        ),
        "product": (
            make_job(
                (6, 4),
                disorder=balanced,
                run=run | {"distribution": "uniform"},
                dos=None,
                conductivity=table | METHODS["product"],
                sweep=sweep,
            ),
            13,
        ),
        "full-spectrum": (
            make_job((6, 4), run=run, dos=None, conductivity=table | METHODS["full-spectrum"]),
            14,
        ),
        "window": (
            make_job((6, 4), run=run, dos=None, conductivity=narrow | {"broadenings": 0.3}),
            110,
        ),
        "window-hall": (
            crystal_job(
                "haldane",
                [2, 3],
                DISORDER["all"][1:2],
                run,
                conductivity=narrow | {"component": ["xx", "xy"]},
            ),
            400,
        ),
        "dos": (make_job((6, 4), run=run, dos=table, conductivity=None), 8),
        "blocks": (
            make_job((4, 128), run=run, dos=table, conductivity=table | METHODS["symmetric"]),
            15,
        ),
        "ldos": (
            make_job(
                (6, 4),
                run=run,
                dos=None,
                conductivity=None,
                ldos=table | {"sites": [[1, 1], [2, 1]]},
            ),
            8,
        ),
        "crystal": (
            crystal_job(random_lattice(2, True), [3, 4], DISORDER["all"], run, **every),
            14,
        ),
    }
    folder = STORED / f"v{storage.FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, (job, passes) in (jobs | further_jobs(run, table)).items():
        if (folder / f"{name}.json").exists():
            continue
        values = as_real(numbers(cpgf_mpi.run(job, folder / f"{name}.h5")))
        (folder / f"{name}.json").write_text(
            json.dumps({"job": job.plain(), "numbers": values.tolist()})
        )
        stop_early(job, folder / f"{name}.stopped", passes)


def test_a_strain_of_format_2_keeps_its_sites_in_place_where_that_matters(tmp_path):
    shutil.copytree(STORED / "v2-strain", tmp_path, dirs_exist_ok=True)
    dos, sigma = (cpgf_mpi.load_result(tmp_path / f"{name}.h5") for name in ("dos", "conductivity"))
    assert dos.dos().value == pytest.approx(0.07732408194128958, rel=1e-12)
    assert sigma.conductivity().value == pytest.approx(0.6650599060881066, rel=1e-12)
    assert [one.job.disorder[0].moves_sites for one in (dos, sigma)] == [True, False]
    assert "unmoved-sites" in [warning.code for warning in sigma.warnings]

    more = sigma.job.replaced(run={"random_vectors": 3})
    moved = more.replaced(disorder=[{"kind": "strain", "displacement": ["0.05 * x"]}])
    with pytest.raises(cpgf_mpi.InputError, match="moves_sites"):
        cpgf_mpi.run(moved, tmp_path / "conductivity.h5")
    assert cpgf_mpi.run(more, tmp_path / "conductivity.h5").sample_count == 3


def test_a_warning_is_stored_with_its_code(tmp_path):
    result = cpgf_mpi.run(make_job((8, 6), disorder=[]), tmp_path / "r.h5")
    stored = cpgf_mpi.load_result(tmp_path / "r.h5").warnings
    assert [one.plain() for one in stored] == [one.plain() for one in result.warnings]
    assert "finite-size" in [one.code for one in stored]


if __name__ == "__main__":
    store_present_version()
