"""What a rank knows of its own orbitals, for algorithms that work on them as plain arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.hamiltonian.system import System


@dataclass(frozen=True, eq=False)
class LocalOrbitals:
    """The orbitals that one rank holds, in the order of `StateVector.local`."""

    positions: Floats
    """The positions before any strain, in nm, with shape (orbitals, 3)."""
    kinds: Indices
    """The place of each orbital's name in `names`."""
    names: list[str]
    spins: NDArray[np.int8]
    """1 for the spin up, -1 for down, and 0 where none is declared. A hole has its electron's."""
    is_hole: Flags
    other_spin: Indices
    """The place of the same orbital with the other spin, or -1."""
    hole: Indices
    """The place of each electron's own hole, or -1."""
    is_added: Flags
    """Whether disorder has added the orbital, as an adatom."""
    sublattice: NDArray[np.int8]
    """1 and -1 on the two sets that every bond runs between, and 0 if there are none."""

    @classmethod
    def of(cls, system: System, strip: range, present: Flags) -> "LocalOrbitals":
        geometry, count = system.geometry, system.row_shape[0]
        plain = system.plain.row_shape[0]
        places = np.full((len(strip), count + 1, present.shape[2]), -1)
        places[:, :count][present] = np.arange(present.sum())
        kinds = np.broadcast_to(np.arange(count)[:, None], present.shape)[present]
        spins, other, hole = np.zeros(count, np.int8), np.full(count, -1), np.full(count, -1)
        pairs = geometry.unit_cell.spin_pairs
        if system.has_holes:
            hole[:plain] = np.arange(plain, count)
            pairs = pairs + [(up + plain, down + plain) for up, down in pairs]
        elif system.doubling:
            pairs = [(up, up + plain) for up in range(plain)]
        for up, down in pairs:
            spins[[up, down]], other[[up, down]] = (1, -1), (down, up)
        chunks = zip(
            geometry.row_chunks(strip), geometry.row_chunks(range(len(strip))), strict=True
        )
        positions = [system.sites(rows).positions[present[own]] for rows, own in chunks]
        sublattice = np.zeros((len(strip), plain, present.shape[2]), np.int8)
        if halves := system.plain.bond_sublattices:
            sublattice += np.where(halves.holds(Sublattice.A, strip), 1, -1).astype(np.int8)
        return cls(
            sublattice=np.tile(sublattice, (1, count // plain, 1))[present],
            positions=np.concatenate(positions),
            kinds=kinds,
            names=system.component_names,
            spins=spins[kinds],
            is_hole=(kinds >= plain) & system.has_holes,
            other_spin=places[:, other][present],
            hole=places[:, hole][present],
            is_added=kinds % plain >= geometry.component_count,
        )

    def __len__(self) -> int:
        return len(self.kinds)


def check_adjustment(
    system: System, orbitals: LocalOrbitals, energies: NDArray[Any], pairing: NDArray[Any] | None
) -> None:
    """Refuse own values that a system cannot take."""
    if pairing is not None and not system.has_holes:
        raise InputError("a pairing needs holes; give the model a superconductor")
    if energies.imag.any():
        raise InputError("the energies must be real")
    if pairing is not None and pairing.imag.any() and not system.is_complex:
        raise InputError("a complex pairing needs a complex H; give the superconductor a phase")
    sizes = adjustment_norms(orbitals.other_spin, energies.real, pairing)
    largest = sizes[~orbitals.is_hole].max(initial=0)
    if not system.room or largest > system.room.norm * (1 + 1e-6):
        raise InputError(
            f"these values may move a level by {largest:.4g} eV; make the Hamiltonian with a room "
            "of more than that"
        )


def adjustment_norms(other_spin: Indices, energies: Floats, pairing: NDArray[Any] | None) -> Floats:
    """The norm of what is added on each electron and on the hole that it pairs with."""
    if pairing is None:
        return np.abs(energies)
    other = np.where(other_spin < 0, energies, energies[other_spin])
    return np.asarray(
        np.abs(energies - other) / 2 + np.hypot((energies + other) / 2, np.abs(pairing))
    )


def colours_in_rows(system: System, rows: range, spacing: int) -> Indices:
    """A colour for each slot, such that two of one colour are about `spacing` cells apart.

    A copy has the colour of its original.
    """
    geometry, plain = system.geometry, system.plain.row_shape[0]
    if geometry.has_listed_bonds:
        of_sites = _by_boxes(geometry, spacing)[rows.start : rows.stop]
        hosts = [*range(geometry.component_count), *(one.host for one in system.added_orbitals)]
        of_sites = of_sites[:, hosts]
    else:
        sizes = np.linalg.norm(geometry.cell_steps, axis=1)
        periods = np.ceil(spacing * sizes.prod() ** (1 / len(sizes)) / sizes - 0.2)
        of_sites = _superlattice(geometry.cells_at(rows), geometry.grid, periods)[:, None]
    return np.asarray(of_sites * plain + (np.arange(system.row_shape[0]) % plain)[:, None])


def _superlattice(cells: Indices, grid: tuple[int, ...], periods: Floats) -> Indices:
    """Each cell's place in its block. The blocks fill each side, and are at least a period long."""
    colours = np.zeros(cells.shape[:-1], np.int64)
    for place, size, period in zip(np.moveaxis(cells, -1, 0), grid, periods, strict=True):
        blocks = max(size // max(int(period), 1), 1)
        first = -(-(place * blocks // size) * size // blocks)
        colours = colours * math.ceil(size / blocks) + place - first
    return colours


def _by_boxes(geometry: Geometry, spacing: int) -> Indices:
    """The colours of all slots of a structure, before their names are told apart.

    It is cut into blocks, and those into boxes that hold about one orbital of each name. A colour
    is a box's place in its block, and an orbital's place in its box.
    """
    rows = range(geometry.rows)
    filled, axes = geometry.filled(rows), len(geometry.grid)
    fractions = geometry.positions(rows)[filled] @ np.linalg.pinv(geometry.supercell)
    fractions = (fractions - fractions.min(axis=0)).clip(max=1 - 1e-9)
    component = np.nonzero(filled)[1]
    sides = np.linalg.norm(geometry.supercell, axis=1)
    step = (geometry.volume / np.bincount(component).max()) ** (1 / axes)
    blocks = np.maximum(sides / step // spacing, 1).astype(np.int64)
    block, within = np.divmod(fractions * blocks + 1e-6, 1)
    boxes = np.ceil(sides / step / blocks - 1e-6).clip(1).astype(np.int64)
    box = np.ravel_multi_index(tuple((within * boxes).astype(np.int64).T), boxes)
    home = np.ravel_multi_index(tuple(block.astype(np.int64).T), blocks, mode="clip")
    home = (home * filled.shape[1] + component) * boxes.prod() + box
    order = np.argsort(home, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(home[order], home[order])
    colours = np.zeros(filled.shape, np.int64)
    colours[filled] = rank * boxes.prod() + box
    return colours
