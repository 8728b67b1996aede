"""What every kind of disorder provides. All orbitals of a site share one draw."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.schema import Fraction, Refusal, Table, checks, listed, spelt, suggest
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.geometry.base import Bond, Grid, Place, Slot
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.places import Points, first_of_site
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect
from cpgf_mpi.hamiltonian.terms.distributions import Distribution
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.profiles.boxes import rounded
from cpgf_mpi.profiles.intervals import Interval

LARGER_LATTICE = "take a larger lattice or a higher concentration"


class Level(NamedTuple):
    """An orbital that is added beside a host. Both numbers are in eV."""

    energy: float
    hopping: float


class Scattered(Table):
    """Disorder on some sites: each with probability `concentration`, or those at `positions`.

    `sublattice` or `orbitals` limit it to one site of the cell, or to some orbitals, and `where`
    to a region. This class does nothing to the sites that it strikes, and a kind overrides whatever
    it does do.

    Args:
        kind: The word that chooses this kind of disorder in a job file.
        concentration: The probability for each site, such as 0.004 or "0.4%".
        positions: A list of places instead: `[x, y]` in graphene, and else as `[3, 4, "A"]`.
        sublattice: The one site of the cell that it may strike.
        orbitals: The names of the only orbitals that it may strike.
        where: A condition on x, y and z in nm, outside which it does nothing.
    """

    everywhere_by_default: ClassVar[bool] = False
    removes_sites: ClassVar[bool] = False
    changes_energies: ClassVar[bool] = False
    changes_bonds: ClassVar[bool] = False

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

    def check(self, model: Grid) -> None:
        """Refuse what does not fit the model, such as a formula that is not finite on it."""
        self.chosen(model)
        if region := self.region(model):
            region.bounds  # noqa: B018
        self.energy_range(model)
        self.factor_range(model)

    # ---- Landscapes

    def region(self, model: Grid) -> Landscape | None:
        """That of `where`."""
        if self.where is None:
            return None
        points = Points.BONDS if self.changes_bonds else Points.SITES
        within = (model.region,) if model.region else ()
        return Landscape("disorder.where", self.where, model, points, True, within=within)

    def landscape(
        self, key: str, given: str | PythonValues, model: Grid, points: Points
    ) -> Landscape:
        """One of its keys, which counts only on its orbitals, in its region and in the shape."""
        within = tuple(filter(None, (model.region, self.region(model))))
        chosen = self.chosen(model)
        return Landscape(f"disorder.{key}", given, model, points, components=chosen, within=within)

    @property
    def holds_python_values(self) -> bool:
        values = (item for value in self._keys().values() for item in _items_of(value))
        return any(isinstance(value, PythonValues) for value in values)

    @property
    def is_uniform(self) -> bool:
        """Whether no formula of position makes one part of the sample differ from another."""
        return self.where is None

    @property
    def is_isotropic(self) -> bool:
        """Whether in the mean it keeps the lattice's rotations and mirrors."""
        return self.is_uniform and not self.positions

    @property
    def is_plain(self) -> bool:
        """Whether its chance, or list, and its `distribution` say all. A device then draws it."""
        return self.is_uniform

    @property
    def correlated_over(self) -> float:
        """The distance in nm over which its values are alike."""
        return 0.0

    # ---- Where it strikes

    @property
    def is_random(self) -> bool:
        """Whether realisations differ from each other."""
        return self.concentration is not None and 0 < self.concentration < 1

    @property
    def is_listed(self) -> bool:
        """Whether it strikes the `listed_cells`, rather than each site by a chance of its own."""
        return self.positions is not None

    @property
    def share(self) -> float:
        """The probability that it strikes each of its chosen sites; 0 for given positions."""
        if self.positions is not None:
            return 0.0
        return 1.0 if self.concentration is None else self.concentration

    def chosen(self, model: Grid) -> list[int]:
        """The orbitals of the cell that it may strike."""
        cell = model.unit_cell
        if self.positions is not None:
            slots = model.slots_at("disorder.positions", self.positions)
            return sorted({component for _, component, _ in slots})
        if self.orbitals:
            found = (_named("orbitals", name, list(cell.index)) for name in self.orbitals)
            return sorted(set().union(*found))
        if self.sublattice:
            return _named("sublattice", self.sublattice, list(cell.sites))
        return list(range(len(cell.sites)))

    def affected(self, model: Grid) -> list[int]:
        """The orbitals of the cell whose energies it may change."""
        return self.chosen(model)

    def affected_slots(self, model: Grid) -> list[Slot] | None:
        """The only places at which it acts, if they are known."""
        if self.positions is None:
            return None
        return model.slots_at("disorder.positions", self.positions)

    def mask(self, sample: "EntrySample", rows: range) -> Flags:
        """Where it strikes the lattice's own orbitals, in row format."""
        struck = self._mask_everywhere(sample, rows)
        if sample.region:
            struck &= sample.region.holds(rows)
        return struck

    def _mask_everywhere(self, sample: "EntrySample", rows: range) -> Flags:
        model = sample.model
        shape = (len(rows), *model.row_shape)
        if self.is_listed:
            struck = np.zeros(shape, bool)
            for component in sample.chosen:
                row, column = self.listed_cells(sample, rows, component)
                struck[row - rows.start, component, column] = True
            return struck
        if self.concentration is None:
            struck = np.ones(shape, bool)
        else:
            hits = generator.chance_in_rows(sample.key(), rows, model.row_shape, self.concentration)
            struck = by_site(model, hits)
        spared = sorted(set(range(shape[1])) - set(sample.chosen))
        struck[:, spared] = False
        return struck

    def listed_cells(
        self, sample: "EntrySample", rows: range, component: int
    ) -> tuple[Indices, Indices]:
        """The rows and the columns at which a listed entry strikes a component, within `rows`."""
        first, stop = np.searchsorted(sample.given_slots[:, 0], [rows.start, rows.stop])
        row, components, column = sample.given_slots[first:stop].T
        is_wanted = components == component
        return row[is_wanted], column[is_wanted]

    # ---- What it does there

    @property
    def distribution(self) -> Distribution | None:
        """Of the number that it draws for each place, which lets a device draw it too."""
        return None

    @property
    def added_level(self) -> Level | None:
        """The orbital that it joins to each one that it strikes."""
        return None

    def defect(self, model: Grid) -> Defect | None:
        """The pattern that it puts in, if that can add orbitals and bonds or set hoppings."""
        return None

    def covered(
        self, sample: "EntrySample", rows: range, variant: int, kind: int, shift: tuple[int, ...]
    ) -> Flags:
        """Where its `defect` reaches, with shape (rows, columns).

        These are the cells that lie `shift` from one that stands in a row of this kind and has this
        variant.
        """
        raise NotImplementedError

    def energies(self, sample: "EntrySample", rows: range) -> Floats:
        """If it `changes_energies`: what it adds to each, in eV and in row format."""
        raise NotImplementedError

    def bond_factors(self, sample: "EntrySample", rows: range, bond: Bond) -> Floats:
        """If it `changes_bonds`: the factor on a bond of each cell, with shape (rows, columns).

        The rows are all of the bond's kind, so their step may be more than 1.
        """
        raise NotImplementedError

    # ---- Bounds, which must hold for every realisation

    def energy_range(self, model: Grid) -> Interval:
        """The least and the most that it adds to an orbital's energy, in eV. It includes 0."""
        return Interval(0.0, 0.0)

    def factor_range(self, model: Grid) -> Interval:
        """The least and the most that it multiplies a hopping by. It includes 1."""
        return Interval(1.0, 1.0)

    def repelled(self, low: float, high: float) -> tuple[float, float]:
        """The range of a level between `low` and `high`, once the `added_level` is joined to it."""
        return low, high

    # ---- What warnings and plans ask

    def mean_shift(self, strongest: Floats) -> Floats | float:
        """What it adds to its orbitals' energies on average. `strongest` is Σ|t|² of each."""
        return 0.0

    def variance(self, strongest: Floats, energies: Floats) -> Floats | float:
        """<V²> in eV², as waves of these `energies` meet it. It should err on the low side."""
        return 0.0

    def obstacle_to_slabs(self) -> str | None:
        """Why parts of the lattice cannot stand for independent samples of it, if they cannot."""
        if self.positions:
            return "disorder at given positions makes the spatial blocks differ by design"
        if not self.is_uniform:
            return "disorder that depends on position makes the spatial blocks differ by design"
        return None

    def doubts(self, model: Grid) -> Iterator[str]:
        """Warnings that it may not be what was meant."""
        region = self.region(model)
        if region and not any(region.bounds):
            yield (
                f"disorder.where = {spelt(self.where)} holds nowhere, so this table does nothing; "
                f"the lattice spans {model.extent_in_words}"
            )
        if region:
            yield from region.doubts_as_condition("disorder.where")
        for key, condition in (("model.shape", model.region), ("disorder.where", region)):
            if condition and (missed := self._places_outside(condition)):
                yield (
                    f"disorder.positions: {len(missed)} of them, such as {spelt(missed[0])}, lie "
                    f"outside {key} and do nothing; move or remove them"
                )
        yield from self._doubts_about_count(model)

    def _places_outside(self, condition: Landscape) -> list[Place]:
        """Those of its `positions` at which a formula does not hold."""
        if not self.positions or not isinstance(condition.given, str):
            return []
        model, firsts = condition.model, first_of_site(condition.model)
        slots = (self._slot_of(model, place) for place in self.positions)
        points = [model.position_of((row, firsts[own], column)) for row, own, column in slots]
        is_outside = condition.reading.formula(*rounded(list(np.transpose(points)))) == 0
        return list(itertools.compress(self.positions, is_outside))

    def _slot_of(self, model: Grid, place: Place) -> Slot:
        """The first orbital that one of its `positions` means."""
        return model.slots(place)[0]

    def _doubts_about_count(self, model: Grid) -> Iterator[str]:
        if not self.concentration:
            return
        cell = model.unit_cell
        sites_in_cell = len({cell.sites[component] for component in self.chosen(model)})
        expected = self.concentration * model.orbitals_inside / len(cell.orbitals) * sites_in_cell
        if expected < 1 and self.concentration < 1:
            yield (
                f"disorder.concentration: {in_percent(self.concentration)} is {expected:.2g} sites "
                f"of this lattice on average, so many samples have none; {LARGER_LATTICE}"
            )

    def further_seconds(self, model: Grid) -> float:
        """Of building, for each orbital on one core, that `for_timing` leaves out."""
        return 0.0

    def for_timing(self, model: Grid) -> Self:
        """An entry that costs as much, and that fits this shrunken model. Not validated."""
        if self.positions:
            return self.unchecked(positions=None, concentration=0.0, where=None)
        has_region = self.where is not None and model.unit_cell.has_geometry
        return self.unchecked(where="1" if has_region else None)


