"""Lattices by name.

Each function's arguments are its parameters, in eV and nm; bonds carry -hopping.
"""

import cmath
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.lattices.presets_materials import MATERIALS

BOND = 0.142
"""The distance between neighbours in graphene, in nm."""

_ROOT3 = math.sqrt(3)
_Term = tuple[str, str, Sequence[int], complex]


def _lattice(
    vectors: Any, orbitals: Mapping[str, tuple[Any, ...]], terms: Iterable[_Term], spin: int = 2
) -> Lattice:
    """A half-filled lattice.

    Its orbitals are given as name: (position, onsite, site, spin), or the first few of these.
    """
    keys = "position", "onsite", "site", "spin"
    tables: Any = [
        {"name": name, **dict(zip(keys, facts, strict=False))} for name, facts in orbitals.items()
    ]
    hoppings: Any = [
        dict(zip(("from", "to", "cell", "value"), term, strict=True)) for term in terms if term[3]
    ]
    half_filled = spin * len(tables) / 2
    return Lattice(
        vectors=vectors,
        spin_degeneracy=spin,
        orbitals=tables,
        hoppings=hoppings,
        electrons=half_filled,
    )


def _hypercubic(axes: int, hopping: float, spacing: float) -> Lattice:
    steps = [[int(axis == other) for other in range(axes)] for axis in range(axes)]
    vectors = [[spacing * step for step in cell] for cell in steps]
    return _lattice(vectors, {"A": ([0],)}, [("A", "A", cell, -hopping) for cell in steps])


