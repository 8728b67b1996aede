"""The static response at a temperature, from a matrix of moments. docs/method.md has the formulas.

All values are Ω / g_s times L_j = ∫ (-∂f/∂E) (E - μ)^j σ_ab(E) dE, in e²/h and powers of eV.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.thermal import ThermalAverage, fermi, filling_moment, hidden_heat
from cpgf_mpi.quantities.conductivity import kubo
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.gaps import Gaps, smooth_step

_COLD = 1e-6
"""The share of η below which kT changes nothing."""
_RESOLVED = 0.5, 1.0
"""The range of πkT / η over which the moments come to resolve the Fermi function itself."""
_REACH = 40
"""The distance from μ beyond which levels carry nothing, in kT."""


@dataclass(frozen=True)
class StaticSums:
    """The sums L_j of one component.

    Arrays have the shape (records, energies), after any axis for the j.
    """

    spectrum: FullSpectrum
    energies: Floats
    broadening: float
    moments: int
    temperature: float
    mean: Floats
    """The mean record. It decides where tails are cut, so the sums are linear in any other."""

    @property
    def _thermal(self) -> float:
        return BOLTZMANN * self.temperature

    @property
    def _nodes(self) -> Floats:
        return self.spectrum.scale.nodes(self.moments)

    # ---- The part that is odd in a ↔ b

    def odd(self, records: Floats, powers: int = 1) -> Floats:
        """The sum over the Fermi sea."""
        sums = np.zeros((powers, len(records), len(self.energies)))
        if not self.spectrum.imaginary:
            return sums
        curvatures = self._curvatures(records, kubo.hall_kernel)
        nodes = self._nodes
        for power, index in np.ndindex(powers, len(self.energies)):
            excess = nodes - self.energies[index]
            filled = filling_moment(excess, self._thermal, self.broadening, power)
            sums[power, :, index] = curvatures @ filled
        return sums

    def odd_bias(self, records: Floats) -> Floats:
        """What L_0 lacks of a plateau, since η damps transitions and warms the Fermi function."""
        bias = np.zeros((len(records), len(self.energies)))
        if not self.spectrum.imaginary:
            return bias
        own = self._curvatures(records, kubo.hall_kernel)
        lacking = self._curvatures(records, kubo.plateau_kernel)
        nodes = self._nodes
        for index, energy in enumerate(self.energies):
            filling = nodes - energy, self._thermal, self.broadening
            damped = lacking @ filling_moment(*filling, 0)
            warmed = own @ hidden_heat(*filling)
            bias[:, index] = np.copysign(np.abs(damped) + np.abs(warmed), damped)
        return bias

    def _curvatures(self, records: Floats, kernel: kubo.Kernel) -> Floats:
        of_one = self.spectrum.curvature
        found = [of_one(record, kernel, self.broadening, self.moments) for record in records]
        return 2 * np.pi * np.array(found)

    # ---- The part that is even

    def even(self, records: Floats, powers: int = 1) -> Floats:
        """The thermal mean of the paper's σ(E), with short tails where Lorentzian ones count."""
        if self._thermal < _COLD * self.broadening:
            return self._cold(records, self.energies, self.broadening)[None]
        average = self._average()
        cold = self._cold(records, average.nodes, self.broadening)
        sums = np.array([average.of(cold, power) for power in range(powers)])
        if not self._resolved:
            return sums
        shares = self._resolved * self._gaps.nearness
        chosen = shares > 0
        for index, record in enumerate(records if chosen.any() else ()):
            short = self._short_tailed(record, self.energies[chosen], powers)
            sums[:, index, chosen] += shares[chosen] * (short - sums[:, index, chosen])
        return sums

    def unresolved_shares(self) -> Floats:
        """How much of `even` may still be the Lorentzian's tails, since η hides the temperature."""
        if self._thermal < _COLD * self.broadening or self._resolved == 1:
            return np.zeros(len(self.energies))
        # Beside the tails that are plain to see, those next to the band's edge add more.
        shares = np.minimum(3 * np.sqrt(self._gaps.tail_shares), 1)
        return np.asarray(min(4 * (1 - self._resolved), 1) * shares)

    @functools.cached_property
    def _gaps(self) -> Gaps:
        def conductivity(energies: Floats, broadening: float) -> Floats:
            return np.asarray(self._cold(self.mean[None], energies, broadening)[0])

        return Gaps(conductivity, self.energies, self.broadening, self._thermal)

    @property
    def _resolved(self) -> float:
        return float(smooth_step(np.array(math.pi * self._thermal / self.broadening), *_RESOLVED))

    def _average(self) -> ThermalAverage:
        return ThermalAverage(self.spectrum.scale, self.energies, self.broadening, self._thermal)

    def _cold(self, records: Floats, energies: Floats, broadening: float) -> Floats:
        return 2 * self.spectrum.traces(records, energies, broadening, self.moments)

    def _short_tailed(self, record: Floats, energies: Floats, powers: int) -> Floats:
        """2π Σ W (-δ/Δ) c 2η / (Δ² + 4η²), with shape (powers, energies).

        Δ is the difference of two nodes' energies, and δ that of their `filling_moment`s. The cut
        c is 0 for two nodes that have a gap between them.
        """
        nodes, eta, thermal = self._nodes, self.broadening, self._thermal
        excess = nodes[:, None] - energies
        is_near = np.abs(excess).min(axis=1) < _REACH * thermal
        weights_of = self.spectrum.even_weights(record, self.moments)
        on_diagonal, of_pairs = np.zeros((2, len(nodes)))
        for rows in kubo.in_pieces(np.flatnonzero(is_near), len(nodes)):
            steps = nodes[rows, None] - nodes
            # A pair with a far node is met from one side alone.
            lines = weights_of(rows) * 2 * eta * kubo.hall_kernel(steps, eta) * (2 - is_near)
            lines *= self._gaps.cut(nodes[rows], nodes)
            on_diagonal[rows] = lines[np.arange(len(rows)), rows]
            lines /= np.where(steps == 0, np.inf, steps)
            of_pairs += lines.sum(axis=0)
            of_pairs[rows] -= lines.sum(axis=1)
        slopes = fermi(excess, thermal) * fermi(-excess, thermal) / thermal
        sums = [
            of_pairs @ filling_moment(excess, thermal, 0.0, power)
            + on_diagonal @ (slopes * excess**power)
            for power in range(powers)
        ]
        return 2 * np.pi * np.array(sums)
