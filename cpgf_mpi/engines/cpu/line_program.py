"""An operator on one strip, as the code and the numbers that each of its lines is stepped with.

Lines fall into a few *classes*, which differ in their kind of row, their sublattices, or the edges
that their bonds cross. Each class has code of its own for each part of the lattice.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.jit import local_processor
from cpgf_mpi.engines.cpu.line_code import (
    Factor,
    Mode,
    Recipe,
    Written,
    WrittenTerm,
    line_function,
)
from cpgf_mpi.engines.cpu.line_terms import HopArrays, LineTerms, TermMaker
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.stencil_loops import LineData
from cpgf_mpi.engines.sparse import aligned
from cpgf_mpi.geometry.bonds import Bond
from cpgf_mpi.hamiltonian.realisation import Realisation

MOST_WRITTEN_TERMS = 400
"""The most terms of a line that fit the instruction cache. More are read from a listing."""
FEWEST_WRITTEN_ORBITALS = 20_000
"""The size below which a lattice takes a listing too, as its steps would not repay compiling."""
_DIGITS = 14
"""The number of digits to which two weights must agree to count as the same."""


class ClassCode(NamedTuple):
    """What the lines of one class need. `written` and `listings` have an entry for each part."""

    written: list[Written | None]
    listings: list[Indices]
    weights: NDArray[Any]
    """The weights, with shape (lines, slots); or (1, slots), if all lines have the same."""


class LineProgram:
    """The code and weights of one operator on the stored `rows`, which include the halos."""

    def __init__(
        self, lines: LineLayout, rows: range, stencil: HopArrays, realisation: Realisation
    ) -> None:
        self._lines = lines
        self._functions: dict[Mode, Indices] = {}
        geometry = lines.setup.system.geometry
        maker = TermMaker(lines, stencil, realisation)
        class_of_line = _classes(lines, rows, stencil.paths)
        weights_of_line = np.zeros(len(class_of_line), np.int64)
        self._classes: list[ClassCode] = []
        first_weight = 0
        for number in range(class_of_line.max() + 1):
            members = np.flatnonzero(class_of_line == number)
            row, layer = np.divmod(members, lines.layers)
            row += rows.start
            terms = maker.terms(row % geometry.rows if geometry.rows_wrap else row, layer)
            code = _class_code(lines, terms, lines.part_of[row[0] % 2, layer[0] % 2].ravel())
            sets, slots = code.weights.shape
            weights_of_line[members] = first_weight + 2 * slots * np.arange(sets)
            first_weight += 2 * slots * sets
            self._classes.append(code)

        usual, stretch_of_line = _stretches(class_of_line, _row_period(lines) * lines.layers)
        self.usual_classes = [self._classes[number] for number in usual]
        """The classes of the first lines, had they been far from the ends. They then repeat."""
        self.is_written = all(code.written[0] for code in self._classes)

        listings = [listing for code in self._classes for listing in code.listings]
        starts = np.cumsum([0, *map(len, listings)])[:-1]
        weights = np.concatenate([code.weights.ravel() for code in self._classes])
        self.data = LineData(
            class_of_line=class_of_line,
            stretch_of_line=stretch_of_line,
            listing=np.concatenate(listings),
            listing_starts=starts.reshape(-1, lines.parts),
            weights=weights.view(float).astype(lines.setup.dtype),
            weights_of_line=weights_of_line,
            profiles=_tiled(lines, maker.profiles),
        )

    @staticmethod
    def bytes_needed(lines: LineLayout, own_rows: int) -> int:
        """The approximate bytes of a program. Only what grows with the lattice is counted."""
        terms = 2 * len(lines.setup.system.stencil[0]) * lines.weave if lines.has_line_phases else 0
        return (own_rows + 2 * lines.halo) * lines.layers * (24 + 2 * terms * lines.itemsize)

    def functions(self, mode: Mode) -> Indices:
        """The addresses of the code, with shape (classes, parts). It is compiled on first use."""
        if mode not in self._functions:
            lines = self._lines
            shared = local_processor(), lines.itemsize, lines.planes, lines.setup.copies, mode
            recipes = [Recipe(*shared, one) for code in self._classes for one in code.written]
            addresses = np.array([line_function(recipe) for recipe in recipes], np.int64)
            self._functions[mode] = addresses.reshape(-1, lines.parts)
        return self._functions[mode]


def _row_period(lines: LineLayout) -> int:
    return math.lcm(lines.periods[0], lines.setup.system.row_kinds)


def _stretches(classes: Indices, period: int) -> tuple[Indices, Indices]:
    """The usual class at each place in the period, and the stretch of each line.

    A stretch is a run of lines that have their usual classes. Any other line has the stretch -1.
    """
    usual = np.array(
        [np.bincount(classes[first::period], minlength=1).argmax() for first in range(period)]
    )
    is_unusual = classes != np.resize(usual, len(classes))
    return usual, np.where(is_unusual, -1, np.cumsum(is_unusual))


def _classes(lines: LineLayout, rows: range, paths: list[Bond]) -> Indices:
    """The class of each line, for an operator whose hops along `paths` have phases."""
    geometry = lines.setup.system.geometry
    row_period, layer_period = _row_period(lines), lines.periods[1]
    row_reach, layer_reach = 0, lines.reach.layers
    if paths:  # they go by the bond itself, and not by its nearest image
        farthest = np.abs([path.shift for path in paths]).max(axis=0)
        row_reach, layer_reach = farthest[-1], farthest[1] if len(farthest) == 3 else 0
    by_row = _alike(np.array(rows), geometry.rows, row_period, row_reach)
    by_layer = _alike(np.arange(lines.layers), lines.layers, layer_period, layer_reach)
    return np.ravel(by_row[:, None] * (by_layer.max() + 1) + by_layer)


def _alike(places: Indices, size: int, period: int, reach: int) -> Indices:
    """The class of each place along a side, from 0 on. Each place near an end has its own."""
    within = places % size
    is_near_an_end = (within < reach) | (within >= size - reach)
    keys = np.where(is_near_an_end, within + 1, 0) * period + places % period
    return np.unique(keys, return_inverse=True)[1]


def _class_code(lines: LineLayout, terms: LineTerms, part_of_strand: Indices) -> ClassCode:
    strands = [np.flatnonzero(part_of_strand == part) for part in range(lines.parts)]
    orbitals = lines.setup.system.geometry.orbitals_in_all * lines.setup.copies
    if len(terms.strands) > MOST_WRITTEN_TERMS or orbitals < FEWEST_WRITTEN_ORBITALS:
        listings = [_listing(lines, terms, some) for some in strands]
        return ClassCode([None] * lines.parts, listings, terms.weights.T)

    weights, slots, turns = _shared_weights(terms.weights)
    places = zip(slots, turns, terms.sources, terms.factors, terms.factor_offsets, strict=True)
    every = [
        WrittenTerm(int(slot), int(turn), int(source), Factor(factor), int(offset))
        for slot, turn, source, factor, offset in places
    ]
    is_real = ~weights.imag.any(axis=1)
    real_slots = frozenset(np.flatnonzero(is_real).tolist())

    def target(strand: int) -> tuple[int, tuple[WrittenTerm, ...]]:
        own = tuple(every[number] for number in np.flatnonzero(terms.strands == strand))
        return strand * lines.planes * lines.tiling.width, own

    written: list[Written | None] = [
        Written(tuple(map(target, some.tolist())), real_slots, lines.tiling.width)
        for some in strands
    ]
    return ClassCode(written, [np.zeros(0, np.int64)] * lines.parts, weights.T)


def _shared_weights(weights: NDArray[Any]) -> tuple[NDArray[Any], Indices, Indices]:
    """The weights of the slots; and for each term a slot and a turn, whose power of i it takes."""
    turns = np.floor(np.angle(weights[:, 0]) / (np.pi / 2) + 0.501).astype(np.int64) % 4
    upright = weights * np.array([1, -1j, -1, 1j])[turns, None]
    rounded = np.round(upright / np.abs(weights).max(initial=0), _DIGITS) + 0.0
    upright.imag[~rounded.imag.any(axis=1)] = 0
    slot_of: dict[bytes, int] = {}
    slots = np.array([slot_of.setdefault(one.tobytes(), len(slot_of)) for one in rounded], int)
    _, first_terms = np.unique(slots, return_index=True)
    half_turns = turns[first_terms] & 2  # so that no sum has to begin with a change of sign
    return upright[first_terms] * (1 - half_turns[:, None]), slots, (turns + half_turns[slots]) % 4


def _listing(lines: LineLayout, terms: LineTerms, strands: Indices) -> Indices:
    """The listing for some strands, as `Recipe` describes it. Each term has a slot of its own."""
    slots = np.arange(len(terms.strands))
    entries = np.stack([terms.sources, slots, terms.factor_offsets], axis=1)
    pieces: list[Any] = [[len(strands)]]
    for strand in strands:
        pieces.append([strand * lines.planes * lines.tiling.width])
        for factor in Factor:
            chosen = entries[(terms.strands == strand) & (terms.factors == factor)]
            pieces += [[len(chosen)], chosen.ravel()]
    return np.concatenate(pieces, dtype=np.int64)


def _tiled(lines: LineLayout, profiles: list[Floats]) -> NDArray[Any]:
    """The profiles with shape (tiles, numbers), each tile laid out like a line of a real vector."""
    tiling = lines.tiling
    shape = (tiling.tiles, len(profiles), lines.weave, tiling.width)
    tiled = aligned(math.prod(shape), lines.setup.dtype).reshape(shape)
    for number, profile in enumerate(profiles):
        padded = np.resize(profile, (tiling.columns, lines.weave))
        tiling.scatter(padded.T, tiled[:, number])
    return tiled.reshape(tiling.tiles, math.prod(shape[1:]))
