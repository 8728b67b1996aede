"""The base of every table in a job, and the kinds of value that its keys take.

Tables are frozen and forgiving about form (letter case, `4e1` for a count, `"500 meV"`, a scalar
for a list of one), and strict about meaning.
"""

import contextlib
import contextvars
import difflib
import functools
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, KeysView, Mapping
from decimal import Decimal
from typing import Annotated, Any, ClassVar, NamedTuple, NoReturn, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from cpgf_mpi.base.errors import InputError

MAX_ENERGIES = 100_000
MAX_BROADENINGS = 1000
MAX_MOMENTS = 10_000_000
MAX_ENERGY = 1e6
UNITS = {
    "eV": {"eV": "1", "meV": "1e-3", "\N{MICRO SIGN}eV": "1e-6", "ueV": "1e-6"},
    "nm": {"nm": "1", "Å": "0.1", "ang": "0.1"},
    "fs": {"fs": "1", "ps": "1000"},
    "T": {"T": "1", "mT": "1e-3"},
    "K": {"K": "1"},
    "rad": {"rad": "1"},
    "%": {"%": "0.01"},
}
"""For each kind of number, the units that it may be typed in, with their exact factors."""
_MOST_CHOICES_SHOWN = 20
_MOST_ITEMS_SHOWN = 4
_IS_OPENING = contextvars.ContextVar("is_opening", default=False)
_Checked = TypeVar("_Checked")


class Advice(NamedTuple):
    """A remedy that reads differently for a job file and for Python."""

    in_file: str
    in_python: str


class Unit(NamedTuple):
    """Marks a kind of value with the unit that a bare number has."""

    name: str


class Refusal(ValueError):  # noqa: N818
    """A validator's complaint about one key of its table.

    It is reported as `table.key = value why`.
    """

    def __init__(self, key: str, value: object, why: str | Advice) -> None:
        subject = key if value is None else f"{key} = {format_value(value)}"
        advice = why if isinstance(why, Advice) else Advice(why, why)
        super().__init__(f"{subject} {advice.in_python}")
        self.in_file = f"{subject} {advice.in_file}"


@contextlib.contextmanager
def opening_stored() -> Iterator[None]:
    """Make tables without their `checks`, since a job that once ran must always open."""
    previous = _IS_OPENING.set(True)
    try:
        yield
    finally:
        _IS_OPENING.reset(previous)


def checks(method: Callable[..., _Checked]) -> Any:
    """Marks a method that refuses what a table's keys ask for together. It may change nothing."""

    @functools.wraps(method)
    def validator(table: _Checked, *info: Any) -> _Checked:
        return table if _IS_OPENING.get() else method(table, *info)

    return model_validator(mode="after")(validator)


class Table(BaseModel):
    """A validated, frozen table of a job. Bad values raise `InputError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )
    misplaced: ClassVar[Mapping[str, str | Advice]] = {}
    """Advice for keys that users are likely to put in this table by mistake."""

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    # pydantic then skips __init__ for nested tables, whose errors keep their place in the job.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        # A fast path, which nearly every table in a long list of hoppings takes.
        if type(given) is dict and given.keys() <= typed_keys(cls):
            return given
        if not isinstance(given, Mapping):
            return given
        table: dict[str, Any] = {}
        for typed, value in given.items():
            key = str(typed).lower()
            if key in table:
                raise Refusal(key, None, "is given twice, in different letter case; keep one")
            if key not in typed_keys(cls) and key not in cls.model_fields:
                raise cls._unknown_key(typed)
            table[key] = value
        return table

    @classmethod
    def _unknown_key(cls, typed: object) -> Refusal:
        key = str(typed).lower()
        advice = cls.misplaced.get(key) or suggest(key, typed_keys(cls))
        remedies = advice if isinstance(advice, Advice) else (advice, advice)
        why = Advice(*(f"is not a known key; {remedy}" for remedy in remedies))
        return Refusal(format_value(typed).strip('"'), None, why)

    def _keys(self) -> dict[str, Any]:
        """The keys and their values, without the properties that happen to be cached."""
        return {key: getattr(self, key) for key in type(self).model_fields}

    def given_keys(self) -> dict[str, Any]:
        """Each key as a job file spells it, with its validated value."""
        fields = type(self).model_fields
        return {fields[key].alias or key: value for key, value in self._keys().items()}

    @classmethod
    def unit_of(cls, key: str) -> str:
        """The unit of a key's bare numbers, or "" if they have none."""
        field = cls.model_fields.get(key)
        return unit_in(field.annotation, *field.metadata) if field else ""

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        """The keys for a repr, without those at their defaults, and with long lists cut short."""
        for key, field in type(self).model_fields.items():
            value = getattr(self, key)
            is_default = field.default is value or repr(field.default) == _brief(value)
            if field.repr and not is_default and not (isinstance(value, dict) and not value):
                yield key, _Shown(_brief(value))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._keys() == other._keys()

    def __hash__(self) -> int:
        return hash(_frozen(self._keys()))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some keys replaced, and validated.

        pydantic's own would keep the cached properties, and with them the physics of the old keys.
        """
        copied = super().model_copy(deep=deep)
        if not update:
            return copied
        return type(self)(**copied._keys() | dict(update))

    def copy(self, **_: Any) -> NoReturn:
        """Refuse to copy, since pydantic's method would keep the physics of the old keys."""
        raise InputError("a table has no copy(); use model_copy(update=...), or job.replaced(...)")

    def unchecked(self, **changes: Any) -> Self:
        """A copy with some keys changed. Nothing is validated, and no cached property kept."""
        return self.model_construct(**self._keys() | changes)


