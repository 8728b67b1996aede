"""A model of ASE atoms, with one orbital on each and hoppings that follow from their distances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, checked, format_value, suggest
from cpgf_mpi.geometry.sparse.neighbours import Pairs
from cpgf_mpi.importers.atoms import OfDistance, at_distances, bonded_atoms, electrons_of
from cpgf_mpi.importers.imported import Imported
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.models.structure import Structure


def from_ase(
    atoms: Any,
    hopping: OfDistance | Mapping[tuple[str, str], OfDistance],
    cutoff: float | str,
    *,
    spin_degeneracy: int,
    onsite: ArrayLike | Mapping[str, float | str] = 0.0,
    electrons: float | Mapping[str, float] | None = None,
    as_lattice: bool = False,
    dimensions: int | None = None,
) -> Structure | Lattice:
    """The model H_ij = hopping(|r_i - r_j|) for all pairs of atoms within a cutoff.

    It is periodic along each vector that has `atoms.pbc` set and that a bond crosses. Each atom
    has one orbital, named after its element.

    Args:
        atoms: An `ase.Atoms`, in Å as always in ASE.
        hopping: The matrix element in eV: a number, or a function of the distance in nm. A dict
            gives one for each pair of elements, such as `{("B", "N"): -2.3}`, and other pairs none.
        cutoff: The length of the longest bond: in nm, or with its unit, as in "1.6 Å".
        spin_degeneracy: 2 for electrons whose spin plays no part.
        onsite: The on-site energy in eV: a number, one for each atom, or a dict with one for each
            element.
        electrons: The number of electrons in the neutral box, or a dict with those of each element.
        as_lattice: Give the `Lattice` of which the atoms are a unit cell, and not a `Structure`.
        dimensions: The sample's dimensions, as for `Structure`. Give 2 for a flake that is not
            flat, or for a ribbon's σ in e²/h.

    Example:
        >>> def hopping(distance):
        ...     return -2.7 * np.exp(-3.37 * (distance / 0.142 - 1))
        >>> tube = from_ase(ase.build.nanotube(6, 6, 100), hopping, "1.8 Å", spin_degeneracy=2)
    """
    elements, positions, vectors, pairs = bonded_atoms(atoms, cutoff, "from_ase")
    each = np.arange(len(elements))
    terms = Hoppings(
        len(elements),
        start=np.r_[pairs.start, each],
        end=np.r_[pairs.end, each],
        cell=np.vstack([pairs.shift, np.zeros((len(each), len(vectors)), np.int64)]),
        value=np.r_[_hoppings(hopping, pairs, elements), _energies(onsite, elements)],
    ).hermitian("the Hamiltonian")
    is_crossed = terms.reach > 0
    imported = Imported(
        terms.along(is_crossed),
        vectors=vectors[is_crossed],
        positions=positions,
        orbital_counts=np.ones_like(each),
        species=elements,
        spin_degeneracy=spin_degeneracy,
        electrons=electrons_of(elements, electrons),
    )
    return imported.model(as_lattice, dimensions)


def _hoppings(hopping: Any, pairs: Pairs, elements: NDArray[np.str_]) -> Floats:
    distances = np.linalg.norm(pairs.vector, axis=1)
    if not isinstance(hopping, Mapping):
        return at_distances("hopping", hopping, distances)
    if not hopping:
        raise InputError('hopping is empty; give one for each pair, as in {("B", "N"): -2.3}')
    values, known = np.zeros(len(distances)), np.unique(elements).tolist()
    for pair, of_distance in hopping.items():
        key = f"hopping[{pair!r}]"
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(f'{key} must name two elements, as in {{("B", "N"): -2.3}}')
        for element in pair:
            if element not in known:
                raise InputError(f"{key} names no atom's element; {suggest(str(element), known)}")
        if pair[0] != pair[1] and pair[::-1] in hopping:
            raise InputError(f"{key} is also given the other way round; keep one")
        is_one, is_other = elements == pair[0], elements == pair[1]
        chosen = is_one[pairs.start] & is_other[pairs.end]
        chosen |= is_other[pairs.start] & is_one[pairs.end]
        values[chosen] = at_distances(key, of_distance, distances[chosen])
    return values


def _energies(typed: Any, elements: NDArray[np.str_]) -> Floats:
    if isinstance(typed, Mapping):
        known, numbers = np.unique(elements, return_inverse=True)
        for element in known.tolist():
            if element not in typed:
                raise InputError(f"onsite has no energy for {format_value(element)}; add it")
        energies = [
            checked(Energy, f"onsite[{format_value(one)}]", typed[one]) for one in known.tolist()
        ]
        return np.asarray(np.array(energies)[numbers], float)
    try:
        given = np.asarray(typed)
    except ValueError:  # lists of different lengths
        given = np.asarray(typed, object)
    if not given.ndim:
        return np.full(len(elements), checked(Energy, "onsite", typed))
    if given.shape != elements.shape or given.dtype.kind not in "iuf":
        raise InputError(
            f"onsite must be one real energy, one for each of the {len(elements)} atoms, or a dict "
            "with one for each element"
        )
    return given.astype(float)
