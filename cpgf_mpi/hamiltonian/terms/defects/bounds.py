"""The edges of a spectrum with structural defects, wherever they fall.

Two defects of one disorder term never touch the same orbital, so together they change H by no more
than one does. Defects of different terms may meet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.terms.defects.patterns import Defect, Link, Pattern, links_from


class _Effect(NamedTuple):
    """What a defect does at most, in eV. A row is Σ|t| over the bonds of one orbital."""

    norm: float
    """The norm of the change in the hoppings."""
    gross: float
    """The most that the defect adds to a row of the lattice."""
    net: float
    """The most that the defect adds to a row, less the bonds that it takes from that row."""
    added_low: float
    """The least energy of an added orbital, less its row."""
    added_high: float
    """The largest energy of an added orbital, plus its row."""


def edges_with(
    geometry: Geometry, defects: Sequence[Defect], clean: tuple[float, float]
) -> tuple[float, float]:
    """Bounds on the spectrum with defects, from the `clean` ones without.

    They are the tighter of two: from the norm of the change, and from Gershgorin's discs.
    """
    low, high = clean
    effects = [_largest_effect(geometry, defect) for defect in defects if defect.has_links]
    if not effects:  # removing sites never widens a spectrum
        return low, high
    levels = [orbital.energy for defect in defects for orbital in defect.added]
    norm = sum(effect.norm for effect in effects)
    low, high = min([low, *levels]) - norm, max([high, *levels]) + norm

    # Where several meet, they may take away the same bond, or one may put it back.
    growth = effects[0].net if len(effects) == 1 else sum(effect.gross for effect in effects)
    onsite, rows = geometry.unit_cell.bloch.onsite, _clean_rows(geometry) + growth
    lowest = min((onsite - rows).min(), *(effect.added_low for effect in effects))
    highest = max((onsite + rows).max(), *(effect.added_high for effect in effects))
    return max(low, lowest), min(high, highest)


def _clean_rows(geometry: Geometry) -> Floats:
    hoppings = geometry.unit_cell.bloch.hoppings
    return hoppings.per_orbital(np.abs(hoppings.value))


def _largest_effect(geometry: Geometry, defect: Defect) -> _Effect:
    effects = [_effect(geometry, defect, kind, one) for _, kind, one in defect.patterns]
    largest = _Effect(*np.max(effects, axis=0))
    return largest._replace(added_low=min(effect.added_low for effect in effects))


def _effect(geometry: Geometry, defect: Defect, kind: int, pattern: Pattern) -> _Effect:
    own = geometry.row_shape[0]
    members = sorted(pattern.members)
    number = {member: place for place, member in enumerate(members)}
    clean = {
        member: {link.end: link.value for link in links_from(geometry, kind, member)}
        for member in members
    }

    change = np.zeros((len(members),) * 2)
    gained, lost = np.zeros(len(members)), np.zeros(len(members))
    for link in (*pattern.links, *map(Link.reversed, pattern.links)):
        start, before = number[link.start], clean[link.start].get(link.end, 0)
        change[start, number[link.end]] = abs(link.value - before)
        gained[start] += max(abs(link.value) - abs(before), 0)
        lost[start] += max(abs(before) - abs(link.value), 0)
    for member in members:
        lost[number[member]] += sum(abs(clean[member].get(gone, 0)) for gone in pattern.removed)

    is_own = np.array([member.component < own for member in members])
    energies = np.array([orbital.energy for orbital in defect.added])  # each of them has a link
    return _Effect(
        norm=np.linalg.eigvalsh(change)[-1],
        gross=gained[is_own].max(initial=0),
        net=(gained - lost)[is_own].max(initial=0),
        added_low=(energies - gained[~is_own]).min(initial=np.inf),
        added_high=(energies + gained[~is_own]).max(initial=-np.inf),
    )
