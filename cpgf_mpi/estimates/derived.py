"""Quantities that follow from the stored samples of another, with no run of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.query import Options
from cpgf_mpi.estimates.samples import Samples


@dataclass(frozen=True)
class Stored:
    """What a result holds of one table of one case."""

    table: Any
    ensemble: Ensemble
    estimator: Any
    samples: Samples
    beside: Callable[[str], "Stored"]
    """A function that gives the stored data of another table of the same case, by its name."""
    temperatures: float | tuple[float, ...] = 0.0
    """The temperatures of the job's conductivity, in K."""


@dataclass(frozen=True)
class Derived:
    """A quantity that is computed from the stored samples of a table.

    It has the name and the docstring of its function `curves`, and a result has a method of that
    name.
    """

    curves: Callable[[Stored, Any], list[Curve]]
    query: type[Options] = Options
    is_shown: Callable[[Any], bool] = lambda table: False
    """Whether `show` and `plot` include the quantity unasked, given the job's table."""

    @property
    def name(self) -> str:
        return self.curves.__name__
