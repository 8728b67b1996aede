"""The centres that go with H(R).

The velocity is the hopping times the bond, so a centre that is off by a lattice vector gives a
wrong conductivity and leaves the bands as they were. Wannier90 writes the centres in two places,
and they need not agree with each other or with H(R). Where the files leave a choice, it goes to the
centres that make the strong hoppings short.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.wannier90.elements import MatrixElements
from cpgf_mpi.wannier90.images import shortest_lengths
from cpgf_mpi.wannier90.lines import NM_PER_ANGSTROM, FileLines, Integers
from cpgf_mpi.wannier90.win import Win

_SAME_PLACE = 1e-5
"""The tolerance on a centre, in nm or in lattice vectors; well above either file's rounding."""
_CLEARLY_SHORTER = 0.8
_FAR_SHORTER = 0.5
"""Factors on Σ|t|²d², over hoppings t of length d.

The first is enough to choose between two files, and the second to distrust the only file.
"""


def read_centres(path: Path, size: int) -> Floats:
    """The rows of `_centres.xyz` that start with X, in nm. The other rows are atoms."""
    lines = FileLines(path, titles=2)
    centres = []
    for row, text in enumerate(lines.texts):
        name, _, position = " ".join(text.split()).partition(" ")
        if name == "x":
            centres.append(lines.numbers(row, "X x y z", 3, position))
            if row == len(lines) - 1:
                lines.check_last_number()
    if len(centres) != size:
        why = f"the file has {len(centres)} centres (rows that start with X), not {size}"
        raise lines.fault(len(lines), f"{why}; it may be truncated, or from another run")
    return np.asarray(NM_PER_ANGSTROM * np.array(centres), float)


def xyz_fits_the_orbitals(win: Win) -> bool:
    """Whether `_centres.xyz` goes with the orbitals.

    It does not if Wannier90 has sorted the centres or moved them home, for that file alone.
    """
    is_sorted = win.is_true("transport") and "lcr" in win.text("transport_mode", "bulk")
    return not (is_sorted or win.is_true("translate_home_cell"))


def better_centres(
    terms: MatrixElements, vectors: Floats, of_tb: Floats, of_xyz: Floats | None, guided: bool
) -> Floats | None:
    """The centres of `_tb.dat`, unless there is reason to distrust them.

    They are phases of overlaps, taken on the principal branch. `guiding_centres` picks other
    branches for the centres in `_centres.xyz`, which matters when a centre is far from the origin
    and the mesh is coarse.
    """
    if of_xyz is None:
        return None if guided and misplaced_orbital(terms, vectors, of_tb) is not None else of_tb
    if np.allclose(of_tb, of_xyz, rtol=0, atol=_SAME_PLACE):
        return of_tb
    if guided:
        return of_xyz
    if _extent(terms, vectors, of_xyz) < _CLEARLY_SHORTER * _extent(terms, vectors, of_tb):
        return of_xyz
    return of_tb


def _extent(terms: MatrixElements, vectors: Floats, centres: Floats) -> float:
    """Σ|t|²d², over hoppings t of length d."""
    return float(abs(terms.values) ** 2 @ (terms.bonds(vectors, centres) ** 2).sum(axis=1))


