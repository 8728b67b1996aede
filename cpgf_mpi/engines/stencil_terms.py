"""Operators as lists of terms, which is all that the stencil engines know of a model."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.bonds import Bond, RepeatedBonds, Stencil, by_kind_of_row
from cpgf_mpi.geometry.sites import HERE
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN, Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System, once_a_system

CONSTANT = -1
_REAL, _IMAGINARY = 0, 1


class CellTable(NamedTuple):
    """A number stored for every cell: a component's on-site disorder, or a part of a bond."""

    bond: int | None
    part: int
    """The component of an on-site energy; or 0 for a bond's real part and 1 for its imaginary."""
    operator: Operator = HAMILTONIAN
    """The operator whose element this is. Most operators have no tables, and weigh those of H."""


class StencilTerm(NamedTuple):
    """A weight times a component (`plane`) of the cell at (x, layer, row), times a table."""

    table: int
    table_at_source: int
    plane: int
    x: int
    layer: int
    row: int


class Hop(NamedTuple):
    """A term of one target component, in the rows of one kind."""

    kind: int
    target: int
    term: StencilTerm
    weight: complex
    path: Bond | None = None
    """The bond as it leaves the target, if it has a phase that no table holds."""


@once_a_system
def tables_of(
    system: System, operators: tuple[Operator, ...], with_phases: bool = True
) -> list[CellTable]:
    """The tables of H, and then those of the `operators`.

    Without `with_phases`, a bond of the clean lattice gets no table for a separable phase alone.
    """
    tables = [CellTable(None, component) for component in system.disordered_components]
    parts = (_REAL, _IMAGINARY) if system.is_complex else (_REAL,)
    for number, bond in enumerate(system.stencil[0]):
        terms = [system.disorder[place] for place in system.terms_on(bond)]
        is_clean = max(bond.start, bond.end) < system.geometry.component_count and not terms
        stores_phase = _has_phase(system, system.stencil, number) and (with_phases or not is_clean)
        if stores_phase or number in system.wiring.set_bonds or any(t.adds_phases for t in terms):
            tables += [CellTable(number, part) for part in parts]
        elif terms:
            sizes = {_REAL: bond.value.real, _IMAGINARY: bond.value.imag}
            tables += [CellTable(number, part) for part, size in sizes.items() if size]
    for operator in (*operators, *system.position_parts(operators)):
        varying = _own_tables(system, operator, with_phases)
        tables += [CellTable(number, part, operator) for number in varying for part in parts]
    return tables


def _has_phase(system: System, stencil: Stencil, number: int) -> bool:
    if not system.separable_terms:
        return False
    return any(system.has_separable_phase(bonds[number]) for bonds in stencil)


def _own_tables(system: System, operator: Operator, with_phases: bool) -> list[int]:
    """The numbers of the bonds whose elements are no constant, nor a constant times those of H."""
    stencil = system.stencil_of(operator)
    numbers = range(len(stencil[0]))
    if not operator.elements:
        is_moved = operator.follows_strain and bool(system.displacing_terms)
        is_moved = is_moved or (operator.reads_displacements and system.has_holes)
        return [number for number in numbers if is_moved and any(stencil[0][number].vector)]
    phased = {place for place in system.bond_terms if system.disorder[place].adds_phases}
    return [
        number
        for number in numbers
        if operator.profile
        or (with_phases and _has_phase(system, stencil, number))
        or phased.intersection(system.terms_on(stencil[0][number]))
    ]


def table_values(
    realisation: Realisation, rows: range, tables: Sequence[CellTable]
) -> Iterator[Floats]:
    """The values of each table in turn, with shape (rows, columns)."""
    system = realisation.system
    onsite = functools.cache(functools.partial(realisation.onsite, rows))
    kinds = by_kind_of_row(system.sites(rows))

    @functools.lru_cache(maxsize=1)
    def elements(operator: Operator, number: int) -> NDArray[Any]:
        values = np.empty((len(rows), system.row_shape[1]), complex if system.is_complex else float)
        for first, sites in enumerate(kinds):
            bonds = RepeatedBonds(sites, system.stencil_of(operator), number)
            values[first :: system.row_kinds] = realisation.elements(operator, bonds)
        return values

    for number, part, operator in tables:
        if number is None:
            yield onsite()[:, part]
        else:
            values = elements(operator, number)
            yield values.imag if part == _IMAGINARY else values.real


def hops_of(system: System, operator: Operator, tables: Sequence[CellTable]) -> Iterator[Hop]:
    """The terms of an operator. A hop's `kind` is still to be taken modulo the kinds of row."""
    yield from _diagonal_hops(system, operator, tables)
    for part in system.position_parts([operator]):
        yield from hops_of(system, part, tables)
    own = _tables_by_bond(tables, operator) if operator != HAMILTONIAN else {}
    shared = {} if operator.elements else _tables_by_bond(tables, HAMILTONIAN)
    stencil = system.stencil_of(operator)
    for kind, bonds in enumerate(stencil):
        for number, bond, (x, layer, row) in live_bonds(system, bonds):
            is_weighted = not operator.elements and number not in own
            out = operator.weight(bond.vector) if is_weighted else 1.0
            back = operator.conjugate_sign * out
            parts = own.get(number) or shared.get(number)
            path = way_back = None
            if not parts and _has_phase(system, stencil, number):
                path, way_back = bond, bond.reversed()
            for table, value in parts or [(CONSTANT, complex(bond.value))]:
                term = StencilTerm(table, 0, bond.end, x, layer, row)
                yield Hop(kind, bond.start, term, out * value, path)
                if not bond.is_diagonal:
                    reverse = StencilTerm(table, table != CONSTANT, bond.start, -x, -layer, -row)
                    yield Hop(kind + row, bond.end, reverse, back * value.conjugate(), way_back)


def _diagonal_hops(
    system: System, operator: Operator, tables: Sequence[CellTable]
) -> Iterator[Hop]:
    """The terms that come from the on-site energies of H."""
    if not (weight := operator.weight(HERE)):
        return
    energy_tables = {table.part: place for place, table in enumerate(tables) if table.bond is None}
    for kind in range(system.row_kinds):
        for component, energy in enumerate(system.energies):
            term = StencilTerm(CONSTANT, 0, component, 0, 0, 0)
            yield Hop(kind, component, term, weight * (energy - operator.zero))
            if component in energy_tables:
                yield Hop(kind, component, term._replace(table=energy_tables[component]), weight)


def _tables_by_bond(
    tables: Sequence[CellTable], operator: Operator
) -> dict[int, list[tuple[int, complex]]]:
    """The indices of an operator's tables, by bond, each with the factor 1 or i."""
    found: dict[int, list[tuple[int, complex]]] = defaultdict(list)
    for place, table in enumerate(tables):
        if table.bond is not None and table.operator == operator:
            found[table.bond].append((place, 1j**table.part))
    return dict(found)


def live_bonds(
    system: System, bonds: Sequence[Bond]
) -> Iterator[tuple[int, Bond, tuple[int, int, int]]]:
    """The bonds of one kind of row that join two cells, each with its number and nearest image."""
    for number, bond in enumerate(bonds):
        shift = system.geometry.nearest_image(bond.shift)
        if shift is not None and (bond.value or number in system.wiring.set_bonds):
            yield number, bond, shift
