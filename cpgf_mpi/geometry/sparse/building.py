"""From the user's arrays to a cell in row format. Time and memory follow the bonds."""

import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.sparse.cell import SLICE, Cell, InMemory, Summary
from cpgf_mpi.geometry.sparse.filled import filled_volume, hull_volume
from cpgf_mpi.geometry.sparse.given import checked_geometry, checked_hamiltonian, narrow_shifts
from cpgf_mpi.geometry.sparse.loops import loop_parities
from cpgf_mpi.geometry.sparse.rows import Rows, cut_into_rows
from cpgf_mpi.geometry.sparse.site_groups import SiteGroups, find_sites
from cpgf_mpi.geometry.sparse.spectrum import edges_of
from cpgf_mpi.lattices.hoppings import Hoppings

_FLAT = 1e-6
"""Orbitals that spread less than this many nm along a direction do not extend along it."""
_THIN, _THICKEST_SHEET = 0.25, 0.9
"""Limits on a flake that counts as a sheet.

It is thinner than the first times its width, and no thicker than the second in nm or than a bond.
"""
_MOST_OF_A_SIDE = 0.75
_LONGEST_USUAL = 4
"""A bond this many times the mean length is an exception, and does not set the rows' thickness."""
_SPACINGS_A_BIN = 4
"""The width over which a density of sites is measured, in spacings between sites."""
_MOST_REFINEMENTS = 5


class _Lengths(NamedTuple):
    """What the bonds measure along each side, in sides, and along x, y and z, in nm."""

    usual: Floats
    speeds: Floats
    usual_speeds: Floats
    extents: Floats
    drift: float
    """How far the bands' edges can lie beyond the levels at k = 0, in eV."""


def build_cell(
    hamiltonian: Any,
    positions: Any,
    vectors: Any,
    spin_degeneracy: int,
    *,
    orbitals: Any = None,
    sites: Any = None,
    spins: Any = None,
    dimensions: int | None = None,
    volume: float | None = None,
    has_positions: bool = True,
) -> Cell:
    """The cell of a structure. The arguments are those of `Structure`.

    Without `has_positions`, the positions and the vectors only stand in for unknown ones.
    """
    points, box = checked_geometry(positions, vectors)
    onsite, bonds = checked_hamiltonian(hamiltonian, points, box)
    found = find_sites(points, orbitals, sites, spins)
    if found.spins and spin_degeneracy % 2 == 0:
        why = "counts the spin again, which the orbitals declare; give 1"
        raise Refusal("spin_degeneracy", spin_degeneracy, why)
    _fold_into_box(points, box, bonds, found)
    sides = _sides(points, box, dimensions, bonds)
    measure = hull_volume(points, sides, len(box))
    filled = None
    if len(sides) > len(box) and volume is None:
        filled = filled_volume(points[found.first_orbital], sides, len(box))

    fractions = points[found.first_orbital] @ np.linalg.pinv(sides)
    lengths = _measure(bonds, points, box, sides)
    # Of sides that are about equally long the last is taken, as in a lattice.
    side = int(np.flatnonzero(lengths.usual <= 1.2 * lengths.usual.min())[-1])
    fractions -= fractions.min(axis=0)
    bond_counts = np.bincount(bonds.start, minlength=len(points))[found.first_orbital]
    rows = cut_into_rows(fractions, lengths.usual, side, found, bond_counts)
    site_density = _peak_density(fractions, sides)
    del fractions
    edges = edges_of(onsite, bonds, lengths.drift)
    row_reach, furthest = _row_reach(bonds, points, box, rows.row[found.site], side, rows.count)
    arrays = _in_row_format(points, onsite, bonds, found, rows)

    defining = {
        "spin_degeneracy": spin_degeneracy,
        "components": found.names,
        "sides": sides.tolist(),
        "periodic_sides": len(box),
        "volume": volume or measure,
    }
    summary = Summary(
        **defining,
        spins=found.spins,
        has_positions=has_positions,
        loop_parities=loop_parities(bonds),
        digest=_digest(defining | _spins_beyond_names(found), arrays),
        orbitals=len(points),
        bonds=len(bonds),
        padded_bonds=_padded_bonds(arrays),
        is_complex=bonds.value.dtype.kind == "c",
        has_onsite=bool(onsite.any()),
        corners=(points.min(axis=0).tolist(), points.max(axis=0).tolist()),
        site_density=site_density,
        filled_volume=filled or volume or measure,
        usual_speeds=lengths.usual_speeds.tolist(),
        row_side=side,
        rows=rows.count,
        columns=rows.columns,
        row_reach=row_reach,
        row_spreads=_row_spreads(points, sides, side, rows, found),
        cell_reach=np.abs(bonds.cell).max(axis=0, initial=0).tolist(),
        furthest_bond=furthest,
        stray_bond=_stray_bond(bonds, points, box, lengths.usual, sides),
        bond_extents=lengths.extents.tolist(),
        speeds=lengths.speeds.tolist(),
        hopping_norm=edges.hopping_norm,
        edges=edges.own_phases,
        edges_for_any_phases=edges.any_phases,
    )
    return Cell(summary, InMemory(arrays))


