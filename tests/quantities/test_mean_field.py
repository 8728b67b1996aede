"""How a mean field is refused, stopped, resumed and stored."""

import logging

import numpy as np
import pytest
from support.mean_fields import bcs, square, square_band, unit_cells

import cpgf_mpi
from cpgf_mpi import InputError, Job

ONSITE = {"kind": "onsite", "width": 1.0}
PAIRING = {"order": "pairing", "interaction": -4.0, "fermi_energy": -1.0}
DOS = {"energies": [0.0, 1.5], "broadenings": 0.5}


def job_with(**keys):
    return Job(model=square(6), disorder=ONSITE, mean_field=PAIRING | keys, dos=DOS)


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (square(6), {"interaction": 2.0}, "must be negative"),
        (square(6), {"order": "magnetic"}, "must be positive"),
        (unit_cells([6, 6], spin_degeneracy=1), {}, "needs two spins"),
        (square(6), {"start": {"Z": 1}}, "is no orbital"),
        (square(6, superconductor={"fermi_energy": 0.5}), {}, "differs from"),
        (
            {"lattice": "triangular", "cells": [6, 6]},
            {"order": "magnetic", "interaction": 2},
            "no two sublattices",
        ),
    ],
)
def test_a_mean_field_that_cannot_be_is_refused(model, keys, words):
    with pytest.raises(InputError, match=words):
        Job(model=model, mean_field=PAIRING | keys)


def test_an_unconverged_field_says_so_and_goes_on_with_more_iterations(tmp_path, caplog):
    output = tmp_path / "out.h5"
    short = cpgf_mpi.run(job_with(max_iterations=3), output=output)
    assert "mean_field.max_iterations" in short.mean_field().warnings[0]
    with pytest.raises(InputError, match="no sample of the dos"):
        short.dos()
    with caplog.at_level(logging.INFO, "cpgf_mpi"):
        longer = cpgf_mpi.run(job_with(), output=output)
    assert "iteration 4," in caplog.text
    assert "iteration 3," not in caplog.text
    whole = cpgf_mpi.run(job_with())
    assert not longer.mean_field().warnings
    assert longer.mean_field().value == pytest.approx(whole.mean_field().value, rel=3e-3)
    assert cpgf_mpi.load_result(output).dos().value == pytest.approx(whole.dos().value, rel=0.01)


def test_more_realisations_extend_a_result(tmp_path):
    first = cpgf_mpi.run(job_with(), output=tmp_path / "out.h5")
    more = cpgf_mpi.run(job_with().replaced(run={"realisations": 2}), output=tmp_path / "out.h5")
    maps = [more.mean_field_map(order_parameter="gap", realisation=one).value for one in (0, 1)]
    assert np.array_equal(maps[0], first.mean_field_map(order_parameter="gap").value)
    assert more.mean_field().value[0] == pytest.approx(np.mean(maps))


def test_too_few_colours_show_in_the_error_bars():
    keys = {"order": "magnetic", "interaction": 1.5, "colours": 32}
    vacancy = {"kind": "vacancies", "positions": [[8, 8]]}
    job = Job(model={"sites": [16, 16], "hopping": 1.0}, disorder=vacancy, mean_field=keys)
    moment = cpgf_mpi.run(job).mean_field().where(order_parameter="moment")
    assert abs(abs(moment.value[0]) - 1) < 3 * moment.error[0]
    assert "the probes leave an error" in moment.warnings[0]


def test_the_temperature_can_be_swept_through_the_transition(tmp_path):
    sweep = {"key": "mean_field.temperature", "values": [0, 20_000]}
    cpgf_mpi.run(Job(model=square(4), mean_field=PAIRING, sweep=sweep), tmp_path / "out.h5")
    gaps = cpgf_mpi.load_result(tmp_path / "out.h5").mean_field().where(order_parameter="gap")
    assert list(gaps["mean_field.temperature"]) == [0, 20_000]
    assert gaps.value == pytest.approx([bcs(square_band(4), -4, -1, 0)[0], 0], abs=5e-3)
    assert cpgf_mpi.plot(cpgf_mpi.load_result(tmp_path / "out.h5")).axes


def test_a_result_gives_the_converged_matrix():
    result = cpgf_mpi.run(job_with())
    matrices = result.case.matrices()
    is_hole = matrices.orbitals == "A hole"
    pairing = matrices.hamiltonian.toarray()[~is_hole][:, is_hole].diagonal()
    assert pairing == pytest.approx(result.mean_field_map(order_parameter="gap").value, rel=3e-3)


def test_a_local_density_has_the_mean_field_s_temperature_and_a_panel_of_its_own():
    job = Job(model=square(4), mean_field=PAIRING | {"temperature": 8000}, local_density={})
    result = cpgf_mpi.run(job)
    wanted = result.mean_field().where(order_parameter="density").value[0]
    assert result.local_density().value == pytest.approx(wanted, abs=2e-3)
    assert cpgf_mpi.plot(result).axes


def test_a_start_without_order_is_refused():
    with pytest.raises(InputError, match="is 0 on every site"):
        cpgf_mpi.run(job_with(start="x > 1000"))
