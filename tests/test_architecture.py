"""A quantity has one home, and so has a kind of disorder."""

import ast

from support.runs import ROOT

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.job.job import known_quantities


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
