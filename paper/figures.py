"""One function for each figure of the paper and its supplement."""

import numpy as np
from matplotlib.axes import Axes

import cpgf_mpi
from cpgf_mpi import SIGMA_ZEM
from paper import analysis
from paper.analysis import FIG3_ENERGIES, TABLE_I, fig3_curve, localisation_fit
from paper.drawing import (
    BROADENING,
    DOS,
    ENERGY,
    LENGTH,
    MOMENTS,
    RATIO,
    VACANCIES,
    draw_measured,
    draw_ratio,
    eta_label,
    logarithmic,
    mark_one,
)
from paper.results import Results


def fig1(results: Results, wide: Axes, near: Axes) -> None:
    span = {"start": -3.5, "stop": 3.5, "count": 1401}
    for name, label in (("dos", "0.4% vacancies"), ("dos_clean", "pristine")):
        curve = results[name].dos(span, 0.02)
        wide.plot(curve.energy, curve.value, label=label)
    wide.set(xlabel=ENERGY, ylabel=DOS, title=eta_label(0.02), ylim=0)
    for eta in (0.001, 0.0025, 0.005):
        curve = results["dos"].dos({"start": -0.25, "stop": 0.25, "count": 1001}, eta)
        near.semilogy(curve.energy, curve.value, label=eta_label(eta))
    near.plot(list(TABLE_I), list(TABLE_I.values()), "kx", label="Table I")
    near.set(xlabel=ENERGY, ylabel=DOS)


def fig2(results: Results, points: Axes, peak: Axes, both: Axes) -> None:
    single, full = results["fig2_points"].conductivity(), results["fig2_spectrum"]
    for colour, eta in enumerate((0.01, 0.02, 0.04, 0.06)):
        curve = single.where(broadening=eta)
        draw_ratio(points, curve.energy, curve, label=eta_label(eta), color=f"C{colour}")
        near = curve.at(curve.energy <= 0.1)
        draw_ratio(peak, near.energy, near, color=f"C{colour}")
        if eta >= 0.04:
            line = full.conductivity({"start": -0.7, "stop": 0.7, "count": 141}, eta)
            draw_ratio(both, line.energy, line, label=eta_label(eta), color=f"C{colour}")
            draw_ratio(both, curve.energy, curve, color=f"C{colour}", linestyle="none")
    points.set(xlabel=ENERGY, ylabel=RATIO, title="single-energy points")
    logarithmic(points, "y", [0.5, 1, 2, 5, 10])
    peak.set(xlabel=ENERGY, ylabel=RATIO, title="the peak at the Dirac point")
    both.set(xlabel=ENERGY, ylabel=RATIO, title="full spectrum (lines) and points", ylim=0)


def fig3(results: Results, broadenings: Axes, lengths: Axes) -> None:
    model = results["fig3_fine"].job.model
    for colour, energy in enumerate(FIG3_ENERGIES):
        curve = fig3_curve(results, energy)
        draw_ratio(
            broadenings,
            1000 * curve.broadening,
            curve,
            label=f"$E$ = {energy:g} eV",
            color=f"C{colour}",
        )
        draw_ratio(
            lengths,
            cpgf_mpi.broadening_length(model, curve.broadening),
            curve,
            color=f"C{colour}",
            linestyle="none",
        )
        if energy in (0.05, 0.1):
            fitted, fit = localisation_fit(results, energy)
            x = cpgf_mpi.broadening_length(model, fitted.broadening)
            label = rf"$\xi_*$ = {fit.length:.0f} ± {fit.error:.0f} nm"
            lengths.plot(
                x,
                fit.amplitude / SIGMA_ZEM * np.exp(-x / fit.length),
                color=f"C{colour}",
                label=label,
            )
    broadenings.set(xlabel=BROADENING, ylabel=RATIO)
    logarithmic(broadenings, "x", [2.5, 5, 10, 20, 40, 60])
    lengths.set(xlabel=LENGTH, ylabel=RATIO)
    for axes in (broadenings, lengths):
        logarithmic(axes, "y", [0.5, 1, 2, 4, 8])


def fig3_inset(results: Results, axes: Axes) -> None:
    for case in results["fig3_inset"].cases:
        curve = case.conductivity()
        lengths = cpgf_mpi.broadening_length(case.job.model, curve.broadening)
        draw_ratio(axes, lengths, curve, label=f"{analysis.concentration(case):g}% vacancies")
    axes.set(xlabel=LENGTH, ylabel=RATIO, title="$E$ = 0.4 eV", ylim=(0.4, 25))
    logarithmic(axes, "x", [50, 100, 200, 500, 1000, 2000])
    logarithmic(axes, "y", [0.5, 1, 2, 4, 8, 16])


