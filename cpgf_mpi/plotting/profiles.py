"""A panel of a region's local values along one direction."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from cpgf_mpi.plotting.captions import captions, value_label
from cpgf_mpi.plotting.lines import MOST_LEGEND_ENTRIES
from cpgf_mpi.plotting.maps import axes_beside_sites
from cpgf_mpi.plotting.sheet import Sheet
from cpgf_mpi.plotting.style import draw_series

DIRECTIONS = ("x", "y", "z")


def direction_of_line(sheet: Sheet) -> str | None:
    """The direction along which a sheet's sites lie, if they differ in one coordinate alone."""
    varying = [name for name in DIRECTIONS if np.ptp(sheet.curve[name]) > 1e-6]
    return varying[0] if len(varying) == 1 else None


@dataclass(frozen=True)
class Profile:
    """A line for each energy, broadening and so on, with a point for each orbital."""

    sheet: Sheet
    direction: str
    log_scale: bool

    def draw(self, axes: Axes) -> None:
        lines = self.sheet.groups(axes_beside_sites(self.sheet))
        for labels, line in lines:
            curve = line.curve.at(np.argsort(line.curve[self.direction], kind="stable"))
            places = curve[self.direction]
            draw_series(axes, places, curve.value, curve.error, label=captions(labels))
        if len(lines) <= MOST_LEGEND_ENTRIES:
            axes.legend()
        axes.set(xlabel=f"${self.direction}$ (nm)", ylabel=value_label(self.sheet.headings))
        if self.log_scale:
            axes.set_yscale("log")
