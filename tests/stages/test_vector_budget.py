"""Stages fit themselves to the number of vectors that the memory holds."""

import pytest
from support.runs import assert_same, make_job

import cpgf_mpi
from cpgf_mpi.stages.estimator import VectorBudget


@pytest.mark.quick
@pytest.mark.parametrize(
    ("vectors", "sizes"), [(1400, (512, 512)), (1000, (512, 256)), (200, (128, 64))]
)
def test_the_right_block_takes_the_room_that_the_left_one_leaves(vectors, sizes):
    table = {"energies": 0, "broadenings": 0.5, "moments": 1024, "method": "full-spectrum"}
    stages = (
        make_job((600, 100), dos=None, conductivity=table)
        .estimators()["conductivity"]
        .stages(VectorBudget(vectors, True))
    )
    capacities = {name: use.capacity for stage in stages for name, use in stage.blocks.items()}
    assert (capacities["left"], capacities["right"]) == sizes


@pytest.mark.parametrize("estimator", ["symmetric", "product"])
def test_points_give_the_same_whether_or_not_they_share_a_recursion(estimator):
    table = {
        "energies": 0,
        "broadenings": [0.5, 0.51, 0.52, 0.53, 0.54, 0.55],
        "estimator": estimator,
    }
    job = make_job((600, 100), run={"precision": "double"}, dos=None, conductivity=table)
    observable = job.estimators()["conductivity"]
    assert len(observable.stages(VectorBudget(100, True))) < len(
        observable.stages(VectorBudget(3, True))
    )
    assert_same(cpgf_mpi.run(job), cpgf_mpi.run(job, memory=4.5e6))
