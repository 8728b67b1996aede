"""The local density of states. It needs no random vector."""

import itertools
import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import MAX_MOMENTS, Refusal, Whole, checks, listed
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula, LabelledSites
from cpgf_mpi.estimates.query import MAX_VALUES
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.starts import OneSlot
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.density import Density, DensityQuery, density_heading
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.bins import Orbitals
from cpgf_mpi.stages.estimator import Algorithm, MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import Moments

MAX_LOCAL_ORBITALS = 40_000
_MOST_MOMENTS_IN_ALL = 10 * MAX_MOMENTS

_Places = Annotated[tuple[Place, ...], Field(min_length=1, max_length=MAX_LOCAL_ORBITALS)]
_Corner = Annotated[tuple[Whole, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)]


@dataclass(frozen=True)
class LocalDos(MomentEstimator):
    """A record is <i|T_n(h)|i>, with shape (slots, moments)."""

    slots: tuple[Slot, ...]
    sublattices: tuple[int, ...] | None = None
    """The sublattice of each slot, for starts on one sublattice. If None, it is the component."""
    spin_offset: int = 0
    """The components from an orbital to its copy with the other spin, whose moments are added."""

    kind = "ldos"
    is_trace = False

    @classmethod
    def of(cls, ensemble: Ensemble, moments: int, slots: tuple[Slot, ...]) -> "LocalDos":
        halves = ensemble.system.sublattices
        sublattices = None
        if halves and ensemble.one_sublattice:
            sublattices = tuple(int(halves.of_slot(slot)) for slot in slots)
        system = ensemble.system
        offset = system.plain.row_shape[0] if system.doubling and not system.has_holes else 0
        return cls(ensemble.scale, ensemble.one_sublattice, moments, slots, sublattices, offset)

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm("local dos", version=1)

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.slots), self.moments

    def places(self, system: System) -> Orbitals:
        return Orbitals.at(system, self.slots)

    def stages(self, budget: VectorBudget) -> list[Stage]:
        stages: list[Stage] = []
        for index, slot in enumerate(self.slots):
            row, component, column = slot
            sublattice = self.sublattices[index] if self.sublattices else component
            i = Vector("r", Sublattice(sublattice) if self.one_sublattice else None)
            stages += [Seed(i, OneSlot(slot)), Moments(f"orbital {index}", i, self.moments)]
            if self.spin_offset:
                down = OneSlot((row, component + self.spin_offset, column))
                stages += [Seed(i, down), Moments(f"orbital {index}", i, self.moments)]
        return stages

    def record(self, sums: Sums) -> Floats:
        names = (f"orbital {index}" for index in range(len(self.slots)))
        return np.array([doubled(sums[name], self.moments) for name in names])

    def describe(self) -> str:
        return f"local DOS of {len(self.slots)} orbital(s) from {self.moments} moments"


class LocalDosSettings(Density):
    """The local density of states of some orbitals i, in states per eV:

        ρ_i(E) = g_s <i|A|i> / π,    A = η / ((E - H)² + η²).

    Each orbital costs one recursion over the whole lattice.

    Args:
        sites: A list of places: `[x, y]` in graphene, and else a cell and a name, as `[3, 4, "A"]`.
        window: Instead of `sites`, the lowest and the highest corner of a region, which is plotted
            as a map.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        LocalDosSettings(window=[[0, 0], [20, 10]], energies=0, broadenings=0.05)
    """

    table = "ldos"
    takes_holes = takes_two_spins = True

    sites: _Places | None = None
    window: tuple[_Corner, _Corner] | None = None

    @checks
    def _check_places(self) -> Self:
        if (self.sites is None) == (self.window is None):
            raise Refusal("sites", None, "or window must be given, and only one of them")
        if self.window:
            lowest, highest = self.window
            sides = [high - low + 1 for low, high in zip(lowest, highest, strict=False)]
            if len(lowest) != len(highest) or min(sides) < 1:
                raise Refusal(
                    "window", self.window, "must be its lowest corner and then its highest"
                )
            if math.prod(sides) > MAX_LOCAL_ORBITALS:
                why = f"holds more than {MAX_LOCAL_ORBITALS} orbitals; take a smaller one"
                raise Refusal("window", self.window, f"{why}, or an [ldos_map]")
        return self

    def slots(self, system: System) -> tuple[Slot, ...]:
        """The orbitals asked for. A window's corners are sites of graphene, and else cells."""
        geometry = system.geometry
        key, places = "ldos.sites", self.sites or ()
        if self.window:
            spans = (range(low, high + 1) for low, high in zip(*self.window, strict=True))
            cells = itertools.product(*spans)
            key = "ldos.window"
            places = tuple(place for cell in cells for place in geometry.places_at(cell))
        slots = tuple(dict.fromkeys(geometry.slots_at(key, places)))
        if len(slots) > MAX_LOCAL_ORBITALS or len(slots) * len(self.pairs) > MAX_VALUES:
            why = (
                f"has {len(slots)} orbitals; take at most {MAX_LOCAL_ORBITALS}, and {MAX_VALUES} "
                "values in all"
            )
            raise Refusal("ldos", None, why)
        return slots

    def warnings(self, system: System) -> list[Notice]:
        """A warning if a listed site is outside the shape.

        A window may well reach over the edge of a shape, but a listed site is meant to exist.
        """
        geometry = system.geometry
        if not (self.sites and geometry.region):
            return []
        for row, component, column in self.slots(system):
            if not geometry.exists(range(row, row + 1))[0, component, column]:
                name = geometry.name_of((row, component, column))
                return [
                    Notice(
                        "positions-outside",
                        f"the site {name} of ldos.sites is outside the shape, so its value is 0",
                        subject="ldos.sites",
                    )
                ]
        return []

    def estimator_for(self, ensemble: Ensemble) -> LocalDos:
        slots = self.slots(ensemble.system)
        limit = most_local_moments(len(slots))
        count = self.moments_for(ensemble.scale, self.least_broadening, limit)
        return LocalDos.of(ensemble, count, slots)

    def formulas(
        self, ensemble: Ensemble, estimator: LocalDos, query: DensityQuery
    ) -> list[Formula]:
        def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
            density = estimator.scale.density(records[..., :count], energies, eta, query.kernel)
            return ensemble.system.spin_degeneracy * density

        form = Form(
            density_heading("local density of states", r"\rho", covers_region=bool(self.window)),
            query.conditions,
            sites=LabelledSites(*estimator.places(ensemble.system).sites(ensemble.system)),
            sensitivity=Sensitivity(is_local=True),
        )
        return [Formula(form, values, is_damped=bool(query.kernel))]


def most_local_moments(series: int) -> int:
    """The most moments that each series may have, if one record holds this many `series`."""
    return min(_MOST_MOMENTS_IN_ALL // series, MAX_MOMENTS)
