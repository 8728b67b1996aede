"""Figures of results. This is the only module that loads matplotlib."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgf_mpi.errors import InputError
from cpgf_mpi.model.graphene import SIGMA_ZEM, Graphene
from cpgf_mpi.results import analysis
from cpgf_mpi.results.report import Section, sections
from cpgf_mpi.results.result import Result

Against = Literal["energy", "broadening", "length", "moments", "sweep"]

STYLE: Any = {
    "font.size": 9,
    "font.family": "serif",
    "mathtext.fontset": "dejavuserif",
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "errorbar.capsize": 2,
    "savefig.dpi": 200,
    "figure.constrained_layout.use": True,
    "axes.prop_cycle": cycler(  # distinct under colour blindness
        color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
    ),
}
PANEL_INCHES = 3.6, 2.8
_MOST_MARKERS, _MOST_LEGEND_ENTRIES = 30, 12
_X_LABELS = {"energy": "$E$ (eV)", "broadening": r"$\eta$ (eV)", "length": "$L_*$ (nm)", "moments": "moments $N$"}


class _Dot(NamedTuple):
    source: str
    sweep: Any
    energy: float
    broadening: float
    moments: int
    value: float
    error: float


def plot(
    results: Result | Sequence[Result],
    output: str | os.PathLike[str] | None = None,
    *,
    labels: Sequence[str] = (),
    against: Against | None = None,
    log: bool = False,
    asymmetry: bool = False,
    only: str | None = None,
    **query: Any,
) -> Figure:
    """One panel for each table, with error bars; saved to `output` if that is given.

    `against` sets the x axis, which is otherwise what varies. `asymmetry` draws |f(E) - f(-E)| instead
    of f. Further keywords are those of `Case.dos` and `Case.conductivity`.
    """
    results = [results] if isinstance(results, Result) else list(results)
    panels: dict[str, list[tuple[str, Section]]] = defaultdict(list)
    for index, result in enumerate(results):
        for section in sections(result, only, **query):
            shown = (
                dataclasses.replace(section, curve=analysis.asymmetry(section.case, section.table))
                if asymmetry
                else section
            )
            panels[section.table].append((labels[index] if index < len(labels) else f"result {index + 1}", shown))
    keys = {result.job.sweep.key if result.job.sweep else None for result in results}
    sweep_key = keys.pop() if len(keys) == 1 else None
    if against == "sweep" and not sweep_key:
        raise InputError("to plot against the sweep, all results must sweep the same key")
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(PANEL_INCHES[0] * len(panels), PANEL_INCHES[1]))
        for axes, entries in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.values(), strict=True):
            _draw_panel(axes, entries, against, sweep_key)
            _label_values(axes, entries[0][1], log, asymmetry)
        if output is not None:
            save_figure(figure, output)
    return figure


def save_figure(figure: Figure, output: str | os.PathLike[str]) -> None:
    if Path(output).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"the figure {output} has no known type; end its name in .png, .pdf or .svg")
    try:
        Path(output).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None


def draw_series(axes: Axes, x: Any, value: Any, error: Any = None, **style: Any) -> None:
    """Markers with error bars for a few points; a line with an error band for many."""
    if len(x) <= _MOST_MARKERS:
        axes.errorbar(x, value, error, **{"marker": "o", "elinewidth": 0.8, **style})
        return
    (line,) = axes.plot(x, value, **style)
    if error is not None:
        axes.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.25, linewidth=0)


def _draw_panel(axes: Axes, entries: list[tuple[str, Section]], against: Against | None, sweep_key: str | None) -> None:
    dots = []
    for source, section in entries:
        curve, swept = section.curve, tuple(section.swept) if isinstance(section.swept, list) else section.swept
        columns = curve.energy, curve.broadening, curve.moments, curve.value
        errors = np.zeros(len(curve)) if curve.error is None else curve.error
        dots += [_Dot(source, swept, *row) for row in zip(*columns, errors, strict=True)]
    spread = {name: len({repr(getattr(dot, name)) for dot in dots}) for name in _Dot._fields[:5]}
    if (
        spread["moments"]
        <= len({(dot.source, repr(dot.sweep), dot.broadening, dot.energy) for dot in dots})
        == len(dots)
    ):
        spread["moments"] = 1  # each point has its own count, which is no study of convergence
    if against is None:
        varying: tuple[Against, ...] = ("energy", "broadening", "moments")
        against = "sweep" if sweep_key and spread["energy"] <= _MOST_MARKERS else max(varying, key=spread.__getitem__)
    column = "broadening" if against == "length" else against
    lines: dict[str, list[_Dot]] = defaultdict(list)
    named = [name for name in spread if name != column and (spread[name] > 1 or name in ("energy", "broadening"))]
    for dot in dots:
        lines[", ".join(_caption(name, getattr(dot, name), sweep_key) for name in named)].append(dot)
    for caption, line in lines.items():
        x = np.array([_position(getattr(dot, column)) for dot in line])
        x = analysis.broadening_length(entries[0][1].case.job.model, x) if against == "length" else x
        order = np.argsort(x)
        value, error = np.array([(dot.value, dot.error) for dot in line])[order].T
        draw_series(axes, x[order], value, error if error.any() else None, label=caption)
    axes.set_xlabel(_X_LABELS.get(against) or _plain(sweep_key))
    if against == "sweep" and isinstance(dots[0].sweep, tuple) and isinstance(_position(dots[0].sweep), float):
        axes.set(xscale="log", xlabel=f"product of {_plain(sweep_key)}")
    if len(lines) <= _MOST_LEGEND_ENTRIES:
        axes.legend()


def _position(value: Any) -> float | str:
    """A number as it is, a size such as [Nx, Ny] as its product, and anything else as a category."""
    numbers = value if isinstance(value, tuple) else (value,)
    is_numeric = all(isinstance(number, int | float | np.number) and not isinstance(number, bool) for number in numbers)
    return float(np.prod(np.array(numbers, float))) if is_numeric else _plain(value)


def _plain(text: Any) -> str:
    """Text from a job or a file name, which matplotlib must not read as mathematics or hide."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in str(text)[:60])
    return printable.replace("$", r"\$").lstrip("_")


