"""From the files of a run to a `Lattice`."""

import os
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import MAX_ENERGY, Count, Energy, Table, format_value, listed
from cpgf_mpi.lattices.lattice import MAX_HOPPINGS, Coordinates, Lattice, Name
from cpgf_mpi.wannier90.centres import (
    better_centres,
    read_centres,
    translated_centres,
    xyz_fits_the_orbitals,
)
from cpgf_mpi.wannier90.elements import ROUNDING, MatrixElements, codes_of, format_key
from cpgf_mpi.wannier90.files import Files, find_files
from cpgf_mpi.wannier90.hamiltonian import HamiltonianFile, read_hamiltonian
from cpgf_mpi.wannier90.images import Images, nearest_images, read_images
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


def read_wannier90(
    seedname: str | os.PathLike[str],
    *,
    spin_degeneracy: int,
    cutoff: float = 0.0,
    dimensions: int | None = None,
    sites: Sequence[str] | None = None,
    vectors: ArrayLike | None = None,
    positions: ArrayLike | None = None,
) -> Lattice:
    """The lattice of `seedname_tb.dat`, or else of `seedname_hr.dat`.

    Its orbitals are named "1", "2" and so on.

    `seedname.win`, `seedname_centres.xyz` and `seedname_wsvec.dat` are used if they are there. The
    `fermi_energy` of the first is the lattice's `neutral_energy`.

    Args:
        seedname: The path of the files without their endings, or the path of the Hamiltonian's
            file.
        spin_degeneracy: 2 if spin is left out of the orbitals, and else 1.
        cutoff: The size in eV below which hoppings are dropped. The lattice's `dropped_weight`
            tells how much that was.
        dimensions: The number of axes that are kept. Hoppings along the others are dropped too. The
            default is the number of `vectors`, or else 3.
        sites: The name of each orbital's site, which the files do not tell.
        vectors: The lattice vectors in nm, in place of those in the files.
        positions: Each orbital's Cartesian position in nm, in place of the centres in the files.

    Example:
        read_wannier90("chain_hr.dat", spin_degeneracy=2, vectors=[[0.25]], positions=[[0.0]])
    """
    # A negative cutoff keeps every hopping, and an infinite one none.
    if isinstance(cutoff, int | float):
        cutoff = float(np.clip(cutoff, 0, MAX_ENERGY))
    keys: dict[str, Any] = {"cutoff": cutoff, "vectors": vectors, "positions": positions}
    keys["sites"] = None if sites is None else list(sites)
    table = Wannier90(wannier90=os.fspath(seedname), spin_degeneracy=spin_degeneracy, **keys)
    axes = _axes(table, dimensions)
    files = find_files(seedname)
    win = Win(files.win) if files.win else None
    if win and win.is_true("spinors") and table.spin_degeneracy > 1:
        raise InputError(
            f"spin_degeneracy = {table.spin_degeneracy} would count spin twice, since {win.path} "
            "has spinors = true and the orbitals hold both spins; set spin_degeneracy = 1"
        )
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
    if win and win.translating_key():
        terms, centres = _after_translation(win, hamiltonian, images, cell, centres)

    hoppings, dropped = _hoppings(terms, table.cutoff, axes)
    if len(hoppings) > MAX_HOPPINGS:
        why = f"has {len(hoppings)} hoppings, above the limit of {MAX_HOPPINGS}; set a cutoff"
        raise InputError(f"{hamiltonian.path} {why}")
    lattice_vectors: Any = None if cell is None else cell[:axes].tolist()
    return Lattice(
        vectors=lattice_vectors,
        spin_degeneracy=table.spin_degeneracy,
        orbitals=_orbitals(terms, centres, table.sites),
        hoppings=hoppings,
        dropped_weight=dropped,
        neutral_energy=win.number("fermi_energy") if win else None,
    )


def _axes(table: Wannier90, dimensions: int | None) -> int:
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


def _hoppings(terms: MatrixElements, cutoff: float, axes: int) -> tuple[Any, float]:
    """One of each conjugate pair that is kept, and the share of Σ|t|² that is not.

    A checkpoint resumes only under an equal lattice, so the order of the hoppings and of the sums
    must not change.
    """
    stands_for_pair = (terms.codes > codes_of(terms.mirror_keys)) | (terms.mirrors < 0)
    keys = terms.keys[stands_for_pair]
    values = (terms.values + terms.conjugates)[stands_for_pair] / 2
    sizes = np.hypot(values.real, values.imag)
    is_dropped = (sizes < cutoff) | keys[:, axes:3].any(axis=1)
    is_kept = ~is_dropped & (values != 0)
    is_real = (abs(terms.values.imag) <= ROUNDING).all()
    kept_values = values[is_kept].real if is_real else values[is_kept]
    hoppings = [
        {"from": str(key[3]), "to": str(key[4]), "cell": key[:axes], "value": value}
        for key, value in zip(keys[is_kept].tolist(), kept_values.tolist(), strict=True)
    ]
    if not sizes[is_dropped].any():
        return hoppings, 0.0
    whole = np.cumsum(sizes**2)[-1] + 1e-300
    return hoppings, float(np.cumsum(sizes[is_dropped] ** 2)[-1] / whole)
