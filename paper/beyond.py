"""The figures for the questions that the paper leaves open."""

import numpy as np
from matplotlib.axes import Axes

from cpgf_mpi.base.constants import HBAR
from paper import analysis
from paper.drawing import (
    BROADENING,
    RATIO,
    draw_measured,
    draw_ratio,
    eta_label,
    logarithmic,
    mark_one,
)
from paper.results import Results


def dispute(results: Results, in_time: Axes, in_energy: Axes) -> None:
    case = results["dispute"].case
    kubo = case.conductivity()
    at_zero = kubo.where(energy=0)
    draw_ratio(in_time, HBAR / at_zero.broadening, at_zero, color="k", label="Kubo, $E$ = 0")
    for colour, width in enumerate(analysis.FILTER_WIDTHS):
        curve = analysis.of_packets(case, width)
        label = f"packets {1000 * width:g} meV wide"
        draw_ratio(in_time, curve.time, curve, color=f"C{colour}", label=label)
    broadenings, widest = np.array(analysis.AVERAGED_BROADENINGS), analysis.FILTER_WIDTHS[0]
    averages = [analysis.averaged_kubo(case, eta, widest) for eta in broadenings]
    style = {"color": "C0", "marker": "s", "markerfacecolor": "white", "linestyle": "none"}
    label = f"Kubo, averaged over {1000 * widest:g} meV"
    in_time.errorbar(HBAR / broadenings, *np.array(averages).T, label=label, **style)
    in_time.set(xlabel=r"$t$, or $\hbar/\eta$ (fs)", ylabel=RATIO, ylim=(0, 3))
    logarithmic(in_time, "x", [20, 50, 100, 200, 500])

    for colour, eta in enumerate(broadenings, start=3):
        curve = kubo.where(broadening=eta)
        draw_ratio(in_energy, 1000 * curve.energy, curve, color=f"C{colour}", label=eta_label(eta))
    in_energy.set(xlabel="$E$ (meV)", ylabel=RATIO, title="Kubo", ylim=(0, 1.25))


def finer(results: Results, axes: Axes) -> None:
    curves = [result.conductivity() for result in analysis.finer_points(results)]
    broadenings = [1000 * curve.broadening[0] for curve in curves]
    draw_measured(axes, broadenings, [analysis.ratio_at(curve) for curve in curves], label="ours")
    axes.errorbar([1, 2.5], [0.95, 1.006], [0.05, 0.016], fmt="kx", label="the paper")
    mark_one(axes)
    axes.set(xlabel=BROADENING, ylabel=RATIO, title="$E$ = 0")
    logarithmic(axes, "x", [0.25, 0.5, 1, 2.5])


FIGURES = [dispute, finer]