@functools.cache
def typed_keys(table: type[Table]) -> KeysView[str]:
    """The keys as a job file has them, in order."""
    return dict.fromkeys(field.alias or name for name, field in table.model_fields.items()).keys()


def unit_in(*annotations: Any) -> str:
    """The unit of a type's bare numbers, or "" if they have none."""
    return next(_units_in(list(annotations)), "")


def _units_in(annotations: Iterable[Any]) -> Iterator[str]:
    for annotation in annotations:
        if isinstance(annotation, Unit):
            yield annotation.name
        else:
            yield from _units_in(get_args(annotation))


class _Shown(str):
    """Text that stands in a repr as it is."""

    def __repr__(self) -> str:
        return str(self)


def _brief(value: Any) -> str:
    if not isinstance(value, tuple) or len(value) <= _MOST_ITEMS_SHOWN:
        return repr(value)
    if isinstance(value[0], Table):
        return f"<{len(value)} × {type(value[0]).__name__}>"
    return f"<{len(value)} from {value[0]!r} to {value[-1]!r}>"


class FrozenDict(dict[str, Any]):
    """A dict in a table, which cannot be changed.

    A change in place would not reach what the table has worked out from it.
    """

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "a job cannot be changed in place; take a changed copy with job.replaced(...)"
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def _frozen(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return frozenset((key, _frozen(item)) for key, item in value.items())
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple | np.ndarray) else value


def format_value(value: object) -> str:
    """A value as it would stand in a job file: short, and with control characters escaped."""
    if value is None:
        return "(not set)"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        text = '"' + repr(value)[1:-1] + '"'
    elif isinstance(value, list | tuple):
        items = ", ".join(format_value(item) for item in value[:8])
        text = f"[{items}, ...]" if len(value) > 8 else f"[{items}]"
    else:
        text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word: the known word that it is a slip for, or else the choices."""
    typed, choices = word[:80].strip().lower(), list(known)
    if slips := [choice for choice in choices if _is_slip(typed, choice.lower())]:
        nearest = max(slips, key=lambda choice: _likeness(typed, choice.lower()))
        return f"did you mean {format_value(nearest)}?"
    shown = [format_value(choice) for choice in choices[:_MOST_CHOICES_SHOWN]]
    if len(choices) > len(shown):
        shown.append("...")
    return "choose from " + ", ".join(shown)


def _likeness(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()


def _is_slip(typed: str, word: str) -> bool:
    """Whether letters are swapped or doubled, the ending differs, or few letters are wrong."""
    stem = max(min(len(typed), len(word)) - 1, 3)
    same_stem = typed[:stem] == word[:stem]
    return set(typed) == set(word) or same_stem or _likeness(typed, word) >= 0.75


def explain(error: ValidationError, *, in_file: bool = False) -> str:
    """One line for each of the first few faults, with the key, the value and the remedy."""
    faults = error.errors()
    # A list whose items are all refused is also reported as too short, which would mislead.
    faults = [
        fault for fault in faults if fault["type"] != "too_short" or not len(fault["input"])
    ] or faults
    lines = dict.fromkeys(_explain_one(fault, in_file) for fault in faults[:50])
    return "\n".join(list(lines)[:5])


def _explain_one(fault: ErrorDetails, in_file: bool) -> str:
    # Places in a list and the members of a union are left out: the value identifies the entry.
    key = ".".join(
        part
        for part in fault["loc"]
        if isinstance(part, str) and re.fullmatch(r"(?!str$)\w+", part)
    )
    context, value = fault.get("ctx", {}), format_value(fault["input"])
    cause = context.get("error")
    if isinstance(cause, Refusal):
        return f"{key}.{cause.in_file if in_file else cause}".lstrip(".")
    if fault["type"] == "missing":
        if isinstance(fault["loc"][-1], str):
            return f"{key} is missing; add it"
        return f"{key} = {value} is too short"
    if fault["type"] == "literal_error":
        known = re.findall(r"'([^']*)'", context["expected"])
        why = "is not known; " + suggest(str(fault["input"]), known)
    elif fault["type"] == "model_type" and not in_file:
        why = f"must be a dict of its keys, or a class such as {context['class_name']}"
    elif fault["type"] == "model_type" and isinstance(fault["loc"][-1], int):
        why = f"must be a table; write its keys in {{ braces }}, or [[{key}]] above them"
    elif fault["type"] == "model_type":
        why = f"must be a table; write [{key}] above its keys"
    elif fault["type"] in ("too_short", "too_long"):
        limit = (
            f"least {context['min_length']}"
            if "min_length" in context
            else f"most {context['max_length']}"
        )
        why = f"must have at {limit} entries"
    else:
        why = str(cause) if cause else re.sub(r"^\w+ should", "must", fault["msg"])
    return f"{key} = {value} {why}".removeprefix(" = ")


def number_and_unit(text: str) -> tuple[Decimal, str] | None:
    """The two parts of a text such as "5 meV"; None if it is no number."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    text = text.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")
    match = re.fullmatch(
        r"([-+]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][-+]?\d{1,3})?)\s*(\D{0,8})", text
    )
    return (Decimal(match[1]), match[2]) if match else None


