"""A lead that continues a sample which is made of equal cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.leads.cell import LeadCell, Links, places_among
from cpgf_mpi.lattices.hoppings import Hoppings


@dataclass(frozen=True, eq=False)
class Repetition:
    """A clean sample as copies of one cell. Its *sides* are in the order of the job's `cells`."""

    counts: tuple[int, ...]
    periodic: tuple[bool, ...]
    steps: Floats
    """The vector of each side's cells, in nm."""
    offsets: Floats
    """The position of each orbital of the first cell."""
    site_offsets: Floats
    """The position of each orbital's site, at which a condition is read."""
    elements: Hoppings
    """All elements of H: the energies, and both directions of each bond."""
    slot_in_grid: Callable[[Indices, Indices], Indices]
    """The geometry's slot for some cells within `counts` and their orbitals; -1 for padding."""
    sides_to_axes: Indices
    """The matrix that takes a number for each side to one for each of the geometry's axes."""

    def slots(self, cells: Indices, orbitals: Indices) -> Indices:
        """The slot of each orbital of some cells, or -1 outside the sample."""
        is_inside = ((cells >= 0) & (cells < self.counts)).all(axis=1)
        slots = np.full(len(cells), -1)
        slots[is_inside] = self.slot_in_grid(cells[is_inside], orbitals[is_inside])
        return slots

    def lead(
        self, direction: Indices, is_chosen: Callable[[Indices, Floats], Flags]
    ) -> LeadCell | None:
        """The lead from those orbitals of a face that `is_chosen` takes; None if it takes none.

        An orbital is on the face if one step in this `direction` takes it out of the sample. The
        lead is the line of such steps from each of them.
        """
        cells, orbitals = self._face(direction)
        sites = cells @ self.steps + self.site_offsets[orbitals]
        chosen = is_chosen(self.slots(cells, orbitals), sites)
        if not chosen.any():
            return None
        cells, orbitals = cells[chosen] + direction, orbitals[chosen]
        links, end_cells = self._links_from(cells, orbitals)
        every = np.vstack([cells, end_cells]), np.r_[orbitals, links.end]
        (lines, end_lines), (depths, end_depths) = (
            np.split(one, [len(cells)]) for one in self._lines_through(*every, direction)
        )
        ends = places_among(lines, end_lines)
        bonds = links._replace(end=ends, cell=end_depths - depths[ends]).where(ends >= 0)
        contacts = []
        for depth in range(int(self.elements.reach.max()) + 1):
            slots = self.slots(end_cells + depth * direction, links.end)
            contacts.append(links._replace(end=slots, cell=links.cell + depth).where(slots >= 0))
        positions = cells @ self.steps + self.offsets[orbitals]
        return LeadCell(positions, direction @ self.steps, bonds, Links.joined(contacts))

    def _face(self, direction: Indices) -> tuple[Indices, Indices]:
        """The cells and orbitals of a face, in the order of the rows.

        Only cells near it are visited. The last ones along a side may be part padding.
        """
        slabs = []
        for side in np.flatnonzero(direction):
            spans = [range(count) for count in self.counts]
            step = int(direction[side])
            spans[side] = spans[side][-step - 1 :] if step > 0 else spans[side][:-step]
            corner = [span.start for span in spans]
            slabs.append(np.indices(list(map(len, spans))).reshape(len(spans), -1).T + corner)
        numbers = np.unique(np.ravel_multi_index(np.vstack(slabs).T, self.counts, order="F"))
        near = np.transpose(np.unravel_index(numbers, self.counts, order="F"))
        size = self.elements.size
        cells, orbitals = near.repeat(size, axis=0), np.tile(np.arange(size), len(near))
        is_last = (self.slots(cells, orbitals) >= 0) & (self.slots(cells + direction, orbitals) < 0)
        return cells[is_last], orbitals[is_last]

    def _links_from(self, cells: Indices, orbitals: Indices) -> tuple[Links, Indices]:
        """The elements that start on some orbitals, and the cell of each end within the seams."""
        from scipy import sparse  # slow to import

        elements = self.elements
        numbers = np.arange(len(elements))
        by_start = sparse.csr_array(
            (np.ones(len(elements), bool), (elements.start, numbers)),
            (elements.size, len(elements)),
        )
        start, number = (one.astype(np.int64) for one in by_start[orbitals].nonzero())
        end, shift = elements.end[number].astype(np.int64), elements.cell[number]
        reached = cells[start] + shift
        crossings = np.where(self.periodic, reached // self.counts, 0)
        vector = shift @ self.steps + self.offsets[end] - self.offsets[orbitals[start]]
        links = Links(
            start, end, 0 * start, elements.value[number], vector, crossings @ self.sides_to_axes
        )
        return links, reached - crossings * self.counts

    def _lines_through(
        self, cells: Indices, orbitals: Indices, direction: Indices
    ) -> tuple[Indices, Indices]:
        """A number for the line that each orbital is on, and its place along that line."""
        side = np.flatnonzero(direction)[0]
        depths = cells[:, side] // direction[side]
        feet = np.column_stack([cells - np.outer(depths, direction), orbitals])
        feet -= feet.min(axis=0)
        return np.asarray(np.ravel_multi_index(feet.T, feet.max(axis=0) + 1)), depths


def whole_elements(energies: Floats, bonds: list[Hoppings]) -> Hoppings:
    """The `elements` of a cell, from its energies and its bonds in both directions."""
    every = np.arange(len(energies))
    home = np.zeros((len(energies), bonds[0].axes), np.int64)
    parts = [Hoppings(len(energies), every, every, home, energies), *bonds]
    arrays = ([getattr(one, name) for one in parts] for name in ("start", "end", "cell", "value"))
    return Hoppings(len(energies), *map(np.concatenate, arrays))


def primitive(direction: tuple[int, ...]) -> Indices:
    """The shortest whole step in a direction."""
    return np.asarray(np.array(direction) // math.gcd(*direction))
