"""The kinds of disorder that a job can ask for."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, StrictBool, model_validator

from cpgf_mpi.schema import AnyCase, Fraction, Refusal, Table, Whole

_UpperCase = BeforeValidator(lambda word: word.strip().upper() if isinstance(word, str) else word)


class Vacancies(Table):
    """Sites cut out of the lattice, at random or at given `positions`.

    Each site goes with probability `concentration`, or each site of one `sublattice` does. With
    `balanced`, both sublattices lose exactly the same number, round(concentration × sites / 2).
    """

    kind: Annotated[Literal["vacancies"], AnyCase] = "vacancies"
    concentration: Fraction | None = None
    positions: tuple[tuple[Whole, Whole], ...] | None = None
    sublattice: Annotated[Literal["A", "B"], _UpperCase] | None = None
    balanced: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.concentration is None and self.positions is None:
            raise Refusal("concentration", None, "is missing; add it, or positions")
        if self.positions is not None:
            for key in ("concentration", "sublattice", "balanced"):
                if (value := getattr(self, key)) is not None and value is not False:
                    raise Refusal(key, value, "has no meaning beside positions; remove one of them")
        if self.balanced and self.sublattice:
            raise Refusal("balanced", True, "contradicts vacancies on one sublattice; remove one of them")
        return self

    @property
    def is_random(self) -> bool:
        return self.concentration is not None and 0 < self.concentration < 1


Disorder = Vacancies
