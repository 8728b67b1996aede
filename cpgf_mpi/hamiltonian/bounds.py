"""Limits that the spectrum of every realisation is certain to stay within."""

import functools
import math
from collections.abc import Iterable, Sequence

from cpgf_mpi.base.chebyshev import PADDING, Scale
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.hamiltonian.terms.defects.bounds import edges_with
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect
from cpgf_mpi.hamiltonian.terms.disorder import Scattered
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.intervals import Interval


def safe_scale(
    model: Grid,
    on_orbitals: Iterable[Sequence[Scattered]],
    on_bonds: Iterable[Sequence[Scattered]],
    defects: Sequence[Defect] = (),
) -> Scale:
    """Vacancies, shapes and open sides only remove rows and columns of H, which never widens a
    spectrum. A twist only moves the points in k.

    `on_orbitals` and `on_bonds` are the sets of entries that can meet on one orbital or one bond.
    Within a set the reaches add up, and of all the sets the widest counts.
    """
    products = (_factor_range(model, entries) for entries in on_bonds)
    factors = functools.reduce(intervals.hull, products, Interval(1.0, 1.0))
    low, high = _edges_with_factors(model, factors, defects)
    edges = [_widened(model, low, high, entries) for entries in on_orbitals]
    low = min([low, *(lowest for lowest, _ in edges)])
    high = max([high, *(highest for _, highest in edges)])
    return padded_scale(low, high)


def padded_scale(low: float, high: float) -> Scale:
    """It is rounded far inside the padding, so that every machine arrives at the same numbers."""
    half = (high - low) / 2 if high - low > 1e-9 else 1.0
    digits = 4 - math.floor(math.log10(half))
    centre = round(float(high + low) / 2, digits) + 0.0
    return Scale(centre, round(float(half) * PADDING, digits))


def _factor_range(model: Grid, entries: Sequence[Scattered]) -> Interval:
    """Of a hopping that all these entries strike."""
    ranges = (entry.factor_range(model) for entry in entries)
    return functools.reduce(intervals.multiply, ranges, Interval(1.0, 1.0))


def _edges_with_factors(model: Grid, factors: Interval, defects: Sequence[Defect]) -> Interval:
    """The tighter of two bounds.

    A change of the hoppings moves an edge by no more than its norm. And from the edges for any
    phases only their growth counts, since a weaker hopping lies between two of opposite phase.
    """
    low, high = edges_with(model, defects, any_phases=bool(model.field))
    if factors == (1, 1):
        return Interval(low, high)
    change = max(1 - factors.low, factors.high - 1) * model.hopping_norm
    growth = (max(-factors.low, factors.high) - 1) * model.hopping_norm
    lowest, highest = edges_with(model, defects, any_phases=True)
    return Interval(max(low - change, lowest - growth), min(high + change, highest + growth))


def _widened(
    model: Grid, low: float, high: float, entries: Sequence[Scattered]
) -> tuple[float, float]:
    """The range of a level between `low` and `high` that all these entries strike."""
    for entry in entries:
        least, most = entry.energy_range(model)
        low, high = low + least, high + most
    for entry in entries:
        low, high = entry.repelled(low, high)
    return low, high
