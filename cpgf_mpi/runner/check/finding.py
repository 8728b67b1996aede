"""The outcome of one trial."""

from typing import NamedTuple


class Finding(NamedTuple):
    """What a trial found about its `subject`. Only the findings of rank 0 are reported."""

    subject: str
    text: str
    remedy: str | None = None
    """The advice to the user, which is set only if something is wrong."""
