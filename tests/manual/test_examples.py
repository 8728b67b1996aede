"""The example jobs, and the code and jobs in the docs, work as written."""

import re
import runpy

import numpy as np
import pytest
from support.runs import ROOT, numbers

import cpgf_mpi

EXAMPLES = sorted((ROOT / "jobs").rglob("*.toml"))
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def cut_down(job):
    """The same job with little work: one sample, few moments, and a small lattice where that is
    allowed.
    """
    if job.leads:
        limits = {"max_steps": 200, "absorber_cells": 8}
        tables = dict.fromkeys(job.estimators(), limits)
        return job.replaced(run={"realisations": 1, "random_vectors": 1}, **tables)
    tables = {name: {"moments": 16} for name in job.estimators()}
    tables["sweep"] = [{"key": sweep.key, "values": sweep.values[:2]} for sweep in job.sweeps]
    if job.wave_packet:
        tables["wave_packet"] = {"times": [0.1]}
    if job.diffusion:
        tables["diffusion"] |= {"times": [0.1]}
    if job.relaxation:
        tables["relaxation"] |= {"times": [0.1], "broadenings": [3.0]}
    if job.eigenstates:
        tables["eigenstates"] = {"max_iterations": 1}
    if job.local_density:
        tables["local_density"] |= {"colours": 16}
    has_places = job.ldos or job.ldos_map or job.wave_packet or job.green or job.eigenstates
    if not (job.model.magnetic_field or job.model.geometry.region or has_places):
        tables["model"] = (
            {"sites": [12, 8]}
            if isinstance(job.model, cpgf_mpi.Graphene)
            else {"cells": [4] * len(job.model.cells)}
        )
    has_trace = any(one.is_trace for one in job.estimators().values())
    return job.replaced(
        run={"realisations": 1, "random_vectors": 1 if has_trace else None}, **tables
    )


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_job_runs(path):
    job = cpgf_mpi.load_job(path)
    values = numbers(cpgf_mpi.run(cut_down(job)))
    assert np.isfinite(values).all() or job.diffusion  # so small a sample may lack states
    assert np.nan_to_num(values).any()
    assert path.parent.name == "paper" or cpgf_mpi.Result.empty(job).warnings == []


@pytest.mark.parametrize(("name", "size"), [("amorphous-carbon", 144), ("thermal-snapshots", 5)])
def test_an_example_script_runs(name, size):
    pytest.importorskip("ase")
    job = runpy.run_path(str(ROOT / "jobs" / f"{name}.py"))["make_job"](size)
    values = numbers(
        cpgf_mpi.run(job.replaced(**{one: {"moments": 16} for one in job.estimators()}))
    )
    assert np.isfinite(values).all()
    assert values.any()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_of_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "toml"):
        if "[model]" in text and "wannier90" not in text:
            (tmp_path / "job.toml").write_text(text, encoding="utf-8")
            assert cpgf_mpi.load_job("job.toml").estimators()
    names = {}
    if page.name != "tutorial.md":  # its code needs its commands, so test_tutorial.py runs both
        for code in blocks(page, "python"):
            exec(code, names)
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_gallery_has_every_example():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    names = sorted(path.stem for path in (ROOT / "jobs").glob("*.*"))
    for pattern in (r'--8<-- "jobs/(.+)\.\w+"', r"figures/(.+)\.png", r"--example (\S+)` writes"):
        assert sorted(re.findall(pattern, page)) == names


def test_the_calculation_beside_pybinding_agrees_with_it():
    pytest.importorskip("pybinding")
    names = {}
    for code in blocks(ROOT / "docs/from-kite.md", "py"):
        if "import kite" not in code:
            exec(code, names)
    np.testing.assert_allclose(names["theirs"], names["ours"], rtol=0.03)