def fig4(results: Results, top: Axes, bottom: Axes, inset: Axes) -> None:
    _fig4_lengths(results["fig4_lengths"].cases, top, inset)
    for name, energies in (("fig4_zero", [0]), ("fig4_off_zero", [0.1, 0.4])):
        cases = results[name].cases
        concentrations = [analysis.concentration(case) for case in cases]
        for energy in energies:
            points = [analysis.ratio_at(case.conductivity().where(energy=energy)) for case in cases]
            draw_measured(bottom, concentrations, points, label=f"$E$ = {energy:g} eV")
    bottom.errorbar([0.05, 1], [1.008, 1.014], [0.009, 0.007], fmt="kx", label="the paper, $E$ = 0")
    mark_one(bottom)
    bottom.set(xlabel=VACANCIES, ylabel=RATIO, title=eta_label(0.005))
    logarithmic(bottom, "y", [0.5, 1, 2, 5, 10, 20])


def _fig4_lengths(cases: list[cpgf_mpi.Case], falls: Axes, fitted: Axes) -> None:
    """Draw σ against L*, and the fitted ξ* wherever σ falls by more than its error."""
    for colour, case in enumerate(cases):
        curve, percent = case.conductivity(), analysis.concentration(case)
        lengths = cpgf_mpi.broadening_length(case.job.model, curve.broadening)
        draw_ratio(falls, lengths, curve, label=f"{percent:g}%", color=f"C{colour}")
        inverse, error = analysis.inverse_length(case)
        if inverse > error:
            bars = [[1 / inverse - 1 / (inverse + error)], [1 / (inverse - error) - 1 / inverse]]
            fitted.errorbar(percent, 1 / inverse, bars, fmt="o", color=f"C{colour}")
    falls.set(xlabel=LENGTH, ylabel=RATIO, title="$E$ = 0.1 eV", xlim=(100, 1000))
    logarithmic(falls, "y", [0.3, 0.5, 0.7, 1])
    fitted.set(xlabel=VACANCIES, ylabel=r"$\xi_*$ (µm)", xlim=(0, 1.1), ylim=0)


def dos_convergence(results: Results, at_zero: Axes, beside: Axes) -> None:
    counts = list(range(1000, 56000, 500))
    for axes, energy in ((at_zero, 0.0), (beside, 0.05)):
        for kernel, label in (
            (None, "Green function"),
            ("lorentz", "KPM, Lorentz"),
            ("jackson", "KPM, Jackson"),
        ):
            axes.plot(
                counts,
                results["dos"].dos(energy, 0.001, moments=counts, kernel=kernel).value,
                label=label,
            )
        axes.set(xlabel=MOMENTS, ylabel=DOS, title=f"$E$ = {energy:g} eV, {eta_label(0.001)}")
    at_zero.set_ylim(0, 0.7)


def dos_near_zero(results: Results, dos: Axes, product: Axes, noise: Axes) -> None:
    curves, asymmetry = results["dos_asymmetry"].dos(), cpgf_mpi.asymmetry(results["dos_asymmetry"])
    for eta in (0.001, 0.0025, 0.005):
        curve = curves.where(broadening=eta)
        dos.loglog(curve.energy, curve.value, label=eta_label(eta))
        product.loglog(curve.energy, curve.energy * curve.value)
        noise.semilogx(
            curve.energy, 100 * asymmetry.where(broadening=eta).value / curve.value, linewidth=0.7
        )
    dos.set(xlabel=ENERGY, ylabel=DOS, title="15000 moments")
    product.set(xlabel=ENERGY, ylabel=r"$E\,\nu(E)$")
    noise.set(xlabel=ENERGY, ylabel=r"$|\nu(E) - \nu(-E)|\,/\,\nu(E)$ (%)")


def spectrum_errors(results: Results, errors: Axes, convergence: Axes) -> None:
    result = results["fig2_spectrum"]
    curve, asymmetry = (
        one.where(broadening=0.04)
        for one in (result.conductivity(), cpgf_mpi.asymmetry(result, "conductivity"))
    )
    errors.plot(curve.energy, 100 * curve.error / curve.value, label="standard error")
    errors.plot(curve.energy, 100 * asymmetry.value / curve.value, label="asymmetry", linewidth=0.7)
    errors.set(xlabel=ENERGY, ylabel=r"of $\sigma$ (%)", xlim=(0, 1), ylim=0, title=eta_label(0.04))
    counts = range(32, min(result.job.conductivity.moments, 1700), 32)
    for eta in (0.04, 0.06, 0.1):
        curve = result.conductivity(0, eta, moments=counts)
        draw_ratio(convergence, curve.moments, curve, label=eta_label(eta))
    convergence.set(xlabel=MOMENTS, ylabel=RATIO, title="$E$ = 0", ylim=0)


def single_energy_convergence(results: Results, axes: Axes) -> None:
    table = results["convergence"].job.conductivity
    study = results["convergence"].conductivity(moments=[*table.convergence, table.moments])
    for eta in table.broadenings:
        curve = study.where(broadening=eta)
        draw_ratio(axes, curve.moments, curve, label=eta_label(eta))
    axes.set(
        xlabel=MOMENTS,
        ylabel=RATIO,
        title="$E$ = 0, 0.05% vacancies",
        ylim=0,
        xticks=range(0, 16001, 4000),
    )


FIGURES = [
    fig1,
    fig2,
    fig3,
    fig3_inset,
    fig4,
    dos_convergence,
    dos_near_zero,
    spectrum_errors,
    single_energy_convergence,
]
