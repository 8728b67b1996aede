"""A lead that a structure brings along, with matrices of its own."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, Length, Refusal, Whole, checks, listed
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.leads.cell import LeadCell, Links
from cpgf_mpi.hamiltonian.leads.keys import LeadKeys
from cpgf_mpi.lattices.hoppings import Hoppings

_Index = Annotated[Whole, Field(ge=0)]
_Point = Annotated[tuple[Length, ...], Field(min_length=1, max_length=3), BeforeValidator(listed)]


def _as_elements(given: Any) -> Any:
    """A matrix as its elements. A list is taken to be those already, as a file keeps them."""
    if not hasattr(given, "shape"):
        return given
    from scipy import sparse  # slow to import

    matrix = sparse.coo_array(sparse.csr_array(given))
    columns = matrix.row, matrix.col, matrix.data.real, matrix.data.imag
    return list(zip(*(column.tolist() for column in columns), strict=True))


_Elements = Annotated[
    tuple[tuple[_Index, _Index, Energy, Energy], ...], BeforeValidator(_as_elements)
]


class ListedLead(LeadKeys):
    """A lead of any material. Each matrix is a numpy or scipy array, in eV.

    Args:
        positions: The positions of the orbitals of the cell next to the sample, in nm.
        period: The step from a cell to the next one outward, in nm.
        hamiltonian: The Hermitian matrix of one cell.
        hopping: The matrix <cell n + 1| H |cell n>.
        coupling: The matrix <first cell| H |sample>.
    """

    positions: Annotated[tuple[_Point, ...], Field(min_length=1), BeforeValidator(listed)]
    period: _Point
    hamiltonian: _Elements
    hopping: _Elements
    coupling: _Elements

    @checks
    def _check(self) -> Self:
        size = len(self.positions)
        for key in ("hamiltonian", "hopping", "coupling"):
            start, end, _ = _columns(getattr(self, key))
            if np.r_[start, end if key != "coupling" else 0].max(initial=0) >= size:
                why = f"is larger than the {size} orbital(s) of positions; give one for each"
                raise Refusal(key, None, why)
        start, end, value = _columns(self.hamiltonian)
        try:
            Hoppings(size, start, end, np.zeros((len(start), 0), np.int64), value).hermitian("it")
        except InputError as error:
            raise Refusal("hamiltonian", None, f"cannot be used: {error}") from None
        if not self.coupling:
            raise Refusal("coupling", None, "is zero, so the lead touches no site; give its bonds")
        return self

    def cell_on(self, geometry: Geometry) -> LeadCell:
        points = np.array([(*point, 0.0, 0.0)[:3] for point in self.positions])
        period = np.array((*self.period, 0.0, 0.0)[:3])

        def links(start: Any, end: Any, value: Any, cell: int, vector: Any) -> Links:
            no_crossing = np.zeros((len(start), len(geometry.grid)), np.int64)
            return Links(start, end, 0 * start + cell, value, vector, no_crossing)

        outer, inner, hopping = _columns(self.hopping)
        blocks = [
            (*_columns(self.hamiltonian), 0),
            (outer, inner, hopping, -1),
            (inner, outer, hopping.conj(), 1),
        ]
        bonds = [
            links(start, end, value, cell, points[end] + cell * period - points[start])
            for start, end, value, cell in blocks
        ]
        start, orbitals, value = _columns(self.coupling)
        slots = geometry.slots_at(
            "model.leads.coupling", tuple((one,) for one in orbitals.tolist())
        )
        ends = np.array([geometry.position_of(slot) for slot in slots])
        row, component, column = np.transpose(slots)
        numbers = row * math.prod(geometry.row_shape) + component * geometry.row_shape[1] + column
        contacts = links(start, numbers, value, 0, ends - points[start])
        return LeadCell(points, period, Links.joined(bonds), contacts)


def _columns(elements: tuple[tuple[int, int, float, float], ...]) -> tuple[Any, Any, Any]:
    """The starts, the ends and the values of some elements."""
    start, end, real, imaginary = np.reshape(elements, (-1, 4)).T
    return start.astype(np.int64), end.astype(np.int64), real + 1j * imaginary
