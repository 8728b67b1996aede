"""The terms that a job lists as its disorder, and the keys that most of them share."""

import itertools
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Flags, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Fraction, Refusal, Table, checks, format_value, listed, suggest
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.base import Term, TermSample
from cpgf_mpi.hamiltonian.terms.distributions import Distribution
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.profiles.boxes import rounded

LARGER_LATTICE = "take a larger lattice or a higher concentration"


class DisorderTerm(Table, Term):
    """A term whose parameters are the keys of a [[disorder]] table. It has a key `kind`."""

    @property
    def holds_python_values(self) -> bool:
        values = (item for value in self._keys().values() for item in _items_of(value))
        return any(isinstance(value, PythonValues) for value in values)


class SiteDisorder(DisorderTerm):
    """Disorder on some sites: each with probability `concentration`, or those at `positions`.

    `sublattice` or `orbitals` limit it to one site of the cell, or to some orbitals, and `where`
    to a region. All orbitals of a site share one draw. This class only selects sites, and each
    kind says what happens to them.

    Args:
        kind: The word that chooses this kind of disorder in a job file.
        concentration: The probability for each site, such as 0.004 or "0.4%".
        positions: A list of places, instead of a concentration: `[x, y]` in graphene, and else as
            `[3, 4, "A"]`.
        sublattice: The one site of the cell that the disorder may select.
        orbitals: The names of the only orbitals that the disorder may select.
        where: A condition on x, y and z in nm, outside which the disorder does nothing.
    """

    everywhere_by_default: ClassVar[bool] = False

    concentration: Fraction | None = None
    positions: tuple[Place, ...] | None = None
    sublattice: Name | None = None
    orbitals: Annotated[tuple[Name, ...], Field(min_length=1), BeforeValidator(listed)] | None = (
        None
    )
    where: Varying | None = None

    @checks
    def _check_places(self) -> Self:
        if self.concentration is None and self.positions is None and not self.everywhere_by_default:
            raise Refusal("concentration", None, "is missing; add it, or positions")
        if self.sublattice and self.orbitals:
            why = "cannot stand beside sublattice; remove one of them"
            raise Refusal("orbitals", self.orbitals, why)
        for key in ("concentration", "sublattice", "orbitals"):
            if getattr(self, key) is not None:
                self._refuse_beside_positions(key)
        return self

    def _refuse_beside_positions(self, key: str) -> None:
        if self.positions is not None:
            why = "has no meaning beside positions; remove one of them"
            raise Refusal(key, getattr(self, key), why)

    def check(self, geometry: Geometry) -> None:
        """Refuse what does not fit the model, such as a formula that is not finite on it."""
        self.chosen(geometry)
        if region := self.region(geometry):
            region.bounds  # noqa: B018
        self.energy_range(geometry)
        self.factor_range(geometry)

    # ---- Landscapes

    def region(self, geometry: Geometry) -> Landscape | None:
        """The region to which this disorder is confined."""
        if self.where is None:
            return None
        points = Points.BONDS if self.changes_hoppings else Points.SITES
        within = (geometry.region,) if geometry.region else ()
        return Landscape("disorder.where", self.where, geometry, points, True, within=within)

    def landscape(
        self, key: str, given: str | PythonValues, geometry: Geometry, points: Points
    ) -> Landscape:
        """The landscape of a key.

        It counts only on the chosen orbitals, in `where` and the shape.
        """
        within = tuple(filter(None, (geometry.region, self.region(geometry))))
        chosen = self.chosen(geometry)
        return Landscape(
            f"disorder.{key}", given, geometry, points, components=chosen, within=within
        )

    @property
    def is_uniform(self) -> bool:
        return self.where is None

    @property
    def is_isotropic(self) -> bool:
        return self.is_uniform and not self.positions

    @property
    def is_plain(self) -> bool:
        return self.is_uniform

    @property
    def is_random(self) -> bool:
        return self.concentration is not None and 0 < self.concentration < 1

    # ---- The sites that it selects

    @property
    def is_listed(self) -> bool:
        """Whether the term selects its `listed_cells`, rather than each site by its own chance."""
        return self.positions is not None

    @property
    def share(self) -> float:
        if self.positions is not None:
            return 0.0
        return 1.0 if self.concentration is None else self.concentration

    def chosen(self, geometry: Geometry) -> list[int]:
        cell = geometry.unit_cell
        if self.positions is not None:
            slots = geometry.slots_at("disorder.positions", self.positions)
            return sorted({component for _, component, _ in slots})
        if self.orbitals:
            found = (_named("orbitals", name, list(cell.index)) for name in self.orbitals)
            return sorted(set().union(*found))
        if self.sublattice:
            return _named("sublattice", self.sublattice, list(cell.sites))
        return list(range(len(cell.sites)))

    def affected_slots(self, geometry: Geometry) -> list[Slot] | None:
        if self.positions is None:
            return None
        return geometry.slots_at("disorder.positions", self.positions)

    def selected(self, sample: TermSample, sites: Sites) -> Flags:
        selected = self._selected_everywhere(sample, sites)
        if region := self.region_in(sample):
            selected &= region.holds(sites)
        return selected

    def region_in(self, sample: TermSample) -> Landscape | None:
        """The term's `region`, cached for a whole realisation."""
        if "region" not in sample.kept:
            sample.kept["region"] = self.region(sample.geometry)
        region: Landscape | None = sample.kept["region"]
        return region

    def _selected_everywhere(self, sample: TermSample, sites: Sites) -> Flags:
        if self.is_listed:
            selected = np.zeros(sites.shape, bool)
            for component in sample.chosen:
                row, column = self.listed_cells(sample, sites.rows, component)
                selected[row - sites.rows.start, component, column] = True
            return selected
        if self.concentration is None:
            selected = np.ones(sites.shape, bool)
        else:
            selected = sites.chance(sample.key(), self.concentration)
        spared = sorted(set(range(sites.shape[1])) - set(sample.chosen))
        selected[:, spared] = False
        return selected

    def listed_cells(
        self, sample: TermSample, rows: range, component: int
    ) -> tuple[Indices, Indices]:
        """The rows and the columns at which a listed term selects a component, within `rows`."""
        if "slots" not in sample.kept:
            slots = sorted(sample.geometry.slots_at("disorder.positions", self.positions or ()))
            sample.kept["slots"] = np.array(slots, np.int64).reshape(-1, 3)
        by_row = sample.kept["slots"]
        first, stop = np.searchsorted(by_row[:, 0], [rows.start, rows.stop])
        row, components, column = by_row[first:stop].T
        is_wanted = components == component
        return row[is_wanted], column[is_wanted]

    @property
    def distribution(self) -> Distribution | None:
        """The distribution of the number that the term draws for each site or bond."""
        return None

    # ---- What warnings and plans ask

    def reason_against_slabs(self) -> str | None:
        if self.positions:
            return "disorder at given positions makes the spatial blocks differ by design"
        return super().reason_against_slabs()

    def warnings(self, geometry: Geometry) -> Iterator[Notice]:
        region = self.region(geometry)
        if region and not any(region.bounds):
            yield Notice(
                "empty-region",
                f"disorder.where = {format_value(self.where)} holds nowhere, so this table does "
                f"nothing; the lattice spans {geometry.extent_in_words}",
            )
        if region:
            yield from region.condition_warnings("disorder.where")
        for key, condition in (("model.shape", geometry.region), ("disorder.where", region)):
            if condition and (missed := self._places_outside(condition)):
                yield Notice(
                    "positions-outside",
                    f"disorder.positions: {len(missed)} of them, such as "
                    f"{format_value(missed[0])}, lie outside {key} and do nothing; move or remove "
                    "them",
                    subject=key,
                )
        yield from self._count_warnings(geometry)
        yield from self._name_warnings(geometry)

    def _places_outside(self, condition: Landscape) -> list[Place]:
        """The `positions` at which a formula does not hold."""
        if not self.positions or not isinstance(condition.given, str):
            return []
        geometry, firsts = condition.geometry, condition.geometry.first_of_site
        slots = (self._slot_of(geometry, place) for place in self.positions)
        points = [geometry.position_of((row, firsts[own], column)) for row, own, column in slots]
        is_outside = condition.reading.formula(*rounded(list(np.transpose(points)))) == 0
        return list(itertools.compress(self.positions, is_outside))

    def _slot_of(self, geometry: Geometry, place: Place) -> Slot:
        """The first orbital that one of the `positions` means."""
        return geometry.slots(place)[0]

    def _count_warnings(self, geometry: Geometry) -> Iterator[Notice]:
        if not self.concentration:
            return
        cell = geometry.unit_cell
        sites_in_cell = len({cell.sites[component] for component in self.chosen(geometry)})
        expected = (
            self.concentration * geometry.orbitals_inside / len(cell.orbitals) * sites_in_cell
        )
        if expected < 1 and self.concentration < 1:
            yield Notice(
                "few-defects",
                f"disorder.concentration: {in_percent(self.concentration)} is {expected:.2g} sites "
                f"of this lattice on average, so many samples have none; {LARGER_LATTICE}",
            )

    def _name_warnings(self, geometry: Geometry) -> Iterator[Notice]:
        """Warnings that a name is both a site's and an orbital's.

        An unnamed site takes the name of its first orbital, so this is common.
        """
        cell, axes = geometry.unit_cell, len(geometry.grid)
        if self.sublattice:
            key = "sublattice"
            names = [cell.sites[self.chosen(geometry)[0]]]
        else:
            key = "positions"
            names = [str(place[axes]) for place in self.positions or () if len(place) == axes + 1]
        for name in dict.fromkeys(names):
            members = cell.site_orbitals.get(name)
            if members is None or name not in cell.index or members == [cell.index[name]]:
                continue
            orbitals = [cell.orbitals[number].name for number in members]
            site = cell.sites[cell.index[name]]
            alone = f"end the place with {format_value(site)}, {format_value(name)}"
            if self.sublattice:
                alone = f"use orbitals = {format_value([name])}"
            yield Notice(
                "ambiguous-name",
                f"disorder.{key}: {format_value(name)} is taken as the site with the orbitals "
                f"{format_value(orbitals)}; for the orbital of that name alone, {alone}; to "
                "confirm the site, give its orbitals a `site` of another name",
                subject=name,
            )

    def for_timing(self, geometry: Geometry) -> Self:
        if self.positions:
            return self.unchecked(positions=None, concentration=0.0, where=None)
        has_region = self.where is not None and geometry.unit_cell.has_positions
        return self.unchecked(where="1" if has_region else None)


def _items_of(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _named(key: str, name: str, names: list[str]) -> list[int]:
    """The places of a name in a list. Letter case counts only where it tells two names apart."""
    found = [index for index, known in enumerate(names) if known == name]
    if not found:
        loosely = name.strip().lower()
        found = [index for index, known in enumerate(names) if known.lower() == loosely]
    if not found:
        why = f"is not in this lattice; {suggest(name, dict.fromkeys(names))}"
        raise Refusal(f"disorder.{key}", name, why)
    return found
