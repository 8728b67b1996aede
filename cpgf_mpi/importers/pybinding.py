"""Conversion of a pybinding lattice. pybinding itself is never imported."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.spin_order import SpinOrder, checked_spin_order, states_and_spins

log = logging.getLogger("cpgf_mpi")


def from_pybinding(
    lattice: Any,
    *,
    spin_degeneracy: int,
    sites: Mapping[str, str] | None = None,
    spin_order: str | None = None,
    electrons: float | None = None,
) -> Lattice:
    """The same model as a `pybinding.Lattice`, or as the lattice of a `pybinding.Model`.

    A sublattice with several orbitals names them "A.0", "A.1", ... For a model's shape and
    modifiers too, see `from_pybinding_model`.

    Args:
        spin_degeneracy: 2 if spin is left out of the orbitals, and else 1. pybinding counts none of
            its own.
        sites: The site of some sublattices, such as `{"up": "A", "dn": "A"}`. The orbitals of a
            site share their disorder. Any other sublattice is a site of its own. Without this
            argument, a job with disorder warns of sublattices at one position; `sites={}` confirms
            that they are apart.
        spin_order: If the orbitals hold both spins, their order on a site: "alternating" for up and
            down in turn, or "blocks" for all up and then all down. The spin operators need it.
        electrons: The number of electrons in the neutral cell, with both spins.
    """
    lattice = _lattice_of(lattice)
    site_names = _site_names(list(lattice.sublattices), sites)
    axes = len(lattice.vectors)
    names: dict[int, list[str]] = {}
    orbitals: Any = []
    terms: dict[tuple[str, str, tuple[int, ...]], complex] = defaultdict(complex)
    for label, sublattice in sorted(
        lattice.sublattices.items(), key=lambda item: item[1].unique_id
    ):
        energy = np.atleast_2d(sublattice.energy)
        own = [f"{label}.{m}" for m in range(len(energy))] if len(energy) > 1 else [label]
        names[sublattice.unique_id] = own
        for m, name in enumerate(own):
            place = {"site": site_names[label], "position": sublattice.position}
            orbitals.append({"name": name, "onsite": complex(energy[m, m]), **place})
            terms |= {(name, own[n], (0,) * axes): energy[m, n] for n in range(m + 1, len(own))}
    for family in lattice.hoppings.values():
        for term in family.terms:
            cell = tuple(int(step) for step in term.relative_index[:axes])
            for (m, n), value in np.ndenumerate(np.atleast_2d(family.energy)):
                terms[names[term.from_id][m], names[term.to_id][n], cell] += value
    if order := checked_spin_order(spin_order, spin_degeneracy):
        _declare_spins(orbitals, order)
    hoppings: Any = [
        {"from": m, "to": n, "cell": cell, "value": complex(value)}
        for (m, n, cell), value in terms.items()
        if value
    ]
    return Lattice(
        vectors=tuple(lattice.vectors),
        spin_degeneracy=spin_degeneracy,
        orbitals=orbitals,
        hoppings=hoppings,
        electrons=electrons,
        sites_guessed=sites is None,
    )


def _declare_spins(orbitals: list[dict[str, Any]], order: SpinOrder) -> None:
    by_site = defaultdict(list)
    for orbital in orbitals:
        by_site[orbital["site"]].append(orbital)
    for site, members in by_site.items():
        listed = states_and_spins(order, len(members), f"the site {format_value(site)}")
        for orbital, (_, spin) in zip(members, listed, strict=True):
            orbital["spin"] = spin


def _lattice_of(given: Any) -> Any:
    lattice = getattr(given, "lattice", given)
    if not hasattr(lattice, "sublattices"):
        raise InputError(
            f"from_pybinding takes a pybinding Lattice or Model, not a {type(given).__name__}"
        )
    if lattice is not given:
        log.warning(
            "from_pybinding takes a Model's lattice alone, without its shape, modifiers, "
            "generators and leads; give the job its own cells, disorder and field, and pass "
            "model.lattice to confirm this; from_pybinding_model takes the whole sample"
        )
    return lattice


def _site_names(sublattices: list[str], sites: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(sites, Mapping | None):
        raise InputError(
            f"sites = {format_value(sites)} must be a dict from sublattice to site, such as "
            '{"up": "A"}'
        )
    given = sites or {}
    for name in given:
        if name not in sublattices:
            raise InputError(
                f"sites names {format_value(name)}, which is no sublattice; "
                f"{suggest(str(name), sublattices)}"
            )
    return {name: given.get(name, name) for name in sublattices}
