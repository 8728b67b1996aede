"""Which orbitals share a site, and the component of row format that each belongs to.

A component is an orbital's name. Names that ever meet on a site make one *kind* of site, and a site
has one column in all the components of its kind. So disorder treats a structure as it does a
lattice whose cell has one site of each kind.
"""

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.lattices.lattice import Spin, read_spin

MAX_COMPONENTS = 256
_SAME_PLACE = 1e-9
"""The step to which positions are rounded to tell whether they are one site's, in nm."""
_SPINS: tuple[Spin | None, ...] = ("up", "down", None)


@dataclass(frozen=True, eq=False)
class SiteGroups:
    site: Indices
    """The site of each orbital. Sites are numbered in the order of their first orbitals."""
    component: Indices
    """The component of each orbital."""
    first_orbital: Indices
    """The first orbital of each site."""
    kind: Indices
    """The kind of each site."""
    kind_of_component: Indices
    names: list[tuple[str, str]]
    """The name of each component, and the name of its kind of site."""
    spins: tuple[Spin | None, ...]
    """The spin of each component; empty if none was given."""


def find_sites(positions: Floats, orbital_names: Any, labels: Any, spins: Any) -> SiteGroups:
    """Group orbitals into sites: those that have one label, or without `labels`, one position."""
    if labels is None:
        keys = np.rint(positions / _SAME_PLACE).T
    else:
        keys = np.unique(_labels("sites", labels, len(positions)), return_inverse=True)[1][None]
    site, first_orbital = _groups(keys)
    spin = None if spins is None else _spins(spins, len(site))
    if orbital_names is None:
        distinct, name = np.array(["orbital"]), np.zeros(len(site), np.int64)
    else:
        given = _labels("orbitals", orbital_names, len(site))
        distinct, name = np.unique(given, return_inverse=True)
    if spin is not None:
        distinct, name = _named_by_spin(distinct, name, spin)

    repeat = np.zeros_like(name)
    if len(first_orbital) < len(site):
        repeat = rank_in_group(site * len(distinct) + name)
    copies = np.zeros(len(distinct), np.int64)
    np.maximum.at(copies, name, repeat + 1)
    if copies.sum() > MAX_COMPONENTS:
        _refuse_so_many(len(distinct), int(repeat.argmax()))
    component = (np.cumsum(copies) - copies)[name] + repeat
    names = _numbered([str(one) for one in distinct], copies)
    kind_of = _kinds(component, component[first_orbital][site], len(names))
    site_names = _site_names(names, kind_of)
    pairs = [(one, site_names[kind]) for one, kind in zip(names, kind_of, strict=True)]
    kind = kind_of[component[first_orbital]]
    groups = SiteGroups(site, component, first_orbital, kind, kind_of, pairs, spins=())
    return groups if spin is None else _with_spins(groups, spin)


def _spins(given: Any, count: int) -> Indices:
    """For each orbital, the place of its spin in `_SPINS`."""
    words, which = np.unique(_labels("spins", given, count), return_inverse=True)
    places = []
    for word in map(str, words):
        is_number = re.fullmatch(r"[-+]?\d\.?\d*", word)
        spin = None if word == "None" else read_spin(float(word) if is_number else word)
        if spin not in _SPINS:
            raise Refusal("spins", word, 'is no spin; give each orbital "up" or "down"')
        places.append(_SPINS.index(spin))
    return np.array(places)[which]


def _named_by_spin(
    distinct: NDArray[Any], name: Indices, spin: Indices
) -> tuple[NDArray[Any], Indices]:
    """The names split by spin. One that has both, such as "pz", becomes "pz_up" and "pz_down"."""
    codes, finer = np.unique(name * len(_SPINS) + spin, return_inverse=True)
    names, spins = np.divmod(codes, len(_SPINS))
    is_shared = np.bincount(names)[names] > 1
    endings = [
        f"_{_SPINS[one]}" if shared and _SPINS[one] else ""
        for one, shared in zip(spins, is_shared, strict=True)
    ]
    return np.char.add(distinct[names].astype(str), endings), finer


