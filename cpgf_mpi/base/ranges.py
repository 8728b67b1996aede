"""Keys that take several values: as a list, or as `{ start = ..., stop = ..., count = ... }`."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, GetPydanticSchema, TypeAdapter
from pydantic_core import core_schema

from cpgf_mpi.base.schema import (
    MAX_ENERGIES,
    Count,
    Refusal,
    Table,
    format_value,
    listed,
    without_numpy,
)

_MEASURES = (
    {"ev": 1.0, "mev": 1e-3, "\N{MICRO SIGN}ev": 1e-6, "uev": 1e-6},
    {"t": 1.0, "mt": 1e-3},
    {"nm": 1.0, "å": 0.1, "ang": 0.1},
    {"%": 0.01},
    {"k": 1.0},
    {"fs": 1.0, "ps": 1e3},
    {"rad": 1.0},
)
"""The units that can be converted into each other, each with its size in the plain one."""
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\D{0,8})")


class Range(Table):
    """`count` evenly spaced values, both ends included. An end may carry a unit, as in "5 meV".

    Args:
        start: The first value.
        stop: The last value.
        count: How many values there are.
    """

    start: Any
    stop: Any
    count: Annotated[Count, Field(le=MAX_ENERGIES)]

    def values(self) -> list[Any]:
        """In the unit of the first end that has one, which leaves it to the key to judge that."""
        (start, start_unit), (stop, stop_unit) = self._end("start"), self._end("stop")
        unit = start_unit or stop_unit
        sizes = next((sizes for sizes in _MEASURES if unit.lower() in sizes), {}) | {"": 1.0}
        for key, own in (("start", start_unit), ("stop", stop_unit)):
            if own.lower() not in sizes or own == "MeV":
                why = "has a unit that is not known, or that does not go with the other end's"
                raise Refusal(key, getattr(self, key), why)
        start *= sizes[start_unit.lower()] / sizes[unit.lower()]
        stop *= sizes[stop_unit.lower()] / sizes[unit.lower()]
        if self.count == 1 and start != stop:
            why = "cannot include both start and stop; take at least 2, or give a list"
            raise Refusal("count", 1, why)
        # Rounding makes the middle of a symmetric range exactly 0, and 0.3 print as 0.3.
        digits = 13 - int(np.log10(max(abs(start), abs(stop), 1e-100)))
        numbers = (np.linspace(start, stop, self.count).round(digits) + 0.0).tolist()
        return [f"{number!r} {unit}" for number in numbers] if unit else numbers

    def _end(self, key: str) -> tuple[float, str]:
        value = without_numpy(getattr(self, key))
        text = str(value).strip().replace("\N{MINUS SIGN}", "-")
        text = text.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")
        found = _NUMBER_AND_UNIT.fullmatch(text[:100])
        if not found or not np.isfinite(float(found[1])):
            raise Refusal(
                key, None, f"= {format_value(value)} must be a number, with or without a unit"
            )
        return float(found[1]), found[2]


def listed_or_spaced(given: Any) -> Any:
    """The values of a range, and anything else as `listed` gives it."""
    if isinstance(given, Mapping):
        keys = {str(key).lower() for key in given}
        if keys & Range.model_fields.keys():
            return Range.model_validate(given).values()
    return listed(given)


def read_by(validate: Callable[[Any], Any]) -> GetPydanticSchema:
    """For a key of several forms, which a function tells apart. It is stored as whatever it is."""
    return GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(validate))


def one_or_several(kind: Any, most: int) -> GetPydanticSchema:
    """For a key that holds one value of a `kind` as it is, and several distinct ones as a tuple."""

    @functools.cache
    def adapter() -> TypeAdapter[Any]:
        return TypeAdapter(Annotated[tuple[kind, ...], Field(min_length=1, max_length=most)])

    def validate(given: Any) -> Any:
        values = tuple(dict.fromkeys(adapter().validate_python(listed_or_spaced(given))))
        return values[0] if len(values) == 1 else values

    return read_by(validate)
