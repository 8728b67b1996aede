"""The points at which a landscape is read: a model's orbitals, or the midpoints of its bonds."""

import enum
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.geometry.base import Bond, Grid
from cpgf_mpi.profiles.boxes import Boxes, difference, rounded

_SLOTS_AT_ONCE = 1 << 18


class Points(enum.Enum):
    """How a function of position is read."""

    SITES = "sites"
    BONDS = "bonds"
    """At their midpoints."""
    STEPS = "steps"
    """As its value at a bond's end, less that at its start."""

    def read(
        self, function: Callable[..., Floats], points: Sequence[Any], bond: Bond | None
    ) -> Floats:
        if self is Points.STEPS and bond is not None:
            return difference(function, points, bond.vector)
        return function(*points)


class Lines(NamedTuple):
    """Row format as lines of `length` orbitals, which are `step` nm apart along the first axis."""

    starts: Floats
    step: float
    length: int


def lines_in(model: Grid, rows: range) -> Lines:
    """Where there is no lattice, each orbital is a line of its own."""
    if not model.is_stencil:
        return Lines(model.positions(rows).reshape(-1, 3), 1.0, 1)
    layers, width = model.section
    numbers, steps = np.array(rows, np.int64), model.cell_steps
    starts = model.origins[numbers % len(model.origins)] + numbers[:, None, None] * steps[-1]
    starts = starts[:, :, None] + np.arange(layers)[:, None] * steps[len(steps) // 2]
    cells_apart = model.rows if len(steps) == 1 else 1
    return Lines(starts.reshape(-1, 3), cells_apart * float(np.linalg.norm(steps[0])), width)


def row_chunks(model: Grid, rows: range | None = None) -> Iterator[range]:
    """Some rows, or else all, a few at a time."""
    size, rows = chunk_rows(model), range(model.rows) if rows is None else rows
    return (rows[at : at + size] for at in range(0, len(rows), size))


def chunk_rows(model: Grid) -> int:
    return max(_SLOTS_AT_ONCE // math.prod(model.row_shape), 1)


def points_in(model: Grid, rows: range, bond: Bond | None) -> list[Any]:
    """The x, y and z of all orbitals, or of one bond from each cell.

    They broadcast to row format, with one component for a bond.
    """
    if bond is None:
        return rounded(model.coordinates(rows))
    starts = model.coordinates(rows, [bond.start])
    return rounded([start + step / 2 for start, step in zip(starts, bond.vector, strict=True)])


def real_points(model: Grid, rows: range, bond: Bond | None) -> Flags:
    """Which of `points_in` are neither padding nor bonds that leave an open side."""
    if bond is None:
        return model.filled(rows) if model.is_stencil else model.exists(rows)
    kind = rows.start % len(model.bonds)
    start, stop = _cells_with(model, kind, bond)
    cells = model.cells_at(rows)
    return np.asarray(((start <= cells) & (cells < stop)).all(axis=-1)[:, None])


def bonds_in(model: Grid, rows: range) -> Iterator[tuple[range, Bond]]:
    """Each bond, with those of `rows` in which it starts."""
    kinds = len(model.bonds)
    for first in range(min(kinds, len(rows))):
        for bond in model.bonds[rows[first] % kinds]:
            yield rows[first::kinds], bond


def first_of_site(model: Grid) -> list[int]:
    """For each orbital of the cell, the first one of its site."""
    cell = model.unit_cell
    return [cell.site_orbitals[site][0] for site in cell.sites]


def geometry_name(model: Grid, points: Points) -> str:
    """A short name that tells these points from those of another lattice."""
    described: list[Any] = [model.grid, model.orbitals_in_all]
    if model.is_stencil:
        described += [model.cell_steps, model.origins]
    else:
        described += [model.supercell, model.corners]
    if points is not Points.SITES:
        described += [model.periodic, [(bond.start, *bond.vector) for bond in model.bonds[0]]]
    numbers = np.concatenate(described, axis=None, dtype=float).round(7) + 0.0
    digest = hashlib.blake2b(numbers.tobytes(), digest_size=4).hexdigest()
    return f"{points.value}_{digest}"


def site_boxes(model: Grid, components: list[int]) -> Boxes:
    """These orbitals in all cells of a lattice."""
    firsts, boxes = first_of_site(model), []
    for kind, origins in enumerate(model.origins):
        for component in components:
            stop = _cells_filled(model, kind, component)
            to_site = origins[firsts[component]] - origins[component]
            boxes.append((0 * stop, stop, origins[component], to_site, np.zeros(3), kind))
    return _by_kind_of_row(model, boxes)


def bond_boxes(model: Grid, components: list[int]) -> Boxes:
    """The bonds between sites that touch one of these orbitals, in all cells of a lattice."""
    firsts, chosen, boxes = first_of_site(model), set(components), []
    for kind, origins in enumerate(model.origins):
        for bond in model.bonds[kind]:
            is_in_one_site = firsts[bond.start] == firsts[bond.end] and not any(bond.shift)
            if is_in_one_site or chosen.isdisjoint((bond.start, bond.end)):
                continue
            vector = np.array(bond.vector)
            midpoint = origins[bond.start] + vector / 2
            to_site = origins[firsts[bond.start]] - midpoint
            boxes.append((*_cells_with(model, kind, bond), midpoint, to_site, vector, kind))
    return _by_kind_of_row(model, boxes)


def _cells_filled(model: Grid, kind: int, component: int) -> Any:
    """How many cells along each axis hold an orbital, in rows of one kind."""
    counts = np.array(model.grid)
    (in_row,) = np.diff(model.count_before(np.array([kind, kind + 1]), component))
    counts[0] -= model.row_shape[1] - in_row
    return counts


def _cells_with(model: Grid, kind: int, bond: Bond) -> tuple[Any, Any]:
    """The first cell from which a bond stays in the lattice, and the one after the last."""
    shift = np.where(model.periodic, 0, bond.shift)
    end_kind = (kind + bond.shift[-1]) % len(model.bonds)
    last_end = _cells_filled(model, end_kind, bond.end) - shift
    return np.maximum(-shift, 0), np.minimum(_cells_filled(model, kind, bond.start), last_end)


def _by_kind_of_row(model: Grid, described: list[tuple[Any, ...]]) -> Boxes:
    """From the fields of each box, with its cells counted through the rows of all kinds."""
    kinds, axes = len(model.bonds), len(model.grid)
    widths = (axes, axes, 3, 3, 3, 1)
    start, stop, origin, to_site, vector, kind = (
        np.array([box[field] for box in described]).reshape(-1, width)
        for field, width in enumerate(widths)
    )
    start, stop, kind = start.astype(np.int64), stop.astype(np.int64), kind.astype(np.int64)
    for cells in (start, stop):
        cells[:, -1:] = (cells[:, -1:] - kind + kinds - 1) // kinds
    origin = origin + kind * model.cell_steps[-1]
    steps = model.cell_steps.copy()
    steps[-1] *= kinds
    boxes = Boxes(steps, start, stop, origin, to_site, vector, kind[:, 0])
    return boxes[(start < stop).all(axis=1)]
