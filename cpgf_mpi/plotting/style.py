"""The style and the strokes that all figures share."""

import io
import os
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgf_mpi.base import notebook
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.files import replacing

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
        color=[
            "#0072B2",
            "#D55E00",
            "#009E73",
            "#CC79A7",
            "#E69F00",
            "#56B4E9",
            "#000000",
            "#999999",
        ]
    ),
}
PANEL_INCHES = 3.6, 2.8
MOST_MARKERS = 30


class Picture(Figure):
    """A figure that a notebook shows once, at the end of its cell, without pyplot."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.is_delivered = False
        """Whether the figure has been shown or saved."""
        if shell := notebook.shell():
            shell.events.register("post_execute", self._after_cell)

    def _after_cell(self) -> None:
        notebook.shell().events.unregister("post_execute", self._after_cell)
        if not self.is_delivered and self.axes:
            self._ipython_display_()

    def _ipython_display_(self) -> None:
        self.is_delivered = True
        notebook.display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with mpl.rc_context(STYLE):
            self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def save_figure(figure: Figure, output: str | os.PathLike[str]) -> None:
    if isinstance(figure, Picture):
        figure.is_delivered = True
    if Path(output).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(
            f"the figure {output} has no known type; end its name in .png, .pdf or .svg"
        )
    drawn = io.BytesIO()
    try:
        figure.savefig(drawn, format=Path(output).suffix[1:].lower())
        Path(output).parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    except RuntimeError as error:  # a type that needs another program, such as TeX
        raise InputError(f"cannot write {output}: {error}; use .png, .pdf or .svg") from None
    with replacing(Path(output)) as temporary:
        temporary.write_bytes(drawn.getvalue())


def draw_series(axes: Axes, x: Any, value: Any, error: Any = None, **style: Any) -> None:
    """Markers with error bars for a few points; a line with an error band for many."""
    if len(x) <= MOST_MARKERS:
        axes.errorbar(x, value, error, **{"marker": "o", "elinewidth": 0.8, **style})
        return
    (line,) = axes.plot(x, value, **style)
    if error is not None:
        axes.fill_between(
            x, value - error, value + error, color=line.get_color(), alpha=0.25, linewidth=0
        )


def plain(text: Any) -> str:
    """Text from a job or a file name, which matplotlib must not read as mathematics or hide."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in str(text)[:60])
    return printable.replace("$", r"\$").lstrip("_")
