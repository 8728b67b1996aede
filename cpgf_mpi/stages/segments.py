"""The series of a window, a *segment* of orders at a time.

The series of G(z) is exp((iφ - κ)k), and a window has a narrow range of φ. Over some tens of orders
all its series are therefore one carrier wave times a polynomial of low degree. So a pass can sum a
segment's vectors into a few accumulators inside the cache, and only those need be kept.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats

OUTPUTS = 8
"""The number of weighted sums of vectors that are kept of each segment."""

_SHORTEST = 12
"""The fewest orders in a summed segment. To sum fewer costs more than it saves."""
_LONGEST = 2048
_LARGEST_EXPONENT = 300


class Segment(NamedTuple):
    length: int
    carrier: float
    """The angle φ of the carrier wave. At 0 or π it has no sine, which allows twice the degree."""

    @property
    def weights(self) -> Floats:
        """The weight of each order in each output: orthonormal, with shape (length, OUTPUTS).

        A short segment's vectors stay as they are.
        """
        return _weights(self)


def segments_for(
    rates: Floats, angles: Floats, carrier: float, side: int, accuracy: float
) -> tuple[Segment, ...]:
    """Segments over `side` orders that hold the series of these κ and φ to about `accuracy`."""
    plain = 0.0 if carrier < math.pi / 2 else math.pi
    segments, start = [], 0
    while start < side:
        options = [
            Segment(min(_reach(rates, angles, angle, start, accuracy), side - start), angle)
            for angle in (plain, carrier)  # in a tie the first wins, whose weights are more stable
        ]
        best = max(options, key=lambda option: option.length)
        if best.length < _SHORTEST:
            best = Segment(min(OUTPUTS, side - start), plain)
        segments.append(best)
        start += best.length
    return tuple(segments)


def _reach(rates: Floats, angles: Floats, carrier: float, start: int, accuracy: float) -> int:
    """How many orders a polynomial can follow from `start` on.

    With m terms it misses exp(sk) over L orders by 2 (|s| L / 4)^m / m!. That may grow as the root
    of the series' decay, and the errors of all segments still add up to `accuracy`.
    """
    terms = _terms(carrier)
    allowed = accuracy * np.exp(np.minimum(rates * start / 2, _LARGEST_EXPONENT))
    offsets = np.hypot(rates, angles - carrier)
    lengths = 4 / offsets * (math.factorial(terms) * allowed / 2) ** (1 / terms)
    return int(min(lengths.min(), _LONGEST))


def _terms(carrier: float) -> int:
    return OUTPUTS if carrier in (0, math.pi) else OUTPUTS // 2


@functools.lru_cache(maxsize=256)
def _weights(segment: Segment) -> Floats:
    if segment.length <= OUTPUTS:
        return np.eye(segment.length, OUTPUTS)
    terms = _terms(segment.carrier)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, segment.length), terms - 1)
    phases = segment.carrier * np.arange(segment.length)[:, None]
    waves = [np.cos(phases), np.sin(phases)][: OUTPUTS // terms]
    return orthonormal(np.hstack([wave * polynomials for wave in waves]))


def orthonormal(columns: Floats) -> Floats:
    """The columns after Gram-Schmidt. Unlike singular vectors, they do not depend on LAPACK."""
    result, triangle = np.linalg.qr(columns)
    return np.asarray(result * np.sign(np.diag(triangle)))
