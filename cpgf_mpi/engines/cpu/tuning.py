"""The depth of a pass and the sizes of a band and a batch, from a stencil and the caches."""

import math

from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.simd import LANES

_DEPTHS = (1, 2, 3, *range(4, 16, 2), *range(16, 65, 8))
_MEMORY_PASS_COST = 8
"""The time of a memory pass, in steps that stay in the L2 cache."""
_LEVEL3_PASS_COST = 2
_SMALL_SPILL = 8
"""The factor by which a band may be too thick for the L2 cache, and still be prefetched in time."""
_PASS_OVERHEAD = 1.5e6
"""The time to start a pass and exchange its halos, in updates of one number."""
_LEVEL2_SHARE = 0.5
"""The share of the L2 cache that a wavefront can count on."""
_SPARE_SHARE = 1 / 16
"""The share of memory that halos may add to a large lattice, and ghosts too."""
_SMALL_BYTES = 4e6
"""The size below which a vector's memory is of no account."""
_LEANS_IN_A_BAND = 5
_LARGEST_BATCH_BYTES = 1 << 20
"""The most bytes of one vector in a batch. Beyond this, the start of a pass no longer counts."""


def fastest_depth(lines: LineLayout, rows: int, vector_count: int) -> int:
    """The fastest depth for strips of `rows` rows, when a pass works on `vector_count` vectors."""
    options = [lines.at_depth(depth) for depth in _DEPTHS]
    affordable = [one for one in options if _is_affordable(one, rows)]
    return min(affordable, key=lambda one: _cost_of_a_step(one, rows, vector_count)).setup.depth


def band_layers(lines: LineLayout, vector_count: int) -> int:
    """The number of layers in a band: as many as let the wavefront stay in the L2 cache.

    The bands have nearly one size. A band leans, and reads the layers that it leans over again. A
    thin band loses more by that than a thick one does by spilling into the L3 cache.
    """
    lean = max(lines.setup.depth * lines.reach.layers, 1)
    fitting = max(_layers_in_cache(lines, vector_count), _LEANS_IN_A_BAND * lean)
    return math.ceil(lines.layers / math.ceil(lines.layers / fitting))


def most_copies(lines: LineLayout) -> int:
    """The most copies in a batch. Each has a lane of its own, so there are at most `LANES`."""
    fitting = _LARGEST_BATCH_BYTES // (lines.setup.row_bytes * lines.setup.system.geometry.rows)
    return 1 << max(min(fitting, LANES).bit_length() - 1, 0)


def _is_affordable(lines: LineLayout, rows: int) -> bool:
    """Whether the halos and ghosts of this depth take little enough memory.

    A few steps are always affordable, since one at a time is several times slower.
    """
    if lines.setup.depth == 1 or max(lines.halo, lines.tiling.ghosts) <= 4:
        return True
    if rows * lines.setup.row_bytes * lines.setup.copies < _SMALL_BYTES:
        return lines.halo <= rows
    ghosts = 2 * lines.tiling.ghosts / max(lines.tiling.owned, 8 * LANES)
    return max(2 * lines.halo / rows, ghosts) < _SPARE_SHARE


def _cost_of_a_step(lines: LineLayout, rows: int, vector_count: int) -> float:
    """The time of a step, in units of a step of the strip's own sites in the L2 cache."""
    depth, tiling = lines.setup.depth, lines.tiling
    numbers = math.prod(lines.vector_shape(rows)) / lines.parts
    ghosts = tiling.tiles * tiling.width / (tiling.columns * tiling.copies)
    halos = lines.halo / rows

    band = band_layers(lines, vector_count)
    leaning = depth * lines.reach.layers / band if band < lines.layers else 0
    memory_cost = _MEMORY_PASS_COST * (1 + leaning) * (1 + 2 * halos) / depth
    if _layers_in_cache(lines, vector_count) < math.ceil(band / _SMALL_SPILL):
        memory_cost += _LEVEL3_PASS_COST
    return ghosts * (1 + halos + memory_cost + _PASS_OVERHEAD / numbers / depth)


def _layers_in_cache(lines: LineLayout, vector_count: int) -> int:
    """The most layers in a band, if all the rows of a wavefront are to stay in the L2 cache."""
    strands = (vector_count * lines.components * lines.planes + len(lines.tables)) * lines.weave
    line_bytes = strands * lines.tiling.width * lines.itemsize
    rows = lines.halo + lines.reach.rows.halo(1) + 1
    fitting = int(_LEVEL2_SHARE * lines.caches.level2 / (rows * line_bytes))
    return fitting if fitting >= lines.layers else fitting - 2 * lines.reach.layers
