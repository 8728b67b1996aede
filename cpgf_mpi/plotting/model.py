"""A look at a model before a long run: its first sample from near and from afar, and its bands."""

import os
from collections.abc import Sequence

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.job.job import Job
from cpgf_mpi.plotting.model_bands import band_panels, draw_bands
from cpgf_mpi.plotting.model_close_up import close_up_of, draw_close_up
from cpgf_mpi.plotting.model_leads import draw_leads
from cpgf_mpi.plotting.model_maps import draw_map, maps_of
from cpgf_mpi.plotting.style import PANEL_INCHES, STYLE, Picture, save_figure

_MOST_IN_A_ROW = 3
_CLOSE_UP_WIDTH = 1.3
"""The width of the close-up, in widths of a panel."""


def plot_model(
    job: Job,
    output: str | os.PathLike[str] | None = None,
    *,
    region: Sequence[float] | Sequence[Sequence[float]] | None = None,
) -> Figure:
    """A picture of the job's first sample. For a sweep it shows the first case.

    The panels are a close-up of sites and bonds, the clean bands, and a ribbon's own bands if a
    side is open. Maps of the whole sample follow, for those of its potential, sites and hoppings
    that vary. A device also has a panel with its leads.

    Args:
        job: The job whose model is drawn.
        output: A file to save the picture in: .png, .pdf or .svg.
        region: The close-up's limits in nm, as [x_min, x_max, y_min, y_max] or as two pairs.
            A wire or a sheet that extends along z is seen from the side, and z is the second pair.

    Example:
        >>> plot_model(job, "sample.png", region=[45, 55, 0, 8])
    """
    if not isinstance(job, Job):
        raise InputError(
            f"plot_model takes a Job, not a {type(job).__name__}; make one with Job(model=...) or "
            "load_job(path), or take a result's .job"
        )
    job = job.cases[0]
    sample = Realisation.of(job.system.plain, job.run.seed, 0)
    close_up = close_up_of(sample, region)
    bands, maps = band_panels(sample), maps_of(sample)
    with mpl.rc_context(STYLE):
        figure, (first, *others) = _panels(1 + bool(job.system.leads) + len(bands) + len(maps))
        draw_close_up(first, close_up)
        if job.system.leads:
            draw_leads(others.pop(0), job.system)
        for axes, panel in zip(others, bands, strict=False):
            draw_bands(axes, panel, _energies_asked(job))
        for axes, whole in zip(others[len(bands) :], maps, strict=True):
            draw_map(axes, whole, close_up.sites)
        if output is not None:
            save_figure(figure, output)
    return figure


def _panels(total: int) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, in one row if they are few, and else in two."""
    counts = [total]
    if total > _MOST_IN_A_ROW:
        counts = [total - total // 2, total // 2]
    width = max(counts) + _CLOSE_UP_WIDTH - 1
    figure = Picture(figsize=(width * PANEL_INCHES[0], 1.2 * len(counts) * PANEL_INCHES[1]))
    rows = figure.add_gridspec(len(counts), 1)
    panels: list[Axes] = []
    for row, count in enumerate(counts):
        widths = [1.0] * count
        if row == 0:
            widths[0] = _CLOSE_UP_WIDTH
        places = rows[row].subgridspec(1, count, width_ratios=widths)
        panels += [figure.add_subplot(places[column]) for column in range(count)]
    return figure, panels


def _energies_asked(job: Job) -> list[float]:
    """The energies that all of the job's quantities ask for."""
    tables = job.quantities.values()
    return [energy for table in tables for energy in getattr(table, "energies", None) or ()]