def _fold_into_box(points: Floats, box: Floats, bonds: Hoppings, sites: SiteGroups) -> None:
    """Move the sites that are more than a whole box beyond the lowest, in place."""
    if not len(box):
        return
    fractions = points[sites.first_orbital] @ np.linalg.pinv(box)
    boxes = np.floor(fractions - fractions.min(axis=0) + 1e-9)
    if boxes.any():
        moved = narrow_shifts(boxes)[sites.site].astype(np.int16)
        points -= moved @ box
        bonds.cell[:] = narrow_shifts(bonds.cell + moved[bonds.end] - moved[bonds.start])


def _sides(points: Floats, box: Floats, dimensions: int | None, bonds: Hoppings) -> Floats:
    """The box, and the open sides that count."""
    if dimensions is not None and dimensions < len(box):
        why = f"is fewer than the {len(box)} periodic directions of vectors; remove it"
        raise Refusal("dimensions", dimensions, why)
    if len(box) and dimensions in (None, len(box)):
        return box
    directions = _open_directions(points, box)
    if dimensions is not None and dimensions > len(box) + max(len(directions), 1 - len(box)):
        why = f"is more than the orbitals extend in; take at most {len(box) + len(directions)}"
        raise Refusal("dimensions", dimensions, why)
    if not len(directions):  # all orbitals are at one place
        return np.eye(3)[:1]
    directions = directions[: (dimensions or 3) - len(box)]
    spans = np.ptp(points @ directions.T, axis=0)
    sides = np.vstack([box, spans[:, None] * directions])
    if dimensions is None and len(spans) == 3 and spans[2] < _THIN * spans[1]:
        across = (np.abs(part @ directions[2]).max() for _, part in bonds.with_vectors(points, box))
        is_thin = spans[2] <= max(_THICKEST_SHEET, 1.01 * max(across, default=0))
        if is_thin or filled_volume(points, sides, 0) is None:
            return sides[:2]
    return sides


def _open_directions(points: Floats, box: Floats) -> Floats:
    """Unit vectors across the box along which the orbitals extend, the widest first.

    They are x, y and z as far as can be.
    """
    rest = points - points[0]
    rest -= rest @ np.linalg.pinv(box) @ box
    directions = []
    for _ in range(3 - len(box)):
        spans = np.ptp(rest, axis=0)
        if spans.max() < _FLAT:
            break
        widest = np.flatnonzero(spans >= 0.999 * spans.max())[0]
        # The part of that axis which lies in the space that the orbitals fill.
        moments = rest.T @ rest
        direction = (moments @ np.linalg.pinv(moments, 1e-13, hermitian=True))[widest].round(12)
        directions.append(direction / np.linalg.norm(direction))
        rest -= np.outer(rest @ directions[-1], directions[-1])
    return np.array(directions).reshape(-1, 3)


