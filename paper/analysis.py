"""The numbers that take more than reading a curve. Conductivities are in units of σ_ZEM."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cpgf_mpi
from cpgf_mpi import SIGMA_ZEM, Case, Curve
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.estimates.error_bars import student_factor
from paper.results import NotRunError, Results

TABLE_I = {0.0: 1.0784, 0.05: 0.02150, 0.1: 0.01675, 0.2: 0.01113}
"""The DOS of the paper's Table I by energy, as the mean of its three samples.

The table prints 0.1675 at 0.1 eV, which we read as a slip.
"""
FIG3_ENERGIES = (0.0, 0.05, 0.1, 0.4)
FINER = ("finer_1mev", "finer_half_mev", "finer_quarter_mev")
FILTER_WIDTHS = (0.02, 0.005, 0.0025)
"""The widths of the Gaussians that pick a wave packet's energy, in eV."""
AVERAGED_BROADENINGS = (0.01, 0.0025)


class Measured(NamedTuple):
    value: float
    error: float


def ratio_at(curve: Curve, index: int = 0) -> Measured:
    """One value of a curve in units of σ_ZEM. The error is NaN if the run has none."""
    error = np.nan if curve.error is None else curve.error[index]
    return Measured(curve.value[index] / SIGMA_ZEM, error / SIGMA_ZEM)


def concentration(case: Case) -> float:
    """The concentration of vacancies, in per cent."""
    return 100 * case.job.disorder[0].concentration


def over_realisations(case: Case, function: Callable[[Floats], float]) -> Measured:
    """A function of the single-energy points, in their curve's order, with its jackknife error.

    The points of a job share their samples, so their own error bars would not add correctly.
    """
    batches = case.measurements["conductivity"].samples.subtotals.values()
    records = np.array([batch.total for batch in batches])
    samples = records / records.mean(axis=0) * case.conductivity().value / SIGMA_ZEM
    others = (samples.sum(axis=0) - samples) / (len(samples) - 1)
    spread = np.std([function(mean) for mean in others])
    error = student_factor(len(samples) - 1) * spread * np.sqrt(len(samples) - 1)
    return Measured(function(samples.mean(axis=0)), error)


def vacant_levels(case: Case, energies: Floats) -> Floats:
    """What the vacant sites would add to the DOS as levels at E = 0, with the job's own series."""
    table = case.job.dos
    at_zero = np.cos(np.pi / 2 * np.arange(table.moments))
    density = case.job.system.scale().density(at_zero, energies, table.broadenings[0], None)
    return 2 * concentration(case) / 100 * density


def fig3_curve(results: Results, energy: float) -> Curve:
    """σ at one energy over all of Fig. 3's broadenings, which come from two jobs."""
    prefix = "fig3" if energy else "fig3_zero"
    halves = (results[f"{prefix}_{half}"].conductivity() for half in ("fine", "coarse"))
    return Curve.joined([half.where(energy=energy) for half in halves])


def localisation_fit(results: Results, energy: float) -> tuple[Curve, cpgf_mpi.LocalisationFit]:
    """The curve at η ≤ 10 meV and its fit. There L* is far above the distance between vacancies."""
    whole = fig3_curve(results, energy)
    curve = whole.at(whole.broadening <= 0.01)
    return curve, cpgf_mpi.fit_localisation_length(results["fig3_fine"].job.model, curve)


def inverse_length(case: Case) -> Measured:
    """1/ξ* in 1/µm, from σ ∝ exp(-L*/ξ*). Unlike ξ*, it has a sound error where σ hardly falls."""
    curve = case.conductivity()
    lengths = cpgf_mpi.broadening_length(case.job.model, curve.broadening) / 1000
    weights = np.sqrt(curve.broadening)  # the noise goes as the root of the states within η
    return over_realisations(case, lambda one: -np.polyfit(lengths, np.log(one), 1, w=weights)[0])


def change(case: Case, coarse: float, fine: float) -> Measured:
    """The change of σ from one broadening to another, in per cent."""
    broadenings = case.conductivity().broadening.tolist()
    first, last = broadenings.index(coarse), broadenings.index(fine)
    return over_realisations(case, lambda sigma: 100 * (sigma[last] / sigma[first] - 1))


def of_packets(case: Case, width: float, quantity: str = "conductivity_in_time") -> Curve:
    """A quantity in time at E = 0, for packets whose energies are a Gaussian of this width."""
    moments = round(np.pi * case.job.system.scale().bound / width)
    return case.curve(quantity, kernel="jackson", moments=moments)


def averaged_kubo(case: Case, broadening: float, width: float) -> Measured:
    """The Kubo σ(E), averaged over the same Gaussian. It is even, and linear between points."""
    curve = case.conductivity()
    chosen = np.flatnonzero(curve.broadening == broadening)
    chosen = chosen[np.argsort(curve.energy[chosen])]
    energies = np.linspace(0, 4 * width, 400)
    weights = np.exp(-((energies / width) ** 2) / 2)

    def average(sigma: Floats) -> float:
        return np.average(np.interp(energies, curve.energy[chosen], sigma[chosen]), weights=weights)

    return over_realisations(case, average)


def finer_points(results: Results) -> list[cpgf_mpi.Result]:
    """The results at the finer broadenings, as far as they have been run."""
    found = [results[name] for name in FINER if name in results]
    if not found:
        raise NotRunError(FINER[0])
    return found
