"""Strain: a displacement field, which moves the sites and rescales the hoppings between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import AnyCase, Number, Refusal, checks, format_value
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.landscape import Landscape, Varying, held_within, parsed, refusing
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.boxes import Boxes, Difference
from cpgf_mpi.profiles.intervals import Interval

GRAPHENE_DECAY = 3.37
_LARGE_STRETCH = 0.5


def _parts(given: Any) -> Any:
    """The parts of a displacement, as a list. An array is one part, and not a list of them."""
    return given if isinstance(given, list | tuple) else [given]


class Strain(SiteDisorder):
    """Sites move by u(r), and a hopping is multiplied by exp(-β (d' / d - 1)).

    d is the length of its bond before, and d' after. Velocities, areas and magnetic fluxes are
    those of the moved sites. Formulas and maps still speak of the positions before the strain.

    Args:
        displacement: The x, y and z of u in nm, each a formula of x, y and z or a vectorised
            function. Those left out are zero.
        decay: The exponent β. The default is a usual value for graphene.
        moves_sites: If false, only the hoppings change, as in a model of the pseudo-magnetic field.
        where: A condition on a bond's midpoint. `sublattice` and `orbitals` are as for
            `BondDisorder`.
        concentration: Not allowed, since a strain is not random.
        positions: Not allowed; use `where`.

    Example:
        Strain(displacement=["0.02 * x", "-0.003 * y"])
    """

    everywhere_by_default = True
    changes_hoppings = True

    kind: Annotated[Literal["strain"], AnyCase] = "strain"
    displacement: Annotated[
        tuple[Varying, ...], Field(min_length=1, max_length=3), BeforeValidator(_parts)
    ]
    decay: Annotated[Number, Field(ge=0, le=20)] = GRAPHENE_DECAY
    moves_sites: StrictBool = True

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

    def _steps(self, geometry: Geometry) -> list[Landscape]:
        """How much each part of u changes along a bond."""
        return [
            self.landscape("displacement", part, geometry, Points.STEPS)
            for part in self.displacement
        ]

    def _stretch_range(self, geometry: Geometry) -> Interval:
        """The range of d' / d - 1."""
        steps = self._steps(geometry)
        largest = [max(map(abs, step.bounds)) for step in steps]
        formulas = [part for part in self.displacement if isinstance(part, str)]
        if len(formulas) == len(steps):
            stretch = _Stretch(tuple(Difference(parsed(text)) for text in formulas))
            with refusing("disorder.displacement", self.displacement):
                return steps[0].bounds_of(stretch)
        most = float(np.linalg.norm(largest) / geometry.shortest_bond)
        return Interval(max(-most, -1.0), most)

    def factors(self, sample: TermSample, bonds: Bonds) -> Floats:
        changes = [step.values(bonds) for step in self._steps(sample.geometry)]
        stretch = held_within(self._stretch_range(sample.geometry), _stretch(bonds.steps, changes))
        if region := self.region_in(sample):
            stretch = np.where(region.holds(bonds), stretch, 0.0)
        return np.exp(-self.decay * stretch)

    @property
    def displaces(self) -> bool:
        return self.moves_sites

    def displacement_at(self, geometry: Geometry, points: Floats) -> Floats:
        moves = np.zeros(points.shape)
        for axis, part in enumerate(self._steps(geometry)):
            moves[:, axis] = part.at(*points.T)
        return moves

    def displacement_name(self, geometry: Geometry) -> str:
        parts = filter(None, [*self._steps(geometry), self.region(geometry)])
        return f"{len(self.displacement)}: {'; '.join(part.name for part in parts)}"

    @property
    def displaces_a_part(self) -> bool:
        return bool(self.where is not None or self.sublattice or self.orbitals)

    def deformed(self, geometry: Geometry, points: Floats) -> Flags:
        if region := self.region(geometry):
            return np.asarray(region.at(*points.T) != 0)
        return super().deformed(geometry, points)

    def factor_range(self, geometry: Geometry) -> Interval:
        least, most = self._stretch_range(geometry)
        return Interval(np.exp(-self.decay * max(most, 0)), np.exp(-self.decay * min(least, 0)))

    def warnings(self, geometry: Geometry) -> Iterator[Notice]:
        yield from super().warnings(geometry)
        largest = max(self._stretch_range(geometry), key=abs)
        if abs(largest) > _LARGE_STRETCH:
            yield Notice(
                "large-strain",
                f"disorder.displacement = {format_value(self.displacement)} may change a bond's "
                f"length by {largest:+.0%}; check that it is in nm, and that it has no jump",
                size=abs(largest),
            )

    def for_timing(self, geometry: Geometry) -> Self:
        return (
            super()
            .for_timing(geometry)
            .unchecked(displacement=("x / 100",) * len(self.displacement))
        )


def _stretch(vector: Sequence[Any], changes: Sequence[Floats]) -> Floats:
    """d' / d - 1 for bonds whose x, y and z change by `changes`. It is 0 if d is."""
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

    @property
    def formulas(self) -> list[str]:
        return ["stretch", *(change.formula.text for change in self.changes)]

    def anywhere(self, regions: Sequence[Interval], extents: Sequence[float]) -> Interval:
        """Bounds on the stretch, which never exceeds the norm of the displacement's gradient."""
        slopes = (zip(change.steepest(regions), extents, strict=True) for change in self.changes)
        most = np.sqrt(sum(slope**2 for row in slopes for slope, extent in row if extent))
        return Interval(np.maximum(-most, -1.0), most)

    def at(self, cells: Boxes) -> Floats:
        return _stretch(list(cells.vector.T), [change.at(cells) for change in self.changes])

    def over(self, boxes: Boxes) -> Interval:
        """Bounds on the stretch in each box.

        A bond is shortest when each of its parts is nearest to zero, and longest when furthest.
        """
        shortest, longest = [], []
        for part, change in zip(boxes.vector.T, self.changes, strict=False):
            size = intervals.absolute(intervals.add(intervals.exactly(part), change.over(boxes)))
            shortest.append(size.low - np.abs(part))
            longest.append(size.high - np.abs(part))
        sizes = list(np.abs(boxes.vector.T))
        return Interval(_stretch(sizes, shortest), _stretch(sizes, longest))
