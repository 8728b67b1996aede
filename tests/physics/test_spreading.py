"""Waves fly at their group velocity, and diffuse by Born's and Einstein's laws."""

import numpy as np
import pytest
from support.textbook import HBAR, assert_agrees, at, boltzmann, run, square_band

import cpgf_mpi


def near(energy, broadening, values):
    """The mean over the square lattice's states at an energy."""
    weights = 2.0 ** -(((square_band()[0] - energy) / broadening) ** 2)
    return np.sum(weights * values) / weights.sum()


def test_slow_states_at_a_band_edge_spread_at_their_own_speed():
    energies, (_, velocity, _) = [-3.9, 3.8], square_band()
    table = at(energies, 0.04, times=[5])
    result = run({"lattice": "square", "cells": [256, 256]}, diffusion=table)
    squares = np.array([near(one, 0.04, velocity**2) for one in energies]) / HBAR**2
    assert_agrees(result.diffusion(), squares * 5**2)
    assert_agrees(result.diffusivity(), squares * 5)
    assert np.isnan(result.mean_free_path().value).all()


@pytest.mark.parametrize("times", [[50], [10, 20, 30, 40, 50]], ids=["one time", "five"])
def test_the_free_path_is_borns_and_the_conductivity_einsteins(times):
    levels, velocity, _ = square_band()
    states = np.mean(np.exp(-(((levels + 2) / 0.1) ** 2))) / (0.1 * np.sqrt(np.pi))
    rate, speed = 2 * np.pi * states / 12, np.sqrt(2 * near(-2, 0.1, velocity**2))
    disorder, table = {"kind": "onsite", "width": 1.0}, at(-2.0, 0.15, times=times)
    result = run({"lattice": "square", "cells": [400, 400]}, 2, disorder, diffusion=table)
    assert_agrees(result.mean_free_path(), speed / rate, share=0.05)
    assert_agrees(result.diffusivity().where(time=50), speed**2 / rate / 2 / HBAR, share=0.05)
    sigma, _, _ = boltzmann(levels, velocity, 1, -2.0, rate / 2, 600)
    assert_agrees(result.conductivity_in_time().where(time=50), sigma, share=0.05)


def test_where_there_are_no_states_nothing_spreads():
    result = run({"lattice": "hbn", "cells": [48, 48]}, diffusion=at([0, 3], 0.2, times=[2]))
    assert np.isnan(result.diffusion().value).tolist() == [True, False]
    assert_agrees(result.conductivity_in_time().where(energy=0), 0, floor=1e-4)


@pytest.mark.parametrize("lattice", ["square", "triangular"])
def test_a_packet_keeps_its_velocity_round_the_torus(lattice):
    table = {"times": [2, 25, 60], "width": 4, "momentum": [0.25, 0]}
    job = cpgf_mpi.Job(model={"lattice": lattice, "cells": [60, 60]}, wave_packet=table)
    result = cpgf_mpi.run(job)
    cell, step = job.model.unit_cell, 1e-4 * np.eye(2)
    slopes = (cell.bands(np.add([0.25, 0], step)) - cell.bands(np.subtract([0.25, 0], step)))[
        :, 0
    ] / 2e-4
    velocity = slopes @ cell.cell_vectors[:, :2] / (2 * np.pi * HBAR) * np.exp(-1 / 128)
    expected = np.outer(velocity, table["times"]).ravel()
    np.testing.assert_allclose(result.wave_packet().value, expected, rtol=1e-3, atol=1e-2)
    assert not result.wave_packet().warnings
    assert np.isnan(result.packet_width().value).tolist() == [False, True, True]


def test_a_packet_is_averaged_over_the_realisations_that_it_exists_in():
    job = cpgf_mpi.Job(
        model={"lattice": "chain", "cells": [20]},
        disorder={"kind": "vacancies", "concentration": 0.5},
        run={"realisations": 8},
        wave_packet={"times": [0], "width": 0.01, "centre": [7], "pixel": 30},
    )
    assert cpgf_mpi.run(job).packet_density().value == pytest.approx(1)
