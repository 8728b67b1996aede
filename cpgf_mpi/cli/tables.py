"""Results as text: tables for a reader, and CSV and JSON for other programs."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cpgf_mpi.base.notices import condensed
from cpgf_mpi.base.units import in_seconds
from cpgf_mpi.cli.terminal import printable
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.labels import Role, in_text
from cpgf_mpi.estimates.summaries import with_error
from cpgf_mpi.results.report import Section, sections, warnings_of
from cpgf_mpi.results.result import Result

_SUMMARY_ROWS = 12
_SUMMARY_TABLES = 24
_ALWAYS_IN_JSON = ("dos", "conductivity")
"""The lists that the JSON has even where they are empty, since programs rely on them."""

# ---- Rows


def _leading_columns(section: Section) -> dict[str, list[Any]]:
    """The columns of each value's own labels, and of the value.

    Programs rely on these being the first in a CSV.
    """
    curve, columns = section.curve, {}
    swept = list(section.labels(Role.SWEEP).values())
    if len(swept) == 1:
        columns["sweep"] = swept * len(curve)
    for axis in curve.axes:
        if axis.role is Role.COLUMN:
            columns[axis.name] = curve[axis.name].tolist()
    parts: dict[tuple[str, str], Any] = {("value", "error"): np.real}
    if np.iscomplexobj(curve.value):
        parts["imaginary", "imaginary_error"] = np.imag
    for (value, error), part in parts.items():
        columns[value] = part(curve.value).tolist()
        columns[error] = [None] * len(curve) if curve.error is None else part(curve.error).tolist()
    if reference := curve.heading.reference:
        columns[reference.key] = (curve.value / reference.value).tolist()
    return columns


def _trailing_columns(section: Section) -> dict[str, list[Any]]:
    curve, columns = section.curve, {}
    if curve.truncation is not None:
        columns["truncation"] = np.abs(curve.truncation).tolist()
    shared = {"error_source": curve.error_source, "unit": curve.heading.unit}
    for axis, label in section.labels(Role.CONDITION, Role.NAME, Role.SWEEP).items():
        shared[axis.name] = label
    return columns | {name: [label] * len(curve) for name, label in shared.items()}


def _rows(columns: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """The columns as rows, in which a number that is undefined becomes None."""
    for cells in zip(*columns.values(), strict=True):
        known = (None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells)
        yield dict(zip(columns, known, strict=True))


def as_json(result: Result, found: list[Section]) -> str:
    data: dict[str, Any] = {table: [] for table in _ALWAYS_IN_JSON}
    options: dict[str, Any] = {}
    for section in found:
        rows = _rows(_leading_columns(section) | _trailing_columns(section))
        data.setdefault(section.table, []).extend(rows)
        options |= section.options
    data["run"] = dataclasses.asdict(result.run)
    data["run"] |= {"finished": result.finished, "version": result.version}
    data |= {"options": options, "warnings": warnings_of(result, found), "job": result.job.plain()}
    return json.dumps(data, allow_nan=False)


def as_csv(result: Result, found: list[Section]) -> str:
    leading = [_leading_columns(section) for section in found]
    trailing = [_trailing_columns(section) for section in found]
    names = list(dict.fromkeys(name for columns in leading + trailing for name in columns))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text_cell, ["quantity", *names]))
    for section, first, last in zip(found, leading, trailing, strict=True):
        for row in _rows(first | last):
            writer.writerow([section.table, *(_as_text_cell(row.get(name)) for name in names)])
    return text.getvalue().rstrip("\n")


def _as_text_cell(cell: Any) -> Any:
    """Text that a spreadsheet will not take for a formula."""
    if isinstance(cell, tuple):
        return list(cell)
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(("=", "+", "-", "@")):
        cell = "'" + cell
    return printable(cell)


# ---- Tables


def as_table(result: Result, found: list[Section], most_rows: int | None = None) -> str:
    run = result.run
    footer = f"{in_seconds(run.compute_seconds)} of computing on {run.ranks} rank(s)"
    if run.device_name:
        footer += f" with the {printable(run.device_name)}"
    return "\n\n".join([*(_section_table(section, most_rows) for section in found), footer])


FORMATS = {"table": as_table, "csv": as_csv, "json": as_json}


def summary(result: Result, output: Path) -> str:
    """The text that `run` prints at its end. A long table is cut to the values nearest E = 0."""
    found = sections(result)
    lines = [as_table(result, found[:_SUMMARY_TABLES], _SUMMARY_ROWS)]
    if len(found) > _SUMMARY_TABLES:
        lines.append(f"`cpgf show` has {len(found) - _SUMMARY_TABLES} more tables")
    warnings = condensed(warnings_of(result, found))
    lines += [f"warning: {printable(warning)}" for warning in warnings]
    return "\n".join([*lines, f"the result is in {printable(str(output))}"])


def _title(section: Section) -> str:
    heading, samples = section.curve.heading, section.samples
    labels = section.labels(Role.CONDITION) | section.labels(Role.SWEEP)
    words = [axis.in_words(label) for axis, label in labels.items()]
    name = f"{heading.title} ({heading.unit})" if heading.unit else heading.title
    title = ", ".join([name, *words])
    title += f": {len(samples)} sample(s)"
    if section.case.job.system.is_random:
        title += f" of {samples.realisations} realisation(s)"
    return printable(f"{title}; {section.curve.error_note}")


def _section_table(section: Section, most_rows: int | None) -> str:
    curve = section.curve
    if most_rows and len(curve) > most_rows:
        nearest_first = np.argsort(np.abs(curve.energy), kind="stable")
        curve = curve.at(np.sort(nearest_first[: most_rows // 2]))
    lines = [_title(section), *_aligned(_cells(curve))]
    if left_out := len(section.curve) - len(curve):
        lines.append(f"  ... and {left_out} more")
    return "\n".join(lines)


def _cells(curve: Curve) -> dict[str, list[str]]:
    """Each column's text, by its header."""
    cells = {}
    for axis in curve.axes:
        if axis.role is Role.COLUMN and (axis.is_printed or not axis.follows):
            cells[axis.header] = [printable(in_text(label)) for label in curve[axis.name].tolist()]
    errors = np.nan * curve.value if curve.error is None else curve.error
    cells["value"] = list(map(with_error, curve.value.real, errors.real))
    if np.iscomplexobj(curve.value):
        cells["imaginary part"] = list(map(with_error, curve.value.imag, errors.imag))
    if reference := curve.heading.reference:
        ratios = curve.value / reference.value, errors / reference.value
        cells[reference.symbol] = list(map(with_error, *ratios))
    if curve.truncation is not None:
        cells["truncation"] = [f"{size:.0e}" for size in np.abs(curve.truncation)]
    return cells


def _aligned(cells: dict[str, list[str]]) -> list[str]:
    columns = []
    for header, texts in cells.items():
        width = 3 + max(map(len, [header, *texts]))
        columns.append([text.rjust(width) for text in (header, *texts)])
    return ["".join(row) for row in zip(*columns, strict=True)]