def _measure(bonds: Hoppings, points: Floats, box: Floats, sides: Floats) -> _Lengths:
    to_fractions = np.linalg.pinv(sides).T
    longest, total, extents = np.zeros(len(sides)), np.zeros(len(sides)), np.zeros(3)
    speeds, drifts = np.zeros((len(sides), len(points))), np.zeros(len(points))
    squares = np.zeros(len(sides))
    for some, vector in bonds.with_vectors(points, box):
        steps = np.abs(to_fractions @ vector.T)
        longest = np.maximum(longest, steps.max(axis=1))
        total += steps.sum(axis=1)
        extents = np.maximum(extents, [np.abs(part).max() for part in vector.T])
        for speed, weights in zip(speeds, steps * np.abs(bonds.value[some]), strict=True):
            np.add.at(speed, bonds.start[some], weights)
        squares += steps**2 @ np.abs(bonds.value[some]) ** 2
        # A band is level at its edge, so from there to k = 0 it moves only by its curvature.
        turns = np.pi * steps[: len(box)].sum(axis=0)
        np.add.at(drifts, bonds.start[some], np.abs(bonds.value[some]) * turns**2 / 2)
    usual = np.minimum(longest, _LONGEST_USUAL * total / max(len(bonds), 1))
    limits = speeds.max(axis=1)
    usual_speeds = np.minimum(np.sqrt(2 * squares / len(points)), limits)
    return _Lengths(_rounded(np.clip(usual, 1e-9, 1)), limits, usual_speeds, extents, drifts.max())


def _peak_density(fractions: Floats, sides: Floats) -> float:
    """The density of sites in the fullest bin.

    `fractions` are the sites' places along the sides, from 0 to 1.

    The bins are a few spacings wide. If the sites crowd in a small part of the box, their spacing
    is less than it first seemed, and they are counted again in smaller bins.
    """
    lengths = np.linalg.norm(sides, axis=1)
    volume = math.sqrt(np.linalg.det(sides @ sides.T))
    density = len(fractions) / volume
    for _ in range(_MOST_REFINEMENTS):
        width = _SPACINGS_A_BIN * density ** (-1 / len(sides))
        bins = np.clip(_rounded(lengths / width), 1, 1e6).astype(np.int64)
        places = np.minimum((fractions * bins + 1e-6).astype(np.int64), bins - 1)
        _, counts = np.unique(np.ravel_multi_index(tuple(places.T), bins), return_counts=True)
        before, density = density, counts.max() * bins.prod() / volume
        if density < 3 * before:
            break
    return float(_rounded(density))


def _rounded(numbers: Any) -> Floats:
    """Numbers rounded to nine digits.

    The last bits of a machine's arithmetic then change neither the rows nor the digest.
    """
    rounded = [float(f"{number:.9g}") + 0.0 for number in np.ravel(numbers)]
    return np.reshape(rounded, np.shape(numbers))


def _row_reach(
    bonds: Hoppings, points: Floats, box: Floats, row: Indices, side: int, rows: int
) -> tuple[int, tuple[int, int, float]]:
    """The most rows that a bond crosses, and the orbitals and the length of that bond."""
    if not len(bonds):
        return 0, (0, 0, 0.0)
    steps = row[bonds.end] - row[bonds.start]
    if side < len(box):
        steps += bonds.cell[:, side] * np.int64(rows)
    bond = int(steps.argmax())
    return int(steps[bond]), _described(bonds, bond, points, box)


def _row_spreads(
    points: Floats, sides: Floats, side: int, rows: Rows, sites: SiteGroups
) -> tuple[float, ...]:
    places = points @ np.linalg.pinv(sides)
    places[:, side] = places[:, side] * rows.count - rows.row[sites.site]
    return tuple(np.ptp(places, axis=0).tolist())


