"""One realisation of the disorder, a few rows at a time."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.model import generator
from cpgf_mpi.model.disorder import GAUSSIAN_REACH, BondDisorder, Onsite, Vacancies
from cpgf_mpi.model.magnetic import Gauge
from cpgf_mpi.model.system import System

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Realisation:
    """A Hamiltonian of the ensemble. It depends on the seed and its number alone."""

    system: System
    seed: int
    number: int

    def present(self, rows: range) -> Flags:
        """Which slots hold an orbital, in row format."""
        present = self.system.model.exists(rows)
        for index, entry in enumerate(self.system.disorder):
            if isinstance(entry, Vacancies):
                present &= ~(self._balanced(index, rows) if entry.balanced else self._hit(index, rows))
        adatoms = [(present & self._hit(index, rows))[:, [host]] for index, _, host in self.system.adatoms]
        return np.hstack([present, *adatoms]) if adatoms else present

    def onsite(self, rows: range) -> Floats:
        """What disorder adds to the energies of the lattice's own orbitals, in row format."""
        shape = (len(rows), *self.system.model.row_shape)
        energies = np.zeros(shape)
        for index, entry in enumerate(self.system.disorder):
            if isinstance(entry, Onsite):
                draws = _draws(entry, self._key(index, "values"), rows, shape)
                energies += self._by_site(draws) * self._hit(index, rows)
        return energies

    def hopping(self, rows: range, number: int) -> NDArray[Any]:
        """The value of each row's bond `number`, with its disorder and its phase, with shape (rows, columns)."""
        model, kinds = self.system.model, self.system.bonds
        values = np.empty((len(rows), model.row_shape[1]), complex)
        for first in range(min(len(kinds), len(rows))):
            bond, alike = kinds[rows[first] % len(kinds)][number], np.s_[first :: len(kinds)]
            values[alike] = bond.value
            if model.magnetic_field:
                values[alike] *= np.exp(1j * Gauge(model, model.magnetic_field).phases(rows[alike], bond))
            for index, entry in self.system.bond_disorder(bond):
                pair: list[int | str] = [*(model.unit_cell.sites[end] for end in (bond.start, bond.end)), *bond.shift]
                draws = _draws(entry, self._key(index, "values", *pair), rows, values.shape)
                if entry.concentration is not None:
                    draws *= _chance(self._key(index, *pair), rows, values.shape, entry.concentration)
                values[alike] *= 1 + draws[alike]
        return values if self.system.is_complex else values.real

    def _key(self, index: int, *labels: int | str) -> np.uint64:
        return generator.stream("disorder", self.seed, self.number, index, *labels)

    def _by_site(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give every orbital the value of its site's first."""
        sites = self.system.model.unit_cell.sites
        return values if len(set(sites)) == len(sites) else values[:, [sites.index(site) for site in sites]]

    def _hit(self, index: int, rows: range) -> Flags:
        """Where entry `index` of the disorder strikes the lattice's own orbitals, in row format."""
        entry, shape = self.system.disorder[index], (len(rows), *self.system.model.row_shape)
        if entry.positions is not None:
            slots, hit = self._listed[index], np.zeros(shape, bool)
            row, component, column = slots[slice(*np.searchsorted(slots[:, 0], [rows.start, rows.stop]))].T
            hit[row - rows.start, component, column] = True
            return hit
        if entry.concentration is None:
            hit = np.ones(shape, bool)
        else:
            hit = self._by_site(_chance(self._key(index), rows, shape, entry.concentration))
        hit[:, sorted(set(range(shape[1])) - set(self.system.chosen(entry)))] = False
        return hit

    @functools.cached_property
    def _listed(self) -> list[NDArray[np.int64]]:
        """For each entry, the slots of its positions, sorted by row."""
        slots = (self.system.slots("disorder.positions", entry.positions or ()) for entry in self.system.disorder)
        return [np.array(sorted(some), np.int64).reshape(-1, 3) for some in slots]

    def _balanced(self, index: int, rows: range) -> Flags:
        model, concentration = self.system.model, self.system.disorder[index].concentration or 0
        sites, hit = model.unit_cell.sites, np.zeros((len(rows), *model.row_shape), bool)
        size = min(round(concentration * model.orbitals_in_all / len(sites)), model.orbitals_in_all // len(sites))
        for site in set(sites):
            counts = model.count_before(np.r_[rows.start : rows.stop + 1, model.rows], sites.index(site))
            members = generator.subset(
                generator.stream(int(self._key(index)), site), counts[0], counts[-2], size, counts[-1]
            )
            row = np.searchsorted(counts[:-1], members, side="right") - 1
            hit[row, sites.index(site), members - counts[row]] = True
        return self._by_site(hit)


def span(rows: range, shape: tuple[int, ...]) -> tuple[int, int]:
    """The generator's positions for an array of these rows: its entries, counted through the whole lattice."""
    return rows.start * math.prod(shape[1:]), rows.stop * math.prod(shape[1:])


def _chance(key: np.uint64, rows: range, shape: tuple[int, ...], probability: float) -> Flags:
    return generator.chance(key, *span(rows, shape), probability).reshape(shape)


def _draws(entry: Onsite | BondDisorder, key: np.uint64, rows: range, shape: tuple[int, ...]) -> Floats:
    numbers = generator.uniform(key, *span(rows, shape)).reshape(shape)
    if entry.deviation:
        from scipy.special import ndtri  # slow to import

        return np.asarray(entry.deviation * np.clip(ndtri(numbers), -GAUSSIAN_REACH, GAUSSIAN_REACH), float)
    low, high = entry.extent
    return low + (high - low) * numbers
