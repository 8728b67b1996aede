"""Conversion of a pybinding lattice. pybinding itself is never imported."""

from collections import defaultdict
from typing import Any

import numpy as np

from cpgf_mpi.model.lattice import Lattice


def from_pybinding(lattice: Any, *, spin_degeneracy: int) -> Lattice:
    """The same model as a `pybinding.Lattice`, which counts no spin of its own.

    Each sublattice becomes a site. One with several orbitals names them "A.0", "A.1", ...
    """
    axes, names = len(lattice.vectors), {}
    orbitals: Any = []
    terms: dict[tuple[str, str, tuple[int, ...]], complex] = defaultdict(complex)
    for site, sublattice in sorted(lattice.sublattices.items(), key=lambda item: item[1].unique_id):
        energy = np.atleast_2d(sublattice.energy)
        names[sublattice.unique_id] = own = [f"{site}.{m}" for m in range(len(energy))] if len(energy) > 1 else [site]
        for m, name in enumerate(own):
            orbitals.append(
                {"name": name, "site": site, "position": sublattice.position, "onsite": complex(energy[m, m])}
            )
            terms |= {(name, own[n], (0,) * axes): energy[m, n] for n in range(m + 1, len(own))}
    for family in lattice.hoppings.values():
        for term in family.terms:
            for (m, n), value in np.ndenumerate(np.atleast_2d(family.energy)):
                terms[names[term.from_id][m], names[term.to_id][n], tuple(map(int, term.relative_index[:axes]))] += (
                    value
                )
    hoppings: Any = [
        {"from": m, "to": n, "cell": cell, "value": complex(value)} for (m, n, cell), value in terms.items() if value
    ]
    return Lattice(
        vectors=tuple(lattice.vectors), spin_degeneracy=spin_degeneracy, orbitals=orbitals, hoppings=hoppings
    )
