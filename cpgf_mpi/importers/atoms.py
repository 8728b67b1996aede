"""What the models of ASE atoms share: the pairs within a cutoff, and functions of distance."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, checked, format_value
from cpgf_mpi.geometry.sparse.neighbours import Pairs, neighbours
from cpgf_mpi.importers.imported import ANGSTROM, PositiveLength, require
from cpgf_mpi.lattices.lattice import Electrons

log = logging.getLogger("cpgf_mpi")

OfDistance = float | str | Callable[[Floats], ArrayLike]

_LIKELY_ANGSTROMS = 1.2
"""A bare cutoff above this is more likely a bond's length in Å than a range in nm."""
_SAME_PLACE = 1e-3
"""Atoms closer than this many nm are at one place."""


class BondedAtoms(NamedTuple):
    """Atoms in nm, and their pairs within a cutoff."""

    elements: NDArray[np.str_]
    positions: Floats
    vectors: Floats
    """The vectors that have `pbc` set."""
    pairs: Pairs


def bonded_atoms(atoms: Any, cutoff: float | str, caller: str) -> BondedAtoms:
    require(atoms, ("get_chemical_symbols", "positions", "pbc"), f"{caller} takes an ase.Atoms")
    distance = checked(PositiveLength, "cutoff", cutoff)
    if distance > _LIKELY_ANGSTROMS and not isinstance(cutoff, str):
        log.warning(
            f'{caller}: cutoff = {distance:g} is in nm; write "{distance:g} nm" to confirm that, '
            f'or "{distance:g} Å"'
        )
    positions, vectors = ANGSTROM * atoms.positions, ANGSTROM * np.array(atoms.cell)[atoms.pbc]
    pairs = neighbours(positions, vectors, distance)
    if not len(pairs.start):
        raise InputError(f"cutoff = {distance:g} nm joins no two atoms; take a longer one")
    _require_apart(pairs)
    return BondedAtoms(np.array(atoms.get_chemical_symbols()), positions, vectors, pairs)


def _require_apart(pairs: Pairs) -> None:
    distances = np.linalg.norm(pairs.vector, axis=1)
    if distances.min() < _SAME_PLACE:
        pair = distances.argmin()
        raise InputError(
            f"the atoms {pairs.start[pair]} and {pairs.end[pair]} are at one place, or at its "
            "periodic images; remove one of them"
        )


def at_distances(key: str, hopping: Any, distances: Floats) -> Floats:
    """The values of a number or a function that the user gave under `key`, in eV."""
    if not callable(hopping):
        return np.full(len(distances), checked(Energy, key, hopping))
    try:
        values = np.asarray(hopping(distances))
    except (TypeError, ValueError):  # it was written for one distance at a time
        values = np.array([hopping(distance) for distance in distances.tolist()])
    if values.dtype.kind not in "iuf" or values.shape not in ((), distances.shape):
        raise InputError(
            f"{key} must give one real number for each distance; for {len(distances)} distances it "
            f"gave {values.dtype} with the shape {values.shape}"
        )
    values = np.broadcast_to(values, distances.shape).astype(float)
    faulty = np.flatnonzero(~np.isfinite(values))
    if len(faulty):
        raise InputError(
            f"{key} is {values[faulty[0]]} at the distance {distances[faulty[0]]:.4g} nm; "
            "it must be finite"
        )
    return values


def electrons_of(elements: NDArray[np.str_], given: Any) -> float | None:
    """The electrons of all atoms, from their number or from a dict with those of each element."""
    if not isinstance(given, Mapping):
        return None if given is None else float(checked(Electrons, "electrons", given))
    total = 0.0
    for element, count in zip(*np.unique(elements, return_counts=True), strict=True):
        name = format_value(str(element))
        if element not in given:
            raise InputError(f"electrons has no number for {name}; add it")
        total += int(count) * checked(Electrons, f"electrons[{name}]", given[element])
    return total
