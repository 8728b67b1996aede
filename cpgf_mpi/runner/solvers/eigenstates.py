"""The levels nearest to an energy, by filtered subspace iteration.

A Chebyshev filter damps all that lies beyond the outermost level of a block of vectors. The block
is larger than the number of states wanted, so that a degenerate level is found in full.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian
from cpgf_mpi.runner.solvers.base import Outcome, Solver, State
from cpgf_mpi.stages.solved import NearestStates

_GAIN = 14.0
"""The logarithm of a filter's peak over its stop band. More would lose weak vectors to rounding."""
_FAST, _SLOW = 100.0, 8.0
"""The fall of the residual above which a filter is kept, and below which the block grows."""
_MOST_MOMENTS = 1 << 22
_COLUMNS_AT_ONCE = 8192


@dataclass
class _Progress:
    iterations: int = 0
    filtered: int = 0
    """How many vectors of the block this iteration has filtered."""
    reach: tuple[float, float] = (0.0, 0.0)
    """How far from `near` the wanted levels reach, and where the filter's stop band begins."""
    moments: int = 0
    levels: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)


class EigenstateSolver(Solver):
    def __init__(self, wanted: NearestStates, h: Hamiltonian, is_loud: bool) -> None:
        super().__init__(h, is_loud)
        self._wanted = wanted
        self._count = min(wanted.count, h.size)
        self._scale = Scale(h.centre, h.bound)
        self._near = float(np.clip(wanted.near, *self._scale.ends))
        self._tolerance = wanted.tolerance * h.bound
        self._progress = _Progress()
        self._block: NDArray[Any] = np.empty((0, 0))
        """The vectors as rows, nearest first."""

    def state(self) -> State:
        return State(asdict(self._progress), list(self._block))

    def restore(self, state: State) -> None:
        self._progress, self._block = _Progress(**state.numbers), np.array(state.lines)

    @property
    def _residual(self) -> float:
        return max(self._progress.residuals[: self._count], default=math.inf)

    def steps(self) -> Iterator[int]:
        progress = self._progress
        if not progress.levels:
            self._grow(self._wanted.space_for(self._count))
            progress.reach = self._rotate()
        while (
            self._residual > self._tolerance and progress.iterations < self._wanted.max_iterations
        ):
            coefficients = window_filter(self._scale, self._near, *progress.reach)
            progress.moments = len(coefficients)
            while (row := progress.filtered) < len(self._block):
                is_found = row < self._count and progress.residuals[row] < 0.1 * self._tolerance
                if not is_found:
                    vector = self.h.local_vector(self._block[row])
                    self._block[row] = self.h.series(coefficients, vector).local()
                progress.filtered += 1
                yield 0 if is_found else len(coefficients)
            self._conclude_iteration()

    def _conclude_iteration(self) -> None:
        progress, before = self._progress, self._residual
        reach = self._rotate()
        progress.iterations, progress.filtered = progress.iterations + 1, 0
        gain = before / max(self._residual, 1e-300)
        has_settled = reach[1] > 0.9 * progress.reach[1]
        if gain < _FAST:
            progress.reach = reach
        size = len(self._block)
        if gain < _SLOW and has_settled and size < self.h.size:
            self._grow(size + size // 2)
            progress.reach = reach[0], reach[1] + max(reach[1] - reach[0], 0.15 * reach[1])
        self.say(
            f"eigenstates: iteration {progress.iterations}, residual {self._residual:.1e} eV, "
            f"{size} vectors of {progress.moments} moments"
        )

    def _grow(self, size: int) -> None:
        """Fill the block up with random vectors."""
        dtype = complex if self._wanted.is_complex else float
        earlier = self._block
        for number in range(len(earlier), min(size, self.h.size)):
            values = self.h.random_vector(number, "uniform").local()
            if number == len(earlier):
                self._block = np.empty((min(size, self.h.size), len(values)), dtype)
                self._block[:number] = earlier.reshape(number, len(values))
            self._block[number] = values

    def _rotate(self) -> tuple[float, float]:
        """Turn the block into Ritz vectors, and return the reach of the wanted ones and of all.

        Those of H can lie near the energy by accident, as a blend of levels on both sides. So
        (H - near)² first picks out the nearest, and H then tells apart the two sides.
        """
        block, count = self._block, self._count
        for _ in range(3):
            if self._orthonormalise() < 1e3:
                break
        shifted = np.empty_like(block)
        for row, values in enumerate(block):
            shifted[row] = (self.h @ self.h.local_vector(values)).local() - self._near * values
        squares, turn = np.linalg.eigh(self._products(shifted, shifted))
        distances = np.sqrt(np.abs(squares))
        cut = len(block)
        if cut < self.h.size:
            gaps = np.diff(distances)[count - 1 : (count + cut) // 2]
            cut = count + int(gaps.argmax())
        within = turn[:, :cut].conj().T @ self._products(block, shifted) @ turn[:, :cut]
        turn[:, :cut] = turn[:, :cut] @ np.linalg.eigh(within)[1]
        _combine(turn, block, shifted)
        found = self.h.sum([np.vecdot(block, shifted).real, np.vecdot(shifted, shifted).real])
        order = np.argsort(found[1], kind="stable")
        left = (np.linalg.norm(shifted[row] - found[0, row] * block[row]) ** 2 for row in order)
        self._progress.residuals = np.sqrt(self.h.sum(list(left))).tolist()
        self._progress.levels = (self._near + found[0, order]).tolist()
        del shifted
        self._block = block[order]
        return float(distances[count - 1]), float(distances[-1])

    def _orthonormalise(self) -> float:
        """Make the block orthonormal, to rounding times the condition number that is returned."""
        overlaps = self._products(self._block, self._block)
        scales = 1 / np.sqrt(overlaps.diagonal().real)
        weights, turn = np.linalg.eigh(overlaps * np.outer(scales, scales))
        weights = np.maximum(weights, 1e-15 * weights[-1])
        _combine(scales[:, None] * turn / np.sqrt(weights), self._block)
        return float(weights[-1] / weights[0])

    def _products(self, left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
        total = np.zeros((len(left), len(right)), left.dtype)
        for part in _parts(left):
            total += left[:, part].conj() @ right[:, part].T
        return self.h.sum(total)

    def outcome(self) -> Outcome:
        progress, count = self._progress, self._count
        order = np.argsort(progress.levels[:count])
        fourth = self.h.sum([np.sum(np.abs(self._block[row]) ** 4) for row in order])
        columns = np.full((3, self._wanted.count), np.nan)
        columns[:2, :count] = np.array([progress.levels, progress.residuals])[:, order]
        columns[2, :count] = 1 / (self.h.size * fourth)
        residual = self._residual
        head = [residual <= self._tolerance, progress.iterations, residual, progress.moments]
        return Outcome(
            np.r_[head, columns.ravel()], (np.abs(self._block[row]) ** 2 for row in order)
        )


def window_filter(scale: Scale, near: float, wanted: float, stop: float) -> Floats:
    """The coefficients of Dolph's window, which peaks at 1 and is flat beyond `stop` from `near`.

    In the angle θ = arccos h it is T_2n(cos ½(θ - θ₀) / cos ½δ) and its mirror image. θ₀ lies
    midway between the levels at `wanted` on either side, so that these gain alike.
    """

    def angles(energies: Floats) -> Floats:
        return np.arccos(np.clip((energies - scale.centre) / scale.bound, -1, 1))

    sides = np.array([-1.0, 1.0])
    middle = angles(near + sides * wanted).mean()
    width = np.abs(angles(near + sides * stop) - middle).max().clip(_GAIN / _MOST_MOMENTS, 2.5)
    order = math.ceil(_GAIN / (2 * math.acosh(1 / math.cos(width / 2))))

    def window(energies: Floats) -> Floats:
        turned = angles(energies) + middle * sides[:, None]
        ratios = np.abs(np.cos(turned / 2)) / math.cos(width / 2)
        values = np.cosh(2 * order * np.arccosh(ratios + 0j)).real
        return np.asarray(values.sum(axis=0) / math.cosh(_GAIN))

    return scale.expand(window, order + 1, 2 * order + 2)


def _parts(block: NDArray[Any]) -> Iterator[slice]:
    return (slice(at, at + _COLUMNS_AT_ONCE) for at in range(0, block.shape[1], _COLUMNS_AT_ONCE))


def _combine(weights: NDArray[Any], *blocks: NDArray[Any]) -> None:
    """Row j ← Σ_k weights[k, j] · row k, in place."""
    for block in blocks:
        for part in _parts(block):
            block[:, part] = weights.T @ block[:, part]
