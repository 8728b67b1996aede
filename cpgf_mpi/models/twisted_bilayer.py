"""The [model] table of twisted bilayer graphene."""

import functools
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.twisted_bilayer import (
    MoireGeometry,
    TwistParameters,
    angle_of,
    atoms_of,
    cell_of,
    moire_cell,
)
from cpgf_mpi.models.base import NEEDS_SPINS
from cpgf_mpi.models.crystal import preset_name
from cpgf_mpi.models.structure import Structure
from cpgf_mpi.models.tiled import TiledModel

TWISTED_BILAYER = "twisted-bilayer-graphene"
_FURTHEST_MOVE = 0.5
"""A displacement of more nm is taken for a position, or for another unit."""


def _as_preset_name(typed: Any) -> Any:
    return preset_name(typed) if isinstance(typed, str) else typed


class TwistedBilayer(TiledModel):
    """The [model] table with lattice = "twisted-bilayer-graphene".

    Its cell follows from its `parameters`, so a result needs no file.

    Args:
        lattice: "twisted-bilayer-graphene", which chooses this model in a job file.
        parameters: The angle and the hoppings, as for `twisted_bilayer_graphene`.
    """

    misplaced: ClassVar = {
        **TiledModel.misplaced,
        **dict.fromkeys(TwistParameters.model_fields, "it belongs in parameters = { ... }"),
        "displacements": "Python takes them, in twisted_bilayer_graphene(...); save that model",
        **dict.fromkeys(("zeeman", "g_factor"), NEEDS_SPINS),
    }

    lattice: Annotated[Literal["twisted-bilayer-graphene"], BeforeValidator(_as_preset_name)] = (
        "twisted-bilayer-graphene"
    )
    parameters: TwistParameters

    @property
    def cell(self) -> Cell:
        return moire_cell(self.parameters)

    @functools.cached_property
    def geometry(self) -> MoireGeometry:
        return MoireGeometry(parameters=self.parameters, **self._tiling_keys())

    def _check_twist(self) -> None:
        if isinstance(self.twist, tuple) and len(self.twist) == 1:
            why = "is the phase across the sides; the layers' angle is parameters = { angle = ... }"
            raise Refusal("twist", self.twist[0], why)
        super()._check_twist()

    @property
    def angle(self) -> float:
        """The angle between the layers, in degrees."""
        return angle_of(self.parameters.chosen_index)

    @property
    def positions(self) -> Floats:
        """The atoms of one moiré cell in nm, with shape (atoms, 3): A1, then B1, A2 and B2."""
        return atoms_of(self.parameters).positions.copy()

    def displaced(self, displacements: Any) -> Structure:
        """The bilayer with its atoms moved, and the hoppings that follow, as a `Structure`."""
        atoms = atoms_of(self.parameters)
        moves = np.asarray(
            displacements(self.positions) if callable(displacements) else displacements
        )
        count = len(atoms.positions)
        if moves.dtype.kind not in "iuf" or moves.shape not in ((count, 2), (count, 3)):
            raise InputError(
                f"displacements must be real, with the shape ({count}, 3) or ({count}, 2), in nm "
                f"and in the order of the model's positions; they are {moves.dtype} with the shape "
                f"{moves.shape}"
            )
        is_sound = (np.abs(moves) <= _FURTHEST_MOVE).all(axis=1)
        if not is_sound.all():
            atom = int(is_sound.argmin())
            raise InputError(
                f"displacements[{atom}] = {format_value(moves[atom].tolist())} must be finite and "
                f"within {_FURTHEST_MOVE} nm; give how far each atom moves, in nm"
            )
        moved = atoms.positions + np.pad(moves, ((0, 0), (0, 3 - moves.shape[1])))
        keys = self.changed_keys()
        if self.neutral_energy is None and self.electrons is None:
            keys["electrons"] = count
        return Structure(
            structure=cell_of(self.parameters, atoms._replace(positions=moved)), **keys
        )


def twisted_bilayer_graphene(
    index: int | None = None, *, cells: Any = (1, 1), displacements: Any = None, **keys: Any
) -> TwistedBilayer | Structure:
    """Two graphene sheets, turned against each other about a pair of atoms.

    The angle has cos θ = (3i² + 3i + ½) / (3i² + 3i + 1), and a cell 4 (3i² + 3i + 1) orbitals.

    Atoms at a distance d, of which z is across the layers, have the hopping

        -hopping · exp((0.142 nm - d) / decay) (1 - z²/d²)
        + interlayer · exp((0.335 nm - d) / decay) z²/d²

    Args:
        index: The index i. The magic angle of 1.05° has 31.
        angle: The angle θ in degrees, instead of `index`. It must be within 2% of a commensurate
            one, which is taken.
        cells: The moiré cells along each of their two vectors.
        hopping: The nearest-neighbour hopping within a layer, in eV; by default 2.7.
        interlayer: The hopping between atoms 0.335 nm above each other, in eV; by default 0.48.
        decay: The decay length of the hoppings, in nm; by default 0.184 lattice constants.
        cutoff: The longest bond, in nm; by default 0.57, just over four carbon bonds.
        separation: The distance between the layers where their stacking is AB, in nm; by default
            0.335.
        corrugation: How much further apart the layers are where their stacking is AA, in nm; by
            default 0.
        relaxed: Whether the layers relax in their planes, by the continuum model of Nam and
            Koshino; by default not.
        displacements: Your own move of each atom in nm, as an array like the model's `positions`,
            or as a function of those. The model is then a `Structure`.
        **keys: Other keys of the model, such as `magnetic_field`.

    Example:
        Job(model=twisted_bilayer_graphene(31, cells=[4, 4]), dos=...)
    """
    parameters = {key: keys.pop(key) for key in TwistParameters.model_fields if key in keys}
    keys["parameters"] = {"index": index} | parameters
    model = TwistedBilayer(cells=cells, **keys)
    return model if displacements is None else model.displaced(displacements)
