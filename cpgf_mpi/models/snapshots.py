"""What the snapshots of one ensemble must have in common."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.sparse.cell import Cell

MAX_SNAPSHOTS = 100_000
_MOST_STRAIN = 0.2
"""The share by which a box may differ from the first, as it does at a constant pressure."""
_APART = "snapshots must be of one kind, so give each kind a job of its own"


def check_alike(cells: Sequence[Cell]) -> None:
    """Refuse snapshots that are no samples of one system, or that are listed twice."""
    first_with: dict[Cell, int] = {}
    for number, cell in enumerate(cells):
        key = f"structure[{number}]"
        if (earlier := first_with.setdefault(cell, number)) != number:
            raise Refusal(
                key, None, f"is the same as structure[{earlier}]; list each snapshot once"
            )
        for (trait, own), (_, first) in zip(_traits(cell), _traits(cells[0]), strict=True):
            if own != first:
                values = f"{format_value(own)}, and structure[0] has {format_value(first)}"
                raise Refusal(key, None, f"has {trait} {values}; {_APART}")
        box, first_box = (_box(one) for one in (cell, cells[0]))
        moved = np.linalg.norm(box - first_box, axis=1) / np.linalg.norm(first_box, axis=1)
        if (moved > _MOST_STRAIN).any():
            values = f"{format_value(box.round(4).tolist())}, far from those of structure[0]"
            raise Refusal(key, None, f"has the vectors {values}; {_APART}")


def shared_keys(saved: Sequence[dict[str, Any]], replaced: set[str]) -> dict[str, Any]:
    """The keys that all snapshots bring along, but for those that the job has `replaced`."""
    first = saved[0]
    for number, own in enumerate(saved):
        for key in (own.keys() | first.keys()) - replaced:
            if own.get(key) != first.get(key):
                ours, theirs = (format_value(one.get(key)) for one in (own, first))
                why = f"has {key} = {ours}, and structure[0] has {theirs}; give the model its own "
                why += f"{key}, beside the list under its key structure"
                raise Refusal(f"structure[{number}]", None, why)
    return {key: value for key, value in first.items() if key not in replaced}


def _traits(cell: Cell) -> Iterator[tuple[str, Any]]:
    summary = cell.summary
    yield "a number of orbitals of", summary.orbitals
    yield "the orbitals", [name for name, _ in summary.components]
    yield "the sites", [site for _, site in summary.components]
    yield "the spins", list(summary.spins)
    yield "a spin degeneracy of", summary.spin_degeneracy
    yield "a number of vectors of", summary.periodic_sides
    yield "a number of dimensions of", len(summary.sides)
    yield "a Hamiltonian that is", "complex" if summary.is_complex else "real"


def _box(cell: Cell) -> Any:
    return np.array(cell.summary.sides)[: cell.summary.periodic_sides]
