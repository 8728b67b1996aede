"""Tr[A Kᴴ A K] at single points, with A = η / ((E - H)² + η²) and K = [x, H]."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates import truncation
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Estimates
from cpgf_mpi.estimates.query import Points
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.operators import Operator, velocity
from cpgf_mpi.quantities.conductivity.tags import tagged
from cpgf_mpi.stages.base import Apply, Overlap, Seed, Stage, total_cost
from cpgf_mpi.stages.estimator import Algorithm, Estimator, Point, Sums, VectorBudget
from cpgf_mpi.stages.recursions import MOST_ACCUMULATORS, Filter, FilterRandom, Moments
from cpgf_mpi.stages.series import Lorentzian, RootLorentzian, Series

MAX_POINTS = 10_000

_WORTH_SHARING = 0.85
"""The share to which sharing a recursion must cut the time, since it takes a vector per point."""


@dataclass(frozen=True)
class SingleEnergy(Estimator):
    """A record is Tr[A Kᴴ A K] at each point, in nm²."""

    points: tuple[Point, ...]
    axis: int
    estimator: Literal["symmetric", "product"]

    kind = "single-energy"

    @property
    def prefers_signs(self) -> bool:
        return True

    @property
    def component(self) -> str:
        return 2 * "xyz"[self.axis]

    @property
    def support(self) -> Sublattice | None:
        starts = {self._start(point) for point in self.points}
        return Sublattice.A if starts == {Sublattice.A} else None

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(f"single energy, {self.estimator}", version=1)

    @property
    def record_shape(self) -> tuple[int, ...]:
        return (len(self.points),)

    @property
    def sum_bytes(self) -> int:
        return 8 * sum(point.moments for point in self.points)

    def describe(self) -> str:
        most = max(point.moments for point in self.points)
        where = f"one point, with {most} moments"
        if len(self.points) > 1:
            where = f"{len(self.points)} points, with up to {most} moments"
        return f"single-energy conductivity at {where} ({self.estimator} estimator)"

    # ---- Stages

    def stages(self, budget: VectorBudget) -> list[Stage]:
        return self.shared_stages([self], budget)

    def shared_stages(self, members: Sequence["SingleEnergy"], budget: VectorBudget) -> list[Stage]:
        """The stages for `members` that differ only in their axis. They share r's first filter."""
        currents = [velocity(member.axis) for member in members]
        stages = []
        for start in (Sublattice.A, None):
            u = Vector("u", start)
            for group in self._point_groups(start, budget):
                if self.estimator == "product":
                    stages += self._product(group, u, currents)
                    continue
                shared = self._symmetric_shared(group, u, currents)
                in_place = self._symmetric_in_place(group, u, currents)
                has_room = budget.vectors > _recursion_vectors(start)
                is_worth_it = total_cost(shared) <= _WORTH_SHARING * total_cost(in_place)
                if not budget.signs or (has_room and is_worth_it):
                    stages += shared
                else:
                    stages += in_place
        return stages

    def _symmetric_in_place(
        self, group: list[int], u: Vector, currents: Sequence[Operator]
    ) -> list[Stage]:
        """The stages for <u|A|u> with u = K √A r.

        It is a sum of positive terms, and so much quieter than the product.
        """
        stages: list[Stage] = []
        for index in group:
            for number, current in enumerate(currents):
                stages += [
                    FilterRandom(u, self._root(index)),
                    Apply(current, u, u.partner),
                    self._moments(index, number, u.partner),
                ]
        return stages

    def _symmetric_shared(
        self, group: list[int], u: Vector, currents: Sequence[Operator]
    ) -> list[Stage]:
        """The stages for <u|A|u> for any r, with √A r of several points from one recursion."""
        roots = _outputs("a", [self._root(index) for index in group])
        stages: list[Stage] = [Seed(u), Filter(f"filter {group[0]}", u, roots)]
        for (name, _), index in zip(roots, group, strict=True):
            for number, current in enumerate(currents):
                stages += [
                    Apply(current, Vector(name, u.sublattice), u.partner),
                    self._moments(index, number, u.partner),
                ]
        return stages

    def _moments(self, index: int, number: int, vector: Vector) -> Moments:
        return Moments(tagged(f"point {index}", number), vector, self.points[index].moments)

    def _product(self, group: list[int], u: Vector, currents: Sequence[Operator]) -> list[Stage]:
        """The stages for the paper's <φ-|φ+>, with φ+ = K A r and φ- = A K r."""
        series = [self._lorentzian(index) for index in group]
        stages: list[Stage] = [Seed(u), Filter(f"filter {group[0]}", u, _outputs("a", series))]
        whole = Vector(u.name)
        for number, current in enumerate(currents):
            name = tagged(f"second filter {group[0]}", number)
            stages += [
                Seed(u),
                Apply(current, u, u.partner),
                Filter(name, u.partner, _outputs("b", series)),
            ]
            for place, index in enumerate(group):
                stages += [
                    Apply(current, Vector(f"a{place}"), whole),
                    Overlap(tagged(f"point {index}", number), Vector(f"b{place}"), whole),
                ]
        return stages

    def _point_groups(self, start: Sublattice | None, budget: VectorBudget) -> Iterator[list[int]]:
        """The points with this start, in groups of similar length whose accumulators fit."""
        indices = [index for index, point in enumerate(self.points) if self._start(point) == start]
        indices.sort(key=lambda index: -self.points[index].moments)
        spare = min(budget.vectors - _recursion_vectors(start), MOST_ACCUMULATORS)
        vectors_a_point = 2 if self.estimator == "product" else 1
        size = max(1, spare // vectors_a_point)
        return (indices[at : at + size] for at in range(0, len(indices), size))

    def _start(self, point: Point) -> Sublattice | None:
        """The sublattice that a point's probe starts on, or None for both.

        It is A where twice the trace over A is exact: at E = 0, and for the product at any E.
        """
        is_exact = self.estimator == "product" or point.energy == self.scale.centre
        return Sublattice.A if self.one_sublattice and is_exact else None

    def _lorentzian(self, index: int) -> Series:
        point = self.points[index]
        return Lorentzian(self.scale, point.moments, point.energy, point.broadening)

    def _root(self, index: int) -> Series:
        point = self.points[index]
        return RootLorentzian(self.scale, point.moments, point.energy, point.broadening)

    # ---- Records

    def record(self, sums: Sums) -> Floats:
        traces = np.empty(len(self.points))
        for index, point in enumerate(self.points):
            found = sums[f"point {index}"]
            if self.estimator == "symmetric":
                coefficients = self._lorentzian(index).terms(0, point.moments)
                traces[index] = coefficients @ doubled(found, point.moments)
            else:
                (traces[index],) = found
            if self._start(point) is not None:
                traces[index] *= 2
        return traces

    def partial_sums(self, sums: Sums) -> Floats:
        """Each point's series of A, summed in full and then cut at each `truncation.shortfalls`.

        The symmetric estimator ends in such a series. The product keeps no moments of its own, so
        it is judged by <K r|A|K r>, whose moments are the norms of its longest second filter.
        """
        names = (f"second filter {index}" for index in range(len(self.points)))
        filters = [sums[name] for name in names if name in sums]
        rows = []
        for index, point in enumerate(self.points):
            found = max(filters, key=len) if filters else sums[f"point {index}"]
            terms = self._lorentzian(index).terms(0, point.moments) * doubled(found, point.moments)
            left_out = np.r_[0, truncation.shortfalls(self.scale, point.broadening, point.moments)]
            rows.append(np.cumsum(terms)[-1 - left_out])
        return np.array(rows)

    # ---- Values

    def points_at(self, chosen: Sequence[int]) -> Points:
        return Points.of([self.points[index] for index in chosen])

    def estimates(self, bars: ErrorBars, factor: float) -> Estimates:
        """The values and errors of `factor` times the trace, at all points."""
        value = factor * bars.average.record
        error = np.zeros(len(self.points))
        freedoms = np.array([bars.freedom(point.broadening) for point in self.points])
        for freedom in np.unique(freedoms):
            alike = freedoms == freedom
            deviations = bars.deviations(self.points[alike.argmax()].broadening)
            error[alike] = factor * np.sqrt(sum(deviation[alike] ** 2 for deviation in deviations))
        relative = self._relative_truncation(bars.samples.partial_sums)
        return Estimates(value[None], error[None], (relative * np.abs(value))[None])

    def _relative_truncation(self, partial_sums: Floats | None) -> Floats:
        """The relative truncation error of each point.

        Without `partial_sums`, only the size of the last coefficients is known.
        """
        errors = np.empty(len(self.points))
        for index, point in enumerate(self.points):
            (rate,) = self.scale.decay_rates(np.array([point.energy]), point.broadening)
            last = np.exp(-rate * point.moments)
            if partial_sums is None:
                errors[index] = 4 * last
                continue
            whole, cut_short = partial_sums[index, 0], partial_sums[index, 1:]
            left_out = truncation.shortfalls(self.scale, point.broadening, point.moments)
            of_a = truncation.tail(whole, cut_short, left_out, rate) / max(abs(whole), 1e-100)
            # The series of √A is off by the size of its last coefficients, even in a gap.
            errors[index] = of_a + last if self.estimator == "symmetric" else 2 * of_a
        return errors


def _recursion_vectors(start: Sublattice | None) -> int:
    return 2 if start is None else 1


def _outputs(prefix: str, series: list[Series]) -> tuple[tuple[str, Series], ...]:
    """Each series, with the name of the vector that accumulates it."""
    return tuple((f"{prefix}{place}", one) for place, one in enumerate(series))
