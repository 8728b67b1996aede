"""A curve as an image, and for pandas and xarray, which come with the extra "tables"."""

import importlib
import json
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.estimates.labels import MOMENTS, Axis, hashable, numbered

if TYPE_CHECKING:
    from cpgf_mpi.estimates.curve import Curve


_MOST_PIXELS = 1e8


class Image(NamedTuple):
    x: NDArray[Any]
    y: NDArray[Any]
    values: NDArray[Any]


def to_image(curve: "Curve") -> Image:
    (x, column), (y, row) = (np.unique(curve[one].round(6), return_inverse=True) for one in "xy")
    if len(np.unique(row * len(x) + column)) < len(curve):
        raise InputError("this curve has several values at one place; choose among them with where")
    if len(x) * len(y) > _MOST_PIXELS:
        raise InputError("these places lie on no grid; run the map with a pixel")
    values = np.full((len(y), len(x)), np.nan, curve.value.dtype)
    values[row, column] = curve.value
    return Image(x, y, values)


def to_pandas(curve: "Curve") -> Any:
    pandas = _imported("pandas")
    columns: dict[str, Any] = {}
    for axis in curve.axes:
        column = curve[axis.name]
        columns[axis.name] = list(map(hashable, column)) if column.dtype == object else column
    frame = pandas.DataFrame(columns | _numbers(curve))
    if curve.origins is not None:
        frame["error_source"] = [origin.error_source for origin in curve.origins]
    units = {axis.name: axis.unit for axis in curve.axes}
    units |= dict.fromkeys(_numbers(curve), curve.unit)
    frame.attrs = {"units": units, "error_note": curve.error_note, "warnings": list(curve.warnings)}
    return frame


def to_xarray(curve: "Curve") -> Any:
    xarray = _imported("xarray")
    dimensions = independent_axes(curve)
    names = [axis.name for axis in dimensions]
    coordinates: dict[str, Any] = {}
    places = {}
    for axis in dimensions:
        labels, places[axis.name] = numbered(curve[axis.name])
        coordinates[axis.name] = axis.name, _as_coordinate(labels), _attributes(axis)
    shape = [len(coordinates[name][1]) for name in names]

    def on_grid(column: NDArray[Any], fill: Any) -> NDArray[Any]:
        grid = np.full(shape, fill, np.result_type(column, fill))
        grid[tuple(places.values())] = column
        return grid

    variables: dict[str, Any] = {}
    for name, column in _numbers(curve).items():
        variables[name] = names, on_grid(column, np.nan), {"units": curve.unit}
    computed = on_grid(np.ones(len(curve), bool), False)
    if not computed.all():
        variables["computed"] = names, computed
    for axis in curve.axes:
        if axis.follows in places and _decides(places[axis.follows], curve[axis.name]):
            _, first = np.unique(places[axis.follows], return_index=True)
            coordinates[axis.name] = axis.follows, curve[axis.name][first], _attributes(axis)
        elif axis not in dimensions:
            coordinates[axis.name] = names, on_grid(curve[axis.name], 0), _attributes(axis)
    about = {"error_note": curve.error_note, "warnings": "\n".join(curve.warnings)}
    return xarray.Dataset(variables, coordinates, about)


def independent_axes(curve: "Curve") -> list[Axis]:
    """The axes that follow no other. The moments count as one only where a point has several."""
    axes = [axis for axis in curve.axes if not axis.follows]
    others = [numbered(curve[axis.name])[1] for axis in axes if axis != MOMENTS]
    _, points = np.unique(np.column_stack(others), axis=0, return_inverse=True)
    if MOMENTS in axes and _decides(points.ravel(), curve.moments):
        axes.remove(MOMENTS)
    return axes


def _decides(numbers: NDArray[np.int64], column: NDArray[Any]) -> bool:
    """Whether entries with the same number all have the same label."""
    _, first = np.unique(numbers, return_index=True)
    return bool((column[first][numbers] == column).all())


def _numbers(curve: "Curve") -> dict[str, NDArray[Any]]:
    """The value, error and truncation columns. An unknown error is NaN; `error_note` says why."""
    error = np.full(len(curve), np.nan) if curve.error is None else curve.error
    numbers = {"value": curve.value, "error": error}
    if curve.truncation is not None:
        numbers["truncation"] = curve.truncation
    return numbers


def _as_coordinate(labels: list[Any]) -> list[Any]:
    """The labels as numbers or text, since xarray can neither select nor store a list or None."""
    if all(isinstance(label, int | float) for label in labels):
        return labels
    return [label if isinstance(label, str) else json.dumps(label) for label in labels]


def _attributes(axis: Axis) -> dict[str, str]:
    return {"units": axis.unit} if axis.unit else {}


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        remedy = f'pip install {name}, or the extra "cpgf_mpi[tables]"'
        raise ImportError(f"to_{name}() needs {name}: {remedy}") from error
