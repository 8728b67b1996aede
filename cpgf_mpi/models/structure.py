"""A model that is given as a sparse matrix, or as the file of one."""

import functools
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeGuard

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import (
    Count,
    Refusal,
    Table,
    checked,
    format_value,
    listed,
    suggest,
    without_numpy,
)
from cpgf_mpi.geometry.landscape import is_swept
from cpgf_mpi.geometry.sparse.building import build_cell
from cpgf_mpi.geometry.sparse.cell import Cell, Spot, Summary
from cpgf_mpi.geometry.sparse.file import Elsewhere, InFile, open_cell
from cpgf_mpi.geometry.sparse.geometry import SparseGeometry
from cpgf_mpi.hamiltonian.leads.keys import MAX_LEADS
from cpgf_mpi.hamiltonian.leads.listed import ListedLead
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.models.base import ModelWithSpins
from cpgf_mpi.models.snapshots import MAX_SNAPSHOTS, check_alike, shared_keys
from cpgf_mpi.models.tiled import TiledModel

_REQUIRED = ("hamiltonian", "positions", "spin_degeneracy")
_OPTIONAL = ("vectors", "orbitals", "sites", "spins", "dimensions", "volume")
_ALTERNATIVES = ({"magnetic_field", "magnetic_flux"}, {"electrons", "neutral_energy"})
"""Groups of keys, any one of which replaces all that were saved."""
_NUMBERS = {
    "spin_degeneracy": Annotated[Count, Field(le=16)],
    "dimensions": Annotated[Count, Field(le=3)],
    "volume": Annotated[float, Field(gt=0, lt=1e30), BeforeValidator(without_numpy)],
}


class _Stored(Table):
    """A cell as a result keeps it."""

    summary: Summary
    file: str | None = None
    spots: tuple[tuple[int, Spot], ...] = ()
    ranges: tuple[tuple[str, tuple[float, float]], ...] = ()


