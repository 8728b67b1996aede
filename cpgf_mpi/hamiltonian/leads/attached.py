"""A lead on its sample: its matrices, with its potential and the phases of the field."""

import functools
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.bonds import StraightPaths
from cpgf_mpi.geometry.leads.cell import LeadCell, Links
from cpgf_mpi.hamiltonian.bounds import padded_scale
from cpgf_mpi.hamiltonian.leads.keys import LeadKeys, check_apart
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.gauge import Gauge
from cpgf_mpi.lattices.hoppings import Hoppings

_SAME_PHASE = 1e-9


@dataclass(frozen=True, eq=False)
class AttachedLead:
    """A lead of a system. A matrix over several cells has one cell's orbitals after another's."""

    keys: LeadKeys
    system: System

    @functools.cached_property
    def cell(self) -> LeadCell:
        return self.keys.cell_on(self.system.geometry)

    @property
    def is_complex(self) -> bool:
        """Whether the lead has complex elements even without the field and the twist."""
        return bool(self.cell.bonds.value.imag.any() or self.cell.contacts.value.imag.any())

    # ---- The layout of its first cells

    @property
    def measuring_cut(self) -> int:
        """The first cell beyond the cut at which the lead's current is measured."""
        return max(int(self.cell.contacts.cell.max()) + 1, self.cell.reach)

    @property
    def injecting_cut(self) -> int:
        """The first cell beyond the cut on which an exact trace puts its sources."""
        return self.measuring_cut + 2 * self.cell.reach

    @property
    def clear_cells(self) -> int:
        """The number of cells before the absorber."""
        return self.injecting_cut + self.cell.reach

    @functools.cached_property
    def heights(self) -> Floats:
        """How far out each orbital stands within its cell, in periods, whatever the face's slant.

        An absorber follows these. One that rose in steps of a cell would reflect at each.
        """
        positions, period = self.cell.positions, self.cell.period
        along = positions @ period / (period @ period)
        across = np.c_[positions - np.outer(along, period), np.ones(len(along))]
        is_slanted = np.ptp(along) > 1
        if is_slanted:
            along = along - across @ np.linalg.lstsq(across, along, rcond=1e-9)[0]
        return np.asarray(along - along.min()).clip(max=1)

    # ---- Matrices

    def hamiltonian(self, cells: range) -> Any:
        """H on some consecutive cells, as a sparse array."""
        from scipy import sparse  # slow to import

        size, bonds = len(self.cell), self.cell.bonds
        depths = np.arange(len(cells))[:, None]
        is_inside = (depths + bonds.cell >= 0) & (depths + bonds.cell < len(cells))
        values = np.broadcast_to(self._with_phases(bonds, cells.start + depths), is_inside.shape)
        start, end = depths * size + bonds.start, (depths + bonds.cell) * size + bonds.end
        shape = (len(cells) * size,) * 2
        matrix = sparse.csr_array((values[is_inside], (start[is_inside], end[is_inside])), shape)
        return matrix + self.keys.potential * sparse.eye_array(shape[0])

    def coupling(self) -> tuple[Indices, Indices, NDArray[Any]]:
        """<orbital| H |slot>, as orbitals from cell 0 on, slots of the system, and values."""
        contacts = self.cell.contacts
        row, slot = np.divmod(contacts.end, math.prod(self.system.geometry.row_shape))
        orbitals = contacts.cell * len(self.cell) + contacts.start
        values = self._with_phases(contacts, contacts.cell)
        return orbitals, row * math.prod(self.system.row_shape) + slot, values

    def cut(self, cell: int) -> tuple[Indices, Indices, Any]:
        """The orbitals before a cell and from it on that bonds join, and H between the two."""
        size, reach = len(self.cell), self.cell.reach
        across = self.hamiltonian(range(cell - reach, cell + reach))[: reach * size, reach * size :]
        inner, outer = map(np.unique, across.nonzero())
        return inner + (cell - reach) * size, outer + cell * size, across[inner][:, outer]

    def _with_phases(self, links: Links, depths: Any) -> NDArray[Any]:
        values = links.value if links.value.imag.any() else links.value.real
        if not self.system.separable_terms:
            return values
        return np.asarray(values * np.exp(1j * self._phases(links, depths)))

    def _phases(self, links: Links, depths: Any) -> Floats:
        return Realisation(self.system, 0, 0).phases_along(self._paths(links, depths))

    def _paths(self, links: Links, depths: Any) -> StraightPaths:
        starts = self.cell.positions[links.start] + np.multiply.outer(depths, self.cell.period)
        return StraightPaths(starts, links.vector, links.crossings)

    @functools.cached_property
    def bloch(self) -> Hoppings:
        """The elements of the infinite lead, in a gauge in which every cell is like the first."""
        size, bonds = len(self.cell), self.cell.bonds
        values = self._with_phases(bonds, 0)
        if self.system.field and not self._repeats_in_the_samples_gauge():
            values = bonds.value * np.exp(1j * self._phases_in_its_own_gauge())
        every = np.arange(size)
        start, end = np.r_[bonds.start, every], np.r_[bonds.end, every]
        values = np.r_[values, np.full(size, self.keys.potential)]
        return Hoppings(size, start, end, np.r_[bonds.cell, 0 * every][:, None], values)

    @property
    def fingerprint(self) -> bytes:
        """A digest that leads with the same channels share, such as the two ends of a wire."""
        bloch, forms = self.bloch, []
        for way in (1, -1):
            steps = way * bloch.cell[:, 0]
            table = np.c_[bloch.start, bloch.end, steps, bloch.value.real, bloch.value.imag] + 0.0
            forms.append(hashlib.sha256(table[np.lexsort(table.T[::-1])].tobytes()).digest())
        return min(forms)

    def _repeats_in_the_samples_gauge(self) -> bool:
        change = self._phases(self.cell.bonds, 1) - self._phases(self.cell.bonds, 0)
        return bool(np.abs(np.exp(1j * change) - 1).max() < _SAME_PHASE)

    def _phases_in_its_own_gauge(self) -> Floats:
        """The phases in the Landau gauge along the lead, with those of any twist."""
        bonds, field = self.cell.bonds, self.system.field
        x, y, _ = self.cell.period
        around = (bonds.crossings @ self.system.geometry.supercell)[:, :2]
        if np.abs(around @ [y, -x]).max() > 1e-9:
            raise field.refusal(
                "leaves no channel in a lead that is periodic across the field, since it has no "
                'edges; give the model boundaries = "open"'
            )
        own = Gauge(np.array([[x, y, 0], [-y, x, 0]]), (False, False), field.tesla)
        paths = self._paths(bonds, 0)
        without_seams = paths._replace(crossings=np.zeros((len(bonds.start), 0), np.int64))
        return self._phases(bonds, 0) - field.gauge.phases(paths) + own.phases(without_seams)