def _stray_bond(
    bonds: Hoppings, points: Floats, box: Floats, usual: Floats, sides: Floats
) -> tuple[int, int, float] | None:
    """A bond that spans most of an open side, along which the `usual` bonds are far shorter."""
    to_fractions = np.linalg.pinv(sides)
    for side in range(len(box), len(sides)):
        if np.linalg.norm(sides[side]) <= _THICKEST_SHEET and side == 2:  # as across a bilayer
            continue
        fractions = points @ to_fractions[:, side]
        steps = fractions[bonds.end] - fractions[bonds.start]
        if steps.max(initial=0) > max(_MOST_OF_A_SIDE, 1.01 * usual[side]):
            return _described(bonds, int(steps.argmax()), points, box)
    return None


def _described(bonds: Hoppings, bond: int, points: Floats, box: Floats) -> tuple[int, int, float]:
    start, end = int(bonds.start[bond]), int(bonds.end[bond])
    length = np.linalg.norm(points[end] - points[start] + bonds.cell[bond] @ box)
    return start, end, float(length)


def _in_row_format(
    points: Floats, onsite: Floats, bonds: Hoppings, sites: SiteGroups, rows: Rows
) -> dict[str, NDArray[Any]]:
    shape = (rows.count, len(sites.names), rows.columns)
    place = (rows.row[sites.site], sites.component, rows.column[sites.site])
    whole = np.int32 if math.prod(shape) < 2**31 else np.int64
    slot = np.ravel_multi_index(place, shape).astype(whole)
    arrays: dict[str, NDArray[Any]] = {
        "slot": slot,
        "index": np.full(shape, -1, whole),
        "position": np.empty((*shape, 3)),
        "onsite": np.zeros(shape),
    }
    # Padding stands on a real orbital, where any formula of position is finite. In the column of
    # a site it stands on that site, since disorder reads a site at its first component.
    arrays["position"][:] = points[0]
    for component, kind in enumerate(sites.kind_of_component):
        alike = np.flatnonzero(sites.kind == kind)
        column = rows.row[alike], component, rows.column[alike]
        arrays["position"][column] = points[sites.first_orbital[alike]] + 0.0
    arrays["index"][place] = np.arange(len(points))
    arrays["position"][place] = points + 0.0
    arrays["onsite"][place] = onsite

    start = slot[bonds.start]
    order = np.argsort(start, kind="stable")
    arrays["start"] = start[order]
    arrays["end"] = slot[bonds.end[order]]
    arrays["shift"] = bonds.cell[order]
    arrays["value"] = bonds.value[order]
    first_slots = np.arange(rows.count + 1, dtype=whole) * math.prod(shape[1:])
    arrays["first_bond"] = np.searchsorted(arrays["start"], first_slots)
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def _padded_bonds(arrays: dict[str, NDArray[Any]]) -> float:
    shape = arrays["index"].shape
    counts = np.bincount(arrays["start"], minlength=math.prod(shape)).reshape(shape)
    widths = np.maximum.reduceat(counts, np.arange(0, shape[2], SLICE), axis=2)
    return float(widths.mean(axis=(1, 2)).max())


def _spins_beyond_names(sites: SiteGroups) -> dict[str, Any]:
    """The spins for the digest, unless the names end in them and so tell them already."""
    pairs = zip(sites.names, sites.spins, strict=False)
    are_told = all(name.endswith(f"_{spin}") for (name, _), spin in pairs)
    return {} if are_told else {"spins": sites.spins}


def _digest(defining: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> str:
    rounded = {key: _rounded(defining[key]).tolist() for key in ("sides", "volume")}
    digest = hashlib.sha256(json.dumps([defining | rounded, arrays["index"].shape]).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:32]
