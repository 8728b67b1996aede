"""The times of an evolution."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.constants import HBAR
from cpgf_mpi.base.ranges import listed_or_spaced
from cpgf_mpi.base.schema import MAX_MOMENTS, Refusal, Time

MAX_TIMES = 1000

Times = Annotated[
    tuple[Time, ...],
    Field(min_length=1, max_length=MAX_TIMES),
    BeforeValidator(listed_or_spaced),
    AfterValidator(lambda times: tuple(sorted(set(times)))),
]
"""The times that a table asks for, in fs and in rising order."""


def check_longest(table: str, scale: Scale, times: tuple[float, ...]) -> None:
    """Refuse a last time that needs too many steps. An evolution takes about W t / ħ of them."""
    longest = MAX_MOMENTS * HBAR / scale.bound
    if times[-1] > longest:
        why = f"needs more than {MAX_MOMENTS} steps; take at most {longest:.2g} fs"
        raise Refusal(f"{table}.times", times[-1], why)
