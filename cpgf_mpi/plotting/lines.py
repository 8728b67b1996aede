"""A panel of lines or markers, with error bars."""

import logging
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.labels import BROADENING, MOMENTS, Axis, Reference, Role
from cpgf_mpi.plotting.captions import axis_label, captions, place, value_label
from cpgf_mpi.plotting.sheet import Sheet
from cpgf_mpi.plotting.style import draw_series
from cpgf_mpi.results.analysis import fit_to_lengths

log = logging.getLogger("cpgf_mpi")

LENGTH = Axis("length", "nm", "L*", "L_*", follows=BROADENING.name)
"""The paper's L*, which stands for the broadening."""
MOST_LEGEND_ENTRIES = 12
_FEW_LINES = 4


def varying_axis(sheet: Sheet) -> Axis:
    """The axis to draw against, if none is asked for."""
    if sheet.best_axes:
        return sheet.best_axes[-1]
    swept = [axis for axis in sheet.sweeps if None not in sheet.labels(axis)]
    if swept:
        longest = max(swept, key=sheet.spread.__getitem__)
        if len(np.unique(sheet.curve.energy)) <= max(sheet.spread[longest], _FEW_LINES):
            return longest
    candidates = list(filter(None, map(sheet.named, ("energy", BROADENING.name, MOMENTS.name))))
    candidates += [axis for axis in sheet.axes if axis.role is Role.CONDITION]
    candidates += [axis for axis in sheet.axes if axis.role is Role.COLUMN]
    numeric = (axis for axis in candidates if sheet.has_numbers(axis))
    return max(numeric, key=lambda axis: sheet.spread.get(axis, 1))


@dataclass(frozen=True)
class CurveLines:
    """A line for each combination of the labels on the other axes."""

    sheet: Sheet
    against: Axis
    log_scale: bool
    fit: bool

    def draw(self, axes: Axes) -> None:
        drawn = self.against.follows or self.against.name
        in_legend, in_title = [], []
        for axis in self.sheet.axes:
            if axis.name == drawn:
                continue
            if self.sheet.spread[axis] > 1 or axis.name in ("energy", "broadening"):
                in_legend.append(axis)
            elif axis.role is Role.CONDITION:
                in_title.append(axis)

        lines = self.sheet.groups(in_legend)
        for labels, line in lines:
            self._draw_line(axes, line, captions(labels))
        if in_legend:
            _draw_legend(axes)
        conditions = {axis: self.sheet.labels(axis)[0] for axis in in_title}
        axes.set_title(captions(conditions), fontsize="medium")
        self._label_horizontal(axes)
        self._label_vertical(axes)

    def _draw_line(self, axes: Axes, line: Sheet, caption: str) -> None:
        places = [place(label) for label in line.labels(self.against)]
        x = np.array(places)
        order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x)
        curve = line.curve.at(order)
        error = None if curve.error is None else np.nan_to_num(curve.error)
        if error is not None and not error.any():
            error = None
        draw_series(axes, x[order], curve.value, error, label=caption)
        if self.fit and curve.heading.localises and curve.energy[0] != 0:
            _draw_fit(axes, curve)

    def _label_horizontal(self, axes: Axes) -> None:
        axes.set_xlabel(axis_label(self.against))
        first = self.sheet.labels(self.against)[0]
        if isinstance(place(first), str):
            return
        axes.locator_params("x", nbins=6)  # more labels of four or five digits would touch
        if isinstance(first, tuple):
            axes.set(xscale="log", xlabel=f"product of {axis_label(self.against)}")

    def _label_vertical(self, axes: Axes) -> None:
        headings = self.sheet.headings
        axes.set_ylabel(value_label(headings))
        if self.log_scale:
            axes.set_yscale("log")
        if headings[0].reference and len(headings) == 1:
            _draw_reference(axes, headings[0].reference)
        if not self.log_scale:
            bottom, top = axes.get_ylim()
            if axes.dataLim.y0 >= 0:
                bottom = 0
            axes.set_ylim(bottom, top + 0.2 * (top - bottom))  # room for the legend


def _draw_legend(axes: Axes) -> None:
    """Draw the legend.

    A long one stands below the panel, where it covers nothing, and names only some lines.
    """
    handles, names = axes.get_legend_handles_labels()
    if len(names) <= _FEW_LINES:
        axes.legend(frameon=True, edgecolor="none")
        return
    chosen = np.unique(np.linspace(0, len(names) - 1, MOST_LEGEND_ENTRIES).round().astype(int))
    axes.legend(
        [handles[index] for index in chosen],
        [names[index] for index in chosen],
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=2,
        fontsize="x-small",
    )


def _draw_reference(axes: Axes, reference: Reference) -> None:
    unit = reference.value
    axes.axhline(unit, color="0.5", linestyle="--", linewidth=0.8, zorder=0)
    there_and_back = (lambda y: np.divide(y, unit), lambda y: np.multiply(y, unit))
    axes.secondary_yaxis("right", functions=there_and_back).set_ylabel(f"${reference.tex}$")


def _draw_fit(axes: Axes, curve: Curve) -> None:
    lengths = curve[LENGTH.name]
    try:
        found = fit_to_lengths(lengths, curve)
    except InputError as error:
        log.warning(f"no fit at E = {curve.energy[0]:g} eV: {error}")
        return
    x = np.linspace(lengths[0], lengths[-1])
    spread = "" if found.error is None else f" ± {found.error:.2g}"
    axes.plot(
        x,
        found.amplitude * np.exp(-x / found.length),
        ":",
        color=axes.lines[-1].get_color(),
        label=rf"$\xi_*$ = {found.length:.3g}{spread} nm",
    )
