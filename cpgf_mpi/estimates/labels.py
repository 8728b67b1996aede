"""What the numbers of a curve are. Tables, plots and exports work from these labels alone."""

import enum
import json
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

ErrorSource = Literal["realisations", "random vectors", "spatial blocks", "orbitals"]


class Role(enum.Enum):
    """How an axis is shown."""

    COLUMN = enum.auto()
    """An axis that varies within a table, as the energy does."""
    CONDITION = enum.auto()
    """An axis with a table for each of its labels, as the temperature has."""
    NAME = enum.auto()
    """An axis that is part of the quantity's name, as a component is, with a panel per label."""
    SWEEP = enum.auto()
    """A key of the job that is swept."""


@dataclass(frozen=True)
class Axis:
    """A coordinate that labels values, such as the energy or the temperature."""

    name: str
    """The axis's key in rows, in data frames and in `Curve.where`."""
    unit: str = ""
    symbol: str = ""
    """The axis's symbol in text; by default its name."""
    tex: str = ""
    """The axis's symbol in figures, without dollar signs; by default `symbol`, as text."""
    role: Role = Role.COLUMN
    follows: str | None = None
    """The axis that decides this one, as a site decides its position."""
    words: str = ""
    """A template for one value in a title, if that is not "symbol = value unit"."""
    is_printed: bool = False
    """Whether printed tables show this axis even though it follows another."""

    @property
    def header(self) -> str:
        """The header of the axis's column, such as "E (eV)"."""
        symbol = self.symbol or self.name
        return f"{symbol} ({self.unit})" if self.unit else symbol

    def in_words(self, value: Any) -> str:
        """One label on this axis as text, such as "T = 300 K"."""
        if self.words:
            return self.words.format(value)
        if self.role is Role.SWEEP:
            return f"{self.name} = {json.dumps(value)}"
        return f"{self.symbol or self.name} = {in_text(value)} {self.unit}".rstrip()


ENERGY = Axis("energy", "eV", "E", "E")
BROADENING = Axis("broadening", "eV", "η", r"\eta")
MOMENTS = Axis("moments", tex="N")
SITE = Axis("site")
TEMPERATURE = Axis("temperature", "K", "T", "T", Role.CONDITION)
TIME = Axis("time", "fs", "t", "t")
OPERATOR = Axis("operator", role=Role.CONDITION, words="operator {}")
POSITION = tuple(Axis(name, "nm", tex=name, follows="site") for name in "xyz")


@dataclass(frozen=True)
class Reference:
    """A well-known value that a quantity is also given in units of."""

    value: float
    key: str
    """The key in rows for the ratio of a value to the reference."""
    symbol: str
    tex: str


@dataclass(frozen=True, eq=False)
class Backdrop:
    """What a map is drawn with: named places on its horizontal axis, and lines over it."""

    ticks: list[tuple[float, str]]
    places: NDArray[Any]
    lines: NDArray[Any]
    """The heights of the lines, with shape (places, lines)."""


@dataclass(frozen=True)
class Heading:
    """The name and the unit of some values."""

    title: str
    """The quantity's name, such as "conductivity σ_xy"."""
    unit: str
    tex: str
    """The quantity's symbol in figures, without dollar signs."""
    figure_unit: str = ""
    """The unit in figures, with any mathematics in dollar signs; by default `unit`."""
    reference: Reference | None = None
    covers_region: bool = False
    """Whether the values' sites fill a region, so that they are drawn as a map of it."""
    localises: bool = False
    """Whether values fall as exp(-L*/ξ*) where states are localised, so that ξ* can be fitted."""
    drawn_over: tuple[str, ...] = ()
    """The best axis to draw the values against, or the two of a map. Each counts if it varies."""
    backdrop: Backdrop | None = None


@dataclass(frozen=True, eq=False)
class Origin:
    """What the values of one table share: those of one case, under one set of conditions."""

    heading: Heading
    error_source: ErrorSource | None = None
    error_note: str = ""


def in_text(value: Any) -> str:
    """A label, formatted for a reader."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(in_text, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def hashable(label: Any) -> Any:
    """A label in a form that can be hashed and compared. A swept value may be a list or a table."""
    if isinstance(label, list | tuple):
        return tuple(map(hashable, label))
    return json.dumps(label) if isinstance(label, dict) else label


def repeated(label: Any, count: int) -> NDArray[Any]:
    """A column that repeats one label: an array of numbers, or else of Python objects."""
    if isinstance(label, int | float) and not isinstance(label, bool):
        return np.full(count, label)
    column = np.empty(count, object)
    column.fill(label)
    return column


def column_of(labels: list[Any]) -> NDArray[Any]:
    """The labels as an array of Python objects, so that a tuple stays one label."""
    return np.fromiter(labels, object, len(labels))


def numbered(column: NDArray[Any]) -> tuple[list[Any], NDArray[np.int64]]:
    """The distinct labels of a column as they first appear, and each entry's place among them."""
    labels = column.tolist()
    if column.dtype == object:
        labels = [hashable(label) for label in labels]
    places: dict[Any, int] = {}
    numbers = np.array([places.setdefault(label, len(places)) for label in labels], np.int64)
    return list(places), numbers
