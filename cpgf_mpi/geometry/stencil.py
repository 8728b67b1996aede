"""The keys that all lattices of repeated cells share: a shape and twisted boundaries."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, checked, listed, spelt
from cpgf_mpi.geometry.base import Slot
from cpgf_mpi.geometry.landscape import Landscape, Varying
from cpgf_mpi.geometry.outline import Outline, is_cut_short, outline_of
from cpgf_mpi.models.base import GridInField, Rational


def _twist(given: Any) -> Any:
    if isinstance(given, str) and given.strip().lower() == "random":
        return "random"
    try:
        return checked(tuple[Rational, ...], "", listed(given))
    except InputError:
        why = 'must be "random", or a number of turns for each side, such as [0.25, 0]'
        raise ValueError(why) from None


class CellGrid(GridInField):
    """Copies of one cell.

    Args:
        shape: A condition on x, y and z, in nm. Sites outside it are gone.
        twist: θ for each side L, with ψ(r + L) = exp(2πi θ) ψ(r); or "random".
    """

    shape: Varying | None = None
    twist: Annotated[tuple[float, ...] | Literal["random"], BeforeValidator(_twist)] | None = None

    def check_keys(self) -> None:
        """Refuse what does not fit, once the lattice itself is known to be sound."""
        self.check_field_keys()
        self._check_twist()
        if self.shape is not None:
            self._outline  # noqa: B018 (refuses an empty one)

    def _check_twist(self) -> None:
        if self.twist == "random" and not any(self.periodic):
            raise Refusal("twist", self.twist, 'needs a boundary that is "periodic"; remove it')
        if not isinstance(self.twist, tuple):
            return
        if len(self.twist) != len(self.grid):
            raise Refusal("twist", self.twist, f"needs {len(self.grid)} number(s), one a side")
        for axis in self.twisted_axes:
            if not self.periodic[axis]:
                side = self.side_name(axis)
                why = f'turns {side}, which is open; give it 0, or make it "periodic"'
                raise Refusal("twist", self.twist, why)

    def resized(self, **size: Any) -> Self:
        """Of another size, without a shape and in the same field. Not validated."""
        field = {"magnetic_field": self.field, "magnetic_flux": None, "round_field": False}
        return self.unchecked(shape=None, **field, **size)

    # ---- Positions

    def coordinates(self, rows: range, components: Sequence[int] | None = None) -> list[Floats]:
        numbers = np.array(rows, np.int64)
        origins = self.origins[:, components or np.s_[:]][numbers % len(self.origins)]
        of_rows = origins + numbers[:, None, None] * self.cell_steps[-1]
        layers, width = self.section
        coordinates = []
        for axis, steps in enumerate(self.cell_steps.T):
            coordinate = of_rows[..., axis, None]
            along_row = steps[0] * (self.rows if len(steps) == 1 else 1)
            across_layers = steps[1] if len(steps) == 3 else 0.0
            if along_row or across_layers:
                of_columns = np.add.outer(
                    across_layers * np.arange(layers), along_row * np.arange(width)
                )
                coordinate = coordinate + of_columns.ravel()
            coordinates.append(coordinate)
        return coordinates

    def position_of(self, slot: Slot) -> Floats:
        row, component, column = slot
        cell = self.cell_of(np.array(row), np.array(column))
        return np.asarray(self.origins[row % len(self.origins), component] + cell @ self.cell_steps)

    @property
    def corners(self) -> Floats:
        cells = np.array(list(itertools.product(*((0, cells - 1) for cells in self.grid))))
        return np.reshape((cells @ self.cell_steps)[:, None] + self.origins.reshape(-1, 3), (-1, 3))

    def rows_within(self, distance: float) -> int:
        rows_a_nm = np.linalg.pinv(self.cell_steps)[:, -1]
        in_cell = np.ptp(self.origins @ rows_a_nm)
        return math.ceil(float(distance * np.linalg.norm(rows_a_nm) + in_cell))

    # ---- The shape

    @functools.cached_property
    def region(self) -> Landscape | None:
        if self.shape is None:
            return None
        return Landscape("shape", self.shape, self, is_condition=True)

    @property
    def _outline(self) -> Outline:
        if self.region is None:
            return Outline(self.orbitals_in_all, [0] * len(self.grid))
        if "outline" not in self.surveyed:
            self.surveyed["outline"] = outline_of(self.region)
        return Outline(*self.surveyed["outline"])

    @property
    def is_counted(self) -> bool:
        return not self._outline.is_estimate

    def exists(self, rows: range) -> Flags:
        filled = self.filled(rows)
        if self.region is not None:
            filled &= self.region.holds(rows)
        return filled

    @property
    def orbitals_inside(self) -> int:
        return self._outline.orbitals

    def wraps(self, axis: int) -> bool:
        gap = self._outline.gaps[axis]
        if not gap:
            return self.periodic[axis]
        longest = max((abs(bond.shift[axis]) for row in self.bonds for bond in row), default=0)
        return self.periodic[axis] and longest > gap

    def doubts(self) -> list[str]:
        doubts = super().doubts()
        if self.region is None:
            return doubts
        doubts += self.region.doubts_as_condition("model.shape")
        if is_cut_short(self.region):
            doubts.append(
                f"model.shape = {spelt(self.shape)} reaches beyond the lattice, whose edge cuts "
                "it; move it, enlarge the lattice, or write that cut into the shape. The lattice "
                f"spans {self.extent_in_words}"
            )
        return doubts

    # ---- Twists

    @property
    def twisted_axes(self) -> list[int]:
        turns = self.periodic if self.twist == "random" else self.twist or ()
        return [axis for axis, turn in enumerate(turns) if turn]

    @property
    def has_random_twist(self) -> bool:
        return self.twist == "random"

    def twist_in(self, seed: int, realisation: int) -> Floats:
        if self.twist == "random":
            key = generator.stream("twist", seed, realisation)
            return np.where(self.periodic, generator.uniform(key, 0, len(self.grid)), 0.0)
        return np.array(self.twist or [0.0] * len(self.grid))
