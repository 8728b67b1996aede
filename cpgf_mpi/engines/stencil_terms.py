"""Operators as lists of terms, which is all that the stencil engines know of a model."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.geometry.base import Bond
from cpgf_mpi.hamiltonian.operators import HERE, Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System

CONSTANT = -1
_REAL, _IMAGINARY = 0, 1


class CellTable(NamedTuple):
    """A number stored for every cell: a component's on-site disorder, or a part of a bond."""

    bond: int | None
    part: int
    """The component; or for a bond, 0 for its real part and 1 for its imaginary part."""


class Term(NamedTuple):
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
    term: Term
    weight: complex
    path: Bond | None = None
    """The bond as it leaves the target, if it has a phase that no table holds."""


class Reach(NamedTuple):
    """How many columns and how many rows one step looks across."""

    columns: int
    rows: int


def reach_of(system: System) -> Reach:
    shifts = system.shifts
    columns = max((abs(x) for x, _, _ in shifts), default=0)
    rows = max((abs(row) for _, _, row in shifts), default=0)
    return Reach(columns, rows)


def tables_of(system: System, with_phases: bool = True) -> list[CellTable]:
    """Without `with_phases`, a bond of the clean lattice gets none for its phase alone."""
    tables = [CellTable(None, component) for component in system.disordered_components]
    own_orbitals, _ = system.model.row_shape
    for number, bond in enumerate(system.bonds[0]):
        is_clean = max(bond.start, bond.end) < own_orbitals and not system.bond_disorder(bond)
        stores_phase = system.has_phase(number) and (with_phases or not is_clean)
        if stores_phase or number in system.wiring.set_bonds:
            parts = (_REAL, _IMAGINARY) if system.is_complex else (_REAL,)
            tables += [CellTable(number, part) for part in parts]
        elif system.bond_disorder(bond):
            sizes = {_REAL: bond.value.real, _IMAGINARY: bond.value.imag}
            tables += [CellTable(number, part) for part, size in sizes.items() if size]
    return tables


def table_values(
    realisation: Realisation, rows: range, tables: Sequence[CellTable]
) -> Iterator[Floats]:
    """Of each table in turn, with shape (rows, columns)."""
    onsite = functools.cache(functools.partial(realisation.onsite, rows))
    hopping = functools.lru_cache(maxsize=1)(functools.partial(realisation.hopping, rows))
    for number, part in tables:
        if number is None:
            yield onsite()[:, part]
        else:
            yield hopping(number).imag if part == _IMAGINARY else hopping(number).real


def hops_of(system: System, operator: Operator, tables: Sequence[CellTable]) -> Iterator[Hop]:
    """A kind may lie beyond the number of kinds, or below zero."""
    energy_tables: dict[int, int] = {}
    bond_tables: dict[int, list[tuple[int, complex]]] = defaultdict(list)
    for table, (number, part) in enumerate(tables):
        if number is None:
            energy_tables[part] = table
        else:
            bond_tables[number].append((table, 1j**part))

    for kind, bonds in enumerate(system.bonds):
        if on_site := operator.weight(HERE):
            for component, energy in enumerate(system.energies):
                term = Term(CONSTANT, 0, component, 0, 0, 0)
                yield Hop(kind, component, term, on_site * (energy - operator.zero))
                if component in energy_tables:
                    table = energy_tables[component]
                    yield Hop(kind, component, term._replace(table=table), on_site)
        for element in operator.elements:
            if shift := system.model.nearest_image(element.shift):
                term = Term(CONSTANT, 0, element.end, *shift)
                yield Hop(kind, element.start, term, element.value)
        for number, bond, (x, layer, row) in live_bonds(system, bonds):
            out, back = operator.weight(bond.vector), operator.reverse_weight(bond.vector)
            path = way_back = None
            if number not in bond_tables and system.has_phase(number):
                path, way_back = bond, bond.reversed()
            for table, value in bond_tables.get(number) or [(CONSTANT, complex(bond.value))]:
                term = Term(table, 0, bond.end, x, layer, row)
                yield Hop(kind, bond.start, term, out * value, path)
                reverse = Term(table, table != CONSTANT, bond.start, -x, -layer, -row)
                yield Hop(kind + row, bond.end, reverse, back * value.conjugate(), way_back)


def live_bonds(
    system: System, bonds: Sequence[Bond]
) -> Iterator[tuple[int, Bond, tuple[int, int, int]]]:
    """Those of one kind of row that join two cells, each with its number and its nearest image."""
    for number, bond in enumerate(bonds):
        shift = system.model.nearest_image(bond.shift)
        if shift is not None and (bond.value or number in system.wiring.set_bonds):
            yield number, bond, shift
