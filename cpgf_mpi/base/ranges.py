"""Keys that take several values: as a list, or as `{ start = ..., stop = ..., count = ... }`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, GetPydanticSchema, TypeAdapter
from pydantic_core import core_schema

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    MAX_BROADENINGS,
    MAX_ENERGIES,
    UNITS,
    Count,
    Energy,
    PositiveEnergy,
    Refusal,
    Table,
    checked,
    format_value,
    listed,
    number_and_unit,
    unit_factors,
    without_numpy,
)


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
        """The values, in the unit of the first end that has one. The key's own type checks them."""
        (start, start_unit), (stop, stop_unit) = self._end("start"), self._end("stop")
        unit = start_unit or stop_unit
        tables = map(unit_factors, UNITS)
        factors = next((one for one in tables if unit.lower() in one), unit_factors(""))
        for key, own in (("start", start_unit), ("stop", stop_unit)):
            if own.lower() not in factors or own == "MeV":
                why = "has a unit that is not known, or that does not go with the other end's"
                raise Refusal(key, getattr(self, key), why)
        start *= float(factors[start_unit.lower()]) / float(factors[unit.lower()])
        stop *= float(factors[stop_unit.lower()]) / float(factors[unit.lower()])
        digits = 13 - int(np.log10(max(abs(start), abs(stop), 1e-100)))
        numbers = self._spaced(start, stop, digits)
        return [f"{number!r} {unit}" for number in numbers] if unit else numbers

    def energies(self) -> list[float]:
        """The values of a range of energies, in eV."""
        ends = []
        for key in ("start", "stop"):
            try:
                ends.append(checked(Energy, "", getattr(self, key)))
            except InputError as error:
                raise Refusal(key, None, str(error).lstrip()) from None
        return self._spaced(ends[0], ends[1], digits=12)

    def _spaced(self, start: float, stop: float, digits: int) -> list[float]:
        """Evenly spaced values.

        Rounding makes the middle of a symmetric range exactly 0, and 0.3 print as 0.3.
        """
        if self.count == 1 and start != stop:
            why = "cannot include both start and stop; take at least 2, or give a list"
            raise Refusal("count", 1, why)
        return list((np.linspace(start, stop, self.count).round(digits) + 0.0).tolist())

    def _end(self, key: str) -> tuple[float, str]:
        value = without_numpy(getattr(self, key))
        found = number_and_unit(str(value))
        if not found or not math.isfinite(found[0]):
            why = f"= {format_value(value)} must be a number, with or without a unit"
            raise Refusal(key, None, why)
        return float(found[0]), found[1]


def _energies(given: Any) -> Any:
    if isinstance(given, Mapping | Range):
        return Range.model_validate(given).energies()
    return listed(given)


Energies = Annotated[
    tuple[Energy, ...], Field(min_length=1, max_length=MAX_ENERGIES), BeforeValidator(_energies)
]
Broadenings = Annotated[
    tuple[PositiveEnergy, ...],
    Field(min_length=1, max_length=MAX_BROADENINGS),
    BeforeValidator(_energies),
]


def listed_or_spaced(given: Any) -> Any:
    """The values of a range, and anything else as `listed` gives it."""
    if isinstance(given, Mapping):
        keys = {str(key).lower() for key in given}
        if keys & Range.model_fields.keys():
            return Range.model_validate(given).values()
    return listed(given)


def read_by(validate: Callable[[Any], Any]) -> GetPydanticSchema:
    """The schema of a key that has several forms, which `validate` tells apart.

    The value is serialised as whatever type it has.
    """
    return GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(validate))


def one_or_several(kind: Any, most: int) -> GetPydanticSchema:
    """The schema of a key that holds one value of a `kind`, or several distinct ones as a tuple."""

    @functools.cache
    def adapter() -> TypeAdapter[Any]:
        return TypeAdapter(Annotated[tuple[kind, ...], Field(min_length=1, max_length=most)])

    def validate(given: Any) -> Any:
        values = tuple(dict.fromkeys(adapter().validate_python(listed_or_spaced(given))))
        return values[0] if len(values) == 1 else values

    return read_by(validate)