def translated_centres(
    terms: MatrixElements, vectors: Floats, centres: Floats, middle: Floats, mesh: Integers
) -> Floats:
    """The centres moved to within half a cell of `middle`, as Wannier90 moves them for H(R).

    They stay as they are if that suits the hoppings as well, since H(R) may be from a run with
    other settings.
    """
    terms = terms.only(terms.starts != terms.ends)
    supercell = mesh[:, None] * vectors

    def extent(chosen: MatrixElements, cells: Floats) -> float:
        bonds = chosen.bonds(vectors, centres + cells @ vectors)
        return float(abs(chosen.values) ** 2 @ shortest_lengths(bonds, supercell) ** 2)

    # A move along an axis with a single k changes nothing in H(R).
    past_the_edge = (centres @ np.linalg.inv(vectors) - middle + 0.5) * (mesh > 1) + 0.5 * (
        mesh == 1
    )
    moves = -np.floor(past_the_edge + _SAME_PLACE)
    other_moves = -np.floor(past_the_edge - _SAME_PLACE)

    # Rounding decided the side for a centre on the edge, so its hoppings must tell. The best
    # connected goes first.
    is_settled = (moves == other_moves).all(axis=1)
    coupling = np.zeros((terms.size, terms.size))
    np.add.at(coupling, (terms.starts, terms.ends), abs(terms.values) ** 2)
    while not is_settled.all():
        orbital = np.where(is_settled, -1, coupling @ is_settled).argmax()
        to_settled = terms.only((terms.starts == orbital) & is_settled[terms.ends])
        extents = {}
        for move in sorted(
            set(itertools.product(*zip(moves[orbital], other_moves[orbital], strict=True)))
        ):
            moves[orbital] = move
            extents[move] = extent(to_settled, moves)
        moves[orbital] = min(extents, key=extents.__getitem__)
        is_settled[orbital] = True

    if (moves == moves[0]).all() or extent(terms, 0 * moves) < _CLEARLY_SHORTER * extent(
        terms, moves
    ):
        return centres
    return np.asarray(centres + moves @ vectors, float)


def misplaced_orbital(terms: MatrixElements, vectors: Floats, centres: Floats) -> int | None:
    """An orbital, counted from 0, whose hoppings would be far shorter from another cell."""
    terms = terms.only(terms.starts != terms.ends)
    bonds = terms.bonds(vectors, centres)
    weights = np.asarray(abs(terms.values) ** 2, float)

    def sum_by_orbital(values: Floats) -> Floats:
        return np.bincount(terms.starts, values, terms.size).astype(float)

    # Moving an orbital by L changes its Σw d² by L² Σw − 2 L·Σw d.
    total = sum_by_orbital(weights)
    pull = np.column_stack([sum_by_orbital(weights * part) for part in bonds.T])
    extent = sum_by_orbital(weights * (bonds**2).sum(axis=1))
    moves = np.array(list(itertools.product(range(-1, 2), repeat=len(vectors))))
    mean_bond = pull / np.maximum(total, np.finfo(float).tiny)[:, None]
    steps = ((mean_bond @ np.linalg.pinv(vectors)).round()[:, None] + moves) @ vectors
    change = total[:, None] * (steps**2).sum(axis=2) - 2 * (steps * pull[:, None]).sum(axis=2)
    # An orbital that is all but uncoupled has hoppings of noise, and adds nothing to the velocity.
    is_coupled = total > 1e-4 * abs(terms.values).max(initial=0) ** 2
    misplaced = np.flatnonzero(is_coupled & (extent + change.min(axis=1) < _FAR_SHORTER * extent))
    return int(misplaced[0]) if len(misplaced) else None


def centre_warnings(lattice: Lattice) -> Iterator[Notice]:
    """A warning if the centres do not seem to go with the hoppings.

    It is meant for files whose `.win` is missing, or was edited after the run. So it applies only
    to a lattice with numbered orbitals, as `read_wannier90` makes them.
    """
    names = [orbital.name for orbital in lattice.orbitals]
    is_numbered = names == [str(number) for number in range(1, len(names) + 1)]
    if not (is_numbered and lattice.has_positions and lattice.hoppings):
        return
    padding = [0] * (3 - len(lattice.cell_vectors))
    keys = np.array(
        [(*hop.cell, *padding, int(hop.from_), int(hop.to)) for hop in lattice.hoppings]
    )
    one_way = MatrixElements(
        len(names), keys, np.array([complex(*hop.value) for hop in lattice.hoppings])
    )
    both_ways = MatrixElements(
        len(names), np.vstack([keys, one_way.mirror_keys]), np.tile(one_way.values, 2)
    )
    vectors = np.vstack([lattice.cell_vectors, np.zeros((3, 3))])[:3]
    orbital = misplaced_orbital(both_ways, vectors, lattice.offsets)
    if orbital is not None:
        yield Notice(
            "misplaced-centre",
            f"model.lattice: the hoppings of orbital {format_value(names[orbital])} would be far "
            "shorter from another cell, so its centre may be misplaced, which spoils a "
            "conductivity or a field; add the .win and _centres.xyz files of the run that wrote "
            "H(R), or give positions",
        )
