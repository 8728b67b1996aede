"""A sparse matrix over a structure's orbitals, brought into the row format of its cell."""

from typing import Any

import numpy as np

from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.given import take_nearest_images
from cpgf_mpi.lattices.hoppings import Hoppings


def between_slots(cell: Cell, key: str, matrix: Any) -> Hoppings:
    """The elements between slots, sorted by their start. Each takes its end's nearest image."""
    summary, rows = cell.summary, range(cell.summary.rows)
    if matrix.shape[0] != summary.orbitals:
        why = (
            f"has {matrix.shape[0]} rows, and one box of the structure has {summary.orbitals} "
            "orbitals; give it a row for each, in the order of the hamiltonian"
        )
        raise Refusal(key, None, why)
    index = cell.source.rows("index", rows).ravel()
    slot_of = np.empty(summary.orbitals, np.int64)
    slot_of[index[index >= 0]] = np.flatnonzero(index >= 0)

    found, axes = matrix.tocoo(), summary.periodic_sides
    shifts = np.zeros((found.nnz, axes), np.int8)
    if axes:
        positions = cell.source.rows("position", rows).reshape(-1, 3)[slot_of]
        given = Hoppings(summary.orbitals, found.row, found.col, shifts, found.data)
        take_nearest_images(key, given, positions, np.array(summary.sides)[:axes])
    start, end = slot_of[found.row], slot_of[found.col]
    return Hoppings(len(index), start, end, shifts, found.data).where(
        np.argsort(start, kind="stable")
    )
