"""From the files of a run to its terms and orbitals, and on to a `Lattice`."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Count, Energy, Table, format_value, listed
from cpgf_mpi.lattices.lattice import MAX_HOPPINGS, Coordinates, Lattice, Name
from cpgf_mpi.lattices.spin_order import SpinOrder, checked_spin_order, with_spins
from cpgf_mpi.wannier90.centres import (
    better_centres,
    read_centres,
    translated_centres,
    xyz_fits_the_orbitals,
)
from cpgf_mpi.wannier90.elements import ROUNDING, MatrixElements, format_key
from cpgf_mpi.wannier90.files import Files, find_files
from cpgf_mpi.wannier90.hamiltonian import HamiltonianFile, read_hamiltonian
from cpgf_mpi.wannier90.images import Images, nearest_images, read_images
from cpgf_mpi.wannier90.positions import position_elements
from cpgf_mpi.wannier90.win import Win

_Rows = Annotated[tuple[Coordinates, ...], BeforeValidator(listed)]


class Wannier90(Table):
    """The table that stands for a lattice in a job.

    Its other keys are the arguments of `read_wannier90`.

    Args:
        wannier90: The seed name or the Hamiltonian's file, relative to the job file.
    """

    wannier90: str
    spin_degeneracy: Count
    cutoff: Annotated[Energy, Field(ge=0)] = 0.0
    sites: tuple[Name, ...] | None = None
    vectors: Annotated[_Rows, Field(min_length=1, max_length=3)] | None = None
    positions: _Rows | None = None
    spin_order: SpinOrder | None = None
    position_elements: StrictBool = True


@dataclass(frozen=True)
class WannierModel:
    """What the files of a run and the job's keys say together."""

    table: Wannier90
    hamiltonian: HamiltonianFile
    images: Images | None
    terms: MatrixElements
    vectors: Floats | None
    orbitals: list[dict[str, Any]]
    """The keys of each `Orbital`."""
    moves: Floats
    """The cells by which the run has moved each orbital for H(R)."""
    neutral_energy: float | None

    @property
    def is_real(self) -> bool:
        return bool((abs(self.terms.values.imag) <= ROUNDING).all())

    def position_elements(self, axes: int) -> list[dict[str, Any]]:
        """None, if the job has put its own points in the place of the files' centres."""
        has_centres = self.orbitals[0]["position"] is not None and not self.table.positions
        if not (self.table.position_elements and self.hamiltonian.positions and has_centres):
            return []
        matrices = self.hamiltonian.positions
        return position_elements(matrices, self.images, self.moves, axes, self.is_real)

    def lattice(self, axes: int) -> Lattice:
        """The lattice along the first `axes`."""
        hoppings, dropped = _hoppings(self, axes)
        if len(hoppings) > MAX_HOPPINGS:
            why = f"has {len(hoppings)} hoppings, above the limit of {MAX_HOPPINGS}; set a cutoff"
            raise InputError(f"{self.hamiltonian.path} {why}")
        keys: dict[str, Any] = {
            "vectors": None if self.vectors is None else self.vectors[:axes].tolist(),
            "orbitals": self.orbitals,
            "position_elements": self.position_elements(axes),
        }
        return Lattice(
            spin_degeneracy=self.table.spin_degeneracy,
            hoppings=hoppings,
            dropped_weight=dropped,
            neutral_energy=self.neutral_energy,
            sites_guessed=bool(self.orbitals[0].get("spin")) and not self.table.sites,
            **keys,
        )


def read_model(table: Wannier90, folder: str | os.PathLike[str] = ".") -> WannierModel:
    """Read the files that a table names, relative to a folder."""
    files = find_files(Path(folder, table.wannier90))
    win = Win(files.win) if files.win else None
    has_spinors = bool(win and win.is_true("spinors"))
    if has_spinors and table.spin_degeneracy > 1:
        raise InputError(
            f"spin_degeneracy = {table.spin_degeneracy} would count spin twice, since {files.win} "
            "has spinors = true and the orbitals hold both spins; set spin_degeneracy = 1"
        )
    order = checked_spin_order(table.spin_order, table.spin_degeneracy)
    hamiltonian = read_hamiltonian(files.hamiltonian)
    size = hamiltonian.terms.size
    for key, entries in (("sites", table.sites), ("positions", table.positions)):
        if entries is not None and len(entries) != size:
            raise InputError(
                f"{key} = {format_value(entries)} needs an entry for each of the {size} orbitals"
            )

    images = read_images(files.wsvec, hamiltonian) if files.wsvec else None
    terms = images.spread(hamiltonian.terms) if images else hamiltonian.terms
    _check_hermitian(terms, hamiltonian, files)
    cell, centres = _geometry(table, files, win, hamiltonian, terms)
    moves = np.zeros((size, 3))
    if win and win.translating_key():
        terms, moved = _after_translation(win, hamiltonian, images, cell, centres)
        if moved is not None and centres is not None and hamiltonian.vectors is not None:
            moves = (moved - centres) @ np.linalg.pinv(hamiltonian.vectors)
        centres = moved

    orbitals = _orbitals(terms, centres, table.sites)
    if order:
        orbitals = with_spins(orbitals, order)
    elif has_spinors and size == 2:  # both orders are the same
        with contextlib.suppress(InputError):
            orbitals = with_spins(orbitals, "alternating")
    neutral_energy = win.number("fermi_energy") if win else None
    return WannierModel(table, hamiltonian, images, terms, cell, orbitals, moves, neutral_energy)


def kept_axes(table: Wannier90, dimensions: int | None) -> int:
    if dimensions is None:
        return len(table.vectors) if table.vectors else 3
    if dimensions not in (1, 2, 3):
        raise InputError(f"dimensions = {format_value(dimensions)} must be 1, 2 or 3")
    if table.vectors and len(table.vectors) < dimensions:
        raise InputError(
            f"vectors = {format_value(table.vectors)} needs a vector for each of the {dimensions} "
            "axes"
        )
    return int(dimensions)


