"""Twisted bilayer graphene at a commensurate angle.

The hopping is the two-centre form of Moon and Koshino, Phys. Rev. B 85, 195458 (2012).
"""

import functools
import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Count, Energy, Length, Number, Refusal, Table, checks
from cpgf_mpi.geometry.base import CleanLevel
from cpgf_mpi.geometry.sparse.building import build_cell
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.geometry import SparseGeometry
from cpgf_mpi.geometry.sparse.moire_relaxation import relative_displacements
from cpgf_mpi.geometry.sparse.neighbours import hoppings_within
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.presets import BOND

MAX_INDEX = 200
_SPACING = math.sqrt(3) * BOND
_GRAPHITE = 0.335
"""The distance in nm at which the hopping between the layers is `interlayer`."""
_ANGLE_TOLERANCE = 0.02
"""An angle may differ from a commensurate one by this share."""
_CORNER = np.array([2 / 3, 1 / 3])
"""K, in reciprocal lattice vectors."""
_MOST_SOLVED = 14_000
"""The most orbitals of a cell whose Dirac energy is computed.

That reaches to just below the magic angle. Beyond it other levels come as near.
"""

_Distance = Annotated[Length, Field(ge=0.2, le=1)]


def angle_of(index: int) -> float:
    """The commensurate angle of an index, in degrees."""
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
    relaxed: StrictBool = False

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


class Atoms(NamedTuple):
    """The atoms of one moiré cell, in nm."""

    positions: Floats
    box: Floats
    names: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class MoireGeometry(SparseGeometry):
    """A structure whose filling, Dirac point and threefold axis are known."""

    parameters: TwistParameters

    @property
    def may_be_a_supercell(self) -> bool:
        """No, since the names of the orbitals tell the sublattices of each layer already."""
        return False

    @property
    def electrons(self) -> float:
        return self.summary.orbitals

    def fermi_level(self, filling: float) -> CleanLevel | None:
        """The energy at which the Dirac cones touch.

        It is None if the cell is too large to find that quickly.
        """
        if filling != 0.5:
            return None
        if "dirac energy" not in self.surveyed and self.summary.orbitals <= _MOST_SOLVED:
            self.surveyed["dirac energy"] = _dirac_energy(self.parameters)
        energy = self.surveyed.get("dirac energy")
        return None if energy is None else CleanLevel(energy, gap=0.0)

    def is_symmetric_under(self, operation: Floats) -> bool:
        cos, sin = -1 / 2, math.sqrt(3) / 2
        return np.allclose(operation, np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]))


@functools.lru_cache(maxsize=4)
def moire_cell(parameters: TwistParameters) -> Cell:
    return cell_of(parameters, atoms_of(parameters))


def cell_of(parameters: TwistParameters, atoms: Atoms) -> Cell:
    points, box, names = atoms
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

    points, box, _ = atoms_of(parameters)
    blocks = hoppings_within(points, box, parameters.cutoff, parameters.hopping_along)
    at_corner = Hoppings.of_blocks(len(points), 2, list(blocks.items())).at(_CORNER)
    start = np.cos(np.arange(len(points)) ** 2.0) + 0j
    # Without pivoting, a symmetric order keeps the factors many times smaller.
    shift, options = of_layer + 1e-6, {"SymmetricMode": True}
    shifted = sparse.csc_array(at_corner - shift * sparse.eye_array(len(points)))
    factors = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    inverse = linalg.LinearOperator(shifted.shape, factors.solve, dtype=complex)
    levels = shift + 1 / linalg.eigsh(inverse, 1, v0=start, tol=1e-8, return_eigenvectors=False)
    return round(float(levels.mean()), 6)


@functools.lru_cache(maxsize=4)
def atoms_of(parameters: TwistParameters) -> Atoms:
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
    points = np.vstack(positions)
    if parameters.relaxed:
        _relax(parameters, points, box[:, :2], [layer[:2] for layer in layers.values()])
    points.flags.writeable = False
    return Atoms(points, box, names)


def _relax(
    parameters: TwistParameters, points: Floats, box: Floats, steps: list[tuple[int, int]]
) -> None:
    """Move the atoms in place. `steps` is the box's first vector in those of each layer."""
    reciprocal = []
    for first, second in steps:
        vectors = np.linalg.solve([[first, second], [-second, first + second]], box)
        reciprocal.append([[1, 0], [0, 1], [-1, -1]] @ (2 * np.pi * np.linalg.inv(vectors).T))
    lower, upper = reciprocal
    waves, moire = (lower + upper) / 2, lower - upper
    in_plane, sign = points[:, :2], np.sign(points[:, 2])
    apart = relative_displacements(box, waves, moire, in_plane)
    stacking = (3 + 2 * np.cos(in_plane @ moire.T + apart @ waves.T).sum(axis=1)) / 9
    points[:, 2] = sign * (parameters.separation + parameters.corrugation * stacking) / 2
    points[:, :2] += sign[:, None] * apart / 2


def _sublattice(first: int, second: int, offset: int) -> Floats:
    """The atoms of one sublattice of a layer, in fractions of the box.

    The layer's vector (first, second) is the box's first, and the box's second is that turned by
    60°. Whole numbers decide which atoms are inside.
    """
    count = first**2 + first * second + second**2
    span = np.arange(-2 * (first + second), 2 * (first + second))
    u, v = (3 * steps.ravel() + offset for steps in np.meshgrid(span, span))
    numerators = np.column_stack([(first + second) * u + second * v, first * v - second * u])
    is_inside = ((numerators >= 0) & (numerators < 3 * count)).all(axis=1)
    return np.asarray(numerators[is_inside] / (3 * count))


def _separation(parameters: TwistParameters, fractions: Floats) -> Floats:
    """The distance between the layers at some points, in nm.

    It has the lowest harmonics that are largest at the corners, where the stacking is AA.
    """
    s, t = 2 * np.pi * fractions.T
    stacking = (3 + 2 * (np.cos(s) + np.cos(t) + np.cos(s + t))) / 9
    return np.asarray(parameters.separation + parameters.corrugation * stacking)
