"""Twisted bilayer graphene at a commensurate angle.

The hopping is the two-centre form of Moon and Koshino, Phys. Rev. B 85, 195458 (2012).
"""

import functools
import math
import re
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Count, Energy, Length, Number, Refusal, Table, checks
from cpgf_mpi.geometry.crystal import preset_name
from cpgf_mpi.geometry.sparse.building import build_cell
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.geometry.sparse.neighbours import hoppings_within
from cpgf_mpi.lattices.presets import BOND

NAME = "twisted-bilayer-graphene"
MAX_INDEX = 200
_SPACING = math.sqrt(3) * BOND
_GRAPHITE = 0.335
"""The distance in nm at which the hopping between the layers is `interlayer`."""
_ANGLE_TOLERANCE = 0.02
"""An angle may differ from a commensurate one by this share."""
_CORNER = np.array([2 / 3, 1 / 3])
"""K, in reciprocal lattice vectors."""
_MOST_SOLVED = 14_000
"""Orbitals of a cell, up to just below the magic angle. Beyond it other levels come as near."""

_Distance = Annotated[Length, Field(ge=0.2, le=1)]


def angle_of(index: int) -> float:
    """In degrees."""
    return math.degrees(2 * math.atan(1 / (math.sqrt(3) * (2 * index + 1))))


def _without_degrees(typed: Any) -> Any:
    if not isinstance(typed, str):
        return typed
    return re.sub(r"(°|deg|degrees)$", "", typed.strip().lower())


class TwistParameters(Table):
    """The arguments of `twisted_bilayer_graphene`."""

    index: Annotated[Count, Field(le=MAX_INDEX)] | None = None
    angle: Annotated[Number, Field(gt=0, le=30), BeforeValidator(_without_degrees)] | None = None
    hopping: Energy = 2.7
    interlayer: Energy = 0.48
    decay: Annotated[Length, Field(ge=0.01, le=1)] = round(0.184 * _SPACING, 6)
    cutoff: Annotated[Length, Field(ge=0.15, le=1.5)] = 0.57
    separation: _Distance = _GRAPHITE
    corrugation: Annotated[Length, Field(ge=0, le=0.1)] = 0.0

    @checks
    def _check(self) -> Self:
        if (self.index is None) == (self.angle is None):
            why = "or angle must be given, and only one of them; the magic angle has index = 31"
            raise Refusal("index", None, why)
        nearest = angle_of(self.chosen_index)
        if self.angle and abs(self.angle - nearest) > _ANGLE_TOLERANCE * nearest:
            why = (
                f"is no commensurate angle in degrees; the nearest is {nearest:.4g}, with index = "
                f"{self.chosen_index}"
            )
            raise Refusal("angle", self.angle, why)
        return self

    @property
    def chosen_index(self) -> int:
        if self.index:
            return self.index
        angle = self.angle or 0.0
        return min(range(1, MAX_INDEX + 1), key=lambda index: abs(angle_of(index) - angle))

    def hopping_along(self, displacements: Floats) -> Floats:
        distance = np.linalg.norm(displacements, axis=1)
        upright = (displacements[:, 2] / distance) ** 2
        pi = -self.hopping * np.exp((BOND - distance) / self.decay)
        sigma = self.interlayer * np.exp((_GRAPHITE - distance) / self.decay)
        return np.asarray(pi * (1 - upright) + sigma * upright)


def _respelt(typed: Any) -> Any:
    return preset_name(typed) if isinstance(typed, str) else typed


class TwistedBilayer(SparseGrid):
    """The [model] table with lattice = "twisted-bilayer-graphene".

    Its cell follows from its `parameters`, so a result needs no file.

    Args:
        lattice: "twisted-bilayer-graphene", which chooses this model in a job file.
        parameters: The angle and the hoppings, as for `twisted_bilayer_graphene`.
    """

    misplaced: ClassVar = {
        **SparseGrid.misplaced,
        **dict.fromkeys(TwistParameters.model_fields, "it belongs in parameters = { ... }"),
        "twist": "the angle between the layers is parameters = { angle = ... }",
    }

    lattice: Annotated[Literal["twisted-bilayer-graphene"], BeforeValidator(_respelt)] = (
        "twisted-bilayer-graphene"
    )
    parameters: TwistParameters

    @functools.cached_property
    def cell(self) -> Cell:
        return _moire_cell(self.parameters)

    @property
    def angle(self) -> float:
        """In degrees."""
        return angle_of(self.parameters.chosen_index)

    @property
    def dirac_energy(self) -> float | None:
        """Where its cones touch, in eV; None if the cell is too large to find that quickly."""
        if "dirac energy" not in self.surveyed and self.summary.orbitals <= _MOST_SOLVED:
            self.surveyed["dirac energy"] = _dirac_energy(self.parameters)
        return self.surveyed.get("dirac energy")


