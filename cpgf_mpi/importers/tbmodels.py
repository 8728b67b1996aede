"""Conversion of a TBmodels model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import checked, format_value, listed
from cpgf_mpi.importers.imported import (
    ANGSTROM,
    Cutoff,
    PositiveLength,
    check_size,
    lattice_of,
    require,
    without_weak_hoppings,
)
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.spin_order import checked_spin_order, with_spins


def from_tbmodels(
    model: Any,
    *,
    spin_degeneracy: int,
    length_unit: float | str = ANGSTROM,
    cutoff: float | str = 0.0,
    sites: Sequence[str] | None = None,
    spin_order: str | None = None,
    electrons: float | None = None,
) -> Lattice:
    """The lattice of a `tbmodels.Model`, so that `lattice.bands(k)` is `model.eigenval(k)`.

    H(k) = Σ_R hop[R] exp(2πi k·R) + its conjugate. The orbitals are named "0", "1", ... A model
    without a unit cell `uc` has a DOS but no conductivity.

    Args:
        model: The `tbmodels.Model`, with energies in eV.
        spin_degeneracy: 2 if spin is left out of the orbitals, and else 1.
        length_unit: The unit of `uc`, in nm. The default is the ångström, as in Wannier90.
        cutoff: The size in eV below which hoppings are dropped. Their share is the lattice's
            `dropped_weight`.
        sites: The name of each orbital's site. Without it, orbitals at one position are a site.
        spin_order: If the orbitals hold both spins, their order in the cell: "alternating" for up
            and down in turn, or "blocks" for all up and then all down. The spin operators need it.
        electrons: The number of electrons in the neutral cell; by default from the model's `occ`.

    Example:
        >>> model = tbmodels.Model.from_hdf5_file("silicon.hdf5")
        >>> lattice = from_tbmodels(model, spin_degeneracy=2, cutoff="5 meV")
    """
    require(model, ("hop", "pos", "uc"), "from_tbmodels takes a tbmodels.Model")
    length_unit = checked(PositiveLength, "length_unit", length_unit)
    cutoff = checked(Cutoff, "cutoff", cutoff)
    if model.dim > 3:
        raise InputError(f"the model has {model.dim} dimensions, and a lattice at most 3")

    terms, dropped = without_weak_hoppings(_terms(model), cutoff)
    check_size(terms)
    orbitals: list[dict[str, Any]] = [
        {"name": str(number), "site": site} for number, site in enumerate(_sites(sites, model.size))
    ]
    vectors = None
    if model.uc is not None:
        vectors = length_unit * np.array(model.uc, float)
        for orbital, fractions in zip(orbitals, model.pos, strict=True):
            orbital["position"] = fractions @ vectors
    order = checked_spin_order(spin_order, spin_degeneracy)
    if electrons is None and model.occ is not None:
        electrons = spin_degeneracy * model.occ
    return lattice_of(
        terms,
        with_spins(orbitals, order) if order else orbitals,
        vectors=vectors,
        spin_degeneracy=spin_degeneracy,
        dropped_weight=dropped,
        electrons=electrons,
        sites_guessed=bool(order) and sites is None,
    )


def _terms(model: Any) -> Hoppings:
    """All elements of H. TBmodels keeps one of R and -R, and half of the home cell's matrix."""
    blocks = []
    for cell, stored in model.hop.items():
        block = np.asarray(stored)
        blocks += [(cell, block), (np.negative(cell), block.conj().T)]
    return Hoppings.of_blocks(model.size, model.dim, blocks).hermitian("the model's Hamiltonian")


def _sites(sites: Sequence[str] | None, count: int) -> list[str | None]:
    if sites is None:
        return [None] * count
    names: list[str | None] = listed(sites)
    if len(names) != count:
        raise InputError(f"sites = {format_value(names)} needs {count} names, one for each orbital")
    return names
