"""The [sweep] tables of a job."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, TypeAdapter

from cpgf_mpi.base.ranges import listed_or_spaced, read_by
from cpgf_mpi.base.schema import AnyCase, Refusal, Table, format_value, without_numpy

MAX_CASES = 1000


def _storable(value: Any) -> Any:
    """A copy that JSON can hold, and that the caller's later changes do not reach."""
    value = without_numpy(value)
    if callable(value):
        raise ValueError("is a function, which a result cannot store; sweep formulas in quotes")
    if isinstance(value, complex):
        return [value.real, value.imag] if value.imag else value.real
    if isinstance(value, Mapping):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_storable(item) for item in value)
    if isinstance(value, list | range):
        return [_storable(item) for item in value]
    return value


_Values = Annotated[
    tuple[Annotated[Any, BeforeValidator(_storable)], ...],
    Field(min_length=1, max_length=MAX_CASES),
    BeforeValidator(listed_or_spaced),
]

_SWEPT_TABLES = ("model", "disorder", "leads", "mean_field", "local_density")
"""The tables that shape the sample or fill it. The others take lists of their own."""


class Target(NamedTuple):
    """The place of a swept key among the keys of a job."""

    holder: dict[str, Any]
    path: tuple[str | int, ...]
    """The path from the job to the key, which is the same however the key is written."""
    unit: str

    @property
    def value(self) -> Any:
        return self.holder[str(self.path[-1])]

    def put(self, value: Any) -> None:
        self.holder[str(self.path[-1])] = value


class Sweep(Table):
    """A sweep runs the job for each of some values of one key, with one seed, into one result.

    A job with a list of sweeps is run for every combination of their values.

    Args:
        key: The key of the model, the disorder, a lead or a mean field to sweep, such as
            "model.magnetic_field" or "disorder.2.width".
        values: The values to take, in the swept key's unit: a list, or
            `{"start": ..., "stop": ..., "count": ...}`.

    Example:
        Sweep(key="disorder.width", values={"start": 1, "stop": 4, "count": 4})
    """

    key: Annotated[str, AnyCase]
    values: _Values

    def target(self, job: dict[str, Any]) -> Target:
        """Find the swept key in a dict of a job's keys.

        The tables on the way to it are replaced by copies, as dicts, so the target is free to
        change. All others stay as they are, which spares validating a large lattice again.
        """
        *words, last = self.key.split(".")
        if not words or words[0] not in _SWEPT_TABLES:
            why = 'must be like "model.sites", "disorder.concentration" or "mean_field.temperature"'
            raise Refusal("sweep.key", self.key, why)
        path: list[str | int] = []
        holder: Any = job
        unit = ""
        try:
            while words or (isinstance(holder, list) and len(holder) == 1):
                word = words.pop(0) if words else "1"
                is_number = isinstance(holder, list) and int(word) > 0
                step = int(word) - 1 if is_number else word
                if isinstance(holder[step], Table):
                    unit = holder[step].unit_of(".".join([*words, last]))
                holder = _opened(holder, step)
                path.append(step)
        except (LookupError, ValueError, TypeError):
            holder = None
        if not isinstance(holder, dict):
            example = '"disorder.1.concentration"'
            why = f"names no single table; of several disorder tables the first is {example}"
            raise Refusal("sweep.key", self.key, why)
        return Target(holder, (*path, last), unit)


def _opened(parent: Any, key: str | int) -> Any:
    """Replace an entry by a dict or a list of its own entries, and return that."""
    entry = parent[key]
    if isinstance(entry, Table):
        entry = entry.given_keys()
    elif isinstance(entry, Mapping):
        entry = dict(entry)
    elif isinstance(entry, list | tuple):
        entry = list(entry)
    parent[key] = entry
    return entry


def check_together(sweeps: Sequence[Sweep], job: Mapping[str, Any]) -> None:
    """Refuse sweeps that make too many cases, or that set one key twice."""
    counts = [len(sweep.values) for sweep in sweeps]
    if math.prod(counts) > MAX_CASES:
        product = " × ".join(map(str, counts))
        why = f"make {product} = {math.prod(counts)} cases, above the limit of {MAX_CASES}"
        raise Refusal("sweep.values", None, f"{why}; take fewer, or split them over jobs")
    for first, second in itertools.combinations(sweeps, 2):
        paths = first.target(dict(job)).path, second.target(dict(job)).path
        if all(one == other for one, other in zip(*paths, strict=False)):
            why = f"is swept twice, also as {format_value(first.key)}"
            raise Refusal("sweep.key", second.key, f"{why}; give all its values in one sweep")


def _one_or_several(given: Any) -> Sweep | tuple[Sweep, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple):
        return Sweep.model_validate(given)
    sweeps = TypeAdapter(Annotated[tuple[Sweep, ...], Field(max_length=10)]).validate_python(given)
    if len(sweeps) == 1:
        return sweeps[0]
    return sweeps or None


Sweeps = Annotated[Sweep | tuple[Sweep, ...] | None, read_by(_one_or_several)]