def _caption(name: str, value: Any, sweep_key: str | None) -> str:
    if name == "broadening":
        return rf"$\eta$ = {1000 * value:g} meV"
    if name == "sweep":
        return _plain(f"{(sweep_key or 'sweep').split('.')[-1]} = {value}")
    return f"$E$ = {value:g} eV" if name == "energy" else f"$N$ = {value}" if name == "moments" else _plain(value)


def _label_values(axes: Axes, section: Section, log: bool, asymmetry: bool) -> None:
    job, prefix = section.case.job, "asymmetry of " if asymmetry else ""
    if log:
        axes.set_yscale("log")
    if section.table == "dos":
        axes.set_ylabel(prefix + r"$\nu$ (states / eV / orbital)")
    else:
        assert job.conductivity
        axes.set_ylabel(prefix + rf"$\sigma_{{{job.conductivity.component}}}$ ($e^2/h$)")
        if isinstance(job.model, Graphene) and not asymmetry:
            axes.axhline(SIGMA_ZEM, color="0.5", linestyle="--", linewidth=0.8, zorder=0)
            ratio = axes.secondary_yaxis(
                "right", functions=(lambda y: np.divide(y, SIGMA_ZEM), lambda y: np.multiply(y, SIGMA_ZEM))
            )
            ratio.set_ylabel(r"$\sigma\,/\,\sigma_\mathrm{ZEM}$")
    if not log and (top := axes.get_ylim()[1]) > 0 and (section.curve.value >= 0).all():
        axes.set_ylim(0, 1.15 * top)
