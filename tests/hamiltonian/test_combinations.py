"""Every model takes every term, and gives every quantity."""

import ast

import pytest
from support.combinations import (
    COMBINATIONS,
    MODELS,
    REFUSED,
    TABLE,
    assert_diagonalises,
    job_of,
    sample_keys,
)
from support.runs import ROOT, assert_same, stop_early

import cpgf_mpi

ONE_VECTOR = {"precision": "double", "random_vectors": 1}


@pytest.mark.parametrize(("model", "term"), COMBINATIONS)
def test_every_quantity_matches_diagonalisation(model, term):
    assert_diagonalises(model, cpgf_mpi.run(job_of(model, term)))


@pytest.mark.gpu
@pytest.mark.parametrize("model", ["graphene", "structure"])
def test_a_card_takes_all_terms_together(model):
    tables = dict.fromkeys(("second_order", "typical_dos", "optical", "response", "ldos_map"))
    job = job_of(model, "together", ONE_VECTOR).replaced(**tables)
    assert_same(cpgf_mpi.run(job, device="gpu"), cpgf_mpi.run(job))


@pytest.mark.parametrize("model", MODELS)
def test_all_terms_together_are_planned_drawn_and_resumed(model, tmp_path):
    keys = sample_keys(model, "together")
    job = cpgf_mpi.Job(**keys, dos=TABLE | {"operator": "bond"}, conductivity=TABLE)
    assert cpgf_mpi.plan(job).steps[0].seconds > 0
    assert len(cpgf_mpi.plot_model(job).axes) >= 3
    stop_early(job, tmp_path / "r.h5", 3)
    cpgf_mpi.run(job, tmp_path / "r.h5")
    assert_same(cpgf_mpi.load_result(tmp_path / "r.h5"), cpgf_mpi.run(job))


@pytest.mark.parametrize(("model", "term"), REFUSED)
def test_the_rest_is_refused_with_its_reason(model, term):
    with pytest.raises(cpgf_mpi.InputError, match=REFUSED[model, term]):
        job_of(model, term)


def test_only_the_geometry_and_the_backends_ask_which_kind_of_model_they_have():
    geometries = {"StencilGeometry", "CrystalGeometry", "GrapheneGeometry", "SparseGeometry"}
    models = {"Crystal", "Graphene", "Structure", "TwistedBilayer", "TiledModel"}
    kinds = geometries | models | {"MoireGeometry", "Tiling"}
    asking = set()
    for path in (ROOT / "cpgf_mpi").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_question = (
                isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
            )
            if is_question and kinds & {getattr(one, "id", "") for one in ast.walk(node.args[1])}:
                asking.add(path.relative_to(ROOT / "cpgf_mpi").as_posix())
    # A Structure may be made from another, and the sparse engines check what they were given.
    assert asking == {"engines/cuda/backend.py", "engines/sparse.py", "models/structure.py"}
