"""The sample's orbitals near its contacts, which the root steps together with the leads."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.engines.base import Engine
from cpgf_mpi.geometry.leads.cell import places_among
from cpgf_mpi.hamiltonian.leads.attached import AttachedLead
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.parallel.team import Team

_SLACK = 1e-3
"""The share of a bond that a box is widened by, against rounding."""


class Collar:
    """The slots that lie within 2 · `depth` bonds of a contact; or without a depth, all slots.

    Those within `depth` bonds are the *inner* ones. All methods are collective.
    """

    def __init__(
        self, engine: Engine, team: Team, leads: Sequence[AttachedLead], depth: int | None
    ) -> None:
        self._engine, self._team = engine, team
        system = engine.setup.system
        self._row_slots = math.prod(system.row_shape)
        slots, is_inner = [], []
        boxes = _Boxes(system, leads)
        for rows in engine.chunks(engine.strip):
            distances = boxes.distances(rows).ravel()
            (found,) = np.nonzero(distances <= (2 * depth - 1 + _SLACK if depth else np.inf))
            slots.append(found + rows.start * self._row_slots)
            is_inner.append(distances[found] <= (depth - 1 + _SLACK if depth else np.inf))
        self._own, own_inner = np.concatenate(slots), np.concatenate(is_inner)
        self._selection = engine.selection(self._own)
        self._inner_selection = engine.selection(self._own[own_inner])
        parts = team.gather((self._own, own_inner)) or [(self._own, own_inner)]
        self.slots: Indices = np.concatenate([own for own, _ in parts])
        """The slots of the whole collar, in order. Only the root has them all."""
        self.inner: Indices = np.flatnonzero(np.concatenate([flags for _, flags in parts]))
        """The places of the inner slots among the `slots`."""
        self._inner_ends = np.cumsum([flags.sum() for _, flags in parts])[:-1]

    def read(self, names: Sequence[str], inner: bool = False) -> NDArray[Any]:
        """Some vectors on the collar, by (vector, real or imaginary part, slot), on the root."""
        selection = self._inner_selection if inner else self._selection
        own = self._engine.read_at(names, selection)
        parts = self._team.gather(own)
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else own

    def write(self, names: Sequence[str], values: NDArray[Any]) -> None:
        """Set some vectors on the inner slots, to the root's `values`."""
        if self._team.size > 1:
            parts = np.split(values, self._inner_ends, axis=-1) if self._team.is_root else []
            values = self._team.scatter([np.ascontiguousarray(part) for part in parts])
        self._engine.write_at(names, self._inner_selection, values)

    def hamiltonian(self, realisation: Realisation) -> tuple[Any, Flags] | None:
        """H - centre on the collar, and which of its slots hold an orbital, on the root."""
        from scipy import sparse  # slow to import

        parts = self._team.gather(self._own_elements(realisation))
        if not self._team.is_root:
            return None
        present, energies, start, end, value = map(np.concatenate, zip(*parts, strict=True))
        start, end = places_among(self.slots, start), places_among(self.slots, end)
        kept = (end >= 0) & present[start] & present[end]
        half = sparse.csr_array((value[kept], (start[kept], end[kept])), (len(self.slots),) * 2)
        return half + half.conj().T + sparse.diags_array(energies * present), present

    def _own_elements(self, realisation: Realisation) -> list[NDArray[Any]]:
        """Whether this rank's slots are present, their energies, and the bonds that start there.

        The bonds' conjugates are implied.
        """
        system, size = realisation.system, self._row_slots
        none = np.zeros(0, np.int64)
        on_slots, on_bonds = [(none.astype(bool), none * 0.0)], [(none, none, none * 0.0)]
        for rows in system.geometry.pieces(self._engine.strip):
            first, last = self._own.searchsorted([rows.start * size, rows.stop * size])
            if not len(here := self._own[first:last] - rows.start * size):
                continue
            energies = realisation.energies(rows, zero=self._engine.setup.scale.centre)
            on_slots.append((realisation.present(rows).ravel()[here], energies.ravel()[here]))
            is_here = np.zeros(len(rows) * size, bool)
            is_here[here] = True
            for bonds in system.bonds(rows, HAMILTONIAN):
                ends = bonds.ends
                start = ends.start_row * size + ends.start_slot
                kept = ends.is_inside & is_here[start - rows.start * size]
                end_row = (ends.start_row + ends.row_step)[kept] % system.geometry.rows
                value = realisation.hoppings(bonds)[kept] * (0.5 if bonds.has_conjugates else 1)
                on_bonds.append((start[kept], end_row * size + ends.end_slot[kept], value))
        return [
            np.concatenate(one) for some in (on_slots, on_bonds) for one in zip(*some, strict=True)
        ]


class _Boxes:
    """A box round each lead's contacts. Its lengths are in the longest bonds along each side."""

    def __init__(self, system: System, leads: Sequence[AttachedLead]) -> None:
        geometry = system.geometry
        supercell = geometry.supercell
        sides = np.vstack([supercell, np.linalg.svd(supercell)[2][len(supercell) :]])
        to_fractions = np.linalg.inv(sides)[:, ~np.array([*geometry.periodic, False, False][:3])]
        vectors = np.reshape([bond.vector for bonds in system.stencil for bond in bonds], (-1, 3))
        longest = np.abs(vectors @ to_fractions).max(axis=0, initial=0)
        if geometry.has_listed_bonds:
            longest = np.maximum(longest, np.abs(geometry.bond_span @ to_fractions).sum(axis=0))
        self._system = system
        self._to_bonds = to_fractions[:, longest > 1e-12] / longest[longest > 1e-12]
        self._limits = []
        for cell in (lead.cell for lead in leads):
            contacts = cell.contacts
            starts = cell.positions[contacts.start] + np.outer(contacts.cell, cell.period)
            ends = (starts + contacts.vector) @ self._to_bonds
            self._limits.append((ends.min(axis=0), ends.max(axis=0)))

    def distances(self, rows: range) -> Floats:
        """The fewest bonds that could lead from each slot to a contact, in row format."""
        sites = self._system.sites(rows)
        places = [
            sum(part * one for part, one in zip(sites.coordinates, side, strict=True) if one)
            for side in self._to_bonds.T
        ]
        nearest = np.full(sites.shape, np.inf)
        for lows, highs in self._limits:
            beyond: Any = 0.0
            for place, low, high in zip(places, lows, highs, strict=True):
                beyond = np.maximum(beyond, np.maximum(low - place, place - high))
            np.minimum(nearest, beyond, out=nearest)
        return nearest
