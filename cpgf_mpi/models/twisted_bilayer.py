"""The [model] table of twisted bilayer graphene."""

import functools
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator

from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.twisted_bilayer import (
    MoireGeometry,
    TwistParameters,
    angle_of,
    moire_cell,
)
from cpgf_mpi.models.base import NEEDS_SPINS
from cpgf_mpi.models.crystal import preset_name
from cpgf_mpi.models.tiled import TiledModel

TWISTED_BILAYER = "twisted-bilayer-graphene"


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


def twisted_bilayer_graphene(
    index: int | None = None, *, cells: Any = (1, 1), **keys: Any
) -> TwistedBilayer:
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
        **keys: Other keys of the model, such as `magnetic_field`.

    Example:
        Job(model=twisted_bilayer_graphene(31, cells=[4, 4]), dos=...)
    """
    parameters = {key: keys.pop(key) for key in TwistParameters.model_fields if key in keys}
    keys["parameters"] = {"index": index} | parameters
    return TwistedBilayer(cells=cells, **keys)
