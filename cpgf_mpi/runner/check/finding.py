"""The outcome of one trial."""

from typing import NamedTuple


class Finding(NamedTuple):
    """What a trial found about its `subject`. Only rank 0's counts."""

    subject: str
    text: str
    remedy: str | None = None
    """Set if something is wrong."""
