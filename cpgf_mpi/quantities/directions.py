"""Directions, as a job names them."""

from typing import Annotated, Literal

from cpgf_mpi.base.schema import AnyCase, Refusal
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.hamiltonian.system import System

Direction = Annotated[Literal["x", "y", "z"], AnyCase]
DIRECTION = Axis("direction", role=Role.CONDITION, words="along {}")


def axes_named(system: System, table: str, key: str, letters: str) -> tuple[int, ...]:
    """The axes that `letters` name, such as (0, 1) for "xy".

    Raises `Refusal` if the model carries no current along one of them.
    """
    system.geometry.require_positions(f"[{table}]")
    for letter in letters:
        if not _carries_current(system, "xyz".index(letter)):
            why = f"asks for a current along {letter}, and no bond of this lattice runs that way"
            raise Refusal(f"{table}.{key}", letters, why)
    return tuple(map("xyz".index, letters))


def _carries_current(system: System, axis: int) -> bool:
    if axis < len(system.geometry.grid):
        return True
    steps = [
        *system.geometry.bond_span[:, axis],
        *(bond.vector[axis] for bond in system.stencil[0]),
    ]
    return any(abs(step) > 1e-12 for step in steps)
