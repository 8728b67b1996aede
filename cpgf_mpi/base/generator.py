"""Counter-based random numbers: each is a pure function of a stream's key and a position.

So a sample never depends on the ranks, the tiles or a restart. The numbers are part of the stored
formats: any change to them needs a new `VERSION`, with the old one kept for old checkpoints.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.jit import compiled, inlined

VERSION = 1


def stream(*labels: int | str) -> np.uint64:
    """The key of the independent stream named by `labels`."""
    digest = hashlib.blake2b("/".join(map(str, labels)).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inlined
def _uniform(key: np.uint64, position: int) -> float:
    """SplitMix64, with the key mixed in twice so that no stream is a shifted copy of another."""
    # numba turns uint64 combined with a plain int into a signed or floating type, hence the casts.
    x = key + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9) ^ key
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def substream(key: np.uint64, number: int) -> np.uint64:
    """The key of one of many independent streams, for use in compiled code."""
    return np.uint64(_uniform(key, number) * 2.0**53)


@inlined
def choice(key: np.uint64, position: int, count: int) -> int:
    """A random member of `range(count)`, for use in compiled code."""
    return int(_uniform(key, position) * count)


@compiled
def uniform(key: np.uint64, start: int, stop: int) -> NDArray[np.float64]:
    """Numbers in [0, 1) for the positions from `start` to `stop`."""
    numbers = np.empty(stop - start)
    for i in range(stop - start):
        numbers[i] = _uniform(key, start + i)
    return numbers


@compiled
def uniform_at(key: np.uint64, positions: NDArray[np.int64]) -> NDArray[np.float64]:
    """The numbers of `uniform` for a list of positions."""
    numbers = np.empty(len(positions))
    for i, position in enumerate(positions):
        numbers[i] = _uniform(key, position)
    return numbers


@compiled
def uniform_at_pairs(
    key: np.uint64, firsts: NDArray[np.int64], seconds: NDArray[np.int64]
) -> NDArray[np.float64]:
    """A number in [0, 1) for each pair of positions."""
    numbers = np.empty(len(firsts))
    for i in range(len(firsts)):
        numbers[i] = _uniform(substream(key, firsts[i]), seconds[i])
    return numbers


@compiled
def chance(key: np.uint64, start: int, stop: int, probability: float) -> NDArray[np.bool_]:
    """`uniform(key, start, stop) < probability`, without storing the numbers."""
    hits = np.empty(stop - start, np.bool_)
    for i in range(stop - start):
        hits[i] = _uniform(key, start + i) < probability
    return hits


@compiled
def quarter_turns(key: np.uint64, start: int, stop: int) -> NDArray[np.complex64]:
    """1, i, -1 or -i, by the quarter in which each number of `uniform` lies."""
    parts = np.empty(2 * (stop - start), np.float32)
    for i in range(stop - start):
        quarter = np.int32(4 * _uniform(key, start + i))
        sign, is_odd = np.float32(1 - (quarter & 2)), quarter & 1
        parts[2 * i] = np.float32(0) if is_odd else sign
        parts[2 * i + 1] = sign if is_odd else np.float32(0)
    return parts.view(np.complex64)


def uniform_in_rows(key: np.uint64, rows: range, row_shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Numbers in [0, 1) for some rows, with shape (rows, *row_shape).

    The positions count through the whole lattice.
    """
    size = math.prod(row_shape)
    return uniform(key, rows.start * size, rows.stop * size).reshape(len(rows), *row_shape)


def chance_in_rows(
    key: np.uint64, rows: range, row_shape: tuple[int, ...], probability: float
) -> NDArray[np.bool_]:
    """`uniform_in_rows(key, rows, row_shape) < probability`"""
    size = math.prod(row_shape)
    hits = chance(key, rows.start * size, rows.stop * size, probability)
    return hits.reshape(len(rows), *row_shape)


@compiled
def subset(key: np.uint64, start: int, stop: int, size: int, population: int) -> NDArray[np.int64]:
    """The members from `start` to `stop` of a uniformly random subset of `range(population)`.

    The subset has exactly `size` members. They are dealt between the halves of the population,
    then between their halves, and so on; only halves that reach into the window are followed.
    """
    members = np.empty(min(size, stop - start), np.int64)
    found = 0
    pending = [(1, 0, population, size)]
    while pending:
        node, low, high, count = pending.pop()
        if count == 0 or high <= start or low >= stop:
            continue
        draw = _uniform(key, node)
        if count == 1:
            member = low + int(draw * (high - low))
            if start <= member < stop:
                members[found] = member
                found += 1
        else:
            middle = (low + high) // 2
            below = _hypergeometric(draw, middle - low, high - middle, count)
            pending.append((2 * node + 1, middle, high, count - below))
            pending.append((2 * node, low, middle, below))
    return members[:found]


@inlined
def _hypergeometric(draw: float, left: int, right: int, count: int) -> int:
    """How many of `count` places among `left + right` lie on the left, at the quantile `draw`."""

    def ratio(k: int) -> float:  # P(k + 1) / P(k)
        return float(left - k) * (count - k) / (float(k + 1) * (right - count + k + 1))

    # Weights are relative to the mode's, and the tails are cut where they no longer add to the sum.
    least, most = max(0, count - right), min(count, left)
    mode = min(max(int((count + 1.0) * (left + 1.0) / (left + right + 2.0)), least), most)
    last, weight, whole = mode, 1.0, 1.0
    while last < most and weight > 1e-18:
        weight *= ratio(last)
        last, whole = last + 1, whole + weight
    k, weight = mode, 1.0
    while k > least and weight > 1e-18:
        weight /= ratio(k - 1)
        k, whole = k - 1, whole + weight
    remaining = draw * whole - weight
    while k < last and remaining >= 0:
        weight *= ratio(k)
        k, remaining = k + 1, remaining - weight
    return k
