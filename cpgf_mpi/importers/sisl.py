"""Conversion of a sisl Hamiltonian, such as one that SIESTA wrote."""

import dataclasses
import logging
from typing import Any

import numpy as np
from scipy import sparse

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import checked
from cpgf_mpi.importers.imported import (
    ANGSTROM,
    Cutoff,
    Imported,
    require,
    without_weak_hoppings,
)
from cpgf_mpi.importers.lowdin import band_errors, orthogonalised
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import MAX_ORBITALS, Lattice
from cpgf_mpi.models.structure import Structure

log = logging.getLogger("cpgf_mpi")

_CUTOFF_WITH_OVERLAP = 1e-4
_NEAR_FERMI_LEVEL = 2.0
"""Levels within this many eV of zero have their error reported apart.

sisl reads SIESTA's Fermi level as zero.
"""


def from_sisl(
    hamiltonian: Any,
    *,
    cutoff: float | str | None = None,
    electrons: float | None = None,
    as_lattice: bool | None = None,
    dimensions: int | None = None,
) -> Structure | Lattice:
    """The model of a `sisl.Hamiltonian`, whose bands are `hamiltonian.eigh(k)`.

    An overlap matrix is removed by Löwdin's method, H'(k) = S(k)^(-1/2) H(k) S(k)^(-1/2). Whenever
    hoppings are dropped, the error of the bands is measured and logged as a warning.

    An unpolarised Hamiltonian has a spin degeneracy of 2. A polarised, non-collinear or spin-orbit
    one has both spins among its orbitals. The model is periodic along each vector that a bond
    crosses. One that is stored at Γ alone gets its bonds back by the nearest images.

    Args:
        hamiltonian: The `sisl.Hamiltonian`, in eV and Å, as always in sisl.
        cutoff: The size in eV below which hoppings are dropped. The default is 1e-4 with an
            overlap, else 0.
        electrons: The number of electrons in the neutral cell, with both spins. By default a
            first-principles model is neutral at its own Fermi level.
        as_lattice: Give a `Lattice`, or else a `Structure`. By default it is a lattice if it is
            periodic and has at most 1000 orbitals.
        dimensions: The sample's dimensions, as for `Structure`. Give 2 for a flake that is not
            flat, or for a ribbon's σ in e²/h.

    Example:
        >>> hamiltonian = sisl.get_sile("graphene.fdf").read_hamiltonian()
        >>> lattice = from_sisl(hamiltonian, cutoff="1 meV")
    """
    require(hamiltonian, ("Hk", "geometry", "spin"), "from_sisl takes a sisl.Hamiltonian")
    if getattr(hamiltonian.spin, "is_nambu", False):
        raise InputError(
            "the Hamiltonian has Nambu spin, whose holes would count as electrons; "
            "import that of the normal state"
        )
    if cutoff is None:
        cutoff = 0.0 if hamiltonian.orthogonal else _CUTOFF_WITH_OVERLAP
    least = checked(Cutoff, "cutoff", cutoff)

    exact, overlap = _matrices(hamiltonian)
    exact, overlap = _unfolded(hamiltonian.geometry, exact, overlap)
    is_periodic = exact.reach > 0
    if overlap is not None:
        is_periodic |= overlap.reach > 0
        overlap = overlap.along(is_periodic)
    exact = exact.along(is_periodic)
    terms, dropped = _cut_off(exact, overlap, least)

    geometry, has_spin = hamiltonian.geometry, not hamiltonian.spin.is_unpolarized
    spins = 2 if has_spin else 1
    imported = Imported(
        terms,
        vectors=ANGSTROM * geometry.cell[is_periodic],
        positions=ANGSTROM * geometry.xyz,
        orbital_counts=spins * geometry.orbitals,
        species=[atom.symbol for atom in geometry.atoms],
        spin_degeneracy=2 // spins,
        spin_order="alternating" if has_spin else None,
        electrons=electrons,
        dropped_weight=dropped,
        # Only a first-principles file gives the orbitals their charges.
        neutral_energy=0.0 if geometry.q0 else None,
    )
    if as_lattice is None:
        as_lattice = terms.axes > 0 and terms.size <= MAX_ORBITALS
    return imported.model(as_lattice, dimensions)


