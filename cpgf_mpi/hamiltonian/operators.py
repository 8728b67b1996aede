"""Operators, as data that any engine can apply."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from cpgf_mpi.base.chebyshev import Scale

HERE = (0.0, 0.0, 0.0)
"""The displacement from an orbital to itself."""


class Element(NamedTuple):
    """<start, cell| O |end, cell + shift> in every cell, between two components."""

    start: int
    end: int
    shift: tuple[int, ...]
    real: float
    imaginary: float = 0.0

    @property
    def value(self) -> complex:
        return complex(self.real, self.imaginary)


class Operator(ABC):
    """O_ij = weight(r_j - r_i) · (H - zero)_ij, or else its own `elements`.

    It reaches no further than H itself.
    """

    elements: tuple[Element, ...] = ()

    @property
    def zero(self) -> float:
        """In eV."""
        return 0.0

    @abstractmethod
    def weight(self, displacement: Any) -> Any:
        """For the x, y and z of a displacement in nm, each a number or an array."""

    def reverse_weight(self, displacement: Any) -> Any:
        """For the same bond, taken the other way."""
        return self.weight([-part for part in displacement])


@dataclass(frozen=True)
class Rescaled(Operator):
    """h = (H - centre) / bound, which the Chebyshev recursion applies."""

    scale: Scale

    @property
    def zero(self) -> float:
        return self.scale.centre

    def weight(self, displacement: Any) -> Any:
        return 1 / self.scale.bound


@dataclass(frozen=True)
class Commutator(Operator):
    """[x_a, [x_b, ... H]] for the `axes` (a, b, ...), in eV times a power of nm.

    One axis gives K = [x, H] = iħv, and none gives H. It is made from the bonds' vectors and
    never from positions, so it is right on a torus.
    """

    axes: tuple[int, ...]

    def weight(self, displacement: Any) -> Any:
        weight = 1.0
        for axis in self.axes:
            weight = -displacement[axis] * weight
        return weight


@dataclass(frozen=True)
class CellOperator(Operator):
    """A Hermitian operator that is the same in every cell, such as a spin or a projector.

    Its `elements` include each conjugate. On real vectors only their real parts act.
    """

    elements: tuple[Element, ...] = ()

    def weight(self, displacement: Any) -> Any:
        return 0.0

    def times(self, factor: float) -> "CellOperator":
        return CellOperator(
            tuple(
                one._replace(real=factor * one.real, imaginary=factor * one.imaginary)
                for one in self.elements
            )
        )

    @property
    def is_complex(self) -> bool:
        return any(element.imaginary for element in self.elements)

    @property
    def is_projector(self) -> bool:
        """Whether it keeps some components as they are, and drops the rest."""
        return all(
            one.start == one.end and not any(one.shift) and one.value == 1 for one in self.elements
        )

    @property
    def norm(self) -> float:
        """A bound on its eigenvalues."""
        row_sums: dict[int, float] = defaultdict(float)
        for element in self.elements:
            row_sums[element.start] += abs(element.value)
        return max(row_sums.values())


def velocity(axis: int) -> Commutator:
    """K along an axis."""
    return Commutator((axis,))
