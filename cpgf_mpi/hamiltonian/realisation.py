"""One realisation of the disorder, a few rows at a time."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.geometry.base import Bond
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.disorder import EntrySample
from cpgf_mpi.hamiltonian.terms.magnetic_field import Gauge


@dataclass(frozen=True)
class Realisation:
    """A Hamiltonian of the ensemble. It depends on the seed and its number alone."""

    system: System
    seed: int
    number: int

    @functools.cached_property
    def samples(self) -> list[EntrySample]:
        """One for each entry of the disorder."""
        return [
            EntrySample(entry, self.system.model, (self.seed, self.number, index))
            for index, entry in enumerate(self.system.disorder)
        ]

    def present(self, rows: range) -> Flags:
        """Which slots hold an orbital, in row format."""
        present = self.system.model.exists(rows)
        for sample in self.samples:
            if sample.entry.removes_sites:
                present &= ~sample.entry.mask(sample, rows)
        added = []
        for orbital in self.system.added_orbitals:
            sample = self.samples[orbital.entry]
            if orbital.entry in self.system.wiring.defects:
                added.append(self._at_defects(sample, rows))
            else:
                added.append((present & sample.entry.mask(sample, rows))[:, orbital.host])
        return np.hstack([present, np.stack(added, axis=1)]) if added else present

    def _at_defects(self, sample: EntrySample, rows: range) -> Flags:
        """The cells in which they stand. A defect that adds orbitals has one variant."""
        here, kinds = (0,) * len(sample.model.grid), range(len(self.system.bonds))
        cells = [sample.entry.covered(sample, rows, 0, kind, here) for kind in kinds]
        return np.asarray(np.any(cells, axis=0))

    def onsite(self, rows: range) -> Floats:
        """What disorder adds to the energies of the lattice's own orbitals, in row format."""
        energies = np.zeros((len(rows), *self.system.model.row_shape))
        for sample in self.samples:
            if sample.entry.changes_energies:
                energies += sample.entry.energies(sample, rows)
        return energies

    def hopping(self, rows: range, number: int) -> NDArray[Any]:
        """Each cell's bond `number` with its disorder and its phase, with shape (rows, columns)."""
        system, kinds = self.system, len(self.system.bonds)
        dtype = complex if system.is_complex else float
        values = np.empty((len(rows), system.row_shape[1]), dtype)
        for first in range(min(kinds, len(rows))):
            kind, alike = rows[first] % kinds, np.s_[first::kinds]
            bond = system.bonds[kind][number]
            values[alike] = self._in_kind(bond.value)
            for index in system.bond_disorder(bond):
                sample = self.samples[index]
                values[alike] *= sample.entry.bond_factors(sample, rows[alike], bond)
            for setting in system.wiring.settings.get((kind, number), ()):
                sample = self.samples[setting.entry]
                is_set = sample.entry.covered(sample, rows, *setting.place)
                values[is_set] = self._in_kind(setting.value)
            if system.has_phase(number):
                values[alike] *= np.exp(1j * self._phases(rows[alike], bond))
        return values

    def _in_kind(self, value: complex) -> complex:
        """As a real number, if H is real."""
        return value if self.system.is_complex else value.real

    def _phases(self, rows: range, bond: Bond) -> Floats:
        """Of the field, and of the twist on bonds that cross a seam, in radians."""
        model = self.system.model
        phases = np.zeros((len(rows), model.row_shape[1]))
        if model.field:
            starts = self.system.positions(rows)[:, bond.start]
            phases += Gauge(model, model.field).phases(rows, bond, starts)
        if model.twisted_axes:
            crossings = (model.cells_at(rows) + bond.shift) // model.grid
            phases += 2 * np.pi * crossings @ model.twist_in(self.seed, self.number)
        return phases
