"""Conversion of a whole pybinding model, as it is built from its shape and modifiers."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.importers.bloch_sums import reproduces, separated
from cpgf_mpi.importers.imported import Imported, require
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.spin_order import checked_spin_order
from cpgf_mpi.models.structure import Structure

log = logging.getLogger("cpgf_mpi")

_ROUNDING = 5e-7
"""The relative rounding error. pybinding keeps lengths and wave vectors in single precision."""


def from_pybinding_model(
    model: Any,
    *,
    spin_degeneracy: int,
    spin_order: str | None = None,
    electrons: float | None = None,
    as_lattice: bool = False,
    dimensions: int | None = None,
) -> Structure | Lattice:
    """The sample of a `pybinding.Model`, with its shape, modifiers and generators.

    H is `model.hamiltonian` at zero wave vector. The sample is periodic along the vectors of a
    `translational_symmetry`. Leads are left out, with a warning. The orbitals are named after their
    sublattice, as in "A", or "A.0" and "A.1" if it has two.

    Args:
        model: The `pybinding.Model`, in eV and nm, as always in pybinding.
        spin_degeneracy: 2 if spin is left out of the orbitals, and else 1.
        spin_order: If the orbitals hold both spins, their order on a site: "alternating" for up and
            down in turn, or "blocks" for all up and then all down. The spin operators need it.
        electrons: The number of electrons in the neutral sample or cell, with both spins.
        as_lattice: Give the `Lattice` of which the model is a unit cell, and not a `Structure`.
        dimensions: The sample's dimensions, as for `Structure`. Give 2 for a flake that is not
            flat, or for a ribbon's σ in e²/h.

    Example:
        >>> model = pb.Model(graphene.monolayer(), pb.circle(20), graphene.mass_term(0.1))
        >>> dot = from_pybinding_model(model, spin_degeneracy=2)
    """
    require(model, ("lattice", "eval"), "from_pybinding_model takes a pybinding Model")
    try:
        system = model.system
    except RuntimeError as error:
        raise InputError(f"pybinding cannot build the model: {error}") from None
    if leads := len(model.leads):
        log.warning(
            f"from_pybinding_model leaves out the model's {leads} lead(s), so the sample is closed "
            "and its conductivity is no conductance; build it without leads to confirm this"
        )

    families = system.impl.compressed_sublattices
    counts = np.repeat(families.orbital_counts, families.site_counts).astype(np.int64)
    names = {number: name for name, number in system.impl.site_registry.name_map.items()}
    vectors, cells = _periods(system, np.array(model.lattice.vectors, float))
    with _at_rest(model):
        terms = _by_boundary(model, counts, cells)
        if terms is None:
            terms = _by_wave_vector(model, vectors, cells)
    imported = Imported(
        terms.hermitian("the model's Hamiltonian"),
        vectors=vectors,
        positions=np.column_stack(system.positions).astype(float),
        orbital_counts=counts,
        species=np.repeat([names[number] for number in families.alias_ids], families.site_counts),
        spin_degeneracy=spin_degeneracy,
        spin_order=checked_spin_order(spin_order, spin_degeneracy),
        electrons=electrons,
    )
    return imported.model(as_lattice, dimensions)


def _periods(system: Any, primitive: Floats) -> tuple[Floats, Indices]:
    """The periodic vectors, and in their units the cell that each boundary's hoppings lead to."""
    shifts = np.array([boundary.shift for boundary in system.boundaries], float).reshape(-1, 3)
    steps = -np.rint(shifts @ np.linalg.pinv(primitive)).astype(np.int64)
    periods = np.gcd.reduce(steps, axis=0)
    is_periodic = periods != 0
    periods = np.abs(periods[is_periodic])
    return periods[:, None] * primitive[is_periodic], steps[:, is_periodic] // periods


@contextlib.contextmanager
def _at_rest(model: Any) -> Iterator[None]:
    """Hold the model at zero wave vector, and restore its own afterwards.

    Setting a wave vector rebuilds H and draws a random modifier again, so it is done rarely.
    """
    given = np.array(model.get_wave_vector)
    if given.any():
        model.set_wave_vector(np.zeros(3))
    try:
        yield
    finally:
        if not np.array_equal(model.get_wave_vector, given):
            model.set_wave_vector(given)


def _by_boundary(model: Any, counts: Indices, cells: Indices) -> Hoppings | None:
    """Each element with the cell of its bond; None if two sites are joined in several cells."""
    system, found = model.system, model.hamiltonian.tocoo()
    start, end = found.row.astype(np.int64), found.col.astype(np.int64)
    value = found.data.astype(complex if np.iscomplexobj(found.data) else float)
    cell = np.zeros((len(value), cells.shape[1]), np.int64)
    if not len(cells):
        return Hoppings(found.shape[0], start, end, cell, value)

    inner, *crossing = (_pattern(part.hoppings) for part in (system, *system.boundaries))
    joined: Any = sum(crossing, inner)
    if (joined + joined.T).max() > 1:
        return None
    site = np.repeat(np.arange(len(counts)), counts)
    for pattern, shift in zip(crossing, cells, strict=True):
        direction = (pattern - pattern.T)[site[start], site[end]]
        cell += direction[:, None] * shift
    return Hoppings(found.shape[0], start, end, cell, value)


def _pattern(hoppings: Any) -> Any:
    """1 for each pair of sites that is joined."""
    pairs = hoppings.tocoo()
    return sparse.csr_array(
        (np.ones(len(pairs.row), np.int64), (pairs.row, pairs.col)), pairs.shape
    )


def _by_wave_vector(model: Any, vectors: Floats, cells: Indices) -> Hoppings:
    def matrix_at(k: Floats) -> Any:
        # pybinding's phase for a hopping to the cell R is exp(-ik·R).
        model.set_wave_vector(-2 * np.pi * np.linalg.pinv(vectors) @ k)
        return model.hamiltonian.copy()

    terms = separated(matrix_at, np.abs(cells).max(axis=0), _ROUNDING)
    if not reproduces(terms, matrix_at, _ROUNDING):
        raise InputError(
            "the model's hoppings across its short period cannot be told apart, as with a random "
            "modifier or force_phase; remove that, or make the period longer than two hoppings"
        )
    return terms
