"""The [dos] and [conductivity] tables of a job."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cpgf_mpi.chebyshev import Scale
from cpgf_mpi.observables.base import DEFAULT_TOLERANCE
from cpgf_mpi.schema import (
    MAX_MOMENTS,
    AnyCase,
    Broadenings,
    Energies,
    Energy,
    MomentCount,
    PositiveEnergy,
    Refusal,
    Table,
    Temperature,
    Tolerance,
    listed,
)

MAX_POINTS = 10_000
MAX_VALUES = 1_000_000


class _Expansion(Table):
    """How many moments to take: a count, or as many as `tolerance` needs."""

    table: ClassVar[str]
    factors: ClassVar[int]
    """The Green functions in the formula; each adds its own truncation error."""

    moments: MomentCount | None = None
    tolerance: Tolerance = DEFAULT_TOLERANCE

    def moments_for(self, scale: Scale, broadening: float, limit: int = MAX_MOMENTS) -> int:
        count = self.moments or scale.moments_for(broadening, self.tolerance / self.factors)
        if count > limit and self.moments:
            raise Refusal(f"{self.table}.moments", count, f"is above the limit of {limit} for this method; lower it")
        if count > limit:
            why = f"needs {count:.3g} moments, above the limit of {limit}; raise it, or the tolerance"
            raise Refusal(f"{self.table}.broadenings", broadening, why)
        return count


def _check_grid(energies: tuple[float, ...], broadenings: tuple[float, ...]) -> None:
    """Refuse a grid too large to evaluate."""
    if len(energies) * len(broadenings) > MAX_VALUES:
        raise Refusal("energies", None, f"times broadenings make more than {MAX_VALUES} values; take fewer")


class DosSettings(_Expansion):
    """The density of states on a grid of energies and broadenings, in eV."""

    table = "dos"
    factors = 1

    energies: Energies
    broadenings: Broadenings

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_grid(self.energies, self.broadenings)
        return self

    @property
    def pairs(self) -> list[tuple[float, float]]:
        """Every (energy, broadening) asked for."""
        return [(e, eta) for eta in self.broadenings for e in self.energies]


_Points = Annotated[tuple[tuple[Energy, PositiveEnergy], ...], Field(min_length=1, max_length=MAX_POINTS)]
_Counts = Annotated[tuple[MomentCount, ...], Field(max_length=100), BeforeValidator(listed)]


class ConductivitySettings(_Expansion):
    """The Kubo conductivity on a grid of energies and broadenings, or at (energy, broadening) `points`."""

    table = "conductivity"
    factors = 2

    energies: Energies | None = None
    broadenings: Broadenings | None = None
    points: _Points | None = None
    component: Annotated[Literal["xx", "yy"], AnyCase] = "xx"
    method: Annotated[Literal["single-energy", "full-spectrum"], AnyCase] | None = None
    estimator: Annotated[Literal["symmetric", "product"], AnyCase] | None = None
    temperature: Temperature = 0.0
    convergence: _Counts = ()
    """Further moment counts at which each single-energy point is also computed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("energies", "broadenings"):
            if self.points is None and getattr(self, key) is None:
                raise Refusal(key, None, "is missing; give energies and broadenings, or points")
            if self.points is not None and getattr(self, key) is not None:
                raise Refusal(key, None, "cannot stand beside points; remove one of them")
        _check_grid(self.energies or (), self.broadenings or ())
        single_energy_key = "estimator" if self.estimator else "convergence" if self.convergence else None
        if single_energy_key and (self.method == "full-spectrum" or self.temperature):
            why = "belongs to the single-energy method at zero temperature; remove it"
            raise Refusal(single_energy_key, getattr(self, single_energy_key), why)
        if self.temperature and self.method == "single-energy":
            raise Refusal("temperature", self.temperature, 'needs method = "full-spectrum"')
        return self

    @property
    def pairs(self) -> list[tuple[float, float]]:
        """Every (energy, broadening) asked for."""
        return list(self.points or ((e, eta) for eta in self.broadenings or () for e in self.energies or ()))

    @property
    def axis(self) -> int:
        return "xy".index(self.component[0])
