"""Error bars from realisations, from random vectors, or from the slabs of a few large samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import ErrorSource
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES, Average, Samples
from cpgf_mpi.estimates.slab_rules import correlated_rows, pairs_rows, reason_against_slabs
from cpgf_mpi.geometry.slabs import Slabs
from cpgf_mpi.stages.estimator import Estimator

_SHORTEST_WAVE = 6
"""The shortest wavelength of the slabs' weights, in units of ħv/η.

ħv/η is the distance over which the slabs' shares are correlated.
"""
_FEWEST_WAVES, _MOST_WAVES = 4, 16


@dataclass(frozen=True)
class ErrorBars:
    """The error bars of one curve. They share one `source`, which its least broadening decides."""

    ensemble: Ensemble
    samples: Samples
    average: Average
    source: ErrorSource | None
    note: str
    pairs_rows: bool
    spread: float = 0.0
    """How many rows weight crosses by other means than the series of A, such as an evolution."""

    @classmethod
    def of(
        cls, ensemble: Ensemble, estimator: Estimator, samples: Samples, least_broadening: float
    ) -> "ErrorBars":
        disordered = ensemble.system.is_random
        of_snapshots = bool(ensemble.system.frames)
        average = Average(samples, disordered, of_snapshots)
        independent = samples.independent(disordered)
        if of_snapshots:
            independent = len({label.realisation for label in samples.sites})
        reason: str | None = "there are enough samples"
        if independent < ENOUGH_SAMPLES:
            reason = reason_against_slabs(ensemble, estimator, least_broadening)
        if not reason and not samples.slabs:
            reason = "the run kept no spatial blocks"

        source: ErrorSource | None
        if not reason:
            source, note = "spatial blocks", "error bars from spatial blocks"
            if not ensemble.geometry.repeats_along_rows:
                note += "; they include how the structure itself varies from block to block"
        elif len(average.groups) == 1:
            source, note = None, f"no error bars: there is one sample, and {reason}"
        elif disordered and independent > 1:
            kind = "snapshots" if of_snapshots else "realisations"
            source, note = "realisations", f"error bars from {independent} {kind}"
        else:
            source, note = "random vectors", f"error bars from {len(samples)} random vectors"
            if disordered:
                note += " on one realisation; they leave out how realisations differ"
            elif not estimator.is_trace:
                note = "the error bars are zero, since nothing in this job is random"
        return cls(ensemble, samples, average, source, note, pairs_rows(ensemble.system, estimator))

    def spreading(self, distance: float) -> "ErrorBars":
        """The error bars for weight that moves `distance` nm before it is shared among slabs."""
        if self.source != "spatial blocks":
            return self
        geometry = self.ensemble.geometry
        note = self.note
        spread = distance * float(np.linalg.norm(np.linalg.pinv(geometry.cell_steps)[:, -1]))
        if _FEWEST_WAVES * _SHORTEST_WAVE * spread > geometry.rows:
            note += (
                "; waves cross many blocks, so the bars of late times may be off by a factor of 2, "
                f"which {ENOUGH_SAMPLES} samples would mend"
            )
        return replace(self, spread=spread, note=note)

    def freedom(self, broadening: float) -> int:
        """The degrees of freedom behind an error bar, which is good to about 1/√(2 · freedom)."""
        if self.source != "spatial blocks":
            return len(self.average.groups) - 1
        correlated = max(correlated_rows(self.ensemble.system, broadening), self.spread, 1)
        shortest = _SHORTEST_WAVE * correlated
        waves = min(int(self.ensemble.geometry.rows / shortest), self._slab_count // 4, _MOST_WAVES)
        return min(2 * max(waves, _FEWEST_WAVES), self._slab_count - 1)

    def deviations(self, broadening: float) -> Iterator[Floats]:
        """Records whose values, added in quadrature, give the error bar of the mean value."""
        if self.source != "spatial blocks":
            factor = student_factor(self.freedom(broadening))
            yield from (factor * deviation for deviation in self.average.deviations())
            return
        count = self.freedom(broadening)
        slabs = Slabs.of(self.ensemble.geometry, self._slab_count, self.pairs_rows)
        for wave in longest_waves(slabs, count) / math.sqrt(count):
            deviation = np.zeros_like(self.average.record)
            for seed, subtotal in self.samples.slabs.items():
                deviation += np.tensordot(self.average.weights[seed] * wave, subtotal.total, axes=1)
            yield deviation

    @property
    def _slab_count(self) -> int:
        return len(next(iter(self.samples.slabs.values())).total)


def student_factor(freedom: int) -> float:
    """The factor that widens a standard error from few samples to a 68% confidence interval.

    It is Student's quantile to 1%: 1.83 from two samples, and 1.08 from eight.
    """
    return 1 + 1 / (2 * freedom) + 1 / (3 * freedom**2) if freedom else 1.0


def longest_waves(slabs: Slabs, count: int) -> Floats:
    """Weights for the slabs' shares, each giving the noise of their plain sum and no signal.

    They are the longest cosines and sines round the lattice. Sharp blocks would do the same, but
    would also pick up weight that only crosses their borders during the recursion, which cancels in
    the sum.
    """
    numbers = np.arange(count)[:, None]
    phases = 2 * np.pi * (numbers // 2 + 1) * np.arange(len(slabs)) / len(slabs)
    waves = np.where(numbers % 2, np.sin(phases), np.cos(phases))
    waves /= np.sqrt(np.mean(waves**2, axis=1, keepdims=True))
    sizes = np.diff(slabs.bounds) / slabs.bounds[-1]
    return np.asarray(waves - (waves @ sizes)[:, None])
