"""Our numbers beside the paper's. Each function gives a table's rows, under its docstring."""

from collections.abc import Callable

import numpy as np

import cpgf_mpi
from cpgf_mpi.base.units import in_seconds
from paper import analysis
from paper.analysis import Measured, ratio_at
from paper.jobs import RECIPES
from paper.results import Results, size_of

Rows = list[list[str]]


def as_markdown(table: Callable[[Results], Rows], results: Results) -> str:
    header, *rows = table(results)
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"## {table.__doc__}\n\nRealisations: {results.sizes()}\n\n{text}"


def _text(measured: Measured, digits: int = 3) -> str:
    error = "(no error bar)" if np.isnan(measured.error) else f"± {measured.error:.{digits}f}"
    return f"{measured.value:.{digits}f} {error}"


def _percent(case: cpgf_mpi.Case) -> str:
    return f"{analysis.concentration(case):g}%"


def table1_as_stated(results: Results) -> Rows:
    """Table I at η = 1 meV"""
    energies = list(analysis.TABLE_I)
    cut, converged = (results["dos"].dos(energies, moments=count).value for count in (15000, None))
    rows = [["E (eV)", "Table I", "15000 moments", "converged"]]
    for (energy, theirs), *ours in zip(analysis.TABLE_I.items(), cut, converged, strict=True):
        rows.append([f"{energy:g}", f"{theirs:g}", *(f"{value:.3g}" for value in ours)])
    return rows


def table1_as_read(results: Results) -> Rows:
    """Table I at η = 2.7 meV, with the vacant sites as levels"""
    case = results["table1"].case
    curve = case.dos()
    totals = curve.value + analysis.vacant_levels(case, curve.energy)
    errors = np.full(len(curve), np.nan) if curve.error is None else curve.error
    rows = [["E (eV)", "Table I", "ours", "with the vacant levels", "difference"]]
    for index, (energy, theirs) in enumerate(analysis.TABLE_I.items()):
        ours = (_text(Measured(one[index], errors[index]), 5) for one in (curve.value, totals))
        rows.append([f"{energy:g}", f"{theirs:g}", *ours, f"{totals[index] / theirs - 1:+.1%}"])
    return rows


def two_methods(results: Results) -> Rows:
    """Fig. 2: single-energy points beside the full spectrum"""
    rows = [["η (meV)", "largest difference", "in standard errors"]]
    for eta in (0.04, 0.06):
        single = results["fig2_points"].conductivity().where(broadening=eta)
        full = results["fig2_spectrum"].conductivity(single.energy, eta)
        largest = abs(full.value / single.value - 1).max()
        pulls = (single.value - full.value) / np.hypot(single.error, full.error)
        rows.append([f"{1000 * eta:g}", f"{largest:.1%}", f"{abs(pulls).max():.1f}"])
    return rows


def fig3(results: Results) -> Rows:
    """Fig. 3: σ/σ_ZEM"""
    curves = [analysis.fig3_curve(results, energy) for energy in analysis.FIG3_ENERGIES]
    rows = [["η (meV)", *(f"E = {energy:g} eV" for energy in analysis.FIG3_ENERGIES)]]
    for index, eta in enumerate(curves[0].broadening):
        rows.append([f"{1000 * eta:g}", *(_text(ratio_at(curve, index)) for curve in curves)])
    return rows


def fig3_lengths(results: Results) -> Rows:
    """Fig. 3: the localisation length"""
    rows = [["E (eV)", "ξ* (nm)"]]
    for energy in (0.05, 0.1):
        _, fit = analysis.localisation_fit(results, energy)
        rows.append([f"{energy:g}", _text(Measured(fit.length, fit.error), 0)])
    return rows


def fig3_inset(results: Results) -> Rows:
    """Fig. 3's inset: σ/σ_ZEM at 0.4 eV"""
    cases = results["fig3_inset"].cases
    curves = [case.conductivity() for case in cases]
    rows = [["η (meV)", *map(_percent, cases)]]
    for index, eta in enumerate(curves[0].broadening):
        rows.append([f"{1000 * eta:g}", *(_text(ratio_at(curve, index)) for curve in curves)])
    for coarse, fine in ((0.01, 0.0025), (0.0025, 0.001)):
        changes = (_text(analysis.change(case, coarse, fine), 1) for case in cases)
        rows.append([f"change from {1000 * coarse:g} to {1000 * fine:g} (%)", *changes])
    return rows


