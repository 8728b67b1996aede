"""A structure's box as the cell that a lead repeats."""

from typing import TYPE_CHECKING

import numpy as np

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.geometry.leads.repetition import Repetition, whole_elements
from cpgf_mpi.geometry.sparse.cell import OF_BONDS
from cpgf_mpi.lattices.hoppings import Hoppings

if TYPE_CHECKING:
    from cpgf_mpi.geometry.sparse.geometry import SparseGeometry


def repetition_of(geometry: "SparseGeometry") -> Repetition:
    summary, sides = geometry.summary, geometry.summary.periodic_sides
    index, position, onsite, start, end, shift, value = (
        geometry.cell.source.rows(name, range(summary.rows))
        for name in ("index", "position", "onsite", *OF_BONDS)
    )
    filled = np.flatnonzero(index >= 0)
    number = np.full(index.shape, -1)
    number.flat[filled] = np.arange(len(filled))
    bonds = [Hoppings(len(filled), number.flat[start], number.flat[end], shift, value)]
    for bond in geometry.stencil[0]:
        for one in (bond, bond.reversed()):
            ends = np.array([number[:, one.start].ravel(), number[:, one.end].ravel()])
            first, second = ends[:, (ends >= 0).all(axis=0)]
            home, values = np.zeros((len(first), sides), np.int64), np.full(len(first), one.value)
            bonds.append(Hoppings(len(filled), first, second, home, values))
    common = np.array([orbital.onsite for orbital in geometry.unit_cell.orbitals])[:, None]

    def slot_in_grid(cells: Indices, orbitals: Indices) -> Indices:
        row, slot = (one[:, 0] for one in geometry.row_and_slot(filled[orbitals]))
        along = list(np.pad(cells, ((0, 0), (0, 3))).T)
        row = row + along[geometry.row_side] * geometry.rows_a_copy
        return np.asarray(row * np.prod(geometry.row_shape) + slot + geometry.place_in_row(along))

    return Repetition(
        counts=geometry.copies[:sides],
        periodic=geometry.is_periodic,
        steps=np.array(summary.sides)[:sides],
        offsets=position.reshape(-1, 3)[filled],
        site_offsets=position[:, geometry.first_of_site].reshape(-1, 3)[filled],
        elements=whole_elements((onsite + common).ravel()[filled], bonds),
        slot_in_grid=slot_in_grid,
        sides_to_axes=np.equal.outer(np.arange(sides), geometry.sides).astype(np.int64),
    )
