"""The matrix V_nm = Tr[Kᴴ T_n K T_m], and so σ = (2 g_s / Ω) Σ a_n a_m V_nm at all energies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.hamiltonian.operators import CellOperator, Need, velocity
from cpgf_mpi.quantities.conductivity import kubo
from cpgf_mpi.quantities.conductivity.tags import tagged
from cpgf_mpi.stages.base import Apply, Combine, Seed, Stage
from cpgf_mpi.stages.estimator import Algorithm, MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.matrices import FillLeft, MultiplyRight, Product, block_sizes, parities

MAX_MATRIX_MOMENTS = 50_000

_ENERGIES_AT_ONCE = 512
_TERMS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class FullSpectrum(MomentEstimator):
    """A record is V_nm in eV² nm², with shape (P, N/P, N/P).

    Its entry [p, j, k] is for n = Pj + p and m = Pk + p. P is 2 for a start on one sublattice,
    since V_nm then vanishes for odd n + m, and else 1. Re V is symmetric and Im V antisymmetric,
    so the record holds their sum.
    """

    axis: int
    second_axis: int | None = None
    """The axis of the right-hand K, if it differs from `axis`."""
    imaginary: bool = False
    """Whether V is complex, as it is for two axes of a complex H."""
    measured: CellOperator | None = None
    """An operator O that makes the left-hand K into (O K + K O) / 2 if `is_current`, else iO."""
    is_current: bool = True

    kind = "full-spectrum"

    @property
    def need(self) -> Need:
        if self.measured is None:
            return Need()
        return Need((self.measured,), complex_vectors=self.imaginary)

    @property
    def is_hall(self) -> bool:
        return self.second_axis is not None

    @property
    def right_axis(self) -> int:
        return self.axis if self.second_axis is None else self.second_axis

    @property
    def component(self) -> str:
        return "xyz"[self.axis] + "xyz"[self.right_axis]

    @property
    def pooled(self) -> bool:
        return True

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm("full spectrum", version=1)

    @property
    def record_shape(self) -> tuple[int, int, int]:
        count = parities(Vector("r", self.support))
        side = math.ceil(self.moments / count)
        return count, side, side

    @property
    def sum_bytes(self) -> int:
        return self.record_bytes * (2 if self.imaginary else 1)

    def describe(self) -> str:
        name = "conductivity" if self.is_current else "response"
        return f"full-spectrum {name} from {self.moments} × {self.moments} moments"

    # ---- Stages

    def stages(self, budget: VectorBudget) -> list[Stage]:
        return self.shared_stages([self], budget)

    def shared_stages(self, members: Sequence["FullSpectrum"], budget: VectorBudget) -> list[Stage]:
        """The stages for V_nm = <T_n K r|K T_m r>, for `members` that differ only in their axes.

        The right-hand recursion is repeated for each left-hand block. Members with the same
        left-hand K share both recursions.
        """
        by_left_axis = products_by_left_axis(members)
        left, right = Vector("l", self.support), Vector("r", self.support)
        side = self.record_shape[1]
        spare = budget.vectors - (3 if self.one_sublattice else 5)
        tall, wide = block_sizes(side, spare, max(map(len, by_left_axis.values())))
        stages: list[Stage] = []
        for axis, products in by_left_axis.items():
            stages += [Seed(left), *self._measuring(axis, left, right)]
            for start in range(0, side, tall):
                rows = range(start, min(start + tall, side))
                stages += [
                    FillLeft("left", left.partner, tall, side, rows),
                    Seed(right),
                    MultiplyRight("right", right, wide, side, rows, "left", tuple(products)),
                ]
        return stages

    def _measuring(self, axis: int, probe: Vector, spare: Vector) -> list[Stage]:
        """The stages that put J · probe into its partner, where J is the left-hand K."""
        target = probe.partner
        if self.measured is None:
            return [Apply(velocity(axis), probe, target)]
        if not self.is_current:  # as K is iħv
            return [Apply(self.measured, probe, spare), Combine(target.name, ((1j, spare.name),))]
        half = self.measured.times(0.5)
        return [
            Apply(velocity(axis), probe, spare),
            Apply(half, spare, target),
            Apply(half, probe, spare),
            Apply(velocity(axis), spare, probe),
            Combine(target.name, ((1, probe.name),), adds=True),
        ]

    # ---- Records

    def record(self, sums: Sums) -> Floats:
        record = sums["matrix"] + sums["matrix"].mT
        if self.imaginary:
            record += sums["imaginary"] - sums["imaginary"].mT
        if not self.one_sublattice:  # or else the adjoint stands for the trace over B
            record /= 2
        return record

    def weighted(self, record: Floats, weights: Floats) -> Floats:
        """A record with a weight on each order of its moments."""
        count, side, _ = self.record_shape
        by_parity = np.pad(weights, (0, count * side - len(weights))).reshape(side, count).T
        weighted = record * by_parity[:, :, None]
        weighted *= by_parity[:, None, :]
        return weighted

    def matrix(self, record: Floats, moments: int) -> Floats:
        """A record as the plain matrix of its first `moments` moments."""
        matrix = np.zeros((moments, moments))
        count = len(record)
        for parity, block in enumerate(record):
            side = len(range(parity, moments, count))
            matrix[parity::count, parity::count] = block[:side, :side]
        return matrix

    # ---- Values

    def curvature(
        self, record: Floats, kernel: kubo.Kernel, broadening: float, moments: int
    ) -> Floats:
        """`kubo.curvature`, at each of `scale.nodes(moments)`."""
        return kubo.curvature(self.matrix(record, moments), self.scale, kernel, broadening)

    def even_weights(self, record: Floats, moments: int) -> Callable[[Indices], Floats]:
        """A function that gives some rows of the symmetric part of `kubo.node_weights`."""
        _, weights = kubo.node_weights(self.matrix(record, moments), self.scale)
        return lambda rows: (weights[rows] + weights[:, rows].T) / 2

    def traces(self, records: Floats, energies: Floats, broadening: float, moments: int) -> Floats:
        """Tr[A Kᴴ A K] in nm², with shape (records, energies)."""
        count = self.record_shape[0]
        traces = np.zeros((len(records), len(energies)))
        at_once = max(min(_TERMS_AT_ONCE // moments, _ENERGIES_AT_ONCE), 1)
        for at in range(0, len(energies), at_once):
            some = slice(at, at + at_once)
            series = self.scale.lorentzian(energies[some], broadening, moments)
            for parity in range(count):
                a = self._in_basis(np.ascontiguousarray(series[:, parity::count]), parity)
                side = a.shape[1]
                for index, record in enumerate(records):
                    traces[index, some] += ((a @ record[parity, :side, :side]) * a).sum(axis=1)
        return traces

    def _in_basis(self, series: Floats, parity: int) -> Floats:
        """Rows of one parity's Chebyshev coefficients, in the basis that a record has."""
        return series


def products_by_left_axis(members: Sequence[FullSpectrum]) -> dict[int, list[Product]]:
    """The members' right-hand sides, for each left-hand K."""
    by_left_axis: dict[int, list[Product]] = {}
    for index, member in enumerate(members):
        products = by_left_axis.setdefault(member.axis, [])
        names = ("matrix", "imaginary") if member.imaginary else ("matrix",)
        sums = tuple(tagged(name, index) for name in names)
        block = tagged("right", len(products))
        products.append(Product(velocity(member.right_axis), block, sums))
    return by_left_axis
