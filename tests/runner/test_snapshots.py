"""A list of structures is one ensemble."""

import numpy as np
import pytest
from support.materials import DOUBLE, GRID, build, sheet
from support.runs import EXACT, assert_same, standard_errors, stop_early

import cpgf_mpi

MATRIX = GRID | {"method": "full-spectrum"}


def job_of(seeds, run=DOUBLE, **tables):
    frames = [sheet(seed) for seed in seeds]
    return cpgf_mpi.Job(model=frames, run=run, **(tables or {"dos": GRID, "conductivity": MATRIX}))


def test_the_mean_and_its_error_are_those_of_the_snapshots():
    table = GRID | {"tolerance": 1e-9}
    job = job_of(range(5), EXACT, dos=table, conductivity=table)
    result = cpgf_mpi.run(job)
    alone = [cpgf_mpi.run(job.replaced(model=sheet(seed))) for seed in range(5)]
    values = np.array([one.dos().value for one in alone])
    np.testing.assert_allclose(result.dos().value, values.mean(axis=0), rtol=1e-7)
    scatter = values.std(axis=0, ddof=1) / 5**0.5
    np.testing.assert_allclose(standard_errors(result.dos()), scatter, rtol=1e-4)
    assert result.dos().error_note == "error bars from 5 snapshots"
    areas = [one.job.system.volume for one in alone]
    expected = np.average([one.conductivity().value for one in alone], axis=0, weights=areas)
    np.testing.assert_allclose(result.conductivity().value, expected, rtol=1e-7)


def test_a_realisation_is_its_snapshot():
    job = job_of([3, 7])
    expected = job.replaced(model=sheet(7)).matrices().hamiltonian
    assert abs(job.matrices(1).hamiltonian - expected).max() == 0
    with cpgf_mpi.Hamiltonian(model=job.model, realisation=1, precision="double") as h:
        start = np.cos(np.arange(h.size))
        np.testing.assert_allclose(h.apply(lambda e: e, h.vector(start)).gather(), expected @ start)
    with pytest.raises(cpgf_mpi.InputError, match="realisation = 2 is beyond the 2 snapshot"):
        job.matrices(2)


def test_a_run_resumes_within_a_later_snapshot(tmp_path):
    job = job_of(range(3), DOUBLE | {"halo_steps": 1, "random_vectors": 4}, dos=GRID)
    stop_early(job, tmp_path / "out.h5", passes=35)
    assert 0 < cpgf_mpi.load_result(tmp_path / "out.h5").sample_count < 12
    assert_same(cpgf_mpi.run(job, tmp_path / "out.h5"), cpgf_mpi.run(job))


def test_the_parts_of_a_trajectory_merge_into_the_whole(tmp_path):
    tables = {"dos": GRID, "conductivity": MATRIX, "disorder": {"kind": "onsite", "width": 0.2}}
    run = DOUBLE | {"spectral_bound": [-10, 10]}
    for name, seeds in {"a": range(6), "b": [6], "c": range(7, 11)}.items():
        cpgf_mpi.run(job_of(seeds, run, **tables), tmp_path / f"{name}.h5")
    cpgf_mpi.save_result(
        cpgf_mpi.merge(tmp_path / f"{name}.h5" for name in "abc"), tmp_path / "all.h5"
    )
    merged = cpgf_mpi.load_result(tmp_path / "all.h5")
    assert len(merged.job.model.structure) == 11
    assert_same(merged, cpgf_mpi.run(job_of(range(11), run, **tables)))


def test_unfolded_parts_merge_in_any_order():
    run, table = DOUBLE | {"spectral_bound": [-11, 11]}, GRID | {"momenta": ["M"]}
    parts = [cpgf_mpi.run(job_of(seeds, run, spectral=table)) for seeds in ([0, 1], [2, 3])]
    whole = cpgf_mpi.run(job_of([3, 1, 0, 2], run, spectral=table))
    np.testing.assert_allclose(cpgf_mpi.merge(parts).spectral().value, whole.spectral().value)


def test_other_snapshots_of_one_ensemble_get_the_same_scale():
    assert len({job_of(range(first, first + 4)).system.scale() for first in (0, 4, 8)}) == 1


def test_more_seeds_on_the_same_snapshots_do_not_hide_how_those_differ():
    runs = [cpgf_mpi.run(job_of(range(3), EXACT | {"seed": seed}, dos=GRID)) for seed in range(4)]
    np.testing.assert_allclose(cpgf_mpi.merge(runs).dos().error, runs[0].dos().error, rtol=1e-9)


def test_lists_that_overlap_or_differ_in_kind_do_not_merge():
    run = DOUBLE | {"spectral_bound": [-10, 10]}
    first, second = (cpgf_mpi.run(job_of(seeds, run, dos=GRID)) for seeds in ([0, 1], [1, 2]))
    with pytest.raises(cpgf_mpi.InputError, match="shares only some of its snapshots"):
        cpgf_mpi.merge([first, second])
    larger = cpgf_mpi.run(cpgf_mpi.Job(model=[sheet(5, (4, 9))], run=run, dos=GRID))
    with pytest.raises(cpgf_mpi.InputError, match=r"different physics.*a number of orbitals of 72"):
        cpgf_mpi.merge([first, larger])


def doped():
    atoms = build().graphene(vacuum=8).repeat((4, 8, 1))
    atoms.symbols[3] = "N"
    return cpgf_mpi.from_ase(atoms, -2.7, 0.16, spin_degeneracy=2)


@pytest.mark.parametrize(
    ("other", "keys", "message"),
    [
        (lambda: sheet(1, (4, 9)), {}, r"structure\[1\] has a number of orbitals of 72, and"),
        (doped, {}, r'structure\[1\] has the orbitals \["C", "N"\].*a job of its own'),
        (lambda: sheet(1, (8, 4)), {}, r"structure\[1\] has the vectors"),
        (lambda: sheet(0), {}, r"structure\[1\] is the same as structure\[0\]"),
        (lambda: sheet(1, electrons=64), {}, r"has electrons = 64.*give the model its own"),
        (lambda: "missing.h5", {}, r'structure\[1\] = "missing.h5" cannot be used'),
        (lambda: 3, {}, r"structure\[1\] must be a Structure"),
        (lambda: sheet(1), {"run": {"realisations": 3}}, "raise random_vectors"),
        (lambda: sheet(1), {"run": {"realisations": 1}}, "takes each of its 2 snapshot"),
        (lambda: sheet(1), {"ldos": GRID | {"sites": [[0]]}}, "ldos belongs to places"),
    ],
)
def test_bad_snapshots(other, keys, message):
    with pytest.raises(cpgf_mpi.InputError, match=message):
        cpgf_mpi.Job(model={"structure": [sheet(0), other()]}, dos=GRID, **keys)
