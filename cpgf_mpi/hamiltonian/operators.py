"""Operators, as data that any engine can apply."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.geometry.bonds import Element


class Operator(ABC):
    """O_ij = weight(r_j - r_i) · (H - zero)_ij, or else its own `elements`."""

    elements: tuple[Element, ...] = ()
    profile: str | None = None
    """A formula of position that multiplies each element, read at the middle of its two ends."""

    @property
    def zero(self) -> float:
        """The energy that is subtracted from H, in eV."""
        return 0.0

    @abstractmethod
    def weight(self, displacement: Any) -> Any:
        """The factor on an element of H, given the x, y and z of its displacement in nm.

        Each of the three is a number or an array.
        """

    @property
    def reads_displacements(self) -> bool:
        """Whether the `weight` differs from bond to bond."""
        return False

    @property
    def follows_strain(self) -> bool:
        """Whether its `weight` takes a bond's displacement between the moved sites."""
        return False

    @property
    def conjugate_sign(self) -> int:
        """1 if the operator is Hermitian, and -1 if it is anti-Hermitian."""
        return 1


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
    unstrained: bool = False
    """Whether x is the position that a site had before any strain."""

    @property
    def follows_strain(self) -> bool:
        return bool(self.axes) and not self.unstrained

    @property
    def reads_displacements(self) -> bool:
        return bool(self.axes)

    @property
    def conjugate_sign(self) -> int:
        return -1 if len(self.axes) % 2 else 1

    def weight(self, displacement: Any) -> Any:
        weight = 1.0
        for axis in self.axes:
            weight = -displacement[axis] * weight
        return weight


@dataclass(frozen=True)
class CellOperator(Operator):
    """A Hermitian operator with the same elements in every cell, such as a spin or a projector.

    Its `elements` include each conjugate. Between two sites they get the phases that a hopping
    would. On real vectors only their real parts act.
    """

    elements: tuple[Element, ...] = ()
    profile: str | None = None
    peak: float = 1.0
    """The largest size of the profile on any site."""

    def weight(self, displacement: Any) -> Any:
        return 0.0

    def times(self, factor: float) -> "CellOperator":
        scaled = (
            one._replace(real=factor * one.real, imaginary=factor * one.imaginary)
            for one in self.elements
        )
        return replace(self, elements=tuple(scaled))

    @property
    def is_complex(self) -> bool:
        return any(element.imaginary for element in self.elements)

    @property
    def is_projector(self) -> bool:
        """Whether the operator keeps some components as they are, and drops the rest."""
        is_local = all(one.shift and not any(one.shift) for one in self.elements)
        keeps = all(one.start == one.end and one.value == 1 for one in self.elements)
        return is_local and keeps and self.profile is None

    @property
    def norm(self) -> float:
        """An estimate of the size of the operator's largest eigenvalue."""
        row_sums: dict[int, float] = defaultdict(float)
        for element in self.elements:
            row_sums[element.start] += abs(element.value)
        return self.peak * max(row_sums.values())


HAMILTONIAN = Commutator(())


def velocity(axis: int) -> Commutator:
    """The commutator K = [x, H] along an axis."""
    return Commutator((axis,))


@dataclass(frozen=True)
class Need:
    """What a quantity asks of an engine, beyond what H does. The sample stays the same.

    A `Need` that asks for nothing is false.
    """

    operators: tuple[CellOperator, ...] = ()
    complex_vectors: bool = False

    def __bool__(self) -> bool:
        return bool(self.operators) or self.complex_vectors
