"""Writes every figure and table whose results are there."""

import inspect
from collections.abc import Callable
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from cpgf_mpi.plotting.style import PANEL_INCHES, STYLE
from paper import beyond, figures, values
from paper.results import NotRunError, Results


def write(folder: Path) -> list[str]:
    """Write the figures and tables. Returns the names of those that still lack results."""
    waiting, tables = [], []
    for draw in figures.FIGURES + beyond.FIGURES:
        try:
            _save(draw, Results(folder))
        except NotRunError:
            waiting.append(draw.__name__)
    for table in values.TABLES:
        try:
            tables.append(values.as_markdown(table, Results(folder)))
        except NotRunError:
            waiting.append(f"the table {table.__name__}")
    (folder / "values.md").write_text("\n".join(tables), encoding="utf-8")
    return waiting


def _save(draw: Callable[..., None], results: Results) -> None:
    """Draw and save one figure. `draw` takes the results, and then one argument for each panel."""
    count = len(inspect.signature(draw).parameters) - 1
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(PANEL_INCHES[0] * count, PANEL_INCHES[1] + 0.2))
        draw(results, *figure.subplots(1, count, squeeze=False)[0])
        for axes in figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
        figure.supxlabel(f"Realisations: {results.sizes()}", fontsize=7, color="0.35", wrap=True)
        figure.savefig(results.folder / f"{draw.__name__}.png", dpi=130)
