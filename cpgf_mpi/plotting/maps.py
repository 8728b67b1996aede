"""Panels that show values as colours: over two axes, or over the sites of a region."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.estimates.labels import SITE, Axis, Backdrop, Role, numbered
from cpgf_mpi.plotting.captions import axis_label, captions, place, value_label
from cpgf_mpi.plotting.sheet import Sheet
from cpgf_mpi.plotting.style import MOST_MARKERS, PANEL_INCHES, plain

log = logging.getLogger("cpgf_mpi")

_UNITS_OF_SPACE = ("nm", "1/nm")
_MOST_MAPS = 12
_MOST_LINES = 12
"""The most values of a sweep that are drawn as lines. More would make a thicket."""


def looks_like_a_map(sheet: Sheet) -> bool:
    """Whether two keys are swept, or one over many values beside many energies."""
    counts = [sheet.spread[axis] for axis in sheet.sweeps if None not in sheet.labels(axis)]
    counts = [count for count in counts if count > 1]
    if len(counts) > 1:
        return True
    energies = len(np.unique(sheet.curve.energy))
    return bool(counts) and counts[0] > _MOST_LINES and energies > MOST_MARKERS


def colour_maps(
    sheet: Sheet, horizontal: Axis | None, vertical: Axis | None, log_scale: bool
) -> list["ColourMap"]:
    """A colour map for each combination of the labels on the other axes."""
    horizontal, vertical = _map_axes(sheet, horizontal, vertical)
    drawn = {axis.follows or axis.name for axis in (horizontal, vertical)}
    others = [
        axis
        for axis in sheet.axes
        if axis.name not in drawn and (sheet.spread[axis] > 1 or _is_worth_saying(axis))
    ]
    return [
        ColourMap(one, horizontal, vertical, captions(labels), log_scale)
        for labels, one in _some_groups(sheet, others)
    ]


def _some_groups(sheet: Sheet, axes: list[Axis]) -> list[tuple[dict[Axis, Any], Sheet]]:
    """A group of values for each map; or if those are too many, some from the first to the last."""
    groups = sheet.groups(axes)
    if len(groups) <= _MOST_MAPS:
        return groups
    varying = " and ".join(axis.name for axis in axes if sheet.spread[axis] > 1)
    log.warning(
        f"{_MOST_MAPS} of {len(groups)} maps of the {sheet.curve.heading.title} are drawn; they "
        f"differ in {varying}, so choose among those to see the others"
    )
    return [groups[index] for index in np.linspace(0, len(groups) - 1, _MOST_MAPS, dtype=int)]


def _is_worth_saying(axis: Axis) -> bool:
    return axis.role is Role.CONDITION or axis.name in ("energy", "broadening")


def _map_axes(sheet: Sheet, horizontal: Axis | None, vertical: Axis | None) -> tuple[Axis, Axis]:
    """The horizontal and the vertical axis of a map.

    Those that are not given are swept keys, unless that makes too many maps. Then they are the
    longest axes.
    """
    given = [axis for axis in (horizontal, vertical) if axis]
    taken = {axis.follows or axis.name for axis in given}
    free = [
        axis
        for axis in sheet.axes
        if axis.name not in taken
        and sheet.spread[axis] > 1
        and (axis.role is Role.SWEEP or sheet.has_numbers(axis))
    ]
    wanted = 2 - len(given)
    if len(free) < wanted or len(taken) < len(given):
        raise InputError("a map needs two axes that vary, such as a sweep and the energy")

    free.sort(key=lambda axis: (axis.role is not Role.SWEEP, -sheet.spread[axis]))
    if math.prod(sheet.spread[axis] for axis in free[wanted:]) > _MOST_MAPS:
        free.sort(key=lambda axis: -sheet.spread[axis])
    # Fans and phase diagrams have the energy across, and the swept key upwards.
    chosen = sorted(free[:wanted], key=lambda one: (one.role is Role.SWEEP, sheet.axes.index(one)))
    return horizontal or chosen.pop(0), vertical or chosen.pop(0)


@dataclass(frozen=True)
class ColourMap:
    sheet: Sheet
    horizontal: Axis
    vertical: Axis
    title: str
    log_scale: bool

    def draw(self, axes: Axes) -> None:
        x, columns = self._lay_along(axes.xaxis, self.horizontal)
        y, rows = self._lay_along(axes.yaxis, self.vertical)
        values = np.full((len(y), len(x)), np.nan)  # blank where a case has not finished
        values[rows, columns] = self.sheet.curve.value
        mesh = axes.pcolormesh(x, y, values, shading="nearest", **self._colours())
        axes.autoscale_view()
        axes.figure.colorbar(mesh, ax=axes, label=value_label(self.sheet.headings))
        axes.set_title(self.title, fontsize="medium", wrap=True)
        if self.horizontal.unit == self.vertical.unit in _UNITS_OF_SPACE:
            axes.set_aspect("equal")
        heading = self.sheet.curve.heading
        if heading.backdrop and heading.drawn_over == (self.horizontal.name, self.vertical.name):
            _draw_backdrop(axes, heading.backdrop)

    def _lay_along(self, side: Any, axis: Axis) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """Label one side. Returns its sorted places, and which of them each value has."""
        side.set_label_text(axis_label(axis))
        labels, numbers = numbered(self.sheet.curve[axis.name])
        if self.sheet.has_numbers(axis):
            return np.unique(self.sheet.curve[axis.name], return_inverse=True)
        names = [str(list(label)) if isinstance(label, tuple) else label for label in labels]
        side.set_ticks(range(len(labels)), [str(place(name)) for name in names])
        return np.arange(len(labels)), numbers

    def _colours(self) -> dict[str, Any]:
        values = self.sheet.curve.value
        if self.log_scale:
            if not (values > 0).any():
                raise InputError("a logarithmic map needs positive values; leave out log")
            return {"cmap": "magma", "norm": "log"}
        largest = np.abs(values).max()
        if values.min() < -0.05 * largest:
            return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
        return {"cmap": "magma"}


def _draw_backdrop(axes: Axes, backdrop: Backdrop) -> None:
    axes.set_autoscale_on(False)
    axes.plot(backdrop.places, backdrop.lines, color="cyan", linestyle="--", linewidth=0.6)
    axes.set_xticks([at for at, _ in backdrop.ticks], [plain(name) for _, name in backdrop.ticks])
    axes.set_xlabel("")


def region_maps(sheet: Sheet, log_scale: bool) -> list["RegionMap"]:
    """A map of the region for each energy, broadening and so on."""
    groups = _some_groups(sheet, axes_beside_sites(sheet))
    return [RegionMap(one, captions(labels), log_scale) for labels, one in groups]


def axes_beside_sites(sheet: Sheet) -> list[Axis]:
    """The axes that tell a region's pictures apart."""
    return [
        axis
        for axis in sheet.axes
        if axis != SITE and (sheet.spread[axis] > 1 or _is_worth_saying(axis))
    ]


@dataclass(frozen=True)
class RegionMap:
    """A panel of a region's sites, seen along z, with the orbitals at one point added up."""

    sheet: Sheet
    title: str
    log_scale: bool

    def draw(self, axes: Axes) -> None:
        curve = self.sheet.curve
        in_plane = np.column_stack([curve["x"], curve["y"]]).round(6)
        points, point_of_value = np.unique(in_plane, axis=0, return_inverse=True)
        values = np.bincount(point_of_value.ravel(), curve.value)
        order = np.argsort(values)  # the largest on top
        dots = axes.scatter(
            points[order, 0],
            points[order, 1],
            c=values[order],
            s=min(0.7 * (50 * PANEL_INCHES[1]) ** 2 / len(points), 80),
            norm="log" if self.log_scale else None,
            cmap="magma_r",
            linewidths=0,
        )
        label = value_label(self.sheet.headings).replace(" / orbital", "")
        axes.figure.colorbar(dots, ax=axes, label=label)
        axes.set(xlabel="$x$ (nm)", ylabel="$y$ (nm)", title=self.title)
        axes.set_aspect("equal", adjustable="datalim")
