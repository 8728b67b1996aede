"""Labels as matplotlib takes them. Text from a job or a file's name stays text."""

from typing import Any

import numpy as np

from cpgf_mpi.estimates.labels import BROADENING, Axis, Heading, Role, in_text
from cpgf_mpi.plotting.style import plain


def axis_label(axis: Axis) -> str:
    symbol = f"${axis.tex}$" if axis.tex else plain(axis.symbol or _in_words(axis))
    if axis.tex and not axis.symbol and not axis.unit:  # a bare letter would say too little
        return f"{axis.name} {symbol}"
    return f"{symbol} ({axis.unit})" if axis.unit else symbol


def _in_words(axis: Axis) -> str:
    """An axis's name in words. A swept key such as "model.magnetic_field" is "magnetic field"."""
    if axis.role is not Role.SWEEP:
        return axis.name
    words = (word for word in axis.name.split(".") if word not in ("model", "parameters"))
    return " ".join(words).replace("_", " ")


def value_label(headings: list[Heading]) -> str:
    symbols = ", ".join(dict.fromkeys(f"${heading.tex}$" for heading in headings))
    unit = headings[0].figure_unit or headings[0].unit
    return f"{symbols} ({unit})" if unit else symbols


def caption(axis: Axis, label: Any) -> str:
    """The text of one label, for a legend or a title."""
    if axis == BROADENING:
        return rf"$\eta$ = {1000 * label:g} meV"
    if axis.role is Role.SWEEP:
        text = f"{label:.4g}" if isinstance(label, float) else label
        return plain(f"{axis.name.split('.')[-1].replace('_', ' ')} = {text} {axis.unit}".rstrip())
    if axis.tex:
        return f"${axis.tex}$ = {in_text(label)} {axis.unit}".rstrip()
    return plain(axis.words.format(label) if axis.words else in_text(label))


def captions(labels: dict[Axis, Any]) -> str:
    return ", ".join(caption(axis, label) for axis, label in labels.items() if label is not None)


def place(label: Any) -> float | str:
    """The position of a label on an axis.

    A number stands as it is, a size such as [Nx, Ny] at its product, and all else as a category.
    """
    numbers = label if isinstance(label, tuple) else (label,)
    kinds = int if isinstance(label, tuple) else int | float
    if all(isinstance(number, kinds) and not isinstance(number, bool) for number in numbers):
        return float(np.prod(np.array(numbers, float)))
    return plain(label)
