"""Holes, Green functions and solvers whose recursions run on a card."""

import pytest
from support.mean_fields import square

import cpgf_mpi

pytestmark = pytest.mark.gpu

FEW = {"moments": 6, "colours": 16, "max_iterations": 2, "fermi_energy": -1.0}
TABLES = {
    "green": {"source": [1, 1], "energies": [0.3], "broadenings": 1.0, "moments": 12},
    "eigenstates": {"near": -4.0, "count": 1, "max_iterations": 1},
    "mean_field": FEW | {"order": "pairing", "interaction": -4.0},
}


@pytest.mark.parametrize("table", TABLES)
def test_the_card_agrees_with_the_cpu(table):
    job = cpgf_mpi.Job(
        model=square(4, superconductor={"fermi_energy": -1.0, "gap": 0.2}),
        disorder=[{"kind": "onsite", "width": 1.0}, {"kind": "vacancies", "positions": [[2, 2]]}],
        run={"precision": "double"},
        **{table: TABLES[table]},
    )
    on_card = cpgf_mpi.run(job.replaced(run={"device": "gpu"}))
    assert on_card.curve(table).value == pytest.approx(
        cpgf_mpi.run(job).curve(table).value, abs=1e-9
    )
