"""A picture of a device: the sample's outline, and the first cells of each lead."""

import math

import numpy as np
from matplotlib.axes import Axes

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.system import System

_MOST_DOTS = 20_000
_LENGTH_OF_A_LEAD = 0.15
"""The length that is drawn of each lead, as a share of the sample's size."""
_MOST_CELLS = 30


def draw_leads(axes: Axes, system: System) -> None:
    geometry = system.geometry
    cells = [lead.cell_on(geometry) for lead in system.leads]
    plane = _plane_of(geometry, np.array([cell.period for cell in cells]))
    sites = _typical_sites(geometry)
    dot = min(4.0, 150 / math.sqrt(len(sites)))
    axes.plot(*sites[:, plane].T, ".", color="0.7", markersize=dot, rasterized=True)
    size = np.ptp(geometry.corners, axis=0).max()
    for number, (lead, cell) in enumerate(zip(system.leads, cells, strict=True)):
        count = max(_LENGTH_OF_A_LEAD * size / np.linalg.norm(cell.period), 3)
        depths = np.unique(np.linspace(0, count, _MOST_CELLS).round())
        face = cell.positions[:: math.ceil(len(cell) * len(depths) / _MOST_DOTS)]
        points = (face + depths[:, None, None] * cell.period)[..., plane]
        colour = f"C{number % 10}"
        axes.plot(*points.reshape(-1, 2).T, ".", color=colour, markersize=dot, rasterized=True)
        box = {"facecolor": "white", "edgecolor": colour, "boxstyle": "round"}
        x, y = points[-1].mean(axis=0)
        axes.text(x, y, lead.name, ha="center", va="center", bbox=box, parse_math=False)
    across, upward = (f"${'xyz'[axis]}$ (nm)" for axis in plane)
    axes.set(xlabel=across, ylabel=upward, title="the sample and its leads")
    axes.margins(0.12)
    axes.set_aspect("equal", adjustable="datalim")


def _plane_of(geometry: Geometry, periods: Floats) -> list[int]:
    """The two axes that show the leads best, and after that the sample."""
    along = np.abs(periods / np.linalg.norm(periods, axis=1)[:, None]).sum(axis=0).round(6)
    extents = np.ptp(geometry.corners, axis=0)
    return sorted(np.lexsort([-extents, -along])[:2].tolist())


def _typical_sites(geometry: Geometry) -> Floats:
    """The positions of the sites within the shape, or of some that stand for them."""
    if geometry.region and geometry.region.is_array:
        rows = np.unique(np.linspace(0, geometry.rows - 1, 200).astype(int)).tolist()
        some = [Sites(geometry, range(row, row + 1)) for row in rows]
        points = np.vstack([one.positions[geometry.exists(one.rows)] for one in some])
        return points[:: math.ceil(len(points) / _MOST_DOTS)]
    points = geometry.typical_positions(_MOST_DOTS)
    return points[geometry.region.at(*points.T) != 0] if geometry.region else points
