"""An operator that the user gives as a sparse matrix, and what a result keeps of it."""

import dataclasses
import hashlib
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter, ValidationInfo

from cpgf_mpi.geometry.sparse.given import hermitian_matrix
from cpgf_mpi.hamiltonian.operators import SQUARE_TOLERANCE, ListedMatrix


@dataclass(frozen=True)
class GivenMatrix:
    """A Hermitian matrix. Two with the same elements are equal."""

    summary: ListedMatrix
    elements: Any = field(default=None, compare=False)
    """The scipy sparse array; or None, if the matrix is known only from a result."""

    def __repr__(self) -> str:
        return f"<matrix {self.summary.digest[:8]}>"


def _read(given: Any, info: ValidationInfo) -> GivenMatrix:
    from scipy import sparse  # slow to import

    if isinstance(given, GivenMatrix):
        return given
    if isinstance(given, Mapping) and "digest" in given:
        return GivenMatrix(TypeAdapter(ListedMatrix).validate_python(given))
    if isinstance(given, str | os.PathLike):
        path = Path((info.context or {}).get("folder", "."), given)
        try:
            given = sparse.load_npz(path)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(
                f"cannot be read from {path}; write it there with scipy.sparse.save_npz"
            ) from None
    matrix = hermitian_matrix("matrix", given)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError("is zero; give it at least one element")
    arrays = matrix.indptr.astype("<i8"), matrix.indices.astype("<i8"), matrix.data.astype("<c16")
    digest = hashlib.sha256(b"".join((array + 0).tobytes() for array in arrays))
    excess = matrix @ matrix - sparse.eye_array(matrix.shape[0])
    summary = ListedMatrix(
        digest=digest.hexdigest()[:32],
        norm=float(f"{abs(matrix).sum(axis=1).max():.3g}"),
        is_complex=bool(matrix.data.imag.any()),
        squares_to_one=bool(np.abs(excess.data).max(initial=0) < SQUARE_TOLERANCE),
    )
    return GivenMatrix(summary, matrix)


Matrix = Annotated[
    GivenMatrix, PlainValidator(_read), PlainSerializer(lambda one: dataclasses.asdict(one.summary))
]
