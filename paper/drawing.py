"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpgf_mpi import SIGMA_ZEM, Curve
from cpgf_mpi.plotting.style import draw_series
from paper.analysis import Measured

ENERGY = "$E$ (eV)"
DOS = r"$\nu$ (1/eV)"
RATIO = r"$\sigma\,/\,\sigma_\mathrm{ZEM}$"
MOMENTS = "moments $N$"
BROADENING = r"$\eta$ (meV)"
LENGTH = r"$L_* = \pi\hbar v_F/\eta$ (nm)"
VACANCIES = "vacancies (%)"


def eta_label(broadening: float) -> str:
    return rf"$\eta$ = {1000 * broadening:g} meV"


def draw_ratio(axes: Axes, x: Any, curve: Curve, **style: Any) -> None:
    order = np.argsort(x)
    error = None if curve.error is None else curve.error[order] / SIGMA_ZEM
    draw_series(axes, x[order], curve.value[order] / SIGMA_ZEM, error, **style)
    mark_one(axes)


def draw_measured(axes: Axes, x: Any, points: Sequence[Measured], **style: Any) -> None:
    draw_series(axes, np.array(x), *np.array(points).T, **style)


def mark_one(axes: Axes) -> None:
    axes.axhline(1, color="0.6", linestyle="--", linewidth=0.6, zorder=0)


def logarithmic(axes: Axes, axis: str, ticks: list[float]) -> None:
    """A log axis with plain numbers, for a range of a decade or two."""
    axes.set(**{f"{axis}scale": "log"})
    getattr(axes, f"{axis}axis").set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    getattr(axes, f"{axis}axis").set_ticks([], minor=True)
