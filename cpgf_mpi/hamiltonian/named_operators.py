"""The operators that a job can name: its own, spins, and projectors on sites and orbitals."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from cpgf_mpi.base.ranges import one_or_several
from cpgf_mpi.base.schema import Number, Refusal, Table, checks, format_value, listed, suggest
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Element
from cpgf_mpi.geometry.landscape import FormulaText, Landscape
from cpgf_mpi.hamiltonian.given_matrix import Matrix
from cpgf_mpi.hamiltonian.operators import CellOperator
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import CellStep, Name, real_and_imaginary
from cpgf_mpi.lattices.spin_order import HOW_TO_DECLARE_SPINS

MAX_ELEMENTS = 10_000

Complex = Annotated[tuple[Number, Number], BeforeValidator(real_and_imaginary)]
OperatorNames = Annotated[str | tuple[str, ...], one_or_several(Name, 100)]
_Place = tuple[int, int, tuple[int, ...]]
"""The place of an operator's element: (start, end, shift)."""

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
        cell: The cell of the orbital `to`, in lattice vectors; by default the same cell.
        bonds: Whether the element stands on every bond of H between two such orbitals, instead of
            in one `cell`.
        value: The matrix element, or [re, im] if it is complex.
    """

    from_: Name = Field(alias="from")
    to: Name
    cell: Annotated[tuple[CellStep, ...], Field(max_length=3), BeforeValidator(listed)] = ()
    bonds: StrictBool = False
    value: Complex

    @checks
    def _check(self) -> Self:
        if self.bonds and self.cell:
            raise Refusal("cell", self.cell, "cannot stand beside bonds; remove one of them")
        return self

    def __str__(self) -> str:
        cell = f", cell = {format_value(self.cell)}" if self.cell else ""
        return f"{{ from = {format_value(self.from_)}, to = {format_value(self.to)}{cell} }}"


class OperatorSettings(Table):
    """A Hermitian operator: the same elements in every cell, times a function of position.

    Args:
        elements: The matrix elements. Each has the orbitals `from` and `to`, a `value` that may be
            complex, and perhaps the `cell` of the second orbital.
        matrix: On a structure, a sparse matrix over the orbitals of one box, instead of `elements`;
            or the path of one that `scipy.sparse.save_npz` wrote.
        of: The name of a spin, a site or an orbital, instead of either. Without any of the three,
            the profile multiplies the identity.
        profile: A formula of x, y and z in nm, which multiplies each element at its middle.

    Example:
        OperatorSettings(elements=[{"from": "dxy", "to": "dx2-y2", "value": 2j}])
        OperatorSettings(of="spin_z", profile="y < 10")
    """

    elements: Annotated[
        tuple[OperatorElement, ...], Field(max_length=MAX_ELEMENTS), BeforeValidator(listed)
    ] = ()
    matrix: Matrix | None = None
    of: Name | None = None
    profile: FormulaText | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_bare_matrix(cls, given: Any) -> Any:
        return {"matrix": given} if hasattr(given, "shape") else given

    @checks
    def _check(self) -> Self:
        given = [key for key in ("elements", "matrix", "of") if getattr(self, key)]
        if len(given) > 1:
            value = self.of if given[1] == "of" else None
            raise Refusal(given[1], value, f"cannot stand beside {given[0]}; remove one of them")
        if not (given or self.profile):
            raise Refusal("elements", None, "is missing; add it, or a profile")
        return self

    def on(self, system: System, name: str) -> CellOperator:
        """The operator on a system. Raises `Refusal` if it is not Hermitian, or does not fit."""
        if system.wiring.settings and any(element.bonds for element in self.elements):
            why = (
                "has bonds = true, but defects cut and add bonds, so these differ from cell to "
                "cell; give each element its cell, for the bonds of the clean lattice"
            )
            raise Refusal(f"operators.{name}.elements", None, why)
        if self.elements:
            operator = self._from_elements(system.geometry, f"operators.{name}.elements")
        elif self.matrix:
            summary = self.matrix.summary
            for one in system.frames or (system,):
                key = f"operators.{name}.matrix"
                one.geometry.take_matrix(key, summary.digest, self.matrix.elements)
            operator = CellOperator(matrix=summary)
        elif self.of:
            operator = named_operator(system, {}, f"operators.{name}.of", self.of)
        else:
            operator = electron_projector(system)
        if self.profile is None:
            return operator
        geometry = system.geometry
        within = (geometry.region,) if geometry.region else ()
        bounds = Landscape(
            f"operators.{name}.profile", self.profile, geometry, within=within
        ).bounds
        peak = float(f"{max(map(abs, bounds)):.3g}")
        if not peak:
            why = f"is zero on every site; the sample spans {geometry.extent_in_words}"
            raise Refusal(f"operators.{name}.profile", self.profile, why)
        return replace(operator, profile=self.profile, peak=peak)

    def _from_elements(self, geometry: Geometry, key: str) -> CellOperator:
        given: dict[_Place, complex] = {}
        for element in self.elements:
            try:
                for place in _places_of(geometry, element):
                    _check_against(given, place, complex(*element.value))
                    given[place] = complex(*element.value)
            except ValueError as error:
                raise Refusal(key, None, f"entry {element} {error}") from None
        conjugates = {_reverse(place): value.conjugate() for place, value in given.items()}
        operator = _operator(conjugates | given)
        if not operator.elements:
            raise Refusal(key, None, "are all zero; give at least one a value")
        return operator


def named_operator(
    system: System, own: Mapping[str, OperatorSettings], key: str, name: str
) -> CellOperator:
    """The operator of a name. The job's `own` come first, then the spins, and then projectors."""
    cell, here = system.geometry.unit_cell, (0,) * len(system.geometry.grid)
    if system.doubling and not system.has_holes:
        return _of_doubled_spins(system, key, name)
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
        return _projector(system, groups[name])
    if name in _PAULI:
        why = f"needs orbitals that declare their spin; {HOW_TO_DECLARE_SPINS}"
        raise Refusal(key, name, f"{why}, or define the operator under operators")
    known = [*own, *(_PAULI if cell.spin_pairs else ()), *groups]
    kinds = "spin" if key.endswith(".of") else "operator"
    raise Refusal(key, name, f"names no {kinds}, site or orbital; {suggest(name, known)}")


