"""Jobs whose samples run in batches, and a way to run them one by one."""

from unittest import mock

import cpgf_mpi
from support.lattices import crystal_job
from support.runs import EXACT, make_job
from support.structures import SITE_DISORDER, Amorphous, structure_job

DOUBLE = {"precision": "double"}
GRID = {"energies": [0.0, 0.7], "broadenings": 0.8}
ONSITE = {"kind": "onsite", "width": 1.0}
SHEET = Amorphous.of([8, 14], 2, False).structure()
BILAYER = cpgf_mpi.twisted_bilayer_graphene(2, cells=[2, 3], magnetic_flux="1/6")
BONDS = {"kind": "bonds", "deviation": 0.1}
BATCHED = {
    "realisations": make_job(run=DOUBLE | {"realisations": 7}),
    "vectors": make_job(run=DOUBLE | {"realisations": 2, "random_vectors": 7}),
    "an exact trace": make_job((6, 4), run=EXACT | {"realisations": 2}),
    "slabs": make_job((8, 200), run=DOUBLE | {"realisations": 4}),
    "random twists": crystal_job(
        "haldane", [4, 5], ONSITE, DOUBLE | {"realisations": 4}, {"twist": "random"}, dos=GRID
    ),
    "local": crystal_job(
        "cubic", [3, 4, 5], ONSITE, DOUBLE | {"realisations": 4}, ldos=GRID | {"sites": [[0, 1, 2]]}
    ),
    "a structure": structure_job(SHEET, SITE_DISORDER, DOUBLE | {"realisations": 8}, dos=GRID),
    "a structure's random bonds": structure_job(
        SHEET, [BONDS], DOUBLE | {"realisations": 2, "random_vectors": 7}, dos=GRID
    ),
    "a structure's exact trace": structure_job(SHEET, [BONDS], EXACT, dos=GRID),
    "a bilayer in a field": structure_job(
        BILAYER, [ONSITE], DOUBLE | {"random_vectors": 8}, dos=GRID | {"broadenings": 3.0}
    ),
}


def run_unbatched(job, *path):
    with mock.patch("cpgf_mpi.runner.layout.choice.in_batches", lambda layout, **_: layout):
        return cpgf_mpi.run(job, *path)