def twisted_bilayer_graphene(
    index: int | None = None, *, cells: Any = (1, 1), **keys: Any
) -> TwistedBilayer:
    """Two graphene sheets, turned against each other about a pair of atoms.

    The angle has cos θ = (3i² + 3i + ½) / (3i² + 3i + 1), and a cell 4 (3i² + 3i + 1) orbitals.

    Atoms at a distance d, of which z is across the layers, have the hopping

        -hopping · exp((0.142 nm - d) / decay) (1 - z²/d²)
        + interlayer · exp((0.335 nm - d) / decay) z²/d²

    Args:
        index: i. The magic angle of 1.05° has 31.
        angle: θ in degrees instead. It must be within 2% of a commensurate one, which is taken.
        cells: The moiré cells along each of their two vectors.
        hopping: In eV; by default 2.7.
        interlayer: In eV; by default 0.48.
        decay: In nm; by default 0.184 lattice constants.
        cutoff: The longest bond, in nm; by default 0.57, just over four carbon bonds.
        separation: Of the layers where their stacking is AB, in nm; by default 0.335.
        corrugation: How much further apart they are where it is AA, in nm; by default 0.
        **keys: Others of the model, such as `magnetic_field`.

    Example:
        Job(model=twisted_bilayer_graphene(31, cells=[4, 4]), dos=...)
    """
    parameters = {key: keys.pop(key) for key in TwistParameters.model_fields if key in keys}
    keys["parameters"] = {"index": index} | parameters
    return TwistedBilayer(cells=cells, **keys)


@functools.lru_cache(maxsize=4)
def _moire_cell(parameters: TwistParameters) -> Cell:
    points, box, names = _atoms(parameters)
    blocks = hoppings_within(points, box, parameters.cutoff, parameters.hopping_along)
    return build_cell(blocks, points, box, 2, orbitals=names)


@functools.lru_cache(maxsize=4)
def _dirac_energy(parameters: TwistParameters) -> float:
    """The level at the moiré K that lies nearest one layer's Dirac point."""
    from scipy import sparse
    from scipy.sparse import linalg  # slow to import

    cells = np.indices((15, 15)).reshape(2, -1).T - 7
    steps = cells @ (_SPACING * np.array([[1, 0, 0], [0.5, math.sqrt(3) / 2, 0]]))
    is_bond = cells.any(axis=1) & (np.linalg.norm(steps, axis=1) <= parameters.cutoff)
    phases = np.cos(2 * np.pi * cells[is_bond] @ _CORNER)
    of_layer = parameters.hopping_along(steps[is_bond]) @ phases

    points, box, _ = _atoms(parameters)
    blocks = hoppings_within(points, box, parameters.cutoff, parameters.hopping_along)
    at_corner = sum(np.exp(2j * np.pi * _CORNER @ shift) * one for shift, one in blocks.items())
    start = np.cos(np.arange(len(points)) ** 2.0) + 0j
    # Without pivoting, a symmetric order keeps the factors many times smaller.
    shift, options = of_layer + 1e-6, {"SymmetricMode": True}
    shifted = sparse.csc_array(at_corner - shift * sparse.eye_array(len(points)))
    factors = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    inverse = linalg.LinearOperator(shifted.shape, factors.solve, dtype=complex)
    levels = shift + 1 / linalg.eigsh(inverse, 1, v0=start, tol=1e-8, return_eigenvectors=False)
    return round(float(levels.mean()), 6)


def _atoms(parameters: TwistParameters) -> tuple[Floats, Floats, list[str]]:
    """Their positions, their box and their names."""
    index = parameters.chosen_index
    side = _SPACING * math.sqrt(3 * index**2 + 3 * index + 1)
    box = side * np.array([[1, 0, 0], [0.5, math.sqrt(3) / 2, 0]])
    layers = {"1": (index, index + 1, -1), "2": (index + 1, index, 1)}
    positions, names = [], []
    for layer, (first, second, sign) in layers.items():
        for sublattice, offset in (("A", 0), ("B", 1)):
            fractions = _sublattice(first, second, offset)
            points = fractions @ box
            points[:, 2] = sign * _separation(parameters, fractions) / 2
            positions.append(points)
            names += [sublattice + layer] * len(points)
    return np.vstack(positions), box, names


def _sublattice(first: int, second: int, offset: int) -> Floats:
    """In fractions of the box, for a layer whose vector (first, second) is the box's first.

    The second is that turned by 60°. Whole numbers decide which atoms are inside.
    """
    count = first**2 + first * second + second**2
    span = np.arange(-2 * (first + second), 2 * (first + second))
    u, v = (3 * steps.ravel() + offset for steps in np.meshgrid(span, span))
    numerators = np.column_stack([(first + second) * u + second * v, first * v - second * u])
    is_inside = ((numerators >= 0) & (numerators < 3 * count)).all(axis=1)
    return np.asarray(numerators[is_inside] / (3 * count))


def _separation(parameters: TwistParameters, fractions: Floats) -> Floats:
    """The lowest harmonics that are largest at the corners, where the stacking is AA."""
    s, t = 2 * np.pi * fractions.T
    stacking = (3 + 2 * (np.cos(s) + np.cos(t) + np.cos(s + t))) / 9
    return np.asarray(parameters.separation + parameters.corrugation * stacking)
