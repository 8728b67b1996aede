"""The filter F that picks an energy out of a wave in time. A record's first row is its trace."""

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Kernel, Scale
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import Heading

_STATES = Form(Heading("density of states", "", ""))
_NO_STATES = 1e-4
"""The share of its mean over the band below which a density of states is rounding."""


def filtered(
    scale: Scale, moments: Floats, energies: Floats, eta: float, kernel: Kernel | None
) -> Floats:
    """The traces with F, which is a Gaussian of the half-width η unless a kernel is asked for."""
    if kernel:
        return scale.density(moments, energies, eta, kernel)
    return scale.gaussian_density(moments, energies, eta)


def states_of(scale: Scale, records: Floats, rows: Floats) -> Floats:
    """The first of some `filtered` rows, as a divisor: NaN where F meets no state."""
    fewest = _NO_STATES * records[:, :1, :1] / (2 * scale.bound)
    return np.where(rows[:, :1] > fewest, rows[:, :1], np.nan)


def states_formula(scale: Scale, kernel: Kernel | None, row: tuple[int, ...] = (0,)) -> Formula:
    """The trace of F, from the `row` of a record that holds it."""

    def states(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        traces = np.moveaxis(records, 0, -2)[row]
        return filtered(scale, traces[:, :count], energies, eta, kernel)

    return Formula(_STATES, states)