def _with_spins(groups: SiteGroups, spin: Indices) -> SiteGroups:
    """The groups with the spin of each component.

    On each kind of site, the n-th component that is up pairs with the n-th that is down.
    """
    of_component = np.zeros(len(groups.names), np.int64)
    of_component[groups.component] = spin
    pair = rank_in_group(groups.kind_of_component * len(_SPINS) + of_component)
    _, state = np.unique(groups.site * len(pair) + pair[groups.component], return_inverse=True)
    is_single = np.bincount(state, np.array([1, -1, 0])[spin])[state] != 0
    if is_single.any():
        orbital = int(is_single.argmax())
        why = (
            'has no partner; give its site as many orbitals "up" as "down", at one position or '
            "with one label in sites"
        )
        raise Refusal(f"spins[{orbital}]", _SPINS[spin[orbital]], why)
    spins = tuple(_SPINS[one] for one in of_component)
    return replace(groups, spins=spins if any(spins) else ())


def rank_in_group(groups: Indices) -> Indices:
    """For each element, how many earlier elements have the same value."""
    order = np.argsort(groups, kind="stable")
    ordered = groups[order]
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    return rank


def _labels(key: str, given: Any, count: int) -> NDArray[Any]:
    labels = np.asarray(given, None if isinstance(given, np.ndarray) else object)
    if labels.shape != (count,):
        why = f"has the shape {labels.shape}; give one name or number for each of {count} orbitals"
        raise Refusal(key, None, why)
    return labels if labels.dtype.kind in "iuU" else labels.astype(str)


def _groups(keys: NDArray[Any]) -> tuple[Indices, Indices]:
    """The group of each column of `keys`, and the first column of each group."""
    varying = [key for key in keys if key.min() < key.max()] or [keys[0]]
    order = np.lexsort(varying)
    is_new = np.r_[True, np.any([np.diff(key[order]) != 0 for key in varying], axis=0)]
    leader = np.empty_like(order)
    leader[order] = order[is_new][np.cumsum(is_new) - 1]
    is_first = leader == np.arange(len(leader))
    return (np.cumsum(is_first) - 1)[leader], np.flatnonzero(is_first)


def _refuse_so_many(distinct: int, crowded: int) -> None:
    if distinct > MAX_COMPONENTS // 2:
        why = (
            f'has {distinct} different names; a name is a kind of orbital, such as "pz", and there '
            f"may be {MAX_COMPONENTS}. A single orbital is chosen by its index"
        )
        raise Refusal("orbitals", None, why)
    why = (
        f"put more than {MAX_COMPONENTS} orbitals on one site, as on that of orbital {crowded}; "
        "give each site its own position, or label them with sites"
    )
    raise Refusal("positions", None, why)


def _numbered(names: list[str], copies: Indices) -> list[str]:
    """The components' names. One that a site has twice, such as "p", becomes "p 1" and "p 2"."""
    numbered = []
    for name, count in zip(names, copies, strict=True):
        if count == 1:
            numbered.append(name)
        else:
            numbered += [f"{name} {number + 1}" for number in range(count)]
    if len(set(numbered)) < len(numbered):
        raise Refusal("orbitals", None, "repeats a name on one site; name its orbitals differently")
    return numbered


def _kinds(component: Indices, first_on_site: Indices, count: int) -> Indices:
    """The kind of site of each component."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    meets = np.zeros((count, count), bool)
    meets[component, first_on_site] = True
    return np.asarray(connected_components(meets, directed=False)[1], np.int64)


def _site_names(names: list[str], kind_of: Indices) -> list[str]:
    """The name of each kind of site.

    It is what the names of its orbitals begin with, or else all of them, as in "dn+up".
    """
    site_names: list[str] = []
    for kind in range(kind_of.max() + 1):
        members = [names[component] for component in np.flatnonzero(kind_of == kind)]
        stem = os.path.commonprefix(members).rstrip(" _-:.")  # noqa: RUF071 (no paths)
        is_free = stem and stem not in names and stem not in site_names
        site_names.append(stem if is_free else "+".join(members))
    return site_names
