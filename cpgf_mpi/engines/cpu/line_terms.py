"""An operator's terms as offsets and weights, for one class of lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.engines.cpu.line_code import Factor
from cpgf_mpi.engines.cpu.line_phases import LinePhases
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.stencil_terms import CONSTANT, CellTable, StencilTerm, hops_of
from cpgf_mpi.geometry.bonds import Bond
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System

_FLAT = 1e-11
"""The tolerance within which a profile counts as 1."""
_HOP = np.dtype([(name, np.int64) for name in ("kind", "target", *StencilTerm._fields, "path")])
_NO_PATH = -1


class LineTerms(NamedTuple):
    """The terms of a line, as arrays with an entry a term. Offsets count from the line's start."""

    strands: Indices
    sources: Indices
    factors: Indices
    factor_offsets: Indices
    weights: NDArray[Any]
    """The weights, with shape (terms, lines); or (terms, 1), if all lines have the same."""


@dataclass(frozen=True)
class HopArrays:
    """An operator's hops, as arrays. A Wannier model has too many to go through one by one."""

    hops: NDArray[Any]
    weights: NDArray[Any]
    paths: list[Bond]

    @classmethod
    def of(cls, system: System, operator: Operator, tables: Sequence[CellTable]) -> "HopArrays":
        paths: dict[Bond, int] = {}
        records, weights = [], []
        for hop in hops_of(system, operator, tables):
            weight = hop.weight if system.is_complex else hop.weight.real
            if weight:
                path = paths.setdefault(hop.path, len(paths)) if hop.path else _NO_PATH
                records.append((hop.kind % system.row_kinds, hop.target, *hop.term, path))
                weights.append(weight)
        return cls(np.array(records, _HOP), np.array(weights, complex), list(paths))

    @property
    def is_plain(self) -> Flags:
        """Whether each hop is the same in every cell."""
        return np.asarray((self.hops["table"] == CONSTANT) & (self.hops["path"] == _NO_PATH))

    def where(self, is_chosen: Flags) -> "HopArrays":
        return HopArrays(self.hops[is_chosen], self.weights[is_chosen], self.paths)


class TermMaker:
    """Makes the terms of one class of lines after another, and collects the profiles they use."""

    def __init__(self, lines: LineLayout, stencil: HopArrays, realisation: Realisation) -> None:
        self._lines, self._stencil, self._realisation = lines, stencil, realisation
        self._geometry = lines.setup.system.geometry
        self._profile_numbers: dict[bytes, int] = {}
        self.profiles: list[Floats] = []
        """The profiles so far. Each has a real number for each column of a layer."""

    def terms(self, rows: Indices, layers: Indices) -> LineTerms:
        """The terms of the lattice's lines at (`rows[n]`, `layers[n]`), which must be alike."""
        hops, layer = self._stencil.hops, int(layers[0])
        is_used = hops["kind"] == rows[0] % self._geometry.row_kinds
        if self._lines.layers > 1 and not self._geometry.periodic[1]:
            is_used &= np.isin(layer + hops["layer"], range(self._lines.layers))
        hops, weights = hops[is_used], self._stencil.weights[is_used, None]
        profiles = np.full(len(hops), CONSTANT)
        if (hops["path"] != _NO_PATH).any():
            hops, weights, profiles = self._with_phases(hops, weights, rows, layers)
        strands = (self._on_strand(hops, profiles, layer, x) for x in range(self._lines.weave))
        places = (np.concatenate(arrays) for arrays in zip(*strands, strict=True))
        return LineTerms._make([*places, np.tile(weights, (self._lines.weave, 1))])

    def _with_phases(
        self, hops: NDArray[Any], weights: NDArray[Any], rows: Indices, layers: Indices
    ) -> tuple[NDArray[Any], NDArray[Any], Indices]:
        """The hops and their weights with the phases put in, and the number of each hop's profile.

        A hop with a profile becomes two, for the profile's real part and for its imaginary part.
        """
        phased = np.flatnonzero(hops["path"] != _NO_PATH)
        paths = [self._stencil.paths[number] for number in hops["path"][phased]]
        phases = LinePhases(self._realisation, paths, rows, layers)
        weights = weights.repeat(len(rows), axis=1)
        weights[phased] *= phases.line_factors()

        profiles = phases.profiles()
        varies = np.abs(profiles - 1).max(axis=1) > _FLAT
        doubled = phased[varies]
        real = np.full(len(hops), CONSTANT)
        real[doubled] = [self._number_of(profile) for profile in profiles[varies].real]
        imaginary = np.array([self._number_of(profile) for profile in profiles[varies].imag], int)
        return (
            np.concatenate([hops, hops[doubled]]),
            np.concatenate([weights, 1j * weights[doubled]]),
            np.concatenate([real, imaginary]),
        )

    def _number_of(self, profile: Floats) -> int:
        number = self._profile_numbers.setdefault(profile.tobytes(), len(self.profiles))
        if number == len(self.profiles):
            self.profiles.append(profile)
        return number

    def _on_strand(
        self, hops: NDArray[Any], profiles: Indices, layer: int, x: int
    ) -> tuple[Indices, Indices, Indices, Indices]:
        """The arrays of `LineTerms` other than the weights, for strand `x` of each component."""
        lines = self._lines
        weave, width = lines.weave, lines.tiling.width
        columns, source_x = np.divmod(x + hops["x"], weave)
        sideways = columns * lines.setup.copies
        away = hops["row"] * lines.layers + (layer + hops["layer"]) % lines.layers - layer

        source_strands = (away * lines.components + hops["plane"]) * weave + source_x
        sources = source_strands * lines.planes * width + sideways

        own_table = (hops["table"] * weave + x) * width
        far_table = ((away * len(lines.tables) + hops["table"]) * weave + source_x) * width
        tables = np.where(hops["table_at_source"], far_table + sideways, own_table)
        has = [hops["table"] != CONSTANT, profiles != CONSTANT]
        factors = np.select(has, [Factor.TABLE, Factor.PROFILE], Factor.NONE)
        factor_offsets = np.select(has, [tables, (profiles * weave + x) * width], 0)
        return hops["target"] * weave + x, sources, factors, factor_offsets
