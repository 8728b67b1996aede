"""The damped Chebyshev recursion on a sparse matrix, as leads and their surroundings take it:

    (1 + a) v[n+1] = 2h v[n] - (1 - a) v[n-1]

A lead repeats, so most of its elements lie on a few diagonals. `LANES` rows go through the loop at
once, with one load for each diagonal that they share, and equal runs of elements are stored once.
A complex matrix is taken as a real one of twice the size.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import compiled
from cpgf_mpi.engines.cpu.simd import LANES, load, store
from cpgf_mpi.engines.cpu.subnormals import flush_subnormals, restore_mode
from cpgf_mpi.engines.sparse import aligned

_FEWEST_IN_A_RUN = 3
"""Fewer elements of one diagonal among `LANES` rows are faster one by one."""
_ROWS_AT_ONCE = 1 << 17


class _Packed(NamedTuple):
    """The factors of a step. A *run* is one diagonal in a block of `LANES` rows."""

    numbers: NDArray[Any]
    """The distinct runs, one after another."""
    back: NDArray[np.uint32]
    """Where the factors on v[n-1] of each block start in `numbers`."""
    first_run: NDArray[np.uint32]
    run_numbers: NDArray[np.uint32]
    run_columns: NDArray[np.uint32]
    lone_rows: NDArray[np.uint32]
    lone_columns: NDArray[np.uint32]
    lone_numbers: NDArray[Any]


class DampedRecursion:
    """Some `waves` that follow one recursion. Their places count through the real parts first."""

    def __init__(self, h: Any, damping: Floats, dtype: Any, planes: int, waves: int) -> None:
        size = len(damping)
        self._pitch = -(-size // LANES) * LANES
        whole = planes * self._pitch + 2 * LANES  # a run may reach past either end
        self._flat = aligned(waves * 2 * whole, dtype).reshape(waves, 2, whole)
        self.values = self._flat[..., LANES:-LANES].reshape(waves, 2, planes, -1)[..., :size]
        """The vectors, by (wave, n % 2, real or imaginary part, orbital)."""
        self._damping = damping
        self._packed = _packed(h, np.pad(damping, (0, self._pitch - size)), dtype, planes)

    def places(self, orbitals: Indices) -> NDArray[np.uint32]:
        """The places of some orbitals, by (real or imaginary part, orbital)."""
        planes = np.arange(self.values.shape[2])[:, None]
        return np.asarray(LANES + planes * self._pitch + orbitals, np.uint32)

    def start(self, wave: int, orbitals: Indices, source: NDArray[Any]) -> None:
        """Set v[0] for the Green function's action on a source."""
        self.values[wave] = 0
        first = source / (1 + self._damping[orbitals])
        for plane, part in zip(self.values[wave, 0], (first.real, first.imag), strict=False):
            plane[orbitals] = part

    def advance(self, wave: int, first: int, watched: NDArray[np.uint32], seen: Any) -> None:
        """Take a step from v[first] on for each row of `seen`, which gets the `watched` places."""
        vectors = self._flat[wave]
        _advance(self._packed, vectors[first % 2], vectors[1 - first % 2], watched, seen)


def _packed(h: Any, damping: Floats, dtype: Any, planes: int) -> _Packed:
    from scipy import sparse  # slow to import

    forward = sparse.csr_array(h, copy=True)
    forward.resize(len(damping), len(damping))
    forward = sparse.diags_array(2 / (1 + damping)) @ forward
    real, imaginary = forward.real.astype(dtype), forward.imag.astype(dtype)
    blocks = [[real, -imaginary], [imaginary, real]] if planes == 2 else [[real]]
    matrix = sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()
    back = np.tile((damping - 1) / (damping + 1), planes).astype(dtype).reshape(-1, LANES)
    starts = range(0, matrix.shape[0], _ROWS_AT_ONCE)
    parts = [_runs_of(matrix[first : first + _ROWS_AT_ONCE].tocoo(), first) for first in starts]
    runs, run_blocks, columns, *lone = map(np.concatenate, zip(*parts, strict=True))
    every = np.vstack([back, runs])
    as_bytes = every.view(f"V{LANES * every.itemsize}").ravel()
    _, distinct, numbers = np.unique(as_bytes, return_index=True, return_inverse=True)
    kept = aligned(LANES * len(distinct), dtype)
    kept[:] = every[distinct].ravel()
    first_run = np.searchsorted(run_blocks, np.arange(len(back) + 1))
    back_numbers, run_numbers = np.split(LANES * numbers, [len(back)])
    places = back_numbers, first_run, run_numbers, columns + LANES, lone[0] + LANES, lone[1] + LANES
    return _Packed._make([kept, *(one.astype(np.uint32) for one in places), lone[2]])


def _runs_of(part: Any, first_row: int) -> tuple[NDArray[Any], ...]:
    """The runs of some rows with their blocks and first columns, and then the lone elements."""
    rows, columns = part.row.astype(np.int64) + first_row, part.col.astype(np.int64)
    blocks, lanes = np.divmod(rows, LANES)
    keys = (blocks << 32) + columns - lanes + LANES
    distinct, run, counts = np.unique(keys, return_inverse=True, return_counts=True)
    is_run = counts >= _FEWEST_IN_A_RUN
    is_lone = ~is_run[run]
    runs = np.zeros((is_run.sum(), LANES), part.dtype)
    runs[(np.cumsum(is_run) - 1)[run[~is_lone]], lanes[~is_lone]] = part.data[~is_lone]
    run_blocks, starts = np.divmod(distinct[is_run], 1 << 32)
    return runs, run_blocks, starts - LANES, rows[is_lone], columns[is_lone], part.data[is_lone]


@compiled
def _advance(
    packed: _Packed,
    newest: NDArray[Any],
    older: NDArray[Any],
    watched: NDArray[np.uint32],
    seen: NDArray[Any],
) -> None:
    mode = flush_subnormals()
    numbers, back, first_run, run_numbers, run_columns, rows, columns, lone = packed
    for step in range(len(seen)):
        for block in range(len(back)):
            at = (block + 1) * LANES
            total = load(numbers, np.int64(back[block])) * load(older, at)
            for run in range(first_run[block], first_run[block + 1]):
                factors = load(numbers, np.int64(run_numbers[run]))
                total = total + factors * load(newest, np.int64(run_columns[run]))
            store(older, at, total)
        for element in range(len(lone)):
            older[rows[element]] += lone[element] * newest[columns[element]]
        for place in range(len(watched)):
            seen[step, place] = older[watched[place]]
        newest, older = older, newest
    restore_mode(mode)
