"""On-site disorder that multiplies an operator, such as a spin."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Element
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.operators import CellOperator
from cpgf_mpi.hamiltonian.terms.base import Term, TermSample
from cpgf_mpi.hamiltonian.terms.distributions import Distribution
from cpgf_mpi.hamiltonian.terms.onsite import Onsite
from cpgf_mpi.profiles.intervals import Interval

_NORMAL = Distribution.about_zero(None, 1.0)


class OnsiteTimesOperators(Onsite):
    """Σ V_i n_i·O on the sites i. The unit vector n_i is random if there are several operators O.

    It is an `Onsite` table whose operators have been looked up.
    """

    couples_orbitals = True

    operators: tuple[CellOperator, ...]
    components: int

    @classmethod
    def of(cls, table: Term, operators: Sequence[CellOperator], geometry: Geometry) -> "Onsite":
        assert isinstance(table, Onsite)
        site = geometry.first_of_site
        for name, operator in zip(table.operator_names, operators, strict=True):
            if operator.matrix or operator.profile:
                why = (
                    "must be the same on every site; give it by its elements, and the disorder "
                    "itself a profile or where"
                )
                raise Refusal("disorder.operator", name, why)
            for start, end, shift, *_ in operator.elements:
                if not shift or any(shift) or site[start] != site[end]:
                    why = "joins two sites; give it only elements between the orbitals of one site"
                    raise Refusal("disorder.operator", name, why)
        keys: dict[str, Any] = table._keys() | {
            "operators": tuple(operators),
            "components": len(site),
        }
        return cls.model_construct(**keys)

    @functools.cached_property
    def _matrices(self) -> NDArray[Any]:
        """The operators in one cell, with shape (operators, components, components)."""
        matrices = np.zeros((len(self.operators), self.components, self.components), complex)
        for matrix, operator in zip(matrices, self.operators, strict=True):
            for element in operator.elements:
                matrix[element.start, element.end] = element.value
        return matrices

    # ---- Values

    def _amplitudes(self, sample: TermSample, sites: Sites) -> Floats:
        """V n for each operator, in row format. The last are kept for the other elements."""
        rows, amplitudes = sample.kept.get("amplitudes", (None, None))
        if rows != sites.rows:
            amplitudes = super().energies(sample, sites)[None]
            if len(self.operators) > 1:
                draws = (sample.uniform(sites, "direction", n) for n in range(len(self.operators)))
                direction = np.array([_NORMAL.at(draw) for draw in draws])
                amplitudes = amplitudes * direction / np.linalg.norm(direction, axis=0)
            sample.kept["amplitudes"] = sites.rows, amplitudes
        return np.asarray(amplitudes)

    def energies(self, sample: TermSample, sites: Sites) -> Floats:
        diagonals = np.einsum("kcc->kc", self._matrices).real
        return np.asarray(np.einsum("krcx,kc->rcx", self._amplitudes(sample, sites), diagonals))

    def coupled_pairs(self, geometry: Geometry) -> list[Element]:
        chosen, here = set(self.chosen(geometry)), (0,) * len(geometry.grid)
        real, imaginary = (
            abs(part).sum(axis=0) for part in (self._matrices.real, self._matrices.imag)
        )
        return [
            Element(start, end, here, real[start, end], imaginary[start, end])
            for start, end in np.argwhere(np.triu(real + imaginary, 1)).tolist()
            if {start, end} <= chosen
        ]

    def couplings(self, sample: TermSample, sites: Sites, start: int, end: int) -> NDArray[Any]:
        amplitudes = self._amplitudes(sample, sites)
        on_both = amplitudes[:, :, start] * (amplitudes[:, :, end] != 0)
        return np.tensordot(self._matrices[:, start, end], on_both, axes=1)

    # ---- Bounds and symmetries

    def energy_range(self, geometry: Geometry) -> Interval:
        products = np.outer(super().energy_range(geometry), self._eigenvalue_range)
        return Interval(min(products.min(), 0.0), max(products.max(), 0.0))

    @functools.cached_property
    def _eigenvalue_range(self) -> tuple[float, float]:
        """The range of n·O. Its square is a mean of anticommutators, so their matrix bounds it."""
        matrices = self._matrices
        if len(matrices) == 1:
            levels = np.linalg.eigvalsh(matrices[0])
            return levels[0], levels[-1]
        squares = np.block([[(a @ b + b @ a) / 2 for b in matrices] for a in matrices])
        size = np.linalg.eigvalsh(squares)[-1] ** 0.5
        return -size, size

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_isotropic(self) -> bool:
        return False

    @property
    def is_random(self) -> bool:
        return super().is_random or len(self.operators) > 1

    def mean_shift(self, strongest: Floats) -> Floats | float:
        if len(self.operators) > 1:
            return 0.0
        return super().mean_shift(strongest) * float(np.diag(self._matrices[0]).real.mean())

    def variance(self, strongest: Floats, energies: Floats) -> Floats | float:
        mean_square = np.sum(abs(self._matrices) ** 2) / len(self.operators) / self.components
        return super().variance(strongest, energies) * float(mean_square)
