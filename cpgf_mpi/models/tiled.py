"""The keys that a `Structure` and the twisted bilayer share: how their cell is repeated."""

import math
import os
from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Count, Refusal, checks, listed
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.geometry.sparse.cell import Cell
from cpgf_mpi.geometry.sparse.file import save_cell
from cpgf_mpi.models.base import Boundary, ModelTable


class TiledModel(ModelTable):
    """Copies of one large cell.

    Args:
        cells: How often the cell is repeated along each of its vectors.
        boundaries: "periodic" or "open", for all sides or for each.
    """

    cells: Annotated[
        tuple[Annotated[Count, Field(le=10**9)], ...], Field(max_length=3), BeforeValidator(listed)
    ] = ()
    boundaries: Annotated[tuple[Boundary, ...], BeforeValidator(listed)] = ("periodic",)

    @property
    @abstractmethod
    def cell(self) -> Cell: ...

    @property
    def digest(self) -> str:
        """A fingerprint of one cell's orbitals and bonds, which a result keeps."""
        return self.cell.summary.digest

    @property
    def vectors(self) -> Floats:
        """The periodic vectors of one cell in nm, in rows. A bilayer's are its moiré vectors."""
        return np.array(self.cell.summary.sides)[: self._side_count]

    @property
    def _side_count(self) -> int:
        return self.cell.summary.periodic_sides

    def _tiling_keys(self) -> dict[str, Any]:
        """The arguments of the model's geometry."""
        words = (self.boundaries * 3)[: self._side_count]
        is_periodic = tuple(word == "periodic" for word in words)
        return {
            "cell": self.cell,
            "cells": self.cells,
            "is_periodic": is_periodic,
            "shape": self.shape,
        }

    @checks
    def _check_cells(self) -> Self:
        sides = self._side_count
        if self.cells and not sides:
            raise Refusal("cells", self.cells, "repeats a periodic structure; give it vectors")
        if len(self.cells) not in (0, sides):
            raise Refusal("cells", self.cells, f"needs {sides} number(s), one for each vector")
        if len(self.boundaries) not in (1, max(sides, 1)):
            why = f"needs one word for all sides, or one for each of the {sides} vector(s)"
            raise Refusal("boundaries", self.boundaries, why)
        self._check_own_keys()
        if math.prod(self.geometry.row_shape) * (self.geometry.listed_reach() + 1) >= 2**29:
            why = "puts more than 5e8 orbitals within a bond of one row; take fewer across the rows"
            raise Refusal("cells", self.cells, why)
        self._check_shared_keys()
        return self

    def _check_own_keys(self) -> None:
        """Refuse the keys that only one kind of tiled model has."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to an HDF5 file.

        A job file names that as [model] structure = "sample.h5".

        Keys such as `cells` are stored too, and the job may replace them.

        Example:
            structure.save("sample.h5")
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a structure is saved to a path, not a {type(path).__name__}")
        if self.snapshot_cells:
            raise InputError("a file holds one structure; save each snapshot, and list their paths")
        if isinstance(self.shape, PythonValues):
            raise InputError(
                f"a file cannot hold a shape that is given as a {self.shape.kind}; write it as a "
                "formula, or save the structure without it"
            )
        save_cell(self.cell, self.changed_keys(), Path(path))

    def changed_keys(self) -> dict[str, Any]:
        """The keys beside the cell that are not at their defaults, as a file keeps them."""
        beside = set(type(self).model_fields) - {"structure", "lattice", "parameters", "shape"}
        keys = self.model_dump(mode="json", include=beside, exclude_defaults=True)
        return keys if self.shape is None else keys | {"shape": self.shape}
