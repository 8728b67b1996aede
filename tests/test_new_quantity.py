"""A quantity has one home, and so has a kind of disorder."""

import ast
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from dense import DenseGraphene
from support import ENVIRONMENT, MPIEXEC, ROOT

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.job.job import known_quantities

JOB = """
[model]
sites = [6, 8]

[[disorder]]
concentration = 0.1

[run]
trace = "exact"
precision = "double"

[speeds]
direction = "y"
energies = [0.0, 1.5]
broadenings = [2.0]
tolerance = 1e-10
"""


def test_the_example_of_the_docs_runs_stops_resumes_and_is_shown(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    _, quantity, command = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    for name, text in {"speeds.py": quantity, "cpgf_speeds.py": command, "job.toml": JOB}.items():
        (tmp_path / name).write_text(text, "utf-8")

    def cpgf(words, ranks=None):
        launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
        line = [*launcher, sys.executable, "cpgf_speeds.py", *words.split()]
        return subprocess.run(
            line, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, check=False
        )

    stopped = cpgf("run job.toml -o r.h5 --time-limit 00:00", ranks=2)
    assert stopped.returncode == 75, stopped.stderr
    finished = cpgf("run job.toml -o r.h5", ranks=2)
    assert "1 under way" in finished.stderr
    assert "weighted density of states (eV nm²), direction = y" in finished.stdout
    rows = json.loads(cpgf("show r.h5 --format json").stdout)["speeds"]
    assert cpgf("plot r.h5 -o r.svg").returncode == 0
    assert "$M$ (eV nm²)" in (tmp_path / "r.svg").read_text("utf-8")

    (tmp_path / "dos.toml").write_text(JOB.replace('[speeds]\ndirection = "y"', "[dos]"))
    dense = DenseGraphene(cpgf_mpi.load_job(tmp_path / "dos.toml"))
    weights = ((dense.states.T @ dense.k[1]) ** 2).sum(axis=1)
    exact = [2 * weights @ dense.lorentzian(e, 2.0) / (np.pi * dense.count) for e in (0, 1.5)]
    np.testing.assert_allclose([row["value"] for row in rows], exact, rtol=1e-8)
    assert {(row["direction"], row["unit"]) for row in rows} == {("y", "eV nm²")}

    with pytest.raises(cpgf_mpi.InputError, match="speeds"):  # where it is not registered
        cpgf_mpi.load_result(tmp_path / "r.h5")


def nodes_outside(folder):
    for path in (ROOT / "cpgf_mpi").rglob("*.py"):
        if not path.is_relative_to(ROOT / "cpgf_mpi" / folder):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                yield f"{path.name}:{getattr(node, 'lineno', 0)}", node


def asks_about(node, words):
    """Whether a comparison or an `isinstance` names any of some words."""
    is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
    if not (is_call or isinstance(node, ast.Compare | ast.match_case)):
        return False
    inner = list(ast.walk(getattr(node, "pattern", node)))
    texts = {one.value for one in inner if isinstance(one, ast.Constant)}
    classes = {one.id for one in inner if isinstance(one, ast.Name) and one.id[0].isupper()}
    return bool(words & (texts | classes))


def test_nothing_outside_a_quantity_asks_which_it_is():
    kinds = known_quantities()
    words = {*kinds, *(kind.__name__ for kind in kinds.values())}
    assert "dos" in words
    assert [place for place, node in nodes_outside("quantities") if asks_about(node, words)] == []


def is_kind_of_disorder(thing):
    return isinstance(thing, type) and issubclass(thing, SiteDisorder)


def test_nothing_outside_a_kind_of_disorder_asks_which_it_is():
    kinds = list(
        filter(is_kind_of_disorder, (getattr(cpgf_mpi, name) for name in cpgf_mpi.__all__))
    )
    words = {word for kind in kinds for word in (kind.__name__, kind.model_fields["kind"].default)}
    assert "Vacancies" in words
    nodes = nodes_outside("hamiltonian/terms")
    asking = {place.partition(":")[0] for place, node in nodes if asks_about(node, words)}
    assert asking == {"migrations.py"}  # of the strains that earlier formats stored
