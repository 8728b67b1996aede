"""Estimators whose steps depend on what they find, and the layouts of their records.

They hold the choices alone. `runner.solvers` has the algorithms, on the public `Hamiltonian`.
"""

import enum
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.base import Combine, Seed, Stage
from cpgf_mpi.stages.bins import Orbitals, Pixels
from cpgf_mpi.stages.estimator import Estimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import Filter
from cpgf_mpi.stages.series import Fermi

HISTORY = 8
"""The earlier iterations that Anderson's mixing draws on."""


class Parts(NamedTuple):
    """A solver's record."""

    numbers: Floats
    maps: Floats
    """Sums over each bin, with shape (maps, bins)."""
    fields: Floats
    """Values on every slot, with shape (fields, slots), which later samples are built from."""


@dataclass(frozen=True)
class Solved(Estimator):
    """An estimator that iterates on each realisation. Its stages only stand for its cost."""

    bins: Orbitals | Pixels
    tolerance: float
    max_iterations: int
    slots: int
    """The slots of the whole lattice, in row format."""
    likely_moments: int
    likely_series: int

    is_trace = False

    @property
    @abstractmethod
    def counts(self) -> tuple[int, int, int]:
        """How many numbers, maps and fields a record has."""

    @property
    @abstractmethod
    def bytes_a_slot(self) -> int:
        """The memory of the solver's own arrays on the host."""

    def parts(self, record: Floats) -> Parts:
        numbers, maps, fields = self.counts
        first, second, third = np.split(record, np.cumsum([numbers, maps * self.bins.count]))
        return Parts(first, second.reshape(maps, -1), third.reshape(fields, self.slots))

    def has_converged(self, record: Floats) -> bool:
        return bool(record[Head.HAS_CONVERGED])

    def can_go_on(self, record: Floats) -> bool:
        """Whether a stored sample ran out of iterations, of which there are now more."""
        return not self.has_converged(record) and record[Head.ITERATIONS] < self.max_iterations

    @property
    def record_shape(self) -> tuple[int, ...]:
        numbers, maps, fields = self.counts
        return (numbers + maps * self.bins.count + fields * self.slots,)

    def record(self, sums: Sums) -> Floats:
        return sums["record"]

    @property
    def own_probes(self) -> int:
        return self.likely_series

    def places(self, system: System) -> Orbitals | Pixels:
        return self.bins

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r, series = Vector("r"), Fermi(self.scale, self.likely_moments, 0.0, self.scale.bound)
        return [Seed(r), Filter("norms", r, (("f", series),)), Combine("copy", ((1, "f"),))]


class Head(enum.IntEnum):
    """The first numbers of every solver's record."""

    HAS_CONVERGED = 0
    ITERATIONS = enum.auto()
    RESIDUAL = enum.auto()
    MOMENTS = enum.auto()


@dataclass(frozen=True)
class NearestStates(Solved):
    """After the `Head` come the levels, their residuals and their participation ratios.

    There is a map of |ψ|² for each level.
    """

    near: float
    count: int
    is_complex: bool

    kind = "eigenstates"

    @staticmethod
    def space_for(count: int) -> int:
        """The vectors that a search for `count` states begins with."""
        return count + max(count // 2, 12)

    @property
    def counts(self) -> tuple[int, int, int]:
        return len(Head) + 3 * self.count, self.count, 0

    @property
    def bytes_a_slot(self) -> int:
        return (16 if self.is_complex else 8) * (2 * self.space_for(self.count) + 6)

    @property
    def needs_double_precision(self) -> bool:
        return True

    def describe(self) -> str:
        return f"search for the {self.count} state(s) nearest to {self.near:g} eV"


class Probed(enum.IntEnum):
    """The numbers after the `Head` in a record of `Densities`."""

    FERMI_ENERGY = len(Head)
    COLOURS = enum.auto()
    DOUBT = enum.auto()
    """The relative error that the colours and the moments leave on a site."""


Order = Literal["none", "pairing", "magnetic"]


@dataclass(frozen=True)
class Densities(Solved):
    """The density on every site, and with an `order` the mean field that it makes.

    After the `Probed` numbers come each of the `totals` and its error. The maps are each of the
    `mapped` values and its variance. The fields are n - ½ of each orbital's other spin, and the
    real and any imaginary part of its pair amplitude.
    """

    order: Order
    interaction: float
    thermal_energy: float
    fermi_energy: float | None
    """The Fermi energy or its first guess; or None for that of the job's mean field."""
    filling: float | None
    """The share of all states that is filled, if that is fixed instead."""
    fermi_range: float
    """How far a fixed filling may move the Fermi energy, in eV."""
    is_complex: bool
    start: str | tuple[tuple[str, float], ...] | None
    start_phase: str | None
    colours: int | None
    moments: int | None

    kind = "densities"

    @property
    def changes_h(self) -> bool:
        return self.order != "none"

    @property
    def totals(self) -> tuple[str, ...]:
        by_order = {
            "pairing": ("gap", "density"),
            "magnetic": ("magnetisation", "density", "moment"),
        }
        return by_order.get(self.order, ("density",))

    @property
    def mapped(self) -> tuple[str, ...]:
        imaginary = ("imaginary gap",) if self.is_complex else ()
        return tuple(one for one in self.totals if one != "moment") + imaginary

    @property
    def field_count(self) -> int:
        return 1 + (self.order == "pairing") + self.is_complex

    @property
    def counts(self) -> tuple[int, int, int]:
        fields = 0 if self.order == "none" else self.field_count
        return len(Head) + len(Probed) + 2 * len(self.totals), 2 * len(self.mapped), fields

    @property
    def bytes_a_slot(self) -> int:
        kept = 0 if self.order == "none" else 2 * HISTORY + 6
        return 160 + 8 * kept * self.field_count // (2 if self.order == "pairing" else 1)

    def added(self, fields: Floats, fermi_energy: float) -> tuple[Floats, NDArray[Any] | None]:
        """The energies and the pairing that some fields put on their orbitals, in eV."""
        energies = self.interaction * fields[0]
        if self.order != "pairing":
            return energies, None
        assert self.fermi_energy is not None
        amplitudes = fields[1] + 1j * fields[2] if self.is_complex else fields[1]
        return energies + (self.fermi_energy - fermi_energy), self.interaction * amplitudes

    def own_values(self, system: System, record: Floats) -> OwnValues:
        """What the mean field of a record adds to its realisation."""
        fields = self.parts(record).fields.reshape(-1, system.geometry.rows, *system.row_shape)
        if system.has_holes:
            fields = fields[:, :, : system.plain.row_shape[0]]
        fermi_energy = float(record[Probed.FERMI_ENERGY])
        return OwnValues(*self.added(fields, fermi_energy), fermi_energy=fermi_energy)

    def describe(self) -> str:
        return "local density" if self.order == "none" else f"{self.order} mean field"


def slots_of(system: System) -> int:
    return system.geometry.rows * math.prod(system.row_shape)
