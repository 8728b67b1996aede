"""The keys that every model has: its electrons, and a uniform magnetic field."""

import functools
import re
from abc import abstractmethod
from typing import Annotated, Any

from pydantic import BeforeValidator, StrictBool

from cpgf_mpi.base.schema import Energy, MagneticField, Number, Refusal, Unit
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.hamiltonian.terms.magnetic_field import FLUX_QUANTUM, Gauge
from cpgf_mpi.lattices.lattice import Electrons, check_electrons

_ROUNDING_ALLOWED = 0.1
"""A field that is rounded by a larger share gets a warning, which stays with the result."""


def _divided_out(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    match = re.fullmatch(r"\s*([-+]?\d{1,18})\s*/\s*([1-9]\d{0,17})\s*", given)
    return int(match[1]) / int(match[2]) if match else given


Rational = Annotated[Number, BeforeValidator(_divided_out)]
"""A number that may be typed as a quotient, such as "1/3"."""


class GridInField(Grid):
    """A grid that may lie in a uniform magnetic field.

    Args:
        magnetic_field: B along z, in T. Periodic sides need a whole number of flux quanta.
        magnetic_flux: The field as quanta h/e through one cell instead, such as 0.01 or "1/3".
        round_field: Whether to take the nearest field that periodic sides allow.
        electrons: Those of a neutral cell, with both spins, if not the lattice's own. Carrier
            densities count from there, and it sets the default Fermi energy.
        neutral_energy: Instead, the Fermi energy of the neutral sample, in eV.
    """

    magnetic_field: MagneticField = 0.0
    magnetic_flux: Annotated[Rational, Unit("h/e")] | None = None
    round_field: StrictBool = False
    electrons: Electrons | None = None
    neutral_energy: Energy | None = None

    @property
    @abstractmethod
    def cell_area(self) -> float:
        """Of the face of a cell's first two vectors as seen along z, in nm²."""

    @property
    def states_a_cell(self) -> int:
        return self.spin_degeneracy * len(self.unit_cell.orbitals)

    def check_field_keys(self) -> None:
        if self.electrons is not None:
            check_electrons(self.electrons, self.neutral_energy, self.states_a_cell)
        if self.magnetic_flux is not None and self.magnetic_field:
            why = "cannot stand beside magnetic_field; remove one of them"
            raise Refusal("magnetic_flux", self.magnetic_flux, why)
        if self.magnetic_flux and self.cell_area < 1e-12:
            why = "needs two lattice vectors that enclose an area around z; give magnetic_field"
            raise Refusal("magnetic_flux", self.magnetic_flux, why)

    @property
    def field_key(self) -> tuple[str, float]:
        if self.magnetic_flux:
            return "magnetic_flux", self.magnetic_flux
        return "magnetic_field", self.magnetic_field

    @property
    def _asked_field(self) -> float:
        if self.magnetic_flux:
            return self.magnetic_flux * FLUX_QUANTUM / self.cell_area
        return self.magnetic_field

    @functools.cached_property
    def field(self) -> float:
        if self.round_field and self._asked_field:
            return Gauge(self, self._asked_field).rounded_field()
        return self._asked_field

    @property
    def field_as_typed(self) -> float:
        """The field that is used, in the unit of its key."""
        asked = self._asked_field
        return float(f"{self.field_key[1] * self.field / asked:.12g}") if asked else 0.0

    def notes(self) -> list[str]:
        if 1e-12 < self._share_rounded <= _ROUNDING_ALLOWED:
            return [self._rounding_in_words]
        return []

    def doubts(self) -> list[str]:
        if self._share_rounded > _ROUNDING_ALLOWED:
            return [f'{self._rounding_in_words}; take a larger lattice, or make a boundary "open"']
        return []

    @property
    def _share_rounded(self) -> float:
        return abs(self.field / self._asked_field - 1) if self._asked_field else 0.0

    @property
    def _rounding_in_words(self) -> str:
        key, asked = self.field_key
        taken = f"{self.field:.8g} T"
        if self.magnetic_flux:
            taken = f"{self.field_as_typed:.8g} ({taken})"
        return f"model.{key} = {asked:g} is rounded to {taken}, which the periodic sides allow"
