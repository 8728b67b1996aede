"""The sites and the bonds of a lattice as `Boxes`, over which formulas can be bounded."""

from typing import Any

import numpy as np

from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond
from cpgf_mpi.profiles.boxes import Boxes


def all_sites(geometry: Geometry) -> Boxes:
    return site_boxes(geometry, list(range(geometry.row_shape[0])))


def site_boxes(geometry: Geometry, components: list[int]) -> Boxes:
    """The boxes that hold these components in all cells of a lattice."""
    firsts = geometry.first_of_site
    boxes = []
    for kind, origins in enumerate(geometry.origins):
        for component in components:
            stop = _cells_filled(geometry, kind, component)
            to_site = origins[firsts[component]] - origins[component]
            boxes.append((0 * stop, stop, origins[component], to_site, np.zeros(3), kind))
    return _by_kind_of_row(geometry, boxes)


def bond_boxes(geometry: Geometry, components: list[int]) -> Boxes:
    """The bonds between sites that touch one of these orbitals, in all cells of a lattice."""
    firsts = geometry.first_of_site
    chosen = set(components)
    boxes = []
    for kind, origins in enumerate(geometry.origins):
        for bond in geometry.stencil[kind]:
            if not geometry.touches(bond, chosen):
                continue
            vector = np.array(bond.vector)
            midpoint = origins[bond.start] + vector / 2
            to_site = origins[firsts[bond.start]] - midpoint
            boxes.append((*cells_with(geometry, kind, bond), midpoint, to_site, vector, kind))
    return _by_kind_of_row(geometry, boxes)


def _cells_filled(geometry: Geometry, kind: int, component: int) -> Any:
    """How many cells along each axis hold an orbital, in rows of one kind."""
    counts = np.array(geometry.grid)
    (in_row,) = np.diff(geometry.count_before(np.array([kind, kind + 1]), component))
    counts[0] -= geometry.row_shape[1] - in_row
    return counts


def cells_with(geometry: Geometry, kind: int, bond: Bond) -> tuple[Any, Any]:
    """The first cell from which a bond stays in the lattice, and the one after the last."""
    shift = np.where(geometry.periodic, 0, bond.shift)
    end_kind = (kind + bond.shift[-1]) % geometry.row_kinds
    last_end = _cells_filled(geometry, end_kind, bond.end) - shift
    return np.maximum(-shift, 0), np.minimum(_cells_filled(geometry, kind, bond.start), last_end)


def _by_kind_of_row(geometry: Geometry, described: list[tuple[Any, ...]]) -> Boxes:
    """`Boxes` from a tuple for each box, in which cells are counted through rows of all kinds."""
    kinds, axes = geometry.row_kinds, len(geometry.grid)
    widths = (axes, axes, 3, 3, 3, 1)
    start, stop, origin, to_site, vector, kind = (
        np.array([box[field] for box in described]).reshape(-1, width)
        for field, width in enumerate(widths)
    )
    start, stop, kind = start.astype(np.int64), stop.astype(np.int64), kind.astype(np.int64)
    for cells in (start, stop):
        cells[:, -1:] = (cells[:, -1:] - kind + kinds - 1) // kinds
    origin = origin + kind * geometry.cell_steps[-1]
    steps = geometry.cell_steps.copy()
    steps[-1] *= kinds
    boxes = Boxes(steps, start, stop, origin, to_site, vector, kind[:, 0])
    return boxes[(start < stop).all(axis=1)]
