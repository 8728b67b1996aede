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
from cpgf_mpi.hamiltonian.doubling import CopiedBonds, OwnValues, PairBond
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.base import TermSample


@dataclass(frozen=True)
class Realisation:
    """A Hamiltonian of the ensemble. It depends on the seed and its number alone."""

    system: System
    seed: int
    number: int
    own_values: OwnValues | None = None
    """What a mean field or a user has added, within the system's room."""

    @classmethod
    def of(
        cls, system: System, seed: int, realisation: int, own_values: OwnValues | None = None
    ) -> "Realisation":
        """A job's realisation, which may be one of its snapshots."""
        own = system.of_realisation(realisation)
        return cls(own, seed, own.draw_of(realisation), own_values)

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
        for orbital in self.system.plain.added_orbitals:
            sample = self.samples[orbital.term]
            if orbital.term in self.system.wiring.defects:
                added.append(self._at_defects(sample, rows))
            else:
                added.append((present & sample.term.selected(sample, sites))[:, orbital.host])
        if added:
            present = np.hstack([present, np.stack(added, axis=1)])
        return np.hstack([present, present]) if self.system.doubling else present

    def _at_defects(self, sample: TermSample, rows: range) -> Flags:
        """The cells in which defects stand. A defect that adds orbitals has one variant."""
        here, kinds = (0,) * len(sample.geometry.grid), range(self.system.row_kinds)
        cells = [sample.term.covered(sample, rows, 0, kind, here) for kind in kinds]
        return np.asarray(np.any(cells, axis=0))

    def onsite(self, rows: range) -> Floats:
        """What differs from cell to cell on the diagonal, but for a structure's own energies.

        It is in row format, and may lack the last components if they have nothing.
        """
        sites = Sites(self.system.geometry, rows)
        energies = np.zeros(sites.shape)
        for sample in self.samples:
            if sample.term.changes_energies:
                energies += sample.term.energies(sample, sites)
        return energies if self.system is self.system.plain else self._extended(energies, rows)

    def _extended(self, disorder: Floats, rows: range) -> Floats:
        """The `onsite` of all components, with that of the copies and any own values."""
        system, geometry = self.system, self.system.geometry
        energies = np.zeros((len(rows), *system.row_shape))
        plain, count = system.plain.row_shape[0], geometry.component_count
        energies[:, :count] = disorder
        if system.doubling:
            copies = disorder + geometry.listed_energies(rows)
            energies[:, plain : plain + count] = system.doubling.sign * copies
        if own := self.own_values:
            added = own.in_rows(own.energies, rows, geometry.rows)
            energies += np.hstack([added, -added]) if system.has_holes else added
        return energies

    def energies(self, rows: range, zero: float = 0.0) -> Floats:
        """The diagonal of H - zero, in row format."""
        system, geometry = self.system, self.system.geometry
        energies = np.zeros((len(rows), *system.row_shape))
        onsite = self.onsite(rows)
        energies[:, : onsite.shape[1]] = onsite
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
            steps = self._charge_steps(bonds, operator.follows_strain)
        return np.asarray(operator.weight(steps) * self.hoppings(bonds))

    def _charge_steps(self, bonds: Bonds, follows_strain: bool) -> list[Any]:
        """How far each bond moves an electron's charge: backward for holes, and 0 for pairs."""
        if self._pair_of(bonds):
            return list(HERE)
        if self.system.doubling and (originals := self._originals(bonds)):
            sign = self.system.doubling.sign
            return [sign * step for step in self._charge_steps(originals, follows_strain)]
        return self._moved_steps(bonds) if follows_strain else bonds.steps

    def hoppings(self, bonds: Bonds) -> NDArray[Any]:
        """The elements of H on some of its bonds, whether or not their ends are present."""
        if pair := self._pair_of(bonds):
            return self._twisted(self._pairing(pair, bonds), bonds, 1)
        if originals := self._originals(bonds):
            values = self.hoppings(originals)
            return self._twisted(-values.conj(), bonds, 2) if self.system.has_holes else values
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

    # ---- Copies

    def _originals(self, bonds: Bonds) -> Bonds | None:
        """The bonds that these repeat, if they join copies."""
        if isinstance(bonds, CopiedBonds):
            return bonds.originals
        if isinstance(bonds, RepeatedBonds) and bonds.number in self.system.wiring.originals:
            return bonds.of_number(self.system.stencil, self.system.wiring.originals[bonds.number])
        return None

    def _pair_of(self, bonds: Bonds) -> PairBond | None:
        return (
            self.system.wiring.pairs.get(bonds.number) if isinstance(bonds, RepeatedBonds) else None
        )

    def _pairing(self, pair: PairBond, bonds: Bonds) -> NDArray[Any]:
        system, own = self.system, self.own_values
        assert system.doubling and system.doubling.superconductor  # noqa: PT018
        factors = system.doubling.superconductor.factors(system.geometry, bonds.points)
        values = self._clean_values(bonds) * (np.conj(factors) if pair.starts_on_hole else factors)
        if own and own.pairing is not None and pair.is_on_site:
            values += own.in_rows(
                own.pairing[:, pair.bonds[0].start], bonds.rows, system.geometry.rows
            )
        return np.asarray(values)

    def _twisted(self, values: NDArray[Any], bonds: Bonds, times: int) -> NDArray[Any]:
        """The values with the twist's phases, `times` over.

        A twist is a momentum, which holes share with the electrons. A conjugate has reversed it.
        """
        if not (twist := self.system.twist) or not bonds.has_length:
            return values
        return np.asarray(values * np.exp(1j * times * twist.phases(self.samples[-1], bonds)))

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
        own = self.own_values if system.has_holes else None
        return (system, self.seed, self.number, own) if system.has_random_bonds else (system, own)


def _profile_on(profile: str, bonds: Bonds) -> Floats:
    """An operator's profile at the bonds' midpoints, and zero where it is not finite.

    The job has checked the profile on the sites, but not between them.
    """
    values = np.broadcast_to(parsed(profile)(*bonds.forward.points), bonds.shape)
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
