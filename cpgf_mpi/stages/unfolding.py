"""The Bloch waves of a primitive cell, on which a supercell unfolds."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.sparse.primitive import (
    Primitive,
    Vectors,
)
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.momenta import Reduced, wave_vectors

_KEY = "spectral.primitive"


def primitive_of(system: System, given: Vectors | None) -> Primitive | None:
    """The cell with the `given` vectors, or else the one that is found. A result keeps it."""
    geometry, name = system.geometry, f"primitive cell {format_value(given or ())}"
    if name not in geometry.surveyed:
        if not (found := geometry.primitive_cell(_KEY, given)):
            return None
        for number, frame in enumerate(system.frames):
            if not frame.geometry.stands_on(found):
                why = (
                    "has left the crystal of the first snapshot, on which [spectral] unfolds; "
                    "move it back if it has drifted, or leave it out"
                )
                raise Refusal(f"model.structure[{number}]", None, why)
        geometry.surveyed[name] = asdict(found)
    return TypeAdapter(Primitive).validate_python(geometry.surveyed[name])


def orbitals_of(
    geometry: Geometry, primitive: Primitive, chosen: set[int]
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Each orbital of the primitive cell, as a basis site and the components that stand for it.

    Components stand for the same orbital if their names agree after that of their site, as "Ga.px"
    and "Al.px" do, or if each is alone on its site.
    """
    cell = geometry.unit_cell
    alike = defaultdict(list)
    for component in sorted(chosen):
        site = cell.sites[component]
        is_alone = len(cell.site_orbitals[site]) == 1
        alike["" if is_alone else cell.orbitals[component].name.removeprefix(site)].append(
            component
        )
    return tuple(
        (site, tuple(components))
        for site, met in enumerate(primitive.components)
        for components in alike.values()
        if set(components) & set(met)
    )


@dataclass(frozen=True)
class BlochWave:
    """The start exp(i k·R) on one orbital of every primitive cell, or a `part` of it.

    R is the place of the site in the perfect crystal.
    """

    momentum: Reduced
    primitive: Primitive
    site: int
    components: tuple[int, ...]
    part: Literal["whole", "real", "imaginary"]

    def values(self, system: System, rows: range) -> NDArray[Any]:
        geometry = system.geometry
        points = geometry.positions(rows)[
            :, [geometry.first_of_site[one] for one in self.components]
        ]
        site, ideal = self.primitive.nearest(points.reshape(-1, 3), geometry.periodic_box)
        wave = np.exp(1j * ideal @ wave_vectors(geometry, self.momentum)) * (site == self.site)
        if self.part != "whole":
            wave = wave.real if self.part == "real" else wave.imag
        values = np.zeros((len(rows), *system.row_shape), wave.dtype)
        values[:, self.components] = wave.reshape(points.shape[:-1])
        return values
