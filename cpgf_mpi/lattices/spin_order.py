"""The two orders in which other programs list the spins of their orbitals."""

from typing import Annotated, Any, Literal

import numpy as np

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import AnyCase, checked, format_value
from cpgf_mpi.lattices.lattice import NEAREST_ATOMS, Spin

SpinOrder = Annotated[Literal["alternating", "blocks"], AnyCase]
"""Up and down in turn; or first all that are up, and then the same states down."""
HOW_TO_DECLARE_SPINS = (
    'give each spin = "up" or "down" (a Structure takes spins=[...]). Wannier90 files and other '
    'programs\' models do not tell their order, so give those spin_order = "alternating" for up '
    'and down in turn, or "blocks" for all up and then all down'
)


def checked_spin_order(given: Any, spin_degeneracy: Any) -> SpinOrder | None:
    if given is None:
        return None
    order: SpinOrder = checked(SpinOrder, "spin_order", given)
    if spin_degeneracy != 1:
        raise InputError(
            f"spin_degeneracy = {format_value(spin_degeneracy)} would count spin twice, since "
            "spin_order says that the orbitals hold both spins; give spin_degeneracy = 1"
        )
    return order


def states_and_spins(order: SpinOrder, count: int, owner: str) -> list[tuple[int, Spin]]:
    """For each of the `count` orbitals of an `owner`, the number of its state and its spin."""
    if count % 2:
        raise InputError(
            f'spin_order = "{order}" cannot pair up the {count} orbital(s) of {owner}; give every '
            "state both spins, or leave spin_order out"
        )
    spins: tuple[Spin, Spin] = "up", "down"
    if order == "alternating":
        return [(state, spin) for state in range(count // 2) for spin in spins]
    return [(state, spin) for spin in spins for state in range(count // 2)]


def with_spins(orbitals: list[dict[str, Any]], order: SpinOrder) -> list[dict[str, Any]]:
    """The keys of a whole cell's orbitals, each with its spin and on the site of its partner."""
    site_at: dict[Any, str] = {}
    ups: dict[int, dict[str, Any]] = {}
    paired = []
    listed = states_and_spins(order, len(orbitals), "the cell")
    for orbital, (state, spin) in zip(orbitals, listed, strict=True):
        up = ups.setdefault(state, orbital)
        _require_one_site(up, orbital, order)
        position = up.get("position")
        place = up["name"] if position is None else tuple(np.round(position, 9))
        site = up.get("site") or site_at.setdefault(place, up["name"])
        paired.append(orbital | {"spin": spin, "site": site})
    return paired


def _require_one_site(up: dict[str, Any], down: dict[str, Any], order: SpinOrder) -> None:
    apart = None
    if up.get("site") != down.get("site"):
        apart = f"on the sites {format_value(up['site'])} and {format_value(down['site'])}"
    elif not up.get("site") and up.get("position") is not None:
        distance = np.linalg.norm(np.subtract(up["position"], down["position"]))
        apart = f"{distance:.3g} nm apart" if distance > NEAREST_ATOMS else None
    if apart:
        other = "blocks" if order == "alternating" else "alternating"
        raise InputError(
            f'spin_order = "{order}" pairs the orbitals {format_value(up["name"])} and '
            f'{format_value(down["name"])}, which are {apart}; try spin_order = "{other}", or give '
            "sites that put each pair on one site"
        )
