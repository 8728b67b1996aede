"""How a job names a site."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, StrictStr

from cpgf_mpi.base.schema import Refusal, Whole, listed
from cpgf_mpi.geometry.row_format import Slot

Place = Annotated[
    tuple[Annotated[StrictStr | Whole, Field(union_mode="left_to_right")], ...],
    BeforeValidator(listed),
]
"""A site as a job names it.

That is its coordinates, and in a cell of several sites, a site's name, an orbital's, or both.
"""


class Places(ABC):
    """The translation between a job's places and the slots of row format."""

    size_key: ClassVar[str] = "cells"
    """The key of [model] that sets the sample's size."""

    @abstractmethod
    def slots(self, place: Place) -> list[Slot]:
        """The orbitals that a job means by `place`.

        Raises `ValueError` with the reason if there are none.
        """

    def slots_at(self, key: str, places: tuple[Place, ...]) -> list[Slot]:
        """The orbitals at the places that a job's `key` names."""
        slots = []
        for place in places:
            try:
                slots += self.slots(place)
            except ValueError as error:
                raise Refusal(key, place, str(error)) from None
        return slots

    @abstractmethod
    def places_at(self, coordinates: tuple[int, ...]) -> list[Place]:
        """Every site that has these coordinates."""

    @abstractmethod
    def name_of(self, slot: Slot) -> str:
        """The place of an orbital, in words."""

    def names_of(self, slots: Sequence[Slot]) -> list[str]:
        return [self.name_of(slot) for slot in slots]

    def side_of(self, axis: int) -> int:
        """The place of an axis in the job's lists, such as `cells`."""
        return axis

    def side_name(self, axis: int) -> str:
        """The name of an axis in messages."""
        return f"side {self.side_of(axis) + 1}"

    @abstractmethod
    def from_array(self, array: NDArray[Any], rows: range) -> NDArray[Any]:
        """A user's value for every orbital, in row format.

        Raises `ValueError` with the reason if the array does not fit.
        """

    def relative(self, place: Place, kind: int) -> list[tuple[int, tuple[int, ...]]]:
        """The components that a pattern means by `place`, each with the shift to its cell.

        The pattern starts at `anchor`, in a row of this kind. Raises `ValueError` as `slots` does.
        """
        raise ValueError("needs a lattice of repeated cells")

    @property
    def anchor(self) -> int:
        """The component that stands for its cell."""
        return 0