@dataclass(frozen=True)
class EntrySample:
    """One entry of a job's disorder in one realisation, with its own random streams."""

    entry: Scattered
    model: Grid
    labels: tuple[int, int, int]
    """The seed, the realisation's number, and the entry's."""

    def key(self, *labels: int | str) -> np.uint64:
        """Of the stream that says where the entry strikes; with "values", of what it draws."""
        return generator.stream("disorder", *self.labels, *labels)

    def bond_keys(self, bond: Bond) -> tuple[np.uint64, np.uint64]:
        """Those two keys for a bond. All bonds between the same two sites share them."""
        sites = self.model.unit_cell.sites
        pair: list[int | str] = [sites[bond.start], sites[bond.end], *bond.shift]
        return self.key(*pair), self.key("values", *pair)

    @functools.cached_property
    def chosen(self) -> list[int]:
        return self.entry.chosen(self.model)

    @functools.cached_property
    def affected(self) -> list[int]:
        return self.entry.affected(self.model)

    @functools.cached_property
    def region(self) -> Landscape | None:
        return self.entry.region(self.model)

    @functools.cached_property
    def kept(self) -> dict[Any, Any]:
        """What the entry has worked out for some rows, and will need again for the next."""
        return {}

    @functools.cached_property
    def given_slots(self) -> Indices:
        """Those of the entry's positions, sorted by row."""
        slots = self.model.slots_at("disorder.positions", self.entry.positions or ())
        return np.array(sorted(slots), np.int64).reshape(-1, 3)


def by_site(model: Grid, values: NDArray[Any]) -> NDArray[Any]:
    """Give every orbital the value of its site's first. `values` are in row format."""
    sites = model.unit_cell.sites
    if len(set(sites)) == len(sites):
        return values
    return values[:, [sites.index(site) for site in sites]]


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
