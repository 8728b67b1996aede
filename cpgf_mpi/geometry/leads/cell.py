"""The cell of a lead, and the bonds that join it to the sample."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.landscape import Landscape
from cpgf_mpi.geometry.sites import Sites

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry


class Links(NamedTuple):
    """Matrix elements <start| H |end> that begin on the orbitals of a lead, without phases."""

    start: Indices
    end: Indices
    cell: Indices
    """A number of cells along the lead, whose meaning `LeadCell` gives."""
    value: NDArray[Any]
    vector: Floats
    """The step from each start to its end, in nm."""
    crossings: Indices
    """How often each element crosses the seam of each of the sample's axes."""

    def where(self, kept: Flags | Indices) -> "Links":
        return Links._make(array[kept] for array in self)

    @classmethod
    def joined(cls, parts: list["Links"]) -> "Links":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class LeadCell:
    """A lead. Its cell 0 is next to the sample, and each further one is a `period` away, in nm."""

    positions: Floats
    """The positions of the orbitals of cell 0."""
    period: Floats
    bonds: Links
    """The lead's own elements, with its energies and both directions of each bond.

    The end is `cell` cells further out than the start.
    """
    contacts: Links
    """The bonds from the lead's `cell` to the sample.

    The end is a slot of the geometry, counted through all its rows.
    """

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def reach(self) -> int:
        """The most cells that a bond crosses, and at least 1."""
        return int(np.abs(self.bonds.cell).max(initial=1))


def holds_at(geometry: "Geometry", condition: Landscape, slots: Indices, points: Floats) -> Flags:
    """Whether a condition holds on some slots, whose sites stand at `points`."""
    if not condition.is_array:
        return np.asarray(condition.at(*points.T) != 0)
    size, flags = math.prod(geometry.row_shape), np.zeros(len(slots), bool)
    for rows in geometry.row_chunks():
        if (is_here := (rows.start <= slots // size) & (slots // size < rows.stop)).any():
            holds = condition.holds(Sites(geometry, rows)).ravel()
            flags[is_here] = holds[slots[is_here] - rows.start * size]
    return flags


def places_among(known: Indices, wanted: Indices) -> Indices:
    """The place of each of the `wanted` numbers among the `known` ones, or -1."""
    order = np.argsort(known)
    places = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[places] == wanted, places, -1)
