"""How pictures frame a structure, whose rows are sorted along one side but not equally thick."""

import bisect
import itertools
import math

import numpy as np

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.geometry.sparse.tiling import Tiling
from cpgf_mpi.geometry.view import MOST_PIXELS, Excerpt, Frame, View, rows_to_read

_BONDS_A_SLOT = 4
"""This many of a structure's bonds take as long to read as a slot."""


class StructureView(View):
    _geometry: Tiling

    @property
    def _spacing(self) -> float:
        """The side of a cube, a square or a line that holds one site on average, in nm."""
        geometry = self._geometry
        on_a_site = geometry.row_shape[0] / len(geometry.unit_cell.site_orbitals)
        return float(
            (geometry.volume * on_a_site / geometry.orbitals_in_all) ** (1 / len(geometry.grid))
        )

    def frame(self) -> Frame:
        """The frame of the whole structure. A solid is averaged along the side nearest to z."""
        geometry = self._geometry
        bonds_an_orbital = geometry.summary.bonds / geometry.summary.orbitals
        cost = math.prod(geometry.row_shape) * (1 + bonds_an_orbital / _BONDS_A_SLOT)
        rows, title = rows_to_read(geometry.rows, cost)
        to_fractions = np.linalg.pinv(geometry.supercell)
        low, high = np.full(len(geometry.grid), np.inf), np.full(len(geometry.grid), -np.inf)
        ends = [range(1), range(geometry.rows - 1, geometry.rows)]
        for piece in (piece for span in rows + ends for piece in geometry.pieces(span)):
            fractions = geometry.positions(piece)[geometry.filled(piece)] @ to_fractions
            low = np.minimum(low, fractions.min(axis=0, initial=np.inf))
            high = np.maximum(high, fractions.max(axis=0, initial=-np.inf))

        lengths = np.linalg.norm(geometry.supercell, axis=1)
        extents = np.maximum(high - low, self._spacing / lengths)
        shown = np.sort(np.argsort(abs(geometry.supercell[:, 2]) / lengths)[:2])
        # A pixel must be wider than the gaps between sites, or the map would have holes.
        least = 3 * self._spacing
        if len(geometry.grid) == 1:
            least = max(least, *geometry.summary.bond_extents)
        pixels = np.clip(extents * lengths // least, 1, MOST_PIXELS).astype(int)
        sides = extents[:, None] * geometry.supercell
        return Frame(
            low @ geometry.supercell,
            sides[shown],
            tuple(pixels[shown].tolist()),
            rows,
            title,
            sum(map(len, rows)) < geometry.rows,
        )

    def pixel_places(self, frame: Frame, rows: range) -> Indices:
        offsets, pixels = self._geometry.positions(rows) - frame.origin, np.array(frame.pixels)
        if len(self._geometry.grid) == 3:
            fractions = offsets[..., :2] @ np.linalg.pinv(frame.sides[:, :2])
        else:
            fractions = offsets @ np.linalg.pinv(frame.sides)
        return np.asarray(np.clip(fractions * pixels, 0, pixels - 1).astype(np.int64))

    def usual_excerpt(self) -> Excerpt:
        """The middle of the structure, or of its shape."""
        geometry = self._geometry
        middle = range(geometry.rows // 2, geometry.rows // 2 + 1)
        centre = geometry.corners.mean(axis=0)
        for rows in (middle, *geometry.typical_rows(0)):
            if len(points := geometry.positions(rows)[geometry.exists(rows)]):
                centre = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
                break
        half = 10 * self._spacing
        if len(geometry.grid) == 1:  # a thick wire has many sites on a short length
            half = max(half, 6 * max(geometry.summary.bond_extents))
        return self.excerpt(centre[self.plane, None] + np.array([-half, half]))

    def _layer_in(self, box: Floats) -> tuple[list[range], Floats]:
        geometry = self._geometry
        if len(geometry.grid) == 3:
            box = np.vstack([box[:2], box[2].mean() + np.array([-0.6, 0.6]) * self._spacing])
        along = np.linalg.pinv(geometry.supercell)[:, -1]
        wanted = np.array(list(itertools.product(*box))) @ along

        def middle(row: int) -> float:
            rows = range(row, row + 1)
            points = geometry.positions(rows)
            if (exists := geometry.filled(rows)).any():
                points = points[exists]
            return float(np.mean(points @ along))

        first = bisect.bisect(range(geometry.rows), wanted.min(), key=middle)
        stop = bisect.bisect(range(geometry.rows), wanted.max(), key=middle)
        margin = geometry.row_reach + 1
        return [range(max(first - margin, 0), min(stop + margin, geometry.rows))], box
