"""The points at which a landscape is read: a sample's orbitals, or the midpoints of its bonds."""

import enum
from collections.abc import Callable

import numpy as np

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.profiles.boxes import difference


class Points(enum.Enum):
    """How a function of position is read."""

    SITES = "sites"
    BONDS = "bonds"
    """At the midpoints of the bonds."""
    STEPS = "steps"
    """As the function's value at a bond's end, less its value at the start."""

    def read(
        self, function: Callable[..., Floats], where: Sites | Bonds, chosen: Flags | None = None
    ) -> Floats:
        """A function's values at some sites or bonds; or as a flat array, at the `chosen` ones."""

        def picked(parts: list[Floats]) -> list[Floats]:
            if chosen is None:
                return parts
            return [np.broadcast_to(part, chosen.shape)[chosen] for part in parts]

        if self is Points.STEPS and isinstance(where, Bonds):
            return difference(function, picked(where.points), picked(where.steps))
        return function(*picked(where.points))
