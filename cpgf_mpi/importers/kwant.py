"""Conversion of a finalised Kwant system."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import checked, format_value
from cpgf_mpi.importers.bloch_sums import reproduces, separated
from cpgf_mpi.importers.imported import Imported, PositiveLength, require
from cpgf_mpi.lattices.hoppings import Hoppings
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.spin_order import checked_spin_order
from cpgf_mpi.models.structure import Structure

_ROUNDING = 1e-13
_MOST_CELLS_REACHED = 4


def from_kwant(
    system: Any,
    *,
    spin_degeneracy: int,
    spin_order: str | None = None,
    electrons: float | None = None,
    params: Mapping[str, Any] | None = None,
    length_unit: float | str = 1.0,
    as_lattice: bool = False,
    dimensions: int | None = None,
) -> Structure | Lattice:
    """The model of a finalised Kwant system, with H = `system.hamiltonian_submatrix(params)`.

    A system with one translational symmetry is periodic along it, and so is one from
    `kwant.wraparound` along all of its own. Leads are kept, with the names "0", "1" and so on.
    The orbitals are named after their site's family, as in "a", or "a.0" and "a.1" if it has two.

    Args:
        system: The system from `builder.finalized()`, with energies in eV.
        spin_degeneracy: 2 if spin is left out of the orbitals, and else 1.
        spin_order: If the orbitals hold both spins, their order on a site: "alternating" for up and
            down in turn, or "blocks" for all up and then all down. The spin operators need it.
        electrons: The number of electrons in the neutral system or cell, with both spins.
        params: The arguments of the system's value functions, but for the momenta of `wraparound`.
        length_unit: The unit of the sites' positions, in nm.
        as_lattice: Give the `Lattice` of which the system is a unit cell, and not a `Structure`.
        dimensions: The sample's dimensions, as for `Structure`. Give 2 for a flake that is not
            flat, or for a ribbon's σ in e²/h.

    Example:
        >>> dot = from_kwant(builder.finalized(), spin_degeneracy=2, params={"gate": 0.1})
    """
    if hasattr(system, "finalized"):
        raise InputError("from_kwant takes a finalised system; give it builder.finalized()")
    require(system, ("hamiltonian_submatrix", "sites"), "from_kwant takes a finalised Kwant system")
    length_unit = checked(PositiveLength, "length_unit", length_unit)
    params = _checked_params(system, params)
    sites = system.sites[: getattr(system, "cell_size", len(system.sites))]
    positions = _positions(sites)
    own = None if len(sites) == len(system.sites) else range(len(sites))
    at_rest = params | dict.fromkeys(_momenta(system), 0.0)
    home, counts, _ = system.hamiltonian_submatrix(
        to_sites=own, from_sites=own, sparse=True, return_norb=True, params=at_rest
    )
    if _momenta(system):
        vectors = np.array(system._wrapped_symmetry.periods, float)
        terms = _unwrapped(system, params, home, np.repeat(positions, counts, axis=0), vectors)
    elif hasattr(system, "cell_size"):
        vectors = np.array(system.symmetry.periods, float)
        terms = _of_infinite_system(system, params, home)
    else:
        vectors = np.empty((0, positions.shape[1]))
        terms = Hoppings.of_blocks(home.shape[0], 0, [((), home)])

    imported = Imported(
        terms.hermitian("the system's Hamiltonian"),
        vectors=length_unit * vectors,
        positions=length_unit * positions,
        orbital_counts=np.asarray(counts, np.int64),
        species=[str(site.family.name or "site") for site in sites],
        spin_degeneracy=spin_degeneracy,
        spin_order=checked_spin_order(spin_order, spin_degeneracy),
        electrons=electrons,
        leads=[
            _lead(system, number, params, counts, length_unit)
            for number in range(len(getattr(system, "leads", ())))
        ],
    )
    return imported.model(as_lattice, dimensions)


def _lead(
    system: Any, number: int, params: dict[str, Any], counts: Any, length_unit: float
) -> dict[str, Any]:
    """The keys of a `ListedLead`. `counts` are the orbitals of each of the system's sites.

    Kwant's hopping leads to the interface, which is the first sites of the cell before.
    """
    from scipy import sparse  # slow to import

    lead, interface = system.leads[number], np.asarray(system.lead_interfaces[number])
    if not hasattr(lead, "inter_cell_hopping"):
        raise InputError(
            f"lead {number} is only a self-energy or modes, and from_kwant needs its Hamiltonian; "
            "attach a Builder with a translational symmetry"
        )
    cell = range(lead.cell_size)
    home, own_counts, _ = lead.hamiltonian_submatrix(
        to_sites=cell, from_sites=cell, sparse=True, return_norb=True, params=params
    )
    hopping = sparse.coo_array(lead.inter_cell_hopping(sparse=True, params=params))
    firsts = np.cumsum(counts) - counts
    touched = np.concatenate([firsts[site] + np.arange(counts[site]) for site in interface])
    ends = hopping.row, touched[hopping.col]
    coupling = sparse.coo_array((hopping.data, ends), (home.shape[0], np.sum(counts)))
    shift = np.subtract(system.sites[interface[0]].pos, lead.sites[lead.cell_size].pos)
    positions = np.repeat(_positions(lead.sites[: lead.cell_size]) + shift, own_counts, axis=0)
    return {
        "name": str(number),
        "positions": length_unit * positions,
        "period": length_unit * np.array(lead.symmetry.periods, float)[0],
        "hamiltonian": home,
        "hopping": hopping,
        "coupling": coupling,
    }


def _momenta(system: Any) -> tuple[str, ...]:
    """The names of the parameters that `wraparound` added."""
    return tuple(getattr(system, "_momentum_names", ()))


def _checked_params(system: Any, params: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(params, Mapping | None):
        raise InputError(f'params = {format_value(params)} must be a dict, such as {{"gate": 0.1}}')
    given, momenta = dict(params or {}), _momenta(system)
    if momenta and hasattr(system, "cell_size"):
        raise InputError("the system is only partly wrapped around; call wraparound without keep")
    for name in momenta:
        if given.get(name):
            raise InputError(
                f"params has the momentum {name}; leave it out, and give the model a twist instead"
            )
    parts = (system, *getattr(system, "leads", ()))
    taken = {name for part in parts for name in getattr(part, "parameters", None) or ()}
    if missing := sorted(taken - {*given, *momenta}):
        raise InputError(f"params lacks {format_value(missing)}, which the system's functions take")
    return given


def _positions(sites: Any) -> Floats:
    if not sites:
        raise InputError("the system has no sites")
    try:
        return np.array([site.pos for site in sites], float)
    except (AttributeError, ValueError):
        raise InputError(
            "every site of the system needs a position, with as many coordinates as the others; "
            "take its families from kwant.lattice"
        ) from None


def _of_infinite_system(system: Any, params: dict[str, Any], home: Any) -> Hoppings:
    """The hoppings of a system with one translational symmetry.

    Kwant's hopping leads to the cell before, and lists only the first orbitals of that cell.
    """
    backward = system.inter_cell_hopping(sparse=True, params=params)
    backward.resize(home.shape)
    blocks = [((0,), home), ((-1,), backward), ((1,), backward.conj().T)]
    return Hoppings.of_blocks(home.shape[0], 1, blocks)


def _unwrapped(
    system: Any, params: dict[str, Any], home: Any, positions: Floats, vectors: Floats
) -> Hoppings:
    """The hoppings of a system from `wraparound`.

    That adds up the images of a bond, and only H(k) can tell them apart.
    """

    def matrix_at(k: Floats) -> Any:
        momenta = dict(zip(_momenta(system), 2 * np.pi * k, strict=True))
        return system.hamiltonian_submatrix(sparse=True, params=params | momenta)

    # In a large sample each bond is to the nearest image, which saves many slow evaluations.
    start, end = home.row.astype(np.int64), home.col.astype(np.int64)
    cell = np.rint((positions[start] - positions[end]) @ np.linalg.pinv(vectors))
    terms = Hoppings(len(positions), start, end, cell.astype(np.int64), home.data)
    if reproduces(terms, matrix_at, _ROUNDING):
        return terms
    for reach in range(1, _MOST_CELLS_REACHED + 1):
        terms = separated(matrix_at, np.full(len(vectors), reach), _ROUNDING)
        if reproduces(terms, matrix_at, _ROUNDING):
            return terms
    raise InputError(
        f"the system's H(k) is no sum of hoppings within {_MOST_CELLS_REACHED} cells; take a "
        "larger cell, and value functions that give the same at every call"
    )
