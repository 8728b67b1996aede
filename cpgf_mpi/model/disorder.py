"""The kinds of disorder that a job can ask for. All orbitals of a site share one draw."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from cpgf_mpi.model.grid import Place
from cpgf_mpi.model.lattice import Name
from cpgf_mpi.schema import AnyCase, Energy, Fraction, PositiveEnergy, Ratio, Refusal, Table, listed, suggest

GAUSSIAN_REACH = 6.0
"""A Gaussian is clipped at this many deviations (2 draws in 1e9), so that the spectrum has a bound."""


class Scattered(Table):
    """Disorder on some sites: each with probability `concentration`, or those at `positions`.

    `sublattice` or `orbitals` limit it to one site of the cell, or to some orbitals.
    """

    everywhere_by_default: ClassVar[bool] = False

    concentration: Fraction | None = None
    positions: tuple[Place, ...] | None = None
    sublattice: Name | None = None
    orbitals: Annotated[tuple[Name, ...], Field(min_length=1), BeforeValidator(listed)] | None = None

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        if self.concentration is None and self.positions is None and not self.everywhere_by_default:
            raise Refusal("concentration", None, "is missing; add it, or positions")
        if self.sublattice and self.orbitals:
            raise Refusal("orbitals", self.orbitals, "cannot stand beside sublattice; remove one of them")
        for key in ("concentration", "sublattice", "orbitals", "balanced") if self.positions is not None else ():
            if (value := getattr(self, key, None)) is not None and value is not False:
                raise Refusal(key, value, "has no meaning beside positions; remove one of them")
        return self

    @property
    def is_random(self) -> bool:
        return self.concentration is not None and 0 < self.concentration < 1


class Vacancies(Scattered):
    """Sites cut out of the lattice. With `balanced`, every sublattice loses exactly the same number."""

    misplaced = dict.fromkeys(("width", "deviation", "value", "energy", "hopping"), "is the table's kind missing?")

    kind: Annotated[Literal["vacancies"], AnyCase] = "vacancies"
    balanced: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.balanced and (self.sublattice or self.orbitals):
            raise Refusal("balanced", True, "contradicts vacancies on one sublattice; remove one of them")
        return self


class Adatoms(Scattered):
    """An extra orbital of this `energy`, joined to each chosen orbital by the matrix element `hopping`."""

    kind: Annotated[Literal["adatoms"], AnyCase] = "adatoms"
    energy: Energy
    hopping: Energy


class _Drawn(Scattered):
    """A number for each chosen place: uniform over a full `width`, or Gaussian with a `deviation`."""

    everywhere_by_default = True

    width: float | None = None
    deviation: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = [key for key in ("width", "deviation", "value") if key in type(self).model_fields]
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise Refusal(
                " or ".join(keys), None, "must be given, and only one of them: width is uniform, deviation Gaussian"
            )
        return self

    @property
    def is_random(self) -> bool:
        return super().is_random or (self.concentration != 0 and bool(self.width or self.deviation))

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest draw."""
        reach = self.width / 2 if self.width else GAUSSIAN_REACH * (self.deviation or 0)
        value = getattr(self, "value", None) or 0.0
        return value - reach, value + reach


class Onsite(_Drawn):
    """An energy added on sites, in eV: random, or a fixed `value`."""

    kind: Annotated[Literal["onsite"], AnyCase] = "onsite"
    width: PositiveEnergy | None = None
    deviation: PositiveEnergy | None = None
    value: Energy | None = None


class BondDisorder(_Drawn):
    """All hoppings between two sites are multiplied by 1 + a draw, if they touch a chosen orbital."""

    kind: Annotated[Literal["bonds"], AnyCase] = "bonds"
    width: Ratio | None = None
    deviation: Ratio | None = None

    @model_validator(mode="after")
    def _check_positions(self) -> Self:
        if self.positions is not None:
            raise Refusal("positions", self.positions, "name sites, not bonds; use concentration or sublattice")
        return self


_KINDS: dict[str, type[Table]] = {"vacancies": Vacancies, "onsite": Onsite, "bonds": BondDisorder, "adatoms": Adatoms}


def _by_kind(given: Any) -> Any:
    if isinstance(given, Scattered):
        return given
    keys = {str(key).lower(): value for key, value in given.items()} if isinstance(given, Mapping) else {}
    kind = str(keys.get("kind", "vacancies")).strip().lower()
    if kind not in _KINDS:
        raise Refusal("kind", keys["kind"], f"is not known; {suggest(kind, _KINDS)}")
    return _KINDS[kind].model_validate(given)


Disorder = Annotated[Vacancies | Onsite | BondDisorder | Adatoms, BeforeValidator(_by_kind)]
