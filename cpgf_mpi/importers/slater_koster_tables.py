"""The user's tables of a Slater-Koster model, checked and brought into one form."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, checked, format_value, suggest
from cpgf_mpi.importers.two_centre import BONDS, SHELLS

_KEY = re.compile(r"(s\*|[spd])(s\*|[spd])([spd])")
_GREEK = str.maketrans("σπδ", BONDS, " _")

ShellTable = Mapping[str, Mapping[str, float]]
"""An energy for each shell of each element, in eV."""


class Integral(NamedTuple):
    """A two-centre integral between a shell of one element and a shell of another."""

    start: str
    end: str
    first: str
    second: str
    bond: int
    """0 for σ, 1 for π and 2 for δ."""

    def reversed(self) -> "Integral":
        """The same integral, as the other element names it."""
        return Integral(self.end, self.start, self.second, self.first, self.bond)

    @property
    def key(self) -> str:
        return self.first + self.second + BONDS[self.bond]

    def __str__(self) -> str:
        pair = f"{format_value(self.start)}, {format_value(self.end)}"
        return f'hoppings[{pair}]["{self.key}"]'


def shell_energies(name: str, given: Any, known: ShellTable | None = None) -> ShellTable:
    """A table {element: {shell: eV}} with its shells in order. They must be among the `known`."""
    example = 'such as {"Si": {"p": 1.7}}'
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict of each element's shells, {example}")
    table = {}
    for element, shells in given.items():
        key = f"{name}[{format_value(element)}]"
        if known is not None and element not in known:
            raise InputError(f"{key} names no element of onsite; {suggest(str(element), known)}")
        if not isinstance(shells, Mapping):
            raise InputError(f'{key} must be a dict of shells, such as {{"p": 1.7}}')
        energies = {str(shell).strip().lower(): value for shell, value in shells.items()}
        allowed = list(SHELLS if known is None else known[element])
        for shell in energies.keys() - set(allowed):
            raise InputError(
                f"{key} has the shell {format_value(shell)}; take one of {format_value(allowed)}"
                + ("" if known is None else ", or add it to onsite")
            )
        table[element] = {
            shell: checked(Energy, f'{key}["{shell}"]', energies[shell])
            for shell in SHELLS
            if shell in energies
        }
    return table


def integrals_of(hoppings: Any, shells: ShellTable) -> dict[tuple[str, str], dict[Integral, Any]]:
    """The integrals of each ordered pair of elements that has a table, in both directions."""
    if not isinstance(hoppings, Mapping):
        raise InputError('hoppings must be a dict by pair, such as {("Si", "Si"): {"sss": -2.0}}')
    by_pair: dict[tuple[str, str], dict[Integral, Any]] = {}
    for pair, table in hoppings.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(table, Mapping)):
            raise InputError(
                f"hoppings has the entry {format_value(pair)}; each must be a pair of elements "
                'with a dict of integrals, such as ("Si", "Si"): {"sss": -2.0}'
            )
        for element in pair:
            if element not in shells:
                raise InputError(
                    f"hoppings has the pair {format_value(pair)}, and onsite lacks "
                    f"{format_value(element)}; {suggest(str(element), shells)}"
                )
        forward, backward = by_pair.setdefault(pair, {}), by_pair.setdefault(pair[::-1], {})
        for key, value in table.items():
            integral = _integral(pair, key, shells)
            if forward.get(integral, value) != value:
                raise InputError(
                    f"{integral} and {integral.reversed()} are one integral, and differ; keep one"
                )
            forward[integral] = backward[integral.reversed()] = value
    for table in by_pair.values():
        _require_partners(table, shells)
    return by_pair


def _integral(pair: tuple[str, str], typed: Any, shells: Mapping[str, Any]) -> Integral:
    where = f"hoppings[{format_value(pair)[1:-1]}] has the key {format_value(typed)}"
    if not (match := _KEY.fullmatch(str(typed).lower().translate(_GREEK))):
        raise InputError(
            f"{where}; a key is two of the shells s, p, d and s*, and then s, p or d for a σ, π or "
            'δ bond, as in "sps", "pdp" and "s*ps"'
        )
    integral = Integral(*pair, match[1], match[2], BONDS.index(match[3]))
    for element, shell in zip(pair, (integral.first, integral.second), strict=True):
        if shell not in shells[element]:
            raise InputError(
                f"{where}, and {format_value(element)} has no shell {shell}; add that to onsite, "
                "or remove the key. Its first shell is on the first element"
            )
        if SHELLS[shell].momentum < integral.bond:
            raise InputError(f"{where}, and a shell {shell} forms no such bond; remove the key")
    return integral


def _require_partners(table: Mapping[Integral, Any], shells: Mapping[str, Any]) -> None:
    """Refuse "sps" without "pss" between two elements that have both shells. That is a slip."""
    for integral in table:
        partner = integral._replace(first=integral.second, second=integral.first)
        exists = partner.first in shells[partner.start] and partner.second in shells[partner.end]
        if exists and partner not in table:
            raise InputError(
                f"{partner} is missing; between two elements it differs from "
                f'"{integral.key}", so give it too, even if it is 0'
            )


def places_of(shells: Mapping[str, Any]) -> list[tuple[str, slice]]:
    """Each shell of an element, with the place of its orbitals on the atom."""
    stops = list(itertools.accumulate(len(SHELLS[shell].orbitals) for shell in shells))
    return list(zip(shells, map(slice, [0, *stops], stops), strict=False))
