"""The Bloch waves of a primitive cell, on which a supercell unfolds."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from cpgf_mpi.base.schema import Refusal, format_value
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.sparse.primitive import (
    LOOSELY_NEAR,
    Primitive,
    SiteCloud,
    box_of,
    ever_looser,
    find_primitive,
    has_names_for_each_site,
)
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.geometry.sparse.twisted_bilayer import MoireGeometry
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.momenta import Reduced, wave_vectors

_KEY = "spectral.primitive"
_WHOLE = 0.2
"""How far a box may be from a whole number of the user's primitive vectors."""

Vectors = tuple[tuple[float, ...], ...]


def primitive_of(system: System, given: Vectors | None) -> Primitive | None:
    """The cell with the `given` vectors, or else the one that is found. A result keeps it.

    The names of a twisted bilayer's orbitals tell the sublattices of each layer already.
    """
    geometry = system.geometry
    if not isinstance(geometry, Tiling):
        if given:
            why = "is for a Structure; a lattice's momenta are those of its own cell"
            raise Refusal(_KEY, given, why)
        return None
    if isinstance(geometry, MoireGeometry) and not given:
        return None
    name = f"primitive cell {format_value(given or ())}"
    if name not in geometry.surveyed:
        if not geometry.cell.source.is_at_hand:
            return None
        found = _with_vectors(geometry, given) if given else find_primitive(geometry)
        if found:
            _require_on_all_snapshots(system, found)
        geometry.surveyed[name] = found and asdict(found)
    kept = geometry.surveyed[name]
    return TypeAdapter(Primitive).validate_python(kept) if kept else None


def lacks_a_cell(geometry: Geometry, primitive: Primitive | None) -> bool:
    """Whether a structure has many sites of one name, and no crystal was found among them."""
    if primitive or not isinstance(geometry, Tiling) or isinstance(geometry, MoireGeometry):
        return False
    is_periodic = bool(geometry.summary.periodic_sides)
    return is_periodic and geometry.cell.source.is_at_hand and not has_names_for_each_site(geometry)


def _with_vectors(geometry: Tiling, given: Vectors) -> Primitive:
    box, vectors = box_of(geometry), np.array([(*row, 0.0, 0.0)[:3] for row in given])
    if len(vectors) != len(box):
        raise Refusal(_KEY, given, f"needs {len(box)} vector(s), one for each of the structure's")
    steps = np.rint(box @ np.linalg.pinv(vectors))
    misfit = np.abs(box - steps @ vectors).max() / np.linalg.norm(vectors, axis=1).min().clip(1e-9)
    if misfit > _WHOLE or not round(np.linalg.det(steps)):
        why = f"must add up to the box {format_value(box.round(4).tolist())} in whole steps, in nm"
        raise Refusal(_KEY, given, why)
    trials = (cloud.primitive(steps.astype(np.int64)) for cloud in ever_looser(geometry))
    if not (found := next(filter(None, trials), None)):
        why = (
            "is no cell of this structure, whose sites do not repeat with it; correct or remove it"
        )
        raise Refusal(_KEY, given, why)
    return found


def _require_on_all_snapshots(system: System, primitive: Primitive) -> None:
    for number, frame in enumerate(system.frames):
        assert isinstance(frame.geometry, Tiling)
        if not frame.geometry.cell.source.is_at_hand:
            continue
        if not SiteCloud(frame.geometry, LOOSELY_NEAR, primitive.heights).fits(primitive):
            why = (
                "has left the crystal of the first snapshot, on which [spectral] unfolds; move it "
                "back if it has drifted, or leave it out"
            )
            raise Refusal(f"model.structure[{number}]", None, why)


def cells_in_all(geometry: Geometry, primitive: Primitive) -> int:
    assert isinstance(geometry, Tiling)
    return primitive.cells_a_box * math.prod(geometry.copies)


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
        assert isinstance(geometry, Tiling)
        points = geometry.positions(rows)[
            :, [geometry.first_of_site[one] for one in self.components]
        ]
        site, ideal = self.primitive.nearest(points.reshape(-1, 3), box_of(geometry))
        wave = np.exp(1j * ideal @ wave_vectors(geometry, self.momentum)) * (site == self.site)
        if self.part != "whole":
            wave = wave.real if self.part == "real" else wave.imag
        values = np.zeros((len(rows), *system.row_shape), wave.dtype)
        values[:, self.components] = wave.reshape(points.shape[:-1])
        return values
