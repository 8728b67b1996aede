"""Structural defects: a pattern of removed sites, added orbitals and changed hoppings."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import AnyCase, Count, Refusal, checks, listed
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Shift
from cpgf_mpi.geometry.landscape import refusing
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.defects.pattern_tables import (
    Added,
    EnergyChange,
    NewHopping,
    own_defect,
)
from cpgf_mpi.hamiltonian.terms.defects.patterns import NAMED, Defect
from cpgf_mpi.hamiltonian.terms.disorder import LARGER_LATTICE, SiteDisorder
from cpgf_mpi.profiles.intervals import Interval

MAX_PARTS = 100
_PARTS = Field(max_length=MAX_PARTS), BeforeValidator(listed)
_OWN_KEYS = "remove", "add", "hoppings", "onsite"


def _hyphenated(name: Any) -> Any:
    return "-".join(name.lower().replace("_", " ").split()) if isinstance(name, str) else name


class _Standing(NamedTuple):
    """Defects, each with the coordinates of its cell and its variant."""

    cells: Indices
    variants: Indices


class Defects(SiteDisorder):
    """A pattern that is put into some cells. No two defects of one table touch the same orbital.

    Places count from the defect's own cell; in `Graphene`, from its A site.

    Args:
        pattern: "stone-wales" or "divacancy", instead of `remove`, `add`, `hoppings` and `onsite`.
        remove: The places that the defect cuts out.
        add: New orbitals, each with a `name`, an `onsite` energy, and a `position` in nm from the
            cell's first orbital.
        hoppings: The hoppings that the defect sets. Each has `from`, `to` and a `value` in eV. An
            end is a place or the name of an added orbital. The value replaces the lattice's own
            hopping, so 0 cuts a bond.
        onsite: The changes of on-site energies. Each has a `site`, and a `value` in eV that is
            added to the site's energy.
        orientation: The orientation of a named pattern, counted from 1. By default each defect
            draws its own.
        concentration: The mean number of defects in a cell. `positions` lists cells instead, and
            `where` is read at a cell's first orbital.
        sublattice: Not allowed, since the pattern says which sites it touches.
        orbitals: Not allowed, since the pattern says which orbitals it touches.

    Example:
        Defects(pattern="stone-wales", concentration="0.1%")
    """

    removes_sites = True
    changes_energies = True

    kind: Annotated[Literal["defects"], AnyCase] = "defects"
    pattern: Annotated[Literal["stone-wales", "divacancy"], BeforeValidator(_hyphenated)] | None = (
        None
    )
    orientation: Count | None = None
    remove: Annotated[tuple[Place, ...], *_PARTS] = ()
    add: Annotated[tuple[Added, ...], *_PARTS] = ()
    hoppings: Annotated[tuple[NewHopping, ...], *_PARTS] = ()
    onsite: Annotated[tuple[EnergyChange, ...], *_PARTS] = ()

    @checks
    def _check(self) -> Self:
        for key in ("sublattice", "orbitals"):
            if getattr(self, key) is not None:
                raise Refusal(key, getattr(self, key), "is the pattern's to say; remove it")
        own = [key for key in _OWN_KEYS if getattr(self, key)]
        if self.pattern and own:
            raise Refusal(own[0], None, "cannot stand beside pattern; remove one of them")
        if not self.pattern and not own:
            why = f'is missing; give "stone-wales" or "divacancy", or any of {", ".join(_OWN_KEYS)}'
            raise Refusal("pattern", None, why)
        if self.orientation and not self.pattern:
            raise Refusal("orientation", self.orientation, "is for a named pattern; remove it")
        return self

    def check(self, geometry: Geometry) -> None:
        why = "needs a lattice of repeated cells; put the defects into the structure itself"
        geometry.require_lattice("disorder.kind", self.kind, why)
        super().check(geometry)
        rivals = self.defect(geometry).rivals
        for shift in (shift for shifts in rivals for shift in shifts):
            if not np.where(geometry.periodic, np.mod(shift, geometry.grid), shift).any():
                why = "is too small for the defect, which would meet itself round a periodic side"
                raise Refusal(f"model.{geometry.size_key}", None, f"{why}; take a larger lattice")
        most = 1 / (1 + len(rivals[0]))
        if self.share > most:
            why = (
                f"leaves no room between these defects; take at most {math.floor(most * 1e3) / 1e3}"
            )
            raise Refusal("disorder.concentration", self.concentration, why)
        self._check_positions(geometry)

    def _check_positions(self, geometry: Geometry) -> None:
        cells = self._given_cells(geometry)
        numbers = _numbers_of(geometry, cells)
        _, distinct, repeats = np.unique(numbers, return_inverse=True, return_counts=True)
        is_crowded = repeats[distinct] > 1
        for chosen, rivals in self._rivals_of(geometry, cells):
            is_crowded[chosen] |= np.isin(rivals, numbers)
        if is_crowded.any():
            place = (self.positions or ())[is_crowded.argmax()]
            why = "puts a defect on orbitals that another touches; move them apart"
            raise Refusal("disorder.positions", place, why)

    # ---- The pattern

    def defect(self, geometry: Geometry) -> Defect:
        name = ("defect", self.pattern, self.orientation, *(getattr(self, k) for k in _OWN_KEYS))
        if name not in geometry.findings:
            if self.pattern:
                geometry.findings[name] = self._named_defect(geometry, self.pattern)
            else:
                parts = self.remove, self.add, self.hoppings, self.onsite
                geometry.findings[name] = own_defect(geometry, *parts)
        found: Defect = geometry.findings[name]
        return found

    def _named_defect(self, geometry: Geometry, name: str) -> Defect:
        geometry.require_positions("disorder.pattern")
        with refusing("disorder.pattern", name):
            by_kind = [NAMED[name](geometry, kind) for kind in range(geometry.row_kinds)]
        variants = tuple(zip(*by_kind, strict=True))
        if not self.orientation:
            return Defect(variants)
        if self.orientation > len(variants):
            why = f"must be from 1 to {len(variants)} on this lattice"
            raise Refusal("disorder.orientation", self.orientation, why)
        return Defect((variants[self.orientation - 1],))

    def chosen(self, geometry: Geometry) -> list[int]:
        return [geometry.anchor]

    def affected(self, geometry: Geometry) -> list[int]:
        changes = self.defect(geometry).variants[0][0].energies
        return sorted({member.component for member, _ in changes})

    def affected_slots(self, geometry: Geometry) -> None:
        return None

    def energy_range(self, geometry: Geometry) -> Interval:
        values = [0.0, *(change.value for change in self.onsite)]
        return Interval(min(values), max(values))

    # ---- Where the defects stand

    @property
    def is_isotropic(self) -> bool:
        return False

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_random(self) -> bool:
        draws_orientation = bool(self.positions and self.pattern and not self.orientation)
        return super().is_random or draws_orientation

    def _given_cells(self, geometry: Geometry) -> Indices:
        name = ("cells of defects", self.positions)
        if name not in geometry.findings:
            cells = [_cell_at(geometry, place) for place in self.positions or ()]
            geometry.findings[name] = np.array(cells, np.int64).reshape(-1, len(geometry.grid))
        return np.asarray(geometry.findings[name])

    def _slot_of(self, geometry: Geometry, place: Place) -> Slot:
        row, column = geometry.locate(_cell_at(geometry, place))
        return int(row), geometry.anchor, int(column)

    def _rivals_of(self, geometry: Geometry, cells: Indices) -> Iterator[tuple[Flags, Indices]]:
        """Masks of these cells, with the number of a cell that is too close to each chosen one."""
        for kind, shifts in enumerate(self.defect(geometry).rivals):
            for shift in shifts:
                reached, is_inside = _moved(geometry, cells, shift)
                chosen = is_inside & (cells[:, -1] % geometry.row_kinds == kind)
                yield chosen, _numbers_of(geometry, reached[chosen])

    def _drawn_cells(self, sample: TermSample, rows: range) -> Indices:
        """The cells in some rows that draw a defect.

        Each cell draws a number, and has a defect if that is below p and below its rivals'. Of n
        cells the least number is below p with the chance 1 - (1 - p)ⁿ, which fixes p.
        """
        geometry, key = sample.geometry, sample.key()
        together = 1 + len(self.defect(geometry).rivals[0])
        chance = 1 - max(1 - together * self.share, 0) ** (1 / together)
        is_small = generator.chance_in_rows(key, rows, geometry.row_shape[1:], chance)
        row, column = np.nonzero(is_small)
        cells = geometry.cell_of(rows.start + row, column)
        own = generator.uniform_at(key, _numbers_of(geometry, cells))
        is_least = np.ones(len(cells), bool)
        for chosen, rivals in self._rivals_of(geometry, cells):
            is_least[chosen] &= own[chosen] < generator.uniform_at(key, rivals)
        return cells[is_least]

    def _cells_in(self, sample: TermSample, rows: range) -> Indices:
        """The cells that have a defect, in some of the lattice's rows."""
        geometry = sample.geometry
        if self.positions is None:
            cells = self._drawn_cells(sample, rows)
        else:
            cells = self._given_cells(geometry)
            row, _ = geometry.locate(cells)
            cells = cells[(rows.start <= row) & (row < rows.stop)]
        is_allowed = geometry.exists(rows)
        if region := self.region_in(sample):
            is_allowed &= region.holds(Sites(geometry, rows))
        row, column = geometry.locate(cells)
        return np.asarray(cells[is_allowed[row - rows.start, geometry.anchor, column]])

    def _standing_near(self, sample: TermSample, rows: range) -> _Standing:
        """All defects that may touch these rows."""
        kept: dict[range, _Standing] = sample.kept.setdefault("standing", {})
        if standing := kept.get(rows):
            return standing
        geometry, defect = sample.geometry, self.defect(sample.geometry)
        near = geometry.rows_near(rows, defect.rows_reached)
        cells = np.vstack([self._cells_in(sample, some) for some in near])
        draws = generator.uniform_at(sample.key("values"), _numbers_of(geometry, cells))
        if len(kept) > geometry.row_kinds:  # each kind of row asks with its own range
            kept.clear()
        kept[rows] = standing = _Standing(cells, (draws * len(defect.variants)).astype(np.int64))
        return standing

    def _reached(
        self, sample: TermSample, rows: range, variant: int, kind: int, shift: Shift
    ) -> tuple[Indices, Indices]:
        """The cells of `covered`, as places in `rows` and columns."""
        geometry = sample.geometry
        cells, variants = self._standing_near(sample, rows)
        chosen = (variants == variant) & (cells[:, -1] % geometry.row_kinds == kind)
        reached, is_inside = _moved(geometry, cells[chosen], shift)
        row, column = geometry.locate(reached[is_inside])
        is_wanted = (rows.start <= row) & (row < rows.stop)
        return row[is_wanted] - rows.start, column[is_wanted]

    def covered(
        self, sample: TermSample, rows: range, variant: int, kind: int, shift: Shift
    ) -> Flags:
        covered = np.zeros((len(rows), sample.geometry.row_shape[1]), bool)
        covered[self._reached(sample, rows, variant, kind, shift)] = True
        return covered

    def selected(self, sample: TermSample, sites: Sites) -> Flags:
        """The orbitals that the defects remove."""
        removed = np.zeros(sites.shape, bool)
        for variant, kind, pattern in self.defect(sample.geometry).patterns:
            for component, shift in pattern.removed:
                row, column = self._reached(sample, sites.rows, variant, kind, shift)
                removed[row, component, column] = True
        return removed

    def energies(self, sample: TermSample, sites: Sites) -> Floats:
        energies = np.zeros(sites.shape)
        for variant, kind, pattern in self.defect(sample.geometry).patterns:
            for (component, shift), value in pattern.energies:
                row, column = self._reached(sample, sites.rows, variant, kind, shift)
                energies[row, component, column] = value
        return energies

    def _count_warnings(self, geometry: Geometry) -> Iterator[Notice]:
        expected = self.share * geometry.orbitals_inside / geometry.row_shape[0]
        if 0 < expected < 1:
            yield Notice(
                "few-defects",
                f"disorder.concentration: {in_percent(self.share)} is {expected:.2g} defects in "
                f"this lattice on average, so many samples have none; {LARGER_LATTICE}",
                subject="defects",
            )


def _cell_at(geometry: Geometry, place: Place) -> Indices:
    """The cell that a place in `positions` names."""
    numbers = tuple(part for part in place if isinstance(part, int))
    with refusing("disorder.positions", place):
        whole = geometry.places_at(numbers)[0] if numbers == place else place
        row, component, column = geometry.slots(whole)[0]
        if component != geometry.anchor:
            name = geometry.unit_cell.sites[geometry.anchor]
            raise ValueError(f"must be on sublattice {name}, from which the pattern counts")
    return geometry.cell_of(np.array(row), np.array(column))


def _moved(geometry: Geometry, cells: Indices, shift: Shift) -> tuple[Indices, Flags]:
    """The cells that lie `shift` away, and whether each is still within the open sides."""
    reached = cells + shift
    is_within = (reached >= 0) & (reached < geometry.grid)
    is_inside = np.asarray((is_within | np.array(geometry.periodic)).all(axis=1))
    return reached % geometry.grid, is_inside


def _numbers_of(geometry: Geometry, cells: Indices) -> Indices:
    """The cells' positions in a random stream."""
    row, column = geometry.locate(cells)
    return row * geometry.row_shape[1] + column
