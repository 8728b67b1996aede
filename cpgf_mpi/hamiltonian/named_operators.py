"""The operators that a job can name: its own, spins, and projectors on sites and orbitals."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import Number, Refusal, Table, listed, spelt, suggest
from cpgf_mpi.hamiltonian.operators import CellOperator, Element
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import CellStep, Name, real_and_imaginary

MAX_ELEMENTS = 10_000

Complex = Annotated[tuple[Number, Number], BeforeValidator(real_and_imaginary)]
OperatorNames = Annotated[str | tuple[str, ...], one_or_several(Name, 100)]
_Place = tuple[int, int, tuple[int, ...]]
"""(start, end, shift)"""

_PAULI = {
    "spin_x": ((0, 1), (1, 0)),
    "spin_y": ((0, -1j), (1j, 0)),
    "spin_z": ((1, 0), (0, -1)),
}


class OperatorElement(Table):
    """<from, cell 0| O |to, cell>. The conjugate is implied, and may also be given.

    Args:
        from_: The name of an orbital in the cell at the origin.
        to: The name of the other orbital.
        cell: That of `to`, in lattice vectors; by default the same cell.
        value: The matrix element, or [re, im] if it is complex.
    """

    from_: Name = Field(alias="from")
    to: Name
    cell: Annotated[tuple[CellStep, ...], Field(max_length=3), BeforeValidator(listed)] = ()
    value: Complex

    def __str__(self) -> str:
        cell = f", cell = {spelt(self.cell)}" if self.cell else ""
        return f"{{ from = {spelt(self.from_)}, to = {spelt(self.to)}{cell} }}"


class OperatorSettings(Table):
    """A Hermitian operator that is the same in every cell.

    Args:
        elements: Each has the orbitals `from` and `to`, a `value` that may be complex, and perhaps
            the `cell` of the second orbital.

    Example:
        OperatorSettings(elements=[{"from": "dxy", "to": "dx2-y2", "value": 2j}])
    """

    elements: Annotated[
        tuple[OperatorElement, ...],
        Field(min_length=1, max_length=MAX_ELEMENTS),
        BeforeValidator(listed),
    ]

    def on(self, system: System, name: str) -> CellOperator:
        """Raises `Refusal` if it is not Hermitian, or does not fit the lattice."""
        key = f"operators.{name}.elements"
        given: dict[_Place, complex] = {}
        for element in self.elements:
            try:
                place = _place_of(system, element)
                _check_against(given, place, complex(*element.value))
            except ValueError as error:
                raise Refusal(key, None, f"entry {element} {error}") from None
            given[place] = complex(*element.value)
        conjugates = {_reverse(place): value.conjugate() for place, value in given.items()}
        operator = _operator(conjugates | given)
        if not operator.elements:
            raise Refusal(key, None, "are all zero; give at least one a value")
        return operator


def named_operator(
    system: System, own: Mapping[str, OperatorSettings], key: str, name: str
) -> CellOperator:
    """The job's `own` come first, then the spins, and then projectors."""
    cell, here = system.model.unit_cell, (0,) * len(system.model.grid)
    if name in own:
        return own[name].on(system, name)
    if name in _PAULI and cell.spin_pairs:
        return _operator(
            {
                (pair[one], pair[other], here): _PAULI[name][one][other]
                for pair in _spin_pairs(system)
                for one in (0, 1)
                for other in (0, 1)
            }
        )
    groups = _projected_components(system)
    if name in groups:
        return _operator({(component, component, here): 1 for component in groups[name]})
    if name in _PAULI:
        why = 'needs orbitals that declare their spin; give each spin = "up" or "down"'
        if not system.model.is_stencil:
            raise Refusal(key, name, "is not known to a structure; define it under operators")
        raise Refusal(key, name, f"{why}, or define the operator under operators")
    known = [*own, *(_PAULI if cell.spin_pairs else ()), *groups]
    raise Refusal(key, name, f"names no operator, site or orbital; {suggest(name, known)}")


def _spin_pairs(system: System) -> list[tuple[int, int]]:
    """The cell's own, and those of adatoms, which have the spin of the orbital that they sit on."""
    own = system.model.unit_cell.spin_pairs
    pairs, added = list(own), list(enumerate(system.added_orbitals, system.model.row_shape[0]))
    for index, entry in enumerate(system.disorder):
        if entry.added_level:
            on = {orbital.host: number for number, orbital in added if orbital.entry == index}
            pairs += [(on[up], on[down]) for up, down in own if up in on and down in on]
    return pairs


def _projected_components(system: System) -> dict[str, list[int]]:
    """A site that only borrows its first orbital's name leaves that name to the orbital."""
    cell = system.model.unit_cell
    groups = {name: [number] for number, name in enumerate(system.component_names)}
    named_sites = {orbital.site for orbital in cell.orbitals}
    return groups | {site: own for site, own in cell.site_orbitals.items() if site in named_sites}


def _operator(values: Mapping[_Place, complex]) -> CellOperator:
    elements = (
        Element(*place, float(value.real), float(value.imag))
        for place, value in sorted(values.items())
        if value
    )
    return CellOperator(tuple(elements))


def _reverse(place: _Place) -> _Place:
    start, end, shift = place
    return end, start, tuple(-step for step in shift)


def _check_against(given: Mapping[_Place, complex], place: _Place, value: complex) -> None:
    if place in given:
        raise ValueError("is given twice; keep one")
    if place == _reverse(place) and value.imag:
        raise ValueError("is complex on the diagonal, and an operator must be Hermitian")
    if abs(given.get(_reverse(place), value.conjugate()) - value.conjugate()) > 1e-12 * abs(value):
        raise ValueError(
            "is not the conjugate of its reverse, and an operator must be Hermitian; give only "
            "one of the two"
        )


def _place_of(system: System, element: OperatorElement) -> _Place:
    index, axes = system.model.unit_cell.index, len(system.model.grid)
    for name in (element.from_, element.to):
        if name not in index:
            raise ValueError(f"names no orbital; {suggest(name, index)}")
    if len(element.cell) not in (0, axes):
        raise ValueError(f"needs {axes} number(s) in its cell, one for each lattice vector")
    start, end, shift = index[element.from_], index[element.to], element.cell or (0,) * axes
    sites = system.model.unit_cell.sites
    if any(shift) or sites[start] != sites[end]:
        _check_between_sites(system, shift)
    return start, end, shift


def _check_between_sites(system: System, shift: tuple[int, ...]) -> None:
    model = system.model
    if not model.is_stencil or model.components_are_sublattices:
        raise ValueError(
            'joins two sites, which needs a lattice of cells, such as lattice = "honeycomb"'
        )
    if model.field or (model.twisted_axes and any(shift)):
        raise ValueError("joins two sites, and would miss the phase of the field or the twist")
    x, _, row = model.nearest_image(shift) or (0, 0, 0)
    reach = [max((abs(one[axis]) for one in system.shifts), default=0) for axis in (0, 2)]
    if abs(x) > reach[0] or abs(row) > reach[1]:
        raise ValueError(
            "reaches further than any hopping; add a tiny hopping to that cell, such as 1e-12"
        )
