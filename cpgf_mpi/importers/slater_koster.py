"""A model of ASE atoms with s, p, d and s* orbitals, from two-centre integrals."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.importers.atoms import (
    BondedAtoms,
    OfDistance,
    at_distances,
    bonded_atoms,
    electrons_of,
)
from cpgf_mpi.importers.imported import check_size, lattice_of, require_periodic, wants_lattice
from cpgf_mpi.importers.slater_koster_tables import (
    Integral,
    ShellTable,
    integrals_of,
    places_of,
    shell_energies,
)
from cpgf_mpi.importers.two_centre import SHELLS, hopping_blocks, spin_orbit_block
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.models.structure import Structure

_PAIRS_AT_ONCE = 1 << 14
"""The pairs whose blocks are made together, which keeps their arrays in the cache."""


def slater_koster(
    atoms: Any,
    onsite: Mapping[str, Mapping[str, float | str]],
    hoppings: Mapping[tuple[str, str], Mapping[str, OfDistance]],
    cutoff: float | str,
    *,
    spin_degeneracy: int | None = None,
    spin_orbit: Mapping[str, Mapping[str, float | str]] | None = None,
    electrons: float | Mapping[str, float] | None = None,
    as_lattice: bool = False,
    dimensions: int | None = None,
) -> Structure | Lattice:
    """The orthogonal two-centre model of any atoms.

    The orbitals of an atom follow each other: s, px, py, pz, dxy, dyz, dzx, dx2-y2, dz2 and s*, as
    far as it has them, and each up and then down if there is spin. They are named as "Si.px" or
    "Si.px_up". The model is periodic along each vector that has `pbc` set and that a bond crosses.

    Args:
        atoms: An `ase.Atoms`, in Å as always in ASE.
        onsite: The energy of each shell of each element, in eV: `{"Si": {"s": -4.2, "p": 1.7}}`.
            It also says which shells there are.
        hoppings: The integrals of each pair of elements, in eV. Each is a number or a function of
            distances in nm. A key is two shells and then s, p or d for σ, π or δ, as in "sps" or
            "s*ps". Its first shell is on the pair's first element, so "pss" of (A, B) is "sps" of
            (B, A), with the same sign. An integral that is left out is zero.
        cutoff: The length of the longest bond: in nm, or with its unit, as in "2.6 Å".
        spin_degeneracy: 2 for electrons whose spin plays no part.
        spin_orbit: The ξ of ξ L·S for some shells, in eV, instead of `spin_degeneracy`. A p shell
            splits by 3ξ/2. It doubles the orbitals, even if it is `{}`.
        electrons: The number of electrons in the neutral box, or a dict with those of each element.
        as_lattice: Give the `Lattice` of which the atoms are a unit cell, and not a `Structure`.
        dimensions: The sample's dimensions, as for `Structure`.

    Example:
        silicon = slater_koster(
            ase.build.bulk("Si", cubic=True).repeat(10),
            onsite={"Si": {"s": -4.2, "p": 1.7}},
            hoppings={("Si", "Si"): {"sss": -2.0, "sps": 2.5, "pps": 4.5, "ppp": -1.1}},
            cutoff="2.6 Å",
            spin_degeneracy=2,
        )
    """
    is_lattice, degeneracy = (
        wants_lattice(as_lattice, dimensions),
        _degeneracy(spin_degeneracy, spin_orbit),
    )
    shells = shell_energies("onsite", onsite)
    integrals = integrals_of(hoppings, shells)
    couplings = None if spin_orbit is None else shell_energies("spin_orbit", spin_orbit, shells)
    bonded = _without_vacuum(bonded_atoms(atoms, cutoff, "slater_koster"))
    kinds, kind = np.unique(bonded.elements, return_inverse=True)
    elements = kinds.tolist()
    for element in elements:
        if not shells.get(element):
            raise InputError(f"onsite has no shell for {format_value(element)}; add its energies")

    names = [
        [one for shell in shells[element] for one in SHELLS[shell].orbitals] for element in elements
    ]
    size = max(map(len, names))
    values = _hopping_blocks(bonded, elements, kind, shells, integrals, size)
    blocks = bonded.pairs.blocks(values)
    del values
    spins = 1 if couplings is None else 2
    if couplings is not None:
        blocks = {shift: sparse.kron(one, np.eye(2), "csr") for shift, one in blocks.items()}
    on_atoms = np.array([_on_an_atom(one, shells, couplings, size) for one in elements])
    atom_numbers = np.arange(len(kind) + 1)
    home = (0,) * len(bonded.vectors)
    blocks[home] += sparse.bsr_array((on_atoms[kind], atom_numbers[:-1], atom_numbers)).tocsr()

    padded = np.array([own + [""] * (size - len(own)) for own in names]).repeat(spins, axis=1)
    is_orbital = (padded != "")[kind]
    if not is_orbital.all():
        kept = np.flatnonzero(is_orbital)
        blocks = {shift: one[kept][:, kept] for shift, one in blocks.items()}
    atom, place = np.nonzero(is_orbital)
    spin = np.array(["up", "down"])[place % 2] if spins == 2 else None
    shared = {"spin_degeneracy": degeneracy, "electrons": electrons_of(bonded.elements, electrons)}
    if is_lattice:
        return _lattice(bonded, blocks, atom, padded[kind[atom], place], spin, shared)
    return Structure(
        hamiltonian=blocks,
        positions=bonded.positions[atom],
        vectors=bonded.vectors,
        orbitals=(kinds[:, None] + "." + padded)[kind[atom], place],
        sites=atom,
        spins=spin,
        dimensions=dimensions,
        **shared,
    )


def _degeneracy(spin_degeneracy: int | None, spin_orbit: Any) -> int:
    if spin_orbit is None and spin_degeneracy is None:
        raise InputError(
            "spin_degeneracy is missing; give 2 to leave spin out of the orbitals, or spin_orbit "
            "to put it in"
        )
    if spin_orbit is not None and spin_degeneracy not in (None, 1):
        raise InputError(
            f"spin_degeneracy = {format_value(spin_degeneracy)} would count spin twice, since "
            "spin_orbit gives the orbitals both spins; remove it"
        )
    return 1 if spin_degeneracy is None else spin_degeneracy


def _without_vacuum(bonded: BondedAtoms) -> BondedAtoms:
    """The atoms without the vectors that no bond crosses."""
    is_crossed = bonded.pairs.shift.any(axis=0)
    pairs = replace(bonded.pairs, shift=bonded.pairs.shift[:, is_crossed])
    return bonded._replace(vectors=bonded.vectors[is_crossed], pairs=pairs)


def _hopping_blocks(
    bonded: BondedAtoms,
    elements: list[str],
    kind: NDArray[Any],
    shells: ShellTable,
    integrals: Mapping[tuple[str, str], Mapping[Integral, Any]],
    size: int,
) -> Floats:
    """The matrix of each pair, padded to `size`. `kind` is each atom's place among `elements`."""
    pairs = bonded.pairs
    values = np.zeros((len(pairs.start), size, size))
    kind_of_pair = kind[pairs.start] * len(elements) + kind[pairs.end]
    for number, (start, end) in enumerate(itertools.product(elements, repeat=2)):
        chosen = np.flatnonzero(kind_of_pair == number)
        if not len(chosen):
            continue
        distances = np.linalg.norm(pairs.vector[chosen], axis=1)
        if (start, end) not in integrals:
            nearest = chosen[distances.argmin()]
            pair = f"({format_value(start)}, {format_value(end)})"
            raise InputError(
                f"hoppings lacks the pair {pair}, and the atoms {pairs.start[nearest]} and "
                f"{pairs.end[nearest]} are {distances.min():.4g} nm apart, within the cutoff; add "
                f"its integrals, or {pair}: {{}} if it has none"
            )
        table = integrals[start, end]
        radial = {one: at_distances(str(one), given, distances) for one, given in table.items()}
        for first in range(0, len(chosen), _PAIRS_AT_ONCE):
            some = slice(first, first + _PAIRS_AT_ONCE)
            directions = pairs.vector[chosen[some]] / distances[some, None]
            own = {integral: along[some] for integral, along in radial.items()}
            values[chosen[some]] = _between(start, end, shells, own, directions, size)
    return values