def attached_leads(system: System) -> list[AttachedLead]:
    return [AttachedLead(keys, system) for keys in system.leads]


def check_leads(system: System) -> None:
    """Refuse leads that do not fit the sample, or each other."""
    if not system.leads:
        return
    if system is not system.plain:
        why = "are for normal electrons, without holes or a mean field; remove one of the two"
        raise Refusal("leads", None, why)
    if system.frames:
        raise Refusal("leads", None, "cannot end snapshots; make a job for each structure")
    if system.twist.is_random:
        why = "would give the leads other channels in each realisation; give numbers, or sweep them"
        raise Refusal("model.twist", "random", why)
    if system.field and system.displacing_terms:
        raise system.field.refusal(
            "cannot go on into leads from a strained sample; give the strain moves_sites = false"
        )
    check_apart(system.leads, system.geometry)


def scale_with_leads(system: System) -> Scale:
    """A safe rescaling of the sample and its leads together.

    A lattice's leads are more of that lattice, so only their potentials widen its spectrum. For
    a structure the two spectra are bounded apart, and the contacts add their norm.
    """
    low, high = system.scale().ends
    leads = attached_leads(system)
    if not system.geometry.has_listed_bonds:
        potentials = [0.0, *(lead.keys.potential for lead in leads)]
        return padded_scale(low + min(potentials), high + max(potentials))
    for lead in leads:
        bloch = lead.bloch
        centres = np.bincount(bloch.start, bloch.is_onsite * bloch.value.real)
        radii = np.bincount(bloch.start, ~bloch.is_onsite * np.abs(bloch.value))
        low, high = min(low, (centres - radii).min()), max(high, (centres + radii).max())
    orbitals, slots, values = zip(*(lead.coupling() for lead in leads), strict=True)
    on_leads = (np.bincount(one, np.abs(own)) for one, own in zip(orbitals, values, strict=True))
    places = np.unique(np.concatenate(slots), return_inverse=True)[1]
    on_sample = np.bincount(places, np.abs(np.concatenate(values)))
    norm = math.sqrt(max(sums.max() for sums in on_leads) * on_sample.max())
    return padded_scale(low - norm, high + norm)
