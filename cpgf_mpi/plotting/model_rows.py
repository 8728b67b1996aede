"""What the pictures of a sample read from its rows, alike for a lattice and a structure."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.hamiltonian.realisation import Realisation

_SLOTS_AT_ONCE = 1 << 20


class Bonds(NamedTuple):
    start: Indices
    """Slots, counted through the rows."""
    end_component: Indices
    vector: Floats
    """In nm, with shape (bonds, 3)."""
    size: Floats
    """|t|, in eV."""


def pieces_of(model: Grid, rows: range) -> Iterator[range]:
    """`rows` in pieces that take little memory."""
    if isinstance(model, SparseGrid):
        return model.pieces(rows)
    count = max(_SLOTS_AT_ONCE // math.prod(model.row_shape), 1)
    return (rows[first : first + count] for first in range(0, len(rows), count))


def landscape(sample: Realisation, rows: range) -> Floats:
    """What the model's own orbitals have beyond a lattice's clean energies, in row format."""
    model = sample.system.model
    if isinstance(model, SparseGrid):
        return model.energies(rows) + sample.onsite(rows)
    return sample.onsite(rows)


def energies(sample: Realisation, rows: range) -> Floats:
    """The on-site energies of all components, in row format."""
    system = sample.system
    values = np.zeros((len(rows), *system.row_shape)) + np.array(system.energies)[:, None]
    values[:, : system.model.row_shape[0]] += landscape(sample, rows)
    return np.asarray(values)


def bonds_from(sample: Realisation, rows: range, slots: Flags, weakest: float) -> Iterator[Bonds]:
    """Those that start in the chosen `slots` of some rows, whether or not their ends are present.

    A lattice's bonds are skipped if they are below a share `weakest` of the strongest when clean.
    """
    system, model = sample.system, sample.system.model
    if isinstance(model, SparseGrid):
        links = model.links(rows, with_geometry=True)
        kept = slots.ravel()[links.start]
        end_component = links.end[kept] // model.row_shape[1]
        yield Bonds(links.start[kept], end_component, links.vector.T[kept], abs(links.value[kept]))
        return
    kinds = np.array(rows) % len(system.bonds)
    least = weakest * max((abs(bond.value) for bond in system.bonds[0]), default=0)
    for number, first in enumerate(system.bonds[0]):
        if 0 < abs(first.value) < least or not any(first.vector):
            continue
        sizes: Floats = abs(sample.hopping(rows, number))
        for kind, bonds in enumerate(system.bonds):
            bond = bonds[number]
            row, column = np.nonzero(slots[:, bond.start] & (kinds == kind)[:, None])
            start = np.ravel_multi_index((row, np.full_like(row, bond.start), column), slots.shape)
            vector = np.full((len(row), 3), bond.vector, float)
            yield Bonds(np.asarray(start), np.full_like(row, bond.end), vector, sizes[row, column])


def fullest_row(model: Grid) -> int:
    """Of a few that are spread over the model, or of more if those are empty.

    Of equals it is the most central.
    """
    for count in (9, 81, 729, model.rows):
        rows = np.unique((np.arange(count) + 0.5) * model.rows // count).astype(int)
        rows = rows[np.argsort(abs(rows - model.rows // 2), kind="stable")]
        sites = [model.exists(range(row, row + 1)).sum() for row in rows]
        if any(sites):
            break
    return int(rows[np.argmax(sites)])


def spacing(model: SparseGrid) -> float:
    """The side of a cube, a square or a line that holds one site on average, in nm."""
    on_a_site = model.row_shape[0] / len(model.unit_cell.site_orbitals)
    return float((model.volume * on_a_site / model.orbitals_in_all) ** (1 / len(model.grid)))
