"""The real numbers that share a name and a unit in a figure, and how they fall into groups."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.frames import independent_axes
from cpgf_mpi.estimates.labels import Axis, Heading, Role, numbered

SOURCE = Axis("source")
"""The axis that tells which of several results a value is from."""
_PART = Axis("part")


@dataclass(frozen=True)
class Sheet:
    curve: Curve

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> "Sheet":
        """Join curves into a sheet. The two parts of complex values get an axis of their own."""
        real_curves = []
        for curve in curves:
            if not np.iscomplexobj(curve.value):
                real_curves.append(curve)
                continue
            for name, part in (("real", np.real), ("imaginary", np.imag)):
                error = None if curve.error is None else part(curve.error)
                real = dataclasses.replace(curve, value=part(curve.value), error=error)
                real_curves.append(real.labelled({_PART: name}))
        return cls(Curve.joined(real_curves))

    @functools.cached_property
    def axes(self) -> list[Axis]:
        return independent_axes(self.curve)

    @property
    def sweeps(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.role is Role.SWEEP]

    @functools.cached_property
    def spread(self) -> dict[Axis, int]:
        """How many labels each axis has."""
        return {axis: len(numbered(self.curve[axis.name])[0]) for axis in self.axes}

    @functools.cached_property
    def headings(self) -> list[Heading]:
        if self.curve.origins is None:
            return [self.curve.heading]
        return list(dict.fromkeys(origin.heading for origin in set(self.curve.origins)))

    @functools.cached_property
    def best_axes(self) -> list[Axis]:
        """The axes that the sheet's quantity is best drawn over, as far as they vary."""
        axes = filter(None, map(self.named, self.curve.heading.drawn_over))
        return [axis for axis in axes if len(np.unique(self.curve[axis.name])) > 1]

    def has_numbers(self, axis: Axis) -> bool:
        return self.curve[axis.name].dtype.kind in "if"

    def named(self, name: str) -> Axis | None:
        """The axis of this name, if the sheet has one. "sweep" stands for the first swept key."""
        if name == "sweep":
            return next(iter(self.sweeps), None)
        return next((axis for axis in self.curve.axes if axis.name == name), None)

    def labels(self, axis: Axis) -> list[Any]:
        """The label of each value along an axis."""
        distinct, numbers = numbered(self.curve[axis.name])
        return [distinct[number] for number in numbers]

    def groups(self, axes: Sequence[Axis]) -> list[tuple[dict[Axis, Any], "Sheet"]]:
        """The values that have each combination of labels on some axes, as they first appear."""
        members: dict[tuple[Any, ...], list[int]] = {}
        columns = [self.labels(axis) for axis in axes]
        for index in range(len(self.curve)):
            members.setdefault(tuple(column[index] for column in columns), []).append(index)
        return [
            (dict(zip(axes, labels, strict=True)), Sheet(self.curve.at(np.array(indices))))
            for labels, indices in members.items()
        ]


def check_axis_name(key: str, name: str, sheets: Sequence[Sheet], others: Sequence[str]) -> None:
    """Refuse a name that no sheet has, and that is none of the `others`."""
    if name == "sweep":
        if not all(sheet.sweeps and None not in sheet.labels(sheet.sweeps[0]) for sheet in sheets):
            raise InputError("to plot against the sweep, all results must sweep the same key")
    elif name not in others and not any(sheet.named(name) for sheet in sheets):
        known = dict.fromkeys(axis.name for sheet in sheets for axis in sheet.curve.axes)
        known.pop(SOURCE.name, None)
        raise InputError(
            f"{key} = {format_value(name)} is no axis; {suggest(name, [*known, *others])}"
        )
