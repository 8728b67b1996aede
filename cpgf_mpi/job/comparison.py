"""Finding the first difference between two jobs, given as plain data."""

from collections.abc import Iterator, Mapping
from typing import Any


def first_difference(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], ignoring: tuple[str, ...]
) -> tuple[str, Any, Any] | None:
    """The first dotted key on which two jobs differ, with its two values. None if there is none."""
    # Flattening is slow for a large lattice, so equal tables are left out first.
    changed = [name for name in ours if ours[name] != theirs[name]]
    our_keys = dict(_flattened({name: ours[name] for name in changed}))
    their_keys = dict(_flattened({name: theirs[name] for name in changed}))
    for key in our_keys | their_keys:
        if key not in ignoring and our_keys.get(key) != their_keys.get(key):
            return key, our_keys.get(key), their_keys.get(key)
    return None


def _flattened(data: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(data, list) and data and isinstance(data[0], dict):
        data = data[0] if len(data) == 1 else dict(enumerate(data, start=1))
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _flattened(value, f"{path}.{key}".lstrip("."))
    elif data is not None and not (data == [] and path in ("disorder", "leads", "model.leads")):
        yield path, data