def _of_doubled_spins(system: System, key: str, name: str) -> CellOperator:
    """The one operator of a model whose two spins only a mean field tells apart."""
    if name != "spin_z":
        why = 'is not for a magnetic mean field, unless the model declares its spins; take "spin_z"'
        raise Refusal(key, name, why)
    count, here = system.plain.row_shape[0], (0,) * len(system.geometry.grid)
    return _operator({(one, one, here): 1 if one < count else -1 for one in range(2 * count)})


def electron_projector(system: System) -> CellOperator:
    """The projector that leaves out a superconductor's holes."""
    return _projector(system, range(system.plain.row_shape[0]))


def _spin_pairs(system: System) -> list[tuple[int, int]]:
    """The (up, down) pairs of the cell's own orbitals, and those of adatoms.

    An adatom has the spin of the orbital that it sits on.
    """
    own = system.geometry.unit_cell.spin_pairs
    pairs = list(own)
    added = list(enumerate(system.added_orbitals, system.geometry.row_shape[0]))
    for index, term in enumerate(system.disorder):
        if term.added_level:
            on = {orbital.host: number for number, orbital in added if orbital.term == index}
            pairs += [(on[up], on[down]) for up, down in own if up in on and down in on]
    return pairs


def _projected_components(system: System) -> dict[str, list[int]]:
    """The components that the projector of each name keeps.

    A site that only borrows its first orbital's name leaves that name to the orbital.
    """
    cell = system.geometry.unit_cell
    groups = {name: [number] for number, name in enumerate(system.component_names)}
    named_sites = {orbital.site for orbital in cell.orbitals}
    return groups | {site: own for site, own in cell.site_orbitals.items() if site in named_sites}


def _projector(system: System, components: Iterable[int]) -> CellOperator:
    here = (0,) * len(system.geometry.grid)
    return _operator({(component, component, here): 1 for component in components})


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


def _places_of(geometry: Geometry, element: OperatorElement) -> list[_Place]:
    index = geometry.unit_cell.index
    for name in (element.from_, element.to):
        if name not in index:
            raise ValueError(f"names no orbital; {suggest(name, index)}")
    start, end = index[element.from_], index[element.to]
    shifts = geometry.shifts_between(start, end, None if element.bonds else element.cell)
    return [(start, end, shift) for shift in shifts]
