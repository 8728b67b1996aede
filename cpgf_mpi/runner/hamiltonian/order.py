"""Conversion between a strip in row format and the list of all present orbitals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Indices
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.hamiltonian.functions import called


class OrbitalOrder:
    """One rank's view of the orbitals' order in `Hamiltonian.matrices`.

    Whatever needs the whole list is collective.
    """

    def __init__(self, realisation: Realisation, strip: range, team: Team) -> None:
        self._realisation = realisation
        self.strip = strip
        self._team = team

    @functools.cached_property
    def present(self) -> Flags:
        chunks = self._realisation.system.geometry.row_chunks(self.strip)
        return np.concatenate([self._realisation.present(rows) for rows in chunks])

    @functools.cached_property
    def count(self) -> int:
        return int(self.present.sum())

    def in_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """The strip in row format, from a value for each of its own present orbitals."""
        strip = np.zeros(self.present.shape, values.dtype)
        strip[self.present] = values
        return strip

    @functools.cached_property
    def _places(self) -> Indices:
        """Where each present orbital of the strip stands in the whole list."""
        system = self._realisation.system
        own = system.geometry.orbital_numbers(self.strip, system.row_shape[0])[self.present]
        every = self._team.broadcast(np.sort(np.concatenate(self._team.gather(own) or [own])))
        return np.searchsorted(every, own)

    def strip_of(self, values: NDArray[Any]) -> NDArray[Any]:
        """The strip's part, in row format, of an array with a value for every present orbital."""
        return self.in_rows(values[self._places])

    def gathered(self, strip: NDArray[Any]) -> NDArray[Any] | None:
        """The values of all present orbitals, from each rank's strip. Only the root gets them."""
        parts = self._team.gather((self._places, strip[self.present]))
        if not parts:
            return None
        values = np.empty(sum(len(places) for places, _ in parts), strip.dtype)
        for places, own in parts:
            values[places] = own
        return values

    def evaluated(
        self, function: Callable[..., Any], dtype: type[np.floating[Any]]
    ) -> NDArray[Any]:
        """A function of x, y and z on the strip's present orbitals. It needs no other rank."""
        system, parts = self._realisation.system, []
        for rows in system.geometry.row_chunks(self.strip):
            present = self._realisation.present(rows)
            points = system.sites(rows).positions[present]
            if system.displacing_terms:
                points += system.displacement(points)
            found = np.zeros(0)
            if len(points):
                found = called(function, "the vector's function", "x, y and z in nm", *points.T)
            precision = np.result_type(dtype, np.complex64) if np.iscomplexobj(found) else dtype
            parts.append(np.zeros(present.shape, precision))
            with np.errstate(over="ignore"):  # an infinity is refused by the caller
                parts[-1][present] = found
        return np.concatenate(parts)
