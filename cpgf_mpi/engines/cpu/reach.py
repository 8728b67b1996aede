"""How far the steps of a stencil look, which sets its halo rows and its ghost columns."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from cpgf_mpi.engines.cpu.schedule import RowReach
from cpgf_mpi.engines.stencil_terms import live_bonds
from cpgf_mpi.geometry.bipartite import Sublattices
from cpgf_mpi.hamiltonian.system import System, once_a_system


class StencilReach(NamedTuple):
    rows: RowReach
    layers: int
    columns_a_step: int
    columns_in_two_steps: int
    """The reach of two steps. It is often less than twice one step's: a honeycomb's turns back."""

    def columns(self, steps: int) -> int:
        """The most columns that up to `steps` steps look across."""
        return max(
            count // 2 * self.columns_in_two_steps + count % 2 * self.columns_a_step
            for count in (steps, max(steps - 1, 0))
        )


class _Look(NamedTuple):
    """A bond from a component in a row of some kind, to the cell that is (x, row) away."""

    kind: int
    component: int
    x: int
    row: int


def parts_of(system: System) -> Sublattices | None:
    """The sublattices, if they are stepped apart.

    Half vectors need that. Whole vectors gain from it where the two sublattices look in opposite
    directions, as in a honeycomb, for then their halos and ghosts last twice as long.
    """
    found = None if system.operator_shifts else system.bond_sublattices
    return found if found and (system.splits_in_sublattices or not any(found.swaps)) else None


@once_a_system
def stencil_reach(system: System) -> StencilReach:
    columns, layers, rows = system.reach
    parts = parts_of(system)
    if not parts:
        return StencilReach(RowReach((rows,), (rows,)), layers, columns, 2 * columns)
    below, above = [0, 0], [0, 0]
    sideways = defaultdict(list)
    for look in _looks(system):
        sideways[look.kind, look.component].append(look.x)
        for part in parts.of_component(look.component):
            below[part] = max(below[part], -look.row)
            above[part] = max(above[part], look.row)
    # Two steps arrive at an orbital by one of its bonds, and leave it by another.
    in_two_steps = max((max(shifts) - min(shifts) for shifts in sideways.values()), default=0)
    return StencilReach(RowReach(tuple(below), tuple(above)), layers, columns, in_two_steps)


def _looks(system: System) -> Iterator[_Look]:
    kinds = system.row_kinds
    for kind, bonds in enumerate(system.stencil):
        for _, bond, (x, _, row) in live_bonds(system, bonds):
            yield _Look(kind, bond.start, x, row)
            yield _Look((kind + row) % kinds, bond.end, -x, -row)
