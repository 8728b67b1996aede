"""Operators, as data that any engine can apply."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.geometry.bonds import Element

SQUARE_TOLERANCE = 1e-3
"""How far an element of O² may be from that of 1, as it is for values of few digits."""


@dataclass(frozen=True)
class ListedMatrix:
    """What a result keeps of a sparse matrix on a structure. The cell holds its elements."""

    digest: str
    norm: float
    is_complex: bool
    squares_to_one: bool
    factor: float = 1.0


class Operator(ABC):
    """O_ij = weight(r_j - r_i) · (H - zero)_ij, or else its own `elements` or `matrix`."""

    elements: tuple[Element, ...] = ()
    matrix: "ListedMatrix | None" = None
    profile: str | None = None
    """A formula of position that multiplies each element, read at the middle of its two ends."""

    @property
    def is_own(self) -> bool:
        """Whether the operator has elements of its own, rather than weighing those of H."""
        return bool(self.elements or self.matrix)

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
    """[x_b, [x_a, H]] for the `axes` (a, b), and so on, in eV times a power of nm.

    One axis gives K = [x, H] = iħv, and none gives H. It is made from the bonds' vectors and
    never from positions, so it is right on a torus.
    """

    axes: tuple[int, ...]
    unstrained: bool = False
    """Whether x is the point at which a site stood before any strain, with no position elements."""
    is_symmetrised: bool = False
    """Whether it is the mean over the orders of the axes. They differ only by position elements."""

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
    matrix: ListedMatrix | None = None

    def weight(self, displacement: Any) -> Any:
        return 0.0

    def times(self, factor: float) -> "CellOperator":
        scaled = (
            one._replace(real=factor * one.real, imaginary=factor * one.imaginary)
            for one in self.elements
        )
        matrix = self.matrix and replace(self.matrix, factor=factor * self.matrix.factor)
        return replace(self, elements=tuple(scaled), matrix=matrix)

    @property
    def is_complex(self) -> bool:
        if self.matrix:
            return self.matrix.is_complex
        return any(element.imaginary for element in self.elements)

    @property
    def is_projector(self) -> bool:
        """Whether the operator keeps some components as they are, and drops the rest."""
        is_local = all(one.shift and not any(one.shift) for one in self.elements)
        keeps = all(one.start == one.end and one.value == 1 for one in self.elements)
        return is_local and keeps and self.profile is None and self.matrix is None

    @property
    def norm(self) -> float:
        """An estimate of the size of the operator's largest eigenvalue."""
        if self.matrix:
            return self.peak * abs(self.matrix.factor) * self.matrix.norm
        row_sums: dict[int, float] = defaultdict(float)
        for element in self.elements:
            row_sums[element.start] += abs(element.value)
        return self.peak * max(row_sums.values())

    def squares_to_one(self, components: int) -> bool:
        """Whether O² = 1 on a cell of so many components, before any phases."""
        if self.profile or not all(element.shift for element in self.elements):
            return False
        if self.matrix:
            return self.matrix.squares_to_one
        square: dict[tuple[Any, ...], complex] = defaultdict(complex)
        starting_at = defaultdict(list)
        for element in self.elements:
            starting_at[element.start].append(element)
        for one in self.elements:
            for other in starting_at[one.end]:
                shift = tuple(a + b for a, b in zip(one.shift, other.shift, strict=True))
                square[one.start, other.end, shift] += one.value * other.value
        for component in range(components):
            square[component, component, (0,) * len(self.elements[0].shift)] -= 1
        return all(abs(value) < SQUARE_TOLERANCE for value in square.values())


@dataclass(frozen=True, eq=False)
class PositionPart(Operator):
    """What a lattice's position elements add to a `Commutator`. It is the same in every cell."""

    elements: tuple[Element, ...] = ()
    sign: int = 1

    def weight(self, displacement: Any) -> Any:
        return 0.0

    @property
    def conjugate_sign(self) -> int:
        return self.sign


HAMILTONIAN = Commutator(())


def velocity(axis: int) -> Commutator:
    """The commutator K = [x, H] along an axis."""
    return Commutator((axis,))


@dataclass(frozen=True)
class Need:
    """What a quantity asks of an engine, beyond what H does. The sample stays the same.

    A `Need` that asks for nothing is false.
    """

    operators: tuple[Operator, ...] = ()
    complex_vectors: bool = False

    def __bool__(self) -> bool:
        return bool(self.operators) or self.complex_vectors