def _matrices(hamiltonian: Any) -> tuple[Hoppings, Hoppings | None]:
    """H and S, with up and down in turn if there is spin."""
    cells = hamiltonian.geometry.lattice.sc_off
    is_polarised = hamiltonian.spin.is_polarized
    # This format leaves the blocks of the cells side by side, and does not add them up.
    unsummed = {"format": "sc:csr"}
    if is_polarised:
        matrix = _both_spins(*(hamiltonian.Hk(spin=spin, **unsummed) for spin in (0, 1)))
    else:
        matrix = hamiltonian.Hk(**unsummed)
    terms = _terms(matrix, cells).hermitian("the Hamiltonian")
    if hamiltonian.orthogonal:
        return terms, None
    overlap = hamiltonian.Sk(**unsummed)
    if is_polarised:
        overlap = _both_spins(overlap, overlap)
    return terms, _terms(overlap, cells).hermitian("the overlap matrix")


def _unfolded(
    geometry: Any, exact: Hoppings, overlap: Hoppings | None
) -> tuple[Hoppings, Hoppings | None]:
    """H and S, with the bonds of a model that is stored at Γ put back into their cells.

    Along a vector that has no images, a bond that is shorter round the box goes that way. It does
    so only if it is then within its orbitals' range, or no longer than the other bonds.
    """
    is_folded = np.asarray(geometry.lattice.nsc) == 1
    counts = geometry.orbitals * (exact.size // geometry.no)
    positions = np.repeat(geometry.xyz, counts, axis=0)

    def steps_round(terms: Hoppings) -> tuple[Any, Any]:
        vectors = positions[terms.end] - positions[terms.start] + terms.cell @ geometry.cell
        fractions = vectors @ np.linalg.inv(geometry.cell)
        steps = -np.trunc(fractions + np.sign(fractions) * (0.5 - 1e-9)) * is_folded
        return steps.astype(np.int64), np.linalg.norm(vectors + steps @ geometry.cell, axis=1)

    steps, lengths = steps_round(overlap or exact)
    goes_round = steps.any(axis=1)
    reach = max(2 * geometry.maxR(), lengths[~goes_round].max(initial=0))
    if not goes_round.any() or lengths[goes_round].max() > 1.2 * reach:
        return exact, overlap

    def moved(terms: Hoppings) -> Hoppings:
        return dataclasses.replace(terms, cell=terms.cell + steps_round(terms)[0])

    return moved(exact), overlap and moved(overlap)


def _both_spins(up: Any, down: Any) -> Any:
    return sparse.kron(up, np.diag([1, 0]), "csr") + sparse.kron(down, np.diag([0, 1]), "csr")


def _terms(side_by_side: Any, cells: Any) -> Hoppings:
    found, size = side_by_side.tocoo(), side_by_side.shape[0]
    block, end = np.divmod(found.col.astype(np.int64), size)
    value = found.data.astype(np.result_type(found.data, float))
    return Hoppings(size, found.row.astype(np.int64), end, cells[block].astype(np.int64), value)


def _cut_off(exact: Hoppings, overlap: Hoppings | None, cutoff: float) -> tuple[Hoppings, float]:
    """The orthogonal Hamiltonian without its weak hoppings, and their share of Σ|t|²."""
    if overlap is None:
        terms, dropped = without_weak_hoppings(exact, cutoff)
        if dropped and exact.size <= MAX_ORBITALS:
            _report_error(exact, None, terms, cutoff)
        return terms, dropped
    if not cutoff and exact.axes:
        raise InputError(
            "cutoff = 0 cannot be used with an overlap matrix, whose removal makes hoppings of "
            'every range; give a small one, such as "0.1 meV"'
        )
    endless = orthogonalised(exact, overlap, cutoff).hermitian("the orthogonalised Hamiltonian")
    terms, dropped = without_weak_hoppings(endless, cutoff)
    _report_error(exact, overlap, terms, cutoff)
    return terms, dropped


def _report_error(
    exact: Hoppings, overlap: Hoppings | None, terms: Hoppings, cutoff: float
) -> None:
    levels, errors = band_errors(exact, overlap, terms)
    report = (
        f"from_sisl: cutoff = {cutoff:g} eV leaves {np.count_nonzero(terms.is_forward)} hoppings, "
        f"and moves the bands by up to {errors.max():.2e} eV at {len(levels)} k point(s)"
    )
    is_near = np.abs(levels) < _NEAR_FERMI_LEVEL
    if is_near.any():
        report += f"; within {_NEAR_FERMI_LEVEL:g} eV of zero, by {errors[is_near].max():.2e} eV"
    log.warning(report)
