"""A uniform magnetic field along z, as Peierls phases on the bonds of electrons."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, Paths
from cpgf_mpi.hamiltonian.deformation import UNDEFORMED, Deformation
from cpgf_mpi.hamiltonian.terms.base import Term, TermSample
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM, Gauge

_ROUNDING_ALLOWED = 0.1
"""A field that is rounded by a larger share gets a warning, which stays with the result."""


class AskedField(NamedTuple):
    """The field as a model's keys give it."""

    key: Literal["magnetic_field", "magnetic_flux"] = "magnetic_field"
    typed: float = 0.0
    """The key's value, in T or in quanta through a cell."""
    may_round: bool = False
    splits_spins: bool = False
    """Whether the field has a Zeeman term, beside its phases."""

    def tesla(self, cell_area: float) -> float:
        if self.key == "magnetic_field":
            return self.typed
        if cell_area < 1e-12:
            why = "needs two lattice vectors that enclose an area around z; give magnetic_field"
            raise Refusal(self.key, self.typed, why)
        return self.typed * FLUX_QUANTUM / cell_area


@dataclass(frozen=True, eq=False)
class MagneticField(Term):
    """The magnetic field that a sample has. A field of zero is false."""

    adds_phases = True

    asked: AskedField
    asked_tesla: float
    tesla: float
    gauge: Gauge

    @classmethod
    def fitted(
        cls, asked: AskedField, geometry: Geometry, deformation: Deformation = UNDEFORMED
    ) -> Self:
        """The field on a sample, rounded to what its periodic sides allow if that was asked for."""
        supercell = deformation.supercell_of(geometry)
        asked_tesla = tesla = asked.tesla(geometry.cell_area * deformation.area)
        gauge = Gauge(supercell, geometry.periodic, tesla)
        if asked.may_round and len(gauge.closed_fluxes) and (factor := gauge.nearest_factor()):
            tesla = asked_tesla * factor if factor <= 2 else 0.0
            gauge = Gauge(supercell, geometry.periodic, tesla)
        return cls(asked, asked_tesla, tesla, gauge)

    def __bool__(self) -> bool:
        return bool(self.tesla)

    @property
    def is_random(self) -> bool:
        return False

    @property
    def is_uniform(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return True

    def refusal(self, why: str) -> Refusal:
        """A complaint about the model's key for the field."""
        return Refusal(f"model.{self.asked.key}", self.asked.typed, why)

    def check(self, geometry: Geometry) -> None:
        """Refuse a field that does not fit the torus, and name the nearest that does."""
        if not geometry.has_loops_around_z and not self.asked.splits_spins:
            why = "has no effect, since no loop of this lattice's bonds goes around z; remove it"
            raise self.refusal(why)
        if self.gauge.fits(1):
            return
        why = (
            f"puts {self.gauge.closed_fluxes.min():.6g} flux quanta through the periodic lattice, "
            "which must be a whole number; "
        )
        remedy = 'make a boundary "open"'
        if factor := self.gauge.nearest_factor():
            why += f"the nearest allowed is {self.asked.typed * factor:.8g}; or "
            remedy += ", or set round_field = true"
        raise self.refusal(why + remedy)

    def has_phase(self, bond: Bond) -> bool:
        """Whether a bond of a stencil gets a phase. One without length does, across a seam."""
        return any(bond.vector) or any(bond.shift)

    def phases(self, sample: TermSample, bonds: Paths) -> Floats:
        return self.gauge.phases(bonds)

    # ---- Rounding

    @property
    def as_typed(self) -> float:
        """The field that is used, in the unit of its key."""
        if not self.asked_tesla:
            return 0.0
        return float(f"{self.asked.typed * self.tesla / self.asked_tesla:.12g}")

    def notes(self) -> list[str]:
        """The note that the field was rounded a little."""
        if 1e-12 < self._share_rounded <= _ROUNDING_ALLOWED:
            return [self._rounding_in_words]
        return []

    def warnings(self, geometry: Geometry) -> Iterator[Notice]:
        if self._share_rounded > _ROUNDING_ALLOWED:
            yield Notice(
                "rounded-field",
                f'{self._rounding_in_words}; take a larger lattice, or make a boundary "open"',
                size=self._share_rounded,
            )

    @property
    def _share_rounded(self) -> float:
        return abs(self.tesla / self.asked_tesla - 1) if self.asked_tesla else 0.0

    @property
    def _rounding_in_words(self) -> str:
        taken = f"{self.tesla:.8g} T"
        if self.asked.key == "magnetic_flux":
            taken = f"{self.as_typed:.8g} ({taken})"
        asked = f"model.{self.asked.key} = {self.asked.typed:g}"
        return f"{asked} is rounded to {taken}, which the periodic sides allow"