def unit_factors(plain: str) -> dict[str, Decimal]:
    """The factor from each unit that goes with `plain` to `plain` itself, by lower-case name."""
    units = {"": "1", **UNITS.get(plain, {})}
    return {unit.lower(): Decimal(factor) for unit, factor in units.items()}


def _number(plain: str = "") -> Callable[[Any], Any]:
    """A parser of numbers, which may be quoted with any unit that goes with the `plain` one."""
    factors = unit_factors(plain)

    def parse(value: Any) -> Any:
        if type(value) in (float, int):
            return value
        value = without_numpy(value)
        if isinstance(value, bool):
            raise ValueError("must be a number")
        if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
            if value.imag:
                raise ValueError("must be a real number; only a lattice's hoppings may be complex")
            return value.real
        if not isinstance(value, str):
            return value
        number, unit = number_and_unit(value) or (None, "")
        if number is None or unit.lower() not in factors:
            comma = " (the decimal mark is a point)" if "," in value else ""
            allowed = f", bare or in {', '.join(UNITS[plain])}" if plain else ""
            raise ValueError(f"must be a number{allowed}{comma}")
        if unit == "MeV":
            raise ValueError('is in mega-electronvolts; for milli-electronvolts write "meV"')
        return float(number * factors[unit.lower()])

    return parse


_bare_number = _number()


def _whole(value: Any) -> Any:
    if type(value) is int:
        return value
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d{1,30}\s*", value):
        return int(value)
    value = _bare_number(value)
    if isinstance(value, float):
        if not (abs(value) <= 2**53 and value.is_integer()):
            raise ValueError("must be a whole number")
        return int(value)
    return value


def _fraction(value: Any) -> Any:
    number = _number("%")(value)
    if isinstance(number, int | float) and 1 < number <= 100 and "%" not in str(value):
        raise ValueError(f'is above 1; for {number:g}% write {number / 100:g} or "{number:g}%"')
    return number


def without_numpy(value: Any) -> Any:
    """An array as a list, a numpy number as Python's own, and anything else as it is."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def listed(value: Any) -> Any:
    """A list as it is, an array as a list, and anything else as a list of one."""
    if not isinstance(value, list | tuple):
        value = without_numpy(value)
    return list(value) if isinstance(value, list | tuple | range) else [value]


def checked(kind: Any, name: str, value: Any) -> Any:
    """A function's argument, read as a job's key of this `kind` would be."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        raise InputError(f"{name} = {explain(error)}") from None


AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
Whole = Annotated[int, BeforeValidator(_whole)]
Number = Annotated[float, Field(ge=-1e6, le=1e6), BeforeValidator(_bare_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
MomentCount = Annotated[int, Field(ge=1, le=MAX_MOMENTS), BeforeValidator(_whole)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_fraction)]
Tolerance = Annotated[float, Field(ge=1e-16, lt=1), BeforeValidator(_fraction)]
_IN_EV = BeforeValidator(_number("eV"))
Energy = Annotated[float, Unit("eV"), Field(ge=-MAX_ENERGY, le=MAX_ENERGY), _IN_EV]
PositiveEnergy = Annotated[float, Unit("eV"), Field(gt=0, le=MAX_ENERGY), _IN_EV]
Time = Annotated[float, Unit("fs"), Field(ge=0, le=1e9), BeforeValidator(_number("fs"))]
Ratio = Annotated[float, Field(gt=0, le=100), BeforeValidator(_number("%"))]
Length = Annotated[
    float,
    Unit("nm"),
    Field(ge=-1e6, le=1e6),
    BeforeValidator(_number("nm")),
]
Angle = Annotated[float, Unit("rad"), Field(ge=-1e6, le=1e6), BeforeValidator(_number("rad"))]
Tesla = Annotated[float, Unit("T"), Field(ge=-1e9, le=1e9), BeforeValidator(_number("T"))]
Temperature = Annotated[float, Unit("K"), Field(ge=0, le=1e6), BeforeValidator(_number("K"))]
