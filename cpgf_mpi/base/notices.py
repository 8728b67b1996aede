"""Warnings, as records that read as text."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Self

_MOST_ALIKE = 3

MISSED_TARGET = "missed-target"
"""The code of the warning that a target error was not reached."""


class Notice(str):
    """A warning: a string, with attributes by which a program can identify it.

    Args:
        code: The kind of warning, such as "finite-size". Unlike the text, this does not change.
        text: What may be wrong, and the remedy.
        table: The quantity that the warning is about, if each evaluation finds the warning afresh.
        subject: What else tells the warning from others of its kind, such as a key.
        size: The severity. Of warnings that differ in nothing else, the largest asks for the most.

    Example:
        [warning for warning in result.warnings if warning.code == "finite-size"]
    """

    code: str
    table: str | None
    subject: str
    size: float

    def __new__(
        cls, code: str, text: str, table: str | None = None, subject: str = "", size: float = 0.0
    ) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        notice.table = table
        notice.subject = subject
        notice.size = float(size)
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return Notice, tuple(self.plain().values())

    def plain(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON data."""
        text = {"code": self.code, "text": str(self)}
        return text | {"table": self.table, "subject": self.subject, "size": self.size}


def condensed(warnings: Iterable[Notice]) -> list[str]:
    """The warnings as texts for a screen.

    Of many that are alike, as in a sweep, only the one of the largest `size` is kept.
    """
    alike = defaultdict(list)
    for warning in warnings:
        alike[warning.code, warning.table, warning.subject].append(warning)
    kept: list[str] = []
    for some in alike.values():
        if len(some) <= _MOST_ALIKE:
            kept += some
        else:
            worst = max(some, key=lambda warning: warning.size)
            kept.append(f"{worst} ({len(some) - 1} more warnings are like this one)")
    return kept
