"""The user's arrays, checked and brought into one form."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import MAX_ENERGY, Refusal, format_value
from cpgf_mpi.lattices.hoppings import Hoppings

MAX_SHIFT = 100
MAX_LENGTH = 1e9
_ROUNDING = 1e-6
"""Two numbers that should be equal may differ by this share, as they do in single precision."""


def checked_geometry(positions: Any, vectors: Any) -> tuple[Floats, Floats]:
    """The positions and the box, each with three columns."""
    points = _coordinates("positions", positions, "(orbitals, dimensions)")
    if not len(points):
        raise Refusal("positions", None, "is empty; give one row for each orbital")
    if vectors is None or (hasattr(vectors, "__len__") and not len(vectors)):
        return _in_space(points), np.empty((0, 3))
    box = _coordinates("vectors", vectors, "(periodic directions, dimensions)")
    if np.ndim(vectors) == 1:
        box = box.T
    if box.shape[1] != points.shape[1]:
        why = (
            f"has {box.shape[1]} coordinate(s) in a row, and positions has {points.shape[1]}; give "
            "both the same"
        )
        raise Refusal("vectors", None, why)
    if np.linalg.matrix_rank(box, tol=1e-9) < len(box):
        why = "do not span a box; give one independent vector for each periodic direction, in nm"
        raise Refusal("vectors", box.tolist(), why)
    return _in_space(points), _in_space(box)


def _coordinates(key: str, given: Any, shape: str) -> Floats:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise Refusal(key, None, f"must be an array of real numbers in nm, with shape {shape}")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        why = f"has the shape {array.shape}; it must be {shape}, with 1 to 3 dimensions"
        raise Refusal(key, None, why)
    is_sound = (np.abs(array) <= MAX_LENGTH).all(axis=1)
    if not is_sound.all():
        row = int(is_sound.argmin())
        why = f"must be finite, and within {MAX_LENGTH:g} nm"
        raise Refusal(f"{key}[{row}]", array[row].tolist(), why)
    return array.astype(float)


def _in_space(coordinates: Floats) -> Floats:
    return np.pad(coordinates, ((0, 0), (0, 3 - coordinates.shape[1])))


def checked_hamiltonian(given: Any, positions: Floats, box: Floats) -> tuple[Floats, Hoppings]:
    """The on-site energies, and each bond in both directions, from one matrix or a dict of them."""
    home = (0,) * len(box)
    has_shifts = isinstance(given, Mapping) and not hasattr(given, "tocsr")
    if has_shifts:
        blocks = _blocks(given, len(positions), len(box))
    else:
        blocks = {home: hermitian_matrix("hamiltonian", given, len(positions))}

    onsite = np.zeros(len(positions))
    parts = []
    for shift in sorted(blocks):
        entries = blocks.pop(shift).tocoo()
        is_bond = entries.data != 0
        if shift == home:
            onsite = entries.diagonal().real + 0.0
            is_bond &= entries.row != entries.col
        shifts = np.tile(np.array(shift, np.int8), (is_bond.sum(), 1))
        parts.append((entries.row[is_bond], entries.col[is_bond], shifts, entries.data[is_bond]))
    start, end, shifts, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not value.imag.any():
        value = np.ascontiguousarray(value.real)
    bonds = Hoppings(len(positions), start, end, shifts, value)
    if len(box) and not has_shifts:
        take_nearest_images("hamiltonian", bonds, positions, box)
    return onsite, bonds


def hermitian_matrix(key: str, given: Any, size: int | None = None) -> Any:
    """A checked sparse array, of any size if none is given."""
    matrix = _matrix(key, given, size)
    return _hermitian_part(key, matrix, key, matrix)


def _blocks(given: Mapping[Any, Any], size: int, axes: int) -> dict[tuple[int, ...], Any]:
    """The checked matrix of each cell shift. A block whose opposite is left out implies it."""
    if not given:
        raise Refusal("hamiltonian", None, "is empty; give a matrix for each cell shift")
    matrices, keys = {}, {}
    for typed, matrix in given.items():
        steps = np.atleast_1d(np.asarray(typed, object))
        is_whole = all(isinstance(step, int | np.integer) for step in steps)
        if len(steps) != axes or not is_whole or any(abs(step) > MAX_SHIFT for step in steps):
            why = (
                f"has the cell shift {format_value(typed)}; a shift is {axes} whole number(s), "
                f"one for each row of vectors, of at most {MAX_SHIFT}"
            )
            raise Refusal("hamiltonian", None, why)
        shift = tuple(map(int, steps))
        if shift in matrices:
            raise Refusal("hamiltonian", None, f"has the cell shift {shift} twice; keep one")
        keys[shift] = f"hamiltonian[{shift}]"
        matrices[shift] = _matrix(keys[shift], matrix, size)
    blocks = {}
    for shift, matrix in matrices.items():
        back = tuple(-step for step in shift)
        if back in matrices:
            blocks[shift] = _hermitian_part(keys[shift], matrix, keys[back], matrices[back])
        else:
            blocks[shift], blocks[back] = matrix, matrix.conj().T.tocsr()
    return blocks


def _matrix(key: str, given: Any, size: int | None) -> Any:
    from scipy import sparse  # slow to import

    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        matrix = np.asarray(None)
    if matrix.dtype.kind not in "biufc":
        raise Refusal(key, None, "must be a matrix of numbers in eV, such as a scipy sparse array")
    if size is None and (matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]):
        raise Refusal(key, None, f"has the shape {matrix.shape}; give a square matrix")
    if size is not None and matrix.shape != (size, size):
        why = (
            f"has the shape {matrix.shape}, and positions has {size} rows; give a square matrix, "
            "and one row of positions for each of its orbitals"
        )
        raise Refusal(key, None, why)
    precision = complex if matrix.dtype.kind == "c" else float
    matrix = sparse.csr_array(matrix.astype(precision))
    matrix.sum_duplicates()
    is_sound = np.abs(matrix.data) <= MAX_ENERGY
    if not is_sound.all():
        row, column = _place(matrix, int(is_sound.argmin()))
        why = f"must be finite, and within {MAX_ENERGY:g} eV"
        raise Refusal(f"{key}[{row}, {column}]", matrix[row, column].item(), why)
    return matrix


def _place(matrix: Any, entry: int) -> tuple[int, int]:
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])


def _hermitian_part(key: str, matrix: Any, other_key: str, other: Any) -> Any:
    """The mean of a matrix and the adjoint of the `other`, which may differ only by rounding."""
    adjoint = other.conj().T.tocsr()
    difference = matrix - adjoint
    if not difference.nnz:
        return matrix
    errors = np.abs(difference.data)
    if errors.max() > _ROUNDING * max(np.abs(matrix.data).max(initial=0), 1e-6):
        row, column = _place(difference, int(errors.argmax()))
        subject = "H" if key.startswith("hamiltonian") else "an operator"
        partner = f"{other_key}[{column}, {row}] = {format_value(other[column, row].item())}"
        why = (
            f"is not the conjugate of {partner}, and {subject} must be Hermitian; if the "
            "matrix holds each bond once, add its conjugate transpose"
        )
        raise Refusal(f"{key}[{row}, {column}]", matrix[row, column].item(), why)
    return (matrix + adjoint) / 2


def take_nearest_images(name: str, bonds: Hoppings, positions: Floats, box: Floats) -> None:
    """Fill in the bonds' shifts."""
    to_fractions = np.linalg.pinv(box)
    thinnest = 1 / np.linalg.norm(to_fractions, axis=0).max()
    for some, vector in bonds.with_vectors(positions, box):
        fractions = vector @ to_fractions
        shift = -np.rint(fractions)
        in_box = (fractions + shift) @ box
        # In a slanted box, rounding is certain to find the nearest image only of a short bond.
        is_long = np.einsum("bx,bx->b", in_box, in_box) > (0.499 * thinnest) ** 2
        if is_long.any():
            further, is_tied = _nearest_of_all(in_box[is_long], box)
            if is_tied.any():
                bond = some.start + np.flatnonzero(is_long)[is_tied.argmax()]
                why = (
                    "is a bond too long for the nearest image: two images of its end are equally "
                    "near; take a larger box"
                )
                if name == "hamiltonian":
                    why += ", or give hamiltonian as {cell shift: matrix}"
                key = f"{name}[{bonds.start[bond]}, {bonds.end[bond]}]"
                raise Refusal(key, bonds.value[bond].item(), why)
            shift[is_long] += further
        bonds.cell[some] = narrow_shifts(shift)


def _nearest_of_all(vector: Floats, box: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The shift that makes each vector shortest, and whether another does as well."""
    shifts = np.array(list(itertools.product(range(-2, 3), repeat=len(box))), float)
    least, second = np.full((2, len(vector)), np.inf)
    best = np.zeros(len(vector), int)
    for number, shift in enumerate(shifts):
        length = np.linalg.norm(vector + shift @ box, axis=1)
        best[length < least] = number
        second = np.minimum(second, np.maximum(length, least))
        least = np.minimum(least, length)
    return shifts[best], second - least <= _ROUNDING * second


def narrow_shifts(shifts: NDArray[Any]) -> NDArray[np.int8]:
    if np.abs(shifts).max(initial=0) > MAX_SHIFT:
        why = f"lie more than {MAX_SHIFT} boxes apart; give positions and vectors both in nm"
        raise Refusal("positions", None, why)
    return shifts.astype(np.int8)
