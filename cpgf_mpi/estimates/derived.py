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
    """The same for another table, by its name."""
    temperatures: float | tuple[float, ...] = 0.0
    """Those of the job's conductivity, in K."""


@dataclass(frozen=True)
class Derived:
    """It has the name and the docstring of its function, and a result has a method of that name."""

    curves: Callable[[Stored, Any], list[Curve]]
    query: type[Options] = Options
    is_shown: Callable[[Any], bool] = lambda table: False
    """Whether `show` and `plot` give it unasked, for such a table."""

    @property
    def name(self) -> str:
        return self.curves.__name__