def _between(
    start: str,
    end: str,
    shells: ShellTable,
    radial: Mapping[Integral, Floats],
    directions: Floats,
    size: int,
) -> Floats:
    """The matrices of some bonds from one element to another."""
    blocks, none = np.zeros((len(directions), size, size)), np.zeros(len(directions))
    for (first, rows), (second, columns) in itertools.product(
        *(places_of(shells[one]) for one in (start, end))
    ):
        momenta = SHELLS[first].momentum, SHELLS[second].momentum
        wanted = [Integral(start, end, first, second, bond) for bond in range(min(momenta) + 1)]
        if radial.keys() & wanted:
            integrals = [radial.get(one, none) for one in wanted]
            blocks[:, rows, columns] = hopping_blocks(*momenta, directions, integrals)
    return blocks


def _on_an_atom(
    element: str, shells: ShellTable, couplings: ShellTable | None, size: int
) -> NDArray[Any]:
    """An element's energies and spin-orbit coupling, padded to `size` states."""
    spins = 1 if couplings is None else 2
    blocks = []
    for shell, energy in shells[element].items():
        block = energy * np.eye(spins * len(SHELLS[shell].orbitals))
        if strength := (couplings or {}).get(element, {}).get(shell):
            block = block + strength * spin_orbit_block(SHELLS[shell].momentum)
        blocks.append(block)
    matrix = linalg.block_diag(*blocks)
    return np.pad(matrix, (0, spins * size - len(matrix)))


def _lattice(
    bonded: BondedAtoms,
    blocks: Mapping[tuple[int, ...], Any],
    atom: NDArray[Any],
    names: NDArray[np.str_],
    spins: NDArray[np.str_] | None,
    keys: Mapping[str, Any],
) -> Lattice:
    """The lattice, with its sites numbered as "Si0". The arrays have an entry for each orbital."""
    require_periodic(len(bonded.vectors))
    terms = Hoppings.of_blocks(len(atom), len(bonded.vectors), list(blocks.items()))
    terms = terms.hermitian("the Hamiltonian")
    check_size(terms)
    orbitals = []
    for place, number in enumerate(atom.tolist()):
        site, spin = (
            f"{bonded.elements[number]}{number}",
            None if spins is None else str(spins[place]),
        )
        name = f"{site}.{names[place]}" + (f"_{spin}" if spin else "")
        position = bonded.positions[number]
        orbitals.append({"name": name, "site": site, "position": position, "spin": spin})
    return lattice_of(terms, orbitals, vectors=bonded.vectors.tolist(), **keys)
