"""Helpers for display in a Jupyter notebook. IPython is used only if it is running."""

import html
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def shell() -> Any:
    """The notebook's shell, or None in a script or a terminal."""
    ipython = sys.modules.get("IPython")
    running = ipython and ipython.get_ipython()
    return running if hasattr(running, "kernel") else None


def display(*shown: Any, **options: Any) -> Any:
    """IPython's `display`, for use where there is a `shell`."""
    return sys.modules["IPython.display"].display(*shown, **options)


def html_table(caption: str, rows: Iterable[Sequence[object]], notes: Iterable[str] = ()) -> str:
    """An HTML table whose first row is the heading. Whatever the cells hold stays text."""
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        cells = "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in row)
        lines.append(f"<tr>{cells}</tr>")
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # The class keeps MathJax from reading dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(caption)}</b></p>'
        f"<table>{''.join(lines)}</table>{paragraphs}</div>"
    )
