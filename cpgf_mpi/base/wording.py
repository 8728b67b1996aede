"""Messages that name a remedy as the user would type it: in a terminal, or in Python."""

import contextlib
import contextvars
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

_IN_TERMINAL = contextvars.ContextVar("in_terminal", default=False)
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_MOST_ALIKE = 3


@contextlib.contextmanager
def for_terminal() -> Iterator[None]:
    """Word the messages that are made meanwhile for the command line."""
    previous = _IN_TERMINAL.set(True)
    try:
        yield
    finally:
        _IN_TERMINAL.reset(previous)


def worded(in_terminal: str, in_python: str) -> str:
    return in_terminal if _IN_TERMINAL.get() else in_python


def option(name: str, value: str | None = None) -> str:
    """Such as `--overwrite` or `overwrite=True`, and `--only dos` or `only="dos"`."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return worded(flag, f"{name}=True")
    return worded(f"{flag} {value}", f'{name}="{value}"')


def repeat() -> str:
    return worded("repeat the command", "repeat the call")


def condensed(warnings: Iterable[str]) -> list[str]:
    """For a screen. Of many that differ only in their numbers, as in a sweep, one is kept.

    A warning ends in its remedy, so the one with the largest last number asks for the most.
    """
    alike = defaultdict(list)
    for warning in warnings:
        alike[_NUMBER.sub("", warning)].append(warning)
    kept = []
    for some in alike.values():
        if len(some) <= _MOST_ALIKE:
            kept += some
            continue
        worst = max(some, key=lambda warning: [*map(float, _NUMBER.findall(warning))][::-1])
        kept.append(f"{worst} ({len(some) - 1} more warnings are like this one)")
    return kept
