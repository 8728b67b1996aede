"""Limits that the spectrum of every realisation is certain to stay within."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cpgf_mpi.base.chebyshev import PADDING, Scale
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.defects.bounds import edges_with
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect
from cpgf_mpi.hamiltonian.terms.gauge import FLUX_QUANTUM
from cpgf_mpi.lattices.band_edges import TIGHT_ENOUGH
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.intervals import Interval

if TYPE_CHECKING:
    from cpgf_mpi.hamiltonian.system import System

_STEPS_OF_A_COMMON_SCALE = 16


def safe_scale(system: "System") -> Scale:
    """The rescaling of H into [-1, 1].

    Vacancies, shapes and open sides only remove rows and columns of H, which never widens a
    spectrum. The ranges of terms that can meet on one orbital or bond add up.
    """
    geometry = system.geometry
    if system is not system.plain:
        return _extended_scale(system)
    if geometry.exact_bound and system.only_loses_sites:
        return Scale(0.0, geometry.exact_bound * PADDING)
    on_orbitals, on_bonds = _meeting_on_orbitals(system), _meeting_on_bonds(system)
    defects = list(system.wiring.defects.values())
    products = (_factor_range(geometry, terms) for terms in on_bonds)
    factors = functools.reduce(intervals.hull, products, Interval(1.0, 1.0))
    low, high = _edges_with_factors(geometry, factors, defects, _edges_with_phases(system))
    edges = [_widened(geometry, low, high, terms) for terms in on_orbitals]
    low = min([low, *(lowest for lowest, _ in edges)])
    high = max([high, *(highest for _, highest in edges)])
    return padded_scale(low, high)


def _extended_scale(system: "System") -> Scale:
    """The scale with holes or room. A pairing's norm is at most its largest sum on an orbital."""
    low, high = system.plain.scale().ends
    margin = system.room.norm if system.room else 0.0
    if not (system.doubling and (given := system.doubling.superconductor)):
        return padded_scale(low - margin, high + margin)
    sums: dict[int, float] = defaultdict(float)
    for pair in system.wiring.pairs.values():
        for component in (pair.bonds[0].start, pair.bonds[0].end):
            sums[component] += abs(pair.bonds[0].value)
    margin += max(sums.values(), default=0) * given.peak(system.geometry)
    bound = max(given.fermi_energy - low, high - given.fermi_energy) + margin
    return padded_scale(-bound, bound)


def padded_scale(low: float, high: float) -> Scale:
    """The scale of a spectrum from `low` to `high`, with padding.

    It is rounded far inside the padding, so that every machine arrives at the same numbers.
    """
    half = (high - low) / 2 if high - low > 1e-9 else 1.0
    digits = 4 - math.floor(math.log10(half))
    centre = round(float(high + low) / 2, digits) + 0.0
    return Scale(centre, round(float(half) * PADDING, digits))


def common_scale(scales: Sequence[Scale]) -> Scale:
    """A scale that holds those of some snapshots.

    Its ends are rounded outward by a few percent. So other snapshots of the same ensemble mostly
    get the same scale, and their results merge.
    """
    low, high = min(one.ends[0] for one in scales), max(one.ends[1] for one in scales)
    unit = 2.0 ** math.floor(math.log2((high - low) / _STEPS_OF_A_COMMON_SCALE))
    return Scale.between(unit * math.floor(low / unit), unit * math.ceil(high / unit))


def _edges_with_phases(system: "System") -> tuple[float, float]:
    """Bounds on the spectrum of the clean sample, with the phases that its terms give.

    H in a uniform field is a weighted mean, over the centres of Gaussian wave packets, of gauge
    transforms of one lattice without a field. Its hoppings are t exp(d² / 4ℓ²), where d is a bond's
    length across the field and ℓ the magnetic length. So a weak field barely moves the edges.
    """
    geometry = system.geometry
    if not system.has_flux:
        return geometry.clean_edges(any_phases=False)
    least, most = geometry.clean_edges(any_phases=True)
    if system.displacing_terms or any(term.has_flux for term in system.disorder):
        return least, most
    rate = math.pi / 2 * abs(system.field.tesla) / FLUX_QUANTUM
    low, high = geometry.edges_with_growth(lambda d: np.expm1(np.minimum(rate * d**2, 50)))
    if max(low - least, most - high) < TIGHT_ENOUGH * (most - least):
        return least, most
    return max(least, low), min(most, high)


def _factor_range(geometry: Geometry, terms: Sequence[Term]) -> Interval:
    """The range of the factor on a hopping that all these terms affect."""
    ranges = (term.factor_range(geometry) for term in terms)
    return functools.reduce(intervals.multiply, ranges, Interval(1.0, 1.0))


def _edges_with_factors(
    geometry: Geometry, factors: Interval, defects: Sequence[Defect], clean: tuple[float, float]
) -> Interval:
    """Bounds on the spectrum once the hoppings have these factors: the tighter of two.

    A change of the hoppings moves an edge by no more than its norm. And from the edges for any
    phases only the hoppings' growth counts, since a weaker hopping lies between two of opposite
    phase.
    """
    low, high = edges_with(geometry, defects, clean)
    if factors == (1, 1):
        return Interval(low, high)
    change = max(1 - factors.low, factors.high - 1) * geometry.hopping_norm
    growth = (max(-factors.low, factors.high) - 1) * geometry.hopping_norm
    lowest, highest = edges_with(geometry, defects, geometry.clean_edges(any_phases=True))
    return Interval(max(low - change, lowest - growth), min(high + change, highest + growth))


def _widened(
    geometry: Geometry, low: float, high: float, terms: Sequence[Term]
) -> tuple[float, float]:
    """The range of a level between `low` and `high` that all these terms affect."""
    for term in terms:
        least, most = term.energy_range(geometry)
        low, high = low + least, high + most
    for term in terms:
        low, high = term.repelled(low, high)
    return low, high


def _meeting_on_orbitals(system: "System") -> list[list[Term]]:
    """Each set of terms that can all act on one orbital, in the job's order."""
    on_component: dict[int, set[int]] = defaultdict(set)
    on_slot: dict[Slot, set[int]] = defaultdict(set)
    for index, term in enumerate(system.disorder):
        slots = term.affected_slots(system.geometry)
        if slots is None:
            for component in term.affected(system.geometry):
                on_component[component].add(index)
        else:
            for slot in slots:
                on_slot[slot].add(index)
    meetings = {frozenset(indices) for indices in on_component.values()}
    for (_, component, _), indices in on_slot.items():
        meetings.add(frozenset(indices | on_component[component]))
    return [[system.disorder[index] for index in sorted(indices)] for indices in meetings]


def _meeting_on_bonds(system: "System") -> list[list[Term]]:
    """Each set of terms that can all act on one bond. Any terms may meet on a listed bond."""
    if not system.bond_terms:
        return []
    meetings = {tuple(system.terms_on(bond)) for bond in system.geometry.stencil[0]}
    if system.geometry.has_listed_bonds:
        meetings.add(tuple(system.bond_terms))
    return [[system.disorder[number] for number in numbers] for numbers in meetings]
