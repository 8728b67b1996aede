"""The local DOS, its map and the typical DOS."""

import numpy as np
import pytest
from support.lattices import crystal_job
from support.responses import DOUBLE, WIDE, Exact, graphene
from support.runs import make_job
from support.small_jobs import job_on, says

import cpgf_mpi
from cpgf_mpi import InputError

POINT = {"energies": [0.3], "broadenings": [1.0]}


def test_the_typical_dos_weighs_sublattices_by_their_share_of_the_lattice():
    table = {"energies": 2.2, "broadenings": 0.5, "tolerance": 1e-7}
    job = job_on("hbn", [6, 6], run=DOUBLE, typical_dos=table | {"orbitals": 5})
    local = 2 * np.diag(Exact(job).a(2.2, 0.5)).real / np.pi
    curve = cpgf_mpi.run(job).typical_dos()
    np.testing.assert_allclose(curve.value, [np.exp(np.log(local).mean()), local.mean()], rtol=1e-6)


def test_the_typical_dos_in_a_landscape_has_the_error_of_its_choice_of_places():
    disorder = [{"kind": "onsite", "width": 0.02}, {"kind": "onsite", "profile": "3 * cos(x)"}]
    table = {"energies": 2.0, "broadenings": 1.0, "orbitals": 8}
    job = job_on("chain", 44, disorder, {"realisations": 8}, typical_dos=table)
    few = cpgf_mpi.run(job).typical_dos()
    every = cpgf_mpi.run(job.replaced(typical_dos={"orbitals": 44})).typical_dos()
    assert np.all(abs(few.value - every.value) < 2 * few.error)
    assert np.all(every.error < 0.01 * every.value)


def test_a_merged_map_counts_all_its_vectors():
    job = graphene(run={"random_vectors": 4}, ldos_map=WIDE)
    results = [cpgf_mpi.run(job, seed=seed) for seed in (1, 2)]
    assert says(results[0], "with 4 random vector(s)")
    merged = cpgf_mpi.merge(results)
    assert not says(merged, "random vector(s)")
    assert not says(merged.ldos_map(), "random vector(s)")


def test_a_listed_site_outside_the_shape_is_warned_of():
    table = {"energies": 0, "broadenings": 1, "sites": [[2, 0], [18, 3]]}
    job = cpgf_mpi.Job(model={"sites": [20, 4], "shape": "x < 1"}, ldos=table)
    assert any("18 3 of ldos.sites is outside" in warning for warning in job.model_warnings())


@pytest.mark.parametrize(
    ("window", "why"),
    [([[0, 0], [300, 300]], "holds more than"), ([[3, 3], [0, 0]], "lowest corner")],
)
def test_a_window_is_told_its_own_fault(window, why):
    with pytest.raises(InputError, match=rf"window = \S.* {why}[^,]*(, or an \[ldos_map\])?$"):
        make_job((400, 400), ldos=POINT | {"window": window})


def test_sites_are_chosen_and_given_as_numbers():
    job = crystal_job("hbn", [4, 4], run={}, ldos=POINT | {"window": [[1, 2], [1, 3]]})
    curve = cpgf_mpi.run(job).ldos()
    assert curve.site_numbers.tolist() == [[1, 2], [1, 2], [1, 3], [1, 3]]
    assert curve.where(site=[1, 3]).site.tolist() == ["1 3 B", "1 3 N"]
