"""The order of a structure's sites, and their cut into rows.

Sites are sorted along one side into thin layers, and within a layer across it. Rows take equal
numbers of orbitals from that list, whatever the outline, so they need little padding and strips get
equal work. The planes of a crystal stay in step, which lets the CPU load neighbours in runs.
Without such order, nearby sites with equally many bonds are put side by side, as the engines pad
the bonds of adjacent columns to one length.

Disorder and random vectors are drawn by slot, so any change here changes every sample. It would
change the digest too, and old checkpoints would be refused.
"""

from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.sparse.site_groups import SiteGroups, rank_in_group

_LAYERS_A_BOND = 8
_OFF_THE_PLANES = 0.381966
"""How far into a layer the first one begins, so that rounding never splits a plane of atoms."""
_ROWS_WANTED, _ORBITALS_WANTED = 256, 1024
"""The number of rows, and of orbitals in a row, that are wanted.

Rows are made thicker than a bond to hold that many orbitals, if that leaves that many rows.
"""
_THICKER = (1, 1.5, 2, 3, 4, 6, 8)
_NEARBY_COLUMNS = 256
_CRYSTALLINE = 0.9
"""In a crystal, this share of the sites have one of the three commonest numbers of bonds."""


@dataclass(frozen=True, eq=False)
class Rows:
    count: int
    columns: int
    row: Indices
    """The row of each site."""
    column: Indices


def cut_into_rows(
    fractions: Floats, bonds: Floats, axis: int, sites: SiteGroups, bond_counts: Indices
) -> Rows:
    """Give each site a row and a column.

    `fractions`, with shape (sites, axes), run from 0 to 1 along each side. `bonds` is the length of
    a bond along each side, in the same measure. `bond_counts` is the number of bonds of each site.
    """
    order = _sorted(fractions, bonds, axis)
    sizes = np.bincount(sites.site)[order]
    before, orbitals = np.cumsum(sizes) - sizes, len(sites.site)
    kind, kinds = sites.kind[order], sites.kind.max() + 1
    most = min(1 / bonds[axis], max(orbitals / _ORBITALS_WANTED, _ROWS_WANTED), len(order))

    def columns_for(count: int) -> int:
        return int(np.bincount(before * count // orbitals * kinds + kind).max())

    # Thicker rows hold the kinds of site more evenly, and so need less padding.
    counts = [max(round(most / factor), 1) for factor in _THICKER[: 1 if kinds == 1 else None]]
    slots = {count: count * columns_for(count) for count in counts}
    count = next(count for count in counts if slots[count] <= 1.25 * min(slots.values()))
    row, column = np.empty((2, len(order)), np.int64)
    row[order] = before * count // orbitals
    line = row[order] * kinds + kind
    column[order] = rank_in_group(line)
    if not _is_crystalline(bond_counts):
        by_bonds = np.lexsort([bond_counts[order], column[order] // _NEARBY_COLUMNS, line])
        column[order[by_bonds]] = rank_in_group(line[by_bonds])
    return Rows(count, slots[count] // count, row, column)


def _is_crystalline(bond_counts: Indices) -> bool:
    commonest = np.sort(np.bincount(bond_counts))[-3:]
    return bool(commonest.sum() >= _CRYSTALLINE * len(bond_counts))


def _sorted(fractions: Floats, bonds: Floats, axis: int) -> Indices:
    axes = [other for other in range(len(bonds)) if other != axis] + [axis]
    steps = bonds / _LAYERS_A_BOND
    steps[axes[0]] *= 1e-3
    keys = [np.floor(fractions[:, one] / steps[one] + _OFF_THE_PLANES) for one in axes]
    return np.lexsort(keys)
