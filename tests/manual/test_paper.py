"""The program behind `make paper`, on tiny lattices."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from support.runs import ROOT, make_job

import cpgf_mpi

sys.path.insert(0, str(ROOT))
from paper import analysis, report
from paper.jobs import RECIPES


def test_every_job_has_a_full_and_a_reduced_form():
    assert max(one.reduced().geometry.orbitals_in_all for one in RECIPES.values()) < 2e8
    assert min(one.full().geometry.orbitals_in_all for one in RECIPES.values()) > 1e7


def test_it_draws_what_has_been_run_and_names_the_rest(tmp_path):
    shorter = {"conductivity": {"moments": 64}}
    for name, tables in {"table1": {}, "fig4_lengths": shorter, "finer_1mev": shorter}.items():
        job = RECIPES[name].reduced().replaced(model={"sites": (20, 20)}, **tables)
        cpgf_mpi.run(job, tmp_path / f"{name}.h5")
    waiting = report.write(tmp_path)
    assert [path.name for path in tmp_path.glob("*.png")] == ["finer.png"]
    assert {"fig1", "fig4", "the table dispute"} <= set(waiting)
    values = (tmp_path / "values.md").read_text("utf-8")
    assert "Realisations: 8 of 20 × 20 sites" in values
    assert "1/ξ*" in values
    assert "nan" not in values


def test_it_draws_every_figure_and_table(tmp_path, monkeypatch):
    """The values mean nothing here. Those that are fitted keep their moments, to be positive."""
    kept = "fig3_fine", "fig3_coarse", "fig4_lengths", "convergence"
    for name, recipe in RECIPES.items():
        run = {"realisations": 2, "target_error": None, "max_realisations": None}
        job = recipe.reduced().replaced(model={"sites": (20, 20)}, run=run)
        if job.conductivity and name not in kept:
            job = job.replaced(conductivity={"moments": 64})
        if name == "dispute":
            job = job.replaced(diffusion={"times": [1, 2, 3, 4, 5, 6]})
        cpgf_mpi.run(job, tmp_path / f"{name}.h5")
    drawn = set()
    monkeypatch.setattr(Figure, "savefig", lambda _, path, dpi: drawn.add(path.name))
    assert report.write(tmp_path) == []
    assert drawn == {path.name for path in (ROOT / "docs/figures/paper").glob("*.png")}


def test_the_jackknife_of_one_point_is_its_own_error_bar():
    job = make_job(run={"realisations": 8}, dos=None, conductivity={"method": "single-energy"})
    case = cpgf_mpi.run(job).case
    found = analysis.over_realisations(case, lambda sigma: sigma[1])
    assert found == pytest.approx(analysis.ratio_at(case.conductivity(), 1))


def test_vacant_levels_are_lorentzians_at_zero():
    job = make_job(dos={"broadenings": 0.1, "moments": 2000}, conductivity=None)
    energies = np.array([0, 0.3])
    expected = 2 * 0.08 * 0.1 / np.pi / (energies**2 + 0.1**2)
    np.testing.assert_allclose(analysis.vacant_levels(cpgf_mpi.Case.empty(job), energies), expected)