def fig4(results: Results) -> Rows:
    """Fig. 4: σ/σ_ZEM"""
    rows = [["vacancies", "E = 0", "E = 0.1 eV", "E = 0.4 eV"]]
    for zero, off in zip(results["fig4_zero"].cases, results["fig4_off_zero"].cases, strict=True):
        points = [ratio_at(zero.conductivity()), *(ratio_at(off.conductivity(), i) for i in (0, 1))]
        rows.append([_percent(zero), *map(_text, points)])
    return rows


def fig4_lengths(results: Results) -> Rows:
    """Fig. 4: the localisation length at 0.1 eV"""
    rows = [["vacancies", "1/ξ* (1/µm)"]]
    for case in results["fig4_lengths"].cases:
        rows.append([_percent(case), _text(analysis.inverse_length(case), 2)])
    return rows


def convergence(results: Results) -> Rows:
    """σ(0)/σ_ZEM at 0.05% vacancies"""
    study = results["convergence"].conductivity(moments=[8000, 12000, 16000])
    rows = [["η (meV)", "moments", "σ/σ_ZEM"]]
    for index in np.lexsort((study.moments, study.broadening)):
        where = f"{1000 * study.broadening[index]:g}", str(study.moments[index])
        rows.append([*where, _text(ratio_at(study, index))])
    return rows


def dispute(results: Results) -> Rows:
    """The dispute: σ/σ_ZEM at E = 0"""
    case, widths = results["dispute"].case, analysis.FILTER_WIDTHS
    kubo = case.conductivity().where(energy=0)
    packets = [analysis.of_packets(case, width) for width in widths]
    header = [f"{kind}, {1000 * one:g} meV" for kind in ("packets", "averaged") for one in widths]
    rows = [["t (fs)", "η (meV)", "Kubo", *header]]
    for index, eta in enumerate(kubo.broadening):
        cells = [_text(ratio_at(curve, index)) for curve in (kubo, *packets)]
        for width in widths:
            is_known = eta in analysis.AVERAGED_BROADENINGS
            cells.append(_text(analysis.averaged_kubo(case, eta, width)) if is_known else "")
        rows.append([f"{packets[0].time[index]:.0f}", f"{1000 * eta:g}", *cells])
    return rows


def displacements(results: Results) -> Rows:
    """The dispute: the mean square displacement in nm²"""
    case, widths = results["dispute"].case, analysis.FILTER_WIDTHS
    curves = [analysis.of_packets(case, width, "diffusion") for width in widths]
    rows = [["t (fs)", *(f"packets, {1000 * width:g} meV" for width in widths)]]
    for index, time in enumerate(curves[0].time):
        cells = [_text(Measured(curve.value[index], curve.error[index]), 1) for curve in curves]
        rows.append([f"{time:.0f}", *cells])
    return rows


def finer(results: Results) -> Rows:
    """Finer than the paper: σ(0)/σ_ZEM"""
    rows = [["η (meV)", "moments", "σ/σ_ZEM", "truncation"]]
    for result in analysis.finer_points(results):
        curve = result.conductivity()
        where = f"{1000 * curve.broadening[0]:g}", str(curve.moments[0])
        rows.append(
            [*where, _text(ratio_at(curve), 4), f"{curve.truncation[0] / curve.value[0]:.1%}"]
        )
    return rows


def sizes(results: Results) -> Rows:
    """Sizes and times"""
    rows = [["result", "realisations", "computing"]]
    for name in filter(results.__contains__, RECIPES):
        rows.append([name, size_of(results[name]), in_seconds(results[name].run.compute_seconds)])
    return rows


TABLES = [
    table1_as_stated,
    table1_as_read,
    two_methods,
    fig3,
    fig3_lengths,
    fig3_inset,
    fig4,
    fig4_lengths,
    convergence,
    dispute,
    displacements,
    finer,
    sizes,
]
