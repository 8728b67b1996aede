"""The keys that every [model] table has, and the Hamiltonian that they stand for."""

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, StrictBool

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    AnyCase,
    Energy,
    Number,
    Refusal,
    Table,
    Tesla,
    Unit,
    checked,
    listed,
)
from cpgf_mpi.base.wording import worded
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.crystal import CrystalGeometry
from cpgf_mpi.geometry.landscape import Varying
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.geometry import SparseGeometry
from cpgf_mpi.hamiltonian.doubling import Doubling, Superconductor
from cpgf_mpi.hamiltonian.system import Charge, System
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.magnetic_field import AskedField, MagneticField
from cpgf_mpi.hamiltonian.terms.twist import Twist
from cpgf_mpi.hamiltonian.terms.zeeman import Zeeman
from cpgf_mpi.lattices.lattice import Electrons, Lattice, check_electrons
from cpgf_mpi.lattices.spin_order import HOW_TO_DECLARE_SPINS

Boundary = Annotated[Literal["periodic", "open"], AnyCase]
NEEDS_SPINS = "it is for models whose orbitals have a spin"


def _divided_out(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    match = re.fullmatch(r"\s*([-+]?\d{1,18})\s*/\s*([1-9]\d{0,17})\s*", given)
    return int(match[1]) / int(match[2]) if match else given


Rational = Annotated[Number, BeforeValidator(_divided_out)]
"""A number that may be typed as a quotient, such as "1/3"."""


def _twist(given: Any) -> Any:
    if isinstance(given, str) and given.strip().lower() == "random":
        return "random"
    try:
        return checked(tuple[Rational, ...], "", listed(given))
    except InputError:
        why = 'must be "random", or a number of turns for each side, such as [0.25, 0]'
        raise ValueError(why) from None


class ModelTable(Table, ABC):
    """A clean sample, with its boundaries, its field and its electrons.

    Args:
        shape: A condition on x, y and z, in nm. Sites outside it are gone.
        twist: The twist θ for each side L, with ψ(r + L) = exp(2πi θ) ψ(r); or "random".
        magnetic_field: The field B along z, in T. Periodic sides need a whole number of flux
            quanta.
        magnetic_flux: The field in quanta h/e through one cell, such as 0.01 or "1/3", instead of
            `magnetic_field`.
        round_field: Whether to take the nearest field that periodic sides allow.
        electrons: The number of electrons in a neutral cell, with both spins, if not the lattice's
            own. Carrier densities count from there, and it sets the default Fermi energy.
        neutral_energy: The Fermi energy of the neutral sample in eV, instead of `electrons`.
        superconductor: The keys of a `Superconductor`, which double the model into electrons and
            holes.
    """

    magnetic_field: Tesla = 0.0
    magnetic_flux: Annotated[Rational, Unit("h/e")] | None = None
    round_field: StrictBool = False
    electrons: Electrons | None = None
    neutral_energy: Energy | None = None
    shape: Varying | None = None
    superconductor: Superconductor | None = None
    twist: Annotated[tuple[float, ...] | Literal["random"], BeforeValidator(_twist)] | None = None

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """The clean sample's orbitals and bonds. It is made once."""

    @property
    def unit_cell(self) -> Lattice:
        """The clean, infinite lattice, with any Zeeman term."""
        return self.geometry.unit_cell

    @property
    def spin_degeneracy(self) -> int:
        return self.geometry.spin_degeneracy

    def system(self, disorder: Sequence[Term] = ()) -> System:
        """The ensemble of Hamiltonians that this model has with some disorder."""
        twist = Twist.of(self.geometry, self.twist)
        system = System(self.geometry, tuple(disorder), self._asked_field, twist, self._charge)
        return (
            system.extended(Doubling(self.superconductor), None) if self.superconductor else system
        )

    @property
    def _asked_field(self) -> AskedField:
        if self.magnetic_flux:
            return AskedField("magnetic_flux", self.magnetic_flux, self.round_field)
        return AskedField("magnetic_field", self.magnetic_field, self.round_field)

    @property
    def _charge(self) -> Charge:
        if (self.electrons, self.neutral_energy) != (None, None):
            return Charge(self.electrons, self.neutral_energy)
        return Charge(self.geometry.electrons, self.unit_cell.neutral_energy)

    @property
    def snapshot_cells(self) -> tuple[Cell, ...]:
        """The cell of each snapshot; none, unless the model is a list of structures."""
        return ()

    # ---- A structure's file

    def look_for_arrays_near(self, folder: Path) -> None:
        """Tell the model where its result is, since a file that it names may have moved there."""

    def find_arrays_in(self, other: Any) -> None:
        """Take a structure's arrays from the same structure, or from its file."""
        given = worded("--structure", "structure=")
        raise InputError(f"this is no result of a structure; remove {given}")

    # ---- Checks

    def _check_shared_keys(self) -> None:
        """Refuse what does not fit, once the table's own keys are known to be sound."""
        if self.magnetic_flux is not None and self.magnetic_field:
            why = "cannot stand beside magnetic_field; remove one of them"
            raise Refusal("magnetic_flux", self.magnetic_flux, why)
        geometry = self.geometry
        if self.magnetic_flux:
            self._asked_field.tesla(geometry.cell_area)
        if self.electrons is not None:
            check_electrons(self.electrons, self.neutral_energy, geometry.states_a_cell)
        self._check_twist()
        geometry.outline  # noqa: B018 (refuses an empty shape)

    @property
    def _side_count(self) -> int:
        """The sides that `boundaries` and `twist` speak of."""
        return len(self.geometry.grid)

    def _check_twist(self) -> None:
        geometry = self.geometry
        if (
            self.twist is not None
            and not any(geometry.periodic)
            and (self.twist == "random" or not self._side_count)
        ):
            raise Refusal("twist", self.twist, 'needs a boundary that is "periodic"; remove it')
        if not isinstance(self.twist, tuple):
            return
        if len(self.twist) != self._side_count:
            raise Refusal("twist", self.twist, f"needs {self._side_count} number(s), one a side")
        for axis in Twist.of(geometry, self.twist).axes:
            if not geometry.periodic[axis]:
                side = geometry.side_name(axis)
                why = f'turns {side}, which is open; give it 0, or make it "periodic"'
                raise Refusal("twist", self.twist, why)


class ModelWithSpins(ModelTable):
    """A model whose orbitals may declare their spin.

    Args:
        zeeman: The vector b in the term b · σ on orbitals that have a spin, in eV: [x, y, z], or z
            alone.
        g_factor: The factor g, which adds g μ_B B / 2 to the z of `zeeman`.
    """

    zeeman: Annotated[tuple[Energy, ...], BeforeValidator(listed)] | None = None
    g_factor: Number | None = None

    @property
    @abstractmethod
    def _without_zeeman(self) -> CrystalGeometry | SparseGeometry: ...

    @functools.cached_property
    def geometry(self) -> Geometry:
        return self._with_zeeman(self._unstrained_tesla)

    @property
    def _unstrained_tesla(self) -> float:
        if not self.g_factor:
            return 0.0
        return MagneticField.fitted(self._asked_field, self._without_zeeman).tesla

    def _with_zeeman(self, tesla: float) -> Geometry:
        geometry = self._without_zeeman
        zeeman = Zeeman.of(self.zeeman, self.g_factor, tesla)
        return geometry.plus(zeeman.on(geometry)) if zeeman else geometry

    @property
    def _asked_field(self) -> AskedField:
        return super()._asked_field._replace(splits_spins=bool(self.g_factor))

    def system(self, disorder: Sequence[Term] = ()) -> System:
        """The ensemble of Hamiltonians that this model has with some disorder.

        A strain changes the field that a given flux means, and with it the Zeeman term.
        """
        system = super().system(disorder)
        if not self.g_factor or system.field.tesla == self._unstrained_tesla:
            return system
        return replace(system, geometry=self._with_zeeman(system.field.tesla))

    def _check_zeeman(self) -> None:
        if self.zeeman is not None and len(self.zeeman) not in (1, 3):
            raise Refusal("zeeman", self.zeeman, "needs three energies [x, y, z], or z alone")
        for key in ("zeeman", "g_factor"):
            if getattr(self, key) is not None and not self._without_zeeman.unit_cell.spin_pairs:
                why = f"needs orbitals that declare their spin; {HOW_TO_DECLARE_SPINS}"
                raise Refusal(key, getattr(self, key), why)
