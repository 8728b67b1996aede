"""Conformance cases that are many of the GPU's tiles wide and high."""

import numpy as np

from support.conformance import OPEN, A, B, Case, bipartite, crystal, graphene, lieb
from support.lattices import DISORDER, crystal_job

ON_SITE = {"kind": "onsite", "width": 1}


def stripes():
    """Its sublattices swap from column to column, and bonds reach three columns and two rows."""
    cells = [1, 0], [1, 1], [3, -2]
    return {
        "vectors": [[0.2, 0], [0, 0.2]],
        "spin_degeneracy": 2,
        "orbitals": [{"name": "s", "position": [0, 0]}],
        "hoppings": [{"from": "s", "to": "s", "cell": cell, "value": 1} for cell in cells],
    }


def kane_mele():
    model = {"parameters": {"rashba": 0.1}, "boundaries": ["open", "periodic"]}
    return crystal_job("kane-mele", [90, 50], [{"concentration": 0.1}, ON_SITE], model=model)


CASES = {
    "rows of two kinds, thin slabs": Case(
        graphene((302, 90), [ON_SITE, *DISORDER["bonds"]]), np.float32, 7, (41,), slabs=16
    ),
    "complex, with an open side": Case(kane_mele(), np.float32, 4, (23,)),
    "unequal sublattices, two trips": Case(
        bipartite(lieb(), [130, 60], **OPEN), np.float64, 11, (29,), B, slabs=1
    ),
    "a chessboard in a field": Case(
        bipartite("square", [130, 50], magnetic_flux=0.02), np.float64, 5, (23,), A
    ),
    "stripes of long bonds": Case(
        bipartite(stripes(), [170, 151], *DISORDER["bonds"]), np.float64, 4, (70,), A
    ),
    "a folded chain": Case(crystal(1, False, [12800], "uniform"), np.float64, 4, (77,)),
}
