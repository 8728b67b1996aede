"""One Hamiltonian of the ensemble, a few rows at a time. Here the terms act on the geometry."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.geometry.bonds import Bonds, Paths, RepeatedBonds, StraightPaths
from cpgf_mpi.geometry.landscape import parsed
from cpgf_mpi.geometry.sites import HERE, Sites
from cpgf_mpi.hamiltonian.deformation import displacement_by
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.base import TermSample


@dataclass(frozen=True)
class Realisation:
    """A Hamiltonian of the ensemble. It depends on the seed and its number alone."""

    system: System
    seed: int
    number: int

    @classmethod
    def of(cls, system: System, seed: int, realisation: int) -> "Realisation":
        """A job's realisation, which may be one of its snapshots."""
        own = system.of_realisation(realisation)
        return cls(own, seed, own.draw_of(realisation))

    @functools.cached_property
    def samples(self) -> list[TermSample]:
        """A `TermSample` for each of the system's terms."""
        geometry, terms = self.system.geometry, enumerate(self.system.terms)
        return [TermSample(term, geometry, self.seed, self.number, place) for place, term in terms]

    # ---- Sites

    def present(self, rows: range) -> Flags:
        """Whether each slot holds an orbital, in row format."""
        sites = Sites(self.system.geometry, rows)
        present = self.system.geometry.exists(rows)
        for sample in self.samples:
            if sample.term.removes_sites:
                present &= ~sample.term.selected(sample, sites)
        added = []
        for orbital in self.system.added_orbitals:
            sample = self.samples[orbital.term]
            if orbital.term in self.system.wiring.defects:
                added.append(self._at_defects(sample, rows))
            else:
                added.append((present & sample.term.selected(sample, sites))[:, orbital.host])
        return np.hstack([present, np.stack(added, axis=1)]) if added else present

    def _at_defects(self, sample: TermSample, rows: range) -> Flags:
        """The cells in which defects stand. A defect that adds orbitals has one variant."""
        here, kinds = (0,) * len(sample.geometry.grid), range(self.system.row_kinds)
        cells = [sample.term.covered(sample, rows, 0, kind, here) for kind in kinds]
        return np.asarray(np.any(cells, axis=0))

    def onsite(self, rows: range) -> Floats:
        """What disorder adds to the energies of the cell's own orbitals, in row format."""
        sites = Sites(self.system.geometry, rows)
        energies = np.zeros(sites.shape)
        for sample in self.samples:
            if sample.term.changes_energies:
                energies += sample.term.energies(sample, sites)
        return energies

    def energies(self, rows: range, zero: float = 0.0) -> Floats:
        """The diagonal of H - zero, in row format."""
        system, geometry = self.system, self.system.geometry
        energies = np.zeros((len(rows), *system.row_shape))
        energies[:, : geometry.component_count] = self.onsite(rows)
        energies -= zero
        energies[:, : geometry.component_count] += geometry.listed_energies(rows)
        energies += np.array(system.energies)[:, None]
        return energies

    # ---- Bonds

    def elements(self, operator: Operator, bonds: Bonds) -> NDArray[Any]:
        """The matrix elements of an operator on some of `system.bonds`."""
        if operator.is_own:
            values = self._with_phases(self._clean_values(bonds), bonds)
            if operator.matrix:
                values *= operator.matrix.factor
            return values * _profile_on(operator.profile, bonds) if operator.profile else values
        steps: Any = HERE
        if operator.reads_displacements:
            steps = self._moved_steps(bonds) if operator.follows_strain else bonds.steps
        return np.asarray(operator.weight(steps) * self.hoppings(bonds))

    def hoppings(self, bonds: Bonds) -> NDArray[Any]:
        """The elements of H on some of its bonds, whether or not their ends are present."""
        values = self._clean_values(bonds)
        for sample, is_touched in self._terms_on(bonds):
            if sample.term.changes_hoppings:
                values *= np.where(is_touched, sample.term.factors(sample, bonds.forward), 1.0)
        if isinstance(bonds, RepeatedBonds):
            self._set_by_defects(values, bonds)
            self._add_couplings(values, bonds)
        return self._with_phases(values, bonds)

    def _clean_values(self, bonds: Bonds) -> NDArray[Any]:
        if self.system.is_complex:
            return np.full(bonds.shape, bonds.value, complex)
        return np.full(bonds.shape, np.real(bonds.value), float)

    def _terms_on(self, bonds: Bonds) -> Iterator[tuple[TermSample, Any]]:
        """Each term of the disorder that acts on any of the bonds, and on which it does."""
        for number, chosen in self.system.bond_terms.items():
            if np.any(is_touched := bonds.touching(chosen)):
                yield self.samples[number], is_touched

    def _set_by_defects(self, values: NDArray[Any], bonds: RepeatedBonds) -> None:
        kind = bonds.rows.start % self.system.row_kinds
        for setting in self.system.wiring.settings.get((kind, bonds.number), ()):
            sample = self.samples[setting.term]
            is_set = sample.term.covered(sample, bonds.span, *setting.place)[:: bonds.rows.step]
            values[is_set] = setting.value if self.system.is_complex else setting.value.real

    def _add_couplings(self, values: NDArray[Any], bonds: RepeatedBonds) -> None:
        for number in self.system.wiring.couplings.get(bonds.number, ()):
            sample, sites = self.samples[number], Sites(self.system.geometry, bonds.rows)
            added = sample.term.couplings(sample, sites, bonds.bond.start, bonds.bond.end)
            values += added if self.system.is_complex else added.real

    # ---- Phases

    def _with_phases(self, values: NDArray[Any], bonds: Bonds) -> NDArray[Any]:
        """Every bond gets its phase here. `values` are changed in place."""
        phases: list[Floats] = []
        for sample, is_touched in self._terms_on(bonds):
            if sample.term.adds_phases:
                own = sample.term.phases(sample, bonds.forward)
                phases.append(np.where(is_touched, bonds.direction * own, 0.0))
        if self.system.separable_terms and bonds.has_length:
            phases.append(self.phases_along(bonds, lambda: bonds.is_real))
        if phases:
            values *= np.exp(1j * sum(phases))
        return values

    def phases_along(self, paths: Paths, are_real: Callable[[], Flags] | None = None) -> Floats:
        """The phases of the field and the twist along paths of the unstrained sample, in radians.

        If only some paths lie in the sample, `are_real` tells which.
        """
        system = self.system
        if system.field and system.displacing_terms:
            paths = self._moved(paths, are_real() if are_real else None)
        samples = zip(system.separable_terms, self.samples[len(system.disorder) :], strict=True)
        return sum((term.phases(sample, paths) for term, sample in samples), np.zeros(()))

    # ---- Strain

    def _moved(self, paths: Paths, is_real: Flags | None) -> Paths:
        """The paths once strain has moved their ends.

        Each end is an image of a site in the moved torus, so that the fluxes add up exactly.
        """
        system, crossings = self.system, paths.crossings
        starts = paths.starts
        ends = starts + paths.vector - crossings @ system.geometry.supercell
        moved = [np.array(points) for points in np.broadcast_arrays(starts, ends)]
        chosen: Any = ... if is_real is None else is_real
        for points in moved:
            points[chosen] += system.displacement(points[chosen])
        ends = moved[1] + crossings @ system.deformation.supercell_of(system.geometry)
        return StraightPaths(moved[0], ends - moved[0], crossings)

    def _moved_steps(self, bonds: Bonds) -> list[Floats]:
        """The x, y and z of the bonds' vectors, once their ends have moved."""
        system, geometry = self.system, self.system.geometry
        if not (system.displacing_terms and bonds.has_length):
            return bonds.steps
        forward = bonds.forward
        change = np.zeros((*bonds.shape, 3))
        middles = np.stack([np.broadcast_to(part, bonds.shape) for part in forward.points], axis=-1)
        halves = np.broadcast_to(forward.vector / 2, middles.shape)
        for term in system.displacing_terms:
            chosen = np.array(bonds.is_real)
            if term.displaces_a_part:
                chosen &= bonds.touching(term.chosen(geometry))
                chosen[chosen] = term.deformed(geometry, middles[chosen])
            middle, half = middles[chosen], halves[chosen]
            change[chosen] += displacement_by([term], geometry, middle + half)
            change[chosen] -= displacement_by([term], geometry, middle - half)
        parts = zip(bonds.steps, np.moveaxis(change, -1, 0), strict=True)
        return [step + bonds.direction * more for step, more in parts]

    def bond_key(self) -> Hashable:
        """A key that is equal for two realisations of a system whose bonds have the same values."""
        system = self.system
        return (system, self.seed, self.number) if system.has_random_bonds else system


def _profile_on(profile: str, bonds: Bonds) -> Floats:
    """An operator's profile at the bonds' midpoints, and zero where it is not finite.

    The job has checked the profile on the sites, but not between them.
    """
    values = np.broadcast_to(parsed(profile)(*bonds.forward.points), bonds.shape)
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
