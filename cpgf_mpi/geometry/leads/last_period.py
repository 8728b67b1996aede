"""A lead that repeats the last period of a structure, which need have no cells."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.geometry.leads.cell import LeadCell, Links, places_among

if TYPE_CHECKING:
    from cpgf_mpi.geometry.base import Geometry

_NEAR = 1e-3
"""Two places are the same if they are within this share of a period."""
_ALIKE = 1e-4
"""The share of the strongest hopping by which the elements of two periods may differ."""
_MOST_PERIODS_REACHED = 16


def lead_of_last_period(
    geometry: "Geometry", period: Floats, is_chosen: Callable[[Indices, Floats], Flags]
) -> LeadCell | None:
    """The lead from the chosen orbitals that lie furthest along `period`; None if none is chosen.

    Raises `ValueError` with the reason if the period before the last is not like it.
    """
    from scipy.spatial import KDTree  # slow to import

    rows = range(geometry.rows)
    slots = np.flatnonzero(geometry.filled(rows))
    every_position = geometry.positions(rows)
    sites = every_position[:, geometry.first_of_site].reshape(-1, 3)[slots]
    slots = slots[is_chosen(slots, sites)]
    if not len(slots):
        return None
    points = every_position.reshape(-1, 3)
    heights = points[slots] @ period / (period @ period)
    face = slots[heights > heights.max() - 1 + _NEAR]
    near = slots[heights > heights.max() - 1 - _MOST_PERIODS_REACHED]
    length = float(np.linalg.norm(period))

    def labelled(some: Indices, periods_back: int = 0) -> Floats:
        """The positions with a fourth coordinate, which tells the orbitals of one site apart."""
        component = some // geometry.row_shape[1] % geometry.row_shape[0]
        return np.column_stack([points[some] - periods_back * period, length * component])

    tree, padded = KDTree(labelled(near)), np.r_[near, -1]
    lines = np.array(
        [
            padded[tree.query(labelled(face, back), distance_upper_bound=_NEAR * length)[1]]
            for back in range(_MOST_PERIODS_REACHED + 1)
        ]
    )
    if (lines[1] < 0).any():
        place = format_value(points[face[lines[1].argmin()]].round(4).tolist())
        raise ValueError(f"no orbital like that at {place} lies one period before it")
    last, before = (_elements_along(geometry, lines[back:]) for back in (0, 1))
    if (unlike := _first_unlike(last, before, len(face))) is not None:
        place = format_value(points[face[unlike]].round(4).tolist())
        raise ValueError(f"the orbital at {place} has other elements than the one a period before")
    inward = last.where(last.cell < 0)
    outward = Links(
        inward.end,
        inward.start,
        -inward.cell,
        inward.value.conj(),
        -inward.vector,
        -inward.crossings,
    )
    contacts = []
    for depth in range(-int(inward.cell.min(initial=-1))):
        some = inward.where(inward.cell + depth < 0)
        ends = lines[-1 - depth - some.cell, some.end]
        contacts.append(some._replace(end=ends, cell=0 * ends + depth))
    bonds = Links.joined([last, outward])
    return LeadCell(points[face] + period, period, bonds, Links.joined(contacts))


def _elements_along(geometry: "Geometry", lines: Indices) -> Links:
    """The elements from the slots `lines[0]` to themselves and to the rest of `lines`.

    `lines` has the shape (periods back, orbitals of a period).
    """
    size, count = math.prod(geometry.row_shape), lines.shape[1]
    first_rows = lines[0] // size
    rows = range(int(first_rows.min()), int(first_rows.max()) + 1)
    common = np.array([orbital.onsite for orbital in geometry.unit_cell.orbitals])[:, None]
    energies = np.zeros((len(rows), *geometry.row_shape)) + common + geometry.listed_energies(rows)
    own, no_step = np.arange(count), np.zeros((count, 3))
    no_crossing = np.zeros((count, len(geometry.grid)), np.int64)
    on_face = energies.ravel()[lines[0] - rows.start * size]
    parts = [Links(own, own, 0 * own, on_face, no_step, no_crossing)]
    for bonds in (one for piece in geometry.pieces(rows) for one in geometry.bonds(piece)):
        ends = bonds.ends
        start = np.ravel(ends.start_row * size + ends.start_slot)
        end = np.ravel((ends.start_row + ends.row_step) % geometry.rows * size + ends.end_slot)
        value = np.broadcast_to(bonds.value, bonds.shape).ravel()
        vector = np.broadcast_to(bonds.vector, (*bonds.shape, 3)).reshape(-1, 3)
        crossings = np.broadcast_to(bonds.crossings, (*bonds.shape, len(geometry.grid)))
        both_ways = [(start, end, value)]
        if not bonds.has_conjugates:  # such a bond stays within its site
            both_ways.append((end, start, value.conj()))
        for starts, stops, values in both_ways:
            first, place = places_among(lines[0], starts), places_among(lines.ravel(), stops)
            back, last = np.divmod(place, count)
            links = Links(first, last, -back, values, vector, crossings.reshape(len(start), -1))
            parts.append(links.where((first >= 0) & (place >= 0)))
    return Links.joined(parts)


def _first_unlike(one: Links, other: Links, count: int) -> int | None:
    """An orbital on which two periods' elements differ, if there is any."""
    from scipy import sparse  # slow to import

    shape = count, count * (_MOST_PERIODS_REACHED + 1)
    first, second = (
        sparse.csr_array((links.value, (links.start, links.end - count * links.cell)), shape)
        for links in (one, other)
    )
    differences = abs(first - second).max(axis=1).toarray().ravel()
    is_unlike = differences > _ALIKE * np.abs(one.value).max()
    return int(is_unlike.argmax()) if is_unlike.any() else None
