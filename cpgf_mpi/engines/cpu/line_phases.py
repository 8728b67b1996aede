"""The phases of a magnetic field and a twist, as a factor for each line times a profile along it.

In the Landau gauge a bond's phase depends on its column only where the bond crosses a seam. So all
lines in which the same bonds cross the same seams share their profiles, and most of those are 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bond, StraightPaths
from cpgf_mpi.hamiltonian.realisation import Realisation


@dataclass(frozen=True)
class LinePhases:
    """The phases of some paths, in lines that are alike. Line n is at (`rows[n]`, `layers[n]`)."""

    realisation: Realisation
    paths: Sequence[Bond]
    rows: Indices
    layers: Indices

    @property
    def geometry(self) -> Geometry:
        return self.realisation.system.geometry

    def line_factors(self) -> NDArray[Any]:
        """The phase factors in each line's first cell, with shape (paths, lines)."""
        first_cells = self.geometry.cell_of(self.rows, self.layers * self.geometry.section[1])
        return np.asarray(np.exp(1j * self._phases(first_cells)))

    def profiles(self) -> NDArray[Any]:
        """The phase factors relative to the first cell, with shape (paths, columns in a layer)."""
        width = self.geometry.section[1]
        columns = self.layers[0] * width + np.arange(width)
        phases = self._phases(self.geometry.cell_of(np.full(width, self.rows[0]), columns))
        return np.asarray(np.exp(1j * (phases - phases[:, :1])))

    def _phases(self, cells: Indices) -> Floats:
        """The phase of each path from each cell, in radians."""
        geometry = self.geometry
        shifts = np.array([path.shift for path in self.paths])[:, None]
        # A bond over an open edge leads nowhere, so it may as well have the phase of the others.
        crossings = (cells + shifts) // geometry.grid * geometry.periodic
        kind = self.rows[0] % len(geometry.origins)
        origins = geometry.origins[kind, [path.start for path in self.paths]]
        starts = origins[:, None] + cells @ geometry.cell_steps
        vectors = np.array([path.vector for path in self.paths], float)[:, None]
        return self.realisation.phases_along(StraightPaths(starts, vectors, crossings))