def _restored(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return tuple(map(_restored, given))
    if isinstance(given, Cell):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("must be the path of a file that Structure.save wrote")
    stored = _Stored.model_validate(given)
    path = Path(stored.file) if stored.file else None
    source = Elsewhere(stored.summary.digest, path)
    return Cell(stored.summary, source, dict(stored.spots), dict(stored.ranges))


def _stored(cell: Cell | tuple[Cell, ...], info: SerializationInfo) -> Any:
    if isinstance(cell, tuple):
        return [_stored(one, info) for one in cell]
    if (info.context or {}).get("comparing"):
        return f"{cell.summary.orbitals} orbitals with the digest {cell.summary.digest}"
    path = cell.source.path if isinstance(cell.source, InFile | Elsewhere) else None
    stored = _Stored.model_construct(
        summary=cell.summary,
        file=path and str(path),
        spots=tuple(sorted(cell.spots.items())),
        ranges=tuple(sorted(cell.ranges.items())),
    )
    return stored.model_dump(mode="json")


class Structure(TiledModel, ModelWithSpins):
    """Any sparse Hamiltonian, H = Σ H_ij |i⟩⟨j|, with a position for each orbital.

    The velocity is ħv_ij = i H_ij (r_j - r_i), and a bond takes the nearest image of its end.

    Args:
        hamiltonian: A Hermitian matrix in eV, real or complex, and usually scipy sparse. Or a dict
            {cell shift R: <i, 0| H |j, R>}, in which a shift whose opposite is left out implies it.
        positions: The orbitals' positions, with shape (orbitals, dimensions), in nm.
        vectors: The periodic box in nm, with one row for each periodic direction; by default none.
        spin_degeneracy: 2 for a model without spin, and 1 if the spins are among the orbitals.
        orbitals: A name for each orbital, such as "A" or "pz", by which disorder may choose it.
        sites: A label for each orbital. Orbitals with one label share a draw of disorder; by
            default, those at one position do.
        spins: "up" or "down" for each orbital, which the spin operators and a Zeeman term need. On
            each site, the two spins of one name are a pair.
        cells: How often the box is repeated along each of `vectors`.
        boundaries: "periodic" or "open", for all of `vectors` or for each.
        magnetic_field: The field B along z, in T. `magnetic_flux` gives it as quanta h/e through
            the box.
        round_field: Whether to take the nearest field that periodic sides allow.
        electrons: The number of electrons in the neutral box, with both spins. Carrier densities
            count from there.
        neutral_energy: The Fermi energy of the neutral sample in eV, instead of `electrons`.
        dimensions: 1 for a wire, 2 for a sheet or 3 for a solid, which sets the unit of σ. By
            default the number of `vectors`, or without any, that of the directions that it fills;
            a flake of a few layers is a sheet.
        volume: The length, area or volume of one cell, in powers of nm, which divides σ. By
            default that of the box, or with open sides that which the sites fill.
        structure: The path of a file that `save` wrote, instead of the arrays. A list of paths or
            of Structures is an ensemble of snapshots, each of which is one realisation.
        leads: `ListedLead`s with matrices of their own, as `from_kwant` gives. A job's own
            `leads`, which continue the structure, come after these.

    Example:
        chain = scipy.sparse.diags_array([-1.0] * 4, offsets=[-99, -1, 1, 99], shape=(100, 100))
        ring = Structure(
            hamiltonian=chain, positions=np.arange(100), vectors=[[100]], spin_degeneracy=2
        )
    """

    misplaced: ClassVar = {
        **TiledModel.misplaced,
        **dict.fromkeys(
            ("lattice", "parameters", "hopping"), "a structure has its own hamiltonian; remove it"
        ),
    }

    structure: Annotated[
        Cell | tuple[Cell, ...], PlainValidator(_restored), PlainSerializer(_stored)
    ]

    leads: Annotated[
        tuple[ListedLead, ...], Field(max_length=MAX_LEADS), BeforeValidator(listed)
    ] = ()

    if TYPE_CHECKING:

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _read_or_build(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, Mapping):
            return given
        keys = dict(given)
        if is_swept(info) and not all(
            isinstance(one, Cell) for one in _each(keys.get("structure"))
        ):
            why = "cannot be swept, since a result keeps one structure; make a job for each"
            raise Refusal("structure", None, why)
        found = {
            str(key).lower(): keys.pop(key)
            for key in given
            if str(key).lower() in ("structure", *_REQUIRED, *_OPTIONAL)
        }
        arrays = {key: value for key, value in found.items() if value is not None}
        if (structure := arrays.pop("structure", None)) is None:
            return keys | {"structure": _built(arrays)}
        if arrays:
            why = "cannot stand beside structure, which holds its own; remove one of them"
            raise Refusal(next(iter(arrays)), None, why)
        typed = {str(key).lower() for key in keys}
        for group in _ALTERNATIVES:
            typed |= group if typed & group else set()
        if isinstance(structure, Structure) and structure.snapshot_cells:
            return (
                shared_keys([structure.changed_keys()], typed)
                | keys
                | {"structure": structure.structure}
            )
        is_list = isinstance(structure, list | tuple)
        if is_list and not 0 < len(structure) <= MAX_SNAPSHOTS:
            raise Refusal("structure", None, f"must list from 1 to {MAX_SNAPSHOTS} snapshots")
        names = (f"structure[{number}]" if is_list else "structure" for number in itertools.count())
        folder = (info.context or {}).get("folder", ".")
        cells, saved = zip(
            *map(functools.partial(_opened, folder), names, _each(structure)), strict=True
        )
        return shared_keys(saved, typed) | keys | {"structure": cells if is_list else cells[0]}

    @classmethod
    def _unknown_key(cls, typed: object) -> Refusal:
        """The refusal of an unknown key.

        The arrays are keys too, though only the cell that is made of them is kept.
        """
        key = str(typed).lower()
        if key in cls.misplaced:
            return super()._unknown_key(typed)
        remedy = suggest(key, [*_REQUIRED, *_OPTIONAL, *cls.model_fields])
        return Refusal(format_value(typed).strip('"'), None, f"is not a known key; {remedy}")

    @property
    def cell(self) -> Cell:
        """The one cell, or that of the first snapshot."""
        return self.structure[0] if isinstance(self.structure, tuple) else self.structure

    @property
    def snapshot_cells(self) -> tuple[Cell, ...]:
        return self.structure if isinstance(self.structure, tuple) else ()

    @functools.cached_property
    def _without_zeeman(self) -> SparseGeometry:
        return SparseGeometry(**self._tiling_keys())

    def system(self, disorder: Sequence[Term] = ()) -> System:
        """The ensemble of Hamiltonians. That of snapshots has the geometry of the first."""
        system = replace(super().system(disorder), leads=self.leads)
        frames = tuple(
            replace(
                self.unchecked(structure=cell).system(disorder),
                draw=int(cell.summary.digest[:15], 16),
            )
            for cell in self.snapshot_cells
        )
        return replace(system, frames=frames) if frames else system

    def _check_own_keys(self) -> None:
        check_alike(self.snapshot_cells)
        if self.snapshot_cells and self.shape is not None:
            why = "would leave each snapshot another number of orbitals; cut them as you make them"
            raise Refusal("shape", self.shape, why)
        if self.leads and math.prod(self.cells) > 1:
            why = "would move the orbitals that the structure's own leads touch; remove it"
            raise Refusal("cells", self.cells, why)
        self._check_zeeman()

    def look_for_arrays_near(self, folder: Path) -> None:
        for source in (cell.source for cell in _each(self.structure)):
            if isinstance(source, Elsewhere) and source.path:
                tails = [Path(*source.path.parts[-count:]) for count in (1, 2)]
                folders = folder.absolute(), folder.absolute().parent
                source.other_paths += [near / tail for near in folders for tail in tails]

    def find_arrays_in(self, other: "Structure | str | os.PathLike[str]") -> None:
        cell = other.cell if isinstance(other, Structure) else open_cell(Path(other))[0]
        if cell != self.cell:
            raise InputError(f"the result is of the structure {self.cell}, and not of {cell}")
        if isinstance(self.cell.source, Elsewhere):
            self.cell.source.found = cell.source


def is_structure(given: Any) -> TypeGuard[Structure]:
    """Whether an importer has given a structure, where it might have given a lattice."""
    return isinstance(given, Structure)


def _each(structure: Any) -> Sequence[Any]:
    return structure if isinstance(structure, list | tuple) else [structure]


def _opened(folder: str | Path, key: str, given: Any) -> tuple[Any, dict[str, Any]]:
    """A model or a path as its cell, with the keys that it brings along."""
    if isinstance(given, Structure) and given.snapshot_cells:
        raise Refusal(key, None, "holds snapshots itself; list them all in one list")
    if isinstance(given, TiledModel):
        return given.cell, given.changed_keys()
    if not isinstance(given, str | os.PathLike):
        if isinstance(given, Cell | Mapping):
            return given, {}
        raise Refusal(
            key, None, "must be a Structure, or the path of a file that Structure.save wrote"
        )
    try:
        return open_cell(Path(folder, given))
    except InputError as error:
        raise Refusal(key, str(given), f"cannot be used: {error}") from None


def _built(arrays: dict[str, Any]) -> Cell:
    for key in _REQUIRED:
        if key not in arrays:
            raise Refusal(key, None, "is missing; add it")
    for key in _NUMBERS.keys() & arrays.keys():
        try:
            arrays[key] = checked(_NUMBERS[key], "", arrays[key])
        except InputError as error:
            raise Refusal(key, None, str(error).lstrip()) from None
    return build_cell(vectors=arrays.pop("vectors", None), **arrays)
