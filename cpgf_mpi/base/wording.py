"""Messages that name a remedy as the user would type it: in a terminal, or in Python."""

import contextlib
import contextvars
from collections.abc import Iterator

_IN_TERMINAL = contextvars.ContextVar("in_terminal", default=False)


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
    """An option as the user would type it.

    Examples are `--overwrite` or `overwrite=True`, and `--only dos` or `only="dos"`.
    """
    flag = "--" + name.replace("_", "-")
    if value is None:
        return worded(flag, f"{name}=True")
    return worded(f"{flag} {value}", f'{name}="{value}"')


def repeat() -> str:
    return worded("repeat the command", "repeat the call")
