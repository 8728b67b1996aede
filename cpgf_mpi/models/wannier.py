"""The model of some Wannier90 files: a lattice, or a structure if their cell is large."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import MAX_ENERGY, Refusal
from cpgf_mpi.geometry.sparse.building import build_cell
from cpgf_mpi.lattices.hoppings import VACUUM_WEIGHT, Hoppings
from cpgf_mpi.lattices.lattice import MAX_ORBITALS, Lattice
from cpgf_mpi.models.structure import Structure
from cpgf_mpi.wannier90 import Wannier90, WannierModel, kept_axes, read_model


def read_wannier90(
    seedname: str | os.PathLike[str],
    *,
    spin_degeneracy: int,
    cutoff: float = 0.0,
    dimensions: int | None = None,
    sites: Sequence[str] | None = None,
    vectors: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    spin_order: str | None = None,
    position_elements: bool = True,
    electrons: float | None = None,
) -> Lattice | Structure:
    """The lattice of `seedname_tb.dat`, or else of `seedname_hr.dat`.

    Its orbitals are named "1", "2" and so on. A cell of over 1000 orbitals gives a `Structure`,
    which may stand in the place of a lattice.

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
        spin_order: The order of a spinor model's orbitals, which the spin operators need:
            "alternating" for up and down in turn, or "blocks" for all up and then all down.
        position_elements: Whether the elements of the position between orbitals, which a `_tb.dat`
            holds, enter the velocity. Without them, or with `positions`, each orbital is a point.
        electrons: The number of electrons in a neutral cell. A job file gives it under [model].

    Example:
        read_wannier90("chain_hr.dat", spin_degeneracy=2, vectors=[[0.25]], positions=[[0.0]])
    """
    # A negative cutoff keeps every hopping, and an infinite one none.
    if isinstance(cutoff, int | float):
        cutoff = float(np.clip(cutoff, 0, MAX_ENERGY))
    keys: dict[str, Any] = {"cutoff": cutoff, "vectors": vectors, "positions": positions}
    keys |= {"spin_order": spin_order, "position_elements": position_elements}
    keys["sites"] = None if sites is None else list(sites)
    table = Wannier90(wannier90=os.fspath(seedname), spin_degeneracy=spin_degeneracy, **keys)
    axes, read = kept_axes(table, dimensions), read_model(table)
    model = _structure(read, axes) if read.terms.size > MAX_ORBITALS else read.lattice(axes)
    if electrons is None:
        return model
    return model.model_copy(update={"electrons": electrons, "neutral_energy": None})


def names_wannier_files(lattice: Any) -> bool:
    """Whether the value of a model's key `lattice` is a `Wannier90` table."""
    is_table = isinstance(lattice, Mapping)
    return is_table and any(str(key).lower().startswith("wannier") for key in lattice)


def model_in_files(table: Wannier90, axes: int, context: Any) -> Lattice | Structure:
    """The model of a job's table, for `cells` along so many axes."""
    try:
        kept_axes(table, axes)
        read = read_model(table, (context or {}).get("folder", "."))
        if read.terms.size > MAX_ORBITALS:
            return _structure(read, axes)
        # A job that gives the vectors itself says which of them count.
        return read.lattice(axes) if table.vectors else _wire_or_sheet(read, axes)
    except InputError as error:
        raise Refusal("wannier90", table.wannier90, f"cannot be used: {error}") from None


def _wire_or_sheet(read: WannierModel, axes: int) -> Lattice:
    """The lattice along the `axes` vectors that it extends along.

    These are the first vectors, unless the hoppings show that one of those crosses a vacuum.
    """
    first = read.lattice(axes)
    weakest = 0.0
    if first.hoppings:
        weakest = min(first.bloch.hoppings.weight_across([axis]) for axis in range(axes))
    if axes == 3 or weakest >= first.dropped_weight:
        return first
    whole = read.lattice(3)
    if not whole.hoppings:
        return first
    weights = [whole.bloch.hoppings.weight_across([axis]) for axis in range(3)]
    by_weight = sorted(range(3), key=lambda axis: -weights[axis])
    kept = sorted(by_weight[:axes])
    is_clear = weights[by_weight[axes]] < VACUUM_WEIGHT * weights[by_weight[axes - 1]]
    return whole.along(kept) if is_clear and kept != list(range(axes)) else first


def _structure(read: WannierModel, axes: int) -> Structure:
    """The structure of a cell that is too large for a lattice."""
    if read.position_elements(axes):
        raise InputError(
            f"{read.hamiltonian.path} has position elements, which a cell of over {MAX_ORBITALS} "
            "orbitals cannot take; set position_elements = false to treat the orbitals as points"
        )
    terms = read.terms
    values = (terms.values + terms.conjugates) / 2
    every = Hoppings(
        terms.size, terms.starts, terms.ends, terms.cells, values.real if read.is_real else values
    )
    every = every.where((every.value != 0) & (every.is_onsite | (abs(values) >= read.table.cutoff)))
    kept = _extended_axes(read, every, axes)
    across = [axis for axis in range(3) if axis not in kept]
    is_inside = np.count_nonzero(every.cell[:, across], axis=1) == 0
    blocks = every.where(is_inside).along(np.isin(range(3), kept)).blocks()

    orbitals = read.orbitals
    has_positions = read.vectors is not None and orbitals[0]["position"] is not None
    positions = np.array([one["position"] if has_positions else [0.0] * 3 for one in orbitals])
    vectors = read.vectors if has_positions and read.vectors is not None else np.eye(3)
    sites = [one["site"] or one["name"] for one in orbitals]
    is_at_gamma = has_positions and len(blocks) == 1  # its bonds then take their nearest images
    try:
        cell = build_cell(
            next(iter(blocks.values())) if is_at_gamma else blocks,
            positions,
            vectors[kept],
            read.table.spin_degeneracy,
            sites=None if has_positions and not orbitals[0]["site"] else sites,
            spins=[one["spin"] for one in orbitals] if "spin" in orbitals[0] else None,
            has_positions=has_positions,
        )
    except Refusal as error:
        raise InputError(f"{read.hamiltonian.path}: {error}") from None
    return Structure(structure=cell, neutral_energy=read.neutral_energy)


def _extended_axes(read: WannierModel, terms: Hoppings, axes: int) -> list[int]:
    """The first axes; or those that the hoppings cross most, if the others cross a vacuum."""
    weights = [terms.weight_across([axis]) for axis in range(3)]
    by_weight = sorted(range(3), key=lambda axis: -weights[axis])
    if read.table.vectors or axes == 3:
        return list(range(axes))
    is_clear = weights[by_weight[axes]] < VACUUM_WEIGHT * weights[by_weight[axes - 1]]
    return sorted(by_weight[:axes]) if is_clear else list(range(axes))
