"""Momenta: named points, those that a torus allows, and plane waves.

A *reduced* momentum is in reciprocal lattice vectors, and a *wave vector* is Cartesian, in 1/nm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.ranges import read_by
from cpgf_mpi.base.schema import Number, Refusal, checked, listed, suggest
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.system import System

Reduced = tuple[float, ...]

_Numbers = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)]
_GAMMA_ALIASES = {"G": "Γ", "GAMMA": "Γ"}
_CORNERS: dict[int, dict[str, Reduced]] = {
    1: {"X": (0.5,)},
    2: {"X": (0.5, 0.0), "Y": (0.0, 0.5), "M": (0.5, 0.5)},
    3: {
        "X": (0.5, 0.0, 0.0),
        "Y": (0.0, 0.5, 0.0),
        "Z": (0.0, 0.0, 0.5),
        "M": (0.5, 0.5, 0.0),
        "R": (0.5, 0.5, 0.5),
    },
}


def _name_or_numbers(given: Any) -> str | Reduced:
    if isinstance(given, str) and given.strip()[:1].isalpha():
        name = given.strip().upper().replace("\N{PRIME}", "'")
        return _GAMMA_ALIASES.get(name, name)
    try:
        return tuple(checked(_Numbers, "", given))
    except ValueError:
        why = 'must be a name such as "K", or up to three numbers in reciprocal lattice vectors'
        raise ValueError(why) from None


Momentum = Annotated[str | Reduced, read_by(_name_or_numbers)]


def cell_vectors(geometry: Geometry) -> Floats:
    """The lattice vectors of the unit cell, with shape (axes, 3)."""
    return geometry.unit_cell.cell_vectors[: len(geometry.grid)]


def named_points(vectors: Floats) -> dict[str, Reduced]:
    """Γ, and the usual corners of a hexagonal sheet or of a cell with right angles."""
    points: dict[str, Reduced] = {"Γ": (0.0,) * len(vectors)}
    metric = vectors @ vectors.T
    if np.allclose(metric, np.diag(np.diag(metric)), rtol=0, atol=1e-6 * metric.max()):
        return points | _CORNERS[len(vectors)]
    if len(vectors) == 2:
        (aa, ab), (_, bb) = metric
        if np.allclose([bb, 2 * abs(ab)], aa, rtol=1e-3):
            sign = float(np.sign(ab))
            return points | {"K": (2 / 3, sign / 3), "K'": (1 / 3, 2 * sign / 3), "M": (0.5, 0.0)}
    return points


@dataclass(frozen=True)
class Zone:
    """How a job's momenta are read. The program's own are reduced by the geometry's cell.

    Names are those of a primitive cell, of which that cell may be a supercell.
    """

    geometry: Geometry
    steps: tuple[tuple[int, ...], ...] = ()
    """The periodic vectors of the geometry's cell, in those of the primitive cell."""
    has_primitive_numbers: bool = False
    """Whether the job's numbers are reduced by the primitive cell too."""

    @property
    def _steps(self) -> Floats:
        steps = np.eye(len(self.geometry.grid))
        steps[: len(self.steps), : len(self.steps)] = self.steps
        return steps

    def reduced(self, key: str, momentum: str | Reduced) -> Reduced:
        """The reduced momentum that a job's `key` gives, by name or in numbers."""
        axes = len(self.geometry.grid)
        if isinstance(momentum, str):
            points = named_points(
                np.linalg.solve(self._steps, cell_vectors(self.geometry)).astype(float)
            )
            if momentum not in points:
                why = f"is no named point of this lattice; {suggest(momentum, points)}"
                raise Refusal(key, momentum, f"{why}, or give its numbers")
            return tuple((self._steps @ points[momentum]).tolist())
        if len(momentum) != axes:
            why = f"needs {axes} number(s), one for each reciprocal lattice vector"
            raise Refusal(key, momentum, why)
        return tuple((self._steps @ momentum).tolist()) if self.has_primitive_numbers else momentum

    def as_typed(self, momenta: Sequence[Reduced]) -> list[Reduced]:
        """Reduced momenta in the numbers that the job uses."""
        if not self.has_primitive_numbers:
            return [tuple(map(float, one)) for one in momenta]
        typed = np.linalg.solve(self._steps, np.transpose(momenta)).T.round(12) + 0.0
        return list(map(tuple, typed.tolist()))


def wave_vectors(geometry: Geometry, momenta: Any) -> Floats:
    """The wave vectors of reduced momenta, with a last axis of length 3."""
    return np.asarray(2 * np.pi * np.asarray(momenta) @ np.linalg.pinv(cell_vectors(geometry)).T)


def reduced_from(geometry: Geometry, vectors: Floats) -> Floats:
    """The reduced momenta of wave vectors: the inverse of `wave_vectors`."""
    return vectors @ cell_vectors(geometry).T / (2 * np.pi)


def nearest_allowed(system: System, momenta: Floats) -> Floats:
    """The nearest reduced momenta whose waves fit the periodic sides and their fixed twist."""
    geometry = system.geometry
    twist = system.twist.fixed_turns(geometry)
    turns = wave_vectors(geometry, momenta) @ geometry.supercell.T / (2 * np.pi)
    turns = np.where(system.wrapping, np.rint(turns - twist) + twist, turns)
    vectors = 2 * np.pi * turns @ np.linalg.pinv(geometry.supercell).T
    return reduced_from(geometry, vectors).round(12) + 0.0


@dataclass(frozen=True)
class PlaneWave:
    """The start exp(i k·r) on one component, or its real or its imaginary `part`."""

    momentum: Reduced
    component: int
    part: Literal["whole", "real", "imaginary"]

    def values(self, system: System, rows: range) -> NDArray[Any]:
        k = wave_vectors(system.geometry, self.momentum)
        wave: NDArray[Any] = system.geometry.plane_wave(k, rows, self.component)
        if self.part != "whole":
            wave = wave.real if self.part == "real" else wave.imag
        values = np.zeros((len(rows), *system.row_shape), wave.dtype)
        values[:, self.component] = wave
        return values
