"""Anderson's mixing, which finds a fixed point from the last few steps toward it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.stages.solved import HISTORY

DAMPING = 0.8


@dataclass
class Mixing:
    products: Callable[[list[Floats], list[Floats]], Floats]
    """The scalar products of each of some vectors with each of some others."""
    changes: list[Floats] = field(default_factory=list)
    """The change of the vector and that of its residual, for one step after another."""
    last: list[Floats] = field(default_factory=list)
    """The last vector and its residual, unless the map has been changed since."""

    def step(self, vector: Floats, residual: Floats) -> Floats:
        """The step from a vector, whose `residual` is its image less itself."""
        if self.last:
            self.changes += [vector - self.last[0], residual - self.last[1]]
            del self.changes[: -2 * HISTORY]
        self.last = [vector, residual]
        step = DAMPING * residual
        moves, effects = self.changes[0::2], self.changes[1::2]
        if not moves:
            return step
        found = self.products(effects, [*effects, residual])
        scales = 1 / np.sqrt(np.maximum(found.diagonal(), 1e-300))
        overlaps = found[:, :-1] * np.outer(scales, scales) + 1e-4 * np.eye(len(moves))
        weights = scales * np.linalg.solve(overlaps, scales * found[:, -1])
        for weight, move, effect in zip(weights, moves, effects, strict=True):
            step -= weight * (move + DAMPING * effect)
        return step
