"""The warning that a broadening is below a sample's level spacing."""

import pytest

import cpgf_mpi

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("realisations", "is_warned"), [(1, True), (8, False)])
def test_random_twists_stand_for_the_infinite_lattice_only_if_there_are_several(
    realisations, is_warned
):
    model = {"lattice": "square", "cells": [6, 6], "twist": "random"}
    table = {"energies": 0.5, "broadenings": 0.05}
    job = cpgf_mpi.Job(model=model, run={"realisations": realisations}, dos=table)
    assert any("level spacing" in one for one in cpgf_mpi.Result.empty(job).warnings) == is_warned


def size_warnings(job):
    return [warning for warning in cpgf_mpi.plan(job, 1).warnings if "level spacing" in warning]


@pytest.mark.parametrize("cells", [[60, 120], [61, 118]])
def test_a_small_lattice_with_dirac_points_is_warned_of(cells):
    job = cpgf_mpi.Job(
        model={"lattice": "honeycomb", "cells": cells},
        disorder={"kind": "onsite", "width": 0.5},
        conductivity={"energies": [0], "broadenings": [0.02]},
    )
    assert size_warnings(job)


@pytest.mark.parametrize(("boundary", "is_warned"), [("open", False), ("periodic", True)])
def test_only_a_periodic_side_can_be_too_short(boundary, is_warned):
    model = {"sites": [4000, 8], "boundaries": ["periodic", boundary]}
    job = cpgf_mpi.Job(model=model, dos={"energies": [0], "broadenings": [0.02]})
    assert bool(size_warnings(job)) == is_warned
