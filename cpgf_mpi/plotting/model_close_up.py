"""The sites and bonds of a small part of a sample."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.spatial import cKDTree

from cpgf_mpi.base.arrays import Flags, Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Length, checked, format_value, listed
from cpgf_mpi.geometry.view import Excerpt
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.realisation import Realisation

_WEAKEST_SHOWN = 0.03
"""The weakest bond that is drawn, as a share of the strongest."""
_MOST_ORBITALS = 100_000
_MOST_BONDS = 300_000
_ROOMY = 400
"""More sites than this are drawn smaller."""


@dataclass(frozen=True)
class CloseUp:
    """Positions are in nm, with shape (points, 3)."""

    orbitals: Floats
    energies: Floats
    is_adatom: Flags
    vacancies: Floats
    bonds: Floats
    """The two ends of each bond, with shape (bonds, 2, 3)."""
    strengths: Floats
    """The size of each bond, as a share of the strongest."""
    plane: list[int]
    """The two of x, y and z that the picture shows."""

    @property
    def sites(self) -> Floats:
        """Each place that is shown, once."""
        return np.unique(np.vstack([self.orbitals, self.vacancies]), axis=0)


def close_up_of(sample: Realisation, region: Any) -> CloseUp:
    """The close-up of the `region` that a user gave, or else of a few hundred sites."""
    geometry = sample.system.geometry
    if region is None:
        return _read(sample, geometry.view.usual_excerpt())
    limits = _checked_limits(region)
    sample.system.geometry.require_positions("region")
    found = _read(sample, geometry.view.excerpt(limits), _MOST_ORBITALS)
    if not len(found.sites):
        low, high = geometry.corners.min(axis=0), geometry.corners.max(axis=0)
        spans = [f"{'xyz'[axis]} = {low[axis]:.4g} to {high[axis]:.4g}" for axis in found.plane]
        raise InputError(
            f"region = {format_value(limits.ravel().tolist())} holds no site; the sample lies "
            f"within {' and '.join(spans)}, in nm"
        )
    return found


def _checked_limits(region: Any) -> Floats:
    """The limits of a region, with a row for each axis of the picture."""
    numbers = [number for part in listed(region) for number in listed(part)]
    limits = np.array(checked(tuple[Length, ...], "region", numbers))
    if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
        raise InputError(
            f"region = {format_value(numbers)} must be [x_min, x_max, y_min, y_max] in nm, "
            "with each minimum below its maximum"
        )
    return limits.reshape(2, 2)


# ---- Reading the sample


def _read(sample: Realisation, excerpt: Excerpt, most: float = math.inf) -> CloseUp:
    """The sites and bonds of an excerpt. One with more than `most` orbitals is refused."""
    system, geometry = sample.system, sample.system.geometry
    own = geometry.row_shape[0]
    # A point is a position and a component, so that a bond can tell whether its end is present.
    points, vacancies = [np.empty((0, 4))], [np.empty((0, 3))]
    levels, ends, sizes = [np.empty(0)], [np.empty((0, 2, 4))], [np.empty(0)]
    count = 0
    least = _WEAKEST_SHOWN * max((abs(bond.value) for bond in geometry.stencil[0]), default=0)
    for rows in (piece for span in excerpt.rows for piece in geometry.pieces(span)):
        positions, present = system.sites(rows).positions, sample.present(rows)
        inside = np.broadcast_to(excerpt.holds(rows, positions), present.shape)
        is_vacant = geometry.exists(rows) & ~present[:, :own] & inside[:, :own]
        shown = present & inside
        count += int(shown.sum() + is_vacant.sum())
        if count > most:
            raise InputError(
                f"region holds more than {most} orbitals, which cannot be told apart; "
                "take a smaller one, since the maps show the whole sample"
            )
        vacancies.append(positions[:, :own][is_vacant])
        points.append(np.column_stack([positions[shown], np.nonzero(shown)[1]]))
        levels.append(sample.energies(rows)[shown])
        for bonds in system.bonds(rows, HAMILTONIAN):
            strongest = np.abs(bonds.value).max(initial=0)
            if not bonds.has_length or 0 < strongest < least:
                continue
            kept = bonds.at_starts(shown[np.subtract(bonds.rows, rows.start)])
            columns = system.row_shape[1]
            starts = bonds.starts[kept]
            start = np.column_stack([starts, bonds.ends.start_slot[kept] // columns])
            vectors = np.broadcast_to(bonds.vector, (*bonds.shape, 3))[kept]
            end = np.column_stack([starts + vectors, bonds.ends.end_slot[kept] // columns])
            ends.append(np.stack([start, end], axis=1))
            sizes.append(abs(sample.hoppings(bonds))[kept])

    orbitals = np.vstack(points)
    lines, strengths = _visible_bonds(orbitals, np.vstack(ends), np.hstack(sizes))
    added = (system.disorder[orbital.term].added_level for orbital in system.added_orbitals)
    is_adatom = np.array([False] * own + [level is not None for level in added])
    return CloseUp(
        orbitals[:, :3],
        np.hstack(levels),
        is_adatom[orbitals[:, 3].astype(int)],
        np.vstack(vacancies),
        lines[..., :3],
        strengths,
        geometry.view.plane,
    )


def _visible_bonds(orbitals: Floats, ends: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The bonds between two orbitals that are shown, but for the weakest."""
    distances, _ = cKDTree(orbitals).query(ends[:, 1], distance_upper_bound=1e-5)
    is_shown = np.isfinite(distances)
    strengths = sizes * is_shown / sizes[is_shown].max(initial=1e-300)
    strongest = np.argsort(strengths)[-_MOST_BONDS:]
    kept = strongest[strengths[strongest] > _WEAKEST_SHOWN]
    return ends[kept], strengths[kept]


# ---- Drawing them


def draw_close_up(axes: Axes, close_up: CloseUp) -> None:
    plane = close_up.plane
    xy, is_adatom = close_up.orbitals[:, plane], close_up.is_adatom
    scale = math.sqrt(_ROOMY / max(len(close_up.sites), _ROOMY))
    widths = 1.5 * scale * close_up.strengths
    lines = list(close_up.bonds[..., plane])
    axes.add_collection(LineCollection(lines, colors="0.6", linewidths=widths, zorder=1))
    levels = close_up.energies[~is_adatom]
    dots = axes.scatter(
        xy[~is_adatom, 0],
        xy[~is_adatom, 1],
        c=levels,
        s=14 * scale**2,
        cmap="coolwarm",
        edgecolors="k",
        linewidths=0.3 * scale**2,
    )
    if len(set(levels)) > 1:
        axes.figure.colorbar(dots, ax=axes, label="on-site energy (eV)")
    for points, marker, label in (
        (close_up.vacancies[:, plane], "x", "vacancy"),
        (xy[is_adatom], "o", "adatom"),
    ):
        if len(points):
            style: Any = {"markersize": 7 * scale, "markeredgewidth": scale, "fillstyle": "none"}
            axes.plot(points[:, 0], points[:, 1], marker, label=label, **style)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, 1.12), ncols=2)
    across, upward = (f"${'xyz'[axis]}$ (nm)" for axis in plane)
    axes.set(xlabel=across, ylabel=upward)
    axes.set_aspect("equal", adjustable="datalim")
