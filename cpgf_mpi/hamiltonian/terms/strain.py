"""Strain: a displacement field, which rescales each hopping by the change in its bond's length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import AnyCase, Number, Refusal, checks, spelt
from cpgf_mpi.geometry.base import Bond, Grid
from cpgf_mpi.geometry.landscape import Landscape, Varying, held_within, parsed, refusing
from cpgf_mpi.geometry.places import Points
from cpgf_mpi.hamiltonian.terms.disorder import EntrySample, Scattered
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.boxes import Boxes, Difference
from cpgf_mpi.profiles.intervals import Interval

GRAPHENE_DECAY = 3.37
_LARGE_STRETCH = 0.5


def _parts(given: Any) -> Any:
    """An array is one part, and not a list of them."""
    return given if isinstance(given, list | tuple) else [given]


class Strain(Scattered):
    """Sites move by u(r), and a hopping is multiplied by exp(-β (d' / d - 1)).

    d is the length of its bond before, and d' after. Only the hoppings change: velocities, areas
    and magnetic fluxes keep the positions of the unstrained lattice.

    Args:
        displacement: The x, y and z of u in nm, each a formula of x, y and z or a vectorised
            function. Those left out are zero.
        decay: β. The default is a usual value for graphene.
        where: A condition on a bond's midpoint. `sublattice` and `orbitals` are as for
            `BondDisorder`.
        concentration: Not allowed, since a strain is not random.
        positions: Not allowed; use `where`.

    Example:
        Strain(displacement=["0.02 * x", "-0.003 * y"])
    """

    everywhere_by_default = True
    changes_bonds = True

    kind: Annotated[Literal["strain"], AnyCase] = "strain"
    displacement: Annotated[
        tuple[Varying, ...], Field(min_length=1, max_length=3), BeforeValidator(_parts)
    ]
    decay: Annotated[Number, Field(ge=0, le=20)] = GRAPHENE_DECAY

    @checks
    def _check(self) -> Self:
        for key in ("concentration", "positions"):
            if getattr(self, key) is not None:
                why = "has no meaning for a strain; limit it with where"
                raise Refusal(key, getattr(self, key), why)
        return self

    @property
    def is_uniform(self) -> bool:
        return False

    def _steps(self, model: Grid) -> list[Landscape]:
        """How much each part of u changes along a bond."""
        return [
            self.landscape("displacement", part, model, Points.STEPS) for part in self.displacement
        ]

    def _stretch_range(self, model: Grid) -> Interval:
        """Of d' / d - 1."""
        steps = self._steps(model)
        largest = [max(map(abs, step.bounds)) for step in steps]
        formulas = [part for part in self.displacement if isinstance(part, str)]
        if len(formulas) == len(steps):
            stretch = _Stretch(tuple(Difference(parsed(text)) for text in formulas))
            with refusing("disorder.displacement", self.displacement):
                return steps[0].bounds_of(stretch)
        lengths = np.linalg.norm([(0, 0, 0), *(bond.vector for bond in model.bonds[0])], axis=1)
        most = float(np.linalg.norm(largest) / lengths[lengths > 0].min(initial=np.inf))
        return Interval(max(-most, -1.0), most)

    def bond_factors(self, sample: EntrySample, rows: range, bond: Bond) -> Floats:
        changes = [step.values(rows, bond) for step in self._steps(sample.model)]
        stretch = held_within(self._stretch_range(sample.model), _stretch(bond.vector, changes))
        if sample.region:
            stretch = np.where(sample.region.holds(rows, bond), stretch, 0.0)
        return np.exp(-self.decay * stretch)

    def factor_range(self, model: Grid) -> Interval:
        least, most = self._stretch_range(model)
        return Interval(np.exp(-self.decay * max(most, 0)), np.exp(-self.decay * min(least, 0)))

    def doubts(self, model: Grid) -> Iterator[str]:
        yield from super().doubts(model)
        largest = max(self._stretch_range(model), key=abs)
        if abs(largest) > _LARGE_STRETCH:
            yield (
                f"disorder.displacement = {spelt(self.displacement)} may change a bond's length by "
                f"{largest:+.0%}; check that it is in nm, and that it has no jump"
            )

    def for_timing(self, model: Grid) -> Self:
        return (
            super().for_timing(model).unchecked(displacement=("x / 100",) * len(self.displacement))
        )


def _stretch(vector: Sequence[Any], changes: Sequence[Floats]) -> Floats:
    """d' / d - 1 for bonds whose x, y and z change by so much. It is 0 if d is."""
    before = sum(part * part for part in vector)
    pairs = zip(vector, changes, strict=False)
    with np.errstate(all="ignore"):
        growth = sum(change * (2 * part + change) for part, change in pairs)
        return np.asarray(np.sqrt(np.maximum(1 + growth / _or_infinite(before), 0)) - 1)


def _or_infinite(squared_length: Any) -> Any:
    return np.where(squared_length > 0, squared_length, np.inf)


@dataclass(frozen=True)
class _Stretch:
    """The measure d' / d - 1."""

    changes: tuple[Difference, ...]

    def at(self, cells: Boxes) -> Floats:
        return _stretch(list(cells.vector.T), [change.at(cells) for change in self.changes])

    def over(self, boxes: Boxes) -> Interval:
        """The bond is shortest when each of its parts is nearest to zero, and longest likewise."""
        shortest, longest = [], []
        for part, change in zip(boxes.vector.T, self.changes, strict=False):
            size = intervals.absolute(intervals.add(intervals.exactly(part), change.over(boxes)))
            shortest.append(size.low - np.abs(part))
            longest.append(size.high - np.abs(part))
        sizes = list(np.abs(boxes.vector.T))
        return Interval(_stretch(sizes, shortest), _stretch(sizes, longest))
