"""The moments of a second-order response, and the sum over three energies that gives its value.

With h^a = ∂H/∂k_a = ħv_a and its further derivatives h^ab and h^abc, two fields of complex
energies z₁ and z₂ along b and c drive a current along a that is proportional to

    S = Tr[h^abc f] + Tr[h^ac ρ_b(z₁)] + Tr[h^ab ρ_c(z₂)] + Tr[h^a ρ_bc].

Here ρ_b and ρ_bc are the density matrix to first and second order in the vector potential. The
first trace is taken from the sum rule Tr[h^abc f] = -Tr[h^ac ρ_b(0)], so that it has the same noise
as the terms that it cancels at low frequency.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.thermal import fermi
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.hamiltonian.operators import Commutator, Operator, velocity
from cpgf_mpi.stages.base import Apply, Seed, Stage
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.matrices import FillLeft, MultiplyRight, Product, block_sizes
from cpgf_mpi.stages.recursions import OneStep

Complexes = NDArray[np.complex128]

_WORKING_VECTORS = 7
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class ThreeVertices(MomentEstimator):
    """A record has the shape (real and perhaps imaginary part, N + 3, N, N).

    Entry [p, n, m] is Tr[K_aᴴ T_n K_b T_m K_c T_p] for p below N. The last three matrices are
    Tr[K_aᴴ T_n K_bc T_m], and the same with b and then c in the place of a.
    """

    axes: tuple[int, int, int]
    is_complex: bool

    kind = "second order"

    @property
    def pooled(self) -> bool:
        return True

    @property
    def record_shape(self) -> tuple[int, ...]:
        return 1 + self.is_complex, self.moments + 3, self.moments, self.moments

    def describe(self) -> str:
        return f"second-order conductivity from {self.moments}³ moments"

    # ---- Stages

    def stages(self, budget: VectorBudget) -> list[Stage]:
        """The stages, which start a right-hand recursion from every T_p r for each left block."""
        a, b, c = self.axes
        side = self.moments
        left, right, outer = Vector("l"), Vector("r"), Vector("o")
        tall, wide = block_sizes(side, budget.vectors - _WORKING_VECTORS, 1)

        def multiply(rows: range, operator: Operator, matrix: int) -> Stage:
            product = Product(operator, "right", self._names(matrix))
            return MultiplyRight("right", right, wide, side, rows, "left", (product,))

        stages: list[Stage] = []
        for axis in dict.fromkeys(self.axes):
            stages += [Seed(left), Apply(velocity(axis), left, left.partner)]
            for start in range(0, side, tall):
                rows = range(start, min(start + tall, side))
                stages.append(FillLeft("left", left.partner, tall, side, rows))
                for place, others in enumerate([(b, c), (a, c), (a, b)]):
                    if self.axes[place] == axis:
                        # The current's axis is innermost, and the two fields have no order.
                        vertex = Commutator(others, is_symmetrised=place == 0 and b != c)
                        stages += [Seed(right), multiply(rows, vertex, side + place)]
                if axis != a:
                    continue
                stages.append(Seed(outer))
                for order in range(side):
                    stages += [
                        Apply(velocity(c), outer.after(order), right),
                        multiply(rows, velocity(b), order),
                        OneStep("outer", outer, order, side),
                    ]
        return stages

    def _names(self, matrix: int) -> tuple[str, ...]:
        return (f"real {matrix}", f"imaginary {matrix}")[: self.record_shape[0]]

    # ---- Records

    def record(self, sums: Sums) -> Floats:
        record = np.empty(self.record_shape)
        for matrix in range(self.moments + 3):
            record[:, matrix] = [sums[name][0] for name in self._names(matrix)]
        return record

    def weighted(self, record: Floats, weights: Floats) -> Floats:
        weighted: Floats = record * np.r_[weights, 1, 1, 1][:, None, None]
        weighted *= np.outer(weights, weights)
        return weighted

    # ---- Values

    def weights(self, record: Floats, count: int) -> "NodeWeights":
        from scipy import fft  # slow to import

        moments = record[0] + 1j * record[1] if self.is_complex else record[0]
        triple = fft.dctn(moments[:count, :count, :count], type=3) / count**3
        pairs = fft.dctn(moments[-3:, :count, :count], type=3, axes=(1, 2)) / count**2
        return NodeWeights(self.scale.nodes(count), triple, pairs)


@dataclass(frozen=True)
class NodeWeights:
    """The cosine transforms of a record. -i times each is a product of the h on the nodes."""

    energies: Floats
    triple: NDArray[Any]
    """The weights of three vertices. Entry [m, n, l] is for h^a_mn h^b_nl h^c_lm."""
    pairs: NDArray[Any]
    """The weights of two vertices.

    Entry [0, n, m] is for h^a_mn h^bc_nm, and the others are for h^b h^ac and h^c h^ab.
    """

    def sums(self, first: Complexes, second: Complexes, fermi_energy: float, width: float) -> Any:
        """S for each pair of z₁ and z₂. `width` stands for kT."""
        filled = fermi(self.energies - fermi_energy, width)
        gaps = self.energies[:, None] - self.energies
        steps = filled - filled[:, None]
        slopes = -steps / (gaps + np.eye(len(gaps))) + np.diag(filled * (filled - 1) / width)
        sum_rule = -((self.pairs[1] + self.pairs[2]) * slopes).sum() / 2
        # h^a_mn h^c_nl h^b_lm is the conjugate of the same loop taken backwards.
        backwards = np.ascontiguousarray(-self.triple.transpose(1, 0, 2).conj())

        totals = []
        pieces = min(1 + len(first) * gaps.size // _NUMBERS_AT_ONCE, len(first))
        for chosen in np.array_split(np.arange(len(first)), pieces):
            z1, z2 = first[chosen, None, None], second[chosen, None, None]
            # The first-order ρ_nm is h_nm times one of these responses.
            one, two = steps / (z1 - gaps), steps / (z2 - gaps)
            poles = 1 / (z1 + z2 - gaps)
            terms = self.pairs[0] * steps * poles + self.pairs[1] * one.mT + self.pairs[2] * two.mT
            total = sum_rule + terms.sum(axis=(1, 2))
            total += _loops(self.triple, poles, one, two) + _loops(backwards, poles, two, one)
            totals.append(-1j * total)
        return np.concatenate(totals)


def _loops(weights: NDArray[Any], poles: Complexes, early: Complexes, late: Complexes) -> Any:
    """Σ weights[m, n, l] · poles[n, m] · (late[l, m] - early[n, l]), for each photon."""
    over_n = _product(poles.transpose(2, 0, 1), weights)  # (m, photons, l)
    over_m = _product(poles.transpose(1, 0, 2), weights.transpose(1, 0, 2))  # (n, photons, l)
    return np.einsum("mfl,flm->f", over_n, late) - np.einsum("nfl,fnl->f", over_m, early)


def _product(left: Complexes, right: NDArray[Any]) -> Complexes:
    """The product of stacked matrices. A real `right` stays real, which halves the work."""
    if np.iscomplexobj(right):
        return np.asarray(np.ascontiguousarray(left) @ right)
    real, imaginary = np.ascontiguousarray(left.real), np.ascontiguousarray(left.imag)
    return np.asarray(real @ right + 1j * (imaginary @ right))
