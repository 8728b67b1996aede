"""The stage that keeps a product of two vectors apart by place. It runs on the host."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.base import Engine
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.base import Stage, Tally


class Bins(Protocol):
    """A linear map from a number on each orbital to `count` totals."""

    @property
    def count(self) -> int: ...

    def reaches(self, system: System, rows: range) -> bool:
        """Whether any orbital of these rows may count."""

    def add(self, system: System, rows: range, values: Floats, totals: Floats) -> None:
        """Add some rows' `values`, in row format, into the `totals`."""


@dataclass(frozen=True)
class Gather(Stage):
    """sum ← the totals in each bin of Re(conj(left_i) · right_i), for two whole vectors."""

    name: str
    left: str
    right: str
    bins: Bins

    reads_rows = True

    @property
    def vector_names(self) -> tuple[str, ...]:
        return self.left, self.right

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.bins.count,)}

    @property
    def cost(self) -> float:
        return 60.0

    def run(self, engine: Engine, tally: Tally, *_: Any) -> None:
        system = engine.setup.system
        totals = np.zeros(self.bins.count)
        for rows in engine.chunks(engine.strip):
            if self.bins.reaches(system, rows):
                left = engine.read(self.left, rows)
                right = left if self.right == self.left else engine.read(self.right, rows)
                with np.errstate(all="ignore"):  # a divergence is reported from the norms
                    values = system.on_originals((left.conj() * right).real)
                    self.bins.add(system, rows, values, totals)
        tally.add(self.name, (0,), totals[None])
