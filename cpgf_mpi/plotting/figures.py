"""`plot`: from results to the panels of a figure."""

import dataclasses
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import checked
from cpgf_mpi.base.wording import option
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.labels import Role
from cpgf_mpi.plotting import maps, profiles
from cpgf_mpi.plotting.lines import LENGTH, CurveLines, varying_axis
from cpgf_mpi.plotting.sheet import SOURCE, Sheet, check_axis_name
from cpgf_mpi.plotting.style import PANEL_INCHES, STYLE, Picture, save_figure
from cpgf_mpi.results import analysis
from cpgf_mpi.results.report import Section, sections, warnings_of
from cpgf_mpi.results.result import Result
from cpgf_mpi.results.storage import read_result

Source = Result | Curve | str | os.PathLike[str]
"""A result, the path of one, or a curve."""
Style = Literal["lines", "map"]
Panel = CurveLines | maps.ColourMap | maps.RegionMap | profiles.Profile

_MOST_COLUMNS = 4


def plot(
    results: Source | Sequence[Source],
    output: str | os.PathLike[str] | None = None,
    *,
    labels: Sequence[str] = (),
    against: str | None = None,
    log: bool = False,
    asymmetry: bool = False,
    fit: bool = False,
    only: str | None = None,
    style: Style | None = None,
    vertical: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    **query: Any,
) -> Figure:
    """Draw results with their error bars, in one panel for each quantity and component.

    Args:
        results: A result, the path of one, a curve, or a list of those.
        output: A file to save the figure in: .png, .pdf or .svg.
        labels: A name for each result, for the legend.
        against: The horizontal axis; by default what varies. It may be "energy", "broadening",
            "moments", "temperature", a swept key, "sweep", or "length" for the paper's L*.
            For the local DOS of a region it may be "x", "y" or "z".
        log: Whether the values have a logarithmic scale.
        asymmetry: Draw |f(E) - f(-E)| instead of f.
        fit: Add the paper's exp(-L*/ξ*) to each conductivity away from E = 0, against the length.
        only: One table of the job, such as "dos"; or what follows from one, such as "mobility".
        style: "lines", or "map" for colours over two axes. By default two sweeps make a map, and
            so does one long sweep beside many energies.
        vertical: A map's vertical axis.
        ax: Your own matplotlib axes: one for each panel, or one for all lines of a quantity.
        query: The options of `Result.dos` and its kin, such as `broadenings` or `temperature`.

    Example:
        plot(result, "fan.png", only="dos", style="map")
    """
    if fit and against != LENGTH.name:
        raise InputError("the fit is to the conductivity against L*; set against to length")
    style = checked(Style | None, "style", "map" if vertical else style)
    choice = _Choice(only, query, asymmetry, has_length=against == LENGTH.name)
    sources = [results] if isinstance(results, Result | Curve | str | os.PathLike) else results
    curves = []
    for index, source in enumerate(sources):
        name = labels[index] if index < len(labels) else f"result {index + 1}"
        curves += [curve.labelled({SOURCE: name}) for curve in choice.curves_of(source)]
    if not sum(map(len, curves)):
        raise InputError("there are no values to plot")

    sheets = _sheets(curves, joins_names=isinstance(ax, Axes))
    for key, axis_name in (("against", against), ("vertical", vertical)):
        if axis_name:
            check_axis_name(key, axis_name, sheets, others=[LENGTH.name, "sweep"])
    panels: list[Panel] = []
    for sheet in sheets:
        panels += _panels(sheet, style, against, vertical, log, fit)

    with mpl.rc_context(STYLE if ax is None else {}):
        all_axes = _new_axes(len(panels)) if ax is None else _given_axes(ax, len(panels))
        for panel, axes in zip(panels, all_axes, strict=True):
            panel.draw(axes)
            if asymmetry and isinstance(panel, CurveLines):
                axes.set_ylabel(f"asymmetry of {axes.get_ylabel()}")
        figure = all_axes[0].figure.figure
        if output is not None:
            save_figure(figure, output)
    return figure


@dataclass(frozen=True)
class _Choice:
    """The options that choose which curves of a result are drawn."""

    only: str | None
    query: dict[str, Any]
    asymmetry: bool
    has_length: bool

    def curves_of(self, source: Source) -> list[Curve]:
        if isinstance(source, Curve):
            if self != _Choice(None, {}, asymmetry=False, has_length=False):
                raise InputError("a curve is drawn as it is; for these options plot its result")
            return source.split()
        result = source if isinstance(source, Result) else read_result(Path(source))
        found = sections(result, self.only, **self.query)
        result.log_once(warnings_of(result, found))
        return [self._curve(section) for section in found]

    def _curve(self, section: Section) -> Curve:
        curve = section.curve
        if self.asymmetry:
            whole = analysis.asymmetry(section.case, section.table, **section.options)
            conditions = section.labels(Role.CONDITION, Role.NAME)
            curve = whole.where({axis.name: label for axis, label in conditions.items()})
            curve = curve.labelled(section.labels(Role.SWEEP))
        if self.has_length:
            lengths = analysis.broadening_length(section.case.job.model, curve.broadening)
            labels = {**curve.labels, LENGTH.name: lengths}
            curve = dataclasses.replace(curve, axes=(*curve.axes, LENGTH), labels=labels)
        return curve


def _sheets(curves: list[Curve], joins_names: bool) -> list[Sheet]:
    """A sheet for each name and unit. With `joins_names`, a quantity's components share one."""
    alike = defaultdict(list)
    for curve in curves:
        name = curve.heading.title
        for axis in curve.axes:
            if joins_names and axis.role is Role.NAME:
                name = name.replace(str(curve[axis.name][0]), "")
        alike[name, curve.heading.unit].append(curve)
    return [Sheet.of(some) for some in alike.values()]


def _panels(
    sheet: Sheet,
    style: Style | None,
    against: str | None,
    vertical: str | None,
    log_scale: bool,
    fit: bool,
) -> Sequence[Panel]:
    if sheet.curve.heading.covers_region and style != "map":
        direction = against or profiles.direction_of_line(sheet)
        if direction and direction in profiles.DIRECTIONS and (against or style is None):
            return [profiles.Profile(sheet, direction, log_scale)]
    if sheet.curve.heading.covers_region and style is None and not against:
        return maps.region_maps(sheet, log_scale)
    horizontal = sheet.named(against) if against else None
    best = sheet.best_axes
    if len(best) == 2 and style != "lines" and not (against or vertical):
        return maps.colour_maps(sheet, best[0], best[1], log_scale)
    if style == "map" or (style is None and not against and maps.looks_like_a_map(sheet)):
        upwards = sheet.named(vertical) if vertical else None
        return maps.colour_maps(sheet, horizontal, upwards, log_scale)
    return [CurveLines(sheet, horizontal or varying_axis(sheet), log_scale, fit)]


def _new_axes(count: int) -> list[Axes]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure = Picture(figsize=(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows))
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _given_axes(given: Any, count: int) -> list[Axes]:
    all_axes = list(np.ravel(given))
    if not all(isinstance(axes, Axes) for axes in all_axes):
        raise InputError("ax must be matplotlib axes, as from plt.subplots(), or a list of them")
    if len(all_axes) != count:
        raise InputError(
            f"ax has {len(all_axes)} axes, and this figure has {count} panel(s); give as many, or "
            f"draw fewer, as with {option('only', 'dos')} or one temperature"
        )
    return all_axes