def chain(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    return _hypercubic(1, hopping, spacing)


def square(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    return _hypercubic(2, hopping, spacing)


def cubic(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    return _hypercubic(3, hopping, spacing)


def _hexagonal(side: float) -> list[list[float]]:
    return [[side, 0], [side / 2, side * _ROOT3 / 2]]


_AROUND = (1, 0), (-1, 1), (0, -1)
"""Three of a hexagonal lattice's six nearest cells, 120° apart."""


def triangular(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    return _lattice(
        _hexagonal(spacing), {"A": ([0],)}, [("A", "A", cell, -hopping) for cell in _AROUND]
    )


def lieb(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    orbitals = {"A": ([0, 0],), "B": ([spacing, 0],), "C": ([0, spacing],)}
    pairs = ("B", (0, 0)), ("B", (-1, 0)), ("C", (0, 0)), ("C", (0, -1))
    return _lattice(
        [[2 * spacing, 0], [0, 2 * spacing]],
        orbitals,
        [("A", to, cell, -hopping) for to, cell in pairs],
    )


def kagome(hopping: float = 1.0, spacing: float = 1.0) -> Lattice:
    orbitals = {"A": ([0, 0],), "B": ([spacing, 0],), "C": ([spacing / 2, spacing * _ROOT3 / 2],)}
    pairs = ("A", "B", (-1, 0)), ("A", "C", (0, -1)), ("B", "C", (1, -1))
    terms = [(one, other, cell, -hopping) for one, other, far in pairs for cell in ((0, 0), far)]
    return _lattice(_hexagonal(2 * spacing), orbitals, terms)


def _sheet(a: str, b: str, first: float, second: complex = 0, third: float = 0) -> list[_Term]:
    """The hoppings of a honeycomb in which b stands one bond above a.

    `second` is the second-neighbour hopping on a, and its conjugate is that on b.
    """
    return [
        *((a, b, cell, -first) for cell in ((0, 0), (0, -1), (1, -1))),
        *(
            (name, name, cell, -value)
            for name, value in ((a, second), (b, second.conjugate()))
            for cell in _AROUND
        ),
        *((a, b, cell, -third) for cell in ((1, 0), (-1, 0), (1, -2))),
    ]


def honeycomb(
    hopping: float = 2.7,
    second: float = 0.0,
    third: float = 0.0,
    mass: float = 0.0,
    spacing: float = BOND,
) -> Lattice:
    """Graphene in its two-site cell, with ±`mass` on A and B."""
    orbitals = {"A": ([0, 0], mass), "B": ([0, spacing], -mass)}
    return _lattice(
        _hexagonal(_ROOT3 * spacing), orbitals, _sheet("A", "B", hopping, second, third)
    )


def graphene_3nn(hopping: float = 2.7, second: float = 0.2, third: float = 0.18) -> Lattice:
    """Graphene up to third neighbours, with typical values."""
    return honeycomb(hopping, second, third)


def hbn(hopping: float = 2.33, gap: float = 3.92, spacing: float = 0.145) -> Lattice:
    """Hexagonal boron nitride, with typical values."""
    orbitals = {"B": ([0, 0], gap / 2), "N": ([0, spacing], -gap / 2)}
    return _lattice(_hexagonal(_ROOT3 * spacing), orbitals, _sheet("B", "N", hopping))


def bilayer_graphene(hopping: float = 2.7, interlayer: float = 0.4, bias: float = 0.0) -> Lattice:
    """Bernal-stacked graphene, with A2 above B1, and the two layers' potentials `bias` apart."""
    orbitals = {
        **{"A1": ([0, 0, 0], -bias / 2), "B1": ([0, BOND, 0], -bias / 2)},
        **{"A2": ([0, BOND, 0.335], bias / 2), "B2": ([0, 2 * BOND, 0.335], bias / 2)},
    }
    terms = [
        *_sheet("A1", "B1", hopping),
        *_sheet("A2", "B2", hopping),
        ("B1", "A2", (0, 0), interlayer),
    ]
    return _lattice(_hexagonal(_ROOT3 * BOND), orbitals, terms)


def haldane(
    hopping: float = 1.0,
    second: float = 0.2,
    flux: float = math.pi / 2,
    mass: float = 0.0,
    spacing: float = BOND,
) -> Lattice:
    """Haldane's model, which has no spin.

    Second neighbours carry the phase `flux`, in radians; for 0 < flux < π, σ_xy = +1 e²/h.
    """
    if complex(second).imag or complex(flux).imag:
        raise InputError(
            "haldane's second and flux must be real; the hopping is second · exp(i flux)"
        )
    value = cmath.rect(second.real, flux.real)
    value = complex(round(value.real, 15), round(value.imag, 15))  # so that cos(π/2) is 0
    orbitals = {"A": ([0, 0], mass), "B": ([0, spacing], -mass)}
    return _lattice(
        _hexagonal(_ROOT3 * spacing), orbitals, _sheet("A", "B", hopping, value), spin=1
    )


def kane_mele(
    hopping: float = 1.0,
    spin_orbit: float = 0.06,
    rashba: float = 0.0,
    mass: float = 0.0,
    spacing: float = BOND,
) -> Lattice:
    """Two Haldane models of opposite flux, coupled by i `rashba` (s × d)_z on each bond d."""
    sites = ("A", [0, 0], mass), ("B", [0, spacing], -mass)
    orbitals = {
        f"{site}_{spin}": (position, onsite, site, spin)
        for site, position, onsite in sites
        for spin in ("up", "down")
    }
    terms = [
        *_sheet("A_up", "B_up", hopping, 1j * spin_orbit),
        *_sheet("A_down", "B_down", hopping, -1j * spin_orbit),
    ]
    for cell, x, y in (((0, 0), 0, 1), ((0, -1), -_ROOT3 / 2, -0.5), ((1, -1), _ROOT3 / 2, -0.5)):
        terms += [
            ("A_up", "B_down", cell, 1j * rashba * (y + 1j * x)),
            ("A_down", "B_up", cell, 1j * rashba * (y - 1j * x)),
        ]
    return _lattice(_hexagonal(_ROOT3 * spacing), orbitals, terms, spin=1)


_BUILDERS: list[Callable[..., Lattice]] = [
    *(chain, square, triangular, cubic, lieb, kagome),
    *(honeycomb, graphene_3nn, hbn, bilayer_graphene, haldane, kane_mele),
]
PRESETS = {build.__name__.replace("_", "-"): build for build in _BUILDERS} | MATERIALS


def preset(name: str, /, **parameters: float) -> Lattice:
    """A lattice by name, such as `preset("haldane", flux=-1.0)`."""
    name = str(name).lower()  # so that "MoS2" will do
    if name not in PRESETS:
        raise InputError(
            f"there is no lattice {format_value(name)}; {suggest(name, [*PRESETS, 'graphene'])}"
        )
    known = inspect.signature(PRESETS[name]).parameters
    for key in parameters:
        if key not in known:
            raise InputError(f"{name} has no parameter {format_value(key)}; {suggest(key, known)}")
    return PRESETS[name](**parameters)
