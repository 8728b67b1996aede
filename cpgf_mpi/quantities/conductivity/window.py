"""The matrix of moments in the few series that a window of the spectrum needs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.quantities.conductivity import kubo
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum, products_by_left_axis
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.basis import Basis
from cpgf_mpi.stages.estimator import Algorithm, VectorBudget
from cpgf_mpi.stages.projections import SCRATCH, Sides


@dataclass(frozen=True, kw_only=True)
class Window(FullSpectrum):
    """A record is Qᵀ V Q for each parity, with shape (P, rank, rank), where Q is the `basis`.

    Both sides have the same real Q, so the record has the symmetries of V.
    """

    basis: Basis

    kind = "window"

    @classmethod
    def of(cls, spectrum: FullSpectrum, basis: Basis) -> "Window":
        """The window estimator for a full spectrum, on this basis.

        An odd count of moments grows by one if need be, so that both parities end together.
        """
        fields = {one.name: getattr(spectrum, one.name) for one in dataclasses.fields(spectrum)}
        fields["moments"] = basis.parities * basis.side
        return cls(**fields, basis=basis)

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm("window", version=1)

    @property
    def record_shape(self) -> tuple[int, int, int]:
        return self.basis.parities, self.basis.rank, self.basis.rank

    @property
    def table_bytes(self) -> int:
        return self.basis.bytes

    @property
    def evaluation_bytes(self) -> int:
        """The memory that an evaluation takes, in bytes.

        A Hall conductivity takes the basis on the nodes, in five arrays.
        """
        series = 8 * self.moments * self.basis.rank
        on_nodes = 5 * self.basis.parities * series if self.imaginary else 0
        return 5 * self.record_bytes + self.basis.bytes + series + on_nodes

    def describe(self) -> str:
        name = "conductivity" if self.is_current else "response"
        series = self.basis.parities * self.basis.rank
        return f"{name} in a window, from {series} series of {self.moments} moments"

    # ---- Stages

    def shared_stages(self, members: Sequence[FullSpectrum], budget: VectorBudget) -> list[Stage]:
        """The stages for all `members`. Both recursions repeat for each left-hand block."""
        by_left_axis = products_by_left_axis(members)
        probe, scratch = Vector("r", self.support), Vector(SCRATCH, self.support)
        spare = budget.vectors - (2 if self.one_sublattice else 3)
        sides = Sides.within(self.basis, spare, max(map(len, by_left_axis.values())))
        stages: list[Stage] = []
        for axis, products in by_left_axis.items():
            for rows in sides.left_blocks:
                stages += [Seed(probe), *self._measuring(axis, probe, scratch)]
                stages += sides.left(probe.partner, rows, products[0].block)
                stages += [Seed(probe), *sides.right(probe, rows, tuple(products))]
        return stages

    # ---- Records

    def weighted(self, record: Floats, weights: Floats) -> Floats:
        """A record with a weight on each order of its moments.

        A series with these weights leaves the basis, and is projected back on it.
        """
        basis = self.basis
        change = np.empty(self.record_shape)
        for parity, series in enumerate(basis.series):
            lost = 1 - weights[parity :: basis.parities]
            orders = np.flatnonzero(lost)
            change[parity] = np.eye(basis.rank) - (series[orders].T * lost[orders]) @ series[orders]
        return np.asarray(change @ record @ change)

    # ---- Values. They hold only inside the window, which `Windowed` sees to.

    def _in_basis(self, series: Floats, parity: int) -> Floats:
        return np.asarray(series @ self.basis.series[parity])

    def curvature(
        self, record: Floats, kernel: kubo.Kernel, broadening: float, moments: int
    ) -> Floats:
        convolved = _convolved(self.basis, self.scale, kernel, broadening)
        turned = _on_nodes(self.basis) @ (record.mT - record)
        return np.asarray(np.einsum("pkj,pkj->k", turned, convolved))

    def even_weights(self, record: Floats, moments: int) -> Callable[[Indices], Floats]:
        on_nodes = _on_nodes(self.basis)
        even = (record + record.mT) / 2
        return lambda rows: (on_nodes[:, rows] @ even @ on_nodes.mT).sum(axis=0)


@functools.lru_cache(maxsize=1)
def _on_nodes(basis: Basis) -> Floats:
    """The basis on the nodes: U, with U Rᵀ Uᵀ the weights of `kubo.node_weights` for a record R.

    Its shape is (parities, nodes, rank).
    """
    from scipy import fft  # slow to import

    count = basis.parities * basis.side
    spread = np.zeros((basis.parities, count, basis.rank))
    for parity, series in enumerate(basis.series):
        spread[parity, parity :: basis.parities] = series / count
    return np.asarray(fft.dct(spread, type=3, axis=1, overwrite_x=True))


@functools.lru_cache(maxsize=2)
def _convolved(basis: Basis, scale: Scale, kernel: kubo.Kernel, broadening: float) -> Floats:
    """A kernel applied to U, the basis on the nodes."""
    on_nodes = _on_nodes(basis)
    convolved = np.empty_like(on_nodes)
    for rows, factors in kubo.kernel_rows(kernel, scale.nodes(on_nodes.shape[1]), broadening):
        convolved[:, rows] = factors @ on_nodes
    return convolved
