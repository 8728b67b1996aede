"""A curve in brief, for a prompt or a notebook."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cpgf_mpi.base.notebook import html_table
from cpgf_mpi.estimates.labels import Axis, in_text, numbered

if TYPE_CHECKING:
    from cpgf_mpi.estimates.curve import Curve

_MOST_LABELS = 3
_MOST_ROWS = 10


def with_error(value: float, error: float | None) -> str:
    """Format a value and its error, to the second digit of the error."""
    if math.isnan(value):
        return "undefined"
    if error is None or math.isnan(error):
        return f"{value:.6g}"
    if error < 1e-7 * abs(value) or error < 1e-9:
        return f"{value:.6g} ± {error:.1g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def in_one_line(curve: "Curve") -> str:
    facts = [_caption(curve)]
    facts += [_extent(curve, axis) for axis in curve.axes if len(curve) and not axis.follows]
    if len(curve) == 1:
        facts.append(f"value {_value(curve, 0)}")
    if curve.warnings:
        facts.append(f"{len(curve.warnings)} warning(s)")
    return f"<Curve of {'; '.join(facts)}>"


def in_html(curve: "Curve") -> str:
    axes = [axis for axis in curve.axes if not axis.follows]
    rows = [[*(axis.header for axis in axes), "value"]]
    for index in range(min(len(curve), _MOST_ROWS)):
        labels = [in_text(curve[axis.name][index]) for axis in axes]
        rows.append([*labels, _value(curve, index)])
    if len(curve) > _MOST_ROWS:
        rows.append(["…"] * len(rows[0]))
    notes = [curve.error_note, *(f"warning: {warning}" for warning in curve.warnings)]
    return html_table(_caption(curve), rows, notes)


def _caption(curve: "Curve") -> str:
    titles = dict.fromkeys(piece.heading.title for piece in curve.split())
    unit = f" ({curve.unit})" if curve.unit else ""
    return f"{', '.join(titles)}{unit}: {len(curve)} value(s)"


def _extent(curve: "Curve", axis: Axis) -> str:
    labels, _ = numbered(curve[axis.name])
    if len(labels) <= _MOST_LABELS:
        text = ", ".join(map(in_text, labels))
    else:
        text = f"{len(labels)} from {in_text(labels[0])} to {in_text(labels[-1])}"
    return f"{axis.name} {text} {axis.unit}".rstrip()


def _value(curve: "Curve", index: int) -> str:
    value = curve.value[index]
    error = np.nan * value if curve.error is None else curve.error[index]
    real = with_error(value.real, error.real)
    if not np.iscomplexobj(value):
        return real
    return f"({real}) + ({with_error(value.imag, error.imag)}) i"
