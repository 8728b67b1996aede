"""A model's terms as the kernels take them: as code, or for a large stencil as a list."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.engines.base import Setup
from cpgf_mpi.engines.stencil_terms import StencilTerm, hops_of
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.system import System

MOST_WRITTEN_TERMS = 192
"""The most terms that are written out. Their weights must fit in a kernel's 4 kB of arguments."""
MOST_WRITTEN_COMPONENTS = 8
"""The most components of a written stencil. A thread holds all those of a cell in registers."""


class StencilCode:
    """An operator's terms, in the order of their kind of row and their target.

    Between half vectors, `crosses` picks the terms that cross to the other sublattice, or the rest.
    """

    def __init__(self, setup: Setup, operator: Operator, crosses: bool | None = None) -> None:
        system = setup.system
        kinds, components = system.row_kinds, system.row_shape[0]
        merged: dict[tuple[int, int], dict[StencilTerm, complex]] = defaultdict(
            lambda: defaultdict(complex)
        )
        # Every phase is in a table, so no hop has a path.
        for kind, target, term, weight, _ in hops_of(system, operator, setup.tables):
            if crosses is None or crosses == _crosses(system, target, term):
                merged[kind % kinds, target][term] += weight
        self._groups = {
            place: [(term, weight) for term, weight in sorted(merged[place].items()) if weight]
            for place in itertools.product(range(kinds), range(components))
        }
        terms = [entry for group in self._groups.values() for entry in group]
        self.starts = np.cumsum([0, *map(len, self._groups.values())], dtype=np.int64)
        self.terms = np.array([_members(*entry) for entry in terms], np.int32)
        self.weights: NDArray[Any] = np.array(
            [(weight.real, weight.imag) for _, weight in terms], setup.dtype
        )
        is_small = len(terms) <= MOST_WRITTEN_TERMS and components <= MOST_WRITTEN_COMPONENTS
        self.written_terms = len(terms) if is_small else 0
        self.code = self._code()
        self.written_weights = (
            self.weights.tobytes() if self.written_terms else np.zeros(2, setup.dtype).tobytes()
        )

    def _code(self) -> str:
        """The source of the device function `written_terms`.

        Its arguments `kind` and `component` are constants wherever it is called.
        """
        lines = [
            "__device__ __forceinline__ Value",
            "written_terms(const Cell& cell, int kind, int component, const Weights& weights) {",
            "  Value sum = {};",
        ]
        if self.written_terms:
            numbers = itertools.count()
            for (kind, component), group in self._groups.items():
                lines.append(f"  if (kind == {kind} && component == {component}) {{")
                for entry in group:
                    members = ", ".join(map(str, _members(*entry)))
                    lines.append(
                        f"    cell.add(sum, Term{{{members}}}, weights.of[{next(numbers)}]);"
                    )
                lines.append("  }")
        return "\n".join([*lines, "  return sum;", "}", ""])


def _crosses(system: System, target: int, term: StencilTerm) -> bool:
    halves = system.sublattices
    assert halves
    swaps = np.dot(halves.swaps, (term.x, term.layer, term.row))
    return bool((halves.first[target] + halves.first[term.plane] + swaps) % 2)


def _members(term: StencilTerm, weight: complex) -> list[int]:
    """The members of the struct `Term`."""
    return [int(member) for member in (*term, weight.real != 0, weight.imag != 0)]
