"""The vectors of a public `Hamiltonian`."""

import cmath
import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.runner.hamiltonian.workspace import Amplitudes

if TYPE_CHECKING:
    from cpgf_mpi.runner.hamiltonian.public import Hamiltonian


class StateVector:
    """A vector of a `Hamiltonian`, of which each rank holds its strip on its device.

    It never changes. `+`, `-`, and `*` or `/` by a number give new ones. Every operation is
    collective.

    Example:
        r = h.random_vector()
        print((h @ r - 0.5 * r).norm())
    """

    __array_ufunc__ = None  # so that a numpy number times a vector is a vector

    def __init__(self, owner: "Hamiltonian", amplitudes: Amplitudes, factor: complex = 1) -> None:
        self._owner = owner
        self._amplitudes = amplitudes
        self._factor = complex(factor)
        """The factor on the amplitudes, by which ħv = -iK leaves a real H's arithmetic real."""

    def dot(self, other: "StateVector") -> float | complex:
        """⟨self|other⟩, on every rank. It is a float if no complex number went into it."""
        with self._owner._working_on(self, other) as workspace:
            found = workspace.dot(self._amplitudes, other._amplitudes)
        found *= self._factor.conjugate() * other._factor
        is_complex = self._amplitudes.is_complex or other._amplitudes.is_complex or found.imag
        return found if is_complex else found.real

    def norm(self) -> float:
        """√⟨self|self⟩, on every rank."""
        return math.sqrt(self.dot(self).real)

    def gather(self) -> NDArray[Any] | None:
        """All entries in the order of `Hamiltonian.matrices` on rank 0, and None elsewhere."""
        with self._owner._working_on(self) as workspace:
            values = self._owner._order.gathered(workspace.to_host(self._amplitudes))
        return None if values is None else self._scaled(values)

    def local(self) -> NDArray[Any]:
        """This rank's entries, in the order of `Hamiltonian.local_orbitals`."""
        with self._owner._working_on(self) as workspace:
            return self._scaled(workspace.to_host(self._amplitudes)[workspace.order.present])

    def _scaled(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._factor == 1:
            return values
        return np.asarray(values * (self._factor if self._factor.imag else self._factor.real))

    def __add__(self, other: "StateVector") -> "StateVector":
        with self._owner._working_on(self, other) as workspace:
            larger, smaller = sorted((self, other), key=lambda one: -abs(one._factor))
            if not smaller._factor:
                return larger
            ratio = smaller._factor / larger._factor
            total = workspace.plus(larger._amplitudes, ratio, smaller._amplitudes)
        return StateVector(self._owner, total, larger._factor)

    def __radd__(self, other: object) -> "StateVector":
        """Add to 0, which Python's `sum` starts from."""
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def __sub__(self, other: "StateVector") -> "StateVector":
        return self + (-other if isinstance(other, StateVector) else other)

    def __mul__(self, factor: complex) -> "StateVector":
        if not isinstance(factor, numbers.Complex) or not cmath.isfinite(factor):
            raise InputError(
                f"a vector can be multiplied by a finite number, not by {format_value(factor)}; "
                "for a function of position, name an operator with that profile"
            )
        return StateVector(self._owner, self._amplitudes, self._factor * complex(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "StateVector":
        return self * (1 / divisor)

    def __neg__(self) -> "StateVector":
        return self * -1

    def __repr__(self) -> str:
        return f"<StateVector of {self._owner!r}>"