def _check_hermitian(terms: MatrixElements, hamiltonian: HamiltonianFile, files: Files) -> None:
    row = terms.first_not_hermitian()
    if row is None:
        return
    if (listed_row := hamiltonian.terms.first_not_hermitian()) is not None:
        where = format_key(hamiltonian.terms.keys[listed_row])
        raise InputError(
            f"{hamiltonian.path}: H is not Hermitian at {where}; the entry for −R must be its "
            "conjugate"
        )
    where = format_key(terms.keys[row])
    raise InputError(
        f"{files.wsvec}: with these images H is not Hermitian at {where}; the file may be damaged"
    )


def _geometry(
    table: Wannier90,
    files: Files,
    win: Win | None,
    hamiltonian: HamiltonianFile,
    terms: MatrixElements,
) -> tuple[Floats | None, Floats | None]:
    """The lattice vectors and the centres: the job's, or else those in the files, or else None."""
    if table.vectors and table.positions:
        return _in_space(table.vectors), _in_space(table.positions)
    cell = hamiltonian.vectors
    if cell is None and win:
        cell = win.vectors()
    if table.positions:
        return cell, _in_space(table.positions)

    centres = None
    if files.centres and (win is None or xyz_fits_the_orbitals(win)):
        centres = read_centres(files.centres, terms.size)
    if cell is not None and hamiltonian.centres is not None:
        guided = win is not None and win.is_true("guiding_centres")
        centres = better_centres(terms, cell, hamiltonian.centres, centres, guided)
    if not table.vectors:
        return cell, centres

    given = _in_space(table.vectors)
    if (
        cell is not None
        and centres is not None
        and not np.allclose(given, cell[: len(given)], rtol=0, atol=1e-3)
    ):
        why = (
            "differ from the cell that the files' centres belong to; give positions as well, "
            "both in nm"
        )
        raise InputError(f"vectors = {format_value(table.vectors)} {why}")
    return given, centres


def _after_translation(
    win: Win,
    hamiltonian: HamiltonianFile,
    images: Images | None,
    cell: Floats | None,
    centres: Floats | None,
) -> tuple[MatrixElements, Floats | None]:
    """The terms and centres of a run that moved the orbitals for H(R) alone.

    The run moved them for neither `_wsvec.dat` nor the centres.
    """
    terms = hamiltonian.terms
    has_images = images is not None and images.shifts.any()
    cause = f"{win.translating_key()} has moved the orbitals in H(R), and to follow them"
    remedy = "write the files again without that setting (restart = plot is enough)"
    if centres is None and has_images:
        raise InputError(
            f"{win.path}: {cause} their centres are needed; give positions, or {remedy}"
        )
    if centres is not None and cell is not None:
        try:
            vectors = _whole_cell(win, hamiltonian)
            mesh = win.mesh()
            centres = translated_centres(
                terms, vectors, centres, win.translation_centre(vectors), mesh
            )
        except InputError as error:
            raise InputError(f"{cause} the whole input is needed, but {error}; {remedy}") from None
        if images and has_images:
            nearest = nearest_images(terms, vectors, centres, mesh)
            images = images if nearest.same_as(images) else nearest
    return (images.spread(terms) if images else terms), centres


def _whole_cell(win: Win, hamiltonian: HamiltonianFile) -> Floats:
    """The three vectors that Wannier90 worked with."""
    vectors = win.vectors() if hamiltonian.vectors is None else hamiltonian.vectors
    if vectors is None or np.linalg.matrix_rank(vectors, tol=1e-9) < 3:
        raise InputError(f"{win.path} has no unit_cell_cart of three independent vectors")
    return vectors


def _in_space(rows: Sequence[Sequence[float]]) -> Floats:
    return np.array([(*row, 0.0, 0.0)[:3] for row in rows])


def _orbitals(terms: MatrixElements, centres: Floats | None, sites: Sequence[str] | None) -> Any:
    diagonal = np.array([(0, 0, 0, m, m) for m in range(1, terms.size + 1)])
    energies = terms.values_at(terms.rows_of(diagonal)).real.tolist()
    return [
        {
            "name": str(index + 1),
            "onsite": energy,
            "position": None if centres is None else centres[index].tolist(),
            "site": None if sites is None else sites[index],
        }
        for index, energy in enumerate(energies)
    ]


def _hoppings(model: WannierModel, axes: int) -> tuple[Any, float]:
    """One of each conjugate pair that is kept, and the share of Σ|t|² that is not.

    A checkpoint resumes only under an equal lattice, so the order of the hoppings and of the sums
    must not change.
    """
    terms, cutoff = model.terms, model.table.cutoff
    stands_for_pair = terms.stands_for_pair
    keys = terms.keys[stands_for_pair]
    values = (terms.values + terms.conjugates)[stands_for_pair] / 2
    sizes = np.hypot(values.real, values.imag)
    is_dropped = (sizes < cutoff) | keys[:, axes:3].any(axis=1)
    is_kept = ~is_dropped & (values != 0)
    kept_values = values[is_kept].real if model.is_real else values[is_kept]
    hoppings = [
        {"from": str(key[3]), "to": str(key[4]), "cell": key[:axes], "value": value}
        for key, value in zip(keys[is_kept].tolist(), kept_values.tolist(), strict=True)
    ]
    if not sizes[is_dropped].any():
        return hoppings, 0.0
    whole = np.cumsum(sizes**2)[-1] + 1e-300
    return hoppings, float(np.cumsum(sizes[is_dropped] ** 2)[-1] / whole)
